"""The likelihoods as one would write them by hand: one record at a time, under `vmap`.

They handle no gaps, check nothing and take only the shapes of the workloads.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln, logsumexp


def _forward(start, advance, inputs, first=0):
    """The forward algorithm from occasion `first`, rescaled at each step."""

    def step(carry, now):
        (probs, total), (time, rest) = carry, now
        joint = jnp.where(time > first, advance(probs, *rest), probs)
        scale = joint.sum()
        return (joint / scale, total + jnp.log(scale)), None

    times = jnp.arange(1, len(inputs[0]) + 1)
    carry = (start / start.sum(), jnp.log(start.sum()))
    return lax.scan(step, carry, (times, inputs))[0][1]


@jax.vmap
def cjs(y, survival, detection):
    def advance(probs, seen, survival):
        dead, alive = probs[0] + probs[1] * (1 - survival), probs[1] * survival
        return jnp.stack([dead * (1 - seen), alive * jnp.where(seen, p, 1 - p)])

    p = detection[0]
    return _forward(jnp.array([0.0, 1.0]), advance, (y[1:], survival), jnp.argmax(y > 0))


def _chain(y, start, transition, emission, first):
    def advance(probs, code):
        return (probs @ transition) * emission[:, code]

    return _forward(start, advance, (y[1:].astype(int),), first)


@partial(jax.vmap, in_axes=(0, 0, None, None))
def multistate(y, survival, movement, detection):
    survival, first = survival[0][:, None], jnp.argmax(y > 0)
    dead = jnp.eye(len(movement) + 1)[:1]
    transition = jnp.block([[dead], [1 - survival, survival * movement]])
    emission = jnp.block([[dead], [1 - detection[:, None], jnp.diag(detection)]])
    return _chain(
        y, jax.nn.one_hot(y[first].astype(int), len(emission)), transition, emission, first
    )


@partial(jax.vmap, in_axes=(0, 0, 0, None))
def hmm(y, initial, transition, emission):
    first = jnp.argmax(y > 0)
    start = initial * emission[:, y[first].astype(int)]
    return _chain(y, start, transition[0], emission, first)


def _visits(y, detection):
    """The probability of one season's detections, if absent and if present."""
    present = jnp.exp(jnp.log(jnp.where(y, detection, 1 - detection)).sum())
    return jnp.stack([(y == 0).all(), present])


@jax.vmap
def occupancy(y, occupied, detection):
    def advance(probs, seen, p):
        return probs * jnp.stack([1 - seen, jnp.where(seen, p, 1 - p)])

    return _forward(jnp.stack([1 - occupied, occupied]), advance, (y, detection))


@jax.vmap
def occupancy_in_closed_form(y, occupied, detection):
    absent, present = _visits(y, detection)
    return jnp.log((1 - occupied) * absent + occupied * present)


@jax.vmap
def dynamic_occupancy(y, initial, persistence, colonization, detection):
    def advance(probs, y, detection):
        present = probs[0] * colonization[0] + probs[1] * persistence[0]
        return jnp.stack([1 - present, present]) * _visits(y, detection)

    start = jnp.stack([1 - initial, initial]) * _visits(y[0], detection[0])
    return _forward(start, advance, (y[1:], detection[1:]))


def nmixture(y, abundance, detection, *, largest):
    """A sum over every abundance from 0 to `largest`."""
    n = jnp.arange(largest + 1.0)

    def site(y, abundance, p):
        y, p = y[:, None], p[:, None]
        missed = jnp.maximum(n - y, 0)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(missed + 1)
        counts = (ways + y * jnp.log(p) + missed * jnp.log1p(-p)).sum(0)
        prior = n * jnp.log(abundance) - abundance - gammaln(n + 1)
        return logsumexp(jnp.where(n >= y.max(), prior + counts, -jnp.inf))

    return jax.vmap(site)(y, abundance, detection)
