"""Program slicing of a jaxpr: some rows of a function's results, from those rows of its inputs.

The wanted rows are followed backwards through the trace, and `cut` has the rule for each JAX
operation. Where an operation mixes rows, or is not known, its result is computed whole and then
cut, so the answer is always the function's own.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.scipy import special
from jax.typing import ArrayLike

from ecojax.inference.compile._function import PyTree
from ecojax.kernels._shapes import Shape

#: A value, and the axis along which a block of it is wanted, or None for all of it.
Need = tuple["Value", int | None]
#: For each operand, the axis that holds the rows, or None if all of it is needed.
Axes = list[int | None]

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    {"argmax", "argmin", *(f"reduce_{x}" for x in ("and", "max", "min", "or", "prod", "sum"))}
)
_CUMULATIVE = frozenset({"cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"})
# JAX's own elementwise functions with a custom derivative, whose traces have a fixed shape.
_CUSTOM: dict[str, Callable[..., Any]] = {
    "logaddexp": jnp.logaddexp,
    "logit": special.logit,
    "relu": jax.nn.relu,
    "xlog1py": special.xlog1py,
    "xlogy": special.xlogy,
}


class Cut(NamedTuple):
    """How to compute some rows of a result."""

    axes: Axes
    #: Takes the number of rows, and then the operands.
    apply: Callable[..., Any]


def run(equation: JaxprEqn, *operands: Any, **changes: object) -> Any:
    """Evaluate an equation on other operands, with `changes` to its parameters."""
    primitive = equation.primitive
    return primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))


def cut(equation: JaxprEqn, shapes: Sequence[Shape], result: Shape, axis: int) -> Cut | None:
    """None unless each place along the result's `axis` needs only the same place of operands."""
    name, params = equation.primitive.name, equation.params
    if (custom := _custom(equation)) is not None:
        return Cut(_aligned(shapes, result, axis), lambda _, *operands: custom(*operands))
    if name in _ELEMENTWISE:
        return _resizing(equation, _aligned(shapes, result, axis))
    if name == "iota":
        return None if params["dimension"] == axis else _resizing(equation, [], shape=axis)
    if name == "broadcast_in_dim":
        places = zip(params["broadcast_dimensions"], shapes[0], strict=True)
        own = [i for i, place in enumerate(places) if place == (axis, result[axis])]
        return _resizing(equation, [own[0] if own else None], shape=axis)
    if name == "dot_general":
        return _resizing(equation, _dot(params["dimension_numbers"], shapes, axis))
    if name == "gather":
        return _gather(equation, shapes, result, axis)
    if not shapes or (source := _source(name, params, shapes[0], result, axis)) is None:
        return None
    if shapes[0][source] != result[axis]:
        return None
    several = name in ("concatenate", "stack")
    axes: Axes = [source if several or not i else None for i in range(len(shapes))]
    sized = {"reshape": "new_sizes", "slice": "limit_indices", "dynamic_slice": "slice_sizes"}
    return _resizing(equation, axes, **({sized[name]: axis} if name in sized else {}))


def _source(
    name: str, params: Mapping[str, Any], shape: Shape, result: Shape, axis: int
) -> int | None:
    """The axis of the first operand that becomes `axis`, if nothing moves along it."""

    def without(removed: Sequence[int]) -> int:
        return [i for i in range(len(shape)) if i not in removed][axis]

    if name in _REDUCTIONS:
        return without(params["axes"])
    if name in ("squeeze", "unstack"):
        return without(params["dimensions"] if name == "squeeze" else [params["axis"]])
    if name == "transpose":
        return params["permutation"][axis]
    if name == "stack":
        return None if axis == params["axis"] else axis - (axis > params["axis"])
    if name == "reshape" and params["dimensions"] is None:
        wanted = (math.prod(result[:axis]), result[axis])
        return next((i for i, n in enumerate(shape) if (math.prod(shape[:i]), n) == wanted), None)
    still = {
        **dict.fromkeys(_CUMULATIVE | {"split"}, lambda: params["axis"] != axis),
        **dict.fromkeys(("slice", "dynamic_slice", "tile"), lambda: True),
        "concatenate": lambda: params["dimension"] != axis,
        "rev": lambda: axis not in params["dimensions"],
        "pad": lambda: not any(params["padding_config"][axis]),
    }
    return axis if name in still and len(shape) == len(result) and still[name]() else None


def _aligned(shapes: Sequence[Shape], result: Shape, axis: int) -> Axes:
    """Operands broadcast from the right."""
    back = axis - len(result)
    return [len(s) + back if len(s) >= -back and s[back] == result[axis] else None for s in shapes]


def _dot(numbers: Any, shapes: Sequence[Shape], axis: int) -> Axes:
    """The axis of each factor of a `dot_general` that becomes the result's `axis`."""
    summed, batch = numbers
    left, right = (
        [i for i in range(len(shape)) if i not in (*summed[side], *batch[side])]
        for side, shape in enumerate(shapes)
    )
    sources = [*zip(*batch, strict=True), *((i, None) for i in left), *((None, i) for i in right)]
    return list(sources[axis])


def _gather(equation: JaxprEqn, shapes: Sequence[Shape], result: Shape, axis: int) -> Cut | None:
    """Cut the indices if the result's `axis` comes from them, and else the table."""
    numbers, table = equation.params["dimension_numbers"], shapes[0]
    if axis not in numbers.offset_dims:
        place = axis - sum(i < axis for i in numbers.offset_dims)
        pairs = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
        # The padding repeats a row, and dealing the rows out changes their order.
        plain = partial(run, equation, unique_indices=False, indices_are_sorted=False)
        return Cut([dict(pairs).get(place), place], lambda _, *operands: plain(*operands))
    gone = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    source = [i for i in range(len(table)) if i not in gone][numbers.offset_dims.index(axis)]
    if table[source] != result[axis] or source in numbers.start_index_map:
        return None
    return _resizing(equation, [source, None], slice_sizes=source)


def _resizing(equation: JaxprEqn, axes: Axes, **sized: int) -> Cut:
    """`sized` names the parameters that hold the number of rows, each with its place."""

    def apply(rows: int, *operands: Any) -> Any:
        shapes = {name: list(equation.params[name]) for name in sized}
        for name, place in sized.items():
            shapes[name][place] = rows
        return run(equation, *operands, **{name: tuple(one) for name, one in shapes.items()})

    return Cut(axes, apply)


def _custom(equation: Any) -> Callable[..., Any] | None:
    """The elementwise function of JAX's own that an equation calls, if it is just that."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    called = equation.params["call_jaxpr"]
    source = getattr(called.jaxpr.debug_info, "func_src_info", None) or ""
    name, _, place = source.partition(" at ")
    function = _CUSTOM.get(name.lstrip("_"))
    if function is None or not Path(place).is_relative_to(Path(jax.__file__).parent):
        return None
    # Under `vmap` a call keeps its name, but lines its operands up in another way.
    operands = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
        for aval in (atom.aval for atom in equation.invars)
    ]
    try:
        plain_call = _custom_call_in(jax.make_jaxpr(function)(*operands).jaxpr)
    except (TypeError, ValueError):
        return None
    if str(plain_call) != str(called):
        return None
    return lambda *operands: [function(*operands)]


def _custom_call_in(jaxpr: Any) -> Any:
    """The body of the first call with a custom derivative, or None."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "custom_jvp_call":
            return equation.params["call_jaxpr"]
        if equation.primitive.name == "jit":
            return _custom_call_in(equation.params["jaxpr"].jaxpr)
    return None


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
