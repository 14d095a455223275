"""What it takes to make a result again."""

import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import numpyro

from ecojax import __version__


def versions() -> dict[str, str]:
    found = {"JAX": jax.__version__, "NumPyro": numpyro.__version__, "optax": _optax_version()}
    found |= {"NumPy": np.__version__, "Python": platform.python_version()}
    return {"ecojax": __version__, **found}


@cache
def _optax_version() -> str:
    """Without importing it, which a fit on the CPU has no need to do."""
    return version("optax")


def origin(seed: int) -> dict[str, Any]:
    return {"seed": int(seed), "versions": versions()}
