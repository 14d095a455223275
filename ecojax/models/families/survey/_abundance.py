"""The N-mixture model with formulas."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import NMixture, RoyleNichols
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.survey._base import Surveyed
from ecojax.models.terms._grid import Grid
from ecojax.models.terms._predictor import Predictor

#: The parameter that each mixture adds.
_MIXTURES = {
    "poisson": (),
    "negative_binomial": ("dispersion",),
    "zero_inflated_poisson": ("zero_inflation",),
}


class _NMixture(Surveyed):
    name = "nmixture"
    title = "N-mixture"
    largest_code = np.inf
    runs_off = ("abundance",)

    @property
    def variant(self) -> str:  # type: ignore[override]
        mixture = self.settings["mixture"].replace("_", " ").replace("poisson", "Poisson")
        return f"{mixture}, beta-binomial" if self.settings["beta_binomial"] else mixture

    def caveat(self, parameter: str, predictors: Mapping[str, Predictor]) -> str | None:
        if parameter != "abundance" or "zero_inflation" not in predictors:
            return None
        return (
            "In {models}, abundance is the mean without the extra zeros, and in the other models "
            "that of all sites, so the average mixes two quantities. Average within one mixture."
        )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        size = self.by_site(y, "log")
        return {
            "abundance": size,
            "detection": self.by_visit(y),
            "dispersion": size,
            "concentration": size,
            "zero_inflation": self.by_site(y, "logit"),
        }

    def distribution(self, links: dict[str, Array], y: Array, **design: Array) -> NMixture:
        named: dict[str, Any] = links
        return NMixture.from_logits(**named, like=y, validate_args=False)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return self.total_abundance(self._abundance)

    def _abundance(self, links: dict[str, Array], y: Array) -> tuple[Array, Array]:
        free = {name: link for name, link in links.items() if name != "zero_inflation"}

        def expected(log: Array) -> Array:
            return self.distribution(free | {"abundance": log}, y).expected_abundance(y)

        # The abundance given the counts is an exponential family, so its variance is a derivative.
        log = links["abundance"]
        tilt = 1 + jnp.exp(links.get("dispersion", -jnp.inf) + log)
        mean, variance = jax.jvp(expected, (log,), (tilt,))
        if "zero_inflation" not in links:
            return mean, variance
        mixed = self.distribution(links, y).expected_abundance(y)
        return mixed, mixed * (variance / jnp.where(mean > 0, mean, 1) + mean - mixed)


def nmixture(
    data: Surveys,
    *,
    abundance: str = "~1",
    detection: str = "~1",
    mixture: Literal["poisson", "negative_binomial", "zero_inflated_poisson"] = "poisson",
    beta_binomial: bool = False,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Abundance, on the log scale, and detection, on the logit scale, from repeated counts.

    The negative binomial adds the parameter `dispersion`, the zero-inflated Poisson
    `zero_inflation`, and `beta_binomial` counts `concentration`, each the same at all sites and
    defined as in `NMixture`. `ReadyModel` describes the other options.
    """
    if not isinstance(mixture, str) or mixture not in _MIXTURES:
        raise ValueError(f"`mixture` must be one of {', '.join(_MIXTURES)}, not {mixture!r}.")
    if not isinstance(beta_binomial, bool | np.bool_):
        raise ValueError(f"`beta_binomial` must be True or False, not {beta_binomial!r}.")
    scalars = _MIXTURES[mixture] + (("concentration",) if beta_binomial else ())
    formulas = {"abundance": abundance, "detection": detection, **dict.fromkeys(scalars)}
    options = {"mixture": mixture, "beta_binomial": bool(beta_binomial)}
    return ReadyModel._build(_NMixture(data, **options), formulas, fixed, priors, missing, options)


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
