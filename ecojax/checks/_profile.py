"""The profile likelihood of one value, and the interval that it gives."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from ecojax.fitted import _derived
from ecojax.fitted._labels import chosen_value
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._predict import check_level
from ecojax.fitted._text import format_number, listing
from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals._constrained import (
    ConstrainedOptimization,
    Quantity,
    Scale,
    has_slope,
)
from ecojax.inference.intervals._profile import ProfileCurve, ProfileMaximum, ProfilePoint
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.optimize._starts import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_COLUMNS = ["value", "log_likelihood"]
_ELEMENT = Code("element", lambda point, given: given[0](point)["value"][given[1]])
# The profile is followed this far below the interval's cut, to show what lies behind a dip.
_BEYOND = 4.0


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Profile:
    """The result of `Fit.profile`.

    Attributes:
        parameter: the label of what was profiled.
        table: the highest `log_likelihood` at each `value`.
        estimate: the value at the highest maximum that was found.
        log_likelihood: at that maximum.
        lower, upper: the limits of the interval, or the edge of the range where there is none.
        intervals: the limits of each piece of the interval. Mostly there is one.
        cutoff: the log-likelihood at a limit, given the `level` and `c_hat`.
        maxima: the `value` and `log_likelihood` of each local maximum, the best first.
        ridge: the values between which the highest maximum is flat, or None.
        at_boundary: whether that maximum is at an edge of the range.
        warnings: each reason to doubt the estimate or the interval.
    """

    parameter: str
    table: pd.DataFrame
    estimate: float
    log_likelihood: float
    lower: float
    upper: float
    intervals: list[tuple[float, float]]
    level: float
    c_hat: float
    cutoff: float
    maxima: pd.DataFrame
    ridge: tuple[float, float] | None
    at_boundary: bool
    warnings: list[str]

    def plot(self) -> "Figure":
        """The profile, with its maxima and its interval."""
        from ecojax.plots._likelihood import profile_curve  # matplotlib is slow to import.

        return profile_curve(
            self.table,
            self.maxima,
            name=self.parameter,
            cutoff=self.cutoff,
            intervals=self.intervals,
            interval_label=self._interval(),
            ridge=self.ridge,
        )

    def __repr__(self) -> str:
        lines = [
            f"Profile likelihood of {self.parameter}, at {len(self.table)} values",
            f"estimate {format_number(self.estimate)}, log-likelihood {self.log_likelihood:.4f}",
            self._interval(),
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _interval(self) -> str:
        scaled = f" with c-hat {self.c_hat:.3g}" * (self.c_hat != 1)
        return f"{100 * self.level:g}% interval{scaled}: {_pieces(self.intervals)}"


def profile(
    fit: PointEstimate,
    parameter: Any,
    newdata: Any,
    values: Any,
    level: float,
    c_hat: float,
    seed: int,
) -> Profile:
    problem, seed = fit.problem, whole_number("seed", seed, 0)
    if isinstance(c_hat, bool) or not isinstance(c_hat, Real) or not 0 < c_hat < np.inf:
        raise ValueError(f"`c_hat` must be a positive number, not {c_hat!r}.")
    drop = float(c_hat * chdtri(1, 1 - check_level(level)) / 2)
    with problem.context():
        problem.check_unchanged()
        outer = np.flatnonzero(~problem.covers(problem.random))
        name, quantity = _quantity(fit, parameter, newdata, outer)
        scale, given = quantity.scale, _checked(values, name, quantity.scale)
        held = _held(fit, quantity, outer)
        start = held.from_start(fit.maximum.result.point[outer])
        curve = start and ProfileCurve(held, start, drop + _BEYOND * c_hat, c_hat, seed)
        if not curve or not curve.nodes:
            raise ValueError(
                f"There is no maximum to begin the profile of {name} at: the fit ended beside "
                "values at which the model cannot be evaluated. Try a simpler model."
            )
        others = [problem.point(optimum.estimates)[outer] for optimum in fit.optima[1:]]
        heights = curve.search(others, [scale.level(value) for value in given])
        tops, pieces = curve.maxima(), curve.above(curve.top - drop)
    best, intervals = tops[0], [(scale.value(a), scale.value(b)) for a, b in pieces]
    maxima = pd.DataFrame([(_place(one, scale), one.height) for one in tops], columns=_COLUMNS)
    rows = _rows(curve) if values is None else np.c_[given, heights]
    found = Profile(
        parameter=name,
        table=pd.DataFrame(rows, columns=_COLUMNS),
        estimate=_place(best, scale),
        log_likelihood=curve.top,
        lower=intervals[0][0],
        upper=intervals[-1][1],
        intervals=intervals,
        level=level,
        c_hat=float(c_hat),
        cutoff=curve.top - drop,
        maxima=maxima,
        ridge=(scale.value(best.stretch[0]), scale.value(best.stretch[1])) if best.ridge else None,
        at_boundary=bool(best.edge),
        warnings=[],
    )
    return replace(found, warnings=[*_shape(found, fit, curve, best), *_limits(found, curve, best)])


def _quantity(
    fit: PointEstimate, parameter: Any, newdata: Any, outer: np.ndarray
) -> tuple[str, Quantity]:
    """What is profiled, as a function of the coordinates that are not integrated out."""
    problem, whole = fit.problem, np.array(fit.maximum.result.point, float)
    if callable(parameter):
        if newdata is not None:
            raise ValueError("With a function, give `newdata` to values.predict inside it.")
        (vector, labels), place = _derived.frozen(problem, parameter), 0
        if len(labels) != 1:
            raise ValueError(f"The function gives {len(labels)} numbers, and a profile is of one.")
        name = labels[0]
    else:
        name, function, place = chosen_value(problem, parameter, newdata)
        vector = _derived.frozen(problem, function)[0]
    element = PointFunction((vector, np.int32(place)), _ELEMENT)

    def with_effects(parameters: Point) -> tuple[float, np.ndarray]:
        point = whole.copy()
        point[outer] = parameters
        with np.errstate(over="ignore"):
            value, gradient = element.value_and_gradient(point)
        return float(value), np.asarray(gradient, float)

    def of_parameters(parameters: Point) -> tuple[float, np.ndarray]:
        value, gradient = with_effects(parameters)
        return value, gradient[outer]

    centre, noise = problem.point(None)[outer], np.random.default_rng(0).uniform(-1, 1, len(outer))
    probes = [centre + 1e-3 * noise, whole[outer], centre - noise]
    if any(np.nan_to_num(np.delete(with_effects(point)[1], outer)).any() for point in probes):
        raise ValueError(
            f"{name} depends on random effects, which are integrated out and have no profile. "
            "Profile their standard deviation, or the value for a typical group."
        )
    if not (probes := [point for point in probes if has_slope(*of_parameters(point))]):
        raise ValueError(f"{name} is fixed: it has no slope in any parameter, and so no profile.")
    return name, Quantity(of_parameters, centre, probes, problem.dtype)


def _held(fit: PointEstimate, quantity: Quantity, outer: np.ndarray) -> ConstrainedOptimization:
    problem, point, shape = fit.problem, fit.maximum.result.point, fit.maximum.covariance
    source: Any = Integration(problem, point) if problem.random else problem
    objective = source.objective("likelihood")
    if shape is not None:  # The directions of the parameters come before those of the effects.
        count = len(outer)
        shape = replace(shape, basis=shape.basis[outer, :count], variance=shape.variance[:count])
    return ConstrainedOptimization(
        objective, quantity, problem.point(None)[outer], point[outer], shape
    )


def _checked(values: Any, name: str, scale: Scale) -> np.ndarray:
    if values is None:
        return np.zeros(0)
    try:
        array = np.array(values, float, ndmin=1)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"`values` must be a list of finite numbers, not {values!r}.")
    for value in array[(array < scale.low) | (array > scale.high)]:
        raise ValueError(
            f"`values` has {value:g}, but {name} lies between {scale.low:g} and {scale.high:g}."
        )
    return array


def _place(maximum: ProfileMaximum, scale: Scale) -> float:
    edge = scale[maximum.edge > 0]
    return edge if maximum.edge and np.isfinite(edge) else scale.value(maximum.level)


def _rows(curve: ProfileCurve) -> np.ndarray:
    """The nodes down to the curve's depth, with one row for all that are as good as on an edge."""
    scale = curve.quantity.scale
    rows = np.array([(scale.value(node.level), node.height) for node in curve.nodes])
    high = np.flatnonzero(rows[:, 1] > curve.top - curve.depth)
    rows = rows[max(high[0] - 1, 0) : high[-1] + 2]
    for side, edge in zip((-1, 1), scale, strict=True):
        if np.isfinite(edge) and curve.reaches_edge(side):
            height = curve.end(side).height
            near = (np.abs(rows - [edge, height]) < [1e-3 * min(np.ptp(rows[:, 0]), 1), 1e-3]).all(
                1
            )
            rows = np.vstack([rows[~near], [edge, height]])
    return rows[np.argsort(rows[:, 0])]


def _pieces(intervals: list[tuple[float, float]]) -> str:
    return listing([f"{format_number(low)} to {format_number(high)}" for low, high in intervals])


def _shape(
    found: Profile, fit: PointEstimate, curve: ProfileCurve, best: ProfileMaximum
) -> list[str]:
    """Sentences on the maxima."""
    texts, name, gain = [], found.parameter, found.log_likelihood - fit.log_likelihood
    if fit.target != "likelihood":
        texts.append(
            "The fit is a posterior mode, but this is the profile of the likelihood alone. Its "
            "estimate and interval leave the priors out."
        )
    elif gain > max(1e-3, 4 * curve.tolerance):
        texts.append(
            f"The profile found a higher maximum than the fit's: {found.log_likelihood:.3f} "
            f"against {fit.log_likelihood:.3f}, with {name} at {found.estimate:.4g}. The interval "
            "is around the higher one. Fit again with more `starts`."
        )
    elif gain < -max(0.01, 4 * curve.tolerance):
        texts.append(
            f"The profile of {name} stays {-gain:.3g} below the fit's maximum, which is within "
            "rounding of the edge of its range. Profile it on the logit or the log scale."
        )
    if found.ridge is not None:
        texts.append(
            f"The profile of {name} is a flat ridge from {found.ridge[0]:.3g} to "
            f"{found.ridge[1]:.3g}: the data cannot tell these values apart, so the estimate is "
            "arbitrary. See redundancy(), and fix or share a parameter."
        )
    if best.edge:
        edge = curve.quantity.scale[best.edge > 0]
        texts.append(
            f"The maximum of {name} is on the boundary, {'at' if np.isfinite(edge) else 'towards'} "
            f"{edge:g}, so the interval is one-sided. Report it in place of a standard error."
        )
    if len(found.maxima) > 1:
        places = [f"{height:.3f} at {value:.3g}" for value, height in found.maxima.to_numpy()]
        texts.append(
            f"The profile of {name} has {len(places)} maxima, with log-likelihoods of "
            f"{listing(places)}. A standard error describes only one: use the profile's interval."
        )
    return texts


def _limits(found: Profile, curve: ProfileCurve, best: ProfileMaximum) -> list[str]:
    """Sentences on the interval, and on how far the search can be trusted."""
    texts, name, scale = [], found.parameter, curve.quantity.scale
    if len(found.intervals) > 1:
        texts.append(
            f"The interval of {name} is in {len(found.intervals)} pieces, "
            f"{_pieces(found.intervals)}. `lower` and `upper` span them all."
        )
    for side, word, edge in zip((-1, 1), ("lower", "upper"), scale, strict=True):
        last = curve.end(side)
        if last.height < found.cutoff:
            continue
        reached = f"{scale.value(last.level):.4g}"
        if not curve.reaches_edge(side):
            texts.append(
                f"The profile of {name} could not be followed beyond {reached}, where the model "
                f"cannot be evaluated. The {word} limit is only where it stops."
            )
        elif np.isfinite(best.stretch[side > 0]):
            level = f" It has levelled off by {reached}." * bool(np.isinf(edge))
            texts.append(
                f"The profile of {name} never drops enough for {'an' if side > 0 else 'a'} {word} "
                f"limit, so that is the edge of its range, {edge:g}.{level}"
            )
    if rough := [f"{scale.value(n.level):.3g}" for n in curve.nodes if _is_rough(n, found)]:
        texts.append(
            f"The search did not converge with {name} at {listing(rough, 4)}, so the profile may "
            "be too low there and the interval too narrow."
        )
    if (gaps := found.table["value"][found.table["log_likelihood"].isna()]).size:
        where = listing([f"{value:g}" for value in gaps], 4)
        texts.append(f"The model cannot be evaluated with {name} at {where}.")
    if curve.tolerance > 0.02:
        texts.append("Rounding blurs this profile. Fit again with precision='float64'.")
    return texts


def _is_rough(node: ProfilePoint, found: Profile) -> bool:
    return not node.found.settled and node.height > found.cutoff - _BEYOND
