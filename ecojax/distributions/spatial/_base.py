"""What the distributions of records over occasions and detectors share."""

import numpy as np

from ecojax.distributions.base._checks import Index, Inspection, first_true, place, subscript
from ecojax.distributions.spatial._goodness import SpatialGoodness
from ecojax.kernels._types import Values


class SpatialDistribution(SpatialGoodness):
    """A distribution over the records that have a detection. Its kernel is a `SpatialKernel`."""

    _given_capture = True
    _why_nan = "because an argument is invalid, or no animal on the mask could be detected"

    @property
    def detector_type(self) -> str:
        """One of "multi", "proximity" and "count"."""
        return str(dict(self._settings)["detector_type"])

    @property
    def _largest_code(self) -> float:
        return np.inf if self.detector_type == "count" else 1

    @property
    def _codes(self) -> str:
        if self.detector_type == "count":
            return "a count of detections"
        return f"0 or 1 for detector_type='{self.detector_type}'"

    def _inspect(self, y: Values, mask: Values | None = None) -> Inspection:
        """Without a design, the gaps in the records are not surveyed."""
        found = super()._inspect(y, mask)
        if "surveyed" not in self._arrays:
            found.surveyed = found.counted
        return found

    def _check_possible(self, inspection: Inspection) -> None:
        caught = inspection.counted & (inspection.y > 0)
        never = inspection.counted.any((-2, -1)) & ~caught.any((-2, -1))
        if (row := first_true(never)) is not None:
            raise inspection.error(
                f"the record {subscript('y', row)} has no detection, but the distribution is that "
                "of the animals that were detected. Leave out such rows: there is no augmentation."
            )
        twice = caught & (caught.cumsum(-1) > 1) & (self.detector_type == "multi")
        if (index := first_true(twice)) is not None:
            raise inspection.error(
                f"{inspection.cell(index)}, but the animal was in another trap on that occasion. "
                "Keep one capture, or give detector_type='proximity'."
            )

    def _explain(self, y: Values, row: Index) -> str:
        """A part of a record has no probability of its own here, so no cell is named."""
        row = tuple(map(int, row))
        value = float(np.asarray(self._run("log_prob", np.asarray(y)))[row])
        state = f"no likelihood, {self._why_nan}" if np.isnan(value) else "a likelihood above 0"
        if value == -np.inf:
            state = "a detection that is impossible from every point of the mask"
        return f"SCR: the record {subscript('y', row)}{place(row)} has {state}."
