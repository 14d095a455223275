"""What Laplace's method needs to know of random effects that have a sparse precision matrix."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class MarkovField(NamedTuple):
    """A site whose coordinates w have the precision matrix ``R.T @ R``, so that ``R @ w`` is white.

    R is triangular in some order, and depends on one other coordinate, that of `range_site`. The
    site's distribution has a method `unlinked`, which gives the one whose coordinates are
    independent. That is what an objective counts, unless its target is the posterior.
    """

    site: str
    range_site: str
    #: Where each coordinate lies in a plane.
    positions: np.ndarray
    #: The columns of the entries in each row of R, with that of the diagonal last.
    columns: np.ndarray
    #: From the coordinate of the range: those entries, and their derivatives.
    root: Callable[[float], tuple[np.ndarray, np.ndarray]]
