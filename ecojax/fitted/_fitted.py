"""A model with its estimates or draws: what every check, figure and file is made from."""

import platform
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from importlib.metadata import version
from typing import Any, Protocol

import jax
import numpy as np
import numpyro
import pandas as pd

from ecojax import __version__
from ecojax.fitted import _derived, _hidden
from ecojax.fitted._labels import format_number
from ecojax.fitted._predict import check_level
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._model import ReadyModel
from ecojax.models._prediction import Prediction
from ecojax.models._quantities import COLUMNS, Natural
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._links import inverse_link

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

    @abstractmethod
    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value."""

    @abstractmethod
    def points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        """The unconstrained parameter values to average over, or `count` of them at random."""

    @abstractmethod
    def sample_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """That many points that carry the uncertainty of the parameters."""

    @abstractmethod
    def headline(self) -> str:
        """One line on the fitter and what it found."""

    @abstractmethod
    def estimates_of(self, sites: Sequence[str]) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each value of the sites."""

    @abstractmethod
    def predicted(self, prediction: Prediction, natural: Natural, level: float) -> pd.DataFrame:
        """Those four columns for a function of a parameter's link."""

    @property
    def model(self) -> Callable[..., Any] | ReadyModel:
        """The model that was fitted."""
        return self.problem.as_given

    def coefficients(self) -> pd.DataFrame:
        """The estimates on the link scale, by parameter and term."""
        self.need_formulas("coefficients")
        predictors = self.problem.columns.values()
        labels = [(p.name, column) for p in predictors for column in p.columns]
        index = _multi_index(labels, ["parameter", "term"])
        return self.estimates_of([p.site for p in predictors]).set_axis(index)

    def predict(
        self, parameter: str, newdata: Any = None, *, population: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """A parameter that has a formula, on its natural scale."""
        check_level(level)
        predictor = self.problem.predictor(parameter)
        natural = partial(inverse_link, predictor.grid.link)
        return self.predicted(Prediction.of(predictor, newdata, population), natural, level)

    def derive(self, function: Callable[[Any], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Any function of the sites' values, by the delta method or over the draws."""
        check_level(level)
        with self.problem.context():
            if self.maximum is None:
                frozen, labels = _derived.frozen(self.problem, function)
                table = _derived.over_draws(frozen, self.points(None), level)
            else:
                table, labels = _derived.at_maximum(self.problem, function, self.maximum, level)
        return table.set_axis(pd.Index(labels, name="quantity"))

    def moments(self, function: Callable[[Any], Any]) -> tuple[np.ndarray, np.ndarray]:
        """The first two columns of `derive`, without the work of its limits."""
        return _derived.moments(self.problem, function, self.maximum, self.points(None))

    def quantity(self, name: str, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """One of the model's derived quantities, by the name of the result's method for it."""
        check_level(level)
        return self.problem.quantity(name).table(self, level, **options)

    @abstractmethod
    def states(self, *, site: str | None = None) -> np.ndarray:
        """The most likely hidden states of each record."""

    def state_probs(self, *, site: str | None = None, **options: Any) -> np.ndarray:
        """The probability of each hidden state given the records, averaged over the points."""
        return _hidden.state_probs(self.problem, site, self.points(None), options)

    def sample_state_probs(self, num: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Those probabilities at each of `num` points that carry the parameters' uncertainty."""
        return _hidden.each_state_probs(self.problem, self.sample_points(num, rng))

    def sample_states(self, num: int | None, seed: int, site: str | None = None) -> np.ndarray:
        """Hidden states drawn jointly given the records."""
        return self._draw(_hidden.sample_states, num, seed, site)

    def simulate(
        self, num: int | None, seed: int, site: str | None, new_effects: bool | None
    ) -> np.ndarray:
        """New records with the design of the real ones."""
        if new_effects and not self.problem.random:
            raise ValueError(
                "`new_effects` needs random effects: a formula's, or those in `random`."
            )
        anew = self.maximum is not None if new_effects is None else new_effects

        def draw(problem: ModelProblem, site: str | None, points: Any, rng: Any) -> np.ndarray:
            if anew:
                points = np.array(list(_hidden.with_new_effects(problem, points, rng)))
            return _hidden.simulate(problem, site, points, rng)

        return self._draw(draw, num, seed, site)

    def __repr__(self) -> str:
        derived = self.problem.deterministic_sites
        sites = [name for name in self.shown(None) if name in (*self.problem.reported, *derived)]
        table = self.summary(sites=sites or None)
        with pd.option_context("display.min_rows", 40):
            text = table.to_string(float_format=format_number, max_rows=80, index_names=False)
        model = self.problem.description(priors=False)
        return "\n".join([*model, self.headline(), text, *(f"Warning: {w}" for w in self.warnings)])

    def need_formulas(self, table: str) -> None:
        """Refuse a table that is a property of a ready model's result."""
        if not self.problem.parameters:
            raise AttributeError(f"Only a ready model has `{table}`. Use summary().")

    def _draw(self, draw: Any, num: int | None, seed: int, site: str | None) -> np.ndarray:
        """Apply a function of `_hidden` at `num` points, or at one and without a first axis."""
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        points = self.points(1 if num is None else whole_number("num", num, 1), rng)
        drawn = draw(self.problem, site, points, rng)
        return drawn[0] if num is None else drawn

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

    def _table(self, rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
        """A frame from each site's columns."""
        labels = pd.Index([k for name in rows for k in self.problem.labels(name)], name="parameter")
        parts = [np.array([np.ravel(v) for v in own.values()], float) for own in rows.values()]
        return pd.DataFrame(np.hstack(parts).T, labels, list(next(iter(rows.values()))))


class FitResult(Protocol):
    """What users hold, as the functions that compare fits receive it."""

    @property
    def _fitted(self) -> Fitted: ...


def fitted_of(result: object) -> Fitted | None:
    """What lies behind a `Fit` or a `Posterior`, and None for anything else."""
    fitted = getattr(result, "_fitted", None)
    return fitted if isinstance(fitted, Fitted) else None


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
    sites, labels = [], list[Any]()
    for effect in result.problem.effects:
        for site, (statistic, terms) in effect.components().items():
            sites.append(site)
            labels += [(effect.parameter, effect.name, statistic, term) for term in terms]
    return _effects_table(result, sites, labels, ["parameter", "group", "statistic", "term"])


def random_effects(result: Fitted) -> pd.DataFrame:
    """The table of each latent term's predicted value in each level."""
    result.need_formulas("random_effects")
    effects = result.problem.effects
    labels = [
        (effect.parameter, effect.name, level, column)
        for effect in effects
        for level in effect.level_names
        for column in effect.columns
    ]
    sites = [effect.site for effect in effects]
    return _effects_table(result, sites, labels, ["parameter", "group", "level", "term"])


def _effects_table(
    result: Fitted, sites: list[str], labels: list[Any], names: list[str]
) -> pd.DataFrame:
    table = result.estimates_of(sites) if sites else pd.DataFrame(columns=COLUMNS, dtype=float)
    # Levels in the order of the rows make the index a sorted one, which pandas can look up in.
    found = [pd.factorize(pd.Series([row[i] for row in labels], dtype=object)) for i in range(4)]
    codes, levels = zip(*found, strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=names))
