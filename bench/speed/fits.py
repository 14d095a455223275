"""The first and the next maximum-likelihood fit, beside marked and unmarked."""

import statistics
from typing import NamedTuple

from bench import processes, ready
from bench.report import NOT_MEASURED, TARGET, Table, at_least, seconds
from bench.speed import regressions
from bench.timing import timed

#: For each workload, the R package and its engines.
PEERS = {
    "cjs": ("marked", ("Fortran", "TMB")),
    "multistate": ("marked", ("Fortran", "TMB")),
    "occupancy": ("unmarked", ("C", "TMB")),
    "dynamic_occupancy": ("unmarked", ("R",)),
    "nmixture": ("unmarked", ("C", "TMB")),
}
TARGETS = {"first": 5, "next": 100}


class Peer(NamedTuple):
    label: str
    seconds: float
    maximum: float


def ours(name, scale, by_hand):
    """To be run in a fresh process."""

    def arguments(frame):
        if not by_hand:
            return [ready.model(name, frame)]
        regression = getattr(regressions, name)(frame)
        return regression.model, regression.data

    def from_frame(frame):
        fit = ready.fit(*arguments(frame))
        return fit.log_likelihood, fit.summary() if by_hand else fit.coefficients

    (maximum, _), first = timed(from_frame, ready.table(name, scale))
    others = (arguments(ready.table(name, scale, seed)) for seed in ready.NEW_SEEDS)
    times = [timed(ready.fit, *other)[1] for other in others]
    return {
        "first": first,
        "next": statistics.median(times),
        "slowest": max(times),
        "maximum": float(maximum),
    }


def peers(name, settings):
    """A fit by each engine."""
    package, engines = PEERS[name]
    if not (version := settings.peers and processes.r_package(package)):
        return
    frame = ready.table(name, settings.scale)
    for engine in engines:
        result = processes.r_script(package, frame, name, engine, processes.cores()).iloc[0]
        yield Peer(f"{version}, {engine}", result["seconds"], result["maximum"])


def run(settings):
    table = Table(
        f"""Maximum likelihood. The first fit goes from the data frame to standard errors in a fresh
        process, compiling included. The next is `fit_mle` on a model already built from new data:
        the median of {len(ready.NEW_SEEDS)} data sets, each fitted once. Imports are not timed, nor
        is the compiling of marked's TMB templates. A ratio is the peer's time over ours. The
        targets are against marked's default engine, and the faster of unmarked's.""",
        {"": 30, "time": 12, **TARGET, "maximum": 13, "agree": 5},
    )
    for name in settings.workloads:
        model, written = (processes.fresh(ours, name, settings.scale, hand) for hand in (0, 1))
        theirs = list(peers(name, settings))
        rivals, others = (theirs[:1], theirs[1:]) if PEERS[name][0] == "marked" else (theirs, [])
        best = min((peer.seconds for peer in rivals), default=None)

        def maximum(value, expected=model["maximum"]):
            return f"{value:.3f}", table.same_maximum(value, expected)

        table.row(name)
        for peer in theirs:
            table.row(f"  {peer.label}", seconds(peer.seconds), "", "", "", *maximum(peer.maximum))
        if not theirs:
            table.row(f"  {PEERS[name][0]}", NOT_MEASURED)
        for kind, target in TARGETS.items():
            cells = at_least(best / model[kind], target) if best else ("", f">= {target}", "")
            last = [f"{model['maximum']:.3f}"] if kind == "first" else []
            table.row(f"  {kind} fit", seconds(model[kind]), *cells, *last)
            for peer in others:
                table.row(f"    beside {peer.label}", "", f"{peer.seconds / model[kind]:.1f}")
        table.row("  next fit, the slowest", seconds(model["slowest"]))
        for kind in TARGETS:
            ratio = f"{best / written[kind]:.1f}" if best else ""
            last = ["", "", *maximum(written["maximum"])] if kind == "first" else []
            table.row(f"  {kind} fit, hand-written", seconds(written[kind]), ratio, *last)
    return table.agreed
