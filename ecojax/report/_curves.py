"""`plot("smooths")`: each smooth on the link scale, as a curve with its band or as a map."""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ecojax.fitted import _smooths
from ecojax.fitted._fitted import Fitted
from ecojax.plots._smooths import SmoothPanel, smooths

_CURVE_POINTS, _MAP_POINTS = 150, 50
# A map leaves out what is further from the data than this share of its longer side.
_TOO_FAR = 0.1
_MOST_PANELS = 24


def figure(result: Fitted, level: float, title: str) -> Figure:
    """A panel for each curve."""
    found, panels = list(_smooths.curves(result.problem)), []
    edf = _smooths.table(result)["edf"]
    for (effect, row, curve), freedom in zip(found[:_MOST_PANELS], edf, strict=False):
        count = _CURVE_POINTS if len(curve.axes) == 1 else _MAP_POINTS
        axes = list(np.linspace(curve.ends[0], curve.ends[1], count).T)
        points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
        table = _smooths.evaluated(result, effect, row, curve.matrix(points), level)
        if len(axes) > 1:
            reach = _TOO_FAR * np.ptp(curve.ends, axis=0).max()
            table[KDTree(curve.knots).query(points)[0] > reach] = np.nan
        link = result.problem.parameters[effect.parameter].grid.link
        panels.append(
            SmoothPanel(
                axes=dict(zip(curve.axes, axes, strict=True)),
                table=table,
                name=f"effect on {effect.parameter} ({link})",
                note=curve.name + ("" if np.isnan(freedom) else f", {freedom:.1f} effective df"),
            )
        )
    if len(found) > _MOST_PANELS:
        title += f"\nThe first {_MOST_PANELS} of {len(found):,} smooths"
    return smooths(panels, title=title)
