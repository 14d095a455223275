"""The memory of one process that fits thousands of different models."""

import itertools
import time
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import ecojax as ej
from bench import processes
from bench.report import NOT_MEASURED, Table, seconds
from bench.speed import memory

#: The number of models of each kind.
COUNTS = {"formulas": 2000, "hand-written": 500}
SITES, VISITS, COVARIATES = 300, 3, 12


def study():
    """Detections, and covariates of the sites by name."""
    rng = np.random.default_rng(0)
    y = (rng.random((SITES, 1)) < 0.6) & (rng.random((SITES, VISITS)) < 0.5)
    return y.astype(int), {f"x{i}": rng.normal(size=SITES) for i in range(COVARIATES)}


def subsets(names):
    return itertools.chain.from_iterable(
        itertools.combinations(names, size) for size in range(1, len(names) + 1)
    )


def formulas():
    y, covariates = study()
    data = ej.Surveys(y, covariates=pd.DataFrame(covariates))
    for names in subsets(covariates):
        yield ej.fit_mle(ej.models.occupancy(data, occupancy="~" + " + ".join(names)))


def hand_written():
    """Each model reads other covariates, so no two have the same trace."""
    y, covariates = study()
    for names in subsets(covariates):

        def model(y, names=names, **covariates):
            beta = numpyro.sample("beta", dist.Normal().expand([len(names) + 2]))
            logit = beta[0] + jnp.stack([covariates[name] for name in names], 1) @ beta[2:]
            numpyro.sample("y", ej.Occupancy.from_logits(logit, beta[1], like=y), obs=y)

        yield ej.fit_mle(model, {"y": y, **covariates})


def ours(kind, count):
    """To be run in a fresh process: its peak memory after each quarter of the fits."""
    warnings.simplefilter("ignore")
    fits = formulas() if kind == "formulas" else hand_written()
    start, peaks, converged = time.perf_counter(), [], True
    for _ in range(4):
        for fit in itertools.islice(fits, max(count // 4, 1)):
            converged &= bool(fit.converged)
        peaks.append(memory.peak())
    return peaks, time.perf_counter() - start, converged


def run(settings):
    table = Table(
        f"""Different occupancy models of {SITES} sites, fitted in turn by one fresh process: its
        peak resident memory after each quarter of them.""",
        {"": 20, "1/4": 8, "2/4": 8, "3/4": 8, "all": 8, "time": 10, "converged": 10},
    )
    for kind, count in COUNTS.items():
        count = round(count * min(settings.scale, 1))
        if memory.peak() is None:
            table.row(kind, NOT_MEASURED, "(needs Linux)")
            continue
        peaks, total, converged = processes.fresh(ours, kind, count)
        sizes = (f"{peak / 1e6:.0f} MB" for peak in peaks)
        table.row(f"{count:,} {kind}", *sizes, seconds(total), table.agree(converged))
    return table.agreed
