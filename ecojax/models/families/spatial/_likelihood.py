"""The whole likelihood of a spatial model in NumPy, with its exact gradient and Hessian.

It compiles nothing, and so serves the maxima of every formula at once. The kernel is the same sum
in JAX, which serves all else, and the tests hold the two together.

Each animal, and each design under which animals might be detected, is a *sum*: that of exp(l) over
the classes and the mask's points. The log-likelihood is a function of the logs of those sums. The
derivatives of such a log are moments of the derivatives of l, under weights in proportion to
exp(l). So one pass over blocks of points finds the sums, and a second one the moments. Detections
are few, and reach l through sparse matrices.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln, log_softmax

from ecojax.data._pool import distinct_rows
from ecojax.inference.compile import _threads
from ecojax.inference.compile._linear import Derivatives
from ecojax.kernels.spatial._hazards import LOG_ZERO, Form
from ecojax.kernels.spatial._kernels import split_effort
from ecojax.models.families.spatial import _curves

Arrays = Mapping[str, np.ndarray]
# The numbers in a block's larger arrays, which then stay in a core's cache.
_BLOCK = 2**16
# The first pass keeps its blocks for the second, unless they have more numbers than this.
_KEPT = 2**24
# More threads than this would only wait for Python's lock.
_MOST_THREADS = 4
# The least total hazard. A design that has little more anywhere has no likelihood to speak of.
_LEAST = 1e-100


class _Terms(NamedTuple):
    """The sums, animals first, as matrices with a row for each sum and class.

    A *cell* is a profile's detector. A *channel* is a weighted sum of the cells' hazards.
    """

    session: np.ndarray
    #: (sums, classes): 0 for a class that the sum has, and otherwise `LOG_ZERO`.
    log_class: np.ndarray
    #: The multiple of each sum's log in the log-likelihood, and the part that is constant.
    weight: np.ndarray
    constant: float
    #: Each profile's mask.
    masks: np.ndarray
    #: The cells that have a detection, their effort, and the animals' detections in each.
    cells: np.ndarray
    effort: np.ndarray
    detections: sparse.csr_array
    #: (channels, cells).
    channels: sparse.csr_array
    #: By channel: the animals' exposure, their captures in traps, and the designs' exposure.
    exposure: sparse.csr_array
    captures: sparse.csr_array | None
    designs: sparse.csr_array


class _Block(NamedTuple):
    """What the second pass needs of the first, with the points last."""

    points: slice
    #: By cell, as from `_curves.hazards`.
    hazard: np.ndarray
    slope: np.ndarray
    #: The hazard of each channel, and that of each design and class.
    totals: np.ndarray
    exposed: np.ndarray
    #: By sum, the largest l in the block, and by sum, class and point, exp(l) over that.
    top: np.ndarray
    shares: np.ndarray


class SpatialLikelihood:
    """A `WholeLikelihood` for some records. `sessions` are the arrays of any global term."""

    def __init__(
        self,
        form: Form,
        by_usage: bool,
        sessions: Arrays | None,
        matrices: Arrays,
        y: np.ndarray,
        counts: np.ndarray,
        design: Arrays,
    ) -> None:
        self._form, self._full, self._matrices = form, sessions is not None, matrices
        self._names = ["detection" if form.is_chance else "hazard", "sigma"]
        self._names += ["shape"] if "shape" in matrices else []
        self._detectors, self._points = design["detectors"][0], design["points"][0]
        with np.errstate(divide="ignore"):
            self._log_area = np.log(design["area"][0])
        profiles, _, self._size = matrices["sigma"].shape
        self._shape = profiles, len(self._detectors)
        self._terms = _terms(form, by_usage, sessions, y, counts, design, profiles)
        #: The rows of the matrices that belong to animals.
        self._animals = self._terms.exposure.shape[0]
        #: Each link's derivatives by the coefficients, shaped (cells, coefficients).
        self._columns = [
            np.broadcast_to(matrices[name], (*self._shape, self._size)).reshape(-1, self._size)
            for name in self._names
        ]

    @cached_property
    def _tangents(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """For each link, `channels` and `detections` with a row for each coefficient too."""
        terms = self._terms
        return [
            (_by_column(terms.channels, own), _by_column(terms.detections, own[terms.cells]))
            for own in self._columns
        ]

    def __call__(self, links: Arrays, second: bool) -> Derivatives:
        """The log-likelihood, its gradient, and if asked its Hessian, by the coefficients."""
        terms, classes = self._terms, self._terms.log_class.shape[1]
        curves = [_shortened(links[name])[..., None] for name in self._names]
        log_animals = np.maximum(self._log_area + links.get("density", 0), LOG_ZERO)
        log_shares = log_softmax(links.get("membership", np.zeros((1, 1))), 1)
        log_class = terms.log_class + np.maximum(_of(log_shares, terms.session), LOG_ZERO)

        total, rows = self._points.shape[1], log_class.size * (1 + second * self._size // 2)
        step = max(_BLOCK // max(np.prod(self._shape), rows), 32)
        keeps = (2 * np.prod(self._shape) + log_class.size) * total <= _KEPT
        starts, kept = range(0, total, step), dict[int, _Block]()
        count = min(_threads.cores(), _MOST_THREADS, -(-len(starts) // 2))
        shares = [starts[i::count] for i in range(count)]

        def block(start: int) -> _Block:
            points = slice(start, start + step)
            found = kept.get(start) or self._block(points, curves, log_animals, log_class)
            return kept.setdefault(start, found) if keeps else found

        @np.errstate(all="ignore")
        def first_pass(starts: range) -> list[np.ndarray]:
            return [one.top + np.log(one.shares.sum((1, 2))) for one in map(block, starts)]

        logs = np.logaddexp.reduce(np.concatenate(_threads.each(first_pass, shares)))
        is_design = np.arange(len(logs)) >= self._animals // classes
        expected = np.where(is_design & self._full, np.exp(logs), 0)
        value = terms.weight @ logs - expected.sum() + terms.constant
        if (logs < LOG_ZERO / 2).any():
            value = -np.inf
        elif (logs[is_design & (terms.weight != 0)] < log_animals.max() + np.log(_LEAST) / 2).any():
            value = np.nan

        @np.errstate(all="ignore")
        def second_pass(starts: range) -> _Moments:
            moments = _Moments(self, curves, terms.weight - expected, second)
            for one in map(block, starts):
                moments.add(one, one.shares * np.exp(one.top - logs)[:, None, None])
            return moments

        moments, *others = _threads.each(second_pass, shares)
        for other in others:
            moments.include(other)
        gradient, hessian = moments.totals(np.exp(log_shares), expected)
        return float(value), gradient, hessian

    def _curve(self, curves: list[np.ndarray], points: slice, order: int) -> _curves.Curve:
        own, detectors = self._points[:, None, points], self._detectors[:, None]
        squared = (own[..., 0] - detectors[..., 0]) ** 2 + (own[..., 1] - detectors[..., 1]) ** 2
        return _curves.curve(self._form, curves, _of(squared, self._terms.masks), order)

    def _detected(self, array: np.ndarray) -> np.ndarray:
        """From an array by profile, detector and point, the cells that have a detection."""
        profile, detector = np.divmod(self._terms.cells, self._shape[1])
        return array[profile % array.shape[0], detector % array.shape[1]]

    def _block(
        self,
        points: slice,
        curves: list[np.ndarray],
        log_animals: np.ndarray,
        log_class: np.ndarray,
    ) -> _Block:
        terms, form, curve = self._terms, self._form, self._curve(curves, points, 0)
        size = curve.decline.shape[-1]
        hazard, slope = (
            np.broadcast_to(array, (*self._shape, size)).reshape(-1, size)
            for array in _curves.hazards(form, curve)
        )
        log = self._detected(curve.level) - self._detected(curve.decline)
        totals = terms.channels @ hazard
        logs = terms.detections @ _curves.log_odds(form, log, hazard[terms.cells], terms.effort)
        logs -= terms.exposure @ totals
        if terms.captures is not None:
            logs += terms.captures @ _curves.competition(totals, 0)
        exposed = np.maximum(terms.designs @ totals, _LEAST)
        logs = np.vstack([logs, np.log(-np.expm1(-exposed))]).reshape(*log_class.shape, size)
        logs += _of(log_animals[:, points], terms.session)[:, None]
        logs += log_class[..., None]
        top = logs.max((1, 2))
        logs -= top[:, None, None]
        # Numbers too small to matter are slow to work with.
        shares = np.exp(np.maximum(logs, -300, out=logs), out=logs)
        return _Block(points, hazard, slope, totals, exposed, top, shares)


class _Moments:
    """The second pass, which adds up the derivatives block by block."""

    def __init__(
        self, source: SpatialLikelihood, curves: list[np.ndarray], weight: np.ndarray, second: bool
    ) -> None:
        """`weight` is the derivative of the log-likelihood by the log of each sum."""
        self._source, self._curves, self._weight, self._second = source, curves, weight, second
        size, count = source._size, len(curves)
        self._gradient, self._hessian = np.zeros(size), np.zeros((size, size))
        #: The derivatives by the links of each cell.
        self._slopes = np.zeros((count, *source._shape))
        self._curvatures = np.zeros((count, count, *source._shape))
        #: For each sum and class, its share of the sum, and its part of the mean derivative of l.
        self._shares = np.zeros(source._terms.log_class.shape)
        self._means = np.zeros((*self._shares.shape, size))

    def add(self, block: _Block, shares: np.ndarray) -> None:
        """Add a block, whose points have these `shares` of each sum."""
        source, terms, form = self._source, self._source._terms, self._source._form
        curve = source._curve(self._curves, block.points, 1 + self._second)
        weights = shares * self._weight[:, None, None]
        self._shares += shares.sum(2)
        if (density := self._density(block.points)) is not None:
            sessions = terms.session % len(density) == np.arange(len(density))[:, None]
            self._gradient += np.tensordot(sessions @ weights.sum(1), density, 2)

        # The derivatives of the log-likelihood by each hazard, from the channels back to the cells.
        animals, designs = np.split(weights.reshape(-1, weights.shape[2]), [source._animals])
        gain = 1 / np.expm1(block.exposed)
        by_channel = terms.designs.T @ (designs * gain) - terms.exposure.T @ animals
        if terms.captures is not None:
            by_capture = terms.captures.T @ animals
            by_channel += by_capture * _curves.competition(block.totals, 1)
        by_log, by_odds = terms.channels.T @ by_channel, terms.detections.T @ animals
        by_log *= block.slope
        hazard, slope = block.hazard[terms.cells], block.slope[terms.cells]
        odds, bend = _curves.odds_derivatives(form, hazard, slope, terms.effort, self._second)
        if bend is not None:
            twice = by_log * (1 + block.slope) if form.is_chance else by_log.copy()
            twice[terms.cells] += by_odds * bend
        by_log[terms.cells] += by_odds * odds
        by_log = by_log.reshape(*source._shape, -1)
        for i, own in enumerate(curve.slopes):
            self._slopes[i] += _over_points(by_log, own)
        if bend is None:
            return

        twice = twice.reshape(by_log.shape)
        for i, j in combinations_with_replacement(range(len(curve.slopes)), 2):
            self._curvatures[i, j] += _over_points(twice, curve.slopes[i], curve.slopes[j])
        for (i, j), own in curve.curvatures.items():
            self._curvatures[i, j] += _over_points(by_log, own)

        # The derivatives of l by the coefficients, which have an axis before that of the points.
        size, slope = source._size, block.slope.reshape(by_log.shape)
        channels = np.reshape(
            sum(
                matrix @ (slope * own).reshape(len(block.slope), -1)
                for (matrix, _), own in zip(source._tangents, curve.slopes, strict=True)
            ),
            (len(block.totals), size, -1),
        )
        own_logs = np.reshape(
            sum(
                matrix @ (odds * source._detected(own))
                for (_, matrix), own in zip(source._tangents, curve.slopes, strict=True)
            ),
            (len(animals), size, -1),
        )
        own_logs -= _product(terms.exposure, channels)
        if terms.captures is not None:
            rise = _curves.competition(block.totals, 1)[:, None] * channels
            own_logs += _product(terms.captures, rise)
            self._hessian += _outer(channels, by_capture * _curves.competition(block.totals, 2))
        exposed = _product(terms.designs, channels)
        self._hessian -= _outer(exposed, designs * gain * (1 + gain))
        logs = np.vstack([own_logs, gain[:, None] * exposed]).reshape(*self._means.shape, -1)
        if density is not None:
            used = np.flatnonzero(density.any((0, 1)))
            logs[:, :, used] += _of(density[..., used].swapaxes(1, 2), terms.session)[:, None]
        self._means += (logs @ shares[..., None])[..., 0]
        self._hessian += _outer(
            logs.reshape(-1, *logs.shape[2:]), weights.reshape(-1, logs.shape[-1])
        )

    def include(self, other: "_Moments") -> None:
        """Add the blocks that another has."""
        for name in ("_gradient", "_hessian", "_slopes", "_curvatures", "_shares", "_means"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def _density(self, points: slice) -> np.ndarray | None:
        """The derivatives of log density, by session, point and coefficient."""
        if (matrix := self._source._matrices.get("density")) is None:
            return None
        shape = len(matrix), self._source._points.shape[1], matrix.shape[2]
        return np.broadcast_to(matrix, shape)[:, points]

    def totals(self, shares: np.ndarray, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian, given the classes' `shares` and the numbers `expected`."""
        source, weight, means = self._source, self._weight, self._means
        columns, gradient, hessian = source._columns, self._gradient, self._hessian
        for own, slopes in zip(columns, self._slopes, strict=True):
            gradient += slopes.ravel() @ own
        for i, j in combinations_with_replacement(range(len(columns)), 2):
            part = columns[i].T @ (self._curvatures[i, j].reshape(-1, 1) * columns[j])
            hessian += part if i == j else part + part.T
        if (matrix := source._matrices.get("membership")) is not None:
            # A class's log share adds the same to l at every point.
            centred = matrix - (shares[..., None] * matrix).sum(1, keepdims=True)
            own, shares = (_of(array, source._terms.session) for array in (centred, shares))
            own = np.broadcast_to(own, means.shape)
            gradient += np.einsum("r,rm,rmp->p", weight, self._shares, own)
            cross = np.einsum("r,rmp,rmq->pq", weight, means, own)
            hessian += cross + cross.T
            hessian += np.einsum(
                "rm,rmp,rmq->pq", weight[:, None] * (self._shares - shares), own, own
            )
            means = means + self._shares[..., None] * own
        hessian -= (mean := means.sum(1)).T @ ((weight + expected)[:, None] * mean)
        return gradient, hessian * self._second


def _terms(
    form: Form,
    by_usage: bool,
    sessions: Arrays | None,
    y: np.ndarray,
    counts: np.ndarray,
    design: Arrays,
    profiles: int,
) -> _Terms:
    """From the records, and the arguments of `SpatialFamily.distribution` and its global term."""
    live = (counts != 0) & ~np.isnan(y).all((1, 2))
    session, known, profile = (
        np.broadcast_to(design[name], (len(y), *design[name].shape[1:]))[live]
        for name in ("session", "known", "profile")
    )
    constant = counts[live] @ np.broadcast_to(design.get("constant", 0), len(y))[live]
    counts, counted, y = counts[live], ~np.isnan(y[live]), np.nan_to_num(y[live])
    (rows, _, detectors), classes, effort = y.shape, profile.shape[2], design["effort"][0]
    working, usage = effort[session] > 0, np.ones((len(effort), 1, 1))
    if by_usage:
        usage, effort = split_effort(np, effort, form.detector_type)

    if sessions is None:
        first, group = distinct_rows([session, profile[..., 0].reshape(rows, -1)])
        designs, weight = (session[first], profile[first]), -np.bincount(group, counts)
    else:
        seen, designs = sessions["seen"], (sessions["session"], sessions["profile"])
        weight = seen - np.bincount(session, counts, len(seen))
        constant += (sessions["constant"] - gammaln(seen + 1)).sum()
    efforts, masks = np.zeros((profiles + 1, detectors)), np.zeros(profiles + 1, int)
    for own, index in ((session, profile), designs):
        efforts[index], masks[index] = effort[own][:, :, None, None], own[:, None, None, None]

    caught = (y > 0).any(2)
    now = np.where((caught.cumsum(1) > caught)[..., None], profile[..., 1], profile[..., 0])
    now = np.where(counted.any(2)[..., None], now, -1)
    most = np.inf if form.detector_type == "count" else 1
    if (
        ((y.sum(2) if form.detector_type == "multi" else y) > most).any()
        or ((y > 0) & ~working).any()
        or not caught.any(1).all()
    ):
        constant, y = -np.inf, y * working
    row, occasion, detector = np.nonzero(y)
    number = y[row, occasion, detector]
    used = np.broadcast_to(usage, effort.shape)[session[row], occasion, detector]
    constant += counts[row] @ (number * np.log(used) - gammaln(number + 1))
    cells, places = np.unique(
        now[row, occasion] * detectors + detector[:, None], return_inverse=True
    )
    detections = _matrix(
        number[:, None],
        row[:, None] * classes + np.arange(classes),
        places.reshape(-1, classes),
        (rows * classes, len(cells)),
    )

    both, captures = np.concatenate([now, designs[1][..., 0]]), None
    if by_usage:
        weights = np.concatenate([usage[session] * counted, usage[designs[0]]])
        channels, exposure = _distinct(_by_profile(both, weights, profiles))
    else:
        if (working & ~counted & (now[..., :1] >= 0)).any():
            constant = np.nan
        channels = sparse.csr_array(sparse.kron(sparse.eye(profiles), np.ones((1, detectors))))
        exposure = _by_profile(both, np.ones((1, 1, 1)), profiles)
        if form.detector_type == "multi":
            captures = _by_profile(now, caught[..., None], profiles)
    may = (known[:, None] < 0) | (known[:, None] == np.arange(classes))
    return _Terms(
        np.concatenate([session, designs[0]]),
        np.vstack([np.where(may, 0, LOG_ZERO), np.zeros((len(weight), classes))]),
        np.concatenate([counts, weight]),
        float(constant),
        masks[:-1],
        cells,
        efforts.ravel()[cells, None],
        detections,
        sparse.csr_array(channels.multiply(efforts[:-1].reshape(1, -1))),
        exposure[: rows * classes],
        captures,
        exposure[rows * classes :],
    )


def _matrix(
    values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> sparse.csr_array:
    """The sums of the `values` at their places. The three arrays broadcast."""
    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = values != 0
    return sparse.csr_array((values[kept] * 1.0, (rows[kept], columns[kept])), shape)


def _by_profile(profile: np.ndarray, weights: np.ndarray, count: int) -> sparse.csr_array:
    """By row and class, the sums over occasions of `weights` for each profile and last axis."""
    (rows, _, classes), width = profile.shape, weights.shape[2]
    places = np.arange(rows * classes).reshape(rows, 1, classes, 1)
    values = weights[:, :, None] * (profile >= 0)[..., None]
    columns = profile[..., None] * width + np.arange(width)
    return _matrix(values, places, columns, (rows * classes, count * width))


def _distinct(matrix: sparse.csr_array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Its distinct rows, and the matrix that picks each row from those."""
    ends, codes = matrix.indptr, dict[bytes, int]()
    keys = (matrix.indices[a:b].tobytes() + matrix.data[a:b].tobytes() for a, b in pairwise(ends))
    kind = np.array([codes.setdefault(key, len(codes)) for key in keys])
    picks = _matrix(np.ones(1), np.arange(len(kind)), kind, (len(kind), len(codes)))
    return matrix[np.unique(kind, return_index=True)[1]], picks


def _by_column(matrix: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """For each of its rows, a row for each of the `columns`, by which its entries are scaled."""
    entries, size = matrix.tocoo(), columns.shape[1]
    rows = entries.row[:, None] * size + np.arange(size)
    values, shape = entries.data[:, None] * columns[entries.col], matrix.shape
    return _matrix(values, rows, entries.col[:, None], (shape[0] * size, shape[1]))


def _shortened(link: np.ndarray) -> np.ndarray:
    """With one profile if all are alike, whose exponentials then serve them all."""
    return link[:1] if (link == link[:1]).all() else link


def _of(array: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Its entries at the `places`, unless it has only one."""
    return array if len(array) == 1 else array[places]


def _product(matrix: sparse.csr_array, array: np.ndarray) -> np.ndarray:
    """The product along the array's first axis."""
    own = matrix.toarray() if matrix.shape[1] <= 32 else matrix
    return np.asarray(own @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


def _over_points(*arrays: np.ndarray) -> np.ndarray:
    """The sum over the last axis of the product of arrays that broadcast."""
    constant = [array[..., 0] for array in arrays[1:] if array.shape[-1] == 1]
    varying = [arrays[0], *(array for array in arrays[1:] if array.shape[-1] > 1)]
    return np.asarray(
        math.prod(constant) * np.einsum(",".join(["...x"] * len(varying)) + "->...", *varying)
    )


def _outer(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sum of outer products, from (rows, coefficients, points) and (rows, points)."""
    return np.asarray(((slopes * weights[:, None]) @ slopes.swapaxes(1, 2)).sum(0))
