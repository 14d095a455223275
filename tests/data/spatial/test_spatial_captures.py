"""`SpatialCaptures` from arrays: its gaps, its covariates, its printout and its saved form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ecojax as ej
from ecojax.storage._netcdf import is_plain

TRAPS = {"detector": ["A", "B"], "x": [0, 30], "y": [0, 0], "cover": [0.2, 0.8]}
Y = np.zeros((3, 4, 2))
Y[0, 0, 0] = Y[1, 1, 1] = Y[2, 0, 1] = Y[2, 2, 0] = 1


def study(y=Y, detectors=TRAPS, **changes):
    options = {
        "detector_type": "multi",
        "session": [1, 1, 4],
        "sessions": [1, 2, 3, 4, 5],
        "died": [0, 1, 0],
        "covariates": {"animal": ["a", "b", "a"], "sex": ["F", None, "F"]},
    }
    return ej.SpatialCaptures(y, detectors, **options | changes)


def test_the_records_have_gaps_where_nothing_could_be_recorded():
    effort = np.ones((5, 4, 2))
    effort[3, 3], effort[0, 0, 1] = 0, 0
    data = study(effort=effort)
    gaps = [(0, 0, 1), (1, 0, 1), (1, 2, 0), (1, 2, 1), (1, 3, 0), (1, 3, 1), (2, 3, 0), (2, 3, 1)]
    assert list(map(tuple, np.argwhere(np.isnan(data.y)))) == gaps
    assert data.num_occasions == (4, 4, 4, 3, 4)
    np.testing.assert_array_equal(study(data.y, data.detectors).effort, effort)


def test_a_death_turns_no_detector_off():
    y = [[[1, 0], [np.nan, np.nan]]]
    assert ej.SpatialCaptures(y, TRAPS, detector_type="multi", died=[1]).effort.all()


def test_many_detectors_and_occasions_are_within_the_limits():
    y = np.zeros((1, 120, 100))
    y[0, 0, 0] = 1
    places = np.arange(200).reshape(100, 2)
    assert ej.SpatialCaptures(y, places, detector_type="proximity").y.shape == (1, 120, 100)


BAIT = {"detector": list("BABABABA"), "occasion": [4, 4, 3, 3, 2, 2, 1, 1], "new": range(8)}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"animal": ["b", "a"], "new": [3, 4]}, [[[4]], [[3]], [[4]]]),
        ({"animal": list("aab"), "session": [4, 1, 1], "new": [1, 2, 3]}, [[[2]], [[3]], [[1]]]),
        (pd.DataFrame({"new": [7, 8, 9]}), [[[7]], [[8]], [[9]]]),
        ({"session": [5, 4, 3, 2, 1], "new": [1, 2, 3, 4, 5]}, [[[5]], [[5]], [[2]]]),
        ({"new": [1, 2, 3, 4, 5]}, [[[1]], [[1]], [[4]]]),
        ({"new": [1, 2, 3, 4]}, [[[1], [2], [3], [4]]]),
        ({"trap": ["B", "A"], "x": [30, 0], "new": [1, 2]}, [[[2, 1]]]),
        ({"new": pd.Series([1, 2], pd.Index(["B", "A"], name="detector"))}, [[[2, 1]]]),
        ({"new": xr.DataArray([1, 2], {"detector": ["B", "A"]})}, [[[2, 1]]]),
        (pd.DataFrame(BAIT), [[[7, 6], [5, 4], [3, 2], [1, 0]]]),
    ],
)
def test_covariates_are_joined_by_key_or_by_shape(given, expected):
    data = study()
    assert data.with_covariates(given).covariate("new").tolist() == expected
    assert "new" not in data.covariate_names


def test_a_session_without_animals_keeps_its_covariates_when_saved():
    data = study(units="km").with_covariates(rain=[1, 2, 3, 4, 5])
    assert is_plain(data._pack()[0])
    again = ej.SpatialCaptures._unpack(*data._pack())
    assert again._design["rain"].values.ravel().tolist() == [1, 2, 3, 4, 5]
    assert "sex" not in again._design and repr(again) == repr(data)
    np.testing.assert_array_equal(again.y, data.y)
    pd.testing.assert_frame_equal(again.detectors, data.detectors)
    pd.testing.assert_frame_equal(again.covariates, data.covariates)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"session": [1, 4], "new": [1, 2]}, "no row for session 2; session 3"),
        ({"detector": list("ABB"), "new": [1, 2, 3]}, "conflicting rows for detector B"),
        ({"detector": list("AB"), "x": [1, 2]}, "differs from that coordinate"),
        ({"new": np.zeros(7)}, "does not fit"),
    ],
)
def test_a_covariate_that_does_not_fit_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        study().with_covariates(given)


def test_an_array_that_fits_animals_and_sessions_is_refused():
    with pytest.raises(ValueError, match="by animal or by session"):
        study(sessions=[1, 2, 4], covariates=None).with_covariates(new=[1, 2, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[0]}, "needs the axes"),
        ({"y": Y * [[[1]], [[0]], [[1]]]}, "row 1: the animal was never detected"),
        ({"y": 2 * Y}, "row 0: .* more than once at detector A on occasion 1 of session 1"),
        ({"y": np.maximum(Y, Y[..., ::-1])}, "in another trap"),
        ({"y": np.where(Y, 1, np.nan), "effort": 1}, "the record has a gap"),
        ({"y": -Y}, "not a whole number"),
        ({"effort": [1, 0]}, "row 1: .* detector B on occasion 2 of session 1, which was off"),
        ({"effort": np.ones((2, 4))}, "`effort` has shape"),
        ({"effort": [1, np.nan]}, "must be a number from 0 up"),
        ({"effort": np.array([1, 0, 1, 1, 1])[:, None, None]}, "no detector was used in session 2"),
        ({"sessions": [1, 2]}, "row 2: session 4 is not among"),
        ({"died": [0, 2, 0]}, "row 1: `died`"),
        ({"detectors": [[0, 0]]}, "has 1 rows"),
        ({"detectors": {"lon": [5, 6], "lat": [50, 51]}}, "look like degrees"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        study(**changes)


def test_the_printout_has_the_catch_of_each_session():
    text = " ".join(repr(study()).split())
    assert "3 animals, 4 occasions, 2 detectors, 5 sessions" in text
    assert "animals 2, 0, 0, 1, 0 detections 4, with 1 animal detected again" in text
    assert "by detector cover: 0.2 to 0.8" in text


@pytest.mark.slow
def test_the_figure_has_a_panel_for_each_session():
    titles = [ax.get_title() for ax in study().plot().axes]
    assert titles == ["1: 2 animals", "2: 0 animals", "3: 0 animals", "4: 1 animal", "5: 0 animals"]
