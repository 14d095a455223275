"""The tables and figures of where animals are: the density surface, and the activity centres."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from ecojax.models._model import ReadyModel
from ecojax.models._options import switch
from ecojax.models._quantities import COLUMNS, Estimates
from ecojax.models._row_quantities import RowEstimand, RowQuantity
from ecojax.models.families.spatial import _density
from ecojax.models.families.spatial._base import DetectorFamily

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SESSIONS = 12


def density_surface(model: ReadyModel, estimates: Estimates, level: float) -> pd.DataFrame:
    """The expected density at each point of each session's mask."""
    family = cast(DetectorFamily, model._family)
    sessions = list(range(len(family.seen)))
    masks = [family.masks[session] for session in sessions]
    sizes = [len(mask) for mask in masks]
    if family.full:
        at = _density.density_at(model, masks, sessions)
        quantity = RowQuantity.of_parameter("density", at.predictor)
        rows = RowEstimand(quantity, at.index, [at], None, np.arange(len(at.index)), None)
        values = estimates.table(rows, level).to_numpy()
    else:
        means = estimates.table(_density.density(model), level)
        values = means[COLUMNS].to_numpy().repeat(sizes, 0)
    keys = {"session": family.session_index.repeat(sizes)} if len(sessions) > 1 else {}
    index = _index(keys | {"point": np.concatenate([np.arange(size) for size in sizes])})
    points = np.concatenate([mask.points for mask in masks])
    table = pd.DataFrame(np.c_[points, values], index, ["x", "y", *COLUMNS])
    return table.assign(unit=f"per {family.area_unit}")


def activity_centers(model: ReadyModel, estimates: Estimates, by_point: bool) -> pd.DataFrame:
    """The mean and the spread of each animal's centre, or its chance at each point."""
    family, data = cast(DetectorFamily, model._family), model.data
    by_point, probs = switch("by_point", by_point), _probs(model, estimates)
    masks = [family.masks[session] for session in data._session]
    name = data._variables.get(data._origin.keys.get("animal", "animal"))
    animals = np.arange(len(probs)) if name is None else np.ravel(name.column())
    keys = {"session": family.session_index[data._session]} if len(family.seen) > 1 else {}
    keys |= {"animal": pd.Index(animals)}
    own = [row[: len(mask)] for row, mask in zip(probs, masks, strict=True)]
    if by_point:
        sizes = [len(row) for row in own]
        keys = {key: labels.repeat(sizes) for key, labels in keys.items()}
        index = _index(keys | {"point": np.concatenate([np.arange(size) for size in sizes])})
        values = np.c_[np.concatenate([mask.points for mask in masks]), np.concatenate(own)]
        return pd.DataFrame(values, index, ["x", "y", "probability"])
    rows = []
    for row, mask in zip(own, masks, strict=True):
        mean = row @ mask.points
        rows.append([*mean, *np.sqrt(row @ (mask.points - mean) ** 2)])
    return pd.DataFrame(rows, _index(keys), ["x", "y", "x_sd", "y_sd"])


def _probs(model: ReadyModel, estimates: Estimates) -> np.ndarray:
    """By animal and point, and NaN for an animal that was dropped. Each row sums to 1 exactly."""
    probs = np.array(estimates.state_probs(), float)
    probs[np.isnan(model._y).all((1, 2))] = np.nan
    return np.asarray(probs / probs.sum(1, keepdims=True))


def _index(keys: Mapping[str, object]) -> pd.Index:
    """One whose levels are in the order of the rows, in which pandas can look a key up."""
    if len(keys) == 1:
        ((name, labels),) = keys.items()
        return pd.Index(labels, name=name)
    codes, levels = zip(*(pd.factorize(pd.Index(one)) for one in keys.values()), strict=True)
    return pd.MultiIndex(levels, codes, names=list(keys))


def _panels(family: DetectorFamily, title: str) -> tuple[dict[str, int], str]:
    """The sessions to draw, by their titles, and the figure's."""
    labels = family.data.sessions
    if len(labels) > _MOST_SESSIONS:
        title += f"\nThe first {_MOST_SESSIONS} of {len(labels)} sessions. The table has them all."
    names = [f"session {label}" for label in labels] if len(labels) > 1 else [""]
    return {name: place for place, name in enumerate(names[:_MOST_SESSIONS])}, title


def _remarks(heading: str, title: str) -> str:
    """A heading, with what the usual `title` says after its own first line."""
    return "\n".join([heading, *title.splitlines()[1:]])


def surface_figure(model: ReadyModel, estimates: Estimates, level: float, title: str) -> "Figure":
    from ecojax.plots._maps import Layer, maps  # matplotlib is slow to import.

    family, data = cast(DetectorFamily, model._family), model.data
    table = density_surface(model, estimates, level)[["x", "y", "estimate", "se"]].to_numpy()
    parts = np.split(table, np.cumsum([len(family.masks[s]) for s in range(len(family.seen))]))
    heading = "Expected density and its standard error, with the detectors as crosses"
    panels, title = _panels(family, _remarks(heading, title))
    alike = all(np.array_equal(one, parts[0], equal_nan=True) for one in parts[:-1])
    if len(panels) > 1 and alike and (data._layouts == data._layouts[0]).all():
        panels = {"every session": 0}
    layers = {
        key: Layer(parts[s][:, 0], parts[s][:, 1], parts[s].T[2:], data._xy[data._layouts[s]])
        for key, s in panels.items()
    }
    name = f"animals per {family.area_unit}"
    return maps(layers, name=name, x=f"x ({data.units})", y=f"y ({data.units})", title=title)


def centers_figure(model: ReadyModel, estimates: Estimates, level: float, title: str) -> "Figure":
    from ecojax.plots._centers import Centers, centers  # matplotlib is slow to import.

    family, data, probs = cast(DetectorFamily, model._family), model.data, _probs(model, estimates)
    sessions, title = _panels(family, _remarks("Activity centres, given the records", title))
    panels = {}
    for key, session in sessions.items():
        mask, rows = family.masks[session], (data._session == session) & ~np.isnan(probs[:, 0])
        own, detectors = probs[rows, : len(mask)], data._xy[data._layouts[session]]
        panels[key] = Centers(mask.points, family.area[session, 0], own, detectors)
    return centers(panels, unit=data.units, area_unit=family.area_unit, title=title)
