"""The units of a distance survey: of its distances, of its lines' lengths, and of areas."""

import re
from typing import Literal, NamedTuple

import numpy as np

from ecojax._units import METRES, SQUARE_METRES

DistanceUnit = Literal["m", "km", "cm", "ft", "yd", "mi", "nmi"]
AreaUnit = Literal["ha", "km2", "m2", "acre", "mi2", "nmi2"]

_NAMES = {
    "m": "metres",
    "km": "kilometres",
    "cm": "centimetres",
    "ft": "feet",
    "yd": "yards",
    "mi": "miles",
    "nmi": "nautical miles",
    "ha": "hectare",
    "km2": "square kilometre",
    "m2": "square metre",
    "acre": "acre",
    "mi2": "square mile",
    "nmi2": "square nautical mile",
}
# Few surveys have lines this many kilometres long, or strips this many kilometres wide.
_LONG, _WIDE = 200, 10
_OTHER_UNIT = re.compile(
    r"(?<![a-z])(km|cm|ft|feet|yd|yards?|n?mi|nm|miles?|kilomet[a-z]*)(?![a-z])"
)


class Units(NamedTuple):
    """Each is a key of `METRES` or `SQUARE_METRES`."""

    distance: str
    #: None for points.
    length: str | None
    area: str

    def describe(self) -> str:
        """Its line of a model's printout."""
        lengths = "" if self.length is None else f"lengths in {_NAMES[self.length]}, "
        return (
            f"  distances and sigma in {_NAMES[self.distance]} ({self.distance}), {lengths}"
            f"density per {_NAMES[self.area]} ({self.area})"
        )

    def options(self) -> dict[str, str | None]:
        """The arguments of `distance` that state them."""
        return {"distance_unit": self.distance, "length_unit": self.length, "area_unit": self.area}

    def per_area_in(self, column: str) -> float:
        """The factor to the unit of area, from any other that a name like `area_km2` states."""
        unit = re.sub(r"^.*area|[\W_]+|s$", "", column.casefold().replace("²", "2"))
        return SQUARE_METRES.get(unit, SQUARE_METRES[self.area]) / SQUARE_METRES[self.area]

    def covered(
        self, transect_type: str, left: float, width: float, lengths: np.ndarray | None
    ) -> np.ndarray:
        """The area between two distances: on both sides of each line, or around each point.

        For points, `lengths` are the numbers of surveys of each, or None for one point.
        """
        metres, times = METRES[self.distance], np.ones(1) if lengths is None else lengths
        if transect_type == "point":
            return np.pi * (width**2 - left**2) * metres**2 * times / SQUARE_METRES[self.area]
        along = times * METRES[self.length or self.distance]
        return 2 * (width - left) * metres * along / SQUARE_METRES[self.area]


def unit_in_name(column: str) -> str | None:
    """The unit with which a column's name ends, as `length_km` does."""
    words = re.findall("[a-z]+", column.lower())
    return words[-1] if len(words) > 1 and words[-1] in METRES else None


def resolve_units(
    distance_unit: str | None,
    length_unit: str | None,
    area_unit: str | None,
    *,
    width: float,
    lengths: np.ndarray | None,
    column: str = "length",
) -> Units:
    """The units as stated. One that is not is metres if the numbers leave no real doubt.

    `lengths` is None for points, and `column` names them in a refusal.
    """
    for option, unit, known in (
        ("distance_unit", distance_unit, METRES),
        ("length_unit", length_unit, METRES),
        ("area_unit", area_unit, SQUARE_METRES),
    ):
        if unit is not None and not (isinstance(unit, str) and unit in known):
            raise ValueError(f"`{option}` must be one of {', '.join(known)}, not {unit!r}.")
    if lengths is None:
        if length_unit is not None:
            raise ValueError("A point has no length, so leave `length_unit` out.")
        if distance_unit is None and width < 1:
            raise ValueError(
                f"The distances reach only {width:g}, so they may not be metres. State their unit, "
                "as in distance_unit='km'."
            )
        return Units(distance_unit or "m", None, area_unit or "ha")
    length_unit = length_unit or unit_in_name(column)
    distances_known = distance_unit is not None or (width >= _WIDE and length_unit in (None, "m"))
    lengths_known = length_unit is not None or (
        distance_unit in (None, "m")
        and np.median(lengths) >= max(_LONG, 2 * width)
        and not _OTHER_UNIT.search(column.lower())
    )
    if not (distances_known and lengths_known):
        span = " to ".join(dict.fromkeys(f"{one:g}" for one in (lengths.min(), lengths.max())))
        raise ValueError(
            f"The lines' lengths (`{column}`: {span}) and the distances (up to {width:g}) could be "
            "in different units, and density depends on both. State `distance_unit` and "
            f"`length_unit`, as in distance_unit={distance_unit or 'm'!r}, "
            f"length_unit={length_unit or 'km'!r}. The units are {', '.join(METRES)}."
        )
    return Units(distance_unit or "m", length_unit or "m", area_unit or "ha")
