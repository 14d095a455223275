"""Whether one ready model is a special case of another, and one on the edge of its range."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.formulas._cells import collapse
from ecojax.models._prediction import Prediction, PredictionRows
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._links import PredictorPart, on_link_scale
from ecojax.models.terms._predictor import Predictor
from ecojax.selection._pairing import Pairing

_BLOCK = 20_000
# The smaller model's values at this many random coefficients stand for all its values.
_TRIALS = 3
_TOLERANCE = 1e-7


class NotNestedError(ValueError):
    """Its text says what the smaller model has that the larger cannot give."""


def boundaries(smaller: ModelProblem, larger: ModelProblem, pairing: Pairing) -> list[str] | None:
    """What the smaller model holds at the edge of its range, an entry for each parameter.

    None if the rows of the two cannot be laid side by side.
    """
    ours, theirs = smaller.parameters, larger.parameters
    for name, predictor in (*ours.items(), *theirs.items()):
        shared = name in ours and name in theirs
        # A parameter with no formula is an extra, which does nothing at one end of its range.
        optional = predictor.scalar and (not predictor.fixed_at.any() or _is_free(name, larger))
        if not shared and not optional:
            raise NotNestedError(f"only one of them has {name}")
    rows, live = pairing.partners(), pairing.groups[1] >= 0
    (our_axes, our_design), (their_axes, their_design) = smaller.layout, larger.layout
    designs = our_design, their_design
    for name in {*designs[0], *designs[1]}:
        one, other = (design.get(name, np.full(1, np.nan)) for design in designs)
        if len(one) == len(other) == 1 and not np.array_equal(one, other):
            raise NotNestedError(f"their data have different {name}")
    edges, alike = [], our_axes == their_axes
    for name, large in theirs.items():
        if name not in ours:
            edges += [name] * len(large.columns)
            continue
        small = ours[name].among(lambda _: False)
        if small.grid.relevant.ndim != large.grid.relevant.ndim or not alike:
            return None
        if not all(_is_even(variable, pairing) for variable in small.variables.values()):
            return None
        moved = {
            key: Covariate(v.values[rows] if len(v.values) > 1 else v.values, v.levels)
            for key, v in small.variables.items()
        }
        lost = _in_formula(replace(small, variables=moved), large.among(lambda _: False), live)
        edges += [f"a fixed value of {name}"] * lost + _in_effects(ours[name], large)
    return edges


def _is_free(name: str, model: ModelProblem) -> bool:
    return name in model.parameters and bool(model.parameters[name].columns)


def _is_even(variable: Covariate, pairing: Pairing) -> bool:
    """Whether a variable of the first fit is the same throughout each group of rows."""
    if len(variable.values) == 1:
        return True
    groups = pairing.groups[0]
    kinds = distinct_rows([groups[groups >= 0], variable.values[groups >= 0]])[0]
    return len(kinds) == len(np.unique(groups[groups >= 0]))


def _in_effects(small: Predictor, large: Predictor) -> list[str]:
    """The standard deviations that only the larger model has."""

    def spreads(predictor: Predictor) -> tuple[dict[Any, str], set[frozenset[Any]]]:
        singles, pairs = dict[Any, str](), set[frozenset[Any]]()
        for effect in predictor.effects:
            labels, correlated = effect.variances()
            singles, pairs = singles | labels, pairs | correlated
        return singles, pairs

    (ours, our_pairs), (theirs, their_pairs) = spreads(small), spreads(large)
    for key in ours.keys() - theirs.keys():
        raise NotNestedError(f"the larger lacks the random term behind {ours[key]}")
    if our_pairs - their_pairs:
        raise NotNestedError(f"the larger lacks a correlation of {small.name}'s random terms")
    return [label for key, label in theirs.items() if key not in ours]


def _in_formula(small: Predictor, large: Predictor, live: np.ndarray) -> int:
    """How many of the larger model's coefficients must be infinite to give the smaller's values."""
    name, size = large.name, len(large.columns)
    ours, theirs = _cells(small, large, live)
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(_TRIALS, len(small.columns)))
    trials = trials if small.prior is None else trials @ small.prior.basis.T
    basis = np.eye(size) if large.prior is None else large.prior.basis
    # Triangular factors keep all that least squares needs of the rows so far.
    inside, edge = np.zeros((0, size + _TRIALS)), np.zeros((0, size + 1))
    for few, many in zip(ours.parts(_BLOCK), theirs.parts(_BLOCK), strict=True):
        held, wanted = _own(many, many.fixed_at, np.nan), _own(few, few.fixed_at, np.nan)
        free = np.isnan(held)
        if not np.allclose(wanted[~free], held[~free], 1e-12, 0):
            raise NotNestedError(f"the larger fixes {name} where the smaller has another value")
        matrix = _own(many, many.matrix, 0)[free] @ basis
        targets = np.stack([_link(few, beta) for beta in trials], 1)[free]
        targets -= _own(many, many.offset, 0)[free, None]
        finite = np.isfinite(targets[:, 0])
        inside = _triangle(inside, np.c_[matrix, targets][finite])
        edge = _triangle(edge, np.c_[matrix, np.where(targets[:, 0] > 0, 1, -1)][~finite])
    # One direction has to take the cells at an edge there, and leave all others where they are.
    everywhere = _triangle(edge, np.c_[inside[:, :size], np.zeros(len(inside))])
    ranks = [_rank_if_spanning(factor, size) for factor in (everywhere, inside)]
    if ranks[0] is None or ranks[1] is None:
        fixed = ", with its fixed values," if small.fixed_values else ""
        raise NotNestedError(
            f"{name} {_written(small)}{fixed} is no special case of {name} {_written(large)}"
        )
    return ranks[0] - ranks[1]


def _cells(small: Predictor, large: Predictor, live: np.ndarray) -> tuple[Prediction, Prediction]:
    """The distinct cells on which the records bear, in the variables of each model."""
    variables = [*small.variables.values(), *large.variables.values()]
    relevant = large.grid.relevant & live.reshape(-1, *(1,) * (large.grid.relevant.ndim - 1))
    shape = np.broadcast_shapes((1,) * relevant.ndim, *(v.values.shape for v in variables))
    cells = np.broadcast_to(collapse(relevant, shape) & ~large.inactive, shape)
    columns = [np.broadcast_to(variable.values, shape)[cells] for variable in variables]
    first = distinct_rows([np.zeros(cells.sum()), *columns])[0]
    taken = iter(Covariate(c[first], v.levels) for c, v in zip(columns, variables, strict=True))
    one, other = (
        Prediction(p, pd.RangeIndex(len(first)), {name: next(taken) for name in p.variables})
        for p in (small, large)
    )
    return one, other


def _own(rows: PredictionRows, values: Any, absent: float) -> np.ndarray:
    """Each row's own cell, out of all the options of a choice."""
    values = np.asarray(absent if values is None else values)
    values = np.broadcast_to(values, rows.chosen.shape + values.shape[2:])
    return values[np.arange(len(values)), rows.chosen.argmax(1)]


def _link(rows: PredictionRows, beta: np.ndarray) -> np.ndarray:
    """The linear predictor that gives each cell's value, whether that is free or fixed."""
    eta = rows.matrix @ beta + rows.offset
    if rows.fixed_at is None:
        return _own(rows, eta, 0)
    with np.errstate(all="ignore"):
        eta = on_link_scale(rows.link, [PredictorPart(eta, rows.fixed_at, rows.inactive)], np)
        return _own(rows, eta, 0) - np.where(rows.reference, eta, 0).sum(1)


def _triangle(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r")) if len(rows) else factor


def _rank_if_spanning(factor: np.ndarray, size: int) -> int | None:
    """The rank of the first `size` columns, if they span the others."""
    columns, targets = factor[:, :size], factor[:, size:]
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    vectors = vectors[:, values > _TOLERANCE * values.max(initial=1)]
    rest = targets - vectors @ (vectors.T @ targets)
    spanned = np.linalg.norm(rest) <= _TOLERANCE * (1 + np.linalg.norm(targets))
    return vectors.shape[1] if spanned else None


def _written(predictor: Predictor) -> str:
    return f"~{predictor.formula.text.strip().lstrip('~').strip()}"
