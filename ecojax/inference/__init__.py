"""From any NumPyro model to plain arrays of estimates or draws. Nothing here is public."""

from ecojax.distributions import _imports  # noqa: F401  # It must come before NumPyro's own.
