"""The single-season occupancy model with formulas."""

import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import Occupancy
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.survey._surveyed import Surveyed
from ecojax.models.terms._grid import Grid


class _Occupancy(Surveyed):
    name = "occupancy"
    title = "Occupancy"

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        return {"occupancy": self.by_site(y, "logit"), "detection": self.by_visit(y)}

    def distribution(self, links: dict[str, Array], y: Array, **design: Array) -> Occupancy:
        occupancy, detection = links["occupancy"], links["detection"]
        return Occupancy.from_logits(occupancy, detection, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return self.occupied_sites()


def occupancy(
    data: Surveys,
    *,
    occupancy: str = "~1",
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Occupancy and detection in one season, each with a formula on the logit scale.

    That of `detection` can use visit covariates and the factor `visit`. `ReadyModel` describes
    the other options.
    """
    formulas = {"occupancy": occupancy, "detection": detection}
    return ReadyModel._build(_Occupancy(data), formulas, fixed, priors, missing)
