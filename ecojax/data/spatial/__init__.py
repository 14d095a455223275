"""Coordinates of detectors and sites, and the masks of spatial capture-recapture."""
