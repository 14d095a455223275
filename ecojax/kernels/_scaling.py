"""The choice between a likelihood that is protected from underflow and one that is not."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import Enum

#: The most terms that an unscaled likelihood adds up for one site.
UNSCALED_TERMS = 2**14


class Scaling(Enum):
    """How the likelihoods that are being traced treat a record of very small probability."""

    #: Exact or else NaN: for a record that underflows or is impossible, and for a very long
    #: N-mixture sum. It leaves out `Extended` numbers, which take most of the compile time.
    UNSCALED = "unscaled"
    #: Exact for every record. Users of the distributions get this.
    PROTECTED = "protected"

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Use this for whatever is traced inside."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current = ContextVar("scaling", default=Scaling.PROTECTED)


def current_scaling() -> Scaling:
    return _current.get()


def is_unscaled() -> bool:
    return _current.get() is Scaling.UNSCALED
