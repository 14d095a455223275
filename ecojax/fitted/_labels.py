"""Labels and numbers as a user reads them, and the value that a user's name means."""

from collections.abc import Sequence
from difflib import get_close_matches

import numpy as np
import pandas as pd

from ecojax.fitted._site_values import NewData, SiteFunction
from ecojax.models._newdata import as_frame
from ecojax.models._options import spelled
from ecojax.models._prediction import Prediction
from ecojax.models.problem._interface import ModelProblem

#: A label, a function as for `derive`, and the place of the value among that function's.
Chosen = tuple[str, SiteFunction, int]


def cell_labels(name: str, prediction: Prediction, chosen: np.ndarray) -> list[str]:
    """The labels of the `chosen` rows of a prediction, such as "survival[sex=F, time=1981]"."""
    texts = [
        [
            f"{key}={f'{value:.6g}' if isinstance(value, float) else value}"
            for value in pd.Series(variable.column()).iloc[chosen]
        ]
        for key, variable in prediction.variables.items()
    ]
    return [f"{name}[{', '.join(row)}]" for row in zip(*texts, strict=True)] or [name] * len(chosen)


def chosen_value(problem: ModelProblem, parameter: object, newdata: NewData) -> Chosen:
    """The one value that a user names: by a label of a summary, or as a ready model's parameter."""
    if isinstance(parameter, tuple) and len(parameter) == 2:  # The index of `coefficients`.
        parameter = "{}: {}".format(*parameter)
    if not isinstance(parameter, str):
        raise ValueError(
            f"`parameter` must be a label of summary() or a function, not {parameter!r}."
        )
    natural = list(problem.predictors)
    if parameter in natural:
        return _predicted(problem, parameter, newdata)
    if newdata is not None:
        raise ValueError(
            f"`newdata` picks a value of a ready model's parameter, which {parameter!r} is not. "
            + (f"Name one of {', '.join(natural)}." if natural else "Leave it out.")
        )
    wanted = parameter.replace(" ", "")
    for site in (name for name in problem.shapes if natural or parameter.startswith(name)):
        labels = problem.labels(site)
        for place, label in enumerate(labels):
            if label.replace(" ", "") == wanted or (site == parameter and len(labels) == 1):
                return label, lambda values: values[site], place  # noqa: B023
        if site == parameter:
            raise ValueError(f"`{site}` has {len(labels)} values. Name one, such as {labels[0]!r}.")
    known = [*natural, *(label for name in problem.reported for label in problem.labels(name))]
    near = "".join(f" Is it {one!r}?" for one in get_close_matches(parameter, known[:2000], 1))
    raise ValueError(f"The model has no value {parameter!r}. It has {listing(known, 12)}.{near}")


def _predicted(problem: ModelProblem, parameter: str, newdata: NewData) -> Chosen:
    """With random effects, the value for a typical group."""
    predictor = problem.predictor(parameter)
    prediction = Prediction.of(predictor, newdata, population=True)
    for name in set(predictor.variables) - set(prediction.variables):
        grouping = any(name in effect.group for effect in problem.effects)
        if grouping and newdata is not None and spelled(name, as_frame(newdata)) is not None:
            raise ValueError(
                f"One level of `{name}` has a random effect, which is integrated out and has no "
                f"profile. Leave `{name}` out of `newdata`, for a typical group."
            )
    first = np.array([int(predictor.grid.choice is not None and len(prediction.index) > 1)])
    if len(prediction.index) > 1:
        row = {
            k: pd.Series(v.column()).iloc[first].tolist()[0]
            for k, v in prediction.variables.items()
        }
        raise ValueError(
            f"{parameter} has {len(prediction.index):,} values here, and a profile is of one. "
            f"Give `newdata` one row, such as {row}."
        )
    label = cell_labels(parameter, prediction, first)[0]
    if any(not e.in_mean for one in (predictor, *predictor.plus) for e in one.effects):
        label += " in a typical group"
    return label, lambda values: values.predict(parameter, newdata, population=True), 0


def listing(labels: Sequence[str], most: int = 8) -> str:
    """Labels for a sentence, as "a, b and c", with a count of any beyond the `most`."""
    if len(labels) > most:
        return f"{', '.join(labels[:most])} and {len(labels) - most} more"
    return " and ".join(filter(None, [", ".join(labels[:-1]), labels[-1]]))


def format_number(value: float) -> str:
    """Four decimals, or fewer or an exponent where the size calls for that."""
    if abs(value) >= 1e7 or 0 < abs(value) < 1e-3:
        return f"{value:.2e}"
    return f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4f}"
