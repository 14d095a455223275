"""The simulated study of occupancy with a spatial field, which is drawn as a dense process."""

import numpy as np
import pandas as pd

from ecojax.data import Surveys, read_surveys
from ecojax.datasets._simulation import (
    bernoulli,
    coefficients,
    columns,
    expit,
    linear,
    random_state,
    tags,
    total,
)
from ecojax.datasets._study import Study


def spatial_occupancy(*, seed: int = 0) -> Study[Surveys]:
    """Simulated woodpeckers at 300 points in a forest of 12 by 8 km, each visited 4 times.

    The columns are `point`, its `easting` and `northing` (m), `deadwood` (standardised), and the
    detections `y.1` to `y.4`. The true model has ``occupancy="~deadwood + gp(easting, northing)"``.
    The field is exponential, with a standard deviation of 1.2 and a range of 5,000 m.

    Parameters
    ----------
    seed : int
        Another seed gives another study of the same design.

    Returns
    -------
    Study
        Its `totals` have the number of ``"occupied_sites"``.

    Examples
    --------
    >>> import ecojax as ej
    >>> ej.datasets.spatial_occupancy().data.covariate_names
    ('point', 'easting', 'northing', 'deadwood')
    """
    rng, size, sd, reach = random_state(seed), 300, 1.2, 5000
    occupancy, detection = {"Intercept": 0.0, "deadwood": 0.8}, {"Intercept": 0.4}
    places = rng.uniform([412_000, 6_230_000], [424_000, 6_238_000], (size, 2)).round()
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    root = np.linalg.cholesky(0.05 ** (distances / reach) + 1e-9 * np.eye(size))
    field, deadwood = sd * root @ rng.normal(size=size), rng.normal(size=size).round(2)
    present = bernoulli(rng, expit(linear(occupancy, {"deadwood": deadwood}) + field))
    y = (present[:, None] & bernoulli(rng, expit(linear(detection, {})), (size, 4))).astype(int)
    points = {"point": tags("P", size), "easting": places[:, 0], "northing": places[:, 1]}
    table = pd.DataFrame(points | {"deadwood": deadwood} | columns("y", range(1, 5), y))
    return Study(
        description="woodpeckers at 300 points over 4 visits, with a spatial field in occupancy.",
        table=table,
        data=read_surveys(table),
        truth=coefficients(occupancy=occupancy, detection=detection),
        totals={"occupied_sites": total(present.sum())},
        _family="occupancy",
        _options={"occupancy": "~deadwood + gp(easting, northing)"},
    )
