"""Estimates whose intervals span orders of magnitude, as a finding of `check`.

A fit can converge, with a standard error for everything, and still say almost nothing. The sign
is the ratio of an interval's limits, for a quantity that cannot be negative.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ecojax.checks._findings import Finding, Verdict
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing

# The ratio of an interval's limits that is a problem, and that which earns a count a note.
_RATIO, _NOTABLE = 100, 10
# From next to none to a few is a precise answer, so a count's upper limit must also reach this.
_SEVERAL = 10
# A probability must also be open up to here.
_NEAR_ONE = 0.95


#: A quantity's name, its intervals, and the least upper limit that makes each of them wide.
_Intervals = tuple[str, pd.DataFrame, np.ndarray | float]


def findings(result: Fitted) -> tuple[list[Finding], pd.DataFrame] | None:
    """A finding for each quantity with a wide 95% interval, and those intervals. None if none."""
    tables = _of_formulas(result) if result.problem.parameters else _of_sites(result)
    found, rows = [], []
    for name, limits, least in tables:
        lower, upper = limits["lower"], limits["upper"]
        problem = (lower >= 0) & (upper >= _RATIO * lower) & (upper >= least)
        note = (lower >= 0) & (upper >= _NOTABLE * lower) & (upper >= np.maximum(least, _SEVERAL))
        verdict: Verdict = "problem" if problem.any() else "note"
        if len(wide := limits[problem if problem.any() else note]):
            labels = [_label(name, wide.index, row, len(limits)) for row in range(len(wide))]
            found.append(Finding(verdict, _sentence(labels, wide, verdict)))
            rows.append(wide[["estimate", "lower", "upper"]].set_axis(labels))
    return (found, pd.concat(rows)) if found else None


def _of_formulas(result: Fitted) -> Iterator[_Intervals]:
    """The counts of animals, and the parameters on their natural scale."""
    for name, quantity in result.problem.quantities.items():
        if quantity.checked:
            try:
                yield f"the {name}", result.quantity(name), _SEVERAL
            except ValueError:  # Such as an abundance where detection depends on age.
                continue
    for name, predictor in result.problem.parameters.items():
        if predictor.implied or predictor.grid.odds or not predictor.columns:
            continue
        # Along a slope, the limits at the ends of the range may be far apart in a sound fit.
        factors = set() if predictor.design is None else predictor.design.factors
        only_factors = set(predictor.formula.variables) <= factors
        if predictor.grid.link == "log":
            yield name, result.predict(name, population=True), 0 if only_factors else _SEVERAL
        elif only_factors:
            yield name, result.predict(name, population=True), _NEAR_ONE


def _of_sites(result: Fitted) -> Iterator[_Intervals]:
    """The sites of a model without formulas, where they look like probabilities or counts.

    A coefficient's lower limit may be just above 0 by chance, but its interval is symmetric.
    """
    table = result.summary().rename(columns={"median": "estimate"})
    skewed = table["upper"] > 4 * table["estimate"]
    least = np.where(table["upper"] <= 1, _NEAR_ONE, np.where(skewed, _SEVERAL, np.nan))
    yield "", table, least


def _label(name: str, index: pd.Index, row: int, size: int) -> str:
    """The name of a quantity, with the covariates of one `row` if it has several values."""
    if not name or size == 1:
        return name or str(index[row])
    values = index[row] if index.nlevels > 1 else (index[row],)
    at = ", ".join(
        f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
        for key, value in zip(index.names, values, strict=True)
    )
    return f"{name} ({at})"


def _sentence(labels: list[str], wide: pd.DataFrame, verdict: Verdict) -> str:
    with np.errstate(divide="ignore", invalid="ignore"):
        worst = int(np.argmax(wide["upper"].to_numpy() / wide["lower"].to_numpy()))
    lower, upper = wide[["lower", "upper"]].iloc[worst]
    others = [label for place, label in enumerate(labels) if place != worst]
    also = f" The same holds for {listing(others, 4)}." if others else ""
    span = "orders of magnitude" if verdict == "problem" else "more than an order of magnitude"
    return (
        f"The 95% interval of {labels[worst]} runs from {_figure(lower)} to {_figure(upper)}, "
        f"which spans {span}, so the data say little about it.{also} Report the interval and "
        "not the estimate alone, or fit a simpler model."
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"
