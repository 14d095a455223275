"""Terms of a formula that are constant in the data, and so cannot show an effect."""

from collections.abc import Iterator

import numpy as np

from ecojax.data._statistics import Statistics
from ecojax.formulas import Design
from ecojax.formulas._cells import collapse
from ecojax.models._family import Family
from ecojax.models.terms import _choices
from ecojax.models.terms._predictor import Predictor


def doubts(family: Family, predictor: Predictor) -> list[str]:
    """A sentence for each term that has one value in all the cells that enter the likelihood."""
    if predictor.design is None or predictor.name in family.implied:
        return []
    designs = [predictor.design, *(effect.design for effect in predictor.effects)]
    texts = [text for design in designs for text in _of_design(family, predictor, design)]
    for effect in predictor.effects:
        levels = effect.index[_on(predictor.used, effect.index)]
        if len(used := effect.design.statistics.unique(levels)) == 1:
            texts.append(
                f"{predictor.name}: `{effect.term.name}` has one level, "
                f"{effect.level_names[used[0]]}, in the records that bear on it, so {effect.term} "
                "is constant and has no spread to estimate. Leave it out."
            )
    return list(dict.fromkeys(texts))


def _of_design(family: Family, predictor: Predictor, design: Design) -> Iterator[str]:
    # The reference of a multinomial logit and a fixed cell have no coefficient, but do differ.
    conditions = [name for pin in predictor.pins for name, _ in pin.conditions]
    meant = set(_choices.names(predictor.grid))
    meant |= {name for name in conditions if _varies(predictor, name, design.statistics)}
    for term in design.constants:
        if not meant & set(term.variables):
            hints = (family.hint(predictor.name, name) for name in term.variables)
            advice = next(filter(None, hints), "Leave it out, or check the data.")
            yield (
                f"{predictor.name}: `{term.label}` {term.state} in the records that bear on it, so "
                f"it is constant, and the fit says nothing of its effect. {advice}"
            )


def _varies(predictor: Predictor, name: str, statistics: Statistics) -> bool:
    values = predictor.variables[name].values
    low, high = statistics.range(values, where=_on(predictor.grid.reach, values))
    return bool(low < high)


def _on(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of the values serve any of these cells."""
    return np.broadcast_to(collapse(cells, values.shape), values.shape)
