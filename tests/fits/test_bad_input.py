"""The checks that a fitter runs on a model's distributions before it compiles."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import ecojax as ej
from ecojax.distributions.base._checks import deferred_checks

nan = np.nan
Y = np.array([[1, 0, 2], [0, 2, 1], [1, nan, 0]])
SEEN = np.minimum(Y, 1)
EMPTY = np.array([[1, 0, 1], [0, 0, 0], [1, 1, 0]])
MOVES = np.array([[0.7, 0.3], [0.1, 0.9]])
WITHOUT_ROW_1 = np.array([True, False, True])


def multistate(**design):
    return ej.Multistate(0.5, MOVES, 0.5, num_occasions=3, **design)


#: Each has its fault in row 1.
RECORDS = {
    "forgotten like": (
        lambda: ej.CJS(0.5, 0.5, num_occasions=3),
        SEEN,
        r"y\[1, 0\] is 0 \(row 1, occasion 0\).*at occasion 1\. Pass like=y",
    ),
    "forgotten like, states": (multistate, Y, r"y\[1, 0\] is 0.*Pass like=y"),
    "no capture": (lambda: ej.CJS(0.5, 0.5, like=EMPTY), EMPTY, r"y\[1\] \(row 1\) has no capture"),
    "no capture, states": (lambda: multistate(like=EMPTY), EMPTY, "has no capture"),
    "no capture, no like": (multistate, EMPTY, "has no capture"),
    "wrong first": (lambda: multistate(first=[0, 0, 0]), Y, r"y\[1, 0\] is 0.*Correct `first`"),
    "late first": (lambda: multistate(first=[0, 3, 0]), Y, r"first\[1\] is 3"),
    "wrong state": (
        lambda: multistate(like=Y, first_state=1),
        Y,
        r"y\[1, 1\] is 2 \(row 1, occasion 1\), but first_state is 1",
    ),
    "code": (
        lambda: ej.Occupancy(0.5, 0.5, like=EMPTY),
        EMPTY - [[0], [1], [0]],
        r"y\[1, 0\] is -1",
    ),
    "above the bounds": (
        lambda: ej.NMixture(2.0, 0.5, bounds=(0, 5), num_visits=1),
        [[5], [6], [0]],
        r"y\[1, 0\] is 6.*bounds=\(0, 5\)",
    ),
}


@pytest.mark.parametrize("fault", RECORDS)
def test_a_fault_in_the_records_is_named_unless_its_row_is_masked(fault):
    build, y, message = RECORDS[fault]
    with deferred_checks():
        distribution = build()
    with pytest.raises(ValueError, match=message):
        distribution._check_records(y)
    distribution._check_records(y, WITHOUT_ROW_1)


def test_a_forgotten_like_is_impossible_in_log_prob():
    value = ej.CJS(0.5, 0.5, num_occasions=3).log_prob(SEEN)
    assert np.isneginf(value).tolist() == [False, True, False]


def test_a_bad_parameter_is_named_unless_its_row_is_masked():
    with deferred_checks():
        distribution = ej.CJS(np.array([[0.5], [nan], [0.5]]), 0.5, like=SEEN)
        assert np.isnan(distribution.log_prob(SEEN)).tolist() == [False, True, False]
    with pytest.raises(ValueError, match=r"survival\[1, 0\] is NaN \(row 1, interval 1\)"):
        distribution._check_parameters(SEEN)
    distribution._check_parameters(SEEN, WITHOUT_ROW_1)


def test_deferring_keeps_the_checks_of_shapes_and_of_other_threads():
    with deferred_checks(), ThreadPoolExecutor(1) as pool:
        with pytest.raises(ValueError, match="shape"):
            ej.CJS([0.5] * 5, 0.5, like=SEEN)
        error = pool.submit(ej.CJS, 1.5, 0.5, like=SEEN).exception()
    assert "survival is 1.5" in str(error)


def test_the_checks_stage_no_computation():
    gaps = np.where(np.isnan(Y), nan, 0.5)

    def check():
        for distribution in (
            ej.Multistate(0.5, MOVES, gaps[..., None], like=Y),
            ej.NMixture(2.0, gaps, like=Y),
        ):
            distribution._check_records(Y)
            distribution._check_parameters(Y)

    assert not jax.make_jaxpr(check)().eqns


@pytest.mark.parametrize(
    ("build", "y", "cell"),
    [
        (
            lambda y: ej.CJS(0.5, [[0.5] * 4, [0.5, 0.5, 0, 0]], like=y),
            [[1, 0, 0, 1, 1], [0, 1, 0, 1, 1]],
            "y[1, 3] is 1 (row 1, occasion 3)",
        ),
        (
            lambda y: ej.DynamicOccupancy(0.5, 0.0, 0.5, 0.5, like=y),
            [[[0, 0], [0, 0]], [[1, 0], [0, 1]]],
            "y[1, 1, 1] is 1 (row 1, season 1, visit 1)",
        ),
        (
            lambda y: ej.NMixture(2.0, 1.0, like=y),
            [[2, 2, 2], [2, 3, 3]],
            "y[1, 1] is 3 (row 1, visit 1)",
        ),
    ],
    ids=["CJS", "DynamicOccupancy", "NMixture"],
)
def test_an_impossible_record_is_traced_to_its_first_impossible_cell(build, y, cell):
    assert f"{cell}, which is impossible" in build(y)._explain(y, (1,))


def test_a_sum_past_its_budget_is_explained():
    distribution = ej.NMixture(1e15, 1e-15, num_visits=3)
    assert "budget of terms" in distribution._explain([[1, 0, 2]], (0,))
