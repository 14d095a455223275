"""The command line, run in this process except where the process itself is tested."""

import csv
import inspect
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ecojax as ej
from ecojax.cli import _flags
from ecojax.models._registry import FAMILIES
from tests import ROOT

VOLES = "examples/voles.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "examples").mkdir()
    shutil.copy(ROOT / VOLES, tmp_path / VOLES)
    monkeypatch.chdir(tmp_path)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.slow
def test_the_manual_runs(run):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/command-line.md").read_text(), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    outputs = [run(line.removeprefix("ecojax "))[0] for line in lines]
    mle, nuts, table, predicted = strict(outputs[3]), outputs[4], outputs[5], strict(outputs[6])
    voles = ej.read_captures(VOLES)
    fit = ej.fit_mle(ej.models.cjs(voles, survival="~sex + mass"))
    assert mle["log_likelihood"] == pytest.approx(fit.log_likelihood, abs=1e-9)
    assert (mle["converged"], mle["num_parameters"], mle["warnings"]) == (True, 4, [])
    assert f"{fit.log_likelihood:.4f}" in outputs[1]
    assert "2 chains of 500 draws" in nuts
    expected = fit.predict("survival", voles.covariates, level=0.9)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(table))[list(expected)], expected)
    assert list(predicted["predictions"]) == ["survival", "detection"]
    assert pd.read_csv("survival.csv").columns[:3].tolist() == ["parameter", "sex", "mass"]
    for name in ("histories.png", "voles.png", "trace.png"):
        assert Path(name).read_bytes().startswith(b"\x89PNG")
    assert Path("mass.pdf").read_bytes().startswith(b"%PDF")
    verdicts = {one["check"]: one["verdict"] for one in strict(outputs[7])["findings"]}
    assert (verdicts["redundancy"], verdicts["goodness of fit"]) == ("passed", "not run")
    assert "<h1>Voles by sex and mass</h1>" in Path("voles.html").read_text("utf-8")
    ranked = {one["fit"]: one for one in strict(outputs[10])["models"]}
    assert ranked["voles.nc"]["aic"] == pytest.approx(fit.aic)
    assert ranked["constant.nc"]["formulas"] == {"survival": "~1", "detection": "~1"}
    assert "~sex + mass" in run("compare voles.nc constant.nc --c-hat 1.5")[0]
    assert "would overwrite" in run("report voles.nc --out voles.nc", 1)[1]
    assert "--c-hat" in run("compare voles.nc constant.nc --criterion qaic", 1)[1]


@pytest.mark.slow
def test_a_drawn_model_and_derived_quantities(run):
    page = (ROOT / "docs/command-line.md").read_text()
    Path("drawn.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    drawn = strict(run(re.search(r"`ecojax (fit hmm .*?)`", page)[1] + " --json")[0])
    ready = strict(run(f"fit cjs {VOLES} --survival ~sex --json")[0])
    assert drawn["log_likelihood"] == pytest.approx(ready["log_likelihood"], abs=1e-6)
    size = strict(run(f"fit jolly-seber {VOLES} --json --out open.nc")[0])["superpopulation"]
    tables = strict(run("predict open.nc recruits entry --json")[0])["predictions"]
    assert sum(row["estimate"] for row in tables["recruits"]) == pytest.approx(size["estimate"])
    assert sum(row["estimate"] for row in tables["entry"]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", "", "hmm needs --tables"),
        ("", "--tables absent.toml", "Cannot read --tables"),
        ("states = [", "--tables t.toml", "neither TOML nor JSON"),
        ('{"states": ["a", "b"], "events": [0, 1]}', "--tables t.toml", "lacks transition and"),
        ("", "--tables t.toml --formula ~sex", "survival=~time"),
    ],
)
def test_bad_tables(run, text, flags, message):
    Path("t.toml").write_text(text)
    assert message in run(f"fit hmm {VOLES} {flags}", 1)[1]


def test_every_option_is_a_flag():
    def options(*functions):
        parameters = (p for f in functions for p in inspect.signature(f).parameters.values())
        return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}

    def names(flags):
        return {flag.name for flag in flags}

    assert names(_flags.reader_flags()) == options(
        ej.read_captures,
        ej.read_surveys,
        ej.read_camera_traps,
        ej.read_sightings,
        ej.read_nests,
        ej.read_spatial_captures,
    )
    # The builder's tables come from a file. Its `transition` is also another family's formula.
    drawn = {"states", "events", "emission", "per_unit_time", "from_marking"}
    models = options(*(getattr(ej.models, name) for name in FAMILIES))
    assert names(_flags.model_flags()) == models - drawn | {"tables", "formula"}
    assert names(_flags.FITTERS) ^ options(ej.fit_mle, ej.fit_nuts) == {
        "method",
        "optimizer",
        "random",
    }
    assert set(FAMILIES) == set(ej.models.__all__) - {"ReadyModel"}


def test_each_family_declares_its_own_arguments():
    for name, family in FAMILIES.items():
        declared = {*family.parameters, *(option.name for option in family.options)}
        own = set(inspect.signature(family.build).parameters) - {"fixed", "priors", "missing"}
        assert family.from_flags or declared == own - {"data"}, name


@pytest.mark.compiles
def test_help_needs_no_jax_or_pandas_and_describe_no_jax():
    script = f"""
import sys
from ecojax.cli import main
for line in ("", "--help", "--version", "describe -h", "fit cjs --help", "predict --help"):
    assert main(line.split()) == 0
assert not {{"jax", "pandas", "numpy"}} & set(sys.modules)
assert main(["describe", "{VOLES}"]) == 0 and "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert f"ecojax {ej.__version__}" in done.stdout


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "ecojax", "describe", VOLES]
    done = subprocess.run(command, cwd=ROOT, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_an_interruption_is_quiet(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("ecojax.fits._fitters.problem_of", interrupt)
    assert run(f"fit cjs {VOLES} --no-progress", 130) == ("", "")


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("y1,y2\n1,0\n0,1\n", "", {"kind": "captures", "caught": [1, 1]}),
        ("y1,y2\n1,0\n0,0\n", "", {"kind": "surveys", "detected_at": 1}),
        ("y1,y2\n1,0\n0,0\n", "--kind captures", {"num_animals": 2}),
        ("site,visit,y\nA,1,2\nA,2,0\n", "", {"kind": "surveys", "num_visits": 2}),
        ("a1,a2,a3\n1,0,1\n", "--response a --seasons 2,1", {"seasons": [1, 2]}),
        ("110 3 -2;\n", "--groups sex=M,F", {"num_animals": 5, "lost": 2}),
        ("110 3 2;\n", "--groups 1 --covariates age", {"num_animals": 3}),
        ("1;0;1;7\n0;1;1;30\n", "--count -1 --intervals [1,2.5]", {"intervals": [1, 2.5]}),
        ("ch\tn\n11\t4\n", "--count false --separator tab", {"num_animals": 1}),
        ("id,year\nA,2001\nA,2003\nB,2004\n", "--unsurveyed 2002", {"num_occasions": 4}),
        ("031200 1;\n000101 1;\n", "--digits 2", {"kind": "surveys", "num_visits": 3}),
        (
            "id,year,night\nA,2001,1\nB,2001,2\nA,2002,1\nB,2002,1\nA,2002,2\n",
            "--occasion year,night",
            {"caught": [1, 1, 2, 1]},
        ),
    ],
)
def test_describe(run, text, flags, expected):
    Path("field.txt").write_text(text)
    found = strict(run(f"describe field.txt {flags} --json")[0])
    assert {key: found[key] for key in expected} == expected
    assert run(f"describe field.txt {flags}")[0].startswith(f"Taken for {found['kind']}")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("describe absent.csv", "There is no file"),
        ("describe uneven.csv", "`--intervals 1,2`"),
        (f"describe {VOLES} --seasons 2 --intervals 1", "--seasons does not apply"),
        (f"fit cjz {VOLES}", "cjs, multistate"),
        (f"fit dynamic-occupancy {VOLES} --survival ~1", "--survival does not apply to dynamic_"),
        (f"fit cjs {VOLES} --seasons 2", "--seasons does not apply"),
        (f"fit cjs {VOLES} --num-chains 2", "--num-chains does not apply to --method mle"),
        (f"fit cjs {VOLES} --method nuts --starts 2", "--starts does not apply"),
        (f"fit cjs {VOLES} --priors survival=Normal(0,1)", "--priors does not apply"),
        (f"fit cjs {VOLES} --method map --priors survival=Normal(0,-1)", "Normal does not take"),
        (f"fit cjs {VOLES} --method map --priors survival=Normal(0,abs(1))", "plain numbers"),
        (f"fit cjs {VOLES} --method map --priors survival=print(1)", "one of Beta"),
        (f"fit cjs {VOLES} --method best", "mle, map, nuts"),
        (f"fit cjs {VOLES} --fixed detection", "write it as in"),
        (f"fit cjs {VOLES} --fixed detection=1 --fixed detection=0", "given twice"),
        (f"fit cjs {VOLES} --survival ~mas", "`mass`?"),
        (f"fit cjs {VOLES} --out examples/../{VOLES}", "would overwrite an input"),
        (f"fit cjs {VOLES} --out link.nc", "would overwrite an input"),
        (f"fit cjs {VOLES} --out absent/fit.nc", "does not exist"),
        (f"fit cjs {VOLES} --out examples", "is a folder"),
        (f"fit cjs {VOLES} --out table.csv", "End its name with .nc"),
        (f"fit cjs {VOLES} --plot figure.doc", ".png"),
        (f"fit cjs {VOLES} --plot a.png --what survial", "Cannot plot"),
        (f"fit cjs {VOLES} --plot a.png --what trace", "needs --method nuts"),
        (f"fit cjs {VOLES} --plot a.png --x mass", "no variable to plot against"),
        (f"fit cjs {VOLES} --x mass", "needs --plot"),
        (f"predict {VOLES}", "voles.csv"),
        ("predict fit.nc --decimal ,", "--newdata"),
    ],
)
def test_bad_input_gets_one_message_before_any_fit(run, line, message):
    Path("uneven.csv").write_text("y2001,y2002,y2004\n1,0,1\n0,1,1\n")
    os.link(VOLES, "link.nc")
    out, err = run(line, 1)
    assert (out, err[:7], err.count("Error")) == ("", "Error: ", 1)
    assert message in err


@pytest.mark.parametrize("line", ["fitt", "fit cjs", f"fit cjs {VOLES} --seed -1", "predict a --b"])
def test_bad_usage_gets_one_line(run, line):
    out, err = run(line, 2)
    assert (out, err.count("\n")) == ("", 1)


@pytest.mark.compiles
def test_doubts_are_null_and_said_once_and_a_failed_plot_loses_nothing(run, monkeypatch):
    def fail(*_, **__):
        raise OSError("the disk is full")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    Path("sites.csv").write_text("y1,y2,h\n1,1,1\n1,0,2\n0,1,3\n1,1,NA\n")
    line = "fit occupancy sites.csv --detection ~h --missing drop --out fit.nc"
    out, err = run(f"{line} --json --plot a.png", 1)
    found = strict(out)
    assert found["at_boundary"] == ["occupancy: Intercept"]
    assert (found["coefficients"][0]["se"], found["dropped"][0]["count"]) == (None, 2)
    assert [err.count(word) for word in ("On the boundary", "Dropped", "Error")] == [1, 1, 1]
    assert ej.load("fit.nc").log_likelihood == found["log_likelihood"]
    assert "".join(run(line)).count("On the boundary") == 1


@pytest.mark.compiles
def test_messy_newdata_and_text_that_stays_text(run):
    table = pd.read_csv(VOLES).replace({"sex": {"F": "=f", "M": "@m"}})
    table.to_csv("voles.csv", index=False)
    out, _ = run("fit cjs voles.csv --survival '~sex + mass' --out fit.nc --json")
    intercept, male, slope = (row["estimate"] for row in strict(out)["coefficients"][:3])
    text = "+note;Sex; MASS ;estimate\r\n-a;=F;-2,5;-3\r\n\r\né;@m;30;007\r\n"
    Path("new.csv").write_text(text, "utf-16")
    assert run("predict fit.nc --parameter survival --newdata new.csv --out out.csv")[0] == ""
    header, *rows = csv.reader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert header[:6] == ["parameter", "'+note", "sex", "mass", "estimate_", "estimate"]
    assert [row[1:5] for row in rows] == [["'-a", "'=f", "-2.5", "-3"], ["é", "'@m", "30.0", "007"]]
    expected = expit([intercept - 2.5 * slope, intercept + male + 30 * slope])
    np.testing.assert_allclose([float(row[5]) for row in rows], expected)
    Path("new.csv").write_text("sex,mass\njuvenile,3\n")
    assert "juvenile" in run("predict fit.nc --newdata new.csv", 1)[1]
    assert "overwrite" in run("predict fit.nc --newdata new.csv --out new.csv", 1)[1]


@pytest.mark.slow
def test_devices_and_minibatches(run):
    def maximum(flags):
        return strict(run(f"fit cjs {VOLES} --json {flags}")[0])["log_likelihood"]

    found = [maximum(flags) for flags in ("--device cpu", "--devices 2 --batch-size 16")]
    assert found == pytest.approx([maximum("")] * 2, abs=1e-7)
    assert (
        "asks for 'tpu', but there is no such device" in run(f"fit cjs {VOLES} --device tpu", 1)[1]
    )


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_damaged_cache_is_mended(tmp_path):
    def run():
        command = [sys.executable, "-m", "ecojax", "fit", "cjs", VOLES, "--no-progress"]
        variables = {**os.environ, "PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout, {path: path.stat().st_ino for path in tmp_path.glob("ecojax/*")}

    output, entries = run()
    assert entries
    assert run() == (output, entries)
    for path in entries:
        path.write_bytes(b"damaged")
    again, entries = run()
    assert again == output and all(path.read_bytes() != b"damaged" for path in entries)
