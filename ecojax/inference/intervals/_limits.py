"""Confidence limits for any function of the parameters, from the normal approximation.

The limits of a value are its least and its greatest over the confidence ellipsoid, which holds the
points within z standard errors of the estimate on the unconstrained scale. That is the profile
interval of the quadratic approximation to the log-likelihood. For a monotone function of a linear
predictor it is the Wald interval on the link scale, and for a ratio it is Fieller's interval.
"""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._evaluation import BLOCK
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.compile._host import HostFunction
from ecojax.inference.compile._programs import with_static
from ecojax.inference.optimize._curvature import Covariance

# Where a value is read along its own gradient, as shares of the ellipsoid's radius.
_LINE = np.array([-1, -0.999, -0.5, 0.5, 0.999, 1])
# The points of a line search, which keeps the two cells around the best and starts again.
_GRID = np.linspace(0, 1, 17)
_MAX_ITERATIONS = 100


def interval(
    function: PointFunction,
    point: np.ndarray,
    covariance: Covariance,
    name: str,
    level: float,
    *,
    wanted: np.ndarray | None = None,
    linearized: PointFunction | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper limits of the named values, or NaN for those that are not `wanted`.

    `linearized` is the same function with its link-scale predictors made linear in the point. A
    value that depends on just one of those takes its limits from that, as a prediction does.
    """
    radius = float(ndtri(0.5 + level / 2))
    exact = _Extremes(function, name, point, covariance, radius)
    left = np.ones(exact.centre.size, bool) if wanted is None else np.ravel(wanted).copy()
    limits = np.full((2, left.size), np.nan)
    if linearized is not None:
        linear = _Extremes(linearized, name, point, covariance, radius)
        chosen = np.flatnonzero(left & linear.planar)
        limits[:, chosen], left[chosen] = linear.limits(chosen), False
    limits[:, left] = exact.limits(np.flatnonzero(left))
    return limits[0].reshape(exact.shape), limits[1].reshape(exact.shape)


class _Extremes:
    """The extremes of a function's values, counted flat, over the confidence ellipsoid."""

    def __init__(
        self,
        function: PointFunction,
        name: str,
        point: np.ndarray,
        covariance: Covariance,
        radius: float,
    ) -> None:
        self.function, self.name, self.covariance, self.radius = function, name, covariance, radius
        self.point, self.factor = point, covariance.factor
        self.dtype = jnp.result_type(float)
        self._double = self.dtype == np.float64
        #: The tolerance of a search, as a share of the interval's width.
        self._accuracy = 1e-7 if self._double else 1e-5
        self._directions = self.factor
        if covariance.local is not None:
            noise = np.random.default_rng(0).normal(size=(4, *covariance.local.places.shape))
            self._directions = np.c_[self.factor, covariance.local.scatter(noise, len(point)).T]
        centre, self._slopes = self._slopes_at(point)
        self.shape, self.centre = centre.shape, np.ravel(centre).astype(float)

    def _slopes_at(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = _evaluation.slopes(self.function, self.name, point, self._directions)
        flat = slopes.reshape(len(slopes), -1).astype(float)
        return value, np.nan_to_num(flat, posinf=0, neginf=0)

    @cached_property
    def planar(self) -> np.ndarray:
        """Whether each value depends on one linear combination of the coordinates alone."""
        steps = self.covariance.draws(0 * self.point, 4, np.random.default_rng(1)) * self.radius
        planar = np.ones(self.centre.size, bool)
        with np.errstate(all="ignore"):
            own = self._slopes / np.linalg.norm(self._slopes, axis=0)
            for step in (*steps, *-steps):
                slopes = self._slopes_at(self.point + step)[1]
                cosine = np.abs((own * slopes).sum(0)) / np.linalg.norm(slopes, axis=0)
                planar &= (cosine > 1 - 1e-7) | ~slopes.any(0)
        return planar

    @cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Fixed points on the ellipsoid, at which all values are read: the points, and those."""
        own = self.factor[self.factor.any(1)][: BLOCK // 2]
        others = np.random.default_rng(2).normal(size=(BLOCK // 2, self.factor.shape[1]))
        units = np.vstack([own, others * self.factor.any(0)])
        units /= np.linalg.norm(units, axis=1, keepdims=True).clip(1e-300)
        points = self.point + self.radius * np.vstack([units, -units]) @ self.factor.T
        values = _evaluation.at_each(self.function, points, (self.name,))[self.name]
        return points, values.reshape(len(points), -1).astype(float)

    def limits(self, chosen: np.ndarray) -> np.ndarray:
        """Shaped (2, values)."""
        starts = range(0, len(chosen), BLOCK)
        with np.errstate(all="ignore"):
            parts = [self._of_block(chosen[start : start + BLOCK]) for start in starts]
        return np.hstack([np.zeros((2, 0)), *parts])

    def _of_block(self, chosen: np.ndarray) -> np.ndarray:
        """A monotone, planar value is extreme at the ends of its line. The others need a search."""
        line = self.point + _LINE[:, None] * self._first_steps(chosen)[:, None]
        on_line, centre = self._values(line, chosen), self.centre[chosen, None]
        values = np.c_[on_line, self._probes[1][:, chosen].T, centre]
        low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
        finite = np.where(np.isfinite(values), values, np.nan)
        width = np.fmax.reduce(finite, 1) - np.fmin.reduce(finite, 1)
        rounding = 8 * np.finfo(self.dtype).eps * np.abs(centre[:, 0])
        tolerance = np.maximum(self._accuracy * width, rounding)
        rises = np.diff(np.c_[on_line[:, :3], centre, on_line[:, 3:]]) >= -tolerance[:, None]
        ends = on_line[:, [0, -1]].T
        encloses = (ends[0] <= low + tolerance) & (ends[1] >= high - tolerance)
        simple = self.planar[chosen] & rises.all(1) & encloses
        limits = np.where(simple, np.sort(ends, 0), [low, high])
        hard = np.flatnonzero(~simple & (width > tolerance))
        if len(hard):
            others = np.vstack([self._probes[0], self.point])
            each, side = np.tile(hard, 2), np.repeat([-1.0, 1.0], len(hard))
            best = _best(side[:, None] * values[each])
            points = np.where(
                (best < len(_LINE))[:, None],
                line[each, np.minimum(best, len(_LINE) - 1)],
                others[np.maximum(best - len(_LINE), 0)],
            )
            found = self._climb(chosen[each], side, points, values[each, best], tolerance[each])
            limits[:, hard] = found
        return limits

    def _first_steps(self, chosen: np.ndarray) -> np.ndarray:
        """From the estimate to where each value would be greatest, if it were linear."""
        slopes = self._slopes[: self.factor.shape[1], chosen].T
        if self.covariance.local is None:
            return self._steps(slopes, None)
        gradients = _evaluation.gradients(self.function, self.name, self.point, chosen)
        return self._steps(slopes, np.nan_to_num(gradients))

    def _steps(self, slopes: np.ndarray, gradients: np.ndarray | None) -> np.ndarray:
        """The covariance times each gradient, scaled to the radius. `slopes` are along `factor`."""
        steps, variance = slopes @ self.factor.T, (slopes**2).sum(1)
        if self.covariance.local is not None and gradients is not None:
            moves = self.covariance.local.times(gradients)
            steps, variance = steps + moves, variance + (moves * gradients).sum(1)
        return steps * self.radius / np.sqrt(np.where(variance > 0, variance, 1))[:, None]

    def _climb(
        self,
        chosen: np.ndarray,
        side: np.ndarray,
        points: np.ndarray,
        values: np.ndarray,
        tolerance: np.ndarray,
    ) -> np.ndarray:
        """Frank and Wolfe's method, which steps towards the extreme of the local linear model.

        The first half of the arguments is for the lower limits, and the second for the upper.
        """
        heights, count = side * values, len(chosen)
        (inside, stalled), active = np.zeros((2, count), bool), np.arange(count)
        for _ in range(_MAX_ITERATIONS):
            active = active[np.isfinite(heights[active])]
            if not len(active):
                break
            own, sign, start = chosen[active], side[active], points[active]
            gradients = sign[:, None] * self._gradients(start, own)
            target = self.point + self._steps(gradients @ self.factor, gradients)
            promised = (gradients * (target - start)).sum(1)
            reached = sign * self._values(target[:, None], own)[:, 0]
            share, short = np.ones(len(active)), ~(reached - heights[active] >= promised / 2)
            for i in np.flatnonzero(short & (promised > tolerance[active])):
                segment = start[i], target[i]
                found = self._line_search(own[i], sign[i], *segment, tolerance[active[i]])
                share[i], reached[i], both_sides = found
                if both_sides:
                    heights[(active[i] + count // 2) % count] = np.inf
            gain = reached - heights[active]
            better = gain > 0
            points[active[better]] = (start + share[:, None] * (target - start))[better]
            heights[active[better]], inside[active[better]] = reached[better], share[better] < 1
            stalled[active] = promised > tolerance[active] / self._accuracy / 100
            active = active[gain > tolerance[active]]
        if len(kinks := np.flatnonzero(stalled & np.isfinite(heights))):
            further = self._along_kink(chosen[kinks], side[kinks], points[kinks])
            heights[kinks] = np.fmax(heights[kinks], further)
        # The search only nears a turning point, and that of a square or a distance is at 0.
        zero = inside & (np.abs(heights) < (1000 if self._double else 10) * tolerance)
        return np.where(zero, 0, side * heights).reshape(2, -1)

    def _along_kink(self, chosen: np.ndarray, side: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Dual averaging, for a value such as the greater of two, where no gradient leads on."""
        total, heights = np.zeros(points.shape), np.full(len(chosen), np.nan)
        for _ in range(_MAX_ITERATIONS):
            total += side[:, None] * self._gradients(points, chosen)
            points = self.point + self._steps(total @ self.factor, total)
            heights = np.fmax(heights, side * self._values(points[:, None], chosen)[:, 0])
        return heights

    def _line_search(
        self, value: int, side: float, start: np.ndarray, end: np.ndarray, tolerance: float
    ) -> tuple[float, float, bool]:
        """The share of the way at which `side` times a value is greatest, and that height.

        At a pole the height is infinite. The last result says if it is so in both directions.
        """
        low, high, changes = 0.0, 1.0, []
        for _ in range(9 if self._double else 4):
            shares = low + (high - low) * _GRID
            points = start + shares[:, None] * (end - start)
            heights = side * self._values(points[None], np.array([value]))[0]
            best, steps = int(_best(heights)), np.diff(heights[np.isfinite(heights)])
            if np.isfinite(heights).all() and np.ptp(heights) <= tolerance:
                return shares[best], heights[best], False
            changes.append(np.median(np.abs(steps)) if len(steps) else 0.0)
            low, high = shares[max(best - 1, 0)], shares[min(best + 1, len(shares) - 1)]
        # Ever closer points differ less and less, unless there is a pole, or only rounding.
        orderly = len(steps) > 3 and (steps[1:] * steps[:-1] <= 0).sum() <= 2
        if not (orderly and changes[-1] > max(changes[-3] / 2, tolerance / self._accuracy / 100)):
            return shares[best], heights[best], False
        return shares[best], np.inf, np.nanmin(heights) < side * self.centre[value] - changes[-1]

    def _values(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Each chosen value at its own points, which are shaped (values, count, coordinates)."""
        own, parts = np.repeat(chosen, points.shape[1]), []
        flat = points.reshape(len(own), -1)
        for block, values in _evaluation.blocks(self.function, flat, (self.name,)):
            table = values[self.name].reshape(len(block), -1)
            parts.append(table[np.arange(len(block)), own[block.start : block.stop]])
        return np.concatenate(parts).astype(float).reshape(points.shape[:2])

    def _gradients(self, points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The gradient of each chosen value at its own point."""
        if isinstance(self.function, HostFunction):
            pairs = zip(points, chosen[:, None], strict=True)
            found = [_evaluation.gradients(self.function, self.name, *pair) for pair in pairs]
            return np.nan_to_num(np.vstack(found), posinf=0, neginf=0)
        size = 2 * BLOCK
        padded = np.resize(points, (size, points.shape[1])).astype(self.dtype)
        try:
            places = np.resize(chosen, size)
            rows = _at_own_points(self.name, self.function, padded, places, len(chosen))
            gradients = np.array(rows, float)[: len(chosen)]
        except (ValueError, NotImplementedError):  # Reverse mode cannot go through a while loop.
            gradients = np.full(points.shape, np.nan)
        # In forward mode, another value's undefined slope does not spoil this one's.
        for i in np.flatnonzero(~np.isfinite(gradients).all(1)):
            slopes = _evaluation.slopes(
                self.function, self.name, points[i], np.eye(points.shape[1])
            )[1]
            gradients[i] = slopes.reshape(len(slopes), -1)[:, chosen[i]]
        return np.nan_to_num(gradients, posinf=0, neginf=0)


def _best(heights: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(np.isnan(heights), -np.inf, heights).argmax(-1))


@with_static(1)
def _at_own_points(
    name: str, function: PointFunction, points: Array, chosen: Array, count: Array
) -> Array:
    """The gradient of each of the first `count` chosen values, each at its own point."""

    def value(point: Array, place: Array) -> Array:
        return function(point)[name].astype(point.dtype).ravel()[place]

    def add(i: Array, rows: Array) -> Array:
        return rows.at[i].set(jax.grad(value)(points[i], chosen[i]))

    return lax.fori_loop(0, count, add, jnp.zeros_like(points))
