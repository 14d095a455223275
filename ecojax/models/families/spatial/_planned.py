"""Data that stand in for a planned spatial study, for `study_design`."""

import numbers

import numpy as np

from ecojax.data.kinds._spatial_captures import SpatialCaptures
from ecojax.models._planned import Plan


def planned(plan: Plan) -> SpatialCaptures:
    """A grid of `rows` by `columns` detectors, `detector_spacing` metres apart, and `occasions`.

    The design may also have `sessions` and a `detector_type`. Any covariates are the detectors'.
    """
    rows = plan.size("rows", 1)
    columns, occasions = plan.size("columns", 1, rows), plan.size("occasions", 1)
    sessions, apart = plan.size("sessions", 1, 1), plan.design.get("detector_spacing")
    if not isinstance(apart, numbers.Real) or not 0 < float(apart) < np.inf:
        raise ValueError(
            "A design for scr needs `detector_spacing`, the metres between neighbouring detectors"
            + ("." if apart is None else f", not {apart!r}.")
        )
    north, east = np.indices((rows, columns)).reshape(2, -1) * float(apart)
    covariates = {} if plan.covariates is None else dict(plan.covariates)
    # One animal in each session, caught at two neighbouring detectors, gives sigma its start.
    y = np.zeros((sessions, occasions, rows * columns))
    y[:, 0, 0] = y[:, -1, min(occasions, rows * columns, 2) - 1] = 1
    return SpatialCaptures(
        y,
        {"x": east, "y": north, **covariates},
        detector_type=plan.design.get("detector_type", "proximity"),
        session=np.arange(sessions) + 1,
        units="m",
    )
