"""The delta method: standard errors of any function of the parameters, from their covariance.

A `Covariance` has a basis of directions, each regular, confounded or leading to a boundary. A
value's variance is the sum of its squared derivatives along the regular ones, weighted by their
variances. The same sums over the other kinds show whether it has a standard error at all.
`delta_method` differentiates a function itself, and `from_slopes` takes derivatives that the caller
has. `linearize` gives whole gradients, from which `covariance_matrix` has the covariances too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._evaluation import BLOCK, Arrays, gradients
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostFunction
from ecojax.inference.compile._programs import program
from ecojax.inference.compile._threads import Call
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._local_covariance import LocalCovariance

# With more coordinates than this, `linearize` takes each gradient in reverse mode.
_MOST_FORWARD = 500


class StandardErrors(NamedTuple):
    """Each site's estimates, with the fields of `Uncertainty`."""

    estimates: Arrays
    standard_errors: Arrays
    confounded: Arrays
    boundary: Arrays

    def without_errors(self, dtype: np.dtype) -> "StandardErrors":
        """The estimates alone, as `delta_method` gives them for a point that is no maximum."""
        errors = {name: np.full(one.shape, np.nan, dtype) for name, one in self.estimates.items()}
        unflagged = {name: np.zeros(one.shape, bool) for name, one in errors.items()}
        return StandardErrors(self.estimates, errors, unflagged, unflagged)


class Uncertainty(NamedTuple):
    """Of an array of values. One that is confounded or on a boundary has NaN as its error."""

    standard_error: np.ndarray
    confounded: np.ndarray
    boundary: np.ndarray


def delta_method(
    function: PointFunction, point: np.ndarray, covariance: Covariance | None
) -> StandardErrors:
    """A function's results at a point, with their standard errors: NaN without a `covariance`."""
    directions = basis_of(covariance, len(point)).T
    estimates, squares = _summed_squares(function, point, directions, _weights(covariance))
    if covariance is not None and covariance.local is not None:
        for name, variance in _local_variances(function, point, covariance.local).items():
            squares[name] = squares[name] + np.multiply.outer([1, 0, 0, 1], variance)
    found = {name: _uncertainty(sums, jnp.result_type(float)) for name, sums in squares.items()}
    return StandardErrors(
        {name: np.array(value) for name, value in estimates.items()},
        {name: one.standard_error for name, one in found.items()},
        {name: one.confounded for name, one in found.items()},
        {name: one.boundary for name, one in found.items()},
    )


def from_slopes(
    slopes: np.ndarray,
    covariance: Covariance | None,
    dtype: np.dtype,
    local: np.ndarray | None = None,
) -> Uncertainty:
    """The delta method, given any `local` variance that the values have from random effects.

    The first axis of `slopes` has their derivatives along each column of `basis_of(covariance)`.
    """
    sums = _weighted_squares(slopes, _weights(covariance))
    return _uncertainty(
        sums if local is None else sums + np.multiply.outer([1, 0, 0, 1], local), dtype
    )


def linearize(
    function: PointFunction, name: str, point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values of one result, counted flat, and a row for the gradient of each."""
    forward = len(point) <= _MOST_FORWARD
    directions = np.eye(len(point), len(point) if forward else 1)
    value, rows = _evaluation.slopes(function, name, point, directions)
    value = np.ravel(value).astype(float)
    rows = rows.reshape(len(rows), len(value)).T.astype(float)
    if not forward:
        blocks = np.array_split(np.arange(len(value)), -(-len(value) // BLOCK))
        rows = np.vstack([gradients(function, name, point, chosen) for chosen in blocks])
    # An infinite value, such as the link of a fixed probability of 1, is a constant.
    return value, np.where(np.isinf(value)[:, None], 0, rows)


def from_gradients(rows: np.ndarray, covariance: Covariance | None, dtype: np.dtype) -> Uncertainty:
    """The delta method for values whose gradients are `rows`."""
    slopes, local = (rows @ basis_of(covariance, rows.shape[1])).T, None
    if covariance is not None and covariance.local is not None:
        local = (covariance.local.loadings(rows) ** 2).sum((1, 2))
    return from_slopes(slopes, covariance, dtype, local)


def covariance_matrix(
    rows: np.ndarray, covariance: Covariance | None, dtype: np.dtype
) -> np.ndarray:
    """That of values whose gradients are `rows`. It is NaN for one without a standard error."""
    if covariance is None:
        return np.full((len(rows), len(rows)), np.nan)
    loadings = rows @ covariance.factor
    if covariance.local is not None:
        loadings = np.c_[loadings, covariance.local.loadings(rows).reshape(len(rows), -1)]
    unknown = np.isnan(from_gradients(rows, covariance, dtype).standard_error)
    return np.where(unknown | unknown[:, None], np.nan, loadings @ loadings.T)


def basis_of(covariance: Covariance | None, size: int) -> np.ndarray:
    """The directions to differentiate along, in columns, for points of that `size`."""
    return np.zeros((size, 1)) if covariance is None else covariance.basis


def later_calls(function: PointFunction, point: np.ndarray) -> list[Call]:
    """The call that `delta_method` will make, so that it can be compiled ahead."""
    if isinstance(function, HostFunction):
        return []
    parts = (np.zeros((len(point), width), point.dtype) for width in (len(point), 4))
    return [(_squares, (function, point, *parts))]


def _weights(covariance: Covariance | None) -> np.ndarray:
    """A row for each direction: its variance, whether confounded, whether on a boundary, and 1."""
    if covariance is None:
        return np.full((1, 4), np.nan)
    ones = np.ones(len(covariance.variance))
    return np.c_[covariance.variance, covariance.confounded, covariance.boundary, ones]


@np.errstate(all="ignore")
def _weighted_squares(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    # Not by BLAS, which may skip a slope of 0 and so lose a weight of NaN.
    return np.einsum("dw,d...->w...", weights, slopes**2)


def _uncertainty(sums: np.ndarray, dtype: np.dtype) -> Uncertainty:
    """From the sums of squared derivatives, weighted by each column of `_weights`."""
    variance, confounded, boundary, total = sums
    least = total * (1e-8 if dtype == np.float64 else 1e-3)
    confounded, boundary = np.asarray(confounded > least), np.asarray(boundary > least)
    error = np.where(confounded | boundary, np.nan, np.sqrt(variance))
    return Uncertainty(error, confounded, np.asarray(boundary & ~confounded))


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
            sums[name] += _weighted_squares(slope, weights[part])
    return values, {name: total.astype(function.dtype) for name, total in sums.items()}


def _local_variances(function: PointFunction, point: np.ndarray, local: LocalCovariance) -> Arrays:
    """The variance that the random effects, given the parameters, add to each value.

    One direction serves all blocks at once, for every value that depends on one block alone. Random
    signs show the values that depend on several, which take a gradient each.
    """
    (count, width), dtype = local.places.shape, jnp.result_type(float)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (3, count))
    signs[0] = 1
    # With a row for each binary digit, any two blocks differ in sign at least once.
    digits = 1 - 2.0 * (np.arange(count) >> np.arange(count.bit_length())[:, None] & 1)
    trials, weights, apart = [], np.ones((width, 1), dtype), local.as_independent()
    for sign in np.vstack([signs, digits]):
        steps = apart.scatter(np.eye(width)[:, None] * sign[:, None], len(point)).astype(dtype)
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
