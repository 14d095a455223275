"""Records as arrays and data frames. Nothing here imports JAX."""

from ecojax.data._pool import pool
from ecojax.data.kinds._captures import Captures
from ecojax.data.kinds._detection_times import DetectionTimes
from ecojax.data.kinds._nests import Nests
from ecojax.data.kinds._sightings import Sightings
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.data.kinds._surveys import Surveys
from ecojax.data.readers._read_captures import read_captures
from ecojax.data.readers._read_nests import read_nests
from ecojax.data.readers._read_sightings import read_sightings
from ecojax.data.readers._read_surveys import read_surveys
from ecojax.data.readers.camera._read_camera_traps import read_camera_traps
from ecojax.data.readers.spatial._read_spatial_captures import read_spatial_captures

__all__ = [
    "Captures",
    "DetectionTimes",
    "Nests",
    "Sightings",
    "SpatialCaptures",
    "Surveys",
    "pool",
    "read_camera_traps",
    "read_captures",
    "read_nests",
    "read_sightings",
    "read_spatial_captures",
    "read_surveys",
]
