"""Tables with a header in any format, or secr's text files, which have their columns in order."""

import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np

from ecojax.data._counted_rows import Origin
from ecojax.data._frames import as_pandas
from ecojax.data._spelling import NUMBER, fold
from ecojax.data._values import as_list, brief
from ecojax.data.readers.tables import _formats
from ecojax.data.readers.tables._column import Column, Style
from ecojax.data.readers.tables._compressed import unpack
from ecojax.data.readers.tables._source import decode, load
from ecojax.data.readers.tables._table import Options, Table, TableSource, read_table
from ecojax.data.spatial._coordinates import coordinate_names

#: The cells of a line, of which those after secr's "/" are apart.
_Cells = tuple[list[str], list[str]]
#: The start of the names of the columns before a "/", in a file without a header.
POSITIONAL = "column_"


def spatial_table(
    source: TableSource, options: Options, numeric: Sequence[int], noun: str = ""
) -> Table:
    """The table in a source, read in the style that a reader's `options` give.

    Text whose first line has numbers in the `numeric` positions has no header. `noun` says what a
    data frame is of, for messages.
    """
    style = Style(**{own.name: options[own.name] for own in fields(Style) if own.name in options})
    source, table = as_pandas(source), None
    if hasattr(source, "columns"):
        table = read_table(source, style)
        if noun:
            table.source = f"the frame of {noun}"
            table.origin = replace(table.origin, source=table.source)
            for column in table.columns:
                column.origin = table.origin
    else:
        name, content = load(source)
        inner = unpack(content, name, notes := list[str]())[0]
        if style.header is not True and not _formats.identify(inner, name):
            table = _headerless(decode(inner, name, style.encoding, notes), name, style, numeric)
        if table is None:
            again = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
            again.name = name
            table = read_table(again, style)
        else:
            style.notes += notes
    table.options = options
    return table


def _splitter(line: str, style: Style) -> Callable[[str], list[str]]:
    """How to cut the lines of a file into cells, from the first of them."""
    marks = ("\t", ";", ",") if style.separator is None else (style.separator,)
    mark = next((mark for mark in marks if line.count(mark) > (mark == "\t")), " ")
    if mark == "," and style.separator is None and len(line.split()) > line.count(",") + 1:
        mark = " "
    style.commas = mark != "," and "," in line
    if mark.isspace() and not (mark == "\t" and re.search(r"\w \w", line.partition("/")[0])):
        return lambda text: [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)]
    return lambda text: [c.strip() for c in next(csv.reader([text], delimiter=mark[0]), [])]


def _headerless(text: str, name: str, style: Style, numeric: Sequence[int]) -> Table | None:
    """The table in one of secr's files, or None if the text has a header."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    body = [(n, re.sub(r"\s#(\s.*|[^\W\d].*)?$", "", s)) for n, s in lines if s and s[0] != "#"]
    body = [(number, line) for number, line in body if line.strip(",; \t")]
    if not body:
        return None
    found = replace(style)
    split = _splitter(body[0][1], found)
    first = _cells(split(body[0][1]))[0]
    if len(first) <= max(numeric) or not all(NUMBER.fullmatch(first[j]) for j in numeric):
        return None
    if any(fold(cell) in ("x", "occasion", "animal", "id") for cell in first[:3]):
        return None
    style.commas = found.commas
    rows = [_cells(split(line)) for _, line in body]
    origin = Origin(name, "line", np.array([number for number, _ in body]))
    remarks = [line.lstrip("# ") for _, line in lines[: body[0][0] - 1] if line]
    titles = _cells(re.findall(r"[^\s,;]+", remarks[-1]) if remarks else [])
    columns = []
    for side, prefix in enumerate((POSITIONAL, "covariate_")):
        parts = _even([row[side] for row in rows], origin)
        names = [f"{prefix}{j}" for j in range(len(parts[0]))]
        columns += [
            Column(own, np.array(cells, object), origin, style)
            for own, cells in zip(names, zip(*parts, strict=True), strict=True)
        ]
    _name_by_comment(columns, titles, max(numeric) + 1)
    return Table(columns, origin, style, "bare")


def _cells(cells: list[str]) -> _Cells:
    """Divide a line at the slash that comes before a detector's covariates."""
    for place, cell in enumerate(cells[2:], 2):
        before, slash, after = cell.partition("/")
        if slash and "/" not in after and (not before or NUMBER.fullmatch(before)):
            return [*cells[:place], *before.split()], [*after.split(), *cells[place + 1 :]]
    return cells, []


def _even(rows: list[list[str]], origin: Origin) -> list[list[str]]:
    """Rows of one length. That of a session without captures may lack its covariates."""
    full = [place for place, row in enumerate(rows) if row[1:2] != ["NONE"]] or [0]
    width = len(rows[full[0]])
    for place in full:
        if len(rows[place]) != width:
            raise origin.error(
                place,
                f"there are {len(rows[place])} values where {origin.where(full[0])} has {width}. "
                "Write a gap as NA, and leave the spaces out of labels.",
            )
    return [(row + ["NA"] * width)[:width] for row in rows]


def _name_by_comment(columns: list[Column], titles: _Cells, fixed: int) -> None:
    """Name the covariates as the comment above the data does, if that is a list of the columns."""
    before, after = titles
    starts = r"session|detector|det|trap|trap_?id|id|x"
    if not before or not re.fullmatch(starts, fold(before[0])):
        return
    own = [column for column in columns if not column.name.startswith(POSITIONAL)]
    if own:
        names = after or before[-len(own) :] * (len(before) >= fixed + len(own))
    elif fold(before[0]) in ("session", "x") and len(before) == len(columns):
        first = 2 if fold(before[0]) == "x" else 4
        own, names = columns[first:], before[first:]
    else:
        return
    if len(set(names)) == len(own):
        for column, name in zip(own, names, strict=True):
            column.name = name


def pick(table: Table, role: str, *patterns: str, key: object = None) -> Column | None:
    """Take the column that `key` names, or else one whose name fits the earliest pattern."""
    for pattern in patterns if key is None else ():
        if names := [c.name for c in table.free if re.fullmatch(pattern, fold(c.name))]:
            return table.pick(None, role, *names)
    return table.pick(key, role)


def take_coordinates(table: Table, given: object = None) -> list[Column]:
    """Take the two columns that `given` lists, or those with usual names. There may be none."""
    if given is None:
        given = coordinate_names(column.name for column in table.free)
    elif len(as_list(given)) != 2:
        raise ValueError(f"`coordinates` must list two columns, not {brief(as_list(given))}.")
    return table.take(*(table.find(key, "coordinates") for key in as_list(given)))


def points_of(columns: Sequence[Column]) -> np.ndarray:
    """Two columns as an array of points. A gap is refused."""
    for column in columns:
        column.numbers()
        column.refuse(~np.isfinite(column.parsed.numbers), "is no coordinate. Fill it in.")
    return np.column_stack([column.numbers() for column in columns])


def texts_of(column: Column) -> np.ndarray:
    """Each row's cell as it is written, for a column in which a gap is refused."""
    column.refuse(column.gaps, "is a gap, but every row needs a value here.")
    return column.each(np.array(column.texts, object))
