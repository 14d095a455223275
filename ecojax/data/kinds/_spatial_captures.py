"""Captures of marked animals at detectors whose places are known."""

import copy
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import numpy.typing as npt
import pandas as pd

from ecojax._units import METRES
from ecojax.data import _join
from ecojax.data._counted_rows import Origin
from ecojax.data._covariate import Covariate, Shape
from ecojax.data._frames import as_pandas, covariates_in_pandas
from ecojax.data._limits import check_size, within_memory
from ecojax.data._places import is_usual_name
from ecojax.data._records import Records, amount
from ecojax.data._spelling import fold
from ecojax.data._values import Covariates, Label, brief, covariate, floats, labels, listed
from ecojax.data.arrays._xarray import is_xarray
from ecojax.data.spatial._coordinates import coordinate_names, resolve_unit
from ecojax.data.spatial._mask import Mask, buffer_mask, nearest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DetectorType = Literal["multi", "proximity", "count"]
#: Each type of detector, in words.
DETECTOR_TYPES = {
    "multi": "multi-catch traps",
    "proximity": "proximity detectors",
    "count": "detectors that count",
}
#: The usual names of the column that labels the detectors.
DETECTOR_NAMES = (
    r"(detector|det|trap|station|camera|cam|net|site|location|loc)(_?(id|no|num|number|code|name))?"
)


class SpatialCaptures(Records):
    """Where and when each marked animal was detected, and where and when detectors were working.

    `read_spatial_captures` builds one from files or data frames, and this constructor from arrays.
    A row is an animal in one session, so one that is caught in two sessions has two rows. Print it
    for a summary.

    Parameters
    ----------
    y : array (animals, occasions, detectors)
        How often each animal was detected. It may be NaN where the animal could not be recorded.
    detectors : data frame, mapping or array (detectors, 2)
        The coordinates `x` and `y` of each detector, and any covariates. The labels are in the
        column `detector` or in a frame's index, and are 1, 2, ... by default.
    detector_type : {"multi", "proximity", "count"}
        A multi-catch trap holds the animal, which is so caught at most once on an occasion. A
        proximity detector records whether it came, and one that counts how often.
    effort : array (sessions, occasions, detectors), optional
        How much each detector was used, where 0 is off. Leading axes may be left out. By default it
        is 1, or 0 where `y` is NaN for all the living animals of a session.
    session : array (animals,), optional
        The label of each animal's session. By default there is one session.
    sessions : list, optional
        The labels of all the sessions in their order, those in which nothing was caught too.
    occasions : list, optional
        The labels of the occasions, by default 1, 2, ...
    died : array (animals,), optional
        True for an animal that died or was removed at its last capture.
    covariates : data frame or mapping, optional
        As for `with_covariates`.
    units : {"m", "km", "cm", "ft", "yd", "mi", "nmi"}, optional
        That of the coordinates, and so of buffers, masks and sigma. By default it is metres, and
        coordinates that look like degrees are refused.

    Attributes
    ----------
    detectors : pandas.DataFrame
        A row for each detector of any session, with its label as the index.
    detector_type : str
        As given.
    effort : numpy.ndarray
        By session, occasion and detector. It is 0 beyond a session's occasions or its layout.
    sessions, occasions : tuple
        Their labels. The occasions are those of the longest session.
    num_occasions : tuple of int
        The number of occasions in each session.
    session, died : numpy.ndarray
        The session of each row, and whether the animal died in it.
    units : str
        That of the coordinates.

    Examples
    --------
    >>> import ecojax as ej
    >>> traps = {"detector": ["A", "B"], "x": [0, 30], "y": [0, 0]}
    >>> y = [[[1, 0], [0, 1]], [[0, 1], [0, 0]]]
    >>> mice = ej.SpatialCaptures(y, traps, detector_type="multi", died=[False, True])
    >>> mice.y[1].tolist()
    [[0.0, 1.0], [nan, nan]]
    """

    _KIND = "spatial_captures"
    _ROWS = ("_y", "_counts", "_session_rows", "_death_rows")
    _LABELS = ("sessions", "occasions")
    _ROW_KEYS = ("animal",)

    sessions: tuple[Label, ...]
    """The labels of the sessions, those in which nothing was caught too."""
    occasions: tuple[Label, ...]
    """The labels of the occasions of the longest session."""
    detector_type: DetectorType
    """One of "multi", "proximity" and "count"."""
    units: str
    """The unit of the coordinates, such as "m"."""

    _xy: np.ndarray
    """The coordinates, shaped (detectors, 2)."""
    _effort: np.ndarray
    _detector_labels: tuple[Label, ...]
    _detector_names: tuple[Label, ...]
    """The labels as the user has them, which sessions with other layouts may use again."""
    _design: dict[str, Covariate]
    """The covariates that no animal bears on, with the axes of `effort`."""
    _session_rows: np.ndarray
    _death_rows: np.ndarray

    def __init__(
        self,
        y: npt.ArrayLike,
        detectors: Covariates | npt.ArrayLike,
        *,
        detector_type: DetectorType,
        effort: npt.ArrayLike | None = None,
        session: npt.ArrayLike | None = None,
        sessions: Sequence[object] | None = None,
        occasions: Sequence[object] | None = None,
        died: npt.ArrayLike | None = None,
        covariates: Covariates | None = None,
        units: str | None = None,
        _origin: Origin | None = None,
    ) -> None:
        self.detector_type = checked_type(detector_type)
        records = floats(y, "y")
        if records.ndim != 3 or not records.size:
            raise ValueError(
                f"`y` has shape {records.shape}, but needs the axes (animals, occasions, "
                "detectors), and at least one of each."
            )
        self._origin = _origin or Origin("arrays", "row", np.arange(len(records)))
        self._y, self._counts = records, np.ones(len(records))
        self._variables, self._design = {}, {}
        check_size(self._source, len(records) * records.shape[2], records.shape[1])
        self._check_values(records)
        self.occasions = labels(occasions, records.shape[1], "occasions")
        self._set_sessions(session, sessions)
        own = self._set_detectors(detectors, units)
        self._set_deaths(died)
        self._set_effort(effort)
        self._check_captures()
        for name, value in own.items():
            self._set(name, value.reshaped((1, 1, -1)), by_animal=False)
        covariates = covariates_in_pandas(covariates)
        if isinstance(covariates, Mapping | pd.DataFrame) and "animal" in covariates:
            self._add({"animal": covariate(covariates["animal"], "animal").with_rank(3)})
        self._join_all(covariates)

    def _set_sessions(
        self, session: npt.ArrayLike | None, sessions: Sequence[object] | None
    ) -> None:
        if sessions is not None:
            sessions = listed(sessions, "sessions")
            sessions = labels(sessions, len(sessions), "sessions")
        if session is None:
            if sessions is not None and len(sessions) != 1:
                raise ValueError("`sessions` needs `session`, the label of each animal's session.")
            self.sessions = labels(sessions, 1, "sessions")
            self._session_rows = np.zeros(len(self._y))
            return
        given = pd.Series(listed(session, "session"))
        if len(given) != len(self._y):
            raise ValueError(f"`session` has {len(given)} labels, but `y` has {len(self._y)} rows.")
        if given.isna().any():
            raise self._origin.error(given.isna().argmax(), "the session is missing.")
        if sessions is None:
            sessions = list(pd.Categorical(as_pandas(session)).categories)
        self.sessions = labels(sessions, len(sessions), "sessions")
        rows = _join.match_labels(given, self.sessions)
        if (rows < 0).any():
            raise self._origin.error(
                rows.argmin(),
                f"session {given[rows.argmin()]} is not among the `sessions`: "
                f"{brief(self.sessions)}.",
            )
        self._session_rows = rows.astype(float)

    def _set_detectors(self, given: object, units: str | None) -> dict[str, Covariate]:
        """Store their labels and places, and return their covariates."""
        table, count = as_pandas(given), self._y.shape[2]
        if not isinstance(table, Mapping | pd.DataFrame):
            points = floats(table, "detectors")
            if points.shape[1:] != (2,):
                raise ValueError(f"`detectors` has shape {points.shape}, but needs ({count}, 2).")
            table = {"x": points[:, 0], "y": points[:, 1]}
        frame = pd.DataFrame(table).rename(columns=str)
        if (names := coordinate_names(frame.columns)) is None:
            raise ValueError(
                f"`detectors` needs the columns `x` and `y`, but has {brief(frame.columns)}."
            )
        if len(frame) != count:
            raise ValueError(
                f"`detectors` has {len(frame)} rows, but the last axis of `y` has {count}."
            )
        keys = [name for name in frame.columns if re.fullmatch(DETECTOR_NAMES, fold(name))]
        key = next((name for name in keys if frame[name].is_unique or name == "detector"), None)
        own: object = frame.index
        if key is not None and (frame.index.name is None or key == "detector"):
            own = frame.pop(key)
        elif frame.index.name is None and frame.index.dtype.kind in "iu":
            own = None
        self._detector_labels = self._detector_names = labels(own, count, "detectors")
        self._xy = np.column_stack([floats(frame.pop(name), name) for name in names])
        if (wrong := ~np.isfinite(self._xy).all(1)).any():
            raise ValueError(
                f"Detector {self._detector_labels[wrong.argmax()]} lacks a coordinate. Fill it in."
            )
        self.units = resolve_unit(units, self._xy, names, "`detectors`")
        return {name: covariate(frame[name], name) for name in frame.columns}

    def _set_deaths(self, died: npt.ArrayLike | None) -> None:
        dead = self._by_row(0 if died is None else died, "died")
        if (wrong := (dead != 0) & (dead != 1)).any():
            raise self._origin.error(wrong.argmax(), "`died` must be true or false, or 1 or 0.")
        caught = np.asarray((self._y > 0).any(2))
        if not (ever := caught.any(1)).all():
            raise self._origin.error(
                ever.argmin(), "the animal was never detected. Leave out such rows."
            )
        last = caught.shape[1] - 1 - caught[:, ::-1].argmax(1)
        self._death_rows = np.where(dead == 1, last, -1).astype(float)

    def _set_effort(self, effort: npt.ArrayLike | None) -> None:
        shape = (len(self.sessions), *self._y.shape[1:])
        if effort is None:
            values = np.ones(shape)
            for place in np.unique(self._session):
                own = self._session == place
                any_alive = self._alive[own].any(0)[:, None]
                values[place] = ~(np.isnan(self._y[own]).all(0) & any_alive)
        else:
            values = floats(effort, "effort")
            pairs = zip(values.shape[::-1], shape[::-1], strict=False)
            if values.ndim > 3 or any(own not in (1, full) for own, full in pairs):
                raise ValueError(
                    f"`effort` has shape {values.shape}, but needs {shape}, for the sessions, "
                    f"occasions and detectors, or {shape[1:]} if the sessions are alike."
                )
        self._effort = np.broadcast_to(values, shape).copy()
        if (wrong := ~(self._effort >= 0) | np.isinf(self._effort)).any():
            cell = tuple(np.argwhere(wrong)[0])
            raise ValueError(
                f"`effort` is {self._effort[cell]:g} for {self._in_words(*cell)}, but must be a "
                "number from 0 up. Write 0 where a detector was off."
            )
        if not (used := self._effort.any((1, 2))).all():
            raise ValueError(
                f"{self._source}: no detector was used in session {self.sessions[used.argmin()]}, "
                "so it says nothing. Give its effort, or leave it out."
            )

    def _check_captures(self) -> None:
        """Refuse what such detectors cannot record, and put NaN wherever nothing could be."""

        def refuse(wrong: np.ndarray, problem: str) -> None:
            if wrong.any():
                row, *cell = np.unravel_index(wrong.argmax(), wrong.shape)
                place = self._in_words(self._session[row], *cell)
                raise self._origin.error(row, problem.format(place))

        y, off = self._y, (self._effort == 0)[self._session]
        refuse(off & (y > 0), "the animal was detected at {}, which was off. Correct `effort`.")
        closed = off | ~self._alive[:, :, None]
        refuse(
            np.isnan(y) & ~closed,
            "the record has a gap at {}. Write 0 for not detected. A detector that was off has an "
            "`effort` of 0, and a death goes in `died`.",
        )
        if self.detector_type != "count":
            refuse(
                y > 1,
                "the animal was detected more than once at {}. Write 1, or give "
                "detector_type='count'.",
            )
        if self.detector_type == "multi":
            refuse(
                (y > 0) & (np.nansum(y, 2, keepdims=True) > 1),
                "the animal was caught at {}, and in another trap on that occasion. Keep the first "
                "capture, or give detector_type='proximity'.",
            )
        y[closed] = np.nan

    def _in_words(self, session: Any, occasion: Any, detector: Any) -> str:
        """A cell of `effort`, for a message."""
        text = f"detector {self._detector_labels[detector]} on occasion {self.occasions[occasion]}"
        return text + (f" of session {self.sessions[session]}" if len(self.sessions) > 1 else "")

    @property
    def _session(self) -> np.ndarray:
        """Each counted row's position among the `sessions`."""
        return self._session_rows.astype(int)

    @property
    def _death(self) -> np.ndarray:
        """The position of the occasion on which each counted row died, or -1."""
        return self._death_rows.astype(int)

    @property
    def _alive(self) -> np.ndarray:
        """By counted row and occasion, whether the animal had not died before it."""
        death = self._death[:, None]
        return np.asarray((death < 0) | (np.arange(len(self.occasions)) <= death))

    @property
    def _layouts(self) -> np.ndarray:
        """By session and detector, whether it was ever used."""
        return np.asarray(self._effort.any(1))

    @property
    def _metres(self) -> float:
        """The metres in a unit of the coordinates."""
        return METRES[self.units]

    @property
    def _axes(self) -> list[tuple[str, tuple[Label, ...]]]:
        return [("occasion", self.occasions), ("detector", self._detector_labels)]

    def _expansion(self) -> np.ndarray:
        self._refuse_fractions("so there is no array with one row each.")
        return np.repeat(np.arange(len(self._y)), self._counts.astype(np.int64))

    @property
    def detectors(self) -> pd.DataFrame:
        """A row for each detector, with `x`, `y` and the covariates that vary by detector alone."""
        count = len(self._xy)
        own = {k: v.column() for k, v in self._design.items() if v.shape == (1, 1, count)}
        index = pd.Index(self._detector_labels, name="detector")
        return pd.DataFrame({"x": self._xy[:, 0], "y": self._xy[:, 1], **own}, index, copy=True)

    @property
    def effort(self) -> np.ndarray:
        """How much each detector was used, shaped (sessions, occasions, detectors). 0 is off."""
        return self._effort.copy()

    @property
    def num_occasions(self) -> tuple[int, ...]:
        """The number of occasions in each session, up to the last on which a detector was on."""
        return tuple(
            (len(self.occasions) - self._effort.sum(2).astype(bool)[:, ::-1].argmax(1)).tolist()
        )

    @property
    def session(self) -> np.ndarray:
        """The label of each row's session."""
        return pd.Index(self.sessions).to_numpy()[self._session[self._expansion()]]

    @property
    def died(self) -> np.ndarray:
        """Whether each row's animal died or was removed at its last capture."""
        return self._death[self._expansion()] >= 0

    def with_covariates(self, covariates: Covariates | None = None, /, **named: object) -> Self:
        """A copy of the data with covariates added or replaced.

        A frame or a series is joined on the keys in its columns or its index: any of `animal`,
        `session`, `occasion` and `detector`, under those names or the file's. A missing or a
        conflicting row is refused, and rows for others are ignored. An array goes by position,
        along the axes of `y` or of `effort` that its shape fits.

        Parameters
        ----------
        covariates : data frame or mapping, optional
            A frame of pandas, polars or pyarrow, or a mapping of names to arrays.
        **named
            Further covariates, each under its name.

        Returns
        -------
        SpatialCaptures
            The copy. The data themselves are unchanged.

        Examples
        --------
        >>> import ecojax as ej
        >>> traps = {"detector": ["A", "B"], "x": [0, 30], "y": [0, 0]}
        >>> mice = ej.SpatialCaptures([[[1, 0], [0, 1], [0, 0]]], traps, detector_type="multi")
        >>> mice = mice.with_covariates({"detector": ["B", "A"], "cover": [0.8, 0.2]})
        >>> mice.detectors["cover"].tolist()
        [0.2, 0.8]
        >>> mice.with_covariates(rain=[0, 4, 1]).covariate("rain").shape
        (1, 3, 1)
        """
        result = copy.copy(self)
        result._join_all(covariates_in_pandas(covariates))
        result._join_all(covariates_in_pandas(named))
        return result

    def _join_all(self, given: Covariates | None) -> None:
        """Add a user's covariates, each by its keys or else by position."""
        if isinstance(given, pd.DataFrame):
            if not self._join_table(given):
                _join._warn_of_unnamed_key(self, given)
                self._add(given)
            return
        if not isinstance(given, Mapping):
            self._add(given)
            return
        rest = {}
        for name, values in given.items():
            if is_xarray(values):
                values = self._from_xarray(values)
            if isinstance(values, pd.Series):
                if self._join_table(values.to_frame(name), by_index=True):
                    continue
            elif isinstance(values, pd.DataFrame) and self._join_table(values, single=str(name)):
                continue
            rest[name] = values
        plain = {k: _join._column(v) for k, v in rest.items() if _join._is_column(v)}
        for length in dict.fromkeys(map(len, plain.values())):
            table = pd.DataFrame({k: v for k, v in plain.items() if len(v) == length})
            if self._join_table(table):
                rest = {name: values for name, values in rest.items() if name not in table}
        self._add(rest)

    def _from_xarray(self, array: Any) -> object:
        """A DataArray as a series with its keys, or as its values if it has no labels."""
        if array.dims and all(dim in array.coords for dim in array.dims):
            series = array.to_series()
            if len(self._keys(series.to_frame("values")[[]])) == array.ndim:
                return series
            raise ValueError(
                f"A covariate has the dimensions {brief(array.dims)}, where the data have animal, "
                "session, occasion and detector. Rename them, or pass its `.values`."
            )
        return array.to_numpy()

    def _keys(self, frame: pd.DataFrame) -> dict[str, tuple[Any, pd.Series]]:
        """By role, the name and the values of each key among a table's columns and index."""
        found = {n: frame.index.get_level_values(n) for n in frame.index.names if n is not None}
        found |= {name: frame[name] for name in frame.columns}
        usual = {
            "animal": lambda name: is_usual_name(name, "animal"),
            "session": lambda name: False,
            "occasion": lambda name: name == "occ",
            "detector": lambda name: re.fullmatch(DETECTOR_NAMES, name),
        }
        keys: dict[str, tuple[Any, pd.Series]] = {}
        for role, is_usual in usual.items():
            own = (role, fold(self._origin.keys.get(role, role)))
            names = [name for name in found if fold(str(name)) in own]
            if not names and (readings := self._readings(role, by_animal=False)):
                names = [
                    name
                    for name, values in found.items()
                    if is_usual(fold(str(name)))
                    and name not in self._variables
                    and all(name != taken for taken, _ in keys.values())
                    and _join.Key.of(name, _join._column(values), *readings).share > 0
                ]
            if names:
                keys[role] = names[0], _join._column(found[names[0]])
        return keys

    def _readings(self, role: str, *, by_animal: bool) -> list[Covariate]:
        """The data's labels for a key, on the axes of `y` or else of `effort`."""
        if role == "animal":
            name = self._origin.keys.get("animal", "animal")
            return [self._variables[name]] if name in self._variables else []
        if role == "session":
            rows = self._session_rows if by_animal else np.arange(len(self.sessions), dtype=float)
            return [Covariate(rows.reshape(-1, 1, 1), self.sessions)]
        if role == "occasion":
            places = np.arange(len(self.occasions), dtype=float)
            return [Covariate(places.reshape(1, -1, 1), self.occasions)]
        both = (self._detector_labels, self._detector_names)
        factors = (pd.factorize(np.array(own, object)) for own in both)
        return [Covariate(codes.reshape(1, 1, -1) * 1.0, tuple(own)) for codes, own in factors]

    def _join_table(
        self, frame: pd.DataFrame, *, by_index: bool = False, single: str | None = None
    ) -> bool:
        """Join a table's columns on its keys, if it has both. `single` names its only column."""
        if not frame.columns.is_unique:
            return False
        found = self._keys(frame[[]] if by_index else frame)
        taken = [] if by_index else [name for name, _ in found.values()]
        names = [name for name in frame.columns if name not in taken]
        by_animal = "animal" in found
        if not found or not names or (by_animal and not self._readings("animal", by_animal=True)):
            return False
        keys = [
            _join.Key.of(name, values, *self._readings(role, by_animal=by_animal))
            for role, (name, values) in found.items()
        ]
        if single is not None and len(names) > 1:
            raise ValueError(
                f"Covariate `{single}` is a table with keys and {len(names)} other columns. Give "
                "it a row for each combination of its keys, or pass the table without a name."
            )
        view = self
        if by_animal and all(key.by_row for key in keys) and _join._is_in_order(self, keys):
            joined = {name: covariate(frame[name], str(name)).with_rank(3) for name in names}
        else:
            if not by_animal:
                view = copy.copy(self)
                view._y = np.where(self._effort > 0, 0.0, np.nan)
            joined = _join._joined(view, frame, keys, names)
        for name, value in joined.items():
            if name in ("x", "y") and "detector" in found:
                self._same_places(name, value)
            else:
                self._set(single or str(name), value, by_animal=by_animal)
        return True

    def _same_places(self, name: str, value: Covariate) -> None:
        """A table of detectors may repeat their coordinates, but not change them."""
        if (
            value.levels is not None
            or (abs(value.values - self._xy[:, "xy".index(name)]) > 0).any()
        ):
            raise ValueError(
                f"`{name}` differs from that coordinate of the detectors. To move them, make the "
                "SpatialCaptures again. If it is a covariate, rename it."
            )

    def _add(self, covariates: Covariates | None) -> None:
        before = self._variables
        super()._add(covariates)
        for name, value in self._variables.items():
            if value is before.get(name):
                continue
            rows = value.shape[0]
            by_animal = rows == len(self._y) and (rows > 1 or value.by_row)
            in_step = np.array_equal(self._session, np.arange(rows))
            is_unclear = rows == len(self.sessions) and not in_step
            is_array = isinstance(covariates, Mapping) and not isinstance(
                covariates.get(name), Covariate
            )
            if by_animal and is_unclear and is_array:
                raise ValueError(
                    f"Covariate `{name}` could be by animal or by session, as there are {rows} of "
                    "each. Give it in a frame, with a column `session` if it is by session."
                )
            self._set(name, value, by_animal=by_animal)

    def _arrange(self, values: np.ndarray, name: str) -> np.ndarray:
        animals, occasions, detectors = self._y.shape
        lengths = (animals, len(self.sessions), 1), (1, occasions), (1, detectors)
        shapes: list[Shape] = list(itertools.product(*lengths))
        return self._fit(values, name, shapes)

    def _set(self, name: str, value: Covariate, *, by_animal: bool) -> None:
        """Store a covariate that has the axes of `y`, or else those of `effort`."""
        self._design = {key: one for key, one in self._design.items() if key != name}
        if not by_animal or value.shape[0] != len(self._y):
            self._design[name], value = value, value.take(self._session)
        self._variables = self._variables | {name: value}

    def _with_animals(
        self, y: np.ndarray, session: np.ndarray, covariates: Mapping[str, Covariate] | None = None
    ) -> Self:
        """The same study with another catch, in which none died. It is not checked.

        `session` has each row's position among the `sessions`, and `covariates` the axes of `y`.
        """
        result = copy.copy(self)
        result._y = np.where(self._effort[session] > 0, y, np.nan)
        result._counts, result._death_rows = np.ones(len(y)), np.full(len(y), -1.0)
        result._session_rows, result._numbers = np.asarray(session, float), None
        result._origin = Origin(self._source, "row", np.arange(len(y)), keys=self._origin.keys)
        result._variables = {name: one.take(session) for name, one in self._design.items()}
        result._variables |= covariates or {}
        return result

    def _buffer_masks(self, buffer: float, spacing: float | None) -> list[Mask]:
        """A mask for each session. Sessions that use the same detectors share one object."""
        layouts, which = np.unique(self._layouts, axis=0, return_inverse=True)
        masks = [buffer_mask(self._xy[used], buffer, spacing) for used in layouts]
        return [masks[place] for place in which.ravel()]

    @within_memory
    def mask(self, *, buffer: float, spacing: float | None = None) -> pd.DataFrame:
        """The points of the mask that a buffer gives, to add covariates to or to cut to a habitat.

        Parameters
        ----------
        buffer : float
            How far from the nearest detector an animal's centre may be, in the `units` of the
            coordinates. About 4 times sigma suits half-normal detection.
        spacing : float, optional
            The distance between neighbouring points. By default 64 columns span the mask, as in
            secr, or fewer if that gives over 10,000 points. That is kept to a quarter of `buffer`.

        Returns
        -------
        pandas.DataFrame
            The columns `x` and `y`, for `mask=` in `ecojax.models.scr`. If the sessions differ in
            their detectors, each has its own points, and there is a column `session`.

        Examples
        --------
        >>> import ecojax as ej
        >>> mice = ej.SpatialCaptures([[[1, 0]]], [[0, 0], [30, 0]], detector_type="multi")
        >>> mice.mask(buffer=100, spacing=10).shape
        (376, 2)
        """
        masks = self._buffer_masks(buffer, spacing)
        if all(mask is masks[0] for mask in masks):
            return masks[0].frame()
        frames = [mask.frame() for mask in masks]
        both = pd.concat(frames, keys=list(self.sessions), names=["session", None])
        return both.reset_index("session").reset_index(drop=True)

    def _movement(self) -> float:
        """A rough sigma: the pooled standard deviation of animals' places along an axis, or NaN.

        It is too small if the detectors span little more than a home range.
        """
        visits = np.nansum(self._y, 1)
        centres = visits @ self._xy / visits.sum(1, keepdims=True)
        squares = (visits * ((self._xy - centres[:, None]) ** 2).sum(2)).sum(1)
        repeats = self._counts @ (visits.sum(1) - 1)
        return float(np.sqrt(self._counts @ squares / (2 * repeats))) if repeats else np.nan

    @within_memory
    def plot(self) -> "Figure":
        """Draw a map of each session's detectors, with the places where each animal was detected.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save.

        Examples
        --------
        >>> import ecojax as ej
        >>> y = [[[1, 0], [0, 1]], [[0, 1], [0, 0]]]
        >>> mice = ej.SpatialCaptures(y, [[0, 0], [30, 0]], detector_type="multi")
        >>> mice.plot().savefig("captures.png")
        """
        from ecojax.plots._detectors import captures  # matplotlib is slow to import.

        return captures(
            self._y > 0,
            self._xy,
            session=self._session,
            layouts=self._layouts,
            sessions=self.sessions,
            unit=self.units,
            title=self._source,
        )

    def _by_session(self) -> pd.DataFrame:
        """The size of each session's effort and catch."""
        visits = np.nansum(self._y, 1)
        by_row = {
            "animals": 1,
            "detections": visits.sum(1),
            "detected again": visits.sum(1) > 1,
            "at several detectors": (visits > 0).sum(1) > 1,
            "died": self._death >= 0,
        }
        columns = {"occasions": self.num_occasions, "detectors": self._layouts.sum(1)}
        for name, values in by_row.items():
            columns[name] = np.bincount(self._session, self._counts * values, len(self.sessions))
        return pd.DataFrame(columns, pd.Index(self.sessions, name="session")).astype(int)

    def _tables(self) -> list[tuple[str, str, Callable[[], pd.DataFrame]]]:
        caption = "The effort and the catch. Animals at several detectors show how far they go."
        return [("Sessions", caption, self._by_session)]

    def __repr__(self) -> str:
        table, places = self._by_session(), np.unique(self._xy, axis=0)
        total, fewest, most = table.sum(), min(self.num_occasions), max(self.num_occasions)
        occasions = ("" if fewest == most else f"{fewest} to ") + amount(most, "occasion")
        heading = f"{amount(total['animals'], 'animal')}, {occasions}, "
        heading += amount(len(self._xy), "detector")
        width, height = np.ptp(self._xy, axis=0)
        layout = f"{DETECTOR_TYPES[self.detector_type]}, over {width:,.6g} by {height:,.6g} "
        layout += self.units
        if len(places) > 1:
            layout += f", about {np.median(nearest(places)):,.4g} {self.units} apart"
        facts = {"detectors": layout}
        if len(self.sessions) > 1:
            heading += f", {amount(len(self.sessions), 'session')}"
            facts["sessions"] = brief(self.sessions)
            facts["occasions"], facts["animals"] = brief(table.occasions), brief(table.animals)
        facts["detections"] = (
            f"{total['detections']:,}, with {amount(total['detected again'], 'animal')} detected "
            f"again, {total['at several detectors']:,} of them at another detector"
        )
        if total["died"]:
            facts["died"] = amount(total["died"], "animal")
        on = self._effort[self._effort > 0]
        if (off := table.occasions @ table.detectors - len(on)) or (on != 1).any():
            sizes = " to ".join(dict.fromkeys(f"{one:g}" for one in (on.min(), on.max())))
            facts["effort"] = f"{sizes}, and off on {off:,} of {off + len(on):,} detector-occasions"
        kinds = {}
        for name, value in self._variables.items():
            first = "session" if name in self._design else "animal"
            shape = self._design.get(name, value).shape
            axes = zip((first, "occasion", "detector"), shape, strict=True)
            kinds[name] = " and ".join(axis for axis, length in axes if length > 1) or first
        whole = copy.copy(self)
        whole._variables = self._variables | self._design
        return whole._describe(heading, facts, kinds)

    def _facts(self, counts: np.ndarray) -> dict[str, object]:
        table = self._by_session()
        return {
            "num_animals": counts.sum(),
            "num_detections": int(table["detections"].sum()),
            "num_died": int(table["died"].sum()),
            "num_detectors": len(self._xy),
            "detector_type": self.detector_type,
            "units": self.units,
            "sessions": self.sessions,
            "num_occasions": self.num_occasions,
            "animals_by_session": table["animals"].tolist(),
        }

    def _pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        own = copy.copy(self)
        own._variables = self._variables | self._design
        meta, arrays = Records._pack(own)
        meta |= {
            "detector_type": self.detector_type,
            "units": self.units,
            "detector_labels": list(self._detector_labels),
            "detector_names": list(self._detector_names),
            "design": list(self._design),
        }
        return meta, arrays | {"xy": self._xy, "effort": self._effort}

    @classmethod
    def _unpack(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        self = super()._unpack(meta, arrays)
        self.detector_type, self.units = checked_type(meta["detector_type"]), meta["units"]
        self._detector_labels = tuple(meta["detector_labels"])
        self._detector_names = tuple(meta["detector_names"])
        self._xy, self._effort = (np.array(arrays[name], float) for name in ("xy", "effort"))
        self._design = {}
        for name in meta["design"]:
            self._set(name, self._variables[name], by_animal=False)
        return self


def checked_type(detector_type: object) -> DetectorType:
    """The option `detector_type`."""
    for known in ("multi", "proximity", "count"):
        if isinstance(detector_type, str) and detector_type == known:
            return known
    single = " Single-catch traps are fitted as 'multi', as in secr."
    raise ValueError(
        "`detector_type` must be 'multi' (traps that hold an animal until the occasion ends), "
        "'proximity' (detectors that record whether it came) or 'count' (how often it came), not "
        f"{detector_type!r}.{single if str(detector_type) == 'single' else ''}"
    )
