"""Fitting combinations of candidates, and averaging their predictions."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import ecojax as ej
from tests.helpers.studies import ANIMALS, DUPUIS

BIRDS = ej.Captures(ANIMALS, covariates={"sex": np.resize(["F", "M"], 57)})


def test_every_combination_is_built_and_named():
    def fitter(model, *, starts=1):
        return model._options["mixture"], model.formulas["detection"], starts

    fits = ej.fit_combinations(
        "nmixture",
        ej.Surveys([[1, 2], [0, 3]]),
        fitter=fitter,
        detection=["~1", "~visit", "~ visit"],
        mixture=["poisson", "negative_binomial"],
        starts=[{}, {}],
    )
    assert fits == {
        f"detection({formula}) mixture={mixture} abundance(~1)": (mixture, formula, [{}, {}])
        for formula in ("~1", "~visit")
        for mixture in ("poisson", "negative_binomial")
    }


def test_a_failure_loses_no_other_fit():
    def fitter(model):
        if model.formulas["survival"] == "~time":
            raise RuntimeError("out of memory")
        warnings.warn("On the boundary.", ej.FitWarning, stacklevel=1)
        return "fit"

    with pytest.warns(ej.FitWarning) as caught:
        fits = ej.fit_combinations(ej.models.cjs, BIRDS, fitter=fitter, survival=["~time", "~1"])
    assert fits == {"survival(~1) detection(~1)": "fit"}
    assert [str(one.message) for one in caught] == [
        "`survival(~1) detection(~1)`: On the boundary.",
        "`survival(~time) detection(~1)` could not be fitted, and is left out: out of memory",
    ]
    with pytest.raises(ValueError, match=r"No model could be fitted.*out of memory"):
        ej.fit_combinations(ej.models.cjs, BIRDS, fitter=fitter, survival="~time")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": ["~1", "~sx"]}, "survival='~sx'.*no covariate"),
        ({"survival": []}, "no candidates"),
        ({"survivl": ["~1"]}, "option of neither"),
    ],
)
def test_bad_candidates_stop_before_any_fit(options, message):
    fitted = []
    with pytest.raises(ValueError, match=message):
        ej.fit_combinations(ej.models.cjs, BIRDS, fitter=fitted.append, **options)
    assert not fitted


@pytest.fixture(scope="module")
def fits():
    return ej.fit_combinations(ej.models.cjs, BIRDS, survival=["~1", "~Time", "~sex"])


@pytest.mark.slow
@pytest.mark.parametrize("c_hat", [None, 2.0])
def test_the_average_over_different_variables(fits, c_hat):
    scores = np.array(
        [2 * f.num_parameters - 2 * f.log_likelihood / (c_hat or 1) for f in fits.values()]
    )
    weights = np.exp(-scores / 2) / np.exp(-scores / 2).sum()
    rows = pd.MultiIndex.from_product([[0.0, 1, 2, 3], ["F", "M"]], names=["Time", "sex"])
    own = np.array([fit.predict("survival", rows.to_frame(index=False)) for fit in fits.values()])
    mean = weights @ own[..., 0]
    se = np.sqrt(weights @ ((c_hat or 1) * own[..., 1] ** 2 + (own[..., 0] - mean) ** 2))
    half = 1.6448536 * se / (mean * (1 - mean))
    options = {"criterion": "qaic" if c_hat else "aic", "c_hat": c_hat, "level": 0.9}
    found = ej.model_average(fits, "survival", **options)
    assert found.index.equals(rows)
    limits = expit(logit(mean) - half), expit(logit(mean) + half)
    np.testing.assert_allclose(found, np.c_[mean, se, *limits], rtol=1e-7)
    males = ej.model_average(fits, "survival", {"sex": "M"}, **options)
    np.testing.assert_allclose(males, found.xs("M", level="sex"))


@pytest.mark.slow
def test_what_cannot_be_averaged(fits):
    with pytest.raises(ValueError, match="no parameter 'movement'"):
        ej.model_average(fits, "movement")
    with pytest.raises(ValueError, match="no column `sex`"):
        ej.model_average(fits, "survival", {"Time": 1})
    other = ej.fit_mle(
        ej.models.cjs(BIRDS.with_covariates(sex=np.resize(list("FFM"), 57)), survival="~sex")
    )
    with pytest.raises(ValueError, match="`sex` has other values"):
        ej.model_average([*fits.values(), other], "survival")


@pytest.mark.slow
def test_an_unidentified_value_has_no_average(fits):
    with pytest.warns(ej.FitWarning):
        full = ej.fit_mle(ej.models.cjs(BIRDS, survival="~time", detection="~time"))
    with pytest.warns(ej.FitWarning) as caught:
        found = ej.model_average({"full": full, "plain": next(iter(fits.values()))}, "survival")
    assert "`full` cannot identify survival at 4" in str(caught[0].message)
    assert "`full` is on a boundary for survival at 3" in str(caught[1].message)
    assert found.notna().sum(axis=1).tolist() == [4, 4, 1, 0]


@pytest.mark.slow
def test_moves_sum_to_one_and_a_boundary_keeps_its_estimate():
    with pytest.warns(ej.FitWarning, match="boundary"):
        fits = ej.fit_combinations("multistate", ej.Captures(DUPUIS), movement=["~1", "~state"])
    found = ej.model_average(fits, "movement")
    weights = ej.compare(fits)["weight"]
    expected = sum(weights[name] * fit.predict("movement") for name, fit in fits.items())
    np.testing.assert_allclose(found["estimate"], expected["estimate"])
    np.testing.assert_allclose(found["estimate"].groupby("state").sum(), 1)
    assert (found["se"] >= expected["se"]).all()
    with pytest.warns(ej.FitWarning, match="on a boundary for survival"):
        survival = ej.model_average(fits, "survival").iloc[0]
    assert survival["estimate"] == pytest.approx(1, abs=1e-4)
    assert np.isnan(survival["se"])
