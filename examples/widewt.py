"""Occupancy with site and visit covariates. Reads widewt.csv, from the R package unmarked."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, elev, forest, date, ivel):
    a = numpyro.sample("occupancy", dist.Normal(0, 2.5).expand([4]))
    b = numpyro.sample("detection", dist.Normal(0, 2.5).expand([3]))
    occupancy = a[0] + a[1] * elev + a[2] * elev**2 + a[3] * forest
    # A visit that was not made has no covariates. Any number will do in their place.
    date, ivel = (jnp.where(jnp.isnan(y), 0, x) for x in (date, ivel))
    detection = b[0] + b[1] * date + b[2] * ivel
    numpyro.sample("y", ej.Occupancy.from_logits(occupancy, detection, like=y), obs=y)


def main(folder):
    table = pd.read_csv(folder / "widewt.csv")
    visits = {name: table.filter(regex=rf"^{name}\.") for name in ("y", "date", "ivel")}
    return {"maximum": ej.fit_mle(model, {**visits, "elev": table.elev, "forest": table.forest})}


if __name__ == "__main__":
    run(main, __doc__)
