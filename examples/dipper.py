"""Survival of dippers, 1981 to 1987. Reads dipper.csv, collected by G. Marzolin."""

import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, counts, survival_shape=(), detection_shape=()):
    survival = numpyro.sample("survival", dist.Uniform().expand(survival_shape))
    detection = numpyro.sample("detection", dist.Uniform().expand(detection_shape))
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


def main(folder):
    y, counts = ej.pool(pd.read_csv(folder / "dipper.csv").filter(like="year_"))
    constant = {"y": y, "counts": counts}
    by_year = {**constant, "survival_shape": (6,)}
    return {
        "constant": ej.fit_mle(model, constant),
        "constant, posterior": ej.fit_nuts(model, constant),
        "survival by year, posterior": ej.fit_nuts(model, by_year),
        # Only the product of the last survival and the last detection can be estimated.
        "both by year": ej.fit_mle(model, {**by_year, "detection_shape": (6,)}),
    }


if __name__ == "__main__":
    run(main, __doc__)
