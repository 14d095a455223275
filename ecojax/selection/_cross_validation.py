"""K-fold cross-validation: a refit without each fold, and the density that it gives to that fold.

See Roberts et al. (2017) for folds of spatial blocks.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from ecojax.data._records import amount
from ecojax.fitted._estimation import estimate
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.fitted._sampling import sample_like
from ecojax.inference import _progress
from ecojax.inference.loo import _pointwise
from ecojax.inference.loo._pointwise import Units
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.models._names import names_of
from ecojax.models.problem._interface import ModelProblem
from ecojax.selection._candidates import Candidate, announce, check_same_data
from ecojax.selection._folds import Folds, deal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The draws that are held at once have about this many numbers.
_NUMBERS = 10_000_000
# A record's density is rough if it rests on fewer effective draws than this.
_FEWEST_DRAWS = 5
_FEWEST_GROUPS = 10


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CrossValidation:
    """How well refits of a model predict the records that were held out of them.

    `Fit.cross_validate` and `Posterior.cross_validate` give it, and `compare` ranks several.

    Attributes
    ----------
    elpd : float
        The sum of the records' log predictive densities. Higher is better.
    se : float
        Its standard error, which treats what was dealt to the folds as independent: the blocks,
        the values of `by`, or else the records.
    table : DataFrame
        A row for each fold, with the numbers of records `held_out` and used in `training`, and its
        `elpd`.
    pointwise : numpy.ndarray
        The log predictive density of each animal or site, in the order of the data. It is 0 for one
        that has no record.
    fold : numpy.ndarray
        The fold of each, as a position in `table`, or -1 for one that has no record.
    block_size : float or None
        The side of a spatial block.
    warnings : list of str
        Each reason to doubt the score.

    Examples
    --------
    >>> import ecojax as ej
    >>> score = ej.fit_mle(ej.datasets.occupancy().model()).cross_validate()
    >>> score.table["held_out"].tolist(), score.pointwise.shape
    ([50, 50, 50, 50, 50], (250,))
    """

    elpd: float
    se: float
    table: pd.DataFrame
    pointwise: np.ndarray
    fold: np.ndarray
    block_size: float | None
    warnings: list[str]
    _folds: Folds
    _result: Fitted
    _noun: str

    def plot(self) -> "Figure":
        """Draw each fold's mean score, and with `blocks` or a `buffer`, a map of the folds.

        Returns
        -------
        matplotlib.figure.Figure
            A fold has one colour in both panels.

        Examples
        --------
        >>> import ecojax as ej
        >>> ej.fit_mle(ej.datasets.occupancy().model()).cross_validate().plot().savefig("folds.png")
        """
        from ecojax.plots._spatial_checks import folds  # matplotlib is slow to import.

        own, places = self._folds, None
        if own.locations is not None:
            values = np.column_stack([own.locations.points[own.rows], own.fold])
            places = pd.DataFrame(values, columns=[*own.locations.axes, "fold"])
        return folds(self.table, places, noun=self._noun, title=self._headline())

    def __repr__(self) -> str:
        lines = [self._headline(), self.table.to_string(float_format="%.2f", max_rows=20)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        return html(self._headline(), self.table, warnings=self.warnings)

    def _headline(self) -> str:
        return (
            f"Cross-validation of {amount(len(self._folds.rows), self._noun)} in "
            f"{len(self.table):,} folds {self._folds.description}: elpd {self.elpd:.2f} "
            f"(se {self.se:.2f})"
        )


def cross_validate(
    result: Fitted,
    folds: int | None,
    by: str | None,
    blocks: bool | float,
    buffer: float,
    coordinates: Sequence[str] | None,
    num: int,
    seed: int,
) -> CrossValidation:
    """The work of `Fit.cross_validate`, which documents the arguments."""
    problem, data = result.problem, result.problem.dataset
    if data is None:
        raise ValueError(
            "cross_validate() needs a ready model, from ecojax.models, whose records it can hold "
            "out. For a hand-written model, use loo() on its posterior."
        )
    if problem.placement.distributed:
        raise ValueError("Cross-validation needs all the rows in one process.")
    whole_number("num", num, 1)
    problem.restricted(data._counts)  # This refuses a model whose rows cannot be held out.
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    dealt = deal(problem, folds, by, blocks, buffer, coordinates, rng)
    numbers = range(len(dealt.labels))
    training = [_training(result, dealt, fold) for fold in numbers]
    scores, effective = np.zeros((2, len(dealt.rows)))
    held = [np.unique(dealt.rows[dealt.fold == fold], return_inverse=True) for fold in numbers]
    doubted: dict[Any, str] = {}
    for fold in _progress.counted(numbers, len(numbers), "folds"):
        (rows, place), label = held[fold], dealt.labels[fold]
        refit = _refit(result, training[fold], label, seed)
        if new := [text for text in refit.warnings if text not in result.warnings]:
            doubted[label] = new[0]
        # Folds of one size share their compiled code.
        rows = np.resize(rows, max(len(own) for own, _ in held))
        found, noun = _held_out(refit, problem, rows, num, rng)
        scores[dealt.fold == fold], effective[dealt.fold == fold] = found[:, place]
    texts = _doubts(dealt, doubted, effective, noun, isinstance(result, PosteriorDraws))
    announce(texts)
    pointwise, fold_of = np.zeros(len(dealt.included)), np.full(len(dealt.included), -1)
    pointwise[dealt.included], fold_of[dealt.included] = scores, dealt.fold
    columns = {
        "held_out": np.bincount(dealt.fold),
        "training": [int(counts.sum()) for counts in training],
        "elpd": np.bincount(dealt.fold, scores),
    }
    return CrossValidation(
        elpd=float(scores.sum()),
        se=_error_of_sum(scores, dealt.group),
        table=pd.DataFrame(columns, dealt.labels),
        pointwise=pointwise,
        fold=fold_of,
        block_size=dealt.block_size,
        warnings=texts,
        _folds=dealt,
        _result=result,
        _noun=noun,
    )


def _training(result: Fitted, dealt: Folds, fold: int) -> np.ndarray:
    """How many of each counted row are left without a fold, if those can be fitted."""
    problem, label = result.problem, dealt.labels[fold]
    assert problem.used_records is not None
    counts = np.bincount(dealt.rows, dealt.training(fold), len(problem.used_records))
    if not counts.any():
        raise ValueError(
            f"A `buffer` of {dealt.buffer:,.4g} around fold {label} leaves no record to fit. Give "
            "a smaller one, larger `blocks` or more `folds`."
        )
    by_likelihood = isinstance(result, PointEstimate) and result.target == "likelihood"
    if by_likelihood and (lost := problem.unestimable(counts)):
        raise ValueError(
            f"Without fold {label}, the records cannot estimate {listing(lost)}, so the fit cannot "
            "predict that fold. A factor may have a level in that fold alone. Merge its rare "
            "levels, make it a random effect, or make the folds in another way."
        )
    return counts


def _refit(result: Fitted, counts: np.ndarray, label: object, seed: int) -> Fitted:
    """The result of the same fitter, for those `counts` of the rows."""
    problem = result.problem.restricted(counts)
    if isinstance(result, PosteriorDraws):
        return sample_like(result, problem, seed)
    fit = cast(PointEstimate, result)
    # From a boundary, a search could not tell that the maximum now lies inside.
    regular = fit.converged and not fit.at_boundary and not fit.unidentified
    start = {name: fit.estimates[name] for name in problem.slices if name not in problem.random}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        refit = estimate(problem, fit.target, seed, init=start if regular else None)
        if regular and not refit.converged:
            refit = estimate(problem, fit.target, seed)
    if not refit.converged:
        raise ValueError(
            f"Without fold {label} the fit does not converge, so it predicts nothing: "
            f"{refit.maximum.failure}. Try more `folds`, which hold out less, or a simpler model."
        )
    return refit


def _held_out(
    refit: Fitted, whole: ModelProblem, rows: np.ndarray, num: int, rng: np.random.Generator
) -> tuple[np.ndarray, str]:
    """The log predictive density of some counted rows, over its effective number of draws.

    Also what a row is called.
    """
    problem = refit.problem.with_records_of(whole)
    sums, count = np.full((2, len(rows)), -np.inf), 0
    with problem.context():
        units = _only(problem.units(refit.points(None), None, []), rows)
        for points in _draws(refit, num, rng):
            found = _pointwise.reduced(units, points[None].astype(problem.dtype), _log_sums)[:2]
            if (impossible := np.isnan(found[0])).any():
                raise ValueError(
                    f"The record of {units.describe(int(rows[impossible.argmax()]))} has no "
                    "likelihood under the fit that left it out, so there is no score. Check it, "
                    "and the fit's warnings."
                )
            sums, count = np.logaddexp(sums, found), count + len(points)
    effective = np.exp(2 * sums[0] - sums[1]) if count > 1 else np.full(len(rows), np.inf)
    return np.array([sums[0] - np.log(count), effective]), units.noun


def _only(units: Units, rows: np.ndarray) -> Units:
    """Units without effects of their own, cut down to some rows, in that order."""
    (part,), places = units.parts, np.arange(len(rows))
    arrays = [array[part.kinds[rows]] for array in part.arrays]
    return units._replace(parts=[replace(part, rows=places, kinds=places, arrays=arrays)])


def _log_sums(logs: np.ndarray) -> list[np.ndarray]:
    """For each row, the log of the sum of its likelihoods, and that of their squares."""
    return [logsumexp(power * logs, (1, 2)) for power in (1, 2)]


def _draws(refit: Fitted, num: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """In batches, the points over which a held-out record's likelihood is averaged."""
    if refit.maximum is None or not refit.problem.random:
        yield refit.points(None)
        return
    batches = min(-(-num * refit.problem.size // _NUMBERS), num)
    for _ in range(batches):
        yield refit.sample_effects(-(-num // batches), rng)


def _error_of_sum(values: np.ndarray, group: np.ndarray) -> float:
    """The standard error of a sum of values that are independent between groups."""
    sums = np.bincount(group, values - values.mean())
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))


def _doubts(
    dealt: Folds, doubted: Mapping[Any, str], effective: np.ndarray, noun: str, sampled: bool
) -> list[str]:
    texts = []
    if doubted:
        label, text = next(iter(doubted.items()))
        texts.append(
            f"The fit is doubtful without {len(doubted)} of the {len(dealt.labels)} folds, so the "
            f"score may be unreliable. Without fold {label}: {text}"
        )
    if rough := int((effective < _FEWEST_DRAWS).sum()):
        texts.append(
            f"For {amount(rough, noun)}, the predictive density rests on under {_FEWEST_DRAWS} "
            "effective draws, so it is rough and probably too low. "
            + ("Draw longer chains." if sampled else "Raise `num`.")
        )
    return texts


def scores_in(fits: object) -> dict[Any, CrossValidation]:
    """By name, the results of `cross_validate` in a list or a dict. Empty if it has none."""
    if not isinstance(fits, Mapping | list | tuple):
        return {}
    given = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    others = [key for key, one in given.items() if not isinstance(one, CrossValidation)]
    if len(others) == len(given):
        return {}
    if others:
        raise ValueError(
            f"`fits[{others[0]!r}]` is a {type(given[others[0]]).__name__}, but others are results "
            "of cross_validate(). Cross-validate every fit, with the same options."
        )
    if isinstance(fits, Mapping):
        return given
    return dict(zip(names_of([one._result.model for one in fits]), fits, strict=True))


def ranked(scores: Mapping[Any, CrossValidation]) -> pd.DataFrame:
    """The table of `compare` for cross-validations of the same records in the same folds."""
    check_same_data([Candidate(name, one._result) for name, one in scores.items()])
    name, best = max(scores.items(), key=lambda pair: pair[1].elpd)
    errors, doubts = [], list[str]()
    for other, score in scores.items():
        if not _same_folds(best, score):
            raise ValueError(
                f"`{name}` and `{other}` were cross-validated in different folds, so their scores "
                "cannot be compared. Give both the same rows in the same order, and the same "
                "options and `seed`."
            )
        differences = (best.pointwise - score.pointwise)[best.fold >= 0]
        errors.append(_error_of_sum(differences, best._folds.group))
        doubts += [f"`{other}`: {text}" for text in score.warnings]
    if (groups := best._folds.group.max() + 1) < _FEWEST_GROUPS:
        doubts.append(
            f"The standard errors rest on only {groups} groups of records, and are rough."
        )
    announce(doubts)
    elpd, se = np.array([(one.elpd, one.se) for one in scores.values()]).T
    table = pd.DataFrame(
        {
            "elpd": elpd,
            "se": se,
            "delta": best.elpd - elpd,
            "delta_se": errors,
            "weight": softmax(elpd),
        },
        pd.Index(list(scores), name="model", tupleize_cols=False),
    )
    table.attrs = {"criterion": "kfold", "c_hat": None, "sample_size": None, "warnings": doubts}
    return table.iloc[np.argsort(-elpd, kind="stable")]


def _same_folds(one: CrossValidation, other: CrossValidation) -> bool:
    """Whether both held out the same records together, and fitted to as many others."""

    def records(score: CrossValidation) -> np.ndarray:
        # A family may give the codes of the records other numbers.
        return np.sign(cast(np.ndarray, score._result.problem.used_records)[score._folds.rows])

    return (
        np.array_equal(one.fold, other.fold)
        and np.array_equal(one._folds.group, other._folds.group)
        and np.array_equal(one.table["training"], other.table["training"])
        and np.array_equal(records(one), records(other), equal_nan=True)
    )
