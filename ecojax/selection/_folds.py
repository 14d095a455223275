"""Dealing animals or sites to the folds of a cross-validation: singly, by group or by block."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ecojax.checks.spatial import _locations
from ecojax.checks.spatial._locations import Locations
from ecojax.data._covariate import Covariate
from ecojax.data._records import Records
from ecojax.data._values import brief
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._options import spelled
from ecojax.models.problem._interface import ModelProblem

_FOLDS = 5
# A covariate with up to this many values gets a fold for each.
_MOST_OWN_FOLDS = 10
_BLOCKS_PER_FOLD = 5
# Groups of unequal sizes are dealt this many times, unless there are so many that any deal is even.
_DEALS = 50


@dataclass(frozen=True, kw_only=True, eq=False)
class Folds:
    """The folds of the animals or sites that have a record. The arrays run over those."""

    #: For each animal or site of the data, whether it is one of them.
    included: np.ndarray
    #: Each one's counted row, its fold from 0, and the group with which it is held out.
    rows: np.ndarray
    fold: np.ndarray
    group: np.ndarray
    labels: pd.Index
    #: How they were made, to follow "5 folds".
    description: str
    block_size: float | None
    buffer: float
    locations: Locations | None

    def training(self, fold: int) -> np.ndarray:
        """Which of them the fit without a fold may use."""
        kept = self.fold != fold
        if self.buffer and self.locations is not None:
            points = self.locations.points[self.rows]
            kept &= KDTree(points[~kept]).query(points)[0] > self.buffer
        return kept


def deal(
    problem: ModelProblem,
    folds: int | None,
    by: str | None,
    blocks: bool | float,
    buffer: float,
    coordinates: Sequence[str] | None,
    rng: np.random.Generator,
) -> Folds:
    """The folds for the options of `Fit.cross_validate`, which depend on the data alone."""
    data, y = problem.dataset, problem.used_records
    assert data is not None and y is not None
    count = _FOLDS if folds is None else whole_number("folds", folds, 2)
    size = None if isinstance(blocks, bool | np.bool_) else _distance("blocks", blocks, zero=False)
    buffer = _distance("buffer", buffer, zero=True)
    if by is not None and blocks:
        raise ValueError("Folds are made either `by` a covariate or of `blocks`. Leave one out.")
    if coordinates is not None and not (blocks or buffer):
        raise ValueError("`coordinates` serve `blocks` and `buffer`. Add blocks=True.")
    data._refuse_fractions("so the records cannot be dealt to folds. Use whole counts.")
    rows = data._expansion()
    included = ~np.isnan(y).reshape(len(y), -1).all(1)[rows]
    rows, locations, labels = rows[included], None, None
    if blocks or buffer:
        locations = _locations.require(problem, coordinates)
        _refuse_gaps(data, rows, locations.points[rows, 0], "` or `".join(locations.names))
    if blocks and locations is not None:
        group, size = _blocks(locations.points[rows], size, count)
        what = f"square blocks of side {size:,.4g} ({locations.unit})"
    elif by is not None:
        group, values = _groups(data, by, rows)
        what = f"values of `{by}`"
        if folds is None and 1 < len(values) <= _MOST_OWN_FOLDS:
            count = len(values)
        labels = values if count == len(values) else None
    else:
        group, what = np.arange(len(rows)), "records"
    if (number := group.max() + 1) < count:
        advice = "smaller `blocks` or " if blocks else ""
        raise ValueError(
            f"{count} folds need as many {what}, but {data._source} has {number:,}. Ask for "
            f"{advice}fewer `folds`."
        )
    margin = f", with a buffer of {buffer:,.4g}" if buffer else ""
    return Folds(
        included=included,
        rows=rows,
        fold=group if labels is not None else _balanced(np.bincount(group), count, rng)[group],
        group=group,
        labels=pd.RangeIndex(count, name="fold") if labels is None else labels,
        description=(f"of {number:,} {what}" if blocks or by else "at random") + margin,
        block_size=size,
        buffer=buffer,
        locations=locations,
    )


def _distance(option: str, value: object, *, zero: bool) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not 0 <= number < np.inf or not (number or zero):
        wanted = "a distance from 0 up" if zero else "True, False or the side of a block, above 0"
        raise ValueError(f"`{option}` must be {wanted}, not {value!r}.")
    return number


def _refuse_gaps(data: Records, rows: np.ndarray, values: np.ndarray, name: str) -> None:
    if (gaps := np.isnan(values)).any():
        raise ValueError(
            f"{data._source}, {data._where(int(rows[gaps.argmax()]))}: `{name}` is missing, so "
            "the record has no fold. Fill the gaps, or take those rows out of the data."
        )


def _groups(data: Records, by: str, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """The code of a covariate's value in each of the `rows`, and the distinct values."""
    known = [name for name, variable in data._variables.items() if variable.by_row]
    if not isinstance(by, str) or (name := spelled(by, known)) is None:
        raise ValueError(
            f"`by` must name a covariate with one value for each row, not {by!r}. Those of "
            f"{data._source} are: {brief(known, 30) or 'none'}."
        )
    variable = data._variables[name]
    values = np.broadcast_to(variable.values.ravel(), len(data._y))[rows]
    _refuse_gaps(data, rows, values, name)
    distinct, codes = np.unique(values, return_inverse=True)
    return codes, pd.Index(np.asarray(Covariate(distinct, variable.levels).column()), name=name)


def _blocks(points: np.ndarray, size: float | None, folds: int) -> tuple[np.ndarray, float]:
    """The code of each point's block, in a grid that is centred on them, and the blocks' side."""
    low, extent, wanted = points.min(0), np.ptp(points, axis=0), _BLOCKS_PER_FOLD * folds
    if size is None:
        # The second is for a long and narrow study.
        size = float(f"{max(np.sqrt(extent.prod() / wanted), extent.max() / wanted) or 1:.2g}")
    across = np.maximum(np.ceil(extent / size), 1)
    cells = np.floor((points - low + (across * size - extent) / 2) / size).clip(0, across - 1)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel(), size


def _balanced(sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each group of these sizes, by the most even of some random deals."""
    if (sizes == sizes[0]).all():
        return rng.permutation(len(sizes)) % count
    deals = (_in_turn(sizes, count, rng) for _ in range(_DEALS if len(sizes) < 1000 else 1))
    return min(deals, key=lambda folds: np.bincount(folds, sizes).var())


def _in_turn(sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """In random order, each group joins the fold that is smallest so far."""
    found, totals = np.zeros(len(sizes), int), [(0, fold) for fold in range(count)]
    for group in rng.permutation(len(sizes)):
        total, found[group] = totals[0]
        heapq.heapreplace(totals, (total + sizes[group], found[group]))
    return found
