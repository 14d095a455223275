"""Distance sampling, from counts in bands or from exact distances, and its declaration."""

from ecojax._units import METRES, SQUARE_METRES
from ecojax.models._declaration import Declaration, Option
from ecojax.models.families.distance._sightings_kind import SIGHTINGS
from ecojax.models.families.multinomial import MIXTURE
from ecojax.models.families.survey import _SURVEYS

_FUNCTIONS = ("half_normal", "hazard_rate", "exponential", "uniform")

DISTANCE = Declaration(
    "distance",
    f"{__name__}._distance",
    _SURVEYS,
    ("density", "sigma", "shape", "availability"),
    (
        Option("transect_type", "NAME", "For distance (line).", choices=("line", "point")),
        Option("detection_function", "NAME", "For distance (half_normal).", choices=_FUNCTIONS),
        Option("breaks", "LIST", "For distance: the edges of the bands.", list[float]),
        Option("width", "X", "For distance: leave out all that is farther.", float),
        Option("length", "COLUMN", "For distance: the length of each line, or one number."),
        Option("repeats", "COLUMN", "For distance: how many surveys the counts add up."),
        Option("group_size", "COLUMN", "For distance: the mean size of a transect's groups."),
        MIXTURE,
        Option("distance_unit", "UNIT", "That of the distances.", choices=tuple(METRES)),
        Option("length_unit", "UNIT", "That of the lines' lengths.", choices=tuple(METRES)),
        Option("area_unit", "UNIT", "What a density is per (ha).", choices=tuple(SQUARE_METRES)),
    ),
    f"{__name__}._distance:planned",
    other_data=(SIGHTINGS,),
)
