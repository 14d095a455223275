"""One chain between compiled calls: its state, its random numbers and its warm-up.

As in Stan, warm-up estimates the mass matrix in windows of doubling length, while dual averaging
in `_kernel.py` tunes the step size.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ecojax.inference.nuts._kernel import COLUMNS, Task, Tuning, controls

#: The most iterations in one compiled call, between which progress shows and Ctrl-C works.
CHUNK = 50
# The last iterations of warm-up tune only the step size.
_LAST = 50
# Added to the variances of a window, which are about 1, to keep its covariances invertible.
_RIDGE = 1e-6


class Settings(NamedTuple):
    """The options of NUTS that all chains share."""

    num_warmup: int
    target_accept: float
    max_tree_depth: int
    dense_mass: bool


class Chain(NamedTuple):
    """All that decides a chain's future, in warm-up or after it, as NumPy arrays."""

    #: The words that with the iteration give that iteration's random numbers.
    key: np.ndarray
    iteration: np.ndarray
    #: As in `Task`.
    start: np.ndarray
    tuning: np.ndarray
    #: A square root of the mass matrix, or of its diagonal, and its inverse transposed.
    root: np.ndarray
    factor: np.ndarray
    #: Of the positions and the gradients in this window of warm-up, where the metric is round:
    #: their number, their means, and their sums of squares about those.
    window_count: np.ndarray
    means: np.ndarray
    squares: np.ndarray

    @classmethod
    def at(
        cls,
        key: np.ndarray,
        iteration: int,
        start: np.ndarray,
        step_size: float | np.ndarray,
        root: np.ndarray,
        settings: Settings,
    ) -> "Chain":
        """A chain at the beginning of a window, or after warm-up."""
        log_step = np.log(step_size)
        tuning = Tuning(step_size, log_step, 0, 0, log_step + np.log(2), settings.target_accept)
        root = np.ascontiguousarray(root, float)
        window = np.array(0), np.zeros((2, len(root))), np.zeros((2, *root.shape))
        tuned = np.array(tuning, start.dtype), root, inverse_transpose(root)
        return cls(key, np.array(iteration), start, *tuned, *window)

    def next_call_length(self, settings: Settings) -> int:
        """How many iterations the next call may take."""
        ends = (*_windows(settings.num_warmup), settings.num_warmup, self.iteration + CHUNK)
        return int(min(end for end in ends if end > self.iteration) - self.iteration)

    def task(self, count: int, settings: Settings, halting: bool = False) -> Task:
        """The kernel's arguments for the next `count` iterations. See `controls` for `halting`."""
        dtype, width = self.start.dtype, len(self.root) + 1
        # Raw bits, since NumPy promises that those never change.
        stream = np.random.PCG64(self.key.tolist()).advance(int(self.iteration) * width)
        raw = stream.random_raw((count, width))
        noise, bits = np.zeros((CHUNK, width - 1), dtype), np.zeros(CHUNK, np.uint32)
        noise[:count] = ndtri(((raw[:, 1:] >> 12) + 0.5) * 2.0**-52)
        bits[:count] = raw[:, 0] >> 32
        tunes = bool(self.iteration < settings.num_warmup)
        packed = controls(count, settings.max_tree_depth, tunes=tunes, halts=halting and not tunes)
        return Task(self.start, self.factor.astype(dtype), self.tuning, noise, bits, packed)

    def after(self, rows: np.ndarray, tuning: np.ndarray, settings: Settings) -> "Chain":
        """The chain after the iterations that gave `rows`."""
        if not len(rows):
            return self
        iteration, windows = int(self.iteration) + len(rows), _windows(settings.num_warmup)
        start = rows[-1, : len(self.start)].copy()
        chain = self._with_window_moments(rows) if windows and iteration <= windows[-1] else self
        chain = chain._replace(iteration=np.array(iteration), start=start, tuning=tuning)
        if iteration not in windows and iteration != settings.num_warmup:
            return chain
        root, change = chain._adapted_metric()
        step_size = np.exp(Tuning(*tuning).mean_log_step)
        fresh = Chain.at(self.key, iteration, start, step_size, root, settings)
        # Tuning afresh takes many small steps, which a slight change of metric does not call for.
        # Done last, it leaves the step on the safe side of the target, as in Stan.
        anew = change > 2 or iteration >= settings.num_warmup - _LAST
        return fresh if anew else fresh._replace(tuning=tuning)

    @np.errstate(over="ignore", invalid="ignore")
    def _with_window_moments(self, rows: np.ndarray) -> "Chain":
        """The chain with the draws that moved added to its window, by Chan's pairwise update."""
        size = len(self.root)
        points = np.vstack([self.start[:size], rows[:, :size]])
        moved = rows[(points[1:] != points[:-1]).any(1), : 1 - len(COLUMNS)].astype(float)
        if not len(moved):
            return self
        positions, gradients = moved[:, :size], moved[:, size:-1]
        new = np.stack([times(positions, self.root), times(gradients, self.factor)])
        count, gap = self.window_count + len(moved), new.mean(1) - self.means
        between = gap[:, None] * np.sqrt(self.window_count * len(moved) / count)
        apart = np.concatenate([new - new.mean(1, keepdims=True), between], axis=1)
        squares = (apart**2).sum(1) if self.root.ndim == 1 else apart.mT @ apart
        means = self.means + gap * len(moved) / count
        squares = self.squares + squares
        return self._replace(window_count=np.array(count), means=means, squares=squares)

    def _adapted_metric(self) -> tuple[np.ndarray, float]:
        """The root that this window suggests, and the largest ratio by which a scale changes.

        The covariance is the geometric mean of that of the positions and the inverse of that of the
        gradients. That is exact for a normal posterior, from few draws and in any units.
        """
        dense = self.root.ndim == 2
        variances = np.diagonal(self.squares, axis1=1, axis2=2) if dense else self.squares
        if self.window_count < 5:
            return self.root, 1.0
        known = ((variances > 1e-100) & (variances < 1e100)).all(0)
        spreads = np.sqrt(np.where(known, variances, 1))
        scale = np.sqrt(spreads[0] / spreads[1]).clip(1e-4, 1e4)
        root = self.root / scale
        if dense and known.all() and self.window_count >= 3 * len(scale):
            weights = np.sqrt(spreads.prod(0) / spreads.prod(0).mean()) / spreads
            squares = self.squares * weights[:, None] * weights[..., None]
            of_positions, of_gradients = squares + _RIDGE * np.eye(len(scale))
            half = np.linalg.cholesky(of_gradients)
            values, vectors = np.linalg.eigh(half.T @ of_positions @ half)
            change = half @ vectors / np.maximum(values, _RIDGE**2) ** 0.25
            root, scale = root @ change, np.linalg.svd(change / scale[:, None], compute_uv=False)
        return root, float(max(scale.max(), 1 / scale.min()))


def inverse_transpose(matrix: np.ndarray) -> np.ndarray:
    """The inverse transposed, of a matrix or of a diagonal."""
    return 1 / matrix if matrix.ndim == 1 else np.ascontiguousarray(np.linalg.inv(matrix).T)


def times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The product with a matrix or with a diagonal."""
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


def _windows(num_warmup: int) -> list[int]:
    """The iterations after which the metric is estimated anew."""
    last = num_warmup - min(_LAST, num_warmup // 2)
    if last < 20:
        return []
    ends = [10, 25, *(CHUNK * 2**i for i in range(int(last).bit_length()))]
    return [*(end for end in ends if 2 * end <= last), last]
