"""The arguments of `s()` and `gp()`, the calls that stand for a curve or a surface."""

import math

from ecojax.formulas._functions import (
    FACTORS,
    LINEAR,
    Named,
    Option,
    are_numbers,
    check,
    constant,
    is_number,
)
from ecojax.formulas._syntax import Node

MAX_BASIS = 200
_OPTIONS: dict[str, dict[str, Option]] = {
    "s": {
        "k": Option(
            f"a whole number from 3 to {MAX_BASIS}",
            lambda v: is_number(v) and (v == -1 or v in range(3, MAX_BASIS + 1)),
        ),
        "bs": Option(
            '"tp" (thin plate), "cr" (cubic) or "cc" (cyclic)', lambda v: v in ("tp", "cr", "cc")
        ),
        "cyclic": Option("TRUE or FALSE", lambda v: isinstance(v, bool)),
        "period": Option("a positive number", lambda v: is_number(v) and v > 0),
        "ends": Option("c(low, high)", lambda v: are_numbers(v) and len(v) == 2 and v[0] < v[1]),
    },
    "gp": {
        "neighbors": Option(
            "a whole number from 1", lambda v: is_number(v) and v >= 1 and v % 1 == 0
        ),
        "smoothness": Option("0.5, 1.5 or 2.5", lambda v: is_number(v) and v in (0.5, 1.5, 2.5)),
    },
}
_USAGE = {
    "s": "s(x) or s(x, y), and k, by, bs, cyclic, period or ends by name, as in s(x, k = 5)",
    "gp": "gp(x, y), and neighbors or smoothness by name, as in gp(x, y, neighbors = 15)",
}


def arguments(call: Node) -> tuple[tuple[Node, ...], Node | None, Named]:
    """The checked parts of such a call: its coordinates, its `by`, and its constants by name."""
    allowed = _OPTIONS[call.value]
    coordinates = tuple(arg for arg in call.args if arg.kind != "keyword")
    given = {arg.value: arg.args[0] for arg in call.args if arg.kind == "keyword"}
    repeated = len(given) + len(coordinates) < len(call.args)
    by = given.pop("by", None) if call.calls("s") else None
    counted = len(coordinates) == 2 or (call.calls("s") and len(coordinates) == 1)
    varying = all(any(one.names()) for one in coordinates)
    if repeated or not counted or not varying or given.keys() - allowed.keys():
        raise ValueError(f"{call.text} has the wrong arguments. Write {_USAGE[call.value]}.")
    for one in coordinates:
        check(one, outermost=False)
    if len(set(coordinates)) < len(coordinates):
        raise ValueError(f"{call.text} has {coordinates[0].label} twice. Give two coordinates.")
    if by is not None:
        check(by, outermost=by.calls(*FACTORS))
        if not any(by.names()):
            raise ValueError(f"in {call.text}, by must be a variable, without quotation marks.")
        if by in coordinates:
            raise ValueError(f"{call.text} has {by.label} twice. Leave out by.")
    values = {}
    for name, arg in given.items():
        values[name] = {"T": True, "F": False}.get(arg.text, constant(arg))
        if not allowed[name].accepts(values[name]):
            raise ValueError(f"in {call.text}, {name} must be {allowed[name].wanted}.")
    return coordinates, by, values


def basis_of(call: Node, given: Named, width: int) -> tuple[str, tuple[float, float] | None]:
    """From the constants of a smooth of `width` coordinates, its basis and any cycle's ends."""
    ends = given.get("ends") or ((0.0, given["period"]) if "period" in given else None)
    if ends and not math.isclose(ends[1] - ends[0], given.get("period", ends[1] - ends[0])):
        raise ValueError(f"the ends of {call.text} are not one period apart. Give one of the two.")
    cyclic = given.get("cyclic", ends is not None or given.get("bs") == "cc")
    basis = given.get("bs", "cc" if cyclic else "tp")
    if cyclic != (basis == "cc") or (ends and not cyclic):
        raise ValueError(
            f"{call.text} is both cyclic and not. For a cycle, write s(x, period = ...) alone."
        )
    if width > 1 and basis != "tp":
        raise ValueError(f"{call.text} has two coordinates, so it can only be a thin-plate spline.")
    return basis, ends


def line_of(coordinate: Node) -> Node:
    """The atom for the straight line in a smooth."""
    return Node("call", LINEAR, f"{LINEAR}({coordinate.label})", (coordinate,))


def as_term(node: Node) -> str:
    """The text with which an expression is one term of a formula."""
    return node.text if node.kind in ("name", "call") else f"I({node.text})"
