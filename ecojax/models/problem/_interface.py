"""The questions that everything above `models` may ask of a model, however it was written."""

import inspect
import os
import textwrap
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ecojax.data import _output
from ecojax.data._covariate import Covariate
from ecojax.data._protection import Output, Source, protect_data
from ecojax.data._records import Records
from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import trace_function
from ecojax.inference.compile._placement import Placement
from ecojax.inference.density import _hierarchy, _sites
from ecojax.inference.density._problem import Point, Precision, Problem
from ecojax.inference.density._sites import Site, Trace
from ecojax.inference.loo import _units
from ecojax.inference.loo._pointwise import Units
from ecojax.inference.optimize._optimizer_result import Evaluate
from ecojax.models._prediction import field_alone
from ecojax.models._quantities import DerivedQuantity
from ecojax.models._row_quantities import RowQuantity
from ecojax.models._truncation import Truncation
from ecojax.models.problem import _replicates
from ecojax.models.problem._replicates import Replicate
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._noncentring import Noncentring
from ecojax.models.terms._predictor import Predictor

T = TypeVar("T")
_NEEDS_FORMULAS = "This needs a fit of a ready model, from ecojax.models."


class StateLabels(NamedTuple):
    """What the codes of hidden states stand for."""

    names: list[str]
    #: The cells in which the records show the state, or None if they never do for certain.
    seen: np.ndarray | None


class ModelProblem(Problem):
    """A model with its data. The answers here are those of a hand-written model.

    `ReadyProblem` gives those of a ready model, and `Detached` those of a saved fit whose model is
    not at hand. Code above `models` asks these questions, and never which of them it has.
    """

    #: The name under which its family is registered, if it has one.
    family_name: str | None = None
    #: What the model warned of as it was built.
    formula_doubts: tuple[str, ...] = ()
    #: The parameters that have a formula, by name.
    parameters: Mapping[str, Predictor] = {}
    #: Whether the user chose any prior.
    has_own_priors = True
    #: The sites that can take an abundance to infinity, or None if only a trace can tell.
    abundance_sites: list[str] | None = None
    #: The deterministic sites that are printed beside the parameters.
    deterministic_sites: tuple[str, ...] = ()
    #: The records with their labels and covariates, if the model holds more than arrays.
    dataset: Records | None = None
    #: The counted rows of the `dataset`, with NaN for whatever was dropped.
    used_records: np.ndarray | None = None
    #: The covariates whose gaps cost data, and a sentence for each.
    dropped_variables: Sequence[str] = ()
    gap_notes: Sequence[str] = ()
    #: If the likelihood has a term for the number seen in each group, those numbers.
    group_sizes: tuple[float, ...] | None = None
    #: What another fit must share with it to be compared, as `Family.comparable` describes.
    comparable: Mapping[str, object] = {}
    #: Those of its `figures` that a report shows beside the one of the parameters.
    reported_figures: tuple[str, ...] = ()
    #: What can be predicted, by name.
    predictors: Mapping[str, Predictor] = {}
    # What it is.

    @property
    def as_given(self) -> Callable[..., Any]:
        """The model as the user passed it to the fitter."""
        return self.model

    @property
    def title(self) -> str:
        """One line that says what the model is."""
        return f"A fit of {getattr(self.model, '__name__', 'a hand-written model')}"

    def definition(self, *, priors: bool) -> str | None:
        """The model in full, for a report: its source code or its formulas. None if not at hand."""
        try:
            return textwrap.dedent(inspect.getsource(self.model))
        except (OSError, TypeError):
            return None

    # Its parameters.

    @cached_property
    def columns(self) -> dict[str, Predictor]:
        """The parameters that have coefficients, by the site of those."""
        return {one.site: one for one in self.parameters.values() if one.columns}

    @cached_property
    def field_predictors(self) -> dict[str, Predictor]:
        """By its site, what predicts each spatial field on its own."""
        spatial = (effect for effect in self.effects if effect.coordinate_names)
        return {one.site: field_alone(self.parameters[one.parameter], one) for one in spatial}

    def predictor(self, parameter: str) -> Predictor:
        """One of the `predictors` or the `field_predictors`, by a name that a user gave."""
        if not self.predictors:
            raise ValueError(_NEEDS_FORMULAS)
        known = {**self.predictors, **self.field_predictors}
        if not isinstance(parameter, str) or parameter not in known:
            raise ValueError(
                f"The model has no parameter {parameter!r}. It has {', '.join(known)}."
            )
        return known[parameter]

    def prediction(self, parameter: str) -> DerivedQuantity:
        """One of the `predictors` on its natural scale, with the interface of `quantities`.

        A derived quantity that has a value in each row of covariates may stand in its place.
        """
        if isinstance(parameter, str) and parameter not in self.predictors:
            derived = self.quantities.get(parameter)
            if derived is not None and derived.rows is not None:
                return derived
        predictor = self.predictor(parameter)
        if parameter in self.field_predictors:
            rows = RowQuantity.of_term(parameter)
        else:
            rows = RowQuantity.of_parameter(parameter, predictor)
        return DerivedQuantity.by_row(rows).bound(self.as_given, self)

    def variable(self, predictor: Predictor, name: str) -> Covariate:
        """Any variable that the formula of one of the `predictors` could use, on its grid."""
        raise ValueError(_NEEDS_FORMULAS)

    def caveat(self, parameter: str) -> str | None:
        """How a parameter's meaning departs from the usual one, as `Family.caveat` describes."""
        return None

    @property
    def effects(self) -> list[LatentTerm]:
        """The latent terms of its formulas."""
        return [effect for one in self.parameters.values() for effect in one.effects]

    @property
    def mean_sites(self) -> list[str]:
        """Among the `random` sites, those that are a part of the mean, such as a smooth's."""
        return [effect.site for effect in self.effects if effect.in_mean]

    @property
    def group_sites(self) -> list[str]:
        """The other `random` sites, which another study would draw anew."""
        return [name for name in self.random if name not in self.mean_sites]

    def latent_sites(self, point: Point) -> list[str]:
        """The sites that are random effects, whether or not a fit integrates them out."""
        return _hierarchy.random_effects(self, point)

    @property
    def coefficients(self) -> Problem:
        """The least part of the model that has all its priors."""
        return self

    def for_sampler(self, evaluator: Callable[[Self], Evaluate]) -> Self:
        """The model in coordinates that suit NUTS. `evaluator` gives a posterior's objective."""
        return self

    def with_noncentring(self, noncentring: Mapping[str, Noncentring | None]) -> Self:
        """The model with this partial non-centring of each of its `effects`."""
        return self

    def without_noncentring(self) -> Self:
        """The model as it was built, which that of a posterior is not."""
        if all(effect.noncentring is None for effect in self.effects):
            return self
        return self.with_noncentring({effect.site: None for effect in self.effects})

    # The bound on its hidden abundances, if the fitters are to choose one. See `Family.bound`.

    @property
    def bound(self) -> int | None:
        return None

    def bounds(self, replicate: Replicate | None = None) -> list[int]:
        """Those to try in turn for its own records or a replicate's. Empty if none could serve."""
        raise TypeError("The model has no bound.")

    def with_bound(self, bound: int) -> Self:
        """The model with another bound, and with the same coordinates."""
        raise TypeError("The model has no bound.")

    def with_larger_bound(self, replicate: Replicate | None = None) -> Self | None:
        """The model with the next of the `bounds`, if there is one."""
        larger = [bound for bound in self.bounds(replicate) if bound != self.bound]
        return self.with_bound(larger[0]) if larger else None

    def truncation(self, points: np.ndarray, replicate: Replicate | None = None) -> Truncation:
        """What the bound costs its own records or a replicate's, at each of the points."""
        raise TypeError("The model has no bound.")

    def rebuilt(self, replicate: Replicate) -> Replicate:
        """A replicate of the model under another bound, as one of this problem."""
        raise TypeError("The model has no bound.")

    # What follows from its estimates.

    @property
    def quantities(self) -> dict[str, DerivedQuantity]:
        """Its derived quantities, each bound to the model."""
        return {}

    def quantity(self, name: str) -> DerivedQuantity:
        """One of the `quantities`, by a name that a user gave."""
        if not (known := self.quantities):
            raise ValueError(_NEEDS_FORMULAS)
        if name not in known:
            others = "".join(f", {other}()" for other in known)
            raise ValueError(
                f"A fit of {self.family_name} has no `{name}`. Try predict(){others} or derive()."
            )
        return known[name]

    @property
    def figures(self) -> dict[str, Callable[..., Any]]:
        """Its own choices for `plot`, each a function of the estimates, a level and a title."""
        return {}

    def result_table(self, name: str) -> Callable[..., Any]:
        """One of `Family.result_tables`, as a function of the estimates and the user's options."""
        raise ValueError(_NEEDS_FORMULAS)

    def own_checks(self, points: np.ndarray) -> dict[str, list[tuple[str, str]]]:
        """The verdicts and sentences of each of `Family.checks`, in the middle of the points."""
        return {}

    def own_warnings(self, points: np.ndarray) -> list[str]:
        """The problems that `own_checks` finds."""
        found = self.own_checks(points).values()
        return [text for own in found for verdict, text in own if verdict == "problem"]

    def state_labels(
        self, distribution: RecordDistribution, y: np.ndarray, count: int
    ) -> StateLabels | None:
        """The names of `count` hidden states, for a figure of the records `y`, if they have any."""
        names = distribution._state_names(count)
        return None if names is None else StateLabels(names, y > 0)

    def site_function(
        self, site: str, read: Callable[[Site, Array], T], name: str | None = None
    ) -> Callable[..., T]:
        """`read(site, key)`, compiled as a function of a point, and perhaps a seed and other data.

        A `name` stands for all that `read` computes, so that problems with one key share its code.
        """
        problem = self.padded

        def function(point: Array, arrays: list[Array], seed: Array) -> T:
            with deferred_checks():
                key = jax.random.wrap_key_data(seed, impl="threefry2x32")
                return read(problem.at(point, arrays)[site], key)

        own, blank, shared = jax.jit(function), np.zeros(2, "uint32"), None
        with problem.context():
            data = problem.data.arrays
            if name and problem.key:
                key = problem.key, name
                shared = trace_function(function, problem.blank, data, [blank], key=key)

        def at(point: Point, seed: np.ndarray = blank, arrays: list[Array] | None = None) -> T:
            point = problem.padding.pad(point)
            with problem.context():
                if shared is not None and arrays is None:
                    return _evaluation.call(shared, point, seed)
                return own(point.astype(problem.dtype), data if arrays is None else arrays, seed)

        return at

    @property
    def source(self) -> Source | None:
        """The file that the records came from, which no output may replace."""
        return None if self.dataset is None else Source(self.dataset._source, self.dataset._y)

    def destination(self, path: str | os.PathLike[str], output: Output) -> Path:
        """A path that this kind of output can be written to, without replacing the `source`."""
        file = _output.destination(path)
        protect_data(file, output, self.source)
        return file

    @property
    def species(self) -> tuple[np.ndarray, list[Any]] | None:
        """In a community, the code of the species of each row of `records`, and their labels."""
        return None

    @property
    def layout(self) -> tuple[Hashable, Mapping[str, np.ndarray]]:
        """What nested models share: a key for the axes of their grids, and their design arrays."""
        return None, {}

    @property
    def data_precision(self) -> Precision:
        """That to which its data have been rounded."""
        return self.precision

    def history_sites(self, point: Point) -> list[str]:
        """The observed sites that the contingency tests of capture histories suit."""
        with self.context():
            kinds = {one["name"]: _sites.unwrap(one)[0] for one in _sites.records(self.at(point))}
        return [name for name, kind in kinds.items() if getattr(kind, "_testable", False)]

    def read_likelihood(
        self, read: Callable[[Trace, Callable[[], Trace]], T], point: Point, other: Point
    ) -> T:
        """`read` applied to the observed sites at a point, and a function for those at another."""
        with self.context():
            self.check_unchanged()
            return read(self.at(point), cache(lambda: self.at(other)))

    def check_runnable(self) -> None:
        """Refuse a model that a saved file lacks, or that has changed since it was fitted."""
        with self.context():
            _ = self.data
            self.check_unchanged()

    @property
    def observed_sites(self) -> list[str]:
        return list(self.records)

    def data_arrays(self) -> list[ArrayLike]:
        """Arrays that differ for any other data."""
        return [*self.data.arrays, *self.records.values()]

    def units(self, points: np.ndarray, sites: list[str] | None, random: list[str] | None) -> Units:
        """The animals or sites that cross-validation leaves out in turn. See `Posterior.loo`."""
        self.check_unchanged()
        return _units.units_of(self, points, sites, random)

    def score_residuals(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """By parameter, the slope of each counted row's log-likelihood in its linear predictor."""
        raise ValueError(_NEEDS_FORMULAS)

    # Holding out rows of the `dataset`. `counts` are what is left of each counted row.

    def restricted(self, counts: np.ndarray) -> Self:
        """The model with those records alone. Its points mean what they did."""
        raise ValueError(_NEEDS_FORMULAS)

    def unestimable(self, counts: np.ndarray) -> list[str]:
        """The coefficients of which those records cannot tell, though all the records can."""
        raise ValueError(_NEEDS_FORMULAS)

    def with_records_of(self, whole: Self) -> Self:
        """A `restricted` problem with all the records again, in its own coordinates."""
        raise ValueError(_NEEDS_FORMULAS)

    # Simulation.

    def check_counts(self) -> None:
        """Refuse fractional counts, which stand for no set of animals or sites to draw."""

    def check_refits(self) -> None:
        """Refuse a model whose likelihood does not suit simulated or resampled data."""

    def simulation_streams(
        self, point: Point, rng: np.random.Generator
    ) -> dict[str, np.random.Generator]:
        """A stream of random numbers for each observed site, if whole data sets can be drawn."""
        trace = self.at(point)
        if len(list(_sites.observed(trace))) > len(list(_sites.records(trace))):
            raise ValueError("The model's likelihood has a `factor`, which cannot be simulated.")
        return dict(zip(self.records, rng.spawn(len(self.records)), strict=True))

    def replicates(self, sets: Iterable[dict[str, np.ndarray]], num: int) -> Iterator[Replicate]:
        """The model with each of `num` simulated data sets, which are by observed site."""
        return _replicates.with_observations(self, sets)

    def cluster_replicates(self, num: int, rng: np.random.Generator) -> Iterator[Replicate] | None:
        """The model with each of `num` resamples of its `Family.clusters`, if it has any."""
        return None

    def stacked_replicates(self, stacks: Mapping[str, np.ndarray]) -> Iterator[Replicate]:
        """The model with each of the user's data sets, which lie along the arrays' first axis."""
        return _replicates.with_arguments(self, stacks)

    @property
    def resamples_populations(self) -> bool:
        """Whether a replicate of the study is the catch from a whole population."""
        return False

    def populations(self, points: Iterable[Point], rng: np.random.Generator) -> Iterator[Records]:
        """The data from a new population at each point."""
        raise ValueError(
            "`new_population` needs a model that estimates the number of animals never seen, "
            "which jolly_seber does. Leave it out, for new records of the same animals or sites."
        )

    def population_replicates(
        self, points: Iterable[Point], num: int, rng: np.random.Generator, *, resample: bool = False
    ) -> Iterator[Replicate]:
        """The model with the catch from a population at each of `num` points.

        With `resample`, a population is drawn from the real records and those never seen.
        """
        raise TypeError("The model has no population.")

    def recentred(
        self, estimate: Point, refit: Point, replicate: Replicate
    ) -> tuple[Point, Mapping[str, np.ndarray]]:
        """The point and the totals of a refit, as they stand for the error of the `estimate`."""
        return refit, {}

    def with_totals(self, totals: Mapping[str, Any]) -> Self:
        """The model whose sites and quantities use a replicate's `totals`, which may be traced."""
        return self

    def deterministic(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """The `deterministic_sites`, from the values of the others."""
        return {}

    def for_simulation(self) -> Self:
        """The model on the user's own rows, with the gaps that a simulation keeps."""
        return self

    def after_simulation(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add to simulated records what the likelihood conditions on, such as losses on capture."""
        return y

    def simulation_doubts(self, subject: str) -> list[str]:
        """Why simulated data sets, which are the `subject`, may vary less than real ones."""
        return []

    def in_float64(self) -> tuple["ModelProblem", Mapping[str, np.ndarray]]:
        """The model on the host, with the design that a simulation has; and its records."""
        arrays: list[Any] = [np.asarray(array) for array in self.data.arrays]
        host = Placement((self.placement.host_device,))
        return ModelProblem(self.model, self.data.arguments(arrays), "float64", host), self.records

    def integrating(self, random: Sequence[str]) -> Self:
        """A problem from `in_float64`, ready to be fitted with these sites integrated out."""
        with self.context():
            self.integrate(random, 1)
        return self
