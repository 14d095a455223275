"""Simulated studies with known true values: one for each ready model, and two of other field data.

No animal or place in them is real. They are drawn in plain NumPy, without ecojax's likelihoods
or simulators, and a seed gives the same data on every version of NumPy.
"""

from ecojax.datasets._camera_traps import CameraStudy, camera_traps
from ecojax.datasets._captures import (
    cjs,
    hmm,
    jolly_seber,
    live_dead,
    multievent,
    multistate,
    robust_design,
)
from ecojax.datasets._cooccurrence import cooccurrence
from ecojax.datasets._distance import distance
from ecojax.datasets._durations import nest_survival, time_to_detection
from ecojax.datasets._multinomial import double_observer, removal
from ecojax.datasets._open_nmixture import open_nmixture
from ecojax.datasets._populations import closed, pradel
from ecojax.datasets._scr import SpatialStudy, scr
from ecojax.datasets._sightings import sightings
from ecojax.datasets._site_states import multiscale_occupancy, multistate_occupancy
from ecojax.datasets._spatial_occupancy import spatial_occupancy
from ecojax.datasets._study import Study
from ecojax.datasets._surveys import (
    community_occupancy,
    dynamic_occupancy,
    false_positive_occupancy,
    nmixture,
    occupancy,
    royle_nichols,
)
from ecojax.datasets._unseen_species import unseen_species

__all__ = [
    "CameraStudy",
    "SpatialStudy",
    "Study",
    "camera_traps",
    "cjs",
    "closed",
    "community_occupancy",
    "cooccurrence",
    "distance",
    "double_observer",
    "dynamic_occupancy",
    "false_positive_occupancy",
    "hmm",
    "jolly_seber",
    "live_dead",
    "multievent",
    "multiscale_occupancy",
    "multistate",
    "multistate_occupancy",
    "nest_survival",
    "nmixture",
    "occupancy",
    "open_nmixture",
    "pradel",
    "removal",
    "robust_design",
    "royle_nichols",
    "scr",
    "sightings",
    "spatial_occupancy",
    "time_to_detection",
    "unseen_species",
]
