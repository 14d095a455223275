"""What the models of repeated visits to sites share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ecojax.data import Surveys
from ecojax.models._family import DerivedQuantity, Family, Timeline, require
from ecojax.models._model import ReadyModel
from ecojax.models._quantities import COLUMNS, Estimates, count_limits, describe_draws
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
        table = partial(occupied_sites, occupied=self.occupied, **options)
        return {"occupied_sites": DerivedQuantity(table, reported=True)}

    def total_abundance(
        self, moments: Callable[..., tuple[Array, Array]]
    ) -> dict[str, DerivedQuantity]:
        """That entry of `quantities`, from each site's mean and variance given the records."""
        return {
            "total_abundance": DerivedQuantity(
                partial(total_of_states, moments=moments), reported=True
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


# A posterior's total is taken over this many joint draws of the hidden states.
_STATE_DRAWS = 4000


Links = dict[str, Array]
Least = Callable[[np.ndarray], np.ndarray]


def _largest(y: np.ndarray) -> np.ndarray:
    return np.nan_to_num(y).max(-1)


def by_season(name: str, model: ReadyModel, result: Estimates, level: float) -> pd.DataFrame:
    """Occupancy or turnover, over the sites whose covariates allow every season that any does."""
    known = _known(model)
    seasons = int(known.any(0).sum())
    weights = model.data._counts * known[:, seasons - 1]

    def function(values: Mapping[str, Array]) -> Array:
        def step(before: Array, rates: Array) -> tuple[Array, Array]:
            new = (1 - before) * rates[1]
            after = before * rates[0] + new
            return after, jnp.stack([after, new]) @ weights

        rates = {k: jax.nn.sigmoid(v) for k, v in model._links_at(values)[0].items()}
        shape = (len(weights), known.shape[1] - 1)
        changes = [jnp.broadcast_to(rates[k], shape).T for k in ("persistence", "colonization")]
        start = jnp.broadcast_to(rates["initial"], weights.shape)
        occupied, new = lax.scan(step, start, jnp.stack(changes, 1)[: seasons - 1])[1].T
        if name == "turnover":
            return new / occupied
        return jnp.concatenate([(start @ weights)[None], occupied]) / weights.sum()

    index = pd.Index(model.data.seasons[name == "turnover" : seasons], name="season")
    return result.derive(function, level=level).set_axis(index)


def occupied_sites(
    model: ReadyModel,
    result: Estimates,
    level: float,
    seed: int = 0,
    *,
    occupied: Callable[[Links, Array], Array],
    least: Least = _largest,
) -> pd.DataFrame:
    """The finite-sample occupancy. `occupied` gives each site's chance, given its records."""

    def moments(links: Links, y: Array) -> tuple[Array, Array]:
        chance = occupied(links, y).clip(0, 1)
        return chance, chance * (1 - chance)

    table = total_of_states(model, result, level, seed, moments=moments, least=least, most=1)
    return table.assign(upper=np.minimum(table["upper"], table["sites"]))


def total_of_states(
    model: ReadyModel,
    result: Estimates,
    level: float,
    seed: int = 0,
    *,
    moments: Callable[[Links, Array], tuple[Array, Array]],
    least: Least = _largest,
    most: int | None = None,
) -> pd.DataFrame:
    """The sum of the hidden states over the sites, each cut to `most`, in each season.

    `moments` gives the mean and the variance of each state given the records, and `least` the
    state that the records prove.
    """
    weights = model.data._counts[:, None] * _known(model)

    def function(values: Mapping[str, Array]) -> Array:
        parts = moments(*model._links_at(values))
        mean, variance = ((part.reshape(weights.shape) * weights).sum(0) for part in parts)
        return jnp.stack([mean, lax.stop_gradient(variance)])

    # Fractional counts have no set of sites whose states could be drawn.
    if result.maximum is None and model.data._whole:
        states = result.sample_states(_STATE_DRAWS, seed).clip(0, most)
        totals = states.sum(1, dtype=float).reshape(_STATE_DRAWS, -1)
        table = pd.DataFrame(describe_draws(totals, level), columns=COLUMNS)
    else:
        (mean, variance), (error, _) = np.reshape(result.moments(function), (2, 2, -1))
        se = np.sqrt(error**2 + variance)
        seen = (least(model._y).reshape(weights.shape) * weights).sum(0)
        limits = count_limits(mean, se, seen, level)
        table = pd.DataFrame(np.array([mean, se, *limits]).T, columns=COLUMNS)
    table["sites"] = weights.sum(0)
    seasons = model.data.seasons
    return table if seasons is None else table.set_axis(pd.Index(seasons, name="season"))


def _known(model: ReadyModel) -> np.ndarray:
    """By site and season, whether the covariates give a distribution of the hidden state."""
    start, changes = np.ones((len(model._y), 1), bool), np.ones(model._y.shape[:-1], bool)
    changes = changes.reshape(len(start), -1)[:, 1:]
    for predictor in model._predictors.values():
        if predictor.grid.relevant.ndim == 1:
            start = start & predictor.known()[:, None]
        elif not predictor.grid.drops_cells:
            changes = changes & predictor.known()
    return np.logical_and.accumulate(np.hstack([start, changes]), axis=1)
