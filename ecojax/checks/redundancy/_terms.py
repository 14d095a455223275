"""The log probability of each record, for the observed records and for others of their design.

These terms are an exhaustive summary (Cole, Morgan and Titterington 2010): parameter values that
give every possible record the same probability cannot be told apart. `_ranks` differentiates them.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import count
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
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Site
from ecojax.kernels._scaling import Scaling
from ecojax.models.problem._interface import ModelProblem

#: An array for each observed site that holds data.
RecordSet = list[np.ndarray]

# Past this many cells times coordinates, a large site is differentiated this many rows at a time.
_COSTLY, _BLOCK = 5_000_000, 1000


class RecordBlock(NamedTuple):
    """Records, or some rows of them, and the function of a point and those that gives terms."""

    function: PointFunction
    arguments: list[np.ndarray]


class RecordTerms:
    """A model's log probabilities by record, as compiled functions, and new records to try.

    `observed` has each observed site's values, and `precision` is that in which the data were kept.
    All must run in the context of the problem, which is in float64.
    """

    def __init__(self, problem: ModelProblem, observed: _evaluation.Arrays, precision: str) -> None:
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

    def block(
        self, records: RecordSet, slopes: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> RecordBlock:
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

    def _cut(self, records: RecordSet, picks: Mapping[str, np.ndarray]) -> list[np.ndarray]:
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
