"""Reasons to doubt a ready model or its fit, and the warning that carries them."""

import inspect
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import logit

from ecojax.formulas import Design
from ecojax.formulas._cells import serving
from ecojax.models._family import Family
from ecojax.models.terms._fixed_values import conditioned_on
from ecojax.models.terms._links import Numbers
from ecojax.models.terms._predictor import Predictor

SiteValues = Mapping[str, Numbers]


def constant_terms(family: Family, predictor: Predictor) -> list[str]:
    """A sentence for each term that has one value in all the cells that enter the likelihood."""
    if predictor.design is None or predictor.name in family.implied:
        return []
    designs = [predictor.design, *(effect.design for effect in predictor.effects)]
    texts = [text for design in designs for text in _of_design(family, predictor, design)]
    for effect in predictor.effects:
        levels = effect.index[serving(predictor.used, effect.index.shape)]
        if len(used := effect.design.statistics.unique(levels)) == 1:
            texts.append(
                f"{predictor.name}: `{effect.name}` has one level, "
                f"{effect.level_names[used[0]]}, in the records that bear on it, so {effect} "
                "is constant and has no spread to estimate. Leave it out."
            )
    return list(dict.fromkeys(texts))


def _of_design(family: Family, predictor: Predictor, design: Design) -> Iterator[str]:
    """Those sentences for the fixed part of a formula, or for one of its latent terms."""
    # The reference of a multinomial logit and a fixed cell have no coefficient, but do differ.
    meant = set(predictor.grid.choice_names)
    for name in conditioned_on(predictor.fixed_values):
        values = predictor.variables[name].values
        where = serving(predictor.grid.relevant, values.shape)
        low, high = design.statistics.range(values, where=where)
        if low < high:
            meant.add(name)
    for term in design.constants:
        if not meant & set(term.variables):
            hints = (family.hint(predictor.name, name) for name in term.variables)
            advice = next(filter(None, hints), "Leave it out, or check the data.")
            yield (
                f"{predictor.name}: `{term.label}` {term.state} in the records that bear on it, so "
                f"it is constant, and the fit says nothing of its effect. {advice}"
            )


class FitWarning(UserWarning):
    """A fit, or its model, is wrong or doubtful. The result keeps the texts in its `warnings`."""


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn from the line that called for the model, however deep its family's code goes."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ecojax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


# A smaller share of a posterior's draws may be in the other order.
_STRAY = 0.01


def swapped(family: Family, predictors: Mapping[str, Predictor], values: SiteValues) -> np.ndarray:
    """Whether the two parameters that a family has `ordered` are the wrong way round.

    The records may leave their roles free to swap. Their order is that of their mean links, and
    the result has any leading axes of the sites' `values`.
    """
    if not family.ordered:
        return np.array(False)
    greater, lesser = (_mean_link(predictors[name], values) for name in family.ordered)
    return np.asarray(greater < lesser)


def order_doubts(
    family: Family, predictors: Mapping[str, Predictor], values: SiteValues, *, draws: bool = False
) -> list[str]:
    """A warning if one estimate, or a share of a posterior's `draws`, is `swapped`."""
    share = swapped(family, predictors, values).mean()
    if share <= _STRAY:
        return []
    greater, lesser = family.ordered
    where = f" in {share:.1%} of the draws" if draws else ""
    return [
        f"On average {lesser} is above {greater}{where}, "
        "so the hidden states have swapped their meanings, and each estimate may be the mirror "
        f"image of the true one. Start with `init` where {greater} is the greater, or keep "
        f"{lesser} low by `priors` or `fixed`."
    ]


def _mean_link(predictor: Predictor, values: SiteValues) -> np.ndarray:
    """A parameter's mean link over its free cells, or over the fixed ones if all are fixed."""
    if predictor.design is None:
        return logit(_mean(predictor.fixed_at, predictor.grid.relevant))
    slopes = np.asarray(values[predictor.site]) if predictor.columns else np.zeros(0)
    offset = predictor.matrix.offset
    return slopes @ predictor.design.mean + (0 if offset is None else _mean(offset, predictor.used))


def _mean(array: np.ndarray, cells: np.ndarray) -> float:
    return float(np.broadcast_to(array, cells.shape)[cells].mean())
