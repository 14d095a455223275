"""Fits in float32 beside fits in float64."""

import numpy as np

from bench import ready
from bench.report import Table, seconds, verdict

TARGET = 0.1


def run(settings):
    table = Table(
        """The next fit in each precision, and the largest difference between their estimates of a
        coefficient, in float64's standard errors. A fit that did not converge misses.""",
        {"": 18, "float64": 10, "float32": 10, "difference": 11, "target": 7, "verdict": 7},
    )
    for name in settings.workloads:
        (double, slow), (single, fast) = (
            ready.next_fit(name, settings.scale, precision=precision)
            for precision in ("float64", "float32")
        )
        gaps = single.coefficients["estimate"] - double.coefficients["estimate"]
        largest = np.abs((gaps / double.coefficients["se"]).to_numpy()).max()
        met = verdict(largest <= TARGET and single.converged)
        table.row(name, seconds(slow), seconds(fast), f"{largest:.4f}", f"<= {TARGET}", met)
    return table.agreed
