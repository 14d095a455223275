"""The hazard of detection at a distance from an animal's centre, and what a detection adds.

A function that takes `xp` runs in NumPy or in JAX's version of it. Logarithms stay finite far from
a detector, where the hazard itself underflows.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

DETECTOR_TYPES = ("multi", "proximity", "count")
DETECTION_FUNCTIONS = ("half_normal", "exponential", "hazard_rate")
#: Stands for the log of 0 in products of matrices, where 0 times -inf would be NaN.
LOG_ZERO = -1e30


class Form(NamedTuple):
    """The choices that set the formula of the likelihood."""

    detector_type: str
    detection_function: str
    #: Whether the curve is a chance of detection (g0), and not a hazard (lambda0).
    is_chance: bool


def check_choice(option: str, value: object, choices: tuple[str, ...]) -> None:
    """Refuse a value of an option that is none of its `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{option}` must be one of {', '.join(choices)}, not {value!r}.")


def log_curve(
    xp: ModuleType, squared: Any, level: Any, log_sigma: Any, log_shape: Any, form: Form
) -> Any:
    """The log of the chance or of the hazard at `squared` distances, from the links."""
    limits = np.finfo(squared.dtype)
    # Beyond this a link changes nothing, and its derivatives would overflow.
    most = 100 if limits.bits > 32 else 25
    level, log_sigma = xp.clip(level, LOG_ZERO, most), xp.clip(log_sigma, -most, most)
    if form.is_chance:
        level = -xp.logaddexp(0, -level)
    squared = xp.maximum(squared, limits.tiny)
    if form.detection_function == "half_normal":
        decline = squared * (xp.exp(-2 * log_sigma) / 2)
    elif form.detection_function == "exponential":
        decline = xp.sqrt(squared) * xp.exp(-log_sigma)
    else:
        power = xp.exp(xp.clip(log_shape, -20, 20)) * (xp.log(squared) / 2 - log_sigma)
        far = power > -np.log(limits.eps)
        rate = xp.exp(-xp.where(far, 0, xp.maximum(power, -4)))
        decline = xp.where(far, power, -xp.log(-xp.expm1(-rate)))
    return level - decline


def _hazard(xp: ModuleType, log: Any, is_chance: bool) -> Any:
    """From `log_curve`. A chance of 1 is taken as the number just below it."""
    value = xp.exp(log)
    return -xp.log1p(value * (np.finfo(log.dtype).epsneg - 1)) if is_chance else value


def log_hazard(
    xp: ModuleType,
    distance: Any,
    level: Any,
    log_sigma: Any,
    log_shape: Any,
    detection_function: str,
    is_chance: bool,
) -> Any:
    """The log of the hazard for one unit of effort. `level` is the link of g0 or of lambda0."""
    form = Form("count", detection_function, is_chance)
    log = log_curve(xp, xp.asarray(distance * 1.0) ** 2, level, log_sigma, log_shape, form)
    if not is_chance:
        return log
    far = log < np.log(np.finfo(log.dtype).eps)
    return xp.where(far, log, xp.log(_hazard(xp, xp.where(far, -1, log), True)))


def hazard_and_odds(log: Array, effort: Array, form: Form) -> tuple[Array, Array]:
    """From `log_curve`: the hazard h, and the log of what a detection multiplies exp(-h) by.

    That is exp(h) - 1 at a proximity detector, and otherwise h. Traps also need `log_competition`.
    """
    on = effort > 0
    safe = jnp.where(on, effort, 1)
    small = log + jnp.log(safe)
    hazard = safe * _hazard(jnp, log, form.is_chance)
    if form.is_chance or form.detector_type == "proximity":
        far = jnp.maximum(log, small) < np.log(np.finfo(log.dtype).eps)
        near = jnp.where(far, 1, hazard)
        if form.detector_type == "proximity":
            odds = jnp.where(far, small, near + jnp.log(-jnp.expm1(-near)))
        else:
            odds = jnp.where(far, small, jnp.log(near))
    else:
        odds = small
    return jnp.where(on, hazard, 0), jnp.where(on, jnp.maximum(odds, LOG_ZERO), LOG_ZERO)


def log_competition(total: Array) -> Array:
    """log((exp(H) - 1) / H), which a capture adds among traps whose hazards sum to H."""
    small = total < np.finfo(total.dtype).eps ** 0.2
    safe, slight = jnp.where(small, 1, total), jnp.where(small, total, 0)
    series = slight * (1 / 2 + slight * (1 / 24 - slight**2 / 2880))
    return jnp.where(small, series, safe + jnp.log(-jnp.expm1(-safe) / safe))
