"""The directions in which no record's probability changes, at generic parameter values.

They are the null space of the Jacobian of an exhaustive summary (Catchpole and Morgan 1997; Cole,
Morgan and Titterington 2010). The summary here is the log probability of each record that the
design allows, which `RecordTerms` computes.

More records can only shrink the null space, so a sound model is cleared by its observed records
alone. One derivative, along a null direction, shows which further records have anything to add,
and only those are differentiated with respect to each coordinate that is still in doubt.
"""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count, islice, product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro import distributions as dist

from ecojax.distributions.base._abundance import thinning
from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import PointFunction, trace_function
from ecojax.inference.density import _sites
from ecojax.inference.density._checks import explain
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Site
from ecojax.kernels._scaling import Scaling
from ecojax.models.problem._interface import ModelProblem

#: An array for each observed site that holds data.
RecordSet = list[np.ndarray]
_BySite = Mapping[str, np.ndarray]

# Past this many cells times coordinates, a large site is differentiated this many rows at a time.
_COSTLY, _BLOCK = 5_000_000, 1000
# The generic points at which a null space is found.
_NUM_POINTS = 5
# A column this short is rounding, or bears on no record that could matter.
_TINY = 1e-11
# The values of the random effects that are tried at each point.
_DRAWS = 3


# A hand-written site with more values than this is taken for a random effect.
_MOST_VALUES = 500


class RecordBlock(NamedTuple):
    """Records, or some rows of them, and the function of a point and those that gives terms."""

    function: PointFunction
    arguments: list[np.ndarray]


class RecordTerms:
    """A model's log probabilities by record, as compiled functions, and new records to try.

    `observed` has each observed site's values, and `precision` is that in which the data were kept.
    All must run in the context of the problem, which is in float64.
    """

    def __init__(self, problem: ModelProblem, observed: _BySite, precision: str) -> None:
        self.problem, self.scaling = problem, Scaling.UNSCALED
        #: A singular value of the terms' Jacobian below this is taken to be 0. Rounding leaves them
        #: near 1e-15, but covariates that were kept in float32 are collinear only roughly.
        self.tolerance = 1e-6 if precision == "float32" else 1e-10
        #: By site, the largest code of one of ecojax's distributions, and None for any other.
        self.codes: dict[str, float | None] = {}
        #: The sites of `numpyro.factor`, and those whose distribution draws nothing.
        self.unsimulated: list[str] = []
        #: Whether some records are of a kind whose abundance may run off.
        self.thinned = False
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._functions: dict[tuple[bool, Scaling], PointFunction] = {}
        padded = problem.padded
        jax.eval_shape(partial(self._note_sites, padded), padded.blank, padded.data.arrays)
        self._arguments = self._shared(self._numbers, "arguments")
        self.observed: RecordSet = []
        for name, shape in self._shapes.items():
            dtype = observed[name].dtype if self.codes[name] is None else float
            self.observed.append(np.broadcast_to(observed[name], shape).astype(dtype))
        self.cells = sum(array.size for array in self.observed)
        self.large = [
            name
            for name, shape in self._shapes.items()
            if self.codes[name] is not None and len(shape) == self._ranks[name] + 1
            if shape[0] > 4 * _BLOCK and self.cells * problem.size > _COSTLY
        ]

    def step(self, point: Point, direction: np.ndarray) -> float:
        """How far along a direction is an ordinary change, whatever the units of a covariate."""
        values, slopes = _evaluation.along(self._arguments, point, direction)
        with np.errstate(invalid="ignore"):
            rates = (abs(b) / np.maximum(abs(a), 1) for a, b in zip(values, slopes, strict=True))
            return 1 / max([1.0, *(rate[np.isfinite(rate)].max(initial=0) for rate in rates)])

    def function(self, *, by_rows: bool = False) -> PointFunction:
        """The function of a point and records that gives each site's terms as a flat array.

        With `by_rows`, it takes a block of each large site's records, and then their row numbers.
        """
        if (key := (by_rows, self.scaling)) not in self._functions:
            blocks = self._cut(self.observed, {k: np.arange(_BLOCK) for k in self.large if by_rows})
            with self.scaling.applied():
                self._functions[key] = self._shared(self._terms, ("terms", *key), blocks)
        return self._functions[key]

    def block(self, records: RecordSet, slopes: _BySite, rng: np.random.Generator) -> RecordBlock:
        """The records to differentiate next, which is all of them unless a site is large.

        Of such a site, it takes the rows with the steepest `slopes`, and a sample of all with any.
        """
        picks = {}
        for name in self.large:
            order = np.argsort(-slopes[name])
            sloping = order[: max((slopes[name] > 1e-6 * slopes[name].max()).sum(), _BLOCK)]
            others = rng.choice(sloping[_BLOCK // 10 :], _BLOCK - _BLOCK // 10, replace=False)
            picks[name] = np.r_[order[: _BLOCK // 10], others]
        return RecordBlock(self.function(by_rows=bool(picks)), self._cut(records, picks))

    def others(
        self, points: Callable[[bool], Point], rng: np.random.Generator
    ) -> Iterator[RecordSet]:
        """Records that the design allows, without end. `points` takes whether to go far out.

        A long study's late records are rare in a simulation, so each set is followed by a copy
        with random codes. Those that are impossible have no finite terms.
        """
        finite = [code is not None and code < np.inf for code in self.codes.values()]
        for turn in count():
            seed = rng.integers(2**32, size=2, dtype="uint32")
            point = points(all(finite) and turn % 2 == 1)
            drawn = _evaluation.call(self._draw, point, seed)
            pairs = zip(self.codes, self.observed, strict=True)
            sets = [np.asarray(drawn.get(name, own), own.dtype) for name, own in pairs]
            yield sets
            if any(finite):
                triples = zip(self.codes, sets, finite, strict=True)
                yield [self._scrambled(k, y, rng) if coded else y for k, y, coded in triples]

    def _shared(
        self, function: Callable[..., object], name: Hashable, block: Sequence[np.ndarray] = ()
    ) -> PointFunction:
        """Trace `function`, sharing its code with problems of the same key.

        It takes a problem, a point, the problem's arrays and the arrays of `block`.
        """

        def trace(problem: Problem) -> PointFunction:
            key = problem.key and (problem.key, "redundancy", name)
            own = partial(function, problem)
            return trace_function(own, problem.blank, problem.data.arrays, block, key=key)

        return self.problem.shared(trace)

    def _note_sites(self, problem: Problem, point: Array, arrays: list[Array]) -> None:
        trace, self._ranks = problem.at(point, arrays), dict[str, int]()
        for site in _sites.records(trace):
            name, own, fn = site["name"], _sites.unwrap(site)[0], site["fn"]
            self.codes[name] = own._largest_code if isinstance(own, RecordDistribution) else None
            self._shapes[name] = np.broadcast_shapes(np.shape(site["value"]), fn.shape())
            self._ranks[name] = len(own.event_shape)
            self.thinned |= thinning(own, site["value"], jnp) is not None
        names = (site["name"] for site in _sites.observed(trace))
        self.unsimulated = [name for name in names if name not in self.codes]

    def _numbers(self, problem: Problem, point: Array, arrays: list[Array]) -> list[Array]:
        """The numbers that the observed sites' distributions are given."""
        sites = _sites.observed(problem.at(point, arrays))
        leaves = jax.tree.leaves([_sites.unwrap(site)[0] for site in sites])
        real = [one for one in leaves if isinstance(one, jax.Array) and one.dtype == point.dtype]
        # Large arrays are thinned by a prime, which no ordinary number of occasions shares.
        return [one.ravel()[:: 101 if one.size > 500_000 else 1] for one in real]

    def _cut(self, records: RecordSet, picks: _BySite) -> list[np.ndarray]:
        """The arguments of `function`: the records, cut to the rows in `picks`, and then those."""
        pairs = zip(self.codes, records, strict=True)
        return [*(y[picks[name]] if name in picks else y for name, y in pairs), *picks.values()]

    def _terms(
        self, problem: Problem, point: Array, arrays: list[Array], *blocks: Array
    ) -> dict[str, Array]:
        given = dict(zip(self.codes, blocks, strict=False))
        picks = dict(zip(self.large, blocks[len(given) :], strict=False))
        terms = {}
        for name, site in problem.at(point, arrays).items():
            if site["type"] != "sample" or (problem.trusted and not site["is_observed"]):
                continue
            if name in picks:
                own, mask = _sites.unwrap(site)
                kept = jnp.broadcast_to(True if mask is None else mask, self._shapes[name][:1])
                fn = own._take(picks[name]).mask(kept[picks[name]])
                site = {**site, "fn": fn, "value": given[name]}
            elif name in given:
                site = {**site, "value": _with_slope_of(site["value"], given[name])}
            with deferred_checks():
                terms[name] = jnp.ravel(_log_probs(site)).astype(point.dtype)
        return terms

    @cached_property
    def _draw(self) -> PointFunction:
        return self._shared(self._simulated, "draw", [np.zeros(2, "uint32")])

    @deferred_checks()
    def _simulated(
        self, problem: Problem, point: Array, arrays: list[Array], seed: Array
    ) -> dict[str, Array]:
        """New records for each site that can draw them, with the gaps of the real ones."""
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        trace, drawn = problem.at(point, arrays), {}
        for place, (name, shape) in enumerate(self._shapes.items()):
            own = _sites.unwrap(trace[name])[0].expand(shape[: len(shape) - self._ranks[name]])
            try:
                drawn[name] = own.sample(jax.random.fold_in(key, place))
            except NotImplementedError:
                self.unsimulated.append(name)
                continue
            if self.codes[name] is not None:
                drawn[name] = jnp.where(jnp.isnan(trace[name]["value"]), jnp.nan, drawn[name])
        return drawn

    def _scrambled(self, name: str, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With random codes after each record's first detection, and none after a random time."""
        flat = y.reshape(*y.shape[: y.ndim - self._ranks[name]], -1)
        later = np.cumsum(flat > 0, -1) - (flat > 0) > 0
        codes = rng.integers(1, int(self.codes[name] or 1) + 1, flat.shape)
        codes *= rng.random(flat.shape) < rng.random((*flat.shape[:-1], 1))
        codes *= np.linspace(0, 1, flat.shape[-1]) < rng.uniform(0, 1.2, (*flat.shape[:-1], 1))
        return np.where(later & ~np.isnan(flat), codes, flat).reshape(y.shape)


def _with_slope_of(own: Array, records: Array) -> Array:
    """`records`, with the derivative of the site's `own` value, which may be a residual."""
    if jnp.result_type(own) != records.dtype or not jnp.issubdtype(records.dtype, jnp.floating):
        return records
    return records + jnp.nan_to_num(own - lax.stop_gradient(own))


def _log_probs(site: Site) -> Array:
    """A site's terms. A multinomial row, as in an m-array, holds a record in each cell."""
    (own, mask), value = _sites.unwrap(site), jnp.asarray(site["value"])
    if site["is_observed"] and isinstance(own, dist.MultinomialProbs | dist.MultinomialLogits):
        filled = (value > 0) if mask is None else (value > 0) & mask[..., None]
        return jnp.log(jnp.where(filled, own.probs, 1))
    return (own if mask is None else own.mask(mask)).log_prob(value)


@dataclass(frozen=True)
class Space:
    """The part of the parameter space that is examined, and where generic points are drawn.

    The rank of the Jacobian is the same at almost all points, so random ones reveal it.
    """

    terms: RecordTerms
    centre: Point
    #: An ordinary change of each coordinate, which is the unit of all derivatives and bases.
    steps: np.ndarray
    #: The coordinates that are examined.
    columns: np.ndarray
    #: Whether each coordinate is a random effect.
    inner: np.ndarray
    #: The sites whose terms count.
    sites: Sequence[str]
    rng: np.random.Generator

    def point(self, far: bool = False) -> Point:
        """A random point. A `far` one has whole sites high or low, and may have no likelihood."""
        moves = self.rng.uniform(-1, 1, len(self.centre))
        for part in self.terms.problem.slices.values() if far else ():
            moves[part] += self.rng.choice([-3, 3])
        return self.centre + self.steps * moves

    def is_valid(self, point: Point) -> bool:
        values = _evaluation.value_at(self.terms.function(), point, *self.terms.observed)
        return all(np.isfinite(values[site]).all() for site in self.sites)

    def generic(self) -> Iterator[Point]:
        """Points at which the observed records are possible, nearer the centre if need be."""
        for size in np.repeat([1, 0.3, 0.1, 0.01], 2 * _NUM_POINTS):
            if self.is_valid(point := self.centre + size * (self.point() - self.centre)):
                yield point

    def varied(self, point: Point) -> list[Point]:
        """The point, and copies with other random effects: a null direction must hold for all."""
        others = (np.where(self.inner, self.point(), point) for _ in range(_DRAWS - 1))
        return [point, *others] if self.inner.any() else [point]

    def holding(self, held: np.ndarray, values: Point | float) -> "Space":
        """The space in which the `held` coordinates stay at `values`."""
        return replace(self, centre=np.where(held, values, self.centre), steps=self.steps * ~held)

    def failure(self) -> ValueError:
        reason = explain(self.terms.problem, self.point(), "likelihood")
        return ValueError(f"The model cannot be evaluated at generic values. {reason}")


class NullSpace:
    """The null space of the Jacobian at one point, which narrows as records are added.

    The Jacobian is kept as the triangle of its QR decomposition, over the `columns` that are still
    in doubt. The null space comes from that triangle's singular values.
    """

    def __init__(self, space: Space, point: Point, columns: np.ndarray) -> None:
        self.space, self.point, self.columns = space, point, columns
        self._triangle, self._null = np.zeros((len(columns), len(columns))), np.eye(len(columns))
        #: Whether a singular value lay within a factor of 100 of the tolerance.
        self.unclear = False

    @property
    def nullity(self) -> int:
        return self._null.shape[1]

    def add(self, records: RecordSet) -> list[RecordBlock]:
        """Narrow the null space by some records, and return the blocks of them that did so."""
        space, terms, useful = self.space, self.space.terms, []
        for point in space.varied(self.point):
            while self.nullity:
                direction = space.steps * (self.basis() @ space.rng.normal(size=self.nullity))
                values, slopes = _evaluation.along(terms.function(), point, direction, *records)
                for site, slope in slopes.items():
                    slopes[site] = np.where(np.isfinite(values[site] + slope), np.abs(slope), 0)
                if max(slopes[site].max(initial=0) for site in space.sites) < _TINY / 100:
                    break
                before, block = self.nullity, terms.block(records, slopes, space.rng)
                self._absorb(block, point)
                if self.nullity < before:
                    useful.append(block)
                if self.nullity == before or not terms.large:
                    break
        return useful

    def repeat(self, blocks: Sequence[RecordBlock]) -> None:
        """Add what was useful at another point."""
        for block, point in product(blocks, self.space.varied(self.point)):
            if self.nullity:
                self._absorb(block, point)

    def _absorb(self, block: RecordBlock, point: Point) -> None:
        """Add the Jacobian of a block of records to the triangle."""
        values = _evaluation.value_at(block.function, point, *block.arguments)
        slopes = _evaluation.jacobian(block.function, point, self.columns, *block.arguments)
        rows = np.vstack([slopes[site][np.isfinite(values[site])] for site in self.space.sites])
        rows = rows[np.isfinite(rows).all(1)] * self.space.steps[self.columns]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1)
        self._triangle = np.asarray(np.linalg.qr(np.vstack([self._triangle, rows]), mode="r"))
        self._narrow()

    def _narrow(self) -> None:
        """Find the null space anew, and drop the columns that have no share in it."""
        lengths, tolerance = np.linalg.norm(self._triangle, axis=0), self.space.terms.tolerance
        scales = np.where(lengths > _TINY, 1 / lengths.clip(_TINY), 0)
        _, sizes, axes = np.linalg.svd(self._triangle * scales)
        self.unclear = bool(((sizes > tolerance / 100) & (sizes < tolerance * 100)).any())
        null = axes[sizes < tolerance].T
        shares = np.linalg.norm(null, axis=1)
        kept = shares > tolerance / 100
        null = null * (np.where(scales > 0, scales, 1) * (shares > tolerance))[:, None]
        self.columns, self._triangle = self.columns[kept], self._triangle[:, kept]
        self._null = null[kept]

    def basis(self) -> np.ndarray:
        """An orthonormal basis, in columns, over all coordinates and in units of the steps."""
        basis = np.zeros((len(self.point), self.nullity))
        basis[self.columns] = np.linalg.qr(self._null)[0]
        return basis


def in_data(space: Space) -> list[NullSpace]:
    """The null spaces of the observed records at a few generic points, all of one dimension."""
    nulls, useful = list[NullSpace](), list[RecordBlock]()
    for point in islice(space.generic(), _NUM_POINTS):
        if nulls:
            nulls.append(NullSpace(space, point, nulls[0].columns))
            nulls[-1].repeat(useful)
        else:
            nulls.append(NullSpace(space, point, space.columns))
            useful = nulls[0].add(space.terms.observed)
        if not nulls[-1].nullity:
            break
    return _narrowest(nulls)


def in_model(nulls: list[NullSpace]) -> list[NullSpace]:
    """Narrow those of `in_data` by simulated records, until these have long added nothing."""
    first, *others = nulls = [copy.copy(null) for null in nulls]
    space, useful, inactive = first.space, list[RecordBlock](), 0
    patience = np.clip(2_000_000 // max(space.terms.cells, 1), 6, 100)
    sets = space.terms.others(space.point, space.rng)
    while first.nullity and inactive < patience:
        gained = first.add(next(sets))
        useful, inactive = useful + gained, 0 if gained else inactive + 1
    for null in others if first.nullity else ():
        null.repeat(useful)
    return _narrowest(nulls)


def _narrowest(nulls: list[NullSpace]) -> list[NullSpace]:
    """Those of the least dimension, since the rank can only fall at a special point."""
    least = min((null.nullity for null in nulls), default=0)
    return [null for null in nulls if null.nullity == least]


def space_of(
    terms: RecordTerms, random: Sequence[str] | None, estimate: Point | None, seed: int
) -> tuple[Space, tuple[str, ...]]:
    """The space to examine, and the sites of the random effects.

    Those are looked for if `random` is None. The space is centred on the default start, or on the
    `estimate` if the records are impossible around that.
    """
    problem, places = terms.problem, np.arange(terms.problem.size)
    known, rng = random, np.random.default_rng(seed)
    if known is None:
        known = [k for k, part in problem.slices.items() if len(places[part]) > _MOST_VALUES]
    inner, likelihood = problem.covers(known), [*terms.codes, *terms.unsimulated]
    for centre in [problem.point(None), *([] if estimate is None else [estimate])]:
        steps = np.ones(problem.size)
        for chosen in [*places[~inner], *(problem.slices[name] for name in known)]:
            steps[chosen] = terms.step(centre, np.isin(places, places[chosen]))
        space = Space(terms, centre, steps, places[~inner], inner, likelihood, rng)
        if (point := _valid_point(space)) is not None:
            break
    else:
        raise space.failure()
    if random is None:
        known = [*known, *_hierarchical(space, point, known)]
    random, inner = tuple(name for name in problem.slices if name in known), problem.covers(known)
    # A ready model's effects are standardised, so its likelihood holds all their parameters.
    densities = [] if problem.trusted else list(random)
    space = replace(space, columns=places[~inner], inner=inner, sites=likelihood + densities)
    if densities or terms.unsimulated:
        columns = np.setdiff1d(space.columns, _unexaminable(space, point, densities))
        space = replace(space, columns=columns)
    return space, random


def _valid_point(space: Space) -> Point | None:
    """A generic point. It also sets the scaling, which is none unless long records underflow."""
    space.terms.scaling = Scaling.UNSCALED
    if all(map(space.is_valid, points := [space.point(), space.point()])):
        return points[0]
    space.terms.scaling = Scaling.PROTECTED
    return next(space.generic(), None)


def _moved(space: Space, point: Point, coordinates: np.ndarray) -> set[str]:
    """The sites whose terms depend on some coordinates at a point."""
    direction = coordinates * space.steps * space.rng.uniform(0.5, 1, len(point))
    slopes = _evaluation.along(space.terms.function(), point, direction, *space.terms.observed)[1]
    return {site for site, slope in slopes.items() if (np.abs(slope) > 1e-11).any()}


def _hierarchical(space: Space, point: Point, known: Sequence[str]) -> list[str]:
    """The vectors whose prior has a parameter, or that are normal and scaled by a positive one."""
    problem, likelihood = space.terms.problem, set(space.sites)
    sites = {site["name"]: site for site in _sites.parameters(problem.at(point))}
    moved = {name: _moved(space, point, problem.covers([name])) for name in sites}
    spreads = [
        name
        for name, site in sites.items()
        if moved[name] & likelihood and not np.any(site["support"](-np.abs(site["value"])))
        if np.all(site["support"](site["value"] * 0.999))
    ]

    def is_scaled(name: str) -> bool:
        # The weight of a mixture has no effect either, where its two classes are both 0.
        site = sites[name]
        if np.size(site["value"]) < 3 or not isinstance(_sites.unwrap(site)[0], dist.Normal):
            return False
        nought = np.where(problem.covers([name]), 0, point)
        return any(not _moved(space, nought, problem.covers([k])) & likelihood for k in spreads)

    return [
        name
        for name, site in sites.items()
        if name not in known and site["type"] == "sample" and np.size(site["value"]) > 1
        if any(name in moved[other] for other in sites if other != name) or is_scaled(name)
    ]


def _unexaminable(space: Space, point: Point, densities: Sequence[str]) -> list[int]:
    """The coordinates that enter no record, but do enter terms too few to show their rank.

    Those are the densities of random effects, and factors that have been summed.
    """
    terms, places = space.terms, np.arange(len(point))
    moved = {i: _moved(space, point, places == i) for i in space.columns}
    apart = {i: sites for i, sites in moved.items() if not sites & set(terms.codes)}
    values = _evaluation.value_at(terms.function(), point, *terms.observed)
    factors = [i for i, sites in apart.items() if sites & set(terms.unsimulated)]
    few = len(factors) > sum(values[name].size for name in terms.unsimulated)
    return [i for i, sites in apart.items() if (few if i in factors else sites & set(densities))]
