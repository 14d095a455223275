"""Goodness of fit by simulation, and residuals."""
