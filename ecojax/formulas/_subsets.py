"""The formulas made of some of a formula's terms, and when two spellings are one term.

Subsets obey marginality (Nelder 1977): an interaction comes only with its lower-order terms, and a
power only with the lower powers, as far as the whole formula has those.
"""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from ecojax.formulas._design import Formula, Latent, Smoothing, is_curve
from ecojax.formulas._functions import MAX_DEGREE, constant, listing
from ecojax.formulas._syntax import Node

#: A product of atoms. The empty one is the intercept.
Term = tuple[Node, ...]


def labelled_terms(formula: Formula) -> dict[Hashable, str]:
    """The label of each term, offset and random term, under a key that ignores their order."""
    fixed = [*terms_of(formula), *((offset,) for offset in formula._offsets)]
    found: dict[Hashable, str] = {frozenset(term): _label(term) for term in fixed}
    return found | {term.key: str(term) for term in _staying(formula)}


def _staying(formula: Formula) -> list[Latent]:
    """The latent terms that all subsets have."""
    return [term for term in formula.latent if not isinstance(term, Smoothing)]


def _label(term: Term) -> str:
    return ":".join(atom.label for atom in term)


def _text(term: Term) -> str:
    return ":".join(atom.text for atom in term)


def _plain(name: str) -> set[str]:
    """The atoms of a term or a column, without spaces, backticks and levels."""
    return set(re.sub(r"\[.*?\]|[\s`]", "", name.replace("**", "^")).split(":"))


class Subsets:
    """The subsets of a formula's terms. The intercept, offsets and random terms are in them all.

    >>> whole = Subsets(Formula("~a * b", "survival"), [])
    >>> [whole.text(chosen) for chosen in whole.choices(2)]
    ['~1', '~a', '~a + b', '~b']
    """

    def __init__(self, formula: Formula, keep: Iterable[Term]) -> None:
        """Those terms of `keep` that the formula has stay too, with their lower-order terms."""
        self.formula, self.terms = formula, terms_of(formula)
        self._keys = frozenset(labelled_terms(formula))
        powers = {term: sum(map(_powers, term), Counter[str]()) for term in self.terms}
        self._needs = {
            term: {other for other in self.terms if powers[other] < powers[term]}
            for term in self.terms
        }
        wanted = set(map(frozenset, keep))
        kept = {term for term in self.terms if frozenset(term) in wanted}
        self._kept = frozenset(kept.union(*(self._needs[term] for term in kept)))
        free = (term for term in self.terms if term not in self._kept)
        self._free = sorted(free, key=lambda term: powers[term].total())
        if () not in formula._terms and self._free and not self._kept:
            raise ValueError(
                f"{formula.parameter}: {formula.text} has no intercept, so some of its subsets "
                "would hold the link at 0. Write it with an intercept, or name the term that "
                f"stands for one in `keep`. Its terms are {listing(map(_text, self.terms))}."
            )

    def choices(self, most: int | None) -> Iterator[tuple[Term, ...]]:
        """Each allowed choice of at most so many of the terms that are not kept."""

        def extended(chosen: tuple[Term, ...], start: int) -> Iterator[tuple[Term, ...]]:
            yield chosen
            if most is None or len(chosen) < most:
                present = self._kept.union(chosen)
                for place, term in enumerate(self._free[start:], start):
                    if self._needs[term] <= present:
                        yield from extended((*chosen, term), place + 1)

        return extended((), 0)

    def text(self, chosen: Iterable[Term]) -> str:
        """The formula with these terms, and all that stays."""
        formula, present = self.formula, self._kept.union(chosen)
        parts = [] if () in formula._terms else ["0"]
        parts += [_text(term) for term in self.terms if term in present]
        parts += [offset.text for offset in formula._offsets]
        parts += [term.text for term in _staying(self.formula)]
        return f"~{' + '.join(parts) or 1}"

    def key(self, chosen: Iterable[Term]) -> Hashable:
        """Equal for two subsets that are one model, of whichever formulas they are."""
        absent = set(self._free).difference(chosen)
        return self._keys.difference(map(frozenset, absent)), () in self.formula._terms

    def omits(self, chosen: Iterable[Term], name: str) -> bool:
        """Whether this choice lacks a term, or the term of a column such as "sex[M]"."""
        chosen = tuple(chosen)
        absent = set(self._free).difference(chosen)
        names = list(map(_label, absent))
        if any(map(is_curve, absent)):
            after = _of_smooths(Formula(self.text(chosen), self.formula.parameter))
            names += _of_smooths(self.formula) - after
        return any(_plain(one) == _plain(name) for one in names)


def _of_smooths(formula: Formula) -> set[str]:
    """The keys of `priors` for its smooths, and for all the terms that have columns."""
    smooths = (term for term in formula.latent if isinstance(term, Smoothing))
    keys = {f"sd({name})" for term in smooths for name in (term.name, term.text)}
    return keys | set(map(_label, formula._terms))


def terms_of(formula: Formula) -> list[Term]:
    """Those that a subset may lack: all but the intercept, the offsets and the random terms."""
    return [term for term in formula._written if term]


def _powers(node: Node) -> Counter[str]:
    """An expression as a product of powers, ignoring shifts and changes of scale.

    So `I(scale(x)^2)` has x twice, and `log(x)` has itself once.
    """
    varying = [arg for arg in node.args if any(arg.names())]
    if not any(node.names()):
        return Counter()
    if node.calls("s"):  # It comes only with any terms that it would bring back.
        return sum(
            (_powers(arg.args[0] if arg.kind == "keyword" else arg) for arg in node.args),
            Counter([node.text]),
        )
    if node.kind == "group" or node.calls("I", "scale", "center"):
        return _powers(node.args[0])
    operators = set(node.value) if node.kind in ("chain", "prefix") else {node.kind}
    if operators <= {"+", "-"} and len(varying) == 1:
        return _powers(varying[0])
    if node.kind == "chain" and operators <= {"*", "/"}:
        divisors = [arg for sign, arg in zip(node.value, node.args[1:], strict=True) if sign == "/"]
        if not any(arg in varying for arg in divisors):
            return sum(map(_powers, varying), Counter[str]())
    if operators == {"^"} and (order := constant(node.args[1])) in range(1, MAX_DEGREE + 1):
        return Counter({key: power * int(order) for key, power in _powers(node.args[0]).items()})
    return Counter([node.text])
