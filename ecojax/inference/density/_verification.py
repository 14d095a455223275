"""Checking a fit against the model as it is written, and fitting again if they differ.

Reused compiled code, a trace sliced into rows and the likelihoods without underflow protection
are shortcuts that stand in for a hand-written model. Here plain NumPyro runs the model itself,
whole and operation by operation.
"""

import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import MixtureGeneral, MixtureSameFamily
from numpyro.infer.util import compute_log_probs

from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.density import _sites
from ecojax.inference.density._checks import fault_at
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Site, Target
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.inference.optimize._starts import NoStartError
from ecojax.kernels._scaling import Scaling

T = TypeVar("T")
P = TypeVar("P", bound=Problem)

_LOG = logging.getLogger("ecojax")
# Relative tolerances of a value and of a derivative, by the bytes of a number.
_TOLERANCES = {8: (1e-9, 1e-7), 4: (2e-5, 2e-3)}
# Without shortcuts, only a difference this many times as large is more than rounding.
_LENIENCE = 100


class MismatchError(ValueError):
    """A shortcut does not compute what the model does."""


class Reference(NamedTuple):
    """What plain NumPyro gives at a point."""

    #: The negative log density that a fitter works on, and its derivative along a direction.
    value: float
    slope: float
    log_likelihood: float
    #: The sum of the sizes of the density's terms, which sets the scale of rounding errors.
    magnitude: float
    #: The parameters and the deterministic sites.
    values: dict[str, np.ndarray]


def with_fallback(problem: P, fit: Callable[[P], T]) -> T:
    """``fit(problem)``, or if that raises, the same for the problem without shortcuts.

    `fit` must call `verify`. A fault of the model's own is raised by the second attempt.
    """
    if problem.trusted or problem.placement.distributed:
        return fit(problem)
    problem.check_divisible()
    try:
        with problem.context():
            return fit(problem)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        if _is_the_models_own(problem, error):
            raise
        _LOG.info("Fitting again without shortcuts, after %s: %s", type(error).__name__, error)
    plain = problem.without_shortcuts()
    with plain.context():
        return fit(plain)


def _is_the_models_own(problem: Problem, error: Exception) -> bool:
    """Whether a fit found no start, at a point where the model as written fails too."""
    if not isinstance(error, NoStartError) or error.point is None or problem.random:
        return False
    with problem.context():
        return bool(fault_at(problem, error.point, "likelihood"))


def verify(
    problem: Problem,
    target: Target,
    results: Sequence[OptimizerResult],
    *,
    values: Mapping[str, np.ndarray] | None = None,
    log_likelihood: float | None = None,
    arrays: list[Array] | None = None,
) -> list[str]:
    """Compare the objective's values and gradients in `results` with the model as it is written.

    `values` and `log_likelihood` are what the fit reports at the first result, and `arrays` replace
    the problem's data. A difference raises `MismatchError`. If the problem takes no shortcuts, it
    is the model's own doing, and the result is a warning for the user.
    """
    if problem.trusted:
        return []
    if problem.placement.distributed:
        _verify_own_rows(problem, target, results[0].point)
        return []
    direction = np.random.default_rng(0).normal(size=problem.size)
    for result in results:
        attempt = partial(_reference, problem, target, result.point, direction, arrays)
        if problem.shortcuts:
            found = with_retry(attempt, lambda found: np.isfinite(found.value + found.slope))
        else:
            found = attempt(Scaling.PROTECTED)
        difference = _difference(problem, result, direction, found, values or {}, log_likelihood)
        if difference and problem.shortcuts:
            raise MismatchError(difference)
        if difference:
            return [
                f"The fit may be wrong, because the model does not give the same numbers each time "
                f"it is run: {difference}. Remove random numbers and changing state from it, and "
                "if it is badly conditioned, use float64 and standardise the covariates."
            ]
        values, log_likelihood = None, None
    return []


def _reference(
    problem: Problem,
    target: Target,
    point: Point,
    direction: np.ndarray,
    arrays: list[Array] | None,
    scaling: Scaling,
) -> Reference:
    """Run the model under NumPyro's `compute_log_probs`, at the values that a point stands for."""
    arguments = problem.data.arguments(problem.data.arrays if arrays is None else arrays)
    # No code of the user's ever sees an unscaled likelihood here.
    model = Scaling.PROTECTED.applied()(handlers.seed(problem.model, 0))

    def objective(point: Array) -> tuple[Array, object]:
        own = problem.at(point, arrays)
        placed = {site["name"]: site for site in _sites.parameters(own)}
        # NumPyro hands out values in the order in which a scan runs.
        given = {
            name: site["value"][::-1] if site.get("infer", {}).get("reversed") else site["value"]
            for name, site in placed.items()
        }
        runs_users_code = any(map(_runs_users_code, own.values()))
        with (Scaling.PROTECTED if runs_users_code else scaling).applied():
            terms, trace = compute_log_probs(model, (), arguments, given, sum_log_prob=False)
        observed = [name for name in terms if trace[name]["is_observed"]]
        counted = [*observed, *problem.random] if target == "likelihood" else list(terms)
        moved = placed if target == "posterior" else {name: placed[name] for name in problem.random}
        sums = {name: jnp.sum(terms[name]) for name in counted}
        total = sum(sums.values(), _sites.log_jacobian(moved))
        shown = {name: trace[name]["value"] for name in problem.shapes}
        return -total, (sum(sums[name] for name in observed), [terms[n] for n in counted], shown)

    at, along = (jnp.asarray(np.asarray(array, problem.dtype)) for array in (point, direction))
    with warnings.catch_warnings(), deferred_checks():
        warnings.simplefilter("ignore")
        try:
            value, slope, others = jax.jvp(objective, (at,), (along,), has_aux=True)
        except TypeError:  # A `custom_vjp` has no forward derivative.
            (value, others), gradient = jax.value_and_grad(objective, has_aux=True)(at)
            slope = np.asarray(gradient, float) @ direction
    log_likelihood, terms, shown = others
    magnitude = sum(np.abs(np.asarray(one)).sum(dtype=float) for one in terms)
    values = {name: np.asarray(one, float) for name, one in shown.items()}
    return Reference(float(value), float(slope), float(log_likelihood), float(magnitude), values)


def _runs_users_code(site: Site) -> bool:
    """Whether a site's `log_prob` may call ecojax's likelihoods by way of other code."""
    if site["type"] != "sample":
        return False
    distribution = _sites.unwrap(site)[0]
    if isinstance(distribution, RecordDistribution):
        return not distribution._is_stock
    is_numpyros = type(distribution).__module__.startswith("numpyro.")
    return not is_numpyros or isinstance(distribution, MixtureSameFamily | MixtureGeneral)


def _difference(
    problem: Problem,
    result: OptimizerResult,
    direction: np.ndarray,
    found: Reference,
    values: Mapping[str, np.ndarray],
    log_likelihood: float | None,
) -> str:
    """The first figure of a fit that differs from the reference, in words, or nothing."""
    lenience = 1 if problem.shortcuts else _LENIENCE
    of_value, of_slope = (lenience * one for one in _TOLERANCES[problem.dtype.itemsize])
    scale = 1 + found.magnitude
    if not np.isfinite(found.value):
        if np.isfinite(result.value):
            return f"the log density is {-result.value:.10g}, where NumPyro gives {-found.value}"
        return ""
    figures = [("the log density", -float(result.value), -found.value, of_value * scale)]
    if log_likelihood is not None:
        figures += [("the log-likelihood", log_likelihood, found.log_likelihood, of_value * scale)]
    # Where a derivative does not exist, its forward and reverse modes need not agree on that.
    if np.isfinite(result.gradient).all() and np.isfinite(found.slope):
        gradient = np.asarray(result.gradient, float)
        slack = of_slope * (scale + np.abs(gradient) @ np.abs(direction))
        figures += [("a derivative", gradient @ direction, found.slope, slack)]
    for what, ours, theirs, slack in figures:
        if not abs(ours - theirs) <= slack:
            return f"{what} is {ours:.10g}, where NumPyro gives {theirs:.10g}"
    for name, value in values.items():
        expected = found.values[name]
        slack = of_slope * np.abs(expected[np.isfinite(expected)]).max(initial=1)
        if not np.allclose(value, expected, 0, slack, equal_nan=True):
            return f"`{name}` is not what NumPyro gives"
    return ""


def _verify_own_rows(problem: Problem, target: Target, point: Point) -> None:
    """Across processes each checks its own rows. None has them all, so there is no fallback."""
    local = problem.on_one_device()
    with problem.placement.together():
        try:
            verify(local, target, [local.objective(target).evaluate(point)])
        except MismatchError as error:
            raise ValueError(
                f"The model cannot be split among processes: by rows, {error}. Fit it in one."
            ) from None
