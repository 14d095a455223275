"""What a check found, as a verdict and a sentence."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Verdict = Literal["problem", "note", "passed", "not run"]

LEVEL = 0.05


class Finding(NamedTuple):
    """One result of a check: its verdict, and a sentence for the user."""

    verdict: Verdict
    text: str


def problems_or(texts: Iterable[str], passed: str) -> list[Finding]:
    return [Finding("problem", text) for text in texts] or [Finding("passed", passed)]


def chance(p: float) -> str:
    """
    >>> chance(0.0312), chance(1e-9)
    ('p = 0.031', 'p < 0.001')
    """
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
