"""Distance sampling from counts in bands: the multinomial N-mixture of Royle et al. (2004).

The classes are the bands, and the chance of each is an integral of the detection function.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax._units import METRES
from ecojax.data import Surveys
from ecojax.kernels.detection_functions import PARAMETERS, POWERS, band_probs, log_detection
from ecojax.models._family import LinkValues
from ecojax.models._model import ReadyModel
from ecojax.models._options import spelled, switch
from ecojax.models._quantities import (
    DerivedQuantity,
    Estimates,
    Groups,
    Moments,
    Scale,
    SiteEstimand,
    TotalEstimand,
)
from ecojax.models.families.distance._density import Area, stratified
from ecojax.models.families.distance._transects import (
    by_transect,
    detection_grids,
    detection_starts,
)
from ecojax.models.families.distance._units import Units
from ecojax.models.families.multinomial._base import MultinomialFamily
from ecojax.models.families.survey._base import Wanted, known_states
from ecojax.models.terms._grid import Grid, Start
from ecojax.models.terms._predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The places of the sums that make a density, which come after any sum of hidden states: the groups
# expected, those of them available, the area, the groups counted of known size, and their animals.
_EXPECTED, _AVAILABLE, _AREA, _SIZED, _ANIMALS = range(-5, 0)
_CURVE_POINTS = 81


class Bands(MultinomialFamily):
    """Its settings are the options of `distance`, checked, with every unit stated."""

    name, title = "distance", "Distance sampling"
    axes = ("visit", "band")
    size = "density"
    runs_off = ("density",)
    overall = "abundance"

    @property
    def form(self) -> Hashable:
        return tuple(self.settings[k] for k in ("transect_type", "detection_function", "mixture"))

    @cached_property
    def breaks(self) -> np.ndarray:
        return np.array(self.settings["breaks"])

    @cached_property
    def units(self) -> Units:
        return Units(*(self.settings[f"{kind}_unit"] for kind in Units._fields))

    @cached_property
    def covered(self) -> np.ndarray:
        """The area that each counted row surveyed, in the unit of density."""
        data, settings = self.data, self.settings
        lengths = by_transect(data, "length", settings["length"] or 1)
        lengths = lengths * by_transect(data, "repeats", settings["repeats"] or 1)
        left, width = self.breaks[0], self.breaks[-1]
        return self.units.covered(settings["transect_type"], left, width, lengths)

    @cached_property
    def group_sizes(self) -> "_GroupSizes | None":
        if (given := self.settings["group_size"]) is None:
            return None
        return _GroupSizes(self.data, given)

    def check(self) -> None:
        super().check()
        self.covered, self.group_sizes  # noqa: B018 (each checks its column)

    def describe(self) -> list[str]:
        settings, breaks = self.settings, ", ".join(f"{edge:g}" for edge in self.breaks)
        function = settings["detection_function"].replace("_", "-")
        lines = [f"  {settings['transect_type']}s, {function} detection function, breaks {breaks}"]
        columns = [(name, settings[name]) for name in ("length", "repeats", "group_size")]
        if used := ", ".join(f"{name}={given!r}" for name, given in columns if given is not None):
            lines.append(f"  {used}")
        lines.append(self.units.describe())
        if self.group_sizes:
            lines.append("  the parameter `density` counts groups, and density() their animals")
        return [*super().describe(), *lines]

    def comparable(self) -> dict[str, object]:
        metres = self.breaks * METRES[self.units.distance]
        return {"likelihood": "full", "breaks": tuple(float(f"{edge:.10g}") for edge in metres)}

    def class_grids(self, y: np.ndarray) -> dict[str, Grid]:
        return detection_grids(self.by_group(y, "log"), self.breaks[-1])

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """The prior of density is centred on one animal in a typical plot."""
        grids, typical = super().grids(y), -np.log(np.median(self.covered))
        return grids | {"density": replace(grids["density"], typical=round(typical, 2) + 0.0)}

    def design(self) -> dict[str, np.ndarray]:
        return {"log_area": np.log(self.covered), "breaks": self.breaks[None]}

    def log_area(self, **design: Array) -> Array:
        return design["log_area"]

    def log_class_probs(self, links: LinkValues, **design: Array) -> Array:
        function, kind = self.settings["detection_function"], self.settings["transect_type"]
        logs = [links[name][..., 0] for name in PARAMETERS[function]]
        options: dict[str, Any] = {"detection_function": function, "transect_type": kind}
        chances = band_probs(design["breaks"][0], *logs, **options, logits=True)
        return chances if logs else chances[None]

    @cached_property
    def _rough_sigma(self) -> float:
        """That of an untruncated half-normal, from the middles of the bands."""
        counts = self._by_band(self.data._y)
        if not counts.any():
            return self.breaks[-1] / 2
        squares = np.average(((self.breaks[1:] + self.breaks[:-1]) / 2) ** 2, weights=counts)
        return float(np.sqrt(squares / POWERS[self.settings["transect_type"]]))

    @property
    def start_chance(self) -> float:  # type: ignore[override]
        if self.settings["detection_function"] == "uniform":
            return 1.0
        x = np.linspace(self.breaks[0], self.breaks[-1], 200)
        weights = x ** (POWERS[self.settings["transect_type"]] - 1)
        return float(np.average(np.exp(-((x / self._rough_sigma) ** 2) / 2), weights=weights))

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        own = detection_starts(self.breaks[-1], self._rough_sigma)
        return super().starts(predictors) | {k: v for k, v in own.items() if k in predictors}

    def _by_band(self, y: np.ndarray) -> np.ndarray:
        """The total in each band, made up for the visits on which only other bands were counted."""
        counted, totals = (
            np.tensordot(self.data._counts, part, 1).reshape(-1, y.shape[-1]).sum(0)
            for part in (~np.isnan(y), np.nan_to_num(y))
        )
        return totals * counted.max() / np.where(counted > 0, counted, 1)

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "density": DerivedQuantity(partial(self._estimand, "density"), reported=True),
            "abundance": DerivedQuantity(partial(self._estimand, "abundance")),
            **super().quantities(),
        }

    def _estimand(
        self,
        name: str,
        model: ReadyModel,
        by: str | None = None,
        area: Area = None,
        groups: bool = False,
        available: bool = False,
    ) -> SiteEstimand | TotalEstimand:
        """The table of "density" or of "abundance", with the options of those methods."""
        data, sizes = self.data, None if switch("groups", groups) else self.group_sizes
        split, keys = by, data._origin.keys
        # Counts that were made from sightings keep their strata and areas.
        if area is None and "area" in keys and by in (None, "stratum", keys.get("stratum")):
            area, split = "area", by or spelled("stratum", data._variables)
        strata = Groups.of(data, model._y, split, "transect")
        surveyed = ~np.isnan(model._y).reshape(len(model._y), -1).all(1)
        covered = strata.members @ (data._counts * self.covered * surveyed)
        index, weights, columns = stratified(name, strata, data, covered, area, self.units)
        if split != by:
            index, weights = pd.RangeIndex(1), weights[-1:]
            columns = {key: column[-1:] for key, column in columns.items()}
        number = _AVAILABLE if switch("available", available) else _EXPECTED

        def density(sums: Array) -> Array:
            size = 1 if sizes is None else sizes.mean_of(sums[_ANIMALS], sums[_SIZED])
            return sums[number, None] / sums[_AREA] * size

        def totals(values: Mapping[str, Array], members: np.ndarray, serial: bool) -> Moments:
            links, y = model._links_at(values)
            counts = jnp.asarray(members * data._counts * 1.0)
            if serial:
                return self.state_moments(links, y, known_states(model), counts, "all")
            return self._sums(links, y, counts)

        def of_parameters(values: Mapping[str, Array]) -> Array:
            densities = jax.vmap(density)(totals(values, strata.members, False).estimate)
            return (weights * densities[:, 0]).sum(1)

        # Density and availability trade off along a curved ridge. Their product has log-normal
        # limits as a total, where those of a function of the parameters would be too wide.
        if sizes is None and not available:
            return SiteEstimand(index, Scale(), of_parameters, columns)
        return TotalEstimand(
            index, Scale(), strata, totals, density, columns=columns, weights=weights
        )

    def state_moments(
        self, links: LinkValues, y: Array, known: np.ndarray, weights: Array, wanted: Wanted
    ) -> Moments:
        """If "all" are `wanted`, the sums that make a density follow that of the states."""
        states = super().state_moments(links, y, known, weights, wanted)
        if wanted != "all":
            return states
        sums = self._sums(links, y, weights)
        covariance = jax.vmap(jax.scipy.linalg.block_diag)(states.covariance, sums.covariance)
        return Moments(jnp.hstack([states.estimate, sums.estimate]), covariance)

    def _sums(self, links: LinkValues, y: Array, weights: Array) -> Moments:
        """The sums from `_EXPECTED` to `_ANIMALS`, over each set of rows that `weights` mark."""
        expected, sizes = self._expected(links, y), self.group_sizes
        visits = (~jnp.isnan(y)).any(-1).reshape(len(y), -1).sum(1)
        sized = jnp.nansum(y.reshape(len(y), -1), 1) * (sizes.known if sizes else 0)
        parts = [
            self._on_plots(links) * (visits > 0),
            expected.sum(1) / visits.clip(1),
            self.covered * (visits > 0),
            sized,
            sized * (sizes.means if sizes else 0),
        ]
        sums = (weights[:, None] * jnp.stack(parts)).sum(-1)
        variances = jnp.zeros_like(sums).at[:, _ANIMALS].set(sums[:, _SIZED])
        return Moments(sums, jax.vmap(jnp.diag)(variances * (sizes.variance if sizes else 0)))

    def _on_plots(self, links: LinkValues) -> Array:
        """The mean number of groups that use each row's plot, with any extra zeros."""
        suitable = jax.nn.sigmoid(-links["zero_inflation"]) if "zero_inflation" in links else 1
        return jnp.exp(links["density"]) * self.covered * suitable

    def _expected(self, links: LinkValues, y: Array) -> Array:
        """By row and visit, the mean number that are available, or 0 if there was no visit."""
        expected = self._on_plots(links)[:, None] * (~jnp.isnan(y)).any(-1).reshape(len(y), -1)
        if (logits := links.get("availability")) is None:
            return expected
        return expected * jax.nn.sigmoid(logits.reshape(len(logits), -1))

    def figures(self) -> dict[str, Callable[..., "Figure"]]:
        return {"detection_function": self._figure}

    def _figure(self, model: ReadyModel, result: Estimates, level: float, title: str) -> "Figure":
        """The curve is the mean over transects and visits, each weighted by its animals."""
        from ecojax.plots._distances import detection_figure  # matplotlib is slow to import.

        function = self.settings["detection_function"]
        x = np.linspace(0, self.breaks[-1], _CURVE_POINTS)

        def curve(values: Mapping[str, Array]) -> Array:
            links, y = model._links_at(values)
            weights = self._expected(links, y) * self.data._counts[:, None]
            logs = [links[name].reshape(len(links[name]), -1) for name in PARAMETERS[function]]
            log = log_detection(x[1:, None, None], *logs, detection_function=function, logits=True)
            return (jnp.exp(log) * weights).sum((1, 2)) / weights.sum()

        table = result.table(SiteEstimand(pd.Index(x[1:]), Scale(share=True), curve), level)
        estimate, lower, upper = (np.r_[1, table[k]] for k in ("estimate", "lower", "upper"))
        return detection_figure(
            self.breaks,
            self._by_band(model._y),
            x,
            (estimate, lower, upper),
            transect_type=self.settings["transect_type"],
            unit=self.units.distance,
            title=title,
        )


class _GroupSizes:
    """The mean size of the groups that were counted on each transect, where it is known.

    Sizes are taken to be independent of each other, of distance and of the counts. The variance of
    one group's size comes from the spread of the transects' means.
    """

    def __init__(self, data: Surveys, given: str | float) -> None:
        means = by_transect(data, "group_size", given, gaps=True)
        self.known, self.means = ~np.isnan(means), np.nan_to_num(means)
        if (small := self.known & (self.means < 1)).any():
            row = int(small.argmax())
            raise ValueError(
                f"{data._source}, {data._where(row)}: `group_size` is {means[row]:g}, but a group "
                "has at least one animal. Write NA where the size is unknown."
            )
        groups = np.nansum(data._y.reshape(len(means), -1), 1) * self.known
        transects, weights = data._counts[groups > 0].sum(), groups * data._counts
        if not isinstance(given, str):
            mean, variance = given, 0.0
        elif transects < 2:
            raise ValueError(
                f"{data._source}: `{given}` is known on fewer than two transects with a count, "
                "which gives the mean size no variance. Give `group_size` as one number."
            )
        else:
            mean = np.average(self.means, weights=weights)
            variance = weights @ (self.means - mean) ** 2 / (transects - 1)
        # As arrays they are arguments of compiled code, which other data can then share.
        self.mean, self.variance = np.full(1, mean), np.full(1, variance)

    def mean_of(self, animals: Array, groups: Array) -> Array:
        """The mean size in a stratum, or that of the whole survey if it has no known size."""
        return jnp.where(groups > 0, animals / jnp.where(groups > 0, groups, 1), self.mean)
