"""One parameter of a ready model: its formula, fixed cells and prior, on its grid."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ecojax.data._covariate import Covariate, Shape
from ecojax.data._records import Records
from ecojax.formulas import (
    Block,
    CellError,
    Design,
    Formula,
    Latent,
    Matrix,
    Smoothing,
    Spatial,
    Varying,
)
from ecojax.models._options import ByPart, spelled, with_tilde
from ecojax.models.terms import _links, _messages, _priors
from ecojax.models.terms._fixed_values import (
    FixedValue,
    conditioned_on,
    fixed_at,
    read_fixed_values,
)
from ecojax.models.terms._grid import Grid, VariableSource, distinct_values
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._priors import Prior, PriorBlock
from ecojax.models.terms._random_effect import RandomEffect, as_labels
from ecojax.models.terms._smooth import Smooth
from ecojax.models.terms.field._term import Field

#: For each kind of latent term in a formula, what makes it on the data.
_KINDS: dict[type, Callable[..., LatentTerm]] = {
    Smoothing: Smooth.of,
    Varying: RandomEffect.of,
    Spatial: Field.of,
}


@dataclass(frozen=True, eq=False)
class Predictor:
    """The linear predictor of one parameter: from coefficients to its link in each cell."""

    name: str
    grid: Grid
    formula: Formula
    #: Whether it has no formula of the user's, and so one value, which is a site too.
    scalar: bool
    fixed_values: tuple[FixedValue, ...]
    #: Those of the formula and the fixed values, and those of a choice.
    variables: dict[str, Covariate]
    #: The fixed values, and NaN in the cells that are free.
    fixed_at: np.ndarray
    #: The formula's latent terms.
    terms: tuple[Latent, ...]
    #: Whether its formula is the family's own, and no option.
    implied: bool
    #: None until it is bound, and if every cell is fixed.
    design: Design | None = None
    prior: Prior | None = None
    #: The variables' values in the combinations of levels that only other processes have.
    elsewhere: dict[str, np.ndarray] = field(default_factory=dict)
    #: The shape of `known`, if it has gaps on any of several processes.
    known_shape: tuple[int, ...] | None = None
    #: Its `terms` on the data, once it is bound.
    effects: tuple[LatentTerm, ...] = ()
    #: For a prediction alone: other parameters whose links add to this one's, and the sum's name.
    plus: tuple["Predictor", ...] = ()
    title: str = ""

    @classmethod
    def on(
        cls, family: VariableSource, name: str, grid: Grid, text: str | None, fixed: ByPart
    ) -> Self:
        """The parameter on its grid, with its variables found and its `fixed` cells marked.

        It has no design or prior until it is `bound`. A `text` of None gives it one value.
        """
        formula, statistics = Formula("~1" if text is None else text, name), family.data._statistics
        fixed_values = read_fixed_values(name, grid.link, fixed)
        terms = tuple(formula.latent)
        if name in family.by_species:
            terms = (Varying(formula, ("species",), correlated=False, community=True), *terms)
        names = [*grid.choice_names, *formula.variables, *conditioned_on(fixed_values)]
        names += [key for term in terms for key in term.formula.variables]
        variables = {key: variable_on(family, name, grid, key) for key in dict.fromkeys(names)}
        for key in dict.fromkeys(key for term in terms for key in term.group if key not in names):
            variables[key] = as_labels(variable_on(family, name, grid, key), statistics)
        for term in terms:
            if isinstance(term, Smoothing):
                _check_smooth(name, term, variables, grid, name in family.by_species)
        for one in fixed_values:
            cells = one.cells(variables)
            if grid.choice is not None and grid.own is not None:
                cells = cells & grid.choice.on(grid.own, variables)
            if not statistics.any(cells):
                options = "; ".join(_levels(key, variables[key]) for key, _ in one.conditions)
                raise ValueError(f"`fixed`: {name} has no cell {one.text}. For it, {options}.")
        values = fixed_at(fixed_values, variables, grid.relevant.ndim, grid)
        scalar, implied = text is None, name in family.implied
        return cls(name, grid, formula, scalar, fixed_values, variables, values, terms, implied)

    @property
    def site(self) -> str:
        """The name of the coefficients' site."""
        if any(isinstance(term, Varying) and term.community for term in self.terms):
            return f"{self.name}_mean"
        return f"{self.grid.link}_{self.name}" if self.scalar else self.name

    @property
    def written(self) -> str:
        """The formula, with one tilde."""
        return with_tilde(self.formula.text)

    def describe(self, *, priors: bool) -> list[str]:
        """Its lines of the model's printout: formula, groups, fixed values and perhaps priors."""
        lines = [f"  {self.name} {self.written}, {self.grid.link} link"]
        lines += dict.fromkeys(line for effect in self.effects for line in effect.describe())
        lines += [f"    fixed: {one.text or 'all'} = {one.value:g}" for one in self.fixed_values]
        if not priors:
            return lines
        for text in dict.fromkeys(piece.text for piece in self.prior_blocks):
            places = (i for piece in self.prior_blocks if piece.text == text for i in piece.places)
            names = [self.columns[i] for i in sorted(places)]
            names = names if len(names) < 5 else [names[0], "...", names[-1]]
            lines.append(f"    prior of {', '.join(names)}: {text}")
        return lines + [line for effect in self.effects for line in effect.describe_priors()]

    @property
    def single(self) -> bool:
        """Whether that site is a number, and not a vector of one."""
        return self.site == f"{self.name}_mean" and self.columns == ("Intercept",)

    def sites(self) -> dict[str, tuple[Shape, int]]:
        """In the model's order, each with its shape and its number of coordinates."""
        size, sites = len(self.columns), dict[str, tuple[Shape, int]]()
        if size:
            sites[self.site] = (() if self.single else (size,), size)
            sites |= {self.name: ((), 0)} if self.scalar else {}
        return sites | {site: value for e in self.effects for site, value in e.sites().items()}

    def among(self, keeps: Callable[[LatentTerm], bool]) -> "Predictor":
        """With only some of its random effects, and without the variables of the others alone.

        A term that is a part of the mean always stays.
        """
        effects = tuple(one for one in self.effects if one.in_mean or keeps(one))
        plus = tuple(one.among(keeps) for one in self.plus)
        needed = {*self.formula.variables, *conditioned_on(self.fixed_values)}
        needed |= set(self.grid.choice_names)
        needed |= {key for one in effects for key in one.variables}
        needed |= {key for other in plus for key in other.variables}
        variables = {key: value for key, value in self.variables.items() if key in needed}
        return replace(self, effects=effects, plus=plus, variables=variables)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return () if self.design is None else self.design.columns

    @property
    def matrix(self) -> Matrix:
        """The design matrix, which has no blocks if every cell is fixed."""
        return Matrix([], None, []) if self.design is None else self.design.matrix

    @property
    def prior_blocks(self) -> tuple[PriorBlock, ...]:
        """The independent parts of its coefficients' prior."""
        return () if self.prior is None else self.prior.pieces

    @property
    def basis(self) -> np.ndarray:
        """Unless a prior bounds them, the coefficients are this times their coordinates."""
        return np.eye(len(self.columns)) if self.prior is None or self.single else self.prior.basis

    @property
    def inactive(self) -> np.ndarray:
        """The cells of a multinomial logit to which the formula does not apply."""
        return self.grid.inactive(self.variables)

    @property
    def has_fixed(self) -> bool:
        """Whether the user or the model has fixed any cell."""
        return bool(self.fixed_values) or getattr(self.grid.choice, "held", None) is not None

    @property
    def used(self) -> np.ndarray:
        """The cells whose formula enters the likelihood."""
        free = np.isnan(self.fixed_at) & ~self.inactive
        return self.grid.relevant if free.size == 1 and free.all() else self.grid.relevant & free

    def active(self) -> np.ndarray:
        """For each time, whether the records bear on a cell that is not fixed at 0."""
        cells = self.grid.relevant & ~self.inactive & (self.fixed_at != 0)
        return np.asarray(cells.any((0, *range(2, cells.ndim))))

    def gaps(self) -> dict[str, np.ndarray]:
        """For each variable, the cells in which it is needed and missing."""
        conditions, gaps = conditioned_on(self.fixed_values), {}
        for name, variable in self.variables.items():
            if (missing := np.isnan(variable.values)).any():
                gaps[name] = missing & (self.grid.relevant if name in conditions else self.used)
        return {name: cells for name, cells in gaps.items() if cells.any()}

    def bound(self, data: Records, priors: ByPart) -> "Predictor":
        """The parameter with its design, latent terms and prior on the data.

        `priors` has the user's, by term.
        """
        used, design, effects = self.used, None, list[LatentTerm]()
        spreads = {k.replace(" ", ""): v for k, v in priors.items() if _is_spread(k, self.terms)}
        priors = {key: prior for key, prior in priors.items() if not _is_spread(key, self.terms)}
        if data._statistics.any(used):
            try:
                design = self.formula.bind(self.variables, used, data._counts, data._statistics)
                for term in self.terms:
                    parts = self.variables, used, data, spreads
                    effects.append(_KINDS[type(term)](self.name, term, effects, *parts))
                design.check_lines()
            except CellError as error:
                place = _messages.place_of_error(data, self.grid, error)
                raise ValueError(f"{data._source}, {place}: {error}") from None
        elif not self.fixed_values:
            raise ValueError(f"{data._source}: no record bears on {self.name}.")
        known = dict.fromkeys(name for effect in effects for name in effect.prior_names)
        if unknown := sorted(spreads.keys() - {name.replace(" ", "") for name in known}):
            raise ValueError(
                f"`priors` names {unknown[0]} of {self.name}, which has {', '.join(known)}."
            )
        prior = None
        if design is not None and design.columns:
            prior = _priors.choose(self.name, self.grid, self.variables, design, used, priors)
        elif priors:
            raise ValueError(f"`priors` names {self.name}, which has no coefficients.")
        return replace(self, design=design, prior=prior, effects=tuple(effects))

    def distinct(self, names: list[str]) -> dict[str, Covariate]:
        """The combinations of variables in the cells on which the records bear, sorted."""
        variables = {name: self.variables.get(name) or self.grid.design[name]() for name in names}
        return distinct_values(variables, self.grid.relevant, self.elsewhere)

    def known(self) -> np.ndarray:
        """The cells in which the parameter has a value."""
        known = np.full((1,) * self.fixed_at.ndim, self.design is not None)
        for cells in self.matrix.known:
            known = known & cells
        for effect in self.effects:
            groups = (~np.isnan(self.variables[name].values) for name in effect.group)
            for cells in (*effect.design.matrix.known, *groups):
                known = known & cells
        known = known | ~np.isnan(self.fixed_at) | self.inactive
        return known if self.grid.possible is None or known.all() else known | ~self.grid.possible

    def cells(self, *, unknowns: bool) -> dict[str, Any]:
        """The arrays on the grid that `linear` takes."""
        parts: list[Block | LatentTerm] = [*self.matrix.blocks, *self.effects]
        known = self.known() if unknowns else None
        if known is not None and self.known_shape is not None:
            known = np.broadcast_to(known, self.known_shape)
        elif known is not None and known.all():
            known = None
        return {
            "index": [part.index for part in parts],
            "values": [part.values for part in parts],
            "offset": self.matrix.offset,
            "fixed_at": self.fixed_at if self.has_fixed else None,
            "known": known,
        }

    def tables(self) -> dict[str, Any]:
        """The arrays without rows."""
        prior = None if self.prior is None else [self.prior.basis, self.prior.standardize]
        bases = [block.basis for block in self.matrix.blocks]
        return {"bases": bases, "prior": prior, "effects": [one.tables() for one in self.effects]}

    def sample(self, tables: dict[str, Any]) -> dict[str, Array]:
        """The coefficients and the random effects, as NumPyro sites."""
        beta = jnp.zeros(0)
        if self.prior is not None:
            beta = self.prior.sample(self.site, *tables["prior"], single=self.single)
        pairs = zip(self.effects, tables["effects"], strict=True)
        values = {self.site: beta, **{one.site: one.sample(beta, own) for one, own in pairs}}
        if self.scalar and self.prior is not None:
            natural = jnp.exp(beta[0]) if self.grid.link == "log" else jax.nn.sigmoid(beta[0])
            numpyro.deterministic(self.name, natural)
        return values

    def linear(
        self,
        values: Mapping[str, Array],
        cells: dict[str, Any],
        tables: dict[str, Any],
        xp: ModuleType = jnp,
    ) -> _links.PredictorPart:
        """The formula's value, which is NaN where it is not known."""
        pairs = zip(tables["bases"], self.matrix.blocks, strict=True)
        beta = xp.atleast_1d(values.get(self.site, 0.0))
        slopes = [basis @ beta[block.columns] for basis, block in pairs]
        slopes += [_links.with_blank_level(values[effect.site], xp) for effect in self.effects]
        eta = _links.linear_predictor(slopes, cells, self.fixed_at.ndim, xp)
        if cells["known"] is not None:
            eta = xp.where(cells["known"], eta, np.nan)
        return _links.PredictorPart(eta, cells["fixed_at"], self.inactive)


def sharing(predictors: Mapping[str, Predictor]) -> list[list[Predictor]]:
    """The parameters, each alone or with those of the same choice."""
    groups: dict[object, list[Predictor]] = {}
    for name, predictor in predictors.items():
        alone = predictor.grid.own is None
        groups.setdefault(name if alone else predictor.grid.choice, []).append(predictor)
    return list(groups.values())


def variable_on(family: VariableSource, parameter: str, grid: Grid, name: str) -> Covariate:
    """A design variable or a covariate, by its name in a formula, on the grid of a parameter."""
    covariates = family.data._variables
    column = spelled(name, (key for key in covariates if key == name or key not in family.reserved))
    if name in family.reserved and column is not None:
        raise ValueError(
            f"{parameter}: `{name}` is both a variable of the design and a covariate of "
            f"{family.data._source}. Rename the covariate."
        )
    if name in grid.design:
        return grid.design[name]()
    if (own := spelled(name, grid.covariates)) is not None:
        return grid.covariates[own]()
    if column is not None:
        covariate = family.data._statistics.covariate(name, covariates[column], len(grid.relevant))
        if (values := grid.place(covariate.values)) is not None:
            return Covariate(values, covariate.levels)
    raise _messages.unusable(family, parameter, grid, name, column)


def _check_smooth(
    parameter: str, term: Smoothing, variables: Mapping[str, Covariate], grid: Grid, community: bool
) -> None:
    """Refuse the smooths whose errors would otherwise be obscure."""
    for name in (one.value for one in term.coordinates if one.kind == "name"):
        if variables[name].levels is not None:
            twin = name.capitalize()
            advice = f"Use {twin}, which is a number." if twin in grid.design else "Use a number."
            levels = _levels(name, variables[name])
            raise ValueError(f"{parameter}: {term} cannot smooth a factor: {levels}. {advice}")
    if community and term.by is not None and "species" in term.by.names():
        raise ValueError(
            f"{parameter}: a community's coefficients vary by species already, so it takes no "
            f"{term}. With {term.stem}, each species has its own slope about one curve. For a "
            "curve of its own, use bs(x, df = 4) or poly(x, 2)."
        )


def _is_spread(part: str, terms: tuple[Latent, ...]) -> bool:
    """Whether a key of `priors` names a scale of a latent term, and no coefficients."""
    return bool(terms and re.fullmatch(r"(sd|cor|variance|range|decay)\s*\(.*\)", part))


def _levels(name: str, variable: Covariate) -> str:
    if variable.levels is None:
        return f"`{name}` is a number"
    return f"`{name}` has the levels {', '.join(map(str, variable.levels[:30]))}"
