"""Occupancy of many species, whose coefficients are drawn from community distributions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import DynamicOccupancy, Occupancy
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import spelled
from ecojax.models.families.survey import _species
from ecojax.models.families.survey._surveyed import Surveyed
from ecojax.models.terms._grid import Grid, factor


class _Community(Surveyed):
    name = "community_occupancy"
    title = "Community occupancy"
    unit = "row"
    reserved = ("season", "visit")
    by_species = ("colonization", "retention", "occupancy", "detection")
    sums: ClassVar = {"persistence": ("colonization", "retention")}

    def __init__(self, data: Surveys) -> None:
        super().__init__(data)
        self.seasonal = data.seasons is not None  # type: ignore[misc]
        self.dynamic = len(data.seasons or ()) > 1

    def check(self) -> None:
        super().check()
        data = self.data
        column = spelled("species", data._variables)
        if column is None or data._variables[column].values[0].size > 1:
            raise ValueError(
                f"{data._source} has no column `species`, with one species a row. Name its column "
                "with read_surveys(..., species=)."
            )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        def by_season(values: np.ndarray) -> np.ndarray | None:
            return values[..., 0] if values.shape[2] == 1 else None

        by_site = self.by_site(y, "logit")
        if not self.dynamic:
            return {"occupancy": by_site, "detection": self.by_visit(y)}
        surveyed = ~np.isnan(y).all(2)
        relevant = np.logical_or.accumulate(surveyed[:, ::-1], axis=1)[:, ::-1]
        design = {"season": partial(factor, self.data.seasons, 1, 2)}
        change = Grid("logit", relevant, design, by_season, "site and season")
        return {
            "colonization": change,
            "retention": replace(change, link="log", odds=True),
            "detection": self.by_visit(y),
            "initial": by_site,
        }

    def exchangeable(self, y: np.ndarray) -> np.ndarray:
        return np.sort(y, -1)

    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> Occupancy | DynamicOccupancy:
        detection = links["detection"]
        if not self.seasonal:
            return Occupancy.from_logits(links["occupancy"], detection, like=y, validate_args=False)
        if not self.dynamic:
            initial, rates = links["occupancy"], [jnp.zeros(())] * 2
        else:
            rates = [links["colonization"] + links["retention"], links["colonization"]]
            initial = _after_year_zero(links["initial"], *(rate[:, 0] for rate in rates))
            rates = [rate[:, 1:] if rate.shape[1] > 1 else rate for rate in rates]
        stays, arrives = rates
        return DynamicOccupancy.from_logits(
            initial, stays, arrives, detection, like=y, validate_args=False
        )

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "by_species": DerivedQuantity(_species.by_species, reported=True),
            "richness": DerivedQuantity(_species.richness),
        }

    def figures(self) -> dict[str, Callable[..., Any]]:
        return {"species": _species.plot_species, "richness": _species.plot_richness}

    def species(self) -> tuple[np.ndarray, list[object]]:
        return _species.codes_of(self.data, "species")


def _after_year_zero(before: Array, persistence: Array, colonization: Array) -> Array:
    """The logit of occupancy one step after the unobserved year, from three logits."""
    occupied, empty = jax.nn.sigmoid(before), jax.nn.sigmoid(-before)
    yes, no = (
        occupied * jax.nn.sigmoid(sign * persistence) + empty * jax.nn.sigmoid(sign * colonization)
        for sign in (1, -1)
    )
    tiny = jnp.finfo(yes.dtype).tiny
    return jnp.log(jnp.maximum(yes, tiny)) - jnp.log(jnp.maximum(no, tiny))


def community_occupancy(
    data: Surveys,
    *,
    colonization: str | None = None,
    retention: str | None = None,
    initial: str | None = None,
    occupancy: str | None = None,
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """The multi-species, multi-season occupancy model of Maxwell Joseph.

    The data have a row for each site and species. A species occupies a site with the logit
    `colonization`, plus `retention` if it was there the season before. `initial` is its occupancy
    in the year before the first, by default "~0 + species". With a single season there are only
    `occupancy` and `detection`.

    Every other formula is "~1" by default, and each of its coefficients is normal among the
    species, with the sites `<parameter>_mean` and `<parameter>_sd`. `ReadyModel` describes the
    other options.
    """
    family = _Community(data)
    given = {"colonization": colonization, "retention": retention, "occupancy": occupancy}
    given |= {"detection": detection, "initial": initial}
    names = [name for name in given if name != "occupancy"]
    names = names if family.dynamic else ["occupancy", "detection"]
    for name in (name for name in given if name not in names and given[name] is not None):
        raise ValueError(
            f"{data._source} has {'several seasons' if family.dynamic else 'one season'}, so the "
            f"model has no `{name}`. Its parameters are {', '.join(names)}."
        )
    default = {"initial": "~0 + species"}
    formulas = {k: default.get(k, "~1") if given[k] is None else given[k] for k in names}
    return ReadyModel._build(family, formulas, fixed, priors, missing)
