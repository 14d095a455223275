"""The interface of a formula's latent terms, of which random effects are one kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from ecojax.data._covariate import Shape
from ecojax.formulas._design import Design
from ecojax.inference.density._markov import MarkovField
from ecojax.models.terms._grid import Variables
from ecojax.models.terms._noncentring import Noncentring
from ecojax.models.terms._term_rows import TableRows, TermRows

# A standard deviation on the link scale that changes no prediction.
_VANISHED = 1e-3


class Curve(NamedTuple):
    """A function of one or two coordinates, made of coefficients and one row of a term's table."""

    name: str
    axes: tuple[str, ...]
    #: The least and the greatest coordinates to draw, and points where there are data, in rows.
    ends: np.ndarray
    knots: np.ndarray
    #: How many of its dimensions have no penalty.
    num_free: int
    #: From rows of points to the matrix of the parameter's coefficients and then that row.
    matrix: Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class LatentTerm(ABC):
    """A part of a linear predictor whose coefficients are normal, with a scale that is estimated.

    Its site is a table shaped (levels, columns). In each cell of the grid it adds
    ``table[index] @ values`` to the predictor. A point estimate integrates the table out by
    Laplace's method, and NUTS samples it.

    A kind of term says how it is sampled, enters a predictor, predicts for new data and is saved.
    No other code asks which kind it has. Its class has a method
    ``of(parameter, term, earlier, variables, used, data, priors)``, which makes it from what the
    formula says, and a line in the table of kinds in `_predictor.py`.
    """

    #: The parameter whose formula has the term.
    parameter: str
    #: The site of the table, and that of its standard deviations.
    site: str
    sd_site: str
    #: Its columns on the data.
    design: Design
    #: Each cell's level, or one past the last for a cell whose level the fit does not have.
    index: np.ndarray
    #: The coordinates in which NUTS samples the table. With None, they are standard normal.
    noncentring: Noncentring | None = None

    #: Whether it is a part of the mean, as a smooth is, and no draw for a group. Such a term stays
    #: in predictions for the population, and keeps its fitted values in simulated data.
    in_mean: ClassVar[bool] = False

    # What it is.

    @property
    @abstractmethod
    def group(self) -> tuple[str, ...]:
        """The variables whose values pick a level."""

    @property
    @abstractmethod
    def level_names(self) -> list[Any]:
        """The label of each level."""

    @property
    def name(self) -> str:
        return ":".join(self.group)

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """If it is a spatial field, each coordinate as the formula has it."""
        return ()

    @property
    def variables(self) -> tuple[str, ...]:
        """All that it needs of the data."""
        return *self.design.formula.variables, *self.group

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.level_names), len(self.columns)

    @property
    def has_independent_levels(self) -> bool:
        """Whether the levels are independent a priori, so that LOO may integrate each alone."""
        return False

    @abstractmethod
    def labels(self, site: str) -> list[str] | None:
        """The labels of a site's values, counted flat, if it is one of this term's."""

    @abstractmethod
    def components(self) -> dict[str, tuple[str, Sequence[str]]]:
        """Its rows of `variance_components`: by site, the statistic and the terms."""

    @abstractmethod
    def variances(self) -> tuple[dict[Hashable, str], set[frozenset[Hashable]]]:
        """To tell if models are nested: its scales' labels by a key, and the correlated pairs."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Its lines of the model's printout, apart from its priors."""

    def doubts(self, used: np.ndarray) -> list[str]:
        """A sentence for each reason why the `used` cells cannot tell of it."""
        return []

    @property
    @abstractmethod
    def prior_names(self) -> list[str]:
        """The keys of `priors` that it takes, such as "sd(colony)"."""

    @abstractmethod
    def describe_priors(self) -> list[str]:
        """A line of the model's printout for each prior."""

    def curves(self, design: Design) -> list[Curve]:
        """The curve of each level, if it is a smooth. `design` is that of its parameter."""
        return []

    def vanished(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which entries of `sd_site` are as good as 0, where that is an ordinary result."""
        return (values[self.sd_site] < _VANISHED) & self.in_mean

    def estimate_doubts(self, values: Mapping[str, np.ndarray]) -> list[str]:
        """A warning for each reason to doubt a point estimate of its sites."""
        return []

    # How it is sampled.

    def scales(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """From the sites' values, the standard deviations, to broadcast against the table."""
        return values[self.sd_site]

    @abstractmethod
    def sites(self) -> dict[str, tuple[Shape, int]]:
        """Its sites in the model's order, each with its shape and its number of coordinates."""

    @property
    def reported_as(self) -> dict[str, str]:
        """For a sampled site that means little to a reader, the site that stands for it."""
        return {}

    def as_parameters(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The sampled sites' values, for those of `values` that are given as they are reported."""
        return {}

    @property
    def start(self) -> dict[str, np.ndarray]:
        """Where fits begin, by site, if that is not in the middle of the prior's range."""
        return {}

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Stands for all that `sample` uses apart from its arguments, to look up compiled code."""

    @abstractmethod
    def tables(self) -> dict[str, Any]:
        """The arrays for `sample`. Its entry "noncentring" is that field, which may be padded."""

    @abstractmethod
    def sample(self, beta: Array, tables: dict[str, Any]) -> Array:
        """The table, after sampling its NumPyro sites. `beta` are the parameter's coefficients."""

    @property
    def is_elementary(self) -> bool:
        """Whether it has `values_at` and `start_coordinates`, which need no compiled code."""
        return False

    def values_at(
        self, beta: np.ndarray, coordinates: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The sites of `sample` in NumPy, from each site's unconstrained coordinates.

        The arrays may have any leading axes, and may be complex.
        """
        raise NotImplementedError

    def start_coordinates(self) -> dict[str, np.ndarray]:
        """The unconstrained coordinates of `start`."""
        raise NotImplementedError

    def whitening(self, values: Mapping[str, np.ndarray]) -> sparse.csr_array:
        """The matrix that makes its flat table standard normal, if its columns are uncorrelated."""
        scales = np.broadcast_to(self.scales(values), self.shape).astype(float)
        return sparse.csr_array(sparse.diags_array(1 / scales.ravel()))

    @property
    def markov_field(self) -> MarkovField | None:
        """If its levels are linked a priori, their precision for Laplace's method."""
        return None

    # How it enters a predictor, and predicts.

    @property
    @abstractmethod
    def values(self) -> np.ndarray | None:
        """The columns on the grid, along a last axis, or None for an intercept alone."""

    @abstractmethod
    def evaluate(self, variables: Variables, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`index` and `values` for new data. A `used` cell where they are unknown is refused."""

    def rows(self, variables: Variables, used: np.ndarray) -> TermRows:
        """What it adds in the cells of a prediction, with the arguments of `evaluate`."""
        return TableRows(*self.evaluate(variables, used), self.site)

    @property
    def predicts_from(self) -> list[str]:
        """The sites on which those depend."""
        return [self.site]

    # How it is saved.

    @abstractmethod
    def coordinates(self) -> dict[str, np.ndarray]:
        """The arrays on which the meaning of saved points depends, by their keys in a file."""

    def pack(self) -> dict[str, Any]:
        """Its entry in a saved fit, as docs/development/saved-format.md describes."""
        own = self.noncentring
        noncentring = own and {key: getattr(own, field) for field, key in _SAVED_KEYS.items()}
        return {"columns": list(self.columns), **self.coordinates(), "guide": noncentring}

    def matches(self, saved: Mapping[str, Any]) -> bool:
        """Whether it is the term that `pack` gave that entry for."""
        return list(self.columns) == saved["columns"] and all(
            np.allclose(array, saved[key], 1e-9, 0) for key, array in self.coordinates().items()
        )


#: The key of each field of `Noncentring` in a saved fit. A checkpoint lists them in this order.
_SAVED_KEYS = {"information": "information", "gradient": "pull", "cross": "cross"}


def saved_noncentring(saved: Mapping[str, Any]) -> Noncentring | None:
    """The non-centring that a saved entry from `LatentTerm.pack` holds, if any."""
    return saved["guide"] and Noncentring(**{k: saved["guide"][v] for k, v in _SAVED_KEYS.items()})
