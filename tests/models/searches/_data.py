"""The data class of the family, and its reader."""

import numpy as np
import pandas as pd

from ecojax.data._records import Records


class Searches(Records):
    """For each site, the round in which the species was first `found`, or 0 for never."""

    _KIND = "searches"
    _LABELS = ("rounds",)
    _ROW_KEYS = ("site",)

    def __init__(self, found, rounds, covariates=None):
        self.rounds = tuple(range(1, rounds + 1))
        self._start(np.equal.outer(found, self.rounds).astype(float), None, None)
        self._finish(covariates)

    @property
    def _axes(self):
        return [("round", self.rounds)]

    def _arrange(self, values, name):
        return self._fit(values, name, [(len(self._y), 1)])

    def __repr__(self):
        return self._describe(f"{len(self)} sites", {"rounds": str(len(self.rounds))}, {})


def read_searches(source, *, rounds=4):
    frame = pd.read_csv(source)
    return Searches(frame.pop("found").to_numpy(), rounds, frame)
