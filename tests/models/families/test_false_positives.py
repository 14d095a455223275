"""Occupancy with false detections against a plain sum over both states, and against unmarked."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logit, logsumexp
from scipy.stats import chisquare

import ecojax as ej
from ecojax.models import _doubts

approx = pytest.approx
RECORDS = np.array(list(itertools.product([0, 1, 2, np.nan], repeat=3)))
WHOLE = ~np.isnan(RECORDS).any(1)
#: Detection, false positives and certainty. The first visit makes no mistakes.
CHANCES = np.array([[0.7, 0.4, 0.9], [0.0, 0.15, 0.3], [0.2, 0.0, 0.6]])


def joint(y, occupancy, detection, false, certainty=0.0):
    """The log probability of each record with the species absent, and with it present."""
    codes, logs = [y == 0, y == 1, y == 2], []
    present = [1 - detection, detection * (1 - certainty), detection * certainty]
    for prior, chances in ((1 - occupancy, [1 - false, false, 0]), (occupancy, present)):
        with np.errstate(divide="ignore"):
            logs.append(np.log(prior) + np.log(np.select(codes, chances, 1)).sum(-1))
    return np.stack(logs, -1)


@pytest.mark.parametrize(("certain", "logits"), [(False, False), (True, True)])
def test_the_likelihood_is_the_sum_over_both_states(certain, logits):
    link, chances = logit if logits else np.array, CHANCES[: 2 + certain]
    options = {"certainty": link(CHANCES[2]) if certain else None, "logits": logits}
    log_prob = ej.kernels.false_positive_occupancy.log_prob
    found = np.array(log_prob(RECORDS, link(0.35), *link(CHANCES[:2]), **options))
    assert found == approx(logsumexp(joint(RECORDS, 0.35, *chances), -1), abs=1e-13)
    assert np.exp(found[WHOLE]).sum() == approx(1, abs=1e-13)


def test_certainty_comes_with_a_2_and_other_codes_are_refused():
    def model(*record, **options):
        return ej.models.false_positive_occupancy(ej.Surveys(np.array([record])), **options)

    assert "certainty" not in model(0, 1).formulas
    assert model(0, 2).formulas["certainty"] == "~1"
    assert model(0, 1, certainty="~visit").formulas["certainty"] == "~visit"
    with pytest.raises(ValueError, match=r"holds 3, but .* or 2 \(detected for certain\)"):
        model(0, 3)
    with pytest.raises(ValueError, match="only with `certainty`"):
        ej.FalsePositiveOccupancy(0.5, 0.5, 0.1, like=[0, 2])


def test_the_order_is_that_of_the_mean_links():
    sites = ej.Surveys(np.eye(2), covariates={"x": [[9.0], [11.0]]})
    model = ej.models.false_positive_occupancy(sites, detection="~x", false_positive="~offset(x)")
    assert not _doubts.order_doubts(model._family, model._predictors, model._start)
    values = {"detection": [[-5, 0.6], [5, -0.6]], "false_positive": [[-10], [-10]]}
    assert list(_doubts.swapped(model._family, model._predictors, values)) == [False, True]
    assert (
        "above detection in 50.0% of the draws"
        in _doubts.order_doubts(model._family, model._predictors, values, draws=True)[0]
    )
    held = ej.models.false_positive_occupancy(sites, fixed={"false_positive": 0.5})
    assert list(
        _doubts.swapped(held._family, held._predictors, {"detection": [[0.1], [-0.1]]})
    ) == [False, True]


@pytest.mark.slow
def test_long_records_hidden_states_and_draws():
    y = np.resize([0, 1, 1, 0, 2], (2, 3000)).clip(0, [[1], [2]])
    long = ej.FalsePositiveOccupancy(0.35, 0.6, 0.1, certainty=0.3, like=y).log_prob(y)
    assert np.array(long) == approx(logsumexp(joint(y, 0.35, 0.6, 0.1, 0.3), -1), rel=1e-12)

    site = ej.FalsePositiveOccupancy(0.35, *CHANCES[:2], certainty=CHANCES[2])
    probs = np.exp(joint(RECORDS, 0.35, *CHANCES))
    with np.errstate(invalid="ignore"):
        given = probs / probs.sum(1, keepdims=True)
    assert np.array(site.state_probs(RECORDS)) == approx(given, abs=1e-13, nan_ok=True)
    y, z = map(np.array, site.sample_with_states(jax.random.key(0), (50_000,)))
    observed = np.bincount((y @ [18, 6, 2] + z).astype(int), minlength=54)
    expected = 50_000 * probs[WHOLE].ravel()
    assert chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 0.001


#: unmarked 1.5.0's occuFP, by its `type`: the options, log-likelihood, estimates and errors.
OCCUFP = {
    "c(0, 3, 0)": (
        {"detection": "~date"},
        -239.700845,
        [-1.08245, 0.88004, 1.96865, 0.05435, -3.57542],
        [0.17975, 0.17220, 0.31434, 0.21359, 0.36788],
    ),
    "c(1, 2, 0)": (
        {"fixed": {"false_positive": {"visit[1]": 0}}},
        -245.013386,
        [-0.77962, 0.90176, 1.32356, -5.10136],
        [0.17396, 0.17238, 0.22443, 1.70317],
    ),
    "c(0, 0, 3)": (
        {"certainty": "~date"},
        -355.363003,
        [-0.90699, 0.92554, 1.54362, -4.29329, 0.71967, 0.15279],
        [0.16629, 0.17072, 0.21667, 0.48586, 0.17250, 0.11117],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OCCUFP)
def test_the_fits_of_occufp(shared, kind):
    options, log_likelihood, estimates, errors = OCCUFP[kind]
    table = pd.read_csv(shared / "data" / "widewt.csv")
    for visit in "123" * ("certainty" in options):
        table[f"y.{visit}"] *= 1 + (table[f"ivel.{visit}"] > 0)
    sites = ej.read_surveys(table)
    model = ej.models.false_positive_occupancy(sites, occupancy="~elev", **options)
    fit = ej.fit_mle(model)
    assert fit.log_likelihood == approx(log_likelihood, abs=1e-5)
    assert list(fit.coefficients["estimate"]) == approx(estimates, abs=1e-4)
    assert list(fit.coefficients["se"]) == approx(errors, abs=1e-4)
    if "fixed" in options:
        occupancy = 1 / (1 + np.exp(-estimates[0] - estimates[1] * table["elev"].to_numpy()))
        detection, false = 1 / (1 + np.exp(-np.array(estimates[2:])))
        logs = joint(sites.y, occupancy, detection, false * np.array([0, 1, 1]))
        expected = np.exp(logs[:, 1] - logsumexp(logs, 1)).sum()
        assert fit.occupied_sites()["estimate"][0] == approx(expected, abs=1e-3)


@pytest.mark.slow
def test_the_mirror_maximum_is_avoided_or_named(shared):
    """occuFP gives the logits -1.66131, 0.20378 and -2.46325."""
    model = ej.models.false_positive_occupancy(ej.read_surveys(shared / "data" / "salamander.inp"))
    right = approx([-1.66131, 0.20378, -2.46325], abs=1e-4)
    mirror = {"detection": [-3.0], "false_positive": [1.0]}
    assert list(ej.fit_mle(model).coefficients["estimate"]) == right
    with pytest.warns(ej.FitWarning, match="false_positive is above detection"):
        assert ej.fit_mle(model, init=mirror).estimates["occupancy"] == approx([1.66131], abs=1e-4)
    with pytest.warns(ej.FitWarning, match="2 maxima"):
        assert list(ej.fit_mle(model, starts=[mirror, {}]).coefficients["estimate"]) == right
