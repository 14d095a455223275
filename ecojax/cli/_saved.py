"""The saved fits that commands read."""

from typing import Any

from ecojax.fits import load
from ecojax.models._model import ReadyModel


def ready_fit(file: str) -> Any:
    result = load(file)
    if not isinstance(result.model, ReadyModel):
        raise ValueError(f"{file} does not hold a ready model. Open it in Python with ecojax.load.")
    return result
