"""Derived quantities, against the delta method and sums written by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import ecojax as ej
from tests.helpers.studies import ANIMALS, binomial, numerical_hessian

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


def delta(function, negative_log_likelihood, point):
    slopes = np.array(
        [function(point + h) - function(point - h) for h in 1e-5 * np.eye(len(point))]
    )
    covariance = np.linalg.inv(numerical_hessian(negative_log_likelihood, point, 1e-3))
    return np.einsum("i...,ij,j...->...", slopes, covariance, slopes) / 4e-10


@pytest.mark.compiles
def test_a_function_of_a_hand_written_model():
    def odds(values):
        return {"odds": values["chance"] / (1 - values["chance"]), "both": [values["chance"], 1]}

    fit = ej.fit_mle(binomial, {"y": np.array([2, 4])})
    table, se = fit.derive(odds), np.sqrt(1 / 6 + 1 / 14)
    assert table.index.tolist() == ["odds", "both[0]", "both[1]"]
    expected = 3 / 7 * np.array([1, se, np.exp(-1.959964 * se), np.exp(1.959964 * se)])
    assert table.loc["odds"].to_numpy() == approx(expected)
    with pytest.raises(ValueError, match=r"jax\.numpy"):
        fit.derive(lambda values: np.exp(values["chance"]))
    posterior = ej.fit_nuts(binomial, {"y": np.array([2, 4])})
    assert posterior.derive(odds).loc["odds", "estimate"] == approx(7 / 14, abs=0.02)


@pytest.mark.slow
def test_life_expectancy_and_an_estimable_product():
    animals = ej.Captures(ANIMALS)
    fit = ej.fit_mle(ej.models.cjs(animals))
    phi, se, lower, upper = fit.predict("survival").iloc[0]
    expected = [-1 / np.log(phi), se / phi / np.log(phi) ** 2, *(-1 / np.log([lower, upper]))]
    assert fit.life_expectancy().iloc[0].tolist() == approx(expected)
    derived = fit.derive(lambda values: -1 / jnp.log(values.predict("survival")))
    assert derived.iloc[0].tolist() == approx(expected)
    with pytest.raises(ValueError, match="A fit of cjs has no `total_abundance`"):
        fit.total_abundance()

    full = ej.fit_mle(
        ej.models.cjs(ej.Captures(ANIMALS[:, :3]), survival="~time", detection="~time")
    )
    product = full.derive(lambda v: v.predict("survival")[-1] * v.predict("detection")[-1])
    seen = ANIMALS[ANIMALS[:, 1] == 1, 2]
    share = seen.mean()
    assert product.iloc[0, :2].tolist() == approx(
        [share, np.sqrt(share * (1 - share) / len(seen))], rel=1e-4
    )
    with pytest.raises(ValueError, match="`time`, which changes"):
        full.life_expectancy()


@pytest.mark.slow
def test_occupancy_by_season_and_turnover():
    """With detection fixed at 1 and rates by season, these are the observed proportions."""
    z = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 0], [0, 0, 1], [0, 0, 0]])
    counts = np.array([30, 10, 15, 5, 40])
    sites = ej.Surveys(z[..., None], counts=counts, seasons=[2020, 2021, 2022])
    options = {"colonization": "~season", "persistence": "~season", "fixed": {"detection": 1}}
    fit = ej.fit_mle(ej.models.dynamic_occupancy(sites, **options))
    table, share = fit.occupancy_by_season(), counts @ z / 100
    assert table.index.tolist() == [2020, 2021, 2022] and table["estimate"].tolist() == approx(
        share
    )
    assert table["se"].tolist() == approx(np.sqrt(share * (1 - share) / 100))
    assert fit.turnover()["estimate"].to_dict() == approx({2021: 15 / 45, 2022: 15 / 45})
    assert fit.occupied_sites().loc[2021].tolist() == approx([45, 0, 45, 45, 100], abs=1e-6)


@pytest.mark.slow
def test_occupied_sites():
    sites = ej.Surveys(np.array([[1, 1], [1, 0], [0, 0]]), counts=[20, 30, 50])
    model = ej.models.occupancy(sites)

    def missed(beta):
        psi, p = expit(beta)
        return psi * (1 - p) ** 2 / (psi * (1 - p) ** 2 + 1 - psi)

    def cost(beta):
        psi, p = expit(beta)
        return -np.log([psi * p * p, psi * p * (1 - p), psi * (1 - p) ** 2 + 1 - psi]) @ [
            20,
            30,
            50,
        ]

    fit = ej.fit_mle(model)
    beta, row = fit.coefficients["estimate"].to_numpy(), fit.occupied_sites().iloc[0]
    variance = 50**2 * delta(missed, cost, beta) + 50 * missed(beta) * (1 - missed(beta))
    assert row[["estimate", "se"]].tolist() == approx(
        [50 + 50 * missed(beta), variance**0.5], rel=1e-4
    )
    assert 50 < row["lower"] < row["estimate"] < row["upper"] <= 100

    grid = np.stack(np.meshgrid(*[np.linspace(-6, 8, 120)] * 2), -1).reshape(-1, 2)
    weights = np.exp([-cost(b) for b in grid]) * stats.logistic.pdf(grid).prod(1)
    mean = 50 + 50 * np.average(missed(grid.T), weights=weights)
    assert ej.fit_nuts(model).occupied_sites()["estimate"].item() == approx(mean, abs=0.6)


@pytest.mark.parametrize("mixture", ["negative_binomial", "zero_inflated_poisson"])
@pytest.mark.slow
def test_total_abundance(mixture):
    y, n = np.array([[0, 0], [0, 0], [0, 0], [1, 2], [7, 5], [3, 3], [0, 1]]), np.arange(300)

    def terms(beta):
        mean, extra = np.exp(beta[[0, 2]])
        prior = stats.nbinom.pmf(n, 1 / extra, 1 / (1 + extra * mean))
        if mixture == "zero_inflated_poisson":
            prior = (stats.poisson.pmf(n, mean) + extra * (n == 0)) / (1 + extra)
        return prior * stats.binom.pmf(y[..., None], n, expit(beta[1])).prod(1)

    def moment(beta, power=1):
        return terms(beta) @ n**power / terms(beta).sum(1)

    fit = ej.fit_mle(ej.models.nmixture(ej.Surveys(y), mixture=mixture))
    beta = fit.coefficients["estimate"].to_numpy()
    variance = delta(lambda b: moment(b).sum(), lambda b: -np.log(terms(b).sum(1)).sum(), beta)
    variance += (moment(beta, 2) - moment(beta) ** 2).sum()
    expected = [moment(beta).sum(), np.sqrt(variance)]
    assert fit.total_abundance().iloc[0, :2].tolist() == approx(expected, rel=1e-4)
