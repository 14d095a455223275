"""The prior of a formula's coefficients: its NumPyro distribution, then how it is chosen.

Its values are on the scale of the user's own columns. Its support carries the change of
coordinates that conditions the problem, so every sampler and optimiser gets that for free.
docs/priors.md gives the reasons for the defaults.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import numpyro
from jax import Array
from jax.scipy.special import gammaln
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms
from numpyro.distributions.constraints import Constraint

from ecojax.data._chunks import chunks
from ecojax.data._covariate import Covariate
from ecojax.distributions._priors import LogitNormal
from ecojax.formulas import Design
from ecojax.formulas._cells import serving
from ecojax.kernels._precision import full_precision
from ecojax.models._options import ByPart
from ecojax.models.terms._grid import Grid, Variables
from ecojax.models.terms._links import sigmoid

Places = tuple[int, ...]


class LogRatios(dist.Distribution):
    """The logs of a Dirichlet's shares over its first share."""

    pytree_data_fields = ("concentration",)
    support = constraints.real_vector

    def __init__(self, concentration: np.ndarray) -> None:
        self.concentration = concentration
        *batch, size = np.shape(concentration)
        super().__init__(tuple(batch), (size - 1,), validate_args=False)

    def log_prob(self, value: Array) -> Array:
        alpha = jnp.asarray(self.concentration)
        logs = jax.nn.log_softmax(jnp.concatenate([jnp.zeros_like(value[..., :1]), value], -1))
        return (alpha * logs - gammaln(alpha)).sum(-1) + gammaln(alpha.sum(-1))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        alpha = jnp.asarray(self.concentration)
        logs = jax.random.loggamma(key, alpha, (*sample_shape, *alpha.shape))
        return logs[..., 1:] - logs[..., :1]


class _Conditioned(Constraint):
    """Vectors ``basis @ w``, where the entries of `w` at `places` keep to their own supports."""

    event_dim = 1

    def __init__(
        self, basis: Array, supports: Sequence[Constraint], places: Sequence[Places]
    ) -> None:
        self.basis, self.supports, self.places = basis, supports, places

    def __call__(self, x: Array) -> Array:
        valid = jnp.isfinite(x).all(-1)
        for support, places in zip(self.supports, self.places, strict=True):
            valid &= support(x[..., np.array(places)]).reshape(*valid.shape, -1).all(-1)
        return valid

    def __repr__(self) -> str:
        return " and ".join(["finite numbers", *map(str, self.supports)])

    def feasible_like(self, prototype: Array) -> Array:
        return _Conditioning(self)(jnp.zeros_like(prototype))

    def tree_flatten(self) -> tuple[object, object]:
        return (self.basis, self.supports), (("basis", "supports"), {"places": self.places})


class OntoSupport(transforms.Transform):
    """A change of coordinates that its codomain, a support, holds all the arrays for."""

    def __init__(self, codomain: Constraint) -> None:
        self._codomain = codomain

    @property
    def codomain(self) -> Constraint:
        return self._codomain

    def tree_flatten(self) -> tuple[object, object]:
        return (self.codomain,), (("_codomain",), {})

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__


class _Conditioning(OntoSupport):
    """The bijection from well-conditioned coordinates to coefficients, which NumPyro looks up."""

    domain = constraints.real_vector

    @full_precision()
    def __call__(self, x: Array) -> Array:
        x = jnp.asarray(x)
        for transform, places in self._parts():
            x = x.at[..., places].set(transform(x[..., places]))
        return x @ self.codomain.basis.T

    @full_precision()
    def _inverse(self, y: Array) -> Array:
        x = y @ jnp.linalg.inv(self.codomain.basis).T
        for transform, places in self._parts():
            x = x.at[..., places].set(transform.inv(x[..., places]))
        return x

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> Array:
        # The basis is triangular, in some order of its columns.
        total = jnp.full(x.shape[:-1], jnp.log(jnp.diagonal(self.codomain.basis)).sum())
        for transform, places in self._parts():
            total += transform.log_abs_det_jacobian(x[..., places], y[..., places])
        return total

    def _parts(self) -> list[tuple[transforms.Transform, np.ndarray]]:
        pairs = zip(self.codomain.supports, self.codomain.places, strict=True)
        return [(dist.biject_to(support), np.array(places)) for support, places in pairs]


dist.biject_to.register(_Conditioned, _Conditioning)


def base_support(prior: object) -> Constraint:
    """The support of each of a prior's values, or None if it is no distribution."""
    support = getattr(prior, "support", None)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_bounded(prior: dist.Distribution) -> bool:
    """Whether a prior allows less than all real numbers."""
    return not isinstance(base_support(prior), type(constraints.real))


class Coefficients(dist.Distribution):
    """Each of `priors` is over a vector: the entries at its `places` of ``standardize @ value``."""

    pytree_data_fields = ("basis", "standardize", "priors")
    pytree_aux_fields = ("places",)

    def __init__(
        self,
        basis: Array,
        standardize: Array,
        priors: Sequence[dist.Distribution],
        places: Sequence[Places],
    ) -> None:
        self.basis, self.standardize, self.priors, self.places = basis, standardize, priors, places
        super().__init__((), (len(basis),), validate_args=False)

    @property
    def support(self) -> _Conditioned:
        bounded = [i for i, prior in enumerate(self.priors) if is_bounded(prior)]
        supports = tuple(self.priors[i].support for i in bounded)
        return _Conditioned(self.basis, supports, tuple(self.places[i] for i in bounded))

    @full_precision()
    def log_prob(self, value: Array) -> Array:
        scaled = value @ self.standardize.T
        total = jnp.log(jnp.diagonal(self.standardize)).sum()
        for prior, places in zip(self.priors, self.places, strict=True):
            total += prior.log_prob(scaled[..., np.array(places)])
        return total

    @full_precision()
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, len(self.priors))
        parts = [prior.sample(k, sample_shape) for k, prior in zip(keys, self.priors, strict=True)]
        scaled = jnp.concatenate(parts, -1)[..., np.argsort(np.concatenate(self.places))]
        return scaled @ jnp.linalg.inv(self.standardize).T


class Single(dist.Distribution):
    """`Coefficients` of an intercept alone, as a number."""

    pytree_data_fields = ("vector",)

    def __init__(self, vector: Coefficients) -> None:
        self.vector = vector
        super().__init__(validate_args=False)

    @property
    def support(self) -> Constraint:
        return jax.tree.map(jnp.squeeze, base_support(self.vector.priors[0]))

    def log_prob(self, value: Array) -> Array:
        return self.vector.log_prob(jnp.asarray(value)[..., None])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.vector.sample(key, sample_shape)[..., 0]


def spreads(design: Design) -> np.ndarray:
    """Each column's standard deviation, or its size if it is constant."""
    deviation, size = np.sqrt(np.diag(design.covariance).clip(0)), np.abs(design.mean)
    return np.where(deviation > 1e-12 * size, deviation, np.where(size > 0, size, 1))


def conditioning(design: Design, used: np.ndarray, levels: Places, bounded: set[int]) -> np.ndarray:
    """The basis whose coordinates are fitted. Coefficients with `bounded` priors stay as they are.

    Each numeric column is made orthogonal to the indicators and to those before it, and of size 1.
    """
    mean = design.mean
    centred = bool(levels) and not bounded & set(levels)
    moments = design.covariance if centred else design.covariance + np.outer(mean, mean)
    scale = spreads(design) if centred else np.sqrt(np.diag(moments))
    moments = moments / np.outer(scale, scale)
    basis = _by_cell(design, used, bounded)
    done = [i for i in np.flatnonzero(design.indicator) if i not in bounded]
    for i in (i for i in np.flatnonzero(~design.indicator) if i not in bounded):
        slopes = np.linalg.lstsq(moments[np.ix_(done, done)], moments[done, i], rcond=1e-12)[0]
        left = moments[i, i] - moments[done, i] @ slopes
        if left > 1e-12:
            basis[done, i] = -slopes / scale[done] * scale[i]
            done.append(i)
        if centred:
            basis[list(levels), i] -= mean @ basis[:, i]
        basis[:, i] /= scale[i] * (np.sqrt(left) if left > 1e-12 else 1)
    return basis


def _examples(index: np.ndarray, size: int, used: np.ndarray) -> np.ndarray:
    """For each level of `index`, the flat position of a used cell that has it, or -1."""
    used, cells = serving(used, index.shape), np.full(size, -1)
    for rows in chunks(index.shape):
        places = np.flatnonzero(used[rows])
        cells[index[rows].ravel()[places]] = places + rows.start * index[0].size
        if cells.min() >= 0:
            break
    return cells


def _by_cell(design: Design, used: np.ndarray, bounded: set[int]) -> np.ndarray:
    """Give each cell of the largest factor term its own coordinate, in place of a contrast.

    A cell on the boundary then moves one coordinate only, even if it is the reference.
    """
    everything = np.arange(len(design.columns))
    terms = [
        (set(name.split(":")) - {"Intercept"}, block)
        for name, block in zip(design.terms, design.matrix.blocks, strict=True)
        if block.values is None and not bounded & set(everything[block.columns])
    ]
    basis = np.eye(len(everything))
    for factors, block in sorted(terms, key=lambda term: -len(term[1].basis)):
        margins = [other for names, other in terms if names <= factors]
        if block.index is None or len(margins) == 1:
            continue
        shape = block.index.shape
        cells = _examples(block.index, len(block.basis), used)
        places = np.unravel_index(cells[cells >= 0], shape)
        codes = [np.broadcast_to(0 if one.index is None else one.index, shape) for one in margins]
        rows = np.hstack([one.basis[at[places], 0] for one, at in zip(margins, codes, strict=True)])
        rows = design.statistics.unique(np.column_stack([np.flatnonzero(cells >= 0), rows]))[:, 1:]
        rows = rows[np.argsort((rows * np.arange(1, rows.shape[1] + 1)).max(1))]
        if rows.shape[0] == rows.shape[1] and np.array_equal(np.triu(rows), np.eye(len(rows))):
            columns = np.concatenate([everything[one.columns] for one in margins])
            basis[np.ix_(columns, columns)] = np.linalg.inv(rows).round()
            break
    return basis


_SLOPE = 2.5
_SPREAD, _COMMUNITY_SPREAD = 2.5, 10.0
_LKJ = 2.0


class Options(NamedTuple):
    """For a formula with a coefficient for each option. Both are shaped (rows, options)."""

    #: That coefficient's column, or -1.
    columns: np.ndarray
    reference: np.ndarray


class PriorBlock(NamedTuple):
    """One prior over a vector of columns, and how to print it."""

    places: Places
    prior: dist.Distribution
    text: str


@dataclass(frozen=True)
class Prior:
    """The joint prior of a formula's coefficients, and the coordinates in which they are fitted."""

    pieces: tuple[PriorBlock, ...]
    #: Coefficients are ``basis @ w`` for the well-conditioned `w`.
    basis: np.ndarray
    #: The priors apply to ``standardize @ coefficients``.
    standardize: np.ndarray

    @cached_property
    def bounds(self) -> tuple[float, float] | None:
        """For a prior of spreads, the standardised bounds, if all have the same plain numbers."""
        support = base_support(self.pieces[0].prior)
        if not isinstance(support, constraints.greater_than | constraints.interval):
            return None
        low = np.asarray(support.lower_bound)
        high = np.asarray(getattr(support, "upper_bound", np.inf))
        return None if max(low.size, high.size) > 1 else (low.item(), high.item())

    def within_bounds(self, free: np.ndarray) -> np.ndarray:
        """From unconstrained coordinates to standardised spreads, in NumPy."""
        low, high = self.bounds or (0, 0)
        return low + (np.exp(free) if high == np.inf else (high - low) * sigmoid(free))

    def sample(self, site: str, basis: Array, standardize: Array, *, single: bool) -> Array:
        """The vector of values, from a NumPyro site that is a number if it is `single`.

        The two matrices are this prior's as they reach the model, where they may be traced.
        """
        priors = tuple(jax.tree.map(fresh, piece.prior) for piece in self.pieces)
        joint = Coefficients(basis, standardize, priors, tuple(p.places for p in self.pieces))
        return jnp.atleast_1d(numpyro.sample(site, Single(joint) if single else joint))


def choose(
    parameter: str,
    grid: Grid,
    variables: Variables,
    design: Design,
    used: np.ndarray,
    given: ByPart,
) -> Prior:
    """The joint prior of a formula's coefficients: those that the user has `given`, and defaults.

    The defaults apply to standardised columns, as in Gelman et al. (2008). `used` marks the cells
    that enter the likelihood.
    """
    link, options = "logit" if grid.odds else grid.link, by_option(grid, variables, design, used)
    size, levels = len(design.columns), level_columns(design)
    own_cells = len(levels) == size and design.matrix.offset is None
    pieces: list[PriorBlock] = []
    # A term's own prior goes before the parameter's.
    for part, prior in sorted(given.items(), key=lambda p: len(_columns(parameter, design, p[0]))):
        name = f"{parameter}: {part}" if part else parameter
        if not isinstance(prior, dist.Distribution):
            raise ValueError(f"The prior of {name} must be a NumPyro distribution, not {prior!r}.")
        places = _columns(parameter, design, part)
        taken = {place for piece in pieces for place in piece.places}
        if isinstance(prior, dist.Dirichlet):
            if options is None or given.keys() != {""}:
                raise ValueError(
                    f"A Dirichlet prior has no meaning for {name}. It applies to the whole of a "
                    "multinomial logit with one coefficient a cell, such as '~0 + state:to'."
                )
            shapes = np.asarray(prior.concentration, float)
            pieces += _dirichlets(name, options, shapes, describe(prior))
        elif (kind := _on_probability(name, prior)) and not (own_cells and link == "logit"):
            raise ValueError(
                f"A {kind} prior has no meaning for {name}. It applies to a probability with one "
                "coefficient a cell, such as '~1' or '~0 + time'. Give a prior on the link scale."
            )
        elif set(places) - taken:
            pieces.append(_given(name, prior, places, taken))

    chosen = {place for piece in pieces for place in piece.places}
    if options is not None and not chosen:
        pieces = _dirichlets(parameter, options, np.ones(options.columns.shape), "flat Dirichlet")
        return Prior(tuple(pieces), np.eye(size), np.eye(size))
    free_levels = tuple(i for i in levels if i not in chosen)
    slopes = tuple(i for i in range(size) if i not in chosen and i not in levels)
    spread, others = spreads(design), [i for i in range(size) if i not in levels]
    standardize = np.eye(size)
    standardize[slopes, slopes] = spread[list(slopes)]
    standardize[np.ix_(free_levels, others)] = design.mean[others]
    if free_levels:
        prior, text = _default(
            len(free_levels), (grid.typical, grid.typical_sd) if link == "log" else None
        )
        text += " at the mean of the other columns" if others else ""
        pieces.append(PriorBlock(free_levels, prior, text))
    if slopes:
        prior, text = _default(len(slopes), (0.0, _SLOPE))
        pieces.append(PriorBlock(slopes, prior, f"{text} on standardised columns"))
    bounded = {place for piece in pieces if is_bounded(piece.prior) for place in piece.places}
    basis = conditioning(design, used, levels, bounded)
    return Prior(tuple(sorted(pieces, key=lambda p: p.places)), basis, standardize)


@lru_cache(256)
def _default(size: int, normal: tuple[float, float] | None) -> tuple[dist.Distribution, str]:
    """A normal prior, or else the logistic, and its text. NumPyro is slow to make one."""
    prior = dist.Logistic(0.0, 1.0) if normal is None else dist.Normal(*map(float, normal))
    return _vector(prior, size), describe(prior)


def of_spreads(
    name: str, given: dist.Distribution | None, scales: np.ndarray, community: bool
) -> Prior:
    """The prior of a random term's standard deviations, whose columns have these `scales`."""
    places = tuple(range(len(scales)))
    if given is None:
        prior = dist.Uniform(0.0, _COMMUNITY_SPREAD) if community else dist.HalfNormal(_SPREAD)
        text = describe(prior) + (" on standardised columns" if (scales != 1).any() else "")
        piece = PriorBlock(places, _vector(prior, len(places)), text)
        return Prior((piece,), np.diag(1 / scales), np.diag(scales))
    support = base_support(given)
    lowest = np.min(getattr(support, "lower_bound", -1))
    if not isinstance(given, dist.Distribution) or lowest < 0 or _on_probability(name, given):
        raise ValueError(
            f"The prior of {name} must be a NumPyro distribution of a standard deviation, such as "
            "HalfNormal(1) or Uniform(0, 5)."
        )
    # A scale keeps values positive, but would move any other bound.
    free = not hasattr(support, "upper_bound") and not np.any(support.lower_bound)
    basis = np.diag(1 / scales) if free else np.eye(len(places))
    return Prior((_given(name, given, places, set()),), basis, np.eye(len(places)))


def of_correlations(name: str, given: dist.Distribution | None, size: int) -> dist.Distribution:
    """The prior of a random term's correlations: LKJ (Lewandowski et al. 2009), on their factor."""
    if given is not None and not (
        isinstance(given, dist.LKJ | dist.LKJCholesky) and given.shape() == (size, size)
    ):
        raise ValueError(f"The prior of {name} must be LKJ({size}, concentration), from NumPyro.")
    given = getattr(given, "base_dist", given)
    # Its constructor computes arrays, which must not be rounded to JAX's default precision.
    with jax.enable_x64(True):
        prior = dist.LKJCholesky(size, _LKJ if given is None else float(given.concentration))
    return jax.tree.map(np.asarray, prior)


def bare(prior: dist.Distribution) -> dist.Distribution:
    """A distribution without the wrappers that only give it a shape."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


def _on_probability(name: str, prior: dist.Distribution) -> str:
    """The kind of a prior that applies to the probability itself, or nothing."""
    if isinstance(bare(prior), dist.Beta | LogitNormal):
        return "Beta" if isinstance(bare(prior), dist.Beta) else "logit-normal"
    parts = jax.tree.leaves(prior, is_leaf=lambda part: isinstance(part, LogitNormal))
    if any(isinstance(part, LogitNormal) for part in parts):
        raise ValueError(
            f"The prior of {name} has a logit-normal inside a {type(prior).__name__}, which would "
            "apply on the link scale. Build it from Normal(prior.loc, prior.scale) instead."
        )
    return ""


def describe(prior: dist.Distribution) -> str:
    """A distribution as one would write it."""
    prior = bare(prior)
    if type(prior).__name__.endswith("TruncatedDistribution"):
        low, high = getattr(prior, "low", -np.inf), getattr(prior, "high", np.inf)
        return f"{describe(vars(prior)['base_dist'])} from {_text(low)} to {_text(high)}"
    names = [name for name in prior.arg_constraints if name in vars(prior)]
    return f"{type(prior).__name__}({', '.join(_text(getattr(prior, name)) for name in names)})"


def _text(value: npt.ArrayLike) -> str:
    array = np.asarray(value, float)
    return f"{array:g}" if array.ndim == 0 else str(array.round(4).tolist())


def fresh(leaf: object) -> object:
    """A copy of a prior's array in the precision in force. Other leaves stay as they are."""
    return jnp.asarray(np.array(leaf, float)) if hasattr(leaf, "dtype") else leaf


def _vector(prior: dist.Distribution, size: int) -> dist.Distribution:
    return prior.expand((size,)).to_event(1)


def _columns(parameter: str, design: Design, part: str) -> Places:
    """The places of the coefficients that a key of `priors` names. "" names them all."""
    found = design.columns_of(part.replace("(Intercept)", "Intercept")) if part else slice(None)
    if found is None:
        raise ValueError(
            f"`priors` names the term {part!r} of {parameter}, whose columns are "
            f"{', '.join(design.columns)}."
        )
    return tuple(range(len(design.columns))[found])


def _given(name: str, prior: dist.Distribution, places: Places, taken: set[int]) -> PriorBlock:
    """The user's prior for those of the `places` that no narrower prior has `taken`.

    A Beta or a logit-normal prior is on the probability, and is carried over to the logit.
    """
    shape, left = prior.shape(), tuple(place for place in places if place not in taken)
    if prior.support.is_discrete or shape not in ((), (len(left),)) or (shape and left != places):
        raise ValueError(
            f"The prior of {name} must be continuous, with one value or {len(left)}, but is "
            f"{type(prior).__name__} of shape {shape}."
        )
    if not _on_probability(name, prior):
        vector = prior if prior.event_shape else _vector(prior, len(left))
        return PriorBlock(left, vector, describe(prior))
    prior, text = bare(prior), f"{describe(prior)} on the probability"
    if isinstance(prior, LogitNormal):
        return PriorBlock(left, _vector(dist.Normal(prior.loc, prior.scale), len(left)), text)
    shapes = np.stack(np.broadcast_arrays(prior.concentration0, prior.concentration1), -1)
    ratios = LogRatios(np.broadcast_to(shapes.astype(float), (len(left), 2))).to_event(1)
    flat = dist.transforms.ReshapeTransform((len(left),), (len(left), 1))
    return PriorBlock(left, dist.TransformedDistribution(ratios, flat), text)


def _dirichlets(name: str, options: Options, shapes: np.ndarray, text: str) -> list[PriorBlock]:
    """A Dirichlet prior for each row of a multinomial logit, on its free options' log odds."""
    size = options.columns.shape
    if shapes.shape not in (size, size[1:]):
        raise ValueError(
            f"The Dirichlet prior of {name} has shape {shapes.shape}, but needs {size[1:]}"
            + (f" or {size}, by row and column." if size[0] > 1 else ".")
        )
    pieces = []
    for columns, reference, row in zip(*options, np.broadcast_to(shapes, size), strict=True):
        if (free := columns >= 0).any():
            prior = LogRatios(np.r_[row[reference], row[free]])
            pieces.append(PriorBlock(tuple(columns[free].tolist()), prior, text))
    return pieces


def level_columns(design: Design) -> Places:
    """The intercept, or else the columns of a term that gives each cell one level of its own."""
    for columns in design.terms.values():
        mean = design.mean[columns]
        overlap = design.covariance[columns, columns] + np.outer(mean, mean) - np.diag(mean)
        partition = abs(mean.sum() - 1) < 1e-9 and np.abs(overlap).max(initial=0) < 1e-9
        if partition and design.indicator[columns].all():
            return tuple(range(len(design.columns))[columns])
    return ()


def by_option(grid: Grid, variables: Variables, design: Design, used: np.ndarray) -> Options | None:
    """The coefficient of each option of a multinomial logit, as in ``~0 + state:to``.

    It is None unless the formula gives each free option in the `used` cells one of its own.
    """
    choice = grid.choice
    if choice is None or set(design.formula.variables) - set(choice.names):
        return None
    shape = choice.reference.shape
    places = choice.on(np.arange(choice.reference.size).reshape(shape), variables)
    free = np.zeros(shape, bool)
    free.flat[places[serving(used, places.shape)]] = True
    free = design.statistics.any(free[None], axis=0)
    if grid.own is not None and choice.held is not None:
        others = np.isnan(choice.held) & ~choice.reference & ~grid.own
        if (others.any(-1) & free.any(-1)).any():
            return None
    cells = zip(choice.names, np.indices(shape, float), strict=True)
    matrix = design.evaluate({k: Covariate(v, variables[k].levels) for k, v in cells}, free)
    table = matrix.dense(shape)[free]
    square = table.shape[0] == table.shape[1] and matrix.offset is None
    if not square or not np.array_equal(table.T @ table, np.eye(len(table))):
        return None
    columns = np.full(shape, -1)
    columns[free] = table.argmax(1)
    return Options(*np.atleast_2d(columns, choice.reference))
