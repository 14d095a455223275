"""The tables in which a user draws a hidden Markov model: read, checked and printed as data."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ecojax.formulas._functions import nearest

REST = "*"
_NAME = re.compile(r"[^\W\d]\w*")
_ROUNDING = 1e-9
Cells = dict[str, dict[str, Any]]


@dataclass(frozen=True)
class SpecifiedTable:
    title: str
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    #: By row, a parameter's name, `REST` or a number for each column.
    cells: tuple[tuple[str | float, ...], ...]

    @classmethod
    def of(cls, title: str, given: Cells, rows: Sequence[str], columns: Sequence[str]) -> Self:
        for kind, known, names in (
            ("row", rows, given),
            ("column", columns, [column for row in given.values() for column in row]),
        ):
            for name in (name for name in names if name not in known):
                raise ValueError(
                    f"{title} has the {kind} {name!r}, but its {kind}s are {', '.join(known)}."
                    + nearest(name, list(known))
                )
        cells = tuple(
            tuple(_cell(f"{title}, row {row!r}", given.get(row, {}).get(key, 0)) for key in columns)
            for row in rows
        )
        for row, own in zip(rows, cells, strict=True):
            _check_sum(f"{title}, row {row!r}" if row else title, own)
        return cls(title, tuple(rows), tuple(columns), cells)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        names = (cell for row in self.cells for cell in row if isinstance(cell, str))
        return tuple(name for name in dict.fromkeys(names) if name != REST)

    def where(self, *texts: str) -> np.ndarray:
        return np.array([[cell in texts for cell in row] for row in self.cells])

    @cached_property
    def numbers(self) -> np.ndarray:
        """The constants, with the rest of a row that has no parameter, and else 0."""
        given = np.array(
            [[0 if isinstance(c, str) else c for c in row] for row in self.cells], float
        )
        rest = self.where(REST) & ~self.where(*self.parameters).any(1, keepdims=True)
        left = 1 - given.sum(1, keepdims=True)
        return given + rest * np.where(left > _ROUNDING, left, 0)

    @cached_property
    def possible(self) -> np.ndarray:
        free = self.where(*self.parameters)
        return free | (self.where(REST) & free.any(1, keepdims=True)) | (self.numbers > 0)

    @cached_property
    def multinomial(self) -> tuple[str, ...]:
        """The parameters that have a row with more than themselves and the rest."""
        return tuple(
            k for k in self.parameters if self.possible[self.where(k).any(1)].sum(1).max() > 2
        )

    def at_random(self, seeds: Mapping[str, int]) -> np.ndarray:
        """The chances, with other values for a parameter if it has another seed."""
        weights = (self.where(REST) & (self.numbers == 0) & self.possible) * 1.0
        for name in self.parameters:
            drawn = np.random.default_rng(seeds[name]).uniform(0.5, 2, weights.shape)
            weights += self.where(name) * drawn
        total = np.maximum(weights.sum(1, keepdims=True), _ROUNDING)
        return self.numbers + weights / total * (1 - self.numbers.sum(1, keepdims=True))

    def plain(self) -> Cells:
        rows = zip(self.rows, self.cells, strict=True)
        return {k: {c: v for c, v in zip(self.columns, row, strict=True) if v} for k, row in rows}

    def lines(self) -> Iterator[str]:
        texts = [
            [c if isinstance(c, str) else f"{c:g}" if c else "." for c in r] for r in self.cells
        ]
        yield f"  {self.title}"
        text = pd.DataFrame(texts, list(self.rows), list(self.columns)).to_string()
        yield from (f"    {line}" for line in text.splitlines())


def steps(
    name: str, given: Any, rows: Sequence[str], columns: Sequence[str]
) -> list[SpecifiedTable]:
    """A table or a list of them, each of whose columns are the rows of the next."""
    given = list(given) if isinstance(given, list | tuple) else [given]
    if not given:
        raise ValueError(f"`{name}` is empty. Give a table, or a list of them.")
    titles = [name + f", step {i + 1}" * (len(given) > 1) for i in range(len(given))]
    read = list(map(cells_of, titles, given))
    names = [rows, *(list(cells) for cells in read[1:]), columns]
    return list(map(SpecifiedTable.of, titles, read, names, names[1:]))


def cells_of(title: str, given: Any) -> Cells:
    """From text, a frame or a mapping. A table of one row without a name has the row ""."""
    if isinstance(given, str):
        given = _from_text(title, given)
    elif isinstance(given, pd.DataFrame):
        _check_distinct(title, [*map(str, given.index)], [*map(str, given.columns)])
        given = given.astype(object).where(given.notna(), 0).to_dict("index")
    if not isinstance(given, Mapping) or not given:
        raise ValueError(
            f"{title} must be a table: text under a line of column names, a data frame, or a "
            f"mapping such as {{'alive': {{'alive': 'survival', 'dead': '*'}}}}."
            f" It is {given!r:.80}."
        )
    if not any(isinstance(row, Mapping) for row in given.values()):
        given = {"": given}
    for name in (name for name, row in given.items() if not isinstance(row, Mapping)):
        raise ValueError(f"{title}, row {name!r}: a row must map column names to cells.")
    for names in (given, *given.values()):
        _check_distinct(title, list(map(str, names)))
    return {str(k): {str(c): cell for c, cell in row.items()} for k, row in given.items()}


def labels(option: str, given: Any, least: int) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Sequence | Mapping) or len(given) < least:
        raise ValueError(f"`{option}` must list at least {least} names, not be {given!r}.")
    names = tuple(map(str, given))
    _check_distinct(f"`{option}`", names)
    if "" in names:
        raise ValueError(f"`{option}` has an empty name.")
    return names


def _from_text(title: str, text: str) -> Cells:
    """Cells are parted by spaces, or by bars, which let a name hold spaces."""
    lines = [line.strip() for line in text.splitlines() if line.strip(" \t|:-")]
    parts = [[c.strip() for c in s.strip("|").split("|")] if "|" in s else s.split() for s in lines]
    if len(parts) < 2:
        raise ValueError(f"{title} needs a line of column names, and then a line for each row.")
    columns, rows = [name for name in parts[0] if name], parts[1:]
    if len(rows) == 1 and len(rows[0]) == len(columns):
        rows = [["", *rows[0]]]
    for row in (row for row in rows if len(row) != len(columns) + 1):
        raise ValueError(
            f"{title}, row {row[0]!r} has {len(row) - 1} cells under {len(columns)} columns. Write "
            "a dot for 0. If a name holds a space, part the cells with |."
        )
    _check_distinct(title, [row[0] for row in rows], columns)
    return {row[0]: dict(zip(columns, row[1:], strict=True)) for row in rows}


def _check_distinct(title: str, *lists: Sequence[str]) -> None:
    for names in lists:
        for name in (name for name in names if names.count(name) > 1):
            raise ValueError(f"{title} has {name!r} twice.")


def _cell(place: str, cell: Any) -> str | float:
    if isinstance(cell, str):
        cell = cell.strip()
        if cell == REST or _NAME.fullmatch(cell):
            return str(cell)
        if cell in ("", ".", "-"):
            return 0.0
        cell = float(cell) if re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE]-?\d+)?", cell) else cell
    if not isinstance(cell, Real) or not 0 <= float(cell) <= 1:
        raise ValueError(
            f"{place}: {cell!r} is not a parameter's name, a chance from 0 to 1, or * for the rest "
            "of the row. A cell holds no arithmetic: write a product as a list of steps."
        )
    return float(cell)


def _check_sum(place: str, cells: Sequence[str | float]) -> None:
    total, rests = sum(cell for cell in cells if not isinstance(cell, str)), cells.count(REST)
    names = ", ".join(dict.fromkeys(c for c in cells if isinstance(c, str) and c != REST))
    if rests > 1:
        problem = f"it has {rests} cells of *, and only one can take the rest"
    elif total > 1 + _ROUNDING:
        problem = f"its numbers already add up to {total:g}"
    elif names and total > 1 - _ROUNDING:
        problem = f"its numbers leave nothing for {names}"
    elif names and not rests:
        problem = f"no cell takes what {names} leaves. Write * in one"
    elif not rests and total < 1 - _ROUNDING:
        problem = f"its numbers add up to {total:g}. Write * in a cell, for the rest"
        problem = problem if total else "it is missing or empty"
    else:
        return
    raise ValueError(f"{place} cannot sum to 1: {problem}.")


def options_from_flags(options: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `hmm`, from the file of `--tables`, which other flags override."""
    needed = ("states", "events", "transition", "emission")
    if "tables" not in options:
        raise ValueError(f"hmm needs --tables FILE, in TOML or JSON, with {', '.join(needed)}.")
    path = Path(options["tables"]).expanduser()
    try:
        text = path.read_text("utf-8-sig")
        given = json.loads(text) if text.lstrip().startswith("{") else tomllib.loads(text)
    except OSError as error:
        raise ValueError(f"Cannot read --tables {path}: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"--tables {path} is neither TOML nor JSON, in UTF-8: {error}.") from None
    if lacking := [name for name in needed if name not in given]:
        raise ValueError(f"--tables {path} lacks {' and '.join(lacking)}.")
    flags = {name: value for name, value in options.items() if name not in ("tables", "formula")}
    given |= flags | options.get("formula", {})
    if "data" in given:
        raise ValueError(f"--tables {path} has `data`, which is the command's FILE. Remove it.")
    return dict(given)
