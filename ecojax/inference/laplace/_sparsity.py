"""The sparse Hessian of the random effects: finding its pattern, and inverting it.

It is a block arrowhead matrix: block diagonal but for a few full rows and columns. Effects that
share no record, such as those of sites, lie in separate blocks. The few that are shared, such as
those of years, form the border. A few Hessian-vector products then give the whole matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

#: Takes a vector, and gives its product with the Hessian.
Product = Callable[[np.ndarray], np.ndarray]

# The most products with the Hessian that one Newton step may take.
_MOST_PROBES = 3000


class SparsityPattern(NamedTuple):
    """The places of the blocks and the border in a vector, whose length pads the smaller blocks."""

    #: Shaped (blocks, width).
    blocks: np.ndarray
    border: np.ndarray

    @property
    def num_probes(self) -> int:
        return self.blocks.shape[1] + len(self.border)

    def probe(self, number: Array, size: int) -> Array:
        """The products with these vectors give the whole matrix: all blocks share theirs."""
        chosen = jnp.arange(self.num_probes) == number
        width = self.blocks.shape[1]
        in_blocks = jnp.broadcast_to(chosen[:width], self.blocks.shape)
        return self.joined(in_blocks, chosen[width:], size)

    def parts(self, vector: Array) -> tuple[Array, Array]:
        """The last axis split into blocks and the border."""
        blocks = jnp.take(vector, self.blocks, -1, mode="fill", fill_value=0)
        return blocks, vector[..., self.border]

    def joined(self, blocks: Array, border: Array, size: int) -> Array:
        """The inverse of `parts`."""
        vector = jnp.zeros(size, jnp.result_type(float))
        vector = vector.at[self.blocks].set(blocks.astype(vector.dtype), mode="drop")
        return vector.at[self.border].set(border.astype(vector.dtype))


class ArrowInverse(NamedTuple):
    """The Hessian's inverse, by the Schur complement of its blocks.

    It is ``local @ local.T`` in each block, plus ``shared @ shared.T``.
    """

    #: Shaped (blocks, width, width), and (size, border).
    local: Array
    shared: Array
    #: Of the matrix itself: by block, and then what the border adds.
    log_determinants: Array
    #: If not, all is for a matrix with the same eigenvalues but for their signs.
    definite: Array

    @classmethod
    def of(cls, pattern: SparsityPattern, products: Array, ridge: Array) -> "ArrowInverse":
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

    def times(self, pattern: SparsityPattern, vector: Array) -> Array:
        blocks, border = pattern.parts(vector)
        blocks = (self.local * (self.local * blocks[..., None]).sum(1)[:, None]).sum(2)
        local = pattern.joined(blocks, 0 * border, len(vector))
        return local + self.shared @ (vector @ self.shared)

    def duals(self, pattern: SparsityPattern) -> Array:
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
    """A root of each matrix's inverse, its log determinant, and whether all are definite."""
    tiny = np.finfo(matrices.dtype).tiny
    sizes = jnp.maximum(jnp.abs(jnp.diagonal(matrices, axis1=1, axis2=2)), tiny)
    scale = sizes**-0.5
    if matrices.shape[1] == 1:
        return scale[..., None], jnp.log(sizes[:, 0]), (matrices > 0).all()
    values, vectors = jnp.linalg.eigh(matrices * scale[..., None] * scale[:, None])
    lengths = jnp.maximum(jnp.abs(values), np.finfo(matrices.dtype).eps)
    root = scale[..., None] * vectors * lengths[:, None] ** -0.5
    return root, (jnp.log(lengths) + jnp.log(sizes)).sum(1), (values > 0).all()


def find(product: Product, sites: Sequence[np.ndarray], tolerance: float) -> SparsityPattern:
    """The cheapest pattern that holds. `sites` has each site's places, in the site's shape.

    Sites that have an axis of one length are tried as blocks along it, with the others as the
    border. The first such guess that reproduces a product shows all the links between effects.
    """
    size = sum(site.size for site in sites)
    for guess in sorted(_guesses(sites), key=lambda pattern: pattern.num_probes):
        if guess.num_probes > _MOST_PROBES:
            break
        if (matrix := _matrix(product, guess, size, tolerance)) is not None:
            return _regrouped(matrix, sites)
    raise ValueError(
        f"Too many of the {size:,} random effects bear on each other: at most {_MOST_PROBES:,} "
        "may, beside any number that are independent given those. Use fit_nuts."
    )


def holds(product: Product, pattern: SparsityPattern, size: int, tolerance: float) -> bool:
    """Whether the Hessian has no entries outside the pattern."""
    return _matrix(product, pattern, size, tolerance) is not None


def _guesses(sites: Sequence[np.ndarray]) -> Iterator[SparsityPattern]:
    """Patterns that the sites' shapes suggest."""
    nothing = np.zeros(0, int)
    yield SparsityPattern(np.concatenate([site.ravel() for site in sites])[None], nothing)
    for site in sites:
        others = [other.ravel() for other in sites if other is not site]
        yield SparsityPattern(site.reshape(-1, 1), np.concatenate([nothing, *others]))
    for length in sorted({length for site in sites for length in site.shape}):
        having = [site for site in sites if length in site.shape]
        border = np.concatenate([nothing, *(s.ravel() for s in sites if length not in s.shape)])
        for end in (0, -1):
            axes = [np.flatnonzero(np.equal(site.shape, length))[end] for site in having]
            pairs = zip(having, axes, strict=True)
            rows = [np.moveaxis(site, axis, 0).reshape(length, -1) for site, axis in pairs]
            yield SparsityPattern(np.hstack(rows), border)


def _matrix(
    product: Product, pattern: SparsityPattern, size: int, tolerance: float
) -> "csr_array | None":
    """The Hessian as a sparse matrix, or None if it does not have the pattern."""
    from scipy import sparse

    blocks, border = pattern
    inner, entries = np.setdiff1d(np.arange(size), border), []
    for column in blocks.T:
        probe = np.isin(np.arange(size), column)
        rows, columns = blocks.ravel(), np.repeat(column, blocks.shape[1])
        values = np.append(product(probe), 0)[rows] * (columns < size)
        entries.append([part[values != 0] for part in (values, rows, columns)])
    for place in border:
        values = product(np.arange(size) == place)
        rows = np.flatnonzero(values)
        mirrored = np.intersect1d(rows, inner, assume_unique=True)
        entries.append([values[rows], rows, np.full(len(rows), place)])
        entries.append([values[mirrored], np.full(len(mirrored), place), mirrored])
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    vector = np.random.default_rng(0).uniform(0.5, 1.5, size)
    error = np.abs(product(vector) - matrix @ vector)
    agrees = error <= tolerance * (abs(matrix) @ vector + np.mean(abs(values)))
    return matrix if agrees.all() else None


def _regrouped(matrix: "csr_array", sites: Sequence[np.ndarray]) -> SparsityPattern:
    """With the smallest sites as the border, as many of them as make the work least."""
    from scipy.sparse.csgraph import connected_components

    size, ordered = sum(site.size for site in sites), sorted(sites, key=np.size)
    choices = []
    for count in range(len(ordered)):
        inner = np.concatenate([site.ravel() for site in ordered[count:]])
        _, block = connected_components(matrix[inner][:, inner], directed=False)
        lengths = np.bincount(block)
        width, edge = int(lengths.max()), size - len(inner)
        cost = (width + edge) * size + (len(lengths) * width**3 + edge**3) / 100
        choices.append((cost, count, inner, block, lengths))
    _, _, inner, block, lengths = min(choices, key=lambda choice: choice[:2])
    blocks = np.full((len(lengths), lengths.max()), size)
    blocks[np.arange(lengths.max()) < lengths[:, None]] = inner[np.argsort(block, kind="stable")]
    return SparsityPattern(blocks, np.setdiff1d(np.arange(size), inner))
