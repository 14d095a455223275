"""A model's quantities as users know them, and as one function of its coordinates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.compile._host import composed
from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Point, Problem, label
from ecojax.inference.density._sites import Trace
from ecojax.models._options import as_text
from ecojax.models._prediction import Prediction, PredictionRows
from ecojax.models.terms import _links
from ecojax.models.terms._predictor import Predictor

# A number with more values than this is a continuous covariate, and makes no cells.
_FEW = 12
# Of a derived array with more distinct values than this, the first stands for all.
_MANY = 200


class Role(IntEnum):
    #: A cell of a ready model's parameter, or a hand-written model's parameter.
    PARAMETER = 0
    #: A deterministic site, and an argument of a distribution. They serve only in products.
    DERIVED = 1
    ARGUMENT = 2
    #: Named only for a redundancy that moves no cell.
    COEFFICIENT = 3


@dataclass(frozen=True)
class Quantities:
    #: The value of each, or where `logged` its logarithm, whose derivative outlasts a boundary.
    function: PointFunction
    #: A row for each, with `label`, `exact` (the label with any covariates' values), `site`,
    #: `role` and `logged`.
    table: pd.DataFrame
    #: The coordinates that are not random effects.
    outer: np.ndarray

    def values(self, point: Point) -> np.ndarray:
        values = np.array(_evaluation.value_at(self.function, point))
        with np.errstate(over="ignore"):
            return np.where(self.table["logged"], np.exp(values), values)

    def gradients(self, point: Point, *, of_logs: bool = False) -> np.ndarray:
        """A row for each quantity, and a column for each coordinate."""
        gradients = np.zeros((len(self.table), len(point)))
        gradients[:, self.outer] = _evaluation.jacobian(self.function, point, self.outer)
        if of_logs:
            with np.errstate(all="ignore"):
                gradients /= np.where(self.table["logged"], 1, self.values(point))[:, None]
        return np.where(np.isfinite(gradients), gradients, 0)

    def having(self, role: Role) -> np.ndarray:
        return (self.table["role"] == role).to_numpy()


def of_formulas(problem: Problem, parameters: Mapping[str, Predictor]) -> Quantities:
    """The cells of each parameter, the spreads of random effects, and the coefficients."""
    cells = [(p, *_cells(p)) for p in parameters.values() if p.columns]
    spreads = [name for name in problem.reported if all(name != p.site for p, *_ in cells)]
    sites = dict.fromkeys(spreads, Role.PARAMETER) | {p.site: Role.COEFFICIENT for p, *_ in cells}
    rows = [(*names, p.name, Role.PARAMETER, True) for p, _, labels in cells for names in labels]
    rows += [
        (k, k, name, role, False) for name, role in sites.items() for k in problem.labels(name)
    ]
    values = problem.values

    def function(point: Array, given: Any) -> Array:
        found = values.traced.code.function(point, given[0])
        parts = [_log(one.link, one.on_link_scale(found), jax.nn.log_sigmoid) for one in given[1]]
        return jnp.concatenate([*parts, *(found[name].ravel() for name in sites)])

    def trace() -> PointFunction:
        given = values.traced.inputs, jax.tree.map(jnp.array, [one for _, one, _ in cells])
        return trace_function(function, problem.blank, given)

    def on_host(points: np.ndarray) -> np.ndarray:
        found, batch = values.code.function(points), points.shape[:-1]
        links = ((one.link, one.on_link_scale(found, np, len(batch))) for _, one, _ in cells)
        parts = [_log(*pair, _links.log_sigmoid) for pair in links]
        return np.concatenate([*parts, *(found[name].reshape(*batch, -1) for name in sites)], -1)

    return _assembled(problem, composed(values, on_host, trace), rows, problem.random)


def of_sites(problem: Problem, random: tuple[str, ...], points: list[Point]) -> Quantities:
    """`points` are two generic ones that differ in their random effects alone."""
    picks, rows, seen = {}, [], set[str]()
    here, there = (list(_arrays(problem.at(point), random)) for point in points)
    for (name, owner, role, array), (*_, other) in zip(here, there, strict=True):
        flat = np.asarray(array, float).ravel()
        chosen = np.arange(len(flat))
        if role != Role.PARAMETER:
            chosen = np.sort(np.unique(flat, return_index=True)[1])
            chosen = chosen[(flat == np.ravel(other))[chosen]]
            chosen = chosen[: 1 if len(chosen) > _MANY else None]
            chosen = chosen[[f"{value:.12g}" not in seen for value in flat[chosen]]]
        seen |= {f"{value:.12g}" for value in flat[chosen]}
        picks[name, owner] = chosen
        places = (tuple(map(int, np.unravel_index(i, np.shape(array)))) for i in chosen)
        labels = [label(name, place) + owner for place in places]
        rows += [(text, text, name, role, False) for text in labels]

    def function(point: Array, arrays: list[Array]) -> Array:
        found = _arrays(problem.at(point, arrays), random)
        parts = [jnp.ravel(array)[picks[name, owner]] for name, owner, _, array in found]
        return jnp.concatenate(parts, dtype=point.dtype)

    return _assembled(
        problem, trace_function(function, problem.blank, problem.data.arrays), rows, random
    )


def _assembled(problem: Problem, function: PointFunction, rows: Any, random: Any) -> Quantities:
    table = pd.DataFrame(rows, columns=["label", "exact", "site", "role", "logged"])
    return Quantities(function, table, np.flatnonzero(~problem.covers(random)))


def _arrays(trace: Trace, random: tuple[str, ...]) -> Iterator[tuple[str, str, Role, Any]]:
    """Each with its name, and the words that follow its label."""
    values = {name: value for name, value in _sites.values(trace).items() if name not in random}
    for name in sorted(values, key=lambda name: "free" not in trace[name]):
        yield name, "", Role.PARAMETER if "free" in trace[name] else Role.DERIVED, values[name]
    for site in _sites.records(trace):
        if isinstance(distribution := _sites.unwrap(site)[0], RecordDistribution):
            for name, value in distribution.get_args().items():
                yield name, f" of {site['name']}", Role.ARGUMENT, value


def _log(link: str, eta: Any, log_sigmoid: Callable[[Any], Any]) -> Any:
    return eta if link == "log" else log_sigmoid(eta)


def _cells(predictor: Predictor) -> tuple[PredictionRows, list[tuple[str, str]]]:
    """One for each combination of factors, at a middling value of any continuous covariates."""
    prediction = Prediction.of(predictor, None, population=True)
    variables = prediction.variables
    codes = pd.DataFrame({k: v.values for k, v in variables.items()}, range(len(prediction.index)))
    factors = [
        name
        for name, variable in variables.items()
        if variable.levels is not None
        or name in predictor.grid.design
        or codes[name].nunique() <= _FEW
    ]
    groups = codes.groupby(factors).indices.values() if factors else [np.arange(len(codes))]
    chosen = np.sort([group[len(group) // 2] for group in groups])

    def text(row: int, names: Any) -> str:
        parts = []
        for name in names:
            value, levels = variables[name].values[row], variables[name].levels
            parts.append(
                f"{name} {f'{value:g}' if levels is None else as_text(levels[int(value)])}"
            )
        return f"{predictor.name} at {', '.join(parts)}" if parts else predictor.name

    return prediction.rows(chosen), [(text(row, factors), text(row, variables)) for row in chosen]
