"""Posteriors, against quadrature and closed forms."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ecojax as ej
from tests.helpers.studies import ANIMALS, constant

approx = pytest.approx
DATA = {"y": ANIMALS}
short = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


@pytest.fixture(scope="module")
def posterior():
    return ej.fit_nuts(constant, DATA)


def test_the_posterior_by_quadrature(posterior):
    table = posterior.summary()
    assert table["mean"].to_numpy() == approx([0.7582, 0.6096], abs=0.004)
    assert table["sd"].to_numpy() == approx([0.0430, 0.0601], rel=0.06)
    assert posterior.samples["survival"].shape == (4, 1000)
    assert posterior.converged and posterior.warnings == []
    assert "r_hat" in repr(posterior)


def test_diagnostics_agree_with_arviz(posterior):
    # ArviZ sums one more autocorrelation than NumPyro, which is noise of about 1 / sqrt(draws).
    posterior = posterior.extend(7000)
    converted, table = posterior.to_arviz(), posterior.summary()
    import arviz

    np.testing.assert_array_equal(converted.posterior["survival"], posterior.samples["survival"])
    np.testing.assert_array_equal(converted.observed_data["y"], ANIMALS)
    assert converted.sample_stats["diverging"].shape == (4, 8000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        r_hat, ess = arviz.rhat(converted), arviz.ess(converted)
    for name in table.index:
        assert table.loc[name, "r_hat"] == approx(float(r_hat[name]), abs=1e-6)
        assert table.loc[name, "ess_bulk"] == approx(float(ess[name]), rel=0.02)


@short
def test_seeds_extension_and_thinning(posterior):
    draws = posterior.samples["survival"]
    first = ej.fit_nuts(constant, DATA, num_samples=70)
    np.testing.assert_array_equal(first.extend(45).samples["survival"], draws[:, :115])
    np.testing.assert_array_equal(first.samples["survival"], draws[:, :70])
    thinned = ej.fit_nuts(constant, DATA, num_samples=60, thinning=3, keep=["survival"])
    assert list(thinned.samples) == ["survival"]
    np.testing.assert_array_equal(thinned.extend(30).samples["survival"], draws[:, 2:90:3])
    other = ej.fit_nuts(constant, DATA, num_samples=70, seed=1).samples["survival"]
    assert (other != draws[:, :70]).all() and (draws[0] != draws[1]).all()


@short
def test_progress_shows_only_when_asked_or_on_a_terminal(posterior, capsys):
    posterior.extend(10)
    assert capsys.readouterr() == ("", "")
    posterior.extend(10, progress=True)
    assert "NUTS" in capsys.readouterr().err


def test_both_ways_to_decode(posterior):
    survival, detection = (posterior.samples[name].ravel() for name in ("survival", "detection"))
    at_mean = ej.CJS(survival.mean(), detection.mean(), like=ANIMALS).most_likely_states(ANIMALS)
    np.testing.assert_array_equal(posterior.states(method="mean"), at_mean)
    each = ej.CJS(survival[:, None, None], detection[:, None, None], like=ANIMALS)
    median = np.quantile(each.most_likely_states(ANIMALS), 0.5, axis=0, method="lower")
    np.testing.assert_array_equal(posterior.states(), median)


def test_simulation_carries_the_uncertainty(posterior):
    chance = (posterior.samples["survival"] * posterior.samples["detection"]).ravel()
    caught = posterior.simulate(2000)[..., 1].sum(1)
    assert caught.mean() == approx(57 * chance.mean(), rel=0.02)
    assert caught.var() == approx(
        (57 * chance * (1 - chance)).mean() + (57 * chance).var(), rel=0.1
    )


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.compiles
def test_a_conjugate_simplex(precision):
    def model(y):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        numpyro.deterministic("first_two", shares[:2].sum())
        numpyro.sample("y", dist.Multinomial(7, shares), obs=y)

    samples = ej.fit_nuts(model, {"y": np.array([0, 2, 5])}, precision=precision).samples
    assert samples["shares"].dtype == precision
    assert samples["shares"].mean((0, 1)) == approx([0.1, 0.3, 0.6], abs=0.01)
    assert samples["first_two"].var() == approx(0.24 / 11, rel=0.1)


@short
def test_chains_in_two_modes_are_reported():
    def model():
        x = numpyro.sample("x", dist.Normal(0, 100))
        numpyro.factor("modes", jnp.logaddexp(-((x - 90) ** 2), -((x + 90) ** 2)))

    posterior = ej.fit_nuts(model, num_chains=2, init=[{"x": 90}, {"x": -90}])
    assert posterior.samples["x"].mean(1) == approx([90, -90], abs=0.2)
    assert not posterior.converged and "R-hat" in posterior.warnings[0]


@pytest.mark.slow
def test_a_posterior_at_which_a_record_underflows():
    def model(y):
        detection = numpyro.sample("detection", dist.Uniform())
        numpyro.sample("y", ej.Occupancy(1.0, detection, like=y), obs=y)

    y = np.repeat([[1.0]] + [[0]] * 3, 700, axis=1)
    posterior = ej.fit_nuts(model, {"y": y}, init={"detection": 0.9}, num_warmup=200)
    assert posterior.converged
    assert posterior.samples["detection"].mean() == approx(701 / 2802, abs=0.001)
    assert posterior.extend(50).num_divergences == 0


@pytest.mark.compiles
def test_divergences_are_reported():
    def funnel():
        scale = numpyro.sample("scale", dist.LogNormal(0, 4))
        numpyro.sample("x", dist.Normal(0, scale).expand([3]))

    with pytest.warns(ej.FitWarning):
        posterior = ej.fit_nuts(funnel, target_accept=0.5)
    assert posterior.num_divergences > 0 and "divergences" in posterior.warnings[0]


@pytest.mark.compiles
def test_awkward_shapes_and_scales_have_their_own_quantiles():
    """Strong correlation, units a million apart, a skewed value and a heavy tail."""
    scale = np.array([1e-3, 1.0, 1e3])
    covariance = (0.98 + 0.02 * np.eye(3)) * scale * scale[:, None]

    def model():
        numpyro.sample("normal", dist.MultivariateNormal(5 * scale, covariance))
        numpyro.sample("gamma", dist.Gamma(1.5))
        numpyro.sample("t", dist.StudentT(5))

    samples = ej.fit_nuts(model, num_samples=10_000, target_accept=0.9).samples
    normal = samples["normal"] / scale - 5
    places = [
        *stats.norm.cdf(np.moveaxis(normal, -1, 0)),
        stats.norm.cdf((normal[..., 0] - normal[..., 2]) / 0.2),
        stats.gamma(1.5).cdf(samples["gamma"]),
        stats.t(5).cdf(samples["t"]),
    ]
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    shares = (np.reshape(places, (6, -1, 1)) < levels).mean(1)
    # Four standard errors, if a third of the draws are effective.
    assert (np.abs(shares - levels) < 4 * np.sqrt(3 * levels * (1 - levels) / 40_000)).all()


@short
def test_other_data_and_settings_compile_nothing(posterior, compilations):
    ej.fit_nuts(constant, {"y": ANIMALS[::-1]}, num_warmup=77, num_samples=33, target_accept=0.9)
    assert compilations == []
