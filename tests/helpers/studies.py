"""Small studies with published answers, and the models that the tests of the fitters share."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import ecojax as ej


def expand(table):
    words = table.split()
    histories = [[int(code) for code in history] for history in words[::2]]
    return np.repeat(histories, [int(count) for count in words[1::2]], axis=0)


# Both tables are from Gimenez's book on hidden Markov models for capture-recapture data.
ANIMALS = expand("""
    10000 21  11000 8  11110 8  11001 4  11100 4  10010 2  10110 2
    11010 2   10100 1  10101 1  10111 1  11011 1  11101 1  11111 1
""")
DUPUIS = expand("""
    2021202 4  1110101 4  2020201 4  1010101 4  2020202 4  1010102 4  2201021 3  2102011 3
""")


def constant(y, counts=1.0):
    survival = numpyro.sample("survival", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


def two_states(y):
    survival = numpyro.sample("survival", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    movement = numpyro.sample("movement", dist.Dirichlet(np.ones((2, 2))))
    numpyro.sample("y", ej.Multistate(survival, movement, detection, like=y), obs=y)


def binomial(y, trials=10):
    chance = numpyro.sample("chance", dist.Uniform())
    numpyro.sample("y", dist.Binomial(trials, chance), obs=y)


def cjs_log_likelihood(y, survival, detection):
    """The textbook product form, for animals all marked on the first occasion."""
    occasions = y.shape[1]
    survival, detection = (np.broadcast_to(v, occasions - 1) for v in (survival, detection))
    never = np.ones(occasions)
    for t in reversed(range(occasions - 1)):
        never[t] = 1 - survival[t] + survival[t] * (1 - detection[t]) * never[t + 1]
    last = occasions - 1 - np.argmax(y[:, ::-1], axis=1)
    each = survival * np.where(y[:, 1:] == 1, detection, 1 - detection)
    return np.log(
        np.where(np.arange(occasions - 1) < last[:, None], each, 1).prod(1) * never[last]
    ).sum()


def reference_log_likelihood(reference):
    """unmarked's dynamic occupancy figure is less 0.001 times the norm of the coefficients."""
    if reference["model"] != "dynamic_occupancy":
        return reference["log_likelihood"]
    coefficients = np.concatenate(list(reference["coefficients"].values()))
    return reference["log_likelihood"] + 0.001 * np.linalg.norm(coefficients)


def numerical_hessian(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    return np.array(
        [
            [
                sum(i * j * function(point + i * a + j * b) for i in (1, -1) for j in (1, -1))
                for a in steps
            ]
            for b in steps
        ]
    ) / (4 * step**2)
