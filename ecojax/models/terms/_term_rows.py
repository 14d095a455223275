"""What a latent term adds to the linear predictor in the rows of a prediction."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Protocol

import jax
import numpy as np
from scipy import sparse


class TermRows(Protocol):
    """A tree of arrays whose first axes are those of a prediction's cells: rows, and options."""

    @property
    def noise(self) -> str | None:
        """If its value is in part unknown given the sites, the key of that part among `values`.

        That is a standard normal number, with the leading axes of the sites.
        """

    def at(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        """Its value in each cell, after any leading axes of the sites' `values`."""

    def weights(self, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """On a last axis: the flat places in the term's table that a cell uses, and by how much."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TableRows:
    """`TermRows` for cells that each have a level of the table, or one past the last for none."""

    index: np.ndarray
    columns: np.ndarray
    site: str = field(metadata={"static": True})

    @property
    def noise(self) -> None:
        return None

    def at(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        count = values[self.site].shape[-2]
        own = xp.asarray(values[self.site])[..., xp.minimum(self.index, count - 1), :]
        return (xp.where(self.index[..., None] < count, own, 0) * self.columns).sum(-1)

    def weights(self, values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        (count, width), index = values[self.site].shape, self.index[..., None]
        places = np.minimum(index, count - 1) * width + np.arange(width)
        return places, np.where(index < count, self.columns, 0)


def table_gradients(
    rows: TermRows, values: Mapping[str, np.ndarray], slopes: np.ndarray, size: int
) -> sparse.csr_array:
    """A row of derivatives by a table of that `size`, for a function with `slopes` by each cell."""
    places, weights, slopes = np.broadcast_arrays(*rows.weights(values), slopes[..., None])
    kept = slopes != 0
    where = np.nonzero(kept)[0], places[kept]
    return sparse.csr_array((weights[kept] * slopes[kept], where), (len(slopes), size))
