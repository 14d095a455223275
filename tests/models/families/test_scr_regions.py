"""Regions for the abundance of `scr`: their cells, against plane geometry."""

import numpy as np
import pandas as pd
import pytest

from ecojax.data._covariate import Covariate
from ecojax.data.spatial._mask import Mask
from ecojax.models.families.spatial._regions import region_of

POINTS = 1005 + 10.0 * np.indices((10, 10)).reshape(2, -1).T
MASK = Mask(POINTS, 10.0, {"cover": Covariate(POINTS[:, 0] - 1000)})


def square(low, high):
    return [(low, low), (high, low), (high, high), (low, high)]


def area(region):
    return region.shares.sum() * region.cells.spacing**2


def test_a_triangle_covers_half_of_the_cells_on_its_diagonal():
    region = region_of(None, [(1000, 1000), (1100, 1000), (1000, 1100)], MASK, ["cover"])
    expected = np.sign(2100 - POINTS.sum(1)) / 2 + 0.5
    np.testing.assert_allclose(region.covers(MASK), expected, atol=1e-6)
    assert area(region) == pytest.approx(5000)
    cover = region.cells.covariates["cover"].values
    np.testing.assert_allclose(cover, region.cells.points[:, 0] - 1000)


def test_geojson_has_holes_and_parts():
    parts = [[square(1003, 1053), square(1011, 1022)], [square(3000, 9000)]]
    shape = {"type": "MultiPolygon", "coordinates": parts}
    features = {"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": shape}]}
    for region in region_of(shape, None, MASK, []), region_of(None, features, MASK, []):
        assert area(region) == pytest.approx(50**2 - 11**2 + 6000**2)
    small = region_of({"type": "Polygon", "coordinates": parts[0]}, None, MASK, [])
    assert small.covers(MASK).sum() * 100 == pytest.approx(50**2 - 11**2)


def test_a_grid_of_another_spacing_covers_by_its_overlap():
    points = pd.DataFrame(1002 + 4.0 * np.indices((6, 4)).reshape(2, -1).T, columns=["x", "y"])
    covers = region_of(points, None, MASK, []).covers(MASK).reshape(10, 10)
    np.testing.assert_allclose(covers[:3, :2], np.outer([1, 1, 0.4], [1, 0.6]))
    assert covers.sum() * 100 == pytest.approx(24 * 16)


@pytest.mark.parametrize(
    ("region", "polygon", "words"),
    [
        (square(1000, 1100), None, "If they are corners, give them as `polygon`"),
        (1000 + POINTS**2 % 97 + POINTS[::-1] / 7, None, "not on a square grid.*use `polygon`"),
        (POINTS, None, "no column `cover`"),
        (POINTS, square(1000, 1100), "not both"),
        (None, square(900, 1100), "beyond the mask.*`cover` is unknown"),
        (None, [(1000, 1000), (1100, 1100), (1100, 1000), (1000, 1100)], "edges cross"),
        (None, [(1000, 1000), (1100, np.nan), (1000, 1100)], "without gaps"),
        (None, {"a": [1, 2, 3], "b": [1, 3, 2]}, "columns `x` and `y`"),
        (None, [(6.1234, 46.5012), (6.1391, 46.5023), (6.1302, 46.5177)], "look like degrees"),
        ({"type": "Point", "coordinates": [1, 2]}, None, "Point without any outline"),
    ],
)
def test_a_doubtful_region_is_refused(region, polygon, words):
    with pytest.raises(ValueError, match=words):
        region_of(region, polygon, MASK, ["cover"])
