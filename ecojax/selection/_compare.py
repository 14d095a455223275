"""Ranking fits by an information criterion, or by how well they predict.

Maxima are ranked by AIC and its variants, with Akaike weights (Burnham and Anderson 2002).
Posteriors are ranked by their expected log predictive density, with pseudo-BMA weights
(Yao, Vehtari, Simpson and Gelman 2018).
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax

from ecojax.fitted._fitted import FitResult
from ecojax.fitted._overdispersion import at_least_one, shared_c_hat
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.selection._candidates import Candidate, announce, candidates_of, check_comparable, named
from ecojax.selection._cross_validation import CrossValidation, ranked, scores_in
from ecojax.selection._likelihood_data import Pairing
from ecojax.selection._scores import PredictiveScore, score
from ecojax.selection._term_weights import check_formulas, term_weights

Fits = Mapping[Any, FitResult] | Iterable[FitResult]


def compare(
    fits: Fits | Mapping[Any, CrossValidation] | Sequence[CrossValidation],
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    sample_size: float | None = None,
    by: Literal["model", "term"] = "model",
) -> pd.DataFrame:
    """Rank fits to the same data, the best first, or add up their weights by term.

    Fits whose likelihoods are of different data are refused, as are results of `fit_map`, and point
    estimates beside posteriors. The order of the rows, their pooling, and whether a model is ready
    or hand-written do not matter. See `docs/comparing.md`.

    Parameters
    ----------
    fits : list or dict
        Results of `fit_mle`, or of `fit_nuts`, as a list or as a dict by name. Or the results of
        their `cross_validate` in the same folds, which take none of the other options.
    criterion : str, optional
        "AIC", "AICc", "QAIC" or "QAICc", or for posteriors "LOO" or "WAIC", in any letter case. By
        default AICc, QAICc if there is a c-hat, or LOO. With a c-hat, AIC and AICc are refused.
    c_hat : float, optional
        The overdispersion. By default it is the one that all the fits have from `Fit.with_c_hat`,
        and if they have one, any other is refused. As in MARK, it does not count as a parameter.
        Below 1 it is taken as 1.
    sample_size : float, optional
        That of AICc. For marked animals the default is the releases: the captures with a surveyed
        occasion after them. For surveys it is the sites with a visit, which in a community count
        once for each species. For NumPyro's own distributions it is the first axis of the data, and
        a multinomial needs it given.
    by : {"model", "term"}, default "model"
        "term" gives a row for each parameter and term of ready models, with the summed `weight` of
        the models that have it, and their number, `num_models`. Those sums rank terms fairly only
        if each term is in equally many models.

    Returns
    -------
    pandas.DataFrame
        A row for each model, with `num_parameters`, which counts only the estimable ones,
        `log_likelihood`, the criterion in lower case, its distance from the best, `delta`, and
        `weight`. A model with too many parameters for AICc has weight 0.

        Posteriors have `elpd`, its `se` and the effective number of parameters `p` for a criterion.
        Their `delta` is the loss in elpd, and `log_likelihood` is ``elpd + p``. Their weights are
        in proportion to exp(elpd), and ignore `delta_se`, the standard error of `delta`. That is
        NaN, with a warning, if the models' rows cannot be paired. Cross-validations have `elpd`,
        `se`, `delta`, `delta_se` and `weight`.

        The frame's `attrs` hold `criterion`, `c_hat`, `sample_size` and `warnings`.

    References
    ----------
    Burnham and Anderson (2002), Model Selection and Multimodel Inference, 2nd edition, Springer.

    Examples
    --------
    >>> import ecojax as ej
    >>> study = ej.datasets.occupancy()
    >>> formulas = ["~1", "~forest", "~forest + fish"]
    >>> fits = {formula: ej.fit_mle(study.model(occupancy=formula)) for formula in formulas}
    >>> ej.compare(fits).reset_index()[["model", "num_parameters", "delta", "weight"]].round(1)
                model  num_parameters  delta  weight
    0  ~forest + fish               5    0.0     1.0
    1         ~forest               4   11.6     0.0
    2              ~1               3   58.5     0.0
    """
    if by not in ("model", "term"):
        raise ValueError(f"`by` must be 'model' or 'term', not {by!r}.")
    if scores := scores_in(fits):
        if (criterion, c_hat, sample_size, by) != (None, None, None, "model"):
            raise ValueError("Cross-validations are ranked by their elpd. Leave the options out.")
        return ranked(scores)
    candidates = candidates_of(fits)
    if by == "term":
        check_formulas(candidates)
    table = ranking(candidates, criterion, c_hat, sample_size, errors=by == "model")
    announce(table.attrs["warnings"])
    if by == "term":
        terms = term_weights(candidates, table["weight"].tolist())
        terms.attrs, terms.columns.name = table.attrs, table.columns.name
        return terms
    return table.iloc[np.argsort(table["delta"].to_numpy(), kind="stable")]


def ranking(
    candidates: Sequence[Candidate],
    criterion: object,
    c_hat: float | None,
    sample_size: float | None,
    *,
    errors: bool,
) -> pd.DataFrame:
    """The table of `compare` in the candidates' own order, with or without `delta_se`."""
    _check_positive("sample_size", sample_size)
    doubts = check_comparable(candidates)
    c_hat, notes = c_hat_for(candidates, c_hat)
    doubts = notes + doubts
    sampled = isinstance(candidates[0].fit, PosteriorDraws)
    inflated = any(one.fit.c_hat != 1 for one in candidates)
    criterion = _criterion(criterion, sampled, c_hat, sample_size, inflated=inflated)
    if sampled:
        columns = _by_prediction(candidates, criterion, errors, doubts)
    else:
        if sample_size is None and criterion.endswith("aicc"):
            sample_size = _sample_size(candidates)
        columns = _by_information(candidates, criterion, c_hat or 1.0, sample_size or 0, doubts)
    twice = [one for one in candidates if sum(one.fit is other.fit for other in candidates) > 1]
    if twice and any(one.fit is not candidates[0].fit for one in candidates):
        doubts.append(f"{named(twice)} repeat a fit, which takes weight from the others. Keep one.")
    index = pd.Index([one.name for one in candidates], name="model", tupleize_cols=False)
    table = pd.DataFrame(columns, index=index)
    # A frame prints the name of its columns, but not its attrs.
    table.columns.name = None if c_hat is None else f"c-hat {c_hat:.4g}"
    table.attrs = {"criterion": criterion, "c_hat": c_hat, "sample_size": sample_size}
    table.attrs["warnings"] = doubts
    return table


def c_hat_for(
    candidates: Sequence[Candidate], given: float | None
) -> tuple[float | None, list[str]]:
    """The c-hat to apply, which is the one given or the fits' own, and any doubt about it."""
    _check_positive("c_hat", given)
    c_hat = shared_c_hat({str(one): one.fit for one in candidates}, given)
    return (None, []) if given is None and c_hat == 1 else at_least_one(c_hat)


def _check_positive(name: str, value: object) -> None:
    """Refuse an option that is neither None nor a finite number above 0."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if value is not None and not 0 < number < np.inf:
        raise ValueError(f"`{name}` must be a number above 0, not {value!r}.")


def _criterion(
    given: object, sampled: bool, c_hat: float | None, sample_size: object, *, inflated: bool
) -> str:
    """The name of the criterion in lower case, if it suits the fits and the other options."""
    default = "loo" if sampled else "aicc" if c_hat is None else "qaicc"
    criterion = default if given is None else str(given).lower()
    if sampled and criterion not in ("loo", "waic"):
        raise ValueError(f"The `criterion` for posteriors must be LOO or WAIC, not {given!r}.")
    if not sampled and criterion not in ("aic", "aicc", "qaic", "qaicc"):
        raise ValueError(
            "The `criterion` for maximum-likelihood fits must be AIC, AICc, QAIC or QAICc, "
            f"not {given!r}."
        )
    if sampled and (c_hat is not None or sample_size is not None):
        raise ValueError("LOO and WAIC take no `c_hat` and no `sample_size`. Leave them out.")
    if criterion.startswith("q") and c_hat is None:
        raise ValueError(
            f"{given} needs `c_hat`, the overdispersion of the most general model. Take it from "
            "goodness_of_fit() or ej.checks.cjs_tests."
        )
    if inflated and not criterion.startswith("q"):
        raise ValueError(
            f"The fits have a c-hat of {c_hat:.4g}, for which {given} does not allow. Ask for "
            f"Q{given}, or take it off each fit by with_c_hat(1)."
        )
    if c_hat is not None and not criterion.startswith("q"):
        raise ValueError(f"{given} takes no `c_hat`. Leave that out, or ask for Q{given}.")
    return criterion


def _sample_size(candidates: Sequence[Candidate]) -> float:
    """The default for AICc: the releases if every model has them, and otherwise the rows."""
    advice = "Pass sample_size=, or use AIC or QAIC, which need none."
    if any(candidate.problem.placement.distributed for candidate in candidates):
        raise ValueError(f"The rows are spread over processes, and so cannot be counted. {advice}")
    found = [c.likelihood_data for c in candidates if c.likelihood_data.num_rows is not None]
    if not found:
        raise ValueError(
            f"The observed sites of {candidates[0]} do not show the number of releases or sites, "
            f"which AICc needs. {advice}"
        )
    releases = [one.num_releases for one in found]
    return (found[0].num_rows if None in releases else releases[0]) or 0.0


def _by_information(
    candidates: Sequence[Candidate[PointEstimate]],
    criterion: str,
    c_hat: float,
    sample_size: float,
    doubts: list[str],
) -> dict[str, ArrayLike]:
    """The columns for AIC and its variants. Any doubt is added to `doubts`.

    With k parameters, QAIC is 2k - 2 log L / c-hat. The small-sample correction adds
    2k(k + 1) / (n - k - 1) (Hurvich and Tsai 1989).
    """
    sizes = np.array([candidate.fit.num_parameters for candidate in candidates])
    log_likelihoods = np.array([candidate.fit.log_likelihood for candidate in candidates])
    values = 2 * sizes - 2 * log_likelihoods / c_hat
    if criterion.endswith("aicc"):
        spare = sample_size - sizes - 1
        with np.errstate(divide="ignore", invalid="ignore"):
            values += np.where(spare > 0, 2 * sizes * (sizes + 1) / spare, np.inf)
        if large := list(compress(candidates, spare <= 0)):
            text = f"A sample size of {sample_size:g} is too small for the parameters of "
            text += named(large)
            if (spare <= 0).all():
                raise ValueError(f"{text}. Fit simpler models, check `sample_size`, or use AIC.")
            doubts.append(f"{text}, whose criterion is therefore infinite and whose weight is 0.")
    return {
        "num_parameters": sizes,
        "log_likelihood": log_likelihoods,
        criterion: values,
        "delta": values - values.min(),
        "weight": softmax(-values / 2),
    }


def _by_prediction(
    candidates: Sequence[Candidate[PosteriorDraws]], criterion: str, errors: bool, doubts: list[str]
) -> dict[str, ArrayLike]:
    """The columns for LOO or WAIC, with `delta_se` if `errors`. Doubts are added to `doubts`."""
    scores = []
    for candidate in candidates:
        try:
            with warnings.catch_warnings(action="ignore"):  # They are given below, by name.
                scores.append(score(candidate.fit, criterion))
        except ValueError as error:
            raise ValueError(f"{candidate} has no {criterion.upper()}. {error}") from None
        if not np.isfinite(scores[-1].elpd):
            raise ValueError(f"{candidate} has an elpd of {scores[-1].elpd}. Leave that model out.")
        doubts += [f"{candidate}: {text}" for text in scores[-1].warnings]
    elpd, p, se = (np.array([getattr(s, name) for s in scores]) for name in ("elpd", "p", "se"))
    problems = [candidate.problem for candidate in candidates]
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
        found = [0.0 if pair is pairs[best] else _delta_se(*pairs[best], *pair) for pair in pairs]
        if unknown := list(compress(candidates, np.isnan(found))):
            doubts.append(
                f"The rows of {named(unknown)} cannot be paired with those of {candidates[best]}, "
                "so the difference has no standard error. Give the models their rows in one order, "
                "pooled alike."
            )
        columns["delta_se"] = found
    return columns | {"weight": softmax(elpd)}


def _delta_se(
    a: Candidate, score_a: PredictiveScore, b: Candidate, score_b: PredictiveScore
) -> float:
    """The standard error of the difference between two scores, or NaN if no rows can be paired."""
    data_a, data_b = a.likelihood_data, b.likelihood_data
    rows_a, rows_b = _scored_rows(data_a.counts, score_a), _scored_rows(data_b.counts, score_b)
    same_counts = np.array_equal(data_a.counts, data_b.counts)
    if rows_a is None or rows_b is None or data_a.factors or data_b.factors:
        # The scores have units of their own, which are the same if the records are in one order.
        same_units = same_counts and np.array_equal(score_a.counts, score_b.counts)
        if not same_units or not data_a.same_records(data_b):
            return np.nan
        places = np.arange(len(score_a.counts))
        pairing = Pairing((places, places), (score_a.counts, score_b.counts))
    else:
        sides = data_a.take(rows_a, score_a.counts), data_b.take(rows_b, score_b.counts)
        pairing = Pairing.by_record(*sides)
        pairing = pairing.with_covariates(a.covariates(rows_a), b.covariates(rows_b))
        # Rows that the user has pooled have lost their order, and may look alike by chance.
        own_counts = (one.likelihood_data.counts for one in (a, b) if one.problem.dataset is None)
        if same_counts or all((counts == 1).all() for counts in own_counts):
            pairing = pairing.in_order()
    return pairing.error_of_difference(score_a.pointwise, score_b.pointwise)


def _scored_rows(counts: np.ndarray, scored: PredictiveScore) -> np.ndarray | None:
    """The row behind each pointwise value, or None if the score has merged some rows."""
    rows, size = np.arange(len(counts)), len(scored.counts)
    if not (counts % 1).any() and size == counts.sum():
        return np.repeat(rows, counts.astype(int))
    if size == len(rows) and (np.isclose(scored.counts, counts) | (scored.counts == 0)).all():
        return rows
    return None
