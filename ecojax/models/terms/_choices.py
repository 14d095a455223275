"""A parameter's part in a multinomial logit: its cells, and the values fixed among them."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.formulas import Design
from ecojax.formulas._cells import collapse
from ecojax.models.terms import _fixed_values
from ecojax.models.terms._grid import Grid

Variables = Mapping[str, Covariate]


class Options(NamedTuple):
    """For a formula with a coefficient for each option. Both are shaped (rows, options)."""

    #: That coefficient's column, or -1.
    columns: np.ndarray
    reference: np.ndarray


def names(grid: Grid) -> tuple[str, ...]:
    """The design variables of the rows and the options of a multinomial logit, or none."""
    return () if grid.choice is None else grid.choice.names


def inactive(grid: Grid, variables: Variables) -> Any:
    """The cells to which the formula does not apply: the reference, and other parameters' own."""
    if grid.choice is None:
        return np.False_
    return grid.choice.on(grid.choice.reference if grid.own is None else ~grid.own, variables)


def fixed_at(
    grid: Grid, fixed_values: tuple[_fixed_values.FixedValue, ...], variables: Variables, rank: int
) -> np.ndarray:
    """The values that the user or the model has fixed, and NaN in the cells that are free."""
    values, choice = _fixed_values.fixed_at(fixed_values, variables, rank), grid.choice
    if choice is not None and grid.own is not None:
        values = np.where(choice.on(grid.own, variables), values, np.nan)
    if choice is not None and choice.held is not None:
        held = choice.on(choice.held, variables)
        values = np.where(np.isnan(held), values, held)
    return values


def check(grid: Grid, variables: Variables, fixed: Mapping[str, np.ndarray]) -> None:
    """Refuse the fixed values of the parameters that share a choice, if no row can have them."""
    choice: Any = grid.choice
    name, reference = " and ".join(fixed), choice.on(choice.reference, variables)
    values, reference = np.broadcast_arrays(reduce(np.fmin, fixed.values()), reference)
    if (reference & ~np.isnan(values)).any():
        what = "the chance of staying" if len(choice.names) > 1 else "the reference"

        def example(place: int) -> str:
            return f"{choice.names[place]}[{(variables[choice.names[place]].levels or ())[place]}]"

        cell = ":".join(map(example, range(-len(choice.names), 0)))
        raise ValueError(
            f"`fixed` holds {what} in {name}, which is what the others leave. Fix those instead, "
            f"each by its {' and '.join(choice.names)}, such as '{cell}'."
        )
    if (total := np.nansum(values, axis=-1).max()) > 1 + 1e-12:
        raise ValueError(f"The `fixed` chances in one row of {name} sum to {total:g}, over 1.")


def by_option(grid: Grid, variables: Variables, design: Design, used: np.ndarray) -> Options | None:
    """None unless the formula gives each free option of its rows a coefficient of its own."""
    choice = grid.choice
    if choice is None or set(design.formula.variables) - set(choice.names):
        return None
    shape = choice.reference.shape
    places = choice.on(np.arange(choice.reference.size).reshape(shape), variables)
    free = np.zeros(shape, bool)
    free.flat[places[np.broadcast_to(collapse(used, places.shape), places.shape)]] = True
    free = design.statistics.any(free[None], axis=0)
    if grid.own is not None and choice.held is not None:
        others = np.isnan(choice.held) & ~choice.reference & ~grid.own
        if (others.any(-1) & free.any(-1)).any():
            return None
    cells = zip(choice.names, np.indices(shape, float), strict=True)
    matrix = design.evaluate({k: Covariate(v, variables[k].levels) for k, v in cells}, free)
    table = matrix.dense(shape)[free]
    square = table.shape[0] == table.shape[1] and matrix.offset is None
    if not square or not np.array_equal(table.T @ table, np.eye(len(table))):
        return None
    columns = np.full(shape, -1)
    columns[free] = table.argmax(1)
    return Options(*np.atleast_2d(columns, choice.reference))
