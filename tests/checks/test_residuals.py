"""Randomised quantile residuals, against values worked by hand and under the truth."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib import pyplot
from scipy import stats
from scipy.special import expit

import ecojax as ej
from ecojax.checks.goodness._predictive import SitePredictive, tails
from tests.checks.test_goodness import predictive_of

NA = np.nan


@pytest.mark.parametrize("mean", [0.3, 40, 5000])
def test_tails_match_a_zero_inflated_negative_binomial(mean):
    counts = stats.nbinom(3, 3 / (3 + mean))
    y = np.r_[0, counts.ppf([0.01, 0.5, 0.999]) + 1]

    def terms(_, values):
        return 7 + np.logaddexp(np.log(0.6) + counts.logpmf(values), np.log(0.4 * (values == 0)))

    found = tails(terms, y, 0, np.inf)
    np.testing.assert_allclose(found.below, 0.4 * (y > 0) + 0.6 * counts.cdf(y - 1), rtol=1e-6)
    np.testing.assert_allclose(found.above, 0.6 * counts.sf(y), rtol=1e-5)
    np.testing.assert_allclose(found.mean, 0.6 * mean, rtol=1e-5)


def test_a_capture_history_by_hand():
    y = np.array([[1, 0, 1], [0, 1, 0], [1, NA, 1]])
    found = predictive_of(ej.CJS(0.8, 0.5, like=y), y).tails(y)
    seen = [[NA, 0.4, 0.16 / 0.6], [NA, NA, 0.4], [NA, NA, 0.32]]
    np.testing.assert_allclose(found.any, seen)
    np.testing.assert_allclose(found.below, (1 - np.array(seen)) * y)
    np.testing.assert_allclose(found.below + found.at + found.above, np.multiply(seen, 0) + 1)


@pytest.mark.slow
def test_a_second_count_is_taken_given_the_first():
    y = np.array([[30.0, 21], [0, 45]])
    found = predictive_of(ej.NMixture(50.0, 0.5, like=y), y).tails(y)
    np.testing.assert_allclose(found.below[:, 0], stats.poisson.cdf(y[:, 0] - 1, 25), rtol=1e-7)
    # Half of those counted are counted again, and half of the 25 who were missed.
    again = np.arange(31)
    larger = stats.binom.pmf(again, y[:, :1], 0.5) * stats.poisson.sf(y[:, 1:] - again, 12.5)
    np.testing.assert_allclose(found.above[:, 1], larger.sum(1), rtol=1e-6)
    np.testing.assert_allclose(found.mean[:, 1], y[:, 0] / 2 + 12.5, rtol=1e-7)


def test_an_ordinary_site_with_counted_rows():
    rows, trials = np.array([0, 0, 1]), np.array([10, 200])
    binomial = jax.tree.map(jax.numpy.asarray, dist.Binomial(trials, 0.3))
    y = np.array([[0.0], [0], [70]])
    found = SitePredictive(binomial, (2,), rows).tails(y)
    np.testing.assert_allclose(found.above[:, 0], stats.binom.sf(y[:, 0], trials[rows], 0.3), 1e-7)
    np.testing.assert_allclose(found.mean[:, 0], [3, 3, 60], 1e-7)


def assert_independent_normal(table):
    z = table["residual"].to_numpy()
    assert stats.kstest(z, "norm").pvalue > 0.001
    assert abs(z.std() - 1) < 3 / np.sqrt(2 * len(z))
    same = np.diff(table["row"]) == 0
    assert abs(np.corrcoef(z[:-1][same], z[1:][same])[0, 1]) < 3 / np.sqrt(same.sum())
    assert abs(np.corrcoef(z, table["fitted"])[0, 1]) < 3 / np.sqrt(len(z))


@pytest.mark.slow
def test_counted_animals_get_independent_normal_residuals():
    movement, first = [[0.7, 0.3], [0.2, 0.8]], np.arange(3000) % 3
    truth = ej.Multistate(0.8, movement, 0.6, num_occasions=5, first=first, first_state=1)
    y, counts = ej.pool(np.asarray(truth.sample(jax.random.key(0))))
    covariates = {"flood": [[5, 6, 7, 8]]}
    data = ej.Captures(y, counts=counts, occasions=range(2001, 2006), covariates=covariates)
    fit = ej.fit_mle(ej.models.multistate(data))
    found = fit.residuals()
    table = found.table
    assert len(table) == (4 - first).sum()
    np.testing.assert_array_equal(table["observed"], data.y[table["row"], table["occasion"] - 2001])
    assert_independent_normal(table)
    assert found.warnings == []
    assert table.equals(fit.residuals().table)
    assert not table.equals(fit.residuals(seed=1).table)
    assert "9,000 observations" in repr(found)
    pyplot.close(found.plot())
    figure = found.plot("flood")
    assert set(figure.axes[1].lines[0].get_xdata()) == {5, 6, 7, 8}
    pyplot.close(figure)
    with pytest.raises(ValueError, match="flood"):
        found.plot("rain")


@pytest.mark.slow
def test_a_community_is_checked_given_its_random_effects():
    rng = np.random.default_rng(1)
    species = np.arange(8).repeat(60)
    occupancy, detection = expit(rng.normal(size=(2, 8)))[:, species, None]
    y = (rng.random((480, 1)) < occupancy) & (rng.random((480, 3)) < detection)
    data = ej.Surveys(y, covariates={"species": np.array(list("ABCDEFGH"))[species]})
    fit = ej.fit_mle(ej.models.community_occupancy(data))
    assert_independent_normal(fit.residuals().table)
    found = fit.goodness_of_fit(4)
    assert list(found.parts.loc["species"].index) == list("ABCDEFGH")
    assert found.parts["observed"].sum() == pytest.approx(found.table["observed"].iloc[0])
    assert "given the random effects" in repr(found)
    assert 0.5 < found.c_hat < 2
