"""The sampler's entry points: `begin` chains, `sample` from them, and `extend` them later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ecojax.inference import _progress
from ecojax.inference.density._problem import Problem
from ecojax.inference.nuts._chain import Chain, Settings, inverse_transpose
from ecojax.inference.nuts._initialization import Start
from ecojax.inference.nuts._run import Outputs, Progress, Run, Runner, joined
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.kernels._scaling import Scaling


class FinalState(NamedTuple):
    """All that chains need to go on after warm-up. The first axis is the chains."""

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    step_size: np.ndarray
    #: A matrix, or its diagonal.
    inverse_mass_matrix: np.ndarray
    #: A momentum is this times standard normal noise.
    mass_matrix_sqrt: np.ndarray
    #: The words that seed PCG64: four, or two in chains from a file of format 1.
    key: np.ndarray
    iteration: np.ndarray


@dataclass(frozen=True)
class Chains:
    """Draws on the unconstrained scale, and what is needed to go on."""

    settings: Settings
    thinning: int
    state: FinalState
    points: np.ndarray
    #: The sampler's statistics under ArviZ's names, each shaped (chain, draw).
    statistics: dict[str, np.ndarray]

    def joined(self, later: "Chains") -> "Chains":
        """These draws, followed by `later` ones from the same chains."""

        statistics = {k: np.hstack([v, later.statistics[k]]) for k, v in self.statistics.items()}
        return replace(later, points=np.hstack([self.points, later.points]), statistics=statistics)


def begin(starts: Sequence[Start], settings: Settings, seed: int, dtype: np.dtype) -> list[Chain]:
    """A chain at each start, with its own stream of random numbers from the seed."""
    keys = np.random.SeedSequence(seed).generate_state(4 * len(starts)).reshape(-1, 4)
    chains = []
    for key, (result, factor) in zip(keys, starts, strict=True):
        step_size, root = len(factor) ** -0.25 / 2, inverse_transpose(factor)
        chains.append(Chain.at(key, 0, _start(result, dtype), step_size, root, settings))
    return chains


def sample(
    runner: Runner,
    begun: Progress,
    *,
    num_samples: int,
    thinning: int,
    progress: bool | None,
    save: Callable[[Progress, bool], object] = lambda *_: None,
) -> Chains:
    """Finish any warm-up, and then keep every `thinning`th iteration until there are enough.

    Ctrl-C gives fewer draws, unless there are none yet. `save` is offered the progress now and
    then, and told when it must take it.
    """
    problem, settings = runner.problem, runner.settings
    kept_from = max(int(begun.first[0].iteration), settings.num_warmup)
    last = kept_from + num_samples * thinning
    save(begun, True)
    total = sum(last - int(chain.iteration) for chain in begun.chains)
    hidden = None if progress is None else not progress
    # The bar takes the place of the line that other long work shows.
    with _progress.task(None), tqdm(total=total, desc="NUTS", disable=hidden, leave=False) as bar:
        run = Run(runner, begun, range(kept_from, last), thinning, bar.update)
        try:
            run.finish(lambda now: save(now, False))
        except KeyboardInterrupt:
            save(now := run.progress, True)
            count = (min(int(chain.iteration) for chain in now.chains) - kept_from) // thinning
            if count < 1 or run.warmup_invalid or problem.placement.distributed:
                raise
            return _cut_short(runner, now, kept_from, count, thinning)
    if run.warmup_invalid:
        runner = runner.under(Scaling.PROTECTED)
        begun = Progress.at(begun.first, runner.scaling)
        return sample(
            runner, begun, num_samples=num_samples, thinning=thinning, progress=progress, save=save
        )
    save(run.progress, True)
    return _gathered(settings, thinning, run.progress.chains, run.progress.outputs)


def _cut_short(runner: Runner, now: Progress, kept_from: int, count: int, thinning: int) -> Chains:
    """The first `count` draws of every chain, and the states from which they would go on."""
    outputs = [
        {k: v[: count * (1 if k == "point" else thinning)] for k, v in joined(parts).items()}
        for parts in now.outputs
    ]
    points = np.array([own["point"][-1] for own in outputs])
    results = runner.finite_at(points)[1]
    iteration = np.array(kept_from + count * thinning)
    chains = [
        chain._replace(start=_start(result, points.dtype), iteration=iteration)
        for chain, result in zip(now.chains, results, strict=True)
    ]
    return _gathered(runner.settings, thinning, chains, [[own] for own in outputs])


def _start(result: OptimizerResult, dtype: np.dtype) -> np.ndarray:
    return np.r_[result.point, result.gradient, result.value].astype(dtype)


def extend(problem: Problem, chains: Chains, num_samples: int, progress: bool | None) -> Chains:
    """The next `num_samples` draws of each chain."""
    settings, thinning = chains.settings, chains.thinning
    states = [FinalState(*map(np.array, parts)) for parts in zip(*chains.state, strict=True)]
    runner = Runner(problem, settings, len(states))
    resumed = Progress.at([_resumed(state, settings) for state in states], runner.scaling)
    return sample(runner, resumed, num_samples=num_samples, thinning=thinning, progress=progress)


def _gathered(
    settings: Settings, thinning: int, chains: Sequence[Chain], outputs: Sequence[Sequence[Outputs]]
) -> Chains:
    """The finished chains' outputs, stacked by chain, with the statistics thinned."""
    by_chain = [joined(parts) for parts in outputs]
    stacked = {name: np.stack([own[name] for own in by_chain]) for name in sorted(by_chain[0])}
    points, statistics = stacked.pop("point"), {}
    for name, values in stacked.items():
        values = values.reshape(len(chains), -1, thinning)
        # A divergence counts even if thinning drops its draw.
        statistics[name] = np.asarray(values.any(2)) if name == "diverging" else values[..., -1]
    state = FinalState(*map(np.stack, zip(*map(_final_state, chains), strict=True)))
    return Chains(settings, thinning, state, points, statistics)


def _final_state(chain: Chain) -> FinalState:
    size, factor = len(chain.root), chain.factor
    return FinalState(
        position=chain.start[:size],
        log_density=-chain.start[-1],
        gradient=chain.start[size:-1],
        step_size=chain.tuning[0],
        inverse_mass_matrix=factor**2 if factor.ndim == 1 else factor @ factor.T,
        mass_matrix_sqrt=chain.root,
        key=chain.key,
        iteration=chain.iteration,
    )


def _resumed(state: FinalState, settings: Settings) -> Chain:
    start = np.concatenate([state.position, state.gradient, -state.log_density[None]])
    tuned = float(state.step_size), state.mass_matrix_sqrt
    return Chain.at(state.key, int(state.iteration), start, *tuned, settings)
