"""Captures and Surveys, built from arrays."""

import json

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from ecojax.data import Captures, Surveys

Y = [[1, 0, 2, 0], [0, 1, 0, 0]]


def test_counts_expand_in_order_and_losses_end_a_record():
    birds = Captures(Y, counts=[-1, 2], covariates={"sex": ["M", "F"], "rain": [1, 2, 3, 4]})
    assert_array_equal(birds.y, [[1, 0, 2, nan], Y[1], Y[1]])
    assert birds.lost.tolist() == [True, False, False]
    assert birds.covariates.to_dict("list") == {"sex": ["M", "F", "F"]}
    assert birds.covariate("rain").tolist() == [[1, 2, 3, 4]]
    assert "lost on capture  1 animal" in repr(birds)


def test_fractional_counts_have_an_m_array_but_no_y():
    birds = Captures(Y, counts=[1.5, 2])
    assert birds.m_array().to_numpy().tolist() == [
        [1.5, 0, 1.5, 0, 0],
        [2, 0, 0, 0, 2],
        [1.5, 0, 0, 0, 1.5],
    ]
    with pytest.raises(ValueError, match="fractional"):
        _ = birds.y


def test_a_lost_animal_is_not_released():
    table = Captures(Y, lost=[True, False]).m_array(by_state=True)
    assert table.loc[(1, 1), (3, 2)] == 1
    assert table["released"].tolist() == [1, 0, 1, 0, 0, 0]


def test_added_covariates_follow_the_rows_of_y():
    birds = Captures(Y, counts=[3, 2])
    heavier = birds.with_covariates(mass=[5, 6, 7, 8, 9], flood=[0, 1, 0])
    assert heavier.covariates["mass"].tolist() == [5, 6, 7, 8, 9]
    assert heavier.covariate("flood").shape == (1, 3)
    assert birds.covariate_names == ()


def test_seasons_split_records_and_covariates_alike():
    sites = Surveys([[0, 1, 2]] * 4, seasons=[1, 2], covariates={"wind": [7, 8, 9]})
    assert_array_equal(sites.y[0], [[0, nan], [1, 2]])
    assert_array_equal(sites.covariate("wind"), [[[7, nan], [8, 9]]])


@pytest.mark.parametrize(
    "data",
    [
        Captures(Y, counts=[-1, 2.5], states=["A", "B"], intervals=[1, 2, 3], initial_age=1),
        Surveys(Y, seasons=2, covariates={"wet": [[True], [False]], "z": [[1, 2, 3, nan]]}),
    ],
)
def test_packing_is_exact(data):
    meta, arrays = data._pack()
    again = type(data)._unpack(json.loads(json.dumps(meta)), arrays)
    assert repr(again) == repr(data)
    np.testing.assert_equal(again._pack(), (meta, arrays))


@pytest.mark.parametrize(
    ("kind", "y", "options", "words"),
    [
        (Captures, [1, 0], {}, "shape"),
        (Captures, [[1, 0], [1]], {}, "one length"),
        (Captures, [[1, 0], [1, 0.5]], {}, "row 1: 0.5"),
        (Captures, Y, {"states": ["A"]}, "states"),
        (Captures, Y, {"occasions": [2001, 2002, 2004, 2005]}, r"intervals=\[1, 2, 1\]"),
        (Captures, Y, {"intervals": [1, 1]}, "3 `intervals`"),
        (Captures, Y, {"initial_age": "age"}, "initial_age"),
        (Captures, [[1, 0], [1, 1]], {"covariates": {"x": [1, 2]}}, "two things"),
        (Captures, [[0, 0]], {"counts": -1}, "never caught"),
        (Surveys, Y, {"seasons": 3}, "divides 4"),
        (Surveys, Y, {"counts": [1, -1]}, "negative"),
        (Surveys, Y, {"covariates": {"x": [1, 2, 3]}}, "does not fit"),
    ],
)
def test_bad_arrays_are_refused(kind, y, options, words):
    with pytest.raises(ValueError, match=words):
        kind(y, **options)
