"""Arrays and frames to matplotlib figures, for the `plot` methods. Nothing here is public."""

# ruff: noqa: F401

from ecojax.plots._draws import densities, traces
from ecojax.plots._estimates import MatrixPanel, Panel, designs, estimates, intervals, richness
from ecojax.plots._records import histories, paths, sites, surveys
