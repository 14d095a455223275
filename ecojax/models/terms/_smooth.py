"""Penalised splines: one term of a formula such as s(elev, by = sex), on its data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ecojax.data._covariate import Shape
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.data._statistics import Statistics
from ecojax.formulas import Design, Smoothing
from ecojax.formulas._cells import weights_on
from ecojax.formulas._levels import label
from ecojax.formulas._splines import Spline, thinned
from ecojax.models._options import ByPart
from ecojax.models.terms import _priors
from ecojax.models.terms._grid import Variables
from ecojax.models.terms._latent import Curve, LatentTerm
from ecojax.models.terms._noncentring import Effects, Noncentring, to_effects
from ecojax.models.terms._priors import Prior

#: The size of a basis on a line and in a plane, unless the data have fewer distinct points.
_DEFAULT_SIZES = 10, 30
_KINDS = {"tp": "thin-plate spline", "cr": "cubic spline", "cc": "cyclic cubic spline"}
# The last of whole numbers from 0 that count weekdays, months, hours, minutes, degrees or days.
_LAST_COUNTS = (6, 11, 23, 59, 359, 364, 365)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smooth(LatentTerm):
    """The penalised part of a spline. Its straight line is among the formula's own columns.

    Each level of a factor `by` has a row of the table, and a standard deviation of its own. That
    is the root mean square departure from a straight line over the data, under its prior.

    The columns are mgcv's, whose marginal likelihood depends on the trend that they have. For NUTS
    that trend makes a funnel of the slope and the standard deviation, so with a `noncentring` it is
    left to the formula's own slope. The curves that are possible, and their penalties, stay.
    """

    in_mean = True

    term: Smoothing
    spline: Spline
    #: The size of the basis, with its constant and its lines.
    size: int
    #: Those of a factor `by`, or None without one.
    levels: Sequence[object] | None
    #: The root mean square of a numeric `by`, or else 1.
    unit: float
    #: The mean of the coordinates, and in each level their least and greatest values.
    mean: np.ndarray
    ranges: np.ndarray
    #: Whether it is a cycle between the extremes of what seem to be counts, such as months.
    miscounted: bool
    #: On the grid, the coordinates along a last axis, and what multiplies the curve.
    points: np.ndarray
    factor: np.ndarray
    sd_prior: Prior

    @classmethod
    def of(
        cls,
        parameter: str,
        term: Smoothing,
        earlier: Sequence[LatentTerm],
        variables: Variables,
        used: np.ndarray,
        data: Records,
        priors: ByPart,
    ) -> Self:
        """The term on the `used` cells of a grid. `priors` has any of the user's, as "sd(s(x))"."""
        statistics, others = data._statistics, [one for one in earlier if isinstance(one, Smooth)]
        design = term.formula.bind(variables, used, data._counts, statistics)
        points, by, levels = _inputs(term, design, variables, used)
        weights = weights_on(used, data._counts, points.shape[:-1])
        own, weights = points[weights > 0], weights[weights > 0]
        mean = statistics.sum(own * weights[:, None], 0) / statistics.sum(weights)
        first, kind = distinct_rows([_wrapped(own, term.ends)])
        own, weights = _wrapped(own[first], term.ends), np.bincount(kind, weights)
        # What the hosts exchange must not grow with their rows.
        distinct = statistics.unique(
            thinned(np.unique(own, axis=0)) if data._processes > 1 else own
        )
        size, knots = _size(parameter, term, distinct)
        centred = term.by is None or levels is not None or term.by.calls("at")
        spline = Spline.of(term.basis, size, knots, own, weights, statistics, centred=centred)

        unit = 1.0
        if not centred:
            weights = weights_on(used, data._counts, by.shape)
            squares = statistics.sum(weights[weights > 0] * by[weights > 0] ** 2)
            unit = float(np.sqrt(squares / statistics.sum(weights))) or 1.0
        index, factor = _split(by / unit, levels)
        keys = (f"sd({name})".replace(" ", "") for name in (term.text, term.name))
        given = next((priors[key] for key in keys if key in priors), None)
        count = 1 if levels is None else len(levels)
        cells = used if levels is not None else used & (by != 0)
        site = f"{parameter}_smooth{f'_{len(others) + 1}' if others else ''}"
        return cls(
            parameter=parameter,
            site=site,
            sd_site=f"{site}_sd",
            design=design,
            index=index,
            term=term,
            spline=spline,
            size=size,
            levels=levels,
            unit=unit,
            mean=mean,
            ranges=_ranges(points, index, count, cells, statistics),
            miscounted=term.basis == "cc" and term.ends is None and _are_counts(distinct),
            points=points,
            factor=factor,
            sd_prior=_priors.of_spreads(
                f"{parameter}: sd({term.name})", given, np.ones(count), False
            ),
        )

    def __str__(self) -> str:
        return self.term.text

    @property
    def group(self) -> tuple[str, ...]:
        return ()

    @property
    def name(self) -> str:
        return self.term.name

    @cached_property
    def level_names(self) -> list[Any]:
        if self.levels is None or self.term.by is None:
            return [self.name]
        return [f"{self.term.stem}:{self.term.by.label}[{label(level)}]" for level in self.levels]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"basis {i + 1}" for i in range(self.spline.transform.shape[1]))

    def labels(self, site: str) -> list[str] | None:
        if site == self.sd_site:
            return [f"{self.parameter}: sd({name})" for name in self.level_names]
        if site == self.site:
            return [f"{self.parameter}: {n}, {c}" for n in self.level_names for c in self.columns]
        return None

    def components(self) -> dict[str, tuple[str, Sequence[str]]]:
        return {self.sd_site: ("sd", self.level_names)}

    def variances(self) -> tuple[dict[Hashable, str], set[frozenset[Hashable]]]:
        key = self.term._replace(size=self.size).key
        levels = map(label, self.levels or [""])
        pairs = zip(levels, self.labels(self.sd_site) or (), strict=True)
        return {(key, level): text for level, text in pairs}, set()

    def describe(self) -> list[str]:
        text = f"    {self.name}: {_KINDS[self.term.basis]}, k = {self.size}"
        if self.term.basis == "cc":
            text += f", joining {self.spline.knots.min():g} to {self.spline.knots.max():g}"
        return [text]

    def doubts(self, used: np.ndarray) -> list[str]:
        if not self.miscounted:
            return []
        low, high = self.spline.knots.min(), self.spline.knots.max()
        return [
            f"{self.parameter}: {self} has no period, so it takes {low:g} and {high:g} for the "
            f"same point of the cycle. If {low:g} comes a step after {high:g}, add "
            f"period = {high - low + 1:g}. If they are the same, add ends = c({low:g}, {high:g})."
        ]

    @property
    def prior_names(self) -> list[str]:
        return [f"sd({self.name})", f"sd({self.term.text})"]

    def describe_priors(self) -> list[str]:
        return [f"    prior of sd({self.name}): {self.sd_prior.pieces[0].text}"]

    def sites(self) -> dict[str, tuple[Shape, int]]:
        count, width = self.shape
        return {self.sd_site: ((count,), count), self.site: (self.shape, count * width)}

    def scales(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return values[self.sd_site][..., None]

    @property
    def key(self) -> Hashable:
        return self.parameter, self.site, self.shape

    def tables(self) -> dict[str, Any]:
        matrices = [self.sd_prior.basis, self.sd_prior.standardize]
        return {"sd": matrices, "noncentring": self.noncentring and list(self.noncentring)}

    def sample(self, beta: Array, tables: dict[str, Any]) -> Array:
        sd = self.sd_prior.sample(self.sd_site, *tables["sd"], single=False)
        parabola = tables["noncentring"] and Noncentring(*tables["noncentring"]).at(beta)
        sd = jnp.broadcast_to(sd[:, None], self.shape)
        return numpyro.sample(self.site, Effects(self.shape[0], sd, None, parabola))

    @property
    def is_elementary(self) -> bool:
        return self.sd_prior.bounds is not None

    def values_at(
        self, beta: np.ndarray, coordinates: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        sd = self.sd_prior.within_bounds(coordinates[self.sd_site]) @ self.sd_prior.basis.T
        parabola = self.noncentring and self.noncentring.at(beta)
        free = coordinates[self.site].reshape(*beta.shape[:-1], *self.shape)
        table = to_effects(np, free, sd[..., None], None, parabola, by_level=True)
        return {self.sd_site: sd, self.site: table}

    def start_coordinates(self) -> dict[str, np.ndarray]:
        return {}

    @cached_property
    def values(self) -> np.ndarray:
        return self._columns(self.points) * self.factor[..., None]

    def _columns(self, points: np.ndarray) -> np.ndarray:
        """They are 0 where a coordinate is not known."""
        known = ~np.isnan(points).any(-1)
        columns = np.zeros((*known.shape, self.shape[1]))
        if known.any():
            columns[known] = self.spline(points[known], detrended=self.noncentring is not None)
        return columns

    def evaluate(self, variables: Variables, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, by, _ = _inputs(self.term, self.design, variables, used)
        index, factor = _split(by / self.unit, self.levels)
        return index, self._columns(points) * factor[..., None]

    def curves(self, design: Design) -> list[Curve]:
        axes, found = tuple(one.label for one in self.term.coordinates), []
        for level, name in enumerate(self.level_names):
            constant, slopes = design.free_part(self.term, level)
            # The constant of a numeric `by` is its effect where the lines' columns are 0.
            lines = self.term.lines(design.formula._atoms)
            plain = [bool(constant.any()) and one in lines for one in self.term.coordinates]
            ends, origin = self.ranges[level], np.where(plain, 0, self.mean)
            if self.term.basis == "cc":
                ends = self.spline.knots[[0, -1]]
            matrix = partial(self._matrix, constant - origin @ slopes, slopes)
            num_free = int(constant.any() + slopes.any(1).sum())
            found.append(Curve(name, axes, ends, self.spline.knots, num_free, matrix))
        return found

    def _matrix(self, constant: np.ndarray, slopes: np.ndarray, points: np.ndarray) -> np.ndarray:
        return np.c_[constant + points @ slopes, self._columns(points) / self.unit]

    def coordinates(self) -> dict[str, np.ndarray]:
        return {"basis": self.sd_prior.basis, "probes": self.spline.probes() / self.unit}

    def matches(self, saved: Mapping[str, Any]) -> bool:
        # Eigenvectors differ among machines by more than rounding.
        return list(self.columns) == saved["columns"] and all(
            array.shape == np.shape(saved.get(key, ()))
            and np.allclose(array, saved[key], 0, 1e-4 * np.abs(array).max())
            for key, array in self.coordinates().items()
        )


def _inputs(
    term: Smoothing, design: Design, variables: Variables, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Sequence[object] | None]:
    """On a grid: the coordinates along a last axis, and the numbers or codes and levels of `by`."""
    coordinates = design.numbers(variables, used, term, len(term.coordinates))
    points = np.stack(np.broadcast_arrays(*coordinates), -1)
    if term.by is None:
        return points, np.ones((1,) * (points.ndim - 1)), None
    return points, *design.last_atom(variables, used)


def _wrapped(points: np.ndarray, ends: tuple[float, float] | None) -> np.ndarray:
    """The points, in the first turn of any cycle."""
    if ends is None:
        return points
    low, high = ends
    return low + (high - low) * (((points - low) / (high - low)).round(12) % 1).round(12)


def _size(parameter: str, term: Smoothing, distinct: np.ndarray) -> tuple[int, np.ndarray]:
    """The size of the basis, and the points among which its knots lie."""
    count, width = distinct.shape
    knots = distinct if term.ends is None else np.union1d(distinct, term.ends)[:, None]
    what = f"{count} distinct {'value' if width == 1 else 'point'}{'s' * (count != 1)}"
    subject = f"{parameter}: {term} has only {what} in the records used to estimate it"
    if min(count + (term.ends is not None), len(knots)) < term.least_size:
        raise ValueError(f"{subject}, too few for a smooth. Use a straight line or a factor.")
    if np.linalg.matrix_rank(distinct - distinct[0], rtol=1e-9) < width:
        raise ValueError(f"{parameter}: the points of {term} lie on a line. Smooth one coordinate.")
    if term.size is not None and term.size > len(knots):
        raise ValueError(f"{subject}. Lower k to {len(knots)} or less, or leave it out.")
    return term.size or min(_DEFAULT_SIZES[width - 1], len(knots)), knots


def _are_counts(distinct: np.ndarray) -> bool:
    low, high = distinct.min(), distinct.max()
    return not (distinct % 1).any() and bool(low == 1 or (low == 0 and high in _LAST_COUNTS))


def _split(by: np.ndarray, levels: Sequence[object] | None) -> tuple[np.ndarray, np.ndarray]:
    """From the codes or numbers of `by`, each cell's level and what multiplies its curve."""
    single = (1,) * by.ndim
    if levels is None:
        return np.zeros(single, np.int32), by
    return by.astype(np.int32), np.ones(single)


def _ranges(
    points: np.ndarray, index: np.ndarray, count: int, used: np.ndarray, statistics: Statistics
) -> np.ndarray:
    """The ends of the coordinates in the used cells, shaped (levels, 2, coordinates)."""
    shape = np.broadcast_shapes(points.shape[:-1], used.shape)
    points, axes = np.broadcast_to(points, (*shape, points.shape[-1])), tuple(range(len(shape)))
    cells = ((used & (index == level))[..., None] for level in range(count))
    return np.array([statistics.range(points, axes, where) for where in cells])
