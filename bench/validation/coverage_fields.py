"""How often 95% intervals hold the coefficients beside a spatial field, and the field itself.

Every study is simulated here in NumPy, from a dense Gaussian process. One covariate is itself
spatial, which is where a model without the field goes most wrong.
"""

from functools import cache, partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

import ecojax as ej
from bench.validation import coverage_special_cases

SITES, RANGE = 300, 0.3
TRUTH = {"Intercept": 0.3, "patchy": 0.5, "local": -0.5}
#: The sites, and then one place that is not surveyed.
PLACES = np.random.default_rng(0).random((SITES + 1, 2))


@cache
def root():
    return np.linalg.cholesky(0.05 ** (cdist(PLACES, PLACES) / RANGE))


def counts(rng, eta):
    return rng.binomial(rng.poisson(np.exp(eta))[:, None], 0.6, (SITES, 3))


def detections(rng, eta):
    return (rng.random(SITES) < expit(eta))[:, None] * (rng.random((SITES, 4)) < 0.6)


def study(rng, family, parameter, records, sd, **options):
    field, patchy = sd * root() @ rng.normal(size=SITES + 1), root() @ rng.normal(size=SITES + 1)
    local = rng.normal(size=SITES + 1)
    eta = np.c_[np.ones(SITES + 1), patchy, local] @ list(TRUTH.values()) + field
    every = {"x": PLACES[:, 0], "y": PLACES[:, 1], "patchy": patchy, "local": local}
    data = ej.Surveys(records(rng, eta[:-1]), covariates={k: v[:-1] for k, v in every.items()})
    fit = ej.fit_mle(family(data, **{parameter: "~patchy + local + gp(x, y)"}), **options)
    table = fit.coefficients.loc[parameter]
    found = {name: (table.loc[[name]], value) for name, value in TRUTH.items()}
    new = fit.predict(f"{parameter}_gp", {k: v[-1:] for k, v in every.items()})
    return found | {"field's error, at a new place": (new - field[-1], 0.0)}


ABUNDANCE = partial(study, family=ej.models.nmixture, parameter="abundance", records=counts, sd=0.7)
OCCUPANCY = partial(
    study, family=ej.models.occupancy, parameter="occupancy", records=detections, sd=1.2
)
PLANS = {
    "N-mixture, Laplace": ABUNDANCE,
    "occupancy, Laplace": OCCUPANCY,
    "occupancy, quadrature": partial(OCCUPANCY, quadrature=15),
}


def run(settings):
    return coverage_special_cases.run(settings, PLANS)
