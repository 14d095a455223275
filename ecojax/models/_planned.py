"""A study that is only planned: stand-in records for its design, and its true values."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, get_type_hints

import numpy as np
from scipy.special import logit

from ecojax import models
from ecojax.data import Captures, Surveys
from ecojax.models._model import ReadyModel
from ecojax.models.terms._choices import by_option
from ecojax.models.terms._links import inverse_link
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._priors import level_columns


def records(
    family: str, design: Mapping[str, Any], covariates: Any, truth: Mapping[str, Any]
) -> Captures | Surveys:
    """Animals are marked evenly over the states, and over all occasions but the last."""

    def size(name: str, least: int, default: Any = None) -> int:
        value = design.get(name, default)
        if not isinstance(value, int | float | np.integer) or value % 1 or value < least:
            raise ValueError(
                f"A design for {family} needs `{name}`, a whole number of at least {least}"
                + ("." if value is None else f", not {value!r}.")
            )
        return int(value)

    if family in ("cjs", "multistate"):
        animals, occasions, states = np.arange(size("animals", 1)), size("occasions", 2), 1
        if family == "multistate":
            moves = truth.get("movement")
            states = size("states", 2, len(moves) if np.ndim(moves) == 2 else None)  # type: ignore[arg-type]
        y = np.zeros((len(animals), occasions))
        y[animals, animals % (occasions - 1)] = 1 + animals // (occasions - 1) % states
        return Captures(y, covariates=covariates)
    if get_type_hints(getattr(models, family))["data"] is Captures:
        raise ValueError(
            f"A design for {family} needs `data`, a function that gives `Captures` with each "
            "animal's first capture, to stand for the design."
        )
    sites, shape = size("sites", 1), [size("visits", 1)]
    if family == "dynamic_occupancy" or (family == "community_occupancy" and "seasons" in design):
        shape.insert(0, size("seasons", 1 + (family == "dynamic_occupancy")))
    if family != "community_occupancy":
        return Surveys(np.zeros((sites, *shape)), covariates=covariates)
    site, species = np.indices((sites, size("species", 2))).reshape(2, -1)
    given = dict({} if covariates is None else covariates)
    given = {k: np.asarray(v)[site] if len(v) == sites else v for k, v in given.items()}
    keys = {"site": site + 1, "species": np.char.mod("%03d", species + 1)}
    return Surveys(np.zeros((len(site), *shape)), covariates=given | keys)


def site_values(model: ReadyModel, truth: Mapping[str, Any]) -> dict[str, Any]:
    """Entries that name a parameter become its coefficients. Others name their sites already."""
    values = {}
    for name, value in truth.items():
        predictor = model._predictors.get(name)
        if predictor is None:
            values[name] = value
        else:
            beta = _coefficients(predictor, value)
            values[predictor.site] = beta[0] if predictor.single else beta
    return values


def _coefficients(predictor: Predictor, value: Any) -> np.ndarray:
    name, columns, link = predictor.name, predictor.columns, predictor.grid.link
    if not columns:
        raise ValueError(f"`truth` names {name}, which is fixed. Leave it out.")
    if isinstance(value, Mapping):
        if set(value) != set(columns):
            raise ValueError(f"`truth` needs these terms of {name}: {', '.join(columns)}.")
        return np.array([value[column] for column in columns], float)
    array = np.asarray(value, float)
    if array.shape == (len(columns),):
        return array
    design: Any = predictor.design
    with np.errstate(all="ignore"):
        options = by_option(predictor.grid, predictor.variables, design, predictor.used)
        if array.ndim and options is not None:
            (moves, reference), array = options, np.atleast_2d(array)
            if array.shape == moves.shape and np.allclose(array.sum(1), 1):
                odds = np.log(array / array[reference][:, None])[moves >= 0]
                beta = odds[np.argsort(moves[moves >= 0])]
                if np.isfinite(beta).all():
                    return beta
            raise ValueError(f"`truth` for {name} needs positive chances, in rows that sum to 1.")
        eta = np.log(array) if link == "log" else logit(array)
    levels = list(level_columns(design))
    if array.ndim or len(levels) < len(columns) or link == "multinomial logit":
        raise ValueError(
            f"`truth` for {name} must give the coefficients of {', '.join(columns)}, on the link "
            f"scale, as a list or by term. It is {value!r}."
        )
    if not np.isfinite(eta):
        bounds = "above 0" if link == "log" else "between 0 and 1"
        raise ValueError(f"`truth` for {name} must be {bounds}, not {value!r}.")
    return np.full(len(columns), eta)


def constants(model: ReadyModel | None, labels: list[str]) -> dict[int, tuple[str, Callable]]:
    """By place among the labels: each parameter with an intercept alone, and its inverse link."""
    return {
        labels.index(f"{name}: Intercept"): (name, partial(inverse_link, predictor.grid.link))
        for name, predictor in ({} if model is None else model._predictors).items()
        if predictor.columns == ("Intercept",) and predictor.grid.link != "multinomial logit"
    }
