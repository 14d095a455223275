"""Ranking fits by an information criterion, or by how well they predict."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from ecojax.fitted._fitted import FitResult
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.selection import _scores
from ecojax.selection._candidates import (
    Candidate,
    announce,
    candidates_of,
    check_comparable,
    named,
    recorded_warnings,
)
from ecojax.selection._likelihood_data import Pairing
from ecojax.selection._scores import PredictiveScore

Fits = Mapping[Any, FitResult] | Iterable[FitResult]

_OF_MAXIMA = ("aic", "aicc", "qaic", "qaicc")
_OF_POSTERIORS = ("loo", "waic")


def compare(
    fits: Fits,
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    sample_size: float | None = None,
) -> pd.DataFrame:
    """Rank fits to the same data, the best first.

    Args:
        fits: a list of results of `fit_mle`, or of `fit_nuts`, or a dict of them by name.
        criterion: "AIC", "AICc", "QAIC" or "QAICc", or for posteriors "LOO" or "WAIC", in any
            letter case. By default AICc, QAICc if there is a `c_hat`, or LOO.
        c_hat: the overdispersion. It does not count as a parameter, and below 1 it is taken as 1.
        sample_size: that of AICc. By default the releases, or the sites that were surveyed.

    Returns:
        A row for each model, with `num_parameters`, `log_likelihood`, the criterion in lower case,
        its distance from the best, `delta`, and `weight`. Posteriors have `p`, `elpd` and `se` for
        a criterion, and `delta_se`. The frame's `attrs` hold `criterion`, `c_hat`, `sample_size`
        and `warnings`.
    """
    candidates = candidates_of(fits)
    table = ranking(candidates, criterion, c_hat, sample_size, errors=True)
    announce(table.attrs["warnings"])
    return table.iloc[np.argsort(table["delta"].to_numpy(), kind="stable")]


def ranking(
    candidates: Sequence[Candidate], criterion: Any, c_hat: Any, sample_size: Any, *, errors: bool
) -> pd.DataFrame:
    """The table of `compare` in the candidates' own order, with or without `delta_se`."""
    c_hat, doubts = inflation(c_hat)
    if sample_size is not None and not _is_positive(sample_size):
        raise ValueError(f"`sample_size` must be a number above 0, not {sample_size!r}.")
    doubts += check_comparable(candidates)
    criterion = _criterion(
        criterion, isinstance(candidates[0].fit, PosteriorDraws), c_hat, sample_size
    )
    if criterion in _OF_POSTERIORS:
        columns = _by_prediction(candidates, criterion, errors, doubts)
    else:
        if sample_size is None and criterion.endswith("aicc"):
            sample_size = _sample_size(candidates)
        columns = _by_information(candidates, criterion, c_hat or 1.0, sample_size, doubts)
    twice = [one for one in candidates if sum(one.fit is other.fit for other in candidates) > 1]
    if twice and any(one.fit is not candidates[0].fit for one in candidates):
        doubts.append(f"{named(twice)} repeat a fit, which takes weight from the others. Keep one.")
    index = pd.Index(
        [candidate.name for candidate in candidates], name="model", tupleize_cols=False
    )
    table = pd.DataFrame(columns, index=index)
    table.attrs = {
        "criterion": criterion,
        "c_hat": c_hat,
        "sample_size": sample_size,
        "warnings": doubts,
    }
    return table


def inflation(c_hat: Any) -> tuple[float | None, list[str]]:
    """The c-hat to use, and any doubt about the one that was given."""
    if c_hat is None:
        return None, []
    if not _is_positive(c_hat):
        raise ValueError(f"`c_hat` must be a number above 0, not {c_hat!r}.")
    if c_hat >= 1:
        return float(c_hat), []
    return 1.0, [f"`c_hat` is {c_hat:.3g}, which shows no overdispersion, so 1 is used instead."]


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _criterion(given: Any, sampled: bool, c_hat: float | None, sample_size: Any) -> str:
    default = "loo" if sampled else "aicc" if c_hat is None else "qaicc"
    criterion = default if given is None else str(given).lower()
    if criterion not in (_OF_POSTERIORS if sampled else _OF_MAXIMA):
        options = (
            "posteriors must be LOO or WAIC"
            if sampled
            else "maximum-likelihood fits must be AIC, AICc, QAIC or QAICc"
        )
        raise ValueError(f"The `criterion` for {options}, not {given!r}.")
    if sampled and (c_hat is not None or sample_size is not None):
        raise ValueError("LOO and WAIC take no `c_hat` and no `sample_size`. Leave them out.")
    if criterion.startswith("q") and c_hat is None:
        raise ValueError(
            f"{given} needs `c_hat`, the overdispersion of the most general model. Take it from "
            "goodness_of_fit() or ej.checks.cjs_tests."
        )
    if c_hat is not None and not criterion.startswith("q"):
        raise ValueError(f"{given} takes no `c_hat`. Leave that out, or ask for Q{given}.")
    return criterion


def _sample_size(candidates: Sequence[Candidate]) -> float:
    advice = "Pass sample_size=, or use AIC or QAIC, which need none."
    if any(candidate.fit.problem.placement.distributed for candidate in candidates):
        raise ValueError(f"The rows are spread over processes, and so cannot be counted. {advice}")
    found = [
        candidate.likelihood_data
        for candidate in candidates
        if candidate.likelihood_data.num_rows is not None
    ]
    if not found:
        raise ValueError(
            f"The observed sites of {candidates[0]} do not show the number of releases or sites, "
            f"which AICc needs. {advice}"
        )
    releases = [one.num_releases for one in found]
    return (found[0].num_rows if None in releases else releases[0]) or 0.0


def _by_information(
    candidates: Sequence[Candidate],
    criterion: str,
    c_hat: float,
    sample_size: Any,
    doubts: list[str],
) -> dict[str, Any]:
    sizes = np.array([candidate.fit.num_parameters for candidate in candidates])
    heights = np.array([candidate.fit.log_likelihood for candidate in candidates])
    values = 2 * sizes - 2 * heights / c_hat
    if criterion.endswith("aicc"):
        spare = sample_size - sizes - 1
        values += np.where(
            spare > 0, 2 * sizes * (sizes + 1) / np.where(spare > 0, spare, 1), np.inf
        )
        if (spare <= 0).any():
            large = named(
                candidate for candidate, left in zip(candidates, spare, strict=True) if left <= 0
            )
            text = f"A sample size of {sample_size:g} is too small for the parameters of {large}"
            if (spare <= 0).all():
                raise ValueError(f"{text}. Fit simpler models, or check `sample_size`.")
            doubts.append(f"{text}, whose criterion is therefore infinite and whose weight is 0.")
    return {
        "num_parameters": sizes,
        "log_likelihood": heights,
        criterion: values,
        "delta": values - values.min(),
        "weight": softmax(-values / 2),
    }


def _by_prediction(
    candidates: Sequence[Candidate], criterion: str, errors: bool, doubts: list[str]
) -> dict[str, Any]:
    scores = []
    for candidate in candidates:
        try:
            with recorded_warnings():
                scores.append(_scores.score(candidate.fit, criterion, None, None))
        except ValueError as error:
            raise ValueError(f"{candidate} has no {criterion.upper()}. {error}") from None
        if not np.isfinite(scores[-1].elpd):
            raise ValueError(f"{candidate} has an elpd of {scores[-1].elpd}. Leave that model out.")
        doubts += [f"{candidate}: {text}" for text in scores[-1].warnings]
    elpd, p, se = (np.array([getattr(s, name) for s in scores]) for name in ("elpd", "p", "se"))
    problems = [candidate.fit.problem for candidate in candidates]
    columns = {
        "num_parameters": [one.size - int(one.covers(one.random).sum()) for one in problems],
        "log_likelihood": elpd + p,
        "p": p,
        "elpd": elpd,
        "se": se,
        "delta": elpd.max() - elpd,
    }
    if errors:
        pairs, best = list(zip(candidates, scores, strict=True)), int(elpd.argmax())
        found = [0.0 if i == best else _error(pairs[best], pair) for i, pair in enumerate(pairs)]
        if unknown := [
            one for one, error in zip(candidates, found, strict=True) if np.isnan(error)
        ]:
            doubts.append(
                f"The rows of {named(unknown)} cannot be paired with those of {candidates[best]}, "
                "so the difference has no standard error. Give the models their rows in one order, "
                "pooled alike."
            )
        columns["delta_se"] = found
    return columns | {"weight": softmax(elpd)}


def _error(*pairs: tuple[Candidate, PredictiveScore]) -> float:
    """The standard error of the difference between two scores."""
    candidates, scores = zip(*pairs, strict=True)
    rows = [_scored_rows(candidate.likelihood_data.counts, score) for candidate, score in pairs]
    if (
        rows[0] is None
        or rows[1] is None
        or any(candidate.likelihood_data.factors for candidate in candidates)
    ):
        # The scores have units of their own, which are the same if the records are in one order.
        one, other = (candidate.likelihood_data for candidate in candidates)
        alike = np.array_equal(one.records, other.records, equal_nan=True)
        alike &= np.array_equal(one.counts, other.counts)
        if not alike or not np.array_equal(scores[0].counts, scores[1].counts):
            return np.nan
        places = np.arange(len(scores[0].counts))
        pairing = Pairing((places, places), (scores[0].counts, scores[1].counts))
    else:
        sides = (
            r.likelihood_data.take(at, s.counts) for (r, s), at in zip(pairs, rows, strict=True)
        )
        covariates = (
            candidate.covariates(at) for candidate, at in zip(candidates, rows, strict=True)
        )
        pairing = Pairing.by_record(*sides).with_covariates(*covariates)
        # Rows that the user has pooled have lost their order, and may look alike by chance.
        pooled = any(
            candidate.problem.dataset is None and (candidate.likelihood_data.counts != 1).any()
            for candidate in candidates
        )
        if not pooled or np.array_equal(
            *(candidate.likelihood_data.counts for candidate in candidates)
        ):
            pairing = pairing.in_order()
    return pairing.error_of_difference(scores[0].pointwise, scores[1].pointwise)


def _scored_rows(counts: np.ndarray, score: PredictiveScore) -> Any:
    """The row behind each pointwise value, or None if the score has merged some rows."""
    rows, size = np.arange(len(counts)), len(score.counts)
    if not (counts % 1).any() and size == counts.sum():
        return np.repeat(rows, counts.astype(int))
    return (
        rows
        if size == len(rows) and (np.isclose(score.counts, counts) | (score.counts == 0)).all()
        else None
    )
