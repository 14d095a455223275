"""The sparse Hessian of effects of which some are Markov fields, and its log determinant.

The data may curve the wrong way, as at a site that is nearly sure to be occupied but has no
detection. Let N be the diagonal matrix that would make up for that, and l the eigenvalues of
``N / (H + N)``. The log determinant of the Hessian H is that of H + N plus ``sum(log(1 - l))``,
which has no lower limit, and among many sites a search will find such a pole. Here that sum is
``-sum(log(1 + l))``, which is the same to first order: the log determinant is taken as twice that
of H + N, less that of H + 2 N.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecojax.inference.density._markov import MarkovField
from ecojax.inference.laplace._sparsity import SparsityPattern
from ecojax.inference.optimize._local_covariance import LinkedCovariance, LocalCovariance
from ecojax.inference.sparse._cholesky import Cholesky, Structure

# A negative curvature as slight as this is rounding.
_SLIGHT = 1e-6


class FieldPrior(NamedTuple):
    """One field's precision matrix ``R.T @ R``, at one range."""

    #: The places among the effects of each row's entries in R, those, and their derivatives.
    columns: np.ndarray
    root: np.ndarray
    slopes: np.ndarray

    def _times(self, entries: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("ij,ij->i", entries, effects[self.columns]))

    def _transposed(self, entries: np.ndarray, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.columns.ravel(), (entries * vector[:, None]).ravel(), size)

    def added(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        """What it adds to the joint objective, and to its gradient by the effects."""
        white, own = self._times(self.root, effects), self.columns[:, -1]
        gradient = self._transposed(self.root, white, len(effects))
        gradient[own] -= effects[own]
        squares = (white**2 - effects[own] ** 2).sum()
        return squares / 2 - np.log(self.root[:, -1]).sum(), gradient

    def by_range(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        """The derivatives of those by the coordinate of the range."""
        white, change = self._times(self.root, effects), self._times(self.slopes, effects)
        cross = self._transposed(self.root, change, len(effects))
        cross += self._transposed(self.slopes, white, len(effects))
        return (white * change - self.slopes[:, -1] / self.root[:, -1]).sum(), cross

    def products(self, *, slopes: bool = False) -> np.ndarray:
        """What each row of R adds to one triangle of the matrix, or the derivatives of that."""
        (i, j), root = np.tril_indices(self.root.shape[1]), self.root
        if slopes:
            return np.ravel(root[:, i] * self.slopes[:, j] + self.slopes[:, i] * root[:, j])
        found = root[:, i] * root[:, j]
        found[:, -1] -= 1
        return np.ravel(found)


class Normal(NamedTuple):
    """A normal approximation to the effects: its centre, and the Hessian that is its precision."""

    point: np.ndarray
    #: The whole negative log density there.
    value: float
    #: The Hessian's distinct entries, and its factor.
    entries: np.ndarray
    cholesky: Cholesky
    #: The joint objective's gradient by the effects, and the diagonal of its own Hessian.
    gradient: np.ndarray
    curvature: np.ndarray


def shortfall(curvature: np.ndarray) -> np.ndarray:
    """How far the data's own part of the joint objective's curvature is below 0."""
    return np.asarray((1 - curvature).clip(0))


class LinkedHessian:
    """Where the Hessian of `size` effects has entries: in a `pattern`, and in fields' priors."""

    def __init__(
        self,
        pattern: SparsityPattern,
        size: int,
        fields: Sequence[MarkovField],
        starts: Sequence[int],
    ) -> None:
        """Each field's coordinates lie together among the effects, from its place in `starts`."""
        self.pattern, self.size, self._fields = pattern, size, fields
        self._columns = [one.columns + np.int32(at) for one, at in zip(fields, starts, strict=True)]
        blocks, border = pattern
        i, j = np.tril_indices(blocks.shape[1])
        real = (blocks[:, i] < size) & (blocks[:, j] < size)
        rank = np.full(size, len(border))
        rank[border] = np.arange(len(border))
        edge, linked = np.nonzero(rank >= np.arange(len(border))[:, None])
        #: Each of the pattern's entries in one triangle: its probe, and its row in that product.
        self.probed = (
            np.r_[np.broadcast_to(j, real.shape)[real], blocks.shape[1] + edge],
            np.r_[blocks[:, i][real], linked],
        )
        rows, columns = [self.probed[1]], [np.r_[blocks[:, j][real], border[edge]]]
        for own in self._columns:
            i, j = np.tril_indices(own.shape[1])
            rows.append(own[:, i].ravel())
            columns.append(own[:, j].ravel())
        self._ends = np.cumsum([len(part) for part in rows])[:-1]
        self._positions = self._placed()
        every = (np.concatenate(parts, dtype=np.int32) for parts in (rows, columns))
        self.structure = Structure(next(every), next(every), self._positions, border)
        #: The distinct entries on the diagonal, in the order of the effects.
        self.diagonal = np.flatnonzero(np.equal(*self.structure.pairs))
        self.diagonal = self.diagonal[self.structure.pairs[0, self.diagonal].argsort()]

    def _placed(self) -> np.ndarray:
        """The effects' positions. One that is in no field lies with the fields of its block."""
        positions, blocks = np.full((self.size + 1, 2), np.nan), self.pattern.blocks
        for one, columns in zip(self._fields, self._columns, strict=True):
            positions[columns[:, -1]] = one.positions
        own = positions[blocks]
        positions[blocks] = np.where(np.isnan(own), np.fmax.reduce(own, 1, keepdims=True), own)
        return np.asarray(np.nan_to_num(positions[:-1]))

    def priors(self, ranges: np.ndarray) -> list[FieldPrior]:
        """The fields' priors, at the coordinates of their ranges."""
        parts = zip(self._fields, self._columns, ranges, strict=True)
        return [FieldPrior(columns, *one.root(float(at))) for one, columns, at in parts]

    def of_priors(self, priors: Sequence[FieldPrior]) -> np.ndarray:
        """What they add to each distinct entry."""
        parts = [np.zeros(self._ends[0]), *(prior.products() for prior in priors)]
        return self.structure.summed(np.concatenate(parts))

    def of_probes(self, products: np.ndarray) -> np.ndarray:
        """The same for the joint objective, from its Hessian's product with each probe."""
        entry, count = self.structure.entry[: self._ends[0]], self.structure.pairs.shape[1]
        return np.bincount(entry, products[self.probed], count)

    def factorized(self, entries: np.ndarray, ridge: np.ndarray | float) -> Cholesky:
        """The factor of the Hessian with a `ridge` added to its diagonal."""
        raised = entries.copy()
        raised[self.diagonal] += ridge
        return Cholesky(self.structure, raised)

    def log_determinant(
        self, mode: Normal, priors: Sequence[FieldPrior]
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Half the log determinant, and what its gradient needs of the inverse.

        That is a row to weight each probe's product, and each prior's part by its own range.
        """

        def of(cholesky: Cholesky) -> tuple[float, np.ndarray]:
            return cholesky.log_determinant / 2, self.halved_inverse(cholesky)

        short, in_field = np.zeros(self.size), np.concatenate([c[:, -1] for c in self._columns])
        short[in_field] = shortfall(mode.curvature[in_field])
        if (negative := self.diagonal[short > _SLIGHT]).size:
            short[short <= _SLIGHT] = 0
            once, twice = (of(self.factorized(mode.entries, k * short)) for k in (1, 2))
            value, inverse = 2 * once[0] - twice[0], 2 * once[1] - twice[1]
            by_data = inverse.copy()
            by_data[negative] = twice[1][negative]
        else:
            value, inverse = of(mode.cholesky)
            by_data = inverse
        duals = np.zeros((self.pattern.num_probes, self.size))
        duals[self.probed] = by_data[self.structure.entry[: self._ends[0]]]
        return value, duals, self.by_range(inverse, priors)

    def halved_inverse(self, cholesky: Cholesky) -> np.ndarray:
        """The derivative of half the log determinant by each distinct entry."""
        inverse = cholesky.selected_inverse()
        inverse[self.diagonal] /= 2  # Any other entry stands for its mirror image too.
        return inverse

    def by_range(self, slopes: np.ndarray, priors: Sequence[FieldPrior]) -> np.ndarray:
        """The derivative by each prior's range, of a function with `slopes` by those entries."""
        pairs = zip(np.split(self.structure.entry, self._ends)[1:], priors, strict=True)
        return np.array([(slopes[own] * prior.products(slopes=True)).sum() for own, prior in pairs])

    def covariance(self, normal: Normal) -> tuple[LocalCovariance, np.ndarray]:
        """The `local` and `shared` parts of the inverse, as `Conditional` describes them."""
        cholesky, entries = normal.cholesky, normal.entries
        (blocks, border), size = self.pattern, self.size
        shared = cholesky.backward(np.eye(len(border), size, size - len(border))).T
        products = np.zeros((self.pattern.num_probes, size + 1))
        products[self.probed] = cholesky.selected_inverse()[self.structure.entry[: self._ends[0]]]
        own = np.pad(shared, ((0, 1), (0, 0)))[blocks]
        within = np.moveaxis(products[: blocks.shape[1], blocks], 0, -1) - own @ own.mT
        values, vectors = np.linalg.eigh(within)  # That reads the lower triangle.
        factor = vectors * np.sqrt(values.clip(0))[:, None] * (blocks < size)[..., None]
        inside, number = blocks[blocks < size], np.full(size, -1, np.int32)
        number[inside] = np.arange(len(inside))
        pairs = number[self.structure.pairs]
        kept = (pairs >= 0).all(0)
        matrix = pairs[:, kept], entries[kept], self._positions[inside]
        return LinkedCovariance(blocks, factor, *matrix), shared
