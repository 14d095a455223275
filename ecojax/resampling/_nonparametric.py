"""The nonparametric bootstrap: resamples of a fit's independent units, as weights on its rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.density import _dependence, _sites
from ecojax.inference.density._sites import Target, Trace
from ecojax.inference.laplace._integration import Integration
from ecojax.kernels._scaling import Scaling
from ecojax.models.problem import _replicates
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._replicates import Replicate

_PARAMETRIC = "Use method='parametric'."


def resampled(
    problem: ModelProblem, point: np.ndarray, num: int, rng: np.random.Generator
) -> Iterator[Replicate]:
    """Resamples of animals or sites. With random effects, of the groups of them that share none.

    Any animals never seen, whose number is the estimate in `point`, are resampled too.
    """
    problem.check_counts()
    problem.check_refits()
    if problem.resamples_populations:
        if problem.group_sites:
            raise ValueError(
                "With random effects, the animals never seen cannot be resampled along with those "
                f"that share their effects. {_PARAMETRIC}"
            )
        return problem.population_replicates([point] * num, num, rng, resample=True)
    if not problem.group_sites and (clustered := problem.cluster_replicates(num, rng)) is not None:
        return clustered
    rows = problem.divided
    units, scale = rows.counts.astype(float), np.ones(len(rows.counts))
    if not problem.trusted:
        units = scale = _counts(problem, len(units))
    if problem.group_sites:
        return _by_block(problem, units, num, rng)
    draws = (rng.multinomial(round(units.sum()), units / units.sum()) for _ in range(num))
    return map(_replicates.counting(problem), (draw / scale for draw in draws))


def _counts(problem: ModelProblem, rows: int) -> np.ndarray:
    """The animals or sites in each row of a hand-written model."""
    trace, found = problem.at(problem.point(None)), []
    for site in _sites.observed(trace):
        if np.shape(_sites.log_terms(site))[:1] != (rows,):
            raise ValueError(
                f"Site `{site['name']}` does not have the {rows} rows of the largest, so the model "
                f"has no one set of animals or sites to resample. {_PARAMETRIC}"
            )
        pooled = _sites.pooled_rows(site)
        found.append(np.ones(rows) if pooled is None else np.bincount(pooled).astype(float))
    if not all(np.array_equal(found[0], other) for other in found):
        raise ValueError(f"The observed sites have different counts. {_PARAMETRIC}")
    return found[0]


def _by_block(
    problem: ModelProblem, units: np.ndarray, num: int, rng: np.random.Generator
) -> Iterator[Replicate]:
    """The cluster bootstrap, whose clusters are the independent blocks of random effects.

    A block's weight applies to its rows, to its effects' prior, and to its term in Laplace's
    method.
    """
    if problem.fields:
        raise ValueError(
            "A field links every place to its neighbours, so the data have no independent units "
            f"to resample. {_PARAMETRIC}"
        )
    integration, rows = Integration(problem), problem.divided
    blocks, border = integration.pattern
    if len(border) or len(blocks) < 2 or problem.mean_sites:
        raise ValueError(
            "The random effects are crossed, or shared by all animals or sites as those of years "
            f"and smooths are, so the data have no independent units to resample. {_PARAMETRIC}"
        )
    labels = np.full(problem.size + 1, _dependence.UNLINKED)  # The last place is the padding.
    labels[np.append(integration.inner, problem.size)[blocks]] = np.arange(len(blocks))[:, None]
    priors = problem.function_of(partial(_prior_terms, problem.random), "priors")
    of_priors = _blocks(priors, labels[:-1])
    of_rows = _blocks(rows.terms(len(units), Scaling.PROTECTED), labels[:-1], *rows.arrays)
    # A row that no effect bears on is a unit of its own.
    alone = np.flatnonzero(of_rows == 0)
    shares = np.append(np.ones(len(blocks)), units[alone])

    def weighted(point: Array, inputs: tuple[PointFunction, PointFunction, Array]) -> Array:
        joint, priors, weights = inputs
        return joint(point) - (weights - 1) @ priors(point)

    def joint(
        replicate: Replicate, weights: np.ndarray, target: Target, scaling: Scaling
    ) -> PointFunction:
        return PointFunction((replicate.build(target, scaling), priors, weights[of_priors]), code)

    counted = _replicates.counting(problem)
    code = Code((priors.code, "weighted"), weighted)
    for _ in range(num):
        draw = rng.multinomial(round(shares.sum()), shares / shares.sum()).astype(problem.dtype)
        weights = np.append(1, draw[: len(blocks)]).astype(problem.dtype)
        counts = weights[of_rows]
        counts[alone] = draw[len(blocks) :] / units[alone]
        replicate = counted(rows.counts * counts)
        yield replace(
            replicate,
            build=lambda target, scaling: problem.objective(target).under(scaling),
            resample=(weights[1:], partial(joint, replicate, weights)),
        )


def _prior_terms(names: tuple[str, ...], trace: Trace) -> Array:
    """The log densities of the effects, in as many separate terms as their distributions give."""
    terms = []
    for site in (trace[name] for name in names):
        prior, value = _sites.unwrap(site)[0], site["value"]
        if hasattr(prior, "by_level"):  # A ready model's effects.
            terms.append(prior.by_level(value) + site["transform"].by_level(site["free"]))
        else:
            terms.append(_sites.unconstrained_log_terms(site))
    return jnp.concatenate([jnp.ravel(term) for term in terms])


def _blocks(terms: PointFunction, labels: np.ndarray, *block: np.ndarray) -> np.ndarray:
    """The block, counted from 1, that each term depends on, or 0 for none."""
    point = np.random.default_rng(0).uniform(0.1, 0.4, len(labels))
    found = _dependence.sole_labels(_dependence.to_terms(terms, point, *block), labels)
    if (found == _dependence.SHARED).any():
        raise ValueError(f"A term of the model sums over several random effects. {_PARAMETRIC}")
    return np.where(found == _dependence.UNLINKED, 0, found + 1)
