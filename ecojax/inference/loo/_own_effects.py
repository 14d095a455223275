"""The latent values of a hand-written model that bear on one row alone, found from gradients."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from numpyro import distributions as dist

from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.compile._programs import program
from ecojax.inference.density import _sites
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Problem
from ecojax.inference.density._sites import Site, Trace
from ecojax.inference.loo._cubature import MOST_EFFECTS, AffineMap
from ecojax.inference.loo._pointwise import RowGroup
from ecojax.kernels._scaling import Scaling

# Gradients are taken at this many draws, so that none vanishes by chance.
_PROBES = 4
# In place of a row's number: a value that bears on nothing, and one that bears on more than a row.
_IDLE, _SHARED = -1, -2


@dataclass(frozen=True)
class OwnEffects:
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
    """`by_row` gives the log-likelihood of each row, from the sites that are `scored`.

    The later sites come first, so that a value can bear on its row through another one.
    """
    problem.check_names(names, "random")
    trace = problem.at(points[0]) if names else {}
    for name in (name for name in names if _why_not(trace[name])):
        raise ValueError(f"`random` names `{name}`, which {_why_not(trace[name])}.")
    names = [name for name in problem.slices if name in names]
    owners = {name: np.full(int(np.prod(_elements(trace[name]))), _SHARED) for name in names}
    coordinates, sizes = np.full(problem.size, _SHARED), np.zeros(len(counts), int)
    probe = partial(_probe, problem, points, names, by_row, scored)
    touched, too_large = probe() if names else None, []
    for name in reversed(names):
        # A value's own density is no reason to call it shared.
        owners[name][:] = _IDLE
        labels = np.concatenate([np.arange(len(counts)), *owners.values(), [_SHARED]])
        found = _owners(touched, labels, problem.slices[name], len(owners[name]))  # type: ignore[arg-type]
        found[(found >= 0) & (counts[found.clip(0)] != 1)] = _SHARED
        width = len(coordinates[problem.slices[name]]) // len(found)
        more = width * np.bincount(found[found >= 0], minlength=len(counts))
        fits = sizes + more <= MOST_EFFECTS
        found[(found >= 0) & ~fits[found.clip(0)]] = _SHARED
        too_large += [name] * (not fits.all())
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
    terms = []
    for site in (trace[name] for name in names):
        base = _sites.unwrap(site)[0]
        change = dist.biject_to(base.support).log_abs_det_jacobian(site["free"], site["value"])
        terms.append(jnp.broadcast_to(base.log_prob(site["value"]) + change, _elements(site)))
    return jnp.concatenate([one.ravel() for one in terms])


def _probe(
    problem: Problem,
    points: np.ndarray,
    names: Sequence[str],
    by_row: Callable[[Trace], Array],
    scored: Collection[str],
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some terms of the density to the coordinates on which they depend.

    The terms are the rows, the values of the named sites, and all the rest as one.
    """

    def terms(trace: Trace) -> Array:
        others = {k: site for k, site in trace.items() if k not in names and k not in scored}
        rest = _sites.objective(others, "posterior")
        return jnp.concatenate([by_row(trace), _densities(names, trace), rest[None]])

    some = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]

    def traced(scaling: Scaling) -> PointFunction:
        with scaling.applied():
            return problem.function_of(terms, None)

    def is_finite(function: PointFunction) -> bool:
        ones = np.ones(jax.eval_shape(function, some[0]).shape, problem.dtype)
        return all(np.isfinite(_pull(function, point, ones)).all() for point in some)

    function = with_retry(traced, is_finite)
    rng = np.random.default_rng(0)

    def touched(chosen: np.ndarray) -> np.ndarray:
        weights = (chosen * rng.uniform(1, 2, (len(some), len(chosen)))).astype(problem.dtype)
        return np.any(
            [np.asarray(_pull(function, *pair)) != 0 for pair in zip(some, weights, strict=True)], 0
        )

    return touched


@program
def _pull(function: PointFunction, point: Array, weights: Array) -> Array:
    return jax.grad(lambda point: (function(point) * weights).sum())(point)


def _owners(
    touched: Callable[[np.ndarray], np.ndarray], labels: np.ndarray, part: slice, count: int
) -> np.ndarray:
    """For each of a site's `count` values, the one label of the terms that depend on it.

    Each bit of the labels splits the terms in two, and a value of one row touches one half.
    """

    def touches(chosen: np.ndarray) -> np.ndarray:
        return touched(chosen)[part].reshape(count, -1).max(1)

    shared, owners = touches(labels == _SHARED), np.zeros(count, int)
    for bit in range(int(labels.max()).bit_length()):
        off, on = (touches((labels >= 0) & (labels >> bit & 1 == side)) for side in (0, 1))
        shared, owners = shared | (off & on), owners | on << bit
    return np.select([shared, touches(labels >= 0)], [_SHARED, owners], _IDLE)


def _by_row(owners: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The places that each of the sorted `rows` owns, padded with one past the last."""
    places = np.flatnonzero(np.isin(owners, rows))
    places = places[np.argsort(owners[places], kind="stable")]
    row = np.searchsorted(rows, owners[places])
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    table = np.full((len(rows), slot.max() + 1), len(owners), np.int32)
    table[row, slot] = places
    return table


def _joint(point: Array, inputs: tuple[PointFunction, PointFunction], *block: Any) -> Array:
    (likelihood, density), (*arrays, places, terms, own) = inputs, block
    point = point.at[places].set(own, mode="drop")
    prior = density(point).at[terms].get(mode="fill", fill_value=0).sum(1)
    # The padding of a row that has fewer effects integrates to 1.
    padding = jnp.where(places == len(point), norm.logpdf(own), 0).sum(1)
    return likelihood(point, *arrays) + prior + padding
