"""Choosing the priors of a formula's coefficients. docs/priors.md gives the defaults' reasons."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import numpyro
from jax import Array
from numpyro import distributions as dist

from ecojax.distributions._priors import LogitNormal
from ecojax.formulas import Design
from ecojax.models._options import ByPart
from ecojax.models.terms._choices import Options, by_option
from ecojax.models.terms._coefficients import (
    Coefficients,
    LogRatios,
    Places,
    Single,
    base_support,
    conditioning,
    is_bounded,
    spreads,
)
from ecojax.models.terms._grid import Grid, Variables

_SLOPE = 2.5
_LOG_LEVEL = 5.0
_SPREAD, _COMMUNITY_SPREAD = 2.5, 10.0
_LKJ = 2.0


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
        prior, text = _default("log" if link == "log" else "logit", len(free_levels))
        text += " at the mean of the other columns" if others else ""
        pieces.append(PriorBlock(free_levels, prior, text))
    if slopes:
        prior, text = _default("slope", len(slopes))
        pieces.append(PriorBlock(slopes, prior, f"{text} on standardised columns"))
    bounded = {place for piece in pieces if is_bounded(piece.prior) for place in piece.places}
    basis = conditioning(design, used, levels, bounded)
    return Prior(tuple(sorted(pieces, key=lambda p: p.places)), basis, standardize)


@lru_cache(256)
def _default(kind: str, size: int) -> tuple[dist.Distribution, str]:
    """The prior of slopes or of a link's levels, and its text. NumPyro is slow to make one."""
    scale = _SLOPE if kind == "slope" else _LOG_LEVEL
    prior = dist.Logistic(0.0, 1.0) if kind == "logit" else dist.Normal(0.0, scale)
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
    """A copy in the precision in force."""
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
