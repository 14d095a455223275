"""Two processes under `jax.distributed`, each with its own rows, on a network of loopback alone."""

import os
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import ecojax as ej
from tests import ROOT
from tests.helpers import two_processes
from tests.helpers.large_studies import answer, check, check_posterior, flat, ready, table
from tests.helpers.two_processes import CUT, SITES

# Runs inside the new namespace. The ioctl is SIOCSIFFLAGS, with the flags of a loopback that is up.
LAUNCH = """
import fcntl, socket, struct, subprocess, sys
assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x49))
runs = [subprocess.Popen([sys.executable, sys.argv[1], rank, sys.argv[2]]) for rank in "01"]
try:
    sys.exit(any(run.wait(400) for run in runs))
finally:
    for run in runs:
        run.kill()
"""


def isolation():
    for command in (["unshare", "-n"], ["unshare", "-rn"]):
        try:
            if not subprocess.run([*command, "true"], capture_output=True).returncode:
                return command
        except FileNotFoundError:
            break
    pytest.skip("needs Linux's `unshare`, and the right to make a network namespace")


@pytest.mark.slow
def test_two_processes(tmp_path):
    command = [*isolation(), sys.executable, "-c", LAUNCH, two_processes.__file__, tmp_path]
    variables = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    variables["PYTHONPATH"] = str(ROOT)
    run = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-4000:]
    first, second = (pickle.loads((tmp_path / f"{i}.pickle").read_bytes()) for i in (0, 1))

    frame = table(SITES)
    assert set(frame["habitat"][:CUT]) != set(frame["habitat"])
    mode = ej.fit_map(ready(frame))
    predicted = ej.fit_mle(ready(frame)).predict("occupancy", frame.iloc[[0, -1]])
    for found in (first, second):
        for name in ("ready", "written", "minibatch"):
            check(SimpleNamespace(**found[name]), answer(SITES))
        # The default priors depend on the scaling of the columns.
        np.testing.assert_allclose(flat(found["map"]["estimates"]), flat(mode.estimates), atol=1e-6)
        np.testing.assert_allclose(found["prediction"], predicted, atol=1e-6)
        check_posterior(found["samples"], answer(SITES))
        assert "Site `y`" in found["bad record"]
        assert "mixes rows" in found["mixed rows"]
        assert "different options" in found["other seeds"]
        assert "spread over 2 processes" in found["saving"]
    np.testing.assert_array_equal(flat(first["samples"]), flat(second["samples"]))
    assert (first["states"], second["states"]) == (CUT, SITES - CUT)
    assert first["bad record"].startswith("On process 1")
