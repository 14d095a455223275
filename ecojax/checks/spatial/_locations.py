"""Where a ready model's rows lie: by a field, by the covariates' names, or as the user says."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecojax.data._records import Records
from ecojax.data._values import brief
from ecojax.data.spatial._coordinates import coordinate_names, look_like_degrees
from ecojax.models._options import spelled
from ecojax.models.problem._interface import ModelProblem

_EARTH_RADIUS = 6371.0088  # The mean, in km.


class Locations(NamedTuple):
    """The place of each counted row on a plane."""

    names: tuple[str, str]
    #: Shaped (rows, 2), with NaN for a gap.
    points: np.ndarray
    #: Whether the covariates are longitude and latitude, which have been projected to km.
    projected: bool
    #: Whether nothing but their names says that they are coordinates.
    guessed: bool

    @property
    def axes(self) -> tuple[str, str]:
        """The labels of the columns of `points`."""
        return ("km east", "km north") if self.projected else self.names

    @property
    def unit(self) -> str:
        """That of a distance, for a label."""
        return "km" if self.projected else f"units of {self.names[0]}"


def find(problem: ModelProblem, names: Sequence[str] | None) -> Locations | None:
    """The rows' locations by the covariates in `names`, or by any that the model has."""
    data = problem.dataset
    if names is not None:
        if not isinstance(names, list | tuple) or [type(name) for name in names] != [str, str]:
            raise ValueError(
                "`coordinates` takes the names of two covariates, such as ('easting', "
                f"'northing'), not {names!r}."
            )
        return _of(_dataset(problem), names, guessed=False)
    if data is None:
        return None
    # A field may rescale its coordinates. The covariates' own units suit every model of the data.
    fields = [one.group for one in problem.effects if one.coordinate_names and len(one.group) == 2]
    for pair in (*fields, *_usual_pairs(data)):
        try:
            return _of(data, pair, guessed=pair not in fields)
        except ValueError:  # They do not locate the rows.
            continue
    return None


def require(problem: ModelProblem, names: Sequence[str] | None) -> Locations:
    """As `find`, but a model without coordinates is refused."""
    data = _dataset(problem)
    if (found := find(problem, names)) is None:
        raise ValueError(
            f"{data._source} has no pair of covariates that are known to locate its rows, such as "
            "easting and northing. Name the two with coordinates=('a', 'b'). Its covariates are: "
            f"{brief(data._variables, 30) or 'none'}."
        )
    return found


def _dataset(problem: ModelProblem) -> Records:
    if problem.dataset is None:
        raise ValueError(
            "Coordinates are covariates of the data of a ready model, from ecojax.models. A "
            "hand-written model has none: map its residuals() yourself."
        )
    return problem.dataset


def _is_angle(name: str) -> bool:
    """Whether the name alone says that a coordinate is in degrees."""
    return look_like_degrees(0, 0, [name])


def _usual_pairs(data: Records) -> list[tuple[str, str]]:
    """The covariates with the usual names of coordinates on a plane, and then on the globe."""
    kinds = ([name for name in data._variables if _is_angle(name) == own] for own in (False, True))
    return [pair for names in kinds if (pair := coordinate_names(names))]


def _of(data: Records, given: Sequence[str], *, guessed: bool) -> Locations:
    first, second = (_covariate(data, name) for name in given)
    if first == second:
        raise ValueError(f"`coordinates` names `{first}` twice. It needs two covariates.")
    named = _is_angle(first) and _is_angle(second)
    if named and "lat" in first.casefold():
        first, second = second, first
    points = np.column_stack([_by_row(data, first), _by_row(data, second)])
    points[~np.isfinite(points).all(1)] = np.nan
    projected = named and look_like_degrees(points[:, 0], points[:, 1], (first, second))
    return Locations((first, second), project(points) if projected else points, projected, guessed)


def _covariate(data: Records, name: str) -> str:
    if (found := spelled(name, data._variables)) is None:
        raise ValueError(
            f"`coordinates` names `{name}`, but the covariates of {data._source} are: "
            f"{brief(data._variables, 30) or 'none'}."
        )
    return str(found)


def _by_row(data: Records, name: str) -> np.ndarray:
    """A coordinate's one value in each counted row."""
    variable = data._variables[name]
    if variable.levels is not None:
        raise ValueError(
            f"{data._source}: `{name}` has the labels {brief(variable.levels, 4)}, but a "
            "coordinate is a number. Mend the cells that are text."
        )
    values = variable.values.reshape(len(variable.values), -1)
    low, high = np.fmin.reduce(values, 1), np.fmax.reduce(values, 1)
    if (low < high).any():
        raise ValueError(
            f"{data._source}, {data._where(int((low < high).argmax()))}: `{name}` varies within "
            "the record, but a coordinate has one value for each row. Name other `coordinates`."
        )
    return np.broadcast_to(low, len(data._y))


def project(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes in km, by the azimuthal equidistant projection about their centre.

    Within 1,500 km of the centre, distances are right to 1%.
    """
    lon, lat = np.radians(degrees).T
    sphere = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = np.nansum(sphere, 0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    # Sums by row, unlike a matrix product, round alike for rows at one place.
    across, along, height = ((sphere * axis).sum(1) for axis in (east, np.cross(up, east), up))
    angle = np.arctan2(np.hypot(across, along), height)
    return _EARTH_RADIUS * np.column_stack([across, along]) / np.sinc(angle / np.pi)[:, None]
