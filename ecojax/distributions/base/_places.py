"""Finding a faulty cell, and naming it in an error."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ecojax.kernels._shapes import Axis, Shape

Index = tuple[int, ...]


def is_concrete(*values: Any) -> bool:
    return not any(isinstance(value, jax.core.Tracer) for value in values)


def first_true(cells: Any) -> Index | None:
    if not np.any(cells):
        return None
    return tuple(map(int, np.unravel_index(np.argmax(cells), np.shape(cells))))


def own_index(shape: Shape, index: Index) -> Index:
    """The cell of an array of this shape that broadcasts to `index`."""
    index = (0,) * (len(shape) - len(index)) + index[max(len(index) - len(shape), 0) :]
    return tuple(0 if length == 1 else i for length, i in zip(shape, index, strict=True))


def subscript(name: str, index: Sequence[Any]) -> str:
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def number(value: Any) -> str:
    """A value as short as it can be, without passing for a whole number when it is not one."""
    if np.isnan(value):
        return "NaN"
    short = f"{float(value):.7g}"
    return str(value) if float(short) % 1 == 0 and float(short) != value else short


def entry(name: str, array: Any, index: Index) -> str:
    """Such as ``y[12, 3] is 2``."""
    own = own_index(np.shape(array), index)
    return f"{subscript(name, own)} is {number(np.asarray(array)[own])}"


def place(index: Index, axes: Sequence[Axis] = ()) -> str:
    """Such as `` (row 12, occasion 3)``, for an index that ends in these axes."""
    row, within = index[: len(index) - len(axes)], index[len(index) - len(axes) :]
    parts = [f"row {row[0] if len(row) == 1 else row}"] if row else []
    parts += [f"{axis.noun} {i}" for axis, i in zip(axes, within, strict=True)]
    return f" ({', '.join(parts)})" if parts else ""


def others(cells: Any, noun: str) -> str:
    """A sentence that counts the faults, if there are several."""
    count = np.count_nonzero(cells)
    return f" In all, {count} {noun}s have this fault." if count > 1 else ""
