"""Adaptive Gauss-Hermite quadrature over scalar effects that are independent of each other.

An objective gives only the sum over the effects, but its gradient has an entry for each. So each
effect's own log density at the nodes is found by integrating that entry outwards from the mode.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import PointFunction

# The Gauss-Legendre points between neighbouring nodes. Their error is far below that of the nodes.
_BETWEEN = 4


class Rule(NamedTuple):
    """In standard deviations from the mode."""

    #: Where the gradient is taken, and the matrix that integrates it from 0 to each node.
    places: Any
    integrals: Any
    #: With the standard normal density divided out.
    log_weights: Any

    @classmethod
    def of(cls, num_nodes: int, dtype: np.dtype) -> "Rule":
        nodes, weights = np.polynomial.hermite_e.hermegauss(num_nodes)
        edges = np.union1d(nodes, [0])
        points, shares = np.polynomial.legendre.leggauss(_BETWEEN)
        halves = np.diff(edges)[:, None] / 2
        places, widths = (edges[:-1, None] + halves * (1 + points)).ravel(), halves * shares
        inside = (places * nodes[:, None] > 0) & (np.abs(places) < np.abs(nodes[:, None]))
        integrals = inside * np.sign(places) * widths.ravel()
        log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
        return cls(*(part.astype(dtype) for part in (places, integrals, log_weights)))


def corrections(
    joint: PointFunction, rule: Rule, mode: Array, places: Array, curvature: Array
) -> Array:
    """For the effect at each of `places`, the negative log of its integral over Laplace's."""
    scale = curvature**-0.5

    def slopes(distance: Array) -> Array:
        return scale * _gradient(joint, mode.at[places].add(distance * scale))[places]

    rises = rule.integrals @ lax.map(slopes, rule.places)
    return -jax.nn.logsumexp(rule.log_weights[:, None] - rises, 0)


def product(joint: PointFunction, point: Array, direction: Array) -> Array:
    """The Hessian times a direction."""

    def of(function: Callable[[Array], Array]) -> Callable[[Any], Array]:
        return lambda pair: jax.jvp(jax.grad(function), pair[:1], pair[1:])[1]

    return joint.derive(of, (point, direction))


@jax.custom_vjp
def _gradient(joint: PointFunction, point: Array) -> Array:
    return joint.derive(jax.grad, point)


_gradient.defvjp(
    lambda joint, point: (_gradient(joint, point), (joint, point)),
    lambda saved, cotangent: (None, product(saved[0], saved[1], cotangent)),
)
