"""Reading the options that address a parameter, or a part of one."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from ecojax.data._values import switch as switch
from ecojax.data.kinds._captures import Captures

#: One parameter's entries of `fixed` or `priors`, by the cells or the term that each is for.
ByPart = Mapping[str, object]


def by_parameter(option: str, given: object, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """``{parameter: {part: value}}``, where the part "" is the whole, and comes first.

    A key is a parameter, a pair of parameter and part, or the label "parameter: part". A
    parameter may also map to a mapping of its parts.
    """
    if not isinstance(given, Mapping | None):
        raise ValueError(f"`{option}` must be a mapping from parameters, not {given!r}.")
    result: dict[str, dict[str, Any]] = {}
    for key, value in (given or {}).items():
        pair = key.partition(":")[::2] if isinstance(key, str) else key
        if not isinstance(pair, tuple) or len(pair) != 2 or str(pair[0]).strip() not in names:
            raise ValueError(
                f"`{option}` has the key {key!r}. Its parameters are {', '.join(names)}."
            )
        parts = value if isinstance(value, Mapping) and not pair[1] else {pair[1]: value}
        result.setdefault(pair[0].strip(), {}).update({str(k).strip(): v for k, v in parts.items()})
    return {name: dict(sorted(v.items(), key=lambda p: bool(p[0]))) for name, v in result.items()}


def spelled(name: str, names: Iterable[Any]) -> Any:
    """The one of `names` that is `name`, in any letter case if need be, or None."""
    names = list(names)
    alike = [other for other in names if str(other).casefold() == name.casefold()]
    return name if name in names else alike[0] if len(alike) == 1 else None


def as_text(value: Any) -> str:
    """The text by which levels match: 3, 3.0 and "3" are one."""
    try:
        return str(value) if isinstance(value, bool) else f"{float(value):.15g}"
    except (TypeError, ValueError):
        return str(value).strip()


def place_of(option: str, code: object, data: Captures) -> int:
    """The number that stands in the records of `data` for the code that an option names."""
    texts = [as_text(state) for state in data.states]
    if (found := spelled(as_text(code), texts)) is None:
        raise ValueError(
            f"`{option}` is {code!r}, but the codes of {data._source} are {', '.join(texts)}. If "
            "that code just never occurs, list it in the reader's `states=`."
        )
    return texts.index(found) + 1


def with_tilde(formula: str) -> str:
    """A formula's text, with one tilde whether or not the user wrote one."""
    return f"~{formula.strip().lstrip('~').strip()}"
