"""The bias of density from a narrow buffer or a coarse mask, beside what `check` says of each.

One large study is fitted on each mask, and compared with its fit on a wide, fine one. Lengths are
in units of sigma.
"""

import warnings

import numpy as np

import ecojax as ej
from bench.report import Table

ANIMALS, SIGMA, FINE = 400, 50.0, 0.4
#: The curve at a distance, a buffer that is ample, and those to try.
FUNCTIONS = {
    "half_normal": (lambda d: np.exp(-(d**2) / 2), 5, (2, 2.5, 3)),
    "exponential": (lambda d: np.exp(-d), 10, (4, 5, 6)),
    "hazard_rate": (lambda d: -np.expm1(-(d**-4.0)), 14, (3, 5, 8)),
}
SPACINGS = (0.6, 1.0, 1.5, 2.0)
#: The hazard at distance 0 over the whole study.
LEVELS = (1, 8)
DETECTORS = 2.0 * np.indices((5, 5)).reshape(2, -1).T


def study(curve, level, reach, rng):
    centres = rng.uniform(-reach, DETECTORS.max() + reach, (50 * ANIMALS, 2))
    away = np.hypot(*(centres[:, None] - DETECTORS).T).T
    y = rng.poisson(level * curve(away[away.min(1) <= reach]))
    return ej.SpatialCaptures(y[y.any(1)][:ANIMALS, None], SIGMA * DETECTORS, detector_type="count")


def fitted(data, function, buffer, spacing):
    """The density, and the fit's warnings."""
    lengths = {"buffer": SIGMA * buffer, "spacing": SIGMA * spacing}
    with warnings.catch_warnings(action="ignore", category=ej.FitWarning):
        fit = ej.fit_mle(ej.models.scr(data, hazard="~1", detection_function=function, **lengths))
    return fit.predict("density")["estimate"].item(), " ".join(fit.warnings)


def run(settings):
    table = Table(
        f"The change in density from a mask, in a study of {ANIMALS} animals.",
        {"": 12, "detections": 11, "buffer": 7, "spacing": 8, "bias": 8, "warned": 7},
    )
    rng = np.random.default_rng(0)
    for function, (curve, ample, buffers) in FUNCTIONS.items():
        for level in LEVELS:
            data = study(curve, level, ample, rng)
            best, each = fitted(data, function, ample, FINE)[0], data.y.sum((1, 2)).mean()
            masks = [(b, FINE, "too small") for b in buffers]
            for buffer, spacing, words in masks + [(ample, s, "too coarse") for s in SPACINGS]:
                density, texts = fitted(data, function, buffer, spacing)
                figures = f"{each:.1f}", f"{buffer:g}", f"{spacing:g}", f"{density / best - 1:+.1%}"
                table.row(function, *figures, "yes" if words in texts else "no")
    return table.agreed
