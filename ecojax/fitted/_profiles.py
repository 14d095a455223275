"""What a profile likelihood needs of a fit, and the limits that it gives a derived quantity."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ecojax.fitted import _site_values
from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals._constrained import ConstrainedOptimization, Quantity, has_slope
from ecojax.inference.intervals._profile import ProfileCurve
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._quantities import SiteEstimand
from ecojax.models.problem._interface import ModelProblem

_ELEMENT = Code("element", lambda point, given: given[0](point)["value"][given[1]])


def limits(
    problem: ModelProblem, maximum: LocalMaximum, estimand: SiteEstimand, level: float, c_hat: float
) -> np.ndarray:
    """The lower and upper profile limits of each of the estimand's values, in two columns.

    What is profiled is the excess over the least value, whose logarithm has no edge.
    """
    least = np.broadcast_to(estimand.scale.least, len(estimand.index))
    vector = _site_values.frozen(problem, lambda values: estimand.function(values) - least)[0]
    drop, outer = c_hat * chdtri(1, 1 - level) / 2, outer_coordinates(problem)
    found = np.full((len(least), 2), np.nan)
    for place in range(len(least)):
        quantity = element(problem, maximum, vector, place, "The quantity")
        if quantity is None:
            found[place] = vector.traced(maximum.result.point)["value"][place]
            continue
        held = constrained(problem, maximum, quantity)
        start = held.from_start(maximum.result.point[outer])
        curve = start and ProfileCurve(held, start, drop + c_hat / 4, c_hat, 0)
        if curve and curve.nodes:
            curve.follow()
            pieces = curve.above(curve.top - drop)
            found[place] = quantity.scale.value(pieces[0][0]), quantity.scale.value(pieces[-1][1])
    return least[:, None] + found.clip(0)


def outer_coordinates(problem: ModelProblem) -> np.ndarray:
    """The places of the coordinates that are not integrated out."""
    return np.flatnonzero(~problem.covers(problem.random))


def element(
    problem: ModelProblem, maximum: LocalMaximum, vector: PointFunction, place: int, name: str
) -> Quantity | None:
    """One value of a `vector` as a function of the outer coordinates, or None if it is fixed."""
    whole, outer = np.array(maximum.result.point, float), outer_coordinates(problem)
    chosen = PointFunction((vector, np.int32(place)), _ELEMENT)

    def with_effects(parameters: Point) -> tuple[float, np.ndarray]:
        point = whole.copy()
        point[outer] = parameters
        with np.errstate(over="ignore"):
            value, gradient = chosen.value_and_gradient(point)
        return float(value), np.asarray(gradient, float)

    def of_parameters(parameters: Point) -> tuple[float, np.ndarray]:
        value, gradient = with_effects(parameters)
        return value, gradient[outer]

    centre, noise = problem.point(None)[outer], np.random.default_rng(0).uniform(-1, 1, len(outer))
    probes = [centre + 1e-3 * noise, whole[outer], centre - noise]
    advice = "Profile their standard deviation, or the value for a typical group."
    if problem.mean_sites:
        advice = "Here they include a smooth. Use the limits of `predict` or `derive`."
    if any(np.nan_to_num(np.delete(with_effects(point)[1], outer)).any() for point in probes):
        raise ValueError(
            f"{name} depends on random effects, which are integrated out and have no profile. "
            + advice
        )
    probes = [point for point in probes if has_slope(*of_parameters(point))]
    return Quantity(of_parameters, centre, probes, problem.dtype) if probes else None


def constrained(
    problem: ModelProblem, maximum: LocalMaximum, quantity: Quantity
) -> ConstrainedOptimization:
    """The search for the highest likelihood, or marginal likelihood, with `quantity` fixed."""
    point, covariance, outer = maximum.result.point, maximum.covariance, outer_coordinates(problem)
    objective = (Integration(problem, point) if problem.random else problem).objective("likelihood")
    if covariance is not None:  # The directions of the parameters come before those of the effects.
        count = len(outer)
        covariance = replace(
            covariance, basis=covariance.basis[outer, :count], variance=covariance.variance[:count]
        )
    centre = problem.point(None)[outer]
    return ConstrainedOptimization(objective, quantity, centre, point[outer], covariance)
