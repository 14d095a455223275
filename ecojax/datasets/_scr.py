"""The simulated study of spatial capture-recapture, which places every mouse and then traps it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ecojax.data import SpatialCaptures, read_spatial_captures
from ecojax.datasets._simulation import (
    bernoulli,
    categorical,
    coefficients,
    linear,
    logit,
    random_state,
    tags,
    total,
)
from ecojax.datasets._study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SpatialStudy(Study[SpatialCaptures]):
    """A simulated `Study` of spatial capture-recapture, with its detectors and its mask.

    Attributes
    ----------
    description, data, truth, totals : object
        As in `Study`.
    table : pandas.DataFrame
        A row for each capture, with its `animal`, `occasion` and `trap`, and the animal's `sex`.
    detectors : pandas.DataFrame
        A row for each `trap`, with its `x` and `y` (m).
    mask : pandas.DataFrame
        The habitat, in cells of 15 m: their `x`, `y` and `cover`, which has a mean of about 0.
    centers : pandas.DataFrame
        The true `x` and `y` of every animal, with its label if it was caught.

    Examples
    --------
    >>> import ecojax as ej
    >>> list(ej.datasets.scr().mask)
    ['x', 'y', 'cover']
    """

    detectors: pd.DataFrame
    mask: pd.DataFrame
    centers: pd.DataFrame


def scr(*, seed: int = 0) -> SpatialStudy:
    """Simulated mice in 49 multi-catch traps that are 30 m apart, on five nights.

    The true model has ``density="~cover"``, per hectare, and half-normal detection with a g0 of
    0.2 and a sigma of 22 m. The sexes are equally common and behave alike, and the sex of about
    one mouse in seven is unknown.

    Parameters
    ----------
    seed : int
        Another seed gives another study of the same design.

    Returns
    -------
    SpatialStudy
        Its `totals` have the expected ``"density"`` and ``"abundance"`` in its `mask`, which its
        `model` uses. For a buffer in place of that, give ``mask=None`` too.

    Examples
    --------
    >>> import ecojax as ej
    >>> ej.datasets.scr().data.y.shape[1:]
    (5, 49)
    """
    rng, nights, side, buffer, g0, sigma = random_state(seed), 5, 15.0, 105, 0.2, 22
    density = {"Intercept": np.log(10), "cover": 0.6}
    traps = _square(30.0 * np.arange(7))
    cells = _square(np.arange(side / 2 - buffer, 180 + buffer, side))
    cells = cells[_distances(cells, traps).min(1) <= buffer]
    cover = (np.sin(cells[:, 0] / 55 - 1.2) + np.cos(cells[:, 1] / 70)).round(2)
    expected = np.exp(linear(density, {"cover": cover})) * side**2 / 1e4
    centers = cells.repeat(rng.poisson(expected), 0)
    centers = rng.permutation(centers + rng.uniform(-side / 2, side / 2, centers.shape))
    hazard = -np.log1p(-g0 * np.exp(-(_distances(centers, traps) ** 2) / (2 * sigma**2)))
    overall = hazard.sum(1, keepdims=True)
    mouse, night = bernoulli(rng, -np.expm1(-overall), (len(centers), nights)).nonzero()
    trap = categorical(rng, (hazard / overall)[mouse])
    sex = np.where(bernoulli(rng, 0.5, (len(centers),)), "M", "F").astype(object)
    sex[bernoulli(rng, 1 / 7, sex.shape)] = None
    caught, animals = np.unique(mouse), np.full(len(centers), None)
    animals[caught] = tags("M", len(caught))
    labels = np.array([f"{row}{column}" for row in "ABCDEFG" for column in range(1, 8)])
    table = pd.DataFrame(
        {"animal": animals[mouse], "occasion": night + 1, "trap": labels[trap], "sex": sex[mouse]}
    ).sort_values("occasion", kind="stable", ignore_index=True)
    detectors = pd.DataFrame({"trap": labels, "x": traps[:, 0], "y": traps[:, 1]})
    mask = pd.DataFrame({"x": cells[:, 0], "y": cells[:, 1], "cover": cover})
    data = read_spatial_captures(
        table, detectors=detectors, detector_type="multi", occasions=nights
    )
    return SpatialStudy(
        description="mice in a grid of 49 traps on five nights, which are denser under cover.",
        table=table,
        data=data,
        truth=coefficients(
            density=density, detection={"Intercept": logit(g0)}, sigma={"Intercept": np.log(sigma)}
        ),
        totals={
            "density": total(expected.mean() * 1e4 / side**2),
            "abundance": total(expected.sum()),
        },
        detectors=detectors,
        mask=mask,
        centers=pd.DataFrame({"animal": animals, "x": centers[:, 0], "y": centers[:, 1]}),
        _family="scr",
        _options={"density": "~cover", "mask": mask},
    )


def _square(along: np.ndarray) -> np.ndarray:
    """The points of a square grid, row by row."""
    return np.column_stack([np.tile(along, len(along)), np.repeat(along, len(along))])


def _distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(points[:, None] - others, axis=2))
