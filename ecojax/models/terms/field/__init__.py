"""Spatial fields: the term gp(x, y) of a formula."""
