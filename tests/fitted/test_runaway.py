"""An N-mixture fit whose abundance runs off to infinity is named, and no other is."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ecojax as ej

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ecojax.FitWarning")]


def counts(seed):
    rng = np.random.default_rng(seed)
    return rng.binomial(rng.poisson(20, (40, 1)), 0.08, (40, 3))


def covariance(y):
    """Where it is not positive, Dennis, Morgan and Ridout (2015) find an infinite estimate."""
    return np.mean((y - y.mean()) * (np.roll(y, 1, axis=1) - y.mean()))


def runs_off(fit):
    return any("abundance runs off to infinity as detection goes to 0" in w for w in fit.warnings)


def bounded(y, most=None, bounds=None):
    abundance = numpyro.sample("abundance", dist.Uniform(0, most) if most else dist.Exponential())
    detection = numpyro.sample("detection", dist.Uniform())
    numpyro.sample("y", ej.NMixture(abundance, detection, bounds=bounds, like=y), obs=y)


UNLIKE = min(map(counts, range(8)), key=covariance)


@pytest.mark.optimized
def test_it_is_named_just_where_the_counts_do_not_covary():
    sets = [counts(seed) for seed in range(8)]
    fits = [ej.fit_mle(ej.models.nmixture(ej.Surveys(y))) for y in sets]
    expected = [covariance(y) < 0 for y in sets]
    assert 0 < sum(expected) < 8
    assert [runs_off(fit) for fit in fits] == expected == [not fit.converged for fit in fits]
    first = expected.index(True)
    mean = re.search(r"at (\S+) on average", fits[first].warnings[0])[1]
    assert float(mean) == pytest.approx(sets[first].mean(), abs=0.006)
    assert fits[first].redundancy().runs_off


@pytest.mark.parametrize("limit", [{"most": 100}, {"bounds": (0, 100)}])
def test_a_limit_does_not_make_it_an_estimate(limit):
    fit = ej.fit_mle(bounded, {"y": UNLIKE, **limit})
    assert runs_off(fit) and not fit.converged and np.isnan(fit.standard_errors["detection"])


def test_a_prior_that_holds_it_in():
    fit = ej.fit_map(ej.models.nmixture(ej.Surveys(UNLIKE)))
    assert fit.converged and not runs_off(fit)
    assert fit.redundancy().warnings[0].startswith("Only the priors hold")


def test_a_search_that_was_cut_short_is_not_taken_for_it():
    model = ej.models.nmixture(ej.Surveys(max(map(counts, range(8)), key=covariance)))
    fit = ej.fit_mle(model, init={"abundance": [5.0], "detection": [-4.0]}, max_steps=1)
    assert not fit.converged and not runs_off(fit)


def test_a_sound_fit_is_not_examined(monkeypatch):
    monkeypatch.delattr("ecojax.fitted._runaway._diagnosis")
    y = max(map(counts, range(8)), key=covariance)
    assert not ej.fit_mle(ej.models.nmixture(ej.Surveys(y))).warnings
    assert not ej.fit_mle(bounded, {"y": y, "most": 100}).warnings


@pytest.mark.parametrize("kind", ["ready", "hand-written", "bounded"])
def test_a_batch_names_it_just_where_the_counts_do_not_covary(kind):
    sets = np.array([counts(seed) for seed in range(8)])
    if kind == "ready":
        batch = ej.fit_many(ej.models.nmixture(ej.Surveys(sets[0])), {"y": sets})
    else:
        batch = ej.fit_many(bounded, {"y": sets, "bounds": (0, 100) if kind == "bounded" else None})
    expected = [i for i, y in enumerate(sets) if covariance(y) < 0]
    assert list(batch.failures) == expected == list(np.flatnonzero(~batch.converged))
    assert np.isnan(batch.standard_errors["detection"][expected]).all()
    for i in expected:
        mean = re.search(r"runs off to infinity .* at (\S+) on average", batch.failures[i])[1]
        assert float(mean) == pytest.approx(sets[i].mean(), abs=0.006)


@pytest.mark.parametrize("kind", ["ready", "hand-written"])
@pytest.mark.parametrize("method", ["parametric", "nonparametric"])
def test_the_bootstrap_leaves_out_the_refits_that_run_off(kind, method):
    y = min((y for y in map(counts, range(8)) if covariance(y) > 0.05), key=covariance)
    model = ej.models.nmixture(ej.Surveys(y)) if kind == "ready" else bounded
    boot = ej.fit_mle(model, None if kind == "ready" else {"y": y}).bootstrap(16, method=method)
    named = [i for i, text in boot.fits.failures.items() if "runs off to infinity" in text]
    assert named and named == list(np.flatnonzero(~boot.used))
    if (kind, method) == ("hand-written", "nonparametric"):
        drawn = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40), 16)
        assert named == [i for i, n in enumerate(drawn) if covariance(np.repeat(y, n, 0)) < 0]
