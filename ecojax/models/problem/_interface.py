"""The questions that everything above `models` may ask of a model, however it was written."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ecojax.data._protection import Source
from ecojax.inference.compile._placement import Placement
from ecojax.inference.density import _hierarchy
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.loo import _units
from ecojax.inference.loo._pointwise import Units
from ecojax.inference.optimize._optimizer_result import Evaluate
from ecojax.models._model import ReadyModel
from ecojax.models.terms._effects import Effect
from ecojax.models.terms._predictor import Predictor


class ModelProblem(Problem):
    """A model with its data. The answers here are those of a hand-written model."""

    #: The formulas, the family and the data, if the model was made from those.
    ready: ReadyModel | None = None

    # What it is.

    @property
    def as_given(self) -> Callable[..., Any]:
        """The model as the user passed it to the fitter."""
        return self.model

    def description(self, *, priors: bool) -> list[str]:
        """What to print of the model above its estimates."""
        return []

    @property
    def formula_doubts(self) -> tuple[str, ...]:
        """What the model warned of as it was built."""
        return ()

    @property
    def gap_notes(self) -> list[str]:
        """A sentence for each covariate whose gaps cost data."""
        return []

    # Its parameters.

    @property
    def columns(self) -> dict[str, Predictor]:
        """The parameters that have coefficients, by the site of those."""
        return {}

    @property
    def predictors(self) -> dict[str, Predictor]:
        """What can be predicted, by name."""
        return {}

    def predictor(self, parameter: str) -> Predictor:
        """One of the `predictors`, by a name that a user gave."""
        self.need_ready()
        if not isinstance(parameter, str) or parameter not in self.predictors:
            raise ValueError(
                f"The model has no parameter {parameter!r}. It has {', '.join(self.predictors)}."
            )
        return self.predictors[parameter]

    def need_ready(self) -> ReadyModel:
        """The ready model, for a use that has no meaning without one."""
        if self.ready is None:
            raise ValueError("This needs a fit of a ready model, from ecojax.models.")
        return self.ready

    @property
    def effects(self) -> list[Effect]:
        """The random terms of its formulas."""
        return []

    def latent_sites(self, point: Point) -> list[str]:
        """The sites that are random effects, whether or not a fit integrates them out."""
        return _hierarchy.random_effects(self, point)

    @property
    def derived_sites(self) -> tuple[str, ...]:
        """The deterministic sites that are printed beside the parameters."""
        return ()

    @property
    def coefficients(self) -> Problem:
        """The least part of the model that has all its priors."""
        return self

    def for_sampler(self, evaluator: Callable[[Self], Evaluate]) -> Self:
        """The model in coordinates that suit NUTS. `evaluator` gives a posterior's objective."""
        return self

    def with_guides(self, guides: Mapping[str, Any]) -> Self:
        """The model with this partial non-centring of each of its `effects`."""
        return self

    # Its data.

    @property
    def source(self) -> Source | None:
        """The file that the records came from, which no output may replace."""
        return None

    @property
    def observed_sites(self) -> list[str]:
        return list(self.records)

    def data_arrays(self) -> list[Any]:
        """Arrays that differ for any other data."""
        return [*self.data.arrays, *self.records.values()]

    def units(self, points: np.ndarray, sites: list[str] | None, random: list[str] | None) -> Units:
        """The animals or sites that cross-validation leaves out in turn. See `Posterior.loo`."""
        self.check_unchanged()
        return _units.units_of(self, points, sites, random)

    # Simulation.

    def check_counts(self) -> None:
        """Refuse fractional counts, which stand for no set of animals or sites to draw."""

    def for_simulation(self) -> Self:
        """The model on the user's own rows, with the gaps that a simulation keeps."""
        return self

    def after_simulation(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add to simulated records what the likelihood conditions on, such as losses on capture."""
        return y

    def simulation_doubts(self, subject: str) -> list[str]:
        """Why simulated data sets, which are the `subject`, may vary less than real ones."""
        return []

    def in_float64(self) -> tuple["ModelProblem", Mapping[str, np.ndarray]]:
        """The model on the host, with the design that a simulation has; and its records."""
        arrays: list[Any] = [np.asarray(array) for array in self.data.arrays]
        host = Placement((self.placement.host_device,))
        return ModelProblem(self.model, self.data.arguments(arrays), "float64", host), self.records

    def integrating(self, random: Sequence[str]) -> Self:
        """A problem from `in_float64`, ready to be fitted with these sites integrated out."""
        with self.context():
            self.integrate(random, 1)
        return self
