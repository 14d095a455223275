"""The profiles of a spatial model: the distinct ways in which its detectors work on an occasion.

Two cells have the same profile if they agree in the effort at every detector, in their mask, and
in each variable that the formulas of detection use. Hazards are computed once for each.
"""

from collections.abc import Callable, Collection, Mapping
from functools import partial

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.models._options import spelled
from ecojax.models.terms._grid import Grid, Link, factor

#: The variables of the design that the formulas of detection may use, apart from a class.
DESIGN = ("session", "Session", "time", "Time", "seen_before", "detector")


def of_sessions(data: SpatialCaptures) -> dict[str, Covariate]:
    """`session` and `Session`, on the axes of effort."""
    labelled = factor(data.sessions, 0, 3)
    return {"session": labelled, "Session": Covariate(labelled.values)}


class ProfileTable:
    """Numbers the profiles of cells by subject, occasion, class, and whether already caught.

    The subjects are the sessions, or if the covariates of animals may be used, the animals.
    """

    def __init__(
        self,
        data: SpatialCaptures,
        used: Collection[str],
        effort: np.ndarray,
        masks: np.ndarray,
        classes: Mapping[str, Covariate],
        *,
        by_animal: bool,
    ) -> None:
        """`effort` is the part of it that is in the profiles, and `masks` has each session's.

        `classes` holds any variable of the classes, as a vector.
        """
        self._data, self.by_animal = data, by_animal
        self._session = data._session if by_animal else np.arange(len(data.sessions))
        sessions = {k: v.take(self._session) for k, v in (of_sessions(data) | data._design).items()}
        time = factor(data.occasions, 1, 3)
        design = {name: sessions.pop(name) for name in ("session", "Session")}
        design |= {"time": time, "Time": Covariate(time.values)}
        design["detector"] = factor(data._detector_labels, 2, 3)
        places = {name: Covariate(data._xy[None, None, :, i]) for i, name in enumerate("xy")}
        self._covariates = places | sessions
        self._design = {name: _on_cells(one) for name, one in design.items()}
        self._design["seen_before"] = Covariate(np.arange(2.0).reshape(1, 1, 1, 2, 1))
        self._design |= {k: v.reshaped((1, 1, -1, 1, 1)) for k, v in classes.items()}

        others = (data._variables if by_animal else {}) | self._covariates
        variables = [self._design[name] for name in used if name in self._design]
        names = (spelled(name, others) for name in used if name not in self._design)
        variables += [_on_cells(others[name]) for name in names if name is not None]
        # Predictions list a measurement by occasion, also where two occasions have the same value.
        measured = (one for one in variables if one.levels is None)
        if any(
            one.values.size == one.shape[1] and len(np.unique(one.values)) > 2 for one in measured
        ):
            variables.append(self._design["time"])
        self._by_detector = any(one.shape[-1] > 1 for one in variables)
        keys = [_codes(one.values) for one in variables]
        keys.append(_codes(effort)[self._session][:, :, None, None])
        keys.append(masks[self._session][:, None, None, None])

        on = (data._effort > 0)[self._session]
        size = max((len(one.values) for one in classes.values()), default=1)
        fieldwork = np.broadcast_to(on[:, :, None, None].any(-1), (*on.shape[:2], size, 2))
        # No animal was caught before the first occasion.
        first = (fieldwork.cumsum(1) == 1) & fieldwork & (np.arange(2) == 1)
        possible = fieldwork & ~first
        examples, codes = distinct_rows(
            [np.broadcast_to(k, possible.shape)[possible] for k in keys]
        )
        index = np.full(possible.shape, -1, np.int32)
        index[possible] = codes
        #: (subjects, occasions, classes, 2): each cell's profile, or -1 without fieldwork.
        self.index = np.where(first, index[..., :1], index)
        self._examples = tuple(axis[examples] for axis in np.nonzero(possible))
        #: (profiles, detectors): whether any cell with the profile has the detector working.
        self._working = np.zeros((len(examples), on.shape[2]), bool)
        subjects, occasions = np.nonzero(possible)[:2]
        np.logical_or.at(self._working, codes, on[subjects, occasions])

    def __len__(self) -> int:
        return len(self._working)

    def _placed(self, values: np.ndarray) -> np.ndarray:
        """From the cells to the axes of a grid: one row, profiles and detectors."""
        if values[..., 0].size == 1:
            return values[0, 0]
        return values[tuple(i % n for i, n in zip(self._examples, values.shape, strict=False))][
            None
        ]

    def _variable(self, variable: Covariate) -> Covariate:
        return Covariate(self._placed(variable.values), variable.levels)

    def _place(self, values: np.ndarray) -> np.ndarray | None:
        return self._placed(values[:, :, None, None]) if self.by_animal else None

    def grid(self, link: Link, y: np.ndarray) -> Grid:
        """That of a parameter of detection, given the records that are left to use."""
        working = np.asarray(self._working.any(() if self._by_detector else 1, keepdims=True))
        index = self.index if self.by_animal else self.index[self._data._session]
        relevant = np.broadcast_to(working, (len(y), *working.shape))
        if self.by_animal:
            has = np.zeros((len(y), len(self) + 1), bool)
            has[np.arange(len(y))[:, None], index.reshape(len(y), -1)] = True
            relevant = relevant & (has[:, :-1] & ~np.isnan(y).all((1, 2))[:, None])[..., None]

        def lazily(variables: Mapping[str, Covariate]) -> dict[str, Callable[[], Covariate]]:
            return {name: partial(self._variable, one) for name, one in variables.items()}

        return Grid(
            link,
            relevant,
            lazily(self._design),
            self._place,
            "animal, occasion and detector" if self.by_animal else "occasion and detector",
            possible=working[None],
            covariates=lazily({name: _on_cells(one) for name, one in self._covariates.items()}),
            places=index,
        )


def _on_cells(variable: Covariate) -> Covariate:
    """With axes for the classes and for being caught, before that of the detectors."""
    return Covariate(variable.values[:, :, None, None], variable.levels)


def _codes(values: np.ndarray) -> np.ndarray:
    """A number for each distinct vector along the last axis."""
    return distinct_rows([values.reshape(-1, values.shape[-1])])[1].reshape(values.shape[:-1])
