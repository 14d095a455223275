"""Quantities that have a value wherever the covariates do: parameters, and functions of them.

Each is an increasing function of one link, which is made from the links of some parameters. So it
can be predicted for new data and mapped, in NumPy, and has Wald limits on that link.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.formulas import CellError
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._newdata import NewRows, is_grid
from ecojax.models._options import spelled
from ecojax.models._prediction import (
    Prediction,
    PredictionRows,
    crossed_index,
    in_time_order,
    with_effects_for,
)
from ecojax.models.terms import _links
from ecojax.models.terms._links import Numbers
from ecojax.models.terms._predictor import Predictor


class Formulas(Protocol):
    """What these quantities need of a model. `ModelProblem` documents the methods."""

    def predictor(self, parameter: str) -> Predictor: ...

    def variable(self, predictor: Predictor, name: str) -> Covariate: ...


def _first(links: Sequence[Numbers], visits: Numbers | None, xp: ModuleType) -> Numbers:
    return links[0]


def _probability(eta: Numbers, visits: Numbers | None, xp: ModuleType) -> Numbers:
    return jax.nn.sigmoid(eta) if xp is jnp else 1 / (1 + np.exp(-eta))


def _positive(eta: Numbers, visits: Numbers | None, xp: ModuleType) -> Numbers:
    return xp.exp(eta)


def _log_sigmoid(eta: Any, xp: ModuleType) -> Numbers:
    return jax.nn.log_sigmoid(eta) if xp is jnp else _links.log_sigmoid(eta)


class RowQuantity(NamedTuple):
    """A function of some parameters in each row. Its functions take real or complex arrays."""

    parameters: tuple[str, ...]
    #: `link(links, visits, xp)`: the quantity's link, from those of the parameters.
    link: Callable[..., Numbers] = _first
    #: `natural(link, visits, xp)`: the quantity, which increases with its link.
    natural: Callable[..., Numbers] = _probability
    #: Whether it is a probability, and not any positive number.
    is_probability: bool = True
    #: Whether it has a value for each of several numbers of `visits`.
    cumulative: bool = False
    #: Whether it holds only for a parameter that stays the same over a life.
    lifelong: bool = False

    @classmethod
    def of_parameter(cls, name: str, predictor: Predictor) -> "RowQuantity":
        """The parameter itself, on its natural scale."""
        if predictor.grid.link == "log":
            return cls((name,), natural=_positive, is_probability=False)
        return cls((name,))

    @classmethod
    def of_term(cls, name: str) -> "RowQuantity":
        """A part of a linear predictor, which stays on the link scale."""
        return cls((name,), natural=lambda eta, _, xp: eta, is_probability=False)

    def estimand(
        self,
        formulas: Formulas,
        newdata: object = None,
        *,
        by: str | Sequence[str] | None = None,
        population: bool = False,
        missing: str | None = None,
        columns: object = None,
        visits: int | Sequence[int] | None = None,
        layout: Predictor | None = None,
    ) -> "RowEstimand":
        """Its values in some rows, with the options of `predict`.

        The rows are those of the variables of a `layout`, by default its own parameters'.
        """
        predictors = [formulas.predictor(name) for name in self.parameters]
        layout = layout or together(predictors)
        groups = {name: formulas.variable(predictors[0], name) for name in _names(by)}
        new = _new_rows(newdata, layout, list(groups), columns)
        frame = new.frame if new else None
        layout = with_effects_for(layout, frame, population)
        variables = {**groups, **layout.variables}
        # Where each visit has its own detection, the first few visits are taken in turn.
        in_turn = self.cumulative and "visit" not in [*groups, *(new.frame if new else [])]
        if in_turn:
            variables.pop("visit", None)
        layout = replace(layout, variables=variables)
        rows = Prediction.at(layout if new else in_time_order(layout), frame, groups)
        predictors = [with_effects_for(one, frame, population) for one in predictors]
        if self.lifelong:
            _check_lifelong(predictors[0], rows.crossed if new else None)
        index, values, counts = rows.index, rows.variables, None
        if self.cumulative:
            labels = predictors[0].grid.design["visit"]().levels or ()
            in_turn = in_turn and "visit" in predictors[0].variables
            numbers = pd.Index(_visits(visits, len(labels), in_turn), name="visits")
            counts = np.tile(numbers.to_numpy(float), len(index))
            index = crossed_index(index, numbers) if new or values else numbers
            values = {
                k: Covariate(v.values.repeat(len(numbers)), v.levels) for k, v in values.items()
            }
        settings = [values]
        if in_turn:
            turns = (Covariate(np.full(len(index), 1.0 * j), labels) for j in range(numbers.max()))
            settings = [values | {"visit": turn} for turn in turns]
        predictions = [
            Prediction(one, index, {name: own[name] for name in one.variables})
            for one in predictors
            for own in settings
        ]
        known = _known(values, len(index), missing, newdata)
        return RowEstimand(self, index, predictions, counts, known, new)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuantityRows:
    """Some rows of a `RowEstimand`, as arrays."""

    parts: list[PredictionRows]
    visits: np.ndarray | None
    quantity: RowQuantity = field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.parts[0].matrix)

    def on_link_scale(self, values: Any, xp: ModuleType = jnp, rank: int = 0) -> Any:
        """The quantity's link, with the arguments of `PredictionRows.on_link_scale`."""
        links = [part.on_link_scale(values, xp, rank) for part in self.parts]
        return self.quantity.link(links, self.visits, xp)

    def natural(self, eta: Numbers, xp: ModuleType = np) -> Any:
        """The quantity, from its link."""
        return self.quantity.natural(eta, self.visits, xp)

    def take(self, chosen: slice) -> "QuantityRows":
        """Fewer rows."""
        count = len(self)
        return jax.tree.map(lambda a: a[chosen] if np.shape(a)[:1] == (count,) else a, self)

    @property
    def with_effects(self) -> list[PredictionRows]:
        """The rows of each parameter that has latent terms."""
        return [one for part in self.parts for one in (part, *part.plus) if one.effects]

    @property
    def noises(self) -> list[str]:
        """The key of each `TermRows.noise` that its links need."""
        keys = (term.noise for one in self.with_effects for term in one.effects.values())
        return list(dict.fromkeys(filter(None, keys)))

    def shifted(self, chosen: PredictionRows, step: np.ndarray) -> "QuantityRows":
        """With a step added to the linear predictor of one of those `with_effects`."""

        def moved(one: PredictionRows) -> PredictionRows:
            offset = one.offset + step if one is chosen else one.offset
            return replace(one, offset=offset, plus=list(map(moved, one.plus)))

        return replace(self, parts=list(map(moved, self.parts)))

    @property
    def is_curved(self) -> bool:
        """Whether the link is other than linear in the coefficients."""
        first = self.parts[0]
        several = first.link == "multinomial logit" and first.chosen.shape[1] > 2
        return several or len(self.parts) > 1


@dataclass(frozen=True, eq=False)
class RowEstimand:
    """A `RowQuantity` in the rows that were asked for."""

    quantity: RowQuantity
    index: pd.Index
    #: Of each link that the quantity takes, all in these rows.
    predictions: list[Prediction]
    #: What the quantity's functions take besides for each row, such as a number of visits.
    visits: np.ndarray | None
    #: The places of the rows that have values. The others have gaps, and are NaN.
    known: np.ndarray
    new_rows: NewRows | None

    @property
    def sites(self) -> list[str]:
        """The sites on which it depends."""
        return list(dict.fromkeys(site for one in self.predictions for site in one.sites))

    def parts(self, size: int) -> Iterator[QuantityRows]:
        """The `known` rows, in order, at most `size` at a time."""
        for start in range(0, len(self.known), size):
            chosen = self.known[start : start + size]
            visits = None if self.visits is None else self.visits[chosen]
            yield QuantityRows(
                [self._rows(one, chosen) for one in self.predictions], visits, self.quantity
            )

    def with_gaps(self, parts: Sequence[np.ndarray], width: int) -> np.ndarray:
        """The results for each of the `parts` as one array, with NaN in the rows that have gaps."""
        whole, start = np.full((len(self.index), width), np.nan), 0
        for part in parts:
            whole[self.known[start : start + len(part)]] = part
            start += len(part)
        return whole

    def _rows(self, prediction: Prediction, chosen: np.ndarray) -> PredictionRows:
        try:
            return prediction.rows(chosen)
        except CellError as error:
            if self.new_rows is None:
                raise
            row = chosen[error.row]
            gap = any(np.isnan(one.values[row]) for one in prediction.variables.values())
            advice = " Give missing='nan' for a row of NaN at each gap." if gap else ""
            place = self.new_rows.place(row // (len(self.index) // len(self.new_rows.frame)))
            raise ValueError(f"`newdata`, {place}: {error}{advice}") from None


def together(predictors: Sequence[Predictor]) -> Predictor:
    """A stand-in with the variables and the random effects of them all, for laying out rows."""
    variables = {name: value for one in predictors for name, value in one.variables.items()}
    return replace(predictors[0], variables=variables, plus=tuple(predictors))


def _names(by: object) -> list[str]:
    names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"`by` must name a covariate or a design variable, not {by!r}.")
    return names


def _new_rows(newdata: object, layout: Predictor, by: list[str], columns: object) -> NewRows | None:
    if newdata is None:
        if columns is not None:
            raise ValueError("`columns` names columns of `newdata`, so give that too.")
        return None
    # `time` can stand for `Time`, which `spelled` finds.
    new = NewRows.of(newdata, [*layout.variables, *by], columns)
    if twice := [name for name in by if spelled(name, new.frame) is not None]:
        raise ValueError(f"`newdata` gives `{twice[0]}`, so `by` cannot vary it. Leave one out.")
    return new


def _known(
    values: dict[str, Covariate], count: int, missing: object, newdata: object
) -> np.ndarray:
    """The rows to evaluate. A grid has gaps as a matter of course."""
    if missing not in (None, "error", "nan"):
        raise ValueError(f"`missing` must be 'error' or 'nan', not {missing!r}.")
    known = np.ones(count, bool)
    if missing == "nan" or (missing is None and is_grid(newdata)):
        for variable in values.values():
            known &= ~np.isnan(variable.values)
    return np.flatnonzero(known)


def _visits(visits: object, most: int, in_turn: bool) -> list[int]:
    """The option `visits`, checked. By default, every number up to that of the study."""
    given = range(1, most + 1) if visits is None else np.array(visits, object, ndmin=1).ravel()
    numbers = list(dict.fromkeys(whole_number("visits", one, 1) for one in given))
    if not numbers:
        raise ValueError("`visits` lists no number. Give at least one.")
    if in_turn and max(numbers) > most:
        raise ValueError(
            f"Detection depends on `visit`, so it is unknown beyond the study's {most} visits. "
            f"Give `visit` in `newdata` for {max(numbers)} visits like that one."
        )
    return numbers


def _check_lifelong(predictor: Predictor, crossed: Sequence[str] | None) -> None:
    """Refuse a variable that changes during a life, unless `newdata` has set it."""
    for name, variable in predictor.variables.items():
        if variable.values[0].size > 1 and (crossed is None or name in crossed):
            raise ValueError(
                f"Survival depends on `{name}`, which changes during a life. Give it in `newdata` "
                "for the expectancy if it stayed at that value, or use `derive`."
            )


def _mean_visit(links: Sequence[Numbers], visits: Numbers, xp: ModuleType) -> Numbers:
    """The logit of the constant detection that would miss as often as the first `visits` do."""
    if len(links) == 1:
        return links[0]
    misses = (xp.where(j < visits, _log_sigmoid(-eta, xp), 0) for j, eta in enumerate(links))
    mean = sum(misses) / visits
    return xp.log(-xp.expm1(mean)) - mean


#: The mean time left to live, -1 / log(survival).
LIFE_EXPECTANCY = RowQuantity(
    ("survival",),
    natural=lambda eta, _, xp: 1 / (0.0 - _log_sigmoid(eta, xp)),
    is_probability=False,
    lifelong=True,
)
#: The chance of at least one detection in k visits, 1 - (1 - detection)^k.
CUMULATIVE_DETECTION = RowQuantity(
    ("detection",),
    _mean_visit,
    lambda eta, visits, xp: 0.0 - xp.expm1(visits * _log_sigmoid(-eta, xp)),
    cumulative=True,
)
#: 1 - persistence.
EXTINCTION = RowQuantity(("persistence",), lambda links, _, xp: -links[0])
#: colonization / (colonization + extinction), whose odds are the ratio of the two.
EQUILIBRIUM_OCCUPANCY = RowQuantity(
    ("colonization", "persistence"),
    lambda links, _, xp: _log_sigmoid(links[0], xp) - _log_sigmoid(-links[1], xp),
)
#: The mean abundance where `abundance` is that of all sites, and where it leaves extra zeros out.
MEAN_ABUNDANCE = RowQuantity(("abundance",), natural=_positive, is_probability=False)
MEAN_WITH_ZEROS = MEAN_ABUNDANCE._replace(
    parameters=("abundance", "zero_inflation"),
    link=lambda links, _, xp: links[0] + _log_sigmoid(-links[1], xp),
)
