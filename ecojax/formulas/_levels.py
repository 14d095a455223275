"""The levels of factors, which match as text, so that 3, 3.0 and "3" are one level.

A factor's codes are floats: positions among its levels, with NaN for a gap.
"""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import numpy.typing as npt
import pandas as pd

from ecojax.data._chunks import mapped
from ecojax.data._covariate import Covariate


def label(level: object) -> str:
    """A level as text, with 3.0 as 3."""
    if isinstance(level, float | np.floating):
        whole = level.is_integer() and abs(float(level)) < 1e18
        return str(int(level)) if whole else f"{level:.15g}"
    return str(level)


def _loose(level: object) -> str:
    """A level as text, without the differences of spelling in "03", " 3" and "TRUE"."""
    text = label(level).strip()
    if text.lower() in ("true", "false"):
        return text.lower()
    try:
        return str(int(text)) if text.isdecimal() else label(float(text))
    except ValueError:
        return text


def positions(wanted: Sequence[object], levels: Sequence[object]) -> np.ndarray:
    """Where each of `wanted` is among `levels`, or NaN. An exact spelling wins over "03" for 3."""
    exact = {label(level): float(i) for i, level in enumerate(levels)}
    loose: dict[str, float] = {}
    for i, level in enumerate(levels):
        key = _loose(level)
        loose[key] = np.nan if key in loose else i
    return np.array([exact.get(label(one), loose.get(_loose(one), np.nan)) for one in wanted])


def look_up(table: npt.ArrayLike, codes: np.ndarray, gap: npt.ArrayLike = np.nan) -> np.ndarray:
    """`table[codes]`, with `gap` for NaN, and of its type."""
    padded = np.append(np.asarray(table, dtype=float), gap).astype(np.asarray(gap).dtype)
    return mapped(lambda part: padded.take(np.fmax(part, -1).astype(np.intp)), codes, padded.dtype)


def as_factor(variable: Covariate) -> tuple[np.ndarray, Sequence[object]]:
    """The codes and levels of a factor, or of numbers taken as one."""
    if variable.levels is not None:
        return variable.values, variable.levels
    codes, levels = pd.factorize(variable.values.ravel(), sort=True)
    return np.where(codes < 0, np.nan, codes).reshape(variable.values.shape), levels.tolist()


def is_logical(variable: Covariate) -> bool:
    return bool(variable.levels) and all(isinstance(one, bool) for one in variable.levels or ())


def number(level: object) -> float:
    """The number that a level spells, or NaN."""
    try:
        return float(level) if isinstance(level, Real | str) else np.nan
    except (ValueError, OverflowError):
        return np.nan
