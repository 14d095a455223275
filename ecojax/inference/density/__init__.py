"""A NumPyro model and its data as a log density of one unconstrained vector."""
