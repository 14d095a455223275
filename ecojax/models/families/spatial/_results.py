"""What follows from a fit of spatial capture-recapture, as the hooks of `Family` offer it."""

import copy
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
from jax import Array

from ecojax.models._quantities import DerivedQuantity
from ecojax.models.families.spatial import _checks, _density, _maps
from ecojax.models.families.spatial._base import DetectorFamily
from ecojax.models.families.spatial._population import SpatialPopulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SpatialResults(DetectorFamily):
    """Its derived quantities, maps, checks and populations."""

    reported_figures = ("density_surface", "activity_centers")

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "density": DerivedQuantity(_density.density, reported=True),
            "abundance": DerivedQuantity(_density.abundance, reported=True, checked=not self.full),
            "effective_area": DerivedQuantity(_density.effective_area),
        }

    def result_tables(self) -> dict[str, Callable[..., pd.DataFrame]]:
        return {
            "density_surface": _maps.density_surface,
            "activity_centers": _maps.activity_centers,
        }

    def figures(self) -> dict[str, Callable[..., "Figure"]]:
        return {
            "density_surface": _maps.surface_figure,
            "activity_centers": _maps.centers_figure,
            "states": _maps.centers_figure,
        }

    def checks(self) -> dict[str, Callable[..., list[tuple[str, str]]]]:
        return {"recaptures": _checks.recaptures, "mask": _checks.mask}

    def population(self) -> SpatialPopulation:
        return SpatialPopulation(self)

    def population_tables(self, links: dict[str, Array], **arrays: Array) -> dict[str, Array]:
        """All rows share their links."""
        return {name: link[:1] for name, link in links.items()}

    def with_totals(self, totals: Mapping[str, Any]) -> Self:
        other = copy.copy(self)
        other.seen, other.copies = totals["seen"], totals["copies"]
        return other
