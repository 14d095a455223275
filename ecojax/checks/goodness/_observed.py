"""One observed site of a fitted model, laid out for goodness of fit and residuals.

`ObservedSite` hides how the model holds its data: pooled rows, masks and batch axes become one
row for each animal or site, with the user's labels. `Losses` finds the losses on capture in a
hand-written model, so that simulated records lose animals as the real ones did.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution
from numpyro.primitives import Messenger

from ecojax.checks.goodness._predictive import Predictive, RecordPredictive, SitePredictive, in_rows
from ecojax.checks.goodness._recoveries import Recoveries
from ecojax.data._covariate import Covariate
from ecojax.data.kinds._captures import with_losses
from ecojax.data.kinds._surveys import Surveys
from ecojax.distributions.base._base import RecordDistribution
from ecojax.fitted import _hidden
from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Site
from ecojax.models.problem._interface import ModelProblem

# The attribute of a dataset that labels a column, where that is not its plural.
_PLURALS = {"released": "occasions", "recaptured": "occasions", "state": "states", "to": "states"}
# What stands for a place of -1.
_NONE = {"recaptured": "never", "previous": "none"}


class ObservedSite:
    """An observed site of a fitted model, as goodness of fit and residuals need it.

    Its records are flat: (rows, cells), with NaN wherever nothing was observed.
    """

    def __init__(self, problem: ModelProblem, name: str | None, point: np.ndarray) -> None:
        if problem.placement.distributed:
            raise ValueError("This check needs all the rows in one process.")
        #: The labels and covariates of the records, if the model has those.
        self.dataset = problem.dataset
        #: The problem whose gaps a simulation keeps.
        self.design = problem.for_simulation()
        site = _hidden.choose_site(self.design, name, point, hidden=False)
        self.name, self.point = site["name"], point
        with problem.context():
            distribution, mask = _sites.unwrap(site)
            self.value, pooled = np.array(site["value"], float), _sites.pooled_rows(site)
        self.shape = np.broadcast_shapes(self.value.shape, site["fn"].shape())
        self.records = isinstance(distribution, RecordDistribution)
        rank = len(distribution.event_shape)
        self.event = self.shape[-rank:] if self.records else self.shape[1:]
        self.batch = self.shape[: len(self.shape) - len(self.event)]
        #: For each row, its place among the user's.
        self.rows = np.arange(int(np.prod(self.batch))) if pooled is None else pooled
        surveyed = ~np.isnan(self.value)
        if mask is not None:
            surveyed = surveyed & np.reshape(mask, mask.shape + (1,) * rank)
        if self.records:
            surveyed = surveyed & _surveyed(distribution)
            self.axes = [axis.noun for axis in distribution._kernel.signature.record]
        else:
            self.axes = [f"axis {i + 1}" for i in range(len(self.event))]
        #: The labels along each axis of a ready model's surveys, under the family's nouns.
        self._named = dict(self.dataset._named_axes) if isinstance(self.dataset, Surveys) else {}
        if len(self._named) == len(self.axes):
            self.axes = list(self._named)
        self.surveyed = self._flat(surveyed)
        real = self.value if self.dataset is None else problem.records[self.name]
        self.y = np.where(self.surveyed, self._flat(real), np.nan)
        self._at = self.design.site_function(self.name, self._read, "distribution")
        self.recoveries = Recoveries.of(problem, point)

    def at(self, point: np.ndarray) -> Predictive:
        """The site's distribution at a point of the parameters."""
        distribution = self._at(point)
        if self.records:
            return RecordPredictive(distribution, self.surveyed)
        return SitePredictive(distribution, self.shape, self.rows)

    def flat(self, simulated: np.ndarray) -> np.ndarray:
        """A simulated data set, laid out like `y` and with its gaps."""
        return np.where(self.surveyed, np.reshape(simulated, self.y.shape).astype(float), np.nan)

    def feeds_back(self, simulated: np.ndarray) -> bool:
        """Whether a hand-written model computes the site's distribution from its own records.

        It is found by putting `simulated` records in the place of any argument that equals them.
        """
        if self.dataset is not None or self.value.shape != self.shape:
            return False
        other = self.flat(simulated)[np.unique(self.rows, return_index=True)[1]].reshape(self.shape)

        def swapped(array: Array) -> Array | np.ndarray:
            if array.shape != self.shape:
                return array
            own = np.asarray(array)
            kept = np.isnan(other) | np.isnan(own)
            same = (kept | (own == self.value)).all()
            return np.where(kept, own, other).astype(own.dtype) if same else array

        arrays = [swapped(array) for array in self.design.data.arrays]
        pair = self._at(self.point), self._at(self.point, arrays=arrays)
        leaves = zip(*map(jax.tree.leaves, pair), strict=True)
        return not all(np.array_equal(a, b, equal_nan=True) for a, b in leaves)

    def labelled(self, places: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Places along the axes that the keys name, in the user's terms."""
        if self.recoveries is not None and "released" in places:
            code = places["to"] + 1 if "to" in places else np.ones_like(places["released"])
            return self.recoveries.outcomes(places["released"], places["recaptured"], code)
        columns: dict[str, np.ndarray] = {}
        for name, place in places.items():
            if name == "cell":
                along = np.unravel_index(place, self.event) if self.event else ()
                columns |= {k: self.labels(k, v) for k, v in zip(self.axes, along, strict=True)}
                if self.recoveries is not None and self.recoveries.width > 1:
                    columns["entry"] = np.where(place % 2, "dead", "live")
            else:
                columns[name] = self.rows[place] if name == "row" else self.labels(name, place)
        return pd.DataFrame(columns)

    def labels(self, name: str, place: np.ndarray) -> np.ndarray:
        """The labels of places on the named axis. A hand-written model has only numbers."""
        if place.dtype.kind != "i":
            return place
        if self.recoveries is not None and name == "occasion":
            return self.recoveries.occasions[place // self.recoveries.width].to_numpy()
        plural = _PLURALS.get(name, f"{name}s")
        species = self.design.species if name == "species" else None
        known = species[1] if species else getattr(self.dataset, plural, None)
        known = (dict(() if self.dataset is None else self.dataset._axes) | self._named).get(
            name, known
        )
        if known is None or len(known) <= place.max(initial=0):
            known = np.arange(place.max(initial=0) + 1) + (plural == "states")
        labels = pd.Index(known).take(place)
        if (place < 0).any():
            return np.where(place < 0, _NONE.get(name, ""), labels.astype(object))
        return labels.to_numpy()

    @cached_property
    def covariates(self) -> dict[str, Covariate]:
        """The covariates by row, by cell or both, with the axes of the records."""
        if self.dataset is not None:
            return self.dataset._variables
        found, data, rank = {}, self.design.data, len(self.event)
        for name, array in zip(data.names, map(np.asarray, data.arrays), strict=True):
            if array.shape == self.batch:
                array = array.reshape(self.batch + (1,) * rank)
            padded = (1,) * (len(self.shape) - array.ndim) + array.shape
            pairs = zip(padded, self.shape, strict=False)
            if len(padded) == len(self.shape) and all(a in (1, b) for a, b in pairs):
                whole = np.broadcast_to(array, self.shape)
                found[name] = Covariate(whole.reshape(-1, *self.event))
        return found

    def covariate(
        self, name: str, rows: np.ndarray, cells: np.ndarray
    ) -> np.ndarray | pd.Categorical:
        """A covariate's value in some cells. An interval's goes with the occasion that ends it."""
        variable = self.covariates[name]
        own = self.rows if self.dataset is None else self.dataset._expansion()
        along = np.unravel_index(cells, self.event) if self.event else ()
        index = [own[rows] * (len(variable.values) > 1)]
        for place, full, length in zip(along, self.event, variable.values.shape[1:], strict=True):
            index.append((place - (full - length)).clip(0))
        return Covariate(variable.values[tuple(index)].astype(float), variable.levels).column()

    def _flat(self, array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, self.shape).reshape(-1, int(np.prod(self.event)))[self.rows]

    def _read(self, site: Site, _: Array) -> Distribution:
        distribution = _sites.unwrap(site)[0]
        if not self.records:
            return distribution
        distribution = in_rows(distribution, self.batch)
        pooled = len(self.rows) > distribution.batch_shape[0]
        return distribution._take(self.rows) if pooled else distribution


class Losses:
    """The losses on capture in a hand-written model, which it shows only as gaps.

    Such a gap follows a capture, so it is no part of the design. `design` has those records open
    again, and `drawn` ends simulated ones as a ready model would.
    """

    def __init__(self, problem: ModelProblem, point: np.ndarray) -> None:
        self.design, opened = problem, {}
        #: By site, the numbers of losses and of captures on each occasion.
        self._rates: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        if problem.dataset is not None:
            return
        with problem.context():
            sites = list(_sites.records(problem.at(point)))
        for site in sites:
            distribution = _sites.unwrap(site)[0]
            if getattr(distribution, "_unit", "") == "animal" and distribution.event_dim == 1:
                observed = ObservedSite(problem, site["name"], point)
                if (records := self._reopen(observed)) is not None:
                    opened[observed.name] = records
        if opened:
            self.design = problem.on_one_device()
            self.design.model, self.design.rows = _Reopened(problem.model, opened), None

    def drawn(self, name: str, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The simulated records `y` of a site, with losses at the real rates."""
        return with_losses(y, *self._rates[name], rng) if name in self._rates else y

    def _reopen(self, observed: ObservedSite) -> np.ndarray | None:
        """The records with zeros in the gaps that losses left, or None if there are no losses.

        An occasion has losses if every record that ends early there does so on a capture.
        """
        y, time = observed.y, np.arange(observed.y.shape[1])
        end = np.where(np.isnan(y), -1, time).max(1)
        early = (end >= 0) & (end < end.max())
        if not early.any():
            return None
        predictive = cast(RecordPredictive, observed.at(observed.point))
        unseen = early & (y[np.arange(len(y)), end] == 0)
        lost = early & ~np.isin(end, end[unseen])
        if not lost.any() or not predictive.are_captures(y):
            return None
        fieldwork = predictive.counted(y).any(0)
        opened = np.where(lost[:, None] & (time > end[:, None]) & fieldwork, 0, y)
        self._rates[observed.name] = np.bincount(end, lost, len(time)), (y > 0).sum(0)
        first = np.unique(observed.rows, return_index=True)[1]
        opened, y = (records[first].reshape(observed.shape) for records in (opened, y))
        with observed.design.context():
            site = observed.design.at(observed.point)[observed.name]
            unknown = np.isnan(jax.jit(_log_prob)(_with_gaps(site, opened)[0], opened))
        return np.where(unknown[..., None], y, opened)


class _Reopened(Messenger):
    """A model with other records at some sites, and with their gaps as its design."""

    def __init__(self, model: Callable[..., object], records: Mapping[str, np.ndarray]) -> None:
        self.records = records
        super().__init__(model)

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"] in self.records:
            records = self.records[site["name"]]
            distribution, mask = _with_gaps(site, records)
            site["fn"] = distribution if mask is None else distribution.mask(mask)
            site["value"] = jnp.asarray(records.copy())


def _with_gaps(site: Site, records: np.ndarray) -> tuple[RecordDistribution, Array | None]:
    """A site's distribution with the gaps of `records` as its design, and its mask."""
    distribution, mask = _sites.unwrap(site)
    arrays = {name: value for name, value in distribution._arrays.items() if name != "last"}
    arrays["surveyed"] = jnp.asarray(~np.isnan(records))
    return distribution._with(arrays, records.shape[:-1]), mask


def _log_prob(distribution: RecordDistribution, records: Array) -> Array:
    return distribution._run("log_prob", records)


def _surveyed(distribution: RecordDistribution) -> np.ndarray:
    """The cells that a distribution's design covers."""
    arrays, event = distribution._arrays, distribution.event_shape
    time = np.arange(event[0]).reshape(-1, *(1,) * (len(event) - 1))
    last = np.asarray(arrays.get("last", event[0]))
    within = time <= last.reshape(last.shape + (1,) * len(event))
    return np.asarray(arrays.get("surveyed", True)).astype(bool) & within
