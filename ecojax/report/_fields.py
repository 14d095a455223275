"""`plot("field")`: a map of each spatial field on the link scale, beside its standard error."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ecojax.fitted._fitted import Fitted
from ecojax.models.terms._predictor import Predictor
from ecojax.plots._maps import Layer, maps

# The cells along the longer side of a map.
_CELLS = 70
# A map leaves out what is further from the data than this share of that side, and than this many
# times the usual distance between locations.
_TOO_FAR, _SPACINGS = 0.05, 5
# With more locations than this, their marks would hide the map.
_MOST_MARKED = 500


def figure(result: Fitted, title: str) -> Figure:
    """A row of two maps for each field. They must share their coordinates."""
    fields = result.problem.field_predictors
    names = {tuple(one.variables) for one in fields.values()}
    if len(names) > 1 or len(axes := names.pop()) != 2:
        raise ValueError(
            "One map of the fields needs the same two variables as the coordinates of each. Map "
            f"what predict({next(iter(fields))!r}, newdata) gives."
        )
    layers = {one.effects[0].parameter: _layer(result, one) for one in fields.values()}
    return maps(layers, name="field, on the link scale", x=axes[0], y=axes[1], title=title)


def _layer(result: Fitted, field: Predictor) -> Layer:
    names = list(field.variables)
    points = np.column_stack([one.values for one in field.distinct(names).values()])
    tree, side = KDTree(points), np.ptp(points, axis=0).max()
    reach = max(_TOO_FAR * side, _SPACINGS * np.median(tree.query(points, 2)[0][:, 1]))
    step = side / _CELLS
    x, y = (np.arange(own.min() - step, own.max() + 2 * step, step) for own in points.T)
    cells = np.stack(np.meshgrid(x, y), -1)
    near, values = tree.query(cells)[0] <= reach, np.full((2, len(y), len(x)), np.nan)
    table = result.predict(field.name, pd.DataFrame(cells[near], columns=names))
    values[:, near] = table[["estimate", "se"]].to_numpy().T
    return Layer(x, y, values, points if len(points) <= _MOST_MARKED else None)
