"""The functions and operators that an expression may use, and the check of a tree against them."""

import difflib
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ecojax.formulas._limits import MAX_DEGREE, MAX_SPLINE
from ecojax.formulas._syntax import COMPARISONS, Node


class _Option(NamedTuple):
    wanted: str
    accepts: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return isinstance(value, float) and math.isfinite(value)


def _whole(most: int) -> _Option:
    return _Option(
        f"a whole number from 1 to {most}", lambda v: _is_number(v) and v in range(1, most + 1)
    )


def _are_numbers(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) <= MAX_SPLINE and all(map(_is_number, value))


_SWITCH = _Option("TRUE, FALSE or a number", lambda v: isinstance(v, bool) or _is_number(v))
_REFERENCE = {"ref": _Option('a level, as in ref = "M"', lambda v: isinstance(v, str | float))}
FACTORS = ("C", "factor", "as.factor")
BASES = ("poly", "bs")

# Each function takes one expression, and then these constants, in R's order.
_FUNCTIONS: dict[str, dict[str, _Option]] = {
    "I": {},
    **dict.fromkeys(FACTORS, _REFERENCE),
    "scale": {"center": _SWITCH, "scale": _SWITCH},
    "center": {},
    "poly": {
        "degree": _whole(MAX_DEGREE),
        "raw": _Option("TRUE or FALSE", lambda v: isinstance(v, bool)),
    },
    "bs": {
        "df": _whole(MAX_SPLINE),
        "knots": _Option(
            f"up to {MAX_SPLINE} numbers, as in c(1, 2)", lambda v: _is_number(v) or _are_numbers(v)
        ),
        "degree": _whole(MAX_DEGREE),
        "Boundary.knots": _Option(
            "c(low, high)", lambda v: _are_numbers(v) and len(v) == 2 and v[0] < v[1]
        ),
    },
    "log": {"base": _Option("a positive number", lambda v: _is_number(v) and 0 < v != 1)},
    **{name: {} for name in ("log2", "log10", "log1p", "exp", "sqrt", "abs", "offset")},
}
_BY_NAME_ONLY = ("ref", "raw", "Boundary.knots")
_INSTEAD = {
    "relevel": 'C(x, ref = "level")',
    "Treatment": 'C(x, ref = "level")',
    "c": "x %in% c(1, 2) inside I(), the only place for a list besides the knots of bs()",
    "s": "bs(x, df = 5)",
    "ns": "bs(x, df = 5)",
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
    if node.kind == "prefix" and node.value != "!" and _is_number(value := constant(node.args[0])):
        return -value if node.value == "-" else value
    if node.calls("c"):
        values = tuple(constant(arg) for arg in node.args)
        if values and all(isinstance(value, str | float | bool) for value in values):
            return values
    return None


def options(call: Node) -> dict[str, Any]:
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
        if name not in _FUNCTIONS:
            hint = f" Write {_INSTEAD[name]}." if name in _INSTEAD else nearest(name, _FUNCTIONS)
            raise ValueError(
                f"the function {name}() is not allowed in a formula.{hint} "
                f"Use one of {listing(_FUNCTIONS)}, or compute the variable in the data."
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
