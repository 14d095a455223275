"""Random abundances and counts for the models with a hidden number of animals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ecojax.kernels._types import Batch, ByVisit, Cells, Key, RowMask, Rows
from ecojax.kernels.abundance._counts import log_poisson
from ecojax.kernels.abundance._nmixture import CountSites
from ecojax.kernels.abundance._sum import Sum

# The terms that one pass of the search for a quantile looks at.
_BLOCK = 16
_LARGE_RATE = 100.0


def prior(key: Key, sites: CountSites, batch: Batch) -> Rows:
    """Draw abundances from the Poisson, or from its gamma mixture, the negative binomial."""
    rate_key, count_key = jax.random.split(key)
    rate = jnp.broadcast_to(sites.mean.value, batch)
    if sites.dispersion is not None:
        varies = sites.dispersion > float(jnp.finfo(rate.dtype).eps) ** 2
        shape = 1 / jnp.where(varies, sites.dispersion, 1)
        rate *= jnp.where(varies, jax.random.gamma(rate_key, shape, batch, rate.dtype) / shape, 1)
    return poisson(count_key, rate)


def poisson(key: Key, rate: Cells) -> Cells:
    """Poisson counts, at large rates by Hörmann's transformed rejection (PTRS).

    JAX's own sampler tests its proposals in float32, which distorts the counts at such rates.
    """
    small_key, key = jax.random.split(key)
    # Past 2**31 no integer holds the state, and the rate stands in for the count.
    large = (rate > _LARGE_RATE) & (rate < 2.0**31)
    mean = jnp.where(large, rate, _LARGE_RATE)
    b = 0.931 + 2.53 * jnp.sqrt(mean)
    a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

    def propose(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, drawn, waiting = state
        key, fresh = jax.random.split(key)
        u, v = jax.random.uniform(fresh, (2, *rate.shape), rate.dtype)
        margin = jnp.minimum(u, 1 - u)
        n = jnp.floor((2 * a / margin + b) * (u - 0.5) + mean + 0.43)
        log_hat = jnp.log(v * height / (a / margin**2 + b))
        accepted = waiting & (n >= 0) & (log_hat <= log_poisson(n, mean, jnp.log(mean)))
        return key, jnp.where(accepted, n, drawn), waiting & ~accepted

    small = jax.random.poisson(small_key, jnp.where(rate > _LARGE_RATE, 0, rate)).astype(rate.dtype)
    start = (key, jnp.where(rate > _LARGE_RATE, rate, small), large)
    return lax.while_loop(lambda state: state[2].any(), propose, start)[1]


def counts(key: Key, sites: CountSites, n: Rows) -> ByVisit:
    """Draw the binomial or beta-binomial counts at every visit, given the abundances `n`."""
    beta_key, count_key = jax.random.split(key)
    shape = (len(sites.y), *n.shape)
    seen = jnp.broadcast_to(sites.seen.value, shape)
    if sites.spread is not None:
        spread, eps = sites.spread.value[None], float(jnp.finfo(n.dtype).eps)
        varies = (spread > eps**2) & (seen > 0) & (sites.missed.value > 0)
        a, b = (jnp.where(varies, part / spread, 1) for part in (seen, sites.missed.value))
        seen = jnp.where(varies, jax.random.beta(beta_key, a, b, shape, n.dtype), seen)
    return jax.random.binomial(count_key, n[None], jnp.clip(seen, 0, 1), shape, n.dtype)


def posterior(key: Key, log_terms: Callable[[Array], Array], total: Sum, wanted: RowMask) -> Rows:
    """Draw abundances given the records, by inverting the distribution function.

    `log_terms` gives the terms of the sum `total` for abundances along a first axis. Only the
    `wanted` rows are searched.
    """
    dtype = total.log.dtype
    offsets = jnp.arange(_BLOCK, dtype=dtype).reshape(-1, *(1,) * wanted.ndim)

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, left, searching = state
        sums = jnp.exp(log_terms(n[None] + offsets) - total.log[None]).cumsum(0)
        passed = (sums <= left[None]).sum(0).astype(dtype)
        n = jnp.where(searching, n + passed, n)
        return n, left - sums[-1], searching & (passed == _BLOCK) & (n <= total.end)

    start = (total.first, jax.random.uniform(key, wanted.shape, dtype), wanted)
    n, _, _ = lax.while_loop(lambda state: state[2].any(), search, start)
    # Rounding can leave the terms short of 1.
    return jnp.where(n <= total.end, n, total.peak)
