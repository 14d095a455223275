"""How often the 95% limits from spatial capture-recapture hold the true density and abundance.

Centres fall anywhere in a rectangle that is wider than the mask, and not on its points.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import ecojax as ej
from bench.report import Table

STUDIES, OCCASIONS = 400, 5
#: Per hectare, and in metres.
DENSITY, SIGMA, BUFFER, SPACING, MARGIN = 6.0, 25.0, 120.0, 20.0, 200.0
DETECTORS = 40.0 * np.indices((7, 7)).reshape(2, -1).T
#: The region that the numbers are for, which holds only some of the animals that are caught.
WEST, EAST, SOUTH, NORTH = -50.0, 130.0, -50.0, 290.0
#: The share of males, their sigma over that of females, and the share of animals that are sexed.
MALES, RANGING, SEXED = 0.4, 1.3, 0.7


class Design(NamedTuple):
    detector_type: str
    options: dict
    #: Of the log of density on `cover`, and of the logit of detection on `mass`.
    slopes: tuple[float, float] = (0, 0)


DESIGNS = {
    "traps": Design("multi", {}),
    "proximity": Design("proximity", {}),
    "counts": Design("count", {"hazard": "~1"}),
    "conditional, by mass": Design(
        "proximity", {"likelihood": "conditional", "detection": "~mass"}, (0, 0.5)
    ),
    "density by cover": Design("multi", {"density": "~cover"}, (0.6, 0)),
    "sex partly unknown": Design("multi", {"classes": "sex", "sigma": "~sex"}),
}


def cover(x, y):
    return np.sin(x / 70) * np.cos(y / 110)


def study(design, rng):
    """The data, and the number of centres in the region."""
    low, side, (slope, heavier) = -MARGIN, DETECTORS.max() + 2 * MARGIN, design.slopes
    centres = low + side * rng.random((rng.poisson(DENSITY * np.exp(slope) * side**2 / 1e4), 2))
    centres = centres[rng.random(len(centres)) < np.exp(slope * (cover(*centres.T) - 1))]
    count, sexed = len(centres), "classes" in design.options
    mass, male = rng.integers(-1, 2, count), sexed & (rng.random(count) < MALES)
    sigma = SIGMA * np.where(male, RANGING, 1)[:, None]
    curve = np.exp(-((centres[:, None] - DETECTORS) ** 2).sum(2) / (2 * sigma**2))
    chance = (curve / (1 + np.exp(1.4 - heavier * mass))[:, None])[:, None].repeat(OCCASIONS, 1)
    if design.detector_type == "count":
        y = rng.poisson(chance)
    elif design.detector_type == "proximity":
        y = rng.random(chance.shape) < chance
    else:
        hazard = -np.log1p(-chance).cumsum(2)
        caught = rng.random((count, OCCASIONS, 1)) < -np.expm1(-hazard[..., -1:])
        trap = (hazard < rng.random(caught.shape) * hazard[..., -1:]).sum(2, keepdims=True)
        y = caught & (np.arange(len(DETECTORS)) == trap)
    seen = y.any((1, 2))
    sex = pd.Categorical(np.where(male, "M", "F")).copy()
    sex[rng.random(count) > SEXED] = np.nan
    animals = pd.DataFrame({"mass": mass, "sex": sex})[seen].reset_index(drop=True)
    data = ej.SpatialCaptures(
        y[seen] * 1, DETECTORS, detector_type=design.detector_type, covariates=animals
    )
    return data, int(((centres > (WEST, SOUTH)) & (centres < (EAST, NORTH))).all(1).sum())


def simulate(design, studies):
    """By quantity and study, the truth, the estimate and the limits."""
    rng, found, slope = np.random.default_rng(0), [], design.slopes[0]
    polygon = [(WEST, SOUTH), (EAST, SOUTH), (EAST, NORTH), (WEST, NORTH)]
    for _ in range(studies):
        data, present = study(design, rng)
        mask = data.mask(buffer=BUFFER, spacing=SPACING)
        mask["cover"] = cover(mask["x"], mask["y"])
        with warnings.catch_warnings():
            # A fit without limits counts as a miss.
            warnings.simplefilter("ignore", ej.FitWarning)
            fit = ej.fit_mle(ej.models.scr(data, mask=mask, **design.options))
        rows = {"density": (DENSITY * np.exp(slope * mask["cover"]).mean(), fit.density())}
        if "classes" in design.options:
            rows["density of males"] = DENSITY * MALES, fit.density(by="sex").loc[["M"]]
        if slope:
            rows["realized number"] = present, fit.abundance(polygon=polygon, realized=True)
            rows["slope on cover"] = slope, fit.coefficients.loc[[("density", "cover")]]
        columns = ["estimate", "lower", "upper"]
        found.append([[truth, *table[columns].iloc[0]] for truth, table in rows.values()])
    return dict(zip(rows, np.moveaxis(found, 0, -1), strict=True))


def run(settings):
    studies = max(int(STUDIES * settings.scale), 2)
    table = Table(
        f"""The coverage of 95% limits over {studies:,} studies with {len(DETECTORS)} detectors on
        {OCCASIONS} occasions. The realized number is that in a rectangle over half of them.""",
        {"": 22, "quantity": 17, "truth": 8, "mean": 8, "coverage": 9},
    )
    for label, design in DESIGNS.items():
        for name, (truth, estimate, lower, upper) in simulate(design, studies).items():
            share = ((lower <= truth) & (truth <= upper)).mean()
            table.row(label, name, f"{truth.mean():.4g}", f"{estimate.mean():.4g}", f"{share:.1%}")
    return table.agreed
