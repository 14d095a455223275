"""Hidden states and new records of a fitted model, at one or many parameter values."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data._records import Records
from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Site
from ecojax.models.problem._interface import ModelProblem

#: Given an observed site and a random key, an array.
Reader = Callable[[Site, Array], Array]


def most_likely_states(problem: ModelProblem, site: str | None, points: np.ndarray) -> np.ndarray:
    """Over many points, each cell's most frequent state, or its median abundance."""
    problem = problem.whole
    chosen = choose_site(problem, site, points[0], hidden=True)
    tally: dict[int, np.ndarray] = {}
    paths = _each(problem, chosen, points, _method("most_likely_states"))
    if len(points) == 1:
        return next(paths)
    if hasattr(_sites.unwrap(chosen)[0], "expected_abundance"):
        return np.quantile(list(paths), 0.5, axis=0, method="lower")
    for path in paths:
        for state in range(path.min(), path.max() + 1):
            tally[state] = tally.get(state, 0) + (path == state)
    states = np.array(sorted(tally), path.dtype)
    return states[np.argmax([tally[state] for state in states], axis=0)]


def states_at(
    problem: ModelProblem, site: str | None, values: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The most likely states at given values of the sites."""
    problem = problem.whole
    name = choose_site(problem, site, np.zeros(problem.size), hidden=True)["name"]
    with problem.context(), deferred_checks():
        chosen = problem.run(lambda *_: jnp.zeros(()), exact=values)[name]
        return np.array(_method("most_likely_states")(chosen, jax.random.key(0)))


def state_probs(
    problem: ModelProblem, site: str | None, points: np.ndarray, options: dict[str, object]
) -> Iterator[np.ndarray]:
    """The smoothed probabilities of the hidden states, at each point in turn.

    `options` are for the distribution's `state_probs`.
    """
    problem = problem.whole
    chosen = choose_site(problem, site, points[0], hidden=True)
    distribution = _sites.unwrap(chosen)[0]
    if options.get("by") == "state":
        del options["by"]
    known = inspect.signature(distribution.state_probs).parameters
    if unknown := sorted(options.keys() - known.keys()):
        needs = ", which needs `mixture` in a formula" if unknown[0] == "by" else ""
        raise ValueError(f"The `state_probs` of this model has no option `{unknown[0]}`{needs}.")
    return _each(problem, chosen, points, _method("state_probs", **options))


def sample_states(
    problem: ModelProblem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A joint draw of the hidden states at each point, with a pooled row repeated by its count."""
    problem.check_counts()
    problem = problem.whole
    chosen = choose_site(problem, site, points[0], hidden=True)
    rows = _sites.pooled_rows(chosen)

    def read(site: Site, key: Array) -> Array:
        distribution, y = _sites.unwrap(site)[0], site["value"]
        if rows is not None:
            distribution, y = distribution._take(rows), jnp.asarray(y)[rows]
        return distribution.sample_states(key, y)

    return np.stack(list(_each(problem, chosen, points, read, rng)))


def simulate(
    problem: ModelProblem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A set of records for each point. Losses on capture are drawn last, for all sets at once."""
    drawn = np.stack(list(_before_losses(problem, site, points, rng)))
    return problem.after_simulation(drawn, rng)


def simulate_populations(
    problem: ModelProblem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> list[Records]:
    """For each point, the data on the animals that are seen in a new population."""
    drawn = problem.populations(points, rng)
    if site not in (None, *problem.observed_sites):
        raise ValueError(f"The model has no observed site {site!r}. Leave `site` out.")
    return list(drawn)


def simulations(
    problem: ModelProblem, site: str | None, points: Iterable[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """A set of records for each point, one at a time."""
    return (problem.after_simulation(y, rng) for y in _before_losses(problem, site, points, rng))


def with_new_effects(
    problem: ModelProblem, points: Iterable[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each point with its random effects drawn from their distribution there. Smooths stay."""
    if not problem.group_sites:
        yield from points
        return
    redrawn, kept = jax.jit(problem.redrawn), problem.covers(problem.mean_sites)
    for point in points:
        with problem.context():
            seed = rng.integers(2**32, size=2, dtype="uint32")
            point = point.astype(problem.dtype)
            drawn = np.where(kept, point, redrawn(point, seed))
        yield drawn


def _before_losses(
    problem: ModelProblem, site: str | None, points: Iterable[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Draw from an observed site's distribution at each point, keeping the gaps of its records."""
    problem, first = problem.for_simulation(), next(points := iter(points))
    chosen = choose_site(problem, site, first, hidden=False)
    rows = _sites.pooled_rows(chosen)

    def read(site: Site, key: Array) -> Array:
        (distribution, mask), y = _sites.unwrap(site), jnp.asarray(site["value"])
        batch = y.shape[: y.ndim - len(distribution.event_shape)]
        batch = jnp.broadcast_shapes(batch, distribution.batch_shape)
        shape = batch + distribution.event_shape
        if rows is None:
            drawn = distribution.expand(batch).sample(key)
        elif isinstance(distribution, RecordDistribution):
            drawn = distribution._take(rows).sample(key)
        else:
            turn = np.arange(len(rows)) - np.searchsorted(rows, rows)
            drawn = distribution.expand(batch).sample(key, (turn.max() + 1,))[turn, rows]
        gaps = jnp.broadcast_to(jnp.isnan(y), shape)
        if mask is not None:
            gaps |= ~mask.reshape(mask.shape + (1,) * len(distribution.event_shape))
        if isinstance(distribution, RecordDistribution) or mask is not None:
            return jnp.where(gaps if rows is None else gaps[rows], jnp.nan, drawn)
        return drawn

    return _each(problem, chosen, chain([first], points), read, rng, "simulate")


def _method(name: str, **options: object) -> Reader:
    """A reader that calls a method of the site's distribution on its records."""
    return lambda site, _: getattr(_sites.unwrap(site)[0], name)(site["value"], **options)


def choose_site(problem: ModelProblem, name: str | None, point: np.ndarray, hidden: bool) -> Site:
    """The observed site with this `name`, or the only one, at a point.

    With `hidden`, only sites whose distribution has hidden states count.
    """
    with problem.context():
        problem.check_unchanged()
        padded = problem.padded
        trace = padded.at(padded.padding.pad(point))
        sites = {site["name"]: site for site in _sites.records(trace)}
        if hidden:
            kinds = {name: _sites.unwrap(site)[0] for name, site in sites.items()}
            sites = {k: v for k, v in sites.items() if isinstance(kinds[k], RecordDistribution)}
    kind = "observed site with hidden states" if hidden else "observed site"
    if not sites:
        raise ValueError(f"The model has no {kind}.")
    if name is None and len(sites) == 1:
        return next(iter(sites.values()))
    if name not in sites:
        raise ValueError(f"Pass site= to name an {kind}: one of {', '.join(sites)}.")
    return sites[name]


def _each(
    problem: ModelProblem,
    site: Site,
    points: Iterable[np.ndarray],
    read: Reader,
    rng: np.random.Generator | None = None,
    name: str | None = None,
) -> Iterator[np.ndarray]:
    """Read a site at one point at a time, so that memory does not grow with their number.

    `name` is as in `ModelProblem.site_function`.
    """
    at, rng = problem.site_function(site["name"], read, name), rng or np.random.default_rng(0)
    for point in points:
        yield np.array(at(point, rng.integers(2**32, size=2, dtype="uint32")))
