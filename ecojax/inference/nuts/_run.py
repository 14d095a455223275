"""Running chains on threads, with a consistent record at every moment so that they can stop."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import jax
import numpy as np

from ecojax.inference.compile import _threads
from ecojax.inference.compile._function import Padding
from ecojax.inference.compile._threads import cores
from ecojax.inference.density._objective import with_retry
from ecojax.inference.density._problem import Problem
from ecojax.inference.nuts import _kernel
from ecojax.inference.nuts._chain import CHUNK, Chain, Settings
from ecojax.inference.nuts._kernel import COLUMNS, MAX_ERROR, Task
from ecojax.inference.optimize._optimizer_result import OptimizerResult, is_finite
from ecojax.kernels._scaling import Scaling

Outputs = dict[str, np.ndarray]

# The main thread looks up this often, in seconds, for Ctrl-C and to let the progress be saved.
_TICK = 0.05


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
            controls=_kernel.controls(0, 0),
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
        size, controls = self.problem.size, _kernel.controls(1, 1)
        with np.errstate(over="ignore"):
            starts = np.c_[points, np.zeros_like(points), np.full(len(points), np.inf)]
            starts = starts.astype(self.problem.dtype)
        tasks = [self._idle._replace(start=start, controls=controls) for start in starts]
        batches = (tasks[i : i + self.width] for i in range(0, len(tasks), self.width))
        found = [rows[0].astype(float) for batch in batches for rows, _ in self(batch)]
        pairs = zip(starts[:, :size].astype(float), found, strict=True)
        return [OptimizerResult(point, row[2 * size], row[size : 2 * size]) for point, row in pairs]


@dataclass(frozen=True)
class Progress:
    """All that decides the rest of a run."""

    #: The chains where the run began, and now.
    first: Sequence[Chain]
    chains: Sequence[Chain]
    #: Each chain's draws so far, in parts.
    outputs: Sequence[Sequence[Outputs]]
    scaling: Scaling

    @classmethod
    def at(cls, chains: Sequence[Chain], scaling: Scaling) -> "Progress":
        return cls(chains, chains, [()] * len(chains), scaling)


class Run:
    """Advances chains until they have all their draws.

    Where the unscaled objective is NaN a trajectory diverges, so after warm-up such an iteration is
    taken again with underflow protection. If that mends it, a warm-up in this run is invalid:
    it has avoided values that the posterior allows.
    """

    def __init__(
        self,
        runner: Runner,
        progress: Progress,
        kept: range,
        thinning: int,
        advanced: Callable[[int], object],
    ) -> None:
        """`kept` are the iterations after warm-up. `advanced` is told of each call's iterations."""
        self.progress, self.warmup_invalid = progress, False
        self._runner, self._kept, self._thinning, self._advanced = runner, kept, thinning, advanced
        self._warms_up = progress.first[0].iteration < kept.start
        self._stop, self._lock, self._busy = threading.Event(), threading.Lock(), set[int]()

    def finish(self, tick: Callable[[Progress], object]) -> None:
        """Run to the end. `tick` is given the progress now and then, on this thread."""
        runner, chains = self._runner, self.progress.chains
        if not runner.problem.placement.threaded:
            while self._step():
                tick(self.progress)
            return
        # Compile once, before the threads would each do it.
        runner([chains[0].task(0, runner.settings)])
        threads = min(len(chains), cores())
        pool = ThreadPoolExecutor(threads)
        try:
            going = {pool.submit(self._work) for _ in range(threads)}
            while going:
                done, going = wait(going, _TICK, FIRST_EXCEPTION)
                for future in done:
                    future.result()
                tick(self.progress)
        finally:
            # A compiled call cannot be interrupted, and need not be waited for.
            self._stop.set()
            pool.shutdown(wait=False)

    def _work(self) -> None:
        with self._runner.problem.context():
            while self._step():
                pass

    def _step(self) -> bool:
        """Advance the chains that are furthest behind, so that all have draws if the run stops."""
        runner = self._runner
        with self._lock:
            waiting = [(int(c.iteration), i) for i, c in enumerate(self.progress.chains)]
            waiting = [(at, i) for at, i in waiting if at < self._kept.stop and i not in self._busy]
            group = sorted(i for _, i in sorted(waiting)[: runner.width])
            self._busy.update(group)
        if not group or self._stop.is_set():
            return False
        if halted := self._advance(runner, group, CHUNK):
            with self._lock:
                protected = runner.under(Scaling.PROTECTED)
                protected([self.progress.chains[halted[0]].task(0, runner.settings)])
            self._advance(protected, halted, 1)
        with self._lock:
            self._busy.difference_update(group)
        return True

    def _advance(self, runner: Runner, group: list[int], most: int) -> list[int]:
        """One compiled call. Returns the chains that halted before an iteration to take again."""
        settings, chains, halted = runner.settings, [self.progress.chains[i] for i in group], []
        counts = [
            min(most, c.next_call_length(settings), self._kept.stop - int(c.iteration))
            for c in chains
        ]
        pairs = zip(chains, counts, strict=True)
        halts = runner.scaling is Scaling.UNSCALED
        results = runner([chain.task(count, settings, halts) for chain, count in pairs])
        for i, chain, count, (rows, tuning) in zip(group, chains, counts, results, strict=True):
            rows, done, new = rows[:count], int(chain.iteration) - self._kept.start, []
            if done >= 0:
                errors = rows[:, -1]
                if halts and np.isposinf(errors).any():
                    rows = rows[: np.argmax(errors)]
                    halted.append(i)
                if runner is not self._runner and self._warms_up and errors[0] <= MAX_ERROR:
                    self.warmup_invalid = True
                    self._stop.set()
                new = [_outputs(rows, done, self._thinning)]
            after = chain.after(rows, tuning, settings)
            with self._lock:
                if self._stop.is_set():
                    return []
                now, outputs = list(self.progress.chains), list(self.progress.outputs)
                now[i], outputs[i] = after, [*outputs[i], *new]
                self.progress = replace(self.progress, chains=now, outputs=outputs)
                self._advanced(len(rows))
        return halted


def joined(parts: Sequence[Outputs]) -> Outputs:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _outputs(rows: np.ndarray, done: int, thinning: int) -> Outputs:
    """The kernel's rows as statistics under ArviZ's names, and the points that thinning keeps.

    `done` iterations after warm-up came before these.
    """
    columns = dict(zip(COLUMNS, rows[:, -len(COLUMNS) :].T.copy(), strict=True))
    lp, diverging = -columns.pop("value"), columns.pop("error") > MAX_ERROR
    columns["n_steps"] = columns["n_steps"].astype(int)
    point = rows[(-done - 1) % thinning :: thinning, : (rows.shape[1] - len(COLUMNS)) // 2].copy()
    return {"point": point, "lp": lp, "diverging": diverging, **columns}
