"""The Royle-Nichols likelihood as a series in the abundance N.

A visit shows only whether any animal was seen. The visits with no detection thin the Poisson. Each
of the others multiplies the term for N by ``1 - (1 - p)**N``, which rises ever more slowly, so the
ratios of the terms only fall. See Royle and Nichols (2003), Ecology 84, 777-790.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ecojax.kernels._scaling import UNSCALED_TERMS, is_unscaled
from ecojax.kernels._study import Study
from ecojax.kernels._types import ByVisit, Inputs, RowMask, Rows, Terms, Wanted
from ecojax.kernels.abundance import _sum
from ecojax.kernels.abundance._counts import Factor, log_poisson, over_expm1
from ecojax.kernels.abundance._sum import LIMIT, IndexRange, Sum, TermRatios, negligible_depth
from ecojax.kernels.markov import _axes

# At this hazard the chance of a miss is 0 in every precision.
_MAX_HAZARD = 1e3


class DetectionSites(NamedTuple):
    """The records and parameters of the Royle-Nichols model, reduced to what the series needs."""

    #: The detections at each visit, or at all together if they have one chance.
    hits: ByVisit
    #: An animal's chance at a visit, and ``-log(1 - chance)``.
    chance: Factor
    hazard: ByVisit
    #: The mean number that the visits with no detection would all miss, and its finite log.
    rate: Rows
    log_rate: Rows
    #: The log probability of those visits.
    log_misses: Rows
    #: Whether the detections can happen.
    possible: RowMask

    @classmethod
    def of(cls, study: Study, rows: RowMask) -> DetectionSites:
        """From a study, with harmless values outside `rows`."""
        size = jnp.where(rows, study.parameters["abundance"], 0.5)
        mean = Factor.exp(size) if study.logits else Factor.of(size)
        detection = study.parameters["detection"]
        chance, missed = Factor.probability(detection, study.logits)
        if study.logits:
            hazard = jnp.where(missed.zero, _MAX_HAZARD, -missed.log)
        else:  # A chance of 1 is held just short of it, where it keeps its derivative.
            inside = detection.clip(0, 1 - float(jnp.finfo(study.dtype).eps))
            change = detection - lax.stop_gradient(detection)
            hazard = -jnp.log1p(-(lax.stop_gradient(inside) + change))
        seen, silent = (study.counted & (study.y == code) & rows[None] for code in (1, 0))
        hits, misses = seen.astype(study.dtype), silent.astype(study.dtype)
        if len(detection) == 1:
            hits, misses = _axes.total(hits)[None], _axes.total(misses)[None]
        thinning = _axes.total(jnp.where(misses > 0, hazard, 0) * misses)
        empty = mean.zero | _axes.some(silent & missed.zero)
        return cls(
            hits,
            chance,
            jnp.minimum(hazard, _MAX_HAZARD),
            jnp.where(empty, 0, mean.value * jnp.exp(-thinning)),
            mean.log - thinning,
            mean.value * jnp.expm1(-thinning),
            ~_axes.some(seen & (chance.zero | empty[None])),
        )

    @property
    def seen(self) -> RowMask:
        """Whether there was any detection."""
        return _axes.some(self.hits > 0)

    def log_term(self, n: Rows) -> Rows:
        """The log probability of `n` animals and the detections, given the other visits."""
        others, hazard = jnp.maximum(n - 1, 0)[None], self.hazard
        # What the others add to the chance of the first, in a form that is smooth at 0 and 1.
        gain = jnp.exp(-hazard) * others * over_expm1(-hazard) / over_expm1(-others * hazard)
        logs = jnp.where(self.hits > 0, self.chance.log + jnp.log1p(gain), 0)
        value = log_poisson(n, self.rate, self.log_rate) + _axes.total(self.hits * logs)
        return jnp.where(jnp.where(n > 0, (self.rate > 0) | self.seen, ~self.seen), value, -jnp.inf)

    def log_terms(self, n: Terms) -> Terms:
        """`log_term` for several abundances along the first axis."""
        return jax.vmap(self.log_term)(n)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _DetectionRatios(TermRatios):
    """The series, whose inputs are the unit of the thinned rate and then the hazards."""

    multimodal = False
    hits: ByVisit
    log_rate: Rows

    def ratio(self, inputs: Inputs, n: Rows) -> tuple[Rows, Rows]:
        hazard = inputs[1:]
        growth = jnp.log1p(over_expm1(n[None] * hazard) / (n[None] * over_expm1(-hazard)))
        log = _axes.total(self.hits * growth)
        fixed = lax.stop_gradient(log)
        return inputs[0] * jnp.exp(log - fixed), jnp.exp(self.log_rate + fixed) / (n + 1)

    def bound(self, n: Rows, size: Rows) -> Rows:
        return size


def sum_terms(sites: DetectionSites, wanted: Wanted, *, mean: bool = False) -> Sum:
    """Sum the terms of the `wanted` rows, and if asked give the `mean` of N.

    The sum is 1 for a row with no detection, which needs no loop.
    """
    rate = jnp.broadcast_to(lax.stop_gradient(sites.rate), wanted.shape)
    looped = wanted & sites.seen & sites.possible & (rate < LIMIT)
    # The terms rise at least as steeply as the Poisson's, so what is negligible there is here.
    start = jnp.floor(rate - jnp.sqrt(2 * negligible_depth(rate.dtype) * rate))
    first = jnp.where(looped, jnp.maximum(start, 1), 1)
    unit = jnp.exp(sites.log_rate - lax.stop_gradient(sites.log_rate))
    parts = unit[None], sites.hazard
    inputs = jnp.concatenate([jnp.broadcast_to(x, (len(x), *wanted.shape)) for x in parts])
    series = lax.stop_gradient(_DetectionRatios(sites.hits, jnp.where(looped, sites.log_rate, 0)))
    budget = UNSCALED_TERMS if is_unscaled() else LIMIT
    span = IndexRange(first, None, looped, jnp.asarray(budget, rate.dtype))
    average = None
    if mean:
        (total, slope), stop = _sum.total_and_slope(inputs, series, span)
        average = lax.stop_gradient(stop.anchor) + inputs[0] * slope[0] / total
        average = jnp.where(looped, average, sites.rate)
    else:
        total, stop = _sum.total(inputs, series, span)
    anchor, end, converged = lax.stop_gradient(stop)
    return Sum(
        log=jnp.where(looped, sites.log_term(anchor) + jnp.log(total), 0),
        mean=average,
        peak=jnp.where(looped, anchor, jnp.maximum(jnp.ceil(rate) - 1, 0)),
        first=first,
        end=end,
        possible=sites.possible,
        converged=jnp.where(sites.seen, converged & looped, wanted),
    )
