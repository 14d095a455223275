"""Sooty shearwaters whose breeding state is often unknown: a multievent model.

Reads titis_with_uncertainty.csv, from L. Richdale and R. Scofield through Gimenez's book. The
states are breeder, non-breeder and dead. The codes are 0 not seen, 1 seen breeding, 2 seen not
breeding, and 3 seen in an unknown state.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, counts):
    breeder = numpyro.sample("breeder", dist.Uniform())
    with numpyro.plate("state", 2):
        survival = numpyro.sample("survival", dist.Uniform())
        switch = numpyro.sample("switch", dist.Uniform())
        detection = numpyro.sample("detection", dist.Uniform())
        known = numpyro.sample("ascertained", dist.Uniform())

    def emission(seen):
        return jnp.array([
            [1 - seen[0], seen[0] * known[0], 0, seen[0] * (1 - known[0])],
            [1 - seen[1], 0, seen[1] * known[1], seen[1] * (1 - known[1])],
            [1, 0, 0, 0],
        ])  # fmt: skip

    transition = jnp.array([
        [survival[0] * (1 - switch[0]), survival[0] * switch[0], 1 - survival[0]],
        [survival[1] * switch[1], survival[1] * (1 - switch[1]), 1 - survival[1]],
        [0, 0, 1],
    ])  # fmt: skip
    birds = ej.HMM(
        jnp.array([breeder, 1 - breeder, 0]),
        transition,
        emission(detection),
        first_emission=emission([1, 1]),
        first=ej.first_capture(y),
        like=y,
    )
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", birds, obs=y)


def main(folder):
    y, counts = ej.pool(pd.read_csv(folder / "titis_with_uncertainty.csv", sep=";", header=None))
    data = {"y": y, "counts": counts}
    return {"maximum": ej.fit_mle(model, data), "posterior": ej.fit_nuts(model, data)}


if __name__ == "__main__":
    run(main, __doc__)
