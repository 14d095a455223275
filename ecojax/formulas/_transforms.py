"""Functions with constants from the data: each learns them once, for use on any data after."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, poly

from ecojax.data._statistics import Statistics

_CHUNK = 2**16
_CONSTANT = "has a variable that does not vary. Remove the term."


def _scale(
    x: np.ndarray, weights: np.ndarray, statistics: Statistics, options: dict[str, Any]
) -> dict[str, Any]:
    center, scale = options.get("center", True), options.get("scale", True)
    count = statistics.sum(weights)
    if center is True:
        # Measured from one of the values, the mean of a constant is exact.
        origin, _ = statistics.range(x)
        center = origin + statistics.sum((x - origin) * weights) / count
    if scale is True:
        squares = statistics.sum(weights * (x - center) ** 2)
        if squares == 0:
            raise ValueError(_CONSTANT)
        if count <= 1:
            raise ValueError("needs counts that add up to more than 1. Scale it in the data.")
        scale = np.sqrt(squares / (count - 1))
        if not np.isfinite(scale):
            raise ValueError("has values too large to square. Change their units.")
    return {"center": float(center), "scale": 1.0 if scale is False else scale}


def _poly(
    x: np.ndarray, weights: np.ndarray, statistics: Statistics, options: dict[str, Any]
) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthogonal under the weights."""
    degree = int(options.get("degree", 1))
    if options.get("raw"):
        return {"degree": degree}
    some = np.unique(x[:1000])
    some = some if len(some) > degree else np.unique(x)
    if (distinct := len(statistics.unique(some[: degree + 1]))) <= degree:
        raise ValueError(
            f"needs more than {degree} distinct values, and has {distinct}. Lower the degree."
        )
    low, high = statistics.range(x)
    center, scale = low / 2 + high / 2, high / 2 - low / 2
    x = (x - center) / scale
    alpha, norms2 = {}, {}
    before, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        squares = weights * current**2
        norms2[k] = statistics.sum(squares)
        alpha[k] = statistics.sum(squares * x) / norms2[k]
        before, current = (
            current,
            (x - alpha[k]) * current - norms2[k] / norms2[max(k - 1, 0)] * before,
        )
    state = {"alpha": alpha, "norms2": norms2}
    return {"degree": degree, "center": center, "scale": scale, "state": state}


def _spline(
    x: np.ndarray, weights: np.ndarray, statistics: Statistics, options: dict[str, Any]
) -> dict[str, Any]:
    degree = int(options.get("degree", 3))
    low, high = options.get("Boundary.knots", statistics.range(x))
    if low == high:
        raise ValueError(_CONSTANT)
    knots = np.sort(np.atleast_1d(options.get("knots", ())))
    inside = (x >= low) & (x <= high)
    if (count := int(options.get("df", degree)) - degree) and statistics.any(inside):
        knots = statistics.quantiles(
            x[inside], weights[inside], np.arange(1, count + 1) / (count + 1)
        )
    if ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"has knots ({', '.join(f'{knot:g}' for knot in knots)}) that are not all strictly "
            f"between {low:g} and {high:g}. Lower df, or give knots = c(...) in that range."
        )
    return {"degree": degree, "knots": knots.tolist(), "lower_bound": low, "upper_bound": high}


def learn(
    function: str,
    x: np.ndarray,
    counts: np.ndarray,
    statistics: Statistics,
    options: dict[str, Any],
) -> dict[str, Any]:
    """The constants of a call such as scale(x), from the finite values of `x`.

    `counts` are the frequency weights of its rows. An error's message continues a sentence that
    begins with the call.
    """
    x, weights = statistics.sample(x, counts)
    if not statistics.any(len(x) > 0):
        raise ValueError("has no finite value to work on.")
    if function == "center":
        options = {"scale": False}
    return {"poly": _poly, "bs": _spline}.get(function, _scale)(x, weights, statistics, options)


def _columns(function: str, x: np.ndarray, constants: dict[str, Any]) -> np.ndarray:
    if function == "bs":
        inside = x.clip(constants["lower_bound"], constants["upper_bound"])
        return np.stack(list(basis_spline(inside, **constants, _state={}).values()), axis=-1)
    if "state" not in constants:
        return np.asarray(poly(x, constants["degree"], raw=True, _state={}))
    x = (x - constants["center"]) / constants["scale"]
    return np.asarray(poly(x, constants["degree"], _state=constants["state"]))


def basis(function: str, x: np.ndarray, constants: dict[str, Any]) -> np.ndarray:
    """The columns of poly() or bs(), on a new last axis."""
    flat = x.ravel()
    columns = np.empty((x.size, constants["degree"] + len(constants.get("knots", ()))))
    for start in range(0, x.size, _CHUNK):
        rows = slice(start, start + _CHUNK)
        columns[rows] = _columns(function, flat[rows], constants)
    columns[~np.isfinite(flat)] = np.nan
    return columns.reshape(*x.shape, columns.shape[1])
