"""What a likelihood is the probability of, and which rows of two likelihoods are the same.

`likelihood_data` reads from a model's trace which cells of which records count, and what is
conditioned on. `Pairing` matches the rows of two models, in whatever order and however pooled.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile._programs import program
from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Site, Trace
from ecojax.models._options import as_text

# A log probability this near 0 is a certainty, in either precision.
_CERTAIN = 1e-5


class Given(IntEnum):
    """How much of the start of a record a likelihood takes for granted."""

    NOTHING = 0
    CAPTURE = 1
    CAPTURE_AND_STATE = 2


@dataclass(frozen=True, eq=False)
class LikelihoodData:
    """The records that a likelihood covers, and what it conditions on.

    The rows of all observed sites, one after another.
    """

    #: The records, flat, and those with NaN wherever a cell has no part in the likelihood.
    observed: np.ndarray
    records: np.ndarray
    counts: np.ndarray
    #: A `Given` for each row.
    given: np.ndarray
    #: The number of rows that say anything, and of releases. None where that has no meaning.
    num_rows: float | None
    num_releases: float | None
    #: The names of the terms that have no records.
    factors: tuple[str, ...]
    #: The distribution of each site.
    kinds: tuple[type, ...]

    def take(self, rows: np.ndarray, counts: np.ndarray) -> "LikelihoodData":
        """The same animals or sites, from these rows with these counts."""
        taken = {name: getattr(self, name)[rows] for name in ("observed", "records", "given")}
        return replace(self, counts=counts, **taken)

    def same_records(self, other: "LikelihoodData") -> bool:
        """Whether both cover the same cells of the same records, in one order."""
        return np.array_equal(self.records, other.records, equal_nan=True)


class _SiteData(NamedTuple):
    """One observed site's share of a `LikelihoodData`. The arrays have the rows first."""

    observed: np.ndarray
    records: np.ndarray
    counts: np.ndarray
    given: Given = Given.NOTHING
    releases: float | None = None


def likelihood_data(trace: Trace, elsewhere: Callable[[], Trace]) -> LikelihoodData:
    """What the observed sites of a trace cover.

    `elsewhere()` gives the trace at other parameter values, to tell what the design makes certain
    from what these values happen to.
    """
    sites = list(_sites.records(trace))
    kinds = [_sites.unwrap(site)[0] for site in sites]
    ours = [isinstance(kind, RecordDistribution) for kind in kinds]
    parts = [
        _of_records(site, elsewhere) if own else _of_values(site)
        for site, own in zip(sites, ours, strict=True)
    ]
    # Beside records, other sites are taken to say more about the same animals or sites.
    main = [part for part, own in zip(parts, ours, strict=True) if own or not any(ours)]
    rows = sum(p.counts @ ~np.isnan(p.records).all(1) for p in main)
    countable = bool(main) and (any(ours) or not any(kind.event_shape for kind in kinds))
    releases = [part.releases for part in main if part.releases is not None]
    names = {site["name"] for site in sites}
    return LikelihoodData(
        observed=stacked([part.observed for part in parts]),
        records=stacked([part.records for part in parts]),
        counts=np.concatenate([np.zeros(0), *(part.counts for part in parts)]),
        given=np.repeat([int(p.given) for p in parts], [len(p.counts) for p in parts]),
        num_rows=float(rows) if countable else None,
        num_releases=sum(releases) if main and len(releases) == len(main) else None,
        factors=tuple(s["name"] for s in _sites.observed(trace) if s["name"] not in names),
        kinds=tuple(map(type, kinds)),
    )


def stacked(tables: Sequence[np.ndarray]) -> np.ndarray:
    """Tables under one another, the narrower ones filled out with NaN."""
    width = max((table.shape[1] for table in tables), default=1)
    filled = (np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=np.nan) for t in tables)
    return np.concatenate([np.zeros((0, width)), *filled])


def _broadcast(values: ArrayLike | None, rank: int, shape: tuple[int, ...]) -> np.ndarray:
    """A mask or a scale, or 1 for None, broadcast to `shape`, whose last `rank` axes it lacks."""
    values = np.asarray(1 if values is None else values, float)
    return np.broadcast_to(values.reshape(values.shape + (1,) * rank), shape)


def _of_values(site: Site) -> _SiteData:
    """A site with one of NumPyro's own distributions. Its first axis is the rows."""
    distribution, mask = _sites.unwrap(site)
    shape = np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
    size = shape[0] if len(shape) > len(distribution.event_shape) else 1
    y = np.broadcast_to(np.asarray(site["value"], float), shape).reshape(size, -1)
    kept = _broadcast(mask, len(distribution.event_shape), shape).reshape(size, -1) > 0
    scale = _broadcast(site["scale"], len(site["fn"].event_shape), shape).reshape(size, -1)
    if (scale != scale[:, :1]).any():
        y, kept, scale = (array.reshape(-1, 1) for array in (y, kept, scale))
    return _SiteData(y, np.where(kept, y, np.nan), scale[:, 0])


def _of_records(site: Site, elsewhere: Callable[[], Trace]) -> _SiteData:
    """A site with one of ecojax's distributions.

    Capture histories are brought to one form, which starts at the first capture, so that models
    which condition on that capture in different ways are seen to be of the same data.
    """
    distribution, mask = _sites.unwrap(site)
    shape = np.broadcast_shapes(np.shape(site["value"]), site["fn"].shape())
    cells = distribution._inspect(np.broadcast_to(site["value"], shape), mask)
    outer = len(site["fn"].event_shape) - len(cells.event)
    counts = _broadcast(site["scale"], outer, cells.batch).ravel()
    # The axes are the rows, the times, and the cells of one time.
    y = cells.y.astype(float).reshape(len(counts), cells.event[0], -1)
    counted = cells.counted.reshape(y.shape)
    records, live = np.where(counted, y, np.nan), counted.any((1, 2))
    sizes = distribution._sample_sizes(records.reshape(len(y), -1))
    given, releases = Given.NOTHING, None if sizes is None else float(counts @ sizes)
    if distribution._unit == "animal" and live.any():
        start = _marking_occasions(distribution, y, counted, cells.first.ravel().astype(int))
        caught = np.where(live, (records > 0).any((1, 2)), True).all()
        if start is not None:
            given, records = Given.CAPTURE_AND_STATE, _from_marking(distribution, y, records, start)
        elif caught:
            given, records = _probe_conditioning(site, elsewhere, records, cells.y.shape)
        if given or caught:
            # A capture is a release only if some later occasion counts.
            later = np.logical_or.accumulate(~np.isnan(records[:, :0:-1]).all(2), axis=1)[:, ::-1]
            released = distribution._released(np.fmax.reduce(records, 2))[:, :-1]
            releases = float(counts @ (released & later).sum(1))
        if given == Given.CAPTURE_AND_STATE and y.shape[2] == 1:
            records[(~np.isnan(records)).sum((1, 2)) == 1] = np.nan
    return _SiteData(y.reshape(len(y), -1), records.reshape(len(y), -1), counts, given, releases)


def _marking_occasions(
    distribution: RecordDistribution, y: np.ndarray, counted: np.ndarray, first: np.ndarray
) -> np.ndarray | None:
    """The occasions of marking, if the design itself leaves what was seen then out."""
    if distribution._marked:
        return first
    if "first" not in distribution._arrays:
        return None
    rows = np.flatnonzero(counted.any((1, 2)))
    if not counted[rows, first[rows]].any():
        return first
    if (first[rows] > 0).all() and (y[rows, first[rows] - 1] > 0).any(1).all():
        return first - 1
    return None


def _from_marking(
    distribution: RecordDistribution, y: np.ndarray, records: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The records with the capture that they start from, which need not have been counted."""
    if y.shape[2] == 1:
        rows = np.flatnonzero(~np.isnan(records).all((1, 2)))
        seen = y[rows, start[rows], 0]
        stated = np.asarray(distribution._arrays.get("first_state", 1), float).ravel()
        records[rows, start[rows], 0] = np.where(seen > 0, seen, np.resize(stated, len(y))[rows])
    return records


@program
def _log_prob(distribution: RecordDistribution, y: np.ndarray) -> Array:
    with deferred_checks():
        return distribution.log_prob(y)


def _probe_conditioning(
    site: Site, elsewhere: Callable[[], Trace], records: np.ndarray, shape: tuple[int, ...]
) -> tuple[Given, np.ndarray]:
    """Ask the distribution whether each record's first capture was certain.

    If it was, the records come back without the occasions before it.
    """
    live, time = ~np.isnan(records).all((1, 2)), np.arange(records.shape[1])[:, None]
    start = (records > 0).any(2).argmax(1)[:, None, None]
    if (own := _sites.unwrap(site)[0])._given_capture and own._is_stock:
        return Given.CAPTURE, np.where(time >= start, records, np.nan)
    distributions = [_sites.unwrap(one)[0] for one in (site, elsewhere()[site["name"]])]

    def log_probs(y: np.ndarray) -> np.ndarray:
        found = np.array([np.ravel(_log_prob(d, y.reshape(shape)))[live] for d in distributions])
        return found[~np.isnan(found)]

    opening = np.where(time <= start, records, np.nan)
    if (log_probs(opening) > -_CERTAIN).all():
        given = Given.CAPTURE_AND_STATE
    elif np.isneginf(log_probs(0 * opening)).all():
        given = Given.CAPTURE
    else:
        return Given.NOTHING, records
    return given, np.where(time >= start, records, np.nan)


# Counts that have been through float32 agree to this share.
_ROUNDING = 2e-7


@dataclass(frozen=True, eq=False)
class Pairing:
    """Groups of rows that cannot be told apart, numbered alike in two fits.

    Each pair holds an array for the first fit and one for the second. Rows are grouped by their
    records, and the groups then refined by covariates and by order, as far as both fits agree.
    """

    #: Each row's group, or -1 for a row that has no part in the likelihood.
    groups: tuple[np.ndarray, np.ndarray]
    counts: tuple[np.ndarray, np.ndarray]
    #: The covariates that both have, but with different values.
    disputed: frozenset[str] = frozenset()

    @classmethod
    def by_record(
        cls, one: LikelihoodData, other: LikelihoodData, *, as_observed: bool = False
    ) -> "Pairing":
        """Group the rows by the cells that count, or `as_observed` by all their cells."""
        both = (one, other)
        records = stacked([e.observed if as_observed else e.records for e in both])
        keys = [records] if as_observed else [np.r_[one.given, other.given], records]
        groups = np.where(np.isnan(records).all(1), -1, distinct_rows(keys)[1])
        size = len(one.counts)
        return cls((groups[:size], groups[size:]), (one.counts, other.counts))

    def totals(self, side: int, values: np.ndarray | float = 1.0) -> np.ndarray:
        """The sum of a value over the animals or sites of each group, in fit 0 or 1."""
        size = max(groups.max(initial=-1) for groups in self.groups) + 2
        return np.bincount(self.groups[side] + 1, self.counts[side] * values, size)[1:]

    @property
    def balanced(self) -> bool:
        """Whether each group has as many animals or sites in both."""
        one, other = self.totals(0), self.totals(1)
        whole = not (np.r_[self.counts] % 1).any()
        return np.allclose(one, other, rtol=0 if whole else _ROUNDING, atol=0)

    def with_covariates(
        self, one: Mapping[str, Covariate], other: Mapping[str, Covariate]
    ) -> "Pairing":
        """Finer groups, by each covariate on which the two agree."""
        pairing, disputed, size = self, set(), len(self.counts[0])
        for name in (name for name in one if name in other):
            values = _in_one_coding(one[name], other[name], size, len(self.counts[1]))
            if values is not None:
                groups = np.r_[pairing.groups]
                groups = np.where(groups < 0, -1, distinct_rows([groups, values])[1])
                finer = Pairing((groups[:size], groups[size:]), self.counts)
                if finer.balanced:
                    pairing = finer
                    continue
            disputed.add(name)
        return Pairing(pairing.groups, self.counts, frozenset(disputed))

    def in_order(self) -> "Pairing":
        """Row by row, if the two list the same groups with the same counts in the same order."""
        if not np.array_equal(*self.groups) or not np.allclose(*self.counts, _ROUNDING, 0):
            return self
        rows = np.where(self.groups[0] < 0, -1, np.arange(len(self.groups[0])))
        return Pairing((rows, rows), self.counts, self.disputed)

    def partners(self) -> np.ndarray:
        """For each row of the second fit, one of its group in the first."""
        groups, first = np.unique(self.groups[0], return_index=True)
        return first[groups.searchsorted(self.groups[1])]

    def error_of_difference(self, one: np.ndarray, other: np.ndarray) -> float:
        """The standard error of the summed difference between two values for each row.

        It is NaN if it depends on which rows of a group belong together, as it does where both
        values vary within one.
        """
        sizes = self.totals(0)
        means, variances = [], []
        for side, values in enumerate((one, other)):
            mean = self.totals(side, values) / np.where(sizes > 0, sizes, 1)
            means.append(mean)
            variances.append(self.totals(side, (values - mean[self.groups[side]]) ** 2))
        count, gaps = max(counts.sum() for counts in self.counts), means[0] - means[1]
        centre = sizes @ gaps / count
        squares = sizes @ (gaps - centre) ** 2 + (count - sizes.sum()) * centre**2
        squares += np.sum(variances)
        # By Cauchy-Schwarz, the covariances within groups can change the sum by at most this.
        doubt = 2 * np.sqrt(variances[0] * variances[1]).sum()
        return np.nan if doubt > 1e-4 * squares + 1e-12 else float(np.sqrt(squares))


def _in_one_coding(one: Covariate, other: Covariate, *sizes: int) -> np.ndarray | None:
    """A covariate on the rows of both, in one coding. None if the two are of different kinds."""
    if (one.levels is None) != (other.levels is None):
        return None
    arrays = [one.values, other.values]
    if one.levels is not None and other.levels is not None:
        texts = [as_text(level) for level in (*one.levels, *other.levels)]
        codes = np.r_[np.unique(texts, return_inverse=True)[1], np.nan]
        arrays[1] = arrays[1] + len(one.levels)
        arrays = [codes[np.nan_to_num(array, nan=-1).astype(int)] for array in arrays]
    try:
        shape = np.broadcast_shapes(*(array.shape[1:] for array in arrays))
        pairs = zip(arrays, sizes, strict=True)
        return np.concatenate([np.broadcast_to(array, (size, *shape)) for array, size in pairs])
    except ValueError:
        return None
