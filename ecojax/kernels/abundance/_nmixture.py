"""The N-mixture likelihood as a series in the abundance N: its terms, their ratios and its start.

The term for N is its Poisson or negative binomial probability, times the binomial or beta-binomial
probability of each count. See Royle (2004), Biometrics 60, 108-115.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ecojax.kernels._scaling import UNSCALED_TERMS, is_unscaled
from ecojax.kernels._types import ByVisit, Cells, Inputs, RowMask, Rows, Terms, Wanted
from ecojax.kernels.abundance import _counts, _sum
from ecojax.kernels.abundance._counts import Factor
from ecojax.kernels.abundance._limits import Bounds
from ecojax.kernels.abundance._sum import LIMIT, IndexRange, Sum, TermRatios
from ecojax.kernels.markov import _axes

# No shorter stretch of negligible terms is worth skipping.
_SHORTEST_JUMP = 32


class CountSites(NamedTuple):
    """The counts and parameters of the N-mixture model.

    `mean` and `spread` have the rows' axes. `seen`, the chance of detection, and its complement
    `missed` have an axis of visits before those.
    """

    y: ByVisit
    counted: Bool[Array, "visits *#rows"]
    mean: Factor
    seen: Factor
    missed: Factor
    #: The product of `missed` over the visits that count.
    never_seen: Factor
    dispersion: Rows | None
    #: The reciprocal of the concentration.
    spread: Factor | None

    def with_leading_axis(self) -> CountSites:
        """The same sites with a new first batch axis, along which the abundance can vary."""
        rank = self.mean.value.ndim
        return jax.tree.map(lambda part: jnp.expand_dims(part, part.ndim - rank), self)

    def possible(self, n: Rows) -> RowMask:
        """Whether the term for an abundance of `n` is above 0."""
        unseen = n[None] - self.y
        barred = (unseen < 0) | (self.seen.zero & (self.y > 0)) | (self.missed.zero & (unseen > 0))
        return ~_axes.some(barred & self.counted) & ~(self.mean.zero & (n > 0))

    def log_term(self, n: Rows) -> Rows:
        """The log probability of an abundance of `n` with the counts, where that is `possible`."""
        mean = self.mean
        if self.dispersion is None:
            prior = _counts.log_poisson(n, mean.value, mean.log)
        else:
            prior = _counts.log_negative_binomial(n, mean.value, mean.log, self.dispersion)
        visits = (jnp.minimum(self.y, n[None]), n[None], self.seen, self.missed)
        if self.spread is None:
            evidence = _counts.log_binomial(*visits)
        else:
            spread = jax.tree.map(lambda part: part[None], self.spread)
            evidence = _counts.log_beta_binomial(*visits, spread)
        return prior + _axes.total(jnp.where(self.counted, evidence, 0))

    def log_terms(self, n: Terms) -> Terms:
        """`log_term`, or -inf, for several abundances along the first axis."""
        sites = self.with_leading_axis()
        return jnp.where(sites.possible(n), sites.log_term(n), -jnp.inf)


def sum_terms(
    sites: CountSites, bounds: Bounds, wanted: Wanted, *, mean: bool = False, peak: bool = False
) -> Sum:
    """Sum the terms over N within `bounds`. Rows that are not `wanted` never prolong the loop.

    `mean` also asks for the mean of N given the counts, and `peak` for its exact mode.
    """
    low, high = bounds or (0, math.inf)
    first = jnp.broadcast_to(jnp.maximum(sites.y.max(0), float(low)), wanted.shape)
    possible = sites.possible(first) & (first <= float(high))
    parts, series = _BetaBinomial.of(sites) if sites.spread else _Binomial.of(sites, peak)
    inputs = jnp.concatenate([jnp.broadcast_to(x, (len(x), *wanted.shape)) for x in parts])
    series = lax.stop_gradient(series)
    live = wanted & possible & (first < LIMIT)
    first, feasible = series.start(first, float(high), live)
    last = jnp.maximum(first, float(high)) if high < LIMIT else None
    budget = UNSCALED_TERMS if is_unscaled() and last is None else LIMIT
    span = IndexRange(first, last, live & feasible, jnp.asarray(budget, first.dtype))
    if mean:
        (total, slope), stop = _sum.total_and_slope(inputs, series, span)
    else:
        total, stop = _sum.total(inputs, series, span)
    anchor, end, converged = lax.stop_gradient(stop)
    return Sum(
        log=sites.log_term(anchor) + jnp.log(total),
        mean=anchor + inputs[0] * slope[0] / total if mean else None,
        peak=anchor,
        first=first,
        end=end,
        possible=possible,
        converged=converged & span.wanted,
    )


def _unit(positive: Cells) -> Cells:
    """1, with the derivatives of a positive number relative to its value."""
    return positive / lax.stop_gradient(positive)


def _rate(sites: CountSites) -> tuple[Rows, Rows, list[Array]]:
    """The unit and logarithm of mean / (1 + dispersion * mean), and the prior's other inputs."""
    mean, dispersion = sites.mean, sites.dispersion
    if dispersion is None:
        return mean.unit, mean.log, []
    crowd = dispersion * mean.value
    return mean.unit / _unit(1 + crowd), mean.log - jnp.log1p(crowd), [dispersion[None]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Binomial(TermRatios):
    """The series for binomial counts, whose terms have one peak.

    Abundance and detection enter every ratio through one `multiplier`, which `vanishes` where it is
    0. The inputs are the multiplier's unit and the dispersion.
    """

    multimodal = False

    y: ByVisit
    multiplier: Rows
    log_multiplier: Rows
    vanishes: RowMask
    dispersion: Rows | None
    exact_peak: bool = field(metadata={"static": True})

    @property
    def few_visits(self) -> bool:
        """Whether a product of one count for each visit fits in a float."""
        return len(self.y) <= self.y.dtype.itemsize

    @property
    def stride(self) -> int:
        if self.exact_peak or not self.few_visits:
            return 1
        return 8 if self.y.dtype == jnp.float64 else 2

    @classmethod
    def of(cls, sites: CountSites, exact_peak: bool) -> tuple[list[Array], _Binomial]:
        """The inputs, to be joined along their first axis, and the series."""
        unit, log, others = _rate(sites)
        unit, log = unit * sites.never_seen.unit, log + sites.never_seen.log
        series = cls(sites.y, jnp.exp(log), log, unit == 0, sites.dispersion, exact_peak)
        return [unit[None], *others], series

    def size(self, n: Rows) -> Rows:
        """Term n + 1 over term n."""
        following, visits = n + 1, len(self.y)
        if self.few_visits:
            ways = following ** (visits - 1) / reduce(mul, (following - y for y in self.y))
            size = self.multiplier * ways
        else:
            log_ways = jnp.log1p(self.y / (following[None] - self.y)).sum(0)
            size = jnp.exp(self.log_multiplier + log_ways) / following
        return size if self.dispersion is None else size * (1 + self.dispersion * n)

    def ratio(self, inputs: Inputs, n: Rows) -> tuple[Rows, Rows]:
        unit = inputs[0] if self.dispersion is None else inputs[0] * _unit(1 + inputs[1] * n)
        return unit, self.size(n)

    def bound(self, n: Rows, size: Rows) -> Rows:
        # The ratios fall, except with all counts 0 and a dispersion above 1. They have then all
        # but reached their limit by the time that the terms are negligible.
        return size

    def start(self, first: Rows, high: float, live: RowMask) -> tuple[Rows, RowMask]:
        """Gallop to the first term that counts. Also says whether the sum can end in time."""
        depth = _sum.negligible_depth(first.dtype)
        feasible = self.vanishes | (high < LIMIT)
        feasible |= self.size(jnp.full_like(first, LIMIT)) < 1 - depth / 2 / LIMIT

        def gallop(state: tuple[Array, Array]) -> tuple[Array, Array]:
            # Ratios fall, so a steep one ahead shows that the terms climb all the way to it.
            skipped, jump = state
            run = jnp.ceil(jnp.sqrt(depth * (skipped + jump)))
            ahead = first + skipped + jump + run
            safe = (self.size(ahead) > jnp.exp(depth / run)) & (ahead < min(high, LIMIT))
            safe &= jump >= _SHORTEST_JUMP
            return jnp.where(safe, skipped + jump, skipped), jnp.where(safe, 2 * jump, jump / 2)

        none = jnp.zeros_like(first)
        jump = jnp.where(live & feasible & ~self.vanishes, _SHORTEST_JUMP, none)
        skipped, _ = lax.while_loop(lambda s: (s[1] >= _SHORTEST_JUMP).any(), gallop, (none, jump))
        return first + skipped, feasible


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _BetaBinomial(TermRatios):
    """Beta-binomial counts, whose terms can have two peaks with a deep valley between.

    The inputs are the rate's unit, the spread, the dispersion, and the units of `missed`.
    """

    multimodal = True

    sites: CountSites
    log_rate: Rows

    @classmethod
    def of(cls, sites: CountSites) -> tuple[list[Array], _BetaBinomial]:
        """The inputs, to be joined along their first axis, and the series."""
        assert sites.spread is not None
        unit, log, others = _rate(sites)
        return [unit[None], sites.spread.value[None], *others, sites.missed.unit], cls(sites, log)

    def ratio(self, inputs: Inputs, n: Rows) -> tuple[Rows, Rows]:
        y, counted, missed = self.sites.y, self.sites.counted, self.sites.missed
        spread, units = inputs[1:2], inputs[-len(missed.unit) :]
        unseen = jnp.maximum(n[None] - y, 0)
        # The first miss has the chance itself, which only its logarithm may be able to hold.
        weight = jnp.where(unseen == 0, units, units * jnp.exp(missed.log) + unseen * spread)
        crowd = 1 + n[None] * spread
        scale = lax.stop_gradient(jnp.where(weight > 0, weight, 1))
        sizes = jnp.log(scale / crowd * ((n[None] + 1) / (unseen + 1)))
        sizes += jnp.where(unseen == 0, missed.log, 0)
        unit = inputs[0] * _counts.product(jnp.where(counted, weight / scale / _unit(crowd), 1))
        if self.sites.dispersion is not None:
            unit *= _unit(1 + inputs[2] * n)
        return unit, self._log_prior_ratio(n) + jnp.where(counted, sizes, 0).sum(0)

    def _log_prior_ratio(self, n: Rows) -> Rows:
        dispersion = self.sites.dispersion
        return self.log_rate + jnp.log((1 if dispersion is None else 1 + dispersion * n) / (n + 1))

    def bound(self, n: Rows, size: Rows) -> Rows:
        # The prior's ratio is monotonic, and a visit's falls for as long as it is above 1.
        sites, following = self.sites, n[None] + 1
        assert sites.spread is not None
        spread, log_prior = sites.spread.value[None], self._log_prior_ratio(n)
        if sites.dispersion is not None:
            log_prior = jnp.maximum(log_prior, self.log_rate + jnp.log(sites.dispersion))
        excess = jnp.maximum(sites.y * (1 - spread) - following * sites.seen.value, 0)
        excess /= jnp.maximum(following - sites.y, 1) * (1 + n[None] * spread)
        return jnp.exp(log_prior + jnp.log1p(excess).sum(0))

    def start(self, first: Rows, high: float, live: RowMask) -> tuple[Rows, RowMask]:
        """The first term that may not be negligible, and whether the sum can end in time."""
        sites, mean = self.sites, self.sites.mean.value
        effort = jnp.where(sites.counted, sites.seen.value, 0).sum(0)
        implied = sites.y.sum(0) / jnp.maximum(effort, 1 / LIMIT)
        limit = jnp.full_like(first, LIMIT)
        probes = jnp.stack(jnp.broadcast_arrays(first, mean, implied, limit))
        logs = sites.log_terms(jnp.clip(jnp.floor(probes), first[None], min(high, LIMIT)))
        best = logs.max(0)
        left = (1 - self.bound(limit, limit)) * _sum.tolerance(first.dtype)
        feasible = (high < LIMIT) | (jnp.exp(logs[-1] - best) < left) | sites.mean.zero
        # A term is at most its prior probability, whose lower tail is lighter than a normal's.
        variance = mean if sites.dispersion is None else mean * (1 + sites.dispersion * mean)
        start = jnp.floor(
            mean - jnp.sqrt(2 * variance * (_sum.negligible_depth(first.dtype) - best))
        )
        start = jnp.minimum(start, min(high, LIMIT))
        return jnp.where(live & feasible & (start > first), start, first), feasible
