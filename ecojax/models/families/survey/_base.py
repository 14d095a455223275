"""The base class of the families for repeated visits to sites.

It checks the records, lays out the grids of parameters by site, season and visit, and sums the
hidden states over the sites that were surveyed.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.data import Surveys
from ecojax.data._covariate import Covariate
from ecojax.data._values import Label
from ecojax.distributions.base._base import RecordDistribution
from ecojax.models._family import Family, LinkValues, Timeline, require
from ecojax.models._model import ReadyModel
from ecojax.models._quantities import (
    DerivedQuantity,
    Groups,
    Moments,
    Scale,
    StateSum,
    TotalEstimand,
)
from ecojax.models._row_quantities import CUMULATIVE_DETECTION, EQUILIBRIUM_OCCUPANCY, EXTINCTION
from ecojax.models.families._serial import serial_covariance
from ecojax.models.terms._grid import Grid, Link, factor
from ecojax.models.terms._predictor import Predictor

# A posterior's total is taken over this many joint draws of the hidden states.
_STATE_DRAWS = 4000
#: Which totals to work out: one kind with its variances, or all with all their covariances.
Wanted = Literal["occupied", "states", "all"]
#: The derived quantities of any family with a `colonization` and a `persistence`.
DYNAMICS = {
    "extinction": DerivedQuantity.by_row(EXTINCTION),
    "equilibrium_occupancy": DerivedQuantity.by_row(EQUILIBRIUM_OCCUPANCY),
}


class SurveyFamily(Family):
    """A family whose records are (sites, visits), or (sites, seasons, visits).

    By default its hidden state is occupancy, and its derived quantity the number of occupied sites.
    """

    data: Surveys
    unit = "site"
    row = "site"
    reserved: ClassVar[tuple[str, ...]] = ("visit",)
    #: Whether the records have seasons.
    seasonal: ClassVar[bool] = False
    #: What the axes after the sites count, such as ("visit", "pass"), if not seasons and visits.
    #: Records may lack the first, and a site has one hidden state for them all.
    axes: ClassVar[tuple[str, ...]] = ()
    largest_code: float = 1
    #: What the values of a record mean.
    codes: ClassVar[str] = "0 (not detected) or 1 (detected)"

    def __init__(self, data: Surveys, **settings: Any) -> None:
        require(data, Surveys, self.name, "read_surveys")
        super().__init__(data._with_nouns(self.axes or Surveys._nouns), **settings)

    def check(self) -> None:
        data = self.data
        if self.seasonal and data.seasons is None:
            raise ValueError(f"{data._source} has no seasons. Read it with seasons=.")
        if not self.seasonal and not self.axes and data.seasons is not None:
            raise ValueError(
                f"{data._source} has {len(data.seasons)} seasons, but {self.name} takes one. Read "
                "one season's columns with response=, or each site and season as a row with "
                "stack=True, or use dynamic_occupancy."
            )
        self._refuse(
            data._y > self.largest_code,
            f"{self.name} takes {self.codes}. For counts, use nmixture, or read them with "
            "detections=True, which sets every positive count to 1.",
        )

    @property
    def seasons(self) -> tuple[Label, ...] | None:
        """The labels of the seasons, in each of which a site has a hidden state, if it has any."""
        return None if self.axes else self.data.seasons

    def timeline(self) -> Timeline | None:
        """Seasons have no `intervals`, so only years as labels show how far apart they are."""
        seasons = self.seasons or ()
        timeline = Timeline("season", np.zeros(0), np.arange(len(seasons)), seasons)
        lengths = np.diff(np.array(seasons, float)) if timeline.in_years else np.zeros(0)
        uneven = len(set(lengths)) > 1 and lengths.min() > 0
        return timeline._replace(lengths=lengths / lengths.min()) if uneven else None

    def comparable(self) -> dict[str, object]:
        return {"likelihood": "full"}

    def single_steps(self, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
        return {"the change in occupancy": np.array(True)}

    def by_site(self, y: np.ndarray, link: Link) -> Grid:
        """The grid of a parameter with one value a site, such as occupancy."""

        def place(values: np.ndarray) -> np.ndarray | None:
            return values.reshape(-1) if values.size == len(values) else None

        return Grid(link, np.einsum("ij->i", ~np.isnan(y).reshape(len(y), -1)), {}, place, "site")

    def by_visit(self, y: np.ndarray) -> Grid:
        """The grid of a probability with one value a visit, such as detection."""
        design, cell = self._factors(y), self.data._nouns[-1]
        return Grid("logit", ~np.isnan(y), design, lambda x: x, cell, drops_cells=True)

    def by_group(self, y: np.ndarray, link: Link) -> Grid:
        """The grid of a parameter that is constant along the records' last axis.

        It keeps that axis with a length of 1. Its cells are the sites, if there is no other axis.
        """

        def place(values: np.ndarray) -> np.ndarray | None:
            return values if values.shape[-1] == 1 else None

        design, relevant = dict(list(self._factors(y).items())[1:]), ~np.isnan(y).all(-1)
        cell = next(iter(design), "site")
        return Grid(link, relevant[..., None], design, place, cell, drops_cells=True)

    def _factors(self, y: np.ndarray) -> dict[str, Callable[[], Covariate]]:
        """A design variable for each axis of the records, from the last."""
        axes = reversed(list(enumerate(self.data._named_axes, 1)))
        return {noun: partial(factor, labels, axis, y.ndim) for axis, (noun, labels) in axes}

    def by_transition(self, y: np.ndarray, labels: Sequence[object]) -> Grid:
        """The grid of a probability of change between seasons, such as colonisation.

        There is one transition for each of the `labels`, and the last leads to the last season. It
        bears on a site's record if the site was surveyed at any time after it.
        """

        def place(values: np.ndarray) -> np.ndarray | None:
            return values[:, : len(labels), 0] if values.shape[2] == 1 else None

        surveyed = ~np.isnan(y[:, y.shape[1] - len(labels) :]).all(2)
        relevant = np.logical_or.accumulate(surveyed[:, ::-1], axis=1)[:, ::-1]
        design = {"season": partial(factor, labels, 1, 2)}
        return Grid("logit", relevant, design, place, "site and season")

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "occupied_sites": DerivedQuantity(partial(self.sum_of_states, True), reported=True),
            "cumulative_detection": DerivedQuantity.by_row(CUMULATIVE_DETECTION),
        }

    def least_state(self, y: np.ndarray) -> np.ndarray:
        """The lowest hidden state that the records allow, by site and season."""
        return np.nan_to_num(y).max(tuple(range(1, y.ndim)) if self.axes else -1)

    def known_states(self, model: ReadyModel) -> np.ndarray:
        """For each hidden state of each site, whether the covariates give its distribution."""
        return known_states(model)

    def state_moments(
        self, links: LinkValues, y: Array, known: np.ndarray, weights: Array, wanted: Wanted
    ) -> Moments:
        """The sums of the hidden states given the records, in each season and set of rows.

        A site counts in the seasons in which it is `known`, by its `weights` in each set. If "all"
        are `wanted`, the sums of the states come before the numbers of occupied sites.
        """
        occupied = known[..., None, None] * np.array([[0.0], [1.0]])
        return tally_moments(self.distribution(links, y), y, occupied, weights, wanted == "all")

    def sum_of_states(
        self, occupied: bool, model: ReadyModel, by: str | None = None, seed: int = 0
    ) -> TotalEstimand:
        """The number of these sites `occupied` in each season, or else of their animals."""
        data, known = model.data, self.known_states(model)
        groups, seasons = Groups.of(data, model._y, by, "site"), known.shape[1]
        weights = groups.members * data._counts
        sites = (weights @ known).ravel()
        seen = (weights @ (self.least_state(model._y).reshape(known.shape) * known)).ravel()

        def totals(values: Mapping[str, Array], members: np.ndarray, serial: bool) -> Moments:
            counts = jnp.asarray(members * data._counts * 1.0)
            wanted: Wanted = "all" if serial else "occupied" if occupied else "states"
            return self.state_moments(*model._links_at(values), known, counts, wanted)

        def of_states(states: np.ndarray) -> np.ndarray:
            rows = data._expansion()
            states = states.clip(0, 1 if occupied else None).reshape(len(states), len(rows), -1)
            inside = groups.members[:, rows, None] & known[rows]
            return np.hstack([states.sum(1, dtype=float, where=own) for own in inside])

        index = None if self.seasons is None else pd.Index(self.seasons, name="season")
        return TotalEstimand(
            groups.table_index(index),
            Scale(seen, sites if occupied else np.inf),
            groups,
            totals,
            itemgetter(slice(-seasons, None) if occupied else slice(seasons)),
            sampled=state_sum(model, of_states, seed),
            columns={"sites": sites},
        )


def tally_moments(
    chain: RecordDistribution, y: Array, scores: np.ndarray, weights: Array, serial: bool
) -> Moments:
    """The sums over each set of rows of k functions of the hidden state, at each time.

    `scores` has those functions, shaped (rows, times, states, k), and `weights` each row's count in
    each set. Sums at two times have a covariance only if it is `serial`.
    """
    rows, times, size, _ = scores.shape
    probs = chain.state_probs(y).reshape(rows, times, size).clip(0, 1)
    mean = (probs[..., None] * scores).sum(2)
    spread = scores - mean[:, :, None]
    within = jnp.einsum("gr,rts,rtsk,rtsl->gtkl", weights, probs, spread, spread)
    covariance = within[:, :, :, None] * np.eye(times)[:, None, :, None]
    if serial and times > 1:
        predecessors = chain._predecessor_probs(y)
        covariance += serial_covariance(probs, predecessors, jnp.asarray(scores), weights)
    estimate = weights @ mean.reshape(rows, -1)
    return Moments(estimate, covariance.reshape(*estimate.shape, -1))


def state_sum(
    model: ReadyModel, of_states: Callable[[np.ndarray], np.ndarray], seed: int
) -> StateSum | None:
    """How a posterior draws a total. Fractional counts have no set of sites to draw states for."""
    return StateSum(of_states, _STATE_DRAWS, seed) if model.data._whole else None


def known_states(model: ReadyModel) -> np.ndarray:
    """By site and season, whether the covariates give a distribution of the hidden state."""
    start, changes = ~model._left_out_by_all[:, None], np.ones(model._y.shape[:-1], bool)
    changes = changes.reshape(len(start), -1)[:, 1:]
    if isinstance(model._family, SurveyFamily) and model._family.axes:
        changes = changes[:, :0]
    for predictor in model._predictors.values():
        if predictor.grid.drops_cells:
            continue
        known = predictor.known()  # Any further axes are those of the states.
        if known.ndim == 1 or predictor.grid.cell == "site":
            start = start & known.reshape(len(known), -1).all(1, keepdims=True)
        else:
            changes = changes & known.all(tuple(range(2, known.ndim)))
    return np.logical_and.accumulate(np.hstack([start, changes]), axis=1)
