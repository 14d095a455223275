"""The derived quantities of the ready models by name, for whatever shows all of a family's."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from ecojax.models.families.capture import _totals
from ecojax.models.families.survey import _quantities
from ecojax.models.families.survey import _species as _community

_TOTALS = ("abundance", "prevalence", "superpopulation", "recruits", "stopover_duration")

#: Each takes a `Fitted` and a `level`, and has the defaults of the result's method of that name.
QUANTITIES: dict[str, Callable[..., pd.DataFrame]] = {
    "life_expectancy": partial(_quantities.life_expectancy, newdata=None, population=False),
    **{name: partial(_totals.total, name=name) for name in _TOTALS},
    "occupancy_by_season": partial(_quantities.by_season, name="occupancy_by_season"),
    "turnover": partial(_quantities.by_season, name="turnover"),
    "occupied_sites": partial(_quantities.occupied_sites, seed=0),
    "total_abundance": partial(_quantities.total_abundance, seed=0),
    "by_species": _community.by_species,
    "richness": partial(_community.richness, seed=0),
}
