"""The command line. JAX and pandas load only once a command runs."""

from ecojax.cli._app import main

__all__ = ["main"]
