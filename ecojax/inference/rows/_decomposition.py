"""A hand-written model as a sum over the rows of its largest observed sites."""

import hashlib
import logging
import math
from collections.abc import Callable
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import MaskedDistribution

from ecojax.distributions.base._base import RecordDistribution
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile import _evaluation
from ecojax.inference.compile._function import (
    PointFunction,
    PyTree,
    shared_code,
    to_numpy,
    trace_function,
)
from ecojax.inference.compile._placement import Placement
from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Site, Target, Trace
from ecojax.inference.rows._layout import LONG_POINT, Rows
from ecojax.inference.rows._slicing import Graph, SlicePlan
from ecojax.kernels._scaling import Scaling

# A check of the rows takes half of them, or at most this many.
_MOST_CHECKED = 2000


class _Form(NamedTuple):
    """What is static about an observed site. Without a distribution, it has only its terms."""

    distribution: RecordDistribution | None
    batch: tuple[int, ...]
    #: The names of its arrays that have the rows.
    with_rows: frozenset[str]


def largest(trace: Trace) -> tuple[int, int]:
    """The rows of the observed site that has most, and the cells in each."""
    shapes = [
        _batch(site) + site["fn"].event_shape for site in _sites.records(trace) if _batch(site)
    ]
    return max(((shape[0], max(math.prod(shape[1:]), 1)) for shape in shapes), default=(0, 1))


class RowDecomposition:
    """Splits a NumPyro model's log-likelihood into one term for each row, by slicing its jaxpr.

    ecojax's own distributions are made anew for each block of rows. Unless the trace is `sliced`,
    each block computes the whole model instead, and picks its rows from that.
    """

    def __init__(
        self,
        at: Callable[..., Trace],
        point: jax.ShapeDtypeStruct,
        data: list[Array],
        rows: int,
        cells: int,
        sliced: bool = True,
        random: tuple[str, ...] = (),
    ) -> None:
        """`at` gives the trace at a `point` on the `data`. Its sites with that many `rows` are cut.

        `cells` is the size of a row's work, and `random` names the sites that are integrated out.
        """
        self._at, self._data, self._random, self._sliced = at, data, random, sliced
        self._point, self._count, self._forms = point, rows, list[_Form]()
        self.traced = trace_function(lambda point, data: self._read(at(point, data)), point, data)
        graph = Graph(self.traced.code.function, point, self.traced.inputs, rows, sliced=sliced)
        self._graph = graph
        self._rests, sites = jax.tree.unflatten(self._structure, graph.outputs)
        self._names = [list(site) for site in sites]
        self._plan = SlicePlan.of(
            graph,
            [
                (value, 0 if name in form.with_rows else None)
                for site, form in zip(sites, self._forms, strict=True)
                for name, value in site.items()
            ],
        )
        self._shared, arrays = self._plan.arrays(graph)
        divisible = None if self._plan.costly or point.size > LONG_POINT else cells
        self.rows = Rows(arrays, np.ones(rows, point.dtype), self._terms, divisible, rows)

    def rest(self, target: Target, *, keyed: bool = True) -> PointFunction:
        """The negative log density, less the rows."""
        plan = SlicePlan.of(self._graph, [(self._rests[target], None)])
        key = (self.traced.code, "rest", target) if keyed else None

        def rest(point: Array, shared: list[Array]) -> Array:
            return jnp.asarray(plan(0, point, shared)[0], point.dtype)

        return trace_function(rest, self._point, plan.arrays(self._graph)[0], key=key)

    def check_shared(self, placement: Placement) -> None:
        """Refuse a model whose rows cannot be split among processes as they are."""
        plan, parts = self._plan, [self._terms(2, Scaling.UNSCALED, keyed=False)]
        parts.append(self.rest("posterior", keyed=False))
        digest = hashlib.sha256(repr([part.code.key[0] for part in parts]).encode())  # type: ignore[index]
        for leaf in jax.tree.leaves([part.inputs for part in parts]):
            digest.update(to_numpy(jnp.asarray(leaf)).tobytes())
        mixes = bool(plan.gathered) or any(value.computed for value, _ in plan.rows)
        reports = placement.gather([mixes, digest.hexdigest()])
        if any(mixes for mixes, _ in reports) or len({text for _, text in reports}) > 1:
            raise ValueError(
                "Across processes, each row's likelihood must come from that row of the data "
                "alone, and all else must be the same on every process. This model differs among "
                "them, or mixes rows, as with x.mean(), len(y) or a parameter for each row. "
                "Standardise covariates beforehand, with the same figures everywhere, or use a "
                "ready model, which does that."
            )

    def agrees(self, point: np.ndarray) -> bool:
        """Whether a block of rows has the terms of the model run whole, and one derivative."""

        def by_row(point: Array) -> Array:
            sites = self._with_rows(self._at(point, self._data))
            terms = [jnp.broadcast_to(_sites.log_terms(site), _batch(site)) for site in sites]
            return sum((one.reshape(self._count, -1).sum(1) for one in terms), jnp.zeros(()))

        rng = np.random.default_rng(0)
        direction = rng.normal(size=len(point))
        chosen = rng.permutation(self._count)[: min(-(-self._count // 2), _MOST_CHECKED)]
        block = [array[chosen] for array in self.rows.arrays]
        at, along = (jnp.asarray(np.asarray(a, self._point.dtype)) for a in (point, direction))
        with deferred_checks():
            expected = jax.jvp(by_row, (at,), (along,))
        terms = self._terms(len(chosen), Scaling.PROTECTED)
        found = _evaluation.along(terms, point, direction, *block)
        rounding = float(np.finfo(at.dtype).eps) ** 0.5
        return all(
            np.allclose(ours, np.asarray(theirs)[chosen], rounding, rounding, equal_nan=True)
            for ours, theirs in zip(found, expected, strict=True)
        )

    def _with_rows(self, trace: Trace) -> list[Site]:
        return [site for site in _sites.records(trace) if _batch(site)[:1] == (self._count,)]

    def _read(self, trace: Trace) -> PyTree:
        """The rest of the objective for each target, and the arrays of each site that is cut."""
        cut = self._with_rows(trace)
        others = {name: site for name, site in trace.items() if not any(site is s for s in cut)}
        parts = [_take_apart(site, self._sliced) for site in cut]
        self._forms, sites = [form for form, _ in parts], [arrays for _, arrays in parts]
        rests = {one: _sites.objective(others, one, self._random) for one in get_args(Target)}
        result = rests, sites
        self._structure = jax.tree.structure(result)
        return result

    def _terms(self, size: int, scaling: Scaling, *, keyed: bool = True) -> PointFunction:
        """The log-likelihood of each row in a block of that `size`."""

        def terms(point: Array, shared: list[Array], *block: Array) -> Array:
            values = iter(self._plan(size, point, shared, *block))
            sites = [{name: next(values) for name in names} for names in self._names]
            with scaling.applied(), deferred_checks():
                parts = [_log_terms(f, s, size) for f, s in zip(self._forms, sites, strict=True)]
            return sum(parts[1:], parts[0])

        block = [jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for a in self.rows.arrays]
        forms = tuple((jax.tree.structure(f.distribution), *f[1:]) for f in self._forms)
        key = (self.traced.code, forms, tuple(map(tuple, self._names)), scaling) if keyed else None
        return trace_function(terms, self._point, self._shared, block, key=key)


def checked_decomposition(
    make: Callable[[bool], RowDecomposition], point: np.ndarray, *, sliced: bool = True
) -> RowDecomposition:
    """``make(True)`` if those rows agree with the model at a point, and else ``make(False)``."""
    if sliced:
        try:
            if (decomposition := make(True)).agrees(point):
                return decomposition
            reason = "a mismatch"
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
        logging.getLogger("ecojax").info("Finding the rows without shortcuts, after %s", reason)
    with shared_code(False):
        return make(False)


def _batch(site: Site) -> tuple[int, ...]:
    """The shape of a site's terms, or none if its parts do not fit."""
    shapes = _sites.value_batch(site), site["fn"].batch_shape, np.shape(site["scale"])
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        return ()


def _take_apart(site: Site, sliced: bool) -> tuple[_Form, dict[str, Array]]:
    """An observed site as its static form and its arrays, from which `_log_terms` rebuilds it."""
    distribution, batch, mask = site["fn"], _batch(site), None
    if isinstance(distribution, MaskedDistribution) and not isinstance(distribution._mask, bool):
        distribution, mask = distribution.base_dist, distribution._mask
    # A subclass may compute anything, from attributes and globals that only its trace shows.
    if not (sliced and isinstance(distribution, RecordDistribution) and distribution._is_stock):
        terms = jnp.broadcast_to(_sites.log_terms(site), batch)
        return _Form(None, batch, frozenset({"terms"})), {"terms": terms}
    given = {**distribution._arrays, "y": site["value"], "scale": site["scale"], "mask": mask}
    arrays = {name: jnp.asarray(value) for name, value in given.items() if value is not None}
    ranks = {name: distribution._own_rank(name) for name in arrays}
    ranks["y"] = len(distribution.event_shape)
    with_rows = frozenset(
        name
        for name, array in arrays.items()
        if array.ndim - ranks[name] == len(batch) and len(array) == batch[0]
    )
    return _Form(distribution._with({}, batch), batch, with_rows), arrays


def _log_terms(form: _Form, arrays: dict[str, Array], size: int) -> Array:
    """A site's log-likelihood in each of `size` rows, from that block of its arrays."""
    batch = (size, *form.batch[1:])
    if form.distribution is None:
        terms = arrays["terms"]
    else:
        y, scale, mask = (arrays.pop(name, None) for name in ("y", "scale", "mask"))
        distribution = form.distribution._with(arrays, batch)
        distribution = distribution if mask is None else distribution.mask(mask)
        terms = _sites.log_terms({"fn": distribution, "value": y, "scale": scale})
    return jnp.broadcast_to(terms, batch).sum(tuple(range(1, len(batch))))
