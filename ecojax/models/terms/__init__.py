"""The parts of one parameter's predictor: its grid, effects, fixed values and priors."""
