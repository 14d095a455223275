"""A parameter's part in a multinomial logit: its cells, and the values fixed among them."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.formulas import Design
from ecojax.formulas._cells import serving
from ecojax.models.terms._grid import Choice, Grid, Variables


class Options(NamedTuple):
    """For a formula with a coefficient for each option. Both are shaped (rows, options)."""

    #: That coefficient's column, or -1.
    columns: np.ndarray
    reference: np.ndarray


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


def by_option(grid: Grid, variables: Variables, design: Design, used: np.ndarray) -> Options | None:
    """The coefficient of each option of a multinomial logit, as in ``~0 + state:to``.

    It is None unless the formula gives each free option in the `used` cells one of its own.
    """
    choice = grid.choice
    if choice is None or set(design.formula.variables) - set(choice.names):
        return None
    shape = choice.reference.shape
    places = choice.on(np.arange(choice.reference.size).reshape(shape), variables)
    free = np.zeros(shape, bool)
    free.flat[places[serving(used, places.shape)]] = True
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
