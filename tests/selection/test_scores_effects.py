"""The random effects of one animal or site, integrated out of LOO and WAIC."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats
from scipy.special import expit

import ecojax as ej
from ecojax.inference.loo._cubature import AffineMap, integrate
from tests.helpers.scoring import cjs_likelihood, drawn, occupancy_likelihood, posterior_at, waic_of
from tests.helpers.studies import ANIMALS

slow = pytest.mark.slow
# Made-up draws are not a posterior, so WAIC's variances are whatever they are.
pytestmark = pytest.mark.filterwarnings("ignore:The variance of the log-likelihood")


def normal_grid(count):
    """For the trapezoid rule over a standard normal value."""
    z = np.linspace(-8, 8, count)
    return z, stats.norm.pdf(z) * (z[1] - z[0])


def integral(log_density, size):
    def integrand(frame, nodes):
        return np.array([log_density(frame.centre + frame.factor @ node) for node in nodes])

    return integrate(integrand, AffineMap(np.zeros((1, 1, size)), np.eye(size)[None, None]))[0][
        0, 0
    ]


@pytest.mark.parametrize(("size", "error"), [(1, 1e-5), (2, 1e-4), (3, 1e-3), (6, 2e-2)])
@pytest.mark.parametrize(("count", "shape"), [(0, 2), (3, 1), (5000, 0.5), (10**6, 20)])
def test_a_gamma_mixture_of_poissons_is_negative_binomial(size, error, count, shape):
    """The integrands are skewed, or narrow and far from where the search starts."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]

    def log_density(x):
        x = x @ turn
        return (
            (count + shape) * x - 2 * np.exp(x) - special.gammaln([count + 1, shape]).sum()
        ).sum(-1)

    expected = size * stats.nbinom.logpmf(count, shape, 0.5)
    assert integral(log_density, size) == pytest.approx(expected, abs=error)


@slow
def test_an_animal_effect_after_sampling():
    """The sampler's coordinates for the effects are guided."""
    y = np.vstack([ANIMALS, [0, 0, 0, 0, 1], [0, 0, 1, 0, 1]])
    model = ej.models.cjs(ej.Captures(y), detection="~(1 | individual)")
    with pytest.warns(ej.FitWarning):
        posterior = ej.fit_nuts(model, num_chains=1, num_warmup=100, num_samples=100)
    names = "survival", "detection", "detection_by_individual_sd"
    survival, detection, sd = (one[..., None] for one in drawn(posterior, *names))
    z, weights = normal_grid(801)
    each = cjs_likelihood(y, expit(survival), expit(detection + sd * z[:, None]))
    score = posterior.waic()
    np.testing.assert_allclose(score.pointwise, waic_of(np.log(weights @ each)), atol=1e-4)
    assert "Integrated out: detection_by_individual." in repr(score)
    (effects,) = drawn(posterior, "detection_by_individual")
    each = cjs_likelihood(y, expit(survival[:, 0]), expit(detection[:, 0] + effects[..., 0]))
    np.testing.assert_allclose(
        posterior.waic(random=[]).pointwise, waic_of(np.log(each)), atol=1e-9
    )


@slow
def test_effects_in_two_parameters_with_levels_that_are_shared():
    """Plot 0 has two sites, and plot 3 a row that counts two, so both are conditioned on."""
    y = np.array([[1, 0, 1], [0, 0, 0], [1, 1, 1], [0, 0, np.nan], [0, 1, 0]])
    plot, counts = np.array([0, 0, 1, 2, 3]), np.array([1, 1, 1, 1, 2])
    data = ej.Surveys(y, counts=counts, covariates={"plot": plot})
    model = ej.models.occupancy(data, occupancy="~(1 | plot)", detection="~(1 | site)")
    posterior = posterior_at(model, draws=10, centre=0.3)
    names = "occupancy", "occupancy_by_plot_sd", "detection", "detection_by_site_sd"
    a, a_sd, b, b_sd = (one[..., None, None] for one in drawn(posterior, *names))
    (effects,), (z, weights) = drawn(posterior, "occupancy_by_plot"), normal_grid(101)
    own = np.isin(plot, [1, 2])
    occupancy = a + np.where(own, a_sd * z[:, None, None], effects[:, None, None, plot, 0])
    detection = (b + b_sd * z[:, None])[..., None]
    each = occupancy_likelihood(y, expit(occupancy), expit(detection))
    expected = waic_of(np.log(np.einsum("sijr,i,j->sr", each, weights, weights)))
    np.testing.assert_allclose(posterior.waic().pointwise, np.repeat(expected, counts), atol=3e-4)


@slow
def test_a_correlated_slope_and_an_effect_for_each_visit():
    rng = np.random.default_rng(0)
    y, x = 1.0 * (rng.random((6, 4)) < 0.4), rng.normal(size=(6, 4))
    y[0, 1], data = np.nan, lambda: ej.Surveys(y, covariates={"x": x})
    posterior = posterior_at(
        ej.models.occupancy(data(), detection="~(x | site)"), draws=10, centre=0.4
    )
    names = "occupancy", "detection", "detection_by_site_sd", "detection_by_site_cor"
    z, weights = normal_grid(101)
    logs = []
    for a, b, sd, (cor,) in zip(*drawn(posterior, *names), strict=True):
        first, second = z[:, None, None, None], z[:, None, None]
        eta = b + sd[0] * first + sd[1] * (cor * first + np.sqrt(1 - cor**2) * second) * x
        each = occupancy_likelihood(y, expit(a), expit(eta))
        logs.append(np.log(np.einsum("ijr,i,j->r", each, weights, weights)))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(np.array(logs)), atol=3e-4)

    posterior = posterior_at(ej.models.occupancy(data(), detection="~(1 | site:visit)"), draws=10)
    a, b, sd = drawn(posterior, "occupancy", "detection", "detection_by_site_visit_sd")
    each = occupancy_likelihood(y, expit(a), (expit(b + sd * z) @ weights)[:, None, None])
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(np.log(each)), atol=5e-3)


@slow
def test_large_counts_pin_a_site_effect_down():
    y = np.array([[0, 0], [2, 1], [150, 163]])
    posterior = posterior_at(
        ej.models.nmixture(ej.Surveys(y), abundance="~(1 | site)"), draws=6, centre=0.4
    )
    names = "abundance", "abundance_by_site_sd", "detection"
    (z, weights), size, logs = normal_grid(2001), np.arange(800)[:, None], []
    for a, sd, b in zip(*drawn(posterior, *names), strict=True):
        prior = stats.poisson.pmf(size, np.exp(a + sd * z)) @ weights
        logs.append(np.log(prior @ stats.binom.pmf(y, size[..., None], expit(b)).prod(2)))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(np.array(logs)), atol=1e-4)


COUNTS = np.array([0, 1, 4, 30, 500])


def counts(y, form):
    mean = numpyro.sample("mean", dist.Normal())
    sd = numpyro.sample("sd", dist.HalfNormal())
    if form == "centred":
        with numpyro.plate("rows", len(y)):
            log = numpyro.sample("u", dist.Normal(mean, sd))
    elif form == "nested":
        u = numpyro.sample("u", dist.Normal(mean, 0.6 * sd).expand([len(y)]))
        log = numpyro.sample("v", dist.Normal(u, 0.8 * sd).to_event(1))
    elif form == "positive":
        log = jnp.log(numpyro.sample("u", dist.LogNormal(mean, sd), sample_shape=(len(y),)))
    else:
        u = numpyro.sample("u", dist.Normal().expand([len(y)]).to_event(1))
        log = mean + sd * {"standard": u[::-1], "walk": u.cumsum(), "penalised": u}[form]
        if form == "penalised":
            numpyro.factor("penalty", -(u.sum() ** 2))
    numpyro.deterministic("log", log)
    numpyro.sample("y", dist.Poisson(jnp.exp(log)), obs=y)


@slow
@pytest.mark.parametrize("form", ["centred", "standard", "nested", "positive"])
def test_a_hand_written_effect_is_found(form):
    posterior = posterior_at(counts, {"y": COUNTS, "form": form}, draws=10, centre=0.4)
    mean, sd = (one[:, None, None] for one in drawn(posterior, "mean", "sd"))
    z, weights = normal_grid(4001)
    logs = np.log(weights @ stats.poisson.pmf(COUNTS, np.exp(mean + sd * z[:, None])))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs), atol=2e-4)


@slow
def test_values_that_bear_on_more_than_their_row_are_conditioned_on():
    posterior = posterior_at(counts, {"y": COUNTS, "form": "penalised"}, draws=10)
    logs = stats.poisson.logpmf(COUNTS, np.exp(drawn(posterior, "log")[0]))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs))
    with pytest.raises(ValueError, match="none of its values bears on one row alone"):
        posterior.waic(random=["u"])

    # Only the last step of a random walk is a row's own.
    posterior = posterior_at(counts, {"y": COUNTS, "form": "walk"}, draws=10)
    (log, sd), (z, weights) = drawn(posterior, "log", "sd"), normal_grid(4001)
    logs = stats.poisson.logpmf(COUNTS, np.exp(log))
    last = stats.poisson.logpmf(COUNTS[-1], np.exp(log[:, -2:-1] + sd[:, None] * z))
    logs[:, -1] = special.logsumexp(last, 1, weights)
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs), atol=2e-4)


@slow
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-4), ("float32", 2e-4)])
def test_a_beta_detection_for_each_site(precision, error):
    def model(y):
        occupancy = numpyro.sample("occupancy", dist.Uniform())
        shapes = numpyro.sample("shapes", dist.HalfNormal(np.ones(2)))
        detection = numpyro.sample("detection", dist.Beta(*shapes).expand([len(y)]))
        numpyro.sample("y", ej.Occupancy(occupancy, detection[:, None], like=y), obs=y)

    y = np.array([[0, 0, 0], [1, 0, np.nan], [np.nan] * 3, [1, 1, 1]])
    posterior = posterior_at(model, {"y": y}, draws=10, centre=0.3, precision=precision)
    occupancy, shapes = (one.astype(float) for one in drawn(posterior, "occupancy", "shapes"))
    a, b, seen, missed = shapes[:, :1], shapes[:, 1:], (y == 1).sum(1), (y == 0).sum(1)
    each = occupancy[:, None] * special.beta(a + seen, b + missed) / special.beta(a, b)
    each += (1 - occupancy[:, None]) * (seen == 0)
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(np.log(each)), atol=error)


@slow
def test_too_many_effects_for_one_site_are_named():
    y = np.random.default_rng(0).integers(2, size=(2, 21))
    model = ej.models.occupancy(ej.Surveys(y), detection="~(1 | site:visit)")
    with pytest.warns(ej.FitWarning, match="detection_by_site_visit, some sites have over 20"):
        posterior_at(model).waic()


@slow
def test_a_site_with_an_observer_of_its_own_and_one_that_is_shared():
    y, observer = np.array([[1, 0], [0, 0], [1, 1]]), np.array([[0, 1], [2, 0], [0, 0]])
    data = ej.Surveys(y, covariates={"observer": observer})
    posterior = posterior_at(ej.models.occupancy(data, detection="~(1 | observer)"), draws=10)
    names = "occupancy", "detection", "detection_by_observer_sd", "detection_by_observer"
    (a, b, sd, effects), (z, weights) = drawn(posterior, *names), normal_grid(101)
    own, shared = expit(b + sd * z) @ weights, expit(b[:, 0] + effects[:, 0, 0])
    detection = np.where(observer > 0, own[:, None, None], shared[:, None, None])
    logs = np.log(occupancy_likelihood(y, expit(a), detection))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs), atol=1e-4)
