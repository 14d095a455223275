"""Catches from whole populations of a ready model, and the model's form for each.

A catch has its own number of animals. That enters the global term and the deterministic sites,
whose compiled code takes it as an argument.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
from jax import Array

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.density._data import Data
from ecojax.inference.density._problem import Point
from ecojax.models._model import GLOBAL, Arrays, ReadyModel, take
from ecojax.models._population import Catch
from ecojax.models.problem._replicates import Replicate
from ecojax.models.problem._term_by_term import RowProblem
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._priors import is_bounded


def catches(
    problem: RowProblem,
    draw: Callable[[Mapping[str, np.ndarray], np.random.Generator], Catch],
    points: Iterable[Point],
    rng: np.random.Generator,
) -> Iterator[Catch]:
    """What `draw` makes of the family's `population_tables` at each point."""
    ready, coefficients = problem.ready, problem.coefficients
    ready._check_counts()
    if ready.data._processes > 1:
        raise ValueError("Drawing a whole population needs all the rows in one process.")

    if ready._family.global_rows() is None:
        rows, tables = ready._counted(ready._y, unknowns=False)
        for point in points:
            with problem.context(), np.errstate(divide="ignore"):
                found = _evaluation.at_each(problem.values, point[None], tuple(problem.shapes))
                links = ready._links({k: v[0] for k, v in found.items()}, rows, tables, np)
            own = ready._family.population_tables(links, **rows["design"])
            yield draw({name: np.array(table, float) for name, table in own.items()}, rng)
        return

    def function(point: Array, arrays: list[Array]) -> Mapping[str, Array]:
        values = {name: site["value"] for name, site in coefficients.at(point, arrays).items()}
        tables = coefficients.data.arguments(arrays)["tables"]
        links = ready._links(values, tables[GLOBAL], tables)
        return ready._family.population_tables(links, **tables[GLOBAL]["design"])

    with problem.context():
        key = coefficients.key and (coefficients.key, "population")
        traced = trace_function(function, coefficients.blank, coefficients.data.arrays, key=key)
    for point in points:
        with problem.context():
            found = _evaluation.call(traced, point.astype(problem.dtype))
        yield draw({name: np.array(table, float) for name, table in found.items()}, rng)


def padded_rows(ready: ReadyModel, catches: Iterable[Catch]) -> Iterator[tuple[Catch, Arrays]]:
    """Each catch with its `rows` and `counts`.

    They are padded with counts of 0 to a size that only grows, so that they share compiled code.
    """
    real, size = ready._rows(ready._y, unknowns=False), 0
    for catch in catches:
        count = len(catch.y)
        if count > size:
            size = -(-int(1.25 * count + 8) // 32) * 32
        order = np.resize(np.arange(count), size)
        rows, y = take(real, catch.rows[order], len(ready._y)), catch.y[order]
        own = {name: array[order] for name, array in catch.design.items()}
        rows = {**rows, "y": y, "design": rows["design"] | ready._family.marking(y) | own}
        yield catch, {"rows": rows, "counts": np.pad(catch.counts, (0, size - count))}


def with_global_arrays(function: PointFunction, data: Data, ready: ReadyModel) -> PointFunction:
    """A traced function of `data`, the model's tables, with the global term's arrays of `ready`."""
    if (groups := ready._family.global_rows()) is None:
        return function
    places = data.arguments(list(range(len(data.arrays))))["tables"][GLOBAL]["design"]  # type: ignore[arg-type]
    constants, arrays = function.inputs[0], list(function.inputs[1])
    for name, array in groups[1].items():
        arrays[places[name]] = np.asarray(array, arrays[places[name]].dtype)
    return replace(function, inputs=(constants, arrays))


def realized(ready: ReadyModel, catch: Catch) -> dict[str, np.ndarray]:
    """The true coefficients of the number never seen in a catch's population, by their site."""
    if catch.unseen is None:
        return {}
    with np.errstate(divide="ignore"):
        return {_never_seen(ready).site: np.log(catch.unseen)}


def recentred(
    problem: RowProblem, estimate: Point, refit: Point, replicate: Replicate
) -> tuple[Point, dict[str, np.ndarray]]:
    """A refit's point and totals, with its number never seen made comparable with the `estimate`.

    A refit estimates the number that its own catch missed. Its error is the ratio of the two, and
    the estimate times that ratio takes its place. Half an animal keeps the ratio finite. The number
    seen makes up the difference, so that the superpopulation stays the refit's own.
    """
    if not replicate.realized:
        return refit, dict(replicate.totals)
    predictor, totals = _never_seen(problem.ready), dict(replicate.totals)
    if any(is_bounded(piece.prior) for piece in predictor.prior_blocks):
        return refit, totals
    place, basis, point = problem.slices[predictor.site], predictor.basis, refit.copy()
    own, true = basis @ refit[place], replicate.realized[predictor.site]
    shift = np.log((np.exp(basis @ estimate[place]) + 0.5) / (np.exp(true) + 0.5))
    point[place] += np.linalg.solve(basis, shift)
    with np.errstate(over="ignore", invalid="ignore"):
        return point, totals | {"seen": totals["seen"] - np.exp(own) * np.expm1(shift)}


def _never_seen(ready: ReadyModel) -> Predictor:
    (name,) = ready._family.implied
    return ready._predictors[name]
