"""Turn a user's arguments into a `Study`: arrays of one precision, with the rows last.

Rows on the last axis let every step of a filter run as one vector operation over rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ecojax.kernels._shapes import RECAPTURE, Parameter, Shape, Signature, resolve
from ecojax.kernels._types import (
    Arrays,
    Batch,
    Numeric,
    Options,
    RecordMask,
    Records,
    RowInts,
    Values,
)

#: Rounding may carry a computed probability this far outside 0 to 1.
SLACK = 1e-6


class DesignOptions(TypedDict, total=False):
    """The keyword arguments that every kernel takes."""

    surveyed: Values | None
    logits: bool


class VisitDesign(DesignOptions, total=False):
    """Those of a kernel for repeated visits to sites."""

    num_visits: int | None


class OccasionDesign(DesignOptions, total=False):
    """Those of a kernel for animals that are followed over occasions."""

    num_occasions: int | None
    first: Values | None
    last: Values | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Study:
    """The records, design and parameters of one call, as a kernel's methods take them.

    Every array has its own axes first, and then one for each batch axis, of length 1 if it is
    shared. No array holds NaN or a value out of range, since masking a result afterwards would
    still leave NaN in its gradient.
    """

    #: The records, with 0 wherever they do not count.
    y: Records
    #: The cells that the design surveys, and those of them that hold evidence.
    surveyed: RecordMask
    counted: RecordMask
    #: The first and the last time of each row, inclusive.
    first: RowInts
    last: RowInts
    #: The parameters, with a harmless value in each cell that is `invalid`.
    parameters: dict[str, Array]
    invalid: dict[str, Array]
    design: dict[str, Array]
    logits: bool = field(metadata={"static": True})
    batch: Batch = field(metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.y.dtype

    @property
    def time(self) -> Int[Any, "times *#rows"]:
        """The index of the records' first axis, shaped to broadcast against the rows."""
        return self.index(len(self.y))

    @property
    def end(self) -> RowInts:
        """The last time that holds evidence, or -1. Nothing later bears on the likelihood."""
        seen = self.counted.any(tuple(range(1, self.y.ndim - len(self.batch))))
        return jnp.where(seen, self.time, -1).max(0)

    def index(self, length: int) -> Int[Array, "{length} *#rows"]:
        """0 to ``length - 1`` on a first axis, shaped to broadcast against the rows."""
        return jnp.arange(length, dtype=jnp.int32).reshape(length, *(1,) * len(self.batch))

    def rows_first(self, array: Array) -> Array:
        """A result in the public layout: broadcast to the whole batch, with those axes first."""
        own = array.ndim - len(self.batch)
        array = jnp.broadcast_to(array, array.shape[:own] + self.batch)
        return jnp.moveaxis(array, tuple(range(own)), tuple(range(-own, 0)))


def as_array(value: Any) -> Numeric:
    """Convert a list, a frame or a masked array to something that `jit` accepts.

    Python numbers stay as they are, so that they take the precision of the other arguments.
    """
    if isinstance(value, jax.Array | int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, list | tuple) and any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)
    ):
        return jnp.asarray(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    # A copy, because JAX remembers an array by its identity, in the precision first used.
    array = np.array(value)
    if array.dtype.kind in "biuf":
        return array
    if hasattr(value, "to_numpy"):
        return value.to_numpy(dtype=float, na_value=np.nan)
    if array.dtype.kind != "O":
        raise ValueError(f"it holds values of type {array.dtype}")
    return array.astype(float)


def split_arguments(signature: Signature, arguments: Mapping[str, Any]) -> tuple[Arrays, Options]:
    """Separate the arguments that are not None into arrays and static options."""
    static = {"logits", *(f"num_{axis.counts}" for axis in signature.record)}
    arrays, options = {}, {}
    for name, value in arguments.items():
        if name not in {*static, *signature.parameters, *signature.design}:
            raise TypeError(f"{signature.name} has no option `{name}`.")
        if value is not None and name in static:
            options[name] = value
        elif value is not None:
            arrays[name] = numeric(signature, name, value)
    return arrays, options


def numeric(signature: Signature, name: str, value: object) -> Numeric:
    """`as_array`, with an error that names the argument."""
    try:
        return as_array(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{signature.name}: `{name}` must be a rectangular array of numbers ({error})."
        ) from None


def out_of_range(parameter: Parameter, value: Any, logits: bool) -> Any:
    """The cells of a NumPy or JAX array that hold no valid value."""
    if parameter.kind == "simplex" and logits:
        valid = (value < np.inf) & (value > -np.inf).any(-1, keepdims=True)
    elif parameter.kind == "nonnegative":
        valid = (value < np.inf) & (value >= (-np.inf if logits else 0))
    elif parameter.kind == "positive":
        valid = value > (-np.inf if logits else 0)
    elif logits:
        valid = value >= -np.inf
    else:
        valid = (value >= -SLACK) & (value <= 1 + SLACK)
    return ~valid


def arrange(
    signature: Signature, y: Numeric | None, arrays: Arrays, options: Options, batch: Shape = ()
) -> Study:
    """Check the shapes of a call, and lay it out as a `Study`.

    `batch` is broadcast with the arguments' own batch shape, as for a sample shape. Without
    records, every surveyed cell counts and holds 0.
    """
    shapes = {name: jnp.shape(value) for name, value in arrays.items()}
    layout = resolve(signature, shapes, None if y is None else jnp.shape(y), options)
    batch = jnp.broadcast_shapes(batch, layout.batch)
    logits = bool(options.get("logits", False))
    dtype = _precision([arrays[name] for name in signature.parameters if name in arrays])

    def rows_last(value: Array, rank: int) -> Array:
        value = value.reshape((1,) * (len(batch) + rank - value.ndim) + value.shape)
        return jnp.moveaxis(value, tuple(range(-rank, 0)), tuple(range(rank)))

    parameters, invalid, design = {}, {}, {}
    for name, value in arrays.items():
        parameter = signature.argument(name)
        rank = len(parameter.axes)
        if parameter.kind == "design":
            design[name] = rows_last(jnp.asarray(value), rank)
            continue
        value = jnp.asarray(value).astype(dtype)
        laid = rows_last(value, rank)
        if parameter.kind == "simplex":
            bad = rows_last(out_of_range(parameter, value, logits), rank)
        else:
            bad = out_of_range(parameter, laid, logits)
        unused = parameter.axes[:1] == (RECAPTURE,) and len(laid) == layout.event[0] > 1
        laid, bad = (laid[1:], bad[1:]) if unused else (laid, bad)
        parameters[name], invalid[name] = jnp.where(bad, 0.5, laid), bad

    rank, ones = len(layout.event), (1,) * len(batch)
    first = design.pop("first", jnp.zeros(ones)).astype(jnp.int32)
    last = design.pop("last", jnp.full(ones, layout.event[0] - 1)).astype(jnp.int32)
    surveyed = design.pop("surveyed", jnp.ones((1,) * rank + ones)).astype(bool)
    y = rows_last(jnp.zeros(layout.event, dtype) if y is None else jnp.asarray(y), rank)
    time = jnp.arange(len(y), dtype=jnp.int32).reshape(-1, *(1,) * (y.ndim - 1))
    surveyed = surveyed & (time <= last.reshape((1,) * rank + last.shape))
    counted = surveyed & (time >= first.reshape((1,) * rank + first.shape)) & ~jnp.isnan(y)
    y = jnp.where(counted, y.astype(dtype), 0)
    return Study(y, surveyed, counted, first, last, parameters, invalid, design, logits, batch)


def _precision(values: list[Numeric]) -> jnp.dtype:
    """The widest float among the parameters, and JAX's default if none has a type of its own."""
    types = [jax.typeof(jnp.asarray(value)) for value in values]
    bits = [
        t.dtype.itemsize for t in types if jnp.issubdtype(t.dtype, jnp.floating) and not t.weak_type
    ]
    return jnp.float32 if bits and max(bits) <= 4 else jnp.result_type(float)
