"""The largest inputs that are accepted, and what happens when memory is shorter than they need."""

import functools
import mmap
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

MAX_BYTES = 250_000_000
"""In a file, and in a workbook once unpacked."""
MAX_COLUMNS = 50_000
MAX_OCCASIONS = 10_000
"""Occasions of a capture study, or visits to a site over all seasons."""
MAX_STATES = 1_000
MAX_CELLS = 200_000_000
"""In a table, and in any array built from one."""

#: Reading takes at least this many bytes for each row of a table, however short the rows are.
_ROW_BYTES = 56
#: And this many for the cells that are being parsed, once a table has `_MANY_ROWS`.
_WORKING_BYTES, _MANY_ROWS = 100_000_000, 10_000
_WAY_OUT = (
    "Split the data, keep identical rows as one with a count, or leave out the columns that you "
    "do not need."
)


def check_size(source: str, rows: float, occasions: int, unit: str = "occasions") -> None:
    """Refuse records of more rows and occasions than the limits allow, before they are built."""
    if occasions > MAX_OCCASIONS:
        raise ValueError(
            f"{source}: {occasions:,} {unit} are more than the limit of {MAX_OCCASIONS:,}. "
            f"Group them into fewer {unit}."
        )
    if rows * occasions > MAX_CELLS:
        raise ValueError(
            f"{source}: {rows:,.0f} rows by {occasions:,} {unit} are more than the limit of "
            f"{MAX_CELLS:,} cells. Split the data, or keep identical rows as one with a count."
        )


def check_rows(source: str, rows: int) -> None:
    """Refuse a table too long for the process's memory limit, before parsing uses that up."""
    if rows < _MANY_ROWS:
        return
    try:
        # Address space that is never touched costs nothing, but counts against any limit.
        mmap.mmap(-1, _WORKING_BYTES + rows * _ROW_BYTES).close()
    except OSError:
        raise ValueError(
            f"{source}: a table of {rows:,} rows or more does not fit in {_memory()}. {_WAY_OUT}"
        ) from None


def within_memory(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function that builds data raise a ValueError where they do not fit in memory."""

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except MemoryError:
            pass  # Leaving the handler frees the arrays that the traceback holds.
        raise ValueError(f"These data do not fit in {_memory()}. {_WAY_OUT}")

    return guarded


def _memory() -> str:
    """The memory that this process may use, in words."""
    if sys.platform != "win32":
        import resource

        limits = [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        if caps := [limit for limit in limits if limit != resource.RLIM_INFINITY]:
            return f"this process's memory limit of {min(caps) / 1e9:.2g} GB"
    return "the limit of this machine's memory"
