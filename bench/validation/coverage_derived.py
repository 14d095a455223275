"""How often the 95% limits of `derive` hold the truth, for functions that are not monotone."""

import warnings

import numpy as np

import ecojax as ej
from bench.report import Table

STUDIES, SITES, VISITS, DETECTION = 1000, 300, 4, 0.5
FORMULA = "~x + I(x^2) + weak + idle"
#: The coefficients of occupancy, on covariates that are standard normal.
TRUTH = np.array([0.8, 0.6, -0.5, 0.15, 0.0])
FUNCTIONS = {
    "square of a slope of 0.6": lambda b: b[1] ** 2,
    "square of a slope of 0.15": lambda b: b[3] ** 2,
    "square of a slope of 0": lambda b: b[4] ** 2,
    "product of 0.6 and 0.15": lambda b: b[1] * b[3],
    "ratio of 0.15 to 0.6": lambda b: b[3] / b[1],
    "ratio of 0.6 to 0.15": lambda b: b[1] / b[3],
    "optimum, -b1 / (2 b2)": lambda b: -b[1] / (2 * b[2]),
}


def derived(values):
    return {name: function(values["occupancy"]) for name, function in FUNCTIONS.items()}


def simulate(studies):
    """The truth of each function, and its lower and upper limits in each study."""
    rng, limits = np.random.default_rng(0), []
    for _ in range(studies):
        x, weak, idle = rng.normal(size=(3, SITES))
        occupied = rng.logistic(size=SITES) < TRUTH @ [np.ones(SITES), x, x**2, weak, idle]
        y = occupied[:, None] & (rng.random((SITES, VISITS)) < DETECTION)
        sites = ej.Surveys(y, covariates={"x": x, "weak": weak, "idle": idle})
        with warnings.catch_warnings():
            # A fit without limits counts as a miss.
            warnings.simplefilter("ignore", ej.FitWarning)
            fit = ej.fit_mle(ej.models.occupancy(sites, occupancy=FORMULA))
        limits.append(fit.derive(derived)[["lower", "upper"]].to_numpy())
    truth = np.array([function(TRUTH) for function in FUNCTIONS.values()])
    return truth, *np.moveaxis(limits, -1, 0)


def run(settings):
    studies = max(int(STUDIES * settings.scale), 2)
    table = Table(
        f"""The coverage of `derive`'s 95% limits over {studies:,} occupancy studies of {SITES}
        sites and {VISITS} visits, and the share of the intervals that have no bound.""",
        {"": 30, "truth": 8, "coverage": 9, "unbounded": 10},
    )
    truth, lower, upper = simulate(studies)
    covered, unbounded = (lower <= truth) & (truth <= upper), np.isinf(upper - lower)
    for name, true, *shares in zip(
        FUNCTIONS, truth, covered.mean(0), unbounded.mean(0), strict=True
    ):
        table.row(name, f"{true:.3f}", *(f"{share:.1%}" for share in shares))
    return table.agreed
