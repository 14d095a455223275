"""The cells in which a parameter has a value, and the values that variables take in them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.formulas._cells import serving

Link = Literal["logit", "log", "multinomial logit"]
Variables = Mapping[str, Covariate]
#: From the variables in some cells, a parameter's link in each.
Start = Callable[[Variables], np.ndarray | float]


@dataclass(frozen=True, eq=False)
class Choice:
    """Rows of chances that sum to 1, for a multinomial logit. Parameters may share one.

    Its tables have an axis for each of `names`, which are factors of the design: that of the
    rows, if there are several, and that of the options, which is the grid's last axis.
    """

    names: tuple[str, ...]
    #: The option in each row that takes what the others leave.
    reference: np.ndarray
    #: The chances that the model itself sets, and NaN for the rest.
    held: np.ndarray | None = None

    def on(self, table: np.ndarray, variables: Variables) -> np.ndarray:
        """A table over the rows and options, spread over the cells of a grid."""
        return table[tuple(variables[name].values.astype(int) for name in self.names)]

    @classmethod
    def against_first(cls, name: str, size: int) -> Self:
        """One row, whose reference is its first option."""
        return cls((name,), np.arange(size) == 0)

    @classmethod
    def against_same(cls, size: int) -> Self:
        """Moves between states, whose reference is to stay."""
        return cls(("state", "to"), np.eye(size, dtype=bool))


@dataclass(frozen=True)
class Grid:
    """The cells in which a parameter has a value. The first axis is the rows."""

    link: Link
    #: The cells on which the records bear.
    relevant: np.ndarray
    #: The design variables, each computed only if it is asked for.
    design: Mapping[str, Callable[[], Covariate]]
    #: A covariate's values on this grid, or None if it varies in a way that the parameter cannot.
    place: Callable[[np.ndarray], np.ndarray | None]
    #: What a cell stands for, for errors.
    cell: str
    #: Whether the cells are the records' own, so that a gap costs one cell and not the row.
    drops_cells: bool = False
    #: With `drops_cells`: from its cells that have a gap, those of the records that depend on them.
    spoils: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: Whether its log link is that of an odds ratio, which takes the priors of a logit.
    odds: bool = False
    #: Whether it is a probability so near 1, as daily survival is, that plots need their own scale.
    near_one: bool = False
    #: For a multinomial logit. `own` marks the parameter's cells in its tables, if not all are.
    choice: Choice | None = None
    own: np.ndarray | None = None
    #: The cells that could matter with other records. The rest need no value.
    possible: np.ndarray | None = None
    #: The lengths of any axes, such as that of hidden states, along which `relevant` is constant.
    extent: tuple[int, ...] = ()
    #: For a log link, the mean and the standard deviation of the default prior of its level. A
    #: parameter with a unit takes the mean from the design, so that the unit does not matter.
    typical: float = 0.0
    typical_sd: float = 5.0
    #: Covariates that are not those of the records, such as a mask's, already on the grid.
    covariates: Mapping[str, Callable[[], Covariate]] = field(default_factory=dict)
    #: If the formulas set the meaning of its second axis, the place on it of each of some cells
    #: that all formulas share, or -1. Two models' grids are compared through these.
    places: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.relevant.shape, self.extent)

    @property
    def choice_names(self) -> tuple[str, ...]:
        """The design variables of the rows and the options of a multinomial logit, or none."""
        return () if self.choice is None else self.choice.names

    def inactive(self, variables: Variables) -> np.ndarray:
        """The cells without the formula: a choice's reference, and other parameters' own."""
        if self.choice is None:
            return np.array(False)
        return self.choice.on(self.choice.reference if self.own is None else ~self.own, variables)


class VariableSource(Protocol):
    """What a formula needs of its family, whose attributes of these names describe them."""

    data: Records
    reserved: ClassVar[tuple[str, ...]]
    by_species: ClassVar[tuple[str, ...]]
    implied: ClassVar[tuple[str, ...]]


def factor(labels: Any, axis: int, rank: int) -> Covariate:
    """A factor with one level for each place along an axis."""
    shape = [-1 if i == axis else 1 for i in range(rank)]
    return Covariate(np.arange(len(labels), dtype=float).reshape(shape), tuple(labels))


def value_table(variables: Variables, relevant: np.ndarray) -> np.ndarray:
    """A column for each variable, and a row for each `relevant` cell that has them all."""
    arrays = [variable.values for variable in variables.values()]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    cells = serving(relevant, shape)
    table = np.stack([np.broadcast_to(array, shape)[cells] for array in arrays], 1, dtype=float)
    return table[~np.isnan(table).any(1)]


def distinct_values(
    variables: Variables, relevant: np.ndarray, elsewhere: Mapping[str, np.ndarray]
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
