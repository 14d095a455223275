"""A family from new files, with one line of registration, gets all that a ready model has."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import ecojax as ej
from ecojax.cli import main
from ecojax.models._registry import FAMILIES, register
from tests.models import searches
from tests.models.searches._data import Searches

#: The sites where the species was never found, and those where it was found in each round.
COUNTS = np.array([180, 112, 60, 32, 16])
FOUND = np.repeat(np.arange(5), COUNTS)


def chances(occupancy, finding):
    first = occupancy * finding * (1 - finding) ** np.arange(4)
    return np.r_[1 - first.sum(), first]


def excess(p):
    """The mean of a truncated geometric distribution, less that of the sample."""
    first = chances(1, p)[1:]
    return first @ np.arange(1, 5) / first.sum() - FOUND[FOUND > 0].mean()


FINDING = brentq(excess, 0.01, 0.99, xtol=1e-14)
OCCUPANCY = (FOUND > 0).mean() / (1 - (1 - FINDING) ** 4)


@pytest.fixture(scope="module", autouse=True)
def registered():
    register(searches.DECLARATION)
    yield
    del FAMILIES["first_detection"]


@pytest.fixture(scope="module")
def model(registered):
    return ej.models.first_detection(Searches(FOUND, 4))


@pytest.fixture(scope="module")
def fit(model):
    return ej.fit_mle(model)


def estimates(result):
    return [result.predict(name)["estimate"].item() for name in ("occupancy", "finding")]


def test_the_maximum_and_its_predictions(fit):
    assert fit.log_likelihood == pytest.approx(COUNTS @ np.log(chances(OCCUPANCY, FINDING)))
    np.testing.assert_allclose(estimates(fit), [OCCUPANCY, FINDING], 1e-5)
    assert repr(fit).startswith("First-detection model of 400 sites")


@pytest.mark.slow
def test_the_mode_and_the_posterior(model):
    logits = np.meshgrid(*[np.linspace(-1, 1.5, 251)] * 2)
    psi, p = (expit(one).ravel() for one in logits)
    # The default priors are uniform on the probabilities, and so logistic on this grid.
    log = np.log([chances(*pair) for pair in zip(psi, p, strict=True)]) @ COUNTS
    log += np.log(psi * (1 - psi) * p * (1 - p))
    weights = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    mode = [psi[log.argmax()], p[log.argmax()]]
    np.testing.assert_allclose(estimates(ej.fit_map(model)), mode, atol=0.002)
    posterior = ej.fit_nuts(model, num_chains=2, progress=False)
    np.testing.assert_allclose(estimates(posterior), [weights @ psi, weights @ p], atol=0.004)


@pytest.mark.compiles
def test_simulation(fit):
    drawn = fit.simulate(200)
    expected = chances(OCCUPANCY, FINDING)[1:]
    assert drawn.shape == (200, 400, 4) and drawn.sum(-1).max() == 1
    np.testing.assert_allclose(drawn.mean((0, 1)), expected, atol=0.006)


@pytest.mark.slow
def test_checks_and_the_report(fit, tmp_path):
    found = fit.report(tmp_path / "report.html", num=50)
    verdicts = dict(found.findings[["check", "verdict"]].to_numpy())
    assert verdicts == dict.fromkeys(
        ["convergence", "other maxima", "redundancy", "goodness of fit"], "passed"
    )
    page = (tmp_path / "report.html").read_text()
    assert "Rounds needed" in page and f"{1 / FINDING:.4f}" in page
    assert fit.plot("states").axes
    with pytest.warns(ej.FitWarning):
        once = ej.fit_mle(ej.models.first_detection(Searches([0, 1, 1], 1)))
    assert once.redundancy().model_rank == 1


@pytest.mark.compiles
def test_saving(tmp_path):
    data = Searches(FOUND, 4, pd.DataFrame({"wood": np.arange(400) % 2}))
    fit = ej.fit_mle(ej.models.first_detection(data, occupancy="~wood", searchers=2))
    fit.save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    assert isinstance(loaded.model.data, Searches) and loaded.model.data.rounds == (1, 2, 3, 4)
    pd.testing.assert_frame_equal(loaded.predict("occupancy"), fit.predict("occupancy"))
    assert 1 - (1 - loaded.predict("finding").iloc[0, 0]) ** 2 == pytest.approx(FINDING, 1e-5)


@pytest.mark.slow
def test_study_design():
    truth = {"occupancy": 0.6, "finding": 0.5}
    study = ej.study_design(
        "first_detection", truth, {"sites": 400, "rounds": 4}, num_simulations=200
    )
    # The standard errors from the multinomial's Fisher information.
    steps = 1e-6 * np.eye(2)
    slopes = np.array([chances(*(np.r_[0.6, 0.5] + s)) - chances(0.6, 0.5) for s in steps]) / 1e-6
    errors = np.sqrt(np.diag(np.linalg.inv(400 * (slopes / chances(0.6, 0.5)) @ slopes.T)))
    np.testing.assert_allclose(study.table["se"], errors, 0.05)
    assert study.table["coverage"].between(0.9, 0.99).all()


@pytest.mark.compiles
def test_the_command_line(tmp_path, monkeypatch, capsys):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"found": FOUND}).to_csv("sites.csv", index=False)
    facts = run("describe sites.csv --rounds 5")
    assert (facts["kind"], facts["num_rows"], facts["rounds"]) == ("searches", 400, [1, 2, 3, 4, 5])
    found = run("fit first_detection sites.csv --rounds 4 --finding ~1 --searchers 2 --out fit.nc")
    assert found["log_likelihood"] == pytest.approx(COUNTS @ np.log(chances(OCCUPANCY, FINDING)))
    (row,) = run("predict fit.nc rounds_needed")["predictions"]["rounds_needed"]
    assert row["estimate"] == pytest.approx(1 / (1 - np.sqrt(1 - FINDING)), 1e-5)
    assert main(["fit", "first_detection", "sites.csv", "--survival", "~1"]) == 1
    assert "--survival does not apply to first_detection" in capsys.readouterr().err
