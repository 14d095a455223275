"""Null directions in a user's terms: what they move, and which products they leave alone.

`Quantities` are a model's parameters as users know them, such as survival in each year. `groups`
finds those that are confounded with each other, and `products` their estimable combinations, such
as the last survival times the last detection. Both work from derivatives at generic points.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations
from math import comb
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse.csgraph import connected_components

from ecojax.checks.redundancy._ranks import NullSpace
from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.compile._host import composed
from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Point, Problem, label
from ecojax.inference.density._sites import Trace
from ecojax.models._options import as_text
from ecojax.models._prediction import Prediction, PredictionRows
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms import _links
from ecojax.models.terms._predictor import Predictor

# A number with more values than this is a continuous covariate, and makes no cells.
_FEW = 12
# Of a derived array with more distinct values than this, the first stands for all.
_MANY = 200
# A quantity moves if this share of its gradient lies in the null space.
_MOVES = 1e-6
# The most sets of factors of one size that are tried in a group.
_MOST_SETS = 30_000


class Role(IntEnum):
    """What a quantity is, in the order in which products are made of them."""

    #: A cell of a ready model's parameter, or a hand-written model's parameter.
    PARAMETER = 0
    #: A deterministic site, and an argument of a distribution. They serve only in products.
    DERIVED = 1
    ARGUMENT = 2
    #: Named only for a redundancy that moves no cell.
    COEFFICIENT = 3


class Quantities:
    """A model's named quantities, as one differentiable function of its coordinates.

    `function` gives the value of each, or where `logged` its logarithm, whose derivative outlasts a
    boundary. `rows` has the columns of `table`, in which `exact` is the label with any covariates'
    values. `inner` marks the coordinates of random effects, which are not differentiated.
    """

    def __init__(self, function: PointFunction, rows: Sequence[tuple], inner: np.ndarray) -> None:
        self.function, self.outer = function, np.flatnonzero(~inner)
        self.table = pd.DataFrame(rows, columns=["label", "exact", "site", "role", "logged"])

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


def of_formulas(problem: ModelProblem) -> Quantities:
    """The cells of each parameter, the spreads of random effects, and the coefficients."""
    cells = [(p, *_cells(p)) for p in problem.parameters.values() if p.columns]
    spreads = [name for name in problem.reported if all(name != p.site for p, *_ in cells)]
    sites = dict.fromkeys(spreads, Role.PARAMETER) | {p.site: Role.COEFFICIENT for p, *_ in cells}
    rows = [(*names, p.name, Role.PARAMETER, True) for p, _, labels in cells for names in labels]
    for name, role in sites.items():
        rows += [(text, text, name, role, False) for text in problem.labels(name)]
    values, cell_rows = problem.values, [one for _, one, _ in cells]

    def stacked(found: Any, chosen: list[PredictionRows], xp: ModuleType, *batch: int) -> Any:
        """The quantities from the sites' values, in the arrays of `xp`: NumPy or JAX."""
        log_sigmoid = _links.log_sigmoid if xp is np else jax.nn.log_sigmoid
        etas = ((one.link, one.on_link_scale(found, xp, len(batch))) for one in chosen)
        logs = [eta if link == "log" else log_sigmoid(eta) for link, eta in etas]
        return xp.concatenate([*logs, *(found[name].reshape(*batch, -1) for name in sites)], -1)

    def function(point: Array, given: tuple[object, list[PredictionRows]]) -> Array:
        return stacked(values.traced.code.function(point, given[0]), given[1], jnp)

    def trace() -> PointFunction:
        given = values.traced.inputs, jax.tree.map(jnp.array, cell_rows)
        return trace_function(function, problem.blank, given)

    def on_host(points: np.ndarray) -> np.ndarray:
        return stacked(values.code.function(points), cell_rows, np, *points.shape[:-1])

    return Quantities(composed(values, on_host, trace), rows, problem.covers(problem.random))


def of_sites(problem: Problem, random: tuple[str, ...], points: list[Point]) -> Quantities:
    """A hand-written model's parameters, derived sites and distributions' arguments.

    `points` are two generic ones that differ in their random effects alone. Derived values that
    differ between them are left out, as are those that repeat another.
    """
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

    traced = trace_function(function, problem.blank, problem.data.arrays)
    return Quantities(traced, rows, problem.covers(random))


def _arrays(trace: Trace, random: tuple[str, ...]) -> Iterator[tuple[str, str, Role, Array]]:
    """The arrays of a trace, each with its name, the words after its label, and its role."""
    values = {name: value for name, value in _sites.values(trace).items() if name not in random}
    for name in sorted(values, key=lambda name: "free" not in trace[name]):
        yield name, "", Role.PARAMETER if "free" in trace[name] else Role.DERIVED, values[name]
    for site in _sites.records(trace):
        if isinstance(distribution := _sites.unwrap(site)[0], RecordDistribution):
            for name, value in distribution.get_args().items():
                yield name, f" of {site['name']}", Role.ARGUMENT, value


def _cells(predictor: Predictor) -> tuple[PredictionRows, list[tuple[str, str]]]:
    """A parameter's cells, each with its short and its exact label.

    There is one for each combination of factors, at a middling value of any continuous covariates.
    """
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

    def text(row: int, names: Iterable[str]) -> str:
        parts = []
        for name in names:
            value, levels = variables[name].values[row], variables[name].levels
            shown = f"{value:g}" if levels is None else as_text(levels[int(value)])
            parts.append(f"{name} {shown}")
        return f"{predictor.name} at {', '.join(parts)}" if parts else predictor.name

    return prediction.rows(chosen), [(text(row, factors), text(row, variables)) for row in chosen]


@dataclass(frozen=True)
class Group:
    """Quantities that trade off against each other, in `nullity` directions."""

    members: frozenset[int]
    nullity: int
    #: Whether each can move on its own.
    inactive: bool


@dataclass(frozen=True)
class Product:
    """A product of the quantities numbered `factors`, each raised to its power."""

    factors: list[int]
    powers: np.ndarray

    def name(self, quantities: Quantities) -> str:
        text = ""
        for place in np.argsort(self.powers < 0, kind="stable"):
            power, factor = self.powers[place], quantities.table["exact"][self.factors[place]]
            factor = factor if abs(power) == 1 else f"({factor})^{abs(power):.6g}"
            text += f" {'*' if power > 0 else '/'} {factor}"
        return text[3:]

    def of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.prod(values[..., self.factors] ** self.powers, -1)


def groups(
    quantities: Quantities, gradients: np.ndarray, basis: np.ndarray, least: float = _MOVES
) -> list[Group]:
    """The quantities that move along the null `basis`, in independent groups.

    `basis` is orthonormal in the coordinates of `gradients`, and right to within `least`.
    Coefficients are named only for the directions that move no parameter.
    """
    found, changes = [], _changes(gradients, basis)
    for role in (Role.PARAMETER, Role.COEFFICIENT):
        rows = np.flatnonzero(quantities.having(role) & _moving(changes, least))
        if not len(rows):
            continue
        linked, rest = _linked(changes[rows], least)
        for places, nullity in linked:
            inactive = (np.linalg.norm(changes[rows[places]], axis=1) > 1 - 1e-9).all()
            alone = role == Role.PARAMETER and bool(inactive)
            found.append(Group(frozenset(rows[places].tolist()), nullity, alone))
        changes = changes @ rest
    return found


def products(quantities: Quantities, nulls: list[NullSpace]) -> list[Product]:
    """The estimable products: of up to four factors, and constant along every null space.

    The powers are fitted to more equations than they could meet by chance. Products of few
    factors go first, and one that is a function of those before it is left out.
    """
    steps, bases = nulls[0].space.steps, [null.basis() for null in nulls]
    gradients = [quantities.gradients(null.point, of_logs=True) * steps for null in nulls]
    changes = np.hstack([one @ basis for one, basis in zip(gradients, bases, strict=True)])
    first, roles = gradients[0], quantities.table["role"].to_numpy()
    moving = _moving(_changes(first, bases[0]))
    signed = np.any([quantities.values(null.point) <= 0 for null in nulls], 0)
    found, spanned = [], np.zeros((0, len(steps)))
    for role in (Role.PARAMETER, Role.DERIVED, Role.ARGUMENT):
        rows = np.flatnonzero(moving & (roles == role if role == Role.ARGUMENT else roles <= role))
        if not (roles[rows] == role).any():
            continue
        for places, _ in _linked(_changes(first[rows], bases[0]))[0]:
            for product in _constant(changes, rows[places], quantities, len(nulls) - 1):
                if (signed[product.factors] & (product.powers % 1 != 0)).any():
                    continue
                factors = first[product.factors]
                gradient = product.powers @ factors
                gradient -= gradient @ spanned.T @ spanned
                if (length := np.linalg.norm(gradient)) > 1e-6 * np.abs(factors).max():
                    found.append(product)
                    spanned = np.vstack([spanned, gradient / length])
    return found


def _changes(gradients: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Each row's derivatives along the basis, relative to the length of its gradient."""
    return gradients @ basis / np.linalg.norm(gradients, axis=1, keepdims=True).clip(1e-300)


def _moving(changes: np.ndarray, least: float = _MOVES) -> np.ndarray:
    return np.linalg.norm(changes, axis=1) > least


def _linked(
    changes: np.ndarray, least: float = _MOVES
) -> tuple[list[tuple[np.ndarray, int]], np.ndarray]:
    """The sets of rows that span independent spaces, each with its rank; and the space left."""
    left, sizes, right = np.linalg.svd(changes, full_matrices=len(changes) < changes.shape[1])
    rank = int((sizes > least).sum())
    projection = left[:, :rank] @ left[:, :rank].T
    count, kinds = connected_components(np.abs(projection) > least / 10, directed=False)
    sets = [np.flatnonzero(kinds == kind) for kind in range(count)]
    return [(rows, round(projection[rows, rows].sum())) for rows in sets], right[rank:].T


def _constant(
    changes: np.ndarray, rows: np.ndarray, quantities: Quantities, most: int
) -> Iterator[Product]:
    """The products of up to `most` of the `rows` whose `changes` cancel.

    Among products of one size, those without a ratio and across parameters come first.
    """
    lengths, sites = np.linalg.norm(changes, axis=1), quantities.table["site"].to_numpy()
    for size in range(2, min(most, len(rows)) + 1):
        if comb(len(rows), size) > _MOST_SETS:
            return
        sets = np.array(list(combinations(rows, size)))
        left, sizes, _ = np.linalg.svd(changes[sets] / lengths[sets, None], full_matrices=False)
        uses_all = (np.abs(left[..., -1]) > 1e-3).all(1)
        exact = (sizes[:, -1] < 1e-8) & (sizes[:, -2] > 1e-5) & uses_all
        found = []
        for factors, weights in zip(sets[exact], left[exact, :, -1], strict=True):
            powers = weights / lengths[factors]
            powers *= np.sign(powers[0])
            found.append(Product(factors.tolist(), (powers / powers[powers > 0][-1]).round(6)))
        yield from sorted(found, key=lambda p: ((p.powers < 0).sum(), -len({*sites[p.factors]})))
