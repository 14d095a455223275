"""The covariance of random effects, given the parameters and the effects that many rows share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from ecojax.inference.sparse._cholesky import Cholesky, Structure


@dataclass(frozen=True)
class LocalCovariance:
    """That of effects in independent blocks: ``factor @ factor.T`` for each."""

    #: Their places in a point, shaped (blocks, width), and padded with the point's length.
    places: np.ndarray
    factor: np.ndarray

    def scatter(self, noise: np.ndarray, size: int) -> np.ndarray:
        """Points of this covariance, from standard `noise` shaped (..., blocks, width)."""
        points = np.zeros((*noise.shape[:-2], size + 1))
        points[..., self.places] = np.einsum("bij,...bj->...bi", self.factor, noise)
        return points[..., :size]

    def loadings(self, gradients: np.ndarray) -> np.ndarray:
        """For rows of gradients, the derivatives with respect to that noise."""
        padded = np.pad(gradients, ((0, 0), (0, 1)))
        return np.asarray(np.einsum("bij,nbi->nbj", self.factor, padded[:, self.places]))

    def times(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance times each row of `gradients`."""
        return self.scatter(self.loadings(gradients), gradients.shape[1])

    def variances(self, gradients: sparse.csr_array) -> np.ndarray:
        """Those of values that each depend on few effects, from the rows of their gradients."""
        noise = np.arange(self.places.size).reshape(self.places.shape)
        where = map(np.ravel, np.broadcast_arrays(self.places[..., None], noise[:, None]))
        size = gradients.shape[1]
        root = sparse.csr_array((self.factor.ravel(), tuple(where)), (size + 1, noise.size))
        return np.asarray((gradients @ root[:size]).power(2).sum(1))

    def scaled(self, ratio: float) -> Self:
        """With every variance multiplied by `ratio`."""
        return replace(self, factor=self.factor * ratio**0.5)

    def as_independent(self) -> "LocalCovariance":
        """With the same covariance in each block, and none between them."""
        return LocalCovariance(self.places, self.factor)


@dataclass(frozen=True)
class LinkedCovariance(LocalCovariance):
    """That of blocks which a field links: the inverse of a sparse precision matrix.

    `factor` still gives the covariance within each block. The matrix's variables are the `places`
    that are not padding, in order.
    """

    #: The two variables of each entry of one triangle, shaped (2, entries), and its value.
    pairs: np.ndarray
    entries: np.ndarray
    #: Where each variable lies in a plane, which guides the factorisation.
    positions: np.ndarray

    @cached_property
    def _cholesky(self) -> Cholesky:
        structure = Structure(self.pairs[0], self.pairs[1], self.positions, np.zeros(0, int))
        return Cholesky(structure, structure.summed(self.entries))

    def scatter(self, noise: np.ndarray, size: int) -> np.ndarray:
        real, points = self.places < size, np.zeros((*noise.shape[:-2], size))
        found = self._cholesky.backward(noise[..., real].reshape(-1, len(self.positions)))
        points[..., self.places[real]] = found.reshape(*noise.shape[:-2], -1)
        return points

    def loadings(self, gradients: np.ndarray) -> np.ndarray:
        real = self.places < gradients.shape[1]
        found, own = np.zeros((len(gradients), *real.shape)), gradients[:, self.places[real]]
        if (moved := own.any(1)).any():
            found[np.flatnonzero(moved)[:, None], *np.nonzero(real)] = self._cholesky.forward(
                own[moved]
            )
        return found

    def variances(self, gradients: sparse.csr_array) -> np.ndarray:
        found, real = super().variances(gradients), self.places < gradients.shape[1]
        own, block = gradients[:, self.places[real]], np.nonzero(real)[0]
        own.eliminate_zeros()
        row = np.repeat(np.arange(len(found)), np.diff(own.indptr))
        mixed = np.unique(row[block[own.indices] != block[own.indices[own.indptr[row]]]])
        if len(mixed):
            found[mixed] = self._cholesky.variances(own[mixed])
        return found

    def scaled(self, ratio: float) -> Self:
        return replace(super().scaled(ratio), entries=self.entries / ratio)
