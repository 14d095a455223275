"""The community model's time to 1,000 effective draws, beside JAGS."""

import numpy as np

import ecojax as ej
from bench import processes, workloads
from bench.report import NOT_MEASURED, at_least
from bench.speed import sampling
from bench.timing import timed

SEASONS = 6
SITES = [
    f"{n}_{part}" for part in ("mean", "sd") for n in ("colonization", "retention", "detection")
]


def ours(scale):
    """To be run in a fresh process."""
    data = ej.read_surveys(workloads.community(scale), seasons=SEASONS)
    posterior, total = timed(lambda: ej.fit_nuts(ej.models.community_occupancy(data)))
    draws = np.stack([posterior.samples[site] for site in SITES], -1)
    # A tenth as many draws again, compiled, show what the kept ones cost.
    return draws.tolist(), total, 10 * timed(posterior.extend, draws.shape[1] // 10)[1]


def run(settings):
    table = sampling.Comparison("the worst of the community's three means and three spreads")
    draws, *times = processes.fresh(ours, settings.scale)
    model, cells = sampling.Run(np.array(draws), *times), ("", ">= 20")
    table.row("community")
    if settings.peers and processes.r_package("rjags"):
        theirs = sampling.Run.of(
            processes.r_script("jags", workloads.community(settings.scale), SEASONS)
        )
        table.show("JAGS", theirs, "", "", "", table.agree(theirs.agrees_with(model)))
        cells = at_least(theirs.seconds() / model.seconds(), 20)
    else:
        table.row("  JAGS", NOT_MEASURED)
    table.show("ready model", model, *cells)
    return table.agreed
