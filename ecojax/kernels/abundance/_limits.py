"""The limits on an abundance: those that a user gives, and that of an integer."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ecojax.kernels._types import RowInts, RowMask, Rows

Bounds = tuple[int, int] | None


def as_states(n: Rows, known: RowMask) -> RowInts:
    """Abundances as integers, with -1 for one that is not `known` or is too large for int32."""
    return jnp.where(known & (n < 2.0**31), n, -1).astype(jnp.int32)


def _whole_number(value: object) -> int | None:
    """The value as an int, if it is one concrete whole number that is not negative."""
    try:
        number = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if number.ndim or number.dtype.kind not in "iuf" or not 0 <= number < np.inf or number % 1:
        return None
    return int(number)


def checked_bounds(bounds: Any) -> Bounds:
    """A user's `bounds` as two ints, or None."""
    if bounds is None:
        return None
    try:
        low, high = map(_whole_number, bounds)
    except (TypeError, ValueError):
        low = high = None
    if low is None or high is None or low > high:
        raise ValueError(
            f"NMixture: `bounds` must be two whole numbers (low, high) with 0 <= low <= high, "
            f"the same for all sites and not traced, but is {bounds!r}. Leave it out to sum "
            f"over every abundance."
        )
    return low, high


def checked_max_abundance(max_abundance: object, name: str) -> int:
    """A user's `max_abundance` as an int. `name` is the distribution's, for the error."""
    largest = _whole_number(max_abundance)
    if largest is None:
        raise ValueError(
            f"{name}: `max_abundance` must be a whole number of at least 0, and not traced, "
            f"but is {max_abundance!r}. Give the largest abundance whose probability you want."
        )
    return largest
