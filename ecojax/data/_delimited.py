"""Delimited text, as rows of cells."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from ecojax.data._column import Style
from ecojax.data._limits import MAX_COLUMNS

_END = "\0"


def split(text: str, name: str, style: Style) -> tuple[list[list[str]], list[int]]:
    """The rows that hold anything, and the line on which each starts."""
    if declared := re.match(r'(?i)"?sep=(.)"?[ ,;\t]*(?=\n)', text):
        style.separator, text = style.separator or declared[1], text[declared.end() :]
    separator = "\t" if style.separator in ("tab", "\\t") else style.separator or _sniff(text)
    if not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n\0':
        raise ValueError(f"`separator` must be one character, not {separator!r}.")
    style.separator = separator
    if separator != ",":
        style.commas = bool(re.search(r"\d,(\d{1,2}|\d{4,})(?![\d,.])|\b0,\d", text))
    reader = _reader(itertools.chain(_lines(text, separator, name), [_END]), separator)
    rows, numbers, line = [], [], 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows(row, separator):
                raise csv.Error
            if "".join(row).strip():
                rows.append(row)
                numbers.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(
            f"{name}, line {line}: a quotation mark is not closed, or a cell is past the limit of "
            f"{csv.field_size_limit():,} characters."
        ) from None
    return rows[:-1], numbers[:-1]


def _lines(text: str, separator: str, name: str) -> Iterable[str]:
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > MAX_COLUMNS and line.count(separator) >= MAX_COLUMNS:
            raise ValueError(
                f"{name}, line {number}: there are more columns than the limit of {MAX_COLUMNS:,}."
            )
        yield line


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (" ".join(line.split()) + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _swallows(row: list[str], separator: str) -> bool:
    """Whether a quoted cell has run on over later rows, or to the end of the file."""
    least = max(len(row) - 1, 1)
    return _END in row[-1] or any(
        "\n" in cell and separator != " " and cell.count(separator) >= least for cell in row
    )


def _sniff(text: str) -> str:
    """The separator that gives the most lines the same number of cells."""
    starts = (line[:100_000] for line in io.StringIO(text[:2_000_000]) if line.strip(" \t\n,;"))
    lines = list(itertools.islice((line for line in starts if not line.startswith("# ")), 200))

    def agreement(separator: str) -> float:
        try:
            rows = list(_reader(lines, separator))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if separator == "\t" and not any("\t" in line.strip() for line in lines):
            return 0
        if widths.total() * 2 < len(rows) or not widths:
            return 0
        return (widths.total() + max(widths.values())) / len(rows)

    scores = {separator: agreement(separator) for separator in "\t;,|"}
    best = max(scores, key=lambda separator: scores[separator])
    sample, spaces = "".join(lines), agreement(" ")
    decimal_commas = best == "," and not re.search(r"\D,|,\D|,\d+,", sample)
    if decimal_commas and spaces >= scores[best]:
        return " "
    if best == "\t" and spaces and (spaces > scores[best] or re.search(r"(?m)^\w \w \w\s", sample)):
        return " "
    return best if scores[best] else " "
