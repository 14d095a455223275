"""Parameter redundancy: what no data could estimate in a model, and what its own data cannot.

These are intrinsic and extrinsic redundancy, by the hybrid symbolic-numerical method (Choquet and
Cole 2012), with automatic derivatives. `_ranks` finds the null space of the Jacobian of the
records' log probabilities, and `_combinations` its meaning. This module adds what a fit's Hessian
shows, and writes the result.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from ecojax.checks.redundancy import _combinations, _ranks
from ecojax.checks.redundancy._combinations import Group, Product, Quantities, Role
from ecojax.checks.redundancy._ranks import NullSpace, RecordTerms, Space, space_of
from ecojax.fitted import _estimation
from ecojax.fitted._draws import describe_draws
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._runaway import RUNS_OFF
from ecojax.inference.density import _checks
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._starts import whole_number
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Redundancy:
    """What a model and its data can estimate, from `ej.redundancy` or a fit's `redundancy`.

    Attributes
    ----------
    num_parameters : int
        How many the model has, without the values of random effects.
    model_rank : int
        How many combinations of them some data of this design could estimate.
    data_rank : int
        How many these data can.
    in_model : list of str
        The parameters that no data of this design could estimate.
    in_data : list of str
        Those that other data could estimate, but these cannot.
    estimable : DataFrame
        A row for each product or ratio of such parameters that can be estimated, with `estimate`,
        `se` and the 95% limits `lower` and `upper`. They are NaN without a fit.
    runs_off : bool
        Whether the likelihood rises as abundance runs off to infinity.
    warnings : list of str
        Each thing that is wrong, and what to try.
    notes : list of str
        What was not examined.

    Examples
    --------
    >>> import ecojax as ej
    >>> found = ej.redundancy(ej.datasets.cjs().model(survival="~time", detection="~time"))
    >>> found.num_parameters, found.model_rank, found.data_rank
    (14, 13, 13)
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
        count = f"{self.num_parameters} parameter{'' if self.num_parameters == 1 else 's'}"
        lines = [f"{count}: rank {self.model_rank} in the model, {self.data_rank} in these data"]
        if not self.warnings:
            lines.append("No redundancy was found.")
        if self.estimable["estimate"].notna().any():
            table = self.estimable.rename_axis(None).rename_axis(columns="Estimable:")
            lines.append(table.to_string(float_format="{:.4f}".format, max_rows=40))
        lines += [f"Warning: {text}" for text in self.warnings]
        return "\n".join([*lines, *(f"Note: {text}" for text in self.notes)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        ranks = {"parameters": self.num_parameters, "rank in the model": self.model_rank}
        parts = [pd.DataFrame([ranks | {"rank in these data": self.data_rank}])]
        if not self.warnings:
            parts.append("No redundancy was found.")
        if self.estimable["estimate"].notna().any():
            parts.append(self.estimable.rename_axis("estimable"))
        parts += [f"Note: {text}" for text in self.notes]
        return html("Parameter redundancy", *parts, warnings=self.warnings, number="{:.4f}".format)


def redundancy(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    random: Sequence[str] | None = None,
) -> Redundancy:
    """Find which parameters no data could estimate in a model, and which its data cannot.

    It needs no fit. A fit's own `redundancy` adds what the curvature of its likelihood shows, and
    estimates of what can be estimated. The test is exact and local, so it finds neither a second
    maximum nor a parameter that is merely poorly estimated. See `docs/redundancy.md`.

    Parameters
    ----------
    model : ready model or function
        A model from `ej.models`, or a NumPyro model function.
    data : mapping, optional
        The function's keyword arguments. A ready model has its data already.
    seed : int
        The seed of the parameter values and simulated records at which the model is examined.
    random : list of str, optional
        The random effects of a hand-written model. By default, they are the vectors whose prior or
        scale is another parameter, and those of over 500 values.

    Returns
    -------
    Redundancy
        The parameters involved, and the products of them that can be estimated.

    References
    ----------
    Choquet and Cole (2012), Mathematical Biosciences 236, 117-125.

    Examples
    --------
    >>> import ecojax as ej
    >>> model = ej.datasets.cjs().model(survival="~time", detection="~time")
    >>> ej.redundancy(model).in_model
    ['survival at time 2022', 'detection at time 2023']
    """
    problem = problem_of(model, data, "float64")
    with problem.context():
        problem.integrate(random, 1)
        _checks.check_model(problem, problem.point(None))
    return _examine(problem, None if random is None else problem.random, None, seed)


def of_result(result: Fitted, seed: int) -> Redundancy:
    """The work of `Fit.redundancy`, for an estimate or a posterior."""
    problem = result.problem
    problem.check_runnable()
    chosen = bool(problem.random) or _is_mle(result)
    return _examine(problem, problem.random if chosen else None, result, seed)


def _is_mle(result: Fitted | None) -> bool:
    return isinstance(result, PointEstimate) and result.target == "likelihood"


def _examine(
    given: ModelProblem, random: Sequence[str] | None, result: Fitted | None, seed: int
) -> Redundancy:
    """Examine a model in float64, with its fit if there is a `result`.

    `random` names the random effects, which are looked for if it is None.
    """
    seed = whole_number("seed", seed, 0)
    problem, observed = given.in_float64()
    estimate = None if result is None else result.points(None)[-1].astype(float)
    with problem.context():
        terms = RecordTerms(problem, observed, given.data_precision)
        # A field's range bears on the records only through the field, which is taken as known.
        ranges = [field.range_site for field in problem.fields]
        random = (*problem.random, *ranges) if problem.parameters else random
        space, random = space_of(terms, random, estimate, seed)
        found = Examination(space, random, result).redundancy()
    if given.placement.distributed:
        found.notes.append(
            "Only the rows of this process were examined, so the whole data set may estimate more."
        )
    if result is None or not terms.thinned:
        return found
    return _with_runaway(found, result, problem, random)


def _with_runaway(
    found: Redundancy, result: Fitted, problem: ModelProblem, random: Sequence[str]
) -> Redundancy:
    """Add whether abundance runs off to infinity.

    Priors hide that, so a fit that had them is maximised again without them.
    """
    maximum, opening = result.maximum, "The likelihood has no maximum: "
    if not (maximum and maximum.runs_off) and not _is_mle(result):
        opening = "Only the priors hold these estimates to finite values. Without them, "
        try:
            maximum = _estimation.estimate(problem.integrating(random), "likelihood").maximum
        except ValueError as error:
            note = f"It could not be checked whether abundance {RUNS_OFF}. {error}"
            return replace(found, notes=[*found.notes, note])
    if maximum is None or not maximum.runs_off:
        return found
    return replace(found, runs_off=True, warnings=[f"{opening}{maximum.failure}.", *found.warnings])


class Examination:
    """Turns a space's null directions, and a fit's Hessian, into a `Redundancy`.

    `random` names the random effects. All must run in the context of the space's problem.
    """

    def __init__(self, space: Space, random: tuple[str, ...], fit: Fitted | None) -> None:
        self.space, self.random, self.fit = space, random, fit
        self.covariance = fit.maximum.covariance if isinstance(fit, PointEstimate) else None

    def redundancy(self) -> Redundancy:
        """Combine three kinds of confounded group.

        `structural` ones hold for all records of the design, and `sparse` ones for the observed
        records, both at generic values. `flat` ones are ridges of the fit's Hessian.
        """
        space, terms = self.space, self.space.terms
        data = _ranks.in_data(space)
        if not data:
            raise space.failure()
        model = _ranks.in_model(data)
        structural = [] if set(terms.codes) <= set(terms.unsimulated) else self._groups(model)
        sparse = self._groups(data)
        flat, edges = self._at_maximum(needed=bool(sparse))
        cornered: frozenset[int] = frozenset()
        if edges is not None:
            # Few terms can have a short rank everywhere, and yet one maximum of their sum.
            if terms.unsimulated:
                structural = [g for g in structural if _within(g, flat) or g.members & edges]
            # In a corner of the range, either of two values might have gone there alone.
            corners = [g for g in sparse if g.members <= edges and not _within(g, structural)]
            cornered = (_members(sparse) & edges) - _members([*structural, *corners])
            sparse = [*structural, *corners]
        size, lost = int((~space.inner).sum()), sum(group.nullity for group in structural)
        further = sum(max(g.nullity - _within(g, sparse), 0) for g in flat)
        wider = [g for g in _merged([*sparse, *flat]) if g.nullity > _within(g, structural)]
        known = _members(structural)
        wider = [replace(g, members=g.members - known or g.members) for g in wider]

        products = self._products(model, structural)
        others = self._products(data, wider) + self._on_the_boundary(wider)
        unclear = any(all(null.unclear for null in nulls) for nulls in (model, data))
        return Redundancy(
            num_parameters=size,
            model_rank=size - lost,
            data_rank=size - max(lost, sum(group.nullity for group in sparse) + further),
            in_model=self._labels(known),
            in_data=self._labels(_members(wider)),
            warnings=[
                *self._sentences(structural, products, _IN_MODEL),
                *self._sentences(wider, others, _IN_DATA),
                *self._without_effects(known),
            ],
            notes=list(self._notes(bool(structural or wider), unclear, cornered)),
            estimable=self._estimable([*products, *others]),
        )

    def _estimable(self, products: Sequence[Product]) -> pd.DataFrame:
        """The frame `Redundancy.estimable`, from the fit's maximum or its draws."""
        space, fit = self.space, self.fit
        named = {one.name(self.quantities): one for one in products}
        index = pd.Index(list(named), str, name="combination")
        table = pd.DataFrame(np.nan, index, ["estimate", "se", "lower", "upper"])
        if named and isinstance(fit, PointEstimate):
            moves = space.steps * space.rng.choice([-8, 8], (24, len(space.centre)))
            extremes = np.array([self.quantities.values(space.centre + move) for move in moves])
            table[:] = [self._estimate(one, fit, extremes) for one in named.values()]
        elif named and fit is not None:
            values = np.array([self.quantities.values(point) for point in fit.points(None)])
            table[:] = describe_draws(np.stack([one.of(values) for one in named.values()], 1), 0.95)
        return table

    def _estimate(self, product: Product, fit: PointEstimate, extremes: np.ndarray) -> list[float]:
        """A product's estimate, standard error by the delta method, and 95% limits.

        Limits are made on the logit scale for a product of probabilities, and else on the log
        scale, so they do not depend on where along the ridge the fit stopped. `extremes` are the
        quantities at far points, which show their ranges.
        """
        point, covariance = fit.maximum.result.point, fit.maximum.covariance
        value = float(product.of(self.quantities.values(point)))
        basis = _delta.basis_of(covariance, len(point))
        each = self.quantities.gradients(point, of_logs=True)[product.factors] @ basis
        slopes = product.powers @ each
        # A Hessian gives a ridge's direction only roughly, and the product is known not to move.
        if covariance is not None:
            slopes[covariance.confounded & (np.abs(slopes) < 0.02 * np.abs(each).sum(0))] = 0
        of_log = _delta.from_slopes(slopes, covariance, fit.problem.dtype)
        error = abs(value) * float(of_log.standard_error)
        half, factors = np.array([-1, 1]) * ndtri(0.975) * error, extremes[:, product.factors]
        if not error > 0:
            return [value, np.nan, np.nan, np.nan]
        if (factors < 0).any():
            return [value, error, *(value + half)]
        if (factors <= 1).all() and (product.powers > 0).all() and value < 1:
            return [value, error, *expit(logit(value) + half / (value * (1 - value)))]
        with np.errstate(over="ignore"):
            return [value, error, *(value * np.exp(half / value))]

    @cached_property
    def quantities(self) -> Quantities:
        space, problem = self.space, self.space.terms.problem
        if problem.parameters:
            return _combinations.of_formulas(problem)
        point = next(space.generic())
        return _combinations.of_sites(problem, self.random, [point, space.varied(point)[-1]])

    def _groups(self, nulls: list[NullSpace]) -> list[Group]:
        if not nulls[0].nullity:
            return []
        gradients = self.quantities.gradients(nulls[0].point) * self.space.steps
        return _combinations.groups(self.quantities, gradients, nulls[0].basis())

    def _at_maximum(self, needed: bool) -> tuple[list[Group], frozenset[int] | None]:
        """The groups that the fit's Hessian confounds, and the quantities on a boundary.

        The latter are None unless the Hessian is exact, and it has a ridge or they are `needed`.
        """
        fit, steps, covariance = self.fit, self.space.steps, self.covariance
        if fit is None or covariance is None or not (needed or covariance.confounded.any()):
            return [], None
        gradients = self.quantities.gradients(fit.points(None)[0])
        slopes = (gradients @ covariance.basis).T
        _, confounded, edge = _delta.from_slopes(slopes, covariance, fit.problem.dtype)
        # Only the likelihood's own exact Hessian settles what the data show.
        decisive = _is_mle(fit) and fit.problem.precision == "float64" and not fit.problem.random
        edge &= self.quantities.having(Role.PARAMETER)
        edges = frozenset(np.flatnonzero(edge).tolist()) if decisive else None
        if not covariance.confounded.any():
            return [], edges
        ridges = covariance.basis[:, covariance.confounded] * (~self.space.inner / steps)[:, None]
        flat = np.linalg.qr(ridges)[0]
        gradients = gradients * steps * confounded[:, None]
        rough = 1e-4 if fit.problem.dtype == np.float64 else 1e-2
        return _combinations.groups(self.quantities, gradients, flat, rough), edges

    def _without_effects(self, known: frozenset[int]) -> list[str]:
        """A sentence on what would be redundant in the model if every random effect were 0."""
        space, terms = self.space, self.space.terms
        if not self.random:
            return []
        space, likelihood = space.holding(space.inner, 0), [*terms.codes, *terms.unsimulated]
        nulls = _ranks.in_data(replace(space, inner=np.zeros_like(space.inner), sites=likelihood))
        shares = np.linalg.norm(nulls[0].basis(), axis=1) if nulls else np.zeros(1)
        if np.allclose(shares, shares.round()):  # Only the spreads have lost their effect.
            return []
        groups = self._groups(_ranks.in_model(nulls))
        members = _members(g for g in groups if not g.inactive and len(g.members) > 1) - known
        return [_BY_EFFECTS_ALONE.format(_listing(self._labels(members)))] if members else []

    def _products(self, nulls: list[NullSpace], groups: Sequence[Group]) -> list[Product]:
        """The estimable products that involve any of the groups."""
        if not groups or not nulls or not nulls[0].nullity:
            return []
        found = _combinations.products(self.quantities, nulls)
        return [one for one in found if any(self._involves(one, group) for group in groups)]

    def _on_the_boundary(self, groups: Sequence[Group]) -> list[Product]:
        """The products that are estimable with the fit's boundary values held there."""
        space, fit, covariance = self.space, self.fit, self.covariance
        if not groups or fit is None or covariance is None or not covariance.boundary.any():
            return []
        edges = np.abs(covariance.basis[:, covariance.boundary])
        held, point = (edges > 1e-3 * edges.max(0)).any(1) & ~space.inner, fit.points(None)[0]
        space = replace(space.holding(held, 2 * point), columns=space.columns[~held[space.columns]])
        return self._products(_ranks.in_data(space), groups)

    @cached_property
    def _uses(self) -> np.ndarray:
        """The coordinates on which each quantity depends."""
        return self.quantities.gradients(self.space.point()) != 0

    def _involves(self, product: Product, group: Group) -> bool:
        """Whether a product has a member of the group as a factor, or shares a coordinate."""
        if self.quantities.having(Role.PARAMETER)[product.factors].all():
            return bool(group.members & set(product.factors))
        uses = self._uses
        return bool((uses[product.factors].any(0) & uses[list(group.members)].any(0)).any())

    def _labels(self, members: Iterable[int]) -> list[str]:
        return [self.quantities.table["label"][i] for i in sorted(members)]

    def _sentences(
        self, groups: Sequence[Group], products: Sequence[Product], wording: "_Wording"
    ) -> list[str]:
        """The warnings for some confounded groups, with the products that can be estimated."""
        inactive = _members(group for group in groups if group.inactive or len(group.members) == 1)
        texts = [wording.inactive.format(_listing(self._labels(inactive)))] if inactive else []
        for group in (group for group in groups if not group.members <= inactive):
            labels = _listing(self._labels(group.members))
            if self.quantities.having(Role.COEFFICIENT)[list(group.members)].all():
                texts.append(wording.collinear.format(labels))
                continue
            own = [one.name(self.quantities) for one in products if self._involves(one, group)]
            own = list(dict.fromkeys(own))
            known = f" What can be estimated is {_listing(own, 3)}." if own else ""
            texts.append(wording.confounded.format(labels, known))
        return texts

    def _notes(self, found: bool, unclear: bool, cornered: frozenset[int]) -> Iterator[str]:
        """The limits of the examination, given whether it `found` a redundancy."""
        space, problem = self.space, self.space.terms.problem
        if self.random:
            yield (
                f"The random effects ({', '.join(self.random)}) were treated as known in this "
                "check. Any redundancy that it finds is real, but it can miss one that involves "
                "them, such as a standard deviation that the records cannot estimate. A fit by "
                "maximum likelihood warns of those."
            )
        left = ~space.inner
        left[space.columns] = False
        if sites := [name for name, part in problem.slices.items() if left[part].any()]:
            yield (
                f"Values of {_listing(sites)} were not examined, and are assumed to be estimable. "
                "They affect no single record, but only the distribution of random effects or a "
                "term of the likelihood for the whole data set."
            )
        if found and space.terms.unsimulated:
            yield (
                f"No other data could be simulated for {_listing(space.terms.unsimulated)}, so it "
                "is unknown whether more data would cure a redundancy that involves that part of "
                "the likelihood."
            )
        if unclear:
            yield (
                "Some parameters are so nearly redundant that the number which can be estimated "
                "is uncertain. Centre and scale the covariates, and check again."
            )
        if cornered:
            yield (
                f"The records are too few to separate {_listing(self._labels(cornered))} from "
                "other parameters. The fit gives such a value a single estimate only because that "
                "lies on the boundary of its range, so do not rely on it."
            )


class _Wording(NamedTuple):
    """The warning for values that have no effect, for coefficients, and for other groups."""

    inactive: str
    collinear: str
    confounded: str


_IN_MODEL = _Wording(
    "No data of this design could estimate {}: no record's probability depends on such a value. "
    "Remove it from the model, or fix it.",
    "No data with these covariates could estimate {} separately: the terms are collinear, so one "
    "can be worked out from the others. Drop one from the formula.",
    "No data of this design could estimate {} separately: the model is redundant.{} Do not "
    "report them singly: fix one, tie it to other parameters, or change the design.",
)
_IN_DATA = _Wording(
    "These data say nothing of {}, though others of this design could. Do not report such a "
    "value: fix it, or let it share a value with other occasions or groups.",
    "These data cannot estimate {} separately, though others of this design could. Drop a term "
    "from the formula.",
    "These data cannot estimate {} separately, though others of this design could.{} Look for "
    "occasions or groups with few detections, and pool them, or simplify the model.",
)
_BY_EFFECTS_ALONE = (
    "Without the random effects, no data of this design could estimate {} separately. If they are "
    "told apart at all, it is by the assumed distribution of the effects: do not rely on them."
)


def _members(groups: Iterable[Group]) -> frozenset[int]:
    return frozenset(member for group in groups for member in group.members)


def _within(group: Group, others: Iterable[Group]) -> int:
    """How many null directions the `others` have, counting those that overlap the group."""
    return sum(other.nullity for other in others if other.members & group.members)


def _merged(groups: Iterable[Group]) -> list[Group]:
    """The groups, with those that overlap as one, since they tell of the same directions."""
    merged: list[Group] = []
    for group in groups:
        near = [other for other in merged if other.members & group.members]
        nullity = max(group.nullity, _within(group, near))
        inactive = all(one.inactive for one in [group, *near])
        merged = [other for other in merged if other not in near]
        merged.append(Group(_members([group, *near]), nullity, inactive))
    return sorted(merged, key=lambda group: min(group.members))


def _listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence. They may hold commas themselves."""
    if len(labels) > most:
        labels = [*labels[:most], f"{len(labels) - most} more"]
    comma = "; " if any("," in text for text in labels) else ", "
    return " and ".join(filter(None, [comma.join(labels[:-1]), labels[-1]]))
