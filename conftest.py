"""Settings for the tests and for the examples in docstrings."""

import os
from pathlib import Path

import jax
import pytest

SHARED = Path(__file__).resolve().parent.parent / "shared"

# Compiling takes most of the tests' time. Set XLA_FLAGS to "" to test fully optimised code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference values that lies beside the checkout."""
    if not (SHARED / "reference").is_dir():
        pytest.skip("needs the data and reference values in ../shared, which is absent")
    return SHARED


@pytest.fixture
def strict():
    """Refuse implicit changes of rank and of type. NumPyro itself does not run under this."""
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def pytest_sessionfinish(session):
    """With ECOJAX_NO_SKIPS set, a skipped test fails the run."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("ECOJAX_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, which ECOJAX_NO_SKIPS forbids.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
