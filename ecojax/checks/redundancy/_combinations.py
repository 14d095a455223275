"""From null directions to the quantities that they move, and the products that they leave alone."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations
from math import comb
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit, ndtri

from ecojax.checks.redundancy._ranks import Nulls
from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.compile._host import composed
from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Point, Problem, label
from ecojax.inference.density._sites import Trace
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._curvature import Covariance
from ecojax.models._options import as_text
from ecojax.models._prediction import Prediction, PredictionRows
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


@dataclass(frozen=True)
class Group:
    """Quantities that trade off against each other, in `width` directions."""

    members: frozenset[int]
    width: int
    #: Whether each can move on its own.
    inactive: bool


@dataclass(frozen=True)
class Product:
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
    """`basis` is orthonormal in the coordinates of `gradients`, and right to within `least`."""
    found, changes = [], _changes(gradients, basis)
    for role in (Role.PARAMETER, Role.COEFFICIENT):
        rows = np.flatnonzero(quantities.having(role) & _moving(changes, least))
        if not len(rows):
            continue
        linked, rest = _linked(changes[rows], least)
        for places, width in linked:
            inactive = (np.linalg.norm(changes[rows[places]], axis=1) > 1 - 1e-9).all()
            alone = role == Role.PARAMETER and bool(inactive)
            found.append(Group(frozenset(rows[places].tolist()), width, alone))
        changes = changes @ rest
    return found


def products(quantities: Quantities, nulls: Nulls, steps: np.ndarray) -> list[Product]:
    """Those of up to four factors whose log has no derivative in the null space, at every point.

    The powers are fitted to more equations than they could meet by chance. Products of few
    factors go first, and one that is a function of those before it is left out.
    """
    if not nulls.width:
        return []
    gradients = [quantities.gradients(point, of_logs=True) * steps for point in nulls.points]
    changes = np.hstack([one @ basis for one, basis in zip(gradients, nulls.bases, strict=True)])
    first, roles = gradients[0], quantities.table["role"].to_numpy()
    moving = _moving(_changes(first, nulls.bases[0]))
    signed = np.any([quantities.values(point) <= 0 for point in nulls.points], 0)
    found, spanned = [], np.zeros((0, len(steps)))
    for role in (Role.PARAMETER, Role.DERIVED, Role.ARGUMENT):
        rows = np.flatnonzero(moving & (roles == role if role == Role.ARGUMENT else roles <= role))
        if not (roles[rows] == role).any():
            continue
        for places, _ in _linked(_changes(first[rows], nulls.bases[0]))[0]:
            for product in _constant(changes, rows[places], quantities, len(nulls.points) - 1):
                if (signed[product.factors] & (product.powers % 1 != 0)).any():
                    continue
                gradient = product.powers @ first[product.factors]
                gradient -= gradient @ spanned.T @ spanned
                if (length := np.linalg.norm(gradient)) > 1e-6 * np.abs(
                    first[product.factors]
                ).max():
                    found.append(product)
                    spanned = np.vstack([spanned, gradient / length])
    return found


def at_maximum(
    product: Product,
    quantities: Quantities,
    point: Point,
    covariance: Covariance | None,
    dtype: np.dtype,
    extremes: np.ndarray,
) -> list[float]:
    """The estimate, standard error and 95% limits. `extremes` are values that show the range.

    Limits are made on the logit scale for a product of probabilities, and else on the log scale,
    so they do not depend on where along the ridge the fit stopped.
    """
    value = float(product.of(quantities.values(point)))
    basis = _delta.basis_of(covariance, len(point))
    each = quantities.gradients(point, of_logs=True)[product.factors] @ basis
    slopes = product.powers @ each
    # A Hessian gives a ridge's direction only roughly, and the product is known not to move.
    if covariance is not None:
        slopes[covariance.confounded & (np.abs(slopes) < 0.02 * np.abs(each).sum(0))] = 0
    error = abs(value) * float(_delta.from_slopes(slopes, covariance, dtype).standard_error)
    half, factors = np.array([-1, 1]) * ndtri(0.975) * error, extremes[:, product.factors]
    if not error > 0:
        return [value, np.nan, np.nan, np.nan]
    if (factors < 0).any():
        return [value, error, *(value + half)]
    if (factors <= 1).all() and (product.powers > 0).all() and value < 1:
        return [value, error, *expit(logit(value) + half / (value * (1 - value)))]
    with np.errstate(over="ignore"):
        return [value, error, *(value * np.exp(half / value))]


def _changes(gradients: np.ndarray, basis: np.ndarray) -> np.ndarray:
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
    """Among products of one size, those without a ratio and across parameters come first."""
    lengths, sites = np.linalg.norm(changes, axis=1), quantities.table["site"].to_numpy()
    for size in range(2, min(most, len(rows)) + 1):
        if comb(len(rows), size) > _MOST_SETS:
            return
        sets = np.array(list(combinations(rows, size)))
        left, sizes, _ = np.linalg.svd(changes[sets] / lengths[sets, None], full_matrices=False)
        exact = (
            (sizes[:, -1] < 1e-8) & (sizes[:, -2] > 1e-5) & (np.abs(left[..., -1]) > 1e-3).all(1)
        )
        found = []
        for factors, weights in zip(sets[exact], left[exact, :, -1], strict=True):
            powers = weights / lengths[factors]
            powers *= np.sign(powers[0])
            found.append(Product(factors.tolist(), (powers / powers[powers > 0][-1]).round(6)))
        yield from sorted(found, key=lambda p: ((p.powers < 0).sum(), -len({*sites[p.factors]})))
