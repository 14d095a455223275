"""Profile likelihoods, against SciPy's maxima of likelihoods written in NumPy."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from pytest import approx
from scipy import optimize, stats
from scipy.special import expit, logit

import ecojax as ej
from tests.helpers.studies import (
    ANIMALS,
    DUPUIS,
    binomial,
    cjs_log_likelihood,
    constant,
    two_states,
)

pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
slow = pytest.mark.slow
DROP = stats.chi2.ppf(0.95, 1) / 2
COUNTS = np.array([12, 5, 3, 0])


def highest(function, starts, bounds=(1e-9, 1 - 1e-12)):
    options = {"bounds": [bounds] * len(starts[0]), "tol": 1e-13}
    return max(-optimize.minimize(lambda x: -function(*x), s, **options).fun for s in starts)


def agrees(profile, reference, every=4, tolerance=1e-4):
    """The table and the limits lie on the reference's curve."""
    for value, height in profile.table.to_numpy()[1:-1:every]:
        assert height == approx(reference(value), abs=tolerance), value
    for limit in np.ravel(profile.intervals):
        if limit not in (0, 1):
            assert reference(limit) == approx(profile.cutoff, abs=10 * tolerance)
    assert profile.cutoff == approx(profile.log_likelihood - DROP * profile.c_hat)


def says(profile, *phrases):
    assert len(profile.warnings) == len(phrases), profile.warnings
    for phrase, text in zip(phrases, profile.warnings, strict=True):
        assert phrase in text and text in repr(profile)


def shares(y):
    share = numpyro.sample("share", dist.Dirichlet(np.ones(4)))
    numpyro.deterministic("ratio", share[0] / share[1])
    numpyro.sample("y", dist.Multinomial(20, share), obs=y)


def split(count, total, chance):
    """The multinomial's log-likelihood with one split of the counts at a chance."""
    best = stats.multinomial.logpmf(COUNTS, 20, COUNTS / 20)
    return best + np.subtract(*stats.binom.logpmf(count, total, [chance, count / total]))


@pytest.fixture(scope="module")
def multinomial():
    return ej.fit_mle(shares, {"y": COUNTS})


@slow
def test_an_element_of_a_simplex(multinomial):
    profile = multinomial.profile("share[1]")
    agrees(profile, lambda value: split(5, 20, value), every=1)
    assert profile.estimate == approx(0.25, abs=1e-5) and len(profile.maxima) == 1
    assert list(profile.table) == ["value", "log_likelihood"] and len(profile.table) > 15
    assert profile.ridge is None and not profile.at_boundary and not profile.warnings


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["share"], {}, r"has 4 values. Name one, such as 'share\[0\]'"),
        (["ration"], {}, "no value 'ration'"),
        ([3], {}, "must be a label"),
        (["ratio", {"time": 1}], {}, "`newdata` picks"),
        ([lambda values: values["share"]], {}, "gives 4 numbers"),
        ([lambda values: 2.0], {}, "is fixed"),
        (["share[1]"], {"values": [0.5, 1.2]}, "has 1.2, but .* between 0 and 1"),
        (["share[1]"], {"values": [np.nan]}, "finite numbers"),
        (["ratio"], {"c_hat": 0}, "`c_hat`"),
        (["ratio"], {"level": 95}, "`level`"),
    ],
)
def test_bad_requests(multinomial, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        multinomial.profile(*arguments, **options)


@slow
def test_a_deterministic_site_and_an_empty_cell(multinomial):
    agrees(multinomial.profile("ratio"), lambda ratio: split(12, 17, ratio / (1 + ratio)))
    empty = multinomial.profile("share[3]")
    assert (empty.estimate, empty.lower, empty.at_boundary) == (0, 0, True)
    assert empty.upper == approx(1 - np.exp(-DROP / 20), abs=1e-5)


@slow
def test_survival_and_a_function_of_the_57_animals(compilations, tmp_path):
    y, counts = ej.pool(ANIMALS)
    fit = ej.fit_mle(constant, {"y": y, "counts": counts})

    def survival(value):
        return highest(lambda p: cjs_log_likelihood(ANIMALS, value, p), [[0.6]])

    def product(value):
        return highest(lambda p: cjs_log_likelihood(ANIMALS, value / p, p), [[0.8]], (value, 0.999))

    compilations.clear()
    agrees(fit.profile("survival"), survival)
    assert len(compilations) <= 2
    agrees(fit.profile("survival", c_hat=2.5), survival)
    agrees(fit.profile(lambda values: values["survival"] * values["detection"]), product)
    chosen = fit.profile("survival", values=[0.9, 0.1, 0, 1], level=0.8)
    expected = [survival(0.9), survival(0.1), -np.inf, survival(1)]
    assert chosen.table["log_likelihood"].tolist() == approx(expected, abs=1e-4)
    assert survival(chosen.lower) == approx(-127.4407 - stats.chi2.ppf(0.8, 1) / 2, abs=1e-3)

    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="needs the model's function"):
        ej.load(tmp_path / "fit.nc").profile("survival")
    again = ej.load(tmp_path / "fit.nc", model=constant).profile("survival", level=0.8)
    assert again.upper == approx(chosen.upper, abs=1e-5)


def dupuis(survival, detection, there, back):
    moves = survival * np.array([[1 - there, there], [back, 1 - back]])
    alive, dead = np.eye(2)[DUPUIS[:, 0] - 1], 0
    for seen in DUPUIS.T[1:]:
        dead = (dead + (1 - survival) * alive.sum(1)) * (seen == 0)
        alive = alive @ moves * np.vstack([[1 - detection] * 2, detection * np.eye(2)])[seen]
    return np.log(alive.sum(1) + dead).sum()


def along_a_move(value):
    starts = [[0.99, 0.6, 0.2], [0.99, 0.6, 0.9]]
    return highest(lambda s, p, back: dupuis(s, p, value, back), starts)


@slow
def test_the_boundary_and_the_two_maxima_of_dupuis():
    fit = ej.fit_mle(two_states, {"y": DUPUIS})
    edge = fit.profile("survival")
    agrees(edge, lambda value: highest(lambda *x: dupuis(value, *x), [[0.6, 0.6, 0.9]]))
    assert (edge.estimate, edge.upper, edge.at_boundary, edge.ridge) == (1, 1, True, None)
    assert edge.table.iloc[-1].tolist() == approx([1, -189.299], abs=1e-3)
    says(edge, "on the boundary, at 1")

    move = fit.profile("movement[0, 1]")
    agrees(move, along_a_move, every=2)
    assert move.maxima.to_numpy().ravel() == approx([0.633, -189.299, 0.213, -191.275], abs=1e-3)
    says(move, "has 2 maxima")
    wide = fit.profile("movement[0,1]", c_hat=1.5)
    agrees(wide, along_a_move, every=20)
    assert (wide.lower, wide.upper) == (wide.intervals[0][0], wide.intervals[1][1])
    says(wide, "has 2 maxima", "in 2 pieces")
    figure = wide.plot()
    assert figure.axes[0].get_xlabel() == "movement[0, 1]" and len(figure.axes[0].patches) == 2
    pyplot.close(figure)


@slow
@pytest.mark.parametrize("options", [{}, {"precision": "float32"}], ids=str)
def test_a_higher_maximum_than_the_fits(options):
    model = ej.models.multistate(ej.Captures(DUPUIS))
    fit = ej.fit_mle(model, init={"movement": [-1.3, -0.9]}, **options)
    assert fit.log_likelihood == approx(-191.275, abs=2e-3)
    profile = fit.profile("movement", {"state": 1, "to": 2})
    agrees(profile, along_a_move, every=8, tolerance=2e-3 if options else 1e-4)
    assert profile.estimate == approx(0.633, abs=2e-3)
    says(profile, "higher maximum than the fit's: -189.", "has 2 maxima")
    link = fit.profile("survival: Intercept")
    assert link.at_boundary and link.upper == np.inf
    assert highest(lambda *x: dupuis(expit(link.lower), *x), [[0.6, 0.6, 0.9]]) == approx(
        -189.299 - DROP, abs=3e-3
    )
    with pytest.raises(ValueError, match=r"4 values .* such as \{'state': 1, 'to': 2\}"):
        fit.profile("movement")


@slow
def test_the_ridge_of_the_dippers(shared):
    birds = ej.read_captures(shared / "data" / "dipper.csv")
    fit = ej.fit_mle(ej.models.cjs(birds, survival="~time", detection="~time"))
    first = birds.y.argmax(1)

    def last_survival(value):
        def total(*x):
            survival, detection = np.r_[x[:5], value], np.array(x[5:])
            cohorts = ((birds.y[first == t, t:], survival[t:], detection[t:]) for t in range(6))
            return sum(cjs_log_likelihood(*cohort) for cohort in cohorts)

        return highest(total, [[0.6] * 5 + [0.9] * 6], (1e-3, 1 - 1e-10))

    profile = fit.profile("survival", {"time": 1986})
    agrees(profile, last_survival, every=12)
    # It ends where the last detection reaches 1: 52 of the 98 birds released were seen again.
    assert profile.ridge == approx((52 / 98, 1), abs=1e-3) and profile.upper == 1
    assert not profile.at_boundary and len(profile.maxima) == 1
    says(profile, "flat ridge from 0.53 to 1")
    coefficient = fit.profile("survival: time[1986]")
    start = logit(52 / 98) - fit.estimates["survival"][0]
    assert coefficient.ridge == approx((start, np.inf), abs=0.01)
    says(coefficient, "flat ridge", "never drops enough for a lower limit")


@slow
def test_the_spread_of_random_effects():
    rng = np.random.default_rng(1)
    region = np.repeat(np.arange(6), 10)
    y = (rng.random((60, 3)) < expit(rng.normal(size=6))[region, None]).astype(int)
    surveys = ej.Surveys(y, covariates=pd.DataFrame({"region": region}))
    fit = ej.fit_mle(ej.models.occupancy(surveys, detection="~(1|region)", fixed={"occupancy": 1}))
    seen = np.bincount(region, y.sum(1))

    def laplace(mean, sd):
        eta = logit((seen + 0.5) / 31)
        for _ in range(30):
            bend = 30 * expit(eta) * expit(-eta) + sd**-2
            eta = eta + (seen - 30 * expit(eta) - (eta - mean) / sd**2) / bend
        joint = seen * eta - 30 * np.logaddexp(0, eta) + stats.norm.logpdf(eta, mean, sd)
        return (joint + np.log(2 * np.pi / bend) / 2).sum()

    profile = fit.profile("detection: sd(Intercept | region)")
    agrees(profile, lambda sd: highest(lambda mean: laplace(mean, sd), [[0]], (-3, 3)))
    with pytest.raises(ValueError, match="depends on random effects"):
        fit.profile("detection: Intercept | region[2]")
    with pytest.raises(ValueError, match="One level of `region`"):
        fit.profile("detection", {"region": 2})
    with pytest.raises(ValueError, match="occupancy is fixed"):
        fit.profile("occupancy")


@slow
def test_a_posterior_mode_is_profiled_without_its_priors():
    def model(y):
        chance = numpyro.sample("chance", dist.Beta(30, 10))
        numpyro.sample("y", dist.Binomial(10, chance), obs=y)

    y = np.array([2, 4])
    profile = ej.fit_map(model, {"y": y}).profile("chance")
    agrees(profile, lambda value: stats.binom.logpmf(y, 10, value).sum())
    assert profile.estimate == approx(0.3, abs=1e-5)
    says(profile, "leave the priors out")


@slow
@pytest.mark.parametrize("options", [{"devices": 2}, {"batch_size": 16}], ids=str)
def test_rows_that_are_shared_out(options):
    y = np.random.default_rng(0).binomial(10, 0.3, 64)
    profile = ej.fit_mle(binomial, {"y": y}, **options).profile("chance")
    agrees(profile, lambda value: stats.binom.logpmf(y, 10, value).sum())


@slow
def test_large_units_a_straight_ridge_and_a_wall():
    def model(y):
        names = ("mean", "a", "b", "c")
        mean, a, b, c = (numpyro.sample(name, dist.Normal()) for name in names)
        centre = jnp.stack([mean, a + b, jnp.where(c < 1, c, jnp.nan)])
        numpyro.sample("y", dist.Normal(centre, np.array([1e4, 1, 1])), obs=y)

    fit = ej.fit_mle(model, {"y": np.array([5e4, 2, 0])})
    large, half = fit.profile("mean"), 1e4 * np.sqrt(2 * DROP)
    assert (large.lower, large.upper) == approx((5e4 - half, 5e4 + half), rel=1e-5)
    says(large)
    ridge = fit.profile("a")
    assert ridge.ridge == (ridge.lower, ridge.upper) == (-np.inf, np.inf)
    wall = fit.profile("c", values=[0.5, 2])
    assert (wall.lower, wall.upper) == approx((-np.sqrt(2 * DROP), 1), abs=1e-4)
    says(wall, "could not be followed beyond", "cannot be evaluated with c at 2")


def test_the_first_element_of_a_simplex(multinomial):
    profile = multinomial.profile("share[0]", level=0.9, values=[0.3, 0.8])
    expected = [split(12, 20, value) for value in (0.3, 0.8)]
    assert profile.table["log_likelihood"].tolist() == approx(expected, abs=1e-6)
    drops = [profile.log_likelihood - split(12, 20, x) for x in (profile.lower, profile.upper)]
    assert drops == approx([stats.chi2.ppf(0.9, 1) / 2] * 2, abs=1e-4)
