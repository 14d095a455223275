"""What the NumPyro handlers around a call say about its rows."""

from typing import Any

import numpy as np
from numpyro import handlers, plate
from numpyro.primitives import _PYRO_STACK

from ecojax.distributions.base._checks import is_concrete
from ecojax.kernels._shapes import Shape


def has_plate(dim: int) -> bool:
    """Whether a `plate` around the call takes this batch axis."""
    return any(isinstance(handler, plate) and handler.dim == dim for handler in _PYRO_STACK)


def is_conditioned(site: dict[str, Any]) -> bool:
    """Whether a `handlers.condition` around the call has given the site its value."""
    for handler in _PYRO_STACK:
        if not isinstance(handler, handlers.condition):
            continue
        if handler.data is None:
            if handler.condition_fn(site) is not None:
                return True
        elif site["name"] in handler.data or any(v is site["value"] for v in handler.data.values()):
            return True
    return False


def unmasked_rows(batch: Shape) -> np.ndarray:
    """The rows that no `handlers.mask` may leave out. The others may hold anything."""
    rows = np.asarray(True)
    for handler in _PYRO_STACK:
        if not isinstance(handler, handlers.mask):
            continue
        mask = np.asarray(handler.mask if is_concrete(handler.mask) else False, bool)
        if all(a == b or 1 in (a, b) for a, b in zip(mask.shape[::-1], batch[::-1], strict=False)):
            rows = rows & mask
    return rows
