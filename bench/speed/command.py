"""The command line's second run, beside the import of its libraries."""

import statistics
import sys
import tempfile

from bench import processes
from bench.report import NOT_MEASURED, TARGET, Table, at_most, seconds
from bench.timing import timed

ROUNDS = 3


def _round(path):
    """The times of the first run, the second, and the import, from an empty cache."""
    fit, load = ["-m", "ecojax", "fit", "cjs", path], ["-c", "import jax, numpyro"]
    with tempfile.TemporaryDirectory() as folder:
        variables = {"XDG_CACHE_HOME": folder, "PYTHONDONTWRITEBYTECODE": None}
        return [
            timed(processes.run, [sys.executable, *words], folder, **variables)[1]
            for words in (fit, fit, load)
        ]


def run(settings):
    table = Table(
        f"""`ecojax fit cjs dipper.csv` from an empty cache, and its second run over the time of
        `python -c "import jax, numpyro"`. Each is the median of {ROUNDS} rounds.""",
        {"": 10, "first": 12, "second": 10, "import": 10, **TARGET},
    )
    if (path := settings.data / "dipper.csv").is_file():
        rounds = [_round(path) for _ in range(ROUNDS)]
        times = [statistics.median(column) for column in zip(*rounds, strict=True)]
        table.row("dipper", *map(seconds, times), *at_most(times[1] / times[2], 3))
    else:
        table.row("dipper", NOT_MEASURED, "(dipper.csv is not in --data)")
    return table.agreed
