"""Integrating hand-written models' random effects out, against closed forms and sums on a grid."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import ecojax as ej
from ecojax.inference.laplace import _sparsity
from tests.helpers.studies import numerical_hessian

approx = pytest.approx
RNG = np.random.default_rng(0)
ROWS = np.arange(240)
#: Plots lie within blocks, unevenly, and both are crossed with years.
GROUPS = {"block": np.sqrt(ROWS // 6 * 4).astype(int) // 2, "plot": ROWS // 6, "year": ROWS % 3}
NORMAL = 2 + RNG.normal(size=240) + sum(RNG.normal(size=g.max() + 1)[g] for g in GROUPS.values())
COUNTS = RNG.binomial(4, expit(0.3 + 1.5 * RNG.normal(size=80)))


def linear(y):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    for name, group in GROUPS.items():
        sd = numpyro.sample(f"{name}_sd", dist.HalfNormal())
        mean += numpyro.sample(name, dist.Normal(0, sd).expand([group.max() + 1]))[group]
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal())), obs=y)


def logit_normal(y):
    mean, sd = numpyro.sample("mean", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
    logits = mean + sd * numpyro.sample("z", dist.Normal().expand([len(y)]).to_event())
    numpyro.deterministic("chance", 1 / (1 + jnp.exp(-logits)))
    numpyro.sample("y", dist.Binomial(4, logits=logits), obs=y)


def on_a_grid(mean, sd, y=COUNTS):
    z = np.linspace(-9, 9, 2001)
    terms = stats.binom.logpmf(y[:, None], 4, expit(mean + sd * z)) + stats.norm.logpdf(z)
    return (logsumexp(terms, 1) + np.log(z[1] - z[0])).sum()


def laplace(mean, sd):
    z = np.zeros(len(COUNTS))
    for _ in range(200):
        p = expit(mean + sd * z)
        z += (sd * (COUNTS - 4 * p) - z) / (1 + sd**2)
    curvature = 1 + 4 * sd**2 * p * (1 - p)
    return (stats.binom.logpmf(COUNTS, 4, p) - z**2 / 2 - np.log(curvature) / 2).sum()


def maximum(function, size):
    """Over a mean and the logs of standard deviations."""

    def loss(x):
        return -function(x[0], *np.exp(x[1:]))

    found = minimize(loss, np.zeros(size), jac="3-point", method="BFGS")
    covariance = np.linalg.inv(numerical_hessian(loss, found.x, 1e-3))
    values = np.r_[found.x[0], np.exp(found.x[1:])]
    return -found.fun, values, np.sqrt(np.diag(covariance)) * np.r_[1, values[1:]], covariance


@pytest.fixture(scope="module")
def nested():
    return ej.fit_mle(linear, {"y": NORMAL}, random=list(GROUPS))


@pytest.mark.slow
def test_nested_and_crossed_normal_effects_are_exact(nested):
    z = np.hstack([np.eye(group.max() + 1)[group] for group in GROUPS.values()])
    sizes = [group.max() + 1 for group in GROUPS.values()]

    def likelihood(mean, *sds):
        covariance = z * np.repeat(sds[:3], sizes) ** 2 @ z.T + sds[3] ** 2 * np.eye(240)
        residual = NORMAL - mean
        quadratic = residual @ np.linalg.solve(covariance, residual)
        return -(np.linalg.slogdet(2 * np.pi * covariance)[1] + quadratic) / 2

    def conditional(x):
        sds = np.exp(x[1:])
        spread = np.linalg.inv(z.T @ z / sds[3] ** 2 + np.diag(np.repeat(sds[:3], sizes) ** -2))
        return spread @ z.T @ (NORMAL - x[0]) / sds[3] ** 2, spread

    height, values, errors, covariance = maximum(likelihood, 5)
    names = ["mean", "block_sd", "plot_sd", "year_sd", "sd"]
    assert (nested.log_likelihood, nested.num_parameters) == (approx(height, abs=1e-7), 5)
    assert [nested.estimates[name] for name in names] == approx(values, rel=1e-4)
    assert [nested.standard_errors[name] for name in names] == approx(errors, rel=1e-3)

    x = np.r_[values[0], np.log(values[1:])]
    effects, spread = conditional(x)
    moves = (
        np.array([conditional(x + h)[0] - conditional(x - h)[0] for h in 1e-5 * np.eye(5)]) / 2e-5
    )
    spread = spread + moves.T @ covariance @ moves
    assert np.hstack([nested.estimates[g] for g in GROUPS]) == approx(effects, abs=1e-4)
    found = np.hstack([nested.standard_errors[g] for g in GROUPS])
    assert found == approx(np.sqrt(np.diag(spread)), rel=1e-3)
    # A sum over all plots mixes the independent blocks.
    plots = np.repeat([0, 1, 0], sizes)
    total = nested.derive(lambda values: values["plot"].sum()).iloc[0]
    assert total["se"] == approx(np.sqrt(plots @ spread @ plots), rel=1e-3)
    assert total["upper"] - total["estimate"] == approx(1.96 * total["se"], rel=1e-3)


@pytest.mark.slow
def test_effects_that_are_crossed_cannot_be_resampled(nested):
    with pytest.raises(ValueError, match="no independent units to resample"):
        nested.bootstrap(method="nonparametric")


@pytest.mark.parametrize(("nodes", "function"), [(1, laplace), (31, on_a_grid)])
@pytest.mark.compiles
def test_one_effect_a_row(nodes, function):
    fit = ej.fit_mle(logit_normal, {"y": COUNTS}, random=["z"], quadrature=nodes)
    height, values, errors, _ = maximum(function, 2)
    assert (fit.log_likelihood, fit.num_parameters) == (approx(height, abs=1e-6), 2)
    assert [fit.estimates["mean"], fit.estimates["sd"]] == approx(values, abs=1e-5)
    assert [fit.standard_errors["mean"], fit.standard_errors["sd"]] == approx(errors, rel=1e-4)
    chance = fit.summary(sites=["chance"])
    assert ((chance["lower"] > 0) & (chance["lower"] < chance["estimate"])).all()
    assert abs(laplace(*values) - on_a_grid(*values)) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"devices": 3}, {"precision": "float32"}])
def test_quadrature_on_several_devices_and_in_float32(options):
    fit = ej.fit_mle(logit_normal, {"y": COUNTS}, random=["z"], quadrature=15, **options)
    _, values, errors, _ = maximum(on_a_grid, 2)
    assert [fit.estimates["mean"], fit.estimates["sd"]] == approx(values, abs=1e-3)
    assert [fit.standard_errors["mean"], fit.standard_errors["sd"]] == approx(errors, rel=0.01)


@pytest.mark.compiles
def test_a_variance_of_zero_is_a_boundary():
    y = np.resize([2, 2, 1, 3], len(COUNTS))
    with pytest.warns(ej.FitWarning, match="On the boundary.*: sd"):
        fit = ej.fit_mle(logit_normal, {"y": y}, random=["z"])
    assert (fit.converged, fit.at_boundary, fit.num_parameters) == (True, ["sd"], 2)
    assert fit.log_likelihood == approx(stats.binom.logpmf(y, 4, 0.5).sum(), abs=1e-6)
    assert fit.standard_errors["mean"] == approx(1 / np.sqrt(len(y)), rel=1e-3)


@pytest.mark.slow
def test_the_mode_the_likelihood_at_chosen_values_and_a_saved_fit(tmp_path):
    data = {"y": COUNTS}
    fit = ej.fit_map(logit_normal, data, random=["z"])
    values = maximum(lambda mean, sd: laplace(mean, sd) - (mean**2 + sd**2) / 2, 2)[1]
    assert [fit.estimates["mean"], fit.estimates["sd"]] == approx(values, abs=1e-5)
    assert fit.log_likelihood == approx(laplace(*values), abs=1e-4)
    for sd in (0.0, 1.2):
        found = ej.log_likelihood(logit_normal, data, {"mean": 1, "sd": sd}, random=["z"])
        assert found == approx(laplace(1, sd), abs=1e-8)
    fit.save(tmp_path / "fit.nc")
    for loaded in (ej.load(tmp_path / "fit.nc"), ej.load(tmp_path / "fit.nc", logit_normal)):
        assert loaded.summary().equals(fit.summary()) and repr(loaded) == repr(fit)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["parametric", "nonparametric"])
def test_the_bootstrap_of_random_effects(method):
    fit = ej.fit_mle(logit_normal, {"y": COUNTS}, random=["z"])
    boot = fit.bootstrap(200, method=method)
    table = boot.summary()
    assert list(table.index) == ["mean", "sd"]
    assert table["se"].to_numpy() == approx(fit.summary(sites=["mean", "sd"])["se"], rel=0.2)
    assert (table["bias"].abs() < 0.6 * table["se"]).all()
    if method == "nonparametric":
        weights = np.random.default_rng(0).multinomial(80, np.ones(80) / 80)
        again = ej.fit_mle(logit_normal, {"y": np.repeat(COUNTS, weights)}, random=["z"])
        assert boot.fits.estimates["sd"][0] == approx(again.estimates["sd"], abs=1e-5)
        assert boot.fits.log_likelihood[0] == approx(again.log_likelihood, abs=1e-6)


def test_the_work_follows_the_structure():
    """2,000 plots in 400 blocks, crossed with 4 years, need ten products a Newton step."""
    rows = np.arange(8000)
    places = [rows // 4, 2000 + rows // 20, 2400 + rows % 4]
    sites, calls = np.split(np.arange(2404), [2000, 2400]), []

    def product(vector):
        calls.append(1)
        total = sum(np.asarray(vector, float)[place] for place in places)
        return vector + sum(np.bincount(place, total, 2404) for place in places)

    pattern = _sparsity.find(product, sites, 1e-9)
    assert (pattern.blocks.shape, list(pattern.border)) == ((400, 6), [2400, 2401, 2402, 2403])
    assert len(calls) < 450


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": ["u"]}, "`random` names `u`, which the model does not have"),
        ({"random": ["chance"]}, "`chance`, which is deterministic"),
        ({"random": ["z", "mean", "sd"]}, "leaves none to estimate"),
        ({"quadrature": 5}, "the model has none"),
        ({"random": ["z"], "quadrature": 0}, "`quadrature` must be a whole number"),
        ({"random": ["z"], "batch_size": 10}, "Leave out `batch_size`"),
        ({"random": ["z", "mean"], "quadrature": 5}, "needs a single scalar effect"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ej.fit_mle(logit_normal, {"y": COUNTS}, **options)


@pytest.mark.slow
def test_data_sets_that_link_their_effects_differently():
    def model(y, pair):
        mean, sd = numpyro.sample("mean", dist.Normal()), numpyro.sample("sd", dist.HalfNormal())
        u = numpyro.sample("u", dist.Normal(0, sd).expand([len(y)]))
        numpyro.sample("y", dist.Normal(mean + u + u[pair]), obs=y)

    rows = np.arange(40)
    pairs, y = np.stack([rows, rows // 4 * 4]), np.stack([NORMAL[::6]] * 2)
    batch = ej.fit_many(model, {"y": y, "pair": pairs}, over=["y", "pair"], random=["u"])
    for i, z in enumerate(np.eye(40) + np.eye(40)[pairs]):

        def likelihood(mean, sd, z=z):
            return stats.multivariate_normal.logpdf(y[0] - mean, cov=sd**2 * z @ z.T + np.eye(40))

        assert batch.log_likelihood[i] == approx(maximum(likelihood, 2)[0], abs=1e-7)
