"""A ready model's formulas as one dense design matrix, over every cell of every parameter.

In this form a formula is data: its code depends on the family and on the shapes of the grids alone.
A fixed value is an offset without coefficients, and a cell without a value has an offset of NaN.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.models import _links
from ecojax.models._family import Link
from ecojax.models._predictor import Predictor, sharing


class Slot(NamedTuple):
    """The cells of a parameter in one row, or those of the parameters that share a choice."""

    names: tuple[str, ...]
    link: Link
    shape: tuple[int, ...]


class Design(NamedTuple):
    """The cells of all slots lie one after another, flat."""

    #: Shaped (coefficients, cells, rows) and (cells, rows).
    matrix: np.ndarray
    offset: np.ndarray
    #: For each multinomial logit, its fixed chances or NaN, shaped (rows, *slot).
    pinned: dict[str, np.ndarray]


def slots(predictors: Mapping[str, Predictor]) -> tuple[Slot, ...]:
    found = []
    for group in sharing(predictors):
        grid = group[0].grid
        shape = np.broadcast_shapes(*(one.grid.shape for one in group))[1:]
        found.append(Slot(tuple(one.name for one in group), grid.link, shape))
    return tuple(found)


def num_cells(layout: Sequence[Slot]) -> int:
    return sum(math.prod(slot.shape) for slot in layout)


def design(
    predictors: Mapping[str, Predictor],
    layout: Sequence[Slot],
    cells: Mapping[str, Any],
    num_rows: int,
    *,
    conditioned: bool,
) -> Design:
    """From each predictor's `cells`, which have `num_rows` rows or one.

    The matrix multiplies the coefficients as they are reported, or if `conditioned`, the
    coordinates in which the fitters work.
    """
    edges = np.cumsum([0, *(len(p.columns) for p in predictors.values())])
    columns = dict(zip(predictors, map(slice, edges, edges[1:]), strict=True))
    matrix = np.zeros((edges[-1], num_cells(layout), num_rows))
    offset, pinned, start = np.zeros(matrix.shape[1:]), {}, 0
    for names, link, shape in layout:
        part = slice(start, start := start + math.prod(shape))
        # Views with the axes of a grid.
        own_matrix = np.moveaxis(matrix[:, part].reshape(-1, *shape, num_rows), (0, -1), (-1, 0))
        own_offset = np.moveaxis(offset[part].reshape(*shape, num_rows), -1, 0)
        for name in names:
            predictor, own = predictors[name], cells[name]
            free = free_cells(predictor, own)
            if predictor.columns:
                found = _matrix(predictor, own, conditioned)
                np.copyto(own_matrix[..., columns[name]], found, where=free[..., None])
            if own["offset"] is not None:
                own_offset += np.where(free, own["offset"], 0)
            if own["known"] is not None:
                own_offset += np.where(own["known"], 0, np.nan)
        pins = [cells[name]["pinned"] for name in names if cells[name]["pinned"] is not None]
        if link == "multinomial logit":
            pinned[names[0]] = np.broadcast_to(reduce(np.fmin, pins, np.nan), own_offset.shape)
        elif pins:
            with np.errstate(divide="ignore"):
                own_offset[...] = _links.with_pins(own_offset, pins[0], link, np)
    return Design(matrix, offset, pinned)


def free_cells(predictor: Predictor, cells: Mapping[str, Any]) -> np.ndarray:
    """The cells to which a formula applies."""
    free = ~np.asarray(predictor.idle)
    return np.asarray(free if cells["pinned"] is None else free & np.isnan(cells["pinned"]))


def links(
    predictors: Array,
    pinned: Mapping[str, Array],
    layout: Sequence[Slot],
    effects: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """Each parameter on its link scale, from the linear predictors shaped (cells, rows).

    `effects` has what random terms add to each parameter.
    """
    found, start = dict[str, Array](), 0
    for names, link, shape in layout:
        part = predictors[start : (start := start + math.prod(shape))]
        eta = jnp.moveaxis(part.reshape(*shape, -1), -1, 0)
        eta = sum((effects[name] for name in names if effects and name in effects), eta)
        # A value that is fixed at the edge of its range may have no finite derivative.
        eta = jnp.where(jnp.isfinite(eta), eta, lax.stop_gradient(eta))
        found |= dict.fromkeys(names, _links.with_pins(eta, pinned.get(names[0]), link, jnp))
    return found


def _matrix(predictor: Predictor, cells: Mapping[str, Any], conditioned: bool) -> np.ndarray:
    """One formula's columns, on the axes of the grid along which any of them varies."""
    assert predictor.design is not None
    basis = predictor.basis if conditioned else np.eye(len(predictor.columns))
    total: Any = 0
    for block, index, values in zip(
        predictor.design.matrix.blocks, cells["index"], cells["values"], strict=False
    ):
        slopes = (block.basis @ basis[block.columns])[0 if index is None else index]
        if values is None:
            total = total + slopes[..., 0, :]
        else:
            total = total + np.einsum("...c,...cn->...n", values, slopes)
    return total
