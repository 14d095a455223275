"""The fitter that samples."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ecojax.fits._posterior import Posterior
from ecojax.fitted._estimation import ModelFunction, Values
from ecojax.fitted._fitted import origin
from ecojax.fitted._posterior_draws import PosteriorDraws, sites_at
from ecojax.inference import _progress
from ecojax.inference.compile._placement import DeviceOption, DevicesOption, Placement
from ecojax.inference.density import _checks
from ecojax.inference.density._problem import Precision
from ecojax.inference.density._verification import verify, with_fallback
from ecojax.inference.nuts import _initialization, _nuts
from ecojax.inference.nuts._run import Progress, Runner
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.inference.optimize._starts import finite_starts, random_start, whole_number
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of
from ecojax.storage._checkpoint import Checkpoint, digest

# The metric is dense up to the first size, and up to the second after a long enough warm-up.
_DENSE_SIZES = (100, 200)
# Without random effects, and with them.
_ACCEPT = (0.8, 0.9)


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
    """Draw from the posterior of a NumPyro model with the No-U-Turn sampler.

    Args:
        model, data, precision, device, devices: as in `fit_mle`.
        seed: the same seed gives the same draws.
        num_chains: the chains, which run in parallel on a CPU's cores, and elsewhere as one batch.
        num_warmup: the iterations of each chain that tune the sampler and are discarded.
        num_samples: the iterations of each chain after warm-up.
        thinning: keep every nth of those, so ``num_samples // thinning`` draws a chain.
        target_accept: the acceptance rate to tune for. Raise it to remove divergences. By default
            it is 0.8, and 0.9 for a ready model with random effects.
        max_tree_depth: an iteration takes at most ``2**max_tree_depth`` steps.
        init: starting values by parameter, or a list of them by chain. By default each chain
            starts at a random point, either around a mode or far from it.
        keep: the sites to store in `samples`. By default, all parameters and deterministic sites.
        progress: whether to show a progress bar. By default, only on a terminal.
        checkpoint: a file for the sampler's progress. If it exists, the same call goes on from it.

    Ctrl-C after warm-up returns the draws made so far.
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
        target_accept = _ACCEPT[bool(problem.random)]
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
            return _begin(problem, settings, inits, names, seed)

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

        draws = replace(with_fallback(problem, sample), origin=origin(seed))
        return Posterior._of(draws)._announced()


def _verify(
    problem: ModelProblem, state: OptimizerResult, names: tuple[str, ...] = ()
) -> list[str]:
    """Check a chain's state, and the named sites' values there, against the model as written."""
    if problem.trusted:
        return []
    found = sites_at(problem, names, state.point[None]) if names else {}
    return verify(problem, "posterior", [state], values={k: v[0] for k, v in found.items()})


def _begin(
    problem: ModelProblem,
    settings: _nuts.Settings,
    inits: Sequence[Values | None],
    names: tuple[str, ...],
    seed: int,
) -> tuple[Runner, Progress]:
    """The chains at their starts. The runner's problem has the coordinates that they are in."""
    rng = np.random.default_rng(seed)

    def compiled(problem: ModelProblem) -> Runner:
        runner = Runner(problem, settings, len(inits))
        with runner.compiling():
            sites_at(problem, names, problem.point(None)[None])  # This compiles it for later.
        return runner

    problem = problem.for_sampler(lambda plain: compiled(plain).evaluate)
    points = np.array([problem.point(values) for values in inits])
    runner, centres = compiled(problem).finite_at(points)
    posterior = OptimizationProblem.of(problem, "posterior")
    centres = finite_starts(posterior, runner.evaluate, centres, rng)
    wide = [
        random_start(runner.evaluate, centre, rng, ~problem.covers(values or ()))
        for centre, values in zip(centres, inits, strict=True)
    ]
    starts = _initialization.choose(runner.evaluate, wide, list(map(bool, inits)), rng, settings)
    return runner, Progress.at(_nuts.begin(starts, settings, seed, problem.dtype), runner.scaling)
