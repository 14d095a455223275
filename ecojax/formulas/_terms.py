"""Expand a syntax tree into ordered terms, by the algebra of Wilkinson and Rogers (1973).

formulaic does the algebra, and chooses the contrasts. It sees only stand-in names that it looks
up, never the user's text.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import formulaic
import pandas as pd
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term

from ecojax.formulas._functions import CURVES, check
from ecojax.formulas._syntax import Node

MAX_TERMS = 256
MAX_ORDER = 6
# Bounds the work on a formula that repeats itself, and so stays under the limit on terms.
_MAX_PRODUCTS = 100 * MAX_TERMS
_TOO_MANY = f"the formula expands to more than {MAX_TERMS} terms. Use fewer interactions."


@cache
def _operators() -> dict[str, Callable[..., OrderedSet]]:
    return {op.symbol: op.to_terms for op in DefaultOperatorResolver().operators if op.arity == 2}


def _term(positions: tuple[int, ...]) -> Term:
    """formulaic's term for the product of the atoms with these numbers, or for the intercept."""
    factors = [Factor(f"v{position}", eval_method="lookup") for position in positions]
    return Term(factors or [Factor("1", eval_method="literal")])


def _needs_identity(node: Node) -> ValueError:
    """The error for arithmetic that stands outside I()."""
    return ValueError(
        f"{node.text} is not a term. For arithmetic or a comparison, write I({node.text})."
    )


def _is_random(node: Node) -> bool:
    return node.kind == "chain" and node.value[0] in ("|", "||")


def groups(node: Node) -> list[tuple[str, ...]]:
    """The groupings after a bar: a/b is a, and then a:b."""
    if node.kind == "name":
        return [(node.value,)]
    if node.kind == "group":
        return groups(node.args[0])
    if node.kind != "chain" or set(node.value) not in ({":"}, {"/"}):
        raise ValueError(
            f"{node.text} is no group. After the bar comes a variable, a:b or a/b. Its numbers are "
            "taken as labels. For crossed groups, write (1 | a) + (1 | b)."
        )
    found, *others = map(groups, node.args)
    for inner in others:
        if node.value[0] == ":":
            found = [a + b for a in found for b in inner]
        else:
            found = found + [found[-1] + b for b in inner]
    return [tuple(dict.fromkeys(group)) for group in found]


class _Expansion:
    """One walk of a tree, which numbers its atoms and sets its random terms aside."""

    def __init__(self) -> None:
        self.intercept = True
        self.products = 0
        self.random: list[Node] = []
        self.atoms: dict[Node, int] = {}

    def combine(self, operator: str, left: OrderedSet, right: OrderedSet) -> OrderedSet:
        """Apply an operator to two sets of terms, within the limits on size."""
        self.products += len(left) * len(right) if operator in ("*", ":") else 0
        if self.products > _MAX_PRODUCTS:
            raise ValueError(_TOO_MANY)
        terms = _operators()["in" if operator == "%in%" else operator](left, right)
        if len(terms) > MAX_TERMS:
            raise ValueError(_TOO_MANY)
        if any(len(term.factors) > MAX_ORDER for term in terms):
            raise ValueError(
                f"the formula has an interaction of more than {MAX_ORDER} variables. Use fewer."
            )
        return terms

    def expand(self, node: Node, product: Node | None, sign: int = 1) -> OrderedSet:
        """The terms of `node`, which lies inside `product`, if any, and is added or removed."""
        if node.kind == "group" and _is_random(node.args[0]) and product is None and sign > 0:
            self.random.append(node.args[0])
            return OrderedSet()
        if node.kind == "group":
            return self.expand(node.args[0], product, sign)
        if node.kind == "literal":
            if product is not None:
                raise _needs_identity(product)
            if node.text not in ("0", "1"):
                raise ValueError(
                    f"{node.text} is not a term: only 0 and 1 stand alone. Put arithmetic "
                    "inside I(), and a name with spaces or a leading digit in `backticks`."
                )
            self.intercept = (node.text == "1") == (sign > 0)
            return OrderedSet()
        if node.kind in ("name", "call"):
            return self.atom(node, product, sign)
        first = node.value[0]
        if _is_random(node):
            raise ValueError(
                f"a random effect stands in parentheses and is added, as in ~x + ({node.text}). "
                "Write I(a | b) for a logical or."
            )
        if first in ("+", "-"):
            return self.sum(node, product, sign)
        if first == "^":
            return self.power(node)
        if not set(node.value) <= {"*", ":", "/", "%in%"} or node.args[-1].calls("c"):
            raise _needs_identity(node)
        terms = self.factor_of(node.args[0], node)
        for operator, arg in zip(node.value, node.args[1:], strict=True):
            other = self.factor_of(arg, node)
            if operator == "*" and len(terms) == 1 and terms == other:
                raise _needs_identity(node)
            terms = self.combine(operator, terms, other)
        return terms

    def factor_of(self, node: Node, product: Node) -> OrderedSet:
        """The terms of one side of a product, which must have some."""
        if terms := self.expand(node, product):
            return terms
        raise _needs_identity(product)

    def atom(self, node: Node, product: Node | None, sign: int) -> OrderedSet:
        if not node.calls(*CURVES):
            check(node)
        elif product is not None:
            by = " For a curve in each level, write s(x, by = f)." if node.calls("s") else ""
            raise ValueError(f"{node.text} cannot be in an interaction: add it with +.{by}")
        if node.calls("offset"):
            if product is not None or sign < 0:
                raise ValueError(f"{node.text} can only be added. Put arithmetic inside it.")
        elif not any(node.names()) and not node.calls(*CURVES):
            raise ValueError(f"{node.text} has no variable. Write 1 for a constant.")
        return OrderedSet([_term((self.atoms.setdefault(node, len(self.atoms)),))])

    def sum(self, node: Node, product: Node | None, sign: int) -> OrderedSet:
        operators = ("+", *node.value) if node.kind == "chain" else (node.value,)
        terms: OrderedSet = OrderedSet()
        for operator, arg in zip(operators, node.args, strict=True):
            other = self.expand(arg, product, -sign if operator == "-" else sign)
            if operator == "-" and other and not other & terms:
                raise ValueError(
                    f"'- {arg.text}' removes nothing, since no such term comes before it. "
                    "To subtract, put the arithmetic inside I()."
                )
            terms = self.combine(operator, terms, other)
        return terms

    def power(self, node: Node) -> OrderedSet:
        """`(a + b + c)^2`: the terms, and their interactions up to that order."""
        base, order = self.expand(node.args[0], node), node.args[1]
        if len(base) < 2:
            raise ValueError(
                f"{node.text} crosses a term with itself, which changes nothing. "
                f"For a power, write I({node.text})."
            )
        if not order.text.isdecimal() or order.value < 1:
            raise ValueError(f"in {node.text}, the order of crossing must be 1, 2, 3, ...")
        terms = base
        for _ in range(int(min(order.value, MAX_ORDER + 1)) - 1):
            terms = self.combine(":", terms, base)
        return terms


def expand(tree: Node) -> tuple[list[tuple[Node, ...]], list[Node], list[Node]]:
    """The terms by degree, the intercept being the empty one; the offsets; the random terms.

    A call of s() or gp() is a term of one atom.
    """
    expansion = _Expansion()
    found = expansion.expand(tree, None)
    atoms = {f"v{position}": atom for atom, position in expansion.atoms.items()}
    ordered = sorted(found, key=lambda term: term.degree)
    terms = [tuple(atoms[factor.expr] for factor in term.factors) for term in ordered]
    offsets = [term[0] for term in terms if term[0].calls("offset")]
    terms = [term for term in terms if term[0] not in offsets]
    return ([(), *terms] if expansion.intercept else terms), offsets, expansion.random


@lru_cache(maxsize=256)
def codings(
    terms: tuple[tuple[int, ...], ...], factors: frozenset[int]
) -> list[list[dict[int, bool]]]:
    """For each term, its groups of columns, such that the whole has full structural rank.

    Atoms are given by number, so that formulas of one shape share the cache, and `factors` are the
    categorical ones. A group maps each of its atoms to whether it has treatment contrasts, which
    leave out the reference level.
    """
    if not factors:
        return [[dict.fromkeys(term, False)] for term in terms]
    frame = pd.DataFrame(
        {
            f"v{position}": pd.Categorical(["a", "b"]) if position in factors else [1.0, 2.0]
            for term in terms
            for position in term
        }
    )
    formula = formulaic.SimpleFormula([_term(term) for term in terms], _ordering="none")
    spec: Any = formula.get_model_matrix(frame, output="numpy", context={}).model_spec
    return [
        [
            {int(scoped.factor.expr[1:]): scoped.reduced for scoped in group.factors}
            for group in row.scoped_terms
        ]
        for row in spec.structure
    ]
