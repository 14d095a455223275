"""Gaps in covariates: refusing them, or dropping what they touch."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from ecojax.data._values import plural
from ecojax.models._family import Family
from ecojax.models.terms import _messages
from ecojax.models.terms._predictor import Predictor

_NO_GAPS = pd.DataFrame(columns=["parameter", "variable", "unit", "count", "where"])


def without_gaps(
    family: Family, predictors: Iterable[Predictor], *, drop: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """The records, with NaN for what a gap spoils, and a row for each variable with such gaps."""
    data, y, report = family.data, family.data._y, []
    for predictor in predictors:
        grid = predictor.grid
        for name, cells in predictor.gaps().items():
            spoilt = cells.reshape(len(cells), -1).any(1)
            places = _messages.places_of_gaps(data, grid, name, cells)
            what = grid.cell if grid.drops_cells else family.unit
            if not drop:
                raise ValueError(
                    f"{data._source}: `{name}` is missing where {predictor.name} needs it, at "
                    f"{places}. Fill the gaps, or pass missing='drop' to leave those {what}s out."
                    f"{_messages.cause_of_gaps(data, name)}"
                )
            lost = cells if grid.drops_cells else spoilt.reshape(-1, *(1,) * (y.ndim - 1))
            count = data._counts @ lost.reshape(len(lost), -1).sum(1)
            report.append((predictor.name, name, what, count, places))
            y = np.where(lost, np.nan, y)
    statistics = data._statistics
    if statistics.any(bool(report)) and not statistics.any(~np.isnan(y)) and report:
        names = ", ".join(dict.fromkeys(f"`{entry[1]}`" for entry in report))
        raise ValueError(f"{data._source}: dropping the gaps in {names} leaves no data.")
    return y, pd.DataFrame(report, columns=_NO_GAPS.columns) if report else _NO_GAPS.copy()


def describe_dropped(dropped: pd.DataFrame) -> list[str]:
    """A sentence for each row of a model's `dropped`."""
    return [
        f"Dropped {count:g} {plural(count, unit)} without `{name}` for {parameter}: {where}."
        for parameter, name, unit, count, where in dropped.to_numpy()
    ]
