"""Work in other processes: a fresh Python, or R."""

import importlib
import json
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent


class ProcessError(Exception):
    """A program that is installed did not run to its end."""


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def run(command, folder, **variables):
    """Run in `folder`, which also holds any cache. A variable given as None is unset."""
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    merged = {**os.environ, "PYTHONPATH": paths, "JAX_COMPILATION_CACHE_DIR": None, **variables}
    environment = {name: str(value) for name, value in merged.items() if value is not None}
    command = [str(word) for word in command]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise ProcessError(f"`{' '.join(command)}` failed:\n{done.stderr[-3000:]}")
    return done.stdout


def fresh(function, *arguments):
    """Call a function of this package in a new Python with no compilation cache, through JSON."""
    call = json.dumps([function.__module__, function.__name__, arguments])
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "bench.processes", call]
        output = run(command, folder, XDG_CACHE_HOME=folder, JAX_ENABLE_COMPILATION_CACHE="false")
    return json.loads(output.splitlines()[-1])


def r_package(name):
    """An R package's name and version, or None if it or R is not installed."""
    if not shutil.which("Rscript"):
        return None
    probe = f'if (requireNamespace("{name}", quietly = TRUE)) cat(format(packageVersion("{name}")))'
    version = run(["Rscript", "-e", probe], None).strip()
    return f"{name} {version}" if version else None


def r_script(name, table, *arguments, **others):
    """Give a table to a script in peers/, and return the table that it writes.

    The script finds the table in input.csv, and any `others` under their own names.
    """
    peers = ROOT / "bench" / "peers"
    with tempfile.TemporaryDirectory() as folder:
        for stem, frame in {"input": table, **others}.items():
            frame.to_csv(Path(folder, f"{stem}.csv"), index=False)
        run(["Rscript", peers / f"{name}.R", *arguments], folder, PEERS=peers)
        return pd.read_csv(Path(folder, "output.csv"))


def _import_ecojax():
    """ecojax loads its parts on first use, and R's `library()` is not timed either."""
    for part in ("data", "distributions", "inference", "formulas", "models", "fitted", "fits"):
        package = importlib.import_module(f"ecojax.{part}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)


if __name__ == "__main__":
    module, name, arguments = json.loads(sys.argv[1])
    _import_ecojax()
    print(json.dumps(getattr(importlib.import_module(module), name)(*arguments)))
