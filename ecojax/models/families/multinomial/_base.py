"""The base class of the families for counts in classes, which are multinomial N-mixtures."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data._values import brief
from ecojax.distributions.survey._multinomial import MultinomialNMixture
from ecojax.models._family import LinkValues, Timeline
from ecojax.models._options import spelled
from ecojax.models._quantities import DerivedQuantity
from ecojax.models.families.survey._abundance import CountFamily, mixture_parameters
from ecojax.models.terms._grid import Grid, Start
from ecojax.models.terms._predictor import Predictor


class MultinomialFamily(CountFamily):
    """A family whose records are (sites, classes), or (sites, visits, classes).

    A subclass sets `axes`, as "visit" and the noun of its classes, and defines `class_grids` and
    `log_class_probs`. Its settings include `mixture`.
    """

    #: Roughly the chance that an available animal is counted, where the search starts.
    start_chance = 0.5

    @property
    def reserved(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(dict(self.data._named_axes))

    @property
    def repeated(self) -> bool:
        """Whether the records have an axis of visits."""
        return self.data._y.ndim == 3

    @abstractmethod
    def class_grids(self, y: np.ndarray) -> dict[str, Grid]:
        """The grids of the parameters that the chances of the classes depend on."""

    @abstractmethod
    def log_class_probs(self, links: LinkValues, **design: Array) -> Array:
        """The log chance of each class for an available animal, on the axes of the records."""

    def check(self) -> None:
        """Refuse a long table whose rows were taken for the classes in the wrong order."""
        super().check()
        data, noun = self.data, self.axes[-1]
        name = spelled(noun, data._variables)
        if name is None or name == data._origin.keys.get("visit"):
            return
        values = data._variables[name].values
        if values.shape[-1] == 1:
            return
        flat = values.reshape(-1, values.shape[-1])
        low, high = np.fmin.reduce(flat), np.fmax.reduce(flat)
        is_numbered = data._variables[name].levels is None
        if (low < high).any() or (is_numbered and (np.diff(low) <= 0).any()):
            raise ValueError(
                f"{data._source}: the counts of each site are not in the order of `{name}`, or "
                f"some are left out. Read the table with `visit={name!r}`, which names the column "
                "of the last axis."
            )

    def doubts(
        self, predictors: Mapping[str, Predictor], values: Mapping[str, np.ndarray], *, draws: bool
    ) -> list[str]:
        labels = self.data.seasons or ()
        if len(labels) < 2 or not Timeline("visit", np.zeros(0), np.zeros(0), labels).in_years:
            return []
        return [
            f"The visits are labelled {brief(labels, 6)}, like years, but this model takes each "
            "site to have the same animals on every visit. To let them change, read the data with "
            "`stack=True`, which makes each site and year a row. If they do stay the same, number "
            "the visits 1, 2, ..."
        ]

    def formulas(
        self, size: str, availability: str | None, **own: str | None
    ) -> dict[str, str | None]:
        """The formulas for `ReadyModel._build`, from the user's. `own` are those of the classes."""
        scalars = dict.fromkeys(mixture_parameters(self.settings["mixture"]))
        if self.repeated and self.data._y.shape[1] > 1:
            present = "~1" if availability is None else availability
            return {self.size: size, "availability": present, **own, **scalars}
        if availability is not None and str(availability).replace(" ", "") not in ("~1", "1"):
            raise ValueError(
                f"`availability` needs several visits to each site, but {self.data._source} has "
                f"one. Leave it out, or give records by site, visit and {self.axes[1]}: name the "
                "columns y.1.1, y.1.2, ..., or read them with `seasons=`, the number of visits."
            )
        return {self.size: size, **own, **scalars}

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        availability = {"availability": self.by_group(y, "logit")}
        return super().grids(y) | availability | self.class_grids(y)

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> MultinomialNMixture:
        others: dict[str, Any] = {name: links[name] for name in self.scalars if name in links}
        if "availability" in links:
            others["availability"] = links["availability"][..., 0]
        classes = self.log_class_probs(links, **design)
        return MultinomialNMixture.from_logits(
            links[self.size] + self.log_area(**design),
            jnp.broadcast_to(classes, (*classes.shape[:-1], y.shape[-1])),
            **others,
            like=y,
            num_visits=y.shape[1] if self.repeated else None,
            validate_args=False,
        )

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """The size that the mean count implies, so that the search suits any unit of area."""
        y, counts, statistics = self.data._y, self.data._counts, self.data._statistics
        visits = (~np.isnan(y).all(-1)).reshape(len(y), -1).sum(1)
        chance = self.start_chance * (0.5 if "availability" in predictors else 1)
        design: dict[str, Any] = self.design()
        effort = counts @ (visits * np.exp(self.log_area(**design))) * chance
        rate = counts @ np.nansum(y.reshape(len(y), -1), 1) / (effort or 1)
        rate = statistics.moments(effort, np.array([rate]), np.zeros((1, 1)))[0][0]
        return {self.size: lambda _: np.log(rate)} if rate > 0 else {}

    def least_state(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(np.nansum(y, -1).reshape(len(y), -1).max(1))

    def quantities(self) -> dict[str, DerivedQuantity]:
        names = ["total_abundance", *(["mean_abundance"] if self.size == "abundance" else [])]
        quantities = super().quantities()
        return {name: quantities[name] for name in names}
