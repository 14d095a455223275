"""Users' arguments as plain arrays, labels and covariates, with errors that name the argument."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._frames import as_pandas
from ecojax.data._spelling import hours

Label = int | float | str
"""The name of an occasion, a season, a visit or a state."""
Covariates = pd.DataFrame | Mapping[str, object]
"""Covariates as a user gives them: a frame, or arrays, series and frames by name."""


def floats(values: object, name: str, *, copy: bool = True) -> np.ndarray:
    """The argument `name` as a float array, with NaN for whatever is masked or missing."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(as_pandas(values))
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        if array.dtype == object:
            array = np.where(pd.isna(array), np.nan, array)
        return array.astype(float, order="C", copy=copy)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"`{name}` must be numbers, in rows of one length ({error}).") from None


def listed(values: object, name: str) -> list[Any]:
    """The items of a list-like argument."""
    if isinstance(values, str | bytes | Mapping | set) or not np.iterable(values):
        raise ValueError(f"`{name}` must be a list, not {values!r}.")
    return list(as_pandas(values))


def as_list(value: object) -> list[Any]:
    """The items of an option that takes one item, a list of them, or None."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def label(value: object) -> Label:
    """A value in the one form that labels have, which JSON can hold.

    Dates become ISO text, and whole numbers ints. Text becomes a number only if nothing is lost.

    >>> label("2019"), label(3.0), label("007")
    (2019, 3, '007')
    """
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, int | float):
        return value
    text = str(value)
    for kind in (int, float):
        try:
            if str(kind(text)) == text and np.isfinite(float(text)):
                return kind(text)
        except ValueError:
            continue
    return text


def labels(values: object, count: int, name: str) -> tuple[Label, ...]:
    """`count` distinct labels, which are 1, 2, ... by default."""
    if values is None:
        return tuple(range(1, count + 1))
    result = tuple(label(value) for value in listed(values, name))
    if len(result) != count or len(set(result)) != count:
        raise ValueError(f"`{name}` needs {count} different labels, but is {brief(result)}.")
    return result


def brief(items: Iterable[object], most: int = 12) -> str:
    """Items joined by commas for a message, with the middle left out if there are over `most`."""
    words = [f"{item:.10g}" if isinstance(item, float) else str(item)[:40] for item in items]
    if len(words) > most:
        words = [*words[: most - 3], "...", *words[-2:]]
    return ", ".join(words) or "none"


def switch(option: str, value: object) -> bool:
    """The value of an option that must be True or False."""
    if value not in (True, False):
        raise ValueError(f"`{option}` must be True or False, not {value!r}.")
    return bool(value)


def plural(number: float, noun: str) -> str:
    """The noun as it follows that number."""
    return noun if number == 1 else noun + ("es" if noun.endswith("ss") else "s")


def covariate(values: Any, name: str) -> Covariate:
    """Convert a user's array. Dates become days since 1970, and times of day become hours."""
    if isinstance(values, Covariate):
        return values
    values = as_pandas(values)
    try:
        if np.ma.isMaskedArray(values):
            values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
        if isinstance(values, Sequence) and not isinstance(values, str):
            values = np.array(values, dtype=object)
        if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            values = np.asarray(values)
            flat = values.ravel()
            kind = pd.api.types.infer_dtype(flat)
            is_mixed = values.dtype == object and kind.startswith("mixed")
            if is_mixed and any(np.iterable(v) for v in flat if not isinstance(v, str)):
                raise ValueError("its rows differ in length")
            if kind in ("datetime64", "datetime", "date"):
                values = days(flat).reshape(values.shape)
            elif kind == "time":
                values = np.array([hours(str(time)) for time in flat], float).reshape(values.shape)
        result = Covariate.of(values)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"Covariate `{name}` must hold numbers or labels ({error}).") from None
    if result.levels is None:
        return result
    plain = (level if isinstance(level, str) else label(level) for level in result.levels)
    return Covariate(result.values, tuple(plain))


def days(dates: np.ndarray | Sequence[datetime.datetime | None]) -> np.ndarray:
    """Days since 1970-01-01, with NaN for a gap."""
    index = pd.DatetimeIndex(dates).tz_localize(None)
    return np.asarray((index.as_unit("s") - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(days=1))
