"""Long runs: checkpoints, killed processes and Ctrl-C."""

import _thread
import os
import signal
import subprocess
import sys
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ecojax as ej
from ecojax.inference.nuts._chain import Chain
from ecojax.storage import _checkpoint
from tests import ROOT
from tests.helpers.studies import ANIMALS, binomial

pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
DATA = {"y": np.array([2, 4, 3])}
RUN = {"num_chains": 3, "num_warmup": 200, "num_samples": 3000, "thinning": 3}


def same(one, other):
    np.testing.assert_equal(one.samples, other.samples)
    np.testing.assert_equal(one._fitted.chains.statistics, other._fitted.chains.statistics)


@pytest.fixture(scope="module")
def alone():
    return ej.fit_nuts(binomial, DATA, **RUN)


def press_ctrl_c(monkeypatch, iteration):
    """The chain that gets there first sends it, and no chain gets much further before it lands."""
    after, pressed = Chain.after, []

    def pressing(chain, *arguments):
        if chain.iteration >= iteration:
            if not pressed:
                pressed.append(1)
                _thread.interrupt_main()
            time.sleep(0.1)
        return after(chain, *arguments)

    monkeypatch.setattr(Chain, "after", pressing)


def test_ctrl_c_keeps_the_draws_and_both_ways_go_on(alone, monkeypatch, tmp_path):
    with monkeypatch.context() as patch, pytest.warns(ej.FitWarning) as caught:
        press_ctrl_c(patch, 600)
        short = ej.fit_nuts(binomial, DATA, checkpoint=tmp_path / "run", **RUN)
    made = short.samples["chance"].shape[1]
    assert 0 < made < 1000 and f"interrupted after {made} of 1,000" in str(caught[0].message)
    same(short.extend(3000 - 3 * made), alone)
    same(ej.fit_nuts(binomial, DATA, checkpoint=tmp_path / "run", **RUN), alone)


def test_ctrl_c_in_warm_up_leaves_a_checkpoint(alone, monkeypatch, tmp_path):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        press_ctrl_c(patch, 20)
        ej.fit_nuts(binomial, DATA, checkpoint=tmp_path / "run", **RUN)
    saved = _checkpoint._netcdf.read(tmp_path / "run")["checkpoint"]
    assert 0 < max(chain["iteration"] for chain in saved["chains"]) < 200
    same(ej.fit_nuts(binomial, DATA, checkpoint=tmp_path / "run", **RUN), alone)


@pytest.mark.compiles
def test_a_finished_run_can_be_made_longer_and_others_are_refused(alone, tmp_path):
    def other_prior(y):
        numpyro.sample("y", dist.Binomial(10, numpyro.sample("chance", dist.Beta(2, 2))), obs=y)

    def other_name(y):
        numpyro.sample("y", dist.Binomial(10, numpyro.sample("p", dist.Uniform())), obs=y)

    path = tmp_path / "run"
    ej.fit_nuts(binomial, DATA, checkpoint=path, **RUN | {"num_samples": 30})
    before = path.read_bytes()
    for model, data, options, message in [
        (binomial, {"y": DATA["y"][::-1]}, {}, "a checkpoint of other data"),
        (binomial, DATA | {"trials": 11}, {}, "another log density"),
        (other_prior, DATA, {}, "another log density"),
        (other_name, DATA, {}, "another model, with other parameters"),
        (binomial, DATA, {"seed": 1}, "a run with seed=0"),
        (binomial, DATA, {"init": {"chance": 0.2}}, "another `init`"),
        (binomial, DATA, {"num_samples": 9}, "holds 30 iterations after warm-up"),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.fit_nuts(model, data, checkpoint=path, **RUN | options)
    assert path.read_bytes() == before
    with pytest.raises(ValueError, match="is a sampler's checkpoint, not a saved fit"):
        ej.load(path)
    same(ej.fit_nuts(binomial, DATA, checkpoint=path, **RUN), alone)


def test_another_file_is_never_overwritten(alone, tmp_path):
    alone.save(tmp_path / "fit.nc")
    (tmp_path / "notes").write_text("mine")
    for name, message in {
        "fit.nc": "a saved fit, not a checkpoint",
        "notes": "not a netCDF",
    }.items():
        with pytest.raises(ValueError, match=message):
            ej.fit_nuts(binomial, DATA, checkpoint=tmp_path / name)
    assert (tmp_path / "notes").read_text() == "mine"


# Is killed once a checkpoint of the given iteration is due: just after it, or half-way through it.
KILLED = """
import os, signal, sys, time
import ecojax as ej
from ecojax.storage import _checkpoint
from ecojax.storage import _netcdf
from tests.storage.test_checkpoint import Chain, years, LONG
path, iteration, midway = sys.argv[1], int(sys.argv[2]), sys.argv[3] == "midway"
_checkpoint._PAUSE, _checkpoint._SHARE, write = 0, 1, _netcdf.write
after, written = Chain.after, [0]

def in_step(chain, *arguments):
    while chain.iteration > written[0] + 400:  # However slow the disk is.
        time.sleep(0.01)
    return after(chain, *arguments)

Chain.after = in_step

def die(descriptor):
    os.ftruncate(descriptor, 1000)
    os.kill(os.getpid(), signal.SIGKILL)

def writing(path, tree, groups):
    reached = max(chain["iteration"] for chain in tree["checkpoint"]["chains"])
    due = reached >= iteration
    if due and midway:
        os.fsync = die
    write(path, tree, groups)
    if due:
        os.kill(os.getpid(), signal.SIGKILL)
    written[0] = reached

_netcdf.write = writing
ej.fit_nuts(years(), checkpoint=path, **LONG)
"""
LONG = {"num_chains": 2, "num_warmup": 2000, "num_samples": 4000, "seed": 5}


def years():
    return ej.models.cjs(ej.Captures(ANIMALS), survival="~(1 | time)")


@pytest.mark.slow
def test_a_process_that_is_killed_twice_resumes_to_the_same_draws(tmp_path):
    path = tmp_path / "run.nc"
    variables = {**os.environ, "PYTHONPATH": str(ROOT)}
    for iteration, when, files in [(10, "after", 1), (3000, "midway", 2)]:
        command = [sys.executable, "-c", KILLED, path, str(iteration), when]
        run = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert run.returncode == -signal.SIGKILL, run.stderr
        chains = _checkpoint._netcdf.read(path)["checkpoint"]["chains"]
        reached = max(chain["iteration"] for chain in chains)
        assert 10 <= reached < 2000 if when == "after" else 2000 < reached < 3000
        assert len(list(tmp_path.iterdir())) == files
    same(ej.fit_nuts(years(), checkpoint=path, **LONG), ej.fit_nuts(years(), **LONG))
    assert list(tmp_path.iterdir()) == [path]
