"""Ready models reproduce marked, unmarked and the book from files and formulas alone."""

import json

import numpy as np
import pytest

import ecojax as ej
from tests.helpers.studies import constant, reference_log_likelihood

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
SHORT = {"num_chains": 2, "num_warmup": 200, "num_samples": 500}


@pytest.mark.parametrize("number", range(19))
def test_the_fits_of_marked_and_unmarked(shared, number):
    reference = json.loads((shared / "reference" / "fits.json").read_text())[number]
    marked = reference["model"] in ("cjs", "multistate")
    read = ej.read_captures if marked else ej.read_surveys
    data = read(shared / "data" / reference["file"], **reference["read"])
    fit = ej.fit_mle(getattr(ej.models, reference["model"])(data, **reference["options"]))

    assert fit.converged and fit.num_parameters == reference["num_parameters"]
    assert fit.log_likelihood == approx(reference_log_likelihood(reference), abs=0.005)
    if "coefficients" not in reference:
        assert fit.unidentified == ["survival: time[1986]", "detection: time[1987]"]
    for name, values in reference.get("coefficients", {}).items():
        table = fit.coefficients.loc[name]
        assert (abs(table["estimate"] - values) < np.maximum(0.01, 0.02 * table["se"])).all()
        if "standard_errors" in reference:
            assert table["se"].to_numpy() == approx(reference["standard_errors"][name], rel=0.02)
    for name in {"dispersion", "zero_inflation"} & set(reference):
        assert fit.estimates[name] == approx(reference[name], rel=0.005)
        assert fit.predict(name)["estimate"].item() == approx(reference[name], rel=0.005)


@pytest.mark.parametrize("formula", ["~time", "~0 + time"])
@pytest.mark.slow
def test_the_coding_does_not_change_what_can_be_estimated(shared, formula):
    """The first detection of the wolves is on the boundary, and is the reference level."""
    wolves = ej.read_captures(shared / "data" / "wolf.txt")
    fit = ej.fit_mle(ej.models.cjs(wolves, survival=formula, detection=formula))
    assert fit.unidentified == ["survival: time[7]", "detection: time[8]"]
    assert fit.num_parameters == 2 * 7 - 1
    assert fit.predict("detection")["se"].isna().tolist() == [True, *[False] * 5, True]


def test_a_hand_written_model_on_counts_and_losses(shared):
    bugs = ej.read_captures(shared / "data" / "capsid.inp")
    assert ej.fit_mle(constant, {"y": bugs.y}).log_likelihood == approx(-2400.2863, abs=0.005)


@pytest.mark.slow
def test_the_posterior_of_the_dippers(shared):
    birds = ej.read_captures(shared / "data" / "dipper.csv")
    posterior = ej.fit_nuts(ej.models.cjs(birds))
    for name, mean, sd in [("survival", 0.5617, 0.0251), ("detection", 0.8955, 0.0289)]:
        assert posterior.predict(name).iloc[0, :2].tolist() == approx([mean, sd], abs=0.003)
    by_year = ej.fit_nuts(ej.models.cjs(birds, survival="~0 + time"), **SHORT).predict("survival")
    assert by_year.index.tolist() == list(range(1981, 1987))
    assert by_year["estimate"].tolist() == approx([0.62, 0.46, 0.48, 0.62, 0.61, 0.59], abs=0.02)


@pytest.mark.parametrize(
    ("file", "survival", "detection", "staying"),
    [
        ("geese.csv", [0.60, 0.70, 0.78], [0.53, 0.46, 0.24], [0.74, 0.83, 0.77]),
        ("titis.csv", [0.801, 0.847], [0.597, 0.563], [0.748, 0.760]),
    ],
)
@pytest.mark.slow
def test_the_posterior_of_states(shared, file, survival, detection, staying):
    birds = ej.read_captures(shared / "data" / file)
    model = ej.models.multistate(birds, survival="~0 + state", detection="~0 + state")
    posterior = ej.fit_nuts(model, **SHORT)
    moves = posterior.predict("movement")["estimate"].unstack()
    assert posterior.predict("survival")["estimate"].tolist() == approx(survival, abs=0.02)
    assert posterior.predict("detection")["estimate"].tolist() == approx(detection, abs=0.02)
    assert np.diag(moves) == approx(staying, abs=0.02)
    assert moves.sum(axis=1).to_numpy() == approx(1)
