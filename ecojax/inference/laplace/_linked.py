"""Laplace's method for effects of which some are Markov fields.

The joint objective counts a field's coordinates as independent, so its Hessian is the block
arrowhead matrix that a few probes give. The host adds each field's sparse precision matrix, less
that identity, and factorises the sum. The gradient is exact, as in `_laplace.py`: it needs the
inverse only where the Hessian has entries.

The data may curve the wrong way, as at a site that is nearly sure to be occupied but has no
detection. Let N be the diagonal matrix that would make up for that, and l the eigenvalues of
``N / (H + N)``. The log determinant of the Hessian H is that of H + N plus ``sum(log(1 - l))``,
which has no lower limit, and among many sites a search will find such a pole. Here that sum is
``-sum(log(1 + l))``, which is the same to first order: the log determinant is taken as twice that
of H + N, less that of H + 2 N.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.inference.compile._function import Padding, PointFunction
from ecojax.inference.compile._programs import program
from ecojax.inference.density._markov import MarkovField
from ecojax.inference.laplace._laplace import Conditional, Inputs, third_derivative, with_products
from ecojax.inference.laplace._sparsity import SparsityPattern
from ecojax.inference.optimize._local_covariance import LinkedCovariance, LocalCovariance
from ecojax.inference.sparse._cholesky import Cholesky, Structure
from ecojax.kernels._precision import full_precision

_MAX_NEWTON = 200
# A factor of an earlier Hessian serves for as long as each step cuts the decrement this much.
_STILL_GOOD = 0.05
# A negative curvature as slight as this is rounding.
_SLIGHT = 1e-6


class _Prior(NamedTuple):
    """One field's precision matrix ``R.T @ R``, at one range."""

    #: The places among the effects of each row's entries in R, those, and their derivatives.
    columns: np.ndarray
    root: np.ndarray
    slopes: np.ndarray

    def _times(self, entries: np.ndarray, effects: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("ij,ij->i", entries, effects[self.columns]))

    def _transposed(self, entries: np.ndarray, vector: np.ndarray, size: int) -> np.ndarray:
        return np.bincount(self.columns.ravel(), (entries * vector[:, None]).ravel(), size)

    def added(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        """What it adds to the joint objective, and to its gradient by the effects."""
        white, own = self._times(self.root, effects), self.columns[:, -1]
        gradient = self._transposed(self.root, white, len(effects))
        gradient[own] -= effects[own]
        squares = (white**2 - effects[own] ** 2).sum()
        return squares / 2 - np.log(self.root[:, -1]).sum(), gradient

    def by_range(self, effects: np.ndarray) -> tuple[float, np.ndarray]:
        """The derivatives of those by the coordinate of the range."""
        white, change = self._times(self.root, effects), self._times(self.slopes, effects)
        cross = self._transposed(self.root, change, len(effects))
        cross += self._transposed(self.slopes, white, len(effects))
        return (white * change - self.slopes[:, -1] / self.root[:, -1]).sum(), cross

    def products(self, *, slopes: bool = False) -> np.ndarray:
        """What each row of R adds to one triangle of the matrix, or the derivatives of that."""
        (i, j), root = np.tril_indices(self.root.shape[1]), self.root
        if slopes:
            return np.ravel(root[:, i] * self.slopes[:, j] + self.slopes[:, i] * root[:, j])
        found = root[:, i] * root[:, j]
        found[:, -1] -= 1
        return np.ravel(found)


class LinkedHessian:
    """Where the Hessian of `size` effects has entries: in a `pattern`, and in fields' priors."""

    def __init__(
        self,
        pattern: SparsityPattern,
        size: int,
        fields: Sequence[MarkovField],
        starts: Sequence[int],
    ) -> None:
        """Each field's coordinates lie together among the effects, from its place in `starts`."""
        self.pattern, self.size, self._fields = pattern, size, fields
        self._columns = [one.columns + np.int32(at) for one, at in zip(fields, starts, strict=True)]
        blocks, border = pattern
        i, j = np.tril_indices(blocks.shape[1])
        real = (blocks[:, i] < size) & (blocks[:, j] < size)
        rank = np.full(size, len(border))
        rank[border] = np.arange(len(border))
        edge, linked = np.nonzero(rank >= np.arange(len(border))[:, None])
        #: Each of the pattern's entries in one triangle: its probe, and its row in that product.
        self.probed = (
            np.r_[np.broadcast_to(j, real.shape)[real], blocks.shape[1] + edge],
            np.r_[blocks[:, i][real], linked],
        )
        rows, columns = [self.probed[1]], [np.r_[blocks[:, j][real], border[edge]]]
        for own in self._columns:
            i, j = np.tril_indices(own.shape[1])
            rows.append(own[:, i].ravel())
            columns.append(own[:, j].ravel())
        self._ends = np.cumsum([len(part) for part in rows])[:-1]
        self._positions = self._placed()
        every = (np.concatenate(parts, dtype=np.int32) for parts in (rows, columns))
        self.structure = Structure(next(every), next(every), self._positions, border)
        #: The distinct entries on the diagonal, in the order of the effects.
        self.diagonal = np.flatnonzero(np.equal(*self.structure.pairs))
        self.diagonal = self.diagonal[self.structure.pairs[0, self.diagonal].argsort()]

    def _placed(self) -> np.ndarray:
        """The effects' positions. One that is in no field lies with the fields of its block."""
        positions, blocks = np.full((self.size + 1, 2), np.nan), self.pattern.blocks
        for one, columns in zip(self._fields, self._columns, strict=True):
            positions[columns[:, -1]] = one.positions
        own = positions[blocks]
        positions[blocks] = np.where(np.isnan(own), np.fmax.reduce(own, 1, keepdims=True), own)
        return np.asarray(np.nan_to_num(positions[:-1]))

    def priors(self, ranges: np.ndarray) -> list[_Prior]:
        """The fields' priors, at the coordinates of their ranges."""
        parts = zip(self._fields, self._columns, ranges, strict=True)
        return [_Prior(columns, *one.root(float(at))) for one, columns, at in parts]

    def of_priors(self, priors: Sequence[_Prior]) -> np.ndarray:
        """What they add to each distinct entry."""
        parts = [np.zeros(self._ends[0]), *(prior.products() for prior in priors)]
        return self.structure.summed(np.concatenate(parts))

    def of_probes(self, products: np.ndarray) -> np.ndarray:
        """The same for the joint objective, from its Hessian's product with each probe."""
        entry, count = self.structure.entry[: self._ends[0]], self.structure.pairs.shape[1]
        return np.bincount(entry, products[self.probed], count)

    def shortfall(self, products: np.ndarray) -> np.ndarray:
        """For each effect, how far the data's own curvature is below 0. The prior's is 1."""
        return np.asarray((1 - self.of_probes(products)[self.diagonal]).clip(0))

    def factorized(self, entries: np.ndarray, ridge: np.ndarray | float) -> Cholesky:
        """The factor of the Hessian with a `ridge` added to its diagonal."""
        raised = entries.copy()
        raised[self.diagonal] += ridge
        return Cholesky(self.structure, raised)

    def log_determinant(
        self, mode: "_Mode", priors: Sequence[_Prior]
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Half the log determinant, and what its gradient needs of the inverse.

        That is a row to weight each probe's product, and each prior's part by its own range.
        """

        def of(cholesky: Cholesky) -> tuple[float, np.ndarray]:
            inverse = cholesky.selected_inverse()
            inverse[self.diagonal] /= 2  # Any other entry stands for its mirror image too.
            return cholesky.log_determinant / 2, inverse

        short, in_field = np.zeros(self.size), np.concatenate([c[:, -1] for c in self._columns])
        short[in_field] = mode.shortfall[in_field]
        if (negative := self.diagonal[short > _SLIGHT]).size:
            short[short <= _SLIGHT] = 0
            once, twice = (of(self.factorized(mode.entries, k * short)) for k in (1, 2))
            value, inverse = 2 * once[0] - twice[0], 2 * once[1] - twice[1]
            by_data = inverse.copy()
            by_data[negative] = twice[1][negative]
        else:
            value, inverse = of(mode.cholesky)
            by_data = inverse
        probed, *others = np.split(self.structure.entry, self._ends)
        duals = np.zeros((self.pattern.num_probes, self.size))
        duals[self.probed] = by_data[probed]
        pairs = zip(others, priors, strict=True)
        by_range = [(inverse[own] * prior.products(slopes=True)).sum() for own, prior in pairs]
        return value, duals, np.array(by_range)

    def covariance(
        self, cholesky: Cholesky, entries: np.ndarray
    ) -> tuple[LocalCovariance, np.ndarray]:
        """The `local` and `shared` parts of the inverse, as `Conditional` describes them."""
        (blocks, border), size = self.pattern, self.size
        shared = cholesky.backward(np.eye(len(border), size, size - len(border))).T
        products = np.zeros((self.pattern.num_probes, size + 1))
        products[self.probed] = cholesky.selected_inverse()[self.structure.entry[: self._ends[0]]]
        own = np.pad(shared, ((0, 1), (0, 0)))[blocks]
        within = np.moveaxis(products[: blocks.shape[1], blocks], 0, -1) - own @ own.mT
        values, vectors = np.linalg.eigh(within)  # That reads the lower triangle.
        factor = vectors * np.sqrt(values.clip(0))[:, None] * (blocks < size)[..., None]
        inside, number = blocks[blocks < size], np.full(size, -1, np.int32)
        number[inside] = np.arange(len(inside))
        pairs = number[self.structure.pairs]
        kept = (pairs >= 0).all(0)
        matrix = pairs[:, kept], entries[kept], self._positions[inside]
        return LinkedCovariance(blocks, factor, *matrix), shared


class _Mode(NamedTuple):
    """The minimum over the effects, with the distinct entries of the Hessian and its factor."""

    point: np.ndarray
    value: float
    entries: np.ndarray
    cholesky: Cholesky
    shortfall: np.ndarray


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
        priors, size = self.linked.priors(parameters[self.ranges]), self.linked.size
        cross, blocks = np.zeros((size, len(parameters))), self.linked.pattern.blocks
        if (mode := self._mode(parameters, priors)) is None:
            local = LocalCovariance(blocks, np.zeros((*blocks.shape, blocks.shape[1])))
            return Conditional(self.inputs.start, np.nan, local, np.zeros((size, 0)), cross)
        for place, prior in zip(self.ranges, priors, strict=True):
            cross[:, place] = prior.by_range(mode.point)[1]
        local, shared = self.linked.covariance(mode.cholesky, mode.entries)
        return Conditional(mode.point, mode.value, local, shared, cross)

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
        return value, gradient

    def _whole(self, parameters: np.ndarray, effects: np.ndarray) -> np.ndarray:
        given = self.inputs
        point = np.zeros(len(given.outer) + len(given.inner), given.start.dtype)
        point[given.outer], point[given.inner] = parameters, effects
        return point

    def _mode(self, parameters: np.ndarray, priors: Sequence[_Prior]) -> _Mode | None:
        """From the mode at the best parameters so far, or failing that from the first start."""
        fixed = self.linked.of_priors(priors)
        if not np.isfinite(fixed).all():
            return None
        for start in (self._memory.start, self.inputs.start):
            if start is not None and (found := self._newton(parameters, priors, fixed, start)):
                return found
        return None

    def _newton(
        self, parameters: np.ndarray, priors: Sequence[_Prior], fixed: np.ndarray, start: np.ndarray
    ) -> _Mode | None:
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
                short = self.linked.shortfall(products)
                memory.cholesky, exact = self._factorized(entries, short)
                if memory.cholesky is None:
                    return None
                move = -memory.cholesky.solve(gradient[None])[0]
                left = -(gradient * move).sum()
                if left < eps or decrement / 2 < left < eps**0.5:
                    return _Mode(point, lowest, entries, memory.cholesky, short) if exact else None
            decrement = left
            # Where the curvature is slight, a step could go far beyond where it holds.
            move /= max(1, np.abs(move).max() / max(2, np.abs(best).max()))
        return None

    def _factorized(self, entries: np.ndarray, short: np.ndarray) -> tuple[Cholesky | None, bool]:
        """The Hessian's factor and True, or else that of a definite matrix that is near it."""
        for number, ridge in enumerate([0.0, short, *(short + 10.0**k for k in range(7))]):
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
