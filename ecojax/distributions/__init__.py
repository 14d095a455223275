"""The likelihoods as NumPyro distributions. One event is one animal's or one site's record."""

from ecojax.distributions import _imports  # noqa: F401  # It must come before NumPyro's own.

# isort: split
from numpyro.distributions import BetaBinomial

from ecojax.distributions._beta_binomial import BetaBinomialProportion
from ecojax.distributions.base._marked import first_capture
from ecojax.distributions.capture._captures import CJS, Multistate
from ecojax.distributions.capture._closed_capture import ClosedCapture
from ecojax.distributions.capture._hmm import HMM
from ecojax.distributions.capture._nest_survival import NestSurvival
from ecojax.distributions.capture._pradel import Pradel
from ecojax.distributions.spatial._scr import SCR
from ecojax.distributions.survey._abundance import NMixture, RoyleNichols
from ecojax.distributions.survey._cooccurrence import Cooccurrence
from ecojax.distributions.survey._detection_distance import DetectionDistance
from ecojax.distributions.survey._multinomial import MultinomialNMixture
from ecojax.distributions.survey._multiscale_occupancy import MultiscaleOccupancy
from ecojax.distributions.survey._multistate_occupancy import MultistateOccupancy
from ecojax.distributions.survey._occupancy import (
    DynamicOccupancy,
    FalsePositiveOccupancy,
    Occupancy,
)
from ecojax.distributions.survey._open_nmixture import OpenNMixture
from ecojax.distributions.survey._time_to_detection import TimeToDetection

__all__ = [
    "CJS",
    "HMM",
    "SCR",
    "BetaBinomial",
    "BetaBinomialProportion",
    "ClosedCapture",
    "Cooccurrence",
    "DetectionDistance",
    "DynamicOccupancy",
    "FalsePositiveOccupancy",
    "MultinomialNMixture",
    "MultiscaleOccupancy",
    "Multistate",
    "MultistateOccupancy",
    "NMixture",
    "NestSurvival",
    "Occupancy",
    "OpenNMixture",
    "Pradel",
    "RoyleNichols",
    "TimeToDetection",
    "first_capture",
]
