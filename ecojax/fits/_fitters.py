"""The three fitters, and the likelihood at chosen values."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import optax

from ecojax.fits._fit import Fit
from ecojax.fits._posterior import Posterior
from ecojax.fits._ready import problem_of
from ecojax.inference import _checks, _nuts, _sites
from ecojax.inference._descent import usable
from ecojax.inference._maxima import maximize
from ecojax.inference._problem import Precision, Problem, Target
from ecojax.inference._starts import scatter, settle, whole_number

Model = Callable[..., Any]
Values = Mapping[str, Any]


def fit_mle(
    model: Model,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 20_000,
    precision: Precision = "float64",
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
        optimizer: any optax optimiser, in place of L-BFGS.
        max_steps: the most steps from one start.
        precision: "float64" or "float32", whatever JAX's own setting.

    >>> import numpy as np, numpyro, numpyro.distributions as dist
    >>> def model(y):
    ...     chance = numpyro.sample("chance", dist.Uniform())
    ...     numpyro.sample("y", dist.Binomial(10, chance), obs=y)
    >>> print(fit_mle(model, {"y": np.array([2, 4])}).estimates["chance"].round(6))
    0.3
    """
    problem = problem_of(model, data, precision)
    return _maximize(problem, "likelihood", seed, starts, init, optimizer, max_steps)._announced()


def fit_map(
    model: Model,
    data: Values | None = None,
    *,
    seed: int = 0,
    starts: int | Sequence[Values] = 1,
    init: Values | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 20_000,
    precision: Precision = "float64",
) -> Fit:
    """Find the posterior mode, with the arguments of `fit_mle`.

    The mode is on the parameters' own scale, with no Jacobian, so uniform priors give the MLE.
    """
    problem = problem_of(model, data, precision)
    return _maximize(problem, "mode", seed, starts, init, optimizer, max_steps)._announced()


def fit_nuts(
    model: Model,
    data: Values | None = None,
    *,
    seed: int = 0,
    num_chains: int = 4,
    num_warmup: int = 1000,
    num_samples: int = 1000,
    thinning: int = 1,
    target_accept: float = 0.8,
    max_tree_depth: int = 10,
    init: Values | Sequence[Values] | None = None,
    keep: Sequence[str] | None = None,
    progress: bool | None = None,
    precision: Precision = "float64",
) -> Posterior:
    """Draw from the posterior of a NumPyro model with the No-U-Turn sampler.

    Args:
        model, data, precision: as in `fit_mle`.
        seed: the same seed gives the same draws.
        num_chains: the chains, which run in parallel on the machine's cores.
        num_warmup: the iterations of each chain that tune the sampler and are discarded.
        num_samples: the iterations of each chain after warm-up.
        thinning: keep every nth of those, so ``num_samples // thinning`` draws a chain.
        target_accept: the acceptance rate to tune for. Raise it to remove divergences.
        max_tree_depth: an iteration takes at most ``2**max_tree_depth`` steps.
        init: starting values by parameter, or a list of them by chain. By default each chain
            starts at a random point.
        keep: the sites to store in `samples`. By default, all parameters and deterministic sites.
        progress: whether to show a progress bar. By default, only on a terminal.
    """
    problem = problem_of(model, data, precision)
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    whole_number("num_chains", num_chains, 1)
    whole_number("num_warmup", num_warmup, 0)
    whole_number("max_tree_depth", max_tree_depth, 1)
    whole_number("num_samples", num_samples, whole_number("thinning", thinning, 1))
    if not 0 < target_accept < 1:
        raise ValueError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")
    inits: list[Any] = list(init) if isinstance(init, list | tuple) else [init] * num_chains
    if len(inits) != num_chains:
        raise ValueError(f"`init` lists {len(inits)} starts, but `num_chains` is {num_chains}.")
    with problem.context():
        names = problem.chosen(keep, "keep")
        points = [problem.point(values) for values in inits]
        doubts = _checks.check_model(problem, points[0])
        hasty = _nuts.evaluate(problem.objective("posterior", quick=True), np.array(points))
        quick = all(map(usable, hasty))
        evaluate = partial(_nuts.evaluate, problem.objective("posterior", quick=quick))
        starts = settle(problem, "posterior", evaluate, points, rng)
        for chain, values in enumerate(inits):
            free = ~problem.covers(values or ())
            starts[chain] = scatter(evaluate, starts[chain], rng, free)
        # A dense matrix needs enough warm-up draws to be estimated.
        dense = problem.size <= min(num_warmup // 15, 200)
        settings = _nuts.Settings(num_warmup, float(target_accept), max_tree_depth, dense)
        chains = _nuts.sample(
            problem,
            _nuts.begin(starts, settings, seed),
            settings,
            skip=num_warmup,
            num_samples=num_samples // thinning,
            thinning=thinning,
            progress=progress,
            quick=quick,
        )
        return Posterior._build(problem, chains, names, doubts)._announced()


def log_likelihood(
    model: Model, data: Values | None, values: Values, *, precision: Precision = "float64"
) -> float:
    """The log-likelihood of a model at `values`, a mapping from each parameter to its value.

    Priors are left out and counts given to `numpyro.handlers.scale` are included. Deterministic
    sites in `values` are ignored, so a fit's `estimates` can be passed as they are.
    """
    problem = problem_of(model, data, precision)
    if not isinstance(values, Mapping):
        raise ValueError(f"`values` must map parameter names to values, not be {values!r}.")

    def missing(site: _sites.Site, *_: Any) -> Any:
        raise ValueError(f"`values` has no value for the parameter `{site['name']}`.")

    with problem.context():
        trace = problem.run(missing, exact=problem.as_parameters(values))
        for name in set(values) - set(_sites.values(trace)):
            raise ValueError(f"`values` names `{name}`, which is not a parameter of the model.")
        _checks.check_support(trace)
        _checks.check_values(problem, trace)
        return _checks.checked_log_likelihood(problem, trace)


def _maximize(
    problem: Problem,
    target: Target,
    seed: int,
    starts: int | Sequence[Values],
    init: Values | None,
    optimizer: Any,
    max_steps: int,
) -> Fit:
    whole_number("seed", seed, 0)
    whole_number("max_steps", max_steps, 1)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    with problem.context():
        if isinstance(starts, list | tuple) and starts:
            points = [] if init is None else [problem.point(init)]
            points += [problem.point(values, "starts") for values in starts]
            count = len(points)
        else:
            points, count = [problem.point(init)], whole_number("starts", starts, 1)
        doubts = _checks.check_model(problem, points[0])
        peaks = maximize(
            problem, target, points, count, seed=seed, optimizer=optimizer, max_steps=max_steps
        )
        return Fit._build(problem, target, peaks, doubts)
