"""What a check found, as a verdict and a sentence."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

Verdict = Literal["problem", "note", "passed", "not run"]

#: The significance level of the checks.
LEVEL = 0.05


class Finding(NamedTuple):
    """One result of a check: its verdict, and a sentence for the user."""

    verdict: Verdict
    text: str


def problems_or(texts: Iterable[str], passed: str) -> list[Finding]:
    """A problem for each of `texts`, or if there are none, a pass with the text `passed`."""
    return [Finding("problem", text) for text in texts] or [Finding("passed", passed)]


def format_p(p: float) -> str:
    """A p-value for a sentence.

    >>> format_p(0.0312), format_p(1e-9)
    ('p = 0.031', 'p < 0.001')
    """
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
