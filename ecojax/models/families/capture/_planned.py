"""Capture histories that stand in for a planned study. Only each first capture counts."""

import numpy as np

from ecojax.data._captures import Captures
from ecojax.models._planned import Plan


def one_state(plan: Plan) -> Captures:
    return _marked_evenly(plan, plan.size("animals", 1), plan.size("occasions", 2), 1)


def several_states(plan: Plan) -> Captures:
    """By default, there are as many states as a true matrix of `movement` has."""
    animals, occasions = plan.size("animals", 1), plan.size("occasions", 2)
    moves = plan.truth.get("movement", 0)
    states = plan.size("states", 2, len(moves) if np.ndim(moves) == 2 else None)
    return _marked_evenly(plan, animals, occasions, states)


def unplanned(plan: Plan) -> Captures:
    raise ValueError(
        f"A design for {plan.family} needs `data`, a function that gives `Captures` with each "
        "animal's first capture, to stand for the design."
    )


def _marked_evenly(plan: Plan, animals: int, occasions: int, states: int) -> Captures:
    """Animals are marked evenly over the states, and over all occasions but the last."""
    y, rows = np.zeros((animals, occasions)), np.arange(animals)
    y[rows, rows % (occasions - 1)] = 1 + rows // (occasions - 1) % states
    return Captures(y, covariates=plan.covariates)
