"""A model with its estimates or draws: what every check, figure and file is made from."""

import platform
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any, Protocol, Self

import jax
import numpy as np
import numpyro
import pandas as pd

from ecojax import __version__
from ecojax.fitted import _hidden, _smooths, _totals
from ecojax.fitted._bounds import BoundCheck
from ecojax.fitted._derived import AtMaximum, OverDraws
from ecojax.fitted._draws import describe_draws
from ecojax.fitted._labels import format_number
from ecojax.fitted._predict import check_level, check_square
from ecojax.fitted._site_values import NewData, SiteFunction, Total, as_function, totals_used
from ecojax.fitted._totals import TotalDraws
from ecojax.inference.compile import _evaluation
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._options import switch
from ecojax.models._quantities import (
    COLUMNS,
    Estimand,
    NormalEstimand,
    SampledEstimand,
    SiteEstimand,
)
from ecojax.models._row_quantities import RowEstimand
from ecojax.models.problem._interface import ModelProblem

#: A summary leaves out deterministic sites larger than this, unless they are asked for.
LARGE_SITE = 1000


class Fitted(ABC):
    """What a point estimate and a posterior's draws have in common.

    Users hold a `Fit` or a `Posterior`, whose methods of the same names document these.
    """

    problem: ModelProblem
    converged: bool
    #: Each reason to doubt the fit, as a sentence.
    warnings: list[str]
    #: Where a point estimate ended. A posterior has none.
    maximum: LocalMaximum | None = None
    #: The fitter's `seed` and the libraries' `versions`. Some saved files lack them.
    origin: dict[str, Any] | None
    #: The overdispersion, by which all of its variances have been multiplied.
    c_hat = 1.0

    @abstractmethod
    def _statistics(self, sites: Sequence[str], level: float) -> Iterator[Mapping[str, np.ndarray]]:
        """The columns of a summary, for each of the sites in turn."""

    @abstractmethod
    def points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        """The unconstrained parameter values to average over, or `count` of them at random."""

    def sample_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """That many points that carry the uncertainty of the parameters."""
        return self.points(count, rng)

    def sample_effects(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points with the latent terms' uncertainty. A point estimate holds all else fixed."""
        return self.points(count, rng)

    @abstractmethod
    def headline(self) -> str:
        """One line on the fitter and what it found."""

    @abstractmethod
    def estimates_of(self, sites: Sequence[str]) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each value of the sites."""

    @abstractmethod
    def covariance_of(self, sites: Sequence[str]) -> np.ndarray:
        """The covariance matrix of the values of the sites."""

    @abstractmethod
    def predicted(self, estimand: RowEstimand, level: float) -> np.ndarray:
        """The columns of `estimates_of`, for a quantity in each row of covariates."""

    @abstractmethod
    def predicted_covariance(self, estimand: RowEstimand) -> np.ndarray:
        """The covariance matrix of those rows."""

    def uninflated(self) -> Self:
        """The same fit without its c-hat, for whatever works on the likelihood itself."""
        return self

    @property
    def bound_check(self) -> BoundCheck | None:
        """What a larger bound on abundance would change, if the model has a bound."""
        return BoundCheck.of(self.problem, self.points(None))

    @property
    def model(self) -> Callable[..., Any]:
        """The model that was fitted."""
        return self.problem.as_given

    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value."""
        check_level(level)
        if not self.problem.size and not sites:
            return pd.DataFrame(None, pd.Index([], name="parameter"), COLUMNS, float)
        names = self.shown(sites)
        rows = list(self._statistics(names, level))
        labels = [label for name in names for label in self.problem.labels(name)]
        parts = [np.array([np.ravel(v) for v in own.values()], float) for own in rows]
        return pd.DataFrame(np.hstack(parts).T, pd.Index(labels, name="parameter"), list(rows[0]))

    def coefficients(self) -> pd.DataFrame:
        """The estimates on the link scale, by parameter and term."""
        self.need_formulas("coefficients")
        return self.estimates_of(list(self.problem.columns)).set_axis(self._terms())

    def covariance_table(self) -> pd.DataFrame:
        """The covariance of a ready model's coefficients, or else of the rows of `summary`."""
        problem = self.problem
        if problem.parameters:
            sites, index = list(problem.columns), self._terms()
        else:
            sites = list(self.shown(None))
            index = pd.Index([one for s in sites for one in problem.labels(s)], name="parameter")
        check_square(len(index))
        return pd.DataFrame(self.covariance_of(sites) if sites else None, index, index, float)

    def _terms(self) -> pd.MultiIndex:
        labels = [(p.name, column) for p in self.problem.columns.values() for column in p.columns]
        return _multi_index(labels, ["parameter", "term"])

    def predict(
        self,
        parameter: str,
        newdata: NewData = None,
        *,
        level: float = 0.95,
        covariance: bool = False,
        **options: object,
    ) -> Any:
        """A parameter that has a formula, on its natural scale."""
        check_level(level)
        estimand = self.problem.prediction(parameter).asked(
            "predict", {"newdata": newdata, **options}
        )
        return self._answer(estimand, level, covariance)

    def quantity(self, name: str, level: float = 0.95, **options: Any) -> Any:
        """One of the model's derived quantities, by the name of the result's method for it."""
        check_level(level)
        covariance = options.pop("covariance", False)
        return self._answer(self.problem.quantity(name).asked(name, options), level, covariance)

    def derive(
        self, function: SiteFunction, *, level: float = 0.95, covariance: bool = False
    ) -> pd.DataFrame:
        """Any function of the sites' values, by the delta method or over the draws."""
        check_level(level)
        with self.problem.context():
            derived = self.derived(function)
            index = pd.Index(derived.labels, name="quantity")
            if not switch("covariance", covariance):
                return pd.DataFrame(derived.describe(level), index, COLUMNS)
            check_square(len(index))
            return pd.DataFrame(derived.covariance(), index, index)

    def _answer(self, estimand: Estimand, level: float, covariance: bool) -> Any:
        """What the user gets: the table in the form of any `newdata`, or its covariance."""
        if switch("covariance", covariance):
            return pd.DataFrame(self.covariance_among(estimand), estimand.index, estimand.index)
        return presented(estimand, self.table(estimand, level))

    def table(self, estimand: Estimand, level: float) -> pd.DataFrame:
        """The estimand's values, with their standard errors and limits."""
        if isinstance(estimand, RowEstimand):
            values = self.predicted(estimand, level)
        elif isinstance(estimand, SampledEstimand):
            values = estimand.describe(self, level)
        else:
            with self.problem.context():
                if isinstance(estimand, SiteEstimand):
                    values = self._describe_function(estimand, level)
                else:
                    values = self._describe_total(estimand, level)
        table = pd.DataFrame(values, estimand.index, COLUMNS, copy=False)
        return table if isinstance(estimand, RowEstimand) else table.assign(**estimand.columns)

    def moments(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """The first two columns of its table, without any search for limits."""
        if isinstance(estimand, SiteEstimand):
            with self.problem.context():
                return self.derived(estimand).moments()
        table = self.table(estimand, 0.95)
        return table["estimate"].to_numpy(), table["se"].to_numpy()

    def covariance_among(self, estimand: Estimand) -> np.ndarray:
        """The covariance matrix of the estimand's values."""
        check_square(len(estimand.index))
        if isinstance(estimand, RowEstimand):
            return self.predicted_covariance(estimand)
        with self.problem.context():
            return self.derived(estimand).covariance()

    def derived(self, what: SiteFunction | SiteEstimand | Total) -> AtMaximum | OverDraws:
        """A function or an estimand with its uncertainty, for use in the problem's context."""
        problem, maximum, function = self.problem, self.maximum, as_function(what)
        totals = {} if isinstance(what, SiteEstimand) else totals_used(problem, function)
        normal = {key: one for key, one in totals.items() if isinstance(one, NormalEstimand)}
        if maximum is not None and len(normal) == len(totals):
            return AtMaximum(problem, function, maximum, self.c_hat, normal)
        points, drawn = self.points(None), None
        if any(one.sampled for one in totals.values()):
            points, drawn = self._sampled_totals(list(totals.values()))
        elif totals:
            drawn = _totals.over_draws(problem, points, list(normal.values()), joint=True)[0]
        return OverDraws(problem, function, points, totals, drawn)

    def _describe_function(self, estimand: SiteEstimand, level: float) -> np.ndarray:
        return self.derived(estimand).describe(level)

    def _describe_total(self, estimand: NormalEstimand, level: float) -> np.ndarray:
        if self.maximum is not None:
            found = _totals.at_maximum(
                self.problem, self.maximum, self.c_hat, [estimand], joint=False
            )
            return estimand.scale.describe(found.estimate, found.se, level, found.freedom)
        if estimand.sampled:
            return describe_draws(self._sampled_totals([estimand])[1].draws, level)
        drawn, noisy = _totals.over_draws(self.problem, self.points(None), [estimand], joint=False)
        if not noisy:
            return describe_draws(drawn.draws, level)
        return estimand.scale.describe(drawn.estimate, drawn.se, level, drawn.freedom)

    def _sampled_totals(self, estimands: list[Total]) -> tuple[np.ndarray, TotalDraws]:
        """Points that carry the parameters' uncertainty, and sums of hidden states at each."""
        sums = [one.sampled for one in estimands if one.sampled]
        rng = np.random.default_rng(whole_number("seed", sums[0].seed, 0))
        points = self.sample_points(sums[0].num, rng)
        states = cache(lambda: _hidden.sample_states(self.problem, None, points, rng))
        values = cache(lambda: self._values_at(points))
        draws = [
            np.add(
                one.of_states(states()) if one.of_states else 0,
                one.of_values(values()) if one.of_values else 0,
            )
            for one in sums
        ]
        tables = [
            one.describe(self, 0.5)
            if isinstance(one, SampledEstimand)
            else describe_draws(own, 0.5)
            for one, own in zip(estimands, draws, strict=True)
        ]
        return points, TotalDraws(np.hstack(draws), *np.vstack(tables).T[:2])

    def states(self, *, site: str | None = None) -> np.ndarray:
        """The most likely hidden states of each record, over the points."""
        return _hidden.most_likely_states(self.problem, site, self.points(None))

    def state_probs(self, *, site: str | None = None, **options: object) -> np.ndarray:
        """The probability of each hidden state given the records, averaged over the points."""
        points = self.points(None)
        each = _hidden.state_probs(self.problem, site, points, options)
        return sum(each, np.zeros(())) / len(points)

    def sample_state_probs(self, num: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Those probabilities at each of `num` points that carry the parameters' uncertainty."""
        return _hidden.state_probs(self.problem, None, self.sample_points(num, rng), {})

    def sample_values(self, num: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The sites at the points that `sample_state_probs` takes from a generator like `rng`."""
        return self._values_at(self.sample_points(num, rng))

    def _values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        with self.problem.context():
            return _evaluation.at_each(self.problem.values, points, tuple(self.problem.slices))

    def sample_states(self, num: int | None, seed: int, site: str | None = None) -> np.ndarray:
        """Hidden states drawn jointly given the records."""
        drawn = _hidden.sample_states(self.problem, site, *self._random_points(num, seed))
        return drawn[0] if num is None else drawn

    def simulate(
        self,
        num: int | None,
        seed: int,
        site: str | None,
        new_effects: bool | None,
        new_population: bool = False,
    ) -> Any:
        """New records with the design of the real ones, or data sets from new populations."""
        if new_effects and not self.problem.group_sites:
            raise ValueError(
                "`new_effects` needs random effects: a formula's, or those in `random`."
            )
        points, rng = self._random_points(num, seed)
        if new_effects or (new_effects is None and self.maximum is not None):
            points = np.array(list(_hidden.with_new_effects(self.problem, points, rng)))
        simulate = _hidden.simulate_populations if new_population else _hidden.simulate
        drawn = simulate(self.problem, site, points, rng)
        return drawn[0] if num is None else drawn

    def __repr__(self) -> str:
        derived = self.problem.deterministic_sites
        sites = [name for name in self.shown(None) if name in (*self.problem.reported, *derived)]
        table = self.summary(sites=sites or None)
        with pd.option_context("display.min_rows", 40):
            text = table.to_string(float_format=format_number, max_rows=80, index_names=False)
        text = text if len(table) else ""
        formulas = self.problem.definition(priors=False) if self.problem.parameters else None
        lines = [
            formulas,
            self.headline(),
            text,
            *_smooths.describe(self),
            str(self.bound_check or ""),
        ]
        lines += [f"Warning: {w}" for w in self.warnings]
        return "\n".join(filter(None, lines))

    def need_formulas(self, table: str) -> None:
        """Refuse a table that is a property of a ready model's result."""
        if not self.problem.parameters:
            raise AttributeError(f"Only a ready model has `{table}`. Use summary().")

    def _random_points(self, num: int | None, seed: int) -> tuple[np.ndarray, np.random.Generator]:
        """`num` of the points, or one, and the generator that chose them, for further draws."""
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        return self.points(1 if num is None else whole_number("num", num, 1), rng), rng

    def _stored(self) -> Iterable[str]:
        """The sites whose values the result holds."""
        return self.problem.shapes

    def shown(self, sites: Sequence[str] | None) -> Sequence[str]:
        """The sites that a summary has: those that are named, or by default all small ones."""
        problem = self.problem
        if sites is not None:
            return problem.chosen(sites, "sites")
        small = {name for name, shape in problem.shapes.items() if np.prod(shape) <= LARGE_SITE}
        # Their own table has a ready model's effects, and its correlations stand for their factor.
        small -= {n for n in problem.slices if problem.is_effect(n) or n not in problem.random}
        names = [name for name in self._stored() if name in small or name in problem.reported]
        return names or list(self._stored())


class FitResult(Protocol):
    """What users hold, as the functions that compare fits receive it."""

    @property
    def _fitted(self) -> Fitted: ...


def fitted_of(result: object) -> Fitted | None:
    """What lies behind a `Fit` or a `Posterior`, and None for anything else."""
    fitted = getattr(result, "_fitted", None)
    return fitted if isinstance(fitted, Fitted) else None


def presented(estimand: Estimand, table: pd.DataFrame) -> Any:
    """An estimand's table in the form of its `newdata`, if it has any."""
    new_rows = estimand.new_rows if isinstance(estimand, RowEstimand) else None
    return table if new_rows is None else new_rows.present(table)


def _multi_index(labels: Sequence[tuple[str, ...]], names: Sequence[str]) -> pd.MultiIndex:
    """A quicker `MultiIndex.from_tuples`, whose own checks would take a tenth of a small fit."""
    columns = [[label[i] for label in labels] for i in range(len(names))]
    levels = [sorted(set(column)) for column in columns]
    codes = [[bisect_left(a, text) for text in b] for a, b in zip(levels, columns, strict=True)]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def versions() -> dict[str, str]:
    """Those of the software, which a result keeps so that it can be made again."""
    found = {"JAX": jax.__version__, "NumPyro": numpyro.__version__, "optax": _optax_version()}
    found |= {"NumPy": np.__version__, "Python": platform.python_version()}
    return {"ecojax": __version__, **found}


@cache
def _optax_version() -> str:
    """Without importing it, which a fit on the CPU has no need to do."""
    return version("optax")


def origin(seed: int) -> dict[str, Any]:
    """What it takes to make a result again: its seed and the `versions`."""
    return {"seed": int(seed), "versions": versions()}


def variance_components(result: Fitted) -> pd.DataFrame:
    """The table of the standard deviations and correlations of the latent terms."""
    result.need_formulas("variance_components")
    sites, labels = [], list[tuple[object, ...]]()
    for effect in result.problem.effects:
        for site, (statistic, terms) in effect.components().items():
            sites.append(site)
            labels += [(effect.parameter, effect.name, statistic, term) for term in terms]
    return _effects_table(result, sites, labels, ["parameter", "group", "statistic", "term"])


def random_effects(result: Fitted) -> pd.DataFrame:
    """The table of each latent term's predicted value in each level."""
    result.need_formulas("random_effects")
    effects = [effect for effect in result.problem.effects if not effect.in_mean]
    labels = [
        (effect.parameter, effect.name, level, column)
        for effect in effects
        for level in effect.level_names
        for column in effect.columns
    ]
    sites = [effect.site for effect in effects]
    return _effects_table(result, sites, labels, ["parameter", "group", "level", "term"])


def _effects_table(
    result: Fitted, sites: list[str], labels: Sequence[tuple[object, ...]], names: list[str]
) -> pd.DataFrame:
    table = result.estimates_of(sites) if sites else pd.DataFrame(columns=COLUMNS, dtype=float)
    # Levels in the order of the rows make the index a sorted one, which pandas can look up in.
    found = [pd.factorize(pd.Series([row[i] for row in labels], dtype=object)) for i in range(4)]
    codes, levels = zip(*found, strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=names))
