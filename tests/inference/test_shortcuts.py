"""Reused code and sliced traces compute the model, and a fit is made again where they do not."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import ecojax as ej
from ecojax.inference.compile import _function
from ecojax.inference.rows import _decomposition, _slicing
from ecojax.models.problem._ready import problem_of
from tests.helpers.plain_numpyro import assert_maximum, detections, with_fallback, without_fallback

slow = pytest.mark.slow
short = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
SHORT = {"num_chains": 1, "num_warmup": 100, "num_samples": 300}
RNG = np.random.default_rng(0)
X, NOISE, OTHER = RNG.normal(size=(3, 300))
Y = 1.5 * X + NOISE


def slope_on(x):
    """A regression through the origin, whose covariate is a constant of a jitted function."""
    predict = jax.jit(lambda slope: slope * x)

    def model(y):
        slope = numpyro.sample("slope", dist.Normal(0, 100))
        numpyro.sample("y", dist.Normal(predict(slope), 1), obs=y)

    return model


def assert_least_squares(slope, x, y=Y, within=1e-6):
    assert slope == pytest.approx(x @ y / (x @ x), abs=within)


def test_models_that_differ_in_a_constant_of_a_jitted_function():
    with without_fallback():
        for x in (X, OTHER):
            assert_least_squares(ej.fit_mle(slope_on(x), {"y": Y}).estimates["slope"], x)


def test_a_constant_that_only_a_custom_derivative_holds_is_in_the_key():
    def key(weights):
        function = jax.custom_jvp(jnp.sin)
        function.defjvps(jax.jit(lambda tangent, _, x: tangent * weights))
        return _function.trace_function(lambda point, _: function(point).sum(), X, []).code.key

    assert key(X) == key(X.copy()) != key(OTHER)


@pytest.mark.parametrize("columns", [40, pytest.param(3, marks=slow)])
@pytest.mark.compiles
def test_a_vmapped_function_with_a_custom_derivative(columns):
    def model(y, w, x):
        shift = numpyro.sample("shift", dist.Normal())
        mean = jax.vmap(lambda w, x: jnp.logaddexp(shift + w, x).mean())(w, x)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    w, x = RNG.normal(size=(40, columns)), 3 * X[:40]
    data = {"y": np.logaddexp(w, x[:, None]).mean(1) + 0.3 * NOISE[:40], "w": w, "x": x}
    with without_fallback():
        assert_maximum(ej.fit_mle(model, data, devices=2), model, data)


def test_a_function_with_a_custom_derivative_is_still_sliced_without_vmap():
    def model(y, x):
        mean = jnp.logaddexp(numpyro.sample("a", dist.Normal()), x) + jax.nn.relu(x)
        numpyro.sample("y", dist.Normal(mean + jax.nn.softplus(mean), 1), obs=y)

    problem = problem_of(model, {"y": Y, "x": X}, "float64")
    with problem.context():
        assert problem._decomposition.rows.cells == 1


@slow
@pytest.mark.parametrize("jitted", [False, True])
def test_equations_with_side_effects(jitted):
    def predict(slope, x):
        total = jax.new_ref(jnp.zeros_like(x))
        total[...] += slope * x
        total[...] += x
        return total[...]

    def model(y, x):
        mean = (jax.jit(predict) if jitted else predict)(numpyro.sample("b", dist.Normal()), x)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    with without_fallback():
        fit = ej.fit_mle(model, {"y": Y, "x": X}, devices=2)
    assert_least_squares(fit.estimates["b"] + 1, X)


class Weighted(ej.Occupancy):
    weight = 1.0

    def log_prob(self, value):
        return self.weight * super().log_prob(value)


def weighted(weight):
    def model(y):
        records = Weighted(numpyro.sample("occupancy", dist.Uniform()), 0.6, like=y)
        records.weight = weight
        numpyro.sample("y", records, obs=y)

    return model


@slow
def test_the_attributes_of_a_subclass_of_a_distribution():
    data = {"y": detections(np.zeros(60))}
    with without_fallback():
        for weight in (2.0, 3.0, RNG.uniform(0.5, 2, 60)):
            model = weighted(weight)
            assert_maximum(ej.fit_mle(model, data, devices=2), model, data)


def test_the_attributes_of_a_subclass_cross_jit():
    y, log_prob = np.array([[1.0, 1.0], [1.0, 0.0]]), jax.jit(lambda d, y: d.log_prob(y))
    for weight in (2.0, 3.0, np.array([4.0, 5.0])):
        records = Weighted(0.5, 0.5, like=y)
        records.weight = weight
        np.testing.assert_allclose(log_prob(records, y), weight * np.log([0.125, 0.125]))
    with pytest.raises(ValueError, match="attribute `weight`"):
        records._take(np.array([1, 0]))


@pytest.fixture
def stale_code(monkeypatch):
    """Any two programs with the same arguments get the same key, and so the first one's code."""
    digest, functions, trace = object(), {}, _function._trace

    def careless(function, point, data, block, key):
        constants, code = trace(function, point, data, block, key)
        if not _function._sharing.get() or key is not None:
            return constants, code
        shapes = jax.eval_shape(code.function, point, (constants, jax.tree.leaves(data)), *block)
        key = (digest, str(shapes))
        return constants, functions.setdefault(key, replace(code, key=(key, None)))

    monkeypatch.setattr(_function, "_trace", careless)


@pytest.mark.parametrize("fitter", [ej.fit_mle, pytest.param(ej.fit_map, marks=slow)])
def test_a_maximum_from_stale_code_is_found_again(stale_code, fitter):
    fitter(slope_on(X), {"y": Y})
    with with_fallback():
        fit = fitter(slope_on(OTHER), {"y": Y})
    assert_least_squares(fit.estimates["slope"], OTHER)
    assert fit.log_likelihood == pytest.approx(
        norm.logpdf(Y - fit.estimates["slope"] * OTHER).sum()
    )
    assert fit.standard_errors["slope"] == pytest.approx((OTHER @ OTHER) ** -0.5)
    assert not fit.warnings and fit.simulate().shape == Y.shape


@slow
@short
def test_draws_from_stale_code_are_made_again(stale_code, tmp_path):
    ej.fit_nuts(slope_on(X), {"y": Y}, **SHORT)
    model, options = slope_on(OTHER), {**SHORT, "checkpoint": tmp_path / "run.nc"}
    with with_fallback():
        posterior = ej.fit_nuts(model, {"y": Y}, **options)
    assert_least_squares(posterior.extend(100).samples["slope"].mean(), OTHER, within=0.02)
    resumed = ej.fit_nuts(model, {"y": Y}, **options)
    np.testing.assert_array_equal(resumed.samples["slope"], posterior.samples["slope"])


@slow
def test_a_batch_from_stale_code_is_fitted_again(stale_code):
    sets = np.stack([Y, -Y, NOISE])
    ej.fit_many(slope_on(X), {"y": sets})
    with with_fallback():
        slopes = ej.fit_many(slope_on(OTHER), {"y": sets}).estimates["slope"]
    np.testing.assert_allclose(slopes, sets @ OTHER / (OTHER @ OTHER), atol=1e-6)


@slow
def test_a_stale_deterministic_site_is_noticed(stale_code):
    def with_unit(unit):
        def model(y):
            mean = numpyro.sample("mean", dist.Normal())
            numpyro.deterministic("scaled", unit * mean)
            numpyro.sample("y", dist.Normal(mean, 1), obs=y)

        return ej.fit_mle(model, {"y": Y})

    with_unit(2.0)
    with with_fallback():
        assert with_unit(3.0).estimates["scaled"] == pytest.approx(3 * Y.mean())


@slow
def test_an_integral_from_stale_code_is_found_again(stale_code):
    def with_error(error):
        def model(y):
            mean = numpyro.sample("mean", dist.Normal())
            effects = numpyro.sample("effects", dist.Normal().expand([20]))
            numpyro.sample("y", dist.Normal(mean + error * effects, 1), obs=y)

        return model

    data, options = {"y": Y[:20]}, {"random": ["effects"]}
    ej.fit_mle(with_error(0.5), data, **options)
    expected = norm.logpdf(Y[:20], Y[:20].mean(), np.hypot(1, 2)).sum()
    with with_fallback():
        assert ej.fit_mle(with_error(2.0), data, **options).log_likelihood == pytest.approx(
            expected
        )
    with with_fallback():
        found = ej.log_likelihood(with_error(2.0), data, {"mean": Y[:20].mean()}, **options)
    assert found == pytest.approx(expected)


def accumulating(y, x):
    mean = jnp.cumsum(numpyro.sample("slope", dist.Normal(0, 100)) * x)
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


@pytest.fixture
def wrong_slices(monkeypatch):
    """A running total is taken within each block of rows."""
    monkeypatch.setattr(_slicing, "_ELEMENTWISE", _slicing._ELEMENTWISE | {"cumsum"})
    monkeypatch.setattr(_function, "_known", {})


@slow
@pytest.mark.parametrize("options", [{"devices": 2}, {"batch_size": 64}])
def test_a_maximum_from_wrong_slices_is_found_again(wrong_slices, options):
    with with_fallback():
        fit = ej.fit_mle(accumulating, {"y": Y, "x": X}, **options)
    assert_least_squares(fit.estimates["slope"], np.cumsum(X))


@slow
@short
def test_pointwise_likelihoods_from_wrong_slices_are_found_again(wrong_slices):
    posterior = ej.fit_nuts(accumulating, {"y": Y, "x": X / 10}, **SHORT)
    with with_fallback():
        score = posterior.waic()
    terms = norm.logpdf(Y, posterior.samples["slope"].reshape(-1, 1) * np.cumsum(X / 10))
    expected = np.log(np.exp(terms).mean(0)) - terms.var(0, ddof=1)
    np.testing.assert_allclose(score.pointwise, expected, atol=1e-3)


@slow
def test_a_shortcut_with_the_right_value_and_a_wrong_derivative(monkeypatch):
    log_terms = _decomposition._log_terms

    def doubled(*arguments):
        terms = log_terms(*arguments)
        return 2 * terms - jax.lax.stop_gradient(terms)

    monkeypatch.setattr(_decomposition, "_log_terms", doubled)
    monkeypatch.setattr(_function, "_known", {})
    with with_fallback():
        fit = ej.fit_mle(slope_on(X + 1), {"y": Y}, devices=2)
    assert fit.standard_errors["slope"] == pytest.approx(((X + 1) ** 2).sum() ** -0.5)


@slow
def test_a_shortcut_that_raises(monkeypatch):
    def fail(*_, **__):
        raise NotImplementedError

    monkeypatch.setattr(_decomposition, "Graph", fail)
    with with_fallback():
        fit = ej.fit_mle(slope_on(X), {"y": Y}, devices=2)
    assert_least_squares(fit.estimates["slope"], X)


@slow
def test_a_model_that_hides_the_gaps_of_the_unscaled_likelihood():
    """Without underflow protection a long record gives NaN, which this model would floor."""

    def model(y):
        records = ej.Occupancy(0.9, numpyro.sample("detection", dist.Uniform()), like=y)
        numpyro.factor("y", jnp.nan_to_num(records.log_prob(y), nan=-1e3).sum())

    y = (RNG.random((3, 1500)) < 0.4).astype(float)
    with with_fallback():
        fit = ej.fit_mle(model, {"y": y})
    assert fit.estimates["detection"] == pytest.approx(y.mean())


@slow
def test_a_model_that_changes_with_every_run_warns():
    calls = itertools.count()

    def model(y):
        mean = numpyro.sample("mean", dist.Normal()) + 0.1 * next(calls)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)

    with pytest.warns(ej.FitWarning, match="same numbers each time"):
        ej.fit_mle(model, {"y": Y})
