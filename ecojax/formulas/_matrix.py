"""A design matrix in blocks, each on the axes along which it varies, and its moments.

The full matrix, with a row for each cell of the grid, is not needed for a fit: `moments` works
from the blocks, a chunk of rows at a time.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ecojax.formulas._cells import collapse

MAX_COLUMNS = 2_000
_CHUNK_CELLS = 2**16
#: From a shape, the weights of the cells of some rows, summed onto its axes.
_Weights = Callable[[tuple[int, ...]], np.ndarray]


class Block(NamedTuple):
    """One term. It adds `((basis @ beta[columns])[index] * values).sum(-1)` to the predictor.

    `index` (int32, the grid's rank) is the combined level of its factors, and `values` (the grid's
    rank, then C) the products of its numbers. Either is None if the term has none. `basis` is
    shaped (L, C, columns), with L = 1 without `index` and C = 1 without `values`.
    """

    index: np.ndarray | None  # type: ignore[assignment]
    values: np.ndarray | None
    basis: np.ndarray
    columns: slice


@dataclass(frozen=True, eq=False)
class Matrix:
    """The blocks and the offset of a linear predictor. Every array is finite.

    The predictor is defined where all the masks in `known` are true. It is not where a variable
    is missing, a level is not in the fit, or a column that the fit dropped would be other than 0,
    as on the unused diagonal of `state:to`. There the blocks add up to nothing meaningful.
    """

    blocks: list[Block]
    offset: np.ndarray | None
    known: list[np.ndarray]

    def dense(self, shape: tuple[int, ...]) -> np.ndarray:
        """The matrix, shaped (*shape, columns), without the offset and with 0 where not known."""
        dense = np.zeros((*shape, max((block.columns.stop for block in self.blocks), default=0)))
        for index, values, basis, columns in self.blocks:
            for c in range(basis.shape[1]):
                codes = basis[0 if index is None else index, c]
                dense[..., columns] += codes if values is None else codes * values[..., c, None]
        for known in self.known:
            np.copyto(dense, 0.0, where=~known[..., None])
        return dense


class _Piece(NamedTuple):
    """A block on some rows, with an index even if it has no factor. Columns lead in `values`."""

    index: np.ndarray  # type: ignore[assignment]
    values: np.ndarray
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.index.shape, self.values.shape[1:])


def _chunks(
    blocks: list[Block], used: np.ndarray, counts: np.ndarray
) -> Iterator[tuple[_Weights, list[_Piece]]]:
    """Weights that sum to 1 over all chunks of rows, and the blocks on each chunk."""
    one = (1,) * used.ndim
    whole = [
        _Piece(
            np.zeros(one, np.int32) if index is None else index,
            np.ones((1, *one)) if values is None else np.moveaxis(values, -1, 0),
            len(basis),
        )
        for index, values, basis, _ in blocks
    ]
    grid = np.broadcast_shapes(used.shape, *{piece.shape for piece in whole})
    shares = counts / (math.prod(grid) // used.size)
    step = max(_CHUNK_CELLS // math.prod(grid[1:]), 1)
    for start in range(0, len(used), step):
        rows = slice(start, start + step)
        pieces = [
            _Piece(
                index[rows] if len(index) > 1 else index,
                values[:, rows] if values.shape[1] > 1 else values,
                size,
            )
            for index, values, size in whole
        ]
        weights = np.repeat(shares[rows], used[0].size).reshape(-1, *used.shape[1:])
        weights *= used[rows]
        yield cache(partial(collapse, np.broadcast_to(weights, (len(weights), *grid[1:])))), pieces


def _totals(index: np.ndarray, size: int, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of `weights * values` at each level of `index`."""
    axes = list(range(index.ndim))
    kept = [axis for axis in axes if index.shape[axis] > 1]
    if values.size == 1:
        sums = collapse(weights, index.shape) * values.item()
    else:
        sums = np.einsum(weights, axes, values, axes, kept)
    return np.bincount(index.ravel(), sums.ravel(), minlength=size)


def _centred(
    piece: _Piece, block: Block, centre: np.ndarray, weights: _Weights
) -> list[np.ndarray]:
    """The numbers less their mean at each level, and then, with factors, a constant."""
    features = []
    if block.values is not None:
        unused = weights(piece.shape) == 0
        for values, means in zip(piece.values, centre.T, strict=True):
            features.append(values - means[piece.index])
            np.copyto(features[-1], 0, where=unused)
    if block.index is not None:
        features.append(np.ones((1,) * piece.index.ndim))
    return features


def _level_means(
    blocks: list[Block], used: np.ndarray, counts: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each block, the share of each level (L), and the mean of its numbers there (L, C)."""
    shares = [np.zeros(len(block.basis)) for block in blocks]
    sums = [np.zeros(block.basis.shape[:2]) for block in blocks]
    for weights, pieces in _chunks(blocks, used, counts):
        for piece, share, total in zip(pieces, shares, sums, strict=True):
            by_entry = weights(piece.index.shape).ravel()
            share += np.bincount(piece.index.ravel(), by_entry, minlength=piece.size)
            for c, values in enumerate(piece.values):
                total[:, c] += _totals(piece.index, piece.size, weights(piece.shape), values)
    return shares, [t / np.where(s > 0, s, 1)[:, None] for s, t in zip(shares, sums, strict=True)]


def moments(
    blocks: list[Block], used: np.ndarray, counts: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The total weight of the used cells, and the columns' mean and covariance (over n) in them.

    Rows are weighted by `counts`. Numbers are centred before they are multiplied, so that large
    units lose no digits.
    """
    width = blocks[-1].columns.stop if blocks else 0
    mean, covariance = np.zeros(width), np.zeros((width, width))
    weight = float(np.einsum("ij,i->", used.reshape(len(used), -1), counts))
    if not weight:
        return weight, mean, covariance
    counts = counts / weight
    shares, centres = _level_means(blocks, used, counts)
    # A column less its mean is linear in the features of `_centred`, with these loadings.
    loadings = []
    for block, share, centre in zip(blocks, shares, centres, strict=True):
        by_level = np.einsum("lc,lck->lk", centre, block.basis)
        mean[block.columns] = share @ by_level / share.sum()
        loading = [] if block.values is None else list(block.basis.transpose(1, 0, 2))
        constant = [] if block.index is None else [by_level - mean[block.columns]]
        loadings.append(loading + constant)

    varying = [i for i, loading in enumerate(loadings) if loading]
    products: dict[tuple[int, int], np.ndarray] = {}
    for weights, pieces in _chunks(blocks, used, counts):
        features = {i: _centred(pieces[i], blocks[i], centres[i], weights) for i in varying}
        shapes = [piece.shape for piece in pieces]
        for i, j in itertools.combinations_with_replacement(varying, 2):
            a, b = pieces[i], pieces[j]
            joint, size = a.index * b.size + b.index, a.size * b.size
            cell_weights = weights(tuple(map(max, shapes[i], shapes[j])))
            if (i, j) not in products:
                products[i, j] = np.zeros((len(features[i]), len(features[j]), size))
            plain = blocks[i].index is None and blocks[j].index is None and shapes[i] == shapes[j]
            # For a few columns, waking the threads of a matrix product costs more than it saves.
            if plain and products[i, j].size > 4:
                left, right = (np.reshape(features[k], (len(features[k]), -1)) for k in (i, j))
                products[i, j][..., 0] += left * cell_weights.ravel() @ right.T
                continue
            for c, left in enumerate(features[i]):
                weighted = cell_weights * left
                for d, right in enumerate(features[j]):
                    products[i, j][c, d] += _totals(joint, size, weighted, right)

    for (i, j), product in products.items():
        left, right = np.concatenate(loadings[i]), np.concatenate(loadings[j])
        sizes = len(blocks[i].basis), len(blocks[j].basis)
        table = product.reshape(*product.shape[:2], *sizes)
        part = left.T @ table.transpose(0, 2, 1, 3).reshape(len(left), len(right)) @ right
        part = (part + part.T) / 2 if i == j else part
        covariance[blocks[i].columns, blocks[j].columns] = part
        covariance[blocks[j].columns, blocks[i].columns] = part.T
    return weight, mean, covariance
