"""The parametric and the non-parametric bootstrap of a fit (Efron and Tibshirani 1993).

The model is refitted to data that are simulated at its estimates, or to its own animals or sites
drawn with replacement. Goodness of fit and study design simulate and refit with the same functions.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np
import pandas as pd
from jax import Array

from ecojax.fitted import _hidden, _predict
from ecojax.fitted._draws import describe_draws
from ecojax.fitted._fitted import presented
from ecojax.fitted._labels import format_number
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._predict import check_level
from ecojax.fitted._site_values import SiteFunction, SiteValues, Total, TotalKey, freeze, frozen
from ecojax.inference import _progress
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PyTree
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.models._quantities import COLUMNS, EmpiricalEstimand
from ecojax.models._row_quantities import RowEstimand
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._replicates import Replicate
from ecojax.resampling import _nonparametric
from ecojax.resampling._batch import FitBatch, Outcome, side_by_side
from ecojax.resampling._many import outcomes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Bootstrap:
    """Standard errors and intervals from refits to simulated or resampled data.

    `Fit.bootstrap` gives it. Its tables have the fit's own `estimate`, the refits' standard
    deviation `se`, their percentile limits `lower` and `upper`, and the `bias`, which is their mean
    less the estimate.

    Attributes
    ----------
    method : str
        "parametric" or "nonparametric".
    fits : FitBatch
        All the refits.
    used : numpy.ndarray of bool
        The refits that count. They converged, and estimate as many parameters as the fit. The
        others are left out with a warning.
    warnings : list of str
        Each reason to doubt the bootstrap.

    Examples
    --------
    >>> import ecojax as ej
    >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
    >>> boot = fit.bootstrap(20)  # Use 1,000 or so for limits.
    >>> boot.method, int(boot.used.sum())
    ('parametric', 20)
    >>> list(boot.coefficients)
    ['estimate', 'se', 'lower', 'upper', 'bias']
    """

    method: str
    fits: FitBatch
    used: np.ndarray
    warnings: list[str]
    _fit: PointEstimate
    #: The unconstrained estimates of the refits that are `used`, as `ModelProblem.recentred` gives.
    _points: np.ndarray
    #: The totals that go with each, if the number of animals seen varies.
    _totals: Sequence[Mapping[str, np.ndarray]] = ()
    #: If clusters were resampled, the times that each is in each of those refits.
    _repeats: Sequence[np.ndarray] = ()

    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """The bootstrap's standard errors and limits for the model's parameters.

        Parameters
        ----------
        level : float, default 0.95
            That of the intervals.
        sites : list of str, optional
            The parameters or deterministic sites to show, by default all that the refits keep.

        Returns
        -------
        pandas.DataFrame
            A row for each value, with the fit's own `estimate`, the refits' standard deviation
            `se`, their percentile limits `lower` and `upper`, and the `bias`. A value that the fit
            leaves unidentified has only an estimate.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> boot = fit.bootstrap(20)  # Use 1,000 or so for limits.
        >>> boot.summary(sites=["detection"])["estimate"].round(2).to_dict()
        {'detection: Intercept': -3.15, 'detection: temperature': 0.24}
        """
        fit, stored = self._fit, self.fits.estimates
        names = list(stored) if sites is None else fit.problem.chosen(sites, "sites")
        if lacking := [name for name in names if name not in stored]:
            raise ValueError(f"`{lacking[0]}` was not kept. The bootstrap has {', '.join(stored)}.")
        if not names:
            return fit.summary().assign(bias=0.0)
        unknown = np.concatenate([fit.maximum.errors.confounded[name].ravel() for name in names])
        found = {name: stored[name][self.used] for name in names}
        moved = tuple(name for name in names if name not in fit.problem.deterministic_sites)
        if self._totals and moved:
            with fit.problem.context():
                found |= _evaluation.at_each(fit.problem.values, self._points, moved)
        draws = np.where(unknown, np.nan, side_by_side(found[name] for name in names))
        table = describe_draws(draws, check_level(level))
        labels = [label for name in names for label in fit.problem.labels(name)]
        estimates = np.concatenate([np.ravel(fit.estimates[name]) for name in names])
        frame = pd.DataFrame(table, pd.Index(labels, name="parameter"), COLUMNS)
        return _with_estimates(frame, estimates)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The rows of the fit's `coefficients`, with the bootstrap's errors, limits and bias."""
        index = self._fit.coefficients().index
        return self.summary(sites=list(self._fit.problem.columns)).set_axis(index)

    def predict(
        self,
        parameter: str,
        newdata: Any = None,
        *,
        population: bool = False,
        level: float = 0.95,
        **options: object,
    ) -> Any:
        """A ready model's parameter on its natural scale, with the bootstrap's errors and limits.

        Parameters
        ----------
        parameter : str
            Its name, such as "survival".
        newdata : data frame, mapping or xarray.Dataset, optional
            The values of the covariates to predict for. Without it, there is a row for each
            distinct value of the formula's variables.
        population : bool, default False
            Leave the random effects out, to predict for a typical group. Each refit has other
            effects, so a prediction that would use any needs True.
        level : float, default 0.95
            That of the intervals.
        **options
            `by`, `missing` and `columns`, as in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame or xarray.Dataset
            The rows of `Fit.predict`, or its map for a grid, with the fit's own `estimate`, the
            refits' standard deviation `se`, their percentile limits `lower` and `upper`, and the
            `bias`.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> boot = fit.bootstrap(20)  # Use 1,000 or so for limits.
        >>> table = boot.predict("detection", {"temperature": [8, 16]})
        >>> table["estimate"].round(2).tolist(), list(table)
        ([0.23, 0.67], ['estimate', 'se', 'lower', 'upper', 'bias'])
        """
        problem, options = (
            self._fit.problem,
            {"newdata": newdata, "population": population, **options},
        )
        estimand = cast(RowEstimand, problem.prediction(parameter).asked("predict", options))
        if any(not e.in_mean for one in estimand.predictions for e in one.predictor.effects):
            raise ValueError("Each refit has other random effects. Pass population=True.")
        with problem.context():
            draws = _evaluation.at_each(problem.values, self._points, tuple(estimand.sites))
        values = _predict.over_draws(draws, estimand, check_level(level))
        table = pd.DataFrame(values, estimand.index, COLUMNS)
        return presented(estimand, _with_estimates(table, self._fit.moments(estimand)[0]))

    def derive(self, function: Callable[[Any], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Any function of the parameters, with the bootstrap's errors and limits.

        Parameters
        ----------
        function : callable
            As in `Fit.derive`, it takes a mapping of the parameters' values, uses `jax.numpy`, and
            returns a number, an array, or a mapping of them.
        level : float, default 0.95
            That of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each value, with the fit's own `estimate`, the refits' standard deviation
            `se`, their percentile limits `lower` and `upper`, and the `bias`.

        Examples
        --------
        >>> import jax.numpy as jnp
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> boot = fit.bootstrap(20)  # Use 1,000 or so for limits.
        >>> odds_per_degree = boot.derive(lambda values: jnp.exp(values["detection"][1]))
        >>> odds_per_degree["estimate"].round(2).tolist()
        [1.27]
        """
        problem, own = self._fit.problem, self._fit.derive(function)["estimate"]
        with problem.context():
            if self._totals:
                draws = self._with_own_totals(function)
            elif self._repeats:
                draws = self._with_own_clusters(function)
            else:
                values = frozen(problem, function)[0]
                draws = _evaluation.at_each(values, self._points, ("value",))["value"]
        table = pd.DataFrame(describe_draws(draws, check_level(level)), own.index, COLUMNS)
        return _with_estimates(table, own.to_numpy())

    def _with_own_totals(self, function: SiteFunction) -> np.ndarray:
        """The function at each refit, whose number seen stands in for the real one."""
        problem = self._fit.problem
        values = problem.values.traced

        def sites(point: Array, inputs: PyTree) -> SiteValues:
            own = problem.with_totals(inputs[1])
            found = values.code.function(point, inputs[0])
            return SiteValues(found | own.deterministic(found), own)

        def inputs(totals: Mapping[str, np.ndarray]) -> PyTree:
            return values.inputs, {k: v.astype(problem.dtype) for k, v in totals.items()}

        traced, draws = freeze(function, sites, problem.blank, inputs(self._totals[0]))[0], []
        for point, totals in zip(self._points.astype(problem.dtype), self._totals, strict=True):
            own = replace(traced, inputs=(traced.inputs[0], jax.tree.leaves(inputs(totals))))
            draws.append(_evaluation.call(own, point)["value"])
        return np.array(draws, float)

    def _with_own_clusters(self, function: SiteFunction) -> np.ndarray:
        """The function at each refit, whose totals are those of the clusters that it drew."""
        problem, points = self._fit.problem, np.c_[self._points, self._repeats]
        values, size = problem.values.traced, problem.size

        def sites(point: Array, inputs: PyTree) -> SiteValues:
            found = values.code.function(point[:size], inputs)

            def total(_: TotalKey, estimand: Total) -> Array:
                return cast(EmpiricalEstimand, estimand).moments(found, point[size:]).estimate

            return SiteValues(found, problem, totals=total)

        blank = jax.ShapeDtypeStruct(points.shape[1:], problem.dtype)
        traced = freeze(function, sites, blank, values.inputs)[0]
        return _evaluation.at_each(traced, points, ("value",))["value"]

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=80, index_names=False, float_format="%.4f")
        return "\n".join([self._heading(), table, *(f"Warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        return html(self._heading(), self.summary(), warnings=self.warnings, number=format_number)

    def _heading(self) -> str:
        return f"{self.method.capitalize()} bootstrap: {self.used.sum():,} refits"


def bootstrap(fit: PointEstimate, num: int, method: str, seed: int) -> Bootstrap:
    """Refit `num` replicates of the data, with the options of `Fit.bootstrap`."""
    whole_number("num", num, 2)
    rng, problem = np.random.default_rng(whole_number("seed", seed, 0)), fit.problem
    if method not in ("parametric", "nonparametric"):
        raise ValueError(f"`method` must be 'parametric' or 'nonparametric', not {method!r}.")
    check_fit(fit)
    point, points, totals, repeats = fit.maximum.result.point, [], [], []

    def keeping_points(found: Iterator[Outcome]) -> Iterator[Outcome]:
        for outcome in found:
            refit, own = point * np.nan, cast(Mapping[str, np.ndarray], {})
            if outcome.maximum and outcome.replicate:
                refit = outcome.maximum.result.point
                refit, own = problem.recentred(point, refit, outcome.replicate)
            points.append(refit)
            totals.append(own)
            repeats.append(outcome.replicate.repeats if outcome.replicate else None)
            yield outcome

    with problem.context():
        problem.check_unchanged()
        problem = problem.on_one_device()
        if method == "parametric":
            replicates = simulated(problem, point, num, rng)
        else:
            replicates = _nonparametric.resampled(problem, point, num, rng)
        found = _progress.counted(refits(fit, problem, replicates, seed), num, "refits")
        names = [name for name in fit.shown(None) if not problem.follows_effects(name)]
        fits = FitBatch._collect(problem, names, keeping_points(found), [])
    used = fits.converged & (fits.num_parameters >= fit.num_parameters)
    if used.sum() < 2:
        reasons = " ".join(fits.warnings)
        raise ValueError(f"Only {used.sum()} of {num} refits can be used. {reasons}")
    texts = problem.simulation_doubts("Every refit")
    if not used.all():
        texts.append(
            f"{num - used.sum():,} of {num:,} refits did not converge or left a parameter "
            "unidentified. They are left out, which may make the intervals too narrow."
        )
    for text in texts:
        warnings.warn(text, FitWarning, stacklevel=3)
    return Bootstrap(
        method=method,
        fits=fits,
        used=used,
        warnings=texts,
        _fit=fit,
        _points=np.array(points)[used],
        _totals=[totals[i] for i in np.flatnonzero(used) if totals[i]],
        _repeats=[one for i in np.flatnonzero(used) if (one := repeats[i]) is not None],
    )


def check_fit(fit: PointEstimate) -> None:
    """Refuse a fit that cannot be refitted to replicates of its data."""
    if not fit.converged:
        raise ValueError("The fit did not converge, so there is nothing to bootstrap.")
    if fit.problem.placement.distributed:
        raise ValueError("A bootstrap needs all the rows in one process.")


def refits(
    fit: PointEstimate,
    problem: ModelProblem,
    replicates: Iterable[Replicate],
    seed: int,
    errors: bool = True,
) -> Iterator[Outcome]:
    """The fit's own target, maximised for each replicate. This runs in the problem's context."""
    # From a boundary, a refit could not tell that its own maximum lies inside.
    regular = not (fit.at_boundary or fit.unidentified or fit.covariance().boundary.any())
    kept = regular & ~problem.covers(problem.random)
    start = np.where(kept, fit.maximum.result.point, problem.point(None)).astype(problem.dtype)
    return outcomes(problem, fit.target, replicates, start, seed=seed, errors=errors)


def simulated(
    problem: ModelProblem, point: np.ndarray, num: int, rng: np.random.Generator
) -> Iterator[Replicate]:
    """The model with each of `num` data sets that are drawn at a point.

    If it counts the animals never seen, each is the catch from a whole population.
    """
    if problem.resamples_populations:
        points = _hidden.with_new_effects(problem, [point] * num, rng)
        return problem.population_replicates(points, num, rng)
    return problem.replicates(data_sets(problem, point, num, rng), num)


def data_sets(
    problem: ModelProblem, point: np.ndarray, num: int, rng: np.random.Generator
) -> Iterator[dict[str, np.ndarray]]:
    """`num` sets of records drawn at a point, each by observed site.

    Each set has new random effects, which all its sites share.
    """
    seeds = rng.integers(2**32, size=2)

    def sets(site: str, stream: np.random.Generator) -> Iterator[np.ndarray]:
        points = _hidden.with_new_effects(problem, [point] * num, np.random.default_rng(seeds))
        return _hidden.simulations(problem, site, points, stream)

    streams = problem.simulation_streams(point, rng)
    each = zip(*map(sets, streams, streams.values()), strict=True)
    return (dict(zip(streams, one, strict=True)) for one in each)


def _with_estimates(table: pd.DataFrame, estimates: np.ndarray) -> pd.DataFrame:
    """A table of the replicates, with the fit's estimates in place of their means."""
    return table.assign(estimate=estimates, bias=table["estimate"] - estimates)
