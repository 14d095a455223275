"""Which random effects share a record, found from products with the Hessian."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ecojax.inference.laplace._arrow import Pattern

#: Takes a vector, and gives its product with the Hessian.
Product = Callable[[np.ndarray], np.ndarray]

# The most products with the Hessian that one Newton step may take.
_MOST_PROBES = 3000


def find(product: Product, sites: Sequence[np.ndarray], tolerance: float) -> Pattern:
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


def holds(product: Product, pattern: Pattern, size: int, tolerance: float) -> bool:
    return _matrix(product, pattern, size, tolerance) is not None


def _guesses(sites: Sequence[np.ndarray]) -> Iterator[Pattern]:
    nothing = np.zeros(0, int)
    yield Pattern(np.concatenate([site.ravel() for site in sites])[None], nothing)
    for site in sites:
        others = [other.ravel() for other in sites if other is not site]
        yield Pattern(site.reshape(-1, 1), np.concatenate([nothing, *others]))
    for length in sorted({length for site in sites for length in site.shape}):
        having = [site for site in sites if length in site.shape]
        border = np.concatenate([nothing, *(s.ravel() for s in sites if length not in s.shape)])
        for end in (0, -1):
            axes = [np.flatnonzero(np.equal(site.shape, length))[end] for site in having]
            rows = [
                np.moveaxis(s, a, 0).reshape(length, -1) for s, a in zip(having, axes, strict=True)
            ]
            yield Pattern(np.hstack(rows), border)


def _matrix(product: Product, pattern: Pattern, size: int, tolerance: float) -> object:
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
    return (
        matrix
        if (error <= tolerance * (abs(matrix) @ vector + np.mean(abs(values)))).all()
        else None
    )


def _regrouped(matrix: object, sites: Sequence[np.ndarray]) -> Pattern:
    """With the smallest sites as the border, as many of them as make the work least."""
    from scipy.sparse.csgraph import connected_components

    size, ordered = sum(site.size for site in sites), sorted(sites, key=np.size)
    choices = []
    for count in range(len(ordered)):
        inner = np.concatenate([site.ravel() for site in ordered[count:]])
        _, block = connected_components(matrix[inner][:, inner], directed=False)  # type: ignore[index]
        lengths = np.bincount(block)
        width, edge = int(lengths.max()), size - len(inner)
        cost = (width + edge) * size + (len(lengths) * width**3 + edge**3) / 100
        choices.append((cost, count, inner, block, lengths))
    _, _, inner, block, lengths = min(choices, key=lambda choice: choice[:2])
    blocks = np.full((len(lengths), lengths.max()), size)
    blocks[np.arange(lengths.max()) < lengths[:, None]] = inner[np.argsort(block, kind="stable")]
    return Pattern(blocks, np.setdiff1d(np.arange(size), inner))
