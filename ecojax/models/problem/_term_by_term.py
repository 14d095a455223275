"""A ready model's log-likelihood, row by row, as a function of a point and of a block of rows.

Fits, resampling and leave-one-out all take their rows from `rows_of`.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.compile._placement import Placement
from ecojax.inference.density._data import narrowed
from ecojax.inference.density._problem import Problem
from ecojax.inference.density._sites import Target, Trace
from ecojax.inference.rows._layout import LONG_POINT, Rows
from ecojax.kernels._scaling import Scaling
from ecojax.models._model import Arrays, ReadyModel


class RowProblem(Problem):
    """What the term-by-term and the padded problem of a ready model have in common.

    The model is a part without rows, which has the priors, and a distribution for each row.
    """

    trusted = True
    ready: ReadyModel

    def _without_rows(self) -> tuple[Callable[..., object], Arrays, Hashable]:
        """That part as a NumPyro model, its argument `tables`, and the key of its code."""
        raise NotImplementedError

    def distribution(self, values: Arrays, rows: Arrays, tables: Arrays) -> RecordDistribution:
        """That of the records in `rows`, given the values of the sites of `coefficients`."""
        raise NotImplementedError

    @cached_property
    def coefficients(self) -> Problem:
        """The part of the model that has no rows."""
        model, tables, key = self._without_rows()
        host = Placement((self.placement.host_device,))
        own = Problem(model, {"tables": tables}, self.precision, host)
        own.trusted, own.key, own.random = True, key, self.random
        own.outline, own.rows = self.outline, None
        return own

    def rest(self, target: Target) -> PointFunction:
        return self.coefficients.objective(target).protected


class RowEffects(Protocol):
    """Random effects that each row takes from an array of its own, in place of the point."""

    @property
    def key(self) -> Hashable:
        """Stands for all that `insert` computes."""

    @property
    def size(self) -> int:
        """The coordinates of each row."""

    def insert(self, trace: Trace, rows: Arrays, coordinates: Array) -> Array:
        """Change the effects in `trace` and their index in `rows`. Returns their log density."""


def rows_of(
    problem: RowProblem,
    pooled: Arrays,
    unpooled: float,
    standard: bool = False,
    own: RowEffects | None = None,
) -> Rows:
    """The log-likelihood of the `rows` in `pooled`, which also has their `counts`.

    `unpooled` and `standard` are as in `Rows`. With effects of the rows' `own`, a block ends with
    the coordinates of those, and each term includes their log density.
    """
    ready, coefficients, dtype = problem.ready, problem.coefficients, problem.dtype
    arrays, counts, common, varies = split(problem, pooled)
    structure = jax.tree.structure({**pooled["rows"], "y": None})
    shared = (coefficients.data.arrays, [jax.device_put(array.copy()) for array in common])

    def log_likelihood(
        point: Array, shared: tuple[list[Array], list[Array]], y: Array, *block: Array
    ) -> Array:
        varying, others = iter(block), iter(shared[1])
        rows = jax.tree.unflatten(structure, [next(varying if v else others) for v in varies])
        y = (jnp.where(y < 0, jnp.nan, y) if y.dtype == np.int8 else y).astype(dtype)
        trace = coefficients.at(point, shared[0])
        density = own.insert(trace, rows, block[-1]) if own else None
        values = {name: site["value"] for name, site in trace.items()}
        tables = coefficients.data.arguments(shared[0])["tables"]
        terms = problem.distribution(values, {**rows, "y": y}, tables).log_prob(y)
        return terms if density is None else terms + density

    def terms(size: int, scaling: Scaling) -> PointFunction:
        block = [jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in arrays]
        if own:
            block.append(jax.ShapeDtypeStruct((size, own.size), dtype))
        form = structure, tuple(varies), scaling, own.key if own else None
        key = coefficients.key and (coefficients.key, form)
        with scaling.applied():
            return trace_function(log_likelihood, coefficients.blank, shared, block, key=key)

    cells = arrays[0][0].size * max(len(getattr(ready.data, "states", ())), 1)
    divisible = None if problem.size > LONG_POINT else cells
    return Rows(arrays, counts, terms, divisible, unpooled, standard)


def split(
    problem: RowProblem, pooled: Arrays
) -> tuple[list[np.ndarray], np.ndarray, list[np.ndarray], list[bool]]:
    """The rows' arrays in the types of the fit, apart from those that all rows share.

    Returns the arrays that differ by row, with the records first; the rows' counts; the shared
    arrays; and for each leaf of the rows other than the records, whether it differs by row.
    """
    ready, dtype, y = problem.ready, problem.dtype, pooled["rows"]["y"]
    # Counts keep one type however large they are, so that new data compile nothing.
    codes = None if ready._family.largest_code == np.inf else _as_bytes(y)
    y = narrowed("y", y, dtype) if codes is None else codes
    leaves = jax.tree.leaves({**pooled["rows"], "y": None})
    leaves = [a.astype(dtype if a.dtype.kind == "f" else np.int32, copy=False) for a in leaves]
    varies = _with_rows(leaves, problem.placement)
    pairs = list(zip(leaves, varies, strict=True))
    arrays = [y, *(np.broadcast_to(a, (len(y), *a.shape[1:])) for a, rows in pairs if rows)]
    return arrays, pooled["counts"].astype(dtype), [a for a, rows in pairs if not rows], varies


def _as_bytes(y: np.ndarray) -> np.ndarray | None:
    """The records with one byte a cell and -1 for a gap, or None if that would change any.

    Reading the rows takes much of a gradient's time.
    """
    if np.fmin.reduce(y, None, initial=0) < 0 or np.fmax.reduce(y, None, initial=0) > 127:
        return None
    codes = np.fmax(y, -1, out=np.empty(y.shape, np.int8), casting="unsafe")
    return None if (codes < y).any() else codes


def _with_rows(leaves: list[np.ndarray], placement: Placement) -> list[bool]:
    """The arrays that differ from row to row, on this process or among the processes."""
    reports = placement.gather([None if len(leaf) > 1 else leaf for leaf in leaves])
    return [
        any(one is None or not np.array_equal(one, ones[0], equal_nan=True) for one in ones)
        for ones in zip(*reports, strict=True)
    ]
