"""The CJS gradient beside a plain C loop, as the limit to approach."""

import ctypes
import shutil
import tempfile
from pathlib import Path

import numpy as np

from bench import processes, ready, workloads
from bench.report import NOT_MEASURED, Table, seconds
from bench.timing import best_times

OCCASIONS = 20
#: Survival's intercept, 18 occasions and mass, then detection's intercept and sex.
BETA = np.array([0.8, *np.linspace(-0.3, 0.3, OCCASIONS - 2), 0.5, 0.0, 0.4])


def our_gradient(model):
    """The call that a fitter repeats, and the value and gradient that it implies at `BETA`."""
    from ecojax.models.problem._ready import problem_of

    problem = problem_of(model, None, "float64")
    with problem.context():
        objective = problem.objective("likelihood").unscaled
        # The fitter's coordinates are an affine function of the coefficients.
        point, *moved = (
            problem.point({"survival": beta[:-2], "detection": beta[-2:]})
            for beta in [BETA, *(BETA + np.eye(len(BETA)))]
        )

    def call():
        with problem.context():
            return objective.value_and_gradient(point)

    value, gradient = call()
    return call, -np.append(value, (np.array(moved) - point) @ gradient)


def c_gradient(frame, folder):
    """Build cjs.c in `folder`. The call gives the value and then the gradient at `BETA`."""
    source, library = Path(__file__).with_name("cjs.c"), Path(folder, "cjs.so")
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    processes.run(["cc", *flags, source, "-o", library, "-lm"], folder)
    y = np.ascontiguousarray(frame.filter(like="y."), np.int8)
    arrays = y, frame["mass"].to_numpy(float), (frame["sex"] == "M").to_numpy(np.int8), BETA
    loop = ctypes.CDLL(str(library)).cjs
    loop.restype = ctypes.c_double
    loop.argtypes = [ctypes.c_int] * 2 + [np.ctypeslib.ndpointer(flags="C")] * 5

    def call():
        gradient = np.empty_like(BETA)
        return np.append(loop(*y.shape, *arrays, gradient), gradient)

    return call


def run(settings):
    table = Table(
        f"""The value and gradient of the ready CJS model on all cores, best of {settings.repeats},
        over the time of a plain C loop on one core, built with `cc -O3 -march=native`.""",
        {"": 18, "ecojax": 10, "C": 13, "ratio": 7, "agree": 5},
    )
    frame = workloads.cjs(5 * settings.scale, occasions=OCCASIONS)
    call, numbers = our_gradient(ready.model("cjs", frame))
    label = f"{len(frame):,} x {OCCASIONS}"
    if settings.peers and shutil.which("cc"):
        with tempfile.TemporaryDirectory() as folder:
            loop = c_gradient(frame, folder)
            ours, theirs = best_times({"ecojax": call, "C": loop}, settings.repeats).values()
            agree = table.agree(np.allclose(numbers, loop(), rtol=1e-9, atol=1e-7))
        table.row(label, seconds(ours), seconds(theirs), f"{ours / theirs:.1f}", agree)
    else:
        (ours,) = best_times({"ecojax": call}, settings.repeats).values()
        table.row(label, seconds(ours), NOT_MEASURED)
    return table.agreed
