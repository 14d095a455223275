"""Parse a formula into a syntax tree, by R's grammar.

No part of the text ever reaches Python's compiler, so a formula from a file is only data.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NoReturn

MAX_LENGTH = 10_000
MAX_NESTING = 50
_NAME = r"(?:[^\W\d]|\.(?![0-9]))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{_NAME})
    |(?P<quoted>`[^`]+`)
    |(?P<text>"[^"]*"|'[^']*')
    |(?P<symbol>\*\*|%in%|%/%|%%|[<>=!]=|\|\||&&|\S)""",
    re.VERBOSE,
)
_TRUTHS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# R's precedence: a higher number binds more tightly.
_PREFIX = {"!": 3, "-": 9, "+": 9}
_INFIX = {
    **{"|": 1, "||": 1, "&": 2},
    **dict.fromkeys(COMPARISONS, 4),
    **{"+": 5, "-": 5, "*": 6, "/": 6, "%in%": 7, "%%": 7, "%/%": 7, ":": 8, "^": 10},
}
_ADVICE = {
    "~": "A formula has one ~, with nothing on its left: the data give the response.",
    "=": "To compare, write == inside I().",
    "&&": "Write & inside I().",
    "%": "The remainder is %%, inside I().",
    "{": "Put arithmetic inside I().",
    **dict.fromkeys("`'\"", "A quotation must be closed, and a name must not be empty."),
}
_TOO_DEEP = f"the formula is nested more than {MAX_NESTING} deep. Simplify it."


@dataclass(frozen=True)
class Node:
    """A piece of a formula. `text` is its standard spelling, by which nodes are equal.

    By `kind`, `value` is: a "name", its string; a "literal", its value; a "call", the function;
    a "keyword", its name; a "prefix", the operator; a "chain", the operators between `args`, all
    of one precedence; a "group" in parentheses, nothing.
    """

    kind: str
    value: Any = field(compare=False)
    text: str
    args: tuple["Node", ...] = field(default=(), compare=False)
    height: int = field(default=0, compare=False)

    def names(self) -> Iterator[str]:
        """The variables, as they appear. Most calls have none past their first argument."""
        if self.kind == "name":
            yield self.value
        args = self.args[:1] if self.kind == "call" else self.args
        if self.calls("s", "gp"):
            args = tuple(arg for arg in self.args if arg.kind != "keyword" or arg.value == "by")
        for arg in args:
            yield from arg.names()

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions

    @property
    def label(self) -> str:
        """The name in tables and messages: a bare variable loses its backticks."""
        if self.calls("at") and len(self.args) == 2 and self.args[1].kind == "literal":
            level = self.args[1]
            text = level.value if isinstance(level.value, str) else level.text
            return f"{self.args[0].label}[{text}]"
        return str(self.value) if self.kind == "name" else self.text


def _branch(kind: str, value: Any, text: str, *args: Node) -> Node:
    """A node with children, which is refused if the tree grows too deep."""
    height = 1 + max((arg.height for arg in args), default=0)
    if height > MAX_NESTING:
        raise ValueError(_TOO_DEEP)
    return Node(kind, value, text, args, height)


class _Parser:
    """A precedence-climbing parser. Each token is its kind, its text and its position."""

    def __init__(self, source: str) -> None:
        self.tokens = [(m.lastgroup, m.group(), m.start()) for m in _TOKEN.finditer(source)]
        self.tokens += [("end", "", len(source))] * 2
        self.at = 0

    def peek(self, ahead: int = 0) -> str:
        text = self.tokens[self.at + ahead][1]
        return "^" if text == "**" else text

    def take(self, symbol: str) -> bool:
        """Pass over the next token if it is `symbol`, and say if it was."""
        found = self.peek() == symbol
        self.at += found
        return found

    def refuse(self) -> NoReturn:
        kind, text, start = self.tokens[self.at]
        if kind == "end":
            raise ValueError("the formula ends too soon. A term or a closing ) is missing.")
        advice = _ADVICE.get(
            text, "Join terms with +, and put a name with spaces or symbols in `backticks`."
        )
        raise ValueError(f"unexpected {text!r} at character {start + 1} of the formula. {advice}")

    def expression(self, floor: int, depth: int) -> Node:
        """The longest expression whose operators bind more tightly than `floor`."""
        if depth > MAX_NESTING:
            raise ValueError(_TOO_DEEP)
        left = self.operand(depth + 1)
        while (level := _INFIX.get(self.peek(), 0)) > floor:
            operators, args, text = [], [left], left.text
            while _INFIX.get(operator := self.peek()) == level:
                self.at += 1
                operators.append(operator)
                args.append(self.expression(level - (operator == "^"), depth + 1))
                text += (operator if operator in "^:" else f" {operator} ") + args[-1].text
            left = _branch("chain", tuple(operators), text, *args)
        return left

    def operand(self, depth: int) -> Node:
        """A literal, a name, a call, a prefix operation or an expression in parentheses."""
        kind, text, _ = self.tokens[self.at]
        if kind in ("symbol", "end") and text not in (*_PREFIX, "("):
            self.refuse()
        self.at += 1
        if text in _PREFIX:
            arg = self.expression(_PREFIX[text], depth)
            return _branch("prefix", text, text + arg.text, arg)
        if text == "(":
            arg = self.expression(0, depth)
            if not self.take(")"):
                self.refuse()
            return _branch("group", None, f"({arg.text})", arg)
        if kind == "number":
            return Node("literal", float(text), text)
        if kind == "text":
            return Node("literal", text[1:-1], text if '"' in text[1:-1] else f'"{text[1:-1]}"')
        if text in _TRUTHS:
            return Node("literal", _TRUTHS[text], text.upper())
        if text == ".":
            raise ValueError("'.' for all variables is not supported. Name each variable.")
        name = text.strip("`")
        if self.take("("):
            return self.call(name, depth)
        plain = re.fullmatch(_NAME, name) and name not in _TRUTHS
        return Node("name", name, name if plain else text)

    def call(self, function: str, depth: int) -> Node:
        """The arguments of a call, from after its opening parenthesis."""
        args: list[Node] = []
        while not self.take(")"):
            if args and not self.take(","):
                self.refuse()
            if self.tokens[self.at][0] == "name" and self.peek(1) == "=":
                keyword = self.peek()
                self.at += 2
                arg = self.expression(0, depth)
                args.append(_branch("keyword", keyword, f"{keyword} = {arg.text}", arg))
            else:
                args.append(self.expression(0, depth))
        return _branch("call", function, f"{function}({', '.join(a.text for a in args)})", *args)


def parse(source: str) -> Node:
    """The tree of a one-sided formula, whose ~ is optional."""
    if not isinstance(source, str):
        raise ValueError(f'a formula is text such as "~time + sex", not {type(source).__name__}.')
    if len(source) > MAX_LENGTH:
        raise ValueError(
            f"the formula has {len(source):,} characters, and the limit is {MAX_LENGTH:,}."
        )
    parser = _Parser(source)
    parser.take("~")
    if not parser.peek():
        raise ValueError('the formula is empty. Write "~1" for a constant.')
    if any(text == "~" for _, text, _ in parser.tokens[parser.at :]):
        raise ValueError(f"the formula has a left-hand side. {_ADVICE['~']}")
    tree = parser.expression(0, 0)
    if parser.peek():
        parser.refuse()
    return tree
