"""A model's keyword arguments, split into arrays to trace and everything else."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike


class _Slot(NamedTuple):
    """Stands in the arguments for one of `Data.arrays`."""

    position: int


class Data:
    """A copy of the arguments, with the arrays in the precision that is in force."""

    def __init__(self, arguments: Mapping[str, Any] | None) -> None:
        if arguments is not None and not isinstance(arguments, Mapping):
            raise ValueError(
                "`data` must be a mapping of the model's keyword arguments, such as {'y': y}, "
                f"not {type(arguments).__name__}."
            )
        self.arrays: list[Array] = []
        self.names: list[str] = []
        with jax.ensure_compile_time_eval():  # The arrays outlive any trace that is under way.
            self._template = {k: self._split(k, v) for k, v in (arguments or {}).items()}

    def arguments(self, arrays: list[Array]) -> dict[str, Any]:
        """The keyword arguments, with `arrays` in the places of the stored ones."""

        def fill(value: Any) -> Any:
            if isinstance(value, _Slot):
                return arrays[value.position]
            if type(value) is dict:
                return {key: fill(item) for key, item in value.items()}
            return type(value)(map(fill, value)) if type(value) in (list, tuple) else value

        return fill(self._template)

    def _split(self, name: str, value: Any) -> Any:
        """An argument with its numeric arrays moved to `arrays`, and slots in their places."""
        if type(value) is dict:
            return {key: self._split(f"{name}[{key!r}]", item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(self._split(f"{name}[{i}]", item) for i, item in enumerate(value))
        array = numbers(value)
        if array is None:
            return copy.copy(value) if hasattr(value, "shape") else value
        dtype = {"b": bool, "i": int, "u": int}.get(array.dtype.kind, float)
        self.arrays.append(jax.device_put(narrowed(name, array, jnp.result_type(dtype)).copy()))
        self.names.append(name)
        return _Slot(len(self.arrays) - 1)


def narrowed(name: str, array: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """The array in the type of a fit. Measurements may be rounded, but whole numbers may not."""
    array = np.asarray(array)
    with np.errstate(over="ignore"):
        result = array.astype(dtype, copy=False)
    if np.can_cast(array.dtype, dtype):
        return result
    changed = (result != array) & ~np.isnan(array)
    if changed.any() and not (np.floor(array) < array).any():
        place = np.argwhere(changed)[0].tolist()
        advice = "precision='float64'" if result.dtype.itemsize < 8 else "floats"
        raise ValueError(
            f"`{name}{place or ''}` is {array[tuple(place)]:.0f}, which {result.dtype} cannot "
            f"hold. Use {advice}."
        )
    return result


def numbers(value: Any) -> np.ndarray | None:
    """An array or a numeric pandas object as a NumPy array, with NaN for its gaps."""
    if isinstance(value, np.ndarray | jax.Array):
        if getattr(value.dtype, "kind", "O") not in "biuf":
            return None
        if np.ma.is_masked(value):
            return np.ma.filled(value.astype(float), np.nan)
        return np.asarray(value)
    if type(value).__module__.partition(".")[0] != "pandas" or not hasattr(value, "to_numpy"):
        return None
    kinds = {dtype.kind for dtype in (value.dtypes if value.ndim == 2 else [value.dtype])}
    if not kinds <= set("biuf"):
        return None
    if "f" in kinds or np.asarray(value.isna()).any():
        return value.to_numpy(dtype=float, na_value=np.nan)
    return value.to_numpy(dtype=bool if kinds == {"b"} else int)
