"""Why a formula cannot use a variable, and where in the user's file the cause lies."""

import math
from difflib import get_close_matches

import numpy as np

from ecojax.data import _places
from ecojax.data._records import Records
from ecojax.data._values import brief, plural
from ecojax.formulas import CellError
from ecojax.models._options import spelled
from ecojax.models.terms._grid import Grid, VariableSource

#: The keys of a long table or a log that become variables of the design.
_TIMES = ("occasion", "season", "visit")


def unusable(
    family: VariableSource, parameter: str, grid: Grid, name: str, column: str | None
) -> ValueError:
    """The error for a name that is no variable of a parameter. `column` is any such covariate."""
    data = family.data
    usable = [key for key, value in data._variables.items() if grid.place(value.values) is not None]
    usable = list(dict.fromkeys([*usable, *grid.covariates, *grid.design]))
    if column is not None or name in family.reserved:
        problem = f"has one value for each {grid.cell}, so it cannot depend on `{name}`"
        advice = "" if column is None else _why_it_varies(data, grid, column)
    else:
        advice = _fate_of_column(data, name, usable)
        near = [] if advice else get_close_matches(name, usable, 1)
        problem = f"uses `{name}`, which is no covariate{f' (`{near[0]}`?)' if near else ''}"
    return ValueError(
        f"{parameter} {problem}.{advice} It can use {', '.join(usable) or 'no variable'}."
    )


def _why_it_varies(data: Records, grid: Grid, column: str) -> str:
    """A sentence on where a covariate changes, for a parameter that needs one value there."""
    variable = data._variables[column]
    by_season = variable.values.ndim == 3 and grid.place(variable.values[..., :1]) is not None
    change = _places.variation(data, variable, within_season=by_season)
    advice = ""
    if change:
        advice = (
            f" In {data._source}, {change}. Correct that, or add one value for each {grid.cell}, "
            "such as the mean, with `with_covariates`."
        )
    if column in data._origin.merged:
        advice += f" {_merged(data, column)}"
    return advice


def _fate_of_column(data: Records, name: str, usable: list[str]) -> str:
    """What the reader made of a column of the file that is no covariate."""
    for covariate, columns in data._origin.merged.items():
        if spelled(name, columns) is not None and covariate in data._variables:
            return f" {_merged(data, covariate)}"
    for role, column in data._origin.keys.items():
        if column.casefold() == name.casefold() and role in _TIMES:
            pairs = zip(dict(data._axes), dict(data._named_axes), strict=True)
            noun = dict(pairs).get(role, role)
            if (variable := "time" if noun == "occasion" else noun) in usable:
                gave = plural(2, noun)
                return f" That column gave the {gave}, which a formula calls `{variable}`."
    for note in data._notes:
        if note.casefold().startswith(f"without `{name.casefold()}`"):
            return f" {data._source} was read {note}. Give it one value there."
    return ""


def _merged(data: Records, covariate: str) -> str:
    """A sentence on the columns that the reader has merged into one covariate."""
    columns = data._origin.merged[covariate]
    return (
        f"The columns {brief(columns, 6)} were read as one covariate over time, `{covariate}`. If "
        "they are separate covariates, list them in the reader's `covariates=`, as in "
        f"covariates={list(columns[:3])}."
    )


def places_of_gaps(data: Records, grid: Grid, name: str, cells: np.ndarray) -> str:
    """Where the data lack the values of a variable that these `cells` of a grid need."""
    column = None if name in grid.design else spelled(name, data._variables)
    by_row = (len(data._y), *(1,) * (data._y.ndim - 1))
    shape = by_row if column is None else data._variables[column].values.shape
    return _places.listing(data, _in_data(grid, cells, shape))


def cause_of_gaps(data: Records, name: str) -> str:
    """For a log, the change within one animal that made a covariate one of each capture."""
    column = spelled(name, data._variables)
    if column is None or "animal" not in data._origin.keys:
        return ""
    variable = data._variables[column]
    if len(variable.values) < len(data._y) or not (change := _places.variation(data, variable)):
        return ""
    return (
        f" A log gives `{name}` only where an animal was caught, since {change}. If it should be "
        "constant, correct that."
    )


def place_of_error(data: Records, grid: Grid, error: CellError) -> str:
    """Where in the data the value lies that a formula has refused."""
    rows, *times = data._y.shape
    rank = len(times)
    lengths = [*error.shape[1 : rank + 1], *[1] * rank]
    times = [size if length > 1 else 1 for size, length in zip(times, lengths, strict=False)]
    shape = (rows if error.shape[0] > 1 or max(times) == 1 else 1, *times)
    if grid.place(np.zeros((1, *times))) is None:
        return f"at one {grid.cell}" if grid.covariates else str(data._where(error.row))
    extent = np.broadcast_shapes(error.shape, grid.relevant.shape)
    cells = np.zeros(np.maximum(np.add(error.cell, 1), extent), bool)
    cells[error.cell] = True
    return _places.listing(data, _in_data(grid, cells, shape))


def _in_data(grid: Grid, cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The entries of a covariate of this shape from which these `cells` of a grid take values."""
    sources = grid.place(np.arange(math.prod(shape)).reshape(shape))
    found = np.zeros(shape, bool)
    if sources is not None:
        sources, cells = np.broadcast_arrays(sources, cells)
        found.flat[sources[cells]] = True
    return found
