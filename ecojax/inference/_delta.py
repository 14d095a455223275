"""Standard errors and intervals for any function of the parameters, from the curvature."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from ecojax.inference._curvature import Geometry
from ecojax.inference._frozen import Frozen

Arrays = dict[str, np.ndarray]

# Points go through a function in blocks of this many.
_BLOCK = 64


class Spread(NamedTuple):
    """By site. A value that moves along a direction that is not regular has no standard error."""

    estimates: Arrays
    standard_errors: Arrays
    confounded: Arrays
    boundary: Arrays


def spread(function: Frozen, point: np.ndarray, geometry: Geometry | None) -> Spread:
    """Without a `geometry`, there are only the estimates."""
    dtype, size = jnp.result_type(float), len(point)
    basis, weights = np.eye(size), np.full((size, 4), np.nan)
    if geometry is not None:
        basis = geometry.basis
        weights = np.c_[geometry.variance, geometry.confounded, geometry.boundary, np.ones(size)]
    arguments = (np.asarray(part, dtype) for part in (point, basis.T, weights))
    estimates, squares = jax.device_get(_squares(function, *arguments))
    share = 1e-8 if dtype == np.float64 else 1e-3
    result = Spread({name: np.array(value) for name, value in estimates.items()}, {}, {}, {})
    for name, (variance, confounded, boundary, total) in squares.items():
        result.confounded[name] = np.asarray(confounded > share * total)
        result.boundary[name] = np.asarray(boundary > share * total) & ~result.confounded[name]
        unknown = result.confounded[name] | result.boundary[name]
        result.standard_errors[name] = np.where(unknown, np.nan, np.sqrt(variance))
    return result


def interval(
    function: Frozen, point: np.ndarray, geometry: Geometry, name: str, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Wald limits, made on the unconstrained scale and carried through the function.

    Each value is read at the two points of the confidence ellipsoid that move it most. For an
    inverse link of a linear predictor, that is the usual interval on the link scale.
    """
    dtype, factor = jnp.result_type(float), geometry.factor
    centre, slopes = jax.device_get(
        _slopes(function, name, point.astype(dtype), factor.astype(dtype))
    )
    slopes = np.nan_to_num(slopes.reshape(len(point), -1).astype(float))
    size = np.linalg.norm(slopes, axis=0)
    steps = (factor @ (slopes / np.where(size > 0, size, 1))).T * ndtri(0.5 + level / 2)
    limits = [np.ravel(centre)]
    for points in (point - steps, point + steps):
        own = [np.zeros(0)]
        for block, values in blocks(function, points, (name,)):
            flat = values[name].reshape(len(block), -1)
            own.append(flat[np.arange(len(block)), np.array(block)])
        limits.append(np.concatenate(own))
    return np.min(limits, 0).reshape(centre.shape), np.max(limits, 0).reshape(centre.shape)


def blocks(
    function: Frozen, points: np.ndarray, names: tuple[str, ...]
) -> Iterator[tuple[range, Arrays]]:
    """The named values at many points, a block of them at a time."""
    for start in range(0, len(points), _BLOCK):
        block = range(start, min(start + _BLOCK, len(points)))
        padded = points[np.minimum(np.arange(start, start + _BLOCK), len(points) - 1)]
        values = jax.device_get(_at_each(function, names, padded.astype(jnp.result_type(float))))
        yield block, {name: values[name][: len(block)] for name in names}


def at_each(function: Frozen, points: np.ndarray, names: tuple[str, ...]) -> Arrays:
    """The named values at points with any leading axes."""
    flat = points.reshape(-1, points.shape[-1])
    results: Arrays = {}
    for block, values in blocks(function, flat, names):
        for name, value in values.items():
            if name not in results:
                results[name] = np.empty((len(flat), *value.shape[1:]), value.dtype)
            results[name][block.start : block.stop] = value
    return {k: v.reshape(points.shape[:-1] + v.shape[1:]) for k, v in results.items()}


@jax.jit(static_argnums=1)
def _at_each(function: Frozen, names: tuple[str, ...], points: Array) -> dict[str, Array]:
    values = jax.vmap(function)(points)
    return {name: values[name] for name in names}


@jax.jit(static_argnums=1)
def _slopes(function: Frozen, name: str, point: Array, directions: Array) -> tuple[Array, Array]:
    value, change = jax.linearize(lambda point: function(point)[name].astype(point.dtype), point)
    return value, jax.vmap(change)(directions.T)


@jax.jit
def _squares(
    function: Frozen, point: Array, directions: Array, weights: Array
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
