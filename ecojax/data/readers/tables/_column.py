"""A column of a table, and its interpretation as numbers, dates, labels or a covariate.

Columns are dictionary-encoded: `texts` lists the distinct cells, and `codes` gives each row's
position among them. Parsing is done once for each distinct cell, so most arrays here have an entry
for each of `texts`, and `Column.each` expands one to the rows.
"""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd

from ecojax.data import _spelling as spelling
from ecojax.data._chunks import chunks, mapped, tally
from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate
from ecojax.data._spelling import fold
from ecojax.data._values import Label, as_list, brief, covariate, days, label, switch

_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_POINT = re.compile(r"\d\.(\d{1,2}|\d{4,})$|^-?0\.|,\d{3}\.|,\d{3},")
_UNIT = re.compile(r"([-+]?[\d.,]{1,30})( [^\W\d]{1,3}| ?%| ?°[CF]?)")
_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_SENTINELS = (-9999, -999, -99)


@dataclass
class Style:
    """How a file is written: the reader's options for that, and what was found while reading.

    One instance is shared by a table and all its columns. See `read_captures` for the options.
    """

    encoding: str | None = None
    sheet: str | int | None = None
    object_name: str | None = None
    axes: object = None
    separator: str | None = None
    header: bool | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: object = None
    factors: object = None
    match_case: bool = False
    notes: list[str] = field(default_factory=list)
    """What was understood without being told, which is printed with the data."""
    doubts: list[str] = field(default_factory=list)
    """Warnings, which are given once the file has been read."""
    commas: bool = False
    """Whether the file shows signs of decimal commas."""
    points: bool = False
    """Whether a file with semicolons has a number whose point can only be a decimal mark."""
    quoted: bool = False
    """Whether lines start with a number in quotes, as R writes row names."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        for name in ("header", "dayfirst", "match_case"):
            if getattr(self, name) is not None:
                switch(name, getattr(self, name))
        listed = as_list(self.na_values)
        self.listed_gaps = {spelling.spell(value).strip().casefold() for value in listed}
        self.factor_names = {fold(str(name)) for name in as_list(self.factors)}
        self.gaps = spelling.GAPS | self.listed_gaps


def _caseless(text: str) -> str:
    """A label without its letter case, and without a full stop after its last letter."""
    return (text.removesuffix(".") if text[-2:-1].isalpha() else text).casefold()


def code_type(size: int) -> np.dtype:
    """The smallest signed integer type for positions in a list of this size."""
    return np.min_scalar_type(-size)


@dataclass(frozen=True, eq=False)
class Coded:
    """Dictionary-encoded text: cell `i` is `texts[codes[i]]`."""

    codes: np.ndarray
    texts: list[str]
    dtype = np.dtype(object)


def common_texts(parts: Sequence[Coded]) -> tuple[list[np.ndarray], list[str]]:
    """Encode several runs of cells against one list of texts. Returns their codes and that list."""
    places, texts = pd.factorize(np.concatenate([np.array(part.texts, object) for part in parts]))
    kind, ends = code_type(len(texts)), np.cumsum([len(part.texts) for part in parts[:-1]])
    tables = zip(np.split(places.astype(kind), ends), parts, strict=True)
    return [mapped(table.take, part.codes, kind) for table, part in tables], texts.tolist()


class ParsedNumbers(NamedTuple):
    """The distinct texts of a column, read as numbers."""

    numbers: np.ndarray
    """NaN for a gap or a word."""
    is_word: np.ndarray
    """True where the text is neither a number nor a gap."""


class KeyLabels(NamedTuple):
    """A column that identifies animals, sites or times: row `i` has `labels[positions[i]]`."""

    positions: np.ndarray
    labels: tuple[Label, ...]


@dataclass(frozen=True, eq=False)
class _StackedCells:
    """The cells of several columns, row by row, which are copied only when they are needed."""

    columns: list["Column"]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float if all(column.is_numeric for column in self.columns) else object)

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return _interleaved([np.asarray(column.cells) for column in self.columns], dtype)


def _interleaved(columns: list[np.ndarray], dtype: npt.DTypeLike | None) -> np.ndarray:
    """The cells of equally long columns in one flat array, row by row."""
    cells = np.empty((len(columns[0]), len(columns)), dtype)
    for rows in chunks(cells.shape) if len(columns) < 100 else [slice(None)]:
        np.stack([column[rows] for column in columns], 1, out=cells[rows])
    return cells.ravel()


def _factorized(cells: Any) -> tuple[np.ndarray, list[Any]]:
    """The codes and the distinct values of any cells, with the code -1 for a missing one."""
    if isinstance(cells, Coded):
        return cells.codes, cells.texts
    if isinstance(cells.dtype, pd.StringDtype) and cells.dtype.storage == "python":
        cells = np.asarray(cells)  # pandas is slower by way of its own type.
    codes, values = pd.factorize(cells)
    return codes, values.tolist()


class Column:
    """The cells under one name, with where they came from.

    `cells` is a pandas series, an array or `Coded` text. The methods that interpret it raise an
    error that names the line of the first cell that does not fit.
    """

    def __init__(self, name: str, cells: Any, origin: Origin, style: Style) -> None:
        self.name, self.cells, self.origin, self.style = name, cells, origin, style
        self.parts = [name]

    @classmethod
    def stack(cls, name: str, columns: list["Column"], *, keep_levels: bool = False) -> "Column":
        """Several columns as one, row by row, so that all their cells are read in the same way.

        With `keep_levels` they are the parts of one variable, which may be a factor already.
        """
        first, cells = columns[0], _StackedCells(columns)
        if keep_levels and isinstance(first.cells.dtype, pd.CategoricalDtype):
            codes = _interleaved([column.cells.cat.codes.to_numpy() for column in columns], int)
            cells = pd.Categorical.from_codes(codes, dtype=first.cells.dtype)
        result = cls(name, cells, first.origin.repeat(len(columns)), first.style)
        result.parts = [column.name for column in columns]
        return result

    @property
    def is_numeric(self) -> bool:
        """Whether the cells are stored as numbers, as they can be in a data frame."""
        return isinstance(self.cells.dtype, np.dtype) and self.cells.dtype.kind in "iuf"

    @cached_property
    def _coded(self) -> Coded:
        if isinstance(self.cells, _StackedCells):
            parts, texts = common_texts([column._coded for column in self.cells.columns])
            return Coded(_interleaved(parts, parts[0].dtype), texts)
        try:
            codes, values = _factorized(self.cells)
        except TypeError:
            raise ValueError(
                f"{self.origin.source}: column `{self.name}` must hold one value in each cell."
            ) from None
        texts = spelling.tidied(values)
        codes = codes.astype(code_type(len(texts) + 1), copy=False)
        if codes.min(initial=0) < 0:
            return Coded(np.where(codes < 0, len(texts), codes), [*texts, "NA"])
        return Coded(codes, texts)

    @property
    def codes(self) -> np.ndarray:
        """Each row's position in `texts`, in a type that may be too narrow for arithmetic."""
        return self._coded.codes

    @property
    def texts(self) -> list[str]:
        """The distinct cells, as tidy text."""
        return self._coded.texts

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
        is_factor = fold(self.name) in style.factor_names
        if is_factor and style.na_values is not None and not style.listed_gaps:
            levels = set(spelling.GAPS) - {"", "na"}
            # NA is North America or Namibia among codes like it, or where gaps are left empty.
            if "" in self.texts or all(re.fullmatch("[A-Z]{2}", text) for text in self.texts):
                levels.add("na")
        return levels - style.listed_gaps

    @cached_property
    def _frequencies(self) -> np.ndarray:
        return tally(self.codes, len(self.texts))

    def each(self, values: np.ndarray) -> np.ndarray:
        """A value for each row, from one for each of `texts`."""
        return mapped(values.take, self.codes, values.dtype)

    @cached_property
    def known(self) -> list[str]:
        """The `texts` that are not gaps."""
        return list(compress(self.texts, (~self.gaps).tolist()))

    def share(self, chosen: npt.ArrayLike) -> float:
        """The share of the cells, gaps aside, whose text is `chosen`: a flag for each text."""
        if np.all(chosen) and self.known:
            return 1.0
        weights = self._frequencies * ~self.gaps
        return float(weights[np.asarray(chosen, bool)].sum() / max(weights.sum(), 1))

    def refuse(self, wrong: npt.ArrayLike, problem: str) -> None:
        """Raise for the first cell whose text is `wrong`, a flag for each of `texts`, if any is."""
        if np.any(wrong):
            row = np.asarray(wrong, bool)[self.codes].argmax()
            text = self.texts[self.codes[row]][:60]
            name = self.parts[row % len(self.parts)]
            raise self.origin.error(row, f'"{text}" in column `{name}` {problem}')

    @cached_property
    def parsed(self) -> ParsedNumbers:
        """Each of `texts` as a number, where it is one."""
        decimal = self._decimal()
        values = np.full(len(self.texts), np.nan)
        if decimal == "." and "_" not in "".join(self.known):
            try:
                values[~self.gaps] = np.array(self.known, object).astype(float)
                return ParsedNumbers(self._without_gaps(values), np.zeros(len(values), bool))
            except ValueError:
                pass
        for position in np.flatnonzero(~self.gaps):
            value = spelling.number(self.texts[position], decimal)
            values[position] = np.nan if value is None else value
        words = np.array([text.casefold() not in spelling.NUMERIC_GAPS for text in self.texts])
        wrong = np.isnan(values) & ~self.gaps & words
        return ParsedNumbers(self._without_gaps(values), wrong)

    @property
    def has_words(self) -> bool:
        """Whether any cell is neither a number nor a gap."""
        return bool(self.parsed.is_word.any())

    def all_match(self, pattern: str) -> bool:
        """Whether every cell that is not a gap matches the regular expression in full."""
        return all(map(re.compile(pattern).fullmatch, self.known))

    def _without_gaps(self, values: np.ndarray) -> np.ndarray:
        """With NaN for the numbers that `na_values=` lists, however they are written."""
        given = [spelling.number(gap, ".") for gap in self.style.gaps - spelling.GAPS]
        return np.where(np.isin(values, [v for v in given if v is not None]), np.nan, values)

    def _decimal(self) -> str:
        """The decimal mark, from the option or the cells. Raises if all are like 1,234."""
        style = self.style
        if self.is_numeric:
            return "."
        if style.decimal:
            return style.decimal
        if not style.commas and "," not in "".join(self.known):
            self._doubt_points()
            return "."
        marked = [t for t in self.known if ("," in t or "." in t) and spelling.NUMBER.fullmatch(t)]
        plain = [text for text in marked if not _THOUSANDS.fullmatch(text)]
        commas = any("," in text for text in marked)
        if any("," in text and not _POINT.search(text) for text in plain):
            return ","
        if not marked or (plain and (not commas or any("," in text for text in plain))):
            return "."
        is_continental = style.commas or style.separator == ";"
        if is_continental and not plain and not any("." in text for text in marked):
            return ","
        doubtful = [bool(_THOUSANDS.fullmatch(t)) and ("," in t) == commas for t in self.texts]
        self.refuse(doubtful, "could have a decimal mark or a thousands mark. Give `decimal=`.")
        return "."

    def _doubt_points(self) -> None:
        """Warn of 604.000 among semicolons, unless the file shows that points are decimal."""
        if self.style.separator != ";" or self.style.points:
            return
        marked = next((text for text in self.known if _THOUSANDS.fullmatch(text)), None)
        if marked and self.all_match(r"[-+]?\d{1,3}(\.\d{3})?"):
            self.style.doubts.append(
                f'the point of "{marked}" in column `{self.name}` is read as a decimal mark. Give '
                "`decimal=','` if it marks thousands, or else `decimal='.'`."
            )

    def numbers(self, *, strict: bool = True) -> np.ndarray:
        """A number or NaN for each row. A word is refused, or is NaN if not `strict`."""
        if strict:
            problem = "is not a number. Correct it, or list it in `na_values=`."
            self.refuse(self.parsed.is_word, problem)
        return self.parsed.numbers[self.codes]

    @cached_property
    def dates(self) -> list[datetime.datetime | None] | None:
        """Each of `texts` as a date, or None if this is not a column of dates."""
        if "date" in self.name.casefold() and all(map(_COMPACT.fullmatch, self.known)):
            compact = [spelling.date(_COMPACT.sub(r"\1-\2-\3", t), True) for t in self.texts]
            if 0 < sum(map(bool, compact)) == len(self.known):
                return compact
        if not any(map(spelling.is_date, self.known[:20])):
            return None
        by_day = [spelling.date(text, dayfirst=True) for text in self.texts]
        by_month = [spelling.date(text, dayfirst=False) for text in self.texts]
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
        self._refuse_minority(np.isnan(values) & ~self.gaps, "a time of day")
        return values

    def _refuse_minority(self, wrong: np.ndarray, kind: str) -> None:
        self.refuse(
            wrong,
            f"is not {kind}, as most of the column is. Correct it, list it in `na_values=`, "
            f"or read the column as labels with `factors=[{self.name!r}]`.",
        )

    def _in_hours(self, hours: np.ndarray) -> Covariate:
        """Times of day as a covariate, with a warning if they run across midnight."""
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
        """Unify `texts` that differ only in letter case, to the spelling that most rows have."""
        if self.style.match_case or len(set(map(_caseless, texts))) == len(set(texts)):
            return texts
        weights = pd.Series(self._frequencies).groupby(texts).sum()
        usual: dict[str, str] = {}
        for text in weights.sort_values(ascending=False, kind="stable").index:
            usual.setdefault(_caseless(text), text)
        result = [usual[_caseless(text)] for text in texts]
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
        """The label that each of `texts` stands for. That of a gap has no meaning."""
        if self.dates is not None:
            return [label(value) if value else "" for value in self.dates]
        texts = [re.sub(r"^(\d+)[.,]0$", r"\1", text) for text in self.texts]
        values = [spelling.number(t, "," if "," in t else ".") for t in texts]
        pairs = {(t, v) for t, v, gap in zip(texts, values, self.gaps, strict=True) if not gap}
        exact = all(v is not None and abs(v) < 1e15 for _, v in pairs)
        if exact and len({value for _, value in pairs}) == len(pairs):
            return [None if value is None else label(value) for value in values]
        return self.merged([("" if gap else t) for t, gap in zip(texts, self.gaps, strict=True)])

    def key(self) -> KeyLabels:
        """The column as one that identifies rows, with sorted labels. A gap is refused."""
        self.refuse(self.gaps, "is a gap, but every row needs a value here.")
        value = self.factor()
        used, positions = np.unique(value.values.astype(int), return_inverse=True)
        return KeyLabels(positions, tuple((value.levels or ())[position] for position in used))

    def variable(self) -> Covariate:
        """The column as a covariate: numbers, dates as days, times as hours, or else a factor."""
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
            self._refuse_minority(wrong, "a number")
        return self.factor()

    def _without_unit(self) -> "Column | None":
        """The column without a unit that follows all its numbers, as in "12 g", or None."""
        units = {match[2] if (match := _UNIT.fullmatch(text)) else "" for text in self.known}
        if len(units) != 1 or not (unit := units.pop()):
            return None
        self.style.notes.append(f"`{self.name}` as numbers in {unit.strip()}")
        texts = np.array([text.removesuffix(unit) for text in self.texts], object)
        return Column(self.name, texts[self.codes], self.origin, self.style)

    def _checked(self, values: np.ndarray) -> Covariate:
        """Numbers as a covariate, unless one is infinite or looks like a code such as -999."""
        if np.isinf(values).any():
            self.refuse(np.isinf(self.parsed.numbers), "is infinite. Write a gap as NA.")
        least = np.fmin.reduce(values)
        stands_out = least in _SENTINELS and not (values[values > least] < least / 10).any()
        if stands_out and self.style.na_values is None:
            self.refuse(
                self.parsed.numbers == least,
                f"may stand for a gap. If so give `na_values=[{least:g}]`, else `na_values=[]`.",
            )
        return Covariate(values)
