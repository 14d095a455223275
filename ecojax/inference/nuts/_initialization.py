"""Where chains begin, and with what metric: from the mode and its curvature, if those serve.

All of this runs on the host, with gradients from the sampler's own compiled loop. A `factor` is a
matrix whose columns are steps of about one standard deviation, or the diagonal of one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ecojax.inference.compile._host import HostObjective
from ecojax.inference.nuts._chain import Settings, inverse_transpose, times
from ecojax.inference.optimize._curvature import hessian_products
from ecojax.inference.optimize._descent import descend
from ecojax.inference.optimize._optimizer_result import Evaluate, OptimizerResult, is_finite

# Differences of the gradient are taken over this share of a standard deviation.
_STEP = 0.1
# A descent stops when it expects to gain less log density than this.
_GAIN = 0.01
# The most rounds of differences at one point, and of descents that each begin with such rounds.
_ROUNDS = 8
_DESCENTS = 4
# A warm-up of this length has time to come in from afar.
_LONG_WARMUP = 150


class Start(NamedTuple):
    """A chain's first point, and the factor that gives its first metric."""

    result: OptimizerResult
    factor: np.ndarray


def choose(
    evaluate: Evaluate,
    wide: Sequence[OptimizerResult],
    given: Sequence[bool],
    rng: np.random.Generator,
    settings: Settings,
) -> list[Start]:
    """A start for each of the points `wide`, of which the user has `given` some.

    Each chain descends to a mode of its own, so that R-hat can show several. It takes the curvature
    there as its metric and begins near it, but only if the posterior is close to normal around it,
    which the tip of a funnel is not. Every second chain still begins afar, in case that mode is a
    spike with little mass.
    """
    with np.errstate(all="ignore"):
        scale = _scales(evaluate, wide[0], rng)
        if not settings.dense_mass:
            return [Start(result, scale) for result in wide]
        rough = _curvature(evaluate, wide[0], np.diag(scale), bounded=True)
        modes: list[Start] = []
        starts: list[Start] = []
        for chain, result in enumerate(wide):
            # One search that fails is enough, as each may cost many gradients.
            first = modes[0].factor if modes else rough
            mode = _mode(evaluate, result, first, modes, rng) if modes or not chain else None
            if mode is None:
                starts.append(Start(result, rough))
                continue
            modes.append(mode)
            afar = given[chain] or (chain % 2 and settings.num_warmup >= _LONG_WARMUP)
            starts.append(Start(result if afar else _beside(evaluate, mode, rng), mode.factor))
        return starts


def _products(
    evaluate: Evaluate, result: OptimizerResult, factor: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """The Hessian times each row of `directions`, in the coordinates of `factor`. May be NaN."""
    steps = times(_STEP * directions, factor.T)
    return times(hessian_products(evaluate, result.point, steps, result.gradient), factor) / _STEP


def _scales(evaluate: Evaluate, result: OptimizerResult, rng: np.random.Generator) -> np.ndarray:
    """A scale of at most 1 for each coordinate, from a few gradients however many there are."""
    scale = 1 / np.maximum(1, np.abs(result.gradient) / (1 + abs(result.value)))
    for _ in range(_ROUNDS):
        products = _products(evaluate, result, scale, rng.normal(size=(4, len(scale))))
        products = products[np.isfinite(products).all(1)]
        if not len(products):
            scale /= 10
            continue
        before = scale
        scale = np.minimum(1, scale / np.mean(products**2, 0).clip(1e-8, 1e16) ** 0.25)
        if np.abs(np.log(scale / before)).max() < np.log(3):
            break
    return scale


def _curvature(
    evaluate: Evaluate, result: OptimizerResult, factor: np.ndarray, *, bounded: bool = False
) -> np.ndarray:
    """Improve `factor` until the size of the curvature is about 1 in each of its directions.

    If `bounded`, that of a standard normal is added, since a plateau says nothing about scale.
    """
    for _ in range(_ROUNDS):
        hessian = _products(evaluate, result, factor, np.eye(len(factor)))
        failed = ~np.isfinite(hessian).all(1)
        if failed.any():
            factor = factor / np.where(failed, 10, 1)
            continue
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        values = np.abs(values)
        if bounded:
            values, vectors = np.linalg.eigh(vectors * values @ vectors.T + factor.T @ factor)
        factor = factor @ vectors / np.sqrt(values.clip(1e-4, 1e8))
        if values.min() > 1 / 16 and values.max() < 16:
            break
    return factor


def _mode(
    evaluate: Evaluate,
    result: OptimizerResult,
    factor: np.ndarray,
    known: Sequence[Start],
    rng: np.random.Generator,
) -> Start | None:
    """The mode below `result`, if there is one around which the posterior is close to normal."""
    objective = HostObjective.evaluated_by(evaluate)
    for _ in range(_DESCENTS):
        before = result
        (result,) = descend(
            objective, result.point[None], 50, metric=factor, newton=True, gain=_GAIN
        )
        for mode in known:
            if (
                np.linalg.norm((result.point - mode.result.point) @ inverse_transpose(mode.factor))
                < 1
            ):
                return mode
        factor = _curvature(evaluate, result, factor)
        if np.sum((result.gradient @ factor) ** 2) / 2 < 10 * _GAIN:
            mode = Start(result, factor)
            return mode if _is_normal(evaluate, mode, rng) else None
        if not result.value < before.value:
            break
    return None


def _is_normal(evaluate: Evaluate, mode: Start, rng: np.random.Generator) -> bool:
    """Whether most draws from the normal approximation have about the density that it predicts."""
    draws = rng.normal(size=(16, len(mode.factor)))
    points = mode.result.point + draws @ mode.factor.T
    values = np.array([result.value for result in evaluate(points)])
    errors = np.abs(values - mode.result.value - (draws**2).sum(1) / 2)
    return bool(np.mean(errors < 2) > 0.5)


def _beside(evaluate: Evaluate, mode: Start, rng: np.random.Generator) -> OptimizerResult:
    """A point about twice as far out as a draw would be, unless a steep side makes it hopeless."""
    draw = rng.normal(size=len(mode.factor))
    for spread in (2, 1, 0.5):
        (result,) = evaluate((mode.result.point + spread * mode.factor @ draw)[None])
        if is_finite(result) and result.value - mode.result.value < 2 + spread**2 * draw @ draw:
            return result
    return mode.result
