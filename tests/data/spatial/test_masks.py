"""Masks from a buffer or from a table, and the test for degrees."""

import io

import numpy as np
import pandas as pd
import pytest

import ecojax as ej
from ecojax.data.readers.spatial._masks import masks_for, read_mask
from ecojax.data.spatial._coordinates import look_like_degrees
from ecojax.storage._netcdf import is_plain

ALONG = np.arange(-45.0, 80, 10)
GRID = pd.DataFrame({"x": np.tile(ALONG, 13), "y": np.repeat(ALONG, 13)})


def study(far=30, **options):
    """Two sessions, of which each has one of the two detectors."""
    y, effort = [[[1, 0]], [[0, 1]]], [[[1, 0]], [[0, 1]]]
    return ej.SpatialCaptures(
        y, [[0, 0], [far, 0]], detector_type="multi", session=["a", "b"], effort=effort, **options
    )


@pytest.mark.parametrize(("stem", "buffer"), [("captdata", 100), ("stoat", 1000)])
def test_the_default_mask_is_secrs(shared, stem, buffer):
    captures, traps, mask = (shared / f"data/{stem}_{n}.csv" for n in ("captures", "traps", "mask"))
    data = ej.read_spatial_captures(captures, detectors=traps, detector_type="multi")
    pd.testing.assert_frame_equal(data.mask(buffer=buffer), pd.read_csv(mask))


@pytest.mark.parametrize(
    ("stem", "spacing"), [("captdata", 7.34375), ("stoat", 78.125), ("ovenbird", 15)]
)
def test_the_spacing_is_that_of_the_grid(shared, stem, spacing):
    mask = read_mask(shared / f"data/{stem}_mask.csv")
    assert mask.spacing == spacing
    assert read_mask(mask.points.round()).spacing == pytest.approx(spacing, rel=2e-4)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000), ("ft", 0.3048)])
def test_each_session_has_a_circle_of_the_right_area(units, metres):
    masks = masks_for(study(far=5000 / metres, units=units), buffer=100 / metres)
    assert masks.of_session.tolist() == [0, 1]
    for mask, cell, centre in zip(masks.masks, masks.cell_hectares, (0, 5000), strict=True):
        assert len(mask) * cell == pytest.approx(np.pi, rel=0.005)
        np.testing.assert_allclose(mask.points.mean(0) * metres, [centre, 0], atol=1e-6)


def test_a_buffers_points_can_be_given_back_with_covariates():
    data = study(far=5000)
    frame = data.mask(buffer=50, spacing=10).assign(wood=lambda own: np.where(own.x > 0, "b", "a"))
    given, made = masks_for(data, mask=frame), masks_for(data, buffer=50, spacing=10)
    for one, other in zip(given.masks, made.masks, strict=True):
        assert (one.points.tolist(), one.spacing) == (other.points.tolist(), 10)
        assert one.covariates["wood"].levels == ("a", "b")
    assert is_plain(given.pack())
    again = masks_for(data, mask=given.pack())
    pd.testing.assert_frame_equal(again.masks[1].frame(), given.masks[1].frame())


@pytest.mark.parametrize(
    "source",
    [
        GRID,
        GRID.to_numpy(),
        GRID.values.tolist(),
        GRID.to_dict("list"),
        GRID.set_axis(["Easting", "Northing"], axis=1),
        io.StringIO("# Habitat mask\n" + GRID.to_csv(sep=" ", index=False)),
        io.StringIO(GRID.to_csv(sep=" ", index=False, header=False)),
        [GRID, GRID.to_numpy()],
        {"b": GRID, "a": GRID},
    ],
)
def test_each_source_gives_the_same_points(source):
    masks = masks_for(study(), mask=source)
    assert masks.masks[masks.of_session[1]].points.tolist() == GRID.values.tolist()
    assert masks.cell_hectares[0] == pytest.approx(0.01)


def test_the_masks_of_sessions_share_their_levels():
    masks = masks_for(study(), mask={"b": GRID.assign(soil="clay"), "a": GRID.assign(soil="sand")})
    assert [mask.frame()["soil"].cat.codes[0] for mask in masks.masks] == [1, 0]


SCATTERED = np.random.default_rng(0).uniform(-50, 80, (169, 2))
GAPS = GRID.assign(cover=np.where(GRID.index == 7, np.nan, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give `buffer`"),
        ({"buffer": 50, "mask": GRID}, "not both"),
        ({"buffer": -1}, "`buffer` must be a distance"),
        ({"buffer": 10, "spacing": 20}, "more than `buffer`"),
        ({"buffer": 1e5, "spacing": 1}, "over the limit"),
        ({"mask": SCATTERED}, "not on a square grid"),
        ({"mask": GRID[(GRID.x + GRID.y) % 20 == 0]}, "not on a square grid"),
        ({"mask": GRID, "spacing": 15}, "points are 10 apart"),
        ({"mask": pd.concat([GRID, GRID[:1]])}, "row 169: .* repeats row 0"),
        ({"mask": GRID + 5000}, "far from the detectors"),
        ({"mask": GRID / 1000}, "far from the detectors of session b"),
        ({"mask": GAPS}, "row 7: `cover` is missing"),
        ({"mask": {"a": GRID}}, "no points for session b"),
        ({"mask": [GRID, GAPS]}, "the same covariates"),
        ({"mask": GRID.set_axis(["a", "b"], axis=1)}, "needs the columns `x` and `y`"),
        ({"mask": np.zeros((4, 3))}, r"needs \(points, 2\)"),
    ],
)
def test_a_bad_mask_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        masks_for(study(), **options)


def test_what_the_user_states_settles_a_doubt():
    assert masks_for(study(), mask=SCATTERED, spacing=10).cell_hectares == pytest.approx([0.01])
    assert len(masks_for(study(), mask=GAPS, used=["x"]).masks[0]) == 169


def test_detectors_outside_the_mask_are_named():
    data = ej.SpatialCaptures([[[1, 0, 0]]], [[70, 0], [110, 0], [150, 0]], detector_type="multi")
    with pytest.warns(UserWarning, match="2 of the 3 detectors are outside the mask"):
        masks_for(data, mask=GRID)


@pytest.mark.parametrize(
    ("x", "y", "names", "expected"),
    [
        ([-71.75, -71.7], [43.93, 43.96], (), True),
        ([-41.3, -41.2], [174.7, 174.8], (), True),
        ([-124.2, -67.9], [25.1, 48.8], (), True),
        ([0.001, 0.004], [-0.002, 0.003], (), True),
        ([-10, 30], [-30, 30], ("gps_lon", "Latitude"), True),
        ([0, 90], [0, 90], (), False),
        ([50, 80], [52.5, 67.5], (), False),
        ([0.013, 0.98], [0.02, 0.99], (), False),
        ([274_100.3, 275_000.1], [4_868_000.7, 4_869_000.2], ("lon", "lat"), False),
    ],
)
def test_degrees_are_told_from_small_grids(x, y, names, expected):
    assert look_like_degrees(x, y, names) is expected
