"""Planning a study: simulate each candidate design, refit, and score the estimates.

The scores are the usual ones of a simulation study (Morris, White and Crowther 2019).
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecojax.fitted._predict import check_level
from ecojax.inference import _progress
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction
from ecojax.inference.density import _checks
from ecojax.inference.intervals import _limits
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.models._planned import planned_problem
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._links import inverse_link
from ecojax.resampling._batch import Outcome
from ecojax.resampling._bootstrap import simulated
from ecojax.resampling._many import outcomes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With a smaller share of intervals than this, the figures describe only the luckier studies.
_ENOUGH = 0.9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignStudy:
    """The scores of candidate designs for a study, from `study_design`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each design and coefficient, which is on the natural scale for a parameter that
        has only an intercept. Beside the `truth`, it has:

        - over the fits that converged, the `bias`, the standard deviation `sd` and the root mean
          squared error `rmse` of the estimates;
        - over the fits with an interval, which one on a boundary lacks, the mean `se` and the
          `coverage`;
        - over all the studies, the `power`, and the shares that `converged` and that came
          `with_interval`.
    level : float
        That of the intervals.
    num_simulations : int
        The studies simulated for each design.
    warnings : list of str
        The designs that often fail to estimate something.

    Examples
    --------
    >>> import ecojax as ej
    >>> truth = {"occupancy": 0.6, "detection": 0.4}
    >>> designs = {"sites": [100, 200], "visits": 4}
    >>> study = ej.study_design("occupancy", truth, designs, num_simulations=20)
    >>> study.table.xs("occupancy", level="parameter")["truth"].round(2).to_dict()
    {(100, 4): 0.6, (200, 4): 0.6}
    """

    table: pd.DataFrame
    level: float
    num_simulations: int
    warnings: list[str]

    def plot(self, x: str | None = None) -> "Figure":
        """Draw the bias, precision, coverage and power against one setting of the designs.

        Parameters
        ----------
        x : str, optional
            The setting, such as "sites". By default it is the one with the most values.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save.

        Examples
        --------
        >>> import ecojax as ej
        >>> truth = {"occupancy": 0.6, "detection": 0.4}
        >>> designs = {"sites": [100, 200], "visits": 4}
        >>> study = ej.study_design("occupancy", truth, designs, num_simulations=20)
        >>> study.plot("sites").savefig("designs.png")
        """
        from ecojax.plots import designs  # matplotlib is slow to import.

        table, settings = self.table.reset_index(), list(self.table.index.names[:-1])
        x = max(settings, key=lambda name: table[name].nunique()) if x is None else x
        if x not in settings:
            raise ValueError(f"`x` must be one of {', '.join(settings)}, not {x!r}.")
        others = [name for name in settings if name != x and table[name].nunique() > 1]
        groups = [", ".join(f"{k} = {table[k][i]}" for k in others) for i in table.index]
        title = f"{self.num_simulations:,} simulated studies of each design"
        scores = table.assign(x=table[x], group=groups)
        return designs(scores, x=x, level=self.level, count=self.num_simulations, title=title)

    def __repr__(self) -> str:
        text = self.table.to_string(float_format="%.3f", max_rows=100)
        return "\n".join([self._heading(), text, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        return html(self._heading(), self.table, warnings=self.warnings, number="{:.3f}".format)

    def _heading(self) -> str:
        return f"{self.num_simulations:,} simulated studies a design, {self.level:.0%} intervals"


def study_design(
    model: Callable[..., Any] | str,
    truth: Mapping[str, Any],
    designs: Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame,
    *,
    data: Callable[..., Mapping[str, Any]] | None = None,
    num_simulations: int = 1000,
    level: float = 0.95,
    null: Mapping[str, float] | None = None,
    seed: int = 0,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    **options: Any,
) -> DesignStudy:
    """Plan a study: the bias, precision, coverage and power that candidate designs would give.

    Each design is simulated at the true values and refitted many times. Animals are marked evenly
    over the states and over all occasions but the last. A design in which over a tenth of the
    studies give no interval raises a warning.

    Parameters
    ----------
    model : callable or str
        A function of `ej.models`, its name, or a hand-written NumPyro model.
    truth : mapping
        Each parameter's true value. For a ready model, a number is on the natural scale, and a list
        or a mapping by term holds coefficients. `movement` may be a matrix of chances. Other sites,
        such as a random term's standard deviation, go by their names.
    designs : mapping, list or data frame
        A mapping of lists, which are crossed, or a list or a frame of designs. A ready model needs
        `animals` and `occasions`, or `sites` and `visits`, with `states`, `seasons` or `species`
        where it has them. Any other setting is for `data` alone.
    data : callable, optional
        Called as ``data(rng, **design)``, once a design, with a NumPy generator. It gives a ready
        model's covariates or whole data, or a hand-written model's arguments, with any valid
        records to stand for the design. For marked animals beyond `cjs` and `multistate`, it gives
        whole `Captures`, whose first captures stand for the design. Jolly-Seber takes only their
        occasions, groups and losses.
    num_simulations : int, default 1000
        The studies to simulate for each design.
    level : float, default 0.95
        That of the intervals.
    null : mapping, optional
        By row of the table, the value that `power` is the chance of rejecting. A ready model's
        coefficients have 0 by default.
    seed : int, default 0
        The seed of the simulations.
    random : list of str, optional
        The sites of a hand-written model to integrate out. A ready model's random effects always
        are.
    quadrature : int, default 1
        The nodes of adaptive Gauss-Hermite quadrature, for a single scalar random effect. One node
        is Laplace's method.
    **options
        A ready model's formulas and other options.

    Returns
    -------
    DesignStudy
        Its `table` has the scores of each design and parameter.

    References
    ----------
    Morris, White and Crowther (2019), Statistics in Medicine 38, 2074-2102.

    Examples
    --------
    The power to find an effect of elevation, from far fewer simulations than you would use:

    >>> import ecojax as ej
    >>> study = ej.study_design(
    ...     "occupancy",
    ...     truth={"occupancy": [0.4, 1.5], "detection": 0.4},
    ...     designs={"sites": 200, "visits": 4},
    ...     data=lambda rng, sites, visits: {"elev": rng.normal(size=sites)},
    ...     occupancy="~elev",
    ...     num_simulations=20,
    ... )
    >>> float(study.table.loc[(200, 4, "occupancy: elev"), "power"])
    1.0
    """
    whole_number("num_simulations", num_simulations, 2)
    check_level(level)
    if not isinstance(truth, Mapping) or not isinstance(null, Mapping | None):
        raise ValueError("`truth` and `null` must map parameters to values.")
    listed, tables = _listed(designs), []
    streams = np.random.default_rng(whole_number("seed", seed, 0)).spawn(len(listed))
    for design, rng in zip(listed, streams, strict=True):
        given = None if data is None else data(rng, **design)
        problem, values = planned_problem(model, truth, design, given, options)
        with problem.context():
            problem.integrate(random, quadrature)
            point, start = _true_point(problem, values), problem.point(None)
            if problem.bound is not None:  # Stand-in records say nothing of the counts' size.
                start = point
            _checks.check_model(problem, point)
            replicates = simulated(problem, point, num_simulations, rng)
            found = outcomes(problem, "likelihood", replicates, start, seed=seed)
            found = _progress.counted(found, num_simulations, "simulations")
            tables.append(_scores(problem, point, found, level, null or {}))
    keys = [tuple(design.values()) for design in listed]
    table = pd.concat(tables, keys=keys, names=[*listed[0], "parameter"])
    texts = [
        f"With {', '.join(f'{k} = {v}' for k, v in design.items())}, only "
        f"{own['with_interval'].min():.0%} of the studies gave {own['with_interval'].idxmin()} an "
        "interval. The others ended on a boundary, left it unidentified or did not converge, so a "
        "real study of this size may well fail to estimate it."
        for design, own in zip(listed, tables, strict=True)
        if own["with_interval"].min() < _ENOUGH
    ]
    texts += problem.simulation_doubts("Every study")
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=2)
    return DesignStudy(table=table, level=level, num_simulations=num_simulations, warnings=texts)


def _listed(designs: object) -> list[dict[str, Any]]:
    """The designs as a list, each with the same settings in the same order."""
    if isinstance(designs, pd.DataFrame):
        designs = designs.to_dict("records")
    elif isinstance(designs, Mapping):
        choices = [list(value) if np.ndim(value) else [value] for value in designs.values()]
        designs = [dict(zip(designs, one, strict=True)) for one in itertools.product(*choices)]
    listed = list(designs) if isinstance(designs, Sequence) else []
    alike = (isinstance(d, Mapping) and d and set(d) == set(listed[0]) for d in listed)
    if not listed or not all(alike):
        raise ValueError(
            "`designs` must be a mapping such as {'sites': [100, 200], 'visits': 3}, or a list or "
            "a frame of designs that all have the same settings."
        )
    return [{name: design[name] for name in listed[0]} for design in listed]


def _true_point(problem: ModelProblem, values: Mapping[str, Any]) -> np.ndarray:
    """The unconstrained vector of the true values, which must cover every parameter."""
    for effect in problem.effects:
        if effect.in_mean and effect.site not in values:
            raise ValueError(
                f"{effect.parameter}: `truth` cannot state the shape of {effect}, which depends on "
                "the data. Plan with a curve that has coefficients, such as x + I(x^2)."
            )
    known = {*values, *problem.as_parameters(values), *problem.random}
    if lacking := [name for name in problem.reported if name not in known]:
        raise ValueError(f"`truth` has no value for {', '.join(lacking)}.")
    return problem.point(values, "truth", edge=1e-9)


def _scores(
    problem: ModelProblem,
    point: np.ndarray,
    found: Iterator[Outcome],
    level: float,
    null: Mapping[str, float],
) -> pd.DataFrame:
    """One design's rows of `DesignStudy.table`, from the fits to data simulated at `point`."""
    names = [*problem.reported, *problem.deterministic_sites]
    labels = [label for name in names for label in problem.labels(name)]
    linear = list(problem.columns)
    truths = _evaluation.at_each(problem.values, point, tuple(names))
    rows, true_rows = [], []

    def figures(maximum: LocalMaximum, values: PointFunction, name: str) -> np.ndarray:
        """The estimates of a site, their standard errors, and their lower and upper limits."""
        estimate, error = maximum.errors.estimates[name], maximum.errors.standard_errors[name]
        limits = estimate + np.multiply.outer([-1, 1], ndtri(0.5 + level / 2) * error)
        if name not in linear and (covariance := maximum.covariance) is not None:
            limits = _limits.interval(values, maximum.result.point, covariance, name, level)
        estimate = np.where(maximum.errors.confounded[name], np.nan, estimate)
        return np.reshape([estimate, error, *limits], (4, -1))

    for outcome in found:
        maximum, replicate = outcome.maximum, outcome.replicate
        own = {**truths, **(replicate.realized if replicate else {})}
        true_rows.append(np.concatenate([np.ravel(own[name]) for name in names]))
        if outcome.failure or maximum is None or replicate is None:
            rows.append(np.full((4, len(labels)), np.nan))
        else:
            rows.append(np.hstack([figures(maximum, replicate.values, name) for name in names]))
    # Each study has its own truth, since the number never seen depends on the catch.
    truth, (estimate, error, lower, upper) = np.array(true_rows), np.swapaxes(rows, 0, 1)
    converged = ~np.isnan(estimate).all(1)
    nulls = np.concatenate([np.full(truths[n].size, 0.0 if n in linear else np.nan) for n in names])
    for one in problem.columns.values():
        if one.columns != ("Intercept",) or one.grid.link == "multinomial logit":
            continue
        # A constant is scored on its natural scale.
        place = labels.index(f"{one.name}: Intercept")
        labels[place], nulls[place] = one.name, np.nan
        estimate[:, place], slope = inverse_link(one.grid.link, estimate[:, place])
        error[:, place] *= slope
        for part in (truth, lower, upper):
            part[..., place] = inverse_link(one.grid.link, part[..., place])[0]
    for label, value in null.items():
        if label not in labels:
            raise ValueError(f"`null` names {label!r}. The rows are {', '.join(labels)}.")
        nulls[labels.index(label)] = value
    # A group of which every animal was seen has no log of the number never seen.
    finite = pd.DataFrame(np.where(np.isinf(truth), np.nan, truth))
    has, misses = ~np.isnan(error), estimate - finite
    covers = pd.DataFrame(np.where(has, (lower <= truth) & (truth <= upper), np.nan))
    rejects = has & ((nulls < lower) | (nulls > upper))
    typical = np.where((truth == truth[0]).all(0), truth[0], finite.mean())
    table = pd.DataFrame({"truth": typical, "bias": misses.mean(), "sd": misses.std()})
    table["se"], table["rmse"] = pd.DataFrame(error).mean(), (misses**2).mean() ** 0.5
    table["coverage"] = covers.mean()
    table["power"] = np.where(np.isnan(nulls), np.nan, rejects.mean(0))
    table["converged"], table["with_interval"] = converged.mean(), has.mean(0)
    return table.astype(float).set_axis(labels)
