"""One set of levels, and one layout, for a variable whose rows several processes hold."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._values import brief
from ecojax.formulas import _collective
from ecojax.formulas._levels import label, look_up
from ecojax.models._options import as_text


def merged_levels(
    name: str, lists: Sequence[Sequence[Any]], key: Callable[[Any], Any] | None = None
) -> tuple[Any, ...]:
    """The levels that all the rows together have: sorted, unless the processes give an order."""
    lists = [list(levels) for levels in lists if len(levels)]
    spelt = [[label(level) for level in levels] for levels in lists]
    longest = max(range(len(lists)), key=lambda i: len(lists[i]))
    places = {text: place for place, text in enumerate(spelt[longest])}
    orders = [[places.get(text, -1) for text in texts] for texts in spelt]
    if all(order == sorted(order) and order[0] >= 0 for order in orders):
        return tuple(lists[longest])
    advice = "Give every process the same levels, as the categories of a column or in `states=`."
    found = {label(level): level for levels in lists for level in levels}
    alike: dict[str, set[str]] = {}
    for text in found:
        alike.setdefault(as_text(text).removesuffix(".").casefold(), set()).add(text)
    for texts in alike.values():
        if len(texts) > 1 and not any(texts <= set(own) for own in spelt):
            raise ValueError(
                f"{name} is spelt {' and '.join(map(repr, sorted(texts)))} on different "
                f"processes. Use one spelling. {advice}"
            )

    def in_order(levels: list[Any]) -> list[Any]:
        if key is None and any(isinstance(level, str) for level in levels):
            return sorted(map(label, levels))
        return sorted(levels, key=key)

    if any(list(map(label, in_order(own))) != list(map(label, own)) for own in lists):
        listed = "; ".join(dict.fromkeys(brief(own, 6) for own in lists))
        raise ValueError(f"{name} has levels in different orders ({listed}). {advice}")
    return tuple(in_order(list(found.values())))


def recoded(codes: np.ndarray, levels: Sequence[Any], merged: Sequence[Any]) -> np.ndarray:
    """Positions in `levels` as positions in `merged`."""
    places = {label(level): place for place, level in enumerate(merged)}
    table = [places[label(level)] for level in levels]
    return codes if table == list(range(len(table))) else look_up(table, codes)


def merged_covariate(name: str, covariate: Covariate, rows: int) -> Covariate:
    """A covariate on this process's `rows`, with the levels and axes that it has over all."""
    if _collective.size() == 1:
        return covariate
    values, levels = covariate.values, covariate.levels
    numbers = levels is None and not np.isnan(values).all()
    found = _collective.everyone([list(values.shape[1:]), list(levels or ()), bool(numbers)])
    shapes, lists, numeric = zip(*found, strict=True)
    if any(lists):
        if any(numeric):
            process = next(i for i, own in enumerate(lists) if own)
            raise ValueError(
                f"`{name}` holds numbers on process {numeric.index(True)}, but labels on process "
                f"{process} ({brief(lists[process], 6)}). Correct it, or read it as labels on "
                f"every process, with `factors=[{name!r}]`."
            )
        merged = merged_levels(f"`{name}`", lists)
        values, levels = recoded(values, levels or (), merged), merged
    elif any(numeric):
        levels = None
    try:
        shape = np.broadcast_shapes(*map(tuple, shapes))
    except ValueError:
        raise ValueError(
            f"`{name}` is by occasion on one process and by interval on another. Give it one shape."
        ) from None
    values = np.broadcast_to(values, (len(values), *shape))
    return Covariate(
        np.broadcast_to(values, (1 if _collective.common(values) else rows, *shape)), levels
    )
