"""Hidden states and new records of a fitted model, at one or many parameter values."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.distributions._base import RecordDistribution, deferred_checks
from ecojax.fits._ready import ReadyProblem
from ecojax.inference import _sites
from ecojax.inference._problem import Problem
from ecojax.inference._sites import Site

#: Given an observed site and a random key, an array.
Reader = Callable[[Site, Array], Array]


def most_likely_states(problem: Problem, site: str | None, points: np.ndarray) -> np.ndarray:
    """Over many points, each cell's most frequent state, or its median abundance."""
    problem = problem.whole
    chosen = _choose(problem, site, points[0], hidden=True)
    tally: dict[int, np.ndarray] = {}
    paths = _each(problem, chosen, points, _verb("most_likely_states"))
    if len(points) == 1:
        return next(paths)
    if hasattr(_sites.unwrap(chosen)[0], "expected_abundance"):
        return np.quantile(list(paths), 0.5, axis=0, method="lower")
    for path in paths:
        for state in range(path.min(), path.max() + 1):
            tally[state] = tally.get(state, 0) + (path == state)
    states = np.array(sorted(tally), path.dtype)
    return states[np.argmax([tally[state] for state in states], axis=0)]


def states_at(problem: Problem, site: str | None, values: Mapping[str, Any]) -> np.ndarray:
    problem = problem.whole
    name = _choose(problem, site, np.zeros(problem.size), hidden=True)["name"]
    with problem.context(), deferred_checks():
        chosen = problem.run(lambda *_: jnp.zeros(()), exact=values)[name]
        return np.array(_verb("most_likely_states")(chosen, jax.random.key(0)))


def state_probs(
    problem: Problem, site: str | None, points: np.ndarray, options: Mapping[str, Any]
) -> np.ndarray:
    problem = problem.whole
    chosen = _choose(problem, site, points[0], hidden=True)
    each = _each(problem, chosen, points, _verb("state_probs", **options))
    return sum(each, np.zeros(())) / len(points)


def sample_states(
    problem: Problem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    _check_counts(problem)
    problem = problem.whole
    chosen = _choose(problem, site, points[0], hidden=True)
    rows = _pooled_rows(chosen)

    def read(site: Site, key: Array) -> Array:
        distribution, y = _sites.unwrap(site)[0], site["value"]
        if rows is not None:
            distribution, y = distribution._take(rows), jnp.asarray(y)[rows]
        return distribution.sample_states(key, y)

    return np.stack(list(_each(problem, chosen, points, read, rng)))


def simulate(
    problem: Problem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if not isinstance(problem, ReadyProblem):
        return _simulate(problem, site, points, rng)
    _check_counts(problem)
    ready = problem.ready
    design = ReadyProblem(ready, problem.precision, ready._whole(to_simulate=True))
    return ready._family.after_simulation(_simulate(design, site, points, rng), rng)


def _simulate(
    problem: Problem, site: str | None, points: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    chosen = _choose(problem, site, points[0], hidden=False)
    rows = _pooled_rows(chosen)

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

    return np.stack(list(_each(problem, chosen, points, read, rng)))


def _verb(name: str, **options: Any) -> Reader:
    return lambda site, _: getattr(_sites.unwrap(site)[0], name)(site["value"], **options)


def _choose(problem: Problem, name: str | None, point: np.ndarray, hidden: bool) -> Site:
    """The observed site that is meant."""
    with problem.context():
        problem.check_unchanged()
        sites = {site["name"]: site for site in _sites.records(problem.at(point))}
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


def _check_counts(problem: Problem) -> None:
    if not isinstance(problem, ReadyProblem) or problem.ready.data._whole:
        return
    data, unit = problem.ready.data, problem.ready._family.unit
    row = int((data._counts % 1 > 0).argmax())
    raise ValueError(
        f"{data._source}, {data._where(row)}: the count {data._counts[row]:g} is fractional, so "
        f"there is no set of {unit}s to draw. Fit the model to whole counts."
    )


def _pooled_rows(site: Site) -> np.ndarray | None:
    """The row of each animal or site, if the rows have counts."""
    if site["scale"] is None:
        return None
    counts, shape = np.asarray(site["scale"]), np.shape(site["value"])
    if np.all(counts == 1):
        return None
    batch = shape[: len(shape) - len(site["fn"].event_shape)]
    if len(batch) != 1 or (counts != np.round(counts)).any():
        raise ValueError(
            f"Site `{site['name']}` has a scale that is not a whole count for each row, so there "
            "is no set of animals or sites to draw."
        )
    return np.repeat(np.arange(batch[0]), np.broadcast_to(counts, batch).astype(int))


def _each(
    problem: Problem,
    site: Site,
    points: np.ndarray,
    read: Reader,
    rng: np.random.Generator | None = None,
) -> Iterator[np.ndarray]:
    """One point at a time, so that memory does not grow with their number."""

    @jax.jit
    def at(point: Array, arrays: list[Array], seed: Array) -> Array:
        with deferred_checks():
            return read(
                problem.at(point, arrays)[site["name"]],
                jax.random.wrap_key_data(seed, impl="threefry2x32"),
            )

    seeds = (rng or np.random.default_rng(0)).integers(2**32, size=(len(points), 2), dtype="uint32")
    for point, seed in zip(points, seeds, strict=True):
        with problem.context():
            result = np.array(at(point.astype(problem.dtype), problem.data.arrays, seed))
        yield result
