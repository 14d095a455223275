"""An order of elimination for a sparse matrix whose variables lie in a plane.

This is nested dissection (George 1973): halve the region, set aside the fewest variables that
separate the halves, and do the same in each half. The positions affect only the speed.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# A region with no more variables than this is left as one dense block.
_LEAF = 128


def dissect(
    positions: np.ndarray, members: np.ndarray, edges: np.ndarray
) -> Iterator[tuple[np.ndarray, int]]:
    """Groups of the `members` in their order of elimination, each with its number of children.

    A group comes after its children, which no edge links. `edges` is shaped (2, edges).
    """
    side = np.zeros(len(positions), np.int8)

    def within(members: np.ndarray, edges: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        if len(members) <= _LEAF or 4 * edges.shape[1] > len(members) ** 2:
            yield members, 0
            return
        own = positions[members]
        axis, middle = np.ptp(own, axis=0).argmax(), len(members) // 2
        order = members[np.argpartition(own[:, axis], middle)]
        side[order[:middle]], side[order[middle:]] = 0, 1
        ends = side[edges]
        cut = edges[:, ends[0] != ends[1]]
        separator = _cover(*np.where(side[cut[0]] == 0, cut, cut[::-1]))
        side[separator] = 2
        ends = side[edges]
        halves = [(members[side[members] == k], edges[:, (ends == k).all(0)]) for k in (0, 1)]
        for half in halves:
            yield from within(*half)
        yield separator[positions[separator, 1 - axis].argsort()], 2

    return within(members, edges)


def _cover(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The fewest vertices that touch every edge of a bipartite graph, by König's theorem."""
    if not len(left):
        return left
    (rows, i), (columns, j) = (np.unique(ends, return_inverse=True) for ends in (left, right))
    count, i, j = len(rows), i.astype(np.int32), j.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(i)), (i, j)), (count, len(columns)))
    partner = csgraph.maximum_bipartite_matching(graph, perm_type="row")
    # From the unmatched rows, along any edge to a column and back along that column's match.
    free = np.setdiff1d(np.arange(count), partner)
    starts = np.r_[i[partner[j] >= 0], np.full(len(free), count)].astype(np.int32)
    ends = np.r_[partner[j][partner[j] >= 0], free].astype(np.int32)
    paths = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (count + 1, count + 1))
    reached = np.zeros(count + 1, bool)
    reached[csgraph.breadth_first_order(paths, count, return_predecessors=False)] = True
    return np.r_[rows[~reached[:count]], columns[np.unique(j[reached[i]])]]
