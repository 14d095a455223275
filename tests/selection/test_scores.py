"""LOO and WAIC against ArviZ and exact refits, and what counts as one animal or site."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import signal, special, stats

import ecojax as ej
from ecojax.inference.loo import _pointwise, _psis
from tests.helpers.scoring import cjs_likelihood, drawn, occupancy_likelihood, posterior_at, waic_of
from tests.helpers.studies import ANIMALS, binomial, constant

slow = pytest.mark.slow
DISTINCT, COUNTS = ej.pool(ANIMALS)


@pytest.fixture(scope="module")
def az():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


def arviz_loo(az, logs, efficiency):
    """The pointwise elpd and Pareto k, for log-likelihoods shaped (row, chain, draw)."""
    logs = np.moveaxis(logs, 0, -1)
    groups = {"posterior": {"x": logs[..., 0]}, "log_likelihood": {"y": logs}}
    old = az.__version__.startswith("0.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = az.from_dict(**groups) if old else az.from_dict(groups)
        found = az.loo(data, pointwise=True, reff=efficiency)
    return np.asarray(found.loo_i if old else found.elpd_i), np.asarray(found.pareto_k)


def cjs_logs(posterior, y):
    survival, detection = drawn(posterior, "survival", "detection")
    if survival.ndim == 2:
        return np.log(cjs_likelihood(y, special.expit(survival), special.expit(detection)))
    return np.log(cjs_likelihood(y, survival[:, None], detection[:, None]))


@slow
@pytest.mark.parametrize("efficiency", [1, 0.25, 1 / 64])
def test_the_smoothing_is_that_of_arviz(az, efficiency):
    """With 1,600 draws the tail has a whole length, which its versions otherwise round apart."""
    draws = np.random.default_rng(0).normal(size=(30, 4, 400))
    logs = (
        -(
            (
                np.linspace(0, 4, 30)[:, None, None]
                + draws * np.geomspace(0.05, 2, 30)[:, None, None]
            )
            ** 2
        )
        / 2
    )
    elpd, shape = _psis.smoothed(logs.reshape(30, -1), np.full(30, efficiency))
    assert shape.min() < 0.5 < 1 < shape.max()
    np.testing.assert_allclose([elpd, shape], arviz_loo(az, logs, efficiency), atol=1e-8)


def test_the_efficiency_is_that_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    values = np.array([signal.lfilter([1], [1, -rho], noise) for rho in (0, 0.5, 0.8)])
    np.testing.assert_allclose(_psis.efficiency(values), [1, 1 / 3, 1 / 9], rtol=0.1)


def test_pareto_k_finds_a_known_tail():
    uniform = np.random.default_rng(0).random((1, 4, 50_000))
    shapes = np.array([0.2, 0.5, 0.9])
    np.testing.assert_allclose(
        _psis.loo(shapes[:, None, None] * np.log(uniform))[2], shapes, atol=0.1
    )


def test_ratios_with_no_tail_to_fit():
    logs = np.zeros((3, 2, 500))
    logs[0] -= 2
    logs[1, 0, 0] = -2000
    logs[2, 0, :10] = -1
    elpd, p, shape = _psis.loo(logs)
    np.testing.assert_allclose(elpd, np.log(1000) - special.logsumexp(-logs, (1, 2)))
    assert shape.tolist() == [0, np.inf, np.inf] and abs(p[0]) < 1e-12


@pytest.fixture(scope="module")
def sampled():
    return ej.fit_nuts(ej.models.cjs(ej.Captures(ANIMALS)), keep=["survival"])


@slow
def test_loo_agrees_with_exact_refits(sampled):
    """Each refit is a posterior on a grid. The default priors are flat on the probabilities."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    nodes, weights = (nodes + 1) / 2, np.outer(weights, weights)
    each = cjs_likelihood(ANIMALS, nodes[:, None, None], nodes[:, None])
    exact = []
    for i in range(57):
        refit = weights * np.delete(each, i, -1).prod(-1)
        exact.append(np.log((refit * each[..., i]).sum() / refit.sum()))
    full = weights * each.prod(-1)
    assert (full.sum(1) @ nodes / full.sum()).round(4) == 0.7582
    fitted = np.log(np.tensordot(full, each, 2) / full.sum()).sum()
    score = sampled.loo()
    np.testing.assert_allclose(score.pointwise, exact, atol=0.02)
    assert score.elpd == pytest.approx(sum(exact), abs=0.15)
    assert score.se == pytest.approx(np.std(exact) * 57**0.5, abs=0.1)
    assert score.p == pytest.approx(fitted - sum(exact), abs=0.15)
    assert sampled.waic().elpd == pytest.approx(sum(exact), abs=0.15)
    assert score.pareto_k.max() < 0.5 and score.warnings == []


@slow
def test_loo_is_that_of_arviz_at_the_same_draws(sampled, az):
    logs, score = cjs_logs(sampled, ANIMALS).T.reshape(57, 4, -1), sampled.loo()
    for row in (0, 30, 56):
        efficiency = float(az.ess(np.exp(logs[row]), method="mean")) / 4000
        elpd, shape = arviz_loo(az, logs[[row, row]], efficiency)
        assert score.pointwise[row] == pytest.approx(elpd[0], abs=1e-4)
        assert score.pareto_k[row] == pytest.approx(shape[0], abs=0.05)


@slow
def test_a_saved_posterior_has_the_same_score(sampled, tmp_path):
    sampled.save(tmp_path / "ready.nc")
    assert ej.load(tmp_path / "ready.nc").loo().elpd == pytest.approx(sampled.loo().elpd, abs=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.FitWarning)
        own = ej.fit_nuts(binomial, {"y": np.arange(2, 8)}, num_chains=1, thinning=2, devices=2)
        own.save(tmp_path / "own.nc")
        (chance,) = drawn(own, "chance")
        expected = waic_of(stats.binom.logpmf(np.arange(2, 8), 10, chance[:, None]))
        for posterior in (own, ej.load(tmp_path / "own.nc", model=binomial)):
            np.testing.assert_allclose(posterior.waic().pointwise, expected)
    with pytest.raises(ValueError, match="needs the model's function"):
        ej.load(tmp_path / "own.nc").loo()


def test_counted_rows_score_as_their_animals():
    posteriors = [
        posterior_at(ej.models.cjs(data), draws=2400, centre=[1.1, 0.5])
        for data in (ej.Captures(ANIMALS), ej.Captures(DISTINCT, counts=COUNTS))
    ]
    each, counted = (posterior.loo() for posterior in posteriors)
    for name in ("elpd", "se", "p", "pointwise", "pareto_k", "counts"):
        np.testing.assert_allclose(getattr(counted, name), getattr(each, name))
    logs, score = cjs_logs(posteriors[0], ANIMALS), posteriors[1].waic()
    np.testing.assert_allclose(score.pointwise, waic_of(logs))
    assert score.p == pytest.approx(logs.var(0, ddof=1).sum()) and score.pareto_k is None
    assert score.se == pytest.approx(np.sqrt(57 * waic_of(logs).var()))
    assert repr(counted).startswith(f"LOO of 57 animals: elpd {counted.elpd:.2f} (se ")


def test_fractional_counts_weigh_the_rows():
    posterior = posterior_at(ej.models.cjs(ej.Captures(DISTINCT, counts=COUNTS / 2)), draws=2400)
    score, expected = posterior.waic(), waic_of(cjs_logs(posterior, DISTINCT))
    np.testing.assert_allclose([score.pointwise, score.counts], [expected, COUNTS / 2])
    assert score.elpd == pytest.approx(expected @ COUNTS / 2)
    assert score.se == pytest.approx(np.sqrt(28.5 * np.repeat(expected, COUNTS).var()))


def test_an_outlier_is_named_and_plotted():
    posterior = posterior_at(
        binomial, {"y": np.array([50, 48, 100, 51]), "trials": 100}, draws=2400, spread=0.07
    )
    with pytest.warns(ej.FitWarning, match=r"Pareto k is above 0.7.* 1 row: y\[2\] \(100\)\."):
        score = posterior.loo()
    assert (score.pareto_k > 0.7).tolist() == [False, False, True, False]
    assert score.warnings[0] in repr(score)
    figure = score.plot()
    assert [text.get_text() for text in figure.axes[0].texts] == ["2"]
    pyplot.close(figure)
    with pytest.warns(ej.FitWarning, match=r"above 0.4.*y\[2\] \(100\)\. WAIC is unreliable"):
        posterior.waic()


@slow
def test_a_ready_model_names_the_line(tmp_path):
    (tmp_path / "birds.inp").write_text("100000000000 5;\n000000000001 2;\n111111111111 3;\n")
    posterior = posterior_at(
        ej.models.cjs(ej.read_captures(tmp_path / "birds.inp")), draws=2400, spread=0.4
    )
    with pytest.warns(ej.FitWarning, match=r"for 3 animals: line 3 \(111111111111\)\."):
        score = posterior.loo()
    assert score.pareto_k[5] == score.pareto_k[6] == 0 and abs(score.pointwise[5]) < 1e-12


@slow
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-9), ("float32", 1e-4)])
def test_blocks_keep_the_order_and_dropped_sites_do_not_count(monkeypatch, precision, error):
    monkeypatch.setattr(_pointwise, "_BLOCK", 70 * 300)
    rng = np.random.default_rng(0)
    y = np.where(rng.random((500, 3)) < 0.1, np.nan, rng.random((500, 3)) < 0.3)
    y[7], x = 0, np.where(np.arange(500) == 7, np.nan, rng.normal(size=500).round(1))
    with pytest.warns(UserWarning, match="Dropped 1 site"):
        model = ej.models.occupancy(
            ej.Surveys(y, covariates={"x": x}), occupancy="~x", missing="drop"
        )
    posterior = posterior_at(model, draws=300, spread=0.1, precision=precision)
    beta, alpha = (one.astype(float) for one in drawn(posterior, "occupancy", "detection"))
    chances = special.expit(beta[:, :1] + beta[:, 1:] * x), special.expit(alpha[..., None])
    expected = waic_of(np.log(occupancy_likelihood(y, *chances)))
    score = posterior.waic()
    np.testing.assert_allclose(score.pointwise, np.nan_to_num(expected), atol=error)
    assert score.counts.tolist() == [i != 7 for i in range(500)]
    assert score.se == pytest.approx(np.sqrt(499 * np.nanvar(expected)), rel=error)


@slow
def test_a_record_that_underflows_the_unscaled_likelihood():
    y = np.ones((2, 1500))
    y[1, 10:] = 0
    posterior = posterior_at(ej.models.occupancy(ej.Surveys(y)), spread=1e-4)
    occupancy, detection = map(special.expit, drawn(posterior, "occupancy", "detection"))
    logs = np.log(occupancy) + y.sum(1) * np.log(detection) + (1 - y).sum(1) * np.log1p(-detection)
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs))


@slow
def test_a_scale_counts_animals_and_a_mask_leaves_them_out():
    def masked(y, counts, kept):
        survival = numpyro.sample("survival", dist.Uniform())
        detection = numpyro.sample("detection", dist.Uniform())
        with numpyro.handlers.mask(mask=kept), numpyro.handlers.scale(scale=counts):
            numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)

    kept = np.arange(14) != 1
    posterior = posterior_at(masked, {"y": DISTINCT, "counts": COUNTS, "kept": kept})
    score, kept = posterior.waic(), np.repeat(kept, COUNTS)
    expected = waic_of(cjs_logs(posterior, ANIMALS))
    np.testing.assert_allclose([score.pointwise, score.counts], [expected * kept, kept], atol=1e-12)
    assert score.se == pytest.approx(np.sqrt(49 * expected[kept].var()))


@slow
def test_sites_that_share_rows_are_added_and_others_follow():
    def model(y, mass, nests):
        constant(y)
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("mass", dist.Normal(mean).expand([2]).to_event(1), obs=mass)
        numpyro.factor("each", mean * jnp.linspace(0, 1, len(y)))
        numpyro.factor("penalty", -(mean**2))
        numpyro.sample("total", dist.Normal(mean), obs=1.0)
        with numpyro.plate("nest", nests.shape[1]):
            numpyro.sample("nests", dist.Poisson(jnp.exp(mean)), obs=nests)

    mass, nests = np.linspace(-0.5, 0.5, 28).reshape(14, 2), np.array([[0, 1, 2], [1, 1, 0]])
    posterior = posterior_at(model, {"y": DISTINCT, "mass": mass, "nests": nests})
    mean, alone = drawn(posterior, "mean")[0][:, None, None], cjs_logs(posterior, DISTINCT)
    animals = alone + stats.norm.logpdf(mass, mean).sum(2) + mean[:, 0] * np.linspace(0, 1, 14)
    logs = np.hstack([animals, stats.poisson.logpmf(nests, np.exp(mean)).sum(1)])
    score = posterior.waic()
    np.testing.assert_allclose(score.pointwise, waic_of(logs))
    assert "by row: y + mass + each.\nLeft out, with no rows: penalty and total." in repr(score)
    np.testing.assert_allclose(posterior.waic(site="y").pointwise, waic_of(alone))


@slow
def test_each_record_of_a_grid_is_a_unit():
    def model(y):
        occupancy = numpyro.sample("occupancy", dist.Uniform().expand([3]))
        detection = numpyro.sample("detection", dist.Uniform().expand([4]))
        numpyro.sample("y", ej.Occupancy(occupancy[:, None], detection, like=y), obs=y)

    y = 1.0 * (np.random.default_rng(0).random((3, 5, 4)) < 0.3)
    posterior = posterior_at(model, {"y": y})
    occupancy, detection = drawn(posterior, "occupancy", "detection")
    logs = np.log(occupancy_likelihood(y, occupancy[..., None], detection[:, None, None]))
    np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs).ravel())


def two_sites(y, scale):
    binomial(y)
    with numpyro.handlers.scale(scale=scale):
        numpyro.sample("other", dist.Normal(), obs=y)


def only_a_factor():
    numpyro.factor("all", -(numpyro.sample("x", dist.Normal()) ** 2))


Y = np.ones((3, 2), int)


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (only_a_factor, {}, {}, "no animal or site to leave out"),
        (two_sites, {"y": Y, "scale": 2.0}, {}, "`y` and `other` have as many rows but different"),
        (two_sites, {"y": Y, "scale": np.array([1.0, 2.0])}, {}, "varies within a row"),
        (binomial, {"y": Y}, {"site": "z"}, "the observed sites are y"),
        (binomial, {"y": Y}, {"random": True}, "takes the name of a site"),
        (binomial, {"y": Y}, {"random": ["z"]}, "which the model does not have"),
    ],
)
def test_what_has_no_clear_unit_is_refused(model, data, options, message):
    with pytest.raises(ValueError, match=message):
        posterior_at(model, data).loo(**options)
