"""What a user's function of the parameters sees in `derive`, and that function traced."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.inference.compile._function import PointFunction, PyTree, trace_function
from ecojax.inference.density._problem import label
from ecojax.models._quantities import (
    DerivedQuantity,
    EmpiricalEstimand,
    Estimand,
    NormalEstimand,
    SampledEstimand,
    SiteEstimand,
    TotalEstimand,
)
from ecojax.models._row_quantities import QuantityRows, RowEstimand
from ecojax.models.problem._interface import ModelProblem

#: The rows to predict for: a frame, a mapping of columns, or an xarray Dataset.
NewData: TypeAlias = pd.DataFrame | Mapping[Any, object] | None
#: A user's function of the sites, which gives a number, an array or a mapping of those.
SiteFunction = Callable[["SiteValues"], Any]
#: A quantity that is more than a function of the parameters, and its name and options.
Total: TypeAlias = NormalEstimand | SampledEstimand
TotalKey: TypeAlias = tuple[str, object]


class NoSuchQuantity(ValueError, AttributeError):
    """Bad input, which libraries that probe an object for attributes must see as their absence."""


class SiteValues(dict[str, Array]):
    """The value of each site, as a function that is being derived sees them.

    It also has `predict` and a method for each derived quantity, which give the column `estimate`
    of the result's own method as a vector.
    """

    def __init__(
        self,
        values: Mapping[str, Array],
        problem: ModelProblem,
        on_link_scale: Callable[[QuantityRows], Array] | None = None,
        totals: Callable[[TotalKey, Total], Array] | None = None,
    ) -> None:
        """`on_link_scale` stands in for the exact links of some rows, and `totals` gives those."""
        super().__init__(values)
        self._problem, self._on_link_scale, self._totals = problem, on_link_scale, totals
        #: Whether a prediction was made whose link may not be linear in the coordinates.
        self._curved = False

    def __missing__(self, name: str) -> Array:
        raise ValueError(f"The model has no site {name!r}. It has {', '.join(self)}.")

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return partial(self._quantity, name, self._problem.quantity(name))
        except ValueError as error:
            raise NoSuchQuantity(f"Cannot use values.{name}. {error}") from None

    def predict(self, parameter: str, newdata: NewData = None, **options: object) -> Array:
        """A ready model's parameter on its natural scale, for the rows that `predict` gives."""
        if not self._problem.predictors:
            raise ValueError("Only a ready model can predict. Use its sites by name.")
        return self._quantity("predict", self._problem.prediction(parameter), newdata, **options)

    def _quantity(
        self, name: str, quantity: DerivedQuantity, newdata: NewData = None, **options: object
    ) -> Array:
        estimand = quantity.asked(name, options | ({} if newdata is None else {"newdata": newdata}))
        given = sorted((key, repr(value)) for key, value in options.items() if value is not None)
        scope = estimand.scope if isinstance(estimand, TotalEstimand) else None
        return self._estimate(estimand, (name, (*given, scope)))

    def _estimate(self, estimand: Estimand, key: TotalKey = ("", None)) -> Array:
        if isinstance(estimand, RowEstimand):
            return self._in_rows(estimand)
        if isinstance(estimand, SiteEstimand):
            return estimand.function(self)
        if self._totals is None:
            resampled = isinstance(estimand, EmpiricalEstimand) and not self._problem.random
            raise ValueError(
                f"`{key[0]}` depends on the records as well as on the parameters, so only the "
                "`derive` of a fit or a posterior can use it"
                + (", or a nonparametric bootstrap." if resampled else ".")
            )
        return self._totals(key, estimand)

    def _in_rows(self, estimand: RowEstimand) -> Array:
        values = jnp.full(len(estimand.index), jnp.nan)
        for rows in estimand.parts(len(estimand.index)):
            eta = self._on_link_scale(rows) if self._on_link_scale else rows.on_link_scale(self)
            self._curved |= rows.is_curved or self._problem.has_own_priors
            found = rows.natural(eta, jnp)
            values = found if len(rows) == len(values) else values.at[estimand.known].set(found)
        return values


def as_function(what: SiteFunction | Estimand) -> SiteFunction:
    """A user's function as it is, or one that gives an estimand's values."""
    return partial(SiteValues._estimate, estimand=what) if isinstance(what, Estimand) else what


def frozen(problem: ModelProblem, function: SiteFunction) -> tuple[PointFunction, list[str]]:
    """The function's results as one vector, named "value", of a point; and a label for each."""
    values = problem.values.traced

    def sites(point: Array, inputs: PyTree) -> SiteValues:
        return SiteValues(values.code.function(point, inputs), problem)

    return freeze(function, sites, problem.blank, values.inputs)


def freeze(
    function: SiteFunction,
    sites: Callable[[Array, PyTree], SiteValues],
    blank: PyTree,
    inputs: PyTree,
) -> tuple[PointFunction, list[str]]:
    """As `frozen`, for points like `blank`, where ``sites(point, inputs)`` is what it sees."""
    labels = list[str]()

    def flat(point: Array, inputs: PyTree) -> dict[str, Array]:
        result = function(sites(point, inputs))
        named = result if isinstance(result, Mapping) else {"value": result}
        arrays = {str(name): jnp.asarray(value, point.dtype) for name, value in named.items()}
        labels[:] = [label(k, i) for k, array in arrays.items() for i in np.ndindex(array.shape)]
        return {"value": jnp.concatenate([array.ravel() for array in arrays.values()])}

    with _traceable():
        return trace_function(flat, blank, inputs), labels


def totals_used(problem: ModelProblem, function: SiteFunction) -> dict[TotalKey, Total]:
    """The totals that a function asks for, found by a run on arrays that have only shapes."""
    found: dict[TotalKey, Total] = {}
    if all(quantity.rows for quantity in problem.quantities.values()):
        return found

    def note(key: TotalKey, estimand: Total, point: Array) -> Array:
        return jnp.full(len(found.setdefault(key, estimand).index), point.sum())

    def run(point: Array, inputs: PyTree) -> None:
        sites = values.code.function(point, inputs)
        function(SiteValues(sites, problem, totals=partial(note, point=point)))

    values = problem.values.traced
    with _traceable():
        jax.eval_shape(run, problem.blank, values.inputs)
    return found


@contextmanager
def _traceable() -> Iterator[None]:
    """Explain the error of a function that JAX cannot trace."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "The function must use jax.numpy in place of numpy or math, and jnp.where in place "
            f"of `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error
