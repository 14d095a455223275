"""What the code that works from a fit of spatial capture-recapture needs of its family."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.data.readers.spatial._masks import Masks
from ecojax.data.spatial._mask import Mask
from ecojax.kernels.spatial._hazards import log_hazard
from ecojax.models._family import Family, LinkValues


class Detection(NamedTuple):
    """The links of the detection function in some cells, and the detectors' effort there."""

    level: np.ndarray
    sigma: np.ndarray
    shape: np.ndarray
    effort: np.ndarray


class DetectorFamily(Family):
    """A family of detectors, with a mask for each session."""

    data: SpatialCaptures
    #: Whether density is a parameter. If not, the likelihood is conditional on the catch.
    full: bool
    #: The name of the parameter that is the height of the detection function.
    level: str
    detection_function: str
    area_unit: str
    #: The covariate that names the classes, or "mixture", and their labels. Without any, None.
    class_name: str | None
    class_labels: tuple[Any, ...]
    #: The class of each counted row, or -1.
    known: np.ndarray
    mask_set: Masks
    #: The mask of each session.
    masks: list[Mask]
    #: The number of animals caught in each session.
    seen: np.ndarray
    #: In a replicate of the study, how many of its animals have each counted row's covariates.
    copies: Array | None = None

    @cached_property
    @abstractmethod
    def area(self) -> np.ndarray:
        """By session and point, that of its cell in the `area_unit`, and 0 after the mask's end."""

    @abstractmethod
    def design_of(self, session: np.ndarray, known: np.ndarray) -> dict[str, np.ndarray]:
        """The part of `design` that is by row, for any animals under the full likelihood."""

    @abstractmethod
    def by_cell(self, links: Mapping[str, Any], **design: Any) -> dict[str, Any]:
        """The links of detection by row, occasion, class, `seen_before` and detector."""

    @abstractmethod
    def surfaces(self, links: LinkValues, **design: Any) -> Any:
        """For each row, the `log_animals` at each point, `log_shares` and `exposure`."""

    def kinds(self) -> dict[str, np.ndarray]:
        """The `design` of the kinds of animal that make up the population, with no known class.

        They are the sessions, or under the conditional likelihood the animals that were caught.
        """
        design = self.design()
        if self.full:
            sessions = np.arange(len(self.seen))
            return design | self.design_of(sessions, np.full(len(sessions), -1))
        return design | {"known": np.full(len(self.known), -1)}

    def detection_of(self, links: Mapping[str, np.ndarray]) -> list[Detection]:
        """That of each of the `kinds`, by occasion, class, `seen_before` and detector."""
        design = self.kinds()
        cells = self.by_cell(links, **design)
        parts = [np.asarray(cells[k]) for k in (self.level, "sigma")]
        parts.append(np.asarray(cells.get("shape", 0 * parts[1])))
        effort = self.data._effort[:, :, None, None]
        found = []
        for row, session in enumerate(design["session"]):
            *own, used = np.broadcast_arrays(*(part[row] for part in parts), effort[session])
            found.append(Detection(own[0], own[1], own[2], used))
        return found

    def hazard(self, distance: np.ndarray, cells: Detection) -> np.ndarray:
        """At the distances to the detectors, which are the last axis."""
        form = self.detection_function, self.level == "detection"
        with np.errstate(all="ignore"):
            unit = np.exp(log_hazard(np, distance, cells.level, cells.sigma, cells.shape, *form))
            return np.where(cells.effort > 0, cells.effort * unit, 0)

    def shares_of(self, links: Mapping[str, np.ndarray]) -> np.ndarray:
        """By session, the share of each class in the population."""
        logits = links["membership"][0] if "membership" in links else np.zeros((1, 1))
        weights = np.exp(logits - logits.max(1, keepdims=True))
        shares = weights / weights.sum(1, keepdims=True)
        return np.broadcast_to(shares, (len(self.seen), shares.shape[1]))

    @property
    def session_index(self) -> pd.Index:
        return pd.Index(self.data.sessions, name="session")
