"""Data that stand in for a planned study of detectors, for `study_design`."""

import numpy as np
import pandas as pd

from ecojax.data._frames import as_pandas
from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.models._planned import Plan
from ecojax.models.families.distance._transects import is_positive


def planned_study(plan: Plan) -> SpatialCaptures:
    """The detectors that `data` gave, or a grid of them. Two animals stand in for the catch."""
    if plan.options.get("likelihood", "full") != "full":
        raise ValueError(
            "The conditional likelihood has no density from which to draw a catch. Leave "
            "`likelihood` out, or let `data` give `SpatialCaptures` with the expected animals."
        )
    if "detector_type" not in plan.design:
        raise ValueError("A design for scr needs `detector_type`: 'multi', 'proximity' or 'count'.")
    detectors = _grid(plan) if plan.covariates is None else pd.DataFrame(as_pandas(plan.covariates))
    y = np.zeros((2, plan.size("occasions", 1), len(detectors)))
    y[:, 0, 0] = 1
    return SpatialCaptures(y, detectors, detector_type=plan.design["detector_type"], units="m")


def _grid(plan: Plan) -> pd.DataFrame:
    rows = plan.size("rows", 1)
    if not is_positive(spacing := plan.design.get("detector_spacing", 0)):
        raise ValueError(
            "A design for scr needs `detector_spacing`, in metres, or else `data`, a function that "
            "gives a frame of detectors with their `x` and `y`."
        )
    y, x = np.indices((rows, plan.size("columns", 1, rows))).reshape(2, -1) * spacing
    return pd.DataFrame({"x": x, "y": y})
