"""The linear form: the objective of a small ready model, from code that all its formulas share.

NumPy applies the design matrix, and compiled code sees only blocks of linear predictors.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.inference.compile._function import Code, PointFunction
from ecojax.inference.compile._linear import Derivatives, LinearObjective, LinearTerm, Term
from ecojax.inference.density._data import narrowed
from ecojax.inference.density._sites import Target
from ecojax.inference.rows._layout import power_of_two
from ecojax.kernels._scaling import Scaling
from ecojax.models._family import Family, WholeLikelihood
from ecojax.models._model import GLOBAL, Arrays, ReadyModel
from ecojax.models.terms import _dense

# Past this many rows times the work of a row, code that is compiled for the formula soon pays.
_MAX_WORK = 2**18
# In those units, what any fit costs in calls, and what compiling a batch of fits costs.
_CALL_WORK, _BATCH_WORK = 2**14, 2**23
# The most numbers in a dense design matrix.
_MAX_MATRIX = 2**24
# The rows in a block of the global term.
_GROUPS = 8

_PRIOR = Code("prior", lambda z, table: -table.log_density(z[:, 0]))


def is_small(ready: ReadyModel, num_rows: int) -> bool:
    """Whether the model, with this many rows, is better off with dense design matrices."""
    size = sum(len(predictor.columns) for predictor in ready._predictors.values())
    if ready._family.whole_likelihood() is not None:
        return _dense.num_cells(ready._slots) * size <= _MAX_MATRIX
    matrix = num_rows * _dense.num_cells(ready._slots) * size
    return num_rows * _work(ready) <= _MAX_WORK and matrix <= _MAX_MATRIX


def are_few(ready: ReadyModel, num: int) -> bool:
    """Whether `num` data sets are fitted one by one sooner than a batch of them is compiled."""
    if ready._family.whole_likelihood() is not None:
        return True
    return num * max(len(ready._pooled["counts"]) * _work(ready), _CALL_WORK) <= _BATCH_WORK


def objective(
    ready: ReadyModel,
    dtype: np.dtype,
    arrays: Arrays,
    target: Target,
    scaling: Scaling,
    trace: Callable[[], PointFunction],
    num_rows: int | None = None,
) -> PointFunction:
    """The objective for the `rows` and `counts` of a model without random effects.

    `trace` gives the term-by-term form, which stands in if the target's priors are not data. The
    size of a block suits `num_rows`, which by default are the model's own.
    """
    terms, block = list[Term](), _block(ready, num_rows or len(ready._y))
    if target != "likelihood":
        if (prior := _prior(ready, target, dtype)) is None:
            return trace()
        terms.append(prior)
    family, layout, rows = ready._family, ready._slots, arrays["rows"]
    if (whole := family.whole_likelihood()) is not None:
        dense = _dense.design(ready._predictors, layout, rows["cells"], 1, conditioned=True)
        # The logits of a choice with a fixed chance are not linear in the coefficients.
        if any(not np.isnan(odds).all() for odds in dense.fixed_at.values()):
            return trace()
        return LinearObjective.of([*terms, _WholeTerm(whole, dense, layout, arrays)], trace)
    key = type(family), family.form, layout
    given = {"y": narrowed("y", rows["y"], dtype), "design": rows["design"]}
    code = _code((key, "rows", scaling), partial(_of_rows, family, scaling), layout)
    terms.append(_term(ready, dtype, code, rows["cells"], given, arrays["counts"], block))
    if (groups := family.global_rows()) is not None:
        own, counts = ready._tables()[GLOBAL], np.ones(len(groups[0]))
        code = _code((key, "global"), partial(_of_groups, family), layout)
        given = {"design": own["design"]}
        terms.append(_term(ready, dtype, code, own["cells"], given, counts, _GROUPS))
    return LinearObjective.of(terms, trace)


def _work(ready: ReadyModel) -> int:
    """Roughly the numbers that one row's likelihood goes through."""
    states = max(ready._family.num_hidden, 2)
    return _dense.num_cells(ready._slots) + ready._y[0].size * states**2


def _block(ready: ReadyModel, num_rows: int) -> int:
    """The rows in a block. All data sets of the usual size get the same, however they pool."""
    work = _work(ready)
    size = 256 if work <= 32 else 128 if work <= 1024 else 32
    return size if num_rows <= (2048 if work <= 1024 else 256) else 8 * size


def _of_rows(
    family: Family, scaling: Scaling, links: dict[str, Array], y: Array, design: Arrays
) -> Array:
    """Each row's log-likelihood, from its links."""
    with scaling.applied():
        return family.distribution(links, y, **design).log_prob(y)


def _of_groups(family: Family, links: dict[str, Array], design: Arrays) -> Array:
    """Each group's part of the term that belongs to no row."""
    return family.global_log_prob(links, **design)


def _code(key: Hashable, log_terms: Callable[..., Array], layout: Any) -> Code:
    """The negative log-likelihood of a block of rows, as a function of their linear predictors."""

    def function(predictors: Array, data: tuple[Arrays, Arrays, Array]) -> Array:
        given, fixed_at, counts = data
        terms = log_terms(_dense.links(predictors, fixed_at, layout), **given)
        return -jnp.where(counts != 0, counts * terms, 0).sum()

    return Code(key, function)


def _term(
    ready: ReadyModel,
    dtype: np.dtype,
    code: Code,
    cells: Arrays,
    given: Arrays,
    counts: np.ndarray,
    block: int,
) -> LinearTerm:
    """One sum over rows, cut into blocks of one size.

    The last block is filled up with the first row, which is valid, at a count of 0.
    """
    size = len(counts)
    dense = _dense.design(ready._predictors, ready._slots, cells, size, conditioned=True)
    order = np.arange(math.ceil(size / block) * block).reshape(-1, block)
    counts = np.where(order < size, counts[order % size], 0).astype(dtype)
    order[order >= size] = 0

    def taken(rows: np.ndarray, array: np.ndarray) -> np.ndarray:
        kind = dtype if array.dtype.kind == "f" else np.int32
        return array[rows * (len(array) > 1)].astype(kind, copy=False)

    data = [
        (*jax.tree.map(partial(taken, rows), (dict(given), dense.fixed_at)), own)
        for rows, own in zip(order, counts, strict=True)
    ]
    index, offset = (part.take(order, 1).swapaxes(0, 1) for part in (dense.index, dense.offset))
    return LinearTerm(code, dense.table, index, offset, data, dtype)


class _WholeTerm:
    """The negative of a family's `WholeLikelihood`, whose links are those of a single row."""

    def __init__(
        self,
        whole: WholeLikelihood,
        dense: _dense.DenseDesign,
        layout: tuple[_dense.Slot, ...],
        arrays: Arrays,
    ) -> None:
        self._dense, self._layout, rows = dense, layout, arrays["rows"]
        matrices = _dense.by_parameter(dense.table[dense.index[:, 0]], layout)
        self._function = whole(matrices, rows["y"], arrays["counts"], rows["design"])

    def derivatives(self, point: np.ndarray, second: bool) -> Derivatives:
        table, index, offset, _ = self._dense
        links = _dense.by_parameter(((table @ point)[index] + offset)[:, 0], self._layout)
        value, gradient, hessian = self._function(links, second)
        return -value, -gradient, -hessian


def _prior(ready: ReadyModel, target: Target, dtype: np.dtype) -> LinearTerm | None:
    """The negative log prior as one more term, or None if a prior is of a kind that is not data."""
    predictors = [p for p in ready._predictors.values() if p.prior is not None]
    size = sum(len(p.columns) for p in predictors)
    dense = _dense.priors_of(predictors, max(power_of_two(size), 64))
    if dense is None:
        return None
    table, basis, standardize = dense
    table.log_normalizer[0] += np.log(np.diagonal(standardize)).sum()
    if target == "posterior":
        table.log_normalizer[0] += np.log(np.diagonal(basis)).sum()
    index = np.arange(len(basis))[None, :, None]
    data = jax.tree.map(lambda array: array.astype(dtype), table)
    return LinearTerm(_PRIOR, (standardize @ basis)[:, :size], index, 0 * index, [data], dtype)
