"""Coefficients, predictions, states and simulations of ready models."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ecojax as ej

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
Z = 1.959964

rng = np.random.default_rng(0)
X = rng.normal(size=300)
SEX = rng.choice(["F", "M"], 300)
ALIVE = np.cumprod(rng.random((300, 3)) < expit(1 + X)[:, None], axis=1)
Y = np.c_[np.ones(300), ALIVE * (rng.random((300, 3)) < 0.7)]
BIRDS = ej.Captures(
    Y, covariates={"x": X, "raw": 4e6 + 9e4 * X, "sex": SEX}, occasions=range(2001, 2005)
)


@pytest.fixture(scope="module")
def fit():
    return ej.fit_mle(ej.models.cjs(BIRDS, survival="~time + sex * scale(x)"))


def test_raw_units_fit_as_well_as_standardised(fit):
    raw = ej.fit_mle(ej.models.cjs(BIRDS, survival="~time + sex * raw"))
    assert raw.log_likelihood == approx(fit.log_likelihood, abs=1e-8) and raw.warnings == []
    slope = fit.coefficients.loc[("survival", "scale(x)")] / (9e4 * X.std(ddof=1))
    assert raw.coefficients.loc[("survival", "raw")].to_numpy() == approx(
        slope.to_numpy(), rel=1e-5
    )
    new = pd.DataFrame({"x": [0.5], "raw": [4.045e6], "sex": ["M"]})
    assert raw.predict("survival", new).to_numpy() == approx(
        fit.predict("survival", new).to_numpy()
    )


def test_predictions_use_the_fits_own_scaling(fit):
    reference = {"x": X.mean(), "sex": "F", "time": 2001}
    intercept, row = (
        fit.coefficients.loc[("survival", "Intercept")],
        fit.predict("survival", reference).iloc[0],
    )
    assert logit(row[["estimate", "lower", "upper"]].to_numpy()) == approx(
        intercept["estimate"] + np.array([0, -Z, Z]) * intercept["se"]
    )
    assert row["se"] == approx(intercept["se"] * row["estimate"] * (1 - row["estimate"]))

    new = pd.DataFrame({"x": [X.mean(), 2], "sex": ["F", "M"]}, index=["a", "b"])
    many = fit.predict("survival", new)
    assert many.index.tolist() == [(r, t) for r in "ab" for t in (2001, 2002, 2003)]
    assert many.loc[("a", 2001)].to_numpy() == approx(row.to_numpy())
    assert many.loc["b"].to_numpy() == approx(fit.predict("survival", new[1:]).to_numpy())
    everything = fit.predict("survival")
    assert everything.index.names == ["time", "sex", "x"] and len(everything) == 900
    assert len(fit.predict("detection")) == 1 and len(fit.predict("detection", new)) == 2


@pytest.mark.parametrize(
    ("parameter", "newdata", "message"),
    [
        ("survival", {"x": 0, "sex": "U"}, "sex.*U|U.*sex"),
        ("survival", {"x": 0, "sex": "F", "time": 2004}, "2004"),
        ("survival", {"sex": "F"}, "no column `x`"),
        ("survival", {"x": np.nan, "sex": "F"}, "x"),
        ("phi", None, "survival, detection"),
    ],
)
def test_bad_predictions(fit, parameter, newdata, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(parameter, newdata)


@pytest.mark.slow
def test_known_fates_give_binomial_answers():
    """With detection fixed at 1, each rate is a proportion, with its textbook standard error."""
    y = [[1, 1, 1], [1, 2, 2], [1, 0, 0], [2, 2, 2], [2, 1, 1]]
    birds = ej.Captures(np.array(y), counts=[30, 10, 10, 20, 5], states=["A", "B"])
    fit = ej.fit_mle(ej.models.multistate(birds, survival="~time", fixed={"detection": 1}))
    assert fit.at_boundary == ["survival: time[2]"] and fit.num_parameters == 4
    survival = fit.predict("survival")
    assert survival["estimate"].tolist() == approx([65 / 75, 1])
    assert survival["se"].tolist() == approx([np.sqrt(65 * 10 / 75**3), np.nan], nan_ok=True)
    moves = fit.predict("movement")
    assert moves.index.tolist() == [("A", "A"), ("A", "B"), ("B", "A"), ("B", "B")]
    assert moves["estimate"].tolist() == approx([65 / 75, 10 / 75, 5 / 55, 50 / 55])
    assert moves["se"].tolist() == approx(np.sqrt(np.repeat([650 / 75**3, 250 / 55**3], 2)))
    assert fit.predict("detection").iloc[0].tolist() == [1, 0, 1, 1]
    np.testing.assert_array_equal(fit.states(), birds.y)
    assert "survival: time[2]" in repr(fit) and "fixed: all = 1" in repr(fit)


def test_simulation_keeps_releases_and_gaps_and_draws_losses_anew():
    nan = np.nan
    y = np.array([[1, 1, nan, 1], [1, 1, nan, nan], [1, 0, nan, 0], [0, 1, nan, 0], [1, 0, nan, 1]])
    bugs = ej.Captures(y, counts=[30, 20, 20, 30, 10], lost=[False, True, False, False, False])
    fit = ej.fit_mle(ej.models.cjs(bugs))
    drawn = fit.simulate(200)
    assert drawn.shape == (200, 110, 4) and np.isnan(drawn[..., 2]).all()
    assert (drawn[..., 0] == bugs.y[:, 0]).all() and (drawn[:, 70:100, 1] == 1).all()
    lost, caught = np.isnan(drawn[..., 3]), drawn[..., 1] == 1
    assert not (lost & ~caught).any()
    assert lost.sum() / caught.sum() == approx(20 / 80, abs=0.015)
    assert lost[:, 30:50].mean() == approx(lost[:, :30].mean(), abs=0.03)


@pytest.mark.compiles
def test_states_keep_the_users_rows():
    y = np.array([[1, 0], [0, 0], [1, 1], [np.nan] * 2, [0, 1], [0, 0], [1, 1]])
    sites = ej.Surveys(y, covariates={"elev": np.array([1, 2, 3, np.nan, 2, 1, 2])})
    fit = ej.fit_map(ej.models.occupancy(sites, occupancy="~elev"))
    psi = fit.predict("occupancy", {"elev": [2, 1]})["estimate"].to_numpy()
    missed = psi * (1 - fit.predict("detection")["estimate"].item()) ** 2
    unseen = missed / (missed + 1 - psi)
    assert fit.state_probs()[:, 1] == approx(
        [1, unseen[0], 1, np.nan, 1, unseen[1], 1], nan_ok=True
    )
    assert fit.states()[3] == -1
    np.testing.assert_array_equal(fit.to_arviz().observed_data["y"], y)
