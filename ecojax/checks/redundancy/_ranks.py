"""The directions in which no record's probability changes, at generic parameter values.

They are the null space of the Jacobian of the records' log probabilities (Catchpole and Morgan
1997). More records can only shrink it, so a sound model is cleared by its observed records alone.
One derivative, along a null direction, shows which further records have anything to add, and only
those are differentiated with respect to each coordinate that is still in doubt.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np
from numpyro import distributions as dist

from ecojax.checks.redundancy._terms import RecordBlock, RecordSet, RecordTerms
from ecojax.inference.compile import _evaluation
from ecojax.inference.density import _sites
from ecojax.inference.density._checks import explain
from ecojax.inference.density._problem import Point
from ecojax.kernels._scaling import Scaling

# The generic points at which a null space is found.
_NUM_POINTS = 5
# A column this short is rounding, or bears on no record that could matter.
_TINY = 1e-11
# The values of the random effects that are tried at each point.
_DRAWS = 3


# A hand-written site with more values than this is taken for a random effect.
_MOST_VALUES = 500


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
