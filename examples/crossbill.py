"""Crossbills over nine years. Reads crossbill.csv, from the Swiss Ornithological Institute."""

import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, forest):
    def logits(name, size):
        return numpyro.sample(name, dist.Logistic().expand([size]))

    intercept, slope = logits("initial", 2)
    sites = ej.DynamicOccupancy.from_logits(
        intercept + slope * forest,
        logits("persistence", 8),
        logits("colonization", 8),
        logits("detection", 9)[:, None],
        like=y,
    )
    numpyro.sample("y", sites, obs=y)


def main(folder):
    table = pd.read_csv(folder / "crossbill.csv")
    y = table.filter(regex=r"^y\.").to_numpy().reshape(-1, 9, 3)
    return {"maximum": ej.fit_mle(model, {"y": y, "forest": table.forest / 100})}


if __name__ == "__main__":
    run(main, __doc__)
