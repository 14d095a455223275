"""What a point estimate and a posterior have in common."""

import os
import warnings
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ecojax.fits import _derived, _effects, _hidden
from ecojax.fits._checking import Checking
from ecojax.fits._deriving import Deriving
from ecojax.fits._predict import Natural, check_level
from ecojax.fits._ready import ReadyProblem
from ecojax.inference._maxima import LocalMaximum
from ecojax.inference._problem import Problem
from ecojax.inference._starts import whole_number
from ecojax.models import ReadyModel
from ecojax.models._links import inverse_link
from ecojax.models._prediction import Prediction
from ecojax.models._warning import FitWarning as FitWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A summary leaves out deterministic sites larger than this, unless they are asked for.
_LARGE = 1000


class Result(Checking, Deriving, ABC):
    #: Each reason to doubt the fit, as a sentence.
    warnings: list[str]
    _problem: Problem
    #: Where a point estimate ended. A posterior has none.
    _maximum: LocalMaximum | None = None
    #: The fitter's `seed` and the libraries' `versions`. Some saved files lack them.
    _origin: dict[str, Any] | None

    @abstractmethod
    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value."""

    @abstractmethod
    def _points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        """The unconstrained parameter values to average over, or `count` of them at random."""

    @abstractmethod
    def _varied(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """That many points that carry the uncertainty of the parameters."""

    @abstractmethod
    def _headline(self) -> str: ...

    @abstractmethod
    def _estimates(self, sites: Sequence[str]) -> pd.DataFrame:
        """`estimate`, `se`, `lower` and `upper` for each value of the sites."""

    @abstractmethod
    def _predicted(self, prediction: Prediction, natural: Natural, level: float) -> pd.DataFrame:
        """Those four columns for a function of a parameter's link."""

    @property
    def model(self) -> Callable[..., Any] | ReadyModel:
        """The model that was fitted."""
        problem = self._problem
        return problem.ready if isinstance(problem, ReadyProblem) else problem.model

    @property
    def coefficients(self) -> pd.DataFrame:
        """A ready model's coefficients, on the link scale and that of the data's own columns.

        The frame is indexed by parameter and term, and has `estimate`, `se`, and the 95% limits
        `lower` and `upper`. For a posterior, the first two are its mean and standard deviation.
        """
        self._need_ready("coefficients")
        predictors = self._ready().columns.values()
        labels = [(p.name, column) for p in predictors for column in p.columns]
        index = _multi_index(labels, ["parameter", "term"])
        return self._estimates([p.site for p in predictors]).set_axis(index)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The standard deviations and correlations of a ready model's random effects.

        The frame has the columns of `coefficients`, and is indexed by parameter, group, statistic
        ("sd" or "cor") and term.
        """
        self._need_ready("variance_components")
        return _effects.components(self)

    @property
    def random_effects(self) -> pd.DataFrame:
        """A ready model's predicted effects, indexed by parameter, group, level and term.

        For a point estimate they are conditional modes, whose `se` includes the uncertainty of
        the parameters.
        """
        self._need_ready("random_effects")
        return _effects.predicted(self)

    def predict(
        self, parameter: str, newdata: Any = None, *, population: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """A ready model's parameter on its natural scale: `estimate`, `se`, `lower` and `upper`.

        There is a row for each row of `newdata`, a frame or a mapping of columns, crossed with
        any design variable that it lacks. Without it, there is a row for each distinct value of
        the formula's variables. A move has a row for each `state` and `to`, staying included.

        A random effect counts wherever a row has its group. With `population`, none counts, and
        the prediction is for a typical group.
        """
        check_level(level)
        predictor = self._ready().predictor(parameter)
        natural = partial(inverse_link, predictor.grid.link)
        return self._predicted(Prediction.of(predictor, newdata, population), natural, level)

    def derive(self, function: Callable[[Any], Any], *, level: float = 0.95) -> pd.DataFrame:
        """Any function of the parameters, by the delta method or over the draws.

        `function` takes a mapping of the sites' values, uses `jax.numpy`, and returns a number, an
        array, or a mapping of them. For a ready model, ``values.predict(parameter, newdata)`` gives
        the estimates of `predict` as a vector. The frame has `estimate`, `se`, `lower` and `upper`.

        For a point estimate, the limits are the least and the greatest value that the function
        takes within the parameters' confidence ellipsoid. They are infinite if it has a pole there.
        """
        check_level(level)
        with self._problem.context():
            if self._maximum is None:
                frozen, labels = _derived.frozen(self._problem, function)
                table = _derived.over_draws(frozen, self._points(None), level)
            else:
                table, labels = _derived.at_maximum(self._problem, function, self._maximum, level)
        return table.set_axis(pd.Index(labels, name="quantity"))

    def state_probs(self, *, site: str | None = None, **options: Any) -> np.ndarray:
        """The probability of each hidden state given the records, with states on the last axis.

        A posterior averages over its draws. `site` names the observed site, if there are several.
        An abundance needs `max_abundance`. For a finite mixture, `by="mixture"` gives the
        chance of being dead, and then of being alive in each class.
        """
        return _hidden.state_probs(self._problem, site, self._points(None), options)

    def sample_states(
        self, num: int | None = None, *, seed: int = 0, site: str | None = None
    ) -> np.ndarray:
        """Hidden states drawn jointly given the records: one set, or `num` on a first axis."""
        return self._draw(_hidden.sample_states, num, seed, site)

    def simulate(
        self,
        num: int | None = None,
        *,
        seed: int = 0,
        site: str | None = None,
        new_effects: bool | None = None,
    ) -> np.ndarray:
        """New records with the design of the real ones: one set, or `num` on a first axis.

        A posterior takes a different draw of the parameters for each. A pooled row gives as many
        rows as its count. For a ready model, losses on capture are drawn anew. So are random
        effects if `new_effects`, which by default holds for a point estimate alone.
        """
        if new_effects and not self._problem.random:
            raise ValueError(
                "`new_effects` needs random effects: a formula's, or those in `random`."
            )
        anew = self._maximum is not None if new_effects is None else new_effects

        def verb(problem: Problem, site: str | None, points: Any, rng: Any) -> np.ndarray:
            if anew:
                points = np.array(list(_hidden.with_new_effects(problem, points, rng)))
            return _hidden.simulate(problem, site, points, rng)

        return self._draw(verb, num, seed, site)

    def plot(
        self,
        what: str | None = None,
        *,
        x: str | None = None,
        newdata: Any = None,
        level: float = 0.95,
        site: str | None = None,
    ) -> "Figure":
        """A matplotlib figure of the fit.

        By default it shows each parameter of a ready model, or a hand-written model's estimates.
        `what` may instead be one parameter, "coefficients", "states", or for a posterior "trace"
        or "density". Random effects add "effects", and a community "species" and "richness".
        `x` names the variable to plot a parameter against, and `newdata` sets its
        other variables. `site` names the observed site for "states", if there are several.
        """
        from ecojax.fits import _figures  # matplotlib is slow to import.

        check_level(level)
        return _figures.figure(self, what, x=x, newdata=newdata, level=level, site=site)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `ecojax.load` and ArviZ open. It replaces any old one whole."""
        from ecojax.fits import _saving  # It imports this module.

        _saving.save(self, path)

    def __repr__(self) -> str:
        derived = self.model._family.derived if isinstance(self.model, ReadyModel) else ()
        sites = [name for name in self._shown(None) if name in (*self._problem.reported, *derived)]
        table = self.summary(sites=sites or None)
        with pd.option_context("display.min_rows", 40):
            text = table.to_string(float_format=_figure, max_rows=80, index_names=False)
        model = [self.model._outline(priors=False)] if isinstance(self.model, ReadyModel) else []
        return "\n".join(
            [*model, self._headline(), text, *(f"Warning: {w}" for w in self.warnings)]
        )

    def _need_ready(self, table: str) -> None:
        if not isinstance(self._problem, ReadyProblem):
            raise AttributeError(f"Only a ready model has `{table}`. Use summary().")

    def _ready(self) -> ReadyProblem:
        if not isinstance(self._problem, ReadyProblem):
            raise ValueError("This needs a fit of a ready model, from ecojax.models.")
        return self._problem

    def _draw(self, verb: Any, num: int | None, seed: int, site: str | None) -> np.ndarray:
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        points = self._points(1 if num is None else whole_number("num", num, 1), rng)
        drawn = verb(self._problem, site, points, rng)
        return drawn[0] if num is None else drawn

    def _announced(self) -> Self:
        for text in self.warnings:
            warnings.warn(text, FitWarning, stacklevel=3)
        return self

    def _stored(self) -> Iterable[str]:
        return self._problem.shapes

    def _shown(self, sites: Sequence[str] | None) -> Sequence[str]:
        problem = self._problem
        if sites is not None:
            return problem.chosen(sites, "sites")
        small = {name for name, shape in problem.shapes.items() if np.prod(shape) <= _LARGE}
        # Their own table has a ready model's effects, and its correlations stand for their factor.
        small -= {n for n in problem.slices if problem.is_effect(n) or n not in problem.random}
        names = [name for name in self._stored() if name in small or name in problem.reported]
        return names or list(self._stored())

    def _table(self, rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
        """A frame from each site's columns."""
        labels = pd.Index(
            [k for name in rows for k in self._problem.labels(name)], name="parameter"
        )
        parts = [np.array([np.ravel(v) for v in own.values()], float) for own in rows.values()]
        return pd.DataFrame(np.hstack(parts).T, labels, list(next(iter(rows.values()))))


def model_doubts(problem: Problem) -> tuple[str, ...]:
    """What a ready model warned of as it was built."""
    return problem.ready._doubts if isinstance(problem, ReadyProblem) else ()


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence."""
    if len(labels) > most:
        return f"{', '.join(labels[:most])} and {len(labels) - most} more"
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def _multi_index(labels: Sequence[tuple[str, ...]], names: Sequence[str]) -> pd.MultiIndex:
    """What `MultiIndex.from_tuples` gives, which takes a tenth as long as a small fit."""
    columns = [[label[i] for label in labels] for i in range(len(names))]
    levels = [sorted(set(column)) for column in columns]
    codes = [[bisect_left(a, text) for text in b] for a, b in zip(levels, columns, strict=True)]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def _figure(value: float) -> str:
    if abs(value) >= 1e7 or 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4f}"
