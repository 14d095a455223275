"""Horvitz and Thompson's abundance: each animal caught stands for 1 / detection animals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from ecojax.kernels._tables import chances, product
from ecojax.models._family import Total
from ecojax.models._marked import Marked

if TYPE_CHECKING:
    from ecojax.models._moving import Moving
    from ecojax.models._predictor import Predictor

# A newly marked animal has no value of these that the recaptures tell anything about.
_SINCE_MARKING = ("age", "Age", "cohort", "Cohort", "seen_last", "previous", "stay", "Stay")


def total(caught: Any, probs: Array, detection: Array, values: Any) -> tuple[Array, Array]:
    """The sums of `values` over a population, and their variance at a known detection.

    `caught` (rows, times) counts animals. `probs`, of their hidden states, and `detection` have
    an axis for those. `values` is (times or 1, hidden, sums), and the results (times, sums).
    """
    probs = jnp.where(caught[..., None] > 0, probs, 0)
    weights = probs / jnp.where((probs > 0) & (detection > 0), detection, 1)
    each, square, own = (
        (a[..., None] * b).sum(2)
        for a, b in [(weights, values), (weights, values**2), (probs, values)]
    )
    parts = each, each**2 - 2 * each * own + square
    estimate, variance = ((caught[..., None] * part).sum(0) for part in parts)
    return estimate, variance


def check_complete(family: Marked, name: str, y: np.ndarray) -> None:
    if np.isnan(y).all(1).any():
        raise ValueError(
            f"`{name}` needs every animal that was caught, but missing='drop' left some of "
            f"{family.data._source} out. Fill the gaps in the covariates."
        )


def by_occasion(
    family: "Moving", name: str, y: np.ndarray, predictors: Mapping[str, "Predictor"]
) -> Total:
    """The abundance or the prevalence of each state, on the occasions with a known detection."""
    check_complete(family, name, y)
    detection = predictors["detection"]
    for key in (key for key in _SINCE_MARKING if key in detection.variables):
        raise ValueError(
            f"`{name}` needs the detection of animals that are not yet marked, which is unknown "
            f"where it depends on `{key}`. Leave that out, or use jolly_seber or robust_design."
        )
    if any(family.row in effect.term.group for effect in detection.effects):
        raise ValueError(
            f"`{name}` cannot allow for a random effect of `{family.row}` on detection, whose "
            "estimates are shrunk and would give too few animals. Use `mixture` in its place."
        )
    traits, known = family.traits, detection.known()
    known = known.all(tuple(range(2, known.ndim))) | ~(y[:, 1:] > 0)
    # No animal stands for those that could not be caught.
    never = (detection.pinned == 0) & detection.grid.reach
    never = never.any((0, *range(2, never.ndim)))
    times = np.flatnonzero(known.all(0) & (y[:, 1:] > 0).any(0) & ~never)
    if not len(times):
        raise ValueError(
            f"`{name}` needs an occasion on which detection is known and above 0 for every animal. "
            "For a state that is never seen, use `unobservable=` in place of `fixed=`."
        )
    caught = (y[:, times + 1] > 0) * family.data._counts[:, None]
    states = np.flatnonzero(family.shown)
    which = (traits.codes["state"][:, None] == states)[None] * 1.0
    design, records = family.design(), y[:, times + 1]
    marked = (times >= family.first[:, None]) & ~np.isnan(records)
    marked = marked * family.data._counts[:, None]
    sure, exact = records[..., None] == family.shown[states], "misclassification" not in predictors
    certain = sure.any(-1, keepdims=True) & (family.plain and exact)

    def moments(links: dict[str, Array], y: Array) -> tuple[Array, ...]:
        own = {key: jnp.asarray(array.copy()) for key, array in design.items()}
        chain: Any = family.distribution(links, y, **own)
        probs = getattr(chain, "_own_probs", chain.state_probs)(y)[:, times + 1, 1:]
        # Rounding in the slope of a certainty would pass for a dependence on a boundary value.
        probs = jnp.where(certain, lax.stop_gradient(probs), probs)
        chance = chances(jnp.atleast_3d(links["detection"]))[0]
        chance = chance if chance.shape[1] == 1 else chance[:, times]
        estimate, variance = total(caught, probs, chance, which)
        # The recaptures also estimate detection, so that the two errors partly cancel.
        alive = total(marked, probs, jnp.ones(()), which)[0]
        shared = alive - total(caught * (marked > 0), probs, chance, which)[0]
        if name == "prevalence":
            size = estimate.sum(-1, keepdims=True)
            estimate = estimate / size
            slopes = lax.stop_gradient((jnp.eye(len(states)) - estimate[:, None]) / size[:, None])
            values = product(jnp.asarray(which), slopes)
            variance = total(caught, probs, chance, values)[1]
            shared = (shared[..., None] * slopes).sum(1)
        return estimate.ravel(), variance.ravel(), shared.ravel()

    index = pd.Index([family.labels[time + 1] for time in times], name="time")
    if "state" in family.reserved:
        labels = [traits.states[state] for state in states]
        index = pd.MultiIndex.from_product([index, labels], names=["time", "state"])
    seen = (caught[..., None] * sure).sum(0).ravel() * exact
    return Total(index, moments, None if name == "prevalence" else seen)
