"""Cells of a parameter that `fixed=` holds at a known value."""

import re
from collections.abc import Iterable, Mapping
from functools import reduce
from numbers import Real
from typing import NamedTuple

import numpy as np

from ecojax.models._options import ByPart, as_text
from ecojax.models.terms._grid import Choice, Grid, Link, Variables

_CONDITION = re.compile(r"\s*([^\[\]:]+?)\s*\[([^\[\]]*)\]\s*(?::|$)")


class FixedValue(NamedTuple):
    """A value on the natural scale, for the cells in which each variable has the given level."""

    text: str
    conditions: tuple[tuple[str, str], ...]
    value: float

    def cells(self, variables: Variables) -> np.ndarray:
        """The cells that meet all its conditions."""
        chosen = np.array(True)
        for name, level in self.conditions:
            values, levels = variables[name].values, variables[name].levels
            if levels is None:
                try:
                    chosen = chosen & np.isclose(values, float(level), rtol=1e-12, atol=0)
                except ValueError:
                    return np.array(False)
            else:
                codes = [i for i, known in enumerate(levels) if as_text(known) == as_text(level)]
                chosen = chosen & np.isin(values, codes)
        return chosen


def read_fixed_values(parameter: str, link: Link, parts: ByPart) -> tuple[FixedValue, ...]:
    """The checked entries of `fixed` for one parameter, such as ``{"time[1983]": 0}``."""
    fixed_values = []
    for text, value in parts.items():
        if _CONDITION.sub("", text):
            raise ValueError(
                f"`fixed` picks the cells {text!r} of {parameter}. Write each variable with its "
                "level, such as 'time[1983]' or 'state[A]:to[C]'."
            )
        top = np.finfo(float).max if link == "log" else 1
        if not isinstance(value, Real) or not 0 <= float(value) <= top:
            scale = "a number of at least 0" if link == "log" else "a probability from 0 to 1"
            raise ValueError(f"`fixed` gives {parameter} the value {value!r}, but needs {scale}.")
        fixed_values.append(FixedValue(text, tuple(_CONDITION.findall(text)), float(value)))
    return tuple(fixed_values)


def conditioned_on(fixed_values: Iterable[FixedValue]) -> list[str]:
    """The variables that pick their cells."""
    return [name for one in fixed_values for name, _ in one.conditions]


def fixed_at(
    fixed_values: Iterable[FixedValue], variables: Variables, rank: int, grid: Grid | None = None
) -> np.ndarray:
    """The fixed values, and NaN in the cells that are free. A later one overrides an earlier.

    On the `grid` of a multinomial logit, they keep to the parameter's own cells, and the chances
    that the model itself sets are added.
    """
    values = np.full((1,) * rank, np.nan)
    for fixed_value in fixed_values:
        values = np.where(fixed_value.cells(variables), fixed_value.value, values)
    if grid is None or grid.choice is None:
        return values
    if grid.own is not None:
        values = np.where(grid.choice.on(grid.own, variables), values, np.nan)
    if grid.choice.held is not None:
        held = grid.choice.on(grid.choice.held, variables)
        values = np.where(np.isnan(held), values, held)
    return values


def check_fixed_chances(
    choice: Choice, variables: Variables, fixed: Mapping[str, np.ndarray]
) -> None:
    """Refuse the fixed values of the parameters that share a choice, if no row can have them."""
    name, reference = " and ".join(fixed), choice.on(choice.reference, variables)
    values, reference = np.broadcast_arrays(reduce(np.fmin, fixed.values()), reference)
    if (reference & ~np.isnan(values)).any():
        what = "the chance of staying" if len(choice.names) > 1 else "the reference"

        places = enumerate(choice.names, -len(choice.names))
        cell = ":".join(f"{key}[{(variables[key].levels or ())[i]}]" for i, key in places)
        raise ValueError(
            f"`fixed` holds {what} in {name}, which is what the others leave. Fix those instead, "
            f"each by its {' and '.join(choice.names)}, such as '{cell}'."
        )
    if (total := np.nansum(values, axis=-1).max()) > 1 + 1e-12:
        raise ValueError(f"The `fixed` chances in one row of {name} sum to {total:g}, over 1.")
