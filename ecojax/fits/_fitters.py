"""The fitters that maximise, the likelihood at chosen values, and `load`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpyro.distributions.transforms import Transform

from ecojax.fits._fit import Fit
from ecojax.fits._posterior import Posterior
from ecojax.fitted._estimation import ModelFunction, Values, estimate, likelihood_at
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.inference.compile._placement import DeviceOption, DevicesOption, Placement
from ecojax.inference.density import _checks, _conditioned, _sites
from ecojax.inference.density._problem import Point, Precision
from ecojax.inference.density._verification import verify, with_fallback
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of
from ecojax.storage._saving import read

if TYPE_CHECKING:
    import optax


def fit_mle(
    model: ModelFunction,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 20_000,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
    device: DeviceOption = None,
    devices: DevicesOption = None,
    batch_size: int | None = None,
) -> Fit:
    """Maximise the likelihood of a NumPyro model. Priors give only each parameter's support.

    Args:
        model: a ready model, or a NumPyro model function with continuous parameters.
        data: the function's keyword arguments. Arrays and numeric pandas objects are traced.
        seed: the seed of the random starts.
        starts: how many starts to try, or a list of them, each like `init`. The first of a
            number of starts is `init`, and the others are random.
        init: starting values by parameter, on their own scale. Others start in the middle of
            their support.
        optimizer: an optax optimiser, in place of L-BFGS.
        max_steps: the most steps from one start.
        random: the sites of a hand-written model to integrate out, under their own distributions.
            A ready model's random effects always are.
        quadrature: the nodes of adaptive Gauss-Hermite quadrature, for a single scalar random
            effect. One node is Laplace's method.
        precision: "float64" or "float32", whatever JAX's own setting.
        device: where to run: "cpu", "gpu", "gpu:1" or a JAX device. By default, JAX's own choice.
        devices: several devices that share the rows: a list, a number, or "all". Under
            `jax.distributed`, each process passes only its own rows.
        batch_size: descend on shuffled batches of this many rows, which visit the device in turn,
            with `optimizer` or else Adam. Exact passes over all batches then finish the fit.

    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     chance = numpyro.sample("chance", dist.Uniform())
    ...     numpyro.sample("y", dist.Binomial(10, chance), obs=y)
    >>> print(fit_mle(model, {"y": np.array([2, 4])}).estimates["chance"].round(6))
    0.3
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    _integrate(problem, random, quadrature)
    found = estimate(problem, "likelihood", seed, starts, init, optimizer, max_steps)
    return Fit._of(found)._announced()


def fit_map(
    model: ModelFunction,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 20_000,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
    device: DeviceOption = None,
    devices: DevicesOption = None,
    batch_size: int | None = None,
) -> Fit:
    """Find the posterior mode, with the arguments of `fit_mle`.

    The mode is on the parameters' own scale, with no Jacobian, so uniform priors give the MLE.
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    _integrate(problem, random, quadrature)
    found = estimate(problem, "mode", seed, starts, init, optimizer, max_steps)
    return Fit._of(found)._announced()


def log_likelihood(
    model: ModelFunction,
    data: Values | None,
    values: Values,
    *,
    random: Sequence[str] | None = None,
    quadrature: int = 1,
    precision: Precision = "float64",
) -> float:
    """The log-likelihood of a model at `values`, a mapping from each parameter to its value.

    Priors are left out and counts given to `numpyro.handlers.scale` are included. Deterministic
    sites in `values` are ignored, so a fit's `estimates` can be passed as they are. Random effects
    are integrated out as in `fit_mle`, and need no values.
    """
    problem = problem_of(model, data, precision)
    _integrate(problem, random, quadrature)
    if not isinstance(values, Mapping):
        raise ValueError(f"`values` must map parameter names to values, not be {values!r}.")

    def missing(site: _sites.Site, transform: Transform, shape: tuple[int, ...]) -> Any:
        if site["name"] in problem.random:
            return np.zeros(transform.inverse_shape(shape), problem.dtype)
        raise ValueError(f"`values` has no value for the parameter `{site['name']}`.")

    with problem.context():
        given = {name: value for name, value in values.items() if name not in problem.random}
        trace = problem.run(missing, exact=problem.as_parameters(given))
        if extra := sorted(set(values) - set(_sites.values(trace))):
            raise ValueError(f"`values` names `{extra[0]}`, which is not a parameter of the model.")
        _checks.check_support(trace)
        _checks.check_values(problem, trace)
        doubts = _conditioned.doubts(problem, trace)
        if problem.random:
            point = problem.point(given, "values", edge=1e-12 if precision == "float64" else 1e-6)
            value, others = with_fallback(problem, partial(_integrated, point=point))
        else:
            value, others = _checks.checked_log_likelihood(problem, trace), []
    for text in (*doubts, *others):
        warnings.warn(text, FitWarning, stacklevel=2)
    return value


def _integrated(problem: ModelProblem, point: Point) -> tuple[float, list[str]]:
    """The log-likelihood with the random effects integrated out, and any reason to doubt it."""
    integration = Integration(problem, point)
    if np.isnan(value := likelihood_at(problem, integration, point)):
        raise ValueError(integration.explain("likelihood", point[integration.outer]))
    results = [] if problem.trusted else [problem.objective("likelihood").evaluate(point)]
    return value, verify(problem, "likelihood", results)


def _integrate(problem: ModelProblem, random: Sequence[str] | None, quadrature: int) -> None:
    with problem.context(), problem.placement.together():
        problem.integrate(random, whole_number("quadrature", quadrature, 1))


def _placement(device: DeviceOption, devices: DevicesOption, batch_size: int | None) -> Placement:
    size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    return Placement.of(device, devices, size)


def load(
    path: str | os.PathLike[str], model: ModelFunction | None = None, data: Values | None = None
) -> Fit | Posterior:
    """Read the `Fit` or `Posterior` that `save` wrote. Nothing in the file is run as code.

    A ready model comes back whole. A hand-written one has its estimates or draws and their
    summaries, and needs its function again to decode, simulate or extend.

    Args:
        path: the netCDF file.
        model: the hand-written function. It is refused unless it gives the saved log density.
        data: those of its arguments that a file cannot hold: all but numeric arrays, numbers,
            text, and lists, tuples and dicts of these.
    """
    fitted = read(path, model, data)
    return Fit._of(fitted) if isinstance(fitted, PointEstimate) else Posterior._of(fitted)
