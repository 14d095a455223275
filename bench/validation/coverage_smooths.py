"""How often 95% intervals hold a true curve, and a coefficient beside it.

A smooth's band is meant to hold the truth on average along the curve, and not at each point
(Nychka 1988). Every study is simulated here in NumPy.
"""

from functools import partial

import numpy as np
from scipy.special import expit

import ecojax as ej
from bench.validation import coverage_special_cases

SITES, VISITS = 400, 3
POINTS = np.arange(0.1, 1, 0.2)


def study(rng, curve, term):
    x, z = rng.random(SITES), rng.normal(size=SITES)
    present = rng.random(SITES) < expit(curve(x) + 0.5 * z)
    y = present[:, None] * (rng.random((SITES, VISITS)) < 0.6)
    data = ej.Surveys(y, covariates={"x": x, "z": z})
    fit = ej.fit_mle(ej.models.occupancy(data, occupancy=f"~z + {term}"))
    table = fit.predict("occupancy", {"x": POINTS, "z": 0})
    found = {f"at x = {x:.1f}": (table.iloc[[i]], expit(curve(x))) for i, x in enumerate(POINTS)}
    return found | {"slope of z": (fit.coefficients.loc["occupancy"].loc[["z"]], 0.5)}


PLANS = {
    "a wave": partial(study, curve=lambda x: 1.5 * np.sin(7 * x), term="s(x)"),
    "a straight line": partial(study, curve=lambda x: 2 * x - 1, term="s(x)"),
    "a cycle": partial(study, curve=lambda x: np.cos(2 * np.pi * x), term="s(x, period = 1)"),
}


def run(settings):
    return coverage_special_cases.run(settings, PLANS)
