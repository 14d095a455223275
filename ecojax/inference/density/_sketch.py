"""The sites and sizes of a model, from a trace in which nothing is computed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Site, Trace
from ecojax.inference.rows._decomposition import largest


class Sketch(NamedTuple):
    """Each parameter's part of a point, each site's shape, and the largest observed site's size."""

    #: Each parameter's part of a point, and the shapes of all values.
    slices: dict[str, slice]
    shapes: dict[str, tuple[int, ...]]
    #: The rows of the largest observed site, and the cells in each.
    largest: tuple[int, int]


def sketch(run: Callable[..., Trace], data: list[Array]) -> Sketch:
    sizes: list[tuple[int, int]] = []
    slices: dict[str, slice] = {}
    shapes: dict[str, tuple[int, ...]] = {}

    def choose(site: Site, transform: Any, shape: tuple[int, ...]) -> Array:
        start = max((part.stop for part in slices.values()), default=0)
        free = transform.inverse_shape(shape)
        # JAX may trace the body of a scan twice, and traces both branches of a cond.
        slices.setdefault(site["name"], slice(start, start + math.prod(free)))
        return jnp.zeros(free)

    def outline(arrays: list[Array]) -> None:
        trace = run(choose, arrays=arrays)
        shapes.update({name: value.shape for name, value in _sites.values(trace).items()})
        sizes.append(largest(trace))

    try:
        jax.eval_shape(outline, data)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "The model needs the value of an array while it is traced. Use jax.numpy on "
            "parameters and on the arrays in `data`, and pass sizes as Python ints. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    return Sketch(slices, shapes, sizes[0])
