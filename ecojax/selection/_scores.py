"""How well a posterior predicts an animal or a site that it has not seen.

The scores are leave-one-out cross-validation by Pareto-smoothed importance sampling, and WAIC
(Vehtari, Gelman and Gabry 2017). `inference/loo/` computes them for each row. This module sums
them, and words the doubts about them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ecojax.data._records import amount
from ecojax.fitted._labels import listing
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.inference.loo import _pointwise, _psis
from ecojax.inference.loo._cubature import MOST_EFFECTS
from ecojax.inference.loo._pointwise import Units
from ecojax.models.problem._interface import ModelProblem
from ecojax.selection._candidates import announce

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = str | Sequence[str] | None

# WAIC is unreliable where a log-likelihood's posterior variance is above this.
_MAX_VARIANCE = 0.4
_MAX_INTEGRAL_ERROR = 0.02
# Whole counts stay counts if they add up to more than this.
_MOST_EXPANDED = 20_000_000
_MOST_NAMED = 8


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PredictiveScore:
    """How well a posterior predicts an animal or a site that it has not seen.

    `Posterior.loo` and `Posterior.waic` give it, and `compare` ranks posteriors by it.

    Attributes
    ----------
    method : str
        "loo" or "waic".
    elpd : float
        The expected log predictive density, ``counts @ pointwise``. Higher is better, and LOOIC is
        -2 times it.
    se : float
        Its standard error, which treats the animals or sites as independent, and is rough for a few
        dozen.
    p : float
        The effective number of parameters.
    pointwise : numpy.ndarray
        The elpd of each animal or site, in the order of the data. With fractional counts there is
        one value a row.
    counts : numpy.ndarray
        The weight of each of those: 1, a fractional count, or 0 for a row that is masked or
        dropped.
    pareto_k : numpy.ndarray or None
        The shape of the tail of each one's importance ratios, or None for WAIC. Above 0.7, or less
        with few draws, its elpd is unreliable. It is 0 where the ratios do not vary, and infinite
        where no tail can be fitted.
    warnings : list of str
        Each reason to doubt the score.

    Examples
    --------
    >>> import ecojax as ej
    >>> model = ej.datasets.occupancy().model()
    >>> posterior = ej.fit_nuts(model, num_chains=2, num_warmup=150, num_samples=100)
    >>> score = posterior.loo()
    >>> score.method, score.pointwise.shape
    ('loo', (250,))
    """

    method: str
    elpd: float
    se: float
    p: float
    pointwise: np.ndarray
    counts: np.ndarray
    pareto_k: np.ndarray | None
    warnings: list[str]
    #: Each one's Pareto k or variance, and the highest that is reliable.
    _diagnostic: np.ndarray = field(default_factory=lambda: np.zeros(0))
    _limit: float = 0.7
    _noun: str = "row"
    _notes: tuple[str, ...] = ()
    #: The latent sites that have a correlated value for nearly each record, as a field has.
    _conditional_on: tuple[str, ...] = ()

    def plot(self) -> "Figure":
        """Draw each Pareto k against its limit, or for WAIC each variance of the log-likelihood.

        Returns
        -------
        matplotlib.figure.Figure
            A point above the limit is an animal or a site whose score is unreliable.

        Examples
        --------
        >>> import ecojax as ej
        >>> model = ej.datasets.occupancy().model()
        >>> posterior = ej.fit_nuts(model, num_chains=2, num_warmup=150, num_samples=100)
        >>> posterior.loo().plot().savefig("pareto_k.png")
        """
        from ecojax.plots._goodness import diagnostics  # matplotlib is slow to import.

        name, title = _DIAGNOSTICS[self.method], self._headline()
        return diagnostics(self._diagnostic, self._limit, name=name, noun=self._noun, title=title)

    def __repr__(self) -> str:
        doubts = (f"Warning: {text}" for text in self.warnings)
        return "\n".join([self._headline(), self._highest(), *self._notes, *doubts])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        heading = self._headline().partition(":")[0]
        table = pd.DataFrame({"elpd": [self.elpd], "se": [self.se], "p": [self.p]})
        parts = table, self._highest(), *self._notes
        return html(heading, *parts, warnings=self.warnings, number="{:.2f}".format)

    def _highest(self) -> str:
        name, highest = _DIAGNOSTICS[self.method], self._diagnostic.max(initial=-np.inf)
        return f"The highest {name} is {highest:.2f}, against a limit of {self._limit:.2g}."

    def _headline(self) -> str:
        return (
            f"{self.method.upper()} of {amount(self.counts.sum(), self._noun)}: "
            f"elpd {self.elpd:.2f} (se {self.se:.2f}), p {self.p:.2f}"
        )


_DIAGNOSTICS = {"loo": "Pareto k", "waic": "variance of a log-likelihood"}


def score(
    posterior: PosteriorDraws, method: str, site: Names = None, random: Names = None
) -> PredictiveScore:
    """The score by the `method` "loo" or "waic", with the options of `Posterior.loo`."""
    points = posterior.chains.points
    with posterior.problem.context():
        units = _units_of(posterior.problem, posterior.points(None), site, random)
        found = _pointwise.reduced(units, points, _psis.loo if method == "loo" else _psis.waic)
    # The diagnostic of WAIC is its `p`.
    elpd, p, diagnostic, error = found[[0, 1, -2, -1]]
    _check_finite(units, elpd)
    draws = points.shape[0] * points.shape[1]
    limit = _psis.shape_limit(draws) if method == "loo" else _MAX_VARIANCE
    texts = _unreliable(method, units, diagnostic, limit, draws) + _unintegrated(units, error)
    announce(texts)
    rows, counts = np.arange(len(elpd)), units.counts * units.included
    total = counts @ elpd
    se, p = np.sqrt(counts @ (elpd - total / counts.sum()) ** 2), counts @ p
    if not (units.counts % 1).any() and units.counts.sum() <= _MOST_EXPANDED:
        rows = np.repeat(rows, units.counts.astype(int))
        counts = units.included[rows].astype(float)
    notes = {
        "Integrated out": units.integrated,
        "Added by row": units.added,
        "Left out, with no rows": units.left_out,
    }
    diagnostic = diagnostic[rows]
    return PredictiveScore(
        method=method,
        elpd=float(total),
        se=float(se),
        p=float(p),
        pointwise=elpd[rows],
        counts=counts,
        pareto_k=diagnostic if method == "loo" else None,
        warnings=texts,
        _diagnostic=diagnostic,
        _limit=limit,
        _noun=units.noun,
        _conditional_on=tuple(units.correlated),
        _notes=tuple(f"{what}: {listing(names)}." for what, names in notes.items() if names),
    )


class Pointwise(NamedTuple):
    """The terms that `score` reduces, for another program to score."""

    #: Shaped (chain, draw, animal or site), for those that are included.
    log_likelihood: np.ndarray
    #: For each animal or site of the data, whether it is neither masked nor dropped.
    included: np.ndarray
    #: As in `Units`.
    sites: Sequence[str]
    axes: tuple[int, ...]


def pointwise(
    problem: ModelProblem, points: np.ndarray, check: Callable[[np.ndarray], object]
) -> Pointwise:
    """The log-likelihoods at points shaped (chain, draw, coordinate).

    Before any is computed, `check` may refuse the rows' counts. It must if they are not whole.
    """
    with problem.context():
        units = _units_of(problem, points.reshape(-1, points.shape[2]), None, None)
        check(units.counts)
        rows = np.repeat(np.arange(len(units.counts)), units.counts.astype(int))
        logs, error = _pointwise.at_draws(units, points, rows[units.included[rows]])
    _check_finite(units, error)
    announce(_unintegrated(units, error))
    return Pointwise(logs, units.included[rows], units.sites, units.axes)


def _check_finite(units: Units, values: np.ndarray) -> None:
    """Refuse units whose `values` are NaN, for want of a likelihood."""
    if np.isnan(values).any():
        raise ValueError(
            f"At some draws there is no likelihood for {_named(units, np.isnan(values), values)}, "
            "so there is no score. Check the fit's warnings and the model's priors."
        )


def _names(option: str, given: Names) -> list[str] | None:
    """An option that names sites, as a list."""
    if given is None:
        return None
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`{option}` takes the name of a site, or a list of them, not {given!r}.")
    if option == "site" and not names:
        raise ValueError("`site` must name at least one observed site.")
    return list(names)


def _units_of(problem: ModelProblem, points: np.ndarray, site: Names, random: Names) -> Units:
    """The animals or sites that are left out in turn."""
    sites, random = _names("site", site), _names("random", random)
    if problem.placement.distributed:
        raise ValueError(
            "The rows of this fit are spread over several processes, and one of them cannot score "
            "them all. Fit the model in one process."
        )
    units = problem.units(points, sites, random)
    if shared := [name for name in random or () if name not in units.integrated + units.too_large]:
        raise ValueError(
            f"`random` names `{shared[0]}`, but none of its values bears on one {units.noun} "
            "alone. An effect that several share, that enters another term, or whose values are "
            "correlated, as those of a field or a smooth, is conditioned on: leave it out of "
            "`random`."
        )
    if not units.included.any():
        raise ValueError("Every row is masked, so there is nothing to score.")
    return units


def _unreliable(
    method: str, units: Units, values: np.ndarray, limit: float, draws: int
) -> list[str]:
    """A doubt if some units' Pareto k, or for WAIC their variance, is above the `limit`."""
    high = values > limit
    if not high.any():
        return []
    if method == "loo" and draws <= 5 * (_psis.LEAST_TAIL - 1):
        return [
            f"{amount(draws, 'draw')} cannot give a Pareto k, which shows whether LOO is reliable. "
            "Draw more with `extend`."
        ]
    found = f"is above {limit:.2g}, at up to {values.max():.2f}, for {_named(units, high, values)}."
    if method == "waic":
        return [f"The variance of the log-likelihood {found} WAIC is unreliable: use `loo`."]
    if units.correlated:
        return [
            f"Pareto k {found} That is common with {listing(units.correlated)}, whose value at a "
            "record's place rests much on that record. It makes the LOO score unreliable, and "
            "probably too high. Use `cross_validate`, which refits the model."
        ]
    more = "Draw more with `extend`. If it stays high, check" if limit < 0.7 else "Check"
    return [
        f"Pareto k {found} Each of these records has so much influence on the fit that its LOO "
        f"score is unreliable, and probably too high. {more} those records, and try a model that "
        "allows more variation."
    ]


def _unintegrated(units: Units, error: np.ndarray) -> list[str]:
    """Doubts about the integrals over each unit's own random effects, whose log has `error`."""
    texts, rough = [], error > _MAX_INTEGRAL_ERROR
    if units.too_large:
        texts.append(
            f"With {listing(units.too_large)}, some {units.noun}s have over {MOST_EFFECTS} random "
            "effects of their own. That is too many to integrate out, so the score is conditional "
            "on them. Compare it only with care."
        )
    if rough.any():
        texts.append(
            f"The integral over {listing(units.integrated)} may be off by up to {error.max():.2g} "
            f"in the log-likelihood, for {_named(units, rough, error)}. Do not trust a difference "
            f"between models that is no larger than those errors, or give each {units.noun} "
            "fewer random effects."
        )
    return texts


def _named(units: Units, chosen: np.ndarray, values: np.ndarray) -> str:
    """For a sentence: how many units are chosen, and those with the highest values."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(-values[rows], kind="stable")]
    labels = list(dict.fromkeys(units.describe(int(row)) for row in rows[:_MOST_NAMED]))
    names = listing([*labels, "others"] if len(rows) > _MOST_NAMED else labels, _MOST_NAMED + 1)
    return f"{amount(units.counts[rows].sum(), units.noun)}: {names}"
