"""How a family that counts the animals never seen draws whole populations."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from ecojax.data._records import Records


class Catch(NamedTuple):
    """The counted records of the animals that were seen in one population."""

    #: For each record, a counted row of the real data that has its covariates.
    rows: np.ndarray
    y: np.ndarray
    counts: np.ndarray
    #: Whether each was removed at its last capture.
    lost: np.ndarray
    #: The true number never seen in each group, if it is known.
    unseen: np.ndarray | None = None
    #: The arrays of the family's `design` that are the records' own, and not those of their `rows`.
    design: Mapping[str, np.ndarray] = {}


class Population(Protocol):
    """Draws catches, whose number of animals varies, from a family's `population_tables`.

    If the family has an `implied` parameter, it is the number never seen, with a log for each
    group, and a catch has its true value. Otherwise the size of the population is random too.
    """

    def draw(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        """The catch from a new population."""

    def resample(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        """A resample of the real records, among which those never seen are blank."""

    def totals(self, catch: Catch | None = None) -> dict[str, np.ndarray]:
        """The number `seen` in each group, and all else that the derived quantities use of a catch.

        Without a catch, those of the real data.
        """

    def records(self, catch: Catch) -> Records:
        """A catch as data that can be fitted."""
