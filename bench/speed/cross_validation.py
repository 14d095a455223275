"""The peak memory of LOO on many distinct rows."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ecojax as ej
from bench import processes, ready, workloads
from bench.report import NOT_MEASURED, Table, seconds, verdict
from bench.speed import memory
from bench.timing import timed

_CHAINS, _DRAWS = 4, 1000


def by_hand(y, mass, male):
    time = numpyro.sample("time", dist.Normal(0, 2).expand([y.shape[1] - 1]))
    slope = numpyro.sample("slope", dist.Normal(0, 2))
    detection = numpyro.sample("detection", dist.Normal(0, 2).expand([2]))
    logits = time + slope * mass[:, None], jnp.where(male, *detection)[:, None]
    numpyro.sample("y", ej.CJS.from_logits(*logits, like=y), obs=y)


def posterior_of(*model):
    """A real `Posterior`, whose draws come from the normal distribution around the maximum."""
    fit = ej.fit_mle(*model)
    points = fit._fitted.sample_points(_CHAINS * _DRAWS, np.random.default_rng(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ej.FitWarning)
        short = ej.fit_nuts(*model, num_chains=1, num_warmup=0, num_samples=1, max_tree_depth=1)
    chains = dataclasses.replace(short._fitted.chains, points=points.reshape(_CHAINS, _DRAWS, -1))
    return dataclasses.replace(short, _fitted=dataclasses.replace(short._fitted, chains=chains))


def ours(kind, scale):
    """To be run in a fresh process."""
    frame = workloads.cjs(5 * scale)
    model = [ready.model("cjs", frame)]
    if kind == "hand-written":
        data = {"y": model[0].data.y, "mass": frame["mass"], "male": frame["sex"] == "M"}
        model = [by_hand, data]
    score, time = timed(posterior_of(*model).loo)
    return len(score.pointwise), memory.peak(), time, score.elpd, score.p


def run(settings):
    table = Table(
        f"""The peak resident memory of a fresh process that fits a CJS model with a covariate of
        each animal, and takes LOO over {_CHAINS * _DRAWS:,} draws from the normal distribution
        around the maximum. The time is that of `loo`. A GB is 1e9 bytes.""",
        {"": 13, "rows": 8, "peak": 8, "time": 9, "elpd": 11, "p": 6, "same": 5, "target": 7}
        | {"verdict": 7},
    )
    if memory.peak() is None:
        table.row("cjs", NOT_MEASURED, "(needs Linux)")
        return table.agreed
    scores = []
    for kind in ("ready", "hand-written"):
        rows, peak, time, elpd, p = processes.fresh(ours, kind, settings.scale)
        scores.append(elpd)
        # The two sets of draws differ by chance.
        same = table.agree(abs(elpd - scores[0]) < 1)
        cells = f"{rows:,}", f"{peak / 1e9:.2f} GB", seconds(time), f"{elpd:.1f}", f"{p:.1f}"
        table.row(kind, *cells, same, "< 2 GB", verdict(peak < 2e9))
    return table.agreed
