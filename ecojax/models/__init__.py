"""Ready models: data and formulas to a NumPyro model that all the fitters take."""

from ecojax.models._model import ReadyModel
from ecojax.models.families.capture._cjs import cjs
from ecojax.models.families.capture._hmm import hmm
from ecojax.models.families.capture._jolly_seber import jolly_seber
from ecojax.models.families.capture._live_dead import live_dead
from ecojax.models.families.capture._multievent import multievent
from ecojax.models.families.capture._multistate import multistate
from ecojax.models.families.capture._robust_design import robust_design
from ecojax.models.families.survey._community import community_occupancy
from ecojax.models.families.survey._dynamic_occupancy import dynamic_occupancy
from ecojax.models.families.survey._false_positive_occupancy import false_positive_occupancy
from ecojax.models.families.survey._nmixture import nmixture
from ecojax.models.families.survey._occupancy import occupancy
from ecojax.models.families.survey._royle_nichols import royle_nichols

__all__ = [
    "ReadyModel",
    "cjs",
    "community_occupancy",
    "dynamic_occupancy",
    "false_positive_occupancy",
    "hmm",
    "jolly_seber",
    "live_dead",
    "multievent",
    "multistate",
    "nmixture",
    "occupancy",
    "robust_design",
    "royle_nichols",
]

#: The functions, by the name under which a fit is saved.
_FAMILIES = {name: globals()[name] for name in __all__ if name != "ReadyModel"}
