"""How a family declares its derived quantities, whose tables `fitted/` works out.

`Family.quantities` gives each by name. With the user's options it becomes an *estimand*: the
labelled values to estimate, which are of one of five kinds.

| kind | its values are | for example |
|---|---|---|
| `RowEstimand` | a function of some parameters in each row of covariates | life expectancy |
| `SiteEstimand` | any function of the parameters | a superpopulation |
| `TotalEstimand` | a function of sums over the records, which vary by chance too | sites occupied |
| `EmpiricalEstimand` | the same, with a variance from the spread between clusters | density |
| `SampledEstimand` | sums of hidden states that are known only from samples | richness |
"""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from jax import Array
from scipy.special import logit, ndtri, stdtrit

from ecojax.data._places import listing, variation
from ecojax.data._records import Records
from ecojax.models._options import spelled
from ecojax.models._prediction import crossed_index
from ecojax.models._row_quantities import Formulas, RowEstimand, RowQuantity
from ecojax.models.terms._predictor import Predictor

COLUMNS = ["estimate", "se", "lower", "upper"]
_MOST_GROUPS = 50


class Scale(NamedTuple):
    """The range of a quantity, which shapes an interval that is made from its standard error.

    That is logit-normal for a share, and otherwise log-normal in the excess over `least`.
    """

    #: For a count, the part that was seen. It is -inf for a number of either sign.
    least: np.ndarray | float = 0.0
    most: np.ndarray | float = np.inf
    share: bool = False

    def moved(self, estimate: np.ndarray, se: np.ndarray, change: Any, xp: ModuleType = np) -> Any:
        """The value that stands for ``estimate + change`` under the normal approximation."""
        with np.errstate(all="ignore"):
            if np.all(np.isneginf(self.least)):
                return estimate + change
            certain = se == 0
            if self.share:
                rate = np.where(certain, 0, 1 / (estimate * (1 - estimate)))
                return 1 / (1 + xp.exp(-logit(np.clip(estimate, 0, 1)) - rate * change))
            excess = np.maximum(estimate - self.least, 1e-100)
            rate = np.where(certain, 0, np.sqrt(np.log1p((se / excess) ** 2)) / se)
            return xp.minimum(self.least + excess * xp.exp(rate * change), self.most)

    def describe(
        self, estimate: np.ndarray, se: np.ndarray, level: float, freedom: np.ndarray | None = None
    ) -> np.ndarray:
        """The `COLUMNS` of estimates with these standard errors, and any degrees of `freedom`."""
        tail = 0.5 + level / 2
        quantile = ndtri(tail) if freedom is None else stdtrit(freedom, tail)
        limits = self.moved(estimate, se, quantile * np.array([-se, se]))
        return np.c_[estimate, se, np.where(se == 0, estimate, limits).T]


class Groups(NamedTuple):
    """The split of a data set's counted rows by a covariate, or all of them as one group."""

    #: The group of each row, or -1 for none.
    codes: np.ndarray
    #: The covariate's value in each group, under its name. None if there is no split.
    labels: pd.Index | None = None

    @classmethod
    def of(cls, data: Records, y: np.ndarray, by: object, unit: str) -> Self:
        """By the covariate `by`, which may have gaps only where the records `y` are all dropped."""
        if data._processes > 1:
            raise ValueError("A derived quantity of the records needs all the rows in one process.")
        if by is None:
            return cls(np.zeros(len(y), int))
        variable = data._variables.get(spelled(str(by), data._variables))
        refusal = f"`by` must name a covariate with one value for every {unit}, not {by!r}"
        if variable is None or variable.values[0].size > 1:
            change = "" if variable is None else variation(data, variable)
            raise ValueError(f"{refusal}: {change}." if change else f"{refusal}.")
        gaps = np.isnan(variable.values)
        gaps = gaps & ~np.isnan(y).reshape(len(y), -1).all(1).reshape(-1, *gaps.shape[1:])
        if gaps.any():
            raise ValueError(f"{refusal}: it is missing at {listing(data, gaps)}.")
        codes, values = pd.factorize(np.broadcast_to(variable.values.ravel(), len(y)), sort=True)
        if len(values) > _MOST_GROUPS:
            raise ValueError(
                f"`{by}` has {len(values):,} values, and `by` takes {_MOST_GROUPS} at most."
            )
        labels = values if variable.levels is None else [variable.levels[int(v)] for v in values]
        return cls(codes, pd.Index(labels, name=by))

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def members(self) -> np.ndarray:
        """By group and row, whether the row is in the group."""
        return self.codes == np.arange(self.size)[:, None]

    def table_index(self, within: pd.Index | None) -> pd.Index:
        """Of a table with these rows for each group, or one."""
        if self.labels is None:
            return pd.RangeIndex(1) if within is None else within
        return self.labels if within is None else crossed_index(self.labels, within)


class Moments(NamedTuple):
    """Estimates of some totals over the records of each of several sets of rows."""

    #: Shaped (sets, totals).
    estimate: Array
    #: That of their errors if the parameters were known, shaped (sets, totals, totals).
    covariance: Array
    #: If the same records estimate the parameters, an array whose gradient is the covariance of
    #: those errors with the score.
    shared: Array | None = None


class Totals(Protocol):
    """A family's one set of totals, such as its animals by occasion and state."""

    def __call__(self, values: Mapping[str, Array], members: np.ndarray, serial: bool) -> Moments:
        """At the sites' `values`, for the sets whose `members` are marked among the rows.

        Covariances between times, which cost more, may be left at 0 unless `serial`.
        """


class StateSum(NamedTuple):
    """How to draw a quantity through the hidden states."""

    #: From states shaped (draws, animals or sites, ...), its values shaped (draws, values).
    of_states: Callable[[np.ndarray], np.ndarray] | None
    num: int
    seed: int
    #: From the sites' draws, a part that is added for what has no row, such as species never seen.
    of_values: Callable[[Mapping[str, np.ndarray]], np.ndarray] | None = None


class Estimates(Protocol):
    """What a family's own code may ask of a point estimate or a posterior. See `Fitted`."""

    @property
    def c_hat(self) -> float: ...

    def table(self, estimand: "Estimand", level: float) -> pd.DataFrame: ...

    def state_probs(self) -> np.ndarray: ...

    def sample_state_probs(self, num: int, rng: np.random.Generator) -> Iterator[np.ndarray]: ...

    def sample_values(self, num: int, rng: np.random.Generator) -> dict[str, np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class SiteEstimand:
    """A function of the sites' values, whose table is that of `derive`."""

    index: pd.Index
    scale: Scale
    function: Callable[[Any], Array]
    #: Further columns of its table.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: Whether a maximum of the likelihood takes the limits from each value's profile. The values
    #: must then range from the scale's `least` upwards.
    profiled: bool = False


@dataclass(frozen=True, eq=False)
class TotalEstimand:
    """A function of each group's `totals`. Its variance includes theirs at known parameters."""

    index: pd.Index
    scale: Scale
    groups: Groups
    totals: Totals
    #: From a group's totals to its values.
    function: Callable[[Array], Array]
    #: Whether a value depends on the totals of more than one time.
    serial: bool = False
    #: If given, a posterior draws the values this way.
    sampled: StateSum | None = None
    #: Further columns of its table.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: If given, each group has one value, and the table's rows are this matrix times those.
    weights: np.ndarray | None = None
    #: A key for the region that some of its totals are for, if any are. The rest are the same in
    #: every region.
    scope: Hashable = None


def common_totals(estimands: Sequence[TotalEstimand]) -> Totals:
    """The totals of which each of the estimands is a function."""
    scoped = {one.scope: one for one in estimands if one.scope is not None}
    if len(scoped) > 1:
        raise ValueError(
            "The function uses the realized numbers in several regions, whose covariance is not "
            "known. Use one region at a time, or the expected numbers."
        )
    return next(iter(scoped.values()), estimands[0]).totals


class EmpiricalMoments(NamedTuple):
    """Estimates of some values, and their errors if the parameters were known."""

    estimate: Array
    #: Shaped (values, clusters). Its product with its transpose is the errors' covariance.
    deviations: Array
    #: The degrees of freedom of each value's variance.
    freedom: Array


@dataclass(frozen=True, eq=False)
class EmpiricalEstimand:
    """Totals whose variance at known parameters is found from the spread between `clusters`.

    Its limits are from Student's t, with Satterthwaite's degrees of freedom. A family's totals are
    all of this kind, or none.
    """

    index: pd.Index
    scale: Scale
    #: From the sites' values, and for a resample the times that each cluster was drawn.
    moments: Callable[[Mapping[str, Array], Array | None], EmpiricalMoments]
    #: The degrees of freedom of the parameters' part of the variance.
    freedom: float
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    sampled: None = None


@dataclass(frozen=True, eq=False)
class SampledEstimand:
    """Sums of hidden states, which even a point estimate takes over draws of its parameters."""

    index: pd.Index
    scale: Scale
    #: From the estimates and a level, an array of the `COLUMNS`.
    describe: Callable[[Estimates, float], np.ndarray]
    sampled: StateSum
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)


#: The totals whose errors are taken to be normal on their scale.
NormalEstimand: TypeAlias = TotalEstimand | EmpiricalEstimand
Estimand: TypeAlias = RowEstimand | SiteEstimand | NormalEstimand | SampledEstimand


class DerivedQuantity(NamedTuple):
    """A derived quantity, such as abundance, which results, reports and the command line offer."""

    #: `estimand(model, by=None, **options)`. Once it is `bound`, it takes the options alone.
    estimand: Callable[..., Estimand]
    #: Whether a report shows it.
    reported: bool = False
    #: Whether it is a number of animals whose interval `check` should look at.
    checked: bool = False
    #: For one that can be predicted for new data, what it is in each row.
    rows: RowQuantity | None = None
    #: If its rows are not its parameter's: that parameter with the variables and cells to plot.
    plotted: Callable[[Predictor], Predictor] | None = None
    #: From a plot's `newdata`, the settings that each have panels of their own.
    panels: Callable[[pd.DataFrame], list[pd.DataFrame]] | None = None

    @classmethod
    def by_row(cls, rows: RowQuantity) -> Self:
        """One that has the rows and the options of `predict`."""
        return cls(rows.estimand, rows=rows)

    def bound(self, model: object, formulas: Formulas) -> Self:
        """For one `ReadyModel`, whose problem is `formulas`."""
        return self._replace(estimand=partial(self.estimand, formulas if self.rows else model))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters of which it is a function in each row, if it is one."""
        return self.rows.parameters if self.rows else ()

    def predictors(self, formulas: Formulas) -> list[Predictor]:
        """Those of its `parameters`, with the variables that its rows have."""
        own = [formulas.predictor(name) for name in self.parameters]
        return list(map(self.plotted, own)) if self.plotted else own

    @property
    def options(self) -> list[str]:
        """Those that a user can give, once it is bound."""
        hidden = ["layout", *([] if self.rows and self.rows.cumulative else ["visits"])]
        return [name for name in inspect.signature(self.estimand).parameters if name not in hidden]

    def asked(self, name: str, options: Mapping[str, object], **own: object) -> Estimand:
        """The estimand for a user's `options`, of which it refuses any that it lacks."""
        if wrong := [key for key in options if key not in self.options]:
            raise ValueError(
                f"`{name}` takes no `{wrong[0]}`. Its options: {', '.join(self.options) or 'none'}."
            )
        return self.estimand(**options, **own)


def growth(sizes: Array, lengths: np.ndarray) -> Array:
    """The factor by which each size on the last axis changes to the next, per unit of time."""
    return (sizes[..., 1:] / sizes[..., :-1]) ** (1 / lengths)
