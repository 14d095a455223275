"""`SpatialCaptures` as the command line and saved files know them. Nothing here imports pandas."""

from ecojax._units import METRES
from ecojax.models._declaration import DataKind, Option

SPATIAL_CAPTURES = DataKind(
    "spatial_captures",
    "ecojax.data.kinds._spatial_captures:SpatialCaptures",
    "ecojax.data.readers.spatial._read_spatial_captures:read_spatial_captures",
    (
        Option("detectors", "FILE", "The table of detectors, or one for each session.", list[str]),
        Option("detector_type", "NAME", "What they are.", choices=("multi", "proximity", "count")),
        Option("detector", "COLUMN", "The label of the detector."),
        Option("coordinates", "LIST", "The columns of the detectors' x and y.", list[str]),
        Option("units", "UNIT", "That of the coordinates (m).", choices=tuple(METRES)),
        Option("effort", "FILE", "For detectors, a table of effort, or their column of it."),
        Option("session", "COLUMN", "The session's column or columns, or `false`.", list[str]),
        Option("sessions", "LIST", "The labels of all sessions, in order.", list[str]),
        Option("died", "COLUMN", "Deaths in traps, or `false`."),
        Option("detector_covariates", "LIST", "As --covariates, for the detectors.", list[str]),
        Option("detectors_sheet", "NAME", "The sheet of the detectors."),
        Option("detectors_object", "NAME", "Their object in an .RData file."),
    ),
)
