"""Telling a model's random effects from its parameters, where nobody has named them."""

from collections.abc import Iterable

import jax
import numpy as np
from numpyro import distributions as dist

from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Site


def random_effects(problem: Problem, point: Point) -> list[str]:
    """The sites of several values whose spread is itself a parameter.

    Either their prior depends on another site, or they are normal and lose all their influence on
    the records as another site goes to 0.
    """
    vectors = [name for name in problem.slices if np.prod(problem.shapes[name]) > 1]
    if not vectors or len(problem.slices) < 2:
        return []
    noise = np.random.default_rng(0).uniform(0.1, 0.2, problem.size)
    trace, moved = problem.at(point), problem.at(point + noise)
    priors = {name: trace[name] for name in problem.slices if trace[name]["type"] == "sample"}
    spreads = [name for name, site in priors.items() if _starts_at_zero(site)]

    def matters(name: str, at: Point) -> bool:
        traces = (problem.at(at + step * noise * problem.covers([name])) for step in (0, 1))
        return _differ(*map(_sites.observed, traces))

    def is_scaled(name: str) -> bool:
        if not isinstance(_sites.unwrap(priors[name])[0], dist.Normal | dist.StudentT):
            return False
        shrunk = (np.where(problem.covers([spread]), -40, point) for spread in spreads)
        return any(not matters(name, at) for at in shrunk) and matters(name, point)

    return [
        name
        for name in vectors
        if name in priors and (_differ([trace[name]], [moved[name]]) or is_scaled(name))
    ]


def _starts_at_zero(site: Site) -> bool:
    """Whether it may be a standard deviation: positive, and not a probability."""
    support = _sites.unwrap(site)[0].support
    lower, upper = getattr(support, "lower_bound", -1), getattr(support, "upper_bound", np.inf)
    return bool(np.all(lower == 0) and np.all(upper != 1))


def _differ(first: Iterable[Site], second: Iterable[Site]) -> bool:
    """Whether the sites' distributions have other parameters."""
    leaves = (jax.tree.leaves([site["fn"] for site in sites]) for sites in (first, second))
    return not all(np.allclose(a, b, 1e-6, 0, equal_nan=True) for a, b in zip(*leaves, strict=True))
