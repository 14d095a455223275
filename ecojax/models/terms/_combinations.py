"""The combinations of values that variables take in the cells of a grid."""

from collections.abc import Mapping

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.formulas._cells import collapse


def value_table(variables: Mapping[str, Covariate], relevant: np.ndarray) -> np.ndarray:
    """A column for each variable, and a row for each cell in reach that has them all."""
    arrays = [variable.values for variable in variables.values()]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    cells = np.broadcast_to(collapse(relevant, shape), shape)
    table = np.stack([np.broadcast_to(array, shape)[cells] for array in arrays], 1, dtype=float)
    return table[~np.isnan(table).any(1)]


def distinct(
    variables: Mapping[str, Covariate], relevant: np.ndarray, elsewhere: Mapping[str, np.ndarray]
) -> dict[str, Covariate]:
    """The sorted combinations in the cells in `relevant`, and in the rows of `elsewhere`."""
    if not variables:
        return {}
    table = value_table(variables, relevant)
    if variables.keys() <= elsewhere.keys():
        table = np.concatenate([table, np.stack([elsewhere[name] for name in variables], 1)])
    table = table[distinct_rows([table])[0]]
    table = table[np.lexsort(table.T[::-1])]
    return {k: Covariate(table[:, i], v.levels) for i, (k, v) in enumerate(variables.items())}
