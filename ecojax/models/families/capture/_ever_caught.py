"""The base of the families whose records are conditioned on a capture at any time."""

from collections.abc import Mapping

import numpy as np

from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.formulas import Formula
from ecojax.models._options import spelled
from ecojax.models.families.capture._base import CaptureFamily


class EverCaughtFamily(CaptureFamily):
    """A family that models each history from the first occasion, its first capture included."""

    def start_of(self, y: np.ndarray) -> np.ndarray:
        return np.zeros(len(y), int)

    def comparable(self) -> dict[str, object]:
        return {"likelihood": "conditional on a capture at any time"}

    def check(self) -> None:
        super().check()
        self.check_one_state()
        data = self.data
        surveyed = data._statistics.any(~np.isnan(data._y), axis=0)
        if surveyed.sum() < 2:
            raise ValueError(
                f"{data._source} has one surveyed occasion, but {self.name} needs two."
            )
        before = ((data._y > 0).cumsum(1) == 0) & surveyed
        blank = before & np.isnan(data._y)
        if data._statistics.any(blank) and not data._statistics.any(before & ~blank):
            row = f", {data._where(int(blank.any(1).argmax()))}" if blank.any() else ""
            raise ValueError(
                f"{data._source}{row}: the histories have gaps, and never a 0, before their first "
                f"captures. {self.name} models those occasions too: write 0 wherever the animal "
                "could have been caught."
            )


def refuse_animal_effects(
    family: str, data: Records, formulas: Mapping[str, str | None], way_out: str
) -> None:
    """Refuse a random term whose groups are single animals, under whatever name.

    Each row is conditioned on its capture, given its effects. So these would have their normal
    distribution among the animals that were caught, and not in the population.
    """
    rows = len(data._y)
    for name, text in formulas.items():
        for term in Formula(text or "~1", name).random:
            keys = [spelled(key, data._variables) for key in term.group]
            own = [data._variables[key].values for key in keys if key is not None]
            columns = [values[:, 0] for values in own if len(values) == rows > 1]
            sizes = np.bincount(distinct_rows([np.zeros(rows), *columns])[1], data._counts)
            numbered = (
                CaptureFamily.row in term.group
                and spelled(CaptureFamily.row, data._variables) is None
            )
            if numbered or (columns and (sizes == 1).sum() > sizes.sum() / 2):
                raise ValueError(
                    f"{name}: {family} takes no random effect of `{':'.join(term.group)}`, whose "
                    "levels are single animals. Those that were caught are no random sample of "
                    f"them, so the estimates would be biased. {way_out}"
                )
