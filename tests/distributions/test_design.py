"""The study design, the kinds of input, and NumPyro's own samplers."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy import stats

import ecojax as ej

nan = np.nan
Y = np.array([[1, nan, 1], [0, 1, 0], [1, 0, 1]])
#: The probabilities of Y with survival 0.8 and detection 0.4.
EXPECTED = np.log([0.64 * 0.4, 0.68, 0.64 * 0.24])
MOVES = np.array([[0.7, 0.3], [0.1, 0.9]])

#: The 57 simulated animals of Gimenez's book.
COUNTS = {"10000": 21, "11000": 8, "11110": 8, "11001": 4, "11100": 4}
COUNTS |= dict.fromkeys(["10010", "10110", "11010"], 2)
COUNTS |= dict.fromkeys(["10100", "10101", "10111", "11011", "11101", "11111"], 1)


def test_first_capture_with_any_batch_axes_traced_or_not():
    y = np.array([[[0, 2, 1], [nan, 0, 1]], [[1, 1, 1], [0, nan, 3]]])
    for first_capture in (ej.first_capture, jax.jit(ej.first_capture)):
        assert_array_equal(first_capture(y), [[1, 2], [0, 2]])
    assert ej.first_capture([False, True]) == 1


def test_a_traced_history_without_a_capture_is_impossible():
    y = np.array([[0, 0, 0], [nan, 0, 0], [1, 0, 1]])
    value = jax.jit(lambda y: ej.CJS(0.8, 0.4, like=y).log_prob(y))(y)
    assert_allclose(value, [-np.inf, -np.inf, EXPECTED[2]])


def test_like_reads_the_design_and_explicit_arguments_override_it():
    y = np.array([[0, 2, 1, nan], [1, 0, 2, 2]])
    read = ej.Multistate(0.8, MOVES, 0.5, like=y)
    assert_array_equal([read.first, read.first_state], [[1, 0], [2, 1]])
    assert_array_equal(read.surveyed, ~np.isnan(y))
    later = ej.Multistate(0.8, MOVES, 0.5, like=y, first=2)
    assert_array_equal(later.first_state, [1, 2])
    assert ej.Multistate(0.8, MOVES, 0.5, like=y, first_state=2).first_state == 2
    assert ej.HMM([0.5, 0.5], MOVES, MOVES, like=Y).first is None


def test_a_cell_that_is_not_surveyed_is_no_capture_and_may_hold_anything():
    y = np.array([[1, 1, 0], [-9, 1, 1], [1, 0, 1]])
    surveyed = np.array([[0, 1, 1], [0, 1, 1], [1, 1, 1]], bool)
    distribution = ej.CJS(0.8, 0.4, like=y, surveyed=surveyed)
    assert_array_equal(distribution.first, [1, 1, 0])
    assert_allclose(distribution.log_prob(y * 1.0), [EXPECTED[1], np.log(0.32), EXPECTED[2]])


def test_a_sample_is_zero_before_first_and_nan_in_gaps_and_after_last():
    design = {"first": [1, 0], "last": [4, 2], "surveyed": [1, 1, 1, 0, 1]}
    y, states = ej.CJS(1.0, 1.0, **design).sample_with_states(jax.random.key(0))
    assert_array_equal(y, [[0, 1, 1, nan, 1], [1, 1, 1, nan, nan]])
    assert_array_equal(states, [[-1, 1, 1, 1, 1], [1, 1, 1, -1, -1]])


def test_multistate_without_first_state_conditions_on_the_record():
    distribution = ej.Multistate(0.8, MOVES, 0.5, num_occasions=2)
    assert_allclose(distribution.log_prob([[1, 2], [2, 2]]), np.log([0.12, 0.36]))
    with pytest.raises(ValueError, match="first_state="):
        distribution.sample(jax.random.key(0))


@pytest.mark.parametrize(
    "y",
    [
        pd.DataFrame(Y),
        pd.DataFrame(Y).astype("Int64"),
        np.ma.masked_invalid(Y),
        [[1, None, 1], [0, 1, 0], [1, 0, 1]],
    ],
    ids=["frame", "nullable frame", "masked array", "None"],
)
def test_kinds_of_records(y):
    assert_allclose(ej.CJS(0.8, 0.4, like=y).log_prob(y), EXPECTED)
    assert_array_equal(ej.first_capture(y), [0, 1, 0])


def test_one_value_per_row_from_pandas():
    occupancy = pd.Series([0.2, 0.5], index=["b", "a"])
    value = ej.Occupancy(occupancy, [0.5, 0.1]).log_prob(np.array([[True, False], [False, True]]))
    assert_allclose(value, np.log([0.09, 0.025]))


def test_arrays_are_copied():
    survival, y = np.full((3, 2), 0.8), Y.copy()
    distribution = ej.CJS(survival, 0.4, like=y)
    survival[:], y[:] = 0.1, nan
    assert_allclose(distribution.log_prob(Y), EXPECTED)


def test_parameters_that_cannot_matter_may_be_anything():
    survival = np.array([[0.8, 0.8], [nan, 0.8], [0.8, 0.8]])
    detection = np.array([[nan, 7.0, 0.4], [-1.0, nan, 0.4], [nan, 0.4, 0.4]])
    assert_allclose(ej.CJS(survival, detection, like=Y).log_prob(Y), EXPECTED)


def test_a_grid_of_equal_sides_works_inside_two_plates():
    def model():
        with numpyro.plate("species", 3, dim=-2), numpyro.plate("sites", 3, dim=-1):
            numpyro.sample("y", ej.Occupancy(np.array([[0.0], [1.0], [0.0]]), 1.0, num_visits=1))

    y = handlers.trace(handlers.seed(model, 0)).get_trace()["y"]["value"]
    assert_array_equal(y[..., 0], [[0] * 3, [1] * 3, [0] * 3])


def test_the_order_of_leaves_is_fixed():
    assert jax.tree.leaves(ej.CJS(0.8, 0.4, num_occasions=3, last=2, first=1)) == [0.4, 1, 2, 0.8]


def test_a_distribution_maps_over_its_rows():
    distribution = ej.CJS(np.full((3, 2), 0.8), np.full((3, 2), 0.4), like=Y)
    assert_allclose(jax.vmap(ej.CJS.log_prob)(distribution, Y), EXPECTED)


def test_beta_binomial_by_mean_and_concentration():
    assert ej.BetaBinomial is dist.BetaBinomial
    distribution = ej.BetaBinomialProportion([0.2, 0.7], 5.0, 10)
    counts = np.arange(11)[:, None]
    expected = stats.betabinom.logpmf(counts, 10, [1.0, 3.5], [4.0, 1.5])
    assert_allclose(jax.jit(lambda d: d.log_prob(counts))(distribution), expected, rtol=1e-11)
    assert_allclose(distribution.mean, [2, 7])


def pooled_model():
    y = np.array([list(history) for history in COUNTS], int)
    survival = numpyro.sample("survival", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    with numpyro.plate("histories", len(y)), handlers.scale(scale=jnp.array([*COUNTS.values()])):
        numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


@pytest.mark.slow
def test_numpyro_mcmc_finds_the_posterior_from_quadrature():
    mcmc = MCMC(NUTS(pooled_model), num_warmup=300, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = mcmc.get_samples()
    assert draws["survival"].mean() == pytest.approx(0.7582, abs=0.043 / 4)
    assert draws["detection"].mean() == pytest.approx(0.6096, abs=0.060 / 4)


@pytest.mark.slow
def test_numpyro_svi_finds_the_maximum_in_float32():
    with jax.enable_x64(False):
        svi = SVI(pooled_model, AutoDelta(pooled_model), numpyro.optim.Adam(0.05), Trace_ELBO())
        result = svi.run(jax.random.key(0), 500, progress_bar=False)
    assert result.losses.dtype == np.float32
    assert float(result.losses[-1]) == pytest.approx(127.4407, abs=1e-3)
    assert float(result.params["survival_auto_loc"]) == pytest.approx(0.760, abs=1e-3)


@pytest.mark.compiles
def test_nmixture_states_after_one_visit_are_the_count_plus_the_poisson_unseen():
    site = ej.NMixture(4.0, 0.5, num_visits=1)
    assert_allclose(site.state_probs([3], max_abundance=8), stats.poisson.pmf(np.arange(9) - 3, 2))
    with pytest.raises(ValueError, match="max_abundance"):
        site.state_probs([3])
    bounded = ej.NMixture(4.0, 0.5, num_visits=1, bounds=[0, 4])
    assert bounded.bounds == (0, 4)
    assert_allclose(bounded.state_probs([3]), [0, 0, 0, 1 / 3, 2 / 3])
