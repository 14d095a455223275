"""Capture-recapture, occupancy and abundance models in JAX and NumPyro."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ecojax import _imported  # noqa: F401

__version__ = "0.1.0"

# Names load on first use, so that importing the package loads no JAX.
_EXPORTS = {
    "distributions": (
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
    ),
    "data": (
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
    ),
    "fits": (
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
    ),
    "distributions._priors": ("beta_prior", "logit_normal_prior"),
    "checks.redundancy._redundancy": ("Redundancy", "redundancy"),
    "selection._averaging": ("model_average",),
    "fits._combinations": ("fit_combinations",),
    "report._check": ("Check",),
    "selection._compare": ("compare",),
    "checks.goodness._goodness": ("GoodnessOfFit",),
    "selection._ratio_test": ("LikelihoodRatioTest", "likelihood_ratio_test"),
    "checks._priors": ("PriorOverlap", "PriorPredictive", "prior_predictive"),
    "checks._profile": ("Profile",),
    "checks.goodness._residuals": ("Residuals",),
    "checks.spatial._autocorrelation": ("SpatialAutocorrelation",),
    "selection._cross_validation": ("CrossValidation",),
    "selection._scores": ("PredictiveScore",),
}
_MODULES = ("checks", "datasets", "kernels", "models")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [*_HOMES, *_MODULES]

if _TYPE_CHECKING:
    from ecojax import checks as checks
    from ecojax import datasets as datasets
    from ecojax import kernels as kernels
    from ecojax import models as models
    from ecojax.checks._priors import PriorOverlap as PriorOverlap
    from ecojax.checks._priors import PriorPredictive as PriorPredictive
    from ecojax.checks._priors import prior_predictive as prior_predictive
    from ecojax.checks._profile import Profile as Profile
    from ecojax.checks.goodness._goodness import GoodnessOfFit as GoodnessOfFit
    from ecojax.checks.goodness._residuals import Residuals as Residuals
    from ecojax.checks.redundancy._redundancy import Redundancy as Redundancy
    from ecojax.checks.redundancy._redundancy import redundancy as redundancy
    from ecojax.checks.spatial._autocorrelation import (
        SpatialAutocorrelation as SpatialAutocorrelation,
    )
    from ecojax.data import *  # noqa: F403
    from ecojax.distributions import *  # noqa: F403
    from ecojax.distributions._priors import beta_prior as beta_prior
    from ecojax.distributions._priors import logit_normal_prior as logit_normal_prior
    from ecojax.fits import *  # noqa: F403
    from ecojax.fits._combinations import fit_combinations as fit_combinations
    from ecojax.report._check import Check as Check
    from ecojax.selection._averaging import model_average as model_average
    from ecojax.selection._compare import compare as compare
    from ecojax.selection._cross_validation import CrossValidation as CrossValidation
    from ecojax.selection._ratio_test import LikelihoodRatioTest as LikelihoodRatioTest
    from ecojax.selection._ratio_test import likelihood_ratio_test as likelihood_ratio_test
    from ecojax.selection._scores import PredictiveScore as PredictiveScore
else:

    def __getattr__(name: str) -> object:
        if name in _MODULES:
            return _import_module(f"ecojax.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'ecojax' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"ecojax.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
