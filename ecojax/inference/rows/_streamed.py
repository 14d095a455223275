"""An objective whose rows stay on the host, and visit the devices a few at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np

from ecojax.inference.compile._function import Code, PointFunction, add
from ecojax.inference.compile._placement import Placement
from ecojax.inference.compile._threads import Call
from ecojax.inference.rows._layout import Rows, Shape, lay_out
from ecojax.inference.rows._rows import RowSum
from ecojax.kernels._scaling import Scaling

# Small batches travel together, about this many rows at a time.
_LOAD = 2**15
_MOST_BATCHES = 64


@dataclass(frozen=True)
class Streamed(PointFunction):
    """It is never an argument of `jit`. Its pieces are, and each block of those is one batch."""

    rest: PointFunction
    terms: PointFunction
    rows: Rows
    placement: Placement
    #: Of a piece.
    shape: Shape
    #: In one pass over the rows.
    num_batches: int
    #: The sum of the counts, on all processes.
    weight: float

    @classmethod
    def of(
        cls, rest: PointFunction, rows: Rows, scaling: Scaling, placement: Placement
    ) -> "Streamed":
        assert placement.batch_size is not None
        own = [len(rows.counts) / len(placement.local), float(rows.counts.sum(dtype=float))]
        shares, weights = np.transpose(placement.gather(own))
        size = math.ceil(min(placement.batch_size / len(placement.devices), shares.max()))
        batches = math.ceil(shares.max() / size)
        capacity = min(max(_LOAD // size, 1), _MOST_BATCHES)
        terms, shape = rows.terms(size, scaling), Shape(size, capacity, capacity)
        code = Code((rest.code, terms.code), terms.code.function)
        return cls(None, code, rest, terms, rows, placement, shape, batches, weights.sum())

    def piece(self, chosen: np.ndarray | slice, count: int) -> RowSum:
        """The chosen rows on the devices, in `count` batches."""
        arrays, counts = [a[chosen] for a in self.rows.arrays], self.rows.counts[chosen]
        if not len(counts):  # Another process has more rows.
            arrays, counts = [a[:1] for a in self.rows.arrays], 0 * self.rows.counts[:1]
        shape = self.shape._replace(used=count)
        laid = lay_out(arrays, counts, shape, self.placement)
        return RowSum.of(self.rest, self.terms, laid, shape, self.placement.mesh, threads=1)

    def loads(self) -> list[tuple[slice, int]]:
        """One pass over the rows: each piece's places among them, and its number of batches."""
        starts = [*range(0, self.num_batches, self.shape.capacity), self.num_batches]
        edges = [-(-start * len(self.rows.counts) // self.num_batches) for start in starts]
        pairs = zip(edges, edges[1:], np.diff(starts).tolist(), strict=False)
        return [(slice(low, high), count) for low, high, count in pairs]

    def later_calls(self, point: np.ndarray) -> list[Call]:
        return []

    @property
    def host_driven(self) -> bool:
        return True

    def total(self, function: Callable[[PointFunction], Any]) -> Any:
        results = (
            function(self.piece(chosen, count).part(0, count, once=float(not i)))
            for i, (chosen, count) in enumerate(self.loads())
        )
        # The next piece is made ready while the devices work on this one.
        return add(result for result, _ in pairwise(chain(results, [None])))
