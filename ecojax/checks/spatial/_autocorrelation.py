"""The test of a fit's residuals for spatial autocorrelation, and its advice."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecojax.checks._findings import LEVEL, Finding, format_p
from ecojax.checks.spatial import _locations, _moran
from ecojax.checks.spatial._locations import Locations
from ecojax.data._pool import distinct_rows
from ecojax.data._records import amount
from ecojax.fitted._fitted import Fitted
from ecojax.inference.optimize._starts import whole_number
from ecojax.models.problem._interface import ModelProblem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEIGHBORS = 8
# The approximation of the p-value needs this many places.
_FEWEST_PLACES = 20
# A posterior's residuals are averaged over this many draws.
_DRAWS = 200
# Residuals that vary less than this are rounding, as where a probability is 1.
_NO_SPREAD = 1e-5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SpatialAutocorrelation:
    """Whether nearby sites depart from a model alike, from `Fit.spatial_autocorrelation`.

    Attributes
    ----------
    table : DataFrame
        A row for each parameter with a formula: `moran_i` of its residuals among nearest
        neighbours, the `expected` value and the `se` of that without autocorrelation, and the
        one-sided `p_value`.
    p_value : float
        The least of those times their number, which tests the model as a whole.
    correlogram : DataFrame
        By `parameter`, a row for each class of distance from `lower` to `upper`, with the mean
        `distance` and the number of the `pairs` used, and `moran_i`, `expected` and `se`. Distances
        are in the coordinates' units, or in km for longitude and latitude.
    residuals : DataFrame
        Each parameter's residual at each distinct place, indexed by the coordinates. Longitude and
        latitude are given as km from their centre.
    warnings : list of str
        Any autocorrelation at 5%, with advice, and each reason to doubt the test.

    Examples
    --------
    >>> import ecojax as ej
    >>> import numpy as np
    >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 250))
    >>> ponds = ej.datasets.occupancy().data.with_covariates(x=x, y=y)
    >>> test = ej.fit_mle(ej.models.occupancy(ponds)).spatial_autocorrelation()
    >>> test.table.index.tolist(), test.p_value > 0.05
    (['occupancy', 'detection'], True)
    """

    table: pd.DataFrame
    p_value: float
    correlogram: pd.DataFrame
    residuals: pd.DataFrame
    warnings: list[str]
    _neighbors: int
    _unit: str

    def plot(self) -> "Figure":
        """Draw each parameter's residuals on a map, beside their correlogram.

        Returns
        -------
        matplotlib.figure.Figure
            Without autocorrelation, about 95% of a correlogram's points lie in its band.

        Examples
        --------
        >>> import ecojax as ej
        >>> import numpy as np
        >>> x, y = np.random.default_rng(0).uniform(0, 10, (2, 250))
        >>> ponds = ej.datasets.occupancy().data.with_covariates(x=x, y=y)
        >>> test = ej.fit_mle(ej.models.occupancy(ponds)).spatial_autocorrelation()
        >>> test.plot().savefig("correlogram.png")
        """
        from ecojax.plots._spatial_checks import autocorrelation  # matplotlib is slow to import.

        return autocorrelation(
            self.residuals, self.correlogram, unit=self._unit, title=self._title()
        )

    def __repr__(self) -> str:
        lines = [self._title(), self.table.to_string(float_format="%.3g", index_names=False)]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        return html(self._title(), self.table, warnings=self.warnings)

    def _title(self) -> str:
        return (
            f"Moran's I of the residuals at {len(self.residuals):,} places, among "
            f"{amount(self._neighbors, 'nearest neighbour')}: {format_p(self.p_value)}"
        )


def spatial_autocorrelation(
    result: Fitted, coordinates: Sequence[str] | None, neighbors: int
) -> SpatialAutocorrelation:
    """The work of `Fit.spatial_autocorrelation`, which documents the arguments."""
    whole_number("neighbors", neighbors, 1)
    return _test(result, _locations.require(result.problem, coordinates), neighbors)


def findings(
    result: Fitted, locations: Locations
) -> tuple[list[Finding], SpatialAutocorrelation | None]:
    """For `check`. Of coordinates that were known by their names alone, only a problem is told."""
    try:
        found = _test(result, locations, NEIGHBORS)
    except ValueError:
        if locations.guessed:
            return [], None
        raise
    notes = [Finding("note", text) for text in found.warnings]
    if found.p_value <= LEVEL:
        return [Finding("problem", found.warnings[0]), *notes[1:]], found
    passed = (
        f"The residuals show no spatial autocorrelation (Moran's I at {len(found.residuals):,} "
        f"places, {format_p(found.p_value)})."
    )
    return [] if locations.guessed else [Finding("passed", passed), *notes], found


def _test(result: Fitted, locations: Locations, neighbors: int) -> SpatialAutocorrelation:
    residuals, unplaced = _by_place(result, locations, max(_FEWEST_PLACES, 2 * neighbors))
    places = residuals.index.to_frame().to_numpy()
    columns = {name: residuals[name].to_numpy() for name in residuals}
    pairs = _moran.nearest(places, neighbors)
    tests = [_moran.moran(values, pairs) for values in columns.values()]
    table = pd.DataFrame(tests, pd.Index(list(columns), name="parameter"))
    table["p_value"] = [_moran.p_value(values, pairs) for values in columns.values()]
    p_value = min(float(table["p_value"].min()) * len(table), 1.0)
    texts = [_advice(result.problem, locations, table, p_value)] if p_value <= LEVEL else []
    if unplaced:
        texts.append(
            f"The test leaves out {amount(unplaced, 'record')} without "
            f"`{locations.names[0]}` or `{locations.names[1]}`."
        )
    if not result.converged:
        texts.append("The fit has not converged, so its residuals are doubtful.")
    return SpatialAutocorrelation(
        table=table,
        p_value=p_value,
        correlogram=_correlogram(places, columns),
        residuals=residuals,
        warnings=texts,
        _neighbors=neighbors,
        _unit=locations.unit,
    )


def _by_place(result: Fitted, locations: Locations, fewest: int) -> tuple[pd.DataFrame, float]:
    """The sum of the residuals at each surveyed place, and the number of records with no place."""
    problem = result.problem
    data, y = problem.dataset, problem.used_records
    assert data is not None and y is not None
    if problem.placement.distributed:
        raise ValueError("This check needs all the rows in one process.")
    surveyed = ~np.isnan(y).reshape(len(y), -1).all(1)
    rows = np.flatnonzero(surveyed & ~np.isnan(locations.points[:, 0]))
    # In sorted order, ties among neighbours fall alike however the rows are ordered.
    rows = rows[np.lexsort(locations.points[rows].T)]
    first, place = distinct_rows([locations.points[rows]]) if len(rows) else (rows, rows)
    if len(first) < fewest:
        raise ValueError(
            f"`{locations.names[0]}` and `{locations.names[1]}` give the records "
            f"{amount(len(first), 'distinct place')}, and a test of spatial autocorrelation needs "
            f"{fewest}: at least {_FEWEST_PLACES}, and twice the `neighbors`."
        )
    points = result.points(None)
    points = points[np.unique(np.linspace(0, len(points) - 1, _DRAWS).astype(int))]
    sums = {
        name: np.bincount(place, (data._counts * values)[rows])
        for name, values in problem.score_residuals(points).items()
    }
    if not all(np.isfinite(values).all() for values in sums.values()):
        raise ValueError(
            "Some records have no residual at these estimates. See the fit's warnings."
        )
    if not (sums := {name: values for name, values in sums.items() if values.std() > _NO_SPREAD}):
        raise ValueError(
            "No parameter has residuals that vary, since each is fixed or on a boundary. So there "
            "is nothing to test for spatial autocorrelation."
        )
    index = pd.MultiIndex.from_arrays(locations.points[rows[first]].T, names=locations.axes)
    return pd.DataFrame(sums, index), float(data._counts[surveyed].sum() - data._counts[rows].sum())


def _correlogram(places: np.ndarray, residuals: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = [
        (name, *one[:3], len(one.pairs.first), *_moran.moran(values[one.members], one.pairs))
        for one in _moran.distance_classes(places)
        for name, values in residuals.items()
        if np.ptp(values[one.members])
    ]
    rows.sort(key=lambda row: list(residuals).index(row[0]))
    columns = ["parameter", "lower", "upper", "distance", "pairs", *_moran.Moran._fields]
    return pd.DataFrame(rows, columns=columns)


def _advice(
    problem: ModelProblem, locations: Locations, table: pd.DataFrame, p_value: float
) -> str:
    """On the parameter with the clearest autocorrelation, which also shows in the others."""
    name = table.sort_values(["p_value", "moran_i"], ascending=[True, False]).index[0]
    evidence = f"Moran's I = {table.loc[name, 'moran_i']:.2g}, {format_p(p_value)}"
    if any(effect.coordinate_names for effect in problem.parameters[name].effects):
        return (
            f"The spatial field has left autocorrelation in the residuals of {name} ({evidence}), "
            "so the intervals may still be too narrow. The pattern may have more than one scale: "
            "add the covariates that vary in space, and check that the field's priors allow it a "
            "short range and a large standard deviation."
        )
    remedy = f"add gp({', '.join(locations.names)}) to the formula of {name}"
    if locations.projected:
        remedy = f"project the coordinates and add gp(x, y) of those to the formula of {name}"
    return (
        f"The residuals of {name} are spatially autocorrelated ({evidence}): nearby places are "
        "more alike than the model allows, so its intervals are too narrow. Add a covariate that "
        f"explains the pattern, or {remedy}."
    )
