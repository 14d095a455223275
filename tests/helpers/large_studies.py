"""An occupancy study of any size, with its maximum from SciPy and the closed form."""

from functools import cache
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import ecojax as ej
from tests.helpers.studies import numerical_hessian


class Answer(NamedTuple):
    log_likelihood: float
    estimates: np.ndarray
    errors: np.ndarray


@cache
def table(sites, seed=0):
    """Sorted, so that a part of the rows has other levels and means than the whole."""
    rng = np.random.default_rng(seed)
    elev, wind = np.sort(rng.normal(3, 2, sites)), rng.normal(size=(sites, 3))
    habitat = np.where(np.arange(sites) < 0.7 * sites, rng.choice(["b", "c"], sites), "a")
    present = rng.random(sites) < expit(-0.5 + 0.3 * elev + 0.5 * (habitat == "b"))
    y = (present[:, None] & (rng.random((sites, 3)) < expit(0.2 - 0.6 * wind))).astype(float)
    y[:, 1:][rng.random((sites, 2)) < 0.1] = np.nan
    columns = {
        f"{name}.{j + 1}": x[:, j] for name, x in [("y", y), ("wind", wind)] for j in range(3)
    }
    return pd.DataFrame({**columns, "elev": elev, "habitat": habitat})


def ready(frame):
    surveys = ej.read_surveys(frame)
    return ej.models.occupancy(surveys, occupancy="~elev + habitat", detection="~wind")


def arrays(frame):
    levels = [frame["habitat"] == level for level in "bc"]
    x = np.column_stack([np.ones(len(frame)), frame["elev"], *levels])
    y, wind = (frame.filter(like=name).to_numpy() for name in ("y.", "wind."))
    return {"y": y, "x": x, "wind": wind}


def by_hand(y, x, wind):
    occupancy = numpyro.sample("occupancy", dist.Normal(0, 5).expand([4]))
    detection = numpyro.sample("detection", dist.Normal(0, 5).expand([2]))
    logits = x @ occupancy, detection[0] + detection[1] * wind
    numpyro.sample("y", ej.Occupancy.from_logits(*logits, like=y), obs=y)


def arguments(frame, written):
    return (by_hand, arrays(frame)) if written else (ready(frame),)


@cache
def answer(sites, seed=0):
    y, x, wind = arrays(table(sites, seed)).values()

    def loss(beta):
        present, p = expit(x @ beta[:4]), expit(beta[4] + beta[5] * wind)
        record = np.where(y == 1, p, np.where(y == 0, 1 - p, 1)).prod(1)
        return -np.log(present * record + (1 - present) * ~(y == 1).any(1)).sum()

    found = minimize(loss, np.zeros(6), jac="3-point", method="BFGS")
    errors = np.sqrt(np.diag(np.linalg.inv(numerical_hessian(loss, found.x, 1e-3))))
    return Answer(-found.fun, found.x, errors)


def flat(values):
    return np.concatenate([values["occupancy"], values["detection"]], axis=-1)


def check(fit, expected):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(flat(fit.estimates), expected.estimates, atol=1e-5)
    np.testing.assert_allclose(flat(fit.standard_errors), expected.errors, rtol=1e-4)


def check_posterior(samples, expected):
    """With this many sites the posterior is close to the likelihood's normal approximation."""
    draws = flat(samples).reshape(-1, 6)
    assert np.abs((draws.mean(0) - expected.estimates) / expected.errors).max() < 0.35
    np.testing.assert_allclose(draws.std(0), expected.errors, rtol=0.2)
