"""Model averaging: a parameter's predictions, averaged over several models by their weights.

Maxima get the unconditional variance of Burnham and Anderson (2004), which is that of a mixture.
Posteriors are mixed, and the limits are the mixture's quantiles.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtri

from ecojax.data._covariate import Covariate
from ecojax.distributions._lumped import LumpedHMM
from ecojax.fitted import _predict
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.fitted._predict import check_level
from ecojax.models._prediction import Prediction
from ecojax.models._quantities import COLUMNS, Natural, describe_draws
from ecojax.models.terms._links import inverse_link
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._random_effect import as_labels
from ecojax.selection._candidates import Candidate, announce, candidates_of, named
from ecojax.selection._compare import Fits, ranking

#: The models that have any weight, each with its prediction for the common rows.
Chosen = Sequence[tuple[Candidate, Prediction]]

# A model of less weight than this changes no figure, and so cannot spoil one.
_NEGLIGIBLE = 1e-10


def model_average(
    fits: Fits,
    parameter: str,
    newdata: Any = None,
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    sample_size: float | None = None,
    level: float = 0.95,
    population: bool = False,
) -> pd.DataFrame:
    """A parameter of ready models on its natural scale, averaged with the weights of `compare`.

    The frame is that of `predict`, with rows for the variables of all the models together. Its
    `se` is unconditional: it includes the disagreement between the models, and `c_hat` multiplies
    each one's own variance. A value that a model cannot identify makes its row NaN.

    Args:
        fits, criterion, c_hat, sample_size: as in `compare`.
        parameter, newdata, level, population: as in `predict`.
    """
    check_level(level)
    candidates = candidates_of(fits)
    predictors = [_predictor(candidate, parameter) for candidate in candidates]
    table = ranking(candidates, criterion, c_hat, sample_size, errors=False)
    doubts = table.attrs["warnings"] + _check_meaning(candidates, predictors, parameter)
    predictions = _on_common_rows(candidates, predictors, newdata, population)
    kept = np.flatnonzero(table["weight"] > _NEGLIGIBLE)
    weights = table["weight"].to_numpy()[kept]
    weights = weights / weights.sum()
    chosen = [(candidates[i], predictions[i]) for i in kept]
    if isinstance(candidates[0].fit, PosteriorDraws):
        values = _over_draws(chosen, weights, level)
    else:
        values = _at_maxima(chosen, weights, table.attrs["c_hat"], level, doubts)
    announce(doubts)
    frame = pd.DataFrame(values, index=predictions[0].index, columns=COLUMNS)
    frame.attrs = table.attrs | {"warnings": doubts}
    return frame


def _predictor(candidate: Candidate, parameter: str) -> Predictor:
    try:
        return candidate.problem.predictor(parameter)
    except ValueError as error:
        raise ValueError(f"Cannot average {parameter!r} over {candidate}. {error}") from None


def _check_meaning(
    candidates: list[Candidate], predictors: list[Predictor], parameter: str
) -> list[str]:
    """Refuse a parameter, or a covariate, whose name means different things in different models.

    Returns the doubts about a parameter whose meaning differs only in part.
    """
    first = candidates[0]
    for place, (candidate, predictor) in enumerate(zip(candidates, predictors, strict=True)):
        kinds = candidate.likelihood_data.kinds
        alike = kinds == first.likelihood_data.kinds and LumpedHMM not in kinds
        if candidate.problem.family_name != first.problem.family_name and not alike:
            raise ValueError(
                f"{first} and {candidate} are of different families, so {parameter} does "
                "not mean the same in both. Average within one family."
            )
        for other, theirs in zip(candidates[:place], predictors, strict=False):
            shared = predictor.variables.keys() & theirs.variables.keys()
            if not shared or candidate.problem.dataset is other.problem.dataset:
                continue
            if disputed := shared & candidate.pairing(other).disputed:
                raise ValueError(
                    f"`{min(disputed)}` has other values in {candidate} than in {other}, so their "
                    "predictions do not line up. Build all the models from one data set."
                )
    caveats: dict[str | None, list[Candidate]] = {}
    for candidate in candidates:
        caveats.setdefault(candidate.problem.caveat(parameter), []).append(candidate)
    if len(caveats) == 1:
        return []
    return [text.format(models=named(own)) for text, own in caveats.items() if text]


def _on_common_rows(
    candidates: list[Candidate], predictors: list[Predictor], newdata: Any, population: bool
) -> list[Prediction]:
    """Each model's prediction, at the rows that a model with all their variables would have."""
    if population is True:
        predictors = [predictor.among(lambda _: False) for predictor in predictors]
    every = [item for predictor in predictors for item in predictor.variables.items()]
    numbers = {name for name, variable in every if variable.levels is None}

    def on(candidate: Candidate, host: Predictor, name: str) -> Covariate | None:
        try:
            variable = candidate.problem.variable(host, name)
        except ValueError:
            return None
        return variable if name in numbers else as_labels(variable)

    for candidate, host in zip(candidates, predictors, strict=True):
        found = {name: on(candidate, host, name) for name in dict(every)}
        lacking = [name for name, variable in found.items() if variable is None]
        if not lacking:
            break
    else:
        if newdata is None or not all(name in newdata for name in lacking):
            raise ValueError(
                f"No model's data have all of {listing([f'`{name}`' for name in found])}. Build "
                "all the models from one data set, or give those variables in `newdata`."
            )
    variables = {name: found[name] or variable for name, variable in dict(every).items()}
    # As parts of a sum, all the models keep their variables and choose their random effects.
    together = replace(host, variables=variables, plus=tuple(predictors))
    common = Prediction.of(together, newdata, population)
    return [
        Prediction(own, common.index, {name: common.variables[name] for name in own.variables})
        for own in common.predictor.plus
    ]


def _at_maxima(
    chosen: Chosen, weights: np.ndarray, c_hat: float | None, level: float, doubts: list[str]
) -> np.ndarray:
    """The average of point estimates, with its standard error and limits as further columns.

    The limits are Wald limits on the link scale, from the average and its standard error.
    """
    link = chosen[0][1].predictor.grid.link
    natural = partial(inverse_link, link)
    own = [_estimates(candidate, prediction, natural, doubts) for candidate, prediction in chosen]
    estimates, errors = np.moveaxis(np.array(own), 1, 0)
    mean, se = _mixture_moments(weights, estimates, errors**2 * (c_hat or 1.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        eta = np.log(mean) if link == "log" else logit(mean.clip(0, 1))
        half = ndtri(0.5 + level / 2) * se / natural(eta)[1]
        limits = [np.where(se == 0, mean, natural(eta + side * half)[0]) for side in (-1, 1)]
    return np.column_stack([mean, se, *limits])


def _estimates(
    candidate: Candidate[PointEstimate], prediction: Prediction, natural: Natural, doubts: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """A model's own estimates, NaN where they are arbitrary, and their standard errors."""
    predict = partial(_predict.at_maximum, candidate.problem)
    maximum = candidate.fit.maximum
    estimate, se = predict(maximum, prediction, natural, 0.95).to_numpy().T[:2]
    if maximum.covariance is None or not np.isnan(se).any():
        return estimate, se
    # With no direction marked as a boundary, only a confounded value lacks a standard error.
    inner = replace(maximum.covariance, boundary=np.zeros_like(maximum.covariance.boundary))
    again = predict(replace(maximum, covariance=inner), prediction, natural, 0.95)
    unknown = again["se"].isna().to_numpy()
    faults = {
        "cannot identify {}, so there is no average": unknown,
        "is on a boundary for {}, so the average has no standard error": np.isnan(se) & ~unknown,
    }
    for text, rows in faults.items():
        if rows.any():
            name = prediction.predictor.title or prediction.predictor.name
            labels = listing([str(label) for label in prediction.index[rows][:1000]], 4)
            where = f"{name} at {labels}" if len(rows) > 1 else name
            doubts.append(f"{candidate} {text.format(where)}. Leave that model out to get one.")
    return np.where(unknown, np.nan, estimate), se


def _over_draws(chosen: Chosen, weights: np.ndarray, level: float) -> np.ndarray:
    """The moments and central limits of the mixture of the posteriors."""
    counts = np.array([len(candidate.fit.points(None)) for candidate, _ in chosen])
    size, parts = _predict._VALUES // counts.sum() // 4 + 1, []
    tails, by_draw = [0.5 - level / 2, 0.5 + level / 2], np.repeat(weights / counts, counts)
    sites = [candidate.fit.draws(prediction.sites) for candidate, prediction in chosen]
    for rows in zip(*(prediction.parts(size) for _, prediction in chosen), strict=True):
        draws = []
        for own, part, count in zip(sites, rows, counts.tolist(), strict=True):
            flat = {name: value.reshape(count, *value.shape[2:]) for name, value in own.items()}
            draws.append(inverse_link(part.link, _predict.at_each(part, flat, count))[0])
        tables = [describe_draws(one, level) for one in draws]
        if len(tables) == 1:
            parts.append(tables[0])
            continue
        means, deviations = np.array(tables)[..., :2].T
        limits = np.quantile(np.vstack(draws), tails, 0, method="inverted_cdf", weights=by_draw)
        parts.append(
            np.column_stack([*_mixture_moments(weights, means.T, deviations.T**2), *limits])
        )
    return np.vstack(parts)


def _mixture_moments(
    weights: np.ndarray, means: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of a mixture. A value that all share stays exact."""
    mean = np.where((means == means[0]).all(0), means[0], weights @ means)
    return mean, np.sqrt(weights @ (variances + (means - mean) ** 2))
