"""Files as they are typed in the field, whose first rows and names are easily mistaken."""

import io

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from ecojax.data import read_captures, read_surveys

Y = [[1, 0, 1], [0, 1, 1], [1, 1, 0]]
ROWS = "1,0,1\n0,1,1\n1,1,0\n"
LOG = "a,{0}\na,{2}\nb,{1}\nb,{2}\nc,{0}\nc,{1}\n"


def captures(text, **options):
    return read_captures(io.StringIO(text), **options)


def surveys(text, **options):
    return read_surveys(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "Dippers 1981\n101\n011\n110",
        "2024 field season\nch\n101\n011\n110",
        "Dippers, Lozere, 1981\nch,sex\n101,F\n011,M\n110,F",
        "Dipper study 1981\n" + ROWS.replace(",", " "),
        "Dippers\n101;F\n011;M\n110;F",
        "Study,of,dippers\nRING,ENC,SEX\nA001,101,F\nA002,011,M\nA003,110,F",
        "ch,sex\n101,F,\n011,M,\n110,F,",
        "y1,y2,y3\n" + ROWS.replace("1", "Y").replace("0", "N"),
        "81,82,83\n" + ROWS,
        "y98,y99,y00\n" + ROWS,
        "id,year,enc\na,2001,101\nb,2002,011\nc,2001,110",
        "tag_no,capture_year\n" + LOG.format(2001, 2002, 2003),
        "id,occasion\n" + LOG.format("T9", "T10", "T11"),
        "id,date\n" + LOG.format(20200531, 20200601, 20200602),
    ],
)
def test_typed_captures(text):
    assert_array_equal(captures(text).y, Y)


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ("ch\n1-1\n011", [[1, nan, 1], [0, 1, 1]]),
        ("ch\nA0B\n0ba\nCA.", [[1, 0, 2], [0, 2, 1], [3, 1, nan]]),
        ("BBC\nA0A\n0AA", [[2, 2, 3], [1, 0, 1], [0, 1, 1]]),
        ("Site,Lozere,,,\n1,1,0,1,0\n0,1,1,0,1", [[1, 1, 0, 1, 0], [0, 1, 1, 0, 1]]),
    ],
)
def test_the_first_record_is_kept_whole(text, y):
    assert_array_equal(captures(text).y, y)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("1O10,F\n1010,M\n0110,F", {}, "line 1.*letter among digits"),
        ("id,1,2,4\na,1,0,1\nb,0,1,1", {}, "intervals="),
        ("id,year,wet,dry,cold\na,1,1,0,1\nb,2,0,1,0", {}, "history="),
        ("vole,trip\na,2001\nb,2002", {"history": ["vole", "trip"]}, "not a code"),
    ],
)
def test_typed_faults(text, options, words):
    with pytest.raises(ValueError, match=words):
        captures(text, **options)


def test_groups_name_a_tables_columns():
    birds = captures("ch,f,m\n101,0,1\n011,1,0", groups={"sex": ["M", "F"]})
    assert birds.covariates["sex"].tolist() == ["M", "F"]


def test_rows_that_start_with_a_hash_are_reported():
    assert "start with #" in repr(captures("ch,sex\n101,F\n# 011,M\n110,F"))


@pytest.mark.parametrize(
    ("text", "seasons"),
    [
        ("y991,y992,y001,y002\n1,2,3,4", 2),
        ("y.1.2001,y.2.2001,y.1.2002,y.2.2002\n1,2,3,4", None),
        ("y_s1_v1,y_s1_v2,y_s2_v1,y_s2_v2\n1,2,3,4", None),
        ("site,visit,y\nA,3,3\nA,1,1\nA,2,2\nA,4,4", 2),
        ("site,season,rep,y\nA,1,2,2\nA,1,1,1\nA,2,1,3\nA,2,2,4", None),
        ("H: H: H: H: S:\n1 2 3 4 1", [2, 2]),
    ],
)
def test_typed_seasons(text, seasons):
    assert surveys(text, seasons=seasons).y.tolist() == [[[1, 2], [3, 4]]]


def test_a_season_without_columns_is_refused():
    text = "y.2001.1,y.2002.1,y.2004.1\n1,0,1"
    with pytest.raises(ValueError, match=r"seasons=\[1, 1, 1\]"):
        surveys(text)
    assert surveys(text, seasons=[1, 1, 1]).seasons == (2001, 2002, 2004)


def test_scattered_numbers_are_not_visits():
    assert list(surveys("y1,y2,bio1,bio12\n1,0,3,4").covariates) == ["bio1", "bio12"]
