"""Batches of fits, the bootstrap and study design."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit, logit

import ecojax as ej
from ecojax.inference.optimize import _many
from tests.helpers.studies import ANIMALS, binomial, cjs_log_likelihood, constant

approx = pytest.approx
quiet = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


def two_chances(y, trials):
    chance = numpyro.sample("chance", dist.Uniform().expand([2]))
    numpyro.deterministic("expected", chance * trials)
    numpyro.sample("y", dist.Binomial(trials, chance), obs=y)


def cjs_maximum(y):
    found = minimize(lambda x: -cjs_log_likelihood(y, *expit(x)), np.zeros(2), jac="3-point")
    return -found.fun, found.x


@pytest.mark.compiles
def test_a_batch_of_closed_forms_in_several_calls(monkeypatch, compilations):
    monkeypatch.setattr(_many, "_MOST_SLOTS", 64)
    rng = np.random.default_rng(0)
    trials = rng.integers(30, 60, 129)
    y = rng.binomial(trials[:, None], [0.4, 0.6]).astype(float)
    y[5, 0], y[70] = 0, [0, trials[70]]
    with pytest.warns(ej.FitWarning, match="1 of 129 fits did not converge: those at 70"):
        batch = ej.fit_many(two_chances, {"y": y, "trials": trials}, over=["y", "trials"])
    assert compilations.count("jit(_fit_all)") == 1 and "jit(_batch)" not in compilations
    share = y / trials[:, None]
    errors = np.where(share % 1, np.sqrt(share * (1 - share) / trials[:, None]), np.nan)
    np.testing.assert_allclose(batch.estimates["expected"], y, atol=1e-6)
    np.testing.assert_allclose(batch.standard_errors["chance"], errors, 1e-6)
    expected = stats.binom.logpmf(y, trials[:, None], share).sum(1)
    assert batch.log_likelihood == approx(expected, abs=1e-7)
    assert list(np.flatnonzero(~batch.converged)) == list(batch.failures) == [70]
    assert batch.summary().loc[(3, "chance[1]"), "estimate"] == approx(share[3, 1])
    assert "128 converged" in repr(batch) and len(batch) == 129


def test_an_impossible_first_data_set_spoils_no_other():
    with pytest.warns(ej.FitWarning, match=r"At 0, .* y\[1\] = 11"):
        batch = ej.fit_many(binomial, {"y": [[1, 11], [2, 4], [7, 9]]})
    np.testing.assert_allclose(batch.estimates["chance"], [np.nan, 0.3, 0.8], 1e-7)
    assert batch.converged.tolist() == [False, True, True] and np.isnan(batch.log_likelihood[0])


@pytest.mark.parametrize(
    ("data", "over", "message"),
    [
        ({"y": np.ones((3, 2))}, ["x"], "`over` names 'x', but `data` has y"),
        ({"y": np.ones((3, 2))}, [], "`over` must list entries"),
        ({"y": 3}, ["y"], "must be a numeric array, with data sets on its first axis"),
        ({"y": [[1], [1, 2]]}, ["y"], "differ in shape"),
        ({"y": np.ones((3, 2)), "trials": [9, 9]}, ["y", "trials"], "`y` has 3, `trials` has 2"),
    ],
)
def test_bad_batches(data, over, message):
    with pytest.raises(ValueError, match=message):
        ej.fit_many(binomial, data, over=over)


def test_a_ready_model_takes_other_records():
    rng = np.random.default_rng(0)
    y = ANIMALS[rng.integers(0, 57, (4, 285))]
    model = ej.models.cjs(ej.Captures(np.tile(ANIMALS, (5, 1))))
    batch = ej.fit_many(model, {"y": y})
    for i, (height, point) in enumerate(map(cjs_maximum, y)):
        assert batch.log_likelihood[i] == approx(height, abs=1e-7)
        assert batch.estimates["detection"][i] == approx(point[1:], abs=1e-5)
    with pytest.raises(ValueError, match=r"the model's own records, \(285, 5\)"):
        ej.fit_many(model, {"y": y[0]})
    y[2, 9] = 0
    with pytest.raises(ValueError, match="data set 2: row 9 has no capture"):
        ej.fit_many(model, {"y": y})


@quiet
@pytest.mark.parametrize("method", ["parametric", "nonparametric"])
@pytest.mark.parametrize("kind", ["ready", pytest.param("pooled", marks=pytest.mark.slow)])
@pytest.mark.compiles
def test_the_bootstrap_agrees_with_the_curvature(kind, method):
    y, counts = ej.pool(np.tile(ANIMALS, (5, 1)))
    if kind == "ready":
        fit = ej.fit_mle(ej.models.cjs(ej.Captures(y, counts=counts)))
    else:
        fit = ej.fit_mle(constant, {"y": y, "counts": counts})
    boot = fit.bootstrap(400, method=method)
    table = boot.summary()
    assert table["se"].to_numpy() == approx(fit.summary()["se"], rel=0.15)
    assert (table["bias"].abs() < 0.25 * table["se"]).all() and boot.used.all()
    if method == "nonparametric":
        drawn = np.random.default_rng(0).multinomial(285, counts / 285)
        assert boot.fits.log_likelihood[0] == approx(cjs_maximum(np.repeat(y, drawn, 0))[0])
    if kind == "ready":
        survival = expit(boot.fits.estimates["survival"])
        assert boot.predict("survival")["se"].item() == approx(survival.std(ddof=1))
        derived = boot.derive(lambda values: values.predict("survival") ** 2)
        assert derived["upper"].item() == approx(np.quantile(survival**2, 0.975))
        assert boot.coefficients.index.equals(fit.coefficients.index)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["parametric", "nonparametric"])
def test_the_bootstrap_of_counted_binomials_and_of_a_mode(method):
    def model(y, counts):
        chance = numpyro.sample("chance", dist.Beta(2, 2))
        with numpyro.handlers.scale(scale=counts):
            numpyro.sample("y", dist.Bernoulli(chance), obs=y)

    fit = ej.fit_map(model, {"y": np.array([0, 1]), "counts": np.array([70, 30])})
    successes = fit.bootstrap(500, method=method).fits.estimates["chance"] * 102 - 1
    np.testing.assert_allclose(successes, successes.round(), atol=1e-5)
    assert (successes.mean(), successes.std()) == approx((30.2, np.sqrt(21)), abs=0.7)


@pytest.mark.slow
def test_a_design_of_binomials_has_its_exact_scores():
    study = ej.study_design(
        binomial,
        {"chance": 0.3},
        {"rows": [3, 12]},
        data=lambda rng, rows: {"y": np.zeros(rows)},
        null={"chance": 0.5},
    )
    for rows, scores in study.table.droplevel("parameter").iterrows():
        trials = 10 * rows
        share = np.arange(1, trials) / trials
        chances = stats.binom.pmf(np.arange(1, trials), trials, 0.3)
        coverage, size = (
            chances
            @ (np.abs(logit(share) - logit(value)) < 1.96 / np.sqrt(trials * share * (1 - share)))
            for value in (0.3, 0.5)
        )
        assert scores["coverage"] == approx(coverage, abs=0.025)
        assert scores["power"] == approx(1 - size, abs=0.05)
        assert scores[["sd", "se", "rmse"]].to_numpy() == approx(np.sqrt(0.21 / trials), rel=0.08)
        assert abs(scores["bias"]) < 0.1 * scores["sd"]
    assert len(study.plot().axes) == 4


@pytest.mark.slow
def test_designs_of_ready_models():
    study = ej.study_design(
        ej.models.occupancy,
        {"occupancy": {"Intercept": 0.4, "x": 0.0}, "detection": 0.4},
        {"sites": [150, 600], "visits": 4},
        data=lambda rng, sites, visits: {"x": rng.normal(size=sites)},
        occupancy="~x",
    )
    small, large = (study.table.loc[sites, 4] for sites in (150, 600))
    assert list(large.index) == ["occupancy: Intercept", "occupancy: x", "detection"]
    assert large["truth"].tolist() == approx([0.4, 0, 0.4])
    assert (small["sd"] / large["sd"]).to_numpy() == approx(2, rel=0.15)
    assert large["coverage"].to_numpy() == approx(0.95, abs=0.025)
    assert large["power"]["occupancy: x"] == approx(0.05, abs=0.025)

    moves = [[0.7, 0.3], [0.1, 0.9]]
    truth = {"survival": 0.8, "detection": 0.6, "movement": moves}
    table = ej.study_design(
        "multistate", truth, [{"animals": 900, "occasions": 6}], num_simulations=100
    ).table
    assert table["truth"].tolist() == approx([0.8, 0.6, np.log(1 / 9), np.log(3 / 7)])
    assert (table["bias"].abs() < 0.4 * table["sd"]).all()


@pytest.mark.parametrize(
    ("truth", "designs", "message"),
    [
        ({"occupancy": 0.5}, {"sites": 9, "visits": 3}, "`truth` has no value for detection"),
        ({"occupancy": 1.5}, {"sites": 9, "visits": 3}, "must be between 0 and 1, not 1.5"),
        ({"occupancy": [1, 2]}, {"sites": 9, "visits": 3}, "the coefficients of Intercept"),
        ({}, {"sites": 9}, "needs `visits`"),
        ({}, [], "`designs` must be a mapping"),
    ],
)
def test_bad_designs(truth, designs, message):
    with pytest.raises(ValueError, match=message):
        ej.study_design("occupancy", truth, designs)
