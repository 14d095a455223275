"""Confounded parameters and boundaries are named, and spoil nothing else."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ecojax as ej
from tests.helpers.studies import ANIMALS, binomial

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


def product(y):
    a, b, c = (numpyro.sample(name, dist.Uniform()) for name in "abc")
    numpyro.deterministic("ab", a * b)
    numpyro.sample("y", dist.Binomial(100, jnp.stack([a * b, c])), obs=y)


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))
    logits = numpyro.deterministic("logits", x @ beta)
    numpyro.sample("y", dist.Binomial(100, logits=logits), obs=y)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("init", [None, {"a": 1 - 1e-12}])
def test_a_confounded_product(precision, init):
    with pytest.warns(ej.FitWarning, match="a and b separately"):
        fit = ej.fit_mle(product, {"y": np.array([30, 60])}, precision=precision, init=init)
    assert (fit.unidentified, fit.at_boundary) == (["a", "b"], [])
    assert fit.converged and fit.num_parameters == 2
    errors = {"a": np.nan, "b": np.nan, "c": np.sqrt(0.0024), "ab": np.sqrt(0.0021)}
    assert fit.standard_errors == approx(errors, rel=1e-3, nan_ok=True)
    assert np.isnan(fit.summary().loc["a", "lower"])


def test_a_ridge_is_one_optimum():
    fit = ej.fit_mle(product, {"y": np.array([30, 60])}, starts=10)
    assert [optimum.num_starts for optimum in fit.optima] == [10]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_boundary_beside_a_ridge(precision):
    fit = ej.fit_mle(product, {"y": np.array([30, 100])}, precision=precision)
    assert (fit.unidentified, fit.at_boundary, fit.num_parameters) == (["a", "b"], ["c"], 2)
    assert fit.standard_errors["ab"] == approx(np.sqrt(0.0021), rel=1e-3)


@pytest.mark.parametrize(("count", "estimate"), [(0, 0), (10, 1)])
def test_a_boundary_counts_as_a_parameter(count, estimate):
    with pytest.warns(ej.FitWarning, match="boundary.*chance"):
        fit = ej.fit_mle(binomial, {"y": np.array([count, count])})
    assert fit.estimates["chance"] == approx(estimate, abs=1e-8)
    assert fit.converged and fit.num_parameters == 1 and np.isnan(fit.standard_errors["chance"])


def test_a_rare_event_is_not_a_boundary():
    fit = ej.fit_mle(binomial, {"y": np.array([1, 0]), "trials": 10**7})
    assert fit.at_boundary == [] and fit.estimates["chance"] == approx(5e-8, rel=1e-5)


TREATMENTS = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1.0]])


def test_a_reference_level_on_the_boundary():
    fit = ej.fit_mle(regression, {"x": TREATMENTS, "y": np.array([100, 50, 20, 50])})
    assert (len(fit.at_boundary), fit.unidentified, fit.num_parameters) == (4, [], 4)
    assert fit.standard_errors["logits"] == approx([np.nan, 0.2, 0.25, 0.2], nan_ok=True)


def test_another_level_on_the_boundary():
    fit = ej.fit_mle(regression, {"x": TREATMENTS[:2, :2], "y": np.array([50, 100])})
    assert fit.at_boundary == ["beta[1]"] and fit.standard_errors["beta"][0] == approx(0.2)


@pytest.mark.parametrize("first", [40, 100])
def test_collinear_columns(first):
    x = np.c_[TREATMENTS[:, :3], 3 * TREATMENTS[:, 2]]
    fit = ej.fit_mle(regression, {"x": x, "y": np.array([first, 50, 20, first])})
    assert fit.unidentified == ["beta[2]", "beta[3]"] and fit.num_parameters == 3
    assert fit.at_boundary == (["beta[0]", "beta[1]"] if first == 100 else [])
    assert fit.standard_errors["logits"][1:3] == approx([0.2, 0.25])


def test_a_parameter_without_effect():
    x = np.c_[TREATMENTS[:, :3], np.zeros(4)]
    fit = ej.fit_mle(regression, {"x": x, "y": np.array([40, 50, 20, 40])})
    assert (fit.unidentified, fit.num_parameters) == (["beta[3]"], 3)


@pytest.mark.parametrize(
    "counts", [[0, 40, 60], [40, 0, 60], [40, 60, 0], [100, 0, 0], [0, 0, 100]]
)
def test_a_simplex_with_empty_cells(counts):
    def model(y):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.sample("y", dist.Multinomial(100, shares), obs=y)

    counts = np.array(counts)
    fit, edge = ej.fit_mle(model, {"y": counts}), counts % 100 == 0
    assert fit.at_boundary == [f"shares[{i}]" for i in np.flatnonzero(edge)]
    assert (fit.unidentified, fit.num_parameters) == ([], 2)
    expected = np.where(edge, np.nan, np.sqrt(0.0024))
    assert fit.standard_errors["shares"] == approx(expected, nan_ok=True)


@pytest.mark.compiles
def test_a_saddle_at_the_start_is_left_and_both_labellings_are_found():
    def model(y):
        means = numpyro.sample("means", dist.Normal().expand([2]))
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.full(2, 0.5)), dist.Normal(means))
        numpyro.sample("y", mixture, obs=y)

    data = {"y": np.array([-6.0, -4, 4, 6])}
    assert np.sort(ej.fit_mle(model, data).estimates["means"]) == approx([-5, 5])
    assert len(ej.fit_mle(model, data, starts=8).optima) == 2


def test_an_unbounded_likelihood_does_not_converge():
    def model(y):
        numpyro.sample("y", dist.Normal(0, numpyro.sample("sd", dist.Exponential())), obs=y)

    assert not ej.fit_mle(model, {"y": np.zeros(3)}).converged


def test_a_fit_that_ends_against_nan_says_why():
    def model():
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("rise", jnp.where(x < 3, x, jnp.nan))

    fit = ej.fit_mle(model)
    assert not fit.converged and "cannot be evaluated" in fit.warnings[0]


@pytest.mark.parametrize("dispersion", [None, 0.5])
@pytest.mark.slow
def test_an_abundance_that_runs_off_is_reported(dispersion):
    def model(y):
        abundance = numpyro.sample("abundance", dist.Exponential())
        detection = numpyro.sample("detection", dist.Uniform())
        numpyro.sample("y", ej.NMixture(abundance, detection, dispersion=dispersion, like=y), obs=y)

    # Counts that vary more within a site than binomial counts can.
    fit = ej.fit_mle(model, {"y": np.array([[0, 5, 1], [4, 0, 2], [1, 1, 6], [3, 0, 0]])})
    assert not fit.converged and "budget of terms" in fit.warnings[0]


@pytest.mark.compiles
def test_the_last_survival_and_detection_are_confounded():
    def model(y):
        survival = numpyro.sample("survival", dist.Uniform().expand([4]))
        detection = numpyro.sample("detection", dist.Uniform().expand([4]))
        numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)

    fit = ej.fit_mle(model, {"y": ANIMALS})
    assert (fit.unidentified, fit.num_parameters) == (["survival[3]", "detection[3]"], 7)
