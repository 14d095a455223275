"""Repeated visits to a site that is either occupied or not."""

import jax
import jax.numpy as jnp
from jax import Array

from ecojax.kernels._numbers import N, select
from ecojax.kernels._study import Study


def evidence(number: type[N], study: Study, visits: int) -> tuple[N, N]:
    """The probability of the detections along the axis `visits`, if absent and if present."""
    detect, miss = number.chance(study.parameters["detection"], study.logits)
    one = number.indicator(True, study.dtype)
    each = select(study.counted, select(study.y == 1, detect, miss), one)
    present = each.map(lambda part: jnp.moveaxis(part, visits, 0)).product()
    return number.indicator((study.y == 0).all(visits), study.dtype), present


def emit(key: Array, study: Study, present: Array, visits: int) -> Array:
    detection = study.parameters["detection"]
    detection = jax.nn.sigmoid(detection) if study.logits else detection
    shape = (*study.y.shape[: visits + 1], *study.batch)
    detected = jax.random.uniform(key, shape, study.dtype) < detection
    return detected & (jnp.expand_dims(present, visits) == 1)
