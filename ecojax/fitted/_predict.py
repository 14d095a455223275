"""A parameter, or a function of some, in each row of covariates: from an estimate or from draws.

Rows are taken in parts, so that memory does not grow with the rows times the draws.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ecojax.fitted._draws import describe_draws
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.compile._host import complex_step, composed
from ecojax.inference.density._problem import Problem
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._local_covariance import LocalCovariance
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._prediction import PredictionRows
from ecojax.models._row_quantities import QuantityRows, RowEstimand
from ecojax.models.terms._term_rows import table_gradients

#: The draws of some sites, which are on the first axis.
Draws = Mapping[str, np.ndarray]

# Design matrices are made for this many rows at a time.
_ROWS = 20_000
# A part has about this many values over all directions, or over all draws, to fit a cache.
_SLOPES, _DRAWN = 500_000, 130_000
_MOST_THREADS = 8
_MOST_COVARYING = 10_000
_LINK = Code("link", lambda point, given: {"link": given[1].on_link_scale(given[0](point))})


@np.errstate(all="ignore")
def at_maximum(
    problem: Problem, maximum: LocalMaximum, estimand: RowEstimand, level: float
) -> np.ndarray:
    """The columns of a table by the delta method, with Wald limits made on the link scale.

    The sites are differentiated once and NumPy does the rest, so that new data compile nothing.
    """
    point, covariance, parts = maximum.result.point, maximum.covariance, []
    basis = _delta.basis_of(covariance, problem.size)
    with problem.context():
        found = {
            name: _evaluation.slopes(problem.values, name, point, basis) for name in estimand.sites
        }
        values, loadings = ({name: pair[i] for name, pair in found.items()} for i in (0, 1))
        tables = cache(partial(_table_jacobian, problem, point))
        for rows in estimand.parts(_SLOPES // basis.shape[1] + 1):
            values |= dict.fromkeys(rows.noises, np.zeros(()))
            loadings |= dict.fromkeys(rows.noises, np.zeros(basis.shape[1]))
            eta = at_each(rows, {name: value[None] for name, value in values.items()}, 1)[0]
            slopes = complex_step(partial(rows.on_link_scale, xp=np, rank=1), values, loadings)
            slopes = np.broadcast_to(slopes, (basis.shape[1], len(eta)))
            slopes, local = np.where(np.isinf(eta), 0, slopes), None
            if rows.with_effects and covariance is not None and covariance.local is not None:
                local = _local_variances(rows, values, tables, covariance.local)
                local = np.where(np.isinf(eta), 0, local)
            error = _delta.from_slopes(slopes, covariance, problem.dtype, local).standard_error
            eta, half = eta.astype(float), error * ndtri(0.5 + level / 2)
            se = np.where(error == 0, 0, error * _natural_slope(rows, eta))
            limits = [rows.natural(eta + side * half) for side in (-1, 1)]
            parts.append(np.column_stack([rows.natural(eta), se, *limits]))
    return estimand.with_gaps(parts, 4)


def _table_jacobian(problem: Problem, point: np.ndarray, site: str) -> sparse.csr_array:
    """That of a latent term's flat table by the effects. Each level has its own coordinates."""
    places = np.arange(problem.size)[problem.slices[site]].reshape(problem.shapes[site])
    directions = np.zeros((problem.size, places.shape[1]))
    directions[places, np.arange(places.shape[1])] = 1
    slopes = _evaluation.slopes(problem.values, site, point, directions)[1]
    where = np.broadcast_arrays(places - places.min(), places.T[..., None])
    return sparse.csr_array(
        (slopes.ravel(), tuple(map(np.ravel, where))), (places.size, len(point))
    )


def _local_variances(
    rows: QuantityRows,
    values: dict[str, np.ndarray],
    tables: Callable[[str], sparse.csr_array],
    local: LocalCovariance,
) -> np.ndarray:
    """What latent terms add to the variance of each row's link, given the parameters."""
    gradients, variances = [], np.zeros(len(rows))

    def slope(link: Callable[[np.ndarray], np.ndarray], direction: np.ndarray) -> np.ndarray:
        return np.broadcast_to(complex_step(link, 0 * direction, direction), len(rows))

    def shifted(part: PredictionRows, step: np.ndarray) -> Any:
        return rows.shifted(part, step).on_link_scale(values, np)

    def with_noise(key: str, noise: np.ndarray) -> Any:
        return rows.on_link_scale(values | {key: noise}, np)

    for part in rows.with_effects:
        options = np.eye(part.chosen.shape[1])
        slopes = np.stack([slope(partial(shifted, part), option) for option in options], 1)
        for site, term in part.effects.items():
            table = tables(site)
            gradients.append(table_gradients(term, values, slopes, table.shape[0]) @ table)
    for key in rows.noises:
        variances += slope(partial(with_noise, key), np.ones(())) ** 2
    return variances + local.variances(reduce(add, gradients))


@np.errstate(all="ignore")
def covariance_at_maximum(
    problem: Problem, maximum: LocalMaximum, estimand: RowEstimand
) -> np.ndarray:
    """The covariance matrix of the rows, by the delta method."""
    parts = []
    with problem.context():
        for rows in estimand.parts(_ROWS):
            link = _link(problem.values, rows)
            eta, gradients = _delta.linearize(link, "link", maximum.result.point)
            parts.append(gradients * _natural_slope(rows, eta)[:, None])
    gradients = estimand.with_gaps(parts, problem.size)
    return _delta.covariance_matrix(gradients, maximum.covariance, problem.dtype)


def over_draws(draws: Draws, estimand: RowEstimand, level: float) -> np.ndarray:
    """The columns of a table, from draws of the estimand's sites."""
    return reduce_draws([(draws, estimand)], lambda own: describe_draws(own[0], level), 4)


@np.errstate(all="ignore")
def each_draw(draws: Draws, estimand: RowEstimand) -> np.ndarray:
    """The estimand's values, shaped (draws, rows), which are drawn jointly."""
    count = _count(draws)
    parts = (
        rows.natural(at_each(rows, draws, count)).T for rows in estimand.parts(_DRAWN // count + 1)
    )
    return estimand.with_gaps(list(parts), count).T


def reduce_draws(
    models: list[tuple[Draws, RowEstimand]],
    summary: Callable[[list[np.ndarray]], np.ndarray],
    width: int,
) -> np.ndarray:
    """A `summary` in `width` columns of each row's draws, under some models that share the rows.

    It is given each model's values, shaped (draws, rows), for a few rows at a time. All rows share
    their draws of any `TermRows.noise`, so each row's distribution is right, but not the joint one.
    """
    draws = [{name: np.asarray(v, float) for name, v in own.items()} for own, _ in models]
    step = _DRAWN // sum(map(_count, draws)) + 1

    @np.errstate(all="ignore")
    def of_few(parts: tuple[QuantityRows, ...], start: int) -> np.ndarray:
        few = [rows.take(slice(start, start + step)) for rows in parts]
        noisy = (own | _noise(rows, _count(own)) for rows, own in zip(few, draws, strict=True))
        pairs = zip(few, noisy, strict=True)
        return summary([rows.natural(at_each(rows, own, _count(own))) for rows, own in pairs])

    def summaries() -> Iterator[np.ndarray]:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            for parts in zip(*(estimand.parts(_ROWS) for _, estimand in models), strict=True):
                starts = range(0, len(parts[0]), step)
                yield from (pool.map if len(starts) > 1 else map)(partial(of_few, parts), starts)

    return models[0][1].with_gaps(list(summaries()), width)


def _noise(rows: QuantityRows, count: int) -> dict[str, np.ndarray]:
    """For each noise that the rows need, the quantiles of a standard normal in a random order."""
    if not rows.noises:
        return {}
    rng = np.random.default_rng(0)
    return {key: ndtri((rng.permutation(count) + 0.5) / count) for key in rows.noises}


def _count(draws: Draws) -> int:
    return max(map(len, draws.values()), default=1)


@np.errstate(all="ignore")
def at_each(rows: QuantityRows | PredictionRows, draws: Draws, count: int) -> np.ndarray:
    """The link in each of the rows for each of `count` draws, which are on the first axis."""
    eta = rows.on_link_scale({name: np.asarray(v, float) for name, v in draws.items()}, np, 1)
    return np.broadcast_to(eta, (count, eta.shape[-1]))


def _natural_slope(rows: QuantityRows, eta: np.ndarray) -> np.ndarray:
    """The derivative of the quantity by its link."""
    return np.nan_to_num(complex_step(rows.natural, eta, np.ones(len(eta))))


def _link(values: PointFunction, rows: QuantityRows) -> PointFunction:
    """The link in each of the rows, as a function of a point."""

    def trace() -> PointFunction:
        return PointFunction((values.traced, rows), _LINK)

    def on_host(points: np.ndarray) -> dict[str, np.ndarray]:
        link = rows.on_link_scale(values.code.function(points), np, points.ndim - 1)
        return {"link": np.broadcast_to(link, (*points.shape[:-1], len(rows)))}

    return composed(values, on_host, trace)


def check_level(level: float) -> float:
    """The confidence level, which is refused unless it lies between 0 and 1."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return level


def check_square(count: int) -> None:
    """Refuse a covariance matrix of too many values to hold."""
    if count > _MOST_COVARYING:
        raise ValueError(
            f"The covariance of {count:,} values has {count**2:,} entries. Ask for at most "
            f"{_MOST_COVARYING:,} values, or use `derive` for a total or a mean of them."
        )
