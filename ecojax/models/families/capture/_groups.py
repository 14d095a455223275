"""The kinds of animal whose numbers are estimated apart, since the formulas tell them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.data._places import variation
from ecojax.formulas._levels import label
from ecojax.models._family import require
from ecojax.models._options import spelled
from ecojax.models.terms._grid import Grid

# A number with more values than this measures each animal, and so does a label with that many.
_MOST_NUMBERS, _MOST_GROUPS = 10, 100


@dataclass(frozen=True)
class Groups:
    names: tuple[str, ...]
    #: Each group's values of the covariates.
    keys: list[tuple[object, ...]]
    #: The group of each row, the first row of each group, and the animals in each.
    of_row: np.ndarray
    leaders: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, data: Captures, used: Sequence[str]) -> Self:
        """By those of the `used` covariates that differ among animals."""
        variables, rows, statistics = {}, len(data._y), data._statistics
        for name in used:
            key = spelled(name, data._variables)
            if key is None and name == "individual":
                raise _unknown(data, name)
            variable = (
                None if key is None else statistics.covariate(name, data._variables[key], rows)
            )
            if variable is not None and statistics.any(len(variable.values) > 1):
                values = np.broadcast_to(variable.values, (rows, variable.values.shape[1]))
                measured = variable.levels is None and len(np.unique(values)) > _MOST_NUMBERS
                if not measured and (change := variation(data, variable)):
                    raise ValueError(
                        f"{data._source}: jolly_seber counts the animals in lasting groups, but "
                        f"`{name}` changes: {change}. Give each animal one value, or use cjs."
                    )
                if measured or (np.nan_to_num(values) != np.nan_to_num(values[:, :1])).any():
                    raise _unknown(data, name)
                if (gaps := np.isnan(values[:, 0])).any():
                    raise ValueError(
                        f"{data._source}, {data._where(int(gaps.argmax()))}: `{name}` is missing, "
                        "but every animal has to be counted in a group. Fill the gaps."
                    )
                variables[name] = Covariate(values[:, 0], variable.levels)
        if variables and data._processes > 1:
            raise ValueError("Across processes, jolly_seber takes no covariates of the animals.")
        table = np.column_stack([np.zeros(rows), *(one.values for one in variables.values())])
        _, leaders, of_row = np.unique(table, return_index=True, return_inverse=True, axis=0)
        if len(leaders) > _MOST_GROUPS:
            raise _unknown(data, "`, `".join(variables))
        columns = [np.asarray(one.column(), object)[leaders] for one in variables.values()]
        seen = statistics.sum([np.bincount(of_row.ravel(), data._counts)], axis=0)
        return cls(
            tuple(variables), list(zip(*columns, strict=True)), of_row.ravel(), leaders, seen
        )

    def grid(self) -> Grid:
        """For a count on the log scale, with the factor `group`."""
        labels = tuple(", ".join(map(label, key)) for key in self.keys)
        design = {"group": lambda: Covariate(self.of_row.astype(float), labels)} if labels else {}
        return Grid("log", np.ones(len(self.of_row), bool), design, lambda _: None, "group")

    def index(self, times: pd.Index | None) -> pd.Index:
        """Of a table by group, and then perhaps by time."""
        if not self.names:
            return pd.RangeIndex(1) if times is None else times
        frame = pd.DataFrame(self.keys, columns=list(self.names))
        frame = frame if times is None else frame.merge(times.to_frame(index=False), how="cross")
        return frame.set_index(list(frame)).index


def listed(data: Captures, by: Any) -> list[str]:
    """The option `by`, checked."""
    require(data, Captures, "jolly_seber", "read_captures")
    names = list(by) if isinstance(by, list | tuple) else [by]
    known = [name for name, variable in data._variables.items() if len(variable.values) > 1]
    for name in (name for name in names if not isinstance(name, str) or name not in known):
        raise ValueError(
            f"`by` names {name!r}, but takes covariates of the animals. Those of {data._source}: "
            f"{', '.join(known) or 'none'}."
        )
    return names


def _unknown(data: Captures, name: str) -> ValueError:
    return ValueError(
        f"{data._source}: `{name}` differs from animal to animal, and is unknown for those never "
        "seen, whom jolly_seber counts. Cut it into a few lasting groups, use `mixture`, or fit "
        "cjs or robust_design, whose abundance() takes any covariate."
    )
