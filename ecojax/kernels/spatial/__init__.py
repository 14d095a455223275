"""Spatial capture-recapture: hazards of detection, and their sums over a mask."""
