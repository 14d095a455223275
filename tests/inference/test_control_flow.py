"""Sites inside NumPyro's scan and cond, and the sites that the fitters refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal

import ecojax as ej
from tests.helpers.plain_numpyro import assert_maximum, without_fallback

slow = pytest.mark.slow
short = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
RNG = np.random.default_rng(0)
YEARS = 5
COUNTS = np.cumsum(RNG.normal(size=YEARS)) + RNG.normal(0, 0.5, YEARS)
#: The covariance of a standard random walk, and its distribution given the counts.
WALK = np.minimum.outer(*[np.arange(1.0, YEARS + 1)] * 2)
SMOOTHED = np.linalg.inv(np.linalg.inv(WALK) + 4 * np.eye(YEARS))


@pytest.fixture(autouse=True)
def no_fit_falls_back():
    with without_fallback():
        yield


def state_space(y, reverse=False):
    def year(last, count):
        now = numpyro.sample("state", dist.Normal(last, 1))
        numpyro.sample("y", dist.Normal(now, 0.5), obs=count)
        return now, None

    scan(year, 0.0, y, reverse=reverse)


@pytest.mark.parametrize("reverse", [False, pytest.param(True, marks=slow)])
@pytest.mark.compiles
def test_the_mode_of_a_state_space_model_is_the_smoothed_path(reverse):
    order = slice(None, None, -1 if reverse else 1)
    fit = ej.fit_map(state_space, {"y": COUNTS[order], "reverse": reverse})
    np.testing.assert_allclose(fit.estimates["state"][order], SMOOTHED @ (4 * COUNTS), atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors["state"][order] ** 2, np.diag(SMOOTHED))


@slow
def test_the_posterior_of_a_state_space_model():
    posterior = ej.fit_nuts(state_space, {"y": COUNTS}, num_chains=2)
    draws = posterior.samples["state"].reshape(-1, YEARS)
    np.testing.assert_allclose(draws.mean(0), SMOOTHED @ (4 * COUNTS), atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), SMOOTHED, atol=0.03)
    assert posterior.simulate(3).shape == (3, YEARS)


@slow
def test_the_states_of_a_scan_can_be_integrated_out():
    def model(y):
        def year(last, _):
            now = numpyro.sample("state", dist.Normal(last, 1))
            numpyro.sample("y", dist.Normal(now, 0.5))
            return now, None

        with handlers.condition(data={"y": y}):
            scan(year, numpyro.sample("start", dist.Normal()), None, length=YEARS)

    fit = ej.fit_mle(model, {"y": COUNTS}, random=["state"])
    covariance = WALK + np.eye(YEARS) / 4
    weights = np.linalg.solve(covariance, np.ones(YEARS))
    start = weights @ COUNTS / weights.sum()
    assert fit.estimates["start"] == pytest.approx(start, abs=1e-5)
    expected = multivariate_normal.logpdf(COUNTS - start, cov=covariance)
    assert fit.log_likelihood == pytest.approx(expected)
    assert fit.simulate(400).var(0) == pytest.approx(np.diag(covariance), rel=0.25)


def declining(y):
    def year(last, row):
        now = numpyro.sample("chance", dist.Uniform(0, last))
        with numpyro.plate("plots", 2):
            numpyro.sample("y", dist.Binomial(20, now), obs=row)
        return now, None

    scan(year, 1.0, y)


@slow
def test_a_support_that_depends_on_the_step_before():
    data, chances = {"y": np.array([[17, 15], [11, 9], [3, 5]])}, np.array([0.8, 0.5, 0.2])
    fit = ej.fit_mle(declining, data, init={"chance": [0.9, 0.8, 0.1]})
    np.testing.assert_allclose(fit.estimates["chance"], chances, atol=1e-6)
    errors = np.sqrt(chances * (1 - chances) / 40)
    np.testing.assert_allclose(fit.standard_errors["chance"], errors, atol=1e-6)
    assert ej.log_likelihood(declining, data, fit.estimates) == pytest.approx(fit.log_likelihood)
    with pytest.raises(ValueError, match="outside its support"):
        ej.fit_mle(declining, data, init={"chance": [0.5, 0.8, 0.1]})


#: As many years as sites and as visits, so that a mistaken axis does not raise.
RECORDS = (RNG.random((3, 3, 3)) < 0.5) | np.eye(3, dtype=bool)[0]
RECORDS = np.where(RNG.random((3, 3, 3)) < 0.1 * np.arange(3), np.nan, RECORDS)
FAMILIES = {
    "occupancy": lambda p, y: ej.Occupancy(p, 0.5, like=y),
    "by visit": lambda p, y: ej.Occupancy(0.7, p * jnp.array([0.5, 0.7, 0.9]), num_visits=3),
    "cjs": lambda p, y: ej.CJS(p, jnp.array([[0.5], [0.6], [0.7]]), like=y),
    "nmixture": lambda p, y: ej.NMixture(3 * p, 0.4, like=y),
    "multistate": lambda p, y: ej.Multistate(p, jnp.array([[0.7, 0.3], [0.2, 0.8]]), 0.5, like=y),
    "masked": lambda p, y: ej.Occupancy(p, 0.5, like=y).mask(y[:, 1] == 1),
    "one event": lambda p, y: ej.Occupancy(p, 0.5, like=y).to_event(1),
}


@pytest.mark.parametrize(
    "name", ["occupancy", *(pytest.param(name, marks=slow) for name in list(FAMILIES)[1:])]
)
def test_records_inside_a_scan_under_plain_numpyro(name):
    chances, make = jnp.array([0.3, 0.5, 0.8]), FAMILIES[name]

    def year(_, given):
        with numpyro.plate("sites", 1 if name == "one event" else 3):
            numpyro.sample("y", make(*given), obs=given[1])
        return None, None

    found = log_density(lambda: scan(year, None, (chances, jnp.asarray(RECORDS))), (), {}, {})[0]
    years = zip(chances, RECORDS, strict=True)
    assert found == pytest.approx(sum(make(p, y).log_prob(y).sum() for p, y in years))


def yearly_occupancy(y):
    detection = numpyro.sample("detection", dist.Uniform())

    def year(last, records):
        now = numpyro.sample("logit", dist.Normal(last, 1))
        with numpyro.plate("sites", len(records)):
            sites = ej.Occupancy(jax.nn.sigmoid(now), detection, like=records)
            numpyro.sample("y", sites, obs=records)
        return now, numpyro.deterministic("occupancy", jax.nn.sigmoid(now))

    scan(year, 0.0, y)


@slow
@short
def test_records_and_parameters_inside_a_scan_under_each_fitter():
    present = RNG.random((3, 80, 1)) < np.array([0.3, 0.5, 0.7])[:, None, None]
    data = {"y": (present & (RNG.random((3, 80, 4)) < 0.6)) * 1.0}
    assert_maximum(ej.fit_mle(yearly_occupancy, data), yearly_occupancy, data)
    mode = ej.fit_map(yearly_occupancy, data)
    assert_maximum(mode, yearly_occupancy, data, prior=True)
    posterior = ej.fit_nuts(yearly_occupancy, data, num_chains=1, num_warmup=200, num_samples=400)
    means = posterior.samples["occupancy"].mean((0, 1))
    np.testing.assert_allclose(means, mode.estimates["occupancy"], atol=0.02)
    assert (mode.states()[data["y"].any(-1)] == 1).all()
    assert len(posterior.waic().pointwise) == 3 * 80


@slow
def test_parameters_inside_a_cond_inside_a_scan():
    def model(y, wet):
        def year(_, given):
            sides = [lambda _, m=m: numpyro.sample("mean", dist.Normal(m, 1)) for m in (2.0, -2.0)]
            numpyro.sample("y", dist.Normal(cond(given[1], *sides, None), 1), obs=given[0])
            return None, None

        scan(year, None, (y, wet))

    wet = np.array([True, False, False, True, True])
    fit = ej.fit_map(model, {"y": COUNTS, "wet": wet})
    np.testing.assert_allclose(fit.estimates["mean"], (COUNTS + np.where(wet, 2, -2)) / 2, 0, 1e-6)


def in_scan(function):
    return scan(lambda *_: (None, function()), None, None, length=3)[1].sum()


def drawn():
    return numpyro.sample("odd", dist.Normal())


def subsampled():
    with numpyro.plate("odd", 10, subsample_size=2) as rows:
        return rows.sum()


def misaligned_mixture():
    def year(_, y):
        classes = dist.Normal(y[0] + jnp.arange(2.0), 1)
        mixture = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.5, 0.5])), classes)
        return None, numpyro.sample("odd", mixture, obs=y)

    return scan(year, None, jnp.arange(9.0).reshape(3, 3))[1].sum()


REFUSED = {
    "param in a scan": (lambda: in_scan(lambda: numpyro.param("odd", 1.0)), "`odd` is declared"),
    "param in a cond": (
        lambda: cond(True, *[lambda _: numpyro.param("odd", 1.0)] * 2, None),
        "`odd` is declared",
    ),
    "nested scans": (lambda: in_scan(lambda: in_scan(drawn)), "`odd`.* scan within a scan"),
    "renamed scan": (lambda: handlers.scope(in_scan, "a")(drawn), "`a/odd`.* renames"),
    "discrete in a scan": (
        lambda: in_scan(lambda: numpyro.sample("odd", dist.Poisson(3.0))),
        "`odd` is discrete",
    ),
    "subsample in a scan": (lambda: in_scan(subsampled), "`odd` subsamples"),
    "mutable": (lambda: numpyro.primitives.mutable("odd", 1.0), "`odd` is a mutable"),
    "key": (lambda: jax.random.normal(numpyro.prng_key()), "prng_key"),
    "key in a scan": (lambda: in_scan(lambda: jax.random.normal(numpyro.prng_key())), "prng_key"),
    "blocked": (lambda: handlers.block(drawn)(), "handlers.block"),
    "lax.scan": (
        lambda: jax.lax.scan(lambda *_: (None, drawn()), None, length=3)[1].sum(),
        "`odd` is declared inside a JAX transformation",
    ),
    "jit": (lambda: jax.jit(lambda: drawn())(), "`odd` is declared inside a JAX transformation"),
    "vmap": (
        lambda: jax.vmap(lambda m: numpyro.sample("odd", dist.Normal(m)))(jnp.ones(3)).sum(),
        "`odd` is declared inside a JAX transformation",
    ),
    "mixture in a scan": (misaligned_mixture, "`odd` is a mixture inside a scan"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_site_that_cannot_be_set_is_refused(name):
    part, message = REFUSED[name]

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()) + part(), 1), obs=y)

    for fitter in (ej.fit_mle, ej.fit_nuts):
        with pytest.raises(ValueError, match=message):
            fitter(model, {"y": COUNTS})


@slow
def test_random_numbers_that_are_constants_by_choice():
    def model(y):
        mean = numpyro.param("mean", lambda key: jax.random.normal(key))
        with handlers.seed(rng_seed=1):
            noise = jax.random.normal(numpyro.prng_key(), y.shape)
        numpyro.sample("y", dist.Normal(mean + noise - noise.mean(), 1), obs=y)

    assert ej.fit_mle(model, {"y": COUNTS}).estimates["mean"] == pytest.approx(COUNTS.mean())
