"""Fitting a ready model: pooled out of sight, and reported in the user's own terms."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ecojax.inference._problem import Precision, Problem
from ecojax.models import ReadyModel
from ecojax.models._predictor import Predictor


class ReadyProblem(Problem):
    """The distinct rows of a ready model, or else the given `arrays`."""

    trusted = True

    def __init__(
        self, ready: ReadyModel, precision: Precision, arrays: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(ready._run, ready._pooled if arrays is None else arrays, precision)
        self.ready = ready
        self._columns = {p.site: p for p in ready._predictors.values() if p.columns}

    @cached_property
    def whole(self) -> Problem:
        return ReadyProblem(self.ready, self.precision, self.ready._whole())

    @cached_property
    def records(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return {"y": self.ready._whole()["rows"]["y"]}

    def labels(self, name: str, where: Any = True) -> list[str]:
        if name not in self._columns:
            return super().labels(name, where)
        predictor = self._columns[name]
        chosen = np.flatnonzero(np.broadcast_to(where, len(predictor.columns)))
        return [f"{predictor.name}: {predictor.columns[i]}" for i in chosen]

    def predictor(self, parameter: str) -> Predictor:
        predictors = self.ready._predictors
        if not isinstance(parameter, str) or parameter not in predictors:
            raise ValueError(
                f"The model has no parameter {parameter!r}. It has {', '.join(predictors)}."
            )
        return predictors[parameter]


def problem_of(
    model: Callable[..., Any], data: Mapping[str, Any] | None, precision: Precision
) -> Problem:
    if not isinstance(model, ReadyModel):
        return Problem(model, data, precision)
    if data:
        raise ValueError("A ready model holds its own data. Leave `data` out.")
    return ReadyProblem(model, precision)
