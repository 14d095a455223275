"""Quadrature for a field, by expectation propagation (Minka 2001).

Laplace's method replaces each location's term of the joint objective by its parabola at the mode.
With records of 0 and 1, the error of that grows with the number of locations. Here each parabola
is instead the one that gives the location the mean and the variance that it has with its true term,
by Gauss-Hermite quadrature. For independent locations, that is adaptive quadrature.

Where all those moments match, the integral is level in the parabolas, and so its gradient holds
them fixed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.inference.compile._programs import program
from ecojax.inference.laplace._laplace import Inputs, rises
from ecojax.inference.laplace._linked import LinkedMarginal
from ecojax.inference.laplace._linked_hessian import FieldPrior, Normal, shortfall
from ecojax.kernels._precision import full_precision

_MAX_SWEEPS = 100
# Anderson's acceleration combines this many of the latest sweeps.
_DEPTH = 6
# The odd and the even nodes may differ by this share of an integral. The error of both together is
# about its square.
_UNEVEN = 0.02


class _Marginals(NamedTuple):
    """The joint point with the field at its mean, and for each location its standard deviation.

    `slope` and `bend` are the derivatives of its parabola there, in steps of that deviation.
    """

    point: Any
    sd: Any
    slope: np.ndarray
    bend: np.ndarray


class _FixedPoint(NamedTuple):
    normal: Normal
    marginals: _Marginals
    #: The negative log of the integral, and `LinkedHessian.halved_inverse`.
    value: float
    inverse: np.ndarray
    #: The parabolas' second derivatives and their slopes at 0, less those of Laplace's method.
    shifts: np.ndarray


@dataclass
class _Best:
    """The lowest value so far, and the `shifts` there, from which each iteration begins."""

    value: float = np.inf
    shifts: np.ndarray | float = 0.0


@dataclass(frozen=True)
class PropagatedMarginal(LinkedMarginal):
    """The objective of the parameters alone, for one field and no other effects."""

    _best: _Best = field(default_factory=_Best)

    def _evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        priors = self.linked.priors(parameters[self.ranges])
        if (found := self._fixed_point(parameters, priors)) is None:
            return np.nan, np.full(len(parameters), np.nan)
        gradient = np.array(_gradient(self.inputs, found.marginals), float)[self.inputs.outer]
        gradient[self.ranges] += self.linked.by_range(found.inverse, priors)
        gradient[self.ranges] += [prior.by_range(found.normal.point)[0] for prior in priors]
        return found.value, gradient

    def _approximation(self, parameters: np.ndarray, priors: Sequence[FieldPrior]) -> Normal | None:
        found = self._fixed_point(parameters, priors)
        return None if found is None else found.normal

    def _response(
        self,
        parameters: np.ndarray,
        priors: Sequence[FieldPrior],
        mode: Normal,
        directions: np.ndarray,
    ) -> np.ndarray:
        """By differences."""
        found, eps = [], float(np.finfo(self.inputs.start.dtype).eps)
        for direction in directions:
            step = eps**0.2 / np.abs(direction).max()
            moved = parameters + step * direction
            other = self._approximation(moved, self.linked.priors(moved[self.ranges]))
            found.append(((np.nan if other is None else other.point) - mode.point) / step)
        return np.array(found)

    def _fixed_point(
        self, parameters: np.ndarray, priors: Sequence[FieldPrior]
    ) -> _FixedPoint | None:
        """From Laplace's parabolas, with the best shifts so far, or failing that with none."""
        if (mode := self._mode(parameters, priors)) is None:
            return None
        for shifts in (self._best.shifts, 0.0)[: 1 + np.any(self._best.shifts)]:
            if (found := self._iterate(parameters, priors, mode, shifts)) is not None:
                if found.value < self._best.value:
                    self._best.value, self._best.shifts = found.value, found.shifts
                    self._memory.start = mode.point
                return found
        return None

    def _iterate(
        self,
        parameters: np.ndarray,
        priors: Sequence[FieldPrior],
        mode: Normal,
        shifts: np.ndarray | float,
    ) -> _FixedPoint | None:
        """Update all the parabolas at once, until their moments match."""
        linked, dtype = self.linked, self.inputs.start.dtype
        bend = mode.curvature + shortfall(mode.curvature)
        first, fixed = np.array([bend, mode.gradient - bend * mode.point]), linked.of_priors(priors)
        parabolas, history = first + shifts, list[tuple[np.ndarray, np.ndarray, np.ndarray]]()
        for _ in range(_MAX_SWEEPS):
            try:
                cholesky = linked.factorized(fixed, parabolas[0])
            except np.linalg.LinAlgError:
                if not history:
                    return None
                history = history[-1:]
                parabolas = (parabolas + history[0][0]) / 2
                continue
            mean, inverse = -cholesky.solve(parabolas[1:])[0], linked.halved_inverse(cholesky)
            sd = np.sqrt(2 * inverse[linked.diagonal])
            parts = sd, sd * (parabolas[0] * mean + parabolas[1]), sd**2 * parabolas[0]
            marginals = _Marginals(self._whole(parameters, mean), *(p.astype(dtype) for p in parts))
            joint, logs, shift, ratio = (
                np.asarray(p, float) for p in _moments(self.inputs, marginals)
            )
            error = np.r_[shift, np.log(ratio)]
            if not np.isfinite(error.sum()):
                return None
            if np.abs(error).max() < 10 * np.finfo(dtype).eps ** 0.5:
                if np.isnan(logs).any():
                    return None
                value = float(joint) + sum(prior.added(mean)[0] for prior in priors)
                entries = fixed.copy()
                entries[linked.diagonal] += parabolas[0]
                normal = Normal(mean, value, entries, cholesky, parts[1] / sd, parabolas[0])
                value += (cholesky.log_determinant - linked.size * math.log(math.tau)) / 2
                return _FixedPoint(
                    normal, marginals, value - logs.sum(), inverse, parabolas - first
                )
            change = np.array([1 / ratio - 1, mean - (mean + sd * shift) / ratio]) / sd**2
            history = [*history[1 - _DEPTH :], (parabolas, parabolas + change, error)]
            parabolas = _accelerated(history)
        return None


def _accelerated(history: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """The mixture of the latest updates whose errors mix to the least (Anderson 1965)."""
    _, updates, errors = map(np.array, zip(*history, strict=True))
    apart = errors[:-1] - errors[-1]
    # Not by BLAS, whose threads would wait on those of the factorisation.
    gram, towards = np.einsum("ik,jk->ij", apart, apart), np.einsum("ik,k->i", apart, errors[-1])
    shares = np.linalg.lstsq(gram, -towards, rcond=1e-12)[0]
    return np.asarray(updates[-1] + np.einsum("i,ijk->jk", shares, updates[:-1] - updates[-1]))


def _log_weights(given: Inputs, marginals: _Marginals) -> tuple[Array, Array]:
    """The nodes, and their weights in each location's integral of its term over its parabola."""
    assert given.rule is not None
    nodes = given.rule.integrals.sum(1)[:, None]
    above = rises(given.joint, given.rule, marginals.point, given.inner, marginals.sd)
    above -= marginals.slope * nodes + marginals.bend * nodes**2 / 2
    return nodes, given.rule.log_weights[:, None] - nodes**2 / 2 - above


@program
@full_precision()
def _moments(given: Inputs, marginals: _Marginals) -> tuple[Array, Array, Array, Array]:
    """The joint objective; and each location's log integral, and standardised mean and variance.

    The integral is NaN where the nodes are too far apart for its term.
    """
    nodes, logs = _log_weights(given, marginals)
    shares = jax.nn.softmax(logs, 0)
    mean = (shares * nodes).sum(0)
    variance = (shares * (nodes - mean) ** 2).sum(0)
    uneven = jnp.abs(2 * shares[::2].sum(0) - 1) > _UNEVEN
    logs = jnp.where(uneven, jnp.nan, jax.nn.logsumexp(logs, 0))
    return given.joint(marginals.point), logs, mean, variance


@program
@full_precision()
def _gradient(given: Inputs, marginals: _Marginals) -> Array:
    """That of the joint objective less the log integrals, by the joint point."""

    def total(point: Array) -> Array:
        logs = _log_weights(given, marginals._replace(point=point))[1]
        return -jax.nn.logsumexp(logs, 0).sum()

    own = given.joint.derive(jax.grad, marginals.point)
    return own + jax.grad(total)(marginals.point)  # type: ignore[no-any-return]
