"""The files that commands write: checked before the work, and written after it."""

import io
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from ecojax.cli._cameras import protect_tables
from ecojax.cli._flags import Options
from ecojax.data._output import FileError, as_path, destination, write_bytes
from ecojax.data._protection import Output, Source, protect_data
from ecojax.data._records import Records
from ecojax.data._values import as_list
from ecojax.models._declaration import Option

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_FIGURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")
_KNOWN = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".inp", ".json", ".nc", ".html", *_FIGURES)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
#: A spreadsheet takes a cell for a formula if it starts with one of these, in either width.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")


def inputs(declared: Iterable[Option], options: Options) -> list[str]:
    """The files that the flags of a family or of its reader name."""
    files = (one.name for one in declared if one.metavar == "FILE")
    return [path for name in files for path in as_list(options.get(name))]


def check_outputs(options: Options, inputs: Iterable[str], *suffixes: str) -> None:
    """Refuse an output that would fail, or replace a file that the command line names.

    `suffixes` are those that suit --out.
    """
    for name in ("what", "x", "y"):
        if name in options and "plot" not in options:
            raise ValueError(f"--{name} chooses the figure, so it needs --plot FILE.")
    taken = {as_path(path): "an input" for path in inputs}
    for name in (name for name in ("plot", "out", "checkpoint") if name in options):
        path, start = as_path(options[name]), f"--{name} {options[name]}"
        for other, role in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{start} would overwrite {role}. Choose another name.")
        destination(options[name])
        suffix = path.suffix.lower()
        if name == "plot" and suffix not in _FIGURES:
            raise ValueError(f"{start}: end the name with one of {', '.join(_FIGURES)}.")
        if name == "out" and suffix in _KNOWN and suffix not in suffixes:
            raise ValueError(f"{start}: the file is not {suffix}. End its name with {suffixes[0]}.")
        # A finished fit may take the place of its own checkpoint.
        if name == "plot":
            taken[path] = f"the file of --{name}"


def protect(options: Options, data: Records, **outputs: Output) -> None:
    """Refuse a flag whose kind of output would replace the file that the data came from."""
    for name, output in outputs.items():
        if name in options:
            protect_data(as_path(options[name]), output, Source(data._source, data._y))
            if output == "table":
                protect_tables(as_path(options[name]), data)


def _same_file(one: Path, other: Path) -> bool:
    if os.path.realpath(one) == os.path.realpath(other):
        return True
    return os.path.exists(one) and os.path.exists(other) and one.samefile(other)


def deliver(options: Options, show: Callable[[], None], **writers: Callable[[Path], None]) -> None:
    """Write the files that were asked for, and then print. No failure costs the other outputs.

    `writers` has a function for each flag that names a file, and `show` prints the result.
    """
    failures = []
    for name, write in writers.items():
        if name in options:
            try:
                write(as_path(options[name]))
            except FileError as error:
                failures.append(f"--{name} was not written. {error}")
            except Exception as error:
                failures.append(f"--{name} {options[name]} was not written: {error}")
    show()
    if failures:
        raise ValueError(" ".join(failures))


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format of its suffix, whole or not at all, and close it."""
    from matplotlib import pyplot

    buffer = io.BytesIO()
    try:
        figure.savefig(buffer, format=path.suffix[1:].lower(), dpi=150)
    finally:
        pyplot.close(figure)
    write_bytes(path, buffer.getbuffer())


def as_csv(rows: Iterable[Iterable[object]]) -> str:
    """Rows as CSV, with an apostrophe before any text that a spreadsheet would run.

    >>> print(as_csv([["=1+1", "a;b", "-2.5", -2.5, None]]))
    '=1+1,"a;b",-2.5,-2.5,
    """
    return "\n".join(",".join(map(_cell, row)) for row in rows)


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None or value != value else str(value)
    if _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        value = f"'{value}"
    # Semicolons and tabs are quoted too, since some spreadsheets split at them.
    return '"' + value.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', value) else value
