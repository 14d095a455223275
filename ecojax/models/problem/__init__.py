"""A model of either kind as the fitters and the checks see it."""
