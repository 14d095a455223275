"""A form of the likelihoods that gives NaN for the rows that are costly, for use in a search.

It leaves out the wide numbers, which take most of the compile time, so a record whose probability
underflows gives NaN, as does an impossible one. It also gives up on a long N-mixture sum.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: The most terms that the quick form adds up for one site.
QUICK_TERMS = 2**14

_quick = ContextVar("quick", default=False)


@contextmanager
def quick_form(chosen: bool = True) -> Iterator[None]:
    """Choose the form of whatever is traced inside."""
    token = _quick.set(chosen)
    try:
        yield
    finally:
        _quick.reset(token)


def is_quick() -> bool:
    return _quick.get()
