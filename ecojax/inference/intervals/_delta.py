"""Standard errors for any function of the parameters, from the curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._evaluation import BLOCK, Arrays, gradients
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostFunction
from ecojax.inference.compile._programs import program
from ecojax.inference.compile._threads import Call
from ecojax.inference.optimize._curvature import BlockCovariance, Covariance


class StandardErrors(NamedTuple):
    """By site. A value that moves along a direction that is not regular has no standard error."""

    estimates: Arrays
    standard_errors: Arrays
    confounded: Arrays
    boundary: Arrays


def delta_method(
    function: PointFunction, point: np.ndarray, covariance: Covariance | None
) -> StandardErrors:
    """Without a `covariance`, there are only the estimates."""
    dtype, (basis, weights) = jnp.result_type(float), directions(covariance, len(point))
    estimates, squares = _summed_squares(function, point, basis.T, weights)
    if covariance is not None and covariance.local is not None:
        for name, variance in _local_variances(function, point, covariance.local).items():
            squares[name] = squares[name] + np.multiply.outer([1, 0, 0, 1], variance)
    found = {name: errors(sums, dtype) for name, sums in squares.items()}
    parts = ({name: one[i] for name, one in found.items()} for i in range(3))
    return StandardErrors({name: np.array(value) for name, value in estimates.items()}, *parts)


def later_calls(function: PointFunction, point: np.ndarray) -> list[Call]:
    """What `delta_method` compiles."""
    if isinstance(function, HostFunction):
        return []
    parts = (np.zeros((len(point), width), point.dtype) for width in (len(point), 4))
    return [(_squares, (function, point, *parts))]


def directions(covariance: Covariance | None, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A basis, and the weights that turn squared derivatives along it into what `errors` takes."""
    if covariance is None:
        return np.zeros((size, 1)), np.full((1, 4), np.nan)
    return covariance.basis, np.c_[
        covariance.variance,
        covariance.confounded,
        covariance.boundary,
        np.ones(len(covariance.variance)),
    ]


def errors(sums: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard errors, and which values are confounded and which on a boundary."""
    variance, confounded, boundary, total = sums
    least = total * (1e-8 if dtype == np.float64 else 1e-3)
    confounded, boundary = np.asarray(confounded > least), np.asarray(boundary > least)
    error = np.where(confounded | boundary, np.nan, np.sqrt(variance))
    return error, confounded, np.asarray(boundary & ~confounded)


def _summed_squares(
    function: PointFunction, point: np.ndarray, directions: np.ndarray, weights: np.ndarray
) -> tuple[Arrays, Arrays]:
    """What `squares_along` gives, as NumPy arrays."""
    if not isinstance(function, HostFunction):
        dtype = jnp.result_type(float)
        arguments = (np.asarray(part, dtype) for part in (point, directions, weights))
        return jax.device_get(_squares(function, *arguments))
    values = function.at(point)
    sums = {name: np.zeros((weights.shape[1], *value.shape)) for name, value in values.items()}
    for part in (slice(start, start + BLOCK) for start in range(0, len(directions), BLOCK)):
        for name, slope in function.slopes(point, directions[part]).items():
            with np.errstate(all="ignore"):
                # Not by BLAS, which may skip a slope of 0 and so lose a weight of NaN.
                sums[name] += np.einsum("dw,d...->w...", weights[part], slope**2)
    return values, {name: total.astype(function.dtype) for name, total in sums.items()}


def _local_variances(function: PointFunction, point: np.ndarray, local: BlockCovariance) -> Arrays:
    """One direction serves all blocks at once, for every value that depends on one block alone.

    Random signs show the values that depend on several, which take a gradient each.
    """
    (count, width), dtype = local.places.shape, jnp.result_type(float)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, count))
    signs[0] = 1
    # With a row for each binary digit, any two blocks differ in sign at least once.
    digits = 1 - 2.0 * (np.arange(count) >> np.arange(count.bit_length())[:, None] & 1)
    trials, weights = [], np.ones((width, 1), dtype)
    for sign in np.vstack([signs, digits]):
        steps = local.scatter(np.eye(width)[:, None] * sign[:, None], len(point)).astype(dtype)
        trials.append(_summed_squares(function, point, steps, weights)[1])
    variances = {}
    for name, first in trials[0].items():
        found = np.array([trial[name].ravel() for trial in trials], float)
        variance, mixed = found[0], np.flatnonzero(np.ptp(found, 0) > 1e-6 * found[0])
        for start in range(0, len(mixed), BLOCK):
            chosen = mixed[start : start + BLOCK]
            loadings = local.loadings(gradients(function, name, point, chosen))
            variance[chosen] = (loadings**2).sum((1, 2))
        variances[name] = variance.reshape(first.shape[1:])
    return variances


def squares_along(
    function: PointFunction, point: Array, directions: Array, weights: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values, and weighted sums of their squared derivatives along the directions."""

    def real(point: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        values = function(point)
        return {name: value.astype(point.dtype) for name, value in values.items()}, values

    def add(sums: dict[str, Array], now: tuple[Array, Array]) -> tuple[dict[str, Array], None]:
        slopes = change(now[0])
        return {k: v + jnp.tensordot(now[1], slopes[k] ** 2, 0) for k, v in sums.items()}, None

    _, change, values = jax.linearize(real, point, has_aux=True)
    sums = {k: jnp.zeros((weights.shape[1], *v.shape), point.dtype) for k, v in values.items()}
    return values, lax.scan(add, sums, (directions, weights))[0]


_squares = program(squares_along)
