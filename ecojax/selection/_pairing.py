"""Which rows of two fits are the same animals or sites, in whatever order and however pooled."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.models._options import as_text
from ecojax.selection._likelihood_data import LikelihoodData, stacked

# Counts that have been through float32 agree to this share.
_ROUNDING = 2e-7


@dataclass(frozen=True, eq=False)
class Pairing:
    """Groups of rows that cannot be told apart, numbered alike in both fits."""

    #: Each row's group, or -1 for a row that has no part in the likelihood.
    groups: tuple[np.ndarray, np.ndarray]
    counts: tuple[np.ndarray, np.ndarray]
    #: The covariates that both have, but with different values.
    disputed: frozenset[str] = frozenset()

    @classmethod
    def by_record(
        cls, one: LikelihoodData, other: LikelihoodData, *, as_observed: bool = False
    ) -> "Pairing":
        """By what the likelihoods are of, or else by the records as they were observed."""
        both = (one, other)
        records = stacked([e.observed if as_observed else e.records for e in both])
        keys = [records] if as_observed else [np.r_[one.given, other.given], records]
        groups = np.where(np.isnan(records).all(1), -1, distinct_rows(keys)[1])
        size = len(one.counts)
        return cls((groups[:size], groups[size:]), (one.counts, other.counts))

    def totals(self, side: int, values: np.ndarray | float = 1.0) -> np.ndarray:
        """The counted sum of a value in each group."""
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
            values = _together(one[name], other[name], size, len(self.counts[1]))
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
        doubt = 2 * np.sqrt(variances[0] * variances[1]).sum()
        if doubt > 1e-4 * squares + 1e-12:
            return np.nan
        return float(np.sqrt(squares))


def _together(one: Covariate, other: Covariate, *sizes: int) -> np.ndarray | None:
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
