"""Arrays and frames to matplotlib figures, for the `plot` methods. Nothing here is public."""

from ecojax.plots._draws import densities, traces
from ecojax.plots._estimates import MatrixPanel, Panel, designs, estimates, intervals, richness
from ecojax.plots._records import histories, paths, sites, surveys

__all__ = [
    "MatrixPanel",
    "Panel",
    "densities",
    "designs",
    "estimates",
    "histories",
    "intervals",
    "paths",
    "richness",
    "sites",
    "surveys",
    "traces",
]
