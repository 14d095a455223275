"""A thousand small fits, beside one of them and beside a loop in unmarked."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import ecojax as ej
from bench import processes
from bench.report import NOT_MEASURED, SAME_MAXIMUM, TARGET, Table, at_most, seconds
from bench.timing import timed

STUDIES, SITES, VISITS = 1000, 300, 5


def records(scale):
    rng, shape = np.random.default_rng(0), (max(int(STUDIES * scale), 2), SITES)
    return (rng.random((*shape, 1)) < 0.6) * (rng.random((*shape, VISITS)) < 0.3) * 1.0


def by_hand(y):
    occupancy = numpyro.sample("occupancy", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    numpyro.sample("y", ej.Occupancy(occupancy, detection, like=y), obs=y)


def ours(scale, written, many):
    """To be run in a fresh process."""
    y = records(scale)

    def fit():
        model = by_hand if written else ej.models.occupancy(ej.Surveys(y[0]))
        if many:
            return ej.fit_many(model, {"y": y})
        return ej.fit_mle(model, {"y": y[0]} if written else None)

    result, time = timed(fit)
    return time, np.asarray(result.log_likelihood).tolist()


def run(settings):
    y = records(settings.scale)
    table = Table(
        f"""`fit_many` on {len(y):,} occupancy studies of {SITES} sites x {VISITS} visits, over
        `fit_mle` on one of them, each in a fresh process with compiling included. The last ratio is
        the time of a loop in unmarked over the ready model's.""",
        {"": 18, "one": 10, "all": 12, **TARGET, "agree": 5},
    )
    for written, label in ((True, "hand-written"), (False, "ready model")):
        (one, first), (whole, maxima) = (
            processes.fresh(ours, settings.scale, written, many) for many in (0, 1)
        )
        agree = table.same_maximum(first, maxima[0])
        table.row(label, seconds(one), seconds(whole), *at_most(whole / one, 2), agree)
    if version := settings.peers and processes.r_package("unmarked"):
        frame = pd.DataFrame(y.reshape(-1, VISITS).astype(int))
        theirs = processes.r_script("unmarked_many", frame, SITES)
        time, short = theirs["seconds"][0], maxima - theirs["maximum"]
        agree = table.agree(short.min() >= -SAME_MAXIMUM)
        table.row(version, "", seconds(time), f"{time / whole:.1f}", "", "", agree)
        table.row(f"  It stopped below our maximum on {(short > SAME_MAXIMUM).sum()} of them.")
    else:
        table.row("unmarked", "", NOT_MEASURED)
    return table.agreed
