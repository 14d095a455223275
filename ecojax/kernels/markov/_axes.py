"""Sums and products over a short axis, in forms that XLA runs quickly on a CPU.

Written out term by term, a reduction fuses with its neighbours into one loop over rows. The
gradient of those slices would be a slow sum of padded arrays, so each has a rule of its own.
"""

from collections.abc import Callable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

#: Axes up to this length are written out.
SHORT = 8
_REDUCTIONS: dict[Callable, Callable] = {
    lax.add: jnp.sum,
    lax.mul: jnp.prod,
    lax.max: jnp.max,
    lax.bitwise_or: lambda array, axis: lax.reduce_or(array, (axis,)),
}


def fold(combine: Callable[[Array, Array], Array], array: Array, axis: int = 0) -> Array:
    """Reduce a non-empty axis with `combine`, which is `lax.add`, `mul`, `max` or `bitwise_or`."""
    if array.shape[axis] > SHORT or axis == array.ndim - 1:
        return _REDUCTIONS[combine](array, axis)
    terms = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
    return reduce(combine, terms)


def some(mask: Bool[Array, "..."], axis: int = 0) -> Bool[Array, "..."]:
    """Whether any entry along `axis` holds."""
    return fold(lax.bitwise_or, mask, axis) if mask.shape[axis] else mask.any(axis)


@jax.custom_jvp
def total(array: Float[Array, " terms *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis."""
    return fold(lax.add, array)


@total.defjvp
def _total_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return total(*primals), tangents[0].sum(0)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def repeat_columns(array: Float[Array, " n *rest"], length: int) -> Float[Array, "n _ *rest"]:
    """Repeat a vector `length` times along a new second axis, to multiply it with a matrix."""
    return jnp.broadcast_to(array[:, None], (len(array), length, *array.shape[1:]))


@repeat_columns.defjvp
def _repeat_columns_jvp(length: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return repeat_columns(primals[0], length), repeat(tangents[0], 1, length)


def repeat(array: Array, axis: int, length: int) -> Array:
    """Repeat along a new axis, such that the gradient's sum over that is written out."""
    if length <= SHORT:
        return jnp.stack([array] * length, axis)
    shape = (*array.shape[:axis], length, *array.shape[axis:])
    return jnp.broadcast_to(jnp.expand_dims(array, axis), shape)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def product(array: Array, axis: int) -> Array:
    """The product over a short axis. Its derivatives do not divide, so a factor may be 0."""
    return fold(lax.mul, array, axis)


@product.defjvp
def _product_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return product(primals[0], axis), (tangents[0] * _others(primals[0], axis)).sum(axis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def softmax(logits: Float[Array, "*shape"], axis: int) -> Float[Array, "*shape"]:
    """Chances in proportion to ``exp(logits)`` along an axis."""
    odds = jnp.exp(logits - jnp.expand_dims(fold(lax.max, logits, axis), axis))
    return odds / jnp.expand_dims(fold(lax.add, odds, axis), axis)


@softmax.defjvp
def _softmax_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    chances = softmax(primals[0], axis)
    mean = repeat(fold(lax.add, chances * tangents[0], axis), axis, chances.shape[axis])
    return chances, chances * (tangents[0] - mean)


def _others(array: Float[Array, "*shape"], axis: int) -> Float[Array, "*shape"]:
    """For each entry, the product of the others along `axis`: the gradient of `product`."""
    if array.shape[axis] > SHORT:
        widths = [(1, 1) if i == axis else (0, 0) for i in range(array.ndim)]
        padded, length = jnp.pad(array, widths, constant_values=1), array.shape[axis]
        before = lax.slice_in_dim(lax.cumprod(padded, axis), 0, length, axis=axis)
        return before * lax.slice_in_dim(
            lax.cumprod(padded, axis, reverse=True), 2, None, axis=axis
        )
    place = lax.broadcasted_iota(jnp.int32, array.shape, axis)
    terms = (
        jnp.where(place == i, 1, lax.index_in_dim(array, i, axis)) for i in range(array.shape[axis])
    )
    return reduce(lax.mul, terms)


@jax.custom_jvp
def positive_product(array: Float[Array, "*rest terms"]) -> Float[Array, "*rest"]:
    """A faster `product` over the last axis, for use only where it is a normal positive float."""
    return array.prod(-1)


@positive_product.defjvp
def _positive_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return positive_product(*primals), (tangents[0] * _quotients(*primals)).sum(-1)


@jax.custom_jvp
def _quotients(array: Array) -> Array:
    """`_others` by division, whose own derivatives would cancel badly for a small factor."""
    return array.prod(-1)[..., None] / jnp.where(array == 0, 1, array)


@_quotients.defjvp
def _quotients_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    change = jax.jvp(partial(_others, axis=primals[0].ndim - 1), primals, tangents)[1]
    return _quotients(*primals), change
