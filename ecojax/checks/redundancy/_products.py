"""From null directions to the quantities that they move, and the products that they leave alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logit, ndtri

from ecojax.checks.redundancy._names import Quantities, Role
from ecojax.checks.redundancy._ranks import Nulls
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._curvature import Covariance

# A quantity moves if this share of its gradient lies in the null space.
_MOVES = 1e-6
# The most sets of factors of one size that are tried in a group.
_MOST_SETS = 30_000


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
