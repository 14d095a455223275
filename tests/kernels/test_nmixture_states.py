"""The N-mixture kernel's hidden abundances and simulated records."""

import jax
import numpy as np
import pytest
from scipy import special, stats

from ecojax.kernels import nmixture
from tests.kernels.test_nmixture import NAN, log_terms

STATE_ROWS = np.array([[0, 0], [3, 1], [NAN, NAN], [60, NAN], [-1, 0]])
STATE_MODELS = [
    {"abundance": 90.5, "detection": np.array([0.05, 0.2])},
    {
        "abundance": 6.0,
        "detection": np.array([0.3, 0.6]),
        "dispersion": 0.4,
        "concentration": 5.0,
        "zero_inflation": 0.1,
    },
]


def assert_frequencies(draws, probs):
    """A chi-square test, with the rare values pooled."""
    observed, expected = np.bincount(draws, minlength=len(probs)), probs * len(draws)
    common = expected > 10
    observed, expected = observed[: len(probs)][common], expected[common]
    rest = (len(draws) - observed.sum(), max(len(draws) - expected.sum(), 1e-9))
    assert stats.chisquare([*observed, rest[0]], [*expected, rest[1]]).pvalue > 1e-4


@pytest.mark.parametrize("model", STATE_MODELS)
@pytest.mark.slow
def test_hidden_states(strict, model):
    n, y = np.arange(500), STATE_ROWS
    expected = special.softmax([log_terms(record, n, **model) for record in y[:-1]], 1)
    probs = np.asarray(nmixture.state_probs(y, **model, max_abundance=80))
    np.testing.assert_allclose(probs[:-1], expected[:, :81], rtol=1e-10)
    assert np.isnan(probs[-1]).all()
    assert nmixture.most_likely_states(y, **model).tolist() == [*expected.argmax(1), -1]
    means = nmixture.expected_abundance(y, **model)
    np.testing.assert_allclose(means, [*expected @ n, NAN], rtol=1e-11)
    draws = np.asarray(nmixture.sample_states(jax.random.key(0), np.tile(y, (1000, 1, 1)), **model))
    for column, row in zip(draws.T, expected, strict=False):
        assert_frequencies(column, row)
    assert (draws[:, -1] == -1).all()


@pytest.mark.parametrize("model", STATE_MODELS)
@pytest.mark.slow
def test_samples_match_the_probabilities(model):
    surveyed = np.ones((20_000, 2), bool)
    surveyed[0, 1] = False
    y, n = map(
        np.asarray, nmixture.sample_with_states(jax.random.key(1), **model, surveyed=surveyed)
    )
    np.testing.assert_array_equal(np.isnan(y), ~surveyed)
    assert (y[1:] <= n[1:, None]).all()
    grid = np.arange(200)
    assert_frequencies(n, np.exp(log_terms([NAN, NAN], grid, **model)))
    pairs = np.array(list(np.ndindex(60, 60)), float)
    probs = np.exp(nmixture.log_prob(pairs, **model))
    assert_frequencies(np.where(y[1:].max(1) < 60, y[1:] @ [60, 1], 3600).astype(int), probs)


@pytest.mark.slow
def test_samples_at_large_abundances():
    mean = np.tile([101.0, 1e5], (400_000, 1))
    y, n = map(np.asarray, nmixture.sample_with_states(jax.random.key(2), mean, 0.3, num_visits=1))
    grid = np.arange(105_000)
    for column, rate in enumerate(mean[0]):
        assert_frequencies(n[:, column], stats.poisson.pmf(grid, rate))
        assert_frequencies(y[:, column, 0].astype(int), stats.poisson.pmf(grid, 0.3 * rate))
