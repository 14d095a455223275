"""21,435 Canada geese that move among three sites. Reads allgeese.csv, from J. Hestbeck."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, counts):
    with numpyro.plate("site", 3):
        survival = numpyro.sample("survival", dist.Uniform())
        detection = numpyro.sample("detection", dist.Uniform())
        movement = numpyro.sample("movement", dist.Dirichlet(np.ones(3)))
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", ej.Multistate(survival, movement, detection, like=y), obs=y)


def main(folder):
    table = pd.read_csv(folder / "allgeese.csv", sep=";", header=None).to_numpy()
    data = {"y": table[:, :-1], "counts": table[:, -1]}
    return {"maximum": ej.fit_mle(model, data), "posterior": ej.fit_nuts(model, data)}


if __name__ == "__main__":
    run(main, __doc__)
