"""Coordinates in which a formula's coefficients are easy to fit."""

import numpy as np

from ecojax.data._chunks import chunks
from ecojax.formulas import Design
from ecojax.formulas._cells import collapse
from ecojax.models.terms._coefficients import Places


def spreads(design: Design) -> np.ndarray:
    """Each column's standard deviation, or its size if it is constant."""
    deviation, size = np.sqrt(np.diag(design.covariance).clip(0)), np.abs(design.mean)
    return np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1))


def conditioning(design: Design, used: np.ndarray, levels: Places, bounded: set[int]) -> np.ndarray:
    """The basis whose coordinates are fitted. Coefficients with `bounded` priors stay as they are.

    Each numeric column is made orthogonal to the indicators and to those before it, and of size 1.
    """
    mean = design.mean
    centred = bool(levels) and not bounded & set(levels)
    moments = design.covariance if centred else design.covariance + np.outer(mean, mean)
    scale = spreads(design) if centred else np.sqrt(np.diag(moments))
    moments = moments / np.outer(scale, scale)
    basis = _by_cell(design, used, bounded)
    done = [i for i in np.flatnonzero(design.indicator) if i not in bounded]
    for i in (i for i in np.flatnonzero(~design.indicator) if i not in bounded):
        slopes = np.linalg.lstsq(moments[np.ix_(done, done)], moments[done, i], rcond=1e-12)[0]
        left = moments[i, i] - moments[done, i] @ slopes
        if left > 1e-12:
            basis[done, i] = -slopes / scale[done] * scale[i]
            done.append(i)
        if centred:
            basis[list(levels), i] -= mean @ basis[:, i]
        basis[:, i] /= scale[i] * (np.sqrt(left) if left > 1e-12 else 1)
    return basis


def _examples(index: np.ndarray, size: int, used: np.ndarray) -> np.ndarray:
    """For each level of `index`, the flat position of a used cell that has it, or -1."""
    used, cells = np.broadcast_to(collapse(used, index.shape), index.shape), np.full(size, -1)
    for rows in chunks(index.shape):
        places = np.flatnonzero(used[rows])
        cells[index[rows].ravel()[places]] = places + rows.start * index[0].size
        if cells.min() >= 0:
            break
    return cells


def _by_cell(design: Design, used: np.ndarray, bounded: set[int]) -> np.ndarray:
    """Give each cell of the largest factor term its own coordinate, in place of a contrast.

    A cell on the boundary then moves one coordinate only, even if it is the reference.
    """
    everything = np.arange(len(design.columns))
    terms = [
        (set(name.split(":")) - {"Intercept"}, block)
        for name, block in zip(design.terms, design.matrix.blocks, strict=True)
        if block.values is None and not bounded & set(everything[block.columns])
    ]
    basis = np.eye(len(everything))
    for factors, block in sorted(terms, key=lambda term: -len(term[1].basis)):
        margins = [other for names, other in terms if names <= factors]
        if block.index is None or len(margins) == 1:
            continue
        shape = block.index.shape
        cells = _examples(block.index, len(block.basis), used)
        places = np.unravel_index(cells[cells >= 0], shape)
        rows = np.hstack(
            [
                one.basis[np.broadcast_to(0 if one.index is None else one.index, shape)[places], 0]
                for one in margins
            ]
        )
        rows = design.statistics.unique(np.column_stack([np.flatnonzero(cells >= 0), rows]))[:, 1:]
        rows = rows[np.argsort((rows * np.arange(1, rows.shape[1] + 1)).max(1))]
        if rows.shape[0] == rows.shape[1] and np.array_equal(np.triu(rows), np.eye(len(rows))):
            columns = np.concatenate([everything[one.columns] for one in margins])
            basis[np.ix_(columns, columns)] = np.linalg.inv(rows).round()
            break
    return basis
