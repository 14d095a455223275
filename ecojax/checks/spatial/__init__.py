"""The locations of a model's rows, and the spatial autocorrelation of its residuals."""
