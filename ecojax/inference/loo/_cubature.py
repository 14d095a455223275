"""Many small integrals at once: those of each row's own effects, at each of several draws.

The nodes follow the mean and the covariance of each integrand (Naylor and Smith 1982), which takes
no derivative and no single mode. Newton's method finds a peak that is too narrow or too far off
for that. The number of nodes then grows until the integrals settle.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

#: The most effects of one row that are integrated out.
MOST_EFFECTS = 20

# By dimension, the Gauss-Hermite nodes along each axis. Beyond those, Sobol points in all.
_NODES = {1: (7, 11, 17, 27, 43, 69, 111), 2: (7, 10, 15, 22, 33, 50), 3: (5, 7, 10, 14, 20)}
_POINTS = (256, 1024, 4096)
# By dimension, the mean change in a row's log integral at which the nodes are enough.
_SETTLED = {1: 1e-4, 2: 5e-4, 3: 2e-3}
_SETTLED_POINTS = 1e-2
_MOST_MOVES, _MOST_STEPS = 8, 40
# Newton's differences, its longest step in the first frame's units, and the shares that it tries.
_DIFFERENCE, _LONGEST, _SHARES = 0.3, 2.0, np.array([0, 1 / 32, 1 / 8, 1 / 2, 1, 2])
# In the units of the last frame: a node that has all the mass leaves this much variance.
_FLOOR = 0.1
# Sobol points are spread wider than the integrand, and a grid loses its far corners.
_WIDER, _RADIUS = 1.1, 9.0
# An integrand has ended where its log is this far below its peak.
_NEGLIGIBLE = 16


class AffineMap(NamedTuple):
    """A frame for the nodes, in which x stands for ``centre + factor @ x``.

    The leading axes are draws and rows.
    """

    centre: np.ndarray
    factor: np.ndarray

    def overall(self) -> "AffineMap":
        """For each row, the frame that covers those of all draws."""
        centre = self.centre.mean(0)
        apart = (self.centre - centre)[..., None]
        covariance = (_square(self.factor) + _square(apart)).mean(0)
        return AffineMap(centre, np.linalg.cholesky(covariance))


#: Given a frame and nodes, the log of each integrand at each, with the nodes first.
Integrand = Callable[[AffineMap, np.ndarray], np.ndarray]


def integrate(integrand: Integrand, frame: AffineMap) -> tuple[np.ndarray, np.ndarray, AffineMap]:
    """The log integrals, a bound on each row's mean error, and the frame that was found."""
    size = frame.centre.shape[-1]
    coarse, *finer = _NODES.get(size, _POINTS)
    nodes = _rule(size, coarse)[0]
    for moves in itertools.count():
        logs, shares = _sum(integrand, frame, coarse)
        mean, factor = _moments(shares, nodes)
        far, scales = np.abs(mean).max((-2, -1)), _diagonal(factor)
        last = frame.factor
        frame = AffineMap(frame.centre + (last @ mean)[..., 0], last @ factor)
        if moves == _MOST_MOVES or (far.max() < 0.6 and np.abs(np.log(scales)).max() < 0.4):
            break
        lost = (far > 2) | (scales.min(-1) < 0.4)
        if not moves and lost.any():
            frame = _to_mode(integrand, frame, lost, np.linalg.inv(last))
    for count in finer:
        before, logs = logs, _sum(partial(_outwards, integrand, count), frame, count)[0]
        with np.errstate(invalid="ignore"):
            error = np.abs(logs - before).mean(0)
        if (error < _SETTLED.get(size, _SETTLED_POINTS)).all():
            break
    return logs, error, frame


def _to_mode(
    integrand: Integrand, frame: AffineMap, active: np.ndarray, units: np.ndarray
) -> AffineMap:
    """The frame of each `active` integrand at its peak. Steps are measured in the `units`."""
    centre, factor = frame
    size = centre.shape[-1]
    axes = np.eye(size)
    for _ in range(_MOST_STEPS):
        gradient, curvature = _differences(integrand, AffineMap(centre, factor))
        values, vectors = np.linalg.eigh(curvature)
        # Where the integrand is flat or convex, the frame doubles.
        values = np.maximum(values, 1 / 4)
        root = vectors / np.sqrt(values)[..., None, :]
        step = factor @ _square(root) @ gradient[..., None]
        step /= np.maximum(np.linalg.norm(units @ step, axis=-2, keepdims=True) / _LONGEST, 1)
        heights = integrand(AffineMap(centre, step * axes[0]), _SHARES[:, None] * axes[0])
        centre = centre + (_SHARES[heights.argmax(0)] * active)[..., None] * step[..., 0]
        # A triangular root, which stays accurate for a frame that is nearly flat.
        lower = np.swapaxes(np.linalg.qr(np.swapaxes(root, -1, -2), "r"), -1, -2)
        lower = lower * np.sign(_diagonal(lower))[..., None, :]
        factor = factor @ np.where(active[..., None, None], lower, axes)
        active = active & ((heights.max(0) > heights[0] + 0.1) | (values.max(-1) > 4))
        if not active.any():
            break
    return AffineMap(centre, factor)


def _differences(integrand: Integrand, frame: AffineMap) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the negative Hessian in the frame, or else values that shrink it."""
    size = frame.centre.shape[-1]
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    found = integrand(frame, _DIFFERENCE * np.vstack([0 * axes[0], axes, -axes, axes[i] + axes[j]]))
    usable = np.isfinite(found).min(0)
    found = np.moveaxis(np.where(usable, found, 0), 0, -1)
    _, up, down, both = np.split(found - found[..., :1], [1, 1 + size, 1 + 2 * size], -1)
    curvature = -(up + down)[..., None] * axes
    curvature[..., i, j] = curvature[..., j, i] = up[..., i] + up[..., j] - both
    curvature = np.where(usable[..., None, None], curvature / _DIFFERENCE**2, 4.5 * axes)
    return (up - down) / (2 * _DIFFERENCE), curvature


def _sum(integrand: Integrand, frame: AffineMap, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The log integrals by one rule, and each node's share of them."""
    nodes, log_weights = _rule(frame.centre.shape[-1], count)
    terms = integrand(frame, nodes)
    terms += log_weights[:, None, None]
    top = terms.max(0)
    # Where no node has a density, equal shares widen the frame.
    terms[:, np.isinf(top)] = 0
    terms -= np.where(np.isinf(top), 0, top)
    total = np.exp(terms, out=terms).sum(0)
    terms /= total
    return top + np.log(total * _diagonal(frame.factor).prod(-1)), terms


def _outwards(integrand: Integrand, count: int, frame: AffineMap, nodes: np.ndarray) -> np.ndarray:
    """The integrand, as far out as it lasts. Beyond that an abundance may be vast, and slow."""
    logs = np.full((len(nodes), *frame.centre.shape[:-1]), -np.inf)
    top = logs[0].copy()
    for place, inner in _outward_order(nodes.shape[1], count):
        if (lasts := logs[inner] >= top - _NEGLIGIBLE).any():
            moved = AffineMap(frame.centre, frame.factor * lasts[..., None, None])
            np.copyto(logs[place], integrand(moved, nodes[place, None])[0], where=lasts)
            np.maximum(top, logs[place], out=top)
    return logs


@cache
def _outward_order(size: int, count: int) -> list[tuple[int, int]]:
    """A rule's nodes from the middle outwards, each with the nearest of those before it."""
    nodes = _rule(size, count)[0]
    order = np.argsort((nodes**2).sum(1), kind="stable")
    nodes = nodes[order]
    nearest = (((nodes[: i or 1] - node) ** 2).sum(1).argmin() for i, node in enumerate(nodes))
    return list(zip(order, order[list(nearest)], strict=True))


def _moments(shares: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next frame in the units of this one. It stays wide while it has far to move."""
    mean = np.tensordot(shares, nodes[..., None], (0, 0))
    covariance = np.tensordot(shares, _square(nodes[..., None]), (0, 0)) - _square(mean)
    covariance = covariance + _square(mean) / 8 + _FLOOR * np.eye(nodes.shape[1])
    return mean, np.linalg.cholesky(covariance)


@cache
def _rule(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for a standard normal shape, and their log weights with that density divided out."""
    if size in _NODES:
        line, weights = np.polynomial.hermite_e.hermegauss(count)
        grid = np.indices((count,) * size).reshape(size, -1).T
        grid = grid[(np.linalg.norm(line[grid], axis=1) < _RADIUS) | (size == 1)]
        return line[grid], (np.log(weights) + line**2 / 2)[grid].sum(1)
    from scipy.stats import qmc  # Slow to import.

    half = qmc.MultivariateNormalQMC(np.zeros(size), seed=0).random(count // 2)
    # In pairs and whitened, so that their first three moments are exact.
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    points = np.concatenate([half, -half])
    log_weights = (points**2 + np.log(2 * np.pi * _WIDER**2)).sum(1) / 2 - np.log(count)
    return _WIDER * points, log_weights


def _square(factor: np.ndarray) -> np.ndarray:
    return factor @ np.swapaxes(factor, -1, -2)


def _diagonal(factor: np.ndarray) -> np.ndarray:
    return np.diagonal(factor, axis1=-2, axis2=-1)
