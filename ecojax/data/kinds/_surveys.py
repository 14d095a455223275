"""Detections or counts at sites."""

import copy
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import numpy.typing as npt

from ecojax.data._counted_rows import Origin
from ecojax.data._limits import check_size, within_memory
from ecojax.data._records import Records, amount
from ecojax.data._values import Covariates, Label, brief, floats, labels, plural
from ecojax.data.arrays._xarray import constructor_arguments
from ecojax.data.readers.layouts._spacing import uneven_seasons

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Surveys(Records):
    """Detections or counts from repeated visits to sites, with their covariates.

    `read_surveys` builds one from a file or a data frame, and this constructor from arrays. A row
    is a site, or a site and a species. Print it for a summary.

    Parameters
    ----------
    y : array (rows, visits) or (rows, seasons, visits)
        Whole numbers, with NaN for not surveyed. A DataArray has the dimensions `site` and `visit`,
        and any of `species` and `season`, in any order. Its coordinates become labels and
        covariates.
    covariates : data frame or mapping, optional
        A frame with the rows of `y`, or a mapping of arrays. An array has the axes of `y`, of
        length 1 where it is constant. Those may be left out where only one reading fits.
    seasons : int or list, optional
        For a `y` of three axes, their labels. For one of two, the number of seasons or a list of
        their lengths, by which the visits are split.
    visits : list, optional
        The labels of the visits within a season, by default 1, 2, ...
    counts : array (rows,), optional
        The sites that each row stands for.

    Attributes
    ----------
    seasons : tuple or None
        The label of each season, or None if there are no seasons.
    visits : tuple
        The label of each visit within a season.

    Examples
    --------
    >>> import ecojax as ej
    >>> y = [[0, 1, 1], [0, 0, 2]]
    >>> sites = ej.Surveys(y, seasons=[2, 1], covariates={"elev": [[310], [95]]})
    >>> sites.y.tolist()
    [[[0.0, 1.0], [1.0, nan]], [[0.0, 0.0], [2.0, nan]]]
    """

    _KIND = "surveys"
    _LABELS = ("seasons", "visits")
    _ROW_KEYS: ClassVar[tuple[str, ...]] = ("site", "species")

    seasons: tuple[Label, ...] | None
    """The label of each season, or None if there are no seasons."""
    visits: tuple[Label, ...]
    """The label of each visit within a season."""

    def __init__(
        self,
        y: npt.ArrayLike,
        *,
        covariates: Covariates | None = None,
        seasons: int | Iterable[object] | None = None,
        visits: Iterable[object] | None = None,
        counts: npt.ArrayLike | None = None,
        _origin: Origin | None = None,
    ) -> None:
        y, labels_of, coordinates = constructor_arguments(y, "surveys")
        records = floats(y, "y", copy=_origin is None)
        if visits is None and (seasons is None or records.ndim == 3):
            visits = labels_of.get("visit")
        is_number = isinstance(seasons, int | np.integer)
        if seasons is None or (is_number and (seasons,) == records.shape[1:-1]):
            seasons = labels_of.get("season")
        if records.ndim not in (2, 3):
            raise ValueError(
                f"`y` has shape {records.shape}, but needs the axes (rows, visits) or "
                "(rows, seasons, visits)."
            )
        self._start(records, counts, _origin)
        if (self._counts < 0).any():
            raise self._origin.error(self._counts.argmin(), "a count of sites cannot be negative.")
        if records.ndim == 2 and seasons is not None:
            self._slots = season_slots(seasons, records.shape[1], self._source)
            self._y, seasons = self._split(records), None
        self.seasons = labels(seasons, self._y.shape[1], "seasons") if self._y.ndim == 3 else None
        # The readers check the seasons themselves, and have other ways out to offer.
        unchecked = self.seasons if _origin is None else None
        if text := uneven_seasons(unchecked or (), "number them 1, 2, ..."):
            warnings.warn(f"{self._source}: {text}", stacklevel=2)
        self.visits = labels(visits, self._y.shape[-1], "visits")
        self._add(coordinates)
        self._finish(covariates)

    _slots: np.ndarray | None = None
    """Which cells of the seasons-by-visits grid the columns of a wide table fill."""

    def _split(self, wide: np.ndarray) -> np.ndarray:
        """Spread (rows, all visits) over (rows, seasons, visits), with NaN after short seasons."""
        slots = np.ones(self._y.shape[1:], bool) if self._slots is None else self._slots
        check_size(self._source, len(wide), slots.size, "visits")
        grid = np.full((len(wide), *slots.shape), np.nan)
        grid[:, slots] = wide
        return grid

    def _arrange(self, values: np.ndarray, name: str) -> np.ndarray:
        """Reshape a covariate to the axes of the records, or raise.

        With seasons it may also have a column for every visit of the study, or a value for each
        interval between seasons, which is stored under the season that the interval follows.
        """
        rows, visits = len(self._y), self._y.shape[-1]
        if self.seasons is None:
            return self._fit(values, name, [(n, j) for j in (1, visits) for n in (rows, 1)])
        seasons = len(self.seasons)
        total = seasons * visits if self._slots is None else self._slots.sum()
        if values.shape in ((rows, total), (1, total)) or values.shape == (total,) != (rows,):
            return self._split(np.atleast_2d(values))
        shapes = [(n, r, j) for j in (1, visits) for r in (1, seasons) for n in (rows, 1)]
        between = [(n, seasons - 1, 1) for n in (rows, 1) if seasons > 2]
        values = self._fit(values, name, [*shapes, *between])
        if values.shape in between:
            return np.pad(values, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        return values

    @property
    def _axes(self) -> list[tuple[str, tuple[Label, ...]]]:
        seasons = [] if self.seasons is None else [("season", self.seasons)]
        return [*seasons, ("visit", self.visits)]

    _nouns: tuple[str, ...] = ("season", "visit")
    """What the axes after the rows count. Records with one such axis have the last."""

    def _with_nouns(self, nouns: tuple[str, ...]) -> Self:
        """The same data with these `_nouns`, such as "visit" and "pass"."""
        if nouns == self._nouns:
            return self
        result = copy.copy(self)
        result._nouns = nouns
        # The column of a long table that gave an axis its noun is that axis, and no covariate.
        pairs = zip(dict(self._axes), dict(result._named_axes), strict=True)
        keys = {noun for role, noun in pairs if self._origin.keys.get(role) == noun}
        result._variables = {k: v for k, v in self._variables.items() if k not in keys}
        return result

    @property
    def _named_axes(self) -> list[tuple[str, tuple[Label, ...]]]:
        nouns = self._nouns[1 - self._y.ndim :]
        return [(noun, own) for noun, (_, own) in zip(nouns, self._axes, strict=True)]

    @within_memory
    def plot(self) -> "Figure":
        """Draw the detections or counts, under the number of sites with any on each visit.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save.

        Examples
        --------
        >>> import ecojax as ej
        >>> ej.datasets.occupancy().data.plot().savefig("detections.png")
        """
        from ecojax.plots import surveys  # matplotlib is slow to import.

        return surveys(
            self._y,
            counts=self._counts,
            seasons=self.seasons,
            visits=self.visits,
            nouns=self._nouns,
            inner=plural(2, self._nouns[-1]),
            title=self._source,
        )

    @within_memory
    def __repr__(self) -> str:
        flat = self._y.reshape(len(self._y), -1)
        surveyed, found = ~np.isnan(flat), self._detected
        noun = "row" if "species" in self._variables else "site"
        named = dict(self._named_axes)
        heading = [amount(self._counts.sum(), noun), *(amount(len(v), k) for k, v in named.items())]
        facts = {plural(2, name): brief(own) for name, own in named.items()}
        facts["values"] = self._values()
        facts["detected at"] = amount(self._counts @ found, noun)
        if not surveyed.all():
            facts["not surveyed"] = amount(self._counts @ (~surveyed).sum(1), self._nouns[-1])
        if not surveyed.any(1).all():
            facts["never visited"] = amount(self._counts @ ~surveyed.any(1), noun)
        axes = (noun, *named)
        kinds = {
            name: " and ".join(a for a, n in zip(axes, v.shape, strict=True) if n > 1) or noun
            for name, v in self._variables.items()
        }
        return self._describe(", ".join(heading), facts, kinds)

    def _values(self) -> str:
        """What the records hold, for the printout."""
        most = np.fmax.reduce(self._y, axis=None, initial=0)
        return "detections, 0 or 1" if most <= 1 else f"counts, up to {most:g}"

    def _facts(self, counts: np.ndarray) -> dict[str, object]:
        return {
            "num_sites": counts.sum(),
            "num_visits": len(self.visits),
            "seasons": self.seasons,
            "visits": self.visits,
            "detected_at": counts @ self._detected,
        }

    @property
    def _detected(self) -> np.ndarray:
        """Whether each counted row has any detection."""
        return np.asarray((self._y > 0).reshape(len(self._y), -1).any(1))


def season_slots(seasons: object, columns: int, source: str) -> np.ndarray:
    """A boolean (seasons, visits) grid, true where one of a table's `columns` belongs.

    `seasons` is the number of seasons, if they are equally long, or a list of their lengths.
    """
    given = floats(seasons, "seasons")
    lengths = given
    if given.ndim == 0 and 1 <= given <= columns and given % 1 == 0:
        lengths = np.full(int(given), columns / given)
    whole = (lengths >= 1) & (lengths <= columns) & (lengths == np.floor(lengths))
    if lengths.ndim != 1 or not whole.all() or lengths.sum() != columns:
        raise ValueError(
            f"{source}: {columns} visits do not split into `seasons={brief(given.ravel().tolist())}"
            f"`. Give a number that divides {columns}, or lengths that add up to it."
        )
    check_size(source, 1, int(len(lengths) * lengths.max()), "visits")
    return np.arange(lengths.max()) < lengths[:, None]
