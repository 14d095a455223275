"""Royle and Nichols's occupancy model with formulas."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import RoyleNichols
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.survey._surveyed import Surveyed
from ecojax.models.terms._grid import Grid


class _RoyleNichols(Surveyed):
    name = "royle_nichols"
    title = "Royle-Nichols"
    runs_off = ("abundance",)

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        return {"abundance": self.by_site(y, "log"), "detection": self.by_visit(y)}

    def distribution(self, links: dict[str, Array], y: Array, **design: Array) -> RoyleNichols:
        abundance, detection = links["abundance"], links["detection"]
        return RoyleNichols.from_logits(abundance, detection, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return self.occupied_sites() | self.total_abundance(self._abundance)

    def occupied(self, links: dict[str, Array], y: Array) -> Array:
        return 1 - self.distribution(links, y).state_probs(y, max_abundance=0)[..., 0]

    def _abundance(self, links: dict[str, Array], y: Array) -> tuple[Array, Array]:
        def expected(log: Array) -> Array:
            return self.distribution(links | {"abundance": log}, y).expected_abundance(y)

        # The abundance given a record is an exponential family, so its variance is a derivative.
        return jax.jvp(expected, (links["abundance"],), (jnp.ones_like(links["abundance"]),))


def royle_nichols(
    data: Surveys,
    *,
    abundance: str = "~1",
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Detections in one season, where a site with more animals is easier to detect them at.

    `abundance` is the mean of a Poisson number of animals, on the log scale. `detection` is the
    chance for one animal, on the logit scale, and can use visit covariates and the factor `visit`.
    `ReadyModel` describes the other options.
    """
    formulas = {"abundance": abundance, "detection": detection}
    return ReadyModel._build(_RoyleNichols(data), formulas, fixed, priors, missing)
