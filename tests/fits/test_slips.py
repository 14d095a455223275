"""Reasonable calls off the main path, and the errors for those that cannot work."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import ecojax as ej
from tests.helpers.studies import ANIMALS, binomial

approx = pytest.approx
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


@pytest.mark.compiles
def test_states_are_drawn_for_pooled_records_in_a_list():
    def model(y, counts):
        occupancy = numpyro.sample("occupancy", dist.Uniform())
        with numpyro.handlers.scale(scale=counts):
            numpyro.sample("y", ej.Occupancy(occupancy, 1.0, like=y), obs=y)

    fit = ej.fit_mle(model, {"y": [[1], [0]], "counts": np.array([2, 3])})
    assert fit.sample_states().tolist() == [1, 1, 0, 0, 0]


def test_a_value_outside_a_stock_support_is_not_blamed_on_a_covariate():
    with pytest.raises(ValueError, match=r"y\[1\] = 11, which Binomial\w* cannot give") as caught:
        ej.fit_mle(binomial, {"y": np.array([2, 11])})
    assert "NaN" not in str(caught.value)


def test_a_count_of_zero_is_named():
    def model(y, counts):
        with numpyro.handlers.scale(scale=counts):
            numpyro.sample("y", dist.Normal(numpyro.param("mean", 0.0)), obs=y)

    with pytest.raises(ValueError, match="Remove the rows with a count of 0"):
        ej.fit_mle(model, {"y": np.ones(2), "counts": np.array([1, 0])})


@pytest.mark.slow
def test_a_record_that_fixed_rules_out_is_traced_to_its_source():
    sites = ej.Surveys([[1, 0], [1, 1]], counts=[5, 2])
    model = ej.models.occupancy(sites, fixed={"detection": {"visit[2]": 0}})
    with pytest.raises(ValueError, match=r"arrays, row 1\..*detection in visit\[2\] at 0"):
        ej.fit_mle(model)


def test_a_parameter_with_no_formula_is_taken_on_its_natural_scale():
    sites = ej.Surveys([[0], [3], [1]])
    model = ej.models.nmixture(sites, mixture="negative_binomial", fixed={"detection": 1})
    value = ej.log_likelihood(model, None, {"abundance": np.log(2), "dispersion": 0.25})
    assert value == approx(stats.nbinom.logpmf([0, 3, 1], 4, 4 / 6).sum())
    with pytest.raises(ValueError, match="`dispersion` needs a number above 0"):
        ej.fit_mle(model, init={"abundance": 0, "dispersion": -1})


def test_life_expectancy_takes_a_design_variable_as_predict_does():
    birds = ej.Captures([[1, 1, 1], [1, 1, 0], [1, 0, 0]], counts=[15, 15, 10.5])
    fit = ej.fit_mle(ej.models.cjs(birds, survival="~Time", fixed={"detection": 1}))
    assert fit.life_expectancy({"time": 2})["estimate"].item() == approx(1 / np.log(2))
    with pytest.raises(ValueError, match=r"row 2: the count 10\.5 is fractional"):
        fit.simulate()


@pytest.mark.compiles
def test_a_posterior_has_a_total_for_fractional_counts():
    sites = ej.Surveys([[1], [0]], counts=[2.5, 4.5])
    model = ej.models.occupancy(sites, fixed={"detection": 0.5})
    posterior = ej.fit_nuts(model, num_chains=1, num_warmup=10, num_samples=20)
    odds = np.exp(posterior.samples["occupancy"]) / 2
    unseen = odds / (1 + odds)
    variance = 4.5**2 * unseen.var(ddof=1) + 4.5 * (unseen * (1 - unseen)).mean()
    total = posterior.occupied_sites().iloc[0]
    assert total[["estimate", "se"]].tolist() == approx([2.5 + 4.5 * unseen.mean(), variance**0.5])


def test_a_truncated_prior_is_printed_in_full():
    priors = {"survival": dist.TruncatedNormal(0.5, 2.0, low=0.0)}
    assert "Normal(0.5, 2) from 0 to inf" in repr(
        ej.models.cjs(ej.Captures(ANIMALS), priors=priors)
    )
