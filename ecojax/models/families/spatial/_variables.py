"""The variables that a spatial model's formulas use: its classes, and what cannot be used."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._values import brief, label
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.models._options import spelled

# A covariate with more values than this measures each animal.
_MOST_CLASSES = 10


def of_animals(data: SpatialCaptures) -> list[str]:
    """The names of the covariates that belong to the animals."""
    return [name for name in data._variables if name not in data._design]


def classes_of(
    data: SpatialCaptures, settings: Mapping[str, Any]
) -> tuple[str | None, tuple[Any, ...], np.ndarray]:
    """The name of any variable of classes, their labels, and each row's class or -1."""
    name, unknown = settings["classes"], np.full(len(data._y), -1)
    if name is None:
        labels: tuple[Any, ...] = tuple(range(1, settings.get("mixtures", 0) + 1))
        return "mixture" if labels else None, labels, unknown
    column = spelled(name, of_animals(data)) if isinstance(name, str) else None
    if column is None:
        raise ValueError(
            f"`classes` is {name!r}, but takes a covariate of the animals. Those of "
            f"{data._source}: {brief(of_animals(data)) or 'none'}."
        )
    variable = data._variables[column]
    values = np.broadcast_to(variable.values, (len(unknown), *variable.shape[1:]))
    low, high = (end.reduce(values.reshape(len(values), -1), 1) for end in (np.fmin, np.fmax))
    if (changes := low < high).any():
        raise ValueError(
            f"{data._source}, {data._where(int(changes.argmax()))}: `{name}` changes, but a class "
            "lasts for the session. Give the animal one value, or a gap if it is in doubt."
        )
    seen = np.unique(low[~np.isnan(low)])
    levels = variable.levels
    labels = tuple(label(one) if levels is None else levels[int(one)] for one in seen)
    if not 2 <= len(labels) <= _MOST_CLASSES:
        raise ValueError(
            f"{data._source}: `{name}` has {len(labels)} known values ({brief(labels) or 'none'}), "
            f"but `classes` needs 2 to {_MOST_CLASSES}. For classes that are never known, use "
            "`mixture`, and for a measurement, likelihood='conditional'."
        )
    return name, labels, np.where(np.isnan(low), -1, seen.searchsorted(low))


def shape_of(
    used: Collection[str], known: Mapping[str, Callable[[], Covariate]]
) -> tuple[int, ...]:
    """The shape of a grid with three axes on which the `used` ones of the `known` variables lie."""
    names = (spelled(name, known) for name in used)
    return np.broadcast_shapes((1, 1, 1), *(known[k]().shape for k in names if k is not None))


def check_used(
    data: SpatialCaptures, used: Mapping[str, Collection[str]], classes: str | None, *, full: bool
) -> None:
    """Refuse the covariates that the likelihood cannot take, and gaps in those of the design."""
    for part, names in used.items():
        for name in names:
            column = spelled(name, data._variables)
            if column in data._design:
                _check_gaps(data, column)
            elif column is None or (name == classes and part != "density"):
                continue
            elif classes is not None and column == spelled(classes, data._variables):
                raise ValueError(
                    f"density is that of all the classes together, so it cannot use `{name}`. "
                    "Their shares are the parameter `membership`."
                    if part == "density"
                    else f"A formula has `{name}`, and `classes` has `{classes}`. Spell both alike."
                )
            elif full and part == "detection":
                raise ValueError(
                    f"{data._source}: `{name}` differs from animal to animal, and is unknown for "
                    "those never detected, whom the full likelihood counts. Give "
                    f"likelihood='conditional', or for a few lasting classes, classes={name!r}."
                )


def _check_gaps(data: SpatialCaptures, name: str) -> None:
    if (gaps := np.isnan(data._design[name].values) & (data._effort > 0)).any():
        raise ValueError(
            f"{data._source}: `{name}` is missing for {data._in_words(*np.argwhere(gaps)[0])}, "
            "where the detector was working. Fill the gap, or set the effort there to 0."
        )
