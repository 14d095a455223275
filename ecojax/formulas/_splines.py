"""The penalised part of a spline, as columns whose coefficients are independent and alike.

A spline with a quadratic penalty is a mixed model (Wood 2017, sections 5.3 to 5.8). What the
penalty leaves free, a constant and straight lines, has ordinary coefficients. The rest is rescaled
here until its penalty is a sum of squares, so that its coefficients are normal with one standard
deviation. Thin-plate regression splines follow Wood (2003).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import comb

import numpy as np

from ecojax.data._pool import distinct_rows
from ecojax.data._statistics import Statistics

#: From points shaped (n, coordinates) to columns shaped (n, columns).
Columns = Callable[[np.ndarray], np.ndarray]

#: A thin-plate spline has a knot at each distinct point, or at this many of them.
_MOST_KNOTS = 2000
# With more knots than this, only the leading eigenvectors are worked out.
_FEW_KNOTS = 400
# A direction whose penalty is this small beside the largest is lost in rounding.
_ROUNDING = 1e-13
_CHUNK = 256
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Spline:
    """The columns ``(raw(scaled points) - mean) @ transform``.

    What is left of them in the data beside their `trend` is orthogonal and in order of size, with
    mean squares that add up to 1.
    """

    centre: np.ndarray
    radius: float
    raw: Columns
    mean: np.ndarray
    transform: np.ndarray
    #: The least-squares constant and slopes of each column. A cycle has no slope.
    trend: np.ndarray
    #: In the units of the data.
    knots: np.ndarray

    @classmethod
    def of(
        cls,
        kind: str,
        size: int,
        distinct: np.ndarray,
        points: np.ndarray,
        weights: np.ndarray,
        statistics: Statistics,
        *,
        centred: bool,
    ) -> "Spline":
        """A basis "tp", "cr" or "cc" of that `size`, which counts its constant and its lines.

        `distinct` are the sorted points of all the data, and for "cc" also the ends of the cycle.
        `points` and `weights` are those in memory. If `centred`, the columns sum to 0 over them.
        """
        low, high = distinct.min(0), distinct.max(0)
        centre, radius = low / 2 + high / 2, float((high / 2 - low / 2).max())
        scaled, points = (distinct - centre) / radius, (points - centre) / radius
        weights = weights / statistics.sum(weights)
        if kind == "tp":
            knots = thinned(scaled)
            raw, penalty = _thin_plate(knots, size)
        else:
            knots = np.quantile(scaled, np.linspace(0, 1, size), axis=0)
            raw, penalty = _cubic(knots[:, 0], cyclic=kind == "cc")
        columns = raw(points)
        mean, within = statistics.sum(weights[:, None] * columns, 0), np.eye(len(penalty))
        if kind != "tp":
            # The coefficients are the values at the knots. These are orthogonal to the free part.
            line = knots[:, 0] - statistics.sum(weights * points[:, 0])
            free = [mean if centred else np.ones(len(mean)), *([line] if kind == "cr" else [])]
            within = _complement(np.column_stack(free))
        mean = mean * centred
        values, vectors = np.linalg.eigh(within.T @ penalty @ within)
        kept = values > _ROUNDING * values.max()
        transform = within @ vectors[:, kept] / np.sqrt(values[kept])

        columns, lines = (columns - mean) @ transform, np.c_[np.ones(len(points)), points]
        free_lines = lines[:, :1] if kind == "cc" else lines
        products = (free_lines.T * weights) @ np.c_[free_lines, columns]
        square, cross = np.hsplit(statistics.sum(products[None], 0), [len(products)])
        trend = np.zeros((lines.shape[1], columns.shape[1]))
        trend[: len(square)] = np.linalg.solve(square, cross)
        columns -= lines @ trend
        tilted = columns.T * (weights * (1 + 1e-3 * _ramp(points)))
        sizes, turn = np.linalg.eigh(statistics.sum((tilted @ columns)[None], 0))
        turn = turn[:, ::-1] / np.sqrt(sizes.sum())
        spline = cls(
            centre, radius, raw, mean, transform @ turn, trend @ turn, centre + radius * knots
        )
        probes = spline.probes()
        signs = np.sign(probes[np.abs(probes).argmax(0), np.arange(probes.shape[1])])
        return replace(spline, transform=spline.transform * signs, trend=spline.trend * signs)

    def __call__(self, points: np.ndarray, *, detrended: bool = False) -> np.ndarray:
        """The columns at points in the units of the data."""
        first, kind = distinct_rows([points])
        scaled = (points[first] - self.centre) / self.radius
        columns = (self.raw(scaled) - self.mean) @ self.transform
        if detrended:
            columns -= self.trend[0] + scaled @ self.trend[1:]
        return columns[kind]

    def probes(self) -> np.ndarray:
        """The columns at a few points without symmetry, which tell one basis from another."""
        shares = np.outer(np.arange(1, 12), [_GOLDEN, 2**0.5][: len(self.centre)]) % 1
        return self(self.knots.min(0) + shares * np.ptp(self.knots, axis=0), detrended=True)


def thinned(distinct: np.ndarray) -> np.ndarray:
    """As many of the sorted points as a spline has knots at most, with the first and the last."""
    return distinct[_spread(len(distinct), _MOST_KNOTS)]


def _spread(count: int, most: int) -> np.ndarray:
    """Up to `most` places among `count`, spread evenly but in step with no grid."""
    if count <= most:
        return np.arange(count)
    inner = (np.arange(most) + np.arange(most) * _GOLDEN % 1) * (count / most)
    return np.unique(np.r_[0, inner[1:-1].astype(int), count - 1])


def _ramp(points: np.ndarray) -> np.ndarray:
    """Weights that break the ties between eigenvalues which a regular grid has.

    The eigenvectors are then the same on every machine, as saved fits and other hosts need.
    """
    return np.exp(points @ np.array([0.9, 0.4])[: points.shape[1]])


def _complement(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of all that is orthogonal to the columns."""
    return np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :]


def _radial(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The thin-plate kernel of each distance r: r^3 on a line, and r^2 log r in a plane."""
    squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(points.T, knots.T, strict=True))
    if knots.shape[1] == 1:
        return np.asarray(squares * np.sqrt(squares))
    return np.asarray(squares * np.log(np.maximum(squares, 1e-300)) / 2)


def _thin_plate(knots: np.ndarray, size: int) -> tuple[Columns, np.ndarray]:
    """The curved columns of the best approximation of rank `size`, and their penalty."""
    kernel = _radial(knots, knots)
    tilt = 1 + 1e-5 * (knots.shape[1] > 1) * _ramp(knots)
    tilted = kernel * tilt * tilt[:, None]
    if len(knots) <= max(_FEW_KNOTS, 5 * size):
        values, vectors = np.linalg.eigh(tilted)
        vectors = vectors[:, np.argsort(-np.abs(values))[:size]]
    else:
        from scipy.sparse.linalg import eigsh

        vectors = eigsh(tilted, size, v0=np.arange(1, len(knots) + 1) * _GOLDEN % 1)[1]
    loadings = vectors @ _complement(vectors.T @ np.c_[np.ones(len(knots)), knots])
    columns = _on_line if knots.shape[1] == 1 else _in_plane
    return partial(columns, knots, loadings), loadings.T @ kernel @ loadings


def _in_plane(knots: np.ndarray, loadings: np.ndarray, points: np.ndarray) -> np.ndarray:
    parts = np.array_split(points, len(points) // _CHUNK + 1)
    return np.concatenate([_radial(part, knots) @ loadings for part in parts])


def _on_line(knots: np.ndarray, loadings: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The same sum by running totals over the sorted knots, since it is a cubic between them."""
    before = knots[:, 0].searchsorted(points[:, 0])
    columns = np.zeros((len(points), loadings.shape[1]))
    for power in range(4):
        terms = comb(3, power) * (-knots) ** power * loadings
        totals = np.vstack([0 * terms[0], terms.cumsum(0)])
        totals = 2 * totals - totals[-1]
        if power < 2:  # Beyond the knots it is a straight line.
            totals[[0, -1]] = 0
        columns = columns * points + totals[before]
    return columns


def _cubic(knots: np.ndarray, *, cyclic: bool) -> tuple[Columns, np.ndarray]:
    """The cubic splines that are 1 at one knot and 0 at the others, and their penalty."""
    from scipy.interpolate import CubicSpline

    values = np.eye(len(knots))
    if cyclic:
        values = np.vstack([values[:-1, :-1], values[0, :-1]])
    spline = CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    # The second derivative is linear between knots, so its square has a simple integral.
    bends, widths = spline(knots, 2), np.diff(knots)[:, None]
    middle, change = (bends[1:] + bends[:-1]) / 2, np.diff(bends, axis=0)
    penalty = middle.T @ (widths * middle) + change.T @ (widths * change) / 12

    def columns(points: np.ndarray) -> np.ndarray:
        inside = points if cyclic else points.clip(knots[0], knots[-1])
        return np.asarray(spline(inside[:, 0]) + (points - inside) * spline(inside[:, 0], 1))

    return columns, penalty
