"""Draws in the container of whichever ArviZ is installed."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ecojax.inference._problem import Problem


def convert(
    problem: Problem, draws: Mapping[str, np.ndarray], statistics: Mapping[str, np.ndarray]
) -> Any:
    """An `InferenceData` on ArviZ 0.23, and an `xarray.DataTree` on 1.x."""
    groups = {"posterior": draws, "sample_stats": statistics, "observed_data": problem.records}
    groups = {name: {k: np.array(v) for k, v in g.items()} for name, g in groups.items() if g}
    with warnings.catch_warnings():
        # ArviZ announces its next version, and doubts the axes of very short chains.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        warnings.filterwarnings("ignore", message=".*chains.*draws.*")
        import arviz

        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)
