"""The masks of a study's sessions: made from a buffer, or read from a frame, an array or a file."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ecojax._units import SQUARE_METRES
from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate
from ecojax.data._frames import as_pandas
from ecojax.data._join import match_labels
from ecojax.data._spelling import fold
from ecojax.data._values import brief, covariate, floats
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.data.readers.layouts._covariates import read_covariates
from ecojax.data.readers.spatial._tables import points_of, spatial_table, take_coordinates, texts_of
from ecojax.data.spatial._coordinates import look_like_degrees
from ecojax.data.spatial._mask import Mask, grid_spacing, nearest, positive_length

#: The entry by which `Masks.pack` is known.
_PACKED = "distinct_masks"


@dataclass(frozen=True, eq=False)
class Masks:
    """The mask of each session. All have the same covariates, with the same levels."""

    #: The distinct ones.
    masks: tuple[Mask, ...]
    #: Each session's position among them.
    of_session: np.ndarray
    #: The metres in a unit of the coordinates.
    metres: float
    #: The buffer, if they were made from one.
    buffer: float | None = None

    @property
    def cell_hectares(self) -> np.ndarray:
        """The area of one cell in each of the `masks`."""
        sides = np.array([mask.spacing for mask in self.masks]) * self.metres
        return np.asarray(sides**2 / SQUARE_METRES["ha"])

    def pack(self) -> dict[str, Any]:
        """Plain values and arrays, which `masks_for` takes as its `mask`."""
        own = [
            {
                "points": mask.points,
                "spacing": mask.spacing,
                "covariates": [
                    {"name": name, "values": one.values, "levels": one.levels and list(one.levels)}
                    for name, one in mask.covariates.items()
                ],
            }
            for mask in self.masks
        ]
        return {_PACKED: own, "of_session": self.of_session.tolist(), "buffer": self.buffer}

    @classmethod
    def unpack(cls, saved: Mapping[str, Any], metres: float) -> "Masks":
        """The inverse of `pack`."""
        masks = []
        for own in saved[_PACKED]:
            covariates = {
                one["name"]: Covariate(one["values"], one["levels"] and tuple(one["levels"]))
                for one in own["covariates"]
            }
            masks.append(Mask(own["points"], own["spacing"], covariates))
        return cls(tuple(masks), np.array(saved["of_session"], int), metres, saved["buffer"])


@dataclass(frozen=True, eq=False)
class _Points:
    """The rows of a mask's table, before they are known to be a grid."""

    points: np.ndarray
    covariates: dict[str, Covariate]
    origin: Origin
    session: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "_Points":
        own = {name: Covariate(v.values[rows], v.levels) for name, v in self.covariates.items()}
        return _Points(self.points[rows], own, self.origin.take(rows))


def masks_for(
    data: SpatialCaptures,
    *,
    buffer: float | None = None,
    mask: object = None,
    spacing: float | None = None,
    used: Collection[str] | None = None,
) -> Masks:
    """The masks that a model's options give.

    `mask` is one source for all sessions, which may have a column of the session, or a list or a
    mapping with a source for each. A gap is refused in the covariates that are `used`, by default
    in all.
    """
    if isinstance(mask, Mapping) and _PACKED in mask:
        mask = Masks.unpack(mask, data._metres)
    if isinstance(mask, Masks):
        if len(mask.of_session) != len(data.sessions):
            raise ValueError("The mask was made for data with another number of sessions.")
        return mask
    if mask is None:
        if buffer is None:
            raise ValueError(_without_mask(data))
        each = data._buffer_masks(buffer, spacing)
        distinct = tuple(dict.fromkeys(each))
        places = np.array([distinct.index(one) for one in each])
        return Masks(distinct, places, data._metres, float(buffer))
    if buffer is not None:
        raise ValueError("Give `buffer` or `mask`, but not both: a buffer is one way to a mask.")
    parts, places = _by_session(mask, data)
    for session, place in enumerate(places):
        _check_overlap(parts[place], data, session)
    masks = Masks(tuple(_as_mask(part, spacing, used) for part in parts), places, data._metres)
    for session, place in enumerate(places):
        _doubt_cover(masks.masks[place], parts[place].origin.source, data, session)
    return masks


def read_mask(
    source: object, spacing: float | None = None, used: Collection[str] | None = None
) -> Mask:
    """One mask from a frame, a mapping of columns, an array or a file."""
    return _as_mask(_read(source), spacing, used)


def _without_mask(data: SpatialCaptures) -> str:
    sigma, advice = data._movement(), ""
    if sigma > 0:
        advice = (
            f" The recaptures suggest that sigma is {sigma:.3g} {data.units} or more, so try "
            f"buffer={float(f'{5 * sigma:.2g}'):g}."
        )
    return (
        "Give `buffer`, the farthest from the detectors that the centre of a detected animal could "
        f"be, or a `mask`. A buffer should be at least 4 times sigma.{advice}"
    )


def _read(source: Any, session_names: Collection[str] = ()) -> _Points:
    source = as_pandas(source)
    if isinstance(source, Mapping):
        source = pd.DataFrame(source)
    is_array = isinstance(source, list | tuple) or hasattr(source, "__array__")
    if is_array and not isinstance(source, pd.DataFrame):
        array = floats(source, "mask")
        if array.shape[1:] != (2,):
            raise ValueError(
                f"`mask` has shape {array.shape}, but needs (points, 2), for x and y. Give a mask "
                "with covariates as a data frame."
            )
        source = pd.DataFrame(array, columns=["x", "y"])
    table = spatial_table(source, {"covariates": None}, (0, 1), "the mask")
    if not (columns := take_coordinates(table)):
        if table.layout != "bare" or len(table.columns) < 2:
            names = brief(column.name for column in table.columns)
            raise table.error(f"a mask needs the columns `x` and `y`, but this has {names}.")
        columns = table.take(*table.columns[:2])
    sessions = table.take(*table.named(*session_names)[:1])
    session = texts_of(sessions[0]) if sessions else None
    return _Points(points_of(columns), read_covariates(table), table.origin, session)


def _by_session(given: Any, data: SpatialCaptures) -> tuple[list[_Points], np.ndarray]:
    """The distinct tables of points, and each session's position among them."""
    count = len(data.sessions)
    if isinstance(given, list | tuple) and given and all(map(_is_source, given)):
        if len(given) not in (1, count):
            raise ValueError(f"`mask` lists {len(given)} masks, but there are {count} sessions.")
        given = given[0] if len(given) == 1 else dict(zip(data.sessions, given, strict=True))
    if isinstance(given, Mapping) and given and all(map(_is_source, given.values())):
        labels, parts = list(given), _alike([_read(source) for source in given.values()])
    else:
        whole = _read(given, {"session", fold(data._origin.keys.get("session", "session"))})
        if whole.session is None:
            return [whole], np.zeros(count, int)
        codes, labels = pd.factorize(whole.session)
        parts = [whole.take(np.flatnonzero(codes == code)) for code in range(len(labels))]
    places = match_labels(pd.Series(data.sessions, dtype=object), list(labels))
    if (places < 0).any():
        raise ValueError(
            f"`mask` has no points for session {data.sessions[places.argmin()]}, but only for "
            f"{brief(labels)}. Add them, or give one mask without sessions for all."
        )
    return [parts[place] for place in places], np.arange(count)


def _is_source(value: object) -> bool:
    """Whether an item is a whole mask, and not one of its points or columns."""
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
    return not isinstance(value, int | float) and len(getattr(value, "shape", "..")) == 2


def _alike(parts: list[_Points]) -> list[_Points]:
    """The tables of several sessions, with the same levels in each factor."""
    names = parts[0].covariates.keys()
    if odd := next((part for part in parts if part.covariates.keys() != names), None):
        raise ValueError(
            f"The masks of all sessions need the same covariates, but one has {brief(names)} and "
            f"another {brief(odd.covariates)}."
        )
    ends = np.cumsum([len(part.points) for part in parts])[:-1]
    result: list[dict[str, Covariate]] = [{} for _ in parts]
    for name in names:
        whole = covariate(pd.concat(pd.Series(p.covariates[name].column()) for p in parts), name)
        for own, values in zip(result, np.split(whole.values, ends), strict=True):
            own[name] = Covariate(values, whole.levels)
    return [replace(part, covariates=own) for part, own in zip(parts, result, strict=True)]


def _as_mask(part: _Points, spacing: float | None, used: Collection[str] | None) -> Mask:
    """Refuse points that cannot stand for equal cells of habitat."""
    points, origin = part.points, part.origin
    if (repeats := pd.DataFrame(points).duplicated().to_numpy()).any():
        row = repeats.argmax()
        first = (points == points[row]).all(1).argmax()
        raise origin.error(
            row,
            f"the point ({brief(points[row])}) repeats {origin.where(first)}, so its cell would "
            "count twice. Keep one, or if they are of two sessions, add a column `session`.",
        )
    for name, value in part.covariates.items():
        if (used is None or name in used) and (gaps := np.isnan(value.values)).any():
            raise origin.error(
                gaps.argmax(),
                f"`{name}` is missing, as it is at {gaps.sum():,} of the mask's {len(gaps):,} "
                "points. Fill it in, or leave out the points that are not habitat.",
            )
    found = grid_spacing(points)
    if spacing is None:
        if found is None:
            raise ValueError(
                f"{origin.source}: the mask's points are not on a square grid, so the area that "
                "each stands for is unknown. Put them on one, or if each stands for the same area, "
                "give the square root of that as `spacing`."
            )
        return Mask(points, found, part.covariates)
    spacing = positive_length(spacing, "spacing")
    apart = found or (float(np.median(nearest(points))) if len(points) > 1 else spacing)
    # Scattered points are about half as far from their neighbours as those of a grid.
    low, high = (0.98, 1.02) if found else (0.3, 1.5)
    if not low <= apart / spacing <= high:
        raise ValueError(
            f"{origin.source}: `spacing` is {spacing:g}, but the mask's points are {apart:g} "
            "apart, so its area would be wrong. Correct `spacing`, or for a grid leave it out."
        )
    return Mask(points, spacing, part.covariates)


def _span(points: np.ndarray) -> str:
    low, high = points.min(0), points.max(0)
    return ", ".join(f"{axis} {low[j]:.8g} to {high[j]:.8g}" for j, axis in enumerate("xy"))


def _of_session(data: SpatialCaptures, session: int) -> str:
    return f" of session {data.sessions[session]}" if len(data.sessions) > 1 else ""


def _check_overlap(part: _Points, data: SpatialCaptures, session: int) -> None:
    """Refuse a mask that is somewhere else than the detectors, or in another unit."""
    points, detectors = part.points, data._xy[data._layouts[session]]
    away = nearest(detectors, points)
    own, theirs = (np.hypot(*np.ptp(one, axis=0)) for one in (points, detectors))
    step = np.median(nearest(points)) if len(points) > 1 else np.inf
    if away.min() > max(2 * step, theirs) or np.median(away) > max(2 * step, own):
        degrees = " It seems to be in degrees." if look_like_degrees(*points.T) else ""
        raise ValueError(
            f"{part.origin.source}: the mask ({_span(points)}) is far from the detectors"
            f"{_of_session(data, session)} ({_span(detectors)}).{degrees} Give both in the same "
            "projection and unit, and check that x and y are not swapped."
        )


def _doubt_cover(mask: Mask, source: str, data: SpatialCaptures, session: int) -> None:
    """Detectors may stand outside the habitat, but most of them seldom do."""
    outside = nearest(data._xy[data._layouts[session]], mask.points) > 2 * mask.spacing
    if outside.mean() > 0.5:
        warnings.warn(
            f"{source}: {outside.sum():,} of the {len(outside):,} detectors"
            f"{_of_session(data, session)} are outside the mask. That is right only if no animal "
            "can have its centre near them. Check that both have the same projection and unit.",
            stacklevel=4,
        )
