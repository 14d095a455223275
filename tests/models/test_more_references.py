"""The fits of more_fits.json, which are direct maximisations that unmarked agrees with."""

import json

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import ecojax as ej
from tests.references import BUILDERS, model_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ecojax.FitWarning")]

#: What the file stores for a coefficient on a boundary.
BOUNDARY = -30


def entries(shared):
    return json.loads((shared / "reference" / "more_fits.json").read_text())


def expected(entry):
    """The coefficients that are inside their range, and their errors, as ecojax defines them."""
    rows = [
        (-value if name == "size" else value, error)  # `dispersion` is 1 / size.
        for name, values in entry["coefficients"].items()
        for value, error in zip(values, entry["standard_errors"][name], strict=True)
        if value != BOUNDARY
    ]
    return np.array(rows, float).T


def assert_matches(fit, entry):
    label = entry["id"]
    assert fit.converged, label
    assert fit.log_likelihood == pytest.approx(entry["log_likelihood"], abs=0.005), label
    assert fit.num_parameters == entry["num_parameters"], label
    # The file's names bind no one, so each of its coefficients is paired with another of ours.
    values, errors = expected(entry)
    estimate, se = fit.coefficients[["estimate", "se"]].to_numpy().T
    close = (abs(estimate - values[:, None]) <= 0.01) & (abs(se / errors[:, None] - 1) <= 0.02)
    assert close[linear_sum_assignment(close, maximize=True)].sum() == len(values), label


def test_every_model_is_built(shared):
    assert {entry["model"] for entry in entries(shared)} == set(BUILDERS)


@pytest.mark.parametrize("name", BUILDERS)
def test_the_fits_match(shared, name):
    chosen = [entry for entry in entries(shared) if entry["model"] == name]
    assert chosen
    for entry in chosen:
        fit = ej.fit_mle(model_of(entry, shared / "data"))
        assert_matches(fit, entry)
        derived = entry.get("derived", {})
        if "N" in derived:
            (found,) = fit.abundance().itertuples()
            assert found.estimate == pytest.approx(derived["N"], rel=1e-3)
            assert found.se == pytest.approx(derived["N_se"], rel=0.02)


@pytest.mark.parametrize(
    ("formulas", "design", "extra"),
    [
        ({"density": "~Session", "g0": "~Time", "sigma": "~1"}, {}, 2),
        ({"density": "~1", "lambda0": "~1", "sigma": "~1"}, {"detector": "count"}, 0),
        ({"density": "~1", "g0": "~1", "sigma": "~1", "z": "~1"}, {"key": "hazard_rate"}, 1),
        ({"g0": "~1", "sigma": "~sex"}, {}, 0),
    ],
)
def test_other_spatial_entries_are_built(shared, formulas, design, extra):
    (entry,) = (entry for entry in entries(shared) if entry["id"] == "scr_10")
    entry |= {"formulas": formulas, "design": entry["design"] | design}
    fit = ej.fit_mle(model_of(entry, shared / "data"))
    assert fit.converged and fit.num_parameters == entry["num_parameters"] + extra
