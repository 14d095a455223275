"""Public files, against the counts that their owners give."""

import numpy as np
import pytest

from ecojax.data import read_captures, read_surveys

CAPTURES = {
    "dipper.csv": (294, 7),
    "dipper.inp": (294, 7),
    "geese.inp": (21_435, 6),
    "geese.txt": (21_435, 6),
    "geese.csv": (500, 6),
    "titis.csv": (1013, 7),
    "titis_with_uncertainty.csv": (1013, 7),
    "calonectris_diomedea.txt": (519, 8),
    "wolf.txt": (87, 8),
    "newt-stopover.txt": (713, 12),
    "roedeer.txt": (556, 29),
    "lr.txt": (935, 19),
    "capsid.inp": (1189, 13),
    "swift.inp": (5600, 5),
    "indcov1.inp": (3499, 8),
    "mssurv.inp": (12_022, 4),
    "MSJS.inp": (7239, 10),
    "robust.inp": (991, 15),
}
FROGS = {"response": "Pcru", "site": "RouteNumStopNum", "visit": "JulianDate"}


@pytest.mark.parametrize(("name", "shape"), CAPTURES.items())
def test_captures(shared, name, shape):
    animals = read_captures(shared / "data" / name)
    assert animals.y.shape == shape
    assert animals.lost.sum() == {"roedeer.txt": 14, "capsid.inp": 7}.get(name, 0)


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("widewt.csv", {}, (237, 3)),
        ("mallard.csv", {}, (239, 3)),
        ("crossbill.csv", {"seasons": 9}, (267, 9, 3)),
        ("hubbard_brook.csv", {"seasons": 9}, (12 * 373, 9, 3)),
        ("hubbard_brook.csv", {"response": ["y.1", "y.2", "y.3"]}, (12 * 373, 3)),
        ("frog2001pcru.csv", FROGS, (130, 3)),
        ("salamander.inp", {}, (39, 5)),
        ("rdsalamander.inp", {"seasons": [48, 31]}, (40, 2, 48)),
    ],
)
def test_surveys(shared, name, options, shape):
    y = read_surveys(shared / "data" / name, **options).y
    assert y.shape == shape
    assert options != FROGS or (~np.isnan(y)).sum() == 337


def test_files_that_need_an_option(shared):
    folder = shared / "data"
    for name, option in (("allgeese.csv", "count="), ("blckduck.inp", "groups=")):
        with pytest.raises(ValueError, match=option):
            read_captures(folder / name)
    geese = read_captures(folder / "allgeese.csv", count=-1)
    assert np.array_equal(geese.y, read_captures(folder / "geese.inp").y)
    assert read_captures(folder / "blckduck.inp", groups=1).covariates.shape == (48, 4)
    assert read_captures(folder / "ld1.inp").covariates["group"].nunique() == 2


def test_the_dippers(shared):
    birds = read_captures(shared / "data" / "dipper.inp", groups={"sex": ["M", "F"]})
    assert birds.covariates["sex"].value_counts().to_dict() == {"M": 141, "F": 153}
    assert birds.m_array()["released"].tolist() == [22, 60, 78, 80, 88, 98]
    assert birds.m_array()["never"].tolist() == [9, 35, 42, 32, 37, 46]
