"""The single-season occupancy model. See `ecojax.Occupancy` for the arguments."""

from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array, lax

from ecojax.kernels._kernel import METHODS
from ecojax.kernels._shapes import VISIT, Parameter, Shape, Signature
from ecojax.kernels._study import Study, Values, VisitDesign, arrange, out_of_range
from ecojax.kernels.markov import _axes, _detections
from ecojax.kernels.markov._detections import PresenceKernel
from ecojax.kernels.markov._logs import log_or_retry, too_small
from ecojax.kernels.markov._numbers import Extended, N, Plain

__all__ = [*METHODS]

_CACHED_CELLS = 2**15


class _OccupancyKernel(PresenceKernel):
    signature = Signature(
        "Occupancy",
        unit="site",
        record=(VISIT,),
        parameters={
            "occupancy": Parameter("probability"),
            "detection": Parameter("probability", (VISIT,)),
        },
    )

    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        return 1

    def evidence(self, number: type[N], study: Study) -> tuple[N, N]:
        return _detections.evidence(number, study, axis=0)

    def emit(self, key: Array, study: Study, states: Array) -> Array:
        return _detections.emit(key, study, states, axis=0)

    def log_likelihood(self, study: Study) -> Array:
        return jnp.where(study.counted.any(0), self.likelihood(Extended, study).log(), 0)

    def log_prob_as_given(
        self, y: Any, arrays: dict[str, Any], options: dict[str, Any], batch: Shape
    ) -> Array:
        """There is no recursion here to repay moving the rows, so only unusual ones are moved."""
        study = arrange(self.signature, y, arrays, options, batch)
        rank = len(study.batch)
        given = {}
        for name, value in {"y": y, **arrays}.items():
            array = jnp.asarray(value).astype(bool if name == "surveyed" else study.dtype)
            missing = rank + (name != "occupancy") - array.ndim
            given[name] = jnp.expand_dims(array, tuple(range(missing)))

        def retry(block: dict[str, Array], rows: Shape) -> Array:
            rest = {name: value for name, value in block.items() if name != "y"}
            part = arrange(self.signature, block["y"], rest, options, rows)
            return part.rows_first(self.log_prob(part))

        value = jnp.broadcast_to(self._plain_probability(study.logits, **given), study.batch)
        return log_or_retry(value, retry, given, len(study.y), rows_last=False)

    def _plain_probability(
        self, logits: bool, y: Array, occupancy: Array, detection: Array, surveyed: Any = True
    ) -> Array:
        """The probability of each record, or 0 where something is invalid or underflows."""
        # A block that fits in the cache is quickest with its rows last, and its sums stored.
        cached, visits = logits and y.size <= _CACHED_CELLS, y.ndim - 1
        if cached:
            parts = (jnp.moveaxis(jnp.atleast_1d(part), -1, 0) for part in (y, detection, surveyed))
            (y, detection, surveyed), visits = parts, 0
        y = jnp.where(surveyed, y, jnp.nan)
        seen, missed = y == 1, y == 0
        if logits:
            outcomes = jnp.where(seen, detection, jnp.where(missed, -detection, jnp.inf))
            present = Plain.all_happen(outcomes, visits).value
        else:
            outcomes = jnp.where(seen, detection, jnp.where(missed, 1 - detection, 1))
            present = _axes.positive_product(
                jnp.where((outcomes > 0) & (outcomes <= 1), outcomes, 0)
            )
        # One pass finds the kinds of cell in a record, as bits: 1 missed, 2 seen, 4 neither.
        kinds = jnp.where(missed, 1, jnp.where(seen, 2, jnp.where(jnp.isnan(y), 0, jnp.int32(4))))
        found = _axes.fold(lax.bitwise_or, kinds, visits)
        if cached:
            found, occupancy, present = map(lax.optimization_barrier, (found, occupancy, present))
        invalid = out_of_range(self.signature.parameters["occupancy"], occupancy, logits)
        occupied, empty = Plain.probability(jnp.where(invalid, 0.5, occupancy), logits)
        value = occupied.value * present + jnp.where(found > 1, 0, empty.value)
        unusual = invalid | (found >= 4) | too_small(present)
        return jnp.where(found == 0, 1, jnp.where(unusual, 0, value))


_KERNEL = _OccupancyKernel()


def log_prob(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The log probability of each record. `y` has the axes (..., visits)."""
    return _KERNEL("log_prob", y, (occupancy, detection), design)


def sample(
    key: Array, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """Simulated records."""
    return sample_with_states(key, occupancy, detection, **design)[0]


def sample_with_states(
    key: Array, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> tuple[Array, Array]:
    """Simulated records, and whether each site was occupied."""
    return _KERNEL("sample_with_states", None, (occupancy, detection), design, key=key)


def state_probs(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The probability of each state given the record, shaped (..., 2)."""
    return _KERNEL("state_probs", y, (occupancy, detection), design)


def most_likely_states(
    y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (occupancy, detection), design)


def sample_states(
    key: Array, y: Values, occupancy: Values, detection: Values, **design: Unpack[VisitDesign]
) -> Array:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (occupancy, detection), design, key=key)
