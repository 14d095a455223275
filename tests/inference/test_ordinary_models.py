"""Things that NumPyro's users do, held to NumPyro: mixtures, handlers, optimisers and imports."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from jax.experimental.ode import odeint
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy.special import logsumexp
from scipy.stats import norm

import ecojax as ej
from tests.helpers.plain_numpyro import assert_maximum, detections, without_fallback

slow = pytest.mark.slow
short = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
Y = 1 + 0.5 * X + RNG.normal(size=40)
DATA = {"y": Y, "x": X}

#: Two records for two classes, so that a mistaken axis does not raise.
RECORDS = np.array([[1, 0, np.nan, 1], [0, 1, 1, 0]])
MOVES = np.array([[0.7, 0.3], [0.2, 0.8]])
#: Each takes a detection with a last axis of visits, and records.
COMPONENTS = {
    "occupancy": lambda p, y: ej.Occupancy(0.7, p, like=y),
    "cjs": lambda p, y: ej.CJS(0.8, p, like=y),
    "nmixture": lambda p, y: ej.NMixture(2.0, p, like=y),
    "royle_nichols": lambda p, y: ej.RoyleNichols(2.0, p, like=y),
    "false positives": lambda p, y: ej.FalsePositiveOccupancy(0.7, p, 0.1, like=y),
    "multistate": lambda p, y: ej.Multistate(0.8, MOVES, p[..., None], like=y),
    "no records": lambda p, y: ej.Occupancy(0.7, p, num_visits=4),
}


@pytest.mark.parametrize(
    "name", ["occupancy", *(pytest.param(name, marks=slow) for name in list(COMPONENTS)[1:])]
)
@pytest.mark.compiles
def test_a_mixture_of_distributions_over_records(name):
    make, chances, weights = COMPONENTS[name], np.array([[0.2], [0.6]]), np.array([0.3, 0.7])
    mixture = dist.MixtureSameFamily(dist.Categorical(weights), make(chances, RECORDS[:, None]))
    each = np.stack([make(p, RECORDS).log_prob(RECORDS) for p in chances], -1)
    np.testing.assert_allclose(mixture.log_prob(RECORDS), logsumexp(each, -1, weights))
    drawn = mixture.expand([2]).sample(jax.random.key(0), (3,))
    assert drawn.shape == (3, 2, 4) and np.isfinite(mixture.log_prob(drawn)).all()


def two_classes(y):
    share = numpyro.sample("share", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform().expand([2]))
    classes = ej.CJS(
        numpyro.sample("survival", dist.Uniform()), detection[:, None], like=y[:, None]
    )
    weights = dist.Categorical(jnp.stack([share, 1 - share]))
    with numpyro.plate("animals", len(y)):
        numpyro.sample("y", dist.MixtureSameFamily(weights, classes), obs=y)


@slow
def test_fitting_a_mixture():
    chances = RNG.choice([0.15, 0.8], (400, 1))
    y = (RNG.geometric(0.1, (400, 1)) > np.arange(8)) & (RNG.random((400, 8)) < chances)
    y = np.c_[np.ones(400), y[:, 1:]]
    y[:30, 3] = np.nan
    with without_fallback():
        fit = ej.fit_mle(two_classes, {"y": y}, init={"detection": [0.3, 0.6]})
    assert_maximum(fit, two_classes, {"y": y})
    np.testing.assert_array_equal(np.isnan(fit.simulate()), np.isnan(y))
    y[7, 2] = 2
    with pytest.raises(ValueError, match=r"Site `y`: CJS: y\[7, 0, 2\] is 2"):
        ej.fit_mle(two_classes, {"y": y})


def regression(y, x, slope=None):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    slope = numpyro.sample("slope", dist.Normal(0, 10), obs=slope)
    numpyro.sample("y", dist.Normal(mean + slope * x, 1), obs=y)


def nested(y, x):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(mean + numpyro.sample("slope", dist.Normal(mean)) * x), obs=y)


def with_noise(y, x):
    noise = scan(lambda *_: (None, numpyro.sample("slope", dist.Normal())), None, x)[1]
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()) + noise), obs=y)


FIXED = {
    "condition": handlers.condition(regression, {"slope": 0.0}),
    "function": handlers.condition(
        regression, condition_fn=lambda site: 0.0 if site["name"] == "slope" else None
    ),
    "obs": lambda y, x: regression(y, x, 0.0),
    "a prior with a parameter": handlers.condition(nested, {"slope": 0.0}),
    "in a scan": handlers.condition(with_noise, {"slope": jnp.zeros(40)}),
}


@pytest.mark.parametrize("name", FIXED)
def test_a_parameter_that_is_fixed_as_if_it_were_data_warns(name):
    with pytest.warns(ej.FitWarning, match="`slope` is held .* handlers.substitute"):
        ej.log_likelihood(FIXED[name], DATA, {"mean": 1.0})


@slow
def test_the_fitters_warn_of_a_conditioned_parameter_and_not_of_a_substituted_one():
    for fitter in (ej.fit_mle, ej.fit_map):
        with pytest.warns(ej.FitWarning, match=f"`slope` .* {norm.logpdf(0, 0, 10):.4g}"):
            fitter(FIXED["condition"], DATA)
    with pytest.warns(ej.FitWarning, match="`slope` is held"):
        ej.fit_many(FIXED["condition"], {"y": np.stack([Y, -Y]), "x": X})
    fit = ej.fit_mle(handlers.substitute(regression, {"slope": 0.0}), DATA)
    assert fit.log_likelihood == pytest.approx(norm.logpdf(Y, Y.mean()).sum())


def test_data_that_are_given_by_condition_are_no_cause_for_a_warning():
    model = handlers.condition(regression, {"y": Y})
    found = ej.log_likelihood(model, {"y": None, "x": X}, {"mean": 1.0, "slope": 0.5})
    assert found == pytest.approx(norm.logpdf(Y, 1 + 0.5 * X).sum())


@slow
def test_a_score_leaves_out_the_prior_of_conditioned_parameters():
    posterior = ej.fit_nuts(FIXED["in a scan"], DATA, num_chains=2)
    terms = norm.logpdf(Y, posterior.samples["mean"].reshape(-1, 1))
    expected = np.log(np.exp(terms).mean(0)) - terms.var(0, ddof=1)
    np.testing.assert_allclose(posterior.waic().pointwise, expected, atol=1e-3)


@pytest.mark.parametrize(
    "optimizer", [optax.contrib.sophia(0.05), optax.lookahead(optax.adam(0.05), 5, 0.5)]
)
@pytest.mark.parametrize("batch_size", [None, 10])
def test_an_optimiser_that_needs_more_is_refused(optimizer, batch_size):
    with pytest.raises(ValueError, match="`optimizer` cannot step"):
        ej.fit_mle(regression, DATA, optimizer=optimizer, batch_size=batch_size)


OPTIMIZERS = {
    "lbfgs": optax.lbfgs(),
    "noisy": optax.noisy_sgd(0.01, key=0),
    "polyak": optax.polyak_sgd(0.01),
    "in turns": optax.MultiSteps(optax.adam(0.05), 2).gradient_transformation(),
    "injected": optax.inject_hyperparams(optax.adam)(0.05),
    "on a plateau": optax.chain(optax.adam(0.05), optax.contrib.reduce_on_plateau(patience=100)),
    "no schedule": optax.contrib.schedule_free_adamw(0.05),
}


@slow
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("batch_size", [None, 10])
def test_optimisers_with_unusual_states(name, batch_size):
    with without_fallback():
        fit = ej.fit_mle(regression, DATA, optimizer=OPTIMIZERS[name], batch_size=batch_size)
    found = fit.estimates["slope"], fit.estimates["mean"]
    np.testing.assert_allclose(found, np.polyfit(X, Y, 1), atol=1e-5)


def process(y, x):
    length = numpyro.sample("length", dist.LogNormal())
    covariance = jnp.exp(-jnp.abs(x[:, None] - x) / length) + jnp.eye(len(x))
    numpyro.sample("y", dist.MultivariateNormal(numpyro.param("mean", 0.0), covariance), obs=y)


def non_centred(y, x):
    with handlers.reparam(config={"effect": LocScaleReparam(0)}), numpyro.plate("groups", 4):
        effect = numpyro.sample("effect", dist.Normal(0.5, 2))
    numpyro.sample("y", dist.Normal(effect[jnp.arange(40) % 4], 1), obs=y)


def imputed(y, x):
    x = numpyro.sample("x", dist.Normal().expand([40]), obs=x, obs_mask=jnp.arange(40) > 2)
    regression(y, x)


def truncated(y, x):
    mean = numpyro.sample(
        "mean", dist.TransformedDistribution(dist.Normal(), dist.transforms.ExpTransform())
    )
    numpyro.sample("y", dist.TruncatedNormal(mean, 1, low=-3.0), obs=y)


def two_scopes(y, x):
    for name, part in (("north", slice(20)), ("south", slice(20, 40))):
        handlers.scope(regression, name)(y[part], x[part])


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, cotangent: (3 * x**2 * cotangent,))


def reverse_only(y, x):
    numpyro.sample("y", dist.Normal(cube(1 + numpyro.sample("a", dist.Normal())), 1), obs=y)


def logistic_growth(y, x):
    rate = numpyro.sample("rate", dist.Normal(1, 1))
    sizes = odeint(lambda n, _, r: r * n * (1 - n / 2), 0.5, jnp.linspace(0, 1, 40), rate)
    numpyro.sample("y", dist.Normal(sizes, 1), obs=y)


def printing(y, x):
    jax.debug.callback(lambda _: None, x)
    regression(y, x)


def jitted_kernel(y, x):
    records = detections(X, 4)
    log_prob = jax.jit(lambda p: ej.kernels.occupancy.log_prob(records, p, 0.6))
    numpyro.factor("y", log_prob(jax.nn.sigmoid(numpyro.sample("slope", dist.Normal()) * x)))


@slow
@pytest.mark.parametrize(
    "model",
    [process, non_centred, truncated, two_scopes, printing, jitted_kernel],
)
def test_an_ordinary_model(model):
    with without_fallback():
        assert_maximum(ej.fit_map(model, DATA), model, DATA, prior=True)


@slow
def test_a_covariate_with_gaps():
    """NumPyro makes a latent value for every cell, and uses only those of the gaps."""
    with without_fallback(), pytest.warns(ej.FitWarning, match="cannot estimate x_unobserved"):
        fit = ej.fit_map(imputed, DATA)
    assert fit.unidentified == [f"x_unobserved[{cell}]" for cell in range(3, 40)]
    errors = {name: np.nan_to_num(error, nan=1) for name, error in fit.standard_errors.items()}
    assert_maximum(replace(fit, standard_errors=errors), imputed, DATA, prior=True)


@slow
@pytest.mark.parametrize("model", [reverse_only, logistic_growth])
def test_a_model_with_reverse_derivatives_alone(model):
    assert_maximum(ej.fit_map(model, DATA), model, DATA, prior=True)


@slow
@pytest.mark.parametrize(
    "imports",
    [
        "import arviz, ecojax as ej",
        "import ecojax as ej, arviz",
        "import arviz, numpyro.distributions, ecojax as ej",
        "import arviz, numpyro.primitives, ecojax as ej",
    ],
)
def test_the_order_of_imports(imports):
    program = f"""{imports}
log_likelihood = ej.log_likelihood
import numpyro
def model():
    numpyro.factor("term", 2 * numpyro.param("value", 0.0))
print(log_likelihood(model, None, {{"value": 1.5}}))"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "3.0", done.stderr
