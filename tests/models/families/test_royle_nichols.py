"""Royle and Nichols's model against a plain sum over abundances, and against unmarked."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logit, logsumexp
from scipy.stats import chisquare, poisson

import ecojax as ej

approx = pytest.approx
RECORDS = np.array(list(itertools.product([0, 1, np.nan], repeat=3)))
WHOLE = ~np.isnan(RECORDS).any(1)
CHANCES = np.array([0.1, 0.45, 0.8])


def terms(y, abundance, detection, most=150):
    """The log probability of each record with each abundance."""
    n, y = np.arange(most + 1.0), np.asarray(y)[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        miss = np.where(n > 0, n * np.log1p(-np.asarray(detection, float))[..., None], 0)
        visits = np.where(y == 1, np.log(-np.expm1(miss)), np.where(y == 0, miss, 0))
    prior = poisson.logpmf(n, np.asarray(abundance)[..., None])
    # SciPy's Poisson is off by a common factor at a large mean.
    return prior - logsumexp(prior, -1, keepdims=True) + visits.sum(-2)


def plain(y, abundance, detection, most=150):
    return logsumexp(terms(y, abundance, detection, most), -1)


@pytest.mark.parametrize(
    ("abundance", "detection"),
    [
        (2.5, CHANCES),
        (1e-9, CHANCES),
        (0.0, CHANCES),
        (3.0, [0.0, 1.0, 0.5]),
        (300.0, CHANCES / 100),
        (1e5, CHANCES / 1e5),
        (2e4, CHANCES),
    ],
)
def test_the_likelihood_is_the_sum_over_abundances(abundance, detection):
    found = np.array(ej.kernels.royle_nichols.log_prob(RECORDS, abundance, np.array(detection)))
    most = int(abundance + 12 * abundance**0.5 + 60)
    assert found == approx(plain(RECORDS, abundance, detection, most), rel=1e-11, abs=1e-10)
    assert np.exp(found[WHOLE]).sum() == approx(1, abs=1e-12)


def test_what_has_no_likelihood_is_not_a_number():
    def log_prob(abundance, detection):
        return np.array(ej.kernels.royle_nichols.log_prob(RECORDS, abundance, detection))

    assert (np.isnan(log_prob(1e9, CHANCES / 1e9)) == (RECORDS == 1).any(1)).all()
    assert (np.isnan(log_prob(2.0, CHANCES * [1, np.nan, 1])) == ~np.isnan(RECORDS[:, 1])).all()


def test_counts_are_refused():
    with pytest.raises(ValueError, match=r"holds 2, but royle_nichols takes 0 .* use nmixture"):
        ej.models.royle_nichols(ej.Surveys(np.array([[0, 2], [1, 0]])))
    with pytest.raises(ValueError, match="RoyleNichols: `max_abundance`"):
        ej.RoyleNichols(1.0, 0.5, num_visits=2).state_probs([0, 1])


@pytest.mark.slow
def test_long_records_far_tails_and_single_precision():
    y = (np.arange(400) < np.array([0, 1, 150, 400])[:, None]).astype(float)
    cases = np.array([[3.0, 0.01], [40.0, 1e-6], [0.01, 0.9], [900.0, 0.001], [2.0, 1e-200]])
    logs, logits = np.log(cases[:, :1]), logit(cases[:, 1:, None])
    expected = plain(y, cases[:, :1], cases[:, 1:, None], 2000)
    for dtype, error in ((np.float64, 1e-12), (np.float32, 1e-5)):
        sites = ej.RoyleNichols.from_logits(logs.astype(dtype), logits.astype(dtype), like=y)
        assert np.array(sites.log_prob(y)) == approx(expected, rel=error, abs=error)


@pytest.mark.slow
def test_two_orders_of_derivative():
    def ours(x):
        return ej.RoyleNichols.from_logits(x[0], x[1:], like=RECORDS).log_prob(RECORDS).sum()

    def theirs(x):
        n, y = jnp.arange(80.0), RECORDS[..., None]
        miss = jnp.exp(n * jax.nn.log_sigmoid(-x[1:, None]))
        visits = jnp.where(y == 1, 1 - miss, jnp.where(y == 0, miss, 1)).prod(1)
        return jnp.log(visits @ jax.scipy.stats.poisson.pmf(n, jnp.exp(x[0]))).sum()

    x = np.array([1.5, -4.0, 0.0, 2.0])
    found, expected = (
        jax.jit(lambda x, f=f: jnp.vstack([jax.grad(f)(x), jax.hessian(f)(x)]))(x)
        for f in (ours, theirs)
    )
    assert np.array(found) == approx(np.array(expected), rel=1e-9, abs=1e-10)
    # One detection has the chance 1 - exp(-2 p), whose slope holds at p = 1 too.
    slope = jax.jit(jax.grad(lambda p: ej.kernels.royle_nichols.log_prob([1], 2.0, p)))(1.0)
    assert float(slope) == approx(2 / np.expm1(2), rel=1e-10)


@pytest.mark.slow
def test_hidden_abundances_and_draws():
    sites, logs = ej.RoyleNichols(4.5, CHANCES, like=RECORDS), terms(RECORDS, 4.5, CHANCES, 60)
    probs, count = np.exp(logs - logsumexp(logs, 1, keepdims=True)), 4000
    assert np.array(sites.state_probs(RECORDS, max_abundance=60)) == approx(probs, abs=1e-12)
    mean = probs @ np.arange(61)
    assert np.array(sites.expected_abundance(RECORDS)) == approx(mean, rel=1e-11)
    assert (sites.most_likely_states(RECORDS) == probs.argmax(1)).all()
    drawn = np.array(sites.sample_states(jax.random.key(0), RECORDS, (count,)))
    shares = (drawn[..., None] <= np.arange(61)).mean(0)
    assert abs(shares - probs.cumsum(1)).max() < 2.2 / count**0.5

    site = ej.RoyleNichols(1.5, CHANCES)
    y, n = map(np.array, site.sample_with_states(jax.random.key(1), (20_000,)))
    joint = np.exp(terms(RECORDS[WHOLE], 1.5, CHANCES))
    expected = 20_000 * np.c_[joint[:, :3], joint[:, 3:].sum(1)].ravel()
    observed = np.bincount((y @ [16, 8, 4] + n.clip(0, 3)).astype(int), minlength=32)
    assert chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 0.001


@pytest.mark.slow
def test_the_fit_of_occurn(shared, tmp_path):
    """unmarked 1.5.0: occuRN(~date ~elev + forest, K=100), and the sum of its `ranef`."""
    sites = ej.read_surveys(shared / "data" / "widewt.csv")
    fit = ej.fit_mle(ej.models.royle_nichols(sites, abundance="~elev + forest", detection="~date"))
    assert fit.log_likelihood == approx(-212.529084, abs=1e-5)
    table = fit.coefficients
    assert list(table["estimate"]) == approx(
        [-1.21543, 1.11677, 0.90702, 0.66521, 0.01595], abs=1e-4
    )
    assert list(table["se"]) == approx([0.16602, 0.14943, 0.11341, 0.21325, 0.11394], abs=1e-4)
    fit.save(tmp_path / "fit.nc")
    assert ej.load(tmp_path / "fit.nc").occupied_sites()["estimate"][0] == approx(82.7163, abs=1e-3)


@pytest.mark.slow
def test_the_error_of_a_total_adds_that_of_the_parameters_and_that_of_the_states(shared):
    sites = ej.read_surveys(shared / "data" / "salamander.inp")
    fit = ej.fit_mle(ej.models.royle_nichols(sites, fixed={"detection": 0.2}))
    (log, error), n = fit.coefficients.iloc[0, :2], np.arange(151)
    logs = terms(sites.y, np.exp(log), [0.2])
    probs = np.exp(logs - logsumexp(logs, 1, keepdims=True))
    variance = (probs @ n**2 - (probs @ n) ** 2).sum()
    total = fit.total_abundance().iloc[0]
    assert total["estimate"] == approx((probs @ n).sum())
    assert total["se"] == approx(np.sqrt(variance + (variance * error) ** 2))
    assert fit.log_likelihood == approx(plain(sites.y, np.exp(log), [0.2]).sum())


@pytest.mark.optimized
@pytest.mark.slow
def test_an_abundance_that_runs_off_is_named():
    y = np.tile(np.eye(3), (20, 1))
    with pytest.warns(ej.FitWarning, match="abundance runs off to infinity.*Detections at one"):
        assert not ej.fit_mle(ej.models.royle_nichols(ej.Surveys(y))).converged
