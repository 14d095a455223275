"""Functions with constants from the data: each learns them once, for use on any data after."""

from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, poly

from ecojax.formulas import _collective

_CHUNK = 2**16
_SIGN = np.uint64(1 << 63)
_CONSTANT = "has a variable that does not vary. Remove the term."


def _range(x: np.ndarray) -> tuple[float, float]:
    return _collective.least(x.min(initial=np.inf)), _collective.most(x.max(initial=-np.inf))


def _scale(x: np.ndarray, weights: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    center, scale = options.get("center", True), options.get("scale", True)
    count = _collective.total(weights.sum())
    if center is True:
        origin = np.concatenate(_collective.everyone(x[:1]))[0]
        center = origin + _collective.total(((x - origin) * weights).sum()) / count
    if scale is True:
        squares = _collective.total(weights @ (x - center) ** 2)
        if squares == 0:
            raise ValueError(_CONSTANT)
        if count <= 1:
            raise ValueError("needs counts that add up to more than 1. Scale it in the data.")
        scale = np.sqrt(squares / (count - 1))
        if not np.isfinite(scale):
            raise ValueError("has values too large to square. Change their units.")
    return {"center": float(center), "scale": 1.0 if scale is False else scale}


def _poly(x: np.ndarray, weights: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    """The three-term recurrence of the polynomials that are orthogonal under the weights."""
    degree = int(options.get("degree", 1))
    if options.get("raw"):
        return {"degree": degree}
    some = np.unique(x[:1000])
    some = some if len(some) > degree else np.unique(x)
    if (distinct := len(_collective.union(some[: degree + 1]))) <= degree:
        raise ValueError(
            f"needs more than {degree} distinct values, and has {distinct}. Lower the degree."
        )
    low, high = _range(x)
    center, scale = low / 2 + high / 2, high / 2 - low / 2
    x = (x - center) / scale
    alpha, norms2 = {}, {}
    before, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        squares = weights * current**2
        norms2[k], moment = _collective.total([squares.sum(), squares @ x])
        alpha[k] = moment / norms2[k]
        before, current = (
            current,
            (x - alpha[k]) * current - norms2[k] / norms2[max(k - 1, 0)] * before,
        )
    state = {"alpha": alpha, "norms2": norms2}
    return {"degree": degree, "center": center, "scale": scale, "state": state}


def _quantiles(x: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """R's default quantiles, of a sample in which each value is repeated by its weight.

    The value at each rank is found a byte at a time, from the weight below each candidate alone.
    """
    order = np.argsort(x)
    x, weights = x[order] + 0.0, weights[order] / _collective.least(weights.min(initial=1))
    ends = np.r_[0, np.cumsum(weights)]
    rank = (_collective.total(ends[-1]) - 1) * shares
    # As whole numbers, these are in the order of the floats.
    keys = np.where(x < 0, ~x.view(np.uint64), x.view(np.uint64) | _SIGN)
    found, each = np.zeros(len(shares), np.uint64), np.arange(len(shares))
    for shift in range(56, -1, -8):
        starts = found[:, None] | np.arange(256, dtype=np.uint64) << shift
        below = _collective.total(ends[keys.searchsorted(starts | (1 << shift) - 1, side="right")])
        byte = (below > rank[:, None]).argmax(1)
        found, reached = starts[each, byte], below[each, byte]
    value = np.where(found & _SIGN, found ^ _SIGN, ~found).view(float)
    after = _collective.least(np.r_[x, np.inf][x.searchsorted(value, side="right")])
    return value + np.where(after < np.inf, after - value, 0) * (rank + 1 - reached).clip(0, 1)


def _spline(x: np.ndarray, weights: np.ndarray, options: dict[str, Any]) -> dict[str, Any]:
    degree = int(options.get("degree", 3))
    low, high = options.get("Boundary.knots", _range(x))
    if low == high:
        raise ValueError(_CONSTANT)
    knots = np.sort(np.atleast_1d(options.get("knots", ())))
    inside = (x >= low) & (x <= high)
    if (count := int(options.get("df", degree)) - degree) and _collective.anywhere(inside.any()):
        knots = _quantiles(x[inside], weights[inside], np.arange(1, count + 1) / (count + 1))
    if ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"has knots ({', '.join(f'{knot:g}' for knot in knots)}) that are not all strictly "
            f"between {low:g} and {high:g}. Lower df, or give knots = c(...) in that range."
        )
    return {"degree": degree, "knots": knots.tolist(), "lower_bound": low, "upper_bound": high}


def learn(
    function: str, x: np.ndarray, counts: np.ndarray, options: dict[str, Any]
) -> dict[str, Any]:
    """The constants, from the finite values of `x`, its rows weighted if it has them.

    An error's message continues a sentence that begins with the call.
    """
    if _collective.common(x):  # Every process has these values, and they count once.
        by_row, finite = np.ones(1), np.isfinite(x) & _collective.leads()
    else:
        x = np.broadcast_to(x, (len(counts), *x.shape[1:]))
        by_row, finite = counts, np.isfinite(x)
    if not _collective.anywhere(finite.any()):
        raise ValueError("has no finite value to work on.")
    weights = np.repeat(by_row, x[0].size)[finite.ravel()]
    if function == "center":
        options = {"scale": False}
    return {"poly": _poly, "bs": _spline}.get(function, _scale)(x[finite], weights, options)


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
