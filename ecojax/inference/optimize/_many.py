"""Maxima of many objectives of one form, in one compiled loop.

The fits run one after another, since under `vmap` each would wait for the slowest. A fit with a
regular maximum is finished in bulk. Any other gets the search of a single fit, on the same code.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ecojax.inference.compile import _threads
from ecojax.inference.compile._function import PointFunction, exact_hessian
from ecojax.inference.compile._placement import Placement
from ecojax.inference.compile._programs import program
from ecojax.inference.density._problem import Point
from ecojax.inference.intervals import _delta
from ecojax.inference.optimize._curvature import (
    Covariance,
    hessian_products,
    regular_axes,
    resolution,
)
from ecojax.inference.optimize._descent import lbfgs_loop, map_in_turn, search_options
from ecojax.inference.optimize._lbfgs import SearchOptions
from ecojax.inference.optimize._maxima import LocalMaximum, maximize, newton_maximum, rough_maximum
from ecojax.inference.optimize._optimization_problem import OptimizationProblem
from ecojax.inference.optimize._optimizer_result import OptimizerResult, tolerance

# A call has room for at most this many data sets, and on the CPU about this many bytes of them.
_MOST_SLOTS, _MOST_BYTES = 256, 2**25


class _Stack(NamedTuple):
    """Functions of one form, with the arrays in which they differ stacked on a first axis."""

    first: PointFunction
    varying: dict[int, Array]

    @classmethod
    def of(cls, trees: list[PointFunction], slots: int) -> "_Stack":
        columns = zip(*map(jax.tree.leaves, trees), strict=True)
        varying = {}
        for place, leaves in enumerate(columns):
            if any(leaf is not leaves[0] for leaf in leaves):
                stack = np.zeros((slots, *leaves[0].shape), leaves[0].dtype)
                np.stack(leaves, out=stack[: len(leaves)])
                varying[place] = jnp.asarray(stack)
        return cls(trees[0], varying)

    def member(self, index: Array) -> PointFunction:
        leaves, structure = jax.tree.flatten(self.first)
        picked = [self.varying[i][index] if i in self.varying else x for i, x in enumerate(leaves)]
        return jax.tree.unflatten(structure, picked)


@program
def _fit_all(
    stack: _Stack, which: Array, options: SearchOptions, span: Array, with_hessian: Array
) -> tuple[OptimizerResult, Array]:
    """From each start, the end of a descent on the data set `which`, and the Hessian there."""

    def one(index: Array) -> tuple[OptimizerResult, Array]:
        objective = stack.member(which[index])
        result = lbfgs_loop(objective, options._replace(start=options.start[index]))
        hessian = partial(exact_hessian, objective, result.point)
        return result, lax.cond(with_hessian, hessian, lambda: jnp.zeros_like(options.metric))

    return map_in_turn(len(which), span, one)


@program
def _delta_method_all(
    stack: _Stack, points: Array, directions: Array, weights: Array, span: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """`squares_along` for each data set in a span."""

    def one(i: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        return _delta.squares_along(stack.member(i), points[i], directions[i], weights[i])

    return map_in_turn(len(points), span, one)


class _Batch:
    """Objectives of one form, which one compiled loop minimises."""

    def __init__(self, optimizations: list[OptimizationProblem], slots: int, threads: int) -> None:
        """The compiled code has room for `slots` data sets, which `threads` may share."""
        self.optimizations, self.slots, self.threads = optimizations, slots, threads
        self.size, self.dtype = optimizations[0].size, optimizations[0].dtype
        self.objectives = [optimization.objective.unscaled for optimization in optimizations]
        self.stack = _Stack.of(self.objectives, slots)

    def run(
        self,
        which: np.ndarray | int,
        options: SearchOptions,
        count: int,
        with_hessian: bool = False,
    ) -> tuple[OptimizerResult, np.ndarray]:
        """Descend from the first `count` starts, each on its data set in `which`.

        Returns the results and the Hessians there, stacked and as float64.
        """
        start, order = np.zeros((self.slots, self.size), self.dtype), np.zeros(self.slots, np.int32)
        with np.errstate(over="ignore"):
            start[:count], order[:count] = options.start[:count], which
        arguments = self.stack, order, options._replace(start=start)
        edges = np.linspace(0, count, min(self.threads, -(-count // 32)) + 1).astype(np.int32)

        def part(span: tuple[int, int]) -> tuple[OptimizerResult, np.ndarray]:
            found = _fit_all(*arguments, np.array(span), np.bool_(with_hessian))
            return jax.tree.map(lambda array: np.asarray(array, float)[slice(*span)], found)

        parts = _threads.each(part, list(itertools.pairwise(edges)))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def regular_maxima(self, start: Point, max_steps: int) -> list[LocalMaximum | None]:
        """For each data set, its maximum if one descent reaches it and it is regular."""
        count, steps = len(self.optimizations), min(max_steps, self.optimizations[0].round_steps)
        everyone = np.arange(count)
        values = _Stack.of([one.values.traced for one in self.optimizations], self.slots)
        blank = self._delta_method_arguments(values, np.zeros((0, self.size)))
        with _threads.compiling([(_delta_method_all, blank)]):
            options = search_options(np.tile(start.astype(self.dtype), (count, 1)), steps)
            results, hessians = self.run(everyone, options, count, with_hessian=True)

        def evaluate(points: np.ndarray) -> OptimizerResult:
            in_place = options._replace(start=points, max_steps=np.int32(0))
            return self.run(everyone, in_place, count)[0]

        def products(steps: np.ndarray) -> np.ndarray:
            each = steps.swapaxes(0, 1)
            found = hessian_products(lambda sets: list(map(evaluate, sets)), results.point, each)
            return found.swapaxes(0, 1)

        with np.errstate(invalid="ignore"):
            bases, variances, good = regular_axes(hessians, products, self.dtype)
            factors = bases * np.sqrt(variances)[:, None]
            gradients = np.einsum("ni,nij->nj", results.gradient, factors)
            good &= (gradients**2).sum(1) / 2 < 1e3 * tolerance(self.dtype)
            newton = evaluate(results.point - np.einsum("nij,nj->ni", factors, gradients))
            good &= newton.value < results.value + resolution(results.value, self.dtype)
        arguments = self._delta_method_arguments(values, newton.point, bases, variances)
        estimates, squares = jax.device_get(_delta_method_all(*arguments))
        unflagged = {name: np.zeros(value.shape[1:], bool) for name, value in estimates.items()}

        def maximum(i: int) -> LocalMaximum:
            own = {name: np.array(value[i]) for name, value in estimates.items()}
            errors = {name: np.array(np.sqrt(sums[i, 0])) for name, sums in squares.items()}
            return LocalMaximum(
                OptimizerResult(*(part[i] for part in newton)),
                Covariance.regular(bases[i], variances[i]),
                _delta.StandardErrors(own, errors, unflagged, unflagged),
            )

        return [maximum(i) if good[i] else None for i in range(count)]

    def _delta_method_arguments(
        self, values: _Stack, points: np.ndarray, bases: ArrayLike = 0, variances: ArrayLike = 0
    ) -> tuple[object, ...]:
        """Those of `_delta_method_all`, padded to the slots."""
        count, size = points.shape
        padded, weights = np.zeros((2, self.slots, size), self.dtype)
        directions = np.zeros((self.slots, size, size), self.dtype)
        padded[:count], directions.mT[:count], weights[:count] = points, bases, variances
        return values, padded, directions, weights[..., None], np.array([0, count], np.int32)

    def optimization_problem(self, index: int) -> OptimizationProblem:
        """One data set's, whose unscaled objective runs on the batch's compiled code."""
        optimization, own = self.optimizations[index], self.objectives[index]
        member = _Member(None, own.code, self, index)
        return replace(optimization, objective=optimization.objective.with_unscaled(member))


@dataclass(frozen=True)
class _Member(PointFunction):
    """One objective of a batch, which the search of a single fit runs on the batch's code."""

    batch: _Batch
    index: int

    @property
    def batched(self) -> "_Member":
        return self

    def descend(self, options: SearchOptions, count: int) -> list[OptimizerResult]:
        found = []
        for low in range(0, count, self.batch.slots):
            number = min(self.batch.slots, count - low)
            rest = options._replace(start=options.start[low:])
            results, _ = self.batch.run(self.index, rest, number)
            found += [OptimizerResult(*(part[i] for part in results)) for i in range(number)]
        return found

    def later_calls(self, point: np.ndarray) -> list[_threads.Call]:
        return []

    def hessian(self, point: np.ndarray) -> np.ndarray:
        options = search_options(point[None].astype(self.batch.dtype), 0)
        return self.batch.run(self.index, options, 1, with_hessian=True)[1][0]


def maximize_each(
    optimizations: Iterable[OptimizationProblem],
    start: Point,
    *,
    seed: int,
    max_steps: int,
    placement: Placement,
    errors: bool = True,
    costly: bool = False,
) -> Iterator[tuple[OptimizationProblem, LocalMaximum | str]]:
    """Each problem with its maximum, or with why it has no start. Few are held at a time.

    Without `errors`, a maximum may have only its `result`. If the objectives are `costly`, it is
    then not confirmed either.
    """

    threads = _threads.cores() if placement.threaded else 1
    memory = _MOST_BYTES if placement.blocked else placement.memory // 4

    def search(optimization: OptimizationProblem) -> LocalMaximum | str:
        plain = not errors and start.size and optimization.objective.unscaled.has_cheap_hessian
        if plain and (maximum := newton_maximum(optimization, start, max_steps)):
            return maximum
        if costly and not errors and (maximum := rough_maximum(optimization, start, max_steps)):
            return maximum
        try:
            return maximize(optimization, [start], 1, seed=seed, max_steps=max_steps)[0]
        except ValueError as error:
            return str(error)

    for _, alike in itertools.groupby(optimizations, _form):
        first = next(alike)
        objective, rest = first.objective.unscaled, itertools.chain([first], alike)  # noqa: B031
        # Beside Laplace's method, a call for each costs nothing.
        if not objective.smooth or objective.host_driven or not start.size:
            yield from ((optimization, search(optimization)) for optimization in rest)
            continue
        size = sum(np.size(leaf) * 8 for leaf in jax.tree.leaves(objective)) + 16 * len(start) ** 2
        slots = int(np.clip(memory // size, 2, _MOST_SLOTS))
        while chunk := list(itertools.islice(rest, slots)):
            # A last data set on its own would show no arrays that differ, and compile anew.
            batch = _Batch(chunk if len(chunk) > 1 else [*chunk, first], slots, threads)
            for i, found in enumerate(batch.regular_maxima(start, max_steps)[: len(chunk)]):
                member = batch.optimization_problem(i)
                yield member, found or search(member)


def _form(optimization: OptimizationProblem) -> list[object]:
    """The shapes and types that objectives must share to be in one batch."""
    objective = optimization.objective.unscaled
    leaves = [] if objective.host_driven else jax.tree.leaves(objective)
    return [(np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]
