"""A column of a table, read as numbers, dates, labels or a covariate."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ecojax.data import _spelling as spelling
from ecojax.data._chunks import chunks, mapped, tally
from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate
from ecojax.data._values import Label, brief, covariate, days, label

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_POINT = re.compile(r"\d\.(\d{1,2}|\d{4,})$|^-?0\.|,\d{3}\.|,\d{3},")
_UNIT = re.compile(r"([-+]?[\d.,]{1,30})( [^\W\d]{1,3}| ?%| ?°[CF]?)")
_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_SENTINELS = (-9999, -999, -99)


@dataclass
class Style:
    """The options that say how a file is written, and notes on what was understood."""

    encoding: str | None = None
    sheet: str | int | None = None
    separator: str | None = None
    header: bool | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: Any = None
    factors: Any = None
    match_case: bool = False
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Warnings, which are given once the file has been read."""
    commas: bool = False
    """Whether the file shows signs of decimal commas."""
    quoted: bool = False
    """Whether lines start with a number in quotes, as R writes row names."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        for name in ("header", "dayfirst", "match_case"):
            if getattr(self, name) not in (None, True, False):
                raise ValueError(f"`{name}` must be True or False.")
        listed = several(self.na_values)
        self.listed_gaps = {spelling.spell(value).strip().casefold() for value in listed}
        self.factors = several(self.factors)
        self.gaps = spelling.GAPS | self.listed_gaps


def several(value: Any) -> list[Any]:
    """An option that takes one item or a list of them."""
    if value is None:
        return []
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def fold(name: str) -> str:
    """A name without its letter case, and with one form of word break."""
    return re.sub(r"(?<=\w)[ ._-]+", "_", name.casefold())


def _plain(text: str) -> str:
    """A label without its letter case, and without a full stop after its last letter."""
    return (text.removesuffix(".") if text[-2:-1].isalpha() else text).casefold()


def _narrow(size: int) -> np.dtype:
    """The smallest type for positions in a list of this size."""
    return np.min_scalar_type(-size)


@dataclass(frozen=True, eq=False)
class Coded:
    """Cells of text, as positions in the list of those that occur."""

    codes: np.ndarray
    texts: list[str]
    dtype = np.dtype(object)


@dataclass(frozen=True, eq=False)
class _StackedCells:
    """The cells of several columns, row by row, which are copied only when they are needed."""

    columns: list["Column"]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float if all(column.is_numeric for column in self.columns) else object)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return _interleaved([np.asarray(column.cells) for column in self.columns], dtype)

    def distinct(self) -> tuple[np.ndarray, list[str]]:
        own = [np.array(column.texts, object) for column in self.columns]
        places, texts = pd.factorize(np.concatenate(own))
        kind = _narrow(len(texts))
        tables = np.split(places.astype(kind), np.cumsum([len(part) for part in own[:-1]]))
        pairs = zip(tables, self.columns, strict=True)
        codes = [mapped(table.take, column.codes, kind) for table, column in pairs]
        return _interleaved(codes, kind), texts.tolist()


def _interleaved(columns: list[np.ndarray], dtype: Any) -> np.ndarray:
    cells = np.empty((len(columns[0]), len(columns)), dtype)
    for rows in chunks(cells.shape) if len(columns) < 100 else [slice(None)]:
        np.stack([column[rows] for column in columns], 1, out=cells[rows])
    return cells.ravel()


def _factorized(cells: Any) -> tuple[np.ndarray, list[Any]]:
    if isinstance(cells, Coded):
        return cells.codes, cells.texts
    if isinstance(cells.dtype, pd.StringDtype) and cells.dtype.storage == "python":
        cells = np.asarray(cells)  # pandas is slower by way of its own type.
    codes, values = pd.factorize(cells)
    return codes, values.tolist()


class Column:
    """Cells under one name. The work is done once for each distinct cell."""

    def __init__(self, name: str, cells: Any, origin: Origin, style: Style) -> None:
        self.name, self.cells, self.origin, self.style = name, cells, origin, style
        self.parts = [name]

    @classmethod
    def stack(cls, name: str, columns: list["Column"]) -> "Column":
        """Several columns as one, row by row."""
        first = columns[0]
        result = cls(name, _StackedCells(columns), first.origin.repeat(len(columns)), first.style)
        result.parts = [column.name for column in columns]
        return result

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.cells.dtype, np.dtype) and self.cells.dtype.kind in "iuf"

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, list[str]]:
        if isinstance(self.cells, _StackedCells):
            return self.cells.distinct()
        try:
            codes, values = _factorized(self.cells)
        except TypeError:
            raise ValueError(
                f"{self.origin.source}: column `{self.name}` must hold one value in each cell."
            ) from None
        texts = spelling.tidied(values)
        codes = codes.astype(_narrow(len(texts) + 1), copy=False)
        if codes.min(initial=0) < 0:
            return np.where(codes < 0, len(texts), codes), [*texts, "NA"]
        return codes, texts

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in `texts`, in a type that may be too narrow for arithmetic."""
        return self._distinct[0]

    @property
    def texts(self) -> list[str]:
        return self._distinct[1]

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which of `texts` mean missing."""
        gaps = self.style.gaps - self._levels_like_gaps()
        found = map(gaps.__contains__, map(str.casefold, self.texts))
        return np.fromiter(found, bool, len(self.texts))

    def _levels_like_gaps(self) -> set[str]:
        """Spellings of a gap that are labels in this column, such as - beside +."""
        style, levels = self.style, set()
        if len(self.texts) < 30 and any(re.fullmatch(r"[-+/]*\+[-+/]*", t) for t in self.texts):
            levels = {"-", "--", "---"}
        is_factor = any(fold(str(name)) == fold(self.name) for name in style.factors)
        if is_factor and style.na_values is not None and not style.listed_gaps:
            levels = set(spelling.GAPS) - {"", "na"}
            # NA is North America or Namibia among codes like it, or where gaps are left empty.
            if "" in self.texts or all(re.fullmatch("[A-Z]{2}", text) for text in self.texts):
                levels.add("na")
        return levels - style.listed_gaps

    @cached_property
    def _weights(self) -> np.ndarray:
        return tally(self.codes, len(self.texts))

    def each(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, from one for each of `texts`."""
        return mapped(values.take, self.codes, values.dtype)

    @cached_property
    def known(self) -> list[str]:
        return list(compress(self.texts, (~self.gaps).tolist()))

    def share(self, chosen: Any) -> float:
        """The share of the cells, gaps aside, whose text is `chosen`."""
        if np.all(chosen) and self.known:
            return 1.0
        weights = self._weights * ~self.gaps
        return float(weights[np.asarray(chosen, bool)].sum() / max(weights.sum(), 1))

    def refuse(self, wrong: Any, problem: str) -> None:
        """Name the first cell whose text is `wrong`, if there is one."""
        if np.any(wrong):
            row = np.asarray(wrong, bool)[self.codes].argmax()
            text = self.texts[self.codes[row]][:60]
            name = self.parts[row % len(self.parts)]
            raise self.origin.error(row, f'"{text}" in column `{name}` {problem}')

    @cached_property
    def parsed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each of `texts` as a number, and whether it is neither a number nor a gap."""
        decimal = self._decimal()
        values = np.full(len(self.texts), np.nan)
        if decimal == "." and "_" not in "".join(self.known):
            try:
                values[~self.gaps] = np.array(self.known, object).astype(float)
                return self._without_gaps(values), np.zeros(len(values), bool)
            except ValueError:
                pass
        for position in np.flatnonzero(~self.gaps):
            value = spelling.number(self.texts[position], decimal)
            values[position] = np.nan if value is None else value
        words = np.array([text.casefold() not in spelling.NUMERIC_GAPS for text in self.texts])
        wrong = np.isnan(values) & ~self.gaps & words
        return self._without_gaps(values), wrong

    def _without_gaps(self, values: np.ndarray) -> np.ndarray:
        given = [spelling.number(gap, ".") for gap in self.style.gaps - spelling.GAPS]
        return np.where(np.isin(values, [v for v in given if v is not None]), np.nan, values)

    def _decimal(self) -> str:
        style = self.style
        if self.is_numeric or style.decimal:
            return "." if self.is_numeric else str(style.decimal)
        if not style.commas and "," not in "".join(self.known):
            return "."
        marked = [t for t in self.known if ("," in t or "." in t) and spelling.NUMBER.fullmatch(t)]
        plain = [text for text in marked if not _THOUSANDS.fullmatch(text)]
        commas = any("," in text for text in marked)
        if any("," in text and not _POINT.search(text) for text in plain):
            return ","
        if not marked or (plain and (not commas or any("," in text for text in plain))):
            return "."
        if not plain and not any("." in t for t in marked) and (style.commas or self._semicolons):
            return ","
        doubtful = [bool(_THOUSANDS.fullmatch(t)) and ("," in t) == commas for t in self.texts]
        self.refuse(doubtful, "could have a decimal mark or a thousands mark. Give `decimal=`.")
        return "."

    @property
    def _semicolons(self) -> bool:
        return self.style.separator == ";"

    def numbers(self) -> np.ndarray:
        """A number or NaN for each row."""
        values, wrong = self.parsed
        self.refuse(wrong, "is not a number. Correct it, or list it in `na_values=`.")
        return values[self.codes]

    @cached_property
    def dates(self) -> list[Any] | None:
        """Each of `texts` as a date, or None if this is not a column of dates."""
        if "date" in self.name.casefold() and all(map(_COMPACT.fullmatch, self.known)):
            compact = [spelling.date(_COMPACT.sub(r"\1-\2-\3", t), True) for t in self.texts]
            if 0 < sum(map(bool, compact)) == len(self.known):
                return compact
        if not any(map(spelling.is_date, self.known[:20])):
            return None
        by_day, by_month = (
            [spelling.date(t, first) for t in self.texts] for first in (True, False)
        )
        if self.share([bool(a or b) for a, b in zip(by_day, by_month, strict=True)]) < 0.5:
            return None
        first = self.style.dayfirst
        if first is None:
            failures = by_day.count(None) - by_month.count(None)
            first = failures < 0
            if failures == 0:
                self.refuse(
                    [a != b for a, b in zip(by_day, by_month, strict=True)],
                    "could have the day or the month first. Give `dayfirst=True` or `False`.",
                )
        dates = by_day if first else by_month
        wrong = np.array([value is None for value in dates]) & ~self.gaps
        self.refuse(wrong, "is not a date like the others. Correct it, or check `dayfirst=`.")
        return dates

    @cached_property
    def hours(self) -> np.ndarray | None:
        """Each of `texts` in hours since midnight, or None if these are not times of day."""
        if all(spelling.hours(text) is None for text in self.known[:20]):
            return None
        values = np.array([spelling.hours(text) for text in self.texts], float)
        if self.share(~np.isnan(values)) <= 0.5:
            return None
        self.refuse(
            np.isnan(values) & ~self.gaps,
            "is not a time of day, as most of the column is. Correct it, list it in `na_values=`, "
            f"or read the column as labels with `factors=[{self.name!r}]`.",
        )
        return values

    def _in_hours(self, hours: np.ndarray) -> Covariate:
        self.style.notes.append(f"the times of day in `{self.name}` as hours since midnight")
        known = np.sort(hours[~np.isnan(hours)])
        over_midnight = known[0] + 24 - known[-1]
        if over_midnight < 6 and np.diff(known).max() > 12:
            self.style.doubts.append(
                f"the times in `{self.name}` run across midnight, where their hours jump from 24 "
                "to 0. For hours since noon, use `with_covariates` to store (hours + 12) % 24."
            )
        return Covariate(self.each(hours))

    def merged(self, texts: list[str]) -> list[str]:
        """`texts`, with those that differ only in letter case in their commonest spelling."""
        if self.style.match_case or len(set(map(_plain, texts))) == len(set(texts)):
            return texts
        weights = pd.Series(self._weights).groupby(texts).sum()
        usual: dict[str, str] = {}
        for text in weights.sort_values(ascending=False, kind="stable").index:
            usual.setdefault(_plain(text), text)
        result = [usual[_plain(text)] for text in texts]
        changes = {f"{a} as {b}" for a, b in zip(texts, result, strict=True) if a != b}
        if changes:
            self.style.notes.append(
                f"in `{self.name}`, {brief(sorted(changes), 5)} (unless `match_case=True`)"
            )
        return result

    def factor(self) -> Covariate:
        """The cells as labels, which are numbers or ISO dates where all of them are."""
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            return covariate(self.cells, self.name)
        names = self._labels()
        levels = sorted({name for name, gap in zip(names, self.gaps, strict=True) if not gap})
        positions = {level: position for position, level in enumerate(levels)}
        values = np.where(self.gaps, np.nan, [positions.get(name, np.nan) for name in names])
        return Covariate(self.each(values), tuple(levels))

    def _labels(self) -> list[Any]:
        if self.dates is not None:
            return [label(value) if value else "" for value in self.dates]
        texts = [re.sub(r"^(\d+)[.,]0$", r"\1", text) for text in self.texts]
        values = [spelling.number(t, "," if "," in t else ".") for t in texts]
        pairs = {(t, v) for t, v, gap in zip(texts, values, self.gaps, strict=True) if not gap}
        exact = all(v is not None and abs(v) < 1e15 for _, v in pairs)
        if exact and len({value for _, value in pairs}) == len(pairs):
            return [None if value is None else label(value) for value in values]
        return self.merged([("" if gap else t) for t, gap in zip(texts, self.gaps, strict=True)])

    def key(self) -> tuple[np.ndarray, tuple[Label, ...]]:
        """Each row's position among the sorted labels, none of which may be missing."""
        self.refuse(self.gaps, "is a gap, but every row needs a value here.")
        value = self.factor()
        used, positions = np.unique(value.values.astype(int), return_inverse=True)
        return positions, tuple((value.levels or ())[position] for position in used)

    def variable(self) -> Covariate:
        """Numbers, dates as days, times of day as hours, or else a factor."""
        if isinstance(self.cells.dtype, pd.CategoricalDtype) or self.cells.dtype == bool:
            return covariate(self.cells, self.name)
        if self.is_numeric and self.style.na_values is None and "date" not in self.name.casefold():
            return self._checked(np.array(self.cells, float))
        if self.dates is not None:
            self.style.notes.append(f"the dates in `{self.name}` as days since 1970-01-01")
            return Covariate(days(self.dates)[self.codes])
        if self.hours is not None:
            return self._in_hours(self.hours)
        values, wrong = self.parsed
        numeric = ~np.isnan(values)
        if not wrong.any() and (numeric.any() or not self.known):
            return self._checked(self.each(values))
        if {text.casefold() for text in self.known} <= {"true", "false"}:
            truth = np.array([text.casefold() == "true" for text in self.texts])
            return Covariate(np.where(self.gaps, np.nan, truth)[self.codes], (False, True))
        if (bare := self._without_unit()) is not None:
            return bare.variable()
        if self.share(numeric | [bool(_NEGATIVE.fullmatch(text)) for text in self.texts]) >= 0.5:
            self.refuse(
                wrong,
                "is not a number, as most of the column is. Correct it, list it in `na_values=`, "
                f"or read the column as labels with `factors=[{self.name!r}]`.",
            )
        return self.factor()

    def _without_unit(self) -> "Column | None":
        """The column without a unit that follows all of its numbers."""
        units = {match[2] if (match := _UNIT.fullmatch(text)) else "" for text in self.known}
        if len(units) != 1 or not (unit := units.pop()):
            return None
        self.style.notes.append(f"`{self.name}` as numbers in {unit.strip()}")
        texts = np.array([text.removesuffix(unit) for text in self.texts], object)
        return Column(self.name, texts[self.codes], self.origin, self.style)

    def _checked(self, values: np.ndarray) -> Covariate:
        if np.isinf(values).any():
            self.refuse(np.isinf(self.parsed[0]), "is infinite. Write a gap as NA.")
        least = np.fmin.reduce(values)
        stands_out = least in _SENTINELS and not (values[values > least] < least / 10).any()
        if stands_out and self.style.na_values is None:
            self.refuse(
                self.parsed[0] == least,
                f"may stand for a gap. If so give `na_values=[{least:g}]`, else `na_values=[]`.",
            )
        return Covariate(values)
