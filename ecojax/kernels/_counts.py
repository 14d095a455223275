"""Log probabilities of counts, accurate for large counts and at the edges of each parameter.

They are in saddle-point form, in which the large parts of the factorials cancel on paper.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

# Stirling's series for log(x!), in odd powers of 1 / x. It is exact to rounding from _LARGE on.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_LARGE = 10
_HALF_LOG_TAU = math.log(math.tau) / 2
_SMALL_ERRORS = [0.0] + [
    math.lgamma(n + 1) - (n + 0.5) * math.log(n) + n - _HALF_LOG_TAU for n in range(1, _LARGE)
]
# `_atanh_excess` is exact to rounding within this distance of 0.
_NEAR = 0.25


class Factor(NamedTuple):
    """A number that is not negative, in the forms that survive underflow and a value of 0.

    It equals ``unit * exp(stop_gradient(log))``. The `unit` is 1, or 0 for a value of 0, and
    carries every derivative. The `log` of 0 is held as 0.
    """

    value: Array
    log: Array
    unit: Array

    @classmethod
    def of(cls, value: Array) -> Factor:
        zero = value <= 0
        value = jnp.where(zero, value - stop_gradient(value), value)
        safe = jnp.where(zero, 1, value)
        return cls(value, jnp.log(safe), value / stop_gradient(safe))

    @classmethod
    def exp(cls, log: Array) -> Factor:
        zero = jnp.isneginf(log)
        log = jnp.where(zero, 0, log)
        value, unit = jnp.exp(log), jnp.exp(log - stop_gradient(log))
        return cls(jnp.where(zero, 0, value), log, jnp.where(zero, 0, unit))

    @classmethod
    def chance(cls, value: Array, logits: bool) -> tuple[Factor, Factor]:
        """A probability and its complement."""
        if not logits:
            return cls.of(value), cls.of(1 - value)
        above, below = jnp.where(value > 0, value, 0), jnp.where(value > 0, 0, value)
        shared = jnp.log1p(jnp.exp(below - above))
        return cls.exp(below - shared), cls.exp(-above - shared)

    @property
    def zero(self) -> Array:
        return self.unit == 0


def log_poisson(n: Array, mean: Array, log_mean: Array) -> Array:
    """The Poisson. `log_mean` is finite, and has no effect where `n` is 0."""
    varying = n * log_mean - mean
    mean, log_mean = stop_gradient((mean, log_mean))
    count = jnp.maximum(n, 1)
    log_count, gap = jnp.log(count), count - mean
    v = gap / (count + mean)
    near = v * (gap + 2 * count * _atanh_excess(v))
    deviance = jnp.where(jnp.abs(v) < _NEAR, near, count * (log_count - log_mean) - gap)
    error = _stirling_series(1 / count)
    for whole in range(1, _LARGE):
        error = jnp.where(count == whole, _SMALL_ERRORS[whole], error)
    value = jnp.where(n > 0, -deviance - error - log_count / 2 - _HALF_LOG_TAU, -mean)
    return value + (varying - stop_gradient(varying))


def log_negative_binomial(n: Array, mean: Array, log_mean: Array, dispersion: Array) -> Array:
    """The negative binomial, as a correction to a Poisson. It is smooth at a dispersion of 0."""
    grown, spread = 1 + dispersion * n, 1 + dispersion * mean
    log_grown = jnp.log1p(dispersion * n)
    log_tilt = log_grown - jnp.log1p(dispersion * mean)
    gap = (n - mean) / spread
    return (
        log_poisson(n, mean * (grown / spread), log_mean + log_tilt)
        + gap * _log1p_excess(dispersion * gap, log_tilt)
        - log_grown / 2
        + _stirling_error(dispersion / grown)
        - _stirling_error(dispersion)
    )


def log_binomial(y: Array, n: Array, seen: Factor, missed: Factor) -> Array:
    """The binomial, as two Poisson counts given their sum."""
    log_n = jnp.log(jnp.maximum(n, 1))
    return (
        log_poisson(y, n * seen.value, log_n + seen.log)
        + log_poisson(n - y, n * missed.value, log_n + missed.log)
        - log_poisson(n, n, log_n)
    )


def log_beta_binomial(y: Array, n: Array, seen: Factor, missed: Factor, spread: Factor) -> Array:
    """The beta-binomial, as two negative binomial counts given their sum.

    `spread` is 1 / concentration. Each count's first factor is taken out, which leaves a
    dispersion of at most 1 however small the chance.
    """
    shape = jnp.broadcast_shapes(y.shape, n.shape, seen.value.shape, spread.value.shape)

    def three(*parts: Array) -> Array:
        return jnp.stack([jnp.broadcast_to(part, shape) for part in parts])

    counts = three(y, n - y, n)
    chance = jax.tree.map(three, seen, missed, Factor.of(jnp.ones_like(n)))
    n, spread = n[None], jax.tree.map(lambda part: part[None], spread)
    log_n, some = jnp.log(jnp.maximum(n, 1)), jnp.maximum(counts, 1)
    log_both = jnp.where(spread.zero, chance.log, jnp.logaddexp(chance.log, spread.log))
    dispersion = jnp.exp(jnp.where(spread.zero, -jnp.inf, spread.log - log_both))
    mean = n * (chance.value + spread.value)
    rest = log_negative_binomial(some - 1, mean, log_n + log_both, dispersion)
    crowd = n * spread.value
    none = -n * chance.value * _log1p_excess(crowd, jnp.log1p(crowd), whole=True)
    parts = jnp.where(counts > 0, jnp.log(n.clip(1) / some) + chance.log + rest, none)
    return parts[0] + parts[1] - parts[2]


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """The lowest power comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _atanh_excess(v: Array) -> Array:
    """``atanh(v) / v - 1`` near 0."""
    terms = 12 if v.dtype == np.float64 else 6
    return v * v * _polynomial([1 / (2 * k + 3) for k in range(terms)], v * v)


def _log1p_excess(x: Array, log1p: Array, whole: bool = False) -> Array:
    """``log1p(x) / x``, less 1 unless `whole`. It is smooth at 0."""
    v = x / (2 + x)
    near = jnp.abs(v) < _NEAR
    excess = _atanh_excess(v)
    far = log1p / jnp.where(near, 1, x)
    return jnp.where(near, excess - v * (1 + excess) + int(whole), far - int(not whole))


def _stirling_series(inverse: Array) -> Array:
    return inverse * _polynomial(_STIRLING, inverse * inverse)


def _stirling_error(inverse: Array) -> Array:
    """What Stirling's formula lacks of ``log(x!)``, at ``x = 1 / inverse``."""
    large = inverse < 1 / _LARGE
    x = 1 / jnp.where(large, 1, inverse)
    step = 1 / (x + _LARGE)
    # The product of x + 1 to x + 9, in pairs around x + 5, carries x + 10 back to x.
    product = middle = (x + 5) * step
    for offset in range(1, 5):
        product = product * (middle * middle - offset**2 * step * step)
    descent = -(x + 0.5) * jnp.log(x * step) - _LARGE - jnp.log(product)
    return _stirling_series(jnp.where(large, inverse, step)) + jnp.where(large, 0, descent)
