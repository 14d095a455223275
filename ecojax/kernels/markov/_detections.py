"""Repeated visits to a site that is either occupied or not."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ecojax.kernels._study import Study
from ecojax.kernels.markov import _axes
from ecojax.kernels.markov._numbers import N, Plain


def evidence(number: type[N], study: Study, visits: int) -> tuple[N, N]:
    """The probability of the detections along the axis `visits`, if absent and if present."""
    seen = study.y == 1
    present = outcomes(number, study, "detection", seen, study.counted, visits)
    return number.indicator(~_axes.some(seen, visits), study.dtype), present


def outcomes(number: type[N], study: Study, name: str, hit: Array, tried: Array, visits: int) -> N:
    """The probability that just the `hit` among the `tried` succeed, by the chance `name`."""
    chance = study.parameters[name]
    if study.logits and number is Plain and chance.shape[visits] == 1 < hit.shape[visits]:
        # One chance for all visits needs only their counts. Past the clip, it is 0 or 1 anyway.
        logit = chance.squeeze(visits).clip(-1e4, 1e4)
        hits, tries = (_axes.fold(lax.add, m.astype(study.dtype), visits) for m in (hit, tried))
        return number.exp(
            hits * jax.nn.log_sigmoid(logit) + (tries - hits) * jax.nn.log_sigmoid(-logit)
        )
    if study.logits:
        return number.all_happen(jnp.where(tried, jnp.where(hit, chance, -chance), jnp.inf), visits)
    return number.of(jnp.where(tried, jnp.where(hit, chance, 1 - chance), 1)).product(visits)


def emit(key: Array, study: Study, present: Array, visits: int) -> Array:
    return draw(key, study, "detection", visits) & (jnp.expand_dims(present, visits) == 1)


def draw(key: Array, study: Study, name: str, visits: int) -> Array:
    """Whether each visit succeeds, by the chance `name`."""
    chance = jax.nn.sigmoid(study.parameters[name]) if study.logits else study.parameters[name]
    shape = (*study.y.shape[: visits + 1], *study.batch)
    return jax.random.uniform(key, shape, study.dtype) < chance
