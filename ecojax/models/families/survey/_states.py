"""Derived quantities of sites whose hidden states form a Markov chain.

`projection` gives what the parameters alone lead one to expect, and `state_total` counts the
states of the very sites that were surveyed, given their records.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ecojax.models._family import LinkValues
from ecojax.models._model import ReadyModel
from ecojax.models._prediction import crossed_index
from ecojax.models._quantities import (
    Groups,
    Moments,
    Scale,
    SiteEstimand,
    TotalEstimand,
    growth,
)
from ecojax.models.families.survey._base import known_states, state_sum, tally_moments

#: From the links, the chances of the first state, shaped (rows, states), and of each transition,
#: shaped (rows, intervals, states, states). The axes of rows and intervals may have length 1.
Chain = Callable[[LinkValues], tuple[Array, Array]]


def projection(name: str, chain: Chain, model: ReadyModel, by: str | None = None) -> SiteEstimand:
    """The expected share of sites that are occupied or in each state, its growth or the turnover.

    `name` is that of the result's method. State 0 is an empty site, and turnover is the share of
    the occupied sites that were empty the season before. All are taken over the sites whose
    covariates allow every season that any site's do.
    """
    groups = Groups.of(model.data, model._y, by, "site")
    known = known_states(model)
    seasons = int(known.any(0).sum())
    weights = groups.members * model.data._counts * known[:, seasons - 1]

    def function(values: Mapping[str, Array]) -> Array:
        def step(before: Array, moves: Array) -> tuple[Array, tuple[Array, Array]]:
            flows = before[:, :, None] * moves
            return flows.sum(1), (weights @ flows.sum(1), weights @ flows[:, 0, 1:].sum(-1))

        initial, transition = chain(model._links_at(values)[0])
        size = initial.shape[-1]
        start = jnp.broadcast_to(initial, (len(known), size))
        moves = jnp.broadcast_to(transition, (len(transition), known.shape[1] - 1, size, size))
        later, new = lax.scan(step, start, moves.swapaxes(0, 1)[: seasons - 1])[1]
        sums = jnp.concatenate([(weights @ start)[None], later]).swapaxes(0, 1)
        if name == "turnover":
            return (new.T / sums[:, 1:, 1:].sum(-1)).ravel()
        shares = sums / weights.sum(1)[:, None, None]
        if name == "occupancy_by_state":
            return shares.ravel()
        mean = shares[..., 1:].sum(-1)
        return (growth(mean, np.ones(())) if name == "growth_rate" else mean).ravel()

    labels = model.data.seasons
    labels = labels and labels[name == "turnover" : seasons - (name == "growth_rate")]
    index = by_season(labels, model.states if name == "occupancy_by_state" else None)
    return SiteEstimand(groups.table_index(index), Scale(share=name != "growth_rate"), function)


def by_season(seasons: tuple | None, states: tuple | None) -> pd.Index | None:
    """The index of a table with a row for each season and state, of those that are given."""
    named = {"season": seasons, "state": states}
    levels = [pd.Index(labels, name=name) for name, labels in named.items() if labels is not None]
    return crossed_index(*levels) if len(levels) == 2 else next(iter(levels), None)


class Tallies(NamedTuple):
    """What a family counts among its sites: k functions of the hidden state at each time."""

    #: Shaped (states, k), each 0 or 1.
    values: np.ndarray
    #: Shaped (rows, times, k): where each is counted.
    counted: np.ndarray
    #: Shaped (rows, times, states): the states that the records allow.
    allowed: np.ndarray


def state_total(
    model: ReadyModel,
    tallies: Tallies,
    chosen: np.ndarray,
    index: pd.Index | None,
    by: str | None,
    seed: int,
    noun: str = "sites",
) -> TotalEstimand:
    """Sums of the `tallies` over the sites, given their records.

    `chosen` is shaped (rows of the table, times, k), and marks the tallies that each row adds up.
    The column `noun` has how many sites or units that is.
    """
    data, (rows, times, _) = model.data, tallies.allowed.shape
    groups = Groups.of(data, model._y, by, "site")
    scores = tallies.values * tallies.counted[:, :, None] * 1.0
    matrix = chosen.reshape(len(chosen), -1) * 1.0

    def added(cells: np.ndarray) -> np.ndarray:
        return ((groups.members * data._counts) @ cells.reshape(rows, -1) @ matrix.T).ravel()

    def totals(values: Mapping[str, Array], members: np.ndarray, serial: bool) -> Moments:
        weights, (links, y) = jnp.asarray(members * data._counts * 1.0), model._links_at(values)
        return tally_moments(model._family.distribution(links, y), y, scores, weights, serial)

    def of_states(states: np.ndarray) -> np.ndarray:
        each = data._expansion()
        states, counted = states.reshape(len(states), len(each), times), tallies.counted[each]
        sums = []
        for own in groups.members[:, each]:
            cells = tallies.values.astype(bool)[states[:, own]] & counted[own]
            sums.append(cells.sum(1).reshape(len(states), -1) @ matrix.T)
        return np.hstack(sums)

    allowed = tallies.allowed[..., None]
    least, most = scores.min(2, where=allowed, initial=1), scores.max(2, where=allowed, initial=0)
    return TotalEstimand(
        groups.table_index(index),
        Scale(added(least), added(most)),
        groups,
        totals,
        lambda sums: matrix @ sums,
        serial=bool((chosen.any(2).sum(1) > 1).any()),
        sampled=state_sum(model, of_states, seed),
        columns={noun: added(tallies.counted)},
    )


def in_first_season(values: np.ndarray) -> np.ndarray | None:
    """A covariate's values for a parameter of the first season, if they do not vary by visit."""
    return values[:, 0, 0] if values.shape[2] == 1 else None
