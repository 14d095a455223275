"""A log-likelihood as a sum over blocks of rows."""
