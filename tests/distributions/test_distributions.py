"""Every distribution under JAX's transformations and NumPyro's handlers."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density
from scipy import special, stats

import ecojax as ej

nan = np.nan
MOVES = np.array([[0.7, 0.3], [0.1, 0.9]])
EMITS = np.array([[0.9, 0.1], [0.2, 0.8]])
#: Shortens the time to compile programs that run only once.
UNOPTIMIZED = {"xla_backend_optimization_level": 0}


def once(function, *arguments):
    return jax.jit(function, compiler_options=UNOPTIMIZED)(*arguments)


class Case(NamedTuple):
    """Three records, and their probabilities worked by hand as a function of one parameter."""

    name: str
    parameters: object
    y: np.ndarray
    probabilities: object

    def build(self, p=0.4, **options):
        return getattr(ej, self.name)(*self.parameters(p), **options)

    def expected(self, p=0.4):
        return np.log(self.probabilities(p))

    def slope(self, weights, p=0.4, step=1e-6):
        return weights @ (self.expected(p + step) - self.expected(p - step)) / (2 * step)


CASES = [
    Case(
        "CJS",
        lambda p: (0.8, p),
        np.array([[1, nan, 1], [0, 1, 0], [1, 0, 1]]),
        lambda p: [0.64 * p, 1 - 0.8 * p, 0.64 * (1 - p) * p],
    ),
    Case(
        "Multistate",
        lambda p: (0.8, MOVES, p),
        np.array([[1, nan, 2], [0, 2, 0], [2, 1, 1]]),
        lambda p: [0.64 * 0.48 * p, 1 - 0.8 * p, 0.64 * 0.07 * p**2],
    ),
    Case(
        "HMM",
        lambda p: ([p, 1 - p], MOVES, EMITS),
        np.array([[0, nan], [nan, 1], [1, nan]]),
        lambda p: [0.2 + 0.7 * p, 0.31 * p + 0.73 * (1 - p), 0.8 - 0.7 * p],
    ),
    Case(
        "Occupancy",
        lambda p: (0.6, p),
        np.array([[1, nan], [0, 0], [0, 1]]),
        lambda p: [0.6 * p, 0.4 + 0.6 * (1 - p) ** 2, 0.6 * p * (1 - p)],
    ),
    Case(
        "DynamicOccupancy",
        lambda p: (0.6, 0.7, 0.2, p),
        np.array([[[1, 0], [nan, 1]], [[nan, nan], [0, nan]], [[1, 1], [0, 0]]]),
        lambda p: [0.42 * p**2 * (1 - p), 1 - 0.5 * p, 0.6 * p**2 * (0.3 + 0.7 * (1 - p) ** 2)],
    ),
    Case(
        "NMixture",
        lambda p: (3.0, p),
        np.array([[2, nan], [0, 0], [nan, 5]]),
        lambda p: [
            stats.poisson.pmf(2, 3 * p),
            np.exp(-3 * p * (2 - p)),
            stats.poisson.pmf(5, 3 * p),
        ],
    ),
]


@pytest.fixture(params=CASES, ids=lambda case: case.name)
def case(request):
    return request.param


def only(*names):
    """Spare the compile time of the other families, where the classes share the code."""
    chosen = [case for case in CASES if case.name in names]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case.name)


def test_plain_call_with_nested_lists(case):
    y = case.y.tolist()
    distribution = case.build(like=y)
    assert (distribution.batch_shape, distribution.event_shape) == ((3,), case.y.shape[1:])
    assert_allclose(distribution.log_prob(y), case.expected(), rtol=1e-12)
    assert distribution.is_discrete
    assert not distribution.has_rsample


@only("Multistate", "Occupancy")
def test_traced_records_and_parameters_under_vmap(case):
    def one(p, y):
        return case.build(p, like=y).log_prob(y)

    values = once(jax.vmap(jax.vmap(one, (None, 0)), (0, None)), np.array([0.4, 0.7]), case.y)
    assert_allclose(values, [case.expected(0.4), case.expected(0.7)], rtol=1e-12)


@only("HMM", "DynamicOccupancy")
def test_float32_with_several_batch_axes_as_a_jit_argument(case):
    y = np.stack([case.y, case.y[::-1]])
    with jax.enable_x64(False):
        value = once(lambda d, y: d.log_prob(y), case.build(like=y).expand((4, 2, 3)), y)
    assert (value.dtype, value.shape) == (np.float32, (4, 2, 3))
    assert_allclose(value[3], [case.expected(), case.expected()[::-1]], rtol=1e-5)


@only("CJS", "Multistate", "Occupancy", "NMixture")
@pytest.mark.compiles
def test_plate_scale_and_mask_give_the_weighted_value_and_gradient(case):
    counts, kept = np.array([2.0, 5.0, 3.0]), np.array([True, False, True])
    y = case.y.copy()
    y[1] = 0 if case.name in ("CJS", "Multistate") else -9

    def model(p):
        with numpyro.plate("rows", 3), handlers.scale(scale=counts), handlers.mask(mask=kept):
            numpyro.sample("y", case.build(p, like=y), obs=y)

    value, slope = once(jax.value_and_grad(lambda p: log_density(model, (p,), {}, {})[0]), 0.4)
    assert_allclose(value, (counts * kept) @ case.expected(), rtol=1e-12)
    assert_allclose(slope, case.slope(counts * kept), rtol=1e-7)


def test_mask_method_and_to_event(case):
    distribution, kept = case.build(like=case.y), np.array([True, True, False])
    assert_allclose(distribution.mask(kept).log_prob(case.y), case.expected() * kept, rtol=1e-12)
    whole = distribution.to_event(1)
    assert whole.event_shape == case.y.shape
    assert_allclose(whole.log_prob(case.y), case.expected().sum(), rtol=1e-12)


@only("CJS", "Occupancy")
def test_predictive_and_log_likelihood(case):
    def model(observed):
        p = numpyro.sample("p", numpyro.distributions.Uniform())
        with numpyro.plate("rows", 3):
            numpyro.sample("y", case.build(p, like=case.y), obs=observed)

    def run(key, draws):
        return Predictive(model, draws)(key, None)["y"], log_likelihood(model, draws, case.y)["y"]

    simulated, pointwise = once(run, jax.random.key(0), {"p": np.array([0.4, 0.7])})
    assert_allclose(pointwise, [case.expected(0.4), case.expected(0.7)], rtol=1e-12)
    assert_array_equal(np.isnan(simulated), [np.isnan(case.y)] * 2)


@only("Multistate", "DynamicOccupancy", "NMixture")
@pytest.mark.compiles
def test_samples_and_states_have_the_shapes_and_frequencies_of_the_design(case):
    def run(key, distribution):
        y, truth = distribution.sample_with_states(key, (2, 5000))
        drawn = distribution.sample_states(key, case.y, (7,))
        return y, truth, drawn, distribution.support(y)

    y, truth, drawn, valid = once(run, jax.random.key(1), case.build(like=case.y))
    assert y.shape == (2, 5000, *case.y.shape)
    assert truth.shape[2:] == drawn.shape[1:]
    assert (truth.shape[:3], drawn.shape[0], valid.shape) == ((2, 5000, 3), 7, (2, 5000, 3))
    assert np.all(valid)
    matches = ((np.asarray(y) == case.y) | np.isnan(case.y)).reshape(10000, 3, -1).all(-1)
    expected = np.exp(case.expected())
    assert np.all(abs(matches.mean(0) - expected) < 4 * np.sqrt(expected * (1 - expected) / 1e4))


def test_from_logits(case):
    family = getattr(ej, case.name)
    natural = dict(zip(family.arg_constraints, case.parameters(0.4), strict=False))
    linked = [
        np.log(value) if np.ndim(value) or name == "abundance" else special.logit(value)
        for name, value in natural.items()
    ]
    distribution = family.from_logits(*linked, like=case.y)
    assert type(distribution) is family
    assert_allclose(once(distribution.log_prob, case.y), case.expected(), rtol=1e-12)
    for name, value in natural.items():
        assert_allclose(getattr(distribution, name), value, rtol=1e-12)


def test_a_plate_keeps_the_class_and_the_parameters_small(case):
    def model():
        with numpyro.plate("outer", 3, dim=-2), numpyro.plate("rows", 3, dim=-1):
            numpyro.sample("y", case.build(like=case.y), obs=case.y)

    distribution = handlers.trace(model).get_trace()["y"]["fn"]
    assert type(distribution) is getattr(ej, case.name)
    assert distribution.batch_shape == (3, 3)
    assert jax.eval_shape(distribution.log_prob, case.y).shape == (3, 3)
    assert max(np.size(value) for value in distribution.get_args().values()) <= 4


def test_flattening_and_pickling_keep_everything(case):
    distribution = case.build(like=case.y)
    leaves, structure = jax.tree.flatten(distribution)
    assert structure == jax.tree.structure(case.build(0.9, like=case.y[::-1]))
    for copy in (jax.tree.unflatten(structure, leaves), pickle.loads(pickle.dumps(distribution))):
        assert copy.support == distribution.support
        assert_allclose(copy.log_prob(case.y), case.expected(), rtol=1e-12)


def test_support(case):
    support = case.build(like=case.y).support
    y = case.y.copy()
    y[0], y[1] = -1, 0.5
    assert_array_equal(support(y), [False, False, True])
    assert np.all(support(support.feasible_like(jnp.asarray(y))))
