"""The scripts in examples/ reproduce marked, unmarked, NIMBLE and Gimenez's book."""

import json
from importlib import import_module

import numpy as np
import pytest

from tests import ROOT
from tests.helpers.studies import reference_log_likelihood

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    return lambda name, *arguments: import_module(name).main(*arguments)


def references(shared, file):
    fits = json.loads((shared / "reference" / "fits.json").read_text())
    return [fit for fit in fits if fit["file"] == file and "random_effect_sd" not in fit]


def assert_matches(fit, reference):
    assert fit.converged and fit.warnings == []
    assert fit.log_likelihood == approx(reference_log_likelihood(reference), abs=0.005)
    assert fit.num_parameters == reference["num_parameters"]
    for name, values in reference["coefficients"].items():
        assert fit.estimates[name] == approx(values, abs=0.01)
        assert fit.standard_errors[name] == approx(reference["standard_errors"][name], rel=0.02)


def assert_means(posterior, **expected):
    assert posterior.num_divergences == 0 and (posterior.summary()["r_hat"] < 1.02).all()
    for name, values in expected.items():
        assert posterior.samples[name].mean((0, 1)) == approx(values, abs=0.02)


@pytest.mark.optimized
@pytest.mark.slow
def test_dipper(example, shared):
    fits = example("dipper", shared / "data")
    assert fits["constant"].log_likelihood == approx(-333.4188, abs=0.005)
    table = fits["constant, posterior"].summary()
    assert table["mean"].to_numpy() == approx([0.5617, 0.8955], abs=0.006)
    assert table["sd"].to_numpy() == approx([0.0251, 0.0289], rel=0.1)
    by_year = [0.62, 0.46, 0.48, 0.62, 0.61, 0.59]
    assert_means(fits["survival by year, posterior"], survival=by_year, detection=0.89)
    full = fits["both by year"]
    assert full.log_likelihood == approx(-328.4751, abs=0.005)
    assert (full.unidentified, full.num_parameters) == (["survival[5]", "detection[5]"], 11)
    assert np.isfinite(full.standard_errors["survival"][:5]).all()


@pytest.mark.optimized
@pytest.mark.slow
def test_geese(example, shared):
    fits = example("geese", shared / "data")
    assert fits["maximum"].log_likelihood == approx(-36846.6337, abs=0.005)
    assert fits["maximum"].num_parameters == 12
    posterior = fits["posterior"]
    assert_means(posterior, survival=[0.654, 0.685, 0.671], detection=[0.471, 0.409, 0.338])
    staying = np.diag(posterior.samples["movement"].mean((0, 1)))
    assert staying == approx([0.735, 0.867, 0.696], abs=0.02)


@pytest.mark.optimized
@pytest.mark.slow
def test_shearwaters(example, shared):
    fits = example("shearwaters", shared / "data")
    assert fits["maximum"].log_likelihood == approx(-3532.3346, abs=0.005)
    assert_means(
        fits["posterior"],
        survival=[0.814, 0.837],
        detection=[0.565, 0.597],
        switch=[0.224, 0.233],
        ascertained=[0.189, 0.738],
        breeder=0.702,
    )


@pytest.mark.parametrize("name", ["widewt", "crossbill"])
@pytest.mark.optimized
@pytest.mark.slow
def test_occupancy(example, shared, name):
    assert_matches(example(name, shared / "data")["maximum"], references(shared, f"{name}.csv")[1])


@pytest.mark.slow
def test_mallard(example, shared):
    fits = example("mallard", shared / "data").values()
    for fit, reference in zip(fits, references(shared, "mallard.csv"), strict=True):
        assert_matches(fit, reference)


def test_quickstart(example):
    assert "-127.4407" in str(example("quickstart")["57 animals"])


@pytest.mark.slow
def test_dupuis(example):
    maxima = example("dupuis")["all maxima"].to_numpy()[:, :3]
    assert maxima == approx(
        np.array([[-189.299, 0.633, 0.886], [-191.275, 0.213, 0.292]]), abs=1e-3
    )


@pytest.mark.slow
def test_sampling_the_states_equals_summing_them_out(example):
    table = example("latent_states")["posteriors"]
    summed, sampled = (table.xs(way, level=1) for way in ("summed out", "sampled"))
    error = np.sqrt(sum(way["sd"] ** 2 / way["effective"] for way in (summed, sampled)))
    assert (abs(summed["mean"] - sampled["mean"]) < 4 * error).all()
    assert (error < 0.05 * summed["sd"]).all()
    assert summed["sd"].to_numpy() == approx(sampled["sd"].to_numpy(), rel=0.06)


@pytest.mark.optimized
@pytest.mark.slow
def test_hubbard_brook(example, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    posterior = example("hubbard_brook", shared / "data")["community"]
    assert posterior.num_divergences == 0
    assert (posterior.summary(sites=list(posterior.samples))["r_hat"] < 1.01).all()
    assert posterior.samples["detection_by_species"].shape[2] == 12
    assert (tmp_path / "richness.png").stat().st_size > 10_000
