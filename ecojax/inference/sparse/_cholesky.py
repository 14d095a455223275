"""The Cholesky factor of a sparse matrix, and the entries of its inverse where it has its own.

SciPy has neither, and the libraries that do need a compiler. This is the multifrontal method (Duff
and Reid 1983), in which LAPACK works on a dense *front* for each group of variables, and the
recursion of Takahashi, Fagan and Chin (1973) for the inverse. Every product goes through SciPy's
BLAS, since NumPy's has a second pool of threads that would wait on the same cores.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ecojax.inference.sparse._dissection import dissect

# `variances` takes this many rows at a time.
_ROWS = 2048


class _Front(NamedTuple):
    """A group of variables, and the later ones that their elimination links. All are renumbered."""

    own: slice
    later: np.ndarray
    #: Each child's number, and where its `later` variables lie in this front.
    children: list[tuple[int, np.ndarray]]
    #: The matrix's distinct entries in its own columns, and their flat places in the front.
    entries: slice
    places: np.ndarray

    @property
    def num_own(self) -> int:
        return int(self.own.stop - self.own.start)

    @property
    def size(self) -> int:
        return self.num_own + len(self.later)


class Structure:
    """The plan for factorising any symmetric matrix that has its entries at `rows` and `columns`.

    An entry stands for its mirror image too, and repeated entries add up. Each variable has a row
    of `positions` in a plane. Those in `last`, which may be linked to all, are eliminated last.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, positions: np.ndarray, last: np.ndarray
    ) -> None:
        size = len(positions)
        keys = np.minimum(rows, columns).astype(np.int64) * size + np.maximum(rows, columns)
        keys, entry = np.unique(keys, return_inverse=True)
        pairs, free = np.array(np.divmod(keys, size), np.int32), ~np.isin(np.arange(size), last)
        edges = pairs[:, (pairs[0] != pairs[1]) & free[pairs].all(0)]
        groups = [*dissect(positions, np.flatnonzero(free), edges), (last, 1)]
        #: The variables in their order of elimination.
        self.order = np.concatenate([members for members, _ in groups])
        column, row = np.sort(self.order.argsort()[pairs], axis=0)
        by_column = column.argsort(kind="stable")
        column, row = column[by_column], row[by_column]
        #: The two variables of each distinct entry, and which of those each given entry is.
        self.pairs, self.entry = pairs[:, by_column], by_column.argsort().astype(np.int32)[entry]
        self.fronts, waiting, start = list[_Front](), list[int](), 0
        for members, count in groups:
            own = slice(start, start := start + len(members))
            entries = slice(*column.searchsorted([own.start, own.stop]))
            below = [waiting.pop() for _ in range(count)]
            linked = np.concatenate([row[entries], *(self.fronts[i].later for i in below)])
            later = np.unique(linked[linked >= own.stop])
            whole = np.r_[own, later]
            children = [(i, whole.searchsorted(self.fronts[i].later)) for i in below]
            places = (column[entries] - own.start) * len(whole) + whole.searchsorted(row[entries])
            waiting.append(len(self.fronts))
            self.fronts.append(_Front(own, later, children, entries, places))

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The distinct entries, from values for the `rows` and `columns` as they were given."""
        return np.bincount(self.entry, values, self.pairs.shape[1])


class Cholesky:
    """The factor L of a matrix ``L @ L.T``, from its distinct entries.

    It raises `numpy.linalg.LinAlgError` unless the matrix is positive definite. Vectors are the
    rows of arrays, and their noise, like L's columns, is in the order of elimination.
    """

    def __init__(self, structure: Structure, values: np.ndarray) -> None:
        self.structure, self.log_determinant = structure, 0.0
        #: For each front that has variables: the inverse of L's diagonal block, and the one below.
        self._blocks: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        updates: dict[int, np.ndarray] = {}
        for number, front in enumerate(structure.fronts):
            count, flat = front.num_own, np.zeros(front.size**2)
            flat[front.places] = values[front.entries]
            for child, places in front.children:
                np.add.at(flat, _square(places, front.size), updates.pop(child).ravel("F"))
            matrix = flat.reshape(front.size, front.size).T
            updates[number] = matrix[count:, count:]
            if not count:
                continue
            root, failed = lapack.dpotrf(matrix[:count, :count], lower=True)
            if failed or not np.isfinite(root.diagonal()).all():
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self.log_determinant += 2 * np.log(root.diagonal()).sum()
            inverse, below = lapack.dtrtri(root, True, overwrite_c=True)[0], matrix[count:, :count]
            if len(below):
                below = blas.dtrmm(1, inverse, below, side=1, lower=True, trans_a=True)
                updates[number] = blas.dsyrk(-1, below, 1, updates[number], lower=True)
            self._blocks[number] = inverse, below if len(below) else np.zeros((0, count))

    def forward(self, vectors: np.ndarray) -> np.ndarray:
        """The inverse of L times each vector."""
        x = np.array(vectors.T[self.structure.order], float, order="C")
        for number, (inverse, below) in self._blocks.items():
            front = self.structure.fronts[number]
            x[front.own] = own = _times(inverse, x[front.own])
            x[front.later] -= _times(below, own)
        return x.T

    def backward(self, noise: np.ndarray) -> np.ndarray:
        """The inverse of L.T times each vector, whose covariance is then the matrix's inverse."""
        x = np.array(noise.T, float, order="C")
        for number, (inverse, below) in reversed(self._blocks.items()):
            front = self.structure.fronts[number]
            x[front.own] = _times(inverse.T, x[front.own] - _times(below.T, x[front.later]))
        found = np.empty_like(x)
        found[self.structure.order] = x
        return found.T

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The matrix's inverse times each vector."""
        return self.backward(self.forward(vectors))

    def variances(self, rows: sparse.csr_array) -> np.ndarray:
        """``row @ inverse @ row`` for sparse rows, each of which visits only some fronts."""
        rows, found = rows[:, self.structure.order], np.zeros(rows.shape[0])
        filled = np.flatnonzero(np.diff(rows.indptr))
        # Rows that start near each other visit the same fronts.
        filled = filled[np.minimum.reduceat(rows.indices, rows.indptr[filled]).argsort()]
        for start in range(0, len(filled), _ROWS):
            chosen = filled[start : start + _ROWS]
            found[chosen] = self._squared_lengths(rows[chosen].tocsc())
        return found

    def _squared_lengths(self, rows: sparse.csc_array) -> np.ndarray:
        """Those of `forward`, by passing up the tree the rows that have been reached."""
        found, passed = np.zeros(rows.shape[0]), dict[int, tuple[np.ndarray, np.ndarray]]()
        variable = np.repeat(np.arange(rows.shape[1]), np.diff(rows.indptr))
        for number, front in enumerate(self.structure.fronts):
            given = slice(rows.indptr[front.own.start], rows.indptr[front.own.stop])
            parts = [(places, *passed.pop(i)) for i, places in front.children if i in passed]
            active = np.unique(np.concatenate([rows.indices[given], *(part[1] for part in parts)]))
            if not len(active):
                continue
            x, count = np.zeros((front.size, len(active))), front.num_own
            own = variable[given] - front.own.start, active.searchsorted(rows.indices[given])
            x[own] = rows.data[given]
            for places, reached, update in parts:
                x[np.ix_(places, active.searchsorted(reached))] += update
            if count:
                inverse, below = self._blocks[number]
                solved = _times(inverse, x[:count])
                found[active] += (solved**2).sum(0)
                x[count:] -= _times(below, solved)
            passed[number] = active, x[count:]
        return found

    def selected_inverse(self) -> np.ndarray:
        """The inverse's values at the matrix's distinct entries."""
        fronts, found = self.structure.fronts, np.zeros(self.structure.pairs.shape[1])
        known = {len(fronts) - 1: np.zeros((0, 0))}
        for number, front in reversed(list(enumerate(fronts))):
            count, flat = front.num_own, np.zeros(front.size**2)
            matrix = flat.reshape(front.size, front.size).T  # Only its lower triangle counts.
            matrix[count:, count:] = later = known.pop(number)
            if count:
                inverse, below = self._blocks[number]
                matrix[:count, :count] = lapack.dlauum(inverse, lower=True)[0]
                if len(below):
                    slopes = blas.dtrmm(1, inverse, below, side=1, lower=True)
                    matrix[count:, :count] = cross = blas.dsymm(-1, later, slopes, lower=True)
                    matrix[:count, :count] -= _times(slopes.T, cross)
            found[front.entries] = flat[front.places]
            for child, places in front.children:
                known[child] = matrix.T.take(places, 0).take(places, 1).T
        return found


def _square(places: np.ndarray, size: int) -> np.ndarray:
    """The flat places of those rows and columns, in a matrix of that size."""
    return (size * places[:, None] + places).ravel()


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """``a @ b``, without copying a matrix that is stored by rows."""
    if not a.size or not b.size:
        return np.zeros((len(a), b.shape[1]))
    left, right = (not one.flags.f_contiguous for one in (a, b))
    return np.asarray(
        blas.dgemm(1, a.T if left else a, b.T if right else b, trans_a=left, trans_b=right)
    )
