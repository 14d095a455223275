"""Long files and frames, which are read a column at a time."""

import io

import numpy as np
import pandas as pd
import pytest

import ecojax as ej

ROWS = 1500
Y = np.c_[np.ones(ROWS, int), np.random.default_rng(0).integers(0, 2, (ROWS, 2))]
MASS = np.arange(ROWS) / 4
LINES = [f'{a},{b},{c},{mass},"ring {mass}"' for (a, b, c), mass in zip(Y, MASS, strict=True)]


def read(lines):
    return ej.read_captures(io.StringIO("\r\n".join(["Some birds", "y1,y2,y3,mass,id", *lines])))


@pytest.mark.parametrize("extra", [[], [""], [",,,,"], ["# wet,,,,"]])
def test_every_record_is_read(extra):
    birds = read([*LINES[:900], *extra, *LINES[900:]])
    np.testing.assert_array_equal(birds.y, Y)
    np.testing.assert_array_equal(birds.covariates["mass"], MASS)
    assert birds.covariates["id"].tolist() == [f"ring {mass}" for mass in MASS]


@pytest.mark.parametrize(
    ("faulty", "message"),
    [
        (["1,0,0,heavy,r"], '"heavy" in column `mass`'),
        (["1,0,0,5", "r,1,0,0,5,r"], "there are 4 cells"),
        (['1,0,"0,5",r'], "there are 4 cells"),
    ],
)
def test_a_fault_far_down_names_its_line(faulty, message):
    with pytest.raises(ValueError, match=f"line 903: {message}"):
        read([*LINES[:900], *faulty, *LINES[900:]])


def test_the_records_share_no_memory_with_their_source():
    y = Y.astype(float)
    frame = pd.DataFrame(np.c_[y, MASS], columns=["y1", "y2", "y3", "mass"])
    from_frame, from_array = ej.read_captures(frame), ej.Captures(y)
    frame.iloc[0], y[0] = 9.0, 9
    assert from_frame.y[0].tolist() == from_array.y[0].tolist() == Y[0].tolist()
    assert from_frame.covariates["mass"][0] == 0
