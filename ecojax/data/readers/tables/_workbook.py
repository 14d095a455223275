"""Reading the table in an .xlsx workbook, by openpyxl, as rows of text."""

import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np

from ecojax.data._counted_rows import Origin
from ecojax.data._limits import MAX_BYTES
from ecojax.data._spelling import spell
from ecojax.data._values import brief
from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._rows import TextRows

Sheet = tuple[list[list[str]], list[int]]
_DECIMAL = re.compile(r"-?\d+([.,])(\d\d?|\d{4,})")
_MAX_ROWS = 1_048_576
_MAX_RATIO = 200
"""Real workbooks unpack to some tens of times their size."""


class _RefusalError(ValueError):
    """A fault that has been put in words already."""


def read_sheet(content: bytes, name: str, style: Style) -> tuple[TextRows, Origin]:
    """The rows of the sheet that holds the table, and their numbers."""
    import openpyxl

    try:
        budget = _check_archive(content, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            pages = _candidate_sheets(book.worksheets, name, style.sheet)
            found = {page.title: _rows(page, name, budget // len(pages)) for page in pages}
    except _RefusalError as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # A damaged archive can raise nearly anything in openpyxl.
        raise ValueError(
            f"{name} is damaged, or is not an .xlsx workbook ({str(error)[:100]}). "
            "Save it again as .xlsx or CSV."
        ) from None
    tables = [title for title in found if _is_table(found[title][0])] or list(found)[:1]
    if len(tables) != 1:
        raise ValueError(f"{name} has tables on the sheets {brief(tables)}. Pick with `sheet=`.")
    if len(found) > 1:
        style.notes.append(f"the sheet {tables[0]!r}")
    rows, numbers = found[tables[0]]
    # Beside numbers that were typed as text such as 1,5, one such as 1.250 is in doubt.
    decimals = (_DECIMAL.fullmatch(cell) for row in rows[:200] for cell in row)
    style.commas = {match[1] for match in decimals if match} == {","}
    return TextRows.of(rows, name), Origin(name, "row", np.array(numbers))


def _check_archive(content: bytes, name: str) -> int:
    """Refuse zip bombs, XML entities and formulas without values, before parsing.

    Returns the most cells that the sheets may span.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > min(MAX_BYTES, max(_MAX_RATIO * len(content), 5_000_000)):
            raise _RefusalError(
                f"{name} unpacks to {size / 1e6:,.0f} MB, past the limit of {MAX_BYTES // 10**6} "
                f"MB or {_MAX_RATIO} times its size. Save the table as CSV."
            )
        for member in archive.infolist():
            with archive.open(member) as file:
                xml = file.read(member.file_size)
            if member.filename.endswith(".xml") and b"<!ENTITY" in xml:
                raise _RefusalError(f"{name} defines XML entities. Save it again as .xlsx or CSV.")
            if cell := re.search(
                rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(<v ?/>|<v></v>)?</c>', xml
            ):
                raise _RefusalError(
                    f"{name}, cell {cell[1].decode()}: this formula was never calculated. Open "
                    "the workbook in a spreadsheet and save it."
                )
    return 2_000_000 + size


def _candidate_sheets(pages: list[Any], name: str, sheet: str | int | None) -> list[Any]:
    """The sheet that `sheet=` gives by name or index, or else all visible ones."""
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"] or pages
    for page in pages:
        if page.title.strip().casefold() == str(sheet).strip().casefold():
            return [page]
    if re.fullmatch(r"-?\d{1,6}", str(sheet)) and -len(pages) <= int(sheet) < len(pages):
        return [pages[int(sheet)]]
    titles = brief(page.title for page in pages)
    raise _RefusalError(f"{name} has no `sheet={sheet!r}`. Its sheets are: {titles}.")


def _rows(page: Any, name: str, budget: int) -> Sheet:
    """A sheet's filled rows, padded to one width, and their numbers. `budget` caps the cells."""
    page.reset_dimensions()
    rows, numbers, width, spanned = [], [], 0, 0
    for number, cells in enumerate(page.iter_rows(), 1):
        row = [_text(cell) for cell in cells]
        spanned += len(row)
        while row and not row[-1]:
            row.pop()
        if row:
            rows.append(row)
            numbers.append(number)
            width = max(width, len(row))
        if number > _MAX_ROWS or max(spanned, width * len(rows)) > budget:
            raise _RefusalError(
                f"{name}, row {number}: the cells are spread past the limit for a workbook of "
                "this size. Clear the stray cells, or save the table as CSV."
            )
    return [row + [""] * (width - len(row)) for row in rows], numbers


def _text(cell: Any) -> str:
    """A cell as text, with the leading zeros and the rounding that the spreadsheet shows."""
    if cell.value is None:
        return ""
    text = spell(cell.value)
    if cell.data_type == "n" and text.isdigit():
        if len(text) > 15:  # A spreadsheet keeps 15 digits.
            return f"{float(text):.14e}"
        if not cell.number_format.strip("0"):  # A format such as 00000 shows leading zeros.
            return text.zfill(min(len(cell.number_format), 255))
    return text


def _is_table(rows: list[list[str]]) -> bool:
    """Whether several rows hold values, as those of a sheet of notes do not."""
    value = re.compile(r"[-\w.]*\d[-\w.]*").fullmatch
    return sum(any(value(cell[:30]) for cell in row) for row in rows[:200]) > len(rows[:200]) // 2
