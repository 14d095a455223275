"""Ranking fits, and refusing those whose likelihoods cannot be compared."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import ecojax as ej
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.models.problem._ready import problem_of
from ecojax.selection._likelihood_data import Pairing
from tests.helpers.studies import ANIMALS, DUPUIS, binomial, constant, two_states

STAGGERED = np.array([[1, 0, 1, 1], [0, 1, 1, 0], [0, 1, 0, 0], [0, 0, 1, 1], [1, 1, 0, 0.0]])


def unfitted(model, data=None, log_likelihood=-10.0, **fields):
    """A fit with a stated maximum, for all that depends only on the model and its data."""
    problem = problem_of(model, data, "float64")
    with problem.context():
        size = problem.size - int(problem.covers(problem.random).sum())
    fit = Stated(
        **dict.fromkeys(["estimates", "standard_errors", "maximum"]),
        **{name: [] for name in ("unidentified", "at_boundary", "optima", "warnings")},
        log_likelihood=log_likelihood,
        num_parameters=size,
        converged=True,
        problem=problem,
        target="likelihood",
    )
    return ej.Fit._of(replace(fit, **fields))


class Stated(PointEstimate):
    def points(self, count, rng=None):
        return np.full((1, self.problem.size), 0.3)


def hmm(y, start="certain"):
    """The CJS model, with each way to treat the first capture."""
    phi = numpyro.sample("survival", dist.Uniform())
    p = numpyro.sample("detection", dist.Uniform())
    transition, emission = jnp.array([[phi, 1 - phi], [0, 1]]), jnp.array([[1 - p, p], [1, 0]])
    first = ej.first_capture(y)
    design = {
        "certain": {"first": first, "first_emission": jnp.array([[0.0, 1], [1, 0]])},
        "masked": {"first": first, "surveyed": jnp.arange(y.shape[1]) > first[:, None]},
        "later": {"first": first + 1},
        "modelled": {"first": first},
    }[start]
    initial = transition[0] if start == "later" else jnp.array([1.0, 0])
    numpyro.sample("y", ej.HMM(initial, transition, emission, like=y, **design), obs=y)


def multievent(y):
    share, p = (numpyro.sample(name, dist.Uniform()) for name in ("share", "detection"))
    emission = jnp.array([[1 - p, p, 0], [1 - p, 0, p]])
    birds = ej.HMM(
        jnp.array([share, 1 - share]),
        jnp.full((2, 2), 0.5),
        emission,
        first_emission=jnp.eye(3)[1:],
        like=y,
    )
    numpyro.sample("y", birds, obs=y)


@pytest.fixture(scope="module")
def pair():
    birds = ej.Captures(STAGGERED, counts=[4, 3, 2, 1, 5])
    return [
        unfitted(ej.models.cjs(birds)),
        unfitted(ej.models.cjs(birds, survival="~ time"), log_likelihood=-6.0),
    ]


@pytest.mark.parametrize(
    ("options", "column", "expected"),
    [
        ({"criterion": "AIC"}, "aic", [24, 20]),
        ({}, "aicc", [24 + 12 / 24, 20 + 40 / 22]),  # 27 releases
        ({"sample_size": 13}, "aicc", [24 + 12 / 10, 20 + 40 / 8]),
        ({"criterion": "qAiC", "c_hat": 4}, "qaic", [9, 11]),
        ({"c_hat": 4}, "qaicc", [9 + 12 / 24, 11 + 40 / 22]),
    ],
)
def test_criteria_worked_by_hand(pair, options, column, expected):
    table = ej.compare(dict(zip("ab", pair, strict=True)), **options)
    assert list(table) == ["num_parameters", "log_likelihood", column, "delta", "weight"]
    assert table.index[0] == "ab"[np.argmin(expected)]
    np.testing.assert_allclose(table.loc[["a", "b"], column], expected)
    gap = abs(expected[0] - expected[1])
    np.testing.assert_allclose(table["delta"], [0, gap])
    np.testing.assert_allclose(table["weight"].iloc[0], 1 / (1 + np.exp(-gap / 2)))


def test_names_come_from_the_models(pair):
    names = ["survival(~time) detection(~1)", "survival(~1) detection(~1)"]
    assert list(ej.compare(pair).index) == names
    with pytest.warns(ej.FitWarning, match="repeat a fit"):
        assert list(ej.compare([*pair, pair[0]]).index) == [*names, f"{names[1]} #2"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "BIC"}, "must be AIC, AICc"),
        ({"criterion": "loo"}, "maximum-likelihood fits must be"),
        ({"criterion": "QAIC"}, "needs `c_hat`"),
        ({"criterion": "AIC", "c_hat": 2}, "ask for QAIC"),
        ({"c_hat": np.nan}, "above 0"),
        ({"sample_size": "many"}, "above 0"),
        ({"sample_size": 3}, "too small"),
    ],
)
def test_bad_options(pair, options, message):
    with pytest.raises(ValueError, match=message):
        ej.compare(pair, **options)


def test_bad_fits(pair):
    for fits, message in [
        ([], "empty"),
        (pair[0], "must be a list"),
        ([pair[0].model], "ReadyModel"),
        (
            {"a": pair[0], "b": ej.Fit._of(replace(pair[1]._fitted, target="mode"))},
            "`b` is at a posterior mode",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.compare(fits)


def test_doubts_name_their_model(pair):
    with pytest.warns(ej.FitWarning, match="`b` has not converged"):
        ej.compare({"a": pair[0], "b": replace(pair[1], converged=False)})
    with pytest.warns(ej.FitWarning, match="too small for the parameters of `b`"):
        table = ej.compare({"a": pair[0], "b": pair[1]}, sample_size=5)
    assert table.loc["b", ["aicc", "weight"]].tolist() == [np.inf, 0]
    with pytest.warns(ej.FitWarning, match="1 is used"):
        assert ej.compare(pair, criterion="qaic", c_hat=0.5)["qaic"].tolist() == [20, 24]


def test_differences_are_paired_or_have_no_error():
    groups, ones = np.array([0, 0, 1, 1, 2]), np.ones(5)
    plain, varied = np.array([1.0, 1, 2, 2, 5]), np.array([0.5, 2, 1, 4, 3])
    order = [4, 3, 0, 2, 1]
    pairing = Pairing((groups, groups[order]), (ones, ones))
    expected = np.sqrt(5 * np.var(plain - varied))
    assert pairing.error_of_difference(plain, varied[order]) == pytest.approx(expected)
    assert np.isnan(pairing.error_of_difference(varied**2, varied[order]))


@pytest.mark.slow
def test_the_same_data_in_any_form():
    y = np.repeat(STAGGERED, [4, 3, 2, 1, 5], axis=0)

    def by_group(y):
        for name, part in (("some", y[:6]), ("others", y[6:])):
            with numpyro.handlers.scope(prefix=name):
                constant(part)

    fits = [
        unfitted(ej.models.cjs(ej.Captures(np.r_[y[::-1], [[0, 0, 0, 1]]]))),
        unfitted(constant, dict(zip(("y", "counts"), ej.pool(y), strict=True))),
        unfitted(by_group, {"y": y}),
        *(unfitted(hmm, {"y": y, "start": start}) for start in ("certain", "masked", "later")),
    ]
    assert len(ej.compare(fits)) == 6
    assert [ej.compare([fit]).attrs["sample_size"] for fit in fits] == [27] * 6


@pytest.mark.slow
def test_other_conditions_and_other_data_are_refused():
    def cut_short(y):
        survival = numpyro.sample("survival", dist.Uniform())
        numpyro.sample("y", ej.CJS(survival, 0.5, like=y, last=2), obs=y)

    data = {"y": STAGGERED}
    plain, changed = unfitted(constant, data), STAGGERED.copy()
    changed[0, 1] = 1
    for one, other, message in [
        (plain, unfitted(hmm, {**data, "start": "modelled"}), "models each record from its start"),
        (plain, unfitted(cut_short, data), "count different cells"),
        (plain, unfitted(constant, {"y": changed}), "different data: each has 5 records"),
        (plain, unfitted(constant, {**data, "counts": np.arange(1, 6)}), "5 and 15 records"),
        (unfitted(two_states, {"y": DUPUIS}), unfitted(multievent, {"y": DUPUIS}), "the state"),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.compare([one, other])


@pytest.mark.slow
def test_dropped_rows_are_refused():
    gaps = {"mass": [np.nan, 1, 2, 3, 4, 5], "wing": [1, np.nan, 2, 5, 3, 4]}
    birds = ej.Captures(STAGGERED[[0, 0, 1, 2, 3, 4]], covariates=gaps)
    with pytest.warns(UserWarning, match="Dropped"):
        plain, mass, wing, both = (
            unfitted(ej.models.cjs(birds, survival=formula, missing="drop"))
            for formula in ("~1", "~mass", "~wing", "~mass + time")
        )
    for one, other in ((plain, mass), (mass, wing)):
        with pytest.raises(ValueError, match=r"different data.*missing='drop'.*`mass`"):
            ej.compare([one, other])
    assert ej.compare([mass, both]).attrs["sample_size"] == 8


@pytest.mark.slow
def test_sample_sizes():
    def size(model, data=None):
        return ej.compare([unfitted(model, data)]).attrs["sample_size"]

    def table(y):
        numpyro.sample("y", dist.Multinomial(9, numpyro.sample("p", dist.Dirichlet(y))), obs=y)

    # The three animals that are lost on their second capture have one release each.
    assert size(ej.models.cjs(ej.Captures(STAGGERED, counts=[4, -3, 2.5, 1, 5]))) == 24.5
    sites = ej.Surveys([[0, 1], [np.nan, np.nan], [0, np.nan]], counts=[5, 7, 4])
    assert size(ej.models.occupancy(sites)) == size(ej.models.nmixture(sites)) == 9
    species = {"species": list("ababab"), "site": [1, 1, 2, 2, 3, 3]}
    community = ej.Surveys(np.eye(6)[:, :3], covariates=pd.DataFrame(species))
    assert size(ej.models.community_occupancy(community)) == 6
    assert size(binomial, {"y": np.arange(7)}) == 7
    with pytest.raises(ValueError, match="Pass sample_size="):
        size(table, {"y": np.array([4.0, 5])})


@pytest.mark.slow
def test_factors_are_doubted():
    def penalised(y):
        constant(y)
        numpyro.factor("penalty", -1.0)

    with pytest.warns(ej.FitWarning, match="Only `penalised` adds a numpyro.factor"):
        ej.compare([unfitted(model, {"y": STAGGERED}) for model in (constant, penalised)])


@pytest.mark.slow
def test_the_dippers_match_mark(shared, tmp_path):
    birds = ej.read_captures(shared / "data" / "dipper.csv")
    ready, written = ej.fit_mle(ej.models.cjs(birds)), ej.fit_mle(constant, {"y": birds.y})
    ready.save(tmp_path / "ready.nc")
    written.save(tmp_path / "written.nc")
    again = [ej.load(tmp_path / "ready.nc"), ej.load(tmp_path / "written.nc", model=constant)]
    table = ej.compare([written, ready, *again])
    assert table.attrs["sample_size"] == 426
    np.testing.assert_allclose(table["aicc"], 670.866, atol=1e-3)
    with pytest.raises(ValueError, match=r"data of `b`.*model=model"):
        ej.compare({"a": ready, "b": ej.load(tmp_path / "written.nc")})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_posteriors(pair):
    mass = np.random.default_rng(0).normal(size=len(ANIMALS)) + ANIMALS[:, 1]
    order = np.random.default_rng(1).permutation(len(mass))

    def sampled(rows, formula):
        birds = ej.Captures(ANIMALS[rows], covariates={"mass": mass[rows]})
        model = ej.models.cjs(birds, survival=formula)
        return ej.fit_nuts(model, num_chains=1, num_warmup=200, num_samples=400)

    fits = {"a": sampled(slice(None), "~mass"), "b": sampled(order, "~I(mass**2)")}
    for criterion in ("waic", "loo"):
        a, b = (getattr(fit, criterion)() for fit in fits.values())
        table = ej.compare(fits, criterion=criterion.upper())
        np.testing.assert_allclose(table["elpd"], sorted([a.elpd, b.elpd])[::-1])
        error = np.sqrt(len(mass) * np.var(a.pointwise[order] - b.pointwise))
        np.testing.assert_allclose(table["delta_se"], [0, error])
    weights = 1 / (1 + np.exp([b.elpd - a.elpd, a.elpd - b.elpd]))
    np.testing.assert_allclose(table.loc[["a", "b"], "weight"], weights)

    average = ej.model_average(fits, "survival", {"mass": 2.0}, level=0.8).iloc[0]
    lines = [
        fit.samples["survival"][0] @ [1, x] for fit, x in zip(fits.values(), (2, 4), strict=True)
    ]
    draws = 1 / (1 + np.exp(-np.array(lines)))
    assert average["estimate"] == pytest.approx(weights @ draws.mean(1))
    variance = weights @ ((draws - average["estimate"]) ** 2).mean(1)
    assert average["se"] == pytest.approx(np.sqrt(variance), rel=2e-3)
    below = [weights @ (draws <= average[side]).mean(1) for side in ("lower", "upper")]
    np.testing.assert_allclose(below, [0.1, 0.9], atol=0.01)

    with pytest.raises(ValueError, match="point estimate and `b` a posterior"):
        ej.compare({"a": pair[0], "b": fits["b"]})
    with pytest.raises(ValueError, match="take no `c_hat`"):
        ej.compare(fits, c_hat=2)
