"""One formula that gives each level of a factor the terms of a formula of its own."""

from collections.abc import Mapping

from ecojax.formulas._curves import arguments
from ecojax.formulas._design import Formula, is_curve
from ecojax.formulas._syntax import parse
from ecojax.formulas._terms import expand


def by_level(parameter: str, factor: str, formulas: Mapping[str, str]) -> str:
    """The text of that formula, in which each level's terms are multiplied by ``at()``.

    `formulas` must have every level for which the parameter is estimated.

    >>> by_level("occupancy", "species", {"fox": "~forest", "lynx": "~1"})
    '~0 + species + at(species, "fox"):forest'
    """
    intercepts, others = [], []
    for level, text in formulas.items():
        Formula(text, f"{parameter} of {level}")  # Its errors name the level.
        quote = "'" if '"' in level else '"'
        at = f"at({factor}, {quote}{level}{quote})"
        terms, offsets, bars = expand(parse(text))
        for (call,) in filter(is_curve, terms):
            if call.calls("gp") or arguments(call)[1] is not None:
                raise ValueError(
                    f"{parameter} of {level}: {call.text} cannot be for one level of {factor} "
                    "alone. Give one formula for them all."
                )
            others.append(f"{call.text[:-1]}, by = {at})")
        terms = [term for term in terms if not is_curve(term)]
        intercepts += [at] if () in terms else []
        others += [":".join([at, *(atom.text for atom in term)]) for term in terms if term]
        others += [f"offset({at} * ({offset.args[0].text}))" for offset in offsets]
        for bar in bars:
            varying = [":".join([at, *(a.text for a in term)]) for term in expand(bar.args[0])[0]]
            others.append(f"(0 + {' + '.join(varying)} {bar.value[0]} {bar.args[1].text})")
    first = [factor] if len(intercepts) == len(formulas) else intercepts
    return " + ".join(["~0", *first, *others])
