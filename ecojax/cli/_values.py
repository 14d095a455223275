"""The text of flags as the values that the Python functions take. None of it is run as code."""

import ast
import csv
import re
from typing import Any

_NO = ("false", "none")
_PRIORS = (
    *("Beta", "Cauchy", "Dirichlet", "Exponential", "Gamma", "HalfCauchy", "HalfNormal"),
    *("Laplace", "Logistic", "LogNormal", "Normal", "StudentT", "Uniform"),
)


def literal(text: str) -> Any:
    """Numbers, strings, and lists and mappings of them, written as in Python or JSON."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        raise ValueError("it is not made of plain numbers, quoted text and brackets") from None


def items(texts: list[str]) -> list[str]:
    """The items of a flag that is repeated, or has commas, or holds a list in brackets."""
    found: list[str] = []
    for text in texts:
        if re.fullmatch(r"\s*\[.*\]\s*", text):
            listed = literal(text)
            found += map(str, listed if isinstance(listed, list) else [listed])
        else:
            row = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
            found += (item.strip() for item in row)
    return found


def number(text: str) -> int | float:
    try:
        return int(text) if re.fullmatch(r"\s*[-+]?\d+\s*", text) else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number") from None


def number_or_name(text: str) -> int | float | str:
    return number(text) if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", text) else text


def numbers(texts: list[str]) -> Any:
    return _one_or_all([number(item) for item in items(texts)])


def column(text: str) -> Any:
    """A name, an index, or False. The readers try text as a name first, then as an index."""
    return False if text.casefold() in _NO else text


def columns(texts: list[str]) -> Any:
    return _one_or_all([column(item) for item in items(texts)])


def seasons(texts: list[str]) -> Any:
    return _one_or_all([column(item) and number_or_name(item) for item in items(texts)])


def separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)


def groups(texts: list[str]) -> Any:
    """A number, labels, or factors as in "sex=M,F"."""
    if any("=" in text or text.lstrip().startswith("{") for text in texts):
        pairs = _pairs(texts, "sex=M,F")
        return {
            name: [*map(number_or_name, items([value]))] if isinstance(value, str) else value
            for name, value in pairs.items()
        }
    labels = [number_or_name(item) for item in items(texts)]
    return labels[0] if len(labels) == 1 and isinstance(labels[0], int) else labels


def fixed(texts: list[str]) -> dict[str, Any]:
    pairs = _pairs(texts, "detection:time[1983]=0")
    return {key: number(value) if isinstance(value, str) else value for key, value in pairs.items()}


def formulas(texts: list[str]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if not all(name.strip().isidentifier() and sign for name, sign, _ in pairs):
        raise ValueError('write it as in "survival=~time"')
    return {name.strip(): formula for name, _, formula in pairs}


def init(texts: list[str]) -> dict[str, Any]:
    pairs = _pairs(texts, "survival=0.5,0")
    return {key: numbers([v]) if isinstance(v, str) else v for key, v in pairs.items()}


def priors(texts: list[str]) -> dict[str, Any]:
    pairs = _pairs(texts, "survival:mass=Normal(0,0.1)")
    return {key: _prior(str(value)) for key, value in pairs.items()}


def _prior(text: str) -> Any:
    import numpy as np
    from numpyro import distributions

    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    name = {known.casefold(): known for known in _PRIORS}.get(match[1].casefold() if match else "")
    if match is None or name is None:
        raise ValueError(f"write a prior as in Normal(0,1), with one of {', '.join(_PRIORS)}")
    given = literal(f"[{match[2]}]")
    try:
        arguments = [
            np.array(value, float) for value in ([given] if name == "Dirichlet" else given)
        ]
        if name == "Dirichlet" and len(given) == 1:
            arguments = [arguments[0][0]]
        if not all(np.isfinite(argument).all() for argument in arguments):
            raise ValueError("they must be finite")
        if name == "Uniform" and len(arguments) == 2 and (arguments[0] >= arguments[1]).any():
            raise ValueError("the lower end comes first")
        plain = [argument if argument.ndim else float(argument) for argument in arguments]
        return getattr(distributions, name)(*plain, validate_args=True)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} does not take these numbers ({str(error).rstrip('.')})") from None


def _pairs(texts: list[str], example: str) -> dict[Any, Any]:
    found: dict[Any, Any] = {}
    for text in texts:
        key, sign, value = text.rpartition("=")
        pairs = literal(text) if text.lstrip().startswith("{") else sign and {key.strip(): value}
        if not isinstance(pairs, dict):
            raise ValueError(f'write it as in "{example}"')
        if twice := found.keys() & pairs.keys():
            raise ValueError(f"{twice.pop()} is given twice")
        found |= pairs
    return found


def _one_or_all(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values


def devices(text: str) -> Any:
    """A number of devices, "all", or their names."""
    return number_or_name(text) if text.isdecimal() or text == "all" else items([text])
