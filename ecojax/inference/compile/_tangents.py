"""Exact derivatives of a function with many results, one direction at a time."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.inference.compile import _function
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostFunction
from ecojax.inference.compile._programs import program


def along(function: PointFunction, point: np.ndarray, direction: np.ndarray, *block: Any) -> Any:
    """The results, and their derivatives along a direction."""
    if isinstance(function, HostFunction):
        return function.at(point), function.slopes(point, direction)
    (traced, padding), dtype = function.unwrapped, jnp.result_type(float)
    pair = (padding.pad(part.astype(dtype)) for part in (point, direction))
    return jax.device_get(_along(traced, *pair, *block))


def call(function: PointFunction, point: np.ndarray, *block: Any) -> Any:
    """The results of a function that need not have a derivative."""
    traced, padding = function.unwrapped
    return jax.device_get(
        _function.call(traced, padding.pad(point.astype(jnp.result_type(float))), *block)
    )


def value_at(function: PointFunction, point: np.ndarray, *block: Any) -> Any:
    """The results alone, from the code that `along` compiles."""
    return along(function, point, np.zeros(len(point)), *block)[0]


def jacobian(
    function: PointFunction, point: np.ndarray, columns: Iterable[int], *block: Any
) -> Any:
    """The results' derivatives with respect to some coordinates, which are on a last axis."""
    places = np.arange(len(point))
    if isinstance(function, HostFunction):
        return function.slopes(point, np.array(list(columns))[:, None] == places).T
    slopes = [along(function, point, places == column, *block)[1] for column in columns]
    return jax.tree.map(lambda *parts: np.stack(parts, -1, dtype=float), *slopes)


@program
def _along(function: PointFunction, point: Array, direction: Array, *block: Array) -> Any:
    return jax.jvp(lambda point: function(point, *block), (point,), (direction,))
