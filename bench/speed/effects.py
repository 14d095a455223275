"""Laplace's method with one effect a site, as the sites grow."""

import numpy as np
from scipy.special import expit

import ecojax as ej
from bench import processes
from bench.report import NOT_MEASURED, Table, seconds
from bench.speed import memory
from bench.timing import timed

SPREAD = 0.8


def model(sites, seed):
    rng = np.random.default_rng(seed)
    elev = rng.normal(size=sites)
    present = rng.random(sites) < expit(0.5 + 0.8 * elev)
    seen = rng.random((sites, 12)) < expit(SPREAD * rng.normal(size=(sites, 1)))
    data = ej.Surveys(1 * (present[:, None] & seen), covariates={"elev": elev})
    return ej.models.occupancy(data, occupancy="~elev", detection="~(1 | site)")


def ours(sites):
    """To be run in a fresh process."""
    (fit, first), (_, later) = (timed(ej.fit_mle, model(sites, seed)) for seed in (0, 1))
    return first, later, memory.peak(), fit.variance_components["estimate"].item(), fit.converged


def run(settings):
    table = Table(
        f"""Occupancy with `detection="~(1 | site)"` on 12 visits and a true spread of {SPREAD},
        with standard errors for the parameters and every effect, each size in a fresh process.""",
        {"sites": 10, "first fit": 10, "next fit": 10, "peak": 12, "spread": 7, "converged": 9},
    )
    for sites in (max(int(size * settings.scale), 100) for size in (10_000, 100_000)):
        first, later, peak, spread, converged = processes.fresh(ours, sites)
        size = NOT_MEASURED if peak is None else f"{peak / 1e9:.2f} GB"
        cells = seconds(first), seconds(later), size, f"{spread:.3f}", table.agree(converged)
        table.row(f"{sites:,}", *cells)
    return table.agreed
