"""Laplace's method for effects of which some are Markov fields.

The joint objective counts a field's coordinates as independent, so its Hessian is the block
arrowhead matrix that a few probes give. The host adds each field's sparse precision matrix, less
that identity, and factorises the sum. The gradient is exact, as in `_laplace.py`: it needs the
inverse only where the Hessian has entries.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import Padding, PointFunction
from ecojax.inference.compile._programs import program
from ecojax.inference.laplace._laplace import (
    Conditional,
    Inputs,
    mixed_products,
    third_derivative,
    with_products,
)
from ecojax.inference.laplace._linked_hessian import FieldPrior, LinkedHessian, Normal, shortfall
from ecojax.inference.optimize._local_covariance import LocalCovariance
from ecojax.inference.sparse._cholesky import Cholesky
from ecojax.kernels._precision import full_precision

_MAX_NEWTON = 200
# A factor of an earlier Hessian serves for as long as each step cuts the decrement this much.
_STILL_GOOD = 0.05
# Smaller gains are lost in the tolerances of the search for the mode, or of a quadrature.
_LEAST_GAIN = 1e-7


@dataclass
class _Memory:
    """What earlier evaluations leave for the next."""

    #: The lowest value so far, and the mode there, from which each search begins.
    lowest: float = np.inf
    start: np.ndarray | None = None
    cholesky: Cholesky | None = None
    #: The results, by the bytes of their parameters.
    found: dict[bytes, tuple[float, np.ndarray]] = field(default_factory=dict)


@dataclass(frozen=True)
class LinkedMarginal(PointFunction):
    """The objective of the parameters alone, which the host evaluates."""

    inputs: Inputs
    linked: LinkedHessian
    #: The place among the parameters of each field's range.
    ranges: np.ndarray
    _memory: _Memory = field(default_factory=_Memory)

    @property
    def smooth(self) -> bool:
        return False

    @property
    def host_driven(self) -> bool:
        return True

    @property
    def least_gain(self) -> float:
        return _LEAST_GAIN

    @property
    def unwrapped(self) -> tuple[PointFunction, Padding]:
        return self, Padding()

    @property
    def traced(self) -> PointFunction:
        raise ValueError(
            "Laplace's method for a field cannot run in a compiled loop. Leave out `optimizer`."
        )

    @np.errstate(all="ignore")
    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point, found = np.asarray(point, float), self._memory.found
        if point.tobytes() not in found:
            found[point.tobytes()] = self._evaluate(point)
        value, gradient = found[point.tobytes()]
        return np.asarray(value), gradient.copy()

    @np.errstate(all="ignore")
    def conditional(self, parameters: np.ndarray) -> Conditional:
        given, linked = self.inputs, self.linked
        priors, blocks = linked.priors(parameters[self.ranges]), linked.pattern.blocks
        if (mode := self._approximation(parameters, priors)) is None:
            local = LocalCovariance(blocks, np.zeros((*blocks.shape, blocks.shape[1])))
            nothing = np.zeros((linked.size, 0))
            return Conditional(
                given.start, np.nan, local, nothing, lambda rows: rows[:, :1] * np.nan
            )
        response = partial(self._response, parameters, priors, mode)
        return Conditional(mode.point, mode.value, *linked.covariance(mode), response)

    def _approximation(self, parameters: np.ndarray, priors: Sequence[FieldPrior]) -> Normal | None:
        """The effects' distribution, given the parameters."""
        return self._mode(parameters, priors)

    def _response(
        self,
        parameters: np.ndarray,
        priors: Sequence[FieldPrior],
        mode: Normal,
        directions: np.ndarray,
    ) -> np.ndarray:
        """`Conditional.response`, by the implicit function theorem."""
        gradients = mixed_products(self.inputs, self._whole(parameters, mode.point), directions)
        for place, prior in zip(self.ranges, priors, strict=True):
            gradients += np.outer(directions[:, place], prior.by_range(mode.point)[1])
        return -mode.cholesky.solve(gradients)

    def _evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        given, linked, memory = self.inputs, self.linked, self._memory
        priors = linked.priors(parameters[self.ranges])
        if (mode := self._mode(parameters, priors)) is None:
            return np.nan, np.full(len(parameters), np.nan)
        half, duals, by_range = linked.log_determinant(mode, priors)
        value = mode.value + half - linked.size * math.log(math.tau) / 2
        if value < memory.lowest:
            memory.lowest, memory.start = value, mode.point
        point, dtype = self._whole(parameters, mode.point), given.start.dtype

        def passes(rows: np.ndarray, *, last: bool) -> np.ndarray:
            rows = np.broadcast_to(rows, duals.shape).astype(dtype)
            return np.asarray(_passes(given, point, rows, np.bool_(last)), float)

        gradient = passes(duals, last=False)
        moved = mode.cholesky.solve(gradient[None, given.inner])[0]
        gradient = (gradient + passes(-moved, last=True))[given.outer]
        for place, prior, trace in zip(self.ranges, priors, by_range, strict=True):
            slope, cross = prior.by_range(mode.point)
            gradient[place] += trace + slope - (moved * cross).sum()
        # The search stopped just short of the mode, which the determinant feels to first order.
        left = mode.gradient + sum(prior.added(mode.point)[1] for prior in priors)
        return value - (moved * left).sum(), gradient

    def _whole(self, parameters: np.ndarray, effects: np.ndarray) -> np.ndarray:
        given = self.inputs
        point = np.zeros(len(given.outer) + len(given.inner), given.start.dtype)
        point[given.outer], point[given.inner] = parameters, effects
        return point

    def _mode(self, parameters: np.ndarray, priors: Sequence[FieldPrior]) -> Normal | None:
        """From the mode at the best parameters so far, or failing that from the first start."""
        fixed = self.linked.of_priors(priors)
        if not np.isfinite(fixed).all():
            return None
        for start in (self._memory.start, self.inputs.start):
            if start is not None and (found := self._newton(parameters, priors, fixed, start)):
                return found
        return None

    def _newton(
        self,
        parameters: np.ndarray,
        priors: Sequence[FieldPrior],
        fixed: np.ndarray,
        start: np.ndarray,
    ) -> Normal | None:
        """Newton's method, which factorises only when its steps slow down, and at the end."""
        memory, eps = self._memory, float(np.finfo(self.inputs.start.dtype).eps)
        best, lowest, decrement = start.astype(float), np.inf, np.inf
        move, exact = np.zeros(len(best)), False
        for _ in range(_MAX_NEWTON):
            point = best + move
            found = jax.device_get(_with_products(self.inputs, self._whole(parameters, point)))
            value, gradient, products = (np.array(part, float) for part in found)
            for more, slopes in (prior.added(point) for prior in priors):
                value, gradient = value + more, gradient + slopes
            rises = value > lowest + 64 * eps * (1 + abs(value)) and not (
                exact and decrement < 1e-6
            )
            if rises or not np.isfinite(value + gradient.sum() + products.sum()):
                if lowest == np.inf:
                    return None
                move, memory.cholesky = move / 3, None
                continue
            best, lowest, exact, left = point, float(value), False, np.inf
            if memory.cholesky is not None:
                move = -memory.cholesky.solve(gradient[None])[0]
                left = -(gradient * move).sum()
            if not eps / 100 < left < _STILL_GOOD * decrement:
                memory.cholesky, entries = None, fixed + self.linked.of_probes(products)
                curvature = entries[self.linked.diagonal] - fixed[self.linked.diagonal]
                memory.cholesky, exact = self._factorized(entries, shortfall(curvature))
                if memory.cholesky is None:
                    return None
                move = -memory.cholesky.solve(gradient[None])[0]
                left = -(gradient * move).sum()
                if left < eps or decrement / 2 < left < eps**0.5:
                    parts = entries, memory.cholesky, np.array(found[1], float), curvature
                    return Normal(point, lowest, *parts) if exact else None
            decrement = left
            # Where the curvature is slight, a step could go far beyond where it holds.
            move /= max(1, np.abs(move).max() / max(2, np.abs(best).max()))
        return None

    def _factorized(self, entries: np.ndarray, short: np.ndarray) -> tuple[Cholesky | None, bool]:
        """The Hessian's factor and True, or else that of a definite matrix that is near it."""
        for number, ridge in enumerate([0 * short, short, *(short + 10.0**k for k in range(7))]):
            try:
                return self.linked.factorized(entries, ridge), not number
            except np.linalg.LinAlgError:
                continue
        return None, False


_with_products = program(full_precision()(with_products))


@program
@full_precision()
def _passes(given: Inputs, point: Array, rows: Array, last: Array) -> Array:
    """The gradient of the Hessian's products with the probes, each weighted by one of the `rows`.

    The `last` pass instead gives that of the joint objective plus its slope along the first row.
    """
    size, count = len(given.inner), len(rows)

    def add(number: Array, gradient: Array) -> Array:
        second = given.along(given.pattern.probe(jnp.where(last, count, number), size))
        arguments = point, given.along(rows[number]), second, last, 1
        return gradient + given.joint.derive(third_derivative, arguments)  # type: ignore[no-any-return]

    return lax.fori_loop(0, jnp.where(last, 1, count), add, jnp.zeros_like(point))  # type: ignore[no-any-return]
