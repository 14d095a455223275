"""Compiled code is kept in memory up to a bound, and on disk safely."""

import gc
import os
import shutil
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest

from ecojax.inference.compile import _disk_cache, _programs
from ecojax.inference.compile._function import call, trace_function
from tests import ROOT

X = np.arange(3.0)


@_programs.with_static(1)
def power(exponent, x):
    return x**exponent


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(_programs, "_entries", type(_programs._entries)())
    monkeypatch.setattr(_disk_cache, "_source_digest", lambda: "source")
    return tmp_path / "ecojax"


@pytest.fixture
def compiles(folder, compilations):
    """Whether a process that has nothing in memory compiles, as it gets the right answer."""

    def run(exponent=2):
        _programs._entries.clear()
        compilations.clear()
        assert np.asarray(power(exponent, X)).tolist() == [0, 1, 2**exponent]
        return bool(compilations)

    return run


def test_a_program_is_loaded_and_closed_to_others(folder, compiles):
    folder.mkdir(mode=0o755)
    assert compiles() and not compiles() and compiles(3) and not compiles(3)
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [
        0o700,
        0o600,
        0o600,
    ]


@pytest.mark.parametrize("fault", ["empty", "cut", "flipped", "another's", "writable", "folder"])
def test_an_entry_that_cannot_be_trusted_only_costs_time(fault, folder, compiles):
    compiles(3)
    (other,) = folder.iterdir()
    compiles()
    (path,) = set(folder.iterdir()) - {other}
    content = path.read_bytes()
    flipped = content[:900] + bytes([content[900] ^ 1]) + content[901:]
    wrong = {"empty": b"", "cut": content[:-9], "flipped": flipped, "another's": other.read_bytes()}
    if fault in wrong:
        path.write_bytes(wrong[fault])
    elif fault == "writable":
        path.chmod(0o666)
    else:
        path.unlink()
        path.mkdir()
    assert compiles()
    assert compiles() == (fault == "folder")
    assert len(list(folder.iterdir())) == 2


def test_the_folder_of_another_user_is_not_used(folder, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert compiles() and compiles(3) and len(list(folder.iterdir())) == 1


def test_a_cache_that_cannot_be_written(folder, compiles):
    folder.write_text("a file is in the way")
    assert compiles() and compiles()


@pytest.mark.parametrize("part", ["_source_digest", "_environment"])
def test_other_source_or_another_machine_gets_its_own(part, compiles, monkeypatch):
    compiles()
    monkeypatch.setattr(_disk_cache, part, lambda: "other")
    assert compiles()


def test_other_settings_get_their_own(compiles):
    compiles()
    with jax.default_matmul_precision("highest"):
        assert compiles()


def test_the_disk_holds_the_programs_that_were_used_last(folder, compiles, monkeypatch):
    compiles(2), compiles(3)
    room = sum(path.stat().st_size for path in folder.iterdir())
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    monkeypatch.setattr(_disk_cache, "MAX_BYTES", 1.2 * room)
    assert not compiles(2) and compiles(4)
    assert len(list(folder.iterdir())) == 2 and not compiles(2) and not compiles(4)


def test_code_that_only_this_process_knows_is_not_stored(folder):
    apply = _programs.Program(lambda function, x: function(x), 1)
    assert np.asarray(apply(lambda x: x + 1, X)).tolist() == [1, 2, 3]
    assert not list(folder.glob("*"))


def test_memory_holds_the_programs_that_were_used_last(folder, monkeypatch):
    monkeypatch.setattr(_programs, "MAX_PROGRAMS", 2)
    kept = [weakref.ref(power.compiled(exponent, X)) for exponent in (2, 3, 2, 4)]
    gc.collect()
    assert [one() is not None for one in kept] == [True, False, True, True]


SCRIPT = """
import sys, jax, ecojax as ej
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
before = dict(jax.config.values)
model = ej.models.occupancy(ej.Surveys([[0, 0], [1, 0], [1, 1], [0, 0]]))
for path in sys.argv[1:]:
    open(path, "a").write("# edited")
fit = ej.fit_mle(model)
assert dict(jax.config.values) == before
print(fit.predict("detection")["estimate"][0], sum("backend_compile" in e for e in events))
"""


def start(tmp_path, *edited, root=ROOT, **variables):
    variables = {
        **os.environ,
        "PYTHONPATH": str(root),
        "XDG_CACHE_HOME": str(tmp_path),
        **variables,
    }
    command = [sys.executable, "-W", "error", "-c", SCRIPT, *edited]
    return subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=subprocess.PIPE, text=True)


def compiled(process):
    """Of two sites with detections, one has two: so p / (2 - p) is a half."""
    estimate, count = process.communicate()[0].split()
    assert float(estimate) == pytest.approx(2 / 3, abs=1e-6)
    return int(count)


LINEAR_ALGEBRA = """
import jax, numpy as np
from ecojax.inference.compile._programs import Program
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
values = Program(jax.lax.linalg.eigh)(np.array([[2.0, 1], [1, 2]]))[1]
print(*np.asarray(values).round(4), sum("backend_compile" in e for e in events))
"""


@pytest.mark.compiles
def test_a_later_process_can_run_a_program_that_calls_lapack(tmp_path):
    variables = {**os.environ, "PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path)}
    for count in "10":
        output = subprocess.check_output([sys.executable, "-c", LINEAR_ALGEBRA], env=variables)
        assert output.decode().split() == ["1.0", "3.0", count]


def test_a_program_that_calls_other_foreign_code_is_not_stored(folder, compiles, monkeypatch):
    monkeypatch.setattr(_disk_cache, "_foreign_calls", lambda _: {"lapack_dpotrf_ffi", "other"})
    assert compiles() and not list(folder.iterdir())


@pytest.mark.slow
def test_processes_share_the_cache_until_the_source_changes(tmp_path):
    root = tmp_path / "copy"
    shutil.copytree(ROOT / "ecojax", root / "ecojax")
    assert sum(map(compiled, [start(tmp_path, root=root) for _ in range(2)])) > 0
    assert compiled(start(tmp_path, root=root)) == 0
    # Edited while it runs, a process neither loads nor stores.
    assert compiled(start(tmp_path, root / "ecojax/kernels/occupancy.py", root=root)) == 1
    assert len(list(tmp_path.glob("ecojax/*"))) == 1
    assert compiled(start(tmp_path, root=root)) == 1


@pytest.mark.slow
def test_the_variables_of_jax_move_it_or_turn_it_off(tmp_path):
    assert compiled(start(tmp_path, JAX_ENABLE_COMPILATION_CACHE="false")) == 1
    assert not list(tmp_path.iterdir())
    moved = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "moved"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert [compiled(start(tmp_path, **moved)) for _ in range(2)] == [1, 0]
    assert [path.name for path in tmp_path.iterdir()] == ["moved"]
    # JAX's own cache now has the program. What comes from there could not be loaded again.
    shutil.rmtree(tmp_path / "moved" / "ecojax")
    assert compiled(start(tmp_path, **moved)) == 1
    assert not list(tmp_path.glob("moved/ecojax/*"))


def test_traces_that_read_different_arguments_do_not_share_code():
    point, data = np.ones(2), [np.array([1.0, 2.0]), np.array([10.0, 20.0])]
    functions = [trace_function(lambda x, data, i=i: x @ data[i], point, data) for i in (0, 1, 0)]
    assert [float(call(function, point)) for function in functions] == [3, 30, 3]
    assert functions[0].code == functions[2].code != functions[1].code


@pytest.mark.compiles
def test_a_trace_leaves_no_lowered_module_behind():
    def modules_after(powers):
        for power in powers:
            trace_function(lambda x, _, power=power: (x**power).sum(), np.ones(2), [])
        gc.collect()
        return sum(type(one).__name__ == "MeshComputation" for one in gc.get_objects())

    before = modules_after([2])
    assert modules_after(range(3, 8)) <= before
