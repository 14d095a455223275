"""Which effect touches which row, against the table that a function is made from."""

import jax
import numpy as np
import pytest

from ecojax.inference.compile._function import trace_function
from ecojax.inference.density import _dependence
from ecojax.inference.density._dependence import SHARED, UNLINKED


@pytest.mark.parametrize("labelled", ["coordinates", "terms"])
def test_sole_labels(labelled):
    rng = np.random.default_rng(0)
    table = rng.random((60, 60)) < 0.025
    labels, point = rng.integers(-2, 19, 60), np.full(60, 0.3)
    with jax.enable_x64(True):
        terms = trace_function(lambda x, table: table @ x**2, point, table.astype(float))
        if labelled == "terms":
            links, table = _dependence.to_coordinates(terms, point[None]), table.T
        else:
            links = _dependence.to_terms(terms, point)
        found = _dependence.sole_labels(links, labels)
    linked = [set(labels[row]) - {UNLINKED} for row in table]
    expected = [SHARED if len(own) > 1 else min(own, default=UNLINKED) for own in linked]
    assert found.tolist() == expected and {SHARED, UNLINKED} < set(expected)
