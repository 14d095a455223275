"""Spatial capture-recapture beside secr, and the cost of ten times the mask's points."""

import itertools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import ecojax as ej
from bench import processes, ready
from bench.report import NOT_MEASURED, TARGET, Table, at_least, at_most, seconds
from bench.timing import best_times, timed

#: secr's names for our parameters.
PEER_NAMES = {"density": "D", "detection": "g0", "sigma": "sigma"}
#: The buffer of the simulated study, and the spacing that gives it about 4,000 points.
BUFFER, SPACING = 100, 5.8


class Study(NamedTuple):
    captures: str
    #: That of its mask, which secr is told.
    spacing: float
    #: The formulas of the first fit and of the second.
    formulas: dict


STUDIES = {
    "captdata": Study("captures", 7.34375, {"detection": ["~1", "~seen_before"]}),
    "ovenbird": Study("captures_multi", 15, {"density": ["~1", "~Session"]}),
}


def files(name, folder):
    """The paths of a study's captures, detectors and mask."""
    return [Path(folder, f"{name}_{n}.csv") for n in (STUDIES[name].captures, "traps", "mask")]


def ours(name, folder):
    """The seconds and the maximum of each fit in turn."""
    warnings.simplefilter("ignore")
    captures, traps, mask = files(name, folder)
    data = ej.read_spatial_captures(captures, detectors=traps, detector_type="multi")
    points = pd.read_csv(mask)

    def work(formulas):
        fit = ej.fit_mle(ej.models.scr(data, mask=points, **formulas))
        fit.coefficients  # noqa: B018  # The table is part of the work.
        return fit.log_likelihood

    rows = pd.DataFrame(STUDIES[name].formulas).to_dict("records")
    return [timed(work, formulas)[::-1] for formulas in rows]


def theirs(name, folder):
    """The same in secr, on all cores."""
    study = STUDIES[name]
    captures, traps, mask = map(pd.read_csv, files(name, folder))
    formulas = pd.DataFrame(study.formulas).replace("~seen_before", "~b").rename(columns=PEER_NAMES)
    arguments = "multi", study.spacing, processes.cores()
    found = processes.r_script(
        "secr", captures, *arguments, traps=traps, mask=mask, formulas=formulas
    )
    return found[["seconds", "maximum"]].to_numpy().tolist()


def beside_secr(settings):
    peer = settings.peers and processes.r_package("secr")
    table = Table(
        f"""Two formulas in turn on one mask, each from the formulas to coefficients with standard
        errors. Our first is in a fresh process, with an empty cache. A ratio is the time of
        {peer or "secr"} on {processes.cores()} cores over ours.""",
        {"": 26, "ecojax": 9, "secr": 13, **TARGET, "maximum": 10, "agree": 6},
    )
    for name in STUDIES:
        if not all(path.exists() for path in files(name, settings.data)):
            table.row(name, NOT_MEASURED)
            continue
        own = processes.fresh(ours, name, str(settings.data))
        others = theirs(name, settings.data) if peer else [None, None]
        targets = {"first fit": 1, "second formula": 10}
        for fit, (time, maximum), other in zip(targets, own, others, strict=True):
            beside, agree = [NOT_MEASURED, "", "", ""], ""
            if other:
                beside = [seconds(other[0]), *at_least(other[0] / time, targets[fit])]
                agree = table.same_maximum(maximum, other[1])
            table.row(f"{name}, {fit}", seconds(time), *beside, f"{maximum:.3f}", agree)
    return table.agreed


def gradient(model, fit):
    """The call that a fitter repeats, near the estimates of a `fit`."""
    from ecojax.models.problem._ready import problem_of

    problem = problem_of(model, None, "float64")
    with problem.context():
        objective = problem.objective("likelihood").unscaled
        point = problem.point(dict(fit.estimates))
    # An objective remembers its last point, so no two calls in a row may have the same.
    points = itertools.cycle([point, point + 1e-3])

    def call():
        with problem.context():
            return objective.value_and_gradient(next(points))

    return call


def on_mask(spacing, repeats):
    """The points of a mask, the maximum on it, and the seconds of each kind of work."""
    warnings.simplefilter("ignore")
    data = ej.datasets.scr().data

    def model(**formulas):
        return ej.models.scr(data, buffer=BUFFER, spacing=spacing, **formulas)

    fit, first = timed(lambda: ready.fit(model()))
    further = timed(lambda: ready.fit(model(detection="~seen_before")))[1]
    times = best_times({"one gradient": gradient(model(), fit)}, repeats)
    times |= {"first fit": first, "second formula": further}
    return len(data.mask(buffer=BUFFER, spacing=spacing)), fit.log_likelihood, times


def scaling(settings):
    spacings = (SPACING / np.sqrt(times * max(settings.scale, 0.05)) for times in (1, 10))
    (few, one, small), (many, other, large) = (
        processes.fresh(on_mask, spacing, settings.repeats) for spacing in spacings
    )
    table = Table(
        f"""The simulated mice of `ej.datasets.scr` on a mask, and on one with ten times the points.
        A gradient's time is the best of {settings.repeats}. A first fit is in a fresh process, with
        an empty cache.""",
        {"": 16, f"{few:,} points": 15, f"{many:,} points": 15, **TARGET},
    )
    for work, time in small.items():
        cells = at_most(large[work] / time, 15)
        table.row(
            work, seconds(time), seconds(large[work]), *cells[: 3 if "gradient" in work else 1]
        )
    table.row("maximum", f"{one:.3f}", f"{other:.3f}")
    return table.agreed


def run(settings):
    return beside_secr(settings) & scaling(settings)
