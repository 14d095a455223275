"""What the models of repeated visits to sites share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ecojax.data import Surveys
from ecojax.models._family import DerivedQuantity, Family, Timeline, require
from ecojax.models.families.survey import _quantities
from ecojax.models.terms._grid import Grid, Link, factor
from ecojax.models.terms._predictor import Predictor


class Surveyed(Family):
    """The base of the families whose records are repeated visits to sites."""

    data: Surveys
    unit = "site"
    row = "site"
    reserved: ClassVar[tuple[str, ...]] = ("visit",)
    #: Whether the records have seasons.
    seasonal: ClassVar[bool] = False
    largest_code: float = 1
    #: What the values of a record mean.
    codes: ClassVar[str] = "0 (not detected) or 1 (detected)"

    def __init__(self, data: Surveys, **settings: Any) -> None:
        require(data, Surveys, self.name, "read_surveys")
        super().__init__(data, **settings)

    def check(self) -> None:
        data = self.data
        if self.seasonal and data.seasons is None:
            raise ValueError(f"{data._source} has no seasons. Read it with seasons=.")
        if not self.seasonal and data.seasons is not None:
            raise ValueError(
                f"{data._source} has {len(data.seasons)} seasons, but {self.name} takes one. Read "
                "one season's columns with response=, or use dynamic_occupancy."
            )
        self._refuse(
            data._y > self.largest_code,
            f"{self.name} takes {self.codes}. For counts, use nmixture, or set every positive "
            "count to 1.",
        )

    def timeline(self) -> Timeline | None:
        """Seasons have no `intervals`, so only years as labels show how far apart they are."""
        seasons = self.data.seasons or ()
        timeline = Timeline("season", np.zeros(0), np.arange(len(seasons)), seasons)
        lengths = np.diff(np.array(seasons, float)) if timeline.in_years else np.zeros(0)
        uneven = len(set(lengths)) > 1 and lengths.min() > 0
        return timeline._replace(lengths=lengths / lengths.min()) if uneven else None

    def single_steps(self, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
        return {"the change in occupancy": np.array(True)}

    def occupied(self, links: dict[str, Array], y: Array) -> Array:
        """The chance that each site is occupied in each season, given the records."""
        return self.distribution(links, y).state_probs(y)[..., 1]

    def occupied_sites(self, **options: Any) -> dict[str, DerivedQuantity]:
        """That entry of `quantities`, for a family whose hidden state is occupancy."""
        table = partial(_quantities.occupied_sites, occupied=self.occupied, **options)
        return {"occupied_sites": DerivedQuantity(table, reported=True)}

    def total_abundance(
        self, moments: Callable[..., tuple[Array, Array]]
    ) -> dict[str, DerivedQuantity]:
        """That entry of `quantities`, from each site's mean and variance given the records."""
        return {
            "total_abundance": DerivedQuantity(
                partial(_quantities.total_of_states, moments=moments), reported=True
            )
        }

    def by_site(self, y: np.ndarray, link: Link) -> Grid:
        def place(values: np.ndarray) -> np.ndarray | None:
            return values.reshape(-1) if values.size == len(values) else None

        return Grid(link, np.einsum("ij->i", ~np.isnan(y).reshape(len(y), -1)), {}, place, "site")

    def by_visit(self, y: np.ndarray) -> Grid:
        design = {"visit": partial(factor, self.data.visits, y.ndim - 1, y.ndim)}
        if self.seasonal:
            design["season"] = partial(factor, self.data.seasons, 1, y.ndim)
        return Grid("logit", ~np.isnan(y), design, lambda x: x, "visit", drops_cells=True)
