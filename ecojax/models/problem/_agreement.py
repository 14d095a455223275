"""One model from the models that several processes have built, each on its own rows."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

from ecojax import models
from ecojax.data import Captures
from ecojax.data._spelling import natural
from ecojax.formulas import _collective
from ecojax.models import _gaps
from ecojax.models._model import Deferred, ReadyModel
from ecojax.models.terms._merging import merged_levels, recoded
from ecojax.models.terms._priors import describe


def agreed(model: ReadyModel, gather: _collective.Gather) -> ReadyModel:
    """The model on this process's rows, with the levels, scaling and priors of all rows together.

    Every process must call this. `gather` takes a small object and returns every process's, in
    order. If anything is wrong on any process, all raise the same ValueError.
    """
    with _collective.among(gather):
        if not isinstance(model, ReadyModel):
            raise ValueError("The model is hand-written. Give every process the same ready model.")
        _compare(_settings(model))
        if name := model.data._numbers:
            raise ValueError(
                f"Each process numbers its own rows, so across processes the group `{name}` must "
                "be a column that tells all rows apart."
            )
        build = getattr(models, model._family.name)
        result: ReadyModel = build(_shared(model.data), **model.formulas, **model._options)
    if isinstance(model, Deferred):
        for text in _gaps.sentences(result.dropped):
            warnings.warn(text, stacklevel=2)
    return result


def _settings(model: ReadyModel) -> dict[str, str]:
    """All that must be the same on every process, by its name in an error."""
    settings = {"the model": model._family.name}
    for name, text in model.formulas.items():
        settings[f"the formula of {name}"] = "".join(str(text).split())
    settings |= {f"`{name}`": _text(value) for name, value in model._options.items()}
    for name in ("occasions", "intervals", "seasons", "visits"):
        settings[f"the {name}"] = _text(getattr(model.data, name, None))
    return settings


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_text(part)}" for key, part in _items(value)) + "}"
    if isinstance(value, Distribution):
        leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(value)]
        return f"{describe(value)} {leaves}"
    if isinstance(value, np.ndarray):
        return str(value.round(12).tolist())
    return str(float(value) if isinstance(value, int) and not isinstance(value, bool) else value)


def _items(option: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Parameters come in any order, but among the parts of one, a later overrides an earlier."""
    nested = all(isinstance(part, Mapping) for part in option.values())
    return [(key, option[key]) for key in (sorted(option) if nested else option)]


def _compare(settings: dict[str, str]) -> None:
    first, *others = _collective.everyone(settings)
    for process, other in enumerate(others, 1):
        for name in first:
            if other.get(name) != first[name]:
                raise ValueError(
                    f"The processes differ in {name}: {first[name]} on process 0, but "
                    f"{other.get(name)} on process {process}. They may differ only in their rows."
                )


def _shared(data: Any) -> Any:
    """A copy of the data that knows it is a part, with the states of all processes."""
    data = copy.copy(data)
    data._processes = _collective.size()
    if isinstance(data, Captures):
        lists = _collective.everyone(list(data.states))
        states = merged_levels("The state", lists, lambda state: natural(str(state)))
        data._y = recoded(data._y, ("", *data.states), ("", *states))
        data.states = states
        data.intervals = _collective.settled(data.intervals)
    return data
