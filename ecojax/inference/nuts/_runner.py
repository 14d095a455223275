"""Calls of the sampler's compiled loop: for one chain, or for all as a batch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

import jax
import numpy as np

from ecojax.inference.compile import _threads
from ecojax.inference.compile._function import Padding
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Problem
from ecojax.inference.nuts import _kernel
from ecojax.inference.nuts._chain import CHUNK, Settings
from ecojax.inference.nuts._kernel import Task
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite
from ecojax.kernels._scaling import Scaling


class Runner:
    """Calls the compiled loop in the form that suits the problem's devices.

    On a CPU each call has one chain, and threads share the chains. Elsewhere a call has them all.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        num_chains: int,
        scaling: Scaling = Scaling.UNSCALED,
    ) -> None:
        self.problem, self.settings, self.scaling = problem, settings, scaling
        self.objective, self._padding = problem.objective("posterior").under(scaling).unwrapped
        #: The chains in one call.
        self.width = 1 if problem.placement.threaded else num_chains
        size, dtype = problem.size, problem.dtype
        self._starts, self._rows = map(self._followed_by, (1, len(_kernel.COLUMNS)))
        self._idle = Task(
            start=np.zeros(2 * size + 1, dtype),
            factor=np.zeros((size,) * (1 + settings.dense_mass), dtype),
            tuning=np.zeros(len(_kernel.Tuning._fields), dtype),
            noise=np.zeros((CHUNK, size), dtype),
            bits=np.zeros(CHUNK, np.uint32),
            orders=_kernel.orders(0, 0),
        )

    def __call__(self, tasks: Sequence[Task]) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the tuning that each of at most `width` tasks gives."""
        if self.width == 1:
            results = [_kernel.advance(self.objective, self._padded(tasks[0]))]
        else:
            filled = map(self._padded, [*tasks, *[self._idle] * (self.width - len(tasks))])
            batch = Task(*map(np.stack, zip(*filled, strict=True)))
            found = jax.device_get(_kernel.advance_all(self.objective, batch))
            results = list(zip(*found, strict=True))[: len(tasks)]
        return [(self._rows.crop(rows), np.asarray(tuning)) for rows, tuning in results]

    def under(self, scaling: Scaling) -> "Runner":
        """The same chains' runner, with or without underflow protection."""
        same = scaling is self.scaling
        return self if same else Runner(self.problem, self.settings, self.width, scaling)

    def finite_at(self, points: np.ndarray) -> tuple["Runner", list[OptimizerResult]]:
        """A runner and its results at the points: with protection, if some are not finite."""

        def attempt(scaling: Scaling) -> tuple[Runner, list[OptimizerResult]]:
            runner = self if self.scaling is Scaling.PROTECTED else self.under(scaling)
            return runner, runner.evaluate(points)

        return with_retry(attempt, lambda found: all(map(is_finite, found[1])))

    def _padded(self, task: Task) -> Task:
        """An extra coordinate has neither momentum nor a part in the metric, so it stays at 0."""
        start, factor, noise = map(np.asarray, (task.start, task.factor, task.noise))
        for axis in range(factor.ndim):
            factor = self._padding.pad(factor, axis)
        noise = self._padding.pad(noise)
        return task._replace(start=self._starts.pad(start), factor=factor, noise=noise)

    def _followed_by(self, count: int) -> Padding:
        """The padding of a position and a gradient, with `count` numbers after them."""
        places, length = self._padding
        if places is None:
            return self._padding
        places = np.r_[places, length + places, 2 * length + np.arange(count)]
        return Padding(places, 2 * length + count)

    def compiling(self) -> AbstractContextManager[None]:
        """Compile the loop, on another core while the body runs if that is allowed."""
        call = _kernel.advance, (self.objective, self._padded(self._idle))
        return _threads.compiling([call] if self.width == 1 else [])

    def evaluate(self, points: np.ndarray) -> list[OptimizerResult]:
        """The objective at each point, by a step of no length from an infinitely bad state.

        Where the value or the gradient is not finite, the value is infinity.
        """
        size, orders = self.problem.size, _kernel.orders(1, 1)
        with np.errstate(over="ignore"):
            starts = np.c_[points, np.zeros_like(points), np.full(len(points), np.inf)]
            starts = starts.astype(self.problem.dtype)
        tasks = [self._idle._replace(start=start, orders=orders) for start in starts]
        batches = (tasks[i : i + self.width] for i in range(0, len(tasks), self.width))
        found = [rows[0].astype(float) for batch in batches for rows, _ in self(batch)]
        pairs = zip(starts[:, :size].astype(float), found, strict=True)
        return [OptimizerResult(point, row[2 * size], row[size : 2 * size]) for point, row in pairs]
