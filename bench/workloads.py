"""Simulated studies, each with a regression on its parameters.

Every row has a continuous covariate of its own, so that no two rows can share work.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit


class Workload(NamedTuple):
    #: The records `y` and the covariates.
    data: dict
    #: The values that the records were drawn from.
    coefficients: dict
    #: Coefficients and data to the distribution's parameters, in order and on the link scale.
    predictors: Callable
    #: For each parameter, the function that takes it to its natural scale.
    inverse_links: tuple


def _start(rows, scale, seed):
    return np.random.default_rng(seed), max(round(rows * scale), 1)


def _line(beta, *covariates):
    return beta[0] + sum(beta[i] * x for i, x in enumerate(covariates, 1))


def _draw(rng, probabilities):
    """An index on the last axis for each row."""
    return (rng.random((len(probabilities), 1)) > probabilities.cumsum(-1)[:, :-1]).sum(-1)


def cjs(scale):
    """20,000 animals, 12 occasions. survival ~ time + mass, detection ~ sex."""
    rng, n = _start(20_000, scale, seed=1)
    data = {"mass": rng.normal(size=n), "male": rng.integers(0, 2, n).astype(float)}
    beta = {"time": rng.normal(0.8, 0.3, 11), "mass": np.array(0.5), "p": np.array([0.0, 0.4])}

    def predictors(beta, data):
        survival = beta["time"] + beta["mass"] * data["mass"][:, None]
        return survival, _line(beta["p"], data["male"])[:, None]

    survival, detection = map(expit, predictors(beta, data))
    first, time = rng.integers(0, 11, (n, 1)), np.arange(12)
    deaths = (rng.random((n, 11)) > survival) & (time[1:] > first)
    alive = np.pad(deaths, ((0, 0), (1, 0))).cumsum(1) == 0
    y = (time == first) | ((time > first) & alive & (rng.random((n, 12)) < detection))
    return Workload({"y": y.astype(float), **data}, beta, predictors, (jax.nn.sigmoid,) * 2)


def multistate(scale):
    """2,000 animals, 8 occasions, 3 states. survival ~ state + mass, detection ~ state."""
    rng, n = _start(2_000, scale, seed=2)
    movement = np.array([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.15, 0.25, 0.6]])
    data = {"mass": rng.normal(size=n)}
    beta = {
        "state": np.array([0.6, 1.0, 1.4]),
        "mass": np.array(0.4),
        "movement": np.log(movement),
        "p": np.array([0.4, 0.0, -0.4]),
    }

    def predictors(beta, data):
        survival = beta["state"] + beta["mass"] * data["mass"][:, None, None]
        return survival, beta["movement"], beta["p"]

    survival, detection = expit(predictors(beta, data)[0][:, 0]), expit(beta["p"])
    first, state, alive = rng.integers(0, 7, n), rng.integers(0, 3, n), np.ones(n, bool)
    y = np.zeros((n, 8))
    for t in range(8):
        alive &= (t <= first) | (rng.random(n) < survival[np.arange(n), state])
        state = np.where(t > first, _draw(rng, movement[state]), state)
        caught = (t > first) & alive & (rng.random(n) < detection[state])
        y[:, t] = np.where((t == first) | caught, state + 1, 0)
    links = (jax.nn.sigmoid, jax.nn.softmax, jax.nn.sigmoid)
    return Workload({"y": y, **data}, beta, predictors, links)


def hmm(scale):
    """The multistate study, written with death as state 0 and a row of logits for each state."""
    study = multistate(scale)
    y = study.data["y"]
    first = (y > 0).argmax(1)
    marked = y[np.arange(len(y)), first][:, None] == np.arange(4)
    data = {**study.data, "first": first, "initial": np.where(marked, 0, -np.inf)}

    def with_dead(to_zero, others):
        living = jnp.concatenate([to_zero[..., None], others], -1)
        dead = jnp.broadcast_to(jnp.log(jnp.eye(4)[:1]), (*living.shape[:-2], 1, 4))
        return jnp.concatenate([dead, living], -2)

    def predictors(beta, data):
        survival, movement, detection = study.predictors(beta, data)
        moves = survival[..., None] + jax.nn.log_softmax(movement)
        seen = jnp.where(jnp.eye(3, dtype=bool), detection, -jnp.inf)
        transition = with_dead(jnp.zeros_like(survival), moves)
        return data["initial"], transition, with_dead(jnp.zeros(3), seen)

    return Workload(data, study.coefficients, predictors, (jax.nn.softmax,) * 3)


def occupancy(scale):
    """100,000 sites, 5 visits. occupancy ~ elev + forest, detection ~ wind + forest."""
    rng, n = _start(100_000, scale, seed=3)
    data = {"elev": rng.normal(size=n), "forest": rng.normal(size=n)}
    data["wind"] = rng.normal(size=(n, 5))
    beta = {"occupancy": np.array([0.2, 0.8, -0.5]), "p": np.array([-0.5, -0.6, 0.3])}

    def predictors(beta, data):
        return (
            _line(beta["occupancy"], data["elev"], data["forest"]),
            _line(beta["p"], data["wind"], data["forest"][:, None]),
        )

    occupied, detection = map(expit, predictors(beta, data))
    y = (rng.random(n) < occupied)[:, None] & (rng.random((n, 5)) < detection)
    return Workload({"y": y.astype(float), **data}, beta, predictors, (jax.nn.sigmoid,) * 2)


def dynamic_occupancy(scale):
    """10,000 sites, 10 seasons of 3 visits. The three state formulas ~ elev, detection ~ wind."""
    rng, n = _start(10_000, scale, seed=4)
    data = {"elev": rng.normal(size=n), "wind": rng.normal(size=(n, 10, 3))}
    beta = {
        "initial": np.array([0.0, 0.5]),
        "persistence": np.array([1.2, 0.4]),
        "colonization": np.array([-1.5, 0.3]),
        "p": np.array([-0.2, -0.5]),
    }

    def predictors(beta, data):
        return (
            _line(beta["initial"], data["elev"]),
            _line(beta["persistence"], data["elev"])[:, None],
            _line(beta["colonization"], data["elev"])[:, None],
            _line(beta["p"], data["wind"]),
        )

    chance, persistence, colonization, detection = map(expit, predictors(beta, data))
    y = (rng.random((n, 10, 3)) < detection).astype(float)
    for season in range(10):
        present = rng.random(n) < chance
        y[~present, season] = 0
        chance = np.where(present, persistence[:, 0], colonization[:, 0])
    return Workload({"y": y, **data}, beta, predictors, (jax.nn.sigmoid,) * 4)


def nmixture(scale):
    """10,000 sites, 4 visits. abundance ~ elev, detection ~ wind."""
    rng, n = _start(10_000, scale, seed=5)
    data = {"elev": rng.normal(size=n), "wind": rng.normal(size=(n, 4))}
    beta = {"abundance": np.array([1.5, 0.5]), "p": np.array([0.0, -0.5])}

    def predictors(beta, data):
        return _line(beta["abundance"], data["elev"]), _line(beta["p"], data["wind"])

    abundance, detection = predictors(beta, data)
    y = rng.binomial(rng.poisson(np.exp(abundance))[:, None], expit(detection))
    return Workload({"y": y.astype(float), **data}, beta, predictors, (jnp.exp, jax.nn.sigmoid))
