"""A likelihood with two maxima: J. Dupuis's 30 animals in two states, from Gimenez's book."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej

COUNTS = {
    "2021202": 4, "1110101": 4, "2020201": 4, "1010101": 4,
    "2020202": 4, "1010102": 4, "2201021": 3, "2102011": 3,
}  # fmt: skip


def model(y):
    survival = numpyro.sample("survival", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    movement = numpyro.sample("movement", dist.Dirichlet(np.ones((2, 2))))
    numpyro.sample("y", ej.Multistate(survival, movement, detection, like=y), obs=y)


def main():
    y = np.array([list(map(int, history)) for history, n in COUNTS.items() for _ in range(n)])
    fit = ej.fit_mle(model, {"y": y}, starts=20)
    maxima = [
        (one.log_likelihood, *one.estimates["movement"][[0, 1], [1, 0]], one.num_starts)
        for one in fit.optima
    ]
    columns = ["log-likelihood", "1 to 2", "2 to 1", "starts"]
    return {"best": fit, "all maxima": pd.DataFrame(maxima, columns=columns)}


if __name__ == "__main__":
    run(main, __doc__, needs_data=False)
