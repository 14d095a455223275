"""The horizontal rules of tables that were pasted from Markdown or from a database's console.

A dash is also a way to write a gap, so a row of dashes may be a site that was never surveyed. It
is taken for a rule only where it cannot be that.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._rows import TextRows

_STROKES = r"-=_\u2013\u2014\u2500-\u257f"
_RULE = re.compile(rf"[\s+:|]*[{_STROKES}][{_STROKES}\s+:|]*")
_ROW_COUNT = re.compile(r"\n *(\(\d+ rows?( affected)?\)|\d+ rows? (in set.*|selected\.?))\s*$")


def is_dashes(row: Sequence[str]) -> bool:
    """Whether each cell that holds anything is a stroke, such as ---, :-:, === or +--+."""
    filled = [cell for cell in row if cell.strip()]
    return bool(filled) and all(map(_RULE.fullmatch, filled))


def without_row_count(text: str) -> str:
    """The text without a last line such as "(3 rows)", which consoles print under a table."""
    footer = _ROW_COUNT.search(text, max(len(text) - 200, 0))
    return text[: footer.start() + 1] if footer else text


def find_borders(rows: TextRows) -> np.ndarray:
    """Which rows are one unbroken line, such as +---+---+, across a table of several columns."""
    borders = rows.widths == 1
    if borders.all():
        return ~borders
    borders[borders] = [len(row[0]) > 2 and is_dashes(row) for row in rows.take(borders)]
    is_wide = 2 * (rows.widths > 1).sum() > (~borders).sum()
    return borders & is_wide


def find_header_rules(rows: TextRows, style: Style) -> np.ndarray:
    """Which rows under a header are its rule, or repeat that, as at the foot of the table."""
    first, rules = rows[0], np.zeros(len(rows), bool)
    if is_header_rule(first, (cell for row in rows if row != first for cell in row), style):
        rules[0] = True
        if any(len(cell.strip()) > 1 for cell in first):  # Later single dashes are gaps.
            rules[:] = [row == first for row in rows]
    return rules


def is_header_rule(row: Sequence[str], below: Iterable[str], style: Style) -> bool:
    """Whether the first row under the header is a rule, given the cells `below` it.

    Dashes that could be a record of gaps stay one, with a warning unless `na_values=` has them.
    """
    if not is_dashes(row):
        return False
    if style.separator == "|" and not row[0].strip():  # Markdown allows | - | - |.
        return True
    cells, others = {cell.strip() for cell in row} - {""}, {cell.strip() for cell in below}
    are_codes = any("+" in cell and not cell.strip("+-/") for cell in others)
    if are_codes or cells <= style.listed_gaps:
        return False
    in_histories = len(row) == 1 and any("-" in cell for cell in others)
    if cells == {"-"} or cells <= others or in_histories:
        style.doubts.append(
            "the row of dashes under the header is read as a record of gaps. Delete it if it is "
            f"a rule, or give `na_values={sorted(cells)}` if it is a record."
        )
        return False
    return True
