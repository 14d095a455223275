"""Program slicing of a jaxpr: some rows of a function's results, from those rows of its inputs.

The wanted rows are followed backwards through the trace. Where an operation mixes rows, or is not
known, its result is computed whole and then cut, so the answer is always the function's own.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.typing import ArrayLike

from ecojax.inference.compile._function import PyTree
from ecojax.inference.rows._slicing_rules import Cut, cut, run

#: A value, and the axis along which a block of it is wanted, or None for all of it.
Need = tuple["Value", int | None]


@dataclass(eq=False)
class Value:
    """A variable of the jaxpr."""

    shape: tuple[int, ...]
    #: Whether it depends on the point, and whether on anything as long as the rows.
    varies: bool
    long: bool
    #: A literal, or None for an input or the result of a step.
    literal: Any = None
    computed: bool = False


@dataclass(eq=False)
class _Step:
    """An equation of the jaxpr."""

    equation: JaxprEqn
    operands: list[Value]
    results: list[Value]


class Graph:
    """A function of a point and of arrays, as one flat list of steps.

    A function with side effects stays one step, because following its results back would miss
    them. So does any function if it is not to be `sliced`.
    """

    def __init__(
        self,
        function: Callable[..., PyTree],
        point: Array | jax.ShapeDtypeStruct,
        arrays: PyTree,
        rows: int,
        *,
        sliced: bool = True,
    ) -> None:
        traced = jax.make_jaxpr(jax.jit(lambda *arguments: function(*arguments)))(point, arrays)
        self._sliced = sliced
        self.rows, self.steps = rows, list[_Step]()
        self.point = Value(point.shape, varies=True, long=False)
        self.inputs: dict[Value, ArrayLike] = {}
        given = [self._input(array) for array in jax.tree.leaves(arrays)]
        self.outputs = self._inline(traced, [self.point, *given])

    def concrete(self, wanted: Sequence[Value]) -> list[ArrayLike]:
        """Values that do not depend on the point."""
        needed, steps = set(wanted), []
        for step in reversed(self.steps):
            if needed & set(step.results):
                needed |= set(step.operands)
                steps.append(step)
        known = dict(self.inputs)
        for step in reversed(steps):
            results = run(step.equation, *(known.get(v, v.literal) for v in step.operands))
            known.update(zip(step.results, _listed(step, results), strict=True))
        return [known[value] for value in wanted]

    def _input(self, array: ArrayLike) -> Value:
        value = Value(np.shape(array), varies=False, long=self.rows in np.shape(array))
        self.inputs[value] = array
        return value

    def _inline(self, closed: ClosedJaxpr, arguments: list[Value]) -> list[Value]:
        """Add a jaxpr's equations to the steps, with nested calls flat. Returns its outputs."""
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.constvars, map(self._input, closed.consts), strict=True))
        known.update(zip(jaxpr.invars, arguments, strict=True))

        def read(atom: Any) -> Value:
            if not isinstance(atom, Literal):
                return known[atom]
            return self._input(atom.val) if np.ndim(atom.val) else Value((), False, False, atom.val)

        for equation in jaxpr.eqns:
            operands = [read(atom) for atom in equation.invars]
            if self._sliced and _is_pure_call(equation):
                results = self._inline(equation.params["jaxpr"], operands)
            else:
                varies, long = any(v.varies for v in operands), any(v.long for v in operands)
                shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
                results = [Value(s, varies, long or self.rows in s, computed=True) for s in shapes]
                self.steps.append(_Step(equation, operands, results))
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]


@dataclass(eq=False)
class SlicePlan:
    """The steps that give some needs from the point, `shared` values and a block of `rows`."""

    point: Value
    needs: Sequence[Need]
    #: Both are free of the point, and so are computed once.
    shared: list[Value] = field(default_factory=list)
    rows: list[Need] = field(default_factory=list)
    #: Values that depend on the point and are computed whole, to be cut by the rows' numbers.
    gathered: list[Need] = field(default_factory=list)
    #: Whether each block repeats work on all the rows.
    costly: bool = False
    _steps: list[tuple[_Step, int | None, Cut | None]] = field(default_factory=list)

    @classmethod
    def of(cls, graph: Graph, needs: Sequence[Need]) -> "SlicePlan":
        """Walk the graph backwards from the needs, cutting each step that has a rule for it."""
        plan = cls(graph.point, needs)
        wanted: dict[Value, dict[int | None, None]] = defaultdict(dict)
        for value, axis in needs:
            wanted[value][axis] = None

        def leaf(value: Value, axis: int) -> None:
            (plan.gathered if value.varies else plan.rows).append((value, axis))
            if value.varies:
                wanted[value][None] = None

        for step in reversed(graph.steps):
            shapes = [operand.shape for operand in step.operands]
            for value in step.results:
                for axis in [axis for axis in wanted[value] if axis is not None]:
                    if (how := cut(step.equation, shapes, value.shape, axis)) is None:
                        leaf(value, axis)
                        continue
                    plan._steps.append((step, axis, how))
                    for operand, place in zip(step.operands, how.axes, strict=True):
                        wanted[operand][place] = None
            whole = [value for value in step.results if None in wanted[value]]
            if whole and whole[0].long and not whole[0].varies:
                plan.shared += whole
            elif whole:
                plan._steps.append((step, None, None))
                plan.costly |= any(graph.rows in v.shape for v in step.operands + step.results)
                for operand in step.operands:
                    wanted[operand][None] = None
        for value in [graph.point, *graph.inputs]:
            for axis in [axis for axis in wanted[value] if axis is not None]:
                leaf(value, axis)
            if None in wanted[value] and not value.varies:
                plan.shared.append(value)
        return plan

    def arrays(self, graph: Graph) -> tuple[list[ArrayLike], list[np.ndarray]]:
        """The shared values, and the arrays that a block is cut from, with the rows first."""
        values = graph.concrete([*self.shared, *(value for value, _ in self.rows)])
        shared, whole = values[: len(self.shared)], values[len(self.shared) :]
        pairs = zip(whole, self.rows, strict=True)
        rows = [np.moveaxis(np.asarray(array), axis or 0, 0) for array, (_, axis) in pairs]
        if self.gathered:
            rows.append(np.arange(graph.rows, dtype=np.int32))
        return shared, rows

    def __call__(
        self, size: int, point: Array, shared: Sequence[Array], *block: Array
    ) -> list[Array]:
        """The needs, for a block of `size` rows of each of the `arrays`."""
        known: dict[Need, Any] = {(self.point, None): point}
        known |= {(value, None): array for value, array in zip(self.shared, shared, strict=True)}
        for (value, axis), array in zip(self.rows, block, strict=False):
            known[value, axis] = jnp.moveaxis(array, 0, axis or 0)

        def read(value: Value, axis: int | None) -> Any:
            if value.literal is not None:
                return value.literal
            if (value, axis) not in known:
                known[value, axis] = jnp.take(known[value, None], block[-1], axis, mode="clip")
            return known[value, axis]

        for step, axis, how in reversed(self._steps):
            if how is None:
                results = run(step.equation, *(read(value, None) for value in step.operands))
            else:
                results = how.apply(size, *map(read, step.operands, how.axes))
            for value, result in zip(step.results, _listed(step, results), strict=True):
                known[value, axis] = result
        return [read(*need) for need in self.needs]


def _is_pure_call(equation: JaxprEqn) -> bool:
    """Whether it calls a jitted function in which no equation has a side effect."""
    if equation.primitive.name != "jit":
        return False
    return not any(inner.effects for inner in equation.params["jaxpr"].jaxpr.eqns)


def _listed(step: _Step, results: Any) -> Sequence[Any]:
    return results if step.equation.primitive.multiple_results else [results]
