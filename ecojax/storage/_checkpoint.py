"""A sampler's progress in a file, from which a killed run goes on to the same draws."""

import hashlib
import os
import time
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ecojax.data._output import remove_leftovers
from ecojax.inference.nuts._chain import Chain
from ecojax.inference.nuts._run import Progress, Runner, joined
from ecojax.kernels._scaling import Scaling
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._noncentring import Noncentring
from ecojax.storage import _netcdf
from ecojax.storage._netcdf import Tree, by_field, by_key

# Writes are at least this many seconds apart, and take at most this share of the time.
_PAUSE, _SHARE = 0.5, 0.05
# The key in a file of each field of a `Chain`. A key never changes.
_CHAIN_KEYS = {
    "key": "key",
    "iteration": "iteration",
    "start": "start",
    "tuning": "tuning",
    "root": "root",
    "factor": "factor",
    "window_count": "watched",
    "means": "means",
    "squares": "squares",
}


class Checkpoint:
    """The file in which `fit_nuts` keeps its progress, and from which it resumes."""

    def __init__(
        self, path: str | os.PathLike[str], problem: ModelProblem, options: Mapping[str, object]
    ) -> None:
        """Refuses a file that belongs to other data, or to a run with other `options`."""
        if problem.placement.distributed:
            raise ValueError("`checkpoint` needs all the rows in one process. Leave it out.")
        self.path, self.problem = problem.destination(path, "fit"), problem
        self._identity = {
            "sites": _sites(problem),
            "data": digest(problem.data_arrays()),
            **options,
        }
        self._due = 0.0
        self._last: Progress | None = None
        self._saved: Tree | None = None
        if self.path.exists() and self.path.stat().st_size:
            self._saved = _netcdf.read(self.path).get("checkpoint")
            if self._saved is None:
                raise ValueError(
                    f"{self.path} is a saved fit, not a checkpoint. Give another path."
                )
            for name, value in self._identity.items():
                if self._saved["identity"].get(name) != value:
                    raise self._refusal(name, self._saved["identity"].get(name))
        remove_leftovers(self.path)

    def resumed(self) -> Progress | None:
        """The saved progress, if any. `problem` then has the coordinates that it is in."""
        if (saved := self._saved) is None:
            return None
        if saved["guides"]:
            noncentring = {site: Noncentring(*parts) for site, parts in saved["guides"].items()}
            self.problem = self.problem.with_noncentring(noncentring)
        first, now = (
            [Chain(**by_field(one, _CHAIN_KEYS)) for one in saved[key]]
            for key in ("first", "chains")
        )
        outputs = [[own] if own else [] for own in saved["outputs"]]
        scaling = Scaling.UNSCALED if saved["quick"] else Scaling.PROTECTED
        return Progress(first, now, outputs, scaling)

    def check(self, runner: Runner, progress: Progress, last: int) -> None:
        """Refuse a model that gives the saved positions another density, or too short a run."""
        states = np.array([chain.start for chain in (*progress.first, *progress.chains)], float)
        size = self.problem.size
        found = np.array([end.value for end in runner.finite_at(states[:, :size])[1]])
        rounding = 1e-12 if self.problem.dtype == np.float64 else 1e-5
        if not np.allclose(found, states[:, -1], rounding, 100 * rounding):
            raise self._refusal("density", None)
        if (reached := max(int(chain.iteration) for chain in progress.chains)) > last:
            raise ValueError(
                f"{self.path} holds {reached - runner.settings.num_warmup} iterations after "
                "warm-up. Ask for at least as many in `num_samples`, or give another path."
            )

    def write(self, progress: Progress, now: bool = False) -> None:
        """Replace the file whole, if enough time has passed since the last write, or `now`."""
        start = time.monotonic()
        if progress is self._last or not (now or start >= self._due):
            return
        tree = {
            "identity": self._identity,
            "guides": {
                effect.site: list(effect.noncentring or ()) for effect in self.problem.effects
            },
            "quick": progress.scaling is Scaling.UNSCALED,
            "first": [by_key(chain, _CHAIN_KEYS) for chain in progress.first],
            "chains": [by_key(chain, _CHAIN_KEYS) for chain in progress.chains],
            "outputs": [joined(parts) if parts else {} for parts in progress.outputs],
        }
        _netcdf.write(self.path, {"checkpoint": tree}, {})
        self._last = progress
        self._due = time.monotonic() + max(_PAUSE, (time.monotonic() - start) / _SHARE)

    def _refusal(self, what: str, saved: object) -> ValueError:
        """The error for a file that differs from this run in `what`, where it has `saved`."""
        kinds = {
            "sites": "another model, with other parameters",
            "data": "other data",
            "density": "another model or other data, which give another log density",
            "init": "a run with another `init`",
        }
        kind = kinds.get(what, f"a run with {what}={saved!r}")
        return ValueError(
            f"{self.path} is a checkpoint of {kind}. Repeat the call as it was, or give another "
            "path to start afresh."
        )


def digest(arrays: Iterable[ArrayLike]) -> str:
    """A fingerprint of the arrays' shapes and values, which is the same for any type of number."""
    total = hashlib.sha256()
    for array in arrays:
        values = np.asarray(array, float)
        total.update(f"{values.shape}".encode())
        total.update(np.where(np.isnan(values), np.nan, values + 0.0).astype("<f8").tobytes())
    return total.hexdigest()


def _sites(problem: ModelProblem) -> list[list[str | list[int]]]:
    return [[name, list(problem.shapes[name])] for name in problem.slices]
