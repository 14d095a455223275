"""The multi-season occupancy model with formulas."""

from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import DynamicOccupancy
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.survey._quantities import by_season
from ecojax.models.families.survey._surveyed import Surveyed
from ecojax.models.terms._grid import Grid, factor


class _DynamicOccupancy(Surveyed):
    name = "dynamic_occupancy"
    title = "Dynamic occupancy"
    reserved = ("season", "visit")
    seasonal = True

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        def in_first_season(values: np.ndarray) -> np.ndarray | None:
            return values[:, 0, 0] if values.shape[2] == 1 else None

        def at_interval_start(values: np.ndarray) -> np.ndarray | None:
            return values[:, : y.shape[1] - 1, 0] if values.shape[2] == 1 else None

        surveyed = ~np.isnan(y[:, 1:]).all(2)
        relevant = np.logical_or.accumulate(surveyed[:, ::-1], axis=1)[:, ::-1]
        design = {"season": partial(factor, tuple(self.data.seasons or ())[:-1], 1, 2)}
        change = Grid("logit", relevant, design, at_interval_start, "site and season")
        return {
            "initial": replace(self.by_site(y, "logit"), place=in_first_season),
            "colonization": change,
            "persistence": change,
            "detection": self.by_visit(y),
        }

    def distribution(self, links: dict[str, Array], y: Array, **design: Array) -> DynamicOccupancy:
        ordered = (links[name] for name in ("initial", "persistence", "colonization", "detection"))
        return DynamicOccupancy.from_logits(*ordered, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        names = ("occupancy_by_season", "turnover")
        own = {name: DerivedQuantity(partial(by_season, name), reported=True) for name in names}
        return own | self.occupied_sites()


def dynamic_occupancy(
    data: Surveys,
    *,
    initial: str = "~1",
    colonization: str = "~1",
    persistence: str = "~1",
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Occupancy that changes between seasons, with a formula on the logit scale for each rate.

    For `colonization` and `persistence`, the factor `season` and the covariates are taken at the
    start of an interval. `detection` can use `visit` too. `ReadyModel` describes the other options.
    """
    formulas = {
        "initial": initial,
        "colonization": colonization,
        "persistence": persistence,
        "detection": detection,
    }
    return ReadyModel._build(_DynamicOccupancy(data), formulas, fixed, priors, missing)
