"""Testing a model and its estimates against the data."""

from ecojax.checks.capture_tests._capture_tests import (
    c_hat,
    cjs_tests,
    multistate_tests,
    signed_tests,
)

__all__ = ["c_hat", "cjs_tests", "multistate_tests", "signed_tests"]
