"""Gaussian processes with dense matrices, in NumPy and SciPy, to check fields against."""

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist


def matern(distances, reach, smoothness=0.5):
    """The correlation by Bessel's function, scaled to be 0.05 at the distance `reach`."""

    def at(x):
        x = np.maximum(x, 1e-12)
        return (
            x**smoothness
            * special.kv(smoothness, x)
            * 2 ** (1 - smoothness)
            / special.gamma(smoothness)
        )

    if smoothness == 0.5:
        return 0.05 ** (distances / reach)
    return at(optimize.brentq(lambda x: at(x) - 0.05, 1, 10, xtol=1e-14) * distances / reach)


def covariance(places, sd, reach, smoothness=0.5):
    """With the nugget that the manual states."""
    return sd**2 * (matern(cdist(places, places), reach, smoothness) + 1e-6 * np.eye(len(places)))


def poisson_laplace(y, mean, prior):
    """For counts whose log means are `mean` plus a normal vector with the covariance `prior`.

    The results are Laplace's log-likelihood, and that vector's mode and conditional covariance.
    Counts of NaN are not surveyed. The prior may be singular.
    """
    seen, mode, identity = ~np.isnan(y), np.zeros(len(y)), np.eye(len(y))
    y = np.nan_to_num(y)
    for _ in range(100):
        rate = seen * np.exp(mean + mode)
        step = np.linalg.solve(identity + prior * rate, prior @ (y - rate) - mode)
        if np.abs(step).max() < 1e-12:
            break
        mode += step / max(1, np.abs(step).max())
    joint = (y * (mean + mode) - rate - special.gammaln(y + 1)).sum() - (y - rate) @ mode / 2
    matrix = identity + prior * rate
    return joint - np.linalg.slogdet(matrix)[1] / 2, mode, np.linalg.solve(matrix, prior)
