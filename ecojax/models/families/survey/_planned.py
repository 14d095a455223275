"""Surveys without detections, which stand in for a planned study."""

import numpy as np

from ecojax.data._surveys import Surveys
from ecojax.models._planned import Plan


def one_season(plan: Plan) -> Surveys:
    shape = plan.size("sites", 1), plan.size("visits", 1)
    return Surveys(np.zeros(shape), covariates=plan.covariates)


def several_seasons(plan: Plan) -> Surveys:
    sites, visits = plan.size("sites", 1), plan.size("visits", 1)
    return Surveys(np.zeros((sites, plan.size("seasons", 2), visits)), covariates=plan.covariates)


def community(plan: Plan) -> Surveys:
    """A row for each site and species. A covariate by site is repeated for its species."""
    sites, visits = plan.size("sites", 1), plan.size("visits", 1)
    seasons = [plan.size("seasons", 1)] if "seasons" in plan.design else []
    site, species = np.indices((sites, plan.size("species", 2))).reshape(2, -1)
    given = dict({} if plan.covariates is None else plan.covariates)
    given = {k: np.asarray(v)[site] if len(v) == sites else v for k, v in given.items()}
    keys = {"site": site + 1, "species": np.char.mod("%03d", species + 1)}
    return Surveys(np.zeros((len(site), *seasons, visits)), covariates=given | keys)
