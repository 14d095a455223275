"""A ready model's score residuals: how strongly each record pulls a parameter up or down.

A row's residual is the slope of its log-likelihood in an amount that is added to one formula in all
the row's cells. For occupancy it is the chance that the site is occupied given its record, less
that chance beforehand. If the model is right, residuals have mean 0 and rows are independent.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import trace_function
from ecojax.models._model import Arrays
from ecojax.models.problem._term_by_term import RowProblem


def score_residuals(problem: RowProblem, points: np.ndarray) -> dict[str, np.ndarray]:
    """For each parameter that has a formula, each counted row's residual, as a mean over points."""
    ready, coefficients = problem.ready, problem.coefficients
    if ready._family.global_rows() is not None:
        raise ValueError(
            f"The likelihood has a term for the number of {ready._family.unit}s seen, which "
            "belongs to no row, so the rows have no residuals of their own to test."
        )
    if ready._family.whole_likelihood() is not None:
        raise ValueError(
            f"The {ready._family.unit}s of this model share their linear predictors, so they have "
            "no residuals of their own to test."
        )
    names = [
        name
        for name, one in ready._predictors.items()
        if one.design is not None and not one.scalar and not one.implied
    ]

    def log_likelihood(shifts: Arrays, point: Array, rows: Arrays, arrays: list[Array]) -> Array:
        cells = dict(rows["cells"])
        for name, shift in shifts.items():
            shift = shift.reshape(-1, *(1,) * (ready._predictors[name].fixed_at.ndim - 1))
            offset = cells[name]["offset"]
            cells[name] = cells[name] | {"offset": shift if offset is None else offset + shift}
        values = {name: site["value"] for name, site in coefficients.at(point, arrays).items()}
        tables = coefficients.data.arguments(arrays)["tables"]
        with deferred_checks():
            distribution = problem.distribution(values, rows | {"cells": cells}, tables)
            return distribution.log_prob(rows["y"]).sum()

    def slopes(point: Array, data: tuple[list[Array], Arrays]) -> Arrays:
        arrays, rows = data
        shifts = dict.fromkeys(names, jnp.zeros(len(rows["y"]), point.dtype))
        return jax.grad(log_likelihood)(shifts, point, rows, arrays)

    means = {name: np.zeros(len(ready._y)) for name in names}
    with problem.context():
        # Copies, because JAX remembers a NumPy array in the precision of its first use.
        rows = jax.tree.map(lambda a: jnp.asarray(a.copy()), ready._rows(ready._y, unknowns=False))
        key = coefficients.key and (coefficients.key, "score residuals", tuple(names))
        data = coefficients.data.arrays, rows
        function = trace_function(slopes, coefficients.blank, data, key=key)
        for point in points.astype(problem.dtype):
            for name, slope in _evaluation.call(function, point).items():
                means[name] += np.asarray(slope, float) / len(points)
    return means
