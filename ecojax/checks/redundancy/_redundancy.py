"""Parameter redundancy of a model and its data, with or without a fit."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecojax.checks.redundancy import _combinations as combinations
from ecojax.checks.redundancy import _ranks as ranks
from ecojax.checks.redundancy._combinations import Group, Product, Quantities, Role
from ecojax.checks.redundancy._ranks import TOLERANCE, Space, space_of
from ecojax.checks.redundancy._terms import Terms
from ecojax.fitted import _estimation
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._runaway import RUNS_OFF
from ecojax.inference.density import _checks
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._quantities import describe_draws
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of
from ecojax.models.terms._predictor import Predictor

# Covariates that were kept in float32 are collinear only to this.
_SINGLE = 1e-6


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Redundancy:
    """What a model and its data can estimate: the result of `redundancy`.

    Attributes:
        num_parameters: how many the model has, without the values of random effects.
        model_rank: how many combinations of them some data of this design could estimate.
        data_rank: how many these data can.
        in_model: labels of the parameters that no data of this design could estimate.
        in_data: labels of those that other data could, but these cannot.
        estimable: a row for each product or ratio of such parameters that can be estimated, with
            `estimate`, `se` and the 95% limits `lower` and `upper`. They are NaN without a fit.
        runs_off: whether the likelihood rises as abundance runs off to infinity.
        warnings: each thing that is wrong, and what to try.
        notes: what was not examined.
    """

    num_parameters: int
    model_rank: int
    data_rank: int
    in_model: list[str]
    in_data: list[str]
    estimable: pd.DataFrame
    runs_off: bool = False
    warnings: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        count = f"{self.num_parameters} parameter{'s' * (self.num_parameters != 1)}"
        lines = [f"{count}: rank {self.model_rank} in the model, {self.data_rank} in these data"]
        if not self.warnings:
            lines.append("No redundancy was found.")
        if self.estimable["estimate"].notna().any():
            table = self.estimable.rename_axis(None).rename_axis(columns="Estimable:")
            lines.append(table.to_string(float_format="{:.4f}".format, max_rows=40))
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join([*lines, *(f"Note: {text}" for text in self.notes)])


def redundancy(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    random: Sequence[str] | None = None,
) -> Redundancy:
    """Which parameters no data could estimate in a model, and which its data cannot, before a fit.

    A fit's own `redundancy` adds what its Hessian shows, and estimates of what is estimable.

    Args:
        model: a ready model, or a NumPyro model function.
        data: the function's keyword arguments.
        seed: the seed of the generic parameter values and of the simulated records.
        random: the sites of a hand-written model that are random effects. By default, they are
            the vectors whose prior or scale is another parameter.

    >>> import ecojax as ej
    >>> redundancy(ej.models.occupancy(ej.Surveys([[1], [0], [1]]))).estimable.index[0]
    'occupancy * detection'
    """
    problem = problem_of(model, data, "float64")
    with problem.context():
        problem.integrate(random, 1)
        _checks.check_model(problem, problem.point(None))
    return _examine(problem, None if random is None else problem.random, None, seed)


def of_result(result: Fitted, seed: int) -> Redundancy:
    problem = result.problem
    problem.check_runnable()
    chosen = bool(problem.random) or _is_mle(result)
    return _examine(problem, problem.random if chosen else None, result, seed)


def _is_mle(result: Fitted | None) -> bool:
    return isinstance(result, PointEstimate) and result.target == "likelihood"


def _examine(
    given: ModelProblem, random: Sequence[str] | None, result: Fitted | None, seed: int
) -> Redundancy:
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    best = None if result is None else result.maximum
    problem, observed = given.in_float64()
    decisive = _is_mle(result) and given.precision == "float64" and not given.random
    maximum = Maximum(best.result.point, best.covariance, given.dtype, decisive) if best else None
    estimate = None if result is None else result.points(None)[-1].astype(float)
    tolerance = _SINGLE if given.data_precision == "float32" else TOLERANCE
    with problem.context():
        terms = Terms(problem, observed)
        space, random = space_of(
            terms, problem.random if problem.parameters else random, estimate, rng, tolerance
        )
        examination = Examination(space, random, problem.parameters, maximum)
        found, products = examination.result()
        if products and maximum is not None:
            found.estimable[:] = examination.estimates(products, maximum)
        elif products and result is not None:
            values = np.array([examination.quantities.values(p) for p in result.points(None)])
            found.estimable[:] = describe_draws(np.stack([p.of(values) for p in products], 1), 0.95)
    if given.placement.distributed:
        found.notes.append("Only the rows of this process were examined.")
    if result is None or not terms.thinned:
        return found
    return _with_runaway(found, result, problem, random)


def _with_runaway(
    found: Redundancy, result: Fitted, problem: ModelProblem, random: Sequence[str]
) -> Redundancy:
    """Priors hide an abundance that runs off, so the likelihood is maximised without them."""
    maximum, opening = result.maximum, "The likelihood has no maximum: "
    if not (maximum and maximum.runs_off) and not _is_mle(result):
        opening = "Only the priors hold these estimates in. Without them, "
        try:
            maximum = _estimation.estimate(problem.integrating(random), "likelihood").maximum
        except ValueError as error:
            note = f"It could not be checked whether abundance {RUNS_OFF}. {error}"
            return replace(found, notes=[*found.notes, note])
    if maximum is None or not maximum.runs_off:
        return found
    return replace(found, runs_off=True, warnings=[f"{opening}{maximum.failure}.", *found.warnings])


class Maximum(NamedTuple):
    """A fit's end, and the shape of its objective there if it converged."""

    point: Point
    covariance: Covariance | None
    dtype: np.dtype
    #: Whether that is the likelihood's own exact Hessian, which then settles what the data show.
    decisive: bool


@dataclass(frozen=True)
class Examination:
    """All must run in the context of the space's problem."""

    space: Space
    random: tuple[str, ...]
    #: The parameters that have formulas, by which its quantities are then named.
    parameters: Mapping[str, Predictor]
    maximum: Maximum | None = None

    def result(self) -> tuple[Redundancy, list[Product]]:
        """Without estimates, and with the products that `estimable` has a row for."""
        space, terms = self.space, self.space.terms
        spans = ranks.in_data(space)
        if not spans:
            raise space.failure()
        data, model = ranks.nulls(spans), ranks.nulls(ranks.in_model(spans))
        if set(terms.codes) <= set(terms.unsimulated):
            model = replace(model, bases=[basis[:, :0] for basis in model.bases])
        structural, sparse = self._groups(model), self._groups(data)
        flat, edges = self._at_maximum(needed=bool(sparse))
        pressed: frozenset[int] = frozenset()
        if edges is not None:
            # Few terms can have a short rank everywhere, and yet one maximum of their sum.
            if terms.unsimulated:
                structural = [g for g in structural if _within(g, flat) or g.members & edges]
            # In a corner of the range, either of two values might have gone there alone.
            corners = [g for g in sparse if g.members <= edges and not _within(g, structural)]
            pressed = (_members(sparse) & edges) - _members([*structural, *corners])
            sparse = [*structural, *corners]
        size, lost = int((~space.inner).sum()), sum(group.width for group in structural)
        further = sum(max(g.width - _within(g, sparse), 0) for g in flat)
        wider = [g for g in _merged([*sparse, *flat]) if g.width > _within(g, structural)]
        known = _members(structural)
        wider = [replace(g, members=g.members - known or g.members) for g in wider]

        products = self._products(model, structural)
        others = self._products(data, wider) + self._on_the_boundary(wider)
        named = {p.name(self.quantities): p for p in [*products, *others]}
        notes = self._notes(bool(structural or wider), model.unclear or data.unclear)
        notes += [_PRESSED.format(_listing(self._labels(pressed)))] if pressed else []
        return Redundancy(
            num_parameters=size,
            model_rank=size - lost,
            data_rank=size - max(lost, sum(group.width for group in sparse) + further),
            in_model=self._labels(known),
            in_data=self._labels(_members(wider)),
            estimable=pd.DataFrame(
                np.nan,
                pd.Index(list(named), str, name="combination"),
                ["estimate", "se", "lower", "upper"],
            ),
            warnings=[
                *self._sentences(structural, products, _IN_MODEL),
                *self._sentences(wider, others, _IN_DATA),
                *self._without_effects(known),
            ],
            notes=notes,
        ), list(named.values())

    def estimates(self, products: Sequence[Product], maximum: Maximum) -> list[list[float]]:
        space, quantities = self.space, self.quantities
        signs = space.rng.choice([-8, 8], (24, len(space.centre)))
        extremes = np.array([quantities.values(space.centre + space.steps * s) for s in signs])
        return [combinations.at_maximum(p, quantities, *maximum[:3], extremes) for p in products]

    @cached_property
    def quantities(self) -> Quantities:
        space, problem = self.space, self.space.terms.problem
        if self.parameters:
            return combinations.of_formulas(problem, self.parameters)
        point = next(space.generic())
        return combinations.of_sites(problem, self.random, [point, space.varied(point)[-1]])

    def _groups(self, nulls: ranks.Nulls) -> list[Group]:
        if not nulls.width:
            return []
        gradients = self.quantities.gradients(nulls.points[0]) * self.space.steps
        return combinations.groups(self.quantities, gradients, nulls.bases[0])

    def _at_maximum(self, needed: bool) -> tuple[list[Group], frozenset[int] | None]:
        """What the fit's Hessian leaves open and, if it is decisive, what is on a boundary."""
        maximum, steps = self.maximum, self.space.steps
        if maximum is None or (shape := maximum.covariance) is None:
            return [], None
        if not shape.confounded.any() and not needed:
            return [], None
        gradients = self.quantities.gradients(maximum.point)
        _, confounded, edge = _delta.from_slopes((gradients @ shape.basis).T, shape, maximum.dtype)
        edge &= self.quantities.having(Role.PARAMETER)
        edges = frozenset(np.flatnonzero(edge).tolist()) if maximum.decisive else None
        if not shape.confounded.any():
            return [], edges
        ridges = shape.basis[:, shape.confounded] * (~self.space.inner / steps)[:, None]
        flat = np.linalg.qr(ridges)[0]
        gradients = gradients * steps * confounded[:, None]
        rough = 1e-4 if maximum.dtype == np.float64 else 1e-2
        return combinations.groups(self.quantities, gradients, flat, rough), edges

    def _without_effects(self, known: frozenset[int]) -> list[str]:
        """A sentence on what would be redundant in the model if every random effect were 0."""
        space, terms = self.space, self.space.terms
        if not self.random:
            return []
        space = replace(
            space,
            centre=np.where(space.inner, 0, space.centre),
            steps=np.where(space.inner, 0, space.steps),
            inner=np.zeros_like(space.inner),
            sites=[*terms.codes, *terms.unsimulated],
        )
        spans = ranks.in_data(space)
        shares = np.linalg.norm(spans[0].basis(), axis=1) if spans else np.zeros(1)
        if np.allclose(shares, shares.round()):  # Only the spreads have lost their effect.
            return []
        groups = self._groups(ranks.nulls(ranks.in_model(spans)))
        members = _members(g for g in groups if not g.inactive and len(g.members) > 1) - known
        return [_LEANING.format(_listing(self._labels(members)))] if members else []

    def _products(self, nulls: ranks.Nulls, groups: Sequence[Group]) -> list[Product]:
        """Those that bear on the groups."""
        if not groups or not nulls.width:
            return []
        found = combinations.products(self.quantities, nulls, self.space.steps)
        return [one for one in found if any(self._bears(one, group) for group in groups)]

    def _on_the_boundary(self, groups: Sequence[Group]) -> list[Product]:
        """The products that are estimable with the fit's boundary values held there."""
        space, shape = self.space, self.maximum and self.maximum.covariance
        if not groups or self.maximum is None or not shape or not shape.boundary.any():
            return []
        edges = np.abs(shape.basis[:, shape.boundary])
        held, point = (edges > 1e-3 * edges.max(0)).any(1) & ~space.inner, self.maximum.point
        space = replace(
            space,
            centre=np.where(held, 2 * point, space.centre),
            steps=np.where(held, 0, space.steps),
            columns=space.columns[~held[space.columns]],
        )
        spans = ranks.in_data(space)
        return self._products(ranks.nulls(spans), groups) if spans else []

    @cached_property
    def _uses(self) -> np.ndarray:
        """The coordinates on which each quantity depends."""
        return self.quantities.gradients(self.space.point()) != 0

    def _bears(self, product: Product, group: Group) -> bool:
        if self.quantities.having(Role.PARAMETER)[product.factors].all():
            return bool(group.members & set(product.factors))
        uses = self._uses
        return bool((uses[product.factors].any(0) & uses[list(group.members)].any(0)).any())

    def _labels(self, members: Iterable[int]) -> list[str]:
        return [self.quantities.table["label"][i] for i in sorted(members)]

    def _sentences(
        self, groups: Sequence[Group], products: Sequence[Product], wording: "_Wording"
    ) -> list[str]:
        inactive = _members(group for group in groups if group.inactive or len(group.members) == 1)
        texts = [wording.inactive.format(_listing(self._labels(inactive)))] if inactive else []
        for group in (group for group in groups if not group.members <= inactive):
            labels = _listing(self._labels(group.members))
            if self.quantities.having(Role.COEFFICIENT)[list(group.members)].all():
                texts.append(wording.collinear.format(labels))
                continue
            own = [one.name(self.quantities) for one in products if self._bears(one, group)]
            known = (
                f" What can be estimated is {_listing(list(dict.fromkeys(own)), 3)}." if own else ""
            )
            texts.append(wording.confounded.format(labels, known))
        return texts

    def _notes(self, found: bool, unclear: bool) -> list[str]:
        space, problem, texts = self.space, self.space.terms.problem, []
        if self.random:
            texts.append(
                f"The random effects ({', '.join(self.random)}) were held at generic values and "
                "not integrated out. A redundancy that is found holds for all their values. One "
                "that only their integration makes, as with a spread that the records cannot "
                "show, is seen only in the Hessian of fit_mle."
            )
        left = ~space.inner
        left[space.columns] = False
        if sites := [name for name, part in problem.slices.items() if left[part].any()]:
            texts.append(
                f"Values of {_listing(sites)} enter only a summed factor or the distribution of "
                "random effects. They were not examined, and count as estimable."
            )
        if found and space.terms.unsimulated:
            texts.append(
                f"No other data could be simulated for {_listing(space.terms.unsimulated)}, so a "
                "redundancy that involves those terms may be the model's or the data's."
            )
        if unclear:
            texts.append(
                "The singular values have no clear gap, so the ranks are uncertain: some "
                "parameters are all but redundant. Centre and scale the covariates."
            )
        return texts


class _Wording(NamedTuple):
    inactive: str
    collinear: str
    confounded: str


_IN_MODEL = _Wording(
    "No data of this design could estimate {}: no record's probability depends on such a value. "
    "Remove it from the model, or fix it.",
    "No data with these covariates could estimate {} separately: their columns are collinear. "
    "Drop one from the formula.",
    "No data of this design could estimate {} separately: the model is redundant.{} Do not "
    "report them singly: fix one, tie it to other parameters, or change the design.",
)
_IN_DATA = _Wording(
    "These data say nothing of {}, though others of this design could. Do not report such a "
    "value: fix it, or share it with other cells.",
    "These data cannot estimate {} separately, though others of this design could. Drop a term "
    "from the formula.",
    "These data cannot estimate {} separately, though others of this design could.{} Look for "
    "occasions or groups with few detections, and pool them, or simplify the model.",
)
_LEANING = (
    "Without the random effects, no data of this design could estimate {} separately. If they are "
    "told apart at all, it is by the assumed distribution of the effects: do not rely on them."
)
_PRESSED = (
    "The records are too few to separate {} from other parameters at general values. Such an "
    "estimate is unique only because it lies on a boundary."
)


def _members(groups: Iterable[Group]) -> frozenset[int]:
    return frozenset(member for group in groups for member in group.members)


def _within(group: Group, others: Iterable[Group]) -> int:
    """The directions of the other groups that share a quantity with one."""
    return sum(other.width for other in others if other.members & group.members)


def _merged(groups: Iterable[Group]) -> list[Group]:
    """With those that overlap as one, since each new one tells of the same directions again."""
    merged: list[Group] = []
    for group in groups:
        near = [other for other in merged if other.members & group.members]
        width, inactive = (
            max(group.width, _within(group, near)),
            all(g.inactive for g in [group, *near]),
        )
        merged = [other for other in merged if other not in near]
        merged.append(Group(_members([group, *near]), width, inactive))
    return sorted(merged, key=lambda group: min(group.members))


def _listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence. They may hold commas themselves."""
    labels = [*labels[:most], *[f"{len(labels) - most} more"] * (len(labels) > most)]
    comma = "; " if any("," in text for text in labels) else ", "
    return " and ".join(filter(None, [comma.join(labels[:-1]), labels[-1]]))
