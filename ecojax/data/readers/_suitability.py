"""Checks that the values of a column suit the role that it was given. `_doubts` runs them."""

import re

import numpy as np
import pandas as pd

from ecojax.data._chunks import chunks
from ecojax.data._values import brief
from ecojax.data.readers._reading import Reading
from ecojax.data.readers.layouts._codes import blank_value
from ecojax.data.readers.layouts._log import ANIMAL_NAMES
from ecojax.data.readers.layouts._series import Series
from ecojax.data.readers.tables._column import Column
from ecojax.data.readers.tables._table import Table

_TOTAL = re.compile(r"(?i)((grand|sub)[ -]?)?totals?\b.{0,30}|.{1,30} (sub)?totals?:?")
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")
_AS_TEXT = "Go back to the original tags, and keep their column as text."


def rounded_tags(reading: Reading) -> None:
    """Refuse tags such as 9.85121E+14, whose rounding by a spreadsheet merges animals."""
    column = reading.roles.unit
    is_key = reading.arrays.origin.lines is not None  # Rows are gathered by it.
    if column is None or not is_key:
        return
    rounded = [bool(_SCIENTIFIC.fullmatch(text)) and len(text) < 19 for text in column.texts]
    column.refuse(
        rounded, f"was rounded by a spreadsheet, so different tags look alike. {_AS_TEXT}"
    )
    long = [text for text in column.texts if len(text) > 11 and text.isdigit()]
    zeros = bool(long) and all(
        not text[6:].strip("0") or (len(long) > 3 and len(text) > 15 and not text[15:].strip("0"))
        for text in long
    )
    if zeros or any(map(_SCIENTIFIC.fullmatch, column.texts)):
        reading.table.warn(
            f"the long numbers in `{column.name}` ({brief(long or column.texts, 4)}) seem to have "
            f"been rounded, as a spreadsheet does, so different ones may look alike. {_AS_TEXT}"
        )


def totals(reading: Reading) -> None:
    """Refuse a row or a column that is named as a total, or that sums the others."""
    values, table = reading.values, reading.table
    labels = [
        c
        for c in (reading.roles.unit, *reading.roles.keys, *table.free[:1])
        if c and not c.is_numeric
    ]
    for column in labels:
        if "total" in "".join(column.texts).casefold():
            named = [bool(_TOTAL.fullmatch(text)) for text in column.texts]
            if column.share(named) < 0.4 and column in (reading.roles.unit, table.columns[0]):
                column.refuse(named, "looks like a row of totals, not a record. Delete it.")
    records, cells = reading.roles.records, reading.roles.cells
    if not isinstance(records, Series):
        return
    if reading.is_captures and cells is not None:
        if len(reading.arrays.states) == 1:
            return
        values = cells.each(cells.parsed.numbers).reshape(values.shape)
    sums = sum(np.nansum(values[rows], 0) for rows in chunks(values.shape))
    for row in (len(values) - 1, 0):
        if len(values) > 3 and np.array_equal(2 * np.nan_to_num(values[row]), sums):
            _row_of_totals(reading, values, row)
    if min(values.shape) > 2 and not reading.is_listed:
        parts = (values[rows] for rows in chunks(values.shape))
        is_sum = all(np.array_equal(np.nansum(v[:, :-1], 1), v[:, -1]) for v in parts)
        if is_sum and ((values[:, :-1] > 0).sum(1) > 1).sum() > 2:
            raise table.error(
                f"column `{records.names[-1]}` is the sum of those before it, so "
                f"it looks like totals. List the records' columns in `{reading.option}=`."
            )


def _row_of_totals(reading: Reading, values: np.ndarray, row: int) -> None:
    """Refuse a row that equals the sum of the others, or warn if that could be chance."""
    others = np.nan_to_num(np.delete(values, row, 0))
    first = reading.roles.unit or reading.table.columns[0]
    is_unnamed = first.gaps[first.codes[row]] and first.gaps[first.codes].sum() == 1
    terms = (others > 0).sum(0)
    if terms.max() < 2 and not (is_unnamed and terms.any()):
        return
    text = "each record here is the sum of its column, so this looks like a row of totals."
    if is_unnamed or terms.sum() >= 12:
        raise reading.table.origin.error(row, f"{text} Delete it.")
    reading.table.warn(f"on {reading.table.origin.where(row)}, {text} If it is, delete it.")


def refuse_coordinates(table: Table, column: Column, site: Column | None) -> None:
    """Refuse a column y that looks like a northing, before it is read as counts."""
    values = column.numbers(strict=False)
    most, beside_x = np.fmax.reduce(np.abs(values)), bool(table.named("x"))
    sites = np.arange(len(values)) if site is None else site.codes
    is_constant = pd.Series(values).groupby(sites).nunique().max() == 1
    if (is_constant and most > (20 if beside_x else 9_999)) or (most > 99_999 and beside_x):
        raise table.error(
            f"column `{column.name}` goes up to {most:,.0f}, and looks more like a coordinate "
            "than a count. Name the records' prefix or columns with `response=`."
        )


def two_digit_counts(reading: Reading) -> None:
    """Doubt strings in which every other digit is small, as in MARK's two-digit counts."""
    records = reading.roles.records
    if reading.is_captures or reading.is_long or not isinstance(records, Column):
        return
    if reading.is_given("digits") or reading.values.shape[1] % 2:
        return
    sample = reading.values[:10_000]
    tens, ones = sample[:, ::2], sample[:, 1::2]
    if re.search("[ ,;]", records.texts[0]) or (np.isnan(tens) != np.isnan(ones)).any():
        return
    small, large = np.nansum(tens), np.nansum(ones)
    text = (
        "every other digit of the records is small, as when MARK writes each count with two "
        "digits. Give `digits=2` if 0312 is 3 and 12, or `digits=1` if it is four visits."
    )
    is_counts = np.fmax.reduce(ones, None) > 1
    if is_counts and large >= 5 and small < 0.25 * large:
        raise reading.table.error(text)
    # High counts have any last digit, which averages 4.5 even where the first is 0.
    is_high = is_counts and np.nanmean(ones) > 3.5 and small < 0.7 * large
    if is_high or (large >= 8 and not small):
        reading.table.warn(text)


def counts_of_rows(reading: Reading) -> None:
    """Doubt a count column that looks like a radio frequency, or the times caught."""
    table = reading.table
    if (
        reading.is_given("count", "groups")
        or len(reading.roles.counts) != 1
        or table.layout != "header"
    ):
        return
    column = reading.roles.counts[0]
    counts = np.abs(column.numbers())
    tags = [c for c in table.named(*ANIMAL_NAMES) if len(c.texts) == len(counts) > 1]
    is_tagged = any(c.name.casefold() != "id" or c.has_words for c in tags)
    is_fractional = bool((counts % 1).any())
    is_band = len(counts) > 2 and 25 < counts.min() < counts.max() < 1.2 * counts.min()
    times_caught = (reading.values > 0).sum(1) if counts.max() > 1 else None
    if len(counts) > 2 and times_caught is not None and np.array_equal(counts, times_caught):
        reason, is_sure = "equals the number of detections in each record", len(counts) > 5
    elif is_fractional or is_band or counts.max() >= 1e6:
        reason = f"holds numbers such as {counts.max():.10g}"
        is_sure = is_tagged or (is_fractional and is_band)
    elif is_tagged and counts.max() > 1:
        reason, is_sure = "stands beside a tag for each row", False
    else:
        return
    key = column.name
    table.doubt(
        f"column {key!r} was taken to count the rows, but {reason}. Give `count=False` if it does "
        f"not count them, or `count={key!r}` if it does.",
        refuse=is_sure,
    )


def codes_for_gaps(reading: Reading) -> None:
    """Warn of a 9, 99 or 999 far above all other records, which often means not surveyed."""
    cells = reading.roles.cells
    if cells is None or reading.is_given("na_values", "states") or len(cells.texts) > 1000:
        return
    numbers = {int(text) for text in cells.known if re.fullmatch("[0-9]{1,9}", text)}
    *others, top = sorted(numbers | {0})
    stands_out = top in (9, 99, 999, 9999) and 0 < max(others, default=0) * 9 <= top
    if stands_out and (top > 9 or (reading.values > 0).sum() > 10):
        reading.table.warn(
            f"the records hold {top}, far above any other. Give `na_values=[{top}]` if it stands "
            "for a gap, or `na_values=[]` if it does not."
        )


def clock_numbers(reading: Reading) -> None:
    """Warn of times such as 0715 that are read as numbers, with 100 minutes to an hour."""
    for column in reading.leftovers:
        if not re.search("(?i)time|start|hour", column.name) or column.is_numeric:
            continue
        is_clock = column.all_match(r"([01]\d|2[0-3])[0-5]\d")
        if is_clock and any(text.startswith("0") for text in column.known):
            reading.table.warn(
                f"`{column.name}` is read as plain numbers, but looks like times of day "
                f"({brief(column.known, 4)}). Write them with a colon to have them as hours."
            )


def gaps_without_zeros(reading: Reading) -> None:
    """Doubt records with gaps but no 0, where a gap may stand for not detected."""
    cells, y = reading.roles.cells, reading.arrays.y
    if cells is None or (reading.is_captures and reading.is_long):
        return
    if any((y[rows] == 0).any() for rows in chunks(y.shape)):
        return
    blank = blank_value(reading.options["blank"])
    has_gaps = np.isnan(y if reading.is_long else reading.values).any()
    if not has_gaps or (blank is not None and np.isnan(blank)):
        return
    is_gap = np.bincount(cells.codes, np.isnan(reading.values).ravel(), len(cells.texts)) > 0
    spellings = [text for text, gap in zip(cells.texts, is_gap, strict=True) if gap]
    unexplained = [text for text in spellings if text.casefold() not in cells.style.listed_gaps]
    if spellings and not unexplained:
        return
    words = [text for text in unexplained if text.casefold() not in ("na", "nan", ".")]
    is_detections = reading.is_captures or np.fmax.reduce(y, None) <= 1
    if not (words or is_detections or (y == 1).any()):
        return
    if unexplained:
        text = (
            f"the records have gaps ({brief(map(repr, unexplained), 5)}) but no 0. Give `blank=0` "
            "if those mean not detected, or `blank='NA'` if they mean not surveyed."
        )
    else:
        text = (
            "the records have no 0, and visits without a row count as not surveyed. Add a row "
            "with 0 for each visit on which the species was not detected, or give `blank='NA'` "
            "if there was none."
        )
    reading.table.doubt(text, refuse=bool(words) and is_detections)
