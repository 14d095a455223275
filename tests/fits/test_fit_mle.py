"""Maximum likelihood and posterior modes, against published values and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from scipy.special import expit, logit

import ecojax as ej
from tests.helpers.studies import (
    ANIMALS,
    DUPUIS,
    binomial,
    cjs_log_likelihood,
    constant,
    numerical_hessian,
    two_states,
)

DATA = {"y": ANIMALS}
MAXIMUM = -127.4407
approx = pytest.approx


@pytest.fixture(scope="module")
def fit():
    return ej.fit_mle(constant, DATA)


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_published_maximum(fit):
    assert fit.log_likelihood == approx(MAXIMUM, abs=1e-4)
    assert fit.estimates == approx({"survival": 0.760, "detection": 0.613}, abs=1e-3)
    assert (fit.converged, fit.num_parameters, len(fit.optima)) == (True, 2, 1)
    assert fit.aic == approx(4 - 2 * MAXIMUM, abs=1e-3)
    assert fit.unidentified == fit.at_boundary == fit.warnings == []
    assert "-127.4407" in repr(fit) and "survival" in repr(fit)


def test_standard_errors_and_intervals(fit):
    point = np.array(list(fit.estimates.values()))
    hessian = numerical_hessian(lambda p: -cjs_log_likelihood(ANIMALS, *p), point)
    error = np.sqrt(np.diag(np.linalg.inv(hessian)))
    table = fit.summary(level=0.9)
    assert table["se"].to_numpy() == approx(error, rel=1e-5)
    half = 1.6448536 * error / (point * (1 - point))
    assert table["lower"].to_numpy() == approx(expit(logit(point) - half), rel=1e-5)
    assert table["upper"].to_numpy() == approx(expit(logit(point) + half), rel=1e-5)


@pytest.mark.compiles
def test_pooling_changes_nothing(fit):
    y, counts = ej.pool(ANIMALS)
    pooled = ej.fit_mle(constant, {"y": y, "counts": counts})
    assert pooled.log_likelihood == approx(fit.log_likelihood, rel=1e-12)
    assert pooled.estimates == approx(fit.estimates, rel=1e-8)
    assert pooled.standard_errors == approx(fit.standard_errors, rel=1e-6)
    assert pooled.simulate(2).shape == (2, 57, 5)
    assert pooled.sample_states().shape == (57, 5)


def test_log_likelihood_at_chosen_values(fit):
    value = ej.log_likelihood(constant, DATA, {"survival": 0.8, "detection": 0.6})
    assert value == approx(cjs_log_likelihood(ANIMALS, 0.8, 0.6), rel=1e-12)
    value = ej.log_likelihood(constant, DATA, {"survival": 1, "detection": 0.6})
    assert value == approx(cjs_log_likelihood(ANIMALS, 1.0, 0.6), rel=1e-12)
    assert ej.log_likelihood(constant, DATA, {"survival": 0, "detection": 0.6}) == -np.inf


@pytest.mark.parametrize("logits", [(20, 0), (20, 20), (-20, 20), (-30, -30), (0, 36)])
def test_a_start_on_a_plateau_still_reaches_the_maximum(logits):
    fit = ej.fit_mle(
        constant, DATA, init=dict(zip(("survival", "detection"), expit(logits), strict=True))
    )
    assert fit.converged and fit.log_likelihood == approx(MAXIMUM, abs=1e-4)


def test_a_start_on_the_edge_is_accepted():
    fit = ej.fit_mle(constant, DATA, init={"survival": 1, "detection": 0})
    assert fit.log_likelihood == approx(MAXIMUM, abs=1e-4)


@pytest.mark.slow
def test_records_whose_probability_underflows():
    def model(y):
        detection = numpyro.sample("detection", dist.Uniform())
        numpyro.sample("y", ej.Occupancy(1.0, detection, like=y), obs=y)

    # The first record underflows at the maximum and at the default start, but not at 0.9.
    y = np.repeat([[1.0]] + [[0]] * 15, 1500, axis=1)
    y[1:, 200:] = np.nan
    for init in (None, {"detection": 0.9}):
        assert ej.fit_mle(model, {"y": y}, init=init).estimates["detection"] == approx(1 / 3)


def test_too_few_steps_do_not_pass_for_a_fit():
    with pytest.warns(ej.FitWarning, match="not converged"):
        fit = ej.fit_mle(constant, DATA, max_steps=1)
    assert not fit.converged and fit.optima == [] and "NOT CONVERGED" in repr(fit)
    assert np.isnan(fit.standard_errors["survival"])


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.sgd(0.01), optax.lbfgs()])
def test_other_optimisers(optimizer):
    fit = ej.fit_mle(binomial, {"y": np.array([2, 4])}, optimizer=optimizer)
    assert fit.converged and fit.estimates["chance"] == approx(0.3, abs=1e-7)


def test_an_optimiser_that_stops_short_says_so():
    with pytest.warns(ej.FitWarning, match="below a maximum"):
        fit = ej.fit_mle(binomial, {"y": np.array([2, 4])}, optimizer=optax.sgd(1e-9))
    assert not fit.converged


@pytest.mark.compiles
def test_both_maxima_of_dupuis():
    with pytest.warns(ej.FitWarning):
        fit = ej.fit_mle(two_states, {"y": DUPUIS}, starts=12)
    assert [o.log_likelihood for o in fit.optima] == approx([-189.299, -191.275], abs=1e-3)
    moves = [o.estimates["movement"][[0, 1], [1, 0]] for o in fit.optima]
    assert np.array(moves) == approx(np.array([[0.633, 0.886], [0.213, 0.292]]), abs=1e-3)
    assert sum(o.num_starts for o in fit.optima) == 12
    assert (fit.at_boundary, fit.unidentified, fit.num_parameters) == (["survival"], [], 4)
    assert fit.converged and np.isfinite(fit.standard_errors["movement"]).all()


def test_the_mode_has_no_jacobian(fit):
    def model(y):
        chance = numpyro.sample("chance", dist.Beta(3, 5))
        numpyro.sample("y", dist.Binomial(10, chance), obs=y)

    mode = ej.fit_map(model, {"y": np.array([7])})
    assert mode.estimates["chance"] == approx(9 / 16)
    assert mode.log_likelihood == approx(np.log(120 * (9 / 16) ** 7 * (7 / 16) ** 3))
    assert ej.fit_mle(model, {"y": np.array([7])}).estimates["chance"] == approx(0.7)


def test_simplex_param_factor_and_deterministic_sites():
    def model(counts):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        rate = numpyro.param("rate", 2.0, constraint=dist.constraints.positive)
        numpyro.deterministic("double", 2 * rate)
        numpyro.factor("split", counts @ jnp.log(shares))
        numpyro.sample("total", dist.Poisson(rate), obs=counts.sum())

    shares = np.array([0.2, 0.3, 0.5])
    fit = ej.fit_mle(model, {"counts": pd.Series([20, 30, 50])})
    assert fit.estimates["shares"] == approx(shares)
    assert fit.standard_errors["shares"] == approx(np.sqrt(shares * (1 - shares) / 100))
    assert (fit.estimates["double"], fit.standard_errors["double"]) == approx((200, 20))
    assert fit.num_parameters == 3


def test_a_support_that_depends_on_another_parameter():
    def model(y):
        top = numpyro.sample("top", dist.Uniform())
        low = numpyro.sample("low", dist.Uniform(0, top))
        numpyro.sample("y", dist.Binomial(10, jnp.stack([low, top])), obs=y)

    fit = ej.fit_mle(model, {"y": np.array([2, 6])})
    assert fit.estimates == approx({"top": 0.6, "low": 0.2})
    assert fit.standard_errors["low"] == approx(np.sqrt(0.016))


@pytest.mark.compiles
def test_covariates_in_raw_units():
    def model(x, y):
        beta = numpyro.sample("beta", dist.Normal().expand([2]))
        numpyro.sample("y", dist.Bernoulli(logits=beta[0] + beta[1] * x), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    y = (rng.random(500) < expit(0.5 + x)).astype(int)
    plain = ej.fit_mle(model, {"x": x, "y": y})
    raw = ej.fit_mle(model, {"x": 4e6 + 9e4 * x, "y": y}, starts=3)
    assert raw.log_likelihood == approx(plain.log_likelihood, abs=1e-8)
    assert 9e4 * raw.standard_errors["beta"][1] == approx(plain.standard_errors["beta"][1])


@pytest.mark.compiles
def test_float32_and_the_global_setting(fit):
    single = ej.fit_mle(constant, DATA, precision="float32")
    assert single.converged and single.estimates["survival"].dtype == np.float32
    assert single.estimates == approx(fit.estimates, abs=1e-4)
    assert single.standard_errors == approx(fit.standard_errors, rel=1e-3)
    with jax.enable_x64(False):
        again = ej.fit_mle(constant, DATA)
        assert not jax.config.jax_enable_x64
        assert again.estimates == fit.estimates
        assert again.summary().equals(fit.summary())


def test_a_changed_global_is_never_stale(compilations):
    known = {"scale": 1.0, "y": np.array([1.0, 2.1])}

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean * known["scale"], 1), obs=known["y"])

    first = ej.fit_mle(model)
    assert first.estimates["mean"] == approx(1.55, rel=1e-12)
    assert ej.fit_mle(model, precision="float32").estimates["mean"] == approx(1.55)
    compilations.clear()
    known["y"][0] = 3.0
    assert ej.fit_mle(model).estimates["mean"] == approx(2.55, rel=1e-12)
    assert compilations == []
    known["scale"] = 2.0
    assert ej.fit_mle(model).estimates["mean"] == approx(1.275, rel=1e-12)
    with pytest.raises(ValueError, match="has changed"):
        first.simulate()


@pytest.mark.slow
def test_a_global_that_stock_code_has_used_in_float32():
    y = np.array([1.0, 2.1])

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    with jax.enable_x64(False):
        stock = jax.jit(lambda mean: dist.Normal(mean).log_prob(y))
        before = stock(1.0)
        assert ej.fit_mle(model).estimates["mean"] == approx(1.55, rel=1e-12)
        np.testing.assert_array_equal(stock(1.0), before)


def test_new_data_of_the_same_size_compile_nothing(compilations):
    ej.fit_mle(constant, DATA)
    compilations.clear()
    y = ANIMALS.copy()
    y[:9, 1] = 1
    other = ej.fit_mle(constant, {"y": y})
    assert compilations == []
    assert other.log_likelihood == approx(cjs_log_likelihood(y, *other.estimates.values()))


@pytest.mark.compiles
def test_states_and_simulation(fit):
    distribution = ej.CJS(**fit.estimates, like=ANIMALS)
    np.testing.assert_array_equal(fit.states(), distribution.most_likely_states(ANIMALS))
    assert fit.state_probs() == approx(np.asarray(distribution.state_probs(ANIMALS)))
    simulated = fit.simulate(300, seed=1)
    assert (simulated[..., 0] == 1).all()
    assert simulated[..., 1].mean() == approx(0.760 * 0.613, abs=0.015)
    np.testing.assert_array_equal(simulated, fit.simulate(300, seed=1))


def test_to_arviz(fit):
    draws = fit.to_arviz(num_samples=4000).posterior["survival"].to_numpy()
    assert draws.shape == (1, 4000)
    assert draws.std() == approx(fit.standard_errors["survival"], rel=0.06)
