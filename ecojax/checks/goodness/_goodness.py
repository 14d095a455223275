"""Goodness of fit by simulation: a parametric bootstrap test, or a posterior predictive check.

The real data's discrepancy from the model is ranked among those of simulated data sets. For a
point estimate, each set is refitted and measured at its own maximum. For a posterior, the real
set and a simulated one are measured at each draw (Gelman, Meng and Stern 1996).
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecojax.checks._findings import LEVEL, c_hat_advice, format_p
from ecojax.checks.goodness._discrepancy import Discrepancy, Measure, m_array, measure_for, pearson
from ecojax.checks.goodness._observed import Losses, ObservedSite
from ecojax.checks.goodness._predictive import Predictive, RecordPredictive
from ecojax.distributions.base._fit_test import FitTest
from ecojax.fitted import _hidden
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.inference import _progress
from ecojax.inference.optimize._starts import whole_number
from ecojax.resampling import _bootstrap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Refits run up to 256 data sets ahead. Larger sets than this are drawn twice, and not held.
_HELD_CELLS = 2**15
#: A larger c-hat is a fault of the model's structure, and is not to be allowed for.
MOST_C_HAT = 4
#: For each kind of record: what the cells are, and what to try if they do not fit.
_KINDS = {
    "histories": (
        "detection histories (MacKenzie and Bailey)",
        "Detection may differ among sites or visits, or visits may not be independent: try "
        "covariates or a random effect on detection",
    ),
    "counts": (
        "counts",
        "The counts vary more than the model allows: try more covariates, a negative binomial or "
        "zero-inflated abundance, or beta-binomial detection",
    ),
    "m-array": (
        "the m-array",
        "Try survival or detection by time, age or group, or allow for transients or trap "
        "dependence",
    ),
    "recoveries": (
        "the recoveries, by year of release and of recovery",
        "Try survival or recovery by year (`time`), by age, or by group such as the age at marking",
    ),
    "live-dead": (
        "the recaptures and recoveries, by year",
        "Try survival, recovery, detection or fidelity by year (`time`), by age or by group",
    ),
    "known fates": (
        "the known fates, by interval",
        "Try survival by `time`, by age, by group or by a covariate of the animals",
    ),
    "successions": (
        "successive codes",
        "Try parameters that vary by time or among records, or more hidden states or classes",
    ),
    "quantiles": (
        "each value's quantile in its fitted distribution",
        "Try more covariates, or a distribution of another shape. Rounded values also fit badly",
    ),
    "values": ("the values", "Try more covariates, or a distribution with another spread or shape"),
}
#: The rows of `GoodnessOfFit.table`, as a sentence names them.
_STATISTICS = {
    "chi_square": "Pearson's chi-square",
    "freeman_tukey": "the Freeman-Tukey statistic",
    "anderson_darling": "the Anderson-Darling statistic",
    "cramer_von_mises": "the Cramer-von Mises statistic",
    "site_totals": "the total count at each site",
    "visit_totals": "the total count on each visit to a site",
    "animal_totals": "the number of detections of each animal",
    "occasion_totals": "the first detections and the recaptures on each occasion",
    "returns": "the returns of animals to their earlier detectors",
    "long_moves": "the longest moves between detectors",
    "class_totals": "the shares of the classes",
    "transience": "the fates of newly marked animals",
    "memory": "the dependence of each observation on the two before it",
}
_TRANSIENCE = (
    "Newly marked animals are seen again at another rate than the rest, as with transients: try "
    "survival by time since marking"
)
_NEW_DIE = "Newly marked animals die at another rate than the rest: try survival by `age`"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GoodnessOfFit:
    """A test of a model's fit against data simulated from it, from `Fit.goodness_of_fit`.

    `Posterior.goodness_of_fit` gives one too. See `docs/goodness-of-fit.md` for the statistics.

    Attributes
    ----------
    method : str
        ``"parametric bootstrap"`` or ``"posterior predictive"``.
    table : DataFrame
        A row for each statistic, with its `observed` value, the mean of the `simulated` ones, its
        `p_value`, and `c_hat`, the ratio of the first two.
    p_value : float
        That of all the statistics together. It is their smallest p-value, calibrated by the
        simulations, or for a posterior by Bonferroni's rule.
    parts : DataFrame
        The columns of `table` for the chi-square of each season and species, if there are any.
    cells : DataFrame
        The `observed` and `expected` value of each cell, the worst first, with its `residual`: the
        signed root of its term in the chi-square.
    replicates : DataFrame
        The statistics of each simulated data set that could be used.
    realized : DataFrame
        Those of the real data beside each. They vary only over a posterior's draws, and `observed`
        is their mean.
    warnings : list of str
        A rejection at 5% with what to try, and each reason to doubt the test.

    Examples
    --------
    The detection histories that fit worst:

    >>> import ecojax as ej
    >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
    >>> fit.goodness_of_fit(39).cells.head(3).round(1)
      history  observed  expected  residual
    0    1100       6.0       2.3       2.5
    1    0.11       5.0       1.9       2.2
    2    0111       4.0       8.7      -1.6
    """

    method: str
    table: pd.DataFrame
    p_value: float
    parts: pd.DataFrame
    cells: pd.DataFrame
    replicates: pd.DataFrame
    realized: pd.DataFrame
    warnings: list[str]
    _title: str

    @property
    def c_hat(self) -> float:
        """The overdispersion: the observed chi-square over the mean of the simulated ones.

        Only a bootstrap's is meant for `Fit.with_c_hat` and QAIC.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.goodness_of_fit(39).c_hat < 1.5
        True
        """
        return float(self.table.loc["chi_square", "c_hat"])

    def plot(self) -> "Figure":
        """Draw each statistic among its simulated values, and observed cells against expected.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save with `savefig`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.goodness_of_fit(39).plot().savefig("fit.png")
        """
        from ecojax.plots._goodness import goodness  # matplotlib is slow to import.

        paired = self.method == "posterior predictive"
        frames = self.table, self.replicates, self.realized if paired else None, self.cells
        return goodness(*frames, title=self._title)

    def __repr__(self) -> str:
        text = partial(pd.DataFrame.to_string, float_format=_format_statistic, index_names=False)
        lines = [self._title, text(self.table), f"Together: p = {self.p_value:.3g}"]
        if len(self.parts):
            lines += ["The chi-square in parts:", text(self.parts, max_rows=40)]
        lines += ["The cells that fit worst:", text(self.cells.head(), index=False)]
        return "\n".join([*lines, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        parts = [self.table, f"Together: p = {self.p_value:.3g}"]
        if len(self.parts):
            parts += ["The chi-square in parts:", self.parts]
        parts += ["The cells that fit worst:", self.cells.head()]
        return html(self._title, *parts, warnings=self.warnings, number=_format_statistic)


def goodness_of_fit(result: Fitted, num: int, seed: int, site: str | None) -> GoodnessOfFit:
    """The work of `Fit.goodness_of_fit`, which documents the arguments."""
    whole_number("num", num, 1)
    whole_number("seed", seed, 0)
    applied, result = result.c_hat, result.uninflated()
    if isinstance(result, PointEstimate):
        _bootstrap.check_fit(result)
    point = result.points(None)[0]
    real = ObservedSite(result.problem, site, point)
    losses = Losses(result.problem, point)
    same = losses.design is result.problem
    observed = real if same else ObservedSite(losses.design, real.name, point)
    if np.isnan(real.y).all():
        raise ValueError(f"Site `{real.name}` has no observations to check.")
    predictive = observed.at(point)
    species = real.design.species
    kind, measure = measure_for(predictive, real.y, species[0] if species else None)
    if kind == "m-array" and real.recoveries is not None:
        kind = real.recoveries.kind
        measure = partial(m_array, recaptures=kind != "recoveries")
    declared = (
        predictive.distribution._fit_test if isinstance(predictive, RecordPredictive) else None
    )
    test = declared or FitTest(*_KINDS[kind])
    own = measure(predictive, real.y)
    if not np.isfinite(list(own.statistics.values())).all():
        raise ValueError(
            f"The distribution of site `{real.name}` gives no finite expected values, which the "
            "statistics need. Try residuals()."
        )
    run = _Simulation(observed, losses, measure, num, seed)
    if isinstance(result, PointEstimate):
        method, noun, reals = "parametric bootstrap", "refits", [_statistics(own)]
        simulated = [_statistics(one) for one in _progress.counted(run.refitted(result), num, noun)]
    else:
        method, noun = "posterior predictive", "draws"
        reals, simulated, sums = [], [], np.zeros((2, len(own.scale)))
        for one, other in _progress.counted(run.predicted(result, real.y), num, noun):
            reals.append(_statistics(one))
            simulated.append(_statistics(other))
            sums += one.expected, one.scale
        own = replace(own, expected=sums[0] / num, scale=sums[1] / num)
    actual, drawn = np.array(reals), np.reshape(simulated, (-1, len(reals[0])))
    usable = np.isfinite(drawn).all(1) & np.isfinite(actual).all(1)
    if not usable.any():
        raise ValueError(
            f"None of the {num:,} simulated data sets could be refitted and scored. The data say "
            "too little for this model: try a simpler one."
        )
    actual, drawn = actual[usable] if len(actual) > 1 else actual, drawn[usable]
    names, slack = list(own.statistics), 1e-6 if result.problem.precision == "float64" else 1e-4
    count, rows = len(names), _summary(actual, drawn, slack)
    table = rows[:count].set_axis(pd.Index(names, name="statistic"))
    keys = [(k, x) for k, v in own.parts.items() for x in real.labels(k, np.arange(len(v)))]
    parts = rows[count:].set_axis(pd.MultiIndex.from_tuples(keys, names=["by", "level"]))
    parts = parts[parts["simulated"] > 0]
    actual, drawn = actual[:, :count], drawn[:, :count]  # Without the parts.
    p_value = joint_p_value(actual, drawn, slack)
    texts = []
    if p_value <= LEVEL:
        texts.append(_rejection(method, kind, test, table, parts, p_value, applied))
    texts += _doubts(result, table, len(drawn), run)
    given = ", given the random effects" if result.problem.group_sites else ""
    return GoodnessOfFit(
        method=method,
        table=table,
        p_value=p_value,
        parts=parts,
        cells=_cells(real, own),
        replicates=pd.DataFrame(drawn, columns=names),
        realized=pd.DataFrame(np.broadcast_to(actual, drawn.shape).copy(), columns=names),
        warnings=texts,
        _title=f"{method.capitalize()} check of {test.cells}{given}: {len(drawn):,} {noun}",
    )


@dataclass
class _Simulation:
    """Simulates `num` data sets, and measures the discrepancy of each."""

    observed: ObservedSite
    losses: Losses
    measure: Measure
    num: int
    seed: int
    #: Whether the model reads its own records, which is found with the first data set.
    feeds_back: bool | None = None

    def refitted(self, fit: PointEstimate) -> Iterator[Discrepancy]:
        """Each simulated data set against its own maximum, if it has one."""
        problem, observed = self.losses.design.on_one_device(), self.observed

        def sets() -> Iterator[dict[str, np.ndarray]]:
            rng = np.random.default_rng(self.seed)
            drawn = _bootstrap.data_sets(problem, fit.maximum.result.point, self.num, rng)
            return ({k: self.losses.drawn(k, y, rng) for k, y in one.items()} for one in drawn)

        with problem.context():
            small = observed.y.size <= _HELD_CELLS
            ahead, behind = itertools.tee(sets()) if small else (sets(), sets())
            replicates = problem.replicates(ahead, self.num)
            found = _bootstrap.refits(fit, problem, replicates, self.seed, errors=False)
            for outcome, records in zip(found, behind, strict=True):
                # A maximum on a boundary or a ridge has its expected values like any other.
                if outcome.maximum is not None and not outcome.maximum.failure:
                    predictive = observed.at(outcome.maximum.result.point)
                    yield self._measured(predictive, records[observed.name])

    def predicted(self, result: Fitted, y: np.ndarray) -> Iterator[tuple[Discrepancy, Discrepancy]]:
        """The real data set and a simulated one, against each draw."""
        rng, name = np.random.default_rng(self.seed), self.observed.name
        points = result.points(self.num, rng)
        sets = _hidden.simulations(self.losses.design, name, points, rng)
        for point, drawn in zip(points, sets, strict=True):
            predictive = self.observed.at(point)
            simulated = self._measured(predictive, self.losses.drawn(name, drawn, rng))
            yield self.measure(predictive, y), simulated

    def _measured(self, predictive: Predictive, simulated: np.ndarray) -> Discrepancy:
        if self.feeds_back is None:
            self.feeds_back = self.observed.feeds_back(simulated)
        return self.measure(predictive, self.observed.flat(simulated))


def p_values(real: np.ndarray, simulated: np.ndarray, slack: float) -> np.ndarray:
    """The Monte Carlo p-value of each column, which counts the real value as a replicate.

    Values within a relative `slack` of it are ties.
    """
    return (1 + (simulated >= real - slack * (1 + np.abs(real))).sum(0)) / (1 + len(simulated))


def joint_p_value(real: np.ndarray, simulated: np.ndarray, slack: float) -> float:
    """One p-value for all the columns: the minimum p-value, calibrated by the replicates.

    Ties are ordered by their largest standard score. `real` has one row, or as many as `simulated`
    if each replicate has a point of its own. Then Bonferroni's correction is used instead.
    """
    if len(real) > 1:
        return min(1.0, real.shape[1] * float(p_values(real, simulated, slack).min()))
    table = np.vstack([real, simulated])
    lowered = table - slack * (1 + np.abs(table))
    ranks = [len(a) - np.sort(a).searchsorted(b) for a, b in zip(table.T, lowered.T, strict=True)]
    rank = np.min(ranks, 0)
    if rank[0] == len(table):
        return 1.0
    score = ((table - table.mean(0)) / (table.std(0) + slack)).max(1)
    return float(np.mean((rank < rank[0]) | ((rank == rank[0]) & (score >= score[0] - slack))))


def _statistics(discrepancy: Discrepancy) -> np.ndarray:
    """The statistics, followed by the chi-square of each part."""
    return np.concatenate([list(discrepancy.statistics.values()), *discrepancy.parts.values()])


def _summary(actual: np.ndarray, drawn: np.ndarray, slack: float) -> pd.DataFrame:
    """A row of `GoodnessOfFit.table` for each column of real and simulated statistics."""
    observed, simulated = actual.mean(0), drawn.mean(0)
    ratio = observed / np.where(simulated > slack, simulated, np.nan)
    columns = {"observed": observed, "simulated": simulated}
    return pd.DataFrame({**columns, "p_value": p_values(actual, drawn, slack), "c_hat": ratio})


def _cells(real: ObservedSite, own: Discrepancy) -> pd.DataFrame:
    """The frame `GoodnessOfFit.cells`."""
    terms = pearson(own.observed, own.expected, own.scale)
    residual = np.sign(own.observed - own.expected) * np.sqrt(terms)
    cells = real.labelled(own.places())
    cells = cells.assign(observed=own.observed, expected=own.expected, residual=residual)
    cells = cells.iloc[np.argsort(-terms, kind="stable")]
    if real.recoveries is not None:  # Such as a recapture in a study of recoveries alone.
        cells = cells[(cells["observed"] > 0) | (cells["expected"] > 0)]
    return cells.reset_index(drop=True)


def _rejection(
    method: str,
    kind: str,
    test: FitTest,
    table: pd.DataFrame,
    parts: pd.DataFrame,
    p: float,
    applied: float,
) -> str:
    """The sentence for a model that is rejected: by what, where, and what to try.

    `applied` is the c-hat that the fit already allows for.
    """
    bad = table[table["p_value"] <= max(LEVEL, table["p_value"].min())]
    newly_marked = _NEW_DIE if kind == "known fates" else _TRANSIENCE
    advice = [newly_marked] if "transience" in bad.index else []
    if list(bad.index) != ["transience"]:
        advice.append(test.advice)
    worst = parts[parts["p_value"] <= LEVEL].sort_values(["p_value", "c_hat"], ascending=[1, 0])
    where = listing([f"{by} {level}" for by, level in worst.index], 4) if len(worst) else ""
    names = [_STATISTICS.get(name, name.replace("_", " ")) for name in bad.index]
    ratio = table.loc["chi_square", "c_hat"]
    if method == "parametric bootstrap" and "chi_square" in bad.index and 1 < ratio <= MOST_C_HAT:
        advice.append(c_hat_advice(ratio, applied))
    return (
        f"The model does not fit: the data depart from it more than data simulated from it do "
        f"({method} check, {format_p(p)}), so its estimates may be biased and its intervals too "
        f"narrow. The misfit shows in {listing(names)}"
        f"{f', most of all in {where}' if where else ''}. {'. '.join(advice)}."
    )


def _doubts(result: Fitted, table: pd.DataFrame, used: int, run: _Simulation) -> Iterator[str]:
    """The reasons to doubt a check that could use `used` simulated data sets."""
    if used < run.num:
        yield (
            f"{run.num - used:,} of {run.num:,} simulated data sets are left out, because their "
            "refit did not converge or their statistics are not finite. If they are many, the "
            "p-values are only rough: try a simpler model."
        )
    if (1 + used) * LEVEL < 1:
        yield (
            f"With {used} simulated data sets no p-value can reach 5%, so this check could not "
            "have found a lack of fit. Raise `num`, the number of data sets to simulate."
        )
    if table["c_hat"].isna().all():
        yield (
            "The model is saturated: it fits any such data exactly, so this check cannot tell "
            "whether its assumptions hold."
        )
    if run.feeds_back:
        yield (
            "The model computes a covariate from the records themselves, such as whether an animal "
            "was caught last time. Simulated records keep the real values of that covariate, so "
            "these p-values are not valid. Write the dependence as hidden states in ej.HMM, or "
            "use residuals()."
        )
    if not result.converged:
        yield "The chains have not converged, so this check is doubtful. See the fit's warnings."


def _format_statistic(value: float) -> str:
    return f"{value:.3g}" if abs(value) >= 1e6 or 0 < abs(value) < 1e-3 else f"{value:.3f}"
