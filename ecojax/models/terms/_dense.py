"""A ready model's formulas as one dense design matrix, and their priors as one table.

In this form a formula is data: its code depends on the family and on the shapes of the grids alone.
A fixed value is an offset without coefficients, and a cell without a value has an offset of NaN.

The table covers normal priors and Dirichlet priors on log ratios. The standard logistic is one
of those.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist
from numpyro.distributions import constraints
from scipy.special import gammaln

from ecojax.kernels.markov import _axes
from ecojax.models.terms import _links
from ecojax.models.terms._grid import Link
from ecojax.models.terms._predictor import Predictor, sharing
from ecojax.models.terms._priors import LogRatios, bare


class Slot(NamedTuple):
    """The cells of a parameter in one row, or those of the parameters that share a choice."""

    names: tuple[str, ...]
    link: Link
    shape: tuple[int, ...]


class DenseDesign(NamedTuple):
    """A design matrix, as a table of rows that cells share along the axes on which none varies.

    The cells of all slots lie one after another.
    """

    #: It has a column a coefficient. Its first row is 0, for the cells that no formula has.
    table: np.ndarray
    #: Each cell's row in the table, and its offset, shaped (cells, rows).
    index: np.ndarray  # type: ignore[assignment]
    offset: np.ndarray
    #: For each multinomial logit, the log odds of `_fixed_odds`, shaped (rows, *slot).
    fixed_at: dict[str, np.ndarray]


def slots(predictors: Mapping[str, Predictor]) -> tuple[Slot, ...]:
    """Where each parameter lies among the cells of one row, in the order of the matrix."""
    found = []
    for group in sharing(predictors):
        shape = np.broadcast_shapes(*(one.grid.shape for one in group))[1:]
        found.append(Slot(tuple(one.name for one in group), group[0].grid.link, shape))
    return tuple(found)


def num_cells(layout: Sequence[Slot]) -> int:
    """The cells of all parameters in one row."""
    return sum(math.prod(slot.shape) for slot in layout)


def design(
    predictors: Mapping[str, Predictor],
    layout: Sequence[Slot],
    cells: Mapping[str, Any],
    num_rows: int,
    *,
    conditioned: bool,
) -> DenseDesign:
    """From each predictor's `cells`, which have `num_rows` rows or one.

    The matrix multiplies the coefficients as they are reported, or if `conditioned`, the
    coordinates in which the fitters work.
    """
    edges = np.cumsum([0, *(len(p.columns) for p in predictors.values())])
    columns = dict(zip(predictors, map(slice, edges, edges[1:]), strict=True))
    index = np.zeros((num_cells(layout), num_rows), np.intp)
    offset, fixed_at, start = np.zeros(index.shape), {}, 0
    tables = [np.zeros((1, edges[-1]))]
    for names, link, shape in layout:
        part = slice(start, start := start + math.prod(shape))
        # Views with the axes of a grid.
        axes = (len(shape), *range(len(shape)))
        own_index, own_offset = (
            array[part].reshape(*shape, num_rows).transpose(axes) for array in (index, offset)
        )
        for name in names:
            predictor, own = predictors[name], cells[name]
            free = free_cells(predictor, own)
            if predictor.columns:
                found = _matrix(predictor, own, conditioned)
                places = np.arange(math.prod(found.shape[:-1])) + sum(map(len, tables))
                np.copyto(own_index, places.reshape(found.shape[:-1]), where=free)
                tables.append(np.zeros((len(places), edges[-1])))
                tables[-1][:, columns[name]] = found.reshape(len(places), -1)
            if own["offset"] is not None:
                own_offset += np.where(free, own["offset"], 0)
            if own["known"] is not None:
                own_offset += np.where(own["known"], 0, np.nan)
        fixed_values = [cells[k]["fixed_at"] for k in names if cells[k]["fixed_at"] is not None]
        if link == "multinomial logit":
            odds, exhausted = _fixed_odds(reduce(np.fmin, fixed_values, np.full(shape[-1], np.nan)))
            fixed_at[names[0]] = np.broadcast_to(odds, own_offset.shape)
            np.copyto(own_offset, -np.inf, where=exhausted | ~np.isnan(odds))
        elif fixed_values:
            with np.errstate(divide="ignore"):
                own_offset[...] = _links.with_fixed(own_offset, fixed_values[0], link, np)
    return DenseDesign(np.concatenate(tables), index, offset, fixed_at)


def by_parameter(array: np.ndarray, layout: Sequence[Slot]) -> dict[str, np.ndarray]:
    """An array whose first axis is the cells of one row, on the axes of each parameter's slot."""
    parts = np.split(array, np.cumsum([math.prod(slot.shape) for slot in layout])[:-1])
    return {
        name: part.reshape(*slot.shape, *array.shape[1:])
        for part, slot in zip(parts, layout, strict=True)
        for name in slot.names
    }


def _fixed_odds(chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From a multinomial logit's fixed chances, with NaN for the free options, which are last.

    The results are the log odds of each fixed option against all the free ones together, and the
    rows whose fixed chances leave nothing for those. In those rows, log chances stand in.
    """
    left = 1 - np.nansum(chances, -1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.log(chances / np.where(left > 0, left, 1)), left <= 0


def free_cells(predictor: Predictor, cells: Mapping[str, Any]) -> np.ndarray:
    """The cells to which a formula applies."""
    free = ~np.asarray(predictor.inactive)
    return np.asarray(free if cells["fixed_at"] is None else free & np.isnan(cells["fixed_at"]))


def links(
    predictors: Array,
    fixed_at: Mapping[str, Array],
    layout: Sequence[Slot],
    effects: Mapping[str, Array] | None = None,
) -> dict[str, Array]:
    """Each parameter on its link scale, from the linear predictors shaped (cells, rows).

    `effects` has what random terms add to each parameter.
    """
    found, start = dict[str, Array](), 0
    for names, link, shape in layout:
        part = predictors[start : (start := start + math.prod(shape))]
        eta = part.reshape(*shape, -1)
        for name in names:
            if effects and name in effects:
                eta = eta + jnp.moveaxis(effects[name], 0, -1)
        # A value that is fixed at the edge of its range may have no finite derivative.
        eta = jnp.where(jnp.isfinite(eta), eta, lax.stop_gradient(eta))
        if link == "multinomial logit":
            eta = _with_fixed_odds(eta, jnp.moveaxis(fixed_at[names[0]], 0, -1))
        found |= dict.fromkeys(names, jnp.moveaxis(eta, -1, 0))
    return found


def _with_fixed_odds(eta: Array, odds: Array) -> Array:
    """Logits, shaped (..., options, rows), that give the fixed options their `odds`.

    The log-sum-exp is written out, since JAX's has NaN gradients where every logit is -inf.
    """
    axis, known = eta.ndim - 2, jnp.where(jnp.isnan(eta), 0, eta)
    top = lax.stop_gradient(_axes.fold(lax.max, known, axis))
    top = jnp.where(jnp.isfinite(top), top, 0)[..., None, :]
    total = jnp.exp(known - top).sum(axis, keepdims=True)
    return jnp.where(jnp.isnan(odds), eta, odds + top + jnp.log(jnp.where(total > 0, total, 1)))


def _matrix(predictor: Predictor, cells: Mapping[str, Any], conditioned: bool) -> np.ndarray:
    """One formula's columns, on the axes of the grid along which any of them varies."""
    basis = predictor.basis if conditioned else np.eye(len(predictor.columns))
    total = np.zeros(())
    blocks = predictor.matrix.blocks
    for block, index, values in zip(blocks, cells["index"], cells["values"], strict=False):
        slopes = (block.basis @ basis[block.columns])[0 if index is None else index]
        if values is None:
            total = total + slopes[..., 0, :]
        else:
            total = total + np.einsum("...c,...cn->...n", values, slopes)
    return total


class PriorTable(NamedTuple):
    """Priors as arrays with an entry for each standardised coefficient. All zeros are no prior."""

    mean: np.ndarray
    precision: np.ndarray
    #: The concentration of the coefficient's own share.
    concentration: np.ndarray
    #: In the row of the first coefficient of each Dirichlet, its members and total concentration.
    members: np.ndarray
    total: np.ndarray
    log_normalizer: np.ndarray

    def log_density(self, z: Array) -> Array:
        normal = self.precision * (z - self.mean) ** 2 / 2
        # The largest log ratio is taken out of each sum, and a first share has the log ratio 0.
        ratios = jnp.where(self.members > 0, z, -jnp.inf)
        top = lax.stop_gradient(jnp.maximum(ratios.max(1), 0))
        logs = top + jnp.log(jnp.exp(-top) + self.members @ jnp.exp(z - top @ self.members))
        return (self.concentration * z - normal - self.total * logs + self.log_normalizer).sum()


class DensePrior(dist.Distribution):
    """A `PriorTable` as a distribution. It cannot be sampled."""

    pytree_data_fields = ("table",)
    support = constraints.real_vector

    def __init__(self, table: PriorTable) -> None:
        self.table = table
        super().__init__((), np.shape(table.mean), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        return self.table.log_density(value)


class JointPrior(NamedTuple):
    """The table, and the matrices of `Prior` for all the coefficients together."""

    table: PriorTable
    basis: np.ndarray
    standardize: np.ndarray


def flat_priors(predictors: Sequence[Predictor], size: int) -> JointPrior:
    """No prior at all, for the coefficients of each predictor in turn, padded to `size`."""
    parts = (np.zeros((size, size) if name == "members" else size) for name in PriorTable._fields)
    basis, standardize, start = np.eye(size), np.eye(size), 0
    for predictor in predictors:
        assert predictor.prior is not None
        own = slice(start, start := start + len(predictor.columns))
        basis[own, own], standardize[own, own] = predictor.basis, predictor.prior.standardize
    return JointPrior(PriorTable(*parts), basis, standardize)


def priors_of(predictors: Sequence[Predictor], size: int) -> JointPrior | None:
    """The same with the predictors' own priors, or None if one is neither normal nor Dirichlet."""
    priors, start = flat_priors(predictors, size), 0
    found = priors.table
    for predictor in predictors:
        for piece in predictor.prior_blocks:
            places, own = start + np.array(piece.places), bare(piece.prior)
            if type(own) is dist.Normal:
                scale = np.asarray(own.scale, float)
                found.mean[places], found.precision[places] = own.loc, scale**-2
                found.log_normalizer[places] = -np.log(scale * np.sqrt(2 * np.pi))
            elif type(own) is LogRatios:
                _add_dirichlet(found, places, np.asarray(own.concentration, float))
            elif type(own) is dist.Logistic and _is_standard(own):
                for place in places:
                    _add_dirichlet(found, np.array([place]), np.ones(2))
            else:
                return None
        start += len(predictor.columns)
    return priors


def _is_standard(prior: dist.Logistic) -> bool:
    return bool(np.all(np.asarray(prior.loc) == 0) and np.all(np.asarray(prior.scale) == 1))


def _add_dirichlet(table: PriorTable, places: np.ndarray, concentration: np.ndarray) -> None:
    """Enter a Dirichlet prior whose log ratios are the coefficients at `places`."""
    first = places[0]
    table.concentration[places], table.members[first, places] = concentration[1:], 1
    table.total[first] = concentration.sum()
    table.log_normalizer[first] = gammaln(concentration.sum()) - gammaln(concentration).sum()
