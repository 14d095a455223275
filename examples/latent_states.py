"""Summing the hidden states out gives the same posterior as sampling them.

The study is that of nimbleEcology's vignette: 50 sites, 5 visits, occupancy 0.7, detection 0.15.
"""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, HMCGibbs

import ecojax as ej


def summed(y):
    occupancy = numpyro.sample("occupancy", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    numpyro.sample("y", ej.Occupancy(occupancy, detection, like=y), obs=y)


def sampled(y):
    occupancy = numpyro.sample("occupancy", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    with numpyro.plate("site", len(y)):
        present = numpyro.sample("present", dist.Bernoulli(occupancy))
        numpyro.sample("y", dist.Binomial(y.shape[1], present * detection), obs=y.sum(1))


def sample_with_stock_numpyro(y):
    """NUTS for the two probabilities, and a Gibbs step for each site's state, as in JAGS."""

    def gibbs(rng_key, gibbs_sites, hmc_sites):
        missed = hmc_sites["occupancy"] * (1 - hmc_sites["detection"]) ** y.shape[1]
        chance = missed / (missed + 1 - hmc_sites["occupancy"])
        return {"present": dist.Bernoulli(chance).sample(rng_key, (len(y),)) | y.any(1)}

    start = numpyro.infer.init_to_value(values={"present": np.ones(len(y), int)})
    kernel = HMCGibbs(NUTS(sampled, init_strategy=start), gibbs, gibbs_sites=["present"])
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=40_000, progress_bar=False)
    mcmc.run(jax.random.key(1), y)
    return mcmc.get_samples(group_by_chain=True)


def main():
    y = np.asarray(ej.Occupancy(0.7, 0.15, num_visits=5).sample(jax.random.key(0), (50,)), int)
    draws = {
        "summed out": ej.fit_nuts(summed, {"y": y}, num_samples=2500, target_accept=0.9).samples,
        "sampled": jax.device_get(sample_with_stock_numpyro(y)),
    }
    rows = {
        (name, way): (x.mean(), x.std(), x.size, effective_sample_size(x))
        for name in ("occupancy", "detection")
        for way, x in ((way, draws[way][name]) for way in draws)
    }
    return {"posteriors": pd.DataFrame(rows, index=["mean", "sd", "draws", "effective"]).T}


if __name__ == "__main__":
    run(main, __doc__, needs_data=False)
