"""Fitting every combination of some candidate formulas."""

import inspect
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

from ecojax.data._records import Records
from ecojax.fits._fitters import fit_mle
from ecojax.models._doubts import FitWarning
from ecojax.models._model import ReadyModel
from ecojax.models._names import names_of
from ecojax.models._registry import FAMILIES, declared


def fit_combinations(
    family: Callable[..., ReadyModel] | str,
    data: Records,
    *,
    fitter: Callable[..., Any] = fit_mle,
    **options: object,
) -> dict[str, Any]:
    """Fit a ready model with every combination of its candidates. `compare` takes the result.

    Every model is built before any is fitted. One whose fit fails is left out, with a warning.

    Args:
        family: a function of `ecojax.models`, or its name.
        data: the `Captures` or `Surveys`.
        fitter: `fit_mle`, `fit_map` or `fit_nuts`.
        options: those of the family, where a list holds candidates, as in
            ``survival=["~1", "~time"]``, and those of the fitter, which are passed as they are.

    Returns:
        The fits by name, such as "survival(~time) detection(~1)".
    """
    build = _family(family)
    if not callable(fitter):
        raise ValueError(f"`fitter` must be a function, such as ej.fit_mle, not {fitter!r}.")
    candidates, settings = _divided(build, fitter, options)
    built = []
    for values in product(*candidates.values()):
        choice = dict(zip(candidates, values, strict=True))
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
            try:
                built.append((build(data, **choice), notes))
            except ValueError as error:
                text = ", ".join(f"{key}={value!r}" for key, value in choice.items())
                raise ValueError(f"Cannot build the model with {text}. {error}") from None
    names = names_of([model for model, _ in built])
    for name, (_, notes) in zip(names, built, strict=True):
        _repeat(name, notes)
    fits, failures = {}, {}
    for name, (model, _) in zip(names, built, strict=True):
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
            try:
                fits[name] = fitter(model, **settings)
            except Exception as error:
                failures[name] = error
        _repeat(name, notes)
    for name, failure in failures.items():
        if not fits:
            raise ValueError(f"No model could be fitted. For `{name}`: {failure}") from failure
        text = f"`{name}` could not be fitted, and is left out: {failure}"
        warnings.warn(text, FitWarning, stacklevel=2)
    return fits


def _family(family: Callable[..., ReadyModel] | str) -> Callable[..., ReadyModel]:
    if (found := declared(family)) is not None:
        return found.build
    if not callable(family) or isinstance(family, ReadyModel):
        known = sorted(FAMILIES)
        raise ValueError(
            f"`family` must be a function of ej.models, or its name: {', '.join(known)}. Give the "
            "function itself, without calling it."
        )
    return family


def _divided(
    build: Callable[..., ReadyModel], fitter: Callable[..., object], options: dict[str, object]
) -> tuple[dict[str, list[object]], dict[str, object]]:
    """The candidates for each of the family's options, and the fitter's options."""
    (ours, open_family), (theirs, open_fitter) = _keywords(build), _keywords(fitter)
    candidates, settings = {}, {}
    for key, value in options.items():
        if key in ours or (open_family and key not in theirs):
            values = list(value) if isinstance(value, list | tuple) else [value]
            if not values:
                raise ValueError(f"`{key}` lists no candidates. Give at least one.")
            spelt = ["".join(v.split()) if isinstance(v, str) else id(v) for v in values]
            candidates[key] = [v for i, v in enumerate(values) if spelt.index(spelt[i]) == i]
        elif key in theirs or open_fitter:
            settings[key] = value
        else:
            raise ValueError(
                f"`{key}` is an option of neither the model ({', '.join(ours)}) nor the fitter "
                f"({', '.join(theirs)})."
            )
    return candidates, settings


def _keywords(function: Callable[..., object]) -> tuple[list[str], bool]:
    """Its options after the first argument, and whether it takes any others."""
    parameters = list(inspect.signature(function).parameters.values())
    named = [p.name for p in parameters[1:] if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return named, any(p.kind == p.VAR_KEYWORD for p in parameters)


def _repeat(name: str, notes: list[warnings.WarningMessage]) -> None:
    """Give the recorded warnings again, each with the name of its model."""
    for note in notes:
        warnings.warn(f"`{name}`: {note.message}", note.category, stacklevel=3)
