"""The limits of derived quantities, one interval for one quantity, and intervals that are wide."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import ecojax as ej
from bench.validation import coverage_derived
from ecojax.checks import _wide_intervals

Z = norm.ppf(0.975)
LIMITS = ["lower", "upper"]
#: A normal likelihood of known covariance, whose confidence ellipsoid is exact.
MEAN = np.array([2.0, 0.3, -1.0])
FACTOR = np.array([[0.4, 0, 0], [0.1, 0.3, 0], [-0.1, 0.1, 0.2]])
COVARIANCE = FACTOR @ FACTOR.T
SE = np.sqrt(np.diag(COVARIANCE))


def gaussian(y):
    b = numpyro.sample("b", dist.Normal(0, 10).expand([3]).to_event(1))
    numpyro.deterministic("square", b[1] ** 2)
    numpyro.sample("y", dist.MultivariateNormal(b, scale_tril=jnp.array(FACTOR)), obs=y)


def fieller(top, bottom):
    """The roots of (a - r b)^2 = z^2 var(a - r b)."""
    terms = np.outer(MEAN, MEAN) - Z**2 * COVARIANCE
    return np.sort(np.roots([terms[bottom, bottom], -2 * terms[top, bottom], terms[top, top]]))


def by_brute_force(function):
    """The extremes over a million points of the ellipsoid's surface, and as many inside it."""
    points = np.random.default_rng(0).normal(size=(3, 1_000_000))
    points *= Z / np.linalg.norm(points, axis=0)
    points = np.c_[points, points * np.random.default_rng(1).random(1_000_000)]
    values = function(MEAN[:, None] + FACTOR @ points, np)
    return [values.min(), values.max()]


LOW, HIGH = MEAN - Z * SE, MEAN + Z * SE
EXACT = {
    "monotone": (lambda b: jnp.exp(-b[0]), np.exp([-HIGH[0], -LOW[0]])),
    "square far from 0": (lambda b: b[0] ** 2, [LOW[0] ** 2, HIGH[0] ** 2]),
    "square near 0": (lambda b: b[1] ** 2, [0, HIGH[1] ** 2]),
    "absolute value": (lambda b: jnp.abs(b[1]), [0, HIGH[1]]),
    "peak": (lambda b: 1 - b[1] ** 2, [1 - HIGH[1] ** 2, 1]),
    "ratio": (lambda b: b[1] / b[0], fieller(1, 0)),
    "optimum": (lambda b: -b[0] / (2 * b[2]), -fieller(0, 2)[::-1] / 2),
    "ratio to a value near 0": (lambda b: b[0] / b[1], [-np.inf, np.inf]),
    "inverse square": (lambda b: b[1] ** -2, [HIGH[1] ** -2, np.inf]),
    "root": (lambda b: jnp.sqrt(b[1]), [0, HIGH[1] ** 0.5]),
    "logarithm": (lambda b: jnp.log(b[1]), [-np.inf, np.log(HIGH[1])]),
    "step": (lambda b: jnp.where(b[1] > 0, 1.0, 0.0), [0, 1]),
    "constant but for rounding": (lambda b: 1 - jax.nn.softmax(b).sum(), [0, 0]),
}
SEARCHED = {
    "product": lambda b, xp: b[1] * (b[2] + 0.9),
    "distance": lambda b, xp: b[1] ** 2 + (b[2] + 0.9) ** 2,
    "height of the optimum": lambda b, xp: b[1] - b[0] ** 2 / (4 * b[2]),
    "greater of two": lambda b, xp: xp.maximum(b[1], b[2] + 1.2),
    "wave": lambda b, xp: xp.sin(3 * b[0]) + b[1],
}


def everything(values):
    found = {name: function(values["b"]) for name, (function, _) in EXACT.items()}
    return found | {name: function(values["b"], jnp) for name, function in SEARCHED.items()}


@pytest.fixture(scope="module")
def fit():
    return ej.fit_mle(gaussian, {"y": MEAN[None]})


@pytest.fixture(scope="module")
def table(fit):
    return fit.derive(everything)


@pytest.mark.parametrize("name", EXACT)
def test_limits_with_a_closed_form(table, name):
    assert_allclose(
        table.loc[name, LIMITS], EXACT[name][1], rtol=1e-5, atol=1e-4 * (name == "root") + 1e-12
    )


@pytest.mark.parametrize("name", SEARCHED)
def test_limits_are_the_extremes_over_the_ellipsoid(table, name):
    assert_allclose(table.loc[name, LIMITS], by_brute_force(SEARCHED[name]), atol=2e-3)


def test_limits_are_the_same_on_each_call_and_in_the_summary(fit, table):
    assert fit.derive(everything).equals(table)
    assert_allclose(fit.summary().loc["square"], table.loc["square near 0"], rtol=1e-9)
    assert fit.summary(level=0.5).loc["square", "lower"] == pytest.approx(
        (MEAN[1] - norm.ppf(0.75) * SE[1]) ** 2
    )


@pytest.mark.slow
def test_limits_in_single_precision():
    table = ej.fit_mle(gaussian, {"y": MEAN[None]}, precision="float32").derive(everything)
    for name, (_, expected) in EXACT.items():
        assert_allclose(table.loc[name, LIMITS], expected, rtol=1e-3, atol=1e-2, err_msg=name)


@pytest.mark.slow
def test_a_function_with_a_loop_of_unknown_length(fit):
    def ratio(values):
        def step(state):
            return state[0] + 1, values["b"][1] / values["b"][0]

        return jax.lax.while_loop(lambda state: state[0] < 2, step, (0, 0.0))[1]

    assert_allclose(fit.derive(ratio).iloc[0][LIMITS], fieller(1, 0), rtol=1e-5)


@pytest.mark.slow
def test_coverage_of_squares_ratios_and_an_optimum():
    """At least 95% less three of the simulation's standard errors, and not by being endless."""
    truth, lower, upper = coverage_derived.simulate(200)
    assert ((lower <= truth) & (truth <= upper)).mean(0).min() > 0.95 - 3 * (
        0.95 * 0.05 / 200
    ) ** 0.5
    assert np.isfinite(upper - lower)[:, :4].all()
    assert ((lower <= truth) & (truth <= upper))[:, [0, 4, 6]].mean() < 0.99


HISTORIES = [y for y in itertools.product((0, 1), repeat=4) if any(y)]
COUNTS = [19, 17, 12, 15, 5, 9, 8, 24, 3, 6, 4, 13, 5, 9, 7]


@pytest.mark.slow
def test_the_superpopulation_has_one_interval():
    fit = ej.fit_mle(ej.models.jolly_seber(ej.Captures(HISTORIES, counts=COUNTS), entry="~time"))
    unseen = fit.coefficients.loc["never_seen"].iloc[0]
    expected = sum(COUNTS) + np.exp(unseen["estimate"] + np.array([-Z, Z]) * unseen["se"])
    assert_allclose(fit.summary().loc["superpopulation", LIMITS], expected)
    assert_allclose(fit.superpopulation().iloc[0][LIMITS], expected)
    assert_allclose(fit.derive(lambda values: values["superpopulation"]).iloc[0][LIMITS], expected)
    recruits = fit.derive(lambda values: values["superpopulation"] * values.predict("entry"))
    assert_allclose(fit.recruits(), recruits, rtol=1e-5)
    assert _wide_intervals.findings(fit._fitted) is None


@pytest.mark.slow
def test_a_move_among_three_states_has_one_interval():
    y = np.array(list(itertools.product(range(4), repeat=3)))
    y = y[y[:, 0] > 0]
    birds = ej.Captures(y, counts=1 + 4 * (y[:, 1] == y[:, 0]) + 2 * (y == 0).sum(1))
    fit = ej.fit_mle(ej.models.multistate(birds))
    moves = fit.predict("movement").to_numpy()
    assert_allclose(fit.derive(lambda values: values.predict("movement")), moves, rtol=1e-8)
    assert_allclose(ej.model_average({"one": fit}, "movement"), moves, rtol=1e-8)
    leaving = fit.derive(lambda values: 1 - values.predict("movement")[0])
    assert_allclose(leaving.iloc[0][LIMITS], 1 - moves[0, :1:-1], rtol=1e-8)
    total = fit.derive(lambda values: values.predict("movement")[:3].sum())
    assert_allclose(total.iloc[0][LIMITS], 1)


@pytest.mark.slow
def test_a_random_effect_and_its_prediction_have_one_interval():
    rng = np.random.default_rng(1)
    wood = np.arange(240) % 8
    occupied = rng.logistic(size=240) < 1.2 * rng.normal(size=8)[wood]
    sites = ej.Surveys(occupied[:, None] & (rng.random((240, 4)) < 0.6), covariates={"wood": wood})
    fit = ej.fit_mle(ej.models.occupancy(sites, occupancy="~(1 | wood)"))
    effects = fit.derive(lambda values: values["occupancy_by_wood"])
    assert_allclose(effects, fit.random_effects, rtol=1e-8)
    assert_allclose(
        fit.derive(lambda v: v.predict("occupancy")), fit.predict("occupancy"), rtol=1e-8
    )
    squares = fit.derive(lambda values: values["occupancy_by_wood"] ** 2)[LIMITS].to_numpy()
    lower, upper = fit.random_effects[LIMITS].to_numpy().T
    least = np.where(lower * upper < 0, 0, np.minimum(lower**2, upper**2))
    assert_allclose(squares, np.c_[least, np.maximum(lower**2, upper**2)], rtol=1e-5)


def sparse_counts(seed):
    """Repeat counts barely agree, so they cannot tell few animals from many that hide well."""
    rng = np.random.default_rng(seed)
    return ej.models.nmixture(ej.Surveys(rng.binomial(rng.poisson(6, (40, 1)), 0.1, (40, 3))))


@pytest.mark.slow
def test_an_abundance_that_spans_orders_of_magnitude_fails_the_check():
    fit = ej.fit_mle(sparse_counts(0))
    lower, upper = fit.predict("abundance").iloc[0][LIMITS]
    assert upper > 1000 * lower
    assert any("interval of abundance runs from" in text for text in fit.check(num=0).warnings)
    (finding,), _ = _wide_intervals.findings(ej.fit_mle(sparse_counts(1))._fitted)
    assert finding.verdict == "note"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_a_posterior_abundance_is_a_finding_too():
    posterior = ej.fit_nuts(sparse_counts(2), num_chains=2, num_warmup=300, num_samples=500)
    (finding,), table = _wide_intervals.findings(posterior._fitted)
    assert "interval of abundance runs from" in finding.text
    expected = np.quantile(np.exp(posterior.samples["abundance"]), [0.025, 0.975])
    assert_allclose(table.loc["abundance", LIMITS], expected)


@pytest.mark.slow
def test_a_closed_population_with_one_recapture():
    y, counts = [[1, 0], [0, 1], [1, 1]], [40, 40, 1]
    fit = ej.fit_mle(ej.models.robust_design(ej.Captures(y, counts=counts), periods=1))
    assert "interval of the abundance runs from" in _wide_intervals.findings(fit._fitted)[0][0].text


def size_and_slope(y):
    size = numpyro.sample("size", dist.LogNormal(0, 100))
    slope = numpyro.sample("slope", dist.Normal(0, 1000))
    means = jnp.stack([jnp.log(size), slope / 10])
    numpyro.sample("y", dist.Normal(means, 1.5).to_event(1), obs=y)


@pytest.mark.parametrize("fitter", [ej.fit_mle, pytest.param(ej.fit_nuts, marks=pytest.mark.slow)])
def test_a_hand_written_size_is_a_problem_and_a_slope_that_nearly_reaches_0_is_none(fitter):
    result = fitter(size_and_slope, {"y": np.array([[5.0, 1.5 * Z + 0.01]])})
    (finding,), table = _wide_intervals.findings(result._fitted)
    assert finding.verdict == "problem"
    assert table.index.tolist() == ["size"]
    assert_allclose(np.log(table.loc["size", LIMITS]), 5 + 1.5 * Z * np.array([-1, 1]), atol=0.3)
