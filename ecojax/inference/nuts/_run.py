"""Running chains on threads, with a consistent record at every moment so that they can stop."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from ecojax.inference.compile._threads import cores
from ecojax.inference.nuts._chain import CHUNK, Chain
from ecojax.inference.nuts._kernel import COLUMNS, MAX_ERROR
from ecojax.inference.nuts._runner import Runner
from ecojax.kernels._scaling import Scaling

Outputs = dict[str, np.ndarray]

# The main thread looks up this often, in seconds, for Ctrl-C and to let the progress be saved.
_TICK = 0.05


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
                new = [thinned(_outputs(rows), done, self._thinning)]
            after = chain.after(rows, tuning, settings)
            with self._lock:
                if self._stop.is_set():
                    return []
                now, outputs = list(self.progress.chains), list(self.progress.outputs)
                now[i], outputs[i] = after, [*outputs[i], *new]
                self.progress = replace(self.progress, chains=now, outputs=outputs)
                self._advanced(len(rows))
        return halted


def thinned(outputs: Outputs, done: int, thinning: int) -> Outputs:
    """Without the points that thinning drops, when `done` iterations came before them."""
    return outputs | {"point": outputs["point"][(-done - 1) % thinning :: thinning].copy()}


def joined(parts: Sequence[Outputs]) -> Outputs:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _outputs(rows: np.ndarray) -> Outputs:
    """The kernel's rows as points, and as statistics under ArviZ's names."""
    columns = dict(zip(COLUMNS, rows[:, -len(COLUMNS) :].T.copy(), strict=True))
    lp, diverging = -columns.pop("value"), columns.pop("error") > MAX_ERROR
    columns["n_steps"] = columns["n_steps"].astype(int)
    point = rows[:, : (rows.shape[1] - len(COLUMNS)) // 2]
    return {"point": point, "lp": lp, "diverging": diverging, **columns}
