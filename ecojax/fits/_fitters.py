"""The fitters, the likelihood at chosen values, and `load`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpyro.distributions.transforms import Transform

from ecojax.fits._fit import Fit
from ecojax.fits._posterior import Posterior
from ecojax.fitted._bounds import NEGLIGIBLE, with_enough_bound
from ecojax.fitted._estimation import (
    ModelFunction,
    Values,
    bounded_for_sampling,
    estimate,
    likelihood_at,
)
from ecojax.fitted._fitted import origin
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws, sites_at
from ecojax.fitted._sampling import begin
from ecojax.inference import _progress
from ecojax.inference.compile._placement import DeviceOption, DevicesOption, Placement
from ecojax.inference.density import _checks, _conditioned, _sites
from ecojax.inference.density._problem import Point, Precision
from ecojax.inference.density._verification import verify, with_fallback
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.nuts import _nuts
from ecojax.inference.nuts._run import Progress, Runner
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of
from ecojax.storage._checkpoint import Checkpoint, digest
from ecojax.storage._saving import read

if TYPE_CHECKING:
    import optax

# The metric is dense up to the first size, and up to the second after a long enough warm-up.
_DENSE_SIZES = (100, 200)
# Without random effects, with them, and with a smooth.
_ACCEPT = (0.8, 0.9, 0.95)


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
    """Fit a model by maximum likelihood.

    Priors are ignored, except that each gives its parameter's range. Standard errors come from the
    curvature of the log-likelihood, and intervals stay within each parameter's range. In a
    hand-written model, `numpyro.factor` counts as likelihood and `numpyro.param` as a parameter.

    Parameters
    ----------
    model : ready model or function
        A model from `ej.models`, or a NumPyro model function with continuous parameters.
    data : mapping, optional
        The function's keyword arguments. A ready model has its data already. Arrays and numeric
        pandas objects reach the function as JAX arrays, and anything else as it is.
    seed : int
        The seed of the random starts.
    starts : int or list of mappings
        How many starting points to try, or a list of them, each like `init`. The first of a number
        is `init`, and the others are random. One start finds one maximum, so try 20 for multistate
        and mixture models.
    init : mapping, optional
        Starting values by parameter, on their own scale. The others start in the middle of their
        range.
    optimizer : optax.GradientTransformation, optional
        An optax optimiser, such as ``optax.adam(0.05)``, in place of L-BFGS. One that needs more
        than the objective and its gradient, such as `lookahead`, is refused.
    max_steps : int
        The most steps from one start.
    random : list of str, optional
        The random effects of a hand-written model, to integrate out under their own distributions.
        A ready model's always are.
    quadrature : int
        The number of nodes of adaptive Gauss-Hermite quadrature, for a single scalar random effect.
        The default of 1 is Laplace's method. For a lone `gp(x, y)`, more give expectation
        propagation, as `docs/fields.md` describes.
    precision : {"float64", "float32"}
        The precision of the arithmetic, whatever JAX's own setting.
    device : str or jax.Device, optional
        Where to run: ``"cpu"``, ``"gpu"``, ``"gpu:1"`` or a JAX device. By default, JAX's own
        choice.
    devices : list, int or "all", optional
        Several devices that share the rows. Under `jax.distributed`, each process passes only its
        own rows. See `docs/devices.md`.
    batch_size : int, optional
        Descend on shuffled batches of this many rows, which visit the device in turn, with
        `optimizer` or else Adam. Exact passes over all the batches then finish the fit.

    Returns
    -------
    Fit
        The estimates and their standard errors, with methods to predict, check, plot and save.

    Warns
    -----
    FitWarning
        If the fit has not converged, the data cannot estimate a parameter, an estimate is on a
        boundary, or there are several maxima. The texts stay in the fit's `warnings`.

    Examples
    --------
    >>> import ecojax as ej
    >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
    >>> fit.converged
    True
    >>> fit.coefficients[["estimate", "se"]].round(2)
                           estimate    se
    parameter term
    occupancy Intercept       -1.33  0.35
              forest           0.05  0.01
              fish[yes]       -1.32  0.37
    detection Intercept       -3.15  0.41
              temperature      0.24  0.03

    A model of your own is a NumPyro function:

    >>> import numpyro
    >>> import numpyro.distributions as dist
    >>> def model(y):
    ...     occupancy = numpyro.sample("occupancy", dist.Uniform())
    ...     detection = numpyro.sample("detection", dist.Uniform())
    ...     numpyro.sample("y", ej.Occupancy(occupancy, detection, like=y), obs=y)
    >>> own = ej.fit_mle(model, {"y": ej.datasets.occupancy().data.y})
    >>> own.summary().round(2)
               estimate    se  lower  upper
    parameter
    occupancy      0.56  0.04   0.49   0.64
    detection      0.43  0.03   0.38   0.48
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    problem = problem.without_noncentring()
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
    """Find the posterior mode: the maximum of the likelihood times the priors.

    This is penalised likelihood, which can keep an estimate from sparse data off a boundary. The
    mode is on the parameters' own scale, with no Jacobian, so uniform priors give the result of
    `fit_mle`. Standard errors come from the curvature of the log posterior density.

    Parameters
    ----------
    model : ready model or function
        A model from `ej.models`, or a NumPyro model function with continuous parameters.
    data : mapping, optional
        The function's keyword arguments. A ready model has its data already. Arrays and numeric
        pandas objects reach the function as JAX arrays, and anything else as it is.
    seed : int
        The seed of the random starts.
    starts : int or list of mappings
        How many starting points to try, or a list of them, each like `init`. The first of a number
        is `init`, and the others are random. One start finds one maximum, so try 20 for multistate
        and mixture models.
    init : mapping, optional
        Starting values by parameter, on their own scale. The others start in the middle of their
        range.
    optimizer : optax.GradientTransformation, optional
        An optax optimiser, such as ``optax.adam(0.05)``, in place of L-BFGS. One that needs more
        than the objective and its gradient, such as `lookahead`, is refused.
    max_steps : int
        The most steps from one start.
    random : list of str, optional
        The random effects of a hand-written model, to integrate out under their own distributions.
        A ready model's always are.
    quadrature : int
        The number of nodes of adaptive Gauss-Hermite quadrature, for a single scalar random effect.
        The default of 1 is Laplace's method. For a lone `gp(x, y)`, more give expectation
        propagation, as `docs/fields.md` describes.
    precision : {"float64", "float32"}
        The precision of the arithmetic, whatever JAX's own setting.
    device : str or jax.Device, optional
        Where to run: ``"cpu"``, ``"gpu"``, ``"gpu:1"`` or a JAX device. By default, JAX's own
        choice.
    devices : list, int or "all", optional
        Several devices that share the rows. Under `jax.distributed`, each process passes only its
        own rows. See `docs/devices.md`.
    batch_size : int, optional
        Descend on shuffled batches of this many rows, which visit the device in turn, with
        `optimizer` or else Adam. Exact passes over all the batches then finish the fit.

    Returns
    -------
    Fit
        The mode and its standard errors. Its `log_likelihood` leaves the priors out and is no
        maximum, so `compare` refuses it.

    Warns
    -----
    FitWarning
        For each reason to doubt the fit. The texts stay in the fit's `warnings`.

    Examples
    --------
    A narrow prior pulls the effect of fish towards 0:

    >>> import ecojax as ej
    >>> import numpyro.distributions as dist
    >>> model = ej.datasets.occupancy().model(priors={("occupancy", "fish"): dist.Normal(0, 0.3)})
    >>> for fitter in (ej.fit_mle, ej.fit_map):
    ...     print(fitter(model).coefficients.loc[("occupancy", "fish[yes]"), "estimate"].round(2))
    -1.32
    -0.55
    """
    problem = problem_of(model, data, precision, _placement(device, devices, batch_size))
    problem = problem.without_noncentring()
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
    """Compute a model's log-likelihood at parameter values of your choice, without a fit.

    Priors are left out, and counts given to `numpyro.handlers.scale` are included.

    Parameters
    ----------
    model : ready model or function
        A model from `ej.models`, or a NumPyro model function.
    data : mapping or None
        The function's keyword arguments, or None for a ready model.
    values : mapping
        The value of each parameter. For a ready model these are the coefficients of each formula,
        on the link scale. Random effects need none, and deterministic variables are ignored, so a
        fit's `estimates` can be passed as they are.
    random : list of str, optional
        The random effects of a hand-written model, to integrate out under their own distributions.
        A ready model's always are.
    quadrature : int
        The number of nodes of adaptive Gauss-Hermite quadrature, for a single scalar random effect.
        The default of 1 is Laplace's method. For a lone `gp(x, y)`, more give expectation
        propagation, as `docs/fields.md` describes.
    precision : {"float64", "float32"}
        The precision of the arithmetic, whatever JAX's own setting.

    Returns
    -------
    float
        The log-likelihood, with any random effects integrated out.

    Examples
    --------
    With both coefficients at 0, occupancy and detection are one half:

    >>> import ecojax as ej
    >>> model = ej.models.occupancy(ej.datasets.occupancy().data)
    >>> round(ej.log_likelihood(model, None, {"occupancy": [0.0], "detection": [0.0]}), 2)
    -485.65
    """
    problem = problem_of(model, data, precision).without_noncentring()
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
        if problem.random or problem.bound:
            point = problem.point(given, "values", edge=1e-12 if precision == "float64" else 1e-6)
        if problem.bound:
            problem, bounded = with_enough_bound(problem, point)
            trace = problem.run(missing, exact=problem.as_parameters(given))
            if bounded and bounded.gain > NEGLIGIBLE:
                doubts.append(f"At these values the log-likelihood is too low. {bounded}")
        if problem.random:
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


def fit_nuts(
    model: ModelFunction,
    data: Values | None = None,
    *,
    seed: int = 0,
    num_chains: int = 4,
    num_warmup: int = 1000,
    num_samples: int = 1000,
    thinning: int = 1,
    target_accept: float | None = None,
    max_tree_depth: int = 10,
    init: Values | Sequence[Values] | None = None,
    keep: Sequence[str] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    precision: Precision = "float64",
    device: DeviceOption = None,
    devices: DevicesOption = None,
) -> Posterior:
    """Fit a model by Bayesian inference, with draws from the No-U-Turn sampler.

    The sampler is ecojax's own implementation of multinomial NUTS. Ctrl-C after the warm-up returns
    the draws made so far, and `Posterior.extend` goes on from there.

    Parameters
    ----------
    model : ready model or function
        A model from `ej.models`, or a NumPyro model function with continuous parameters.
    data : mapping, optional
        The function's keyword arguments. A ready model has its data already. Arrays and numeric
        pandas objects reach the function as JAX arrays, and anything else as it is.
    seed : int
        The same seed gives the same draws.
    num_chains : int
        The number of chains. They run in parallel on a CPU's cores, and elsewhere as one batch.
    num_warmup : int
        The iterations of each chain that tune the sampler and are discarded.
    num_samples : int
        The iterations of each chain after the warm-up.
    thinning : int
        Keep every nth of those, which leaves ``num_samples // thinning`` draws in each chain.
    target_accept : float, optional
        The acceptance rate to tune for. Raise it towards 1 to remove divergences. By default it is
        0.8, 0.9 for a ready model with random effects, and 0.95 for one with a smooth.
    max_tree_depth : int
        An iteration takes at most ``2**max_tree_depth`` steps.
    init : mapping or list of mappings, optional
        Starting values by parameter, or a list of them by chain. By default each chain starts at a
        random point, either around a mode or far from it.
    keep : list of str, optional
        The variables to store in `samples`. By default, all parameters and deterministic variables.
    progress : bool, optional
        Whether to show a progress bar. By default, only on a terminal.
    checkpoint : str or path, optional
        A file to which the sampler writes its progress. If it exists, the same call resumes from
        it, and a larger `num_samples` carries a finished run further. One of other data, another
        model or other options is refused.
    precision : {"float64", "float32"}
        The precision of the arithmetic, whatever JAX's own setting.
    device : str or jax.Device, optional
        Where to run: ``"cpu"``, ``"gpu"``, ``"gpu:1"`` or a JAX device. By default, JAX's own
        choice.
    devices : list, int or "all", optional
        Several devices that share the rows. Under `jax.distributed`, each process passes only its
        own rows. See `docs/devices.md`.

    Returns
    -------
    Posterior
        The draws and their diagnostics, with methods to predict, check, plot and save.

    Warns
    -----
    FitWarning
        For any divergence, an R-hat above 1.01, or an effective sample size below 100 for each
        chain. The texts stay in the posterior's `warnings`.

    References
    ----------
    Hoffman and Gelman (2014), Journal of Machine Learning Research 15, 1593-1623.

    Examples
    --------
    These chains are short to save time. Use the defaults for results to report.

    >>> import ecojax as ej
    >>> model = ej.datasets.occupancy().model()
    >>> posterior = ej.fit_nuts(model, num_chains=2, num_warmup=150, num_samples=100)
    >>> posterior.samples["occupancy"].shape  # Chains, draws and coefficients.
    (2, 100, 3)
    >>> wooded = posterior.predict("occupancy", {"forest": 80, "fish": "no"})
    >>> wooded["estimate"].round(1).tolist()
    [0.9]
    """
    problem = problem_of(model, data, precision, Placement.of(device, devices))
    options = {
        "seed": whole_number("seed", seed, 0),
        "num_chains": whole_number("num_chains", num_chains, 1),
        "num_warmup": whole_number("num_warmup", num_warmup, 0),
        "thinning": whole_number("thinning", thinning, 1),
        "max_tree_depth": whole_number("max_tree_depth", max_tree_depth, 1),
    }
    count = whole_number("num_samples", num_samples, thinning) // thinning
    if target_accept is None:
        target_accept = _ACCEPT[bool(problem.random) + bool(problem.mean_sites)]
    if not 0 < target_accept < 1:
        raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")
    inits: list[Any] = list(init) if isinstance(init, list | tuple) else [init] * num_chains
    if len(inits) != num_chains:
        raise ValueError(f"`init` lists {len(inits)} starts, but `num_chains` is {num_chains}.")
    with _progress.task(None if progress is False else "Starting NUTS"), problem.context():
        with problem.placement.together():
            names = problem.chosen(keep, "keep")
            points = [problem.point(values) for values in inits]
            doubts = _checks.check_model(problem, points[0], "posterior")
        problem.check_shared([*options.values(), num_samples, float(target_accept), *points])
        problem = bounded_for_sampling(problem)
        dense = problem.size <= np.clip(num_warmup // 15, *_DENSE_SIZES)
        settings = _nuts.Settings(num_warmup, float(target_accept), max_tree_depth, bool(dense))
        file = None
        if checkpoint is not None:
            given = digest(value for values in inits for value in (values or {}).values())
            rest = {"target_accept": settings.target_accept, "precision": precision, "init": given}
            file = Checkpoint(checkpoint, problem, options | rest)

        def start(problem: ModelProblem) -> tuple[Runner, Progress]:
            """The chains where the checkpoint left them, or else at their starts."""
            if file is not None:
                file.problem = problem
                if (saved := file.resumed()) is not None:
                    runner = Runner(file.problem, settings, num_chains, saved.scaling)
                    file.check(runner, saved, num_warmup + count * thinning)
                    return runner, saved
            return begin(problem, settings, inits, names, seed)

        def sample(problem: ModelProblem) -> PosteriorDraws:
            runner, begun = start(problem)
            problem, save = cast(ModelProblem, runner.problem), dict[str, Any]()
            if file is not None:
                file.problem, save["save"] = problem, file.write
            # A wrong shortcut is best found before the long run, and before it writes a file.
            first, size = begun.chains[0].start, problem.size
            _verify(problem, OptimizerResult(first[:size], first[-1], first[size:-1]))
            chains = _nuts.sample(
                runner, begun, num_samples=count, thinning=thinning, progress=progress, **save
            )
            state = chains.state
            last = OptimizerResult(state.position[0], -state.log_density[0], state.gradient[0])
            texts = [*doubts, *_verify(problem, last, names)]
            return PosteriorDraws.of_chains(problem, chains, names, texts, count)

        draws = with_fallback(problem, sample)
        # A checkpoint holds the chains of one bound, so there a bound that matters is a warning.
        while file is None and not draws.interrupted and (bounded := draws.bound_check):
            if not bounded.matters or (larger := problem.with_larger_bound()) is None:
                break
            draws = sample(problem := larger)
        return Posterior._of(replace(draws, origin=origin(seed)))._announced()


def _verify(
    problem: ModelProblem, state: OptimizerResult, names: tuple[str, ...] = ()
) -> list[str]:
    """Check a chain's state, and the named sites' values there, against the model as written."""
    if problem.trusted:
        return []
    found = sites_at(problem, names, state.point[None]) if names else {}
    return verify(problem, "posterior", [state], values={k: v[0] for k, v in found.items()})


def load(
    path: str | os.PathLike[str], model: ModelFunction | None = None, data: Values | None = None
) -> Fit | Posterior:
    """Read a fit or a posterior that `save` wrote. Nothing in the file is run as code.

    A ready model comes back whole, with its data. A hand-written one has its estimates or draws and
    their summaries, and needs its function again to decode, simulate, derive or extend. See
    `docs/saving.md`.

    Parameters
    ----------
    path : str or path
        The netCDF file.
    model : function or ready model, optional
        The hand-written function, or a ready model whose priors could not be saved. It is refused
        unless it gives the saved log density.
    data : mapping, optional
        Those of the function's arguments that a file cannot hold: all but numeric arrays, numbers,
        text, and lists, tuples and dicts of these.

    Returns
    -------
    Fit or Posterior
        Whichever was saved.

    Raises
    ------
    ValueError
        If the file is missing, cut short, altered, not from ecojax, or of a newer format.

    Examples
    --------
    >>> import ecojax as ej
    >>> ej.fit_mle(ej.datasets.occupancy().model()).save("newts.nc")
    >>> ej.load("newts.nc").predict("detection", {"temperature": [12]}).round(2)
       estimate    se  lower  upper
    0      0.44  0.03   0.39   0.49
    """
    fitted = read(path, model, data)
    return Fit._of(fitted) if isinstance(fitted, PointEstimate) else Posterior._of(fitted)
