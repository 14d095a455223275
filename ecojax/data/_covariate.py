"""A variable that a formula can use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Covariate:
    """Floats on a grid whose first axis is the rows, with NaN for a gap.

    An axis along which the variable is constant has length 1. A factor's values are positions in
    its `levels`, which are plain Python values in their order.
    """

    values: np.ndarray
    levels: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, values: Any) -> "Covariate":
        """Numbers as they are. Text, booleans and categories as a factor."""
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            factor, shape = pd.Categorical(values), (len(values),)
        else:
            array = np.asarray(values)
            if array.dtype.kind in "iuf":
                return cls(array.astype(float))
            flat, shape = array.astype(object).ravel(), array.shape
            missing = pd.isna(flat)
            kind = pd.api.types.infer_dtype(flat[~missing])
            if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
                return cls(np.where(missing, np.nan, flat).astype(float).reshape(shape))
            if kind not in ("string", "boolean"):
                flat = np.where(missing, np.array(None), flat.astype(str))
            factor = pd.Categorical(flat)
        codes = np.where(factor.codes < 0, np.nan, factor.codes).reshape(shape)
        return cls(codes, tuple(factor.categories.tolist()))

    def column(self) -> Any:
        """The values, flattened, as a column for a data frame."""
        flat = self.values.ravel()
        if self.levels is None:
            return flat
        return pd.Categorical.from_codes(np.nan_to_num(flat, nan=-1).astype(int), self.levels)
