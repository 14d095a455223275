"""The occupancy models with false detections, with formulas."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import FalsePositiveOccupancy
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.survey._surveyed import Surveyed
from ecojax.models.terms._grid import Grid, Start


class _FalsePositives(Surveyed):
    name = "false_positive_occupancy"
    title = "False-positive occupancy"
    ordered = ("detection", "false_positive")

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        by_visit = dict.fromkeys(("detection", "false_positive", "certainty"), self.by_visit(y))
        return {"occupancy": self.by_site(y, "logit"), **by_visit}

    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> FalsePositiveOccupancy:
        named: dict[str, Any] = links
        return FalsePositiveOccupancy.from_logits(**named, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return self.occupied_sites(least=lambda y: (y == 2).any(-1))

    def starts(self, predictors: Mapping[str, Any]) -> dict[str, Start]:
        """0 lies midway between two mirror maxima. Random starts, within 2, keep this order."""
        return {"detection": lambda _: 1.0, "false_positive": lambda _: -3.0}


class _WithCertainty(_FalsePositives):
    largest_code = 2
    codes = "0 (not detected), 1 (detected) or 2 (detected for certain)"


def false_positive_occupancy(
    data: Surveys,
    *,
    occupancy: str = "~1",
    detection: str = "~1",
    false_positive: str = "~1",
    certainty: str | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Occupancy in one season, where a detection may be false. Each formula is on the logit scale.

    `detection` is the chance of a detection at an occupied site, and `false_positive` at an empty
    one. Records of 0 and 1 give Royle and Link's model, which tells the two apart only by taking
    `detection` as the greater. ``fixed={"false_positive": {"visit[1]": 0}}`` marks a visit whose
    method makes no mistakes.

    A 2 in a record is a detection that is certain, as in the model of Miller et al. `certainty`,
    which is then "~1" by default, is the chance of that for a detection at an occupied site.
    `ReadyModel` describes the other options.
    """
    family = _FalsePositives(data)
    formulas = {"occupancy": occupancy, "detection": detection, "false_positive": false_positive}
    if data._statistics.any(data._y > 1) or certainty is not None:
        family = _WithCertainty(data)
        formulas["certainty"] = "~1" if certainty is None else certainty
    return ReadyModel._build(family, formulas, fixed, priors, missing)
