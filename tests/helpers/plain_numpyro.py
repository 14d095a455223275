"""What NumPyro alone says of a model, for holding fits to."""

import logging
from contextlib import contextmanager
from unittest import TestCase

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import compute_log_probs


def log_likelihood(model, data, values):
    terms, trace = compute_log_probs(model, (), jax.tree.map(jnp.asarray, data), values)
    return sum(term for name, term in terms.items() if trace[name]["is_observed"])


def assert_maximum(fit, model, data, *, prior=False):
    """The fit has NumPyro's log-likelihood, and NumPyro's gradient vanishes at its estimates."""
    names = fit._fitted.problem.slices
    point, unravel = ravel_pytree({name: jnp.asarray(fit.estimates[name]) for name in names})

    def density(point):
        terms, trace = compute_log_probs(model, (), jax.tree.map(jnp.asarray, data), unravel(point))
        likelihood = sum(term for name, term in terms.items() if trace[name]["is_observed"])
        return sum(terms.values()) if prior else likelihood, likelihood

    gradient, likelihood = jax.jit(jax.grad(density, has_aux=True))(point)
    errors = ravel_pytree({name: fit.standard_errors[name] for name in names})[0]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(float(likelihood), abs=1e-7)
    np.testing.assert_allclose(gradient * errors, 0, atol=1e-3)


@contextmanager
def without_fallback():
    """Fail if a fit inside is right only because it was made again without shortcuts."""
    with TestCase().assertNoLogs("ecojax", logging.INFO):
        yield


@contextmanager
def with_fallback():
    with TestCase().assertLogs("ecojax", logging.INFO) as heard:
        yield
    assert any("without shortcuts" in line for line in heard.output)


def detections(logit, visits=3, seed=0):
    """Occupancy records at a detection of 0.6."""
    rng = np.random.default_rng(seed)
    present = rng.logistic(size=len(logit)) < logit
    return (present[:, None] & (rng.random((len(logit), visits)) < 0.6)).astype(float)
