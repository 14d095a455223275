"""Records as arrays and data frames. Nothing here imports JAX."""

from ecojax.data._pool import pool

__all__ = ["pool"]
