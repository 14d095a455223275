"""The Cormack-Jolly-Seber model with formulas."""

from typing import Any

import numpy as np
from jax import Array

from ecojax.data import Captures
from ecojax.distributions import CJS
from ecojax.distributions.base._base import RecordDistribution
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.capture._marked import CLOCKS, Marked, over_intervals
from ecojax.models.families.capture._multistate_family import MultistateFamily, build
from ecojax.models.terms._grid import Grid


class _CJS(MultistateFamily):
    name = "cjs"
    title = "Cormack-Jolly-Seber"
    reserved = (*CLOCKS, "seen_last", "mixture")

    def seen_states(self) -> list[tuple[int, Any]]:
        return [(1, "alive")]

    def check(self) -> None:
        super().check()
        self.check_one_state()


class _PlainCJS(_CJS):
    """Without traits, `CJS` has a faster recursion, and the grids no axis of hidden states."""

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        return {
            "survival": self.grid(y, "interval", timed=True),
            "detection": self.grid(y, "recapture"),
        }

    design, marking, with_unknowns = Marked.design, Marked.marking, Marked.with_unknowns

    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        survival = over_intervals(links["survival"], design.get("intervals"))
        return CJS.from_logits(
            survival, links["detection"], first=design["first"], like=y, validate_args=False
        )


def cjs(
    data: Captures,
    *,
    survival: str = "~1",
    detection: str = "~1",
    mixtures: int | None = None,
    membership: str | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Survival and detection of marked animals, each with a formula on the logit scale.

    Formulas can use the covariates, the factors `time`, `age` and `cohort`, and the numbers
    `Time`, `Age` and `Cohort`. `seen_last` is 1 if the animal was caught on the occasion before.
    `mixture` is a hidden class, of `mixtures` (2) whose shares have the formula `membership`.
    `ReadyModel` describes the other options.
    """
    formulas, common = {"survival": survival, "detection": detection}, (fixed, priors, missing)
    return build(_CJS, data, formulas, common, _PlainCJS, mixtures=mixtures, membership=membership)
