"""Which of a model's parameters can be examined for redundancy, and around what values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpyro import distributions as dist

from ecojax.checks.redundancy._ranks import Space
from ecojax.checks.redundancy._terms import Terms
from ecojax.inference.compile import _evaluation
from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Point
from ecojax.kernels._scaling import Scaling

# A hand-written site with more values than this is taken for a random effect.
_MOST_VALUES = 500


def space_of(
    terms: Terms,
    random: Sequence[str] | None,
    estimate: Point | None,
    rng: np.random.Generator,
    tolerance: float,
) -> tuple[Space, tuple[str, ...]]:
    """With the sites of the random effects, which are looked for if `random` is None."""
    problem, places = terms.problem, np.arange(terms.problem.size)
    known = random
    if known is None:
        known = [k for k, part in problem.slices.items() if len(places[part]) > _MOST_VALUES]
    inner, likelihood = problem.covers(known), [*terms.codes, *terms.unsimulated]
    for centre in [problem.point(None), *([] if estimate is None else [estimate])]:
        steps = np.ones(problem.size)
        for chosen in [*places[~inner], *(problem.slices[name] for name in known)]:
            steps[chosen] = terms.step(centre, np.isin(places, places[chosen]))
        space = Space(terms, centre, steps, places[~inner], inner, likelihood, rng, tolerance)
        if (point := _valid_point(space)) is not None:
            break
    else:
        raise space.failure()
    if random is None:
        known = [*known, *_hierarchical(space, point, known)]
    random, inner = tuple(name for name in problem.slices if name in known), problem.covers(known)
    # A ready model's effects are standardised, so its likelihood holds all their parameters.
    densities = [] if problem.trusted else list(random)
    space = replace(space, columns=places[~inner], inner=inner, sites=likelihood + densities)
    if densities or terms.unsimulated:
        space = replace(
            space, columns=np.setdiff1d(space.columns, _hidden(space, point, densities))
        )
    return space, random


def _valid_point(space: Space) -> Point | None:
    """The unscaled likelihood serves unless long records underflow in it."""
    space.terms.scaling = Scaling.UNSCALED
    if all(map(space.is_valid, points := [space.point(), space.point()])):
        return points[0]
    space.terms.scaling = Scaling.PROTECTED
    return next(space.generic(), None)


def _moved(space: Space, point: Point, coordinates: np.ndarray) -> set[str]:
    """The sites whose terms depend on some coordinates at a point."""
    direction = coordinates * space.steps * space.rng.uniform(0.5, 1, len(point))
    slopes = _evaluation.along(space.terms.function(), point, direction, *space.terms.observed)[1]
    return {site for site, slope in slopes.items() if (np.abs(slope) > 1e-11).any()}


def _hierarchical(space: Space, point: Point, known: Sequence[str]) -> list[str]:
    """The vectors whose prior has a parameter, or that are normal and scaled by a positive one."""
    problem, likelihood = space.terms.problem, set(space.sites)
    sites = {site["name"]: site for site in _sites.parameters(problem.at(point))}
    moved = {name: _moved(space, point, problem.covers([name])) for name in sites}
    spreads = [
        name
        for name, site in sites.items()
        if moved[name] & likelihood and not np.any(site["support"](-np.abs(site["value"])))
        if np.all(site["support"](site["value"] * 0.999))
    ]

    def is_scaled(name: str) -> bool:
        # The weight of a mixture has no effect either, where its two classes are both 0.
        site = sites[name]
        if np.size(site["value"]) < 3 or not isinstance(_sites.unwrap(site)[0], dist.Normal):
            return False
        nought = np.where(problem.covers([name]), 0, point)
        return any(not _moved(space, nought, problem.covers([k])) & likelihood for k in spreads)

    return [
        name
        for name, site in sites.items()
        if name not in known and site["type"] == "sample" and np.size(site["value"]) > 1
        if any(name in moved[other] for other in sites if other != name) or is_scaled(name)
    ]


def _hidden(space: Space, point: Point, densities: Sequence[str]) -> list[int]:
    """The coordinates that enter no record, but do enter terms too few to show their rank.

    Those are the densities of random effects, and factors that have been summed.
    """
    terms, places = space.terms, np.arange(len(point))
    moved = {i: _moved(space, point, places == i) for i in space.columns}
    apart = {i: sites for i, sites in moved.items() if not sites & set(terms.codes)}
    values = _evaluation.value_at(terms.function(), point, *terms.observed)
    factors = [i for i, sites in apart.items() if sites & set(terms.unsimulated)]
    few = len(factors) > sum(values[name].size for name in terms.unsimulated)
    return [i for i, sites in apart.items() if (few if i in factors else sites & set(densities))]
