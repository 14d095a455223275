"""The latent values of a hand-written model that bear on one row alone, found from gradients.

Leaving a row out changes the posterior of its own effects too much for importance sampling, so
those are integrated out under their prior.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpyro import distributions as dist

from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.density import _dependence, _sites
from ecojax.inference.density._dependence import SHARED, UNLINKED
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Problem
from ecojax.inference.density._sites import Site, Trace
from ecojax.inference.loo._cubature import MOST_EFFECTS, AffineMap
from ecojax.inference.loo._pointwise import RowGroup
from ecojax.kernels._scaling import Scaling

# Gradients are taken at this many draws, so that none vanishes by chance.
_PROBES = 4


@dataclass(frozen=True)
class OwnEffects:
    """Which row owns each latent value, and what is needed to integrate those out."""

    problem: Problem
    points: np.ndarray
    #: The sites that have any, and those with too many for a row.
    sites: list[str]
    too_large: list[str]
    #: The row of each coordinate of a point, and of each term of those sites' densities.
    coordinates: np.ndarray
    terms: np.ndarray
    #: The coordinates that each row has.
    sizes: np.ndarray

    def added_to(self, part: RowGroup) -> RowGroup:
        """The part as a function of its rows' own coordinates too, with their density."""
        places, terms = (_by_row(owners, part.rows) for owners in (self.coordinates, self.terms))
        density = self.problem.function_of(
            partial(_densities, self.sites), ("densities", *self.sites)
        )

        def joint(size: int, scaling: Scaling) -> PointFunction:
            likelihood = part.terms(size, scaling)
            code = Code(("joint", likelihood.code, density.code), _joint)
            return PointFunction((likelihood, density), code)

        centre = np.append(self.points.mean(0, dtype=float), 0)[places]
        spread = np.append(self.points.std(0, dtype=float), 0)[places]
        factor = np.where(spread > 0, spread, 1)[..., None] * np.eye(places.shape[1])
        arrays = [*part.arrays, places, terms]
        return replace(part, arrays=arrays, terms=joint, start=AffineMap(centre, factor))


def candidates(trace: Trace, rows: int) -> list[str]:
    """The latent sites that have a value for each row, or more."""
    return [
        site["name"]
        for site in _sites.parameters(trace)
        if not _why_not(site) and np.prod(_elements(site)) >= max(rows, 2)
    ]


def find(
    problem: Problem,
    points: np.ndarray,
    names: Sequence[str],
    by_row: Callable[[Trace], Array],
    scored: Collection[str],
    counts: np.ndarray,
) -> OwnEffects:
    """Find the row that owns each value of the sites in `names`, if any does.

    `by_row` gives the log-likelihood of each row, from the sites that are `scored`. Only a row
    whose count is 1 can own a value. The later sites come first, so that a value can bear on its
    row through another one.
    """
    coordinates, sizes = np.full(problem.size, SHARED), np.zeros(len(counts), int)
    if not names:
        return OwnEffects(problem, points, [], [], coordinates, np.zeros(0, int), sizes)
    problem.check_names(names, "random")
    trace = problem.at(points[0])
    for name in names:
        if reason := _why_not(trace[name]):
            raise ValueError(f"`random` names `{name}`, which {reason}.")
    names = [name for name in problem.slices if name in names]
    owners = {name: np.full(int(np.prod(_elements(trace[name]))), SHARED) for name in names}
    links, too_large = _links(problem, points, names, by_row, scored), []

    def of_values(name: str, terms: np.ndarray) -> np.ndarray:
        return links(terms)[problem.slices[name]].reshape(len(owners[name]), -1).max(1)

    for name in reversed(names):
        # A value's own density is no reason to call it shared.
        owners[name][:] = UNLINKED
        labels = np.concatenate([np.arange(len(counts)), *owners.values(), [SHARED]])
        found = _dependence.sole_labels(partial(of_values, name), labels)
        found[(found >= 0) & (counts[found.clip(0)] != 1)] = SHARED
        width = len(coordinates[problem.slices[name]]) // len(found)
        more = width * np.bincount(found[found >= 0], minlength=len(counts))
        fits = sizes + more <= MOST_EFFECTS
        found[(found >= 0) & ~fits[found.clip(0)]] = SHARED
        if not fits.all():
            too_large.append(name)
        owners[name], sizes = found, sizes + more * fits
        coordinates[problem.slices[name]] = np.repeat(found, width)
    sites = [name for name in names if (owners[name] >= 0).any()]
    terms = np.concatenate([np.zeros(0, int), *(owners[name] for name in sites)])
    return OwnEffects(problem, points, sites, too_large, coordinates, terms, sizes)


def _why_not(site: Site) -> str:
    """Why a site cannot be integrated out under its own distribution, if it cannot."""
    if site["type"] != "sample" or "free" not in site:
        return "is not sampled. Name the site that has the distribution"
    base, mask = _sites.unwrap(site)
    if isinstance(base, dist.ImproperUniform) or (mask is not None and not np.all(mask)):
        return "has no proper distribution to integrate over"
    if site["scale"] is not None and np.any(np.asarray(site["scale"]) != 1):
        return "is under handlers.scale, so that several animals or sites share each value"
    return ""


def _elements(site: Site) -> tuple[int, ...]:
    """The shape of its independent values."""
    shape = np.shape(site["value"])
    return shape[: len(shape) - _sites.unwrap(site)[0].event_dim]


def _densities(names: Sequence[str], trace: Trace) -> Array:
    """The log density of the coordinates of each independent value of the sites."""
    return jnp.concatenate([_sites.unconstrained_log_terms(trace[name]).ravel() for name in names])


def _links(
    problem: Problem,
    points: np.ndarray,
    names: Sequence[str],
    by_row: Callable[[Trace], Array],
    scored: Collection[str],
) -> _dependence.Links:
    """A function from some terms of the density to the coordinates on which they depend.

    The terms are the rows, the values of the named sites, and all the rest as one.
    """

    def terms(trace: Trace) -> Array:
        others = {k: site for k, site in trace.items() if k not in names and k not in scored}
        rest = _sites.objective(others, "posterior")
        return jnp.concatenate([by_row(trace), _densities(names, trace), rest[None]])

    some = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)].astype(problem.dtype)

    def traced(scaling: Scaling) -> PointFunction:
        with scaling.applied():
            return problem.function_of(terms, None)

    def is_finite(function: PointFunction) -> bool:
        ones = np.ones(jax.eval_shape(function, some[0]).shape, problem.dtype)
        gradients = (_dependence.weighted_gradient(function, point, ones) for point in some)
        return all(np.isfinite(gradient).all() for gradient in gradients)

    return _dependence.to_coordinates(with_retry(traced, is_finite), some)


def _by_row(owners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The places that each of the sorted `rows` owns, padded with one past the last."""
    places = np.flatnonzero(np.isin(owners, rows))
    places = places[np.argsort(owners[places], kind="stable")]
    row = np.searchsorted(rows, owners[places])
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.full((len(rows), slot.max() + 1), len(owners), np.int32)
    table[row, slot] = places
    return table


def _joint(point: Array, inputs: tuple[PointFunction, PointFunction], *block: Array) -> Array:
    """Each row's log-likelihood plus the log density of its own coordinates, which come last."""
    (likelihood, density), (*arrays, places, terms, own) = inputs, block
    point = point.at[places].set(own, mode="drop")
    prior = density(point).at[terms].get(mode="fill", fill_value=0).sum(1)
    # The padding of a row that has fewer effects integrates to 1.
    padding = jnp.where(places == len(point), norm.logpdf(own), 0).sum(1)
    return likelihood(point, *arrays) + prior + padding
