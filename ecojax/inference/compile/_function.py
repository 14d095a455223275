"""`PointFunction`, the form in which every objective and derived value is passed around.

A point is one vector of all the unconstrained parameters. `trace_function` traces a function of it
once, and splits it into code and input arrays. Compiled programs are keyed on the code, so
functions share one exactly when they compute the same thing of their inputs.
"""

import gc
import hashlib
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal
from jax.typing import ArrayLike

from ecojax.inference.compile._placement import Placement
from ecojax.inference.compile._programs import program
from ecojax.inference.compile._threads import Call
from ecojax.kernels._precision import full_precision

#: Nested tuples, lists and dicts of arrays, in whatever structure the caller chose.
PyTree = Any
#: Takes a function of a point to another, linearly: to its gradient, for instance.
Operator = Callable[[Callable[[Array], Array]], Callable[[PyTree], PyTree]]

_MAX_KNOWN = 256
_known: dict[Hashable, tuple[list[Array], "Code"]] = {}
_sharing = ContextVar("sharing", default=True)


@dataclass(frozen=True)
class Code:
    """A pure function of a point and of inputs. As a static argument of `jit`, its key counts."""

    key: Hashable
    function: Callable[..., PyTree] = field(compare=False, repr=False)


class Padding(NamedTuple):
    """Where a point's coordinates lie in a longer one, which is 0 elsewhere. By default, none."""

    places: np.ndarray | None = None
    length: int = 0

    def pad(self, array: np.ndarray, axis: int = -1) -> np.ndarray:
        """The array with zeros in the extra coordinates of an axis."""
        if self.places is None:
            return array
        shape = list(array.shape)
        shape[axis] = self.length
        padded = np.zeros(shape, array.dtype)
        padded.swapaxes(axis, -1)[..., self.places] = array.swapaxes(axis, -1)
        return padded

    def crop(self, array: ArrayLike) -> np.ndarray:
        """The inverse of `pad`, on the last axis."""
        array = np.asarray(array)
        return array if self.places is None else array[..., self.places]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PointFunction:
    """A function of a point. Passed to `jit`, its inputs are arguments and not constants.

    This class is a plain traced function. Subclasses evaluate in other ways, such as in NumPy or by
    blocks of rows, and the properties here tell an optimiser what each can do.
    """

    inputs: PyTree
    code: Code = field(metadata={"static": True})

    def __call__(self, point: Array, *block: Array) -> PyTree:
        return self.code.function(point, self.inputs, *block)

    def derive(self, operator: Operator, point: PyTree) -> PyTree:
        """``operator(self)(point)``, which a sum works out term by term.

        An operator that needs other traced arrays takes them with the point, as a tuple.
        """
        return operator(self)(point)

    @property
    def smooth(self) -> bool:
        """Whether JAX can differentiate it twice."""
        return True

    @property
    def hessian_costs_a_gradient(self) -> bool:
        """Whether the Hessian is so cheap that a descent takes Newton's steps from its start."""
        return False

    @property
    def least_gain(self) -> float:
        """If its value is not exact to rounding, the least gain that a descent goes on for."""
        return 0.0

    @property
    def has_cheap_hessian(self) -> bool:
        """Whether `hessian` costs no compiling, and no more than a few gradients."""
        return False

    @property
    def traced(self) -> "PointFunction":
        """The same function as a tree that JAX can take as an argument, and can call."""
        return self

    @property
    def unwrapped(self) -> tuple["PointFunction", Padding]:
        """Such a tree that shares its compiled code most widely, and the padding of its points."""
        return self.traced, Padding()

    @property
    def batched(self) -> Any:
        """The compiled batch that has it as a member, and that descends it."""
        return None

    @property
    def host_driven(self) -> bool:
        """Whether the host has a part in each evaluation, so that no compiled loop can run it."""
        return False

    @property
    def descends_on_host(self) -> bool:
        """Whether L-BFGS runs in NumPy. On one CPU, that beats compiling its loop."""
        return self.host_driven or (Placement.of().blocked and not self.batched and _is_local(self))

    def total(self, function: Callable[["PointFunction"], PyTree]) -> PyTree:
        """``function(self)`` as NumPy arrays, for a compiled function that is linear in this one.

        A sum over rows works it out in parts, on threads or a few batches at a time.
        """
        return jax.device_get(function(self))

    def value(self, point: np.ndarray) -> float:
        point = point.astype(jnp.result_type(float))
        if self.host_driven:  # That is compiled already.
            return float(self.value_and_gradient(point)[0])
        return float(self.total(lambda piece: call(piece, point)))

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = point.astype(jnp.result_type(float))
        return self.total(lambda piece: _with_gradient(piece, point))

    def hessian(self, point: np.ndarray) -> np.ndarray:
        """The exact Hessian of a `smooth` function."""
        return np.asarray(self.traced.total(lambda piece: _hessian(piece, point)), float)

    def later_calls(self, point: np.ndarray) -> list[Call]:
        """What `hessian` compiles."""
        return [(_hessian, (self, point))] if self.smooth else []

    def sample(self) -> "PointFunction | None":
        """An estimate from a small share of the rows, if they are many."""
        return None

    def same_as(self, other: "PointFunction") -> bool:
        """Whether two functions from `trace_function` have the same code and equal inputs."""
        pairs = zip(*(jax.tree.leaves(one.inputs) for one in (self, other)), strict=True)
        return self.code.key[0] == other.code.key[0] and all(  # type: ignore[index]
            np.array_equal(to_numpy(a), to_numpy(b), equal_nan=True) for a, b in pairs
        )


@dataclass(frozen=True)
class Untraced(PointFunction):
    """A function that the host evaluates, and that is traced only if JAX must compose it."""

    trace: Callable[[], PointFunction]

    @cached_property
    def traced(self) -> PointFunction:
        return self.trace()

    @property
    def host_driven(self) -> bool:
        return True


@contextmanager
def shared_code(allowed: bool) -> Iterator[None]:
    """Choose whether the functions that are traced inside may reuse others' compiled code."""
    token = _sharing.set(allowed)
    try:
        yield
    finally:
        _sharing.reset(token)


def trace_function(
    function: Callable[..., PyTree],
    point: np.ndarray | jax.ShapeDtypeStruct,
    data: PyTree,
    block: Sequence[PyTree] = (),
    *,
    key: Hashable = None,
) -> PointFunction:
    """Trace ``function(point, data, *block)`` now. The arrays that it closes over join its inputs.

    A `key` vouches for all that the function computes, given the shapes of its arguments, and
    spares tracing it twice. Without one, the key is a digest of the lowered value and derivative,
    which unlike the printed trace shows every custom derivative, and of the constants inside.
    """
    leaves, key = jax.tree.leaves(data), key if _sharing.get() else None
    if key is not None:
        arguments, structure = jax.tree.flatten((point, data, list(block)))
        key = ((key, structure, tuple((np.shape(a), np.dtype(a.dtype)) for a in arguments)), None)
        if (known := _known.get(key)) is not None:
            return PointFunction((known[0], leaves), known[1])
    try:
        constants, code = _trace(function, point, data, block, key)
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in ("same dtypes", "verifier errors")):
            raise
        constants = None
    if constants is None:
        # Another compiled function holds a NumPy array that this one closes over, in the other
        # precision, and JAX hands out that copy for as long as it lives. So does the error.
        jax.clear_caches()
        _known.clear()
        gc.collect()
        constants, code = _trace(function, point, data, block, key)
    if key is not None:
        if len(_known) >= _MAX_KNOWN:
            _known.clear()
        _known[key] = constants, code
    return PointFunction((constants, leaves), code)


@full_precision()
def _trace(
    function: Callable[..., PyTree],
    point: np.ndarray | jax.ShapeDtypeStruct,
    data: PyTree,
    block: Sequence[PyTree],
    key: Hashable,
) -> tuple[list[Array], Code]:
    """The arrays that the function closes over, and its code, under `key` or else a digest."""
    # A new function each time, or JAX would answer from its own cache of traces.
    trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
    traced, shapes = trace(point, data, *block)
    constants = [_loose(constant) for constant in traced.consts]
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    # Kept alive here, those arrays would be stuck in this precision and at today's values.
    jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr

    def evaluate(point: Array, inputs: PyTree, *block: Array) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs[0], point, *inputs[1], *block)
        return jax.tree.unflatten(structure, outputs)

    def with_derivative(point: Array, *others: PyTree) -> PyTree:
        # Returning the arguments keeps the unused ones in the text, which then shows which one is
        # read. `keep_unused` would too, but JAX 0.12 then never frees the lowered module.
        return jax.jvp(lambda point: evaluate(point, *others), (point,), (point,)), point, others

    if not _sharing.get():
        # The digest then serves only to notice that a model has changed.
        text = re.sub(r"0x[0-9a-f]+", "", f"{structure}{jaxpr}")
        key = (_digest(text, jaxpr), object())
    elif key is None:
        inputs = (constants, jax.tree.leaves(data))
        both = jax.jit(with_derivative).trace(point, inputs, *block)
        text = both.lower().as_text()
        # The text does not show which Python function a callback runs.
        key = (_digest(f"{structure}{text}", both.jaxpr), object() if "callback" in text else None)
    return constants, Code(key, evaluate)


def _digest(text: str, jaxpr: Any) -> bytes:
    """A digest of a program's text and of its constants, which that text may leave out.

    JAX passes the larger arrays that a nested `jit` closes over to the compiled code as hidden
    arguments, which are bound at the first compilation.
    """
    digest = hashlib.sha256(text.encode())
    for constant in _constants(jaxpr):
        array = to_numpy(constant)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.digest()


def _constants(jaxpr: Any) -> Iterator[Array]:
    """The arrays that a jaxpr holds, at any depth."""
    yield from getattr(jaxpr, "consts", ())
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, Literal) and np.ndim(atom.val))
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)


@program
def call(function: PointFunction, point: Array, *block: Array) -> PyTree:
    """A traced function's results, by compiled code."""
    return function(point, *block)


@program
def _with_gradient(function: PointFunction, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(point)


def exact_hessian(objective: PointFunction, point: Array) -> Array:
    """One column at a time, so that memory does not grow with the number of parameters."""

    def of(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def at(point: Array) -> Array:
            _, column = jax.linearize(jax.grad(function), point)
            return lax.map(column, jnp.eye(len(point), dtype=point.dtype))

        return at

    return objective.derive(of, point)


_hessian = program(exact_hessian)


def sum_trees(results: Iterable[PyTree]) -> PyTree:
    """The sum of like trees of arrays, in float64 on the host."""
    with np.errstate(invalid="ignore"):
        trees = (jax.tree.map(lambda array: np.asarray(array, float), one) for one in results)
        return reduce(partial(jax.tree.map, np.add), trees)


def _is_local(function: PointFunction) -> bool:
    """Whether none of its inputs is shared among devices."""
    arrays = (leaf for leaf in jax.tree.leaves(function) if isinstance(leaf, jax.Array))
    return all(len(array.sharding.device_set) == 1 for array in arrays)


def _loose(constant: ArrayLike) -> Array:
    """An array that JAX may move to wherever the fit runs."""
    if isinstance(constant, jax.Array) and (_is_key(constant) or not constant.committed):
        return constant
    return jax.device_put(np.array(constant))


def _is_key(array: Array) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_numpy(array: Array) -> np.ndarray:
    """As a NumPy array, even if it is a random key."""
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array)


@dataclass(frozen=True)
class Padded(Untraced):
    """A traced function of a longer point, whose extra coordinates are 0 and have no effect."""

    inputs: PointFunction
    padding: Padding

    @classmethod
    def of(
        cls, function: PointFunction, padding: Padding, trace: Callable[[], PointFunction]
    ) -> "Padded":
        return cls(function, function.code, trace, padding)

    @property
    def unwrapped(self) -> tuple[PointFunction, Padding]:
        return self.inputs, self.padding

    @property
    def smooth(self) -> bool:
        return self.inputs.smooth

    @property
    def least_gain(self) -> float:
        return self.inputs.least_gain

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = self.inputs.value_and_gradient(self.padding.pad(point))
        return value, self.padding.crop(gradient)
