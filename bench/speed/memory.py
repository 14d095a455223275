"""The peak memory of a large CJS fit."""

import re
from pathlib import Path

import numpy as np

from bench import processes, ready, workloads
from bench.report import NOT_MEASURED, Table, seconds, verdict
from bench.timing import timed

# Linux's own count. `ru_maxrss` would start from the peak of the process that started this one.
_STATUS = Path("/proc/self/status")


def peak():
    """This process's peak resident memory in bytes, or None off Linux."""
    found = _STATUS.exists() and re.search(r"VmHWM:\s*(\d+)", _STATUS.read_text())
    return 1024 * int(found[1]) if found else None


def ours(scale):
    """To be run in a fresh process."""
    frame = workloads.cjs(50 * scale, occasions=20, dtype=np.int8)
    fit, time = timed(lambda: ready.fit(ready.model("cjs", frame)))
    return len(frame), peak(), time, bool(fit.converged)


def run(settings):
    table = Table(
        """The peak resident memory of a fresh process that simulates a CJS table, reads it and fits
        it. A GB is 1e9 bytes. A GPU's own memory is not counted.""",
        {"": 18, "peak": 12, "time": 10, "target": 7, "verdict": 7},
    )
    if _STATUS.exists():
        rows, peak, time, converged = processes.fresh(ours, settings.scale)
        met = verdict(peak < 2e9 and converged)
        table.row(f"{rows:,} x 20", f"{peak / 1e9:.2f} GB", seconds(time), "< 2 GB", met)
    else:
        table.row("cjs", NOT_MEASURED, "(needs Linux)")
    return table.agreed
