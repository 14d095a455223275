"""Randomised quantile residuals (Dunn and Smyth 1996).

Each observation is placed in its distribution given the record's earlier cells, at random within
its own probability if it is discrete, and mapped to the normal scale.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import kolmogorov, ndtr, ndtri

from ecojax.checks.goodness._observed import ObservedSite
from ecojax.checks.goodness._predictive import RecordPredictive, Tails
from ecojax.data._values import brief
from ecojax.fitted._fitted import Fitted
from ecojax.inference.optimize._starts import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A posterior averages over this many draws: the fewer, the more cells there are.
_DRAWS, _CELLS = (25, 200), 2_000_000
_LEVEL = 0.01


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Residuals:
    """Randomised quantile residuals, from `Fit.residuals` or `Posterior.residuals`.

    Attributes
    ----------
    table : DataFrame
        A row for each observation that the model explains, with the `row` of its animal or site,
        from 0, and its occasion, or season and visit. `fitted` is the mean of `observed` given the
        record's earlier observations, or for codes the chance of any but 0. If the model is right,
        each `residual` is standard normal and independent of the rest. With live-dead pairs,
        `entry` is ``"live"`` or ``"dead"``.
    warnings : list of str
        A departure from the normal distribution, by Kolmogorov's test at 1%, and each reason to
        doubt the residuals.

    Examples
    --------
    >>> import ecojax as ej
    >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
    >>> fit.residuals().table.head(3).round(2)
       row  visit  observed  fitted  residual
    0    0      1       0.0    0.18      0.05
    1    0      2       0.0    0.25     -0.83
    2    0      3       0.0    0.40     -1.97
    """

    table: pd.DataFrame
    warnings: list[str]
    _observed: ObservedSite
    #: The row and the flat cell of each line of the table.
    _places: tuple[np.ndarray, ...]

    def plot(self, x: str | None = None) -> "Figure":
        """Draw a normal Q-Q plot, and the residuals and their trends by fitted value and time.

        Parameters
        ----------
        x : str, optional
            What to plot against in place of the fitted values and time: a covariate, an array in a
            hand-written model's `data`, or a column of `table`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save with `savefig`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.residuals().plot("forest").savefig("residuals.png")
        """
        from ecojax.plots._goodness import residuals  # matplotlib is slow to import.

        observed, table = self._observed, self.table
        own = [name for name in table if name not in ("observed", "residual")]
        if x is not None and x not in (choices := [*own, *observed.covariates]):
            raise ValueError(f"`x` must be one of {brief(choices, 30)}: {x!r}.")
        against = {}
        for name in ["fitted", *observed.axes[:1]] if x is None else [x]:
            against[name] = table[name] if name in own else observed.covariate(name, *self._places)
            if name in observed.axes:
                axis = observed.axes.index(name)
                codes = np.unravel_index(self._places[1], observed.event)[axis]
                labels = observed.labels(name, np.arange(observed.event[axis]))
                places, levels = pd.factorize(labels)  # A live-dead pair has one label.
                against[name] = pd.Categorical.from_codes(places[codes], levels)
            elif name == "entry" and name in own:
                against[name] = pd.Categorical(table[name])
        return residuals(table["residual"].to_numpy(), against, title=self._title())

    def __repr__(self) -> str:
        caption, largest = self._largest()
        lines = [self._title(), caption, largest.to_string(index=False, float_format="%.4g")]
        return "\n".join([*lines, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        return html(self._title(), *self._largest(), warnings=self.warnings)

    def _largest(self) -> tuple[str, pd.DataFrame]:
        """The rows of the five largest residuals, after their caption."""
        values = self.table["residual"]
        caption = f"Mean {values.mean():.3f}, sd {values.std():.3f}. The largest:"
        return caption, self.table.loc[values.abs().nlargest(5).index]

    def _title(self) -> str:
        return f"Randomised quantile residuals of {len(self.table):,} observations"


def residuals(result: Fitted, seed: int, site: str | None) -> Residuals:
    """The work of `Fit.residuals`, which documents the arguments."""
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    observed = ObservedSite(result.problem, site, result.points(None)[0])
    y, predictive = observed.y, observed.at(observed.point)
    codes = isinstance(predictive, RecordPredictive) and predictive.largest < np.inf
    if not isinstance(predictive, RecordPredictive) and predictive.joint:
        raise ValueError(
            f"Site `{observed.name}` has a joint distribution, which gives its cells no order to "
            "take residuals in. Try goodness_of_fit()."
        )
    values = predictive.observations(y)
    counted, points = ~np.isnan(values), _points(result, y.size, rng)
    each = (np.array(observed.at(point).tails(y))[:, counted] for point in points)
    found, places = Tails(*sum(each, np.zeros(())) / len(points)), np.nonzero(counted)
    # Each tail is summed by itself, so that both stay accurate far out.
    share = rng.random(len(found.at))
    lower, upper = found.below + share * found.at, found.above + (1 - share) * found.at
    residual = np.sign(upper - lower) * ndtri(np.minimum(lower, upper).clip(1e-300))
    if np.isnan(residual).all():
        raise ValueError(
            f"Site `{observed.name}` has no observation with a distribution function, which "
            "residuals need."
        )
    table = observed.labelled(dict(zip(("row", "cell"), places, strict=True)))
    fitted = found.any if codes else found.mean
    table = table.assign(observed=values[places], fitted=fitted, residual=residual)
    texts = _doubts(residual)
    if not result.converged:
        texts.append("The fit has not converged, so these residuals are doubtful.")
    return Residuals(table=table, warnings=texts, _observed=observed, _places=places)


def _points(result: Fitted, cells: int, rng: np.random.Generator) -> np.ndarray:
    """The points to average the tails over: the estimate, or some draws of a posterior.

    Predicted random effects would shrink the residuals, so those are drawn once given the records.
    """
    maximum, problem = result.maximum, result.problem
    if maximum is None:
        count = int(np.clip(_CELLS // cells, *_DRAWS))
        return result.points(min(count, len(result.points(None))), rng)
    if not problem.random or maximum.covariance is None:
        return result.points(None)
    return result.sample_effects(1, rng)


def _doubts(residual: np.ndarray) -> list[str]:
    """Warnings on the residuals. Estimated parameters make Kolmogorov's test conservative."""
    known, texts = np.sort(residual[~np.isnan(residual)]), []
    size = len(known)
    distance = np.abs(ndtr(known) - (np.arange(size) + 0.5) / size).max() + 0.5 / size
    if (p := kolmogorov(distance * size**0.5)) < _LEVEL:
        texts.append(
            f"The residuals are not standard normal (Kolmogorov's test, p = {p:.2g}), so the model "
            "does not fit. Plot them against time and each covariate to see what it lacks."
        )
    if size < len(residual):
        texts.append(
            f"{len(residual) - size:,} observations have no residual, because their cumulative "
            "probability could not be computed. The test and the plots leave them out."
        )
    return texts
