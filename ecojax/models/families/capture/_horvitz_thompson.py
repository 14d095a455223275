"""Horvitz and Thompson's abundance: each animal caught stands for 1 / detection animals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.models.families.capture._marked import Marked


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
