"""Run the benchmarks. The exit status is 1 if two implementations disagree."""

import argparse
import os
import sys

import jax

from bench import likelihoods

#: A benchmark is a module whose ``run(scale, repeats)`` prints a table and says whether all agreed.
BENCHMARKS = {"likelihoods": likelihoods}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--repeats", type=int, default=30, help="the best of this many is shown")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(BENCHMARKS)}")
    if not 0 < options.scale < float("inf") or options.repeats < 1:
        parser.error("--scale and --repeats must be positive")

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(f"JAX {jax.__version__} on {jax.default_backend()}, {cores} cores, float64")
    with jax.enable_x64(True):
        agreed = [
            BENCHMARKS[name].run(options.scale, options.repeats)
            for name in options.names or BENCHMARKS
        ]
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    sys.exit(main())
