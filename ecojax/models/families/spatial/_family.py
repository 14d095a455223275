"""The family of spatial capture-recapture, whose animals' centres are summed over a mask.

Each row's likelihood is the chance of its record given that the animal was detected, which is all
of the conditional likelihood. The Poisson number of animals detected, which belongs to no row,
makes it the full one. All rows share the links, and pick their own by their `design`.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln as traced_gammaln
from scipy.special import gammaln, logit

from ecojax._units import SQUARE_METRES
from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.data.kinds._spatial_captures import DETECTOR_TYPES, SpatialCaptures
from ecojax.data.readers.spatial._masks import Masks
from ecojax.distributions.spatial._scr import ProfileSCR
from ecojax.kernels.spatial._animals import Animals
from ecojax.kernels.spatial._hazards import LOG_ZERO, Form
from ecojax.kernels.spatial._kernels import split_effort
from ecojax.models._family import LinkValues, WholeLikelihood
from ecojax.models.families.capture._state_augmentation import label_switching
from ecojax.models.families.spatial import _starts, _variables
from ecojax.models.families.spatial._likelihood import SpatialLikelihood
from ecojax.models.families.spatial._profiles import DESIGN, ProfileTable, of_sessions
from ecojax.models.families.spatial._results import SpatialResults
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor


class Surfaces(NamedTuple):
    """What some rows' animals would face at each point of the mask."""

    #: (rows, points): the log of density times the cell's area, or of the area if there is none.
    log_animals: Array
    #: (rows, classes).
    log_shares: Array
    #: (rows, classes, points): the total hazard of an animal that is never caught.
    exposure: Array


class SpatialFamily(SpatialResults):
    """Its settings are the options of `scr`, with the `masks` and the variables that are `used`."""

    name = "scr"
    title = "Spatial capture-recapture"
    unit, row = "animal", "individual"
    reserved = (*DESIGN, "mixture")
    data: SpatialCaptures

    def __init__(self, data: SpatialCaptures, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.full: bool = settings["likelihood"] == "full"
        #: The name of the parameter at distance 0: "detection" or "hazard".
        self.level: str = settings["level"]
        self.detection_function: str = settings["detection_function"]
        self.distance_unit, self.area_unit = data.units, settings["area_unit"]
        self.mask_set: Masks = settings["masks"]
        #: The mask of each session.
        self.masks = [self.mask_set.masks[place] for place in self.mask_set.of_session]
        self.detectors, self.effort, self.session = data._xy, data._effort, data._session
        #: The variable of the classes, their labels, and each row's position among those or -1.
        self.class_name, self.class_labels, self.known = _variables.classes_of(data, settings)
        self.num_classes = max(len(self.class_labels), 1)
        #: The number of animals detected in each session.
        self.seen = np.bincount(self.session, data._counts, len(data.sessions))
        self.largest_code = np.inf if data.detector_type == "count" else 1
        self.global_site = "number_seen" if self.full else ""  # type: ignore[misc]
        self.variant = self.detection_function.replace("_", "-")
        self.variant += "" if self.full else ", conditional likelihood"
        self.layout = "scr", self.class_name, self.num_classes

    @property
    def form(self) -> Hashable:
        return self.full, self.level, tuple(self._kernel_settings.items())

    @cached_property
    def points(self) -> np.ndarray:
        """By session, the points of its mask. A shorter mask repeats its last, with no `area`."""
        return self._stacked([mask.points for mask in self.masks])

    @cached_property
    def area(self) -> np.ndarray:
        """By session and point, that of the cell, in the `area_unit`."""
        sizes = np.array([[len(mask)] for mask in self.masks])
        cells = np.array([[mask.spacing**2] for mask in self.masks]) * self._square_unit
        return np.asarray(cells * (np.arange(sizes.max()) < sizes))

    @property
    def _square_unit(self) -> float:
        """The area of a square unit of the coordinates."""
        return float(self.data._metres**2 / SQUARE_METRES[self.area_unit])

    def _stacked(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Arrays along the points of masks, as one."""
        places = np.arange(max(map(len, self.masks)))
        return np.stack([array.take(places, 0, mode="clip") for array in arrays])

    @property
    def _distinct_masks(self) -> slice:
        """The sessions whose masks stand for those of all."""
        return slice(1 if len(self.mask_set.masks) == 1 else None)

    @cached_property
    def _by_usage(self) -> bool:
        """Whether it pays to keep effort out of the profiles, at a second product of matrices."""
        if self.data.detector_type == "multi":
            return False
        parts = self.effort, split_effort(np, self.effort, self.data.detector_type)[1]
        whole, left = (len(distinct_rows([part[self.effort.any(2)]])[0]) for part in parts)
        return whole > 2 * left

    @property
    def _kernel_settings(self) -> dict[str, Any]:
        return {
            "detector_type": self.data.detector_type,
            "detection_function": self.detection_function,
            "by_usage": self._by_usage,
            "num_profiles": len(self._profiles),
        }

    @property
    def _classes(self) -> dict[str, Covariate]:
        labelled = Covariate(np.arange(self.num_classes, dtype=float), self.class_labels)
        return {} if self.class_name is None else {self.class_name: labelled}

    @cached_property
    def _profiles(self) -> ProfileTable:
        effort = self.effort
        if self._by_usage:
            effort = split_effort(np, effort, self.data.detector_type)[1]
        used, masks = self.settings["used"]["detection"], self.mask_set.of_session
        return ProfileTable(self.data, used, effort, masks, self._classes, by_animal=not self.full)

    @cached_property
    def _log_multinomial(self) -> np.ndarray:
        """Each row's share of its session's log n! / (n_1! n_2! ...), over the distinct records."""
        data = self.data
        kind = distinct_rows([self.session, data._y.reshape(len(data._y), -1)])[1]
        alike, seen = (np.bincount(key, data._counts)[key] for key in (kind, self.session))
        return np.asarray(gammaln(seen + 1) / seen - gammaln(alike + 1) / alike)

    @cached_property
    def constant(self) -> np.ndarray:
        """The log of each session's multinomial coefficient."""
        return np.bincount(self.session, self.data._counts * self._log_multinomial, len(self.seen))

    def check(self) -> None:
        if self.data._processes > 1:
            raise ValueError("scr needs all the animals in one process. Give each all the data.")
        _variables.check_used(self.data, self.settings["used"], self.class_name, full=self.full)

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """The default priors are centred by the design, so that units do not matter."""
        if self.full and np.isnan(y).all((1, 2)).any():
            raise ValueError(
                f"{self.data._source}: the full likelihood counts the animals, so it cannot drop "
                "any. Use likelihood='conditional' for every model of the set."
            )
        grid, scale = self._profiles.grid("log", y), _starts.design_scale(self.data, self.masks[0])
        usual_effort = np.median(self.effort[self.effort > 0])
        grids = {
            "detection": replace(grid, link="logit"),
            "hazard": replace(grid, typical=_rounded_log(0.1 / usual_effort), typical_sd=2.5),
            "sigma": replace(grid, typical=_rounded_log(scale), typical_sd=2.0),
            "shape": replace(grid, typical=_rounded_log(_starts.USUAL_SHAPE), typical_sd=1.0),
        }
        if self.full:
            grids["density"] = self._density_grid(len(y))
        if self.class_name is not None:
            grids["membership"] = self._membership_grid(len(y))
        return grids

    def _by_session(self) -> tuple[dict[str, Callable[[], Covariate]], ...]:
        """The variables of the design and the covariates that have one value for a session."""
        covariates = {k: v for k, v in self.data._design.items() if v.by_row}
        return tuple(
            {name: partial(one.reshaped, (1, -1, 1)) for name, one in variables.items()}
            for variables in (of_sessions(self.data), covariates)
        )

    def _density_grid(self, rows: int) -> Grid:
        """Its axes are the sessions and the points, each of length 1 unless the formula varies."""
        masks, (design, covariates) = self.masks[self._distinct_masks], self._by_session()

        def of_mask(name: str) -> Covariate:
            values = self._stacked([mask.covariates[name].values for mask in masks])
            return Covariate(values[None], masks[0].covariates[name].levels)

        points = self.points[None, self._distinct_masks]
        covariates |= {name: partial(of_mask, name) for name in masks[0].covariates}
        covariates |= {name: partial(Covariate, points[..., i]) for i, name in enumerate("xy")}
        shape = _variables.shape_of(self.settings["used"]["density"], design | covariates)
        cells = (self.area > 0)[: shape[1], : shape[2]]
        return Grid(
            "log",
            np.broadcast_to(cells, (rows, *cells.shape)),
            design,
            lambda _: None,
            "point of the mask",
            typical=_rounded_log(100 / np.median(self.area.sum(1))),
            covariates=covariates,
        )

    def _membership_grid(self, rows: int) -> Grid:
        assert self.class_name is not None
        design, covariates = self._by_session()
        design |= {k: partial(v.reshaped, (1, 1, -1)) for k, v in self._classes.items()}
        sessions = _variables.shape_of(self.settings["used"]["membership"], design | covariates)[1]
        return Grid(
            "multinomial logit",
            np.ones((rows, sessions, self.num_classes), bool),
            design,
            lambda _: None,
            "session",
            choice=Choice.against_first(self.class_name, self.num_classes),
            covariates=covariates,
        )

    def design_of(self, session: np.ndarray, known: np.ndarray | int) -> dict[str, np.ndarray]:
        """The part of `design` that differs by row, for any animals under the full likelihood."""
        known = np.broadcast_to(known, session.shape)
        return {"session": session, "known": known, "profile": self._profiles.index[session]}

    def design(self) -> dict[str, np.ndarray]:
        """Coordinates are taken from the first detector, since float32 has too few digits."""
        own = {"session": self.session, "known": self.known, "profile": self._profiles.index}
        own = self.design_of(self.session, self.known) if self.full else own
        shared = {
            "effort": self.effort,
            "detectors": self.detectors - self.detectors[0],
            "points": self.points[self._distinct_masks] - self.detectors[0],
            "area": self.area[self._distinct_masks],
        }
        own |= {} if self.full else {"constant": self._log_multinomial}
        return own | {name: array[None] for name, array in shared.items()}

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> ProfileSCR:
        return ProfileSCR({**links, **design}, self._kernel_settings)

    def _animals(self, links: LinkValues, arrays: Mapping[str, Any]) -> Animals:
        arrays = {name: jnp.asarray(array) for name, array in {**links, **arrays}.items()}
        return ProfileSCR._kernel.animals(arrays, **self._kernel_settings)

    def global_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
        if not self.full:
            return None
        sessions = np.arange(len(self.seen))
        totals = {"seen": self.seen, "constant": self.constant}
        return 0 * sessions, self.design_of(sessions, -1) | totals

    def global_log_prob(self, links: LinkValues, **arrays: Array) -> Array:
        """Each session's Poisson term for the number seen, with its multinomial coefficient."""
        seen, expected = arrays["seen"], self._animals(links, arrays).expected_animals()
        logs = seen * jnp.log(jnp.where(seen > 0, expected, 1))
        return logs - expected - traced_gammaln(seen + 1) + arrays["constant"]

    def whole_likelihood(self) -> WholeLikelihood:
        form = Form(self.data.detector_type, self.detection_function, self.level == "detection")
        groups = self.global_rows()
        return partial(SpatialLikelihood, form, self._by_usage, groups and groups[1])

    def surfaces(self, links: LinkValues, **design: Array) -> Surfaces:
        """For the real rows or for the `global_rows`, from their links and their design."""
        animals = self._animals(links, design)
        logs, exposure = animals.surfaces(animals.never_caught)
        logs = jnp.broadcast_to(logs[:, 0], exposure.shape[::2])
        shares = jnp.broadcast_to(animals.log_shares, exposure.shape[:2])
        return Surfaces(jnp.where(logs < LOG_ZERO / 2, -jnp.inf, logs), shares, exposure)

    def by_cell(self, links: Mapping[str, Any], **design: Any) -> dict[str, Any]:
        """The links of detection by row, occasion, class, being caught before, and detector."""
        names = (name for name in (self.level, "sigma", "shape") if name in links)
        return {k: links[k][0][design["profile"].clip(0) % links[k].shape[1]] for k in names}

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """The classes of a mixture start apart, the first lowest."""
        guess = _starts.guess(self.data, self.masks, self.detection_function)
        links = {
            "density": guess.density - np.log(self._square_unit),
            "detection": logit(min(-np.expm1(-np.exp(guess.hazard)), 0.9)),
            "hazard": guess.hazard,
            "sigma": guess.sigma,
            "shape": np.log(_starts.USUAL_SHAPE),
        }

        def start(link: float, cells: Mapping[str, Covariate]) -> np.ndarray | float:
            if "mixture" not in cells:
                return link
            return (
                link + np.linspace(-0.4, 0.4, self.num_classes)[cells["mixture"].values.astype(int)]
            )

        return {name: partial(start, link) for name, link in links.items() if name in predictors}

    def hint(self, parameter: str, variable: str) -> str:
        if variable in ("session", "Session"):
            return "The data have one session. Name their column with the reader's `session=`."
        return ""

    def comparable(self) -> dict[str, object]:
        return {
            "likelihood": "full" if self.full else "conditional on a detection",
            "detector_type": self.data.detector_type,
            "classes": self.settings["classes"],
        }

    def label_switching(
        self, predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]
    ) -> list[str]:
        return label_switching(predictors, draws)

    def shows_state(self, y: np.ndarray) -> None:
        return None

    def to_simulate(self, y: np.ndarray, predictors: Mapping[str, Predictor]) -> np.ndarray:
        """No animal dies in a simulation."""
        kept = ~np.isnan(y).all((1, 2), keepdims=True)
        return np.where(kept & (self.effort > 0)[self.session], np.nan_to_num(y), np.nan)

    def describe(self) -> list[str]:
        masks, unit = self.mask_set, self.distance_unit
        sizes = " to ".join(
            f"{n:,}" for n in sorted({f(map(len, masks.masks)) for f in (min, max)})
        )
        spacings = " or ".join(dict.fromkeys(f"{mask.spacing:.4g}" for mask in masks.masks))
        buffer = "" if masks.buffer is None else f", within {masks.buffer:g} {unit} of a detector"
        return [
            f"  {DETECTOR_TYPES[self.data.detector_type]}; sigma in {unit}, density per "
            f"{self.area_unit}",
            f"  mask of {sizes} points, {spacings} {unit} apart{buffer}",
        ]


def _rounded_log(value: float) -> float:
    """For a prior that is short to print."""
    return round(float(np.log(value)), 2) + 0.0
