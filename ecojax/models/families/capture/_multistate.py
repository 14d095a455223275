"""The Arnason-Schwarz model with formulas."""

from typing import Any, Literal

from jax import Array

from ecojax.data import Captures
from ecojax.distributions import Multistate
from ecojax.distributions.base._base import RecordDistribution
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.capture._marked import Marked, over_intervals
from ecojax.models.families.capture._multistate_family import MultistateFamily, build


class _Multistate(MultistateFamily):
    name = "multistate"
    title = "Multistate"

    def check(self) -> None:
        super().check()
        if len(self.augmentation.states) < 2:
            raise ValueError(
                f"{self.data._source} has one state, so nowhere to move to. Use cjs, or add a "
                "state with `unobservable=`."
            )


class _PlainMultistate(_Multistate):
    """Without traits, `Multistate` has a faster recursion."""

    with_unknowns = Marked.with_unknowns

    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        return Multistate.from_logits(
            over_intervals(links["survival"], design.get("intervals")),
            links["movement"],
            links["detection"],
            first=design["first"],
            first_state=design["first_state"],
            like=y,
            validate_args=False,
        )


def multistate(
    data: Captures,
    *,
    survival: str = "~1",
    detection: str = "~1",
    movement: str = "~0 + state:to",
    unobservable: Any = None,
    mixtures: int | None = None,
    membership: str | None = None,
    max_stay: int | None = None,
    first_stay: Literal["equilibrium", "new"] = "equilibrium",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Survival, detection and movement of marked animals among states.

    Formulas can use the variables of `cjs`, the factor `state`, the state before that,
    `previous`, and the occasions spent in the state so far, as the factor `stay` or the number
    `Stay`. That of `movement` gives the log odds of a move against staying, and can use its
    destination, `to`. `ReadyModel` describes the last three options.

    Args:
        unobservable: the names of states in which an animal is never seen.
        mixtures, membership: as in `cjs`.
        max_stay: the last level of `stay`, which stands for longer ones too.
        first_stay: whether an animal that is marked has been in its state for a time drawn from
            the long-run distribution, or is "new" there.
    """
    formulas = {"survival": survival, "detection": detection, "movement": movement}
    classes: dict[str, Any] = {"mixtures": mixtures, "membership": membership}
    states = {"unobservable": unobservable, "max_stay": max_stay, "first_stay": first_stay}
    return build(
        _Multistate, data, formulas, (fixed, priors, missing), _PlainMultistate, **classes, **states
    )
