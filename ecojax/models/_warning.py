"""The warning of a doubtful model or fit."""

import inspect
import warnings


class FitWarning(UserWarning):
    """A fit, or its model, is wrong or doubtful. The result keeps the texts in its `warnings`."""


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn from the line that called for the model, however deep its family's code goes."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ecojax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
