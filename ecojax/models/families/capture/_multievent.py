"""Pradel's multievent model: a seen animal's state may be unknown, or wrongly recorded."""

from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.kernels.markov._tables import chances, product
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import place_of
from ecojax.models.families.capture._hmm_family import Arrays
from ecojax.models.families.capture._multistate_family import MultistateFamily, build
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor


class _Multievent(MultistateFamily):
    name = "multievent"
    title = "Multievent"

    def __init__(self, data: Captures, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.meaning, self.testable = self.augmentation.meaning(), False
        self._seen = np.flatnonzero(self.shown)

    @property
    def unknown(self) -> int:
        """Its number in the records, or 0."""
        code = self.settings.get("unknown")
        return 0 if code is None else place_of("unknown", code, self.data)

    def seen_states(self) -> list[tuple[int, Any]]:
        return [(code, label) for code, label in super().seen_states() if code != self.unknown]

    def check(self) -> None:
        super().check()
        if len(self._seen) < 2:
            raise ValueError(
                f"{self.data._source} has {len(self._seen)} known state, but multievent needs two "
                "or more. List them all in the reader's `states=`, or use cjs."
            )
        if self.unknown and self.data.states[self.unknown - 1] in self.augmentation.states:
            raise ValueError(
                f"`unobservable` has {self.settings['unknown']!r}, which is the code for an animal "
                "that was seen in an unknown state. Give the unobservable state another name."
            )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """Those of what is recorded have only the states that can be seen."""
        size, labels = len(self._seen), tuple(self.augmentation.states[i] for i in self._seen)
        cells = {"state": Covariate(np.arange(size), labels)}
        both = cells | {"to": Covariate(np.arange(size)[None], labels)}
        first, same = Choice.against_first("state", size), Choice.against_same(size)
        return super().grids(y) | {
            "initial": self.grid(y, "marking", cells, rank=1, choice=first),
            "assignment": self.grid(y, "occasion", cells, rank=1),
            "misclassification": self.grid(y, "occasion", both, rank=2, choice=same),
        }

    def shows_state(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & (y != self.unknown)

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """With errors as likely as not, the states could swap their names."""
        rare: dict[str, Start] = {"misclassification": lambda _: -2.0}
        return super().starts(predictors) | (rare if "misclassification" in predictors else {})

    def first_states(self, links: Arrays, design: Arrays) -> Array:
        states = jnp.asarray(np.eye(len(self.shown))[self._seen])
        return product(jax.nn.softmax(links["initial"][:, 0]), states)

    def codes(self, links: Arrays) -> Array:
        codes = super().codes(links)[:, :, self._seen]
        if "misclassification" in links:
            codes = product(jax.nn.softmax(links["misclassification"]), codes)
        if self.unknown:
            known, unknown = chances(links["assignment"][..., None])
            codes = known * codes + unknown * (np.arange(codes.shape[-1]) == self.unknown - 1)
        places = np.maximum(np.cumsum(self.shown > 0) - 1, 0)
        return jnp.where(self.shown[:, None] > 0, codes[:, :, places], 0)


def multievent(
    data: Captures,
    *,
    unknown: Any = None,
    survival: str = "~1",
    detection: str = "~1",
    assignment: str = "~1",
    movement: str = "~0 + state:to",
    initial: str = "~0 + state",
    misclassification: str | None = None,
    unobservable: Any = None,
    mixtures: int | None = None,
    membership: str | None = None,
    max_stay: int | None = None,
    first_stay: Literal["equilibrium", "new"] = "equilibrium",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """The multistate model for animals whose state is not always known when they are seen.

    The other options, and the variables of survival, detection and movement, are as in
    `multistate`.

    Args:
        unknown: the code for "seen, state unknown".
        assignment: the chance that a seen animal's state is ascertained, at marking too.
        initial: the state at marking, as log odds against the first state.
        misclassification: the log odds that an ascertained `state` is recorded as another, `to`,
            against as itself. By default there are no such errors.
    """
    if isinstance(misclassification, bool):
        misclassification = "~1" if misclassification else None
    if unknown is None and (misclassification is None or assignment != "~1"):
        raise ValueError(
            "multievent needs `unknown=`, the code for an animal that was seen in an unknown "
            "state. Without one, leave `assignment` out and give `misclassification=`."
        )
    formulas = {"survival": survival, "detection": detection}
    formulas |= {} if unknown is None else {"assignment": assignment}
    formulas |= {"movement": movement, "initial": initial}
    formulas |= {} if misclassification is None else {"misclassification": misclassification}
    options: dict[str, Any] = {"mixtures": mixtures, "membership": membership}
    options |= {"unobservable": unobservable, "max_stay": max_stay, "first_stay": first_stay}
    options |= {} if unknown is None else {"unknown": np.array(unknown).tolist()}
    return build(_Multievent, data, formulas, (fixed, priors, missing), **options)
