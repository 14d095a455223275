"""Evaluate a formula's expressions, each on the axes of its own variables.

A gap is NaN, and passes through arithmetic and comparisons as NA does in R.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ecojax.data._chunks import tally
from ecojax.data._covariate import Covariate, Levels
from ecojax.formulas import _functions
from ecojax.formulas._cells import Cells, entry, weights_on
from ecojax.formulas._functions import (
    BASES,
    ELEMENTWISE,
    FACTORS,
    LINEAR,
    Named,
    constant,
    listing,
    options,
)
from ecojax.formulas._levels import as_factor, is_logical, label, look_up, number, positions
from ecojax.formulas._matrix import MAX_COLUMNS
from ecojax.formulas._syntax import Node

_ARITHMETIC = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    **{"^": np.power, "%%": np.mod, "%/%": np.floor_divide},
}
_LOGIC = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or},
}


@dataclass
class FittedState:
    """What the data of the fit settle for all later data."""

    #: The levels of each variable, or None for a number.
    variables: dict[str, Levels] = field(default_factory=dict)
    #: The levels of each atom that is a factor, with the reference first.
    levels: dict[Node, Sequence[object]] = field(default_factory=dict)
    #: Those of each call of a stateful transform, such as scale().
    constants: dict[Node, Named] = field(default_factory=dict)


def _logical(truth: np.ndarray, *sources: np.ndarray) -> Covariate:
    """A logical variable, with a gap wherever one of its `sources` has one."""
    values = truth.astype(float)
    for source in sources:
        np.copyto(values, np.nan, where=np.isnan(source))
    return Covariate(values, (False, True))


class Evaluator:
    """Evaluates expressions on one set of `variables`, and tells `cells` of bad values.

    Given the rows' `counts`, these are the data of the fit, and they fill `fitted`. Otherwise they
    are new data, which take their levels and constants from it.
    """

    def __init__(
        self,
        variables: Mapping[str, Covariate],
        cells: Cells,
        fitted: FittedState,
        counts: np.ndarray | None = None,
    ) -> None:
        self.variables, self.cells, self.fitted, self.counts = variables, cells, fitted, counts
        for name, variable in variables.items():
            cells.exclude(np.isnan(variable.values), f"{name} has a missing value. Fill it in.")
            if counts is not None:
                fitted.variables[name] = variable.levels

    def atom(self, node: Node) -> np.ndarray:
        """A factor's integer codes, or floats with a last axis of columns. 0 where not known."""
        if node.calls(*BASES):
            return self._finite(node, self._basis(node))
        if node.calls("offset"):
            return self._finite(node, self._numbers(node.args[0])[..., None])
        inner = node.args[0] if node.calls(*FACTORS) else node
        if node in self.fitted.levels and inner.kind == "name":
            value = self.variables[inner.value]
        else:
            value = self._value(inner)
        if inner is node and value.levels is None and node not in self.fitted.levels:
            return self._finite(node, value.values[..., None])
        if inner.kind != "name" or value.levels is None:
            self._finite(node, value.values[..., None])
        codes, levels = as_factor(value)
        if self.counts is not None:
            self.fitted.levels[node] = self._levels_in_use(node, codes, levels, value)
        table = self._recoding(inner.label, codes, levels, self.fitted.levels[node])
        return look_up(np.nan_to_num(table), codes, np.int32(0))

    def uncoded(self, node: Node) -> np.ndarray:
        """An atom's values on a last axis, before a factor is matched to the levels of the fit."""
        if node.calls(*BASES):
            return self._basis(node)
        inner = node.args[0] if node.calls("offset", *FACTORS) else node
        return self._value(inner).values[..., None]

    def _finite(self, node: Node, columns: np.ndarray) -> np.ndarray:
        """The columns with 0 in the cells where any is not finite, which become not known."""

        def message(at: tuple[int, ...]) -> str:
            given = {name: self.variables[name] for name in node.names()}
            values = [
                f"{name} is {entry(variable.values, at):g}"
                for name, variable in given.items()
                if variable.levels is None
            ]
            where = f" where {' and '.join(values)}" if values else ""
            return f"{node.label} is not finite{where}. Change the value or the formula."

        finite = np.isfinite(columns)
        if finite.all():
            return columns
        bad = ~(finite[..., 0] if finite.shape[-1] == 1 else finite.all(axis=-1))
        self.cells.exclude(bad, message)
        return np.where(bad[..., None], 0.0, columns)

    def _levels_in_use(
        self, node: Node, codes: np.ndarray, levels: Sequence[object], value: Covariate
    ) -> list[object]:
        """The levels that occur in used cells on any host, with the reference first."""
        seen = np.flatnonzero(tally(codes, len(levels), self.cells.on(codes.shape)))
        if value.levels is not None:
            found = [levels[i] for i in self.cells.statistics.unique(seen).tolist()]
        else:
            found = np.asarray(levels, float)[seen].tolist()
            if len(found) <= MAX_COLUMNS:
                found = self.cells.statistics.unique(np.array(found, float)).tolist()
        if len(found) > MAX_COLUMNS:
            raise ValueError(
                f"{node.label} has {len(found):,} levels, and the limit is {MAX_COLUMNS:,} "
                "columns. If it is a measurement, make sure that it is read as numbers."
            )
        kept = list({label(level): level for level in found}.values())
        if node.calls(*FACTORS) and (reference := options(node).get("ref")) is not None:
            kept.insert(0, kept.pop(self._position(reference, kept, node)))
        return kept

    @staticmethod
    def _position(level: object, levels: Sequence[object], node: Node) -> int:
        if np.isnan(position := positions([level], levels)[0]):
            raise ValueError(
                f"in {node.text}, there is no level {label(level)!r}. "
                f"The levels are {listing(map(label, levels))}."
            )
        return int(position)

    def _recoding(
        self, name: str, codes: np.ndarray, levels: Sequence[object], fitted: Sequence[object]
    ) -> np.ndarray:
        """Where each of `levels` is among the `fitted`. Cells with any other are not known."""
        table = positions(levels, fitted)
        if not np.array_equal(table, np.arange(len(levels))):
            self.cells.exclude(
                look_up(np.isnan(table), codes, np.True_),
                lambda at: (
                    f"{name} has the level {label(levels[int(codes[at])])!r}, which is not in the "
                    f"fit. Use one of {listing(map(label, fitted))}."
                ),
            )
        return table

    def _variable(self, name: str) -> Covariate:
        """A variable, as the kind that it was in the fit."""
        given, fitted = self.variables[name], self.fitted.variables[name]
        if given.levels is fitted:
            return given
        codes, levels = as_factor(given)
        if fitted is not None:
            return Covariate(look_up(self._recoding(name, codes, levels, fitted), codes), fitted)
        values = look_up([np.nan if isinstance(one, str) else number(one) for one in levels], codes)
        self.cells.exclude(
            np.isnan(values),
            lambda at: (
                f"{name} was a number in the fit, but here it is the text "
                f"{label(levels[int(codes[at])])!r}. Give numbers."
            ),
        )
        return Covariate(values)

    def _value(self, node: Node) -> Covariate:
        """The value of any expression, as numbers or as a factor."""
        if node.kind == "name":
            return self._variable(node.value)
        if node.kind == "literal":
            shape = (1,) * self.cells.used.ndim
            if isinstance(node.value, float):
                return Covariate(np.full(shape, node.value))
            return Covariate(np.zeros(shape), (node.value,))
        if node.kind == "group" or node.calls("I"):
            return self._value(node.args[0])
        if node.kind == "chain":
            return self._chain(node)
        if node.calls("at"):
            return self._at_level(node)
        x = self._numbers(node.args[0])
        if node.value == "!":
            return _logical(x == 0, x)
        if node.kind == "prefix":
            return Covariate(-x if node.value == "-" else x)
        if node.value in ELEMENTWISE:
            x, base = getattr(np, node.value)(x), options(node).get("base")
            return Covariate(x if base is None else x / np.log(base))
        constants = self._constants(node, x)
        return Covariate((x - constants["center"]) / constants["scale"])

    def _at_level(self, node: Node) -> Covariate:
        """The value of `at(x, level)`: the number 1 at that level of a factor, and 0 elsewhere."""
        value = self._value(node.args[0])
        if value.levels is None:
            raise ValueError(f"in {node.text}, {node.args[0].label} is a number, and no factor.")
        position = self._position(options(node)["level"], value.levels, node)
        return Covariate(_logical(value.values == position, value.values).values)

    def _numbers(self, node: Node) -> np.ndarray:
        """The value of an expression that has to be numeric or logical."""
        value = self._value(node)
        if value.levels is None:
            return value.values
        if is_logical(value):
            return look_up(value.levels, value.values)
        raise ValueError(
            f"{node.label} is text or a factor ({listing(map(label, value.levels), 5)}), where a "
            "number is needed. Use a numeric variable, or compare it with a level using ==."
        )

    def _constants(self, node: Node, x: np.ndarray) -> Named:
        """Those of a stateful transform, which it learns on the data of the fit."""
        if self.counts is not None and node not in self.fitted.constants:
            self._finite(node.args[0], x[..., None])
            if node.calls(LINEAR):
                constants = {"center": self._mean(x, self.counts), "scale": 1.0}
            else:
                constants = _functions.learn(node, x, self.counts, self.cells.statistics)
            self.fitted.constants[node] = constants
        return self.fitted.constants[node]

    def _mean(self, x: np.ndarray, counts: np.ndarray) -> float:
        """The mean over the used cells."""
        weights, total = weights_on(self.cells.used, counts, x.shape), self.cells.statistics.sum
        return float(total(weights[weights > 0] * x[weights > 0]) / total(weights))

    def _basis(self, node: Node) -> np.ndarray:
        """The columns of poly() or bs(). A spline is not extrapolated."""
        x = self._numbers(node.args[0])
        constants = self._constants(node, x)
        if node.calls("bs"):
            low, high = constants["lower_bound"], constants["upper_bound"]
            outside = (x < low) | (x > high)
            self.cells.exclude(
                outside,
                lambda at: (
                    f"{node.args[0].label} is {x[at]:g}, outside the range of {node.text}, "
                    f"{low:g} to {high:g}. Stay inside it, or fit with wider Boundary.knots."
                ),
            )
            x = np.where(outside, np.nan, x)
        return _functions.basis(node.value, x, constants)

    def _chain(self, node: Node) -> Covariate:
        """The value of operands joined by operators of one precedence."""
        first = node.value[0]
        if first == "%in%":
            return self._membership(node)
        if first in ("&", "|"):
            sides = [self._numbers(arg) for arg in node.args]
            truth = sides[0] != 0
            for side in sides[1:]:
                truth = _LOGIC[first](truth, side)
            return _logical(truth, *sides)
        if first in _LOGIC:
            left, right = self._comparable(node)
            return _logical(_LOGIC[first](left, right), left, right)
        left = self._numbers(node.args[0])
        for operator, arg in zip(node.value, node.args[1:], strict=True):
            right = self._numbers(arg)
            result = _ARITHMETIC[operator](left, right)
            if operator == "^":  # NaN^0 and 1^NaN are 1
                np.copyto(result, np.nan, where=np.isnan(left) | np.isnan(right))
            left = result
        return Covariate(left)

    def _membership(self, node: Node) -> Covariate:
        """The value of `x %in% c(...)`."""
        value, wanted = self._value(node.args[0]), constant(node.args[1])
        wanted = wanted if isinstance(wanted, tuple) else (wanted,)
        if value.levels is not None:
            wanted = [self._position(one, value.levels, node) for one in wanted]
        elif np.isnan(wanted := [number(one) for one in wanted]).any():
            raise ValueError(f"{node.text} compares numbers with text. List numbers.")
        return _logical(np.isin(value.values, wanted), value.values)

    def _comparable(self, node: Node) -> list[np.ndarray]:
        """Both sides of a comparison as numbers. A factor counts by its labels."""
        sides = [self._value(arg) for arg in node.args]
        if node.value[0] in ("==", "!="):
            for side, own, other in zip(sides, node.args, node.args[::-1], strict=True):
                level = constant(other)
                if side.levels is None or level is None or own.kind == "literal":
                    continue
                if isinstance(level, str) or not is_logical(side):
                    return [side.values, np.array(self._position(level, side.levels, node))]
            left, right = sides
            if left.levels and right.levels:
                table = np.nan_to_num(positions(right.levels, left.levels), nan=-1)
                return [left.values, look_up(table, right.values)]
        numbers = []
        for side, arg in zip(sides, node.args, strict=True):
            table = np.array([number(level) for level in side.levels or ()])
            if np.isnan(table).any():
                raise ValueError(
                    f"in {node.text}, {arg.label} is text, which has no size. "
                    "Compare a factor with its levels, using ==, != or %in%."
                )
            numbers.append(side.values if side.levels is None else look_up(table, side.values))
        return numbers
