"""Small spatial studies with much going on, and their likelihood as a plain sum."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.stats import poisson

import ecojax as ej

_ALONG = np.arange(-75.0, 200, 20)
MASK = pd.DataFrame({"x": np.tile(_ALONG, len(_ALONG)), "y": np.repeat(_ALONG, len(_ALONG))})
MASK["cover"] = (np.sin(MASK.x / 50) + MASK.y / 200).round(2)
TRAPS = pd.DataFrame({"x": np.tile(np.arange(5), 4) * 30.0, "y": np.repeat(np.arange(4), 5) * 35.0})
TRAPS["bait"] = np.arange(20) % 3 / 2


@cache
def study(kind, effort="varied", sessions=1, empty=False):
    """Five occasions. Males range farther, a fifth of the sexes is unknown, and some animals die.

    `effort` is "varied", "on_off" or "even". With `empty`, the last session has no animals.
    """
    rng = np.random.RandomState(len(kind) + sessions)
    usage = rng.choice([0, 0.5, 1, 2], (sessions, 5, 20), p=[0.1, 0.2, 0.5, 0.2])
    usage = {"varied": usage, "on_off": usage > 0, "even": usage >= 0}[effort] * 1.0
    cells = rng.poisson(0.6 * np.exp(0.5 * MASK.cover.to_numpy()), (sessions - empty, len(MASK)))
    session, cell = (index.ravel().repeat(cells.ravel()) for index in np.indices(cells.shape))
    male = rng.rand(len(cell)) < 0.4
    distance = distances(MASK.to_numpy()[cell, :2], TRAPS.to_numpy()[:, :2])
    near = 0.3 * np.exp(-0.5 * (distance / np.where(male, 27, 19)[:, None]) ** 2)
    hazard = near[:, None] * usage[session]
    waits = rng.exponential(size=hazard.shape) / np.maximum(hazard, 1e-99)
    y = {
        "multi": (waits < 1) & (waits == waits.min(2, keepdims=True)),
        "proximity": waits < 1,
        "count": rng.poisson(hazard),
    }[kind] * 1.0
    seen = y.any((1, 2))
    y, session, sex = y[seen], session[seen], np.where(male, "M", "F").astype(object)[seen]
    sex[rng.rand(len(y)) < 0.2] = None
    return ej.SpatialCaptures(
        y,
        TRAPS,
        detector_type=kind,
        effort=usage,
        session=session + 1,
        sessions=list(range(1, sessions + 1)),
        died=(rng.rand(len(y)) < 0.1) & (kind == "multi"),
        covariates=pd.DataFrame({"sex": sex, "mass": rng.normal(size=len(y)).round(0)}),
    )


def distances(points, detectors):
    return np.linalg.norm(np.asarray(points)[:, None] - np.asarray(detectors), axis=2)


def curve(function, distance, sigma, shape=None):
    if function == "hazard_rate":
        return 1 - np.exp(-((distance / sigma) ** -shape))
    return np.exp(
        -distance / sigma if function == "exponential" else -((distance / sigma) ** 2) / 2
    )


def chance_of(kind, y, hazard):
    """That of one record from each point, given the hazards (points, occasions, detectors)."""
    hazard, y = np.where(np.isnan(y), 0, hazard), np.nan_to_num(y)
    if kind == "count":
        return poisson.pmf(y, hazard).prod((1, 2))
    if kind == "proximity":
        return np.where(y > 0, -np.expm1(-hazard), np.exp(-hazard)).prod((1, 2))
    total = hazard.sum(2)
    caught = -np.expm1(-total) * (hazard * y).sum(2) / np.where(total > 0, total, 1)
    return np.where(y.any(1), caught, np.exp(-total)).prod(1)
