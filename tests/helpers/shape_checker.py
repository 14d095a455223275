"""The runtime checker behind the jaxtyping shapes in `kernels/` and `distributions/`.

conftest.py hands `check` to jaxtyping's import hook. It differs from plain beartype in three ways:

- Only hints with a shape are enforced. A user's bad input thus reaches ecojax's own checks, and the
  tests see the errors that users see.
- The fields of a `NamedTuple` or a dataclass are checked when it is passed or returned, and not
  when it is built: JAX rebuilds such trees with placeholders for leaves.
- A `Batch` fixes the axes ``*rows``. Without that, ``*#rows`` would also admit extra axes.
"""

from functools import cache
from types import UnionType
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numpy as np
from beartype import beartype
from beartype.door import is_bearable
from beartype.vale import Is
from jaxtyping import AbstractArray, Shaped

PACKAGES = ("ecojax.kernels", "ecojax.distributions")


def check(function):
    """Make a function, which jaxtyping has built from a signature, enforce that one's shapes."""
    # An inner function is defined anew on every call, and decorating it each time would be slow.
    if "<locals>" in function.__qualname__ or function.__name__ == "__init__":
        return function
    given = function.__annotations__
    # jaxtyping builds one function to run before a call, and one with the result's hint for after
    # it. They share the lengths of the axes, so the second need not check the arguments again.
    if given.get("return", Any) is not Any:
        given = {"return": given["return"]}
    hints = {name: _enforced(hint) for name, hint in given.items()}
    if "self" in hints:
        hints["self"] = _RECORD
    function.__annotations__ = {name: hint for name, hint in hints.items() if hint is not None}
    return beartype(function) if function.__annotations__ else function


def _enforced(hint):
    """The hint to check in the place of `hint`, or None."""
    if _is_batch(hint):
        return _BATCH
    if _has_shape(hint):
        return hint
    kinds = get_args(hint) if get_origin(hint) is UnionType else [get_origin(hint) or hint]
    return _RECORD if any(isinstance(k, type) and _shaped_fields(k) for k in kinds) else None


def _is_batch(hint):
    return get_origin(hint) is Annotated and "*rows" in hint.__metadata__


def _has_shape(hint):
    if get_origin(hint) is None:
        return isinstance(hint, type) and issubclass(hint, AbstractArray)
    return any(map(_has_shape, get_args(hint)))


@cache
def _shaped_fields(kind):
    """The hints to check on the fields that a class itself declares."""
    if not kind.__module__.startswith(PACKAGES) or not vars(kind).get("__annotations__"):
        return {}
    hints = get_type_hints(kind, include_extras=True)
    batch = {name: _BATCH for name, hint in hints.items() if _is_batch(hint)}
    return batch | {name: hint for name, hint in hints.items() if _has_shape(hint)}


def _fields_fit(value):
    fields = _shaped_fields(type(value))
    return all(is_bearable(getattr(value, name), hint) for name, hint in fields.items())


def _fixes_rows(batch):
    return isinstance(np.broadcast_to(0, batch), _ROWS)


_ROWS = Shaped[np.ndarray, "*rows"]
_RECORD = Annotated[object, Is[_fields_fit]]
_BATCH = Annotated[object, Is[_fixes_rows]]
