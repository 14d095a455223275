"""A ready model's answers to the questions of `ModelProblem`, and the choice of its form."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any, Self, cast

import jax
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Unit
from scipy.special import logit

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.distributions.base._base import RecordDistribution, is_built_in
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import Padded, PointFunction
from ecojax.inference.compile._host import HostFunction
from ecojax.inference.compile._placement import Placement
from ecojax.inference.density import _checks, _sites
from ecojax.inference.density._data import Data
from ecojax.inference.density._markov import MarkovField
from ecojax.inference.density._problem import Point, Precision, Problem
from ecojax.inference.density._sites import Target, Trace
from ecojax.inference.loo._pointwise import Units
from ecojax.inference.optimize._optimizer_result import Evaluate
from ecojax.inference.rows._layout import BlockLayout, Rows, into_blocks
from ecojax.inference.rows._rows import RowSum
from ecojax.kernels._scaling import Scaling
from ecojax.models._doubts import describe_dropped, order_doubts
from ecojax.models._hosts import agreed
from ecojax.models._model import GLOBAL, Arrays, ReadyModel, take
from ecojax.models._quantities import DerivedQuantity
from ecojax.models._row_quantities import LIFE_EXPECTANCY
from ecojax.models._truncation import Truncation
from ecojax.models.problem import _linear, _padded, _populations, _replicates, _units, _values
from ecojax.models.problem._held_out import restricted, unestimable
from ecojax.models.problem._interface import ModelProblem, StateLabels, T
from ecojax.models.problem._padded import PaddedProblem
from ecojax.models.problem._reparameterization import noncentred
from ecojax.models.problem._replicates import Replicate
from ecojax.models.problem._score_residuals import score_residuals
from ecojax.models.problem._term_by_term import RowProblem, rows_of, split
from ecojax.models.terms._noncentring import Noncentring
from ecojax.models.terms._predictor import Predictor, variable_on

# The model's checks must pass on one of this many data sets, and as many failures are explained.
_TRIED = 10
# Fewer rows than this are fitted sooner than they are pooled.
_WORTH_POOLING = 200


class ReadyProblem(RowProblem, ModelProblem):
    """A ready model, pooled into its distinct rows for fitting and reported in the user's terms.

    With `arrays`, the arguments of `ReadyModel._run`, it has those rows instead.
    """

    dataset: Records

    def __init__(
        self,
        ready: ReadyModel,
        precision: Precision,
        arrays: Arrays | None = None,
        placement: Placement | None = None,
    ) -> None:
        self._place(ready._run, precision, placement)
        self.ready, self._arrays, family = ready, arrays, ready._family
        self.family_name, self.deterministic_sites = family.name, family.deterministic_sites
        self.parameters, self.formula_doubts = ready._predictors, ready._doubts
        self.dataset, self.used_records = ready.data, ready._y
        self.needs_parameters = family.needs_parameters
        self.reported_figures = family.reported_figures
        self.has_own_priors = bool(ready._options["priors"])
        self.abundance_sites = [self.parameters[name].site for name in family.runs_off]
        self.integrate(None, 1)

    def _place(self, model: object, precision: Precision, placement: Placement | None) -> None:
        super()._place(model, precision, placement)
        vars(self).pop("padded", None)
        #: The problem under other bounds, and the latest `truncation` of its own records.
        self._bounded, self._truncated = dict[int, Self](), dict[bytes, Truncation]()

    def _without_rows(self) -> tuple[Callable[..., object], Arrays, Hashable]:
        return self.ready._coefficients, self.ready._tables(), self.ready._form

    def _on_host(self, ready: ReadyModel, precision: Precision, arrays: Arrays) -> Self:
        """The problem of a model with the rows in `arrays`, all on the host device."""
        return type(self)(ready, precision, arrays, Placement((self.placement.host_device,)))

    def distribution(self, values: Arrays, rows: Arrays, tables: Arrays) -> RecordDistribution:
        return self.ready._distribution(values, rows, tables)

    def is_small(self, num_rows: int | None = None) -> bool:
        """Whether its formulas are data, with the model's own rows or with this many.

        Large data keep the term-by-term form, which never has rows x cells x columns numbers. So
        do other devices than the CPU, where a loop is best compiled whole.
        """
        ready, placement = self.ready, self.placement
        return (
            placement.threaded
            and placement.batch_size is None
            and is_built_in(ready._family)
            and ready._integral is None
            and isinstance(self.values, HostFunction)
            and _linear.is_small(ready, num_rows or len(ready._y))
        )

    @cached_property
    def padded(self) -> Problem:  # type: ignore[override]
        ready, arrays = self.ready, self._arrays
        # A prior of the user's on a random term would be compiled in.
        if not self.is_small() or (self.effects and self.has_own_priors):
            return self
        if arrays is None:
            arrays = {"rows": ready._rows(ready._y, unknowns=False), "counts": ready.data._counts}
        return _padded.padded(self, ready, arrays) or self

    def _assemble(self, target: Target, scaling: Scaling) -> PointFunction:
        """The objective in the linear form, the padded form, or else term by term."""
        trace = partial(super()._assemble, target, scaling)
        if self._arrays is not None or not self.is_small():
            return trace()
        if not self.random and target != "posterior":
            pooled = self.ready._pooled
            return _linear.objective(self.ready, self.dtype, pooled, target, scaling, trace)
        padded = self.padded
        if isinstance(padded, PaddedProblem) and (padded.has_priors or target == "likelihood"):
            return Padded.of(padded.objective(target).under(scaling), padded.padding, trace)
        return trace()

    def integrate(self, random: Sequence[str] | None, num_nodes: int) -> None:
        if random is not None:
            raise ValueError(
                "A ready model's random effects are in its formulas. Leave `random` out."
            )
        super().integrate([effect.site for effect in self.effects], num_nodes)

    def with_noncentring(self, noncentring: Mapping[str, Noncentring | None]) -> Self:
        ready = self.ready._with_noncentring(noncentring)
        return type(self)(ready, self.precision, None, self.placement)

    @property
    def bound(self) -> int | None:
        return self.ready._family.bound

    def bounds(self, replicate: Replicate | None = None) -> list[int]:
        y = self.ready._y if replicate is None else self._arrays_of(replicate)["rows"]["y"]
        if replicate is not None and replicate.resample is not None:  # It cannot be `rebuilt`.
            return self.ready._family.bounds(y)[:1]
        return max(self.placement.gather(self.ready._family.bounds(y)), key=lambda own: own[-1:])

    def with_bound(self, bound: int) -> Self:
        if bound != self.bound and bound not in self._bounded:
            other = type(self)(self.ready._with_bound(bound), self.precision, None, self.placement)
            other.integrate(None, self.num_nodes)
            self._bounded[bound] = other
        return self._bounded.get(bound, self)

    def truncation(self, points: np.ndarray, replicate: Replicate | None = None) -> Truncation:
        ready, own, key = self.ready, replicate is None, points.tobytes()
        if own and key in self._truncated:
            return self._truncated[key]
        if replicate is None:
            rows, counts = ready._rows(ready._y, unknowns=True), ready.data._counts
        else:
            rows, counts = (self._arrays_of(replicate)[name] for name in ("rows", "counts"))
        tables, parts = ready._tables(), []
        with self.context(), np.errstate(all="ignore"):
            values = _evaluation.at_each(self.values, points, tuple(self.shapes))
            for i in range(len(points)):
                links = ready._links({k: v[i] for k, v in values.items()}, rows, tables, np)
                parts.append(ready._family.truncation(links, rows["y"], counts, own))
        gain, overflow, detection = np.swapaxes(
            self.placement.gather(np.hstack([p[2:] for p in parts])), 0, 1
        )
        found = Truncation(*parts[0][:2], gain.sum(0), overflow.sum(0), detection.mean(0))
        if own:
            self._truncated = {key: found}
        return found

    def rebuilt(self, replicate: Replicate) -> Replicate:
        return self._single_replicator(self.ready, self._arrays_of(replicate))

    @cached_property
    def _single_replicator(self) -> Callable[[ReadyModel, Arrays], Replicate]:
        return self._replicator(1)

    def _arrays_of(self, replicate: Replicate) -> Arrays:
        return {name: self.ready._pooled[name] for name in ("rows", "counts")} | replicate.arrays

    @property
    def reported(self) -> list[str]:
        shown = {k: v for effect in self.effects for k, v in effect.reported_as.items()}
        return [shown.get(name, name) for name in super().reported]

    @property
    def fields(self) -> list[MarkovField]:
        return [field for effect in self.effects if (field := effect.markov_field) is not None]

    def is_effect(self, name: str) -> bool:
        return name in self.random

    def is_linear(self, name: str) -> bool:
        return name in self.columns and isinstance(self.values, HostFunction)

    @property
    def divided(self) -> Rows:
        return self.rows

    @cached_property
    def data(self) -> Data:  # type: ignore[override]
        """A fit has no need of these arrays in one piece."""
        with self.context():
            return Data(self.ready._pooled if self._arrays is None else self._arrays)

    @cached_property
    def outline(self) -> tuple[dict[str, slice], dict[str, tuple[int, ...]]]:
        slices, shapes, start = {}, dict[str, tuple[int, ...]](), 0
        for predictor in self.ready._predictors.values():
            for site, (shape, size) in predictor.sites().items():
                shapes[site] = shape
                if size:
                    slices[site], start = slice(start, start + size), start + size
        return slices, shapes | dict.fromkeys(self.ready._family.deterministic_sites, ())

    @cached_property
    def values(self) -> PointFunction:
        return self._values_of(self.ready)

    def _values_of(self, ready: ReadyModel) -> PointFunction:
        """The sites of its own model, or of that model with other totals."""

        def trace() -> PointFunction:
            return self._for_totals(self.coefficients.values, ready)

        function = _values.function(ready, self.slices)
        if function is None:
            return trace()
        outer = np.flatnonzero(~self.covers(self.random))
        used = {name: outer for name in self.shapes if name not in self.random}
        return HostFunction.of(function, self.dtype, trace, used)

    @cached_property
    def rows(self) -> Rows:
        return rows_of(self, self.ready._pooled, self.ready.data._counts.sum())

    def point(self, values: Mapping[str, Any] | None, option: str = "init", **edge: float) -> Point:  # type: ignore[override]
        if values is None and isinstance(self.values, HostFunction):
            return _values.start(self.ready, self.slices, self.size).astype(self.dtype)
        if values is None or isinstance(values, Mapping):
            self.check_names(values or (), option)
            starts = {k: v for effect in self.effects for k, v in effect.start.items()}
            values = {**self.ready._start, **starts, **self.as_parameters(values or {})}
        return self.coefficients.point(values, option, **edge)

    def doubts(self, values: Mapping[str, Any], *, draws: bool = False) -> list[str]:
        family = self.ready._family
        switched = family.label_switching(self.parameters, values) if draws else []
        if self.ready._integral is not None:
            switched += self.ready._integral.doubts(values, draws=draws)
        own = family.doubts(self.parameters, values, draws=draws)
        own += [] if draws else [text for e in self.effects for text in e.estimate_doubts(values)]
        return own + switched + order_doubts(family, self.parameters, values, draws=draws)

    @cached_property
    def whole(self) -> Self:
        return self._on_host(self.ready, self.precision, self.ready._whole())

    @cached_property
    def records(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return {"y": self.ready._whole()["rows"]["y"]}

    def labels(self, name: str, where: ArrayLike = True) -> list[str]:
        labels = next(filter(None, (one.labels(name) for one in self.effects)), None)
        if name in self.columns:
            labels = [f"{self.columns[name].name}: {term}" for term in self.columns[name].columns]
        if labels is None:
            return super().labels(name, where)
        return [labels[i] for i in np.flatnonzero(np.broadcast_to(where, self.shapes[name]))]

    def about(self, row: tuple[int, ...]) -> str:
        data, (place,) = self.ready.data, row
        place = int(data._expansion()[place]) if data._whole else place
        fixed_values = [
            f"{name} in {one.text} at {one.value:g}" if one.text else f"{name} at {one.value:g}"
            for name, predictor in self.parameters.items()
            for one in predictor.fixed_values
        ]
        held = f" Check `fixed`, which holds {', '.join(fixed_values)}." if fixed_values else ""
        return f" That record is from {data._source}, {data._where(place)}.{held}"

    def as_parameters(self, values: Mapping[str, Any]) -> Mapping[str, Any]:
        """A parameter with no formula, such as `dispersion`, may come on its natural scale."""
        values = dict(values)
        for site, predictor in self.columns.items():
            if predictor.scalar and predictor.name in values and site not in values:
                log, given = predictor.grid.link == "log", values[predictor.name]
                value = np.ravel(given)
                usable = value.size == 1 and value.dtype.kind in "iuf"
                if not usable or not 0 < value[0] < (np.inf if log else 1):
                    raise ValueError(
                        f"`{predictor.name}` needs a number "
                        f"{'above 0' if log else 'between 0 and 1'}, but was given {given!r}."
                    )
                values[site] = (np.log if log else logit)(value.astype(float))
        for effect in self.effects:
            values |= effect.as_parameters(values)
        return values

    @property
    def as_given(self) -> ReadyModel:
        return self.ready

    @property
    def title(self) -> str:
        return self.ready._title()

    def definition(self, *, priors: bool) -> str:
        return self.ready._outline(priors=priors)

    @cached_property
    def gap_notes(self) -> list[str]:  # type: ignore[override]
        return describe_dropped(self.ready.dropped)

    @cached_property
    def predictors(self) -> dict[str, Predictor]:  # type: ignore[override]
        return self.ready._reported

    def variable(self, predictor: Predictor, name: str) -> Covariate:
        return variable_on(self.ready._family, predictor.name, predictor.grid, name)

    def caveat(self, parameter: str) -> str | None:
        return self.ready._family.caveat(parameter, self.parameters)

    def latent_sites(self, point: Point) -> list[str]:
        return list(self.random)

    def for_sampler(self, evaluator: Callable[[Self], Evaluate]) -> Self:
        return noncentred(self, evaluator) if self.random else self

    @property
    def quantities(self) -> dict[str, DerivedQuantity]:
        every, survival = self.ready._family.quantities(), self.parameters.get("survival")
        if survival is not None and survival.grid.link == "logit":
            every["life_expectancy"] = DerivedQuantity.by_row(LIFE_EXPECTANCY)
        return {name: one.bound(self.ready, self) for name, one in every.items()}

    @property
    def figures(self) -> dict[str, Callable[..., Any]]:
        return {k: partial(draw, self.ready) for k, draw in self.ready._family.figures().items()}

    def result_table(self, name: str) -> Callable[..., Any]:
        if name not in (known := self.ready._family.result_tables()):
            raise ValueError(f"A fit of {self.family_name} has no `{name}`. Try predict().")
        return partial(known[name], self.ready)

    def own_checks(self, points: np.ndarray) -> dict[str, list[tuple[str, str]]]:
        if not (checks := self.ready._family.checks()):
            return {}
        middle = np.median(np.atleast_2d(points), 0)[None].astype(self.dtype)
        with self.context():
            found = _evaluation.at_each(self.values, middle, tuple(self.shapes))
        values = {name: np.asarray(value[0], float) for name, value in found.items()}
        return {name: check(self.ready, values) for name, check in checks.items()}

    def state_labels(
        self, distribution: RecordDistribution, y: np.ndarray, count: int
    ) -> StateLabels | None:
        family = self.ready._family
        if not family.states:
            return super().state_labels(distribution, y, count)
        return StateLabels([str(name) for name in family.states], family.shows_state(y))

    @cached_property
    def dropped_variables(self) -> list[str]:  # type: ignore[override]
        return list(self.ready.dropped["variable"])

    @property
    def species(self) -> tuple[np.ndarray, list[Any]] | None:
        found = self.ready._family.species()
        return found and (found[0][self.dataset._expansion()], found[1])

    @cached_property
    def group_sizes(self) -> tuple[float, ...] | None:  # type: ignore[override]
        groups = self.ready._family.global_rows()
        return None if groups is None else tuple(sorted(groups[1]["seen"]))

    @property
    def comparable(self) -> Mapping[str, object]:  # type: ignore[override]
        return self.ready._family.comparable()

    @property
    def layout(self) -> tuple[Hashable, Mapping[str, np.ndarray]]:
        return self.ready._family.layout, self.ready._family.design()

    @property
    def data_precision(self) -> Precision:
        return "float64"

    def history_sites(self, point: Point) -> list[str]:
        return ["y"] if self.ready._family.testable else []

    def read_likelihood(
        self, read: Callable[[Trace, Callable[[], Trace]], T], point: Point, other: Point
    ) -> T:
        """On the counted rows of the data. Nothing is compiled, unless `read` needs values."""
        ready, family, found = self.ready, self.ready._family, list[T]()
        y: Any = ready._y

        def trace(distribution: RecordDistribution) -> Trace:
            sites = {"y": _sites.observed_site(distribution, y, ready.data._counts)}
            if family.global_site:
                sites[family.global_site] = _sites.observed_site(Unit(0.0), np.zeros(0))
            return {name: site | {"name": name} for name, site in sites.items()}

        def without_values(links: Arrays) -> None:
            design: Arrays = family.design()
            own = trace(family.distribution(links, y, **design))
            found.append(read(own, lambda: own))

        if family.global_rows() is None:
            shapes = {name: (1, *slot.shape) for slot in ready._slots for name in slot.names}
            links = {name: jax.ShapeDtypeStruct(shape, float) for name, shape in shapes.items()}
            with suppress(jax.errors.JAXTypeError), jax.enable_x64(True), deferred_checks():
                jax.eval_shape(without_values, links)
                return found[0]
        rows, tables = ready._counted(y, unknowns=False)
        problem = self._on_host(ready, "float64", {"rows": rows, "counts": None, "tables": tables})
        at = problem.site_function("y", lambda site, _: site["fn"], "site's distribution")
        with problem.context():
            return read(trace(at(point)), lambda: trace(at(other)))

    def check_runnable(self) -> None:
        pass

    @property
    def observed_sites(self) -> list[str]:
        return ["y"]

    def data_arrays(self) -> list[ArrayLike]:
        ready = self.ready
        variables = (v.values for p in ready._predictors.values() for v in p.variables.values())
        return [ready._y, ready.data._counts, *variables]

    def units(self, points: np.ndarray, sites: list[str] | None, random: list[str] | None) -> Units:
        if sites not in (None, ["y"]):
            raise ValueError("A ready model has one observed site, y. Leave `site` out.")
        return _units.units_of(self, random)

    def score_residuals(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return score_residuals(self, points)

    def restricted(self, counts: np.ndarray) -> Self:
        other = type(self)(restricted(self.ready, counts), self.precision, None, self.placement)
        other.integrate(None, self.num_nodes)
        return other

    def unestimable(self, counts: np.ndarray) -> list[str]:
        return unestimable(self.ready, counts)

    def with_records_of(self, whole: Self) -> Self:
        ready = replace(self.ready, data=whole.ready.data, _y=whole.ready._y)
        return type(self)(ready, self.precision, None, self.placement)

    def check_counts(self) -> None:
        self.ready._check_counts()

    def check_refits(self) -> None:
        if reason := self.ready._family.no_refits:
            raise ValueError(reason)

    def simulation_streams(
        self, point: Point, rng: np.random.Generator
    ) -> dict[str, np.random.Generator]:
        return {"y": rng}

    def replicates(self, sets: Iterable[dict[str, np.ndarray]], num: int) -> Iterator[Replicate]:
        self.check_refits()
        rows, replicate = self.ready._whole(unknowns=False)["rows"], self._replicator(num)
        for arrays in _pooled_sets(self.ready, rows, (one["y"] for one in sets)):
            yield replicate(self.ready, arrays)

    def cluster_replicates(self, num: int, rng: np.random.Generator) -> Iterator[Replicate] | None:
        ready = self.ready
        if (clusters := ready._family.clusters()) is None:
            return None
        rows, replicate = ready._rows(ready._y, unknowns=False), self._replicator(num)

        def resample() -> Replicate:
            repeats = clusters.resample(rng)
            counts = ready.data._counts * repeats[clusters.of_row]
            return replace(replicate(ready, {"rows": rows, "counts": counts}), repeats=repeats)

        return (resample() for _ in range(num))

    def _replicator(self, num: int) -> Callable[[ReadyModel, Arrays], Replicate]:
        """Makes each of `num` replicates, from its `rows` and `counts` and a model with its totals.

        A few small sets take the linear form. Others share one traced sum over their rows.
        """
        few, tables = not self.random and _linear.are_few(self.ready, num), self.ready._tables()
        templates: dict[Hashable, tuple[RowSum, BlockLayout]] = {}

        def objective(
            ready: ReadyModel, arrays: Arrays, target: Target, scaling: Scaling
        ) -> PointFunction:
            trace = partial(term_by_term, ready, arrays, target, scaling)
            if few and self.is_small(len(arrays["counts"])):
                # The catch from a population comes pooled, and may have far fewer rows.
                size = None if ready is self.ready else len(arrays["counts"])
                return _linear.objective(ready, self.dtype, arrays, target, scaling, trace, size)
            return trace()

        def term_by_term(
            ready: ReadyModel, arrays: Arrays, target: Target, scaling: Scaling
        ) -> PointFunction:
            parts, counts = split(self, arrays)[:2]
            key = (target, scaling, len(counts), parts[0].dtype)
            if key not in templates:
                rows = rows_of(self, arrays, len(counts))
                total = cast(RowSum, self.sum_over(rows, target, scaling))
                templates[key] = total, BlockLayout.of(rows, self.placement)
            template, shape = templates[key]
            total = template.over(*into_blocks(parts, counts, shape))
            rest = self._for_totals(total.inputs.rest, ready)
            return replace(total, inputs=total.inputs._replace(rest=rest))

        def at(arrays: Arrays, point: ArrayLike) -> Trace:
            values = {name: site["value"] for name, site in self.coefficients.at(point).items()}
            rows = jax.tree.map(jax.numpy.asarray, arrays["rows"])
            distribution = self.distribution(values, rows, tables)
            return {"y": _sites.observed_site(distribution, rows["y"], arrays["counts"])}

        def replicate(ready: ReadyModel, arrays: Arrays) -> Replicate:
            values = self.values if ready is self.ready else self._values_of(ready)
            build = cache(partial(objective, ready, arrays))
            return Replicate(build, values, partial(at, arrays), arrays=arrays)

        return replicate

    def _for_totals(self, function: PointFunction, ready: ReadyModel) -> PointFunction:
        """A traced function of the `coefficients`, for a model that may have other totals."""
        if ready is self.ready:
            return function
        return _populations.with_global_arrays(function, self.coefficients.data, ready)

    @property
    def resamples_populations(self) -> bool:
        """A number never seen that is fixed holds for the real number seen alone."""
        family = self.ready._family
        fixed = any(self.parameters[name].has_fixed for name in family.implied)
        return family.population() is not None and not fixed

    def populations(self, points: Iterable[Point], rng: np.random.Generator) -> Iterator[Records]:
        if (population := self.ready._family.population()) is None:
            return super().populations(points, rng)
        return map(population.records, _populations.catches(self, population.draw, points, rng))

    def population_replicates(
        self, points: Iterable[Point], num: int, rng: np.random.Generator, *, resample: bool = False
    ) -> Iterator[Replicate]:
        population, replicate = self.ready._family.population(), self._replicator(num)
        assert population is not None
        draw = population.resample if resample else population.draw
        catches = _populations.catches(self, draw, points, rng)
        for catch, arrays in _populations.padded_rows(self.ready, catches):
            totals = population.totals(catch)
            own = replicate(self.with_totals(totals).ready, arrays)
            yield replace(own, totals=totals, realized=_populations.realized(self.ready, catch))

    def recentred(
        self, estimate: Point, refit: Point, replicate: Replicate
    ) -> tuple[Point, Mapping[str, np.ndarray]]:
        if not replicate.totals:
            return super().recentred(estimate, refit, replicate)
        return _populations.recentred(self, estimate, refit, replicate)

    def with_totals(self, totals: Mapping[str, Any]) -> Self:
        ready = replace(self.ready, _family=self.ready._family.with_totals(totals))
        return type(self)(ready, self.precision, None, self.placement)

    def deterministic(self, values: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        if not self.deterministic_sites:
            return {}
        tables = jax.tree.map(jax.numpy.array, self.ready._tables())
        links = self.ready._links(values, tables[GLOBAL], tables)
        return self.ready._family.deterministic(jax.numpy, links, **tables[GLOBAL]["design"])

    def stacked_replicates(self, stacks: Mapping[str, np.ndarray]) -> Iterator[Replicate]:
        sets = ({"y": y} for y in _replicates.checked_records(self.ready, stacks["y"]))
        return self.replicates(sets, len(stacks["y"]))

    def for_simulation(self) -> Self:
        self.check_counts()
        ready = self.ready
        arrays = ready._whole(to_simulate=True)
        design = type(self)(ready, self.precision, arrays)
        design.key = ready._form and (ready._form, jax.tree.structure(arrays))
        return design

    def after_simulation(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.ready._family.after_simulation(y, rng)

    def simulation_doubts(self, subject: str) -> list[str]:
        """A likelihood may have a term for the number of rows, which its simulations keep."""
        family = self.ready._family
        if family.global_rows() is None or self.resamples_populations:
            return []
        names = " and ".join([*family.implied, *family.deterministic_sites])
        return [
            f"{subject} has the same number of {family.unit}s seen, so the spread of "
            f"{names} is too small. For those, use the fit's own standard errors, or a profile."
        ]

    def in_float64(self) -> tuple[ModelProblem, Mapping[str, np.ndarray]]:
        ready = self.ready
        if ready._effects:
            ready = ready._with_noncentring({effect.site: None for effect in ready._effects})
        y = ready._y
        design = ready._family.to_simulate(y, ready._predictors)
        rows, tables = ready._counted(design, unknowns=False)
        arrays = {"rows": rows, "counts": None, "tables": tables}
        # Small data keep all their rows, whose number no formula changes.
        problem = self._on_host(ready, "float64", arrays)
        if problem.padded is not problem:
            return problem, {"y": y}
        varying = [array for array in (y, *jax.tree.leaves(rows)) if len(array) == len(y)]
        kept = distinct_rows(sorted(varying, key=lambda array: array.size))[0]
        arrays = arrays | {"rows": take(rows, kept, len(y))}
        return self._on_host(ready, "float64", arrays), {"y": y[kept]}

    def integrating(self, random: Sequence[str]) -> Self:
        return type(self)(self.ready, "float64", None, self.placement)


def _pooled_sets(ready: ReadyModel, whole: Arrays, sets: Iterable[np.ndarray]) -> Iterator[Arrays]:
    """The `rows` and `counts` of each set of records, which have the design of the rows `whole`.

    If the design has few distinct rows, each set is pooled. It is then padded with counts of 0 to
    a size that only grows, so that the sets share compiled code.
    """
    count, size = len(whole["y"]), 0
    varying = [leaf for leaf in jax.tree.leaves({**whole, "y": None}) if len(leaf) == count]
    kinds = distinct_rows([np.zeros(count), *varying])[1]
    pools = count > _WORTH_POOLING and kinds.max() < count / 4
    for y in sets:
        rows = {**whole, "y": y, "design": whole["design"] | ready._family.marking(y)}
        counts: np.ndarray = np.ones(count)
        if pools:
            first, kind = distinct_rows([kinds, y])
            if len(first) > size:
                size = min(count, -(-int(1.25 * len(first)) // 32) * 32)
            rows = take(rows, np.resize(first, size), count)
            counts = np.bincount(kind, counts, size)
        yield {"rows": rows, "counts": counts}


def problem_of(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None,
    precision: Precision,
    placement: Placement | None = None,
) -> ModelProblem:
    """What the fitters work on, for a model of either kind."""
    placement = placement or Placement.of()
    if isinstance(model, ReadyModel) and not is_built_in(model):
        # A subclass that runs in a way of its own is a hand-written model.
        model = model if type(model).__call__ is ReadyModel.__call__ else model.__call__
    if len(set(placement.gather(isinstance(model, ReadyModel)))) > 1:
        raise ValueError("Some processes have a ready model, and others a hand-written one.")
    with placement.together():
        if not isinstance(model, ReadyModel):
            return ModelProblem(model, data, precision, placement)
        if data:
            raise ValueError("A ready model holds its own data. Leave `data` out.")
    if placement.distributed:
        model = agreed(model, placement.gather)
    return ReadyProblem(model, precision, placement=placement)


def problem_of_stacks(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    stacks: Mapping[str, np.ndarray],
    init: Mapping[str, Any] | None,
    precision: Precision,
    placement: Placement,
) -> tuple[ModelProblem, list[str]]:
    """The problem for `fit_many`, and any doubts of it. `stacks` are the data that vary.

    A hand-written model has the first data set that is sound. A fault in all is one of the model.
    """
    if isinstance(model, ReadyModel):
        if list(data) != ["y"]:
            raise ValueError("A ready model holds its own covariates. Give only {'y': records}.")
        return problem_of(model, None, precision, placement), []
    errors = []
    for index in range(min(_TRIED, len(next(iter(stacks.values()))))):
        own = {name: np.asarray(stack[index]) for name, stack in stacks.items()}
        problem = ModelProblem(model, {**data, **own}, precision, placement)
        problem.rows = None
        try:
            with problem.context():
                return problem, _checks.check_model(problem, problem.point(init))
        except ValueError as error:
            errors.append(error)
    raise ValueError(f"In data set 0: {errors[0]}") from errors[0]
