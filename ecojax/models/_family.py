"""What a family of ready models has to say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from jax import Array

from ecojax.data._records import Records
from ecojax.distributions.base._base import RecordDistribution
from ecojax.models._population import Population
from ecojax.models._quantities import DerivedQuantity
from ecojax.models._truncation import Truncation
from ecojax.models.terms._grid import Grid, Start
from ecojax.models.terms._predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


#: Each parameter on its link scale, by name.
LinkValues = dict[str, Array]


class Timeline(NamedTuple):
    """When the records were made."""

    #: What a label stands for: an occasion or a season.
    noun: str
    #: The time from each column of the records to the next.
    lengths: np.ndarray
    #: For each column, its position among the `labels`.
    period: np.ndarray
    labels: tuple[Any, ...]

    @property
    def in_years(self) -> bool:
        return all(isinstance(one, int) and 1700 < one < 2200 for one in self.labels)


class Clusters(NamedTuple):
    """The independent units of a survey whose rows come in groups, as sightings on transects do."""

    #: The cluster of each counted row. A cluster may have no row.
    of_row: np.ndarray
    #: The stratum of each cluster, counted from 0.
    strata: np.ndarray

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """The times that each cluster is drawn, with replacement and within its stratum."""
        order, sizes = self.strata.argsort(kind="stable"), np.bincount(self.strata)
        drawn = (sizes.cumsum() - sizes)[self.strata] + rng.integers(sizes[self.strata])
        return np.bincount(order[drawn], minlength=len(order)).astype(float)


class Integral(Protocol):
    """A global term that integrates over new levels of latent terms, such as species never seen.

    It needs their spreads, which no link shows, so its model keeps the term-by-term form.
    """

    #: What it needs of the data. The model passes them back, perhaps traced.
    arrays: dict[str, Any]

    def log_prob(
        self, values: Mapping[str, Array], arrays: dict[str, Any], tables: dict[str, Any]
    ) -> Array:
        """The term, from the values of all the sampled sites and the model's `tables`."""

    def doubts(self, values: Mapping[str, np.ndarray], *, draws: bool) -> list[str]:
        """A warning if it is inaccurate at an estimate, or at a posterior's `draws`."""


class WholeLikelihood(Protocol):
    """The sum over the rows and any global term in NumPy, where all rows share their links.

    It stands in for the compiled code of the linear form, and must agree with `distribution`.
    """

    def __call__(
        self,
        matrices: Mapping[str, np.ndarray],
        y: np.ndarray,
        counts: np.ndarray,
        design: Mapping[str, np.ndarray],
    ) -> Callable[[Mapping[str, np.ndarray], bool], tuple[float, np.ndarray, np.ndarray]]:
        """For these rows, a function of the links that gives the sum, its gradient and its Hessian.

        The links lack the axis of rows, and `matrices` has their derivatives by the coefficients,
        on a last axis. The Hessian may be 0 unless the function's second argument is true.
        """


class Family(ABC):
    """A family of ready models, applied to one data set.

    A subclass sets `name`, `title`, `unit`, `reserved` and `row`, and defines `check`, `grids` and
    `distribution`. The rest is optional. A `Declaration` registers it: see docs/adding-a-family.md.

    The likelihood is a sum over rows, plus at most one *global* term that belongs to no row, such
    as the chance of the number of animals seen.
    """

    #: The name of its function in `ecojax.models`.
    name: ClassVar[str]
    title: str
    #: What follows the title in brackets, such as the name of a mixture.
    variant = ""
    #: What a row stands for, such as "animal".
    unit: ClassVar[str]
    #: The largest value that a record may hold.
    largest_code: float = np.inf
    #: Whether a record holds measurements from 0 up, such as times, and not whole numbers.
    continuous: ClassVar[bool] = False
    #: The design variables, which no covariate in a formula may be named like.
    reserved: ClassVar[tuple[str, ...]]
    #: The group that stands for the row itself, where no covariate has that name.
    row: ClassVar[str]
    #: The design variables that may have a single level, without a doubt about their terms.
    may_be_constant: ClassVar[tuple[str, ...]] = ()
    #: The parameters whose every coefficient varies by species.
    by_species: ClassVar[tuple[str, ...]] = ()
    #: Probabilities that can be predicted, whose logit is the sum of some parameters' links.
    sums: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    #: The parameters that may run off to infinity, as its distribution's `thinning` describes.
    runs_off: ClassVar[tuple[str, ...]] = ()
    #: Two parameters whose roles may swap, the greater first, as `_doubts.swapped` describes.
    ordered: ClassVar[tuple[str, ...]] = ()
    #: The name of the site of the global term.
    global_site: ClassVar[str] = ""
    #: The sites that `deterministic` gives, each a number.
    deterministic_sites: ClassVar[tuple[str, ...]] = ()
    #: Why simulated or resampled data cannot be fitted again, if they cannot.
    no_refits: ClassVar[str] = ""
    #: The parameters whose formula is the family's own, and no option.
    implied: ClassVar[tuple[str, ...]] = ()
    #: Those of its `figures` that a report shows beside the one of the parameters.
    reported_figures: ClassVar[tuple[str, ...]] = ()
    #: What each code of the hidden states stands for.
    states: tuple[Any, ...] = ()
    #: False if a fit is of use with every parameter fixed, for the sake of its derived quantities.
    needs_parameters: ClassVar[bool] = True
    #: Whether the contingency tests of capture histories suit the model.
    testable = False
    #: Equal for two families whose grids have the same axes after the rows.
    layout: Hashable = None

    def __init__(self, data: Any, **settings: Any) -> None:
        """With the data, the `settings` make the family again."""
        self.data, self.settings = data, settings

    @property
    def form(self) -> Hashable:
        """A key for compiled code: all that the likelihood uses, apart from its arguments."""
        return repr(self.settings)

    @abstractmethod
    def check(self) -> None:
        """Refuse data that the family cannot take."""

    @abstractmethod
    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """The grid of each parameter, given the records that are left to use."""

    @abstractmethod
    def distribution(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        """The distribution of records like `y`, from each parameter on its link scale."""

    def with_unknowns(
        self, links: dict[str, Array], y: Array, **design: Array
    ) -> RecordDistribution:
        """`distribution`, for links that are NaN in cells on which the records do not bear."""
        return self.distribution(links, y, **design)

    def global_rows(self) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
        """If there is a global term: the rows that it needs, and its arrays."""
        return None

    def global_log_prob(self, links: dict[str, Array], **arrays: Array) -> Array:
        """That term's part for each of those rows, from their links and their `design`."""
        raise TypeError(f"{self.name} has no global term.")

    def whole_likelihood(self) -> WholeLikelihood | None:
        """If no parameter's cells differ by row, as when the rows pick theirs by their `design`."""
        return None

    def integral(self, model: Any) -> Integral | None:
        """If the global term of this `ReadyModel` is an integral over its latent terms, that."""
        return None

    def deterministic(self, xp: Any, links: Mapping[str, Any], **arrays: Any) -> dict[str, Any]:
        """The `deterministic_sites`, from the `implied` parameters' links in the `global_rows`.

        `xp` is NumPy or JAX's version of it. The rows are the last axis of each array.
        """
        return {}

    def population(self) -> Population | None:
        """If it estimates the number of animals never seen, what draws whole populations."""
        return None

    def population_tables(self, links: dict[str, Array], **arrays: Array) -> dict[str, Array]:
        """What the `population` draws from, given the arguments of `global_log_prob`.

        Without a global term, they are the links and the `design` of the counted rows.
        """
        raise TypeError(f"{self.name} has no population.")

    def with_totals(self, totals: Mapping[str, Any]) -> Self:
        """The family with the `Population.totals` of another catch, which may be traced."""
        raise TypeError(f"{self.name} has no population.")

    @property
    def num_hidden(self) -> int:
        """How many hidden states the likelihood sums over, or 0 for an abundance."""
        return len(self.states)

    @property
    def bound(self) -> int | None:
        """If its likelihood sums over abundances only up to a bound, that one.

        It is then the setting and the option `bound`, which the fitters raise for as long as it
        matters. Such a family also defines `bounds` and `truncation`.
        """
        return None

    def bounds(self, y: np.ndarray) -> list[int]:
        """Those to try in turn for some records, from its own up. Empty if none could hold them."""
        raise TypeError(f"{self.name} has no bound.")

    def truncation(
        self, links: Mapping[str, np.ndarray], y: np.ndarray, counts: np.ndarray, states: bool
    ) -> Truncation:
        """What its bound costs some rows at one point, and if asked, their hidden `states`."""
        raise TypeError(f"{self.name} has no bound.")

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """For the parameters whose search should not start from a link of 0."""
        return {}

    def quantities(self) -> dict[str, DerivedQuantity]:
        """Its derived quantities, by the name of the result's method for each."""
        return {}

    def figures(self) -> dict[str, Callable[..., "Figure"]]:
        """Its own choices for `plot`, each a function `(model, estimates, level, title)`.

        One named "states" stands in for the figure of the hidden states. Of the rest, the first
        that is not in `reported_figures` stands in for that of the parameters.
        """
        return {}

    def result_tables(self) -> dict[str, Callable[..., "DataFrame"]]:
        """Its results that are no estimands, by the name of the result's method for each.

        Each is a function `(model, estimates, **options)`.
        """
        return {}

    def checks(self) -> dict[str, Callable[..., list[tuple[str, str]]]]:
        """Its own steps of `check`, each a function `(model, values)` in NumPy.

        The sites' `values` are an estimate, or the middle of a posterior. It gives verdicts with
        their sentences. A "problem" is a warning of the fit too, but no failure to converge.
        """
        return {}

    def hint(self, parameter: str, variable: str) -> str:
        """What the user may have meant by a variable that turns out to be constant, or ""."""
        return ""

    def caveat(self, parameter: str, predictors: Mapping[str, Predictor]) -> str | None:
        """If a parameter has another meaning than usual here, a warning against averaging it.

        The names of the models that give it go in the place of "{models}".
        """
        return None

    def comparable(self) -> dict[str, object]:
        """What two fits must share, beside their records, for their likelihoods to compare.

        Each entry is a plain value under the name of its option, such as `breaks`. Under
        "likelihood" is "full", or what it is conditional on. Only shared names are compared.
        """
        return {}

    def clusters(self) -> Clusters | None:
        """What the nonparametric bootstrap resamples, if that is not the rows."""
        return None

    def doubts(
        self, predictors: Mapping[str, Predictor], values: Mapping[str, np.ndarray], *, draws: bool
    ) -> list[str]:
        """Its own warnings on the sites' `values`: an estimate, or a posterior's `draws`."""
        return []

    def label_switching(
        self, predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]
    ) -> list[str]:
        """A warning if hidden classes switch their labels among a posterior's draws."""
        return []

    def species(self) -> tuple[np.ndarray, list[object]] | None:
        """In a community, the code of each counted row's species, and their labels."""
        return None

    def shows_state(self, y: np.ndarray) -> np.ndarray | None:
        """The cells in which the records show the hidden state, or None if they never do."""
        return y > 0

    def timeline(self) -> Timeline | None:
        """For a family whose hidden states change over time."""
        return None

    def single_steps(self, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
        """For whatever changes once in an interval of any length, the intervals where it counts."""
        return {}

    def describe(self) -> list[str]:
        """Lines to print under the title."""
        return []

    def design(self) -> dict[str, np.ndarray]:
        """The arrays that `distribution` takes besides, each with a first axis of rows or of 1."""
        return {}

    def marking(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """The part of `design` that is read off records, for other records."""
        return {}

    def exchangeable(self, y: np.ndarray) -> np.ndarray:
        """Records of the same likelihood that pool better, if no parameter varies by visit."""
        return y

    def to_simulate(self, y: np.ndarray, predictors: Mapping[str, Predictor]) -> np.ndarray:
        """Records with the gaps that a simulation keeps."""
        return y

    def after_simulation(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add to simulated records what the likelihood conditions on."""
        return y

    def _refuse(self, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row of the data that has a `bad` cell."""
        if bad.any():
            cell = tuple(np.argwhere(bad)[0].tolist())
            where = f"{self.data._source}, {self.data._where(cell[0], cell[1:])}"
            raise ValueError(f"{where}: the record holds {self.data._y[cell]:g}, but {problem}")


def require(data: object, kind: type[Records], family: str, reader: str) -> None:
    """Refuse data that are not of a family's `kind`, and name the `reader` that makes those."""
    if not isinstance(data, kind) or data._KIND != kind._KIND:
        raise ValueError(
            f"{family} needs {kind.__name__}, not {type(data).__name__}. Make them with "
            f"ej.{reader}(...) from a file or a frame, or with ej.{kind.__name__}(y) from an array."
        )
