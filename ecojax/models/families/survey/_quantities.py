"""The derived quantities of the families for sites: occupancy over time, and totals of sites."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ecojax.models._model import ReadyModel
from ecojax.models._quantities import COLUMNS, Estimates, count_limits, describe_draws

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
