"""The functions that a formula may call: their arguments, and the stateful transforms.

`check` refuses whatever is not in `_FUNCTIONS`. scale(), center(), poly() and bs() `learn` their
constants from the data of the fit, and use them on any later data, as R's do. The functions
without state are evaluated in `_values.py`.
"""

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms import basis_spline, poly

from ecojax.data._statistics import Statistics
from ecojax.formulas._syntax import COMPARISONS, Node

_CHUNK = 2**16
_CONSTANT = "has a variable that does not vary. Remove the term."
MAX_DEGREE = 20
MAX_SPLINE = 50
#: The checked options of a call, or the constants that it has learnt, by name.
Named = dict[str, Any]


class Option(NamedTuple):
    """An argument of a function: what it must be, in words and as a test."""

    wanted: str
    accepts: Callable[[Any], bool]


def is_number(value: object) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def _whole(most: int) -> Option:
    return Option(
        f"a whole number from 1 to {most}", lambda v: is_number(v) and v in range(1, most + 1)
    )


def are_numbers(value: object) -> bool:
    return isinstance(value, tuple) and len(value) <= MAX_SPLINE and all(map(is_number, value))


_SWITCH = Option("TRUE, FALSE or a number", lambda v: isinstance(v, bool) or is_number(v))
_REFERENCE = {"ref": Option('a level, as in ref = "M"', lambda v: isinstance(v, str | float))}
FACTORS = ("C", "factor", "as.factor")
BASES = ("poly", "bs")
#: These are latent terms, and `_curves.py` has their arguments.
CURVES = ("s", "gp")
#: The straight line of a smooth: its coordinate less the mean. It is no part of the syntax.
LINEAR = "linear"
#: Each is NumPy's function of the same name.
ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
# Each function takes one expression, and then these constants, in R's order.
_FUNCTIONS: dict[str, dict[str, Option]] = {
    "I": {},
    **dict.fromkeys(FACTORS, _REFERENCE),
    "at": {"level": Option('a level, as in at(sex, "M")', lambda v: isinstance(v, str | float))},
    "scale": {"center": _SWITCH, "scale": _SWITCH},
    "center": {},
    "poly": {
        "degree": _whole(MAX_DEGREE),
        "raw": Option("TRUE or FALSE", lambda v: isinstance(v, bool)),
    },
    "bs": {
        "df": _whole(MAX_SPLINE),
        "knots": Option(
            f"up to {MAX_SPLINE} numbers, as in c(1, 2)", lambda v: is_number(v) or are_numbers(v)
        ),
        "degree": _whole(MAX_DEGREE),
        "Boundary.knots": Option(
            "c(low, high)", lambda v: are_numbers(v) and len(v) == 2 and v[0] < v[1]
        ),
    },
    "log": {"base": Option("a positive number", lambda v: is_number(v) and 0 < v != 1)},
    **{name: {} for name in ELEMENTWISE if name != "log"},
    "offset": {},
}
_BY_NAME_ONLY = ("ref", "raw", "Boundary.knots")
_INSTEAD = {
    "relevel": 'C(x, ref = "level")',
    "Treatment": 'C(x, ref = "level")',
    "c": "x %in% c(1, 2) inside I(), the only place for a list besides the knots of bs()",
    "ns": "s(x) or bs(x, df = 5)",
    **dict.fromkeys(("te", "ti", "t2"), "s(x, y), with both in the same units"),
}


def listing(names: Iterable[str], most: int = 30) -> str:
    """Names for a message, cut short if there are many."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more or "none"


def nearest(name: str, names: Iterable[str]) -> str:
    """A sentence that suggests the name that was meant, or nothing."""
    by_lower = {other.lower(): other for other in names}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]}?" if close else ""


def constant(node: Node) -> Any:
    """A literal, a signed number or a tuple of them from c(). None for anything else."""
    if node.kind == "literal":
        return node.value
    if node.kind == "prefix" and node.value != "!" and is_number(value := constant(node.args[0])):
        return -value if node.value == "-" else value
    if node.calls("c"):
        values = tuple(constant(arg) for arg in node.args)
        if values and all(isinstance(value, str | float | bool) for value in values):
            return values
    return None


def options(call: Node) -> Named:
    """The checked constants of a call, by name."""
    allowed = _FUNCTIONS[call.value]
    usage = ", ".join(["x", *(f"{name} = ..." for name in allowed)])
    misuse = ValueError(f"{call.text} has the wrong arguments. Write {call.value}({usage}).")
    if not call.args or call.args[0].kind == "keyword":
        raise misuse
    named = [arg for arg in call.args[1:] if arg.kind == "keyword"]
    unnamed = [arg for arg in call.args[1:] if arg.kind != "keyword"]
    given = {arg.value: arg.args[0] for arg in named}
    free = [name for name in allowed if name not in given and name not in _BY_NAME_ONLY]
    if len(given) < len(named) or len(unnamed) > len(free) or given.keys() - allowed.keys():
        raise misuse
    values = {}
    for name, arg in (given | dict(zip(free, unnamed, strict=False))).items():
        values[name] = {"T": True, "F": False}.get(arg.text, constant(arg))
        if not allowed[name].accepts(values[name]):
            raise ValueError(f"in {call.text}, {name} must be {allowed[name].wanted}.")
    if call.calls("at") and not (values and call.args[0].kind == "name"):
        raise ValueError(f'{call.text} needs a factor and one of its levels, as in at(sex, "M").')
    if "df" in values and "knots" in values:
        raise ValueError(f"{call.text} has both df and knots. Give one of them.")
    if "df" in values and values["df"] < values.get("degree", 3):
        raise ValueError(f"in {call.text}, df must be at least the degree, which is 3 by default.")
    return values


def check(node: Node, *, outermost: bool = True) -> None:
    """Refuse, by name, whatever an expression may not contain."""
    args = node.args
    if node.kind == "call":
        name = node.value
        if name in CURVES:
            raise ValueError(f"{node.text} cannot be inside a function. Make it a term.")
        if name not in _FUNCTIONS:
            hint = f" Write {_INSTEAD[name]}." if name in _INSTEAD else nearest(name, _FUNCTIONS)
            raise ValueError(
                f"the function {name}() is not allowed in a formula.{hint} "
                f"Use one of {listing([*_FUNCTIONS, *CURVES])}, or compute it in the data."
            )
        if name in (*BASES, *FACTORS, "offset") and not outermost:
            raise ValueError(f"{node.text} cannot be inside an expression. Make it a term.")
        for arg in args[1:]:
            option = arg.args[0] if arg.kind == "keyword" else arg
            if option.kind == "call" and not option.calls("c"):
                check(option, outermost=False)
        options(node)
        args = args[:1]
    elif node.kind == "chain":
        args = _operands(node)
    for arg in args:
        check(arg, outermost=False)


def _operands(chain: Node) -> tuple[Node, ...]:
    """Those parts of a chain of operators that are expressions themselves."""
    if ":" in chain.value:
        raise ValueError(
            f"':' is not allowed in the expression {chain.text}. "
            "Multiply with *, and list values with c(1, 2, 3)."
        )
    if "||" in chain.value:
        raise ValueError(f"'||' is not allowed in {chain.text}. Write | instead.")
    if chain.value[0] in COMPARISONS and len(chain.value) > 1:
        raise ValueError(f"{chain.text} chains comparisons. Join them with &.")
    if "%in%" not in chain.value:
        return chain.args
    if len(chain.value) > 1 or constant(chain.args[1]) is None:
        raise ValueError(f"in {chain.text}, %in% needs constants, as in time %in% c(1982, 1983).")
    return chain.args[:1]


def _scale(x: np.ndarray, weights: np.ndarray, statistics: Statistics, given: Named) -> Named:
    """The weighted mean and standard deviation, or the numbers given in their place."""
    center, scale = given.get("center", True), given.get("scale", True)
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


def _poly(x: np.ndarray, weights: np.ndarray, statistics: Statistics, given: Named) -> Named:
    """The three-term recurrence of the polynomials that are orthogonal under the weights."""
    degree = int(given.get("degree", 1))
    if given.get("raw"):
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
        after = (x - alpha[k]) * current - norms2[k] / norms2[max(k - 1, 0)] * before
        before, current = current, after
    state = {"alpha": alpha, "norms2": norms2}
    return {"degree": degree, "center": center, "scale": scale, "state": state}


def _spline(x: np.ndarray, weights: np.ndarray, statistics: Statistics, given: Named) -> Named:
    """The knots of a B-spline basis, by default at quantiles of the data."""
    degree = int(given.get("degree", 3))
    low, high = given.get("Boundary.knots", statistics.range(x))
    if low == high:
        raise ValueError(_CONSTANT)
    knots = np.sort(np.atleast_1d(given.get("knots", ())))
    inside = (x >= low) & (x <= high)
    if (count := int(given.get("df", degree)) - degree) and statistics.any(inside):
        knots = statistics.quantiles(
            x[inside], weights[inside], np.arange(1, count + 1) / (count + 1)
        )
    if ((knots <= low) | (knots >= high)).any():
        raise ValueError(
            f"has knots ({', '.join(f'{knot:g}' for knot in knots)}) that are not all strictly "
            f"between {low:g} and {high:g}. Lower df, or give knots = c(...) in that range."
        )
    return {"degree": degree, "knots": knots.tolist(), "lower_bound": low, "upper_bound": high}


def learn(call: Node, x: np.ndarray, counts: np.ndarray, statistics: Statistics) -> Named:
    """The constants of a call such as scale(x), from the finite values of `x`.

    `counts` are the frequency weights of its rows.
    """
    x, weights = statistics.sample(x, counts)
    if not statistics.any(len(x) > 0):
        raise ValueError(f"{call.text} has no finite value to work on.")
    given = {"scale": False} if call.calls("center") else options(call)
    try:
        return {"poly": _poly, "bs": _spline}.get(call.value, _scale)(x, weights, statistics, given)
    except ValueError as error:
        raise ValueError(f"{call.text} {error}") from None


def _columns(function: str, x: np.ndarray, constants: Named) -> np.ndarray:
    if function == "bs":
        inside = x.clip(constants["lower_bound"], constants["upper_bound"])
        return np.stack(list(basis_spline(inside, **constants, _state={}).values()), axis=-1)
    if "state" not in constants:
        return np.asarray(poly(x, constants["degree"], raw=True, _state={}))
    x = (x - constants["center"]) / constants["scale"]
    return np.asarray(poly(x, constants["degree"], _state=constants["state"]))


def basis(function: str, x: np.ndarray, constants: Named) -> np.ndarray:
    """The columns of poly() or bs(), on a new last axis."""
    flat = x.ravel()
    columns = np.empty((x.size, constants["degree"] + len(constants.get("knots", ()))))
    for start in range(0, x.size, _CHUNK):
        rows = slice(start, start + _CHUNK)
        columns[rows] = _columns(function, flat[rows], constants)
    columns[~np.isfinite(flat)] = np.nan
    return columns.reshape(*x.shape, columns.shape[1])
