"""A header that is one name short: R's row names on the left, or an unnamed column on the right."""

import re
from itertools import pairwise

from ecojax.data._counted_rows import Origin
from ecojax.data._spelling import NUMBER
from ecojax.data.readers.layouts._codes import HISTORY_NAMES
from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._rows import TextRows

_KEY = re.compile(r"(?i)(.*[ ._])?(id|site|plot|point|station|animal|individual|ring|tag|band)")
_SAMPLE = 200


def check_row_names(names: list[str], rows: TextRows, origin: Origin, style: Style) -> None:
    """Refuse, or warn, unless the names suit the columns best when the first has none."""
    names = [name.strip() for name in names]
    columns = [
        [cell.strip() for cell in cells if cell.strip().casefold() not in style.gaps]
        for cells in zip(*rows[:_SAMPLE], strict=True)
    ]
    shifted, in_place = _misfits(names, columns[1:]), _misfits(names, columns[:-1])
    # R numbers its rows. It writes a short header between spaces or tabs, and seldom elsewhere.
    is_from_r = _kind(columns[0]) == "rising" and (style.separator in (" ", "\t") or style.quoted)
    if shifted < in_place or (shifted == in_place and is_from_r):
        return
    start = f"the header has {len(names)} names for {len(columns)} columns"
    if shifted > in_place:
        raise origin.error(0, f"{start}, and the last seems to have none. Name every column.")
    style.doubts.append(
        f"{start}, so the first is taken for row names, as R writes them. If it is another that "
        "has no name, every column has moved: name them all."
    )


def _misfits(names: list[str], columns: list[list[str]]) -> int:
    """How many columns hold something other than their names lead one to expect."""
    kinds = [_kind(cells) for cells in columns]
    stems = [re.sub(r"[0-9]+", "0", name) for name in names]
    count = sum(
        stem == after and "empty" not in (kind, next_kind) and kind != next_kind
        for (stem, kind), (after, next_kind) in pairwise(zip(stems, kinds, strict=True))
    )
    for name, cells in zip(names, columns, strict=True):
        if name.casefold() in HISTORY_NAMES:
            count += not any("0" in cell for cell in cells) or len(set(map(len, cells))) > 1
        elif _KEY.fullmatch(name):
            count += len(cells) > 1 and set(cells) <= {"0", "1"} and "0" in cells
    return count


def _kind(cells: list[str]) -> str:
    if not cells:
        return "empty"
    if not any(NUMBER.fullmatch(cell) for cell in cells):
        return "text"
    numbers = [int(cell) for cell in cells if re.fullmatch("[1-9][0-9]{0,8}", cell)]
    if len(numbers) == len(cells) > 2 and all(a < b for a, b in pairwise(numbers)):
        return "rising"
    return "whole" if all(len(cell) < 3 for cell in cells) else "number"
