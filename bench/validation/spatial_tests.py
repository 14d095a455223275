"""How often the test of spatial autocorrelation rejects, with and without a field to find."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import ecojax as ej
from bench.report import Table

STUDIES, LEVEL, VISITS = 400, 0.05, 4
#: The share of those for a measure of power, and for fits with a field, which are slow.
POWER_SHARE, LATENT_SHARE = 0.25, 0.1


class Plan(NamedTuple):
    family: str = "occupancy"
    places: int = 300
    #: The rows at each place, as in stacked years.
    repeats: int = 1
    intercept: float = 0.0
    #: Those of an exponential field on the unit square, and the parameter that has it.
    sd: float = 0.0
    range: float = 0.3
    parameter: str = "state"
    #: What the fitted formula of the state has besides the covariate.
    latent: str = ""


PLANS = {
    "no field": Plan(),
    "no field, 50 sites": Plan(places=50),
    "no field, a rare species": Plan(intercept=-2),
    "no field, 100 sites in 3 years": Plan(places=100, repeats=3),
    "no field, counts": Plan("nmixture"),
    "sd 1": Plan(sd=1),
    "sd 1.5": Plan(sd=1.5),
    "sd 1.5, range 0.1": Plan(sd=1.5, range=0.1),
    "sd 1.5, 50 sites": Plan(places=50, sd=1.5),
    "sd 1 in detection": Plan(sd=1, parameter="detection"),
    "sd 0.5, counts": Plan("nmixture", sd=0.5),
    "sd 1.5, fitted with gp": Plan(sd=1.5, latent=" + gp(x, y)"),
    "sd 1 in detection, gp in occupancy": Plan(sd=1, parameter="detection", latent=" + gp(x, y)"),
}


def model(plan, rng):
    """A study whose covariate has a trend in space, and whose western sites have fewer visits."""
    places = rng.random((plan.places, 2))
    factor = np.linalg.cholesky(np.exp(-3 * cdist(places, places) / plan.range))
    field = np.tile(plan.sd * factor @ rng.normal(size=plan.places), plan.repeats)
    x, y = np.tile(places.T, plan.repeats)
    habitat = 3 * (y - 0.5) + 0.5 * rng.normal(size=len(y))
    link = plan.intercept + 0.7 * habitat + field * (plan.parameter == "state")
    counts = plan.family == "nmixture"
    state = rng.poisson(np.exp(link)) if counts else rng.binomial(1, expit(link))
    detection = expit(field * (plan.parameter == "detection"))
    records = rng.binomial(state, detection, (VISITS, len(y))).T * 1.0
    records[x < 0.3, 2:] = np.nan
    data = ej.Surveys(records, covariates={"x": x, "y": y, "habitat": habitat})
    formula = {"abundance" if counts else "occupancy": f"~habitat{plan.latent}"}
    return getattr(ej.models, plan.family)(data, **formula)


def outcomes(plan, studies):
    """For each study that converges, whether it rejects, and whether it then blames detection."""
    rng, found = np.random.default_rng(0), []
    for _ in range(studies):
        with warnings.catch_warnings(action="ignore", category=ej.FitWarning):
            fit = ej.fit_mle(model(plan, rng))
        if fit.converged:
            test = fit.spatial_autocorrelation()
            found.append((test.p_value <= LEVEL, test.table["p_value"].idxmin() == "detection"))
    return np.array(found, bool).reshape(-1, 2).T


def run(settings, plans=PLANS):
    table = Table(
        """The share of simulated studies in which `spatial_autocorrelation` rejects at 5%, with its
        Monte Carlo error, and the share of those in which it names the parameter that has the
        field. Unless stated, there are 300 sites on the unit square, and any field is in occupancy
        or abundance, with a range of 0.3.""",
        {"": 36, "fitted": 7, "rejected": 9, "error": 6, "named": 7},
    )
    for name, plan in plans.items():
        studies = (
            STUDIES
            * settings.scale
            * (LATENT_SHARE if plan.latent else POWER_SHARE if plan.sd else 1)
        )
        rejected, detection = outcomes(plan, max(int(studies), 2))
        share, right = rejected.mean(), detection[rejected] == (plan.parameter == "detection")
        error = np.sqrt(share * (1 - share) / len(rejected))
        named = f"{right.mean():.0%}" if plan.sd and len(right) else ""
        table.row(name, len(rejected), f"{share:.1%}", f"{error:.1%}", named)
    return table.agreed
