"""Starting the chains of a problem, for `fit_nuts` and for refits of a posterior."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ecojax.fitted._estimation import Values
from ecojax.fitted._posterior_draws import PosteriorDraws, sites_at
from ecojax.inference.nuts import _initialization, _nuts
from ecojax.inference.nuts._run import Progress, Runner
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._starts import finite_starts, random_start
from ecojax.models.problem._interface import ModelProblem


def begin(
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


def sample_like(posterior: PosteriorDraws, problem: ModelProblem, seed: int) -> PosteriorDraws:
    """Sample a ready model's problem, with the settings and the length of a posterior's chains."""
    earlier = posterior.chains
    num_chains, count = earlier.points.shape[:2]
    with problem.context():
        runner, begun = begin(problem, earlier.settings, [None] * num_chains, (), seed)
        chains = _nuts.sample(
            runner, begun, num_samples=count, thinning=earlier.thinning, progress=False
        )
        if chains.points.shape[1] < count:  # The sampler has caught a Ctrl-C.
            raise KeyboardInterrupt
        return PosteriorDraws.of_chains(cast(ModelProblem, runner.problem), chains, (), [], count)
