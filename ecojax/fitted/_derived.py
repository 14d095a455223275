"""Any function of the parameters, with its uncertainty."""

from collections.abc import Callable, Mapping
from functools import partial
from operator import itemgetter
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, PyTree, trace_function
from ecojax.inference.density._problem import label
from ecojax.inference.intervals import _delta, _limits
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._prediction import Prediction, PredictionRows
from ecojax.models._quantities import COLUMNS, describe_draws
from ecojax.models.problem._interface import ModelProblem

#: The rows to predict for: a frame or a mapping of columns.
NewData: TypeAlias = pd.DataFrame | Mapping[str, object] | None
#: A user's function of the sites, which gives a number, an array or a mapping of those.
SiteFunction = Callable[["SiteValues"], Any]


class SiteValues(dict[str, Array]):
    """The value of each site, as a function that is being derived sees them."""

    def __init__(
        self,
        values: Mapping[str, Array],
        problem: ModelProblem,
        on_link_scale: Callable[[PredictionRows], Array] | None = None,
    ) -> None:
        """`on_link_scale` stands in for the exact predictors of some rows."""
        super().__init__(values)
        self._problem, self._on_link_scale = problem, on_link_scale
        #: Whether a prediction was made whose link may not be linear in the coordinates.
        self._curved = False

    def __missing__(self, name: str) -> Array:
        raise ValueError(f"The model has no site {name!r}. It has {', '.join(self)}.")

    def predict(
        self, parameter: str, newdata: NewData = None, *, population: bool = False
    ) -> Array:
        """A ready model's parameter on its natural scale, for the rows that `predict` gives."""
        if not self._problem.predictors:
            raise ValueError("Only a ready model can predict. Use its sites by name.")
        predictor = self._problem.predictor(parameter)
        prediction = Prediction.of(predictor, newdata, population)
        rows = prediction.rows(np.arange(len(prediction.index)))
        eta = self._on_link_scale(rows) if self._on_link_scale else rows.on_link_scale(self)
        self._curved |= rows.link == "multinomial logit" and rows.chosen.shape[1] > 2
        self._curved |= self._problem.has_own_priors
        return jnp.exp(eta) if predictor.grid.link == "log" else jax.nn.sigmoid(eta)


def frozen(problem: ModelProblem, function: SiteFunction) -> tuple[PointFunction, list[str]]:
    """The function's results as one vector, named "value", of a point; and a label for each."""
    values = problem.values.traced

    def sites(point: Array, inputs: PyTree) -> SiteValues:
        return SiteValues(values.code.function(point, inputs), problem)

    return _freeze(problem, function, sites, values.inputs)


def _freeze(
    problem: ModelProblem,
    function: SiteFunction,
    sites: Callable[[Array, PyTree], SiteValues],
    inputs: PyTree,
) -> tuple[PointFunction, list[str]]:
    """As `frozen`, where ``sites(point, inputs)`` gives the values that the function sees."""
    labels = list[str]()

    def flat(point: Array, inputs: PyTree) -> dict[str, Array]:
        result = function(sites(point, inputs))
        named = result if isinstance(result, Mapping) else {"value": result}
        arrays = {str(name): jnp.asarray(value, point.dtype) for name, value in named.items()}
        labels[:] = [label(k, i) for k, array in arrays.items() for i in np.ndindex(array.shape)]
        return {"value": jnp.concatenate([array.ravel() for array in arrays.values()])}

    try:
        return trace_function(flat, problem.blank, inputs), labels
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "The function must use jax.numpy in place of numpy or math, and jnp.where in place "
            f"of `if`. JAX says: {str(error).splitlines()[0]}"
        ) from error


def at_maximum(
    problem: ModelProblem,
    function: SiteFunction,
    maximum: LocalMaximum,
    level: float,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `derive` for a point estimate, and its labels.

    `summary` takes a ready model's random effects to be normal, and `predict` a parameter's link.
    So that one quantity has one interval, both are made linear in the coordinates here too.
    """
    values, point, traced = problem.values.traced, maximum.result.point, list[SiteValues]()
    effects = [name for name in problem.random if problem.is_effect(name)]

    def sites(point: Array, inputs: PyTree, *, linear_links: bool = False) -> SiteValues:
        def exact(point: Array) -> dict[str, Array]:
            return dict(values.code.function(point, inputs[0]))

        def linearized(of: Callable[[dict[str, Array]], Array]) -> Array:
            value, change = jax.jvp(lambda at: of(exact(at)), (inputs[1],), (point - inputs[1],))
            return jnp.where(jnp.isinf(value), value, value + change)

        found = exact(point) | {name: linearized(itemgetter(name)) for name in effects}
        links = (lambda rows: linearized(rows.on_link_scale)) if linear_links else None
        traced.append(SiteValues(found, problem, links))
        return traced[-1]

    inputs, covariance = (values.inputs, point.astype(problem.dtype)), maximum.covariance
    main, labels = _freeze(problem, function, sites, inputs)
    delta = _delta.delta_method(main, point, covariance)
    estimate, error = delta.estimates["value"], delta.standard_errors["value"]
    limits = (error, error)
    if covariance is not None:
        linear, known = None, ~np.isnan(error)
        if traced[0]._curved:
            linear = _freeze(problem, function, partial(sites, linear_links=True), inputs)[0]
        limits = _limits.interval(
            main, point, covariance, "value", level, wanted=known, linearized=linear
        )
    return pd.DataFrame(np.array([estimate, error, *limits], float).T, columns=COLUMNS), labels


def over_draws(function: PointFunction, points: np.ndarray, level: float) -> pd.DataFrame:
    """The table of `derive` for a function from `frozen`, over draws of the point."""
    draws = _evaluation.at_each(function, points, ("value",))["value"].astype(float)
    return pd.DataFrame(describe_draws(draws, level), columns=COLUMNS)
