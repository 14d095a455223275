"""The region of `abundance`: cells with covariates, from a grid of points or from a polygon."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._frames import as_pandas
from ecojax.data._values import brief, floats
from ecojax.data.readers.spatial._masks import read_mask
from ecojax.data.spatial._coordinates import coordinate_names, look_like_degrees
from ecojax.data.spatial._mask import Mask
from ecojax.models._options import spelled

# A polygon is cut into about this many cells at most, and each row of them into this many strips.
_MOST_CELLS, _STRIPS = 40_000, 8
# So few points, if they are far apart, are more likely corners than cells.
_CORNERS = 8


class Region(NamedTuple):
    """Square cells, of which each is in the region wholly or in part."""

    cells: Mask
    #: The share of each cell that is in the region.
    shares: np.ndarray

    def covers(self, mask: Mask) -> np.ndarray:
        """The share of each cell of a mask that is in the region."""
        from scipy.spatial import KDTree  # It is slow to import.

        own, sides = self.cells.points, (self.cells.spacing, mask.spacing)
        reach = sum(sides) / 2
        pairs = KDTree(own).sparse_distance_matrix(
            KDTree(mask.points), reach, np.inf, output_type="ndarray"
        )
        overlap = (reach - np.abs(own[pairs["i"]] - mask.points[pairs["j"]])).clip(0, min(sides))
        areas = np.bincount(pairs["j"], overlap.prod(1) * self.shares[pairs["i"]], len(mask))
        return np.asarray(areas / mask.spacing**2).round(6).clip(max=1)


def region_of(region: object, polygon: object, mask: Mask, needed: Collection[str]) -> Region:
    """From one of the options, with the covariates that are `needed` beside `x` and `y`."""
    if region is not None and polygon is not None:
        raise ValueError("Give `region`, which has cells, or `polygon`, but not both.")
    if polygon is None and _geometry(region) is None:
        return _of_points(region, mask, needed)
    return _of_polygon(_rings(region if polygon is None else polygon), mask, needed)


def _of_points(source: object, mask: Mask, needed: Collection[str]) -> Region:
    try:
        cells = read_mask(source, used=needed)
    except ValueError as error:
        cause = str(error).partition(" Put them on one")[0]
        raise ValueError(
            f"`region` takes the points of a square grid, as a mask has: {cause} For the corners "
            "of an outline, use `polygon`."
        ) from None
    if len(cells) <= _CORNERS and cells.spacing > 1.5 * mask.spacing:
        raise ValueError(
            f"`region` has only {len(cells)} points, {cells.spacing:g} apart, and each would stand "
            "for a whole cell. If they are corners, give them as `polygon`. Or use a finer grid."
        )
    _check_projected(cells.points, mask)
    if lacking := [name for name in needed if spelled(name, cells.covariates) is None]:
        raise ValueError(f"`region` has no column `{lacking[0]}`, which density needs.")
    return Region(cells, np.ones(len(cells)))


def _of_polygon(rings: list[tuple[np.ndarray, int]], mask: Mask, needed: Collection[str]) -> Region:
    """The cells of the mask's own grid that it touches, with the covariates of the mask."""
    from scipy.spatial import KDTree  # It is slow to import.

    corners = np.concatenate([ring for ring, _ in rings])
    _check_projected(corners, mask)
    origin = mask.points[0] - mask.spacing / 2
    rings = [(ring - origin, sign) for ring, sign in rings]
    size = np.ptp(corners, axis=0) / mask.spacing
    factor = max(np.sqrt(size.prod() / _MOST_CELLS), size.max() / _MOST_CELLS)
    spacing = mask.spacing * max(np.floor(factor), 1)
    low, high = (end(corners - origin, 0) / spacing for end in (np.min, np.max))
    x, y = (spacing * np.arange(np.floor(low[j]), np.floor(high[j]) + 2) for j in range(2))
    areas = _areas_in_cells([ring for ring, _ in rings], x, y)
    whole = sum(sign * _shoelace(ring) for ring, sign in rings)
    if not (whole > 0 and np.isclose(areas.sum(), whole, 1e-6, 0)):
        raise ValueError(
            "The polygon has no area, or its edges cross. Give its corners in their order along "
            "the outline, and merge any parts that overlap."
        )
    row, column = np.nonzero(areas > 1e-12 * whole)
    points = origin + spacing / 2 + np.c_[x[column], y[row]]
    covariates = {}
    if needed:
        away, place = KDTree(mask.points).query(points, p=np.inf)
        if (outside := away > 1.5 * mask.spacing).any():
            raise ValueError(
                f"The polygon reaches beyond the mask, as at ({brief(points[outside.argmax()])}), "
                f"where `{next(iter(needed))}` is unknown. Give as `region` a grid of points with "
                "the covariates of density."
            )
        covariates = {k: Covariate(v.values[place], v.levels) for k, v in mask.covariates.items()}
    return Region(Mask(points, spacing, covariates), areas[row, column] / spacing**2)


def _areas_in_cells(rings: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The area inside an odd number of the rings, in each cell between the lines `y` and `x`.

    Strips end at every corner, so each is made of trapezoids, and the sum is exact.
    """
    start, end = np.concatenate(rings), np.concatenate([np.roll(ring, -1, 0) for ring in rings])
    cuts = np.union1d(np.linspace(y[0], y[-1], _STRIPS * (len(y) - 1) + 1), start[:, 1])
    areas = np.zeros((len(y) - 1, len(x) - 1))
    for level, height in zip((cuts[1:] + cuts[:-1]) / 2, np.diff(cuts), strict=True):
        if (crosses := (start[:, 1] < level) != (end[:, 1] < level)).any():
            a, b = start[crosses], end[crosses]
            at = np.sort(a[:, 0] + (level - a[:, 1]) * (b - a)[:, 0] / (b - a)[:, 1])
            inside = np.r_[0, (np.diff(at) * (np.arange(1, len(at)) % 2)).cumsum()]
            areas[y.searchsorted(level) - 1] += height * np.diff(np.interp(x, at, inside))
    return areas


def _shoelace(ring: np.ndarray) -> float:
    x, y = (ring - ring[0]).T
    return float(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)


def _geometry(source: object) -> Mapping[str, Any] | None:
    """As GeoJSON, if it is that, or a shape of a library such as shapely or GeoPandas."""
    found = getattr(source, "__geo_interface__", source)
    return found if isinstance(found, Mapping) and isinstance(found.get("type"), str) else None


def _rings(source: object) -> list[tuple[np.ndarray, int]]:
    """The corners of each ring of a polygon, with 1 for an outline and -1 for a hole."""
    if (geometry := _geometry(source)) is None:
        return [(_corners(source), 1)]
    match geometry["type"]:
        case "FeatureCollection" if geometry.get("features"):
            return [ring for feature in geometry["features"] for ring in _rings(feature)]
        case "Feature" if geometry.get("geometry"):
            return _rings(geometry["geometry"])
        case "Polygon" | "MultiPolygon" if geometry.get("coordinates"):
            parts = geometry["coordinates"]
            return [
                (_corners([corner[:2] for corner in ring]), -1 if place else 1)
                for part in ([parts] if geometry["type"] == "Polygon" else parts)
                for place, ring in enumerate(part)
            ]
    raise ValueError(
        f"The region is a {geometry['type']} without any outline. Give a polygon, or as `region` a "
        "data frame of points with the columns `x` and `y`."
    )


def _corners(source: object) -> np.ndarray:
    source = as_pandas(source)
    if isinstance(source, Mapping | pd.DataFrame):
        columns: Sequence[Any] = list(source)
        if (names := coordinate_names(columns)) is None:
            raise ValueError(f"`polygon` needs the columns `x` and `y`, but has {brief(columns)}.")
        source = pd.DataFrame({name: source[name] for name in names})
    corners = floats(source, "polygon")
    if corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
        raise ValueError(
            "`polygon` needs the x and y of three corners or more, without gaps, in the shape "
            f"(corners, 2). It has the shape {corners.shape}."
        )
    return corners


def _check_projected(points: np.ndarray, mask: Mask) -> None:
    """Refuse degrees, unless they lie on the mask, whose coordinates may be small too."""
    pairs = (points.min(0), mask.points.max(0)), (mask.points.min(0), points.max(0))
    is_apart = any((low > high).any() for low, high in pairs)
    is_tiny = np.ptp(points, axis=0).max() < mask.spacing
    if (is_apart or is_tiny) and look_like_degrees(*points.T):
        raise ValueError(
            "The region's coordinates look like degrees. Project them as those of the detectors."
        )
