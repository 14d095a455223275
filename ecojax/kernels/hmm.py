"""The general hidden Markov model. See `ecojax.HMM` for the arguments."""

from collections.abc import Mapping
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.kernels._kernel import METHODS, MarkovKernel, moves_until
from ecojax.kernels._shapes import CODE, INTERVAL, OCCASION, STATE, Parameter, Shape, Signature
from ecojax.kernels._study import OccasionDesign, Study, Values
from ecojax.kernels.markov._filter import MarkovChain, categorical, pick
from ecojax.kernels.markov._numbers import N, Plain, select

__all__ = [*METHODS]


class _HMMOptions(OccasionDesign, total=False):
    first_emission: Values | None


class _HMMKernel(MarkovKernel):
    signature = Signature(
        "HMM",
        unit="animal",
        record=(OCCASION,),
        parameters={
            "initial": Parameter("simplex", (STATE,)),
            "transition": Parameter("simplex", (INTERVAL, STATE, STATE)),
            "emission": Parameter("simplex", (OCCASION, STATE, CODE)),
            "first_emission": Parameter("simplex", (STATE, CODE)),
        },
        design=("surveyed", "first", "last"),
    )

    def largest_code(self, shapes: Mapping[str, Shape]) -> float:
        return shapes["emission"][2] - 1

    def relevant_cells(self, study: Study, end: Array) -> dict[str, Array]:
        special = (study.time == study.first[None]) & ("first_emission" in study.parameters)
        return {
            "initial": end >= 0,
            "transition": moves_until(study, end),
            "emission": study.counted & ~special,
            "first_emission": (study.counted & special).any(0),
        }

    def chain(self, number: type[N], study: Study) -> MarkovChain[N]:
        y = study.y.astype(jnp.int32)[:, None]
        evidence = [
            table.map(lambda part: pick(jnp.moveaxis(part, 2, 0), y))
            for table in _emissions(number, study)
        ]
        at_first = (study.time == study.first[None])[:, None]
        chosen = select(at_first, *evidence) if len(evidence) == 2 else evidence[0]
        return MarkovChain(
            number.simplex(study.parameters["initial"], study.logits, axis=0),
            number.simplex(study.parameters["transition"], study.logits, axis=2),
            select(study.counted[:, None], chosen, number.indicator(True, study.dtype)),
        )

    def emit(self, key: Array, study: Study, states: Array) -> Array:
        uniform = jax.random.uniform(key, states.shape, study.dtype)
        codes = [
            categorical(pick(jnp.moveaxis(table.value, 0, 2), states), uniform)
            for table in _emissions(Plain, study)
        ]
        return jnp.where(study.time == study.first[None], codes[0], codes[-1])


def _emissions(number: type[N], study: Study) -> list[N]:
    """The table for the first occasion, if it has its own, and then the usual one."""
    tables = [study.parameters["emission"]]
    if "first_emission" in study.parameters:
        tables.insert(0, study.parameters["first_emission"][None])
    return [number.simplex(table, study.logits, axis=2) for table in tables]


_KERNEL = _HMMKernel()


def log_prob(
    y: Values, initial: Values, transition: Values, emission: Values, **design: Unpack[_HMMOptions]
) -> Array:
    """The log probability of each record. `y` has the axes (..., occasions)."""
    return _KERNEL("log_prob", y, (initial, transition, emission), design)


def sample(
    key: Array, initial: Values, transition: Values, emission: Values, **design: Unpack[_HMMOptions]
) -> Array:
    """Simulated records."""
    return sample_with_states(key, initial, transition, emission, **design)[0]


def sample_with_states(
    key: Array, initial: Values, transition: Values, emission: Values, **design: Unpack[_HMMOptions]
) -> tuple[Array, Array]:
    """Simulated records, and the true states."""
    return _KERNEL("sample_with_states", None, (initial, transition, emission), design, key=key)


def state_probs(
    y: Values, initial: Values, transition: Values, emission: Values, **design: Unpack[_HMMOptions]
) -> Array:
    """The probability of each state given the record, shaped (..., occasions, S)."""
    return _KERNEL("state_probs", y, (initial, transition, emission), design)


def most_likely_states(
    y: Values, initial: Values, transition: Values, emission: Values, **design: Unpack[_HMMOptions]
) -> Array:
    """The most likely hidden states given the record."""
    return _KERNEL("most_likely_states", y, (initial, transition, emission), design)


def sample_states(
    key: Array,
    y: Values,
    initial: Values,
    transition: Values,
    emission: Values,
    **design: Unpack[_HMMOptions],
) -> Array:
    """Hidden states drawn jointly, given the record."""
    return _KERNEL("sample_states", y, (initial, transition, emission), design, key=key)
