"""The verbs that every family has, and their form for a hidden Markov chain."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial, reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.kernels._scaling import Scaling, current_scaling
from ecojax.kernels._shapes import Shape, Signature
from ecojax.kernels._study import Study, arrange, numeric, split_arguments
from ecojax.kernels.markov import _filter
from ecojax.kernels.markov._axes import some
from ecojax.kernels.markov._filter import MarkovChain
from ecojax.kernels.markov._logs import log_of
from ecojax.kernels.markov._numbers import Extended, N, Plain

#: The public functions that the module of every kernel has.
METHODS = ["log_prob", "sample", "sample_with_states"]
METHODS += ["state_probs", "most_likely_states", "sample_states"]


class Kernel(ABC):
    """A likelihood. Its verbs take a `Study` and return arrays with the rows last."""

    signature: Signature

    def __call__(
        self,
        method: str,
        y: Any,
        parameters: tuple[Any, ...],
        design: Mapping[str, Any],
        *,
        key: Array | None = None,
        batch: Shape = (),
        **settings: Any,
    ) -> Any:
        """Run a verb on arguments in the public layout."""
        named = dict(zip(self.signature.parameters, parameters, strict=False))
        arrays, options = split_arguments(self.signature, {**named, **design})
        y = None if y is None else numeric(self.signature, "y", y)
        static = (tuple(options.items()), tuple(batch), tuple(settings.items()))
        return _run(self, method, *static, current_scaling(), key, y, arrays)

    def log_prob_as_given(
        self, y: Any, arrays: dict[str, Any], options: dict[str, Any], batch: Shape
    ) -> Array:
        """`log_prob` in the public layout, which a family may use without rearranging it."""
        study = arrange(self.signature, y, arrays, options, batch)
        return study.rows_first(self.log_prob(study))

    @abstractmethod
    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        """The largest value that a record may hold, given the shapes of `Study.parameters`."""

    @abstractmethod
    def relevant_cells(self, study: Study, end: Array) -> dict[str, Array]:
        """Where each parameter bears on the records, and on the states up to time `end`.

        A mask has the parameter's leading axes, as many as it needs, and then the rows.
        """

    def invalid_cells(self, study: Study, end: Array) -> dict[str, Array]:
        """The invalid cells that matter, on the axes of the masks of `relevant_cells`."""
        faults = {}
        for name, mask in self.relevant_cells(study, end).items():
            if name in study.invalid:
                bad, rank = study.invalid[name], len(study.batch)
                faults[name] = bad.any(tuple(range(mask.ndim - rank, bad.ndim - rank))) & mask
        return faults

    def invalid_rows(self, study: Study) -> Array:
        """The rows that have no likelihood: a parameter that matters, or the span, is invalid."""
        span = (study.first < 0) | (study.first > study.last) | (study.last >= len(study.y))
        faults = self.invalid_cells(study, study.end).values()
        return reduce(or_, (any_in_row(study, fault) for fault in faults), span)

    def impossible_rows(self, study: Study) -> Array:
        """The rows that no parameter values could explain."""
        largest = self.largest_code({k: v.shape for k, v in study.parameters.items()})
        y = study.y
        return any_in_row(study, (y < 0) | (y > largest) | (y != jnp.floor(y)) | jnp.isinf(y))

    def log_prob(self, study: Study) -> Array:
        value = jnp.where(self.impossible_rows(study), -jnp.inf, self.log_likelihood(study))
        return jnp.where(self.invalid_rows(study), jnp.nan, value)

    @abstractmethod
    def log_likelihood(self, study: Study) -> Array:
        """`log_prob` for the rows that are neither broken nor impossible, and not NaN elsewhere."""


class MarkovKernel(Kernel):
    """A family whose hidden states form a Markov chain along the records' first axis."""

    @abstractmethod
    def chain(self, number: type[N], study: Study) -> MarkovChain[N]: ...

    @abstractmethod
    def emit(self, key: Array, study: Study, states: Array) -> Array:
        """Records drawn given the states, whether surveyed or not."""

    def likelihood(self, number: type[N], study: Study) -> N:
        moves = moves_until(study, study.end)
        return _filter.forward(self.chain(number, study), moves, study.batch)[0]

    def log_likelihood(self, study: Study) -> Array:
        return jnp.where(study.end < 0, 0, log_of(self.likelihood, study))

    def state_probs(self, study: Study) -> Array:
        known, moves = self._known_times(study)
        probs = _filter.smooth(self.chain(Extended, study), moves, study.batch)
        return jnp.where((known & ~self.impossible_rows(study)[None])[:, None], probs, jnp.nan)

    def most_likely_states(self, study: Study) -> Array:
        known, moves = self._known_times(study)
        path = _filter.viterbi(self.chain(Extended, study), moves, study.batch)
        return jnp.where(known & ~self.impossible_rows(study)[None], path, -1)

    def sample_states(self, key: Array, study: Study) -> Array:
        known, moves = self._known_times(study)
        path = _filter.sample_backward(key, self.chain(Extended, study), moves, study.batch)
        return jnp.where(known & ~self.impossible_rows(study)[None], path, -1)

    def sample_with_states(self, key: Array, study: Study) -> tuple[Array, Array]:
        known, moves = self._known_times(study)
        path_key, record_key = jax.random.split(key)
        path = _filter.simulate(path_key, self.chain(Plain, study), moves, study.batch)
        y = jnp.where(study.counted, self.emit(record_key, study, path).astype(study.dtype), 0)
        sound = jnp.expand_dims(~self.invalid_rows(study), tuple(range(len(self.signature.record))))
        return jnp.where(study.surveyed & sound, y, jnp.nan), jnp.where(known, path, -1)

    def _known_times(self, study: Study) -> tuple[Array, Array]:
        """The times at which a state can be given, and the intervals between them.

        Past the last evidence, parameters may be invalid; the states then stop there.
        """
        faults, rank = self.invalid_cells(study, study.last), len(study.batch)
        last = jnp.where(self.invalid_rows(study), -1, study.last)
        for name, fault in faults.items():
            axes = self.signature.parameters[name].axes
            if fault.ndim == rank:
                last = jnp.where(fault, -1, last)
            elif axes[0].offsets == (-1,):
                stop = jnp.where(fault, study.time[:-1], len(study.y)).min(0, initial=len(study.y))
                last = jnp.minimum(last, stop)
        known = (study.time >= study.first[None]) & (study.time <= last[None])
        return known, moves_until(study, last)


def moves_until(study: Study, end: Array) -> Array:
    """The intervals from a row's first time to `end`."""
    return (study.time[1:] > study.first[None]) & (study.time[1:] <= end[None])


def any_in_row(study: Study, mask: Array) -> Array:
    return reduce(lambda rest, _: some(rest), range(mask.ndim - len(study.batch)), mask)


@partial(jax.jit, static_argnums=(0, 1, 2, 3, 4, 5))
def _run(
    kernel: Kernel,
    method: str,
    options: tuple[tuple[str, Any], ...],
    batch: Shape,
    settings: tuple[tuple[str, Any], ...],
    scaling: Scaling,  # Read from the context, and given here to keep the two traces apart.
    key: Array | None,
    y: Any,
    arrays: dict[str, Any],
) -> Any:
    if method == "log_prob" and not settings:
        return kernel.log_prob_as_given(y, arrays, dict(options), batch)
    study = arrange(kernel.signature, y, arrays, dict(options), batch)
    keys = () if key is None else (key,)
    return jax.tree.map(study.rows_first, getattr(kernel, method)(*keys, study, **dict(settings)))
