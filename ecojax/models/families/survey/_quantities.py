"""The derived quantities that ecologists usually report from a ready model."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import expit

from ecojax.fitted._fitted import Fitted
from ecojax.fitted._predict import COLUMNS, count_limits, describe_draws
from ecojax.models._model import ReadyModel
from ecojax.models._prediction import Prediction
from ecojax.models.families.survey._surveyed import Surveyed

# A posterior's total is taken over this many joint draws of the hidden states.
_STATE_DRAWS = 4000


def life_expectancy(result: Fitted, newdata: Any, population: bool, level: float) -> pd.DataFrame:
    model = result.problem.need_ready()
    predictor = model._predictors.get("survival")
    if predictor is None or predictor.grid.link != "logit":
        raise ValueError("`life_expectancy` needs a model with a `survival` on the logit scale.")
    prediction = Prediction.of(predictor, newdata, population)
    for name, variable in prediction.predictor.variables.items():
        if variable.values[0].size > 1 and (newdata is None or name in prediction.crossed):
            raise ValueError(
                f"Survival depends on `{name}`, which changes during a life. Give it in `newdata` "
                "for the expectancy if it stayed at that value, or use `derive`."
            )

    def natural(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(divide="ignore", invalid="ignore"):
            years = 1 / np.logaddexp(0, -eta)
            return years, expit(-eta) * years**2

    return result.predicted(prediction, natural, level)


def by_season(result: Fitted, name: str, level: float) -> pd.DataFrame:
    """Occupancy or turnover, over the sites whose covariates allow every season that any does."""
    model = model_of(result, name)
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


def occupied_sites(result: Fitted, level: float, seed: int) -> pd.DataFrame:
    model = model_of(result, "occupied_sites")

    def moments(links: dict[str, Array], y: Array) -> tuple[Array, Array]:
        chance = cast(Surveyed, model._family).occupied(links, y).clip(0, 1)
        return chance, chance * (1 - chance)

    table = _total(result, model, moments, 1, level, seed)
    return table.assign(upper=np.minimum(table["upper"], table["sites"]))


def total_abundance(result: Fitted, level: float, seed: int) -> pd.DataFrame:
    model = model_of(result, "total_abundance")
    return _total(result, model, cast(Surveyed, model._family).animals, None, level, seed)


def _total(
    result: Fitted,
    model: ReadyModel,
    moments: Callable[[dict[str, Array], Array], tuple[Array, Array]],
    most: int | None,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """The sum of the hidden states, each cut to `most`, from their `moments` by site and season."""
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
        least = cast(Surveyed, model._family).least(model._y)
        seen = (least.reshape(weights.shape) * weights).sum(0)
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
        if predictor.grid.reach.ndim == 1:
            start = start & predictor.known()[:, None]
        elif not predictor.grid.drops_cells:
            changes = changes & predictor.known()
    return np.logical_and.accumulate(np.hstack([start, changes]), axis=1)


def model_of(result: Fitted, quantity: str, *, listed: str | None = None) -> ReadyModel:
    """The model, if its family lists the quantity, or the one that is `listed` in its stead."""
    model, listed = result.problem.need_ready(), listed or quantity
    if listed not in model._family.quantities:
        raise model._family.lacks(quantity)
    return model
