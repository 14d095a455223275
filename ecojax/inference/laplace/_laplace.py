"""An objective with its random effects integrated out, by Laplace's method or by quadrature.

With the joint objective f, its mode u over the effects and its Hessian H there, Laplace's value is
``f + log det(H / 2 pi) / 2``. Its gradient is exact: it has the third derivatives in the change of
H, and the change of u by the implicit function theorem.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import Padding, PointFunction, PyTree
from ecojax.inference.compile._programs import program
from ecojax.inference.laplace._sparsity import ArrowInverse, SparsityPattern
from ecojax.inference.optimize._local_covariance import LocalCovariance
from ecojax.kernels._precision import full_precision

_MAX_NEWTON = 200
# The Gauss-Legendre points between neighbouring nodes. Their error is far below that of the nodes.
_BETWEEN = 4


class QuadratureRule(NamedTuple):
    """Gauss-Hermite nodes, in standard deviations from the mode."""

    #: Where the gradient is taken, and the matrix that integrates it from 0 to each node.
    places: np.ndarray
    integrals: np.ndarray
    #: With the standard normal density divided out.
    log_weights: np.ndarray

    @classmethod
    def of(cls, num_nodes: int, dtype: np.dtype, reach: float = np.inf) -> "QuadratureRule":
        """Without any nodes that lie beyond the `reach`."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(num_nodes)
        nodes, weights = nodes[np.abs(nodes) < reach], weights[np.abs(nodes) < reach]
        edges = np.union1d(nodes, [0])
        points, shares = np.polynomial.legendre.leggauss(_BETWEEN)
        halves = np.diff(edges)[:, None] / 2
        places, widths = (edges[:-1, None] + halves * (1 + points)).ravel(), halves * shares
        inside = (places * nodes[:, None] > 0) & (np.abs(places) < np.abs(nodes[:, None]))
        integrals = inside * np.sign(places) * widths.ravel()
        log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
        return cls(*(part.astype(dtype) for part in (places, integrals, log_weights)))


def corrections(
    joint: PointFunction, rule: QuadratureRule, mode: Array, places: np.ndarray, curvature: Array
) -> Array:
    """For the effect at each of `places`, the negative log of its integral over Laplace's.

    This is adaptive Gauss-Hermite quadrature, for scalar effects that are independent of each
    other.
    """
    found = rises(joint, rule, mode, places, curvature**-0.5)
    return -jax.nn.logsumexp(rule.log_weights[:, None] - found, 0)


def rises(
    joint: PointFunction, rule: QuadratureRule, centre: Array, places: np.ndarray, scale: Array
) -> Array:
    """How much each effect's own term of the objective rises at each node, in steps of `scale`.

    An objective gives only the sum over the effects, but its gradient has an entry for each. So
    each effect's term is found by integrating that entry outwards from the centre.
    """

    def slopes(distance: Array) -> Array:
        return scale * _gradient(joint, centre.at[places].add(distance * scale))[places]

    return rule.integrals @ lax.map(slopes, rule.places)  # type: ignore[no-any-return]


def _hessian_product(joint: PointFunction, point: Array, direction: Array) -> Array:
    """The Hessian times a direction."""

    def of(function: Callable[[Array], Array]) -> Callable[[PyTree], Array]:
        return lambda pair: jax.jvp(jax.grad(function), pair[:1], pair[1:])[1]

    return joint.derive(of, (point, direction))


@jax.custom_vjp
def _gradient(joint: PointFunction, point: Array) -> Array:
    return joint.derive(jax.grad, point)


_gradient.defvjp(
    lambda joint, point: (_gradient(joint, point), (joint, point)),
    lambda saved, cotangent: (None, _hessian_product(saved[0], saved[1], cotangent)),
)


class Inputs(NamedTuple):
    """The traced parts of a `Marginal`."""

    joint: PointFunction
    #: The places of the parameters and of the effects in the joint objective's point.
    outer: np.ndarray
    inner: np.ndarray
    #: Where each search for the mode begins, so that the value depends on the parameters alone.
    start: np.ndarray
    pattern: SparsityPattern
    rule: QuadratureRule | None
    #: For a resample: how often each block counts, and the joint objective that counts them so.
    weights: np.ndarray | None = None
    weighted: PointFunction | None = None

    def point(self, parameters: Array, effects: Array | np.ndarray) -> Array:
        point = jnp.zeros(len(self.outer) + len(self.inner), parameters.dtype)
        return point.at[self.outer].set(parameters).at[self.inner].set(effects)

    def along(self, effects: Array) -> Array:
        """A direction in the joint point that moves the effects alone."""
        return self.point(jnp.zeros(len(self.outer), effects.dtype), effects)


class Mode(NamedTuple):
    """The minimum of the joint objective over the effects, and the inverse Hessian there."""

    point: Array
    #: NaN unless the point is a minimum over the effects.
    value: Array
    inverse: ArrowInverse


class Conditional(NamedTuple):
    """The normal approximation to the effects given the parameters, in the effects' places."""

    point: np.ndarray
    #: NaN unless the point is a minimum.
    value: float
    #: The covariance is `local` plus ``shared @ shared.T``.
    local: LocalCovariance
    shared: np.ndarray
    #: From rows of directions in the parameters, the derivative of `point` along each.
    response: Callable[[np.ndarray], np.ndarray]


class _Newton(NamedTuple):
    """The search for the mode: its best point, the next step, and the Newton decrement there."""

    best: Mode
    move: Array
    decrement: Array
    steps: Array
    done: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Marginal(PointFunction):
    """The objective of the parameters alone. It has no second derivative but by differences."""

    inputs: Inputs

    def __call__(self, point: Array, *block: Array) -> Array:
        return _value(point, self.inputs)

    @property
    def smooth(self) -> bool:
        return False

    def conditional(self, parameters: np.ndarray) -> Conditional:
        given = self.inputs
        point, value, inverse = jax.device_get(_mode(parameters.astype(given.start.dtype), given))
        local = LocalCovariance(given.pattern.blocks, np.array(inverse.local))
        shared = np.asarray(inverse.shared, float)

        def response(directions: np.ndarray) -> np.ndarray:
            gradients = mixed_products(given, point, directions)
            return -np.asarray(local.times(gradients) + gradients @ shared @ shared.T)

        return Conditional(point[given.inner], float(value), local, shared, response)


def with_products(given: Inputs, point: Array) -> tuple[Array, Array, Array]:
    """The joint objective, its gradient by the effects, and their Hessian times each probe."""
    pattern, size = given.pattern, len(given.inner)

    def of(function: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, ...]]:
        def at(point: Array) -> tuple[Array, ...]:
            (value, gradient), change = jax.linearize(jax.value_and_grad(function), point)

            def product(number: Array) -> Array:
                return change(given.along(pattern.probe(number, size)))[1][given.inner]

            return value, gradient[given.inner], lax.map(product, jnp.arange(pattern.num_probes))

        return at

    return given.joint.derive(of, point)  # type: ignore[no-any-return]


@full_precision()
def mode(parameters: Array, given: Inputs) -> Mode:
    """The effects' mode by Newton's method, with one evaluation of the model in each pass."""
    pattern, size = given.pattern, len(given.inner)
    eps = float(jnp.finfo(parameters.dtype).eps)

    def step(state: _Newton) -> _Newton:
        before, move, decrement, count, _ = state
        point = before.point + move
        value, gradient, products = with_products(given, point)
        # The ridge keeps a step within reach where the curvature is slight, and fades at the mode.
        ridge = jnp.abs(gradient) / jnp.maximum(2, jnp.abs(point[given.inner]))
        inverse = ArrowInverse.of(pattern, products, ridge)
        newton = inverse.times(pattern, gradient)
        left = gradient @ newton
        noise = 64 * eps * (1 + jnp.abs(value))
        better = jnp.isfinite(value + left) & ((value <= before.value + noise) | (decrement < 1e-6))
        done = (left < 1e-6 * eps) | ((left < eps**0.5) & (left > decrement / 2))
        ahead = _Newton(Mode(point, value, inverse), given.along(-newton), left, count + 1, done)
        count = jnp.where(count, count + 1, _MAX_NEWTON)
        back = _Newton(before, move / 3, decrement, count, jnp.array(False))
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), ahead, back)

    point = given.point(parameters, given.start)
    blank = jax.ShapeDtypeStruct((pattern.num_probes, size), point.dtype)
    shapes = jax.eval_shape(ArrowInverse.of, pattern, blank, given.start)
    empty = jax.tree.map(jnp.zeros_like, shapes)
    endless = jnp.array(jnp.inf, point.dtype)
    first = _Newton(Mode(point, endless, empty), 0 * point, endless, jnp.array(0), jnp.array(False))
    found, *_, done = lax.while_loop(lambda s: ~s.done & (s.steps < _MAX_NEWTON), step, first)
    return found._replace(value=jnp.where(done & found.inverse.definite, found.value, jnp.nan))


def _laplace(given: Inputs, found: Mode) -> Array:
    """Laplace's value, less the joint objective if that is weighted."""
    size, logs = len(given.inner), found.inverse.log_determinants
    if given.weights is None:
        return found.value + (logs.sum() - size * math.log(math.tau)) / 2
    logs = logs[:-1] - (given.pattern.blocks < size).sum(1) * math.log(math.tau)
    return 0 * found.value + given.weights @ logs / 2


def _correction(given: Inputs, point: Array, curvature: Array) -> Array:
    """What quadrature adds to Laplace's value."""
    assert given.rule is not None
    places = given.inner[given.pattern.blocks[:, 0]]
    terms = corrections(given.joint, given.rule, point, places, curvature)
    return terms.sum() if given.weights is None else given.weights @ terms


@jax.custom_jvp
@full_precision()
def _value(parameters: Array, given: Inputs) -> Array:
    """The marginal objective."""
    found = mode(parameters, given)
    value = _laplace(given, found)
    if given.weighted is not None:
        value += given.weighted(found.point)
    if given.rule is not None:
        value += _correction(given, found.point, found.inverse.local[:, 0, 0] ** -2)
    return value


@_value.defjvp
@full_precision()
def _value_jvp(
    primals: tuple[Array, Inputs], tangents: tuple[Array, Inputs]
) -> tuple[Array, Array]:
    """Its gradient, in one pass for each probe of the Hessian and one through the mode."""
    parameters, given = primals
    pattern, size = given.pattern, len(given.inner)
    found = mode(parameters, given)
    value, gradient = _laplace(given, found), jnp.zeros_like(found.point)
    duals, own = found.inverse.duals(pattern) / 2, 1
    if given.weighted is not None and given.weights is not None:
        more, gradient = jax.value_and_grad(given.weighted)(found.point)
        weights = jnp.broadcast_to(given.weights[:, None], pattern.blocks.shape)
        value, duals, own = value + more, duals * pattern.joined(weights, jnp.zeros(0), size), 0
    if given.rule is not None:
        curvature = found.inverse.local[:, 0, 0] ** -2
        more, slopes = jax.value_and_grad(_correction, (1, 2))(given, found.point, curvature)
        value, gradient = value + more, gradient + slopes[0]
        duals += pattern.joined(slopes[1][:, None], jnp.zeros(0), size)

    def add(number: Array, gradient: Array) -> Array:
        # After a pass for each probe, one more adds f's own gradient and that through the mode.
        last = number == pattern.num_probes
        moved = found.inverse.times(pattern, gradient[given.inner])
        first = given.along(jnp.where(last, -moved, duals[jnp.minimum(number, len(duals) - 1)]))
        second = given.along(pattern.probe(number, size))

        return gradient + given.joint.derive(
            third_derivative, (found.point, first, second, last, own)
        )

    gradient = lax.fori_loop(0, pattern.num_probes + 1, add, gradient)
    return value, (gradient[given.outer] * tangents[0]).sum()


def third_derivative(function: Callable[[Array], Array]) -> Callable[[PyTree], Array]:
    """The gradient of a second derivative along two directions, or for the `last`, of a first."""

    def total(point: Array, first: Array, second: Array, last: Array, own: int) -> Array:
        def slope(point: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (point,), (first,))

        (value, change), (_, product) = jax.jvp(slope, (point,), (second,))
        return product + last * (own * value + change)

    return lambda arguments: jax.grad(total)(*arguments)


_product, _mode = program(_hessian_product), program(mode)


def product(joint: PointFunction, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """The joint objective's Hessian times a direction."""
    (traced, padding), dtype = joint.unwrapped, jnp.result_type(float)
    pair = (padding.pad(part.astype(dtype)) for part in (point, direction))
    return padding.crop(_product(traced, *pair)).astype(float)


def mixed_products(given: Inputs, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How the gradient by the effects changes along each row of `directions` in the parameters."""
    steps = Padding(given.outer, len(point)).pad(directions)
    return np.array([product(given.joint, point, step)[given.inner] for step in steps])
