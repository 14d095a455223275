"""Readable names for the models of a set, no two alike."""

from collections import Counter
from collections.abc import Sequence

from ecojax.models._model import ReadyModel
from ecojax.models._options import with_tilde


def names_of(models: Sequence[object]) -> list[str]:
    """A ready model goes by its formulas, and the options in which the set differs.

    What differs comes first, because pandas cuts long names short.
    """
    ready = [_parts(model) for model in models if isinstance(model, ReadyModel)]
    varied = {key for own in ready for key in own if any(o.get(key) != own[key] for o in ready)}
    names: list[str] = []
    seen = Counter[str]()
    for model in models:
        if isinstance(model, ReadyModel):
            parts = _parts(model)
            keys = [key for key in parts if key in varied]
            keys += [key for key in model.formulas if key not in varied]
            name = " ".join(filter(None, (parts[key] for key in keys)))
        else:
            name = getattr(getattr(model, "func", model), "__name__", "model").strip("<>")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")
    return names


def _parts(model: ReadyModel) -> dict[str, str]:
    """The pieces of a ready model's name: family, formulas, options, fixed values and priors."""
    options = dict(model._options)
    fixed, priors = options.pop("fixed"), options.pop("priors")
    fixed_values = [
        f"{name}{f': {cells}' if cells else ''} = {float(value):g}"
        for name, parts in fixed.items()
        for cells, value in parts.items()
    ]
    texts = {
        key: key if value is True else "" if value is False else f"{key}={value}"
        for key, value in options.items()
        if key != "missing" and not model._family.describe()  # Tables are too long for a name.
    }
    return {
        "family": f"{model._family.name}:",
        **{k: f"{k}({' '.join(with_tilde(v).split())})" for k, v in model.formulas.items()},
        **texts,
        "fixed": f"fixed({', '.join(fixed_values)})" if fixed_values else "",
        "priors": f"priors({', '.join(priors)})" if priors else "",
    }
