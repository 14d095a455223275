"""Finding a table's header, and the titles, rules and row names around it.

The lower half of a sample of rows shows what each column's values look like. The header is then the
best row above the first one that looks like those values.

Tables pasted from Markdown or a database's console have horizontal rules. A dash is also a way to
write a gap, so a row of dashes is taken for a rule only where it cannot be a record.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ecojax.data._counted_rows import Origin
from ecojax.data._spelling import HISTORY_NAMES, NUMBER, NUMERIC_GAPS, TRUTHS, is_date, tidy
from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._rows import TextRows

_SAMPLE, _ROW_NAMES_SAMPLE = 100, 200
_KEY = re.compile(r"(?i)(.*[ ._])?(id|site|plot|point|station|animal|individual|ring|tag|band)")
_NAMES = re.compile(r"(?i)ch|history|id|site|animal|ring|tag|sex|species|freq|count")
_USUAL = re.compile(_NAMES.pattern + r"|y[._]?\d*|occasion|year|date|visit|state")
_YEAR = re.compile(r"(1[89]|20)\d\d(\.0)?")
_PERIOD = re.compile(_YEAR.pattern + r"|(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?")
_PROSE = {"of", "the", "from", "in", "at", "for", "and"}


class _HeaderScore(NamedTuple):
    """How much a row looks like the header. Earlier fields count for more."""

    fits_width: bool
    distinct_names: int
    usual_names: int


def find_header(
    rows: Sequence[list[str]], width: int, where: str, style: Style
) -> tuple[int | None, int]:
    """The position of the header, or None, and that of the first row of data.

    `width` is the commonest number of cells in a row, and `where` names the file for errors. Rows
    above both positions are titles.
    """
    top = [[tidy(cell[:200]) for cell in row] for row in rows[:_SAMPLE]]
    body = [row for row in top[min((len(top) + 1) // 2, len(top) - 1) :] if len(row) == width]
    columns = [_ColumnProfile([row[j] for row in body], style) for j in range(width)]
    used = sum(column.used for column in columns)
    names: dict[int, _HeaderScore] = {}
    start = 0
    for start, row in enumerate(top):
        filled = [cell for cell in row if cell]
        if names and is_dashes(row):
            break
        if _is_title(row, filled, used, columns):
            continue
        if style.separator == " " and _is_sentence(row, top[start + 1 :], width):
            continue
        shifted = _is_one_short(row, width) and columns[-1].used
        pairs = list(zip(columns[1:] if shifted else columns, row, strict=False))
        coded = [
            (column, cell) for column, cell in pairs if column.coded and not column.is_gap(cell)
        ]
        values = sum(column.is_value(cell) for column, cell in coded)
        if style.header is False:
            return None, start
        titles = all(score.distinct_names * 2 < used for score in names.values())
        if titles and _names_by_numbers(pairs, rows[start + 1 :], where, style):
            return start, start + 1
        if values * 2 > len(coded) or (names and (values or not coded)):
            break
        if "0" in row and max(map(len, row)) == 1:
            break
        if not coded and any(column.coded for column in columns):
            break
        usual = sum(bool(_USUAL.fullmatch(cell)) for cell in filled)
        if names and not usual and any(column.resembles(cell) for column, cell in coded):
            break
        names[start] = _HeaderScore(not any(row[width:]), len(set(filled)), usual)
    if names:
        best = max(names, key=lambda position: (names[position], position))
        return best, best + 1
    return (start, start + 1) if style.header else (None, start)


def could_name_by_numbers(row: list[str]) -> bool:
    """Whether a row such as 1, 2, 3 may be a header, which only all rows below can show."""
    run = _whole_numbers([tidy(cell[:200]) for cell in row])
    return _rises(run) and not all(_YEAR.fullmatch(str(number)) for number in run)


def _whole_numbers(cells: list[str]) -> list[int]:
    return [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,5}", cell)]


def _rises(run: list[int]) -> bool:
    return len(run) > 1 and all(a < b for a, b in pairwise(run))


def _is_one_short(row: list[str], width: int) -> bool:
    """Whether a row could be a header from R, which writes no name above its row names."""
    return len(row) == width - 1 and all(row)


def _is_sentence(row: list[str], below: list[list[str]], width: int) -> bool:
    """Whether a line that was split at its spaces is words that do not fit the table."""
    if len(_PROSE.intersection(row)) > 1 or (len(row) > 3 and _PROSE.intersection(row[1:-1])):
        return True
    starts = [other[0] for other in below]
    if len(row) == width or (_is_one_short(row, width) and len(set(starts) - {"0"}) == len(starts)):
        return False
    if any(cell.casefold() == "ch" for cell in row) or not row[0][:2].isalpha():
        return False
    numbered = [cell for cell in row if re.search(r"\d", cell)]
    dated = len(numbered) < 3 and all(_YEAR.match(cell) for cell in numbered)
    return len(row[0]) > 2 and (dated or len(numbered) * 2 < len(row))


def _is_title(
    row: list[str], filled: list[str], used: int, columns: list["_ColumnProfile"]
) -> bool:
    """Whether a row is a title or a remark, being too empty or too wordy for the table.

    `filled` is its cells that hold anything, and `used` the number of columns that do.
    """
    if not filled:
        return True
    if len(filled) == 1 and " " in filled[0] and not NUMBER.fullmatch(filled[0]):
        return not re.fullmatch(r"(\w[ ,])+\w", filled[0]) and used > 1
    if _is_dated_title(row, filled, columns):
        return True
    if NUMBER.fullmatch(filled[0]) or (columns[0].coded and columns[0].is_value(filled[0])):
        return False
    if filled[0].startswith("# ") or (filled[0] == "#" and len(row) != len(columns)):
        return True
    if len(filled) == 1:
        return used > 1 and not (used == 2 and _NAMES.fullmatch(filled[0]))
    if len(filled) == 2 < used and filled[0].endswith(":") and filled[0].upper() != "H:":
        return True
    numbers = sum(bool(NUMBER.fullmatch(cell)) and not _YEAR.fullmatch(cell) for cell in filled)
    prose = (
        columns[0].coded or row[0].count(" ") > 1 or any(_YEAR.match(cell) for cell in filled[1:])
    )
    if prose and row[0] and not numbers and len(filled) * 2 < used:
        return True
    return len(row) < used - 1 and numbers * 2 < len(filled)


def _is_dated_title(row: list[str], filled: list[str], columns: list["_ColumnProfile"]) -> bool:
    """Whether a row is words and a year or two, which neither name nor fit the columns."""
    rest = [cell.strip(",.:()") for cell in filled if not _YEAR.match(cell.lstrip("("))]
    years = len(filled) - len(rest)
    words = all(word.replace(" ", "").isalpha() and not _USUAL.fullmatch(word) for word in rest)
    if not words or not years or max(map(len, rest), default=0) < 4:
        return False
    if len(row) > len(columns) or len(row) < len(columns) - 1:
        return years < 3
    return years == 1 and all(column.coded and column.length < 4 for column in columns)


class _ColumnProfile:
    """What a column's values look like, from a sample of its lower cells.

    `used` says whether any is filled, and `coded` whether most are numbers, dates or histories
    rather than words. `letters` are their characters. `length` is the usual length of its codes, or
    0 if it does not hold codes.
    """

    def __init__(self, cells: list[str], style: Style) -> None:
        self.gaps = style.gaps
        self.used = any(cells)
        known = [cell for cell in cells if not self.is_gap(cell)]
        self.length, self.letters = 0, set("".join(known))
        codes = [cell for cell in known if re.fullmatch(r"[0-9A-Za-z.]+", cell)]
        if codes and "0" in self.letters and len(self.letters) <= 12:
            self.length = Counter(map(len, codes)).most_common(1)[0][0]
        self.coded = sum(map(self.is_value, known)) * 2 > len(known)

    def is_gap(self, cell: str) -> bool:
        return cell.casefold() in self.gaps or cell.casefold() in NUMERIC_GAPS

    def is_value(self, cell: str) -> bool:
        """Whether a cell is a number, a date, a truth value or a history like the column's."""
        if NUMBER.fullmatch(cell.lstrip("'")) or cell.casefold() in TRUTHS or is_date(cell):
            return True
        if re.fullmatch(r"[0-9.]+|[-01.]{3,}|([0-9A-Z.][ ,]){2,}[0-9A-Z.]", cell):
            return True
        zeros = cell.count("0") + bool(re.search("^0|0[A-Za-z]", cell))
        history = self.length > 2 and cell.replace(".", "").isalnum() and zeros > 1
        lettered = self.letters & set("ABC") and re.fullmatch("[A-H0]{3,}", cell)
        history = history or bool(lettered or re.fullmatch(r"[01]\w\w+", cell))
        return len(cell) == self.length and (history or set(cell) <= self.letters)

    def resembles(self, cell: str) -> bool:
        """Whether a cell below a possible header is more like a faulty value than a name."""
        alike = len(cell) == self.length > 2 and cell.isupper()
        return alike or bool(re.fullmatch(r"[01]\S*", cell))


def _names_by_numbers(
    pairs: list[tuple[_ColumnProfile, str]], below: Sequence[list[str]], where: str, style: Style
) -> bool:
    """Whether a row names its columns by years, dates or 1, 2, 3, ..."""
    cells = [cell for _, cell in pairs]
    over_codes = [cell for own, cell in pairs if own.length in (1, 2) or own.letters <= {"1"}]
    dated = [cell for cell in over_codes if _PERIOD.fullmatch(cell) or is_date(cell)]
    if len(set(dated)) > 1:
        return True
    run = _whole_numbers(cells)
    if not _rises(run):
        return False
    if run[0] > 1 or run[-1] - run[0] >= len(run):
        return _above_codes(pairs, run, below)
    words = [(column, cell) for column, cell in pairs if cell and not column.is_value(cell)]
    if any(_NAMES.fullmatch(c) or (k.coded and not k.is_gap(c) and len(c) > 1) for k, c in words):
        return True
    if style.header or len(run) < 3:
        return bool(style.header)
    last = str(run[-1])
    place = cells.index(last) if last in cells else 0
    under = slice(max(place - len(run) + 1, 0), place + 1)
    if not any(last == cell.strip() for row in below for cell in row[under]):
        if len(run) > 3 + (run[0] == 0):
            return True
    elif run[0] == 0 or words:
        return False
    raise ValueError(
        f"{where}: the first row ({', '.join(cells[:8])}) could be a header or data. Give "
        "`header=True` or `header=False`."
    )


def _above_codes(
    pairs: list[tuple[_ColumnProfile, str]], run: list[int], below: Sequence[list[str]]
) -> bool:
    """Whether rising numbers, such as 81, 82, 83 or 1, 2, 4, 5, name the columns of codes below."""
    places = [j for j, (_, cell) in enumerate(pairs) if re.fullmatch(r"[0-9]{1,5}", cell)]
    if any(pairs[j][0].length > 1 for j in places) or not run[0]:
        return False
    if any(_NAMES.fullmatch(cell) for _, cell in pairs):
        return True
    cells = {cell.strip() for row in below for cell in row[places[0] : places[-1] + 1]}
    top = max((int(cell) for cell in cells if re.fullmatch("[0-9]{1,9}", cell)), default=0)
    return (len(run) > 2 and run[0] > max(top, 4)) or (len(run) > 3 and run[1] > top)


def check_row_names(names: list[str], rows: TextRows, origin: Origin, style: Style) -> None:
    """Check that a header which is one name short lacks the first name, as R's does.

    Raises if the names suit the columns better when the last has none, and warns if both suit.
    """
    names = [name.strip() for name in names]
    columns = [
        [cell.strip() for cell in cells if cell.strip().casefold() not in style.gaps]
        for cells in zip(*rows[:_ROW_NAMES_SAMPLE], strict=True)
    ]
    shifted, in_place = _count_misfits(names, columns[1:]), _count_misfits(names, columns[:-1])
    # R numbers its rows. It writes a short header between spaces or tabs, and seldom elsewhere.
    is_r_style = style.separator in (" ", "\t") or style.quoted
    is_from_r = is_r_style and _cell_type(columns[0]) == "rising"
    if shifted < in_place or (shifted == in_place and is_from_r):
        return
    start = f"the header has {len(names)} names for {len(columns)} columns"
    if shifted > in_place:
        raise origin.error(0, f"{start}, and the last seems to have none. Name every column.")
    style.doubts.append(
        f"{start}, so the first is taken for row names, as R writes them. If it is another that "
        "has no name, every column has moved: name them all."
    )


def _count_misfits(names: list[str], columns: list[list[str]]) -> int:
    """How many columns hold something other than their names lead one to expect."""
    stems = [re.sub(r"[0-9]+", "0", name) for name in names]
    typed = zip(stems, map(_cell_type, columns), strict=True)
    count = sum(
        stem == next_stem and "empty" not in (kind, next_kind) and kind != next_kind
        for (stem, kind), (next_stem, next_kind) in pairwise(typed)
    )
    for name, cells in zip(names, columns, strict=True):
        if name.casefold() in HISTORY_NAMES:
            count += not any("0" in cell for cell in cells) or len(set(map(len, cells))) > 1
        elif _KEY.fullmatch(name):
            count += len(cells) > 1 and set(cells) <= {"0", "1"} and "0" in cells
    return count


def _cell_type(cells: list[str]) -> str:
    """What a column holds: "empty", "text", "rising" row numbers, small "whole" or any "number"."""
    if not cells:
        return "empty"
    if not any(NUMBER.fullmatch(cell) for cell in cells):
        return "text"
    numbers = [int(cell) for cell in cells if re.fullmatch("[1-9][0-9]{0,8}", cell)]
    if len(numbers) == len(cells) > 2 and _rises(numbers):
        return "rising"
    return "whole" if all(len(cell) < 3 for cell in cells) else "number"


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
