"""Whole populations around detectors: a Poisson process of centres, and who of them is caught."""

from collections.abc import Mapping

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.models._population import Catch
from ecojax.models.families.spatial._base import Detection, DetectorFamily

# No more animals than this are drawn, and their hazards are held in parts of this many numbers.
_MOST_ANIMALS, _ENTRIES = 2_000_000, 2**21


class SpatialPopulation:
    """The `Population` of spatial capture-recapture, whose tables are the model's links.

    Under the conditional likelihood, each real animal stands for a Poisson population of its like,
    of which one is caught on average. Animals die in traps, and go without a known class, at the
    rates of the real ones.
    """

    def __init__(self, family: DetectorFamily) -> None:
        self._family, self._data = family, family.data
        data = family.data
        self._deaths = (data._death >= 0).sum() / (data._y > 0).any(2).sum()
        self._recorded = float((family.known >= 0).mean())

    def totals(self, catch: Catch | None = None) -> dict[str, np.ndarray]:
        """The number `seen` in each session, and the `copies` of each real animal."""
        rows, _, counts, *_, design = catch or self._real(self._data._counts)
        sessions = len(self._family.seen)
        return {
            "seen": np.bincount(design["session"], counts, sessions).astype(float),
            "copies": np.bincount(rows, counts, len(self._data._y)).astype(float),
        }

    def resample(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        """Each real animal a Poisson number of times, so that the number caught is Poisson too."""
        return self._real(rng.poisson(self._data._counts).astype(float))

    def _real(self, counts: np.ndarray) -> Catch:
        data = self._data
        design = {"session": data._session}
        return Catch(np.arange(len(counts)), data._y, counts, data._death >= 0, None, design)

    def draw(self, tables: Mapping[str, np.ndarray], rng: np.random.Generator) -> Catch:
        family, data = self._family, self._data
        shares, parts = family.shares_of(tables), []
        for kind, cells in enumerate(family.detection_of(tables)):
            if family.full:
                session = kind
                log = np.broadcast_to(tables["density"][0], family.area.shape)[session]
                area = family.area[session]
                animals = np.exp(log[area > 0]) * area[area > 0]
                places = rng.choice(
                    len(animals), _size(animals.sum(), rng), p=animals / animals.sum()
                )
                y, classes, died = self._caught(session, places, cells, shares[session], rng)
            else:
                session = data._session[kind]
                y, classes, died = self._copies(session, cells, shares[session], rng)
            parts.append((np.full(len(y), kind), np.full(len(y), session), y, classes, died))
        kinds, sessions, y, classes, died = map(np.concatenate, zip(*parts, strict=True))
        if not len(y):
            return self._real(0 * data._counts)
        known = np.where(rng.random(len(y)) < self._recorded, classes, -1)
        design = {"session": sessions, "known": known}
        if family.full:
            kinds, design = 0 * kinds, family.design_of(sessions, known)
        return Catch(kinds, y, np.ones(len(y)), died, None, design)

    def _copies(
        self, session: int, cells: Detection, shares: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """As `_caught`, for a Poisson number of the animals of one kind that are caught."""
        wanted, points, size = rng.poisson(), len(self._family.masks[session]), 0
        found = self._caught(session, np.zeros(0, int), cells, shares, rng)
        while len(found[0]) < wanted:
            size = 2 * size or 6 * wanted
            _size(size, rng)
            more = self._caught(session, rng.integers(points, size=size), cells, shares, rng)
            found = tuple(map(np.concatenate, zip(found, more, strict=True)))
        return tuple(part[:wanted] for part in found)

    def _caught(
        self,
        session: int,
        places: np.ndarray,
        cells: Detection,
        shares: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, ...]:
        """Of animals at some points of the mask, those caught: records, classes and deaths."""
        from scipy.spatial.distance import cdist  # It is slow to import.

        data, points, parts = self._data, self._family.masks[session].points, []
        for own in np.array_split(places, len(places) * data._y[0].size // _ENTRIES + 1):
            distance, count = cdist(points[own], data._xy), len(own)
            classes = rng.choice(len(shares), count, p=shares)
            y = np.zeros((count, *data._y.shape[1:]))
            before, died = np.zeros((2, count), bool)
            for occasion in range(y.shape[1]) if count else ():
                now = Detection(*(part[occasion][classes, before * 1] for part in cells))
                found = _detections(self._family.hazard(distance, now), data.detector_type, rng)
                y[:, occasion] = np.where(died[:, None] | (now.effort == 0), np.nan, found)
                caught = (y[:, occasion] > 0).any(1)
                before, died = before | caught, died | (caught & (rng.random(count) < self._deaths))
            parts.append((y[before], classes[before], died[before]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def records(self, catch: Catch) -> SpatialCaptures:
        """With the classes, and under the conditional likelihood the other covariates too."""
        family, data = self._family, self._data
        if not catch.counts.any():
            raise ValueError(
                "No animal of a simulated population was caught, so it has no records. Use "
                "another `seed`, or leave `new_population` out."
            )
        label = data._origin.keys.get("animal", "animal")
        own = {} if family.full else {k: v for k, v in data._variables.items() if k != label}
        covariates = {k: v.take(catch.rows) for k, v in own.items() if k not in data._design}
        if family.class_name in data._variables:
            known = np.where(catch.design["known"] < 0, np.nan, catch.design["known"])
            covariates[family.class_name] = Covariate(known, family.class_labels).with_rank(3)
        found = data._with_animals(catch.y, catch.design["session"], covariates)
        found._set_deaths(catch.lost)
        return found


def _size(mean: float, rng: np.random.Generator) -> int:
    if not mean < _MOST_ANIMALS:
        raise ValueError(
            f"A population of {mean:.3g} animals or more cannot be drawn. The mask is far too "
            "wide, or the data do not bound density: see the fit's warnings."
        )
    return int(rng.poisson(mean))


def _detections(hazard: np.ndarray, detector_type: str, rng: np.random.Generator) -> np.ndarray:
    """On one occasion, by animal and detector."""
    if detector_type == "count":
        return rng.poisson(hazard)
    waits = rng.standard_exponential(hazard.shape) / np.maximum(hazard, 1e-300)
    if detector_type == "multi":
        return np.asarray((waits < 1) & (waits == waits.min(1, keepdims=True)))
    return np.asarray(waits < 1)
