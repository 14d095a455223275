"""The combinations of values that variables take, here and on other processes."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.formulas import _collective
from ecojax.formulas._cells import collapse
from ecojax.formulas._limits import MAX_COLUMNS


def _table(variables: Mapping[str, Covariate], reach: np.ndarray) -> np.ndarray:
    """A column for each variable, and a row for each cell in reach that has them all."""
    arrays = [variable.values for variable in variables.values()]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    cells = np.broadcast_to(collapse(reach, shape), shape)
    table = np.stack([np.broadcast_to(array, shape)[cells] for array in arrays], 1, dtype=float)
    return table[~np.isnan(table).any(1)]


def distinct(
    variables: Mapping[str, Covariate], reach: np.ndarray, elsewhere: Mapping[str, np.ndarray]
) -> dict[str, Covariate]:
    """The sorted combinations in the cells in `reach`, and in the rows of `elsewhere`."""
    if not variables:
        return {}
    table = _table(variables, reach)
    if variables.keys() <= elsewhere.keys():
        table = np.concatenate([table, np.stack([elsewhere[name] for name in variables], 1)])
    table = table[distinct_rows([table])[0]]
    table = table[np.lexsort(table.T[::-1])]
    return {k: Covariate(table[:, i], v.levels) for i, (k, v) in enumerate(variables.items())}


def is_discrete(variable: Covariate) -> bool:
    """Whether it has no more values on any process than a factor may have."""
    return bool(_collective.most(len(pd.unique(variable.values.ravel()))) <= MAX_COLUMNS + 1)


def only_elsewhere(
    variables: Mapping[str, Covariate], discrete: Collection[str], reach: np.ndarray
) -> dict[str, np.ndarray]:
    """The combinations of the `discrete` variables that only other processes have.

    Every other variable is at its mean in that combination, on the first process that has it.
    """
    table, keys = _table(variables, reach), np.isin(list(variables), list(discrete))
    own = table[:0]
    if len(table):
        first, kind = distinct_rows([table[:, keys]])
        own = table[first]
        for j in np.flatnonzero(~keys):
            means = np.bincount(kind, table[:, j]) / np.bincount(kind)
            own[:, j] = means.clip(table[:, j].min(), table[:, j].max())
    table = np.concatenate([own, *_collective.everyone(own)])
    if len(table):
        first = distinct_rows([table[:, keys]])[0]
        table = table[first[first >= len(own)]]
    return dict(zip(variables, table.T, strict=True))
