"""A ready model's quantities of the population, with their uncertainty."""

import copy
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from scipy.special import expit, logit, ndtri

from ecojax.data._places import listing, variation
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._predict import COLUMNS, count_limits
from ecojax.models._family import Total
from ecojax.models._options import spelled

_MOST_GROUPS = 50


def total(result: Fitted, name: str, level: float, by: str | None = None) -> pd.DataFrame:
    model = result.problem.need_ready()
    if result.problem.placement.distributed:
        raise ValueError(f"`{name}` needs all the rows in one process.")
    if by is None:
        return _table(result, model._family.total(name, model._y, model._predictors), level)
    if model._family.groups() is not None:
        raise ValueError(f"For {model._family.name}, give `by` to the model, and fit it again.")
    data, tables = model.data, {}
    variable = data._variables.get(spelled(str(by), data._variables))
    values = None if variable is None or variable.values[0].size > 1 else variable.values.ravel()
    if variable is None or values is None or np.isnan(values).any():
        fault = "" if variable is None else variation(data, variable)
        if variable is not None and values is not None:
            fault = f"it is missing at {listing(data, np.isnan(variable.values))}"
        raise ValueError(
            f"`by` must name a covariate with one value for every animal, not {by!r}"
            f"{f': {fault}' if fault else ''}."
        )
    if len(codes := np.unique(values)) > _MOST_GROUPS:
        raise ValueError(
            f"`{by}` has {len(codes):,} values, and `by` takes {_MOST_GROUPS} at most."
        )
    for code in codes:
        family = copy.copy(model._family)
        family.data = copy.copy(data)
        family.data._counts = data._counts * (values == code)
        label = code if variable.levels is None else variable.levels[int(code)]
        tables[label] = _table(result, family.total(name, model._y, model._predictors), level)
    return pd.concat(tables, names=[by])


def _table(result: Fitted, quantity: Total, level: float) -> pd.DataFrame:
    """The variance is that from the parameters, plus any that would remain if they were known.

    The slope of a third moment, if there is one, is the covariance of that rest with the score.
    """
    model, (index, moments, seen, of_parameters) = result.problem.need_ready(), quantity
    if of_parameters:
        table = result.derive(lambda values: moments(*model._links_at(values))[0], level=level)
        return table.set_axis(index)

    def function(values: Mapping[str, Array]) -> Array:
        estimate, variance, *shared = moments(*model._links_at(values))
        pair = [part for one in shared for part in (one, estimate + one)]
        return jnp.stack([estimate, lax.stop_gradient(variance), *pair])

    means, errors = (part.reshape(-1, len(index)) for part in result.moments(function))
    estimate, variance = means[0], means[1].clip(0)
    if result.maximum is None and not variance.any():
        return _table(result, quantity._replace(of_parameters=True), level)
    se = np.sqrt(errors[0] ** 2 + variance)
    if len(errors) > 2:
        # With slopes d and c, the variance is V + d'Sd + 2 d'Sc = V - c'Sc + (d + c)'S(d + c).
        joint = np.sqrt((variance - errors[2] ** 2).clip(0) + errors[3] ** 2)
        se = np.where(np.isnan(se + joint), se, joint)
        # To catch no animal of a state does not show that there is none.
        se[(estimate == 0) | ((estimate == 1) & (seen is None))] = np.nan
    with np.errstate(all="ignore"):
        if seen is None:
            sides = ndtri(0.5 + level / 2) * np.array([[-1], [1]])
            limits = expit(logit(estimate) + sides * se / (estimate * (1 - estimate)))
        else:
            limits = count_limits(estimate, se, seen, level)
    columns = [estimate, se, *np.where(se == 0, estimate, limits)]
    return pd.DataFrame(np.transpose(columns), index, COLUMNS)
