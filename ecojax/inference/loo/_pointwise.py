"""The log-likelihood of each row at each draw, reduced a block of rows at a time."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ecojax.inference.compile import _threads
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._placement import Placement
from ecojax.inference.compile._programs import with_static
from ecojax.inference.density._objective import Objective
from ecojax.inference.loo._cubature import AffineMap, integrate
from ecojax.inference.rows._layout import block_size
from ecojax.kernels._scaling import Scaling

# A block holds at most this many log-likelihoods, and each thread has one block.
_BLOCK, _MOST_THREADS = 8_000_000, 4
# A compiled call takes this many steps through the draws, or else that many for one node.
_STEPS, _STEPS_AT_NODE = 64, 4
# Log-likelihoods are reduced this many at a time, which stay in the cache.
_PIECE = 250_000


@dataclass(frozen=True)
class RowGroup:
    """Rows whose log-likelihood one function gives."""

    #: Their numbers among all rows, and the row of `arrays` that stands for each.
    rows: np.ndarray
    kinds: np.ndarray
    arrays: Sequence[np.ndarray]
    #: As in `Rows`. With effects of its own, a block has one more array, of their coordinates,
    #: and the result includes their log density.
    terms: Callable[[int, Scaling], PointFunction]
    #: The size of a row's work.
    cells: int
    #: Roughly where each row's own effects lie, if there are any.
    start: AffineMap | None = None


class Units(NamedTuple):
    """The animals or sites of a fit."""

    parts: list[RowGroup]
    #: How many each row stands for, and whether the row counts at all.
    counts: np.ndarray
    included: np.ndarray
    #: What one is called, and where the user finds a row, with its record.
    noun: str
    describe: Callable[[int], str]
    #: The sites that are integrated out, and those that are too large for that.
    integrated: list[str]
    too_large: list[str]
    #: The observed sites that are added to another by row, and those that have no rows.
    added: Sequence[str] = ()
    left_out: Sequence[str] = ()
    #: The observed sites that are scored, and if there is one, the axes that count its rows.
    sites: Sequence[str] = ("y",)
    axes: tuple[int, ...] = (0,)
    #: The sites whose values for single rows are correlated, and so are not integrated out.
    correlated: Sequence[str] = ()


#: Takes log-likelihoods shaped (row, chain, draw) to some statistics of each row.
Reducer = Callable[[np.ndarray], Sequence[np.ndarray]]


def reduced(units: Units, points: np.ndarray, reducer: Reducer) -> np.ndarray:
    """The statistics of every row, and lastly the error of its integral. Run it in the context.

    A row has NaN if its log-likelihood is not finite at some draw.
    """
    parts = [_of_part(part, points, reducer)[:, part.kinds] for part in units.parts]
    found = np.concatenate(parts, 1)
    return found[:, np.argsort(np.concatenate([part.rows for part in units.parts]))]


def at_draws(units: Units, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihoods of some `rows`, which may repeat, shaped (chain, draw, row).

    Also the error of the integral of every row of the units, which is NaN as in `reduced`.
    """
    logs = np.empty((points.shape[0] * points.shape[1], len(rows)))
    error = np.empty(len(units.counts))
    for part in units.parts:
        found = _of_part(part, points, lambda block: list(block.reshape(len(block), -1).T))
        error[part.rows], kinds = found[-1, part.kinds], np.full(len(error), -1)
        kinds[part.rows] = part.kinds
        places = np.flatnonzero(kinds[rows] >= 0)
        chosen = kinds[rows[places]]
        for into, draw in zip(logs, found[:-1], strict=True):
            into[places] = draw[chosen]
    return logs.reshape(*points.shape[:2], -1), error


def record_text(record: ArrayLike) -> str:
    """As in a MARK file, with a dot for a gap."""
    cells = ["." if np.isnan(cell) else f"{cell:g}" for cell in np.ravel(record).astype(float)]
    text = ("" if all(len(cell) == 1 for cell in cells) else " ").join(cells)
    return text if len(text) <= 40 else f"{text[:37]} etc."


def _of_part(part: RowGroup, points: np.ndarray, reducer: Reducer) -> np.ndarray:
    """What `reduced` gives for one group's distinct rows, which go through in blocks on threads."""
    count, flat = len(part.arrays[0]), points.reshape(-1, points.shape[2])
    # Inside a problem's context, the default device is the one that it runs on.
    lanes = block_size(part.cells, Placement.of())
    blocks = -(-count // max(min(lanes, _BLOCK // len(flat)), 1))
    if part.start is not None:  # Even a few integrals are worth sharing among threads.
        blocks = max(blocks, min(count // 8, _MOST_THREADS))
    size = -(-count // blocks)
    width = min(max(lanes // size, 1), len(flat))
    steps = min(_STEPS if part.start is None else _STEPS_AT_NODE, -(-len(flat) // width))
    terms = Objective(partial(part.terms, size))

    def of_block(start: int) -> np.ndarray:
        rows = np.minimum(np.arange(start, start + size), count - 1)
        logs, error = _block(part, rows, flat, terms, width, width * steps)
        bad = ~np.isfinite(logs).all(1)
        logs[bad] = 0
        pieces = np.array_split(logs, min(-(-logs.size // _PIECE), size))
        found = np.hstack([reducer(one.reshape(-1, *points.shape[:2])) for one in pieces])
        return np.where(bad, np.nan, np.vstack([found, error]))

    starts, threads = range(0, count, size), min(_threads.cores(), _MOST_THREADS)
    rounds = (starts[i : i + threads] for i in range(0, len(starts), threads))
    return np.hstack([one for r in rounds for one in _threads.each(of_block, r)])


def _block(
    part: RowGroup, rows: np.ndarray, points: np.ndarray, terms: Objective, width: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Some rows at all draws, `length` draws to a call, and the mean error of their integrals."""
    block = [jnp.asarray(array[rows]) for array in part.arrays]

    def at_nodes(
        some: Array, frame: AffineMap | None, nodes: Collection[np.ndarray | None]
    ) -> np.ndarray:
        """Shaped (node, draw, row). As in the sampler, NaN counts as impossible."""
        placed = jax.tree.map(lambda array: np.asarray(array, some.dtype), frame)

        def tile(node: np.ndarray | None, function: PointFunction) -> np.ndarray:
            return np.asarray(_tile(width, function, some, block, placed, node))

        logs = np.empty((len(nodes), len(some), len(rows)))
        for node, found in zip(nodes, logs, strict=True):
            found[:] = terms.retry(partial(tile, node), lambda tiled: (tiled < np.inf).all())
            found[np.isnan(found) | (found == np.inf)] = -np.inf
        return logs

    logs, error = np.empty((len(rows), len(points))), np.zeros(len(rows))
    start = part.start and AffineMap(*(array[rows] for array in part.start))
    for first in range(0, len(points), length):
        count = min(length, len(points) - first)
        some = jnp.asarray(points[first + np.arange(length) % count])
        evaluate = partial(at_nodes, some)
        if start is None:
            found = evaluate(None, [None])[0]
        else:
            frame = AffineMap(*(np.broadcast_to(array, (length, *array.shape)) for array in start))
            found, change, frame = integrate(evaluate, frame)
            start, error = frame.overall(), error + change * count / len(points)
        logs[:, first : first + count] = found[:count].T
    return logs, error


@with_static(1)
def _tile(
    width: int,
    terms: PointFunction,
    points: Array,
    block: list[Array],
    frame: AffineMap | None,
    node: np.ndarray | None,
) -> Array:
    """The log-likelihoods of a block at some draws, with any own effects at one node."""
    own = [] if frame is None else [frame.centre + (frame.factor * node).sum(-1)]
    size = None if width == 1 else width
    return lax.map(lambda at: terms(at[0], *block, *at[1:]), (points, *own), batch_size=size)
