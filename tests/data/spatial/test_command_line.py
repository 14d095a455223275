"""The command line reads spatial captures through the flags of their kind."""

import json
import re

import pytest

import ecojax as ej
from tests import ROOT


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = ej.datasets.scr()
    study.table.to_csv("captures.csv", index=False)
    study.detectors.to_csv("traps.csv", index=False)
    study.mask.to_csv("mask.csv", index=False)
    return "captures.csv --detectors traps.csv --detector-type multi"


def test_describe_takes_a_table_of_detectors_for_each_session(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "capt.txt").write_text("1 m1 1 A\n1 m1 2 B\n2 m1 1 A\n")
    (tmp_path / "one.txt").write_text("A 0 0\nB 30 0\n")
    (tmp_path / "two.txt").write_text("A 900 0\n")
    flags = "--detectors one.txt --detectors two.txt --detector-type proximity --occasions 4,5"
    found = json.loads(run(f"describe capt.txt {flags} --json")[0])
    assert (found["kind"], found["num_detectors"]) == ("spatial_captures", 3)
    assert (found["num_occasions"], found["animals_by_session"]) == ([4, 5], [1, 1])


def test_an_error_names_the_flag_that_is_lacking(run, files):
    assert "`--detectors`" in run("describe captures.csv --detector-type multi", 1)[1]


@pytest.mark.parametrize("command", ["describe", "fit scr"])
def test_no_output_replaces_the_detectors(run, files, tmp_path, command):
    (tmp_path / "traps.csv").rename("traps.png")
    line = f"{command} {files.replace('traps.csv', 'traps.png')} --plot traps.png"
    assert "would overwrite an input" in run(line, 1)[1]


@pytest.mark.slow
def test_the_manuals_commands_run(run, files):
    page = (ROOT / "docs/spatial-captures.md").read_text()
    lines = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1].splitlines()
    described, fitted = (run(line.removeprefix("ecojax "))[0] for line in lines)
    assert "71 animals, 5 occasions, 49 detectors" in described and "sigma" in fitted


@pytest.mark.slow
def test_a_saved_fit_needs_none_of_its_files(run, files, tmp_path):
    line = f"fit scr {files} --mask mask.csv --density ~cover --out fit.nc --json"
    found = json.loads(run(line)[0])
    for name in ("captures", "traps", "mask"):
        (tmp_path / f"{name}.csv").unlink()
    expected = ej.fit_mle(ej.datasets.scr().model())
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood, abs=1e-6)
    saved = ej.load("fit.nc").predict("density", {"cover": [0, 1]})
    assert saved.to_numpy() == pytest.approx(
        expected.predict("density", {"cover": [0, 1]}).to_numpy()
    )
