"""Reading a saved result."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from ecojax.fits._fit import Fit
from ecojax.fits._posterior import Posterior
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.storage._saving import read


def load(
    path: str | os.PathLike[str],
    model: Callable[..., Any] | None = None,
    data: Mapping[str, Any] | None = None,
) -> Fit | Posterior:
    """Read the `Fit` or `Posterior` that `save` wrote. Nothing in the file is run as code.

    A ready model comes back whole. A hand-written one has its estimates or draws and their
    summaries, and needs its function again to decode, simulate or extend.

    Args:
        path: the netCDF file.
        model: the hand-written function. It is refused unless it gives the saved log density.
        data: those of its arguments that a file cannot hold: all but numeric arrays, numbers,
            text, and lists, tuples and dicts of these.
    """
    fitted = read(path, model, data)
    return Fit._of(fitted) if isinstance(fitted, PointEstimate) else Posterior._of(fitted)
