"""Which columns are coordinates, their unit, and whether they look like degrees."""

import re
from collections.abc import Iterable

import numpy as np
import numpy.typing as npt

from ecojax._units import METRES
from ecojax.data._spelling import fold

_PREFIX = r"((utm(\d+[ns]?)?|coords?|trap|detector|point|map|site|station|gps|decimal)_?)?"
_LONGITUDE, _LATITUDE = (
    rf"{_PREFIX}({word})(_?(dd|deg(rees)?|wgs_?84))?"
    for word in ("lon|long|lng|longitude", "lat|latitude")
)
_AROUND = _PREFIX + r"({})(_?(coord\w*|utm|{}))?"
#: For each axis, the patterns of its column's name, the surest first.
_NAMES = tuple(
    (letter, _AROUND.format(f"{letter}|{word}(ing)?", "|".join(METRES)), f"utm_?{word[0]}", angle)
    for letter, word, angle in (("x", "east", _LONGITUDE), ("y", "north", _LATITUDE))
)


def look_like_degrees(x: npt.ArrayLike, y: npt.ArrayLike, names: Iterable[str] = ()) -> bool:
    """Whether points seem to be longitudes and latitudes, in either order, and not on a plane.

    They must be within the range of degrees. Then either the `names` of their columns say so, or
    they have fractions and lie in a patch that is tiny or well away from the origin. A local grid
    starts near its origin or has whole numbers, and a map projection has large ones.

    >>> look_like_degrees([-71.75, -71.70], [43.93, 43.96]), look_like_degrees([0, 90], [0, 90])
    (True, False)
    """
    points = np.column_stack([np.ravel(x), np.ravel(y)]).astype(float)
    points = points[np.isfinite(points).all(1)]
    if not len(points):
        return False
    smaller, larger = np.sort(np.abs(points).max(0))
    if smaller > 90 or larger > 360:
        return False
    if any(re.fullmatch(rf"({_LONGITUDE}|{_LATITUDE})(_\w+)?", fold(name)) for name in names):
        return True
    if (points % 0.5 == 0).all():
        return False
    low, high = points.min(0), points.max(0)
    extent, from_origin = (high - low).max(), np.maximum(low, -high).max()
    return bool(extent < 0.1 or from_origin > extent / 2)


def coordinate_names(names: Iterable[str]) -> tuple[str, str] | None:
    """The names of the eastward and the northward column, if a table has both."""
    names = list(names)
    found = [
        next((name for one in patterns for name in names if re.fullmatch(one, fold(name))), None)
        for patterns in _NAMES
    ]
    return None if found[0] is None or found[1] is None else (found[0], found[1])


def resolve_unit(units: object, points: np.ndarray, names: tuple[str, str], source: str) -> str:
    """The unit of the detectors' coordinates: as stated, as their `names` end, or else metres."""
    if units is not None:
        if not (isinstance(units, str) and units in METRES):
            raise ValueError(
                f"`units` must be one of {', '.join(METRES)}, not {units!r}. Degrees have to be "
                "projected first, to UTM for instance."
            )
        return units
    endings = {fold(name).rpartition("_")[2] for name in names}
    if len(endings) == 1 and endings <= METRES.keys():
        return endings.pop()
    if endings & METRES.keys():
        raise ValueError(
            f"{source}: the names `{names[0]}` and `{names[1]}` do not state the same unit. Give "
            "both in one unit, and state it, as in units='m'."
        )
    if look_like_degrees(points[:, 0], points[:, 1], names):
        spans = (
            f"`{name}` {own.min():.7g} to {own.max():.7g}"
            for name, own in zip(names, points.T, strict=True)
        )
        raise ValueError(
            f"{source}: the coordinates ({', '.join(spans)}) look like degrees of longitude and "
            "latitude, in which distances and areas would be wrong. Project them to metres, in "
            "UTM for instance. If they are on a plane already, state their unit, as in units='m' "
            "or units='km'."
        )
    return "m"
