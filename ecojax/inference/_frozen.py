"""Functions traced once, that share compiled code only when they compute the same thing."""

import gc
import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Code:
    """A pure function of a point and of inputs. As a static argument of `jit`, its key counts."""

    key: Hashable
    function: Callable[[Array, Any], Any] = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frozen:
    """A function of a point. Passed to `jit`, its inputs are arguments and not constants."""

    inputs: Any
    code: Code = field(metadata={"static": True})

    def __call__(self, point: Array) -> Any:
        return self.code.function(point, self.inputs)

    def value(self, point: np.ndarray) -> float:
        return float(_call(self, point.astype(jnp.result_type(float))))

    def same_as(self, other: "Frozen") -> bool:
        pairs = zip(*(jax.tree.leaves(one.inputs) for one in (self, other)), strict=True)
        return self.code.key[0] == other.code.key[0] and all(  # type: ignore[index]
            np.array_equal(_plain(a), _plain(b), equal_nan=True) for a, b in pairs
        )


def freeze(function: Callable[[Array, Any], Any], point: Any, data: Any) -> Frozen:
    """Trace `function` now. The arrays that it closes over join its inputs.

    The key is a digest of the lowered value and derivative, which unlike the printed trace shows
    every constant and every custom derivative.
    """
    try:
        return _freeze(function, point, data)
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in ("same dtypes", "verifier errors")):
            raise
    # Another compiled function holds a NumPy array that this one closes over, in the other
    # precision, and JAX hands out that copy for as long as it lives.
    jax.clear_caches()
    gc.collect()
    return _freeze(function, point, data)


def _freeze(function: Callable[[Array, Any], Any], point: Any, data: Any) -> Frozen:
    # A new function each time, or JAX would answer from its own cache of traces.
    traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(point, data)
    constants = [c if isinstance(c, jax.Array) else jnp.asarray(np.array(c)) for c in traced.consts]
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    # Kept alive here, those arrays would be stuck in this precision and at today's values.
    jaxpr = jaxpr.with_consts([]) if hasattr(jaxpr, "with_consts") else jaxpr

    def evaluate(point: Array, inputs: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs[0], point, *inputs[1])
        return jax.tree.unflatten(structure, outputs)

    def with_derivative(point: Array, inputs: Any) -> Any:
        return jax.jvp(lambda point: evaluate(point, inputs), (point,), (point,))

    inputs = (constants, jax.tree.leaves(data))
    text = jax.jit(with_derivative, keep_unused=True).lower(point, inputs).as_text()
    digest = hashlib.sha256(f"{structure}{text}".encode()).digest()
    # The text does not show which Python function a callback runs.
    return Frozen(inputs, Code((digest, object() if "callback" in text else None), evaluate))


@jax.jit
def _call(function: Frozen, point: Array) -> Any:
    return function(point)


def _plain(array: Array) -> np.ndarray:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)
