"""Run the benchmarks. The exit status is 1 if two results disagree or a program fails."""

import argparse
import os
import platform
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax

import ecojax as ej
from bench import processes, ready
from bench.speed import (
    command,
    community,
    compiled,
    cross_validation,
    effects,
    everyday,
    fields,
    fits,
    gradient,
    likelihoods,
    many,
    many_models,
    maps,
    memory,
    sampling,
    scaling,
    scr,
)
from bench.validation import (
    bootstrap_tests,
    calibration,
    coverage,
    coverage_classes,
    coverage_derived,
    coverage_distance_bands,
    coverage_exact_distances,
    coverage_fields,
    coverage_marked,
    coverage_nests,
    coverage_open_nmixture,
    coverage_populations,
    coverage_quantities,
    coverage_scr,
    coverage_site_states,
    coverage_smooths,
    coverage_special_cases,
    coverage_species,
    coverage_traits,
    masks,
    precision,
    ratio_tests,
    samplers,
    spatial_tests,
    table_tests,
)

#: A benchmark is a module whose `run(settings)` prints a table and says whether all agreed.
BENCHMARKS = {
    "everyday": everyday,
    "many_models": many_models,
    "fits": fits,
    "sampling": sampling,
    "compiled": compiled,
    "scaling": scaling,
    "scr": scr,
    "memory": memory,
    "maps": maps,
    "command": command,
    "gradient": gradient,
    "precision": precision,
    "likelihoods": likelihoods,
    "community": community,
    "many": many,
    "effects": effects,
    "field_warblers": SimpleNamespace(run=fields.warblers),
    "field_sites": SimpleNamespace(run=fields.many_sites),
    "field_largest": SimpleNamespace(run=fields.largest),
    "field_scaling": SimpleNamespace(run=fields.scaling),
    "coverage": coverage,
    "coverage_derived": coverage_derived,
    "coverage_exact_distances": coverage_exact_distances,
    "coverage_distance_bands": coverage_distance_bands,
    "coverage_traits": coverage_traits,
    "coverage_open_nmixture": coverage_open_nmixture,
    "coverage_populations": coverage_populations,
    "coverage_quantities": coverage_quantities,
    "coverage_scr": coverage_scr,
    "masks": masks,
    "coverage_special_cases": coverage_special_cases,
    "coverage_site_states": coverage_site_states,
    "coverage_classes": coverage_classes,
    "coverage_species": coverage_species,
    "coverage_nests": coverage_nests,
    "coverage_smooths": coverage_smooths,
    "coverage_fields": coverage_fields,
    "coverage_marked": coverage_marked,
    "calibration": calibration,
    "samplers": samplers,
    "ratio_tests": ratio_tests,
    "table_tests": table_tests,
    "spatial_tests": spatial_tests,
    "bootstrap_tests": bootstrap_tests,
    "cross_validation": cross_validation,
}


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    add("--scale", type=float, default=1.0, help="multiplies the rows of the simulated workloads")
    add("--repeats", type=int, default=30, help="a gradient's time is the best of this many")
    add(
        "--workload",
        action="append",
        choices=ready.FORMULAS,
        dest="workloads",
        help="for the benchmarks that take the models in turn; repeat it for more; all by default",
    )
    add("--no-peers", action="store_false", dest="peers", help="leave out R and C")
    add(
        "--data",
        type=Path,
        default=processes.ROOT.parent / "shared" / "data",
        metavar="FOLDER",
        help="holds dipper.csv and the like; by default ../shared/data beside the checkout",
    )
    settings = parser.parse_args(arguments)
    if unknown := [name for name in settings.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    if not 0 < settings.scale < float("inf") or settings.repeats < 1:
        parser.error("--scale and --repeats must be positive")
    settings.workloads = settings.workloads or list(ready.FORMULAS)
    settings.data = settings.data.resolve()
    return settings


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    devices = jax.devices()
    return (
        f"{processor}, {processes.cores()} cores. "
        f"Device: {devices[0].device_kind} ({devices[0].platform}, {len(devices)} present).\n"
        f"ecojax {ej.__version__}, JAX {jax.__version__}, Python {platform.python_version()}. "
        "In float64 unless stated."
    )


def main(arguments=None):
    settings = parse(arguments)
    print(hardware())
    if flags := os.environ.get("XLA_FLAGS"):
        print(f"XLA_FLAGS={flags}")
    if settings.scale != 1:
        print(f"The rows are scaled by {settings.scale:g}. The targets are set for a scale of 1.")
    status = 0
    for name in settings.names or BENCHMARKS:
        try:
            status |= not BENCHMARKS[name].run(settings)
        except processes.ProcessError as error:
            print(error, file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    # JAX would otherwise take most of a GPU's memory, and leave none for the fresh processes.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    sys.exit(main())
