"""The cost of ten times the rows."""

from bench import ready
from bench.report import TARGET, Table, at_most, seconds


def run(settings):
    table = Table(
        "The next fit, with the workload's rows and with ten times as many.",
        {"": 18, "rows x 1": 10, "rows x 10": 10, **TARGET},
    )
    for name in settings.workloads:
        few, many = (ready.next_fit(name, times * settings.scale)[1] for times in (1, 10))
        table.row(name, seconds(few), seconds(many), *at_most(many / few, 12))
    return table.agreed
