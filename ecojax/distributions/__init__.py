"""The likelihoods as NumPyro distributions. One event is one animal's or one site's record."""

from ecojax.distributions import _imports  # noqa: F401  # It must come before NumPyro's own.

# isort: split
from numpyro.distributions import BetaBinomial

from ecojax.distributions._beta_binomial import BetaBinomialProportion
from ecojax.distributions._cjs import CJS
from ecojax.distributions._dynamic_occupancy import DynamicOccupancy
from ecojax.distributions._false_positive_occupancy import FalsePositiveOccupancy
from ecojax.distributions._hmm import HMM
from ecojax.distributions._multistate import Multistate
from ecojax.distributions._nmixture import NMixture
from ecojax.distributions._occupancy import Occupancy
from ecojax.distributions._royle_nichols import RoyleNichols
from ecojax.distributions.base._marked import first_capture

__all__ = [
    "CJS",
    "HMM",
    "BetaBinomial",
    "BetaBinomialProportion",
    "DynamicOccupancy",
    "FalsePositiveOccupancy",
    "Multistate",
    "NMixture",
    "Occupancy",
    "RoyleNichols",
    "first_capture",
]
