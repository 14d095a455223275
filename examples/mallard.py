"""Abundance of mallards. Reads mallard.csv, from Kéry, Royle and Schmid (2005)."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pandas as pd
from _run import run

import ecojax as ej


def model(y, sites, ivel, date, extra=None):
    a = numpyro.sample("abundance", dist.Normal(0, 2.5).expand([4]))
    b = numpyro.sample("detection", dist.Normal(0, 2.5).expand([4]))
    # A visit that was not made has no covariates. Any number will do in their place.
    ivel, date = (jnp.where(jnp.isnan(y), 0, x) for x in (ivel, date))
    options = {extra: numpyro.sample(extra, dist.Normal(0, 2.5))} if extra else {}
    abundance = a[0] + sites @ a[1:]
    detection = b[0] + b[1] * ivel + b[2] * date + b[3] * date**2
    numpyro.sample("y", ej.NMixture.from_logits(abundance, detection, like=y, **options), obs=y)


def main(folder):
    table = pd.read_csv(folder / "mallard.csv")
    data = {name: table.filter(regex=rf"^{name}\.") for name in ("y", "ivel", "date")}
    data["sites"] = table[["length", "elev", "forest"]]
    return {
        "Poisson": ej.fit_mle(model, data),
        "negative binomial": ej.fit_mle(model, {**data, "extra": "dispersion"}),
        "zero-inflated Poisson": ej.fit_mle(model, {**data, "extra": "zero_inflation"}),
    }


if __name__ == "__main__":
    run(main, __doc__)
