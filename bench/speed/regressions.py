"""The workloads' formulas written by hand, on plain arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import ecojax as ej
from bench.workloads import MOVEMENT

#: The places of the six moves in the movement matrix.
MOVES = np.nonzero(1 - np.eye(3))


class Regression(NamedTuple):
    #: The name of the distribution.
    family: str
    #: The records `y` and the covariates.
    data: dict
    #: Values near those that the records were drawn from.
    coefficients: dict
    #: Coefficients and data to the distribution's parameters, in order and on the link scale.
    predictors: Callable
    #: For each parameter, the function that takes it to its natural scale.
    inverse_links: tuple

    def natural(self, beta, data):
        pairs = zip(self.inverse_links, self.predictors(beta, data), strict=True)
        return [inverse(value) for inverse, value in pairs]

    def model(self, **data):
        """The regression as a NumPyro function."""
        beta = {
            name: numpyro.sample(name, dist.Normal(0, 2.5).expand(np.shape(value)).to_event())
            for name, value in self.coefficients.items()
        }
        family = getattr(ej, self.family)
        records = family.from_logits(*self.predictors(beta, data), like=data["y"])
        numpyro.sample("y", records, obs=data["y"])


def _columns(table, *names):
    """Each name's column, or its numbered columns side by side."""
    return {
        name: (table[name] if name in table else table.filter(like=f"{name}.")).to_numpy(float)
        for name in names
    }


def _line(beta, *covariates):
    return beta[0] + sum(beta[i] * x for i, x in enumerate(covariates, 1))


def cjs(table):
    data = {**_columns(table, "y", "mass"), "male": (table["sex"] == "M").to_numpy(float)}
    time = np.linspace(0.5, 1.1, data["y"].shape[1] - 1)
    beta = {"time": time, "slope": np.array(0.5), "p": np.array([0.0, 0.4])}

    def predictors(beta, data):
        survival = beta["time"] + beta["slope"] * data["mass"][:, None]
        return survival, _line(beta["p"], data["male"])[:, None]

    return Regression("CJS", data, beta, predictors, (jax.nn.sigmoid,) * 2)


def multistate(table):
    beta = {
        "state": np.array([0.6, 1.0, 1.4]),
        "slope": np.array(0.4),
        "moves": np.log(MOVEMENT / MOVEMENT.diagonal()[:, None])[MOVES],
        "p": np.array([0.4, 0.0, -0.4]),
    }

    def predictors(beta, data):
        survival = beta["state"] + beta["slope"] * data["mass"][:, None, None]
        return survival, jnp.zeros((3, 3)).at[MOVES].set(beta["moves"]), beta["p"]

    links = (jax.nn.sigmoid, jax.nn.softmax, jax.nn.sigmoid)
    return Regression("Multistate", _columns(table, "y", "mass"), beta, predictors, links)


def hmm(table):
    """The multistate study, written with death as state 0 and a row of logits for each state."""
    study = multistate(table)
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

    return Regression("HMM", data, study.coefficients, predictors, (jax.nn.softmax,) * 3)


def occupancy(table):
    data = _columns(table, "y", "elev", "forest", "wind")
    beta = {"occupancy": np.array([0.2, 0.8, -0.5]), "p": np.array([-0.5, -0.6, 0.3])}

    def predictors(beta, data):
        return (
            _line(beta["occupancy"], data["elev"], data["forest"]),
            _line(beta["p"], data["wind"], data["forest"][:, None]),
        )

    return Regression("Occupancy", data, beta, predictors, (jax.nn.sigmoid,) * 2)


def dynamic_occupancy(table):
    data = {name: x.reshape(-1, 10, 3) for name, x in _columns(table, "y", "wind").items()}
    data.update(_columns(table, "elev"))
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

    return Regression("DynamicOccupancy", data, beta, predictors, (jax.nn.sigmoid,) * 4)


def nmixture(table):
    data = _columns(table, "y", "elev", "wind")
    beta = {"abundance": np.array([1.5, 0.5]), "p": np.array([0.0, -0.5])}

    def predictors(beta, data):
        return _line(beta["abundance"], data["elev"]), _line(beta["p"], data["wind"])

    return Regression("NMixture", data, beta, predictors, (jnp.exp, jax.nn.sigmoid))
