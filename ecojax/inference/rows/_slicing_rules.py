"""For each JAX operation, which rows of its operands the rows of its result come from."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jax.scipy import special

from ecojax.kernels._shapes import Shape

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
