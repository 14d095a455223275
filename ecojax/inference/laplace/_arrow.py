"""Symmetric matrices that are block diagonal but for a few full rows and columns.

The Hessian of random effects is one. Effects that share no record with each other, such as those
of sites, lie in separate blocks. The few that are shared, such as those of years, form the border.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Pattern(NamedTuple):
    """Places in a vector. Its length, one past the last place, pads the smaller blocks."""

    #: Shaped (blocks, width).
    blocks: Any
    border: Any

    @property
    def num_probes(self) -> int:
        return self.blocks.shape[1] + len(self.border)

    def probe(self, number: Any, size: int) -> Array:
        """The products with these vectors give the whole matrix: all blocks share theirs."""
        chosen = jnp.arange(self.num_probes) == number
        width = self.blocks.shape[1]
        return self.joined(
            jnp.broadcast_to(chosen[:width], self.blocks.shape), chosen[width:], size
        )

    def parts(self, vector: Array) -> tuple[Array, Array]:
        """The last axis split into blocks and the border."""
        blocks = jnp.take(vector, self.blocks, -1, mode="fill", fill_value=0)
        return blocks, vector[..., self.border]

    def joined(self, blocks: Array, border: Array, size: int) -> Array:
        vector = jnp.zeros(size, jnp.result_type(float))
        vector = vector.at[self.blocks].set(blocks.astype(vector.dtype), mode="drop")
        return vector.at[self.border].set(border.astype(vector.dtype))


class Inverse(NamedTuple):
    """``local @ local.T`` in each block, plus ``shared @ shared.T``."""

    #: Shaped (blocks, width, width), and (size, border).
    local: Array
    shared: Array
    #: Of the matrix itself: by block, and then what the border adds.
    log_determinants: Array
    #: If not, all is for a matrix with the same eigenvalues but for their signs.
    definite: Array

    @classmethod
    def of(cls, pattern: Pattern, products: Array, ridge: Array) -> "Inverse":
        """From a row of `products` for each probe, with `ridge` added to the diagonal."""
        size, width = products.shape[1], pattern.blocks.shape[1]
        (in_blocks, in_border), ridges = pattern.parts(products), pattern.parts(ridge)
        padding = pattern.blocks >= size
        diagonal = (ridges[0] + padding)[..., None] * jnp.eye(width, dtype=products.dtype)
        local, logs, definite = _inverse_root(jnp.moveaxis(in_blocks[:width], 0, -1) + diagonal)
        local = jnp.where(padding[..., None], 0, local)
        if not len(pattern.border):
            return cls(local, jnp.zeros((size, 0), products.dtype), jnp.append(logs, 0), definite)
        half = jnp.einsum("bij,mbi->bjm", local, in_blocks[width:])
        schur = in_border[width:] + jnp.diag(ridges[1]) - jnp.einsum("bjm,bjn->mn", half, half)
        root, log, also = _inverse_root(schur[None])
        shared = jnp.zeros((size, len(schur)), products.dtype).at[pattern.border].set(root[0])
        shared = shared.at[pattern.blocks].set(-local @ half @ root[0], mode="drop")
        return cls(local, shared, jnp.append(logs, log), definite & also)

    def times(self, pattern: Pattern, vector: Array) -> Array:
        blocks, border = pattern.parts(vector)
        blocks = (self.local * (self.local * blocks[..., None]).sum(1)[:, None]).sum(2)
        return pattern.joined(blocks, 0 * border, len(vector)) + self.shared @ (
            vector @ self.shared
        )

    def duals(self, pattern: Pattern) -> Array:
        """A row for each probe, such that ``trace(inverse @ A) = sum(duals * products of A)``."""
        size, edge = len(self.shared), self.shared[pattern.border]
        shared = pattern.parts(self.shared.T)[0]
        blocks = jnp.einsum("bik,bjk->jbi", self.local, self.local)
        blocks += jnp.einsum("mbi,mbj->jbi", shared, shared)
        rows = jnp.zeros((len(blocks), size), blocks.dtype)
        rows = rows.at[:, pattern.blocks].set(blocks, mode="drop")
        # An entry between a block and the border stands for its mirror image too.
        twice = jnp.full(size, 2, blocks.dtype).at[pattern.border].set(1)
        return jnp.concatenate([rows, edge @ self.shared.T * twice])


def _inverse_root(matrices: Array) -> tuple[Array, Array, Array]:
    tiny = np.finfo(matrices.dtype).tiny
    sizes = jnp.maximum(jnp.abs(jnp.diagonal(matrices, axis1=1, axis2=2)), tiny)
    scale = sizes**-0.5
    if matrices.shape[1] == 1:
        return scale[..., None], jnp.log(sizes[:, 0]), (matrices > 0).all()
    values, vectors = jnp.linalg.eigh(matrices * scale[..., None] * scale[:, None])
    lengths = jnp.maximum(jnp.abs(values), np.finfo(matrices.dtype).eps)
    root = scale[..., None] * vectors * lengths[:, None] ** -0.5
    return root, (jnp.log(lengths) + jnp.log(sizes)).sum(1), (values > 0).all()
