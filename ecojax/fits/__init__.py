"""The fitters and their results."""

from ecojax.fits._batch import FitBatch
from ecojax.fits._bootstrap import Bootstrap
from ecojax.fits._design import DesignStudy, study_design
from ecojax.fits._fit import Fit
from ecojax.fits._fitters import fit_map, fit_mle, log_likelihood
from ecojax.fits._loading import load
from ecojax.fits._many import fit_many
from ecojax.fits._point_estimate import Optimum
from ecojax.fits._posterior import Posterior
from ecojax.fits._sampler import fit_nuts
from ecojax.models._warning import FitWarning

__all__ = [
    "Bootstrap",
    "DesignStudy",
    "Fit",
    "FitBatch",
    "FitWarning",
    "Optimum",
    "Posterior",
    "fit_many",
    "fit_map",
    "fit_mle",
    "fit_nuts",
    "load",
    "log_likelihood",
    "study_design",
]
