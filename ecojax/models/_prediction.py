"""The rows at which a parameter is predicted, and its value in each."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
import pandas as pd

from ecojax.data._covariate import Covariate
from ecojax.data._values import covariate
from ecojax.formulas import Formula
from ecojax.models._newdata import as_frame
from ecojax.models._options import as_text, spelled, switch
from ecojax.models.terms import _links
from ecojax.models.terms._fixed_values import conditioned_on, fixed_at
from ecojax.models.terms._grid import Link, Variables
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._term_rows import TermRows

#: The design variables that say when a cell is, from the coarsest.
_TIMES = ("time", "season", "visit")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PredictionRows:
    """Rows of a prediction. The second axis has length 1, or all the options of a choice."""

    #: The design matrix, with the coefficients last.
    matrix: np.ndarray
    offset: np.ndarray
    #: The fixed values with NaN for the rest, or None; and the cells that are not the formula's.
    fixed_at: np.ndarray | None
    inactive: np.ndarray
    #: In a multinomial logit: the reference option, and the one that each row asks for.
    reference: np.ndarray
    chosen: np.ndarray
    #: By the site of a latent term, what it adds.
    effects: dict[str, TermRows]
    #: The rows of other parameters whose links add to this one's.
    plus: list["PredictionRows"]
    site: str = field(metadata={"static": True})
    link: Link = field(metadata={"static": True})

    def on_link_scale(self, values: Mapping[str, Any], xp: ModuleType = jnp, rank: int = 0) -> Any:
        """From the values of the sites. For an option, this is the logit of its probability.

        The values have `rank` leading axes, which the result keeps unless it depends on none.
        """
        parts = [one._linear(values, xp, rank) for one in (self, *self.plus)]
        eta = _links.on_link_scale(self.link, parts, xp)
        if self.link != "multinomial logit":
            return eta[..., 0]
        rest = xp.where(self.chosen, -np.inf, eta)
        alone = (rest.real == -np.inf).all(-1)
        others = _links.log_sum_exp(xp.where(alone[..., None], 0, rest), xp)
        return xp.where(alone, np.inf, xp.where(self.chosen, eta, 0).sum(-1) - others)

    def _linear(self, values: Mapping[str, Any], xp: ModuleType, rank: int) -> _links.PredictorPart:
        """This parameter's own linear predictor, before fixed values and any others in `plus`."""
        eta = xp.broadcast_to(self.offset, self.matrix.shape[:-1])
        if self.matrix.shape[-1]:
            beta = xp.reshape(values[self.site], (*np.shape(values[self.site])[:rank], -1))
            eta = eta + xp.tensordot(beta, self.matrix, (-1, -1))
        for effect in self.effects.values():
            eta = eta + effect.at(values, xp)
        return _links.PredictorPart(eta, self.fixed_at, self.inactive)


@dataclass(frozen=True)
class Prediction:
    """The rows at which one parameter is predicted, with the variables' values in each."""

    predictor: Predictor
    index: pd.Index
    #: Each variable's value in each row.
    variables: dict[str, Covariate]
    #: The design variables that `newdata` lacks.
    crossed: tuple[str, ...] = ()

    @classmethod
    def of(cls, predictor: Predictor, newdata: object, population: bool = False) -> "Prediction":
        """The rows of `newdata`, or with None, the distinct cells on which the records bear.

        Each row is crossed with the design variables that `newdata` lacks. A random effect is left
        out for the `population`, or if `newdata` lacks its group.
        """
        frame = None if newdata is None else as_frame(newdata)
        return cls.at(with_effects_for(predictor, frame, population), frame)

    @classmethod
    def at(
        cls, predictor: Predictor, frame: pd.DataFrame | None, by: Collection[str] = ()
    ) -> "Prediction":
        """As `of`, with all the predictor's effects. The covariates `by` may be crossed too."""
        design = predictor.grid.design
        if frame is None:
            variables = predictor.distinct(list(predictor.variables))
            return cls(predictor, _index(variables), variables)
        given = {}
        for name in predictor.variables:
            column = spelled(name, (c for c in frame if c == name or c not in design))
            if column is not None:
                given[name] = _column(frame[column], name, predictor)
        for name in (name for name in predictor.variables if name not in given):
            twin = name[0].swapcase() + name[1:]
            if name not in design and name not in by:
                raise ValueError(f"`newdata` has no column `{name}`, which {predictor.name} needs.")
            if twin in frame and twin in design:
                pairs = predictor.distinct([twin, name])
                places = _match(predictor.name, twin, frame[twin], _labels(pairs[twin]))
                given[name] = _take(pairs[name], places)
        lacking = [name for name in predictor.variables if name not in given]
        if not lacking:
            return cls(predictor, frame.index, given)
        crossed = predictor.distinct(lacking)
        rows, cells = np.indices((len(frame), len(crossed[lacking[0]].values))).reshape(2, -1)
        index = crossed_index(frame.index, _index(crossed))
        variables = {k: _take(v, rows) for k, v in given.items()}
        variables |= {k: _take(v, cells) for k, v in crossed.items()}
        return cls(predictor, index, variables, tuple(lacking))

    @property
    def sites(self) -> list[str]:
        """The sites on which the prediction depends."""
        parts = (self.predictor, *self.predictor.plus)
        latent = [site for p in parts for effect in p.effects for site in effect.predicts_from]
        return [p.site for p in parts if p.columns] + latent

    def parts(self, size: int) -> Iterator[PredictionRows]:
        """The rows, in order, at most `size` at a time."""
        for start in range(0, len(self.index), size):
            yield self.rows(np.arange(start, min(start + size, len(self.index))))

    def rows(self, chosen: np.ndarray) -> PredictionRows:
        """The design matrix, offset, fixed values and latent terms of the `chosen` rows."""
        predictor, count = self.predictor, len(chosen)
        variables = {name: _take(value, chosen[:, None]) for name, value in self.variables.items()}
        grid, reference = predictor.grid, np.zeros((count, 1), bool)
        target = reference
        if grid.choice is not None:
            target = _spread_over_options(predictor, variables)
            reference = grid.choice.on(grid.choice.reference, variables)
            reference = np.broadcast_to(reference, target.shape)
        for name in conditioned_on(predictor.fixed_values):
            if np.isnan(variables[name].values).any():
                raise ValueError(f"`newdata` has a gap in `{name}`, which {predictor.name} needs.")
        fixed = fixed_at(predictor.fixed_values, variables, 2, grid)
        inactive = np.broadcast_to(grid.inactive(variables), target.shape)
        free = np.isnan(fixed) & ~inactive
        matrix, offset = np.zeros((*target.shape, 0)), np.zeros((1, 1))
        if predictor.design is not None:
            found = predictor.design.evaluate(variables, free)
            matrix = found.dense(target.shape)
            offset = offset if found.offset is None else found.offset
        elif free.any() and not predictor.effects:
            raise ValueError(
                f"{predictor.name} is fixed, and `newdata` has a row that it is not for."
            )
        effects = {one.site: one.rows(variables, free) for one in predictor.effects}
        plus = [replace(self, predictor=other).rows(chosen) for other in predictor.plus]
        parts = matrix, offset, fixed if predictor.has_fixed else None, inactive, reference, target
        return PredictionRows(*parts, effects, plus, predictor.site, grid.link)


def _spread_over_options(predictor: Predictor, variables: dict[str, Covariate]) -> np.ndarray:
    """Give the variables a column for each option of a choice. Returns which each row asks for."""
    own, names = predictor.variables, predictor.grid.choice_names
    for name in names:
        levels = own[name].levels or ()
        codes = _match(predictor.name, name, variables[name].column(), levels)
        variables[name] = Covariate(codes[:, None].astype(float), levels)
    # Other variables go with the option too, as the weather does with the occasion of entry.
    for name in (name for name, variable in own.items() if variable.values.shape[-1] > 1):
        each = Covariate(own[name].values.ravel(), own[name].levels)
        given, known = _labels(_take(variables[name], (..., 0))), _labels(_take(each, codes))
        if list(map(as_text, given)) != list(map(as_text, known)):
            raise ValueError(
                f"The values of {predictor.name} sum to 1 over `{names[-1]}`, so each has the "
                f"`{name}` that it had in the data, and `newdata` cannot give it another."
            )
        variables[name] = Covariate(each.values[None], each.levels)
    return codes[:, None] == np.arange(len(levels))


def with_effects_for(
    predictor: Predictor, frame: pd.DataFrame | None, population: bool
) -> Predictor:
    """Without the random effects whose groups the rows lack, and for the `population` any."""
    switch("population", population)

    def has(name: str) -> bool:
        return frame is None or name in predictor.grid.design or spelled(name, frame) is not None

    for effect in (one for one in predictor.effects if one.coordinate_names):
        lacking, alone = [name for name in effect.group if not has(name)], predictor.design is None
        if alone and population:
            raise ValueError("`population` leaves a field out, so there is nothing to predict.")
        given = {*effect.group} - {*lacking, *predictor.formula.variables}
        if lacking and (alone or (given and not population)):
            raise ValueError(f"`newdata` has no column `{lacking[0]}`, which {effect} needs.")
    return predictor.among(lambda effect: not population and all(map(has, effect.group)))


def field_alone(predictor: Predictor, field: LatentTerm) -> Predictor:
    """A stand-in for a parameter that has its field, and nothing else, in each cell."""
    grid = replace(predictor.grid, link="log", choice=None, own=None)
    variables = {name: predictor.variables[name] for name in field.variables}
    free, formula = np.full((1,) * predictor.fixed_at.ndim, np.nan), Formula("~0", field.site)
    return Predictor(
        field.site, grid, formula, False, (), variables, free, (), False, effects=(field,)
    )


def time_variables(predictor: Predictor) -> list[str]:
    """The design variables, such as `time`, that settle the predictor's covariates of time."""
    found = {name for names in _covariates_of_time(predictor).values() for name in names}
    return [name for name in _TIMES if name in found]


def in_time_order(predictor: Predictor) -> Predictor:
    """With the time among its variables, ahead of any covariate of time, whose rows it sorts.

    A covariate that is a factor, or has two values, sorts times into classes. It keeps one row for
    each, unless the time is a variable already.
    """
    variables, of_time = predictor.variables, _covariates_of_time(predictor)

    def is_measured(name: str) -> bool:
        return variables[name].levels is None and len(predictor.distinct([name])[name].values) > 2

    if not any(is_measured(name) or {*times} <= {*variables} for name, times in of_time.items()):
        return predictor
    names = list(variables)
    first, times = min(map(names.index, of_time)), time_variables(predictor)
    order = dict.fromkeys([*names[:first], *times, *names[first:]])
    design = predictor.grid.design
    return replace(predictor, variables={k: variables.get(k) or design[k]() for k in order})


def _covariates_of_time(predictor: Predictor) -> dict[str, tuple[str, ...]]:
    """The covariates that change over time alike in all rows, with the times that settle each."""
    design, found = predictor.grid.design, {}
    times = [name for name in _TIMES if name in design]
    for name, variable in predictor.variables.items():
        if name in design or variable.values[0].size == 1:
            continue
        low, high = (end.reduce(variable.values, 0, keepdims=True) for end in (np.fmin, np.fmax))
        if not np.array_equal(low, high, equal_nan=True):
            continue
        for names in [*zip(times), tuple(times)] if times else ():
            arrays = np.broadcast_arrays(low, *(design[key]().values for key in names))
            table = pd.DataFrame(np.stack(arrays, -1).reshape(-1, len(arrays))).dropna()
            if not table.drop_duplicates().iloc[:, 1:].duplicated().any():
                found[name] = names
                break
    return found


def crossed_index(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """Each label of `outer` with each of `inner`. A level without a name is called "row"."""
    first, second = (
        one if isinstance(one, pd.MultiIndex) else pd.MultiIndex.from_arrays([one])
        for one in (outer, inner)
    )
    codes = [np.repeat(own, len(second)) for own in first.codes]
    codes += [np.tile(own, len(first)) for own in second.codes]
    names = [name or "row" for name in (*first.names, *second.names)]
    return pd.MultiIndex(
        [*first.levels, *second.levels], codes, names=names, verify_integrity=False
    )


def _column(values: pd.Series, name: str, predictor: Predictor) -> Covariate:
    """Dates are days, as in the data, unless they are the labels of occasions."""
    if name not in predictor.grid.design:
        return covariate(values, name)
    truths = values.dtype == bool and predictor.variables[name].levels is None
    return Covariate.of(values.astype(float) if truths else values)


def _take(variable: Covariate, places: Any) -> Covariate:
    return Covariate(variable.values[places], variable.levels)


def _labels(variable: Covariate) -> pd.Index:
    """A variable's values as the user knows them: numbers, or the labels of its levels."""
    if variable.levels is None:
        return pd.Index(variable.values)
    return pd.Index(variable.levels)[variable.values.astype(int)]


def _index(variables: Variables) -> pd.Index:
    """The index of a table that has a row for each value of the variables."""
    if not variables:
        return pd.RangeIndex(1)
    labels = [_labels(variable).rename(name) for name, variable in variables.items()]
    return labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)


def _match(
    parameter: str, name: str, values: npt.ArrayLike, levels: Iterable[object]
) -> np.ndarray:
    """The position of each value among the levels, matched as text."""
    codes, seen = pd.factorize(np.asarray(values, object), use_na_sentinel=False)
    places = {as_text(level): i for i, level in enumerate(levels)}
    for value in seen:
        if as_text(value) not in places:
            raise ValueError(
                f"{parameter}: `{name}` is {value!r} in `newdata`, a level that the fit has not "
                f"seen. Its levels are {', '.join(places)}."
            )
    return np.array([places[as_text(value)] for value in seen])[codes]
