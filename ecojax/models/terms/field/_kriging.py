"""A field at new places, by its regression on the nearest locations that the fit has."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import jax
import numpy as np

from ecojax.kernels._field import NUGGET, ORDER, STEP, correlation, interpolation

# The entries of the small covariance matrices that are solved at once.
_BLOCK = 2**18
# The complex step in the log range.
_STEP = 1e-30
_ONE_AT_A_TIME = (
    "A field is predicted at new places one place at a time, so their covariance, `derive` and the "
    "bootstrap cannot use it there. Add those places to the data as sites that were not surveyed, "
    "with NaN for every record, and fit again. Or give population=True, to leave the field out."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Kriging:
    """`TermRows` for a field. What its neighbours do not tell of a new place is its `noise`."""

    #: On a last axis, each cell's nearest locations. And the way to them, in the user's units.
    index: np.ndarray
    offsets: np.ndarray
    #: The cells that are at the first of those.
    known: np.ndarray
    site: str = field(metadata={"static": True})
    sd_site: str = field(metadata={"static": True})
    range_site: str = field(metadata={"static": True})
    smoothness: float = field(metadata={"static": True})

    @property
    def noise(self) -> str:
        return f"({self.site} at a new place)"

    def at(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        if self.noise not in values:
            raise ValueError(_ONE_AT_A_TIME)
        found = self._regressions(np.log(np.asarray(values[self.range_site]) + 0.0))
        mean = (values[self.site][..., self.index, 0] * found[..., :-1]).sum(-1)
        spread = np.asarray(values[self.sd_site] * values[self.noise])[..., None, None]
        return mean + np.where(self.known, 0, spread * np.exp(found[..., -1] / 2))

    def weights(self, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return self.index, self._regressions(np.log(values[self.range_site]))[..., :-1]

    def _regressions(self, log_range: np.ndarray) -> np.ndarray:
        """The weights and then the log variance, after the axes of the ranges and of the cells."""
        if np.ptp(log_range.real) == 0:  # One estimate, perhaps with complex steps.
            if (key := float(log_range.real.flat[0])) not in self._found:
                self._found[key] = self._solved(key + 1j * _STEP)
            found = self._found[key]
            if np.iscomplexobj(log_range):
                return np.asarray(
                    found.real + np.multiply.outer(1j * log_range.imag, found.imag / _STEP)
                )
            return np.broadcast_to(found.real, (*log_range.shape, *found.shape))
        first, shares = interpolation(log_range.ravel() / STEP, np)
        nodes, where = np.unique(first[:, None] + np.arange(ORDER), return_inverse=True)
        mixing = np.zeros((len(first), len(nodes)))
        np.put_along_axis(mixing, where.reshape(shares.shape), shares, 1)
        table = np.array([self._solved(STEP * node) for node in nodes])
        return np.tensordot(mixing, table, 1).reshape(*log_range.shape, *table.shape[1:])

    @cached_property
    def _found(self) -> dict[float, np.ndarray]:
        return {}

    def _solved(self, log_range: complex) -> np.ndarray:
        size, parts = self.index.shape[-1], []
        offsets, step = self.offsets.reshape(-1, size, 2), _BLOCK // size**2 + 1
        for start in range(0, len(offsets), step):
            x, y = np.moveaxis(offsets[start : start + step], -1, 0)
            between = np.hypot(x[:, None] - x[..., None], y[:, None] - y[..., None])
            among, towards = (
                correlation(distance * np.exp(-log_range), self.smoothness, np)
                for distance in (between, np.hypot(x, y))
            )
            weights = np.linalg.solve(among + NUGGET * np.eye(size), towards[..., None])[..., 0]
            parts.append(np.c_[weights, np.log(1 + NUGGET - (weights * towards).sum(1))])
        found = np.concatenate(parts).reshape(*self.known.shape, size + 1)
        return np.where(self.known[..., None], np.arange(size + 1) == 0, found)
