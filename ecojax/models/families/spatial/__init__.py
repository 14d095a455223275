"""Spatial capture-recapture, and its declaration."""

from ecojax._units import SQUARE_METRES
from ecojax.models._declaration import Declaration, Option
from ecojax.models.families._spatial_captures_kind import SPATIAL_CAPTURES

SCR = Declaration(
    "scr",
    f"{__name__}._scr",
    SPATIAL_CAPTURES,
    ("density", "detection", "hazard", "sigma", "shape", "membership"),
    (
        Option("buffer", "X", "For scr: how far from the detectors centres may be.", float),
        Option("mask", "FILE", "For scr: the points at which centres may be."),
        Option("spacing", "X", "For scr: the distance between the mask's points.", float),
        Option(
            "detection_function",
            "NAME",
            "For scr (half_normal).",
            choices=("half_normal", "hazard_rate", "exponential"),
        ),
        Option("likelihood", "NAME", "For scr (full).", choices=("full", "conditional")),
        Option("classes", "COLUMN", "For scr: a class, such as sex, that may be unknown."),
        Option("mixtures", "N", "The number of classes of `mixture` (2).", int),
        Option("area_unit", "UNIT", "What a density is per (ha).", choices=tuple(SQUARE_METRES)),
    ),
    f"{__name__}._planned:planned_study",
)
