"""One random term of a formula, such as (mass | colony), on its data."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro import distributions as dist

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.data._statistics import IN_MEMORY, Statistics
from ecojax.data._values import brief
from ecojax.formulas import Design, Matrix, Varying
from ecojax.formulas._cells import collapse
from ecojax.models._options import as_text
from ecojax.models.terms import _priors
from ecojax.models.terms._coefficients import Single
from ecojax.models.terms._noncentring import Effects, Noncentring
from ecojax.models.terms._priors import Prior


@dataclass(frozen=True, eq=False)
class Effect:
    """A random term on its data: the levels of its group, its design, and its priors."""

    parameter: str
    term: Varying
    #: The site of the effects, shaped (levels, columns), and that of their standard deviations.
    site: str
    sd_site: str
    design: Design
    #: Taken off each column, so that the intercept's effect is at the others' means.
    centre: np.ndarray
    #: The value of each of the group's variables in each level.
    levels: pd.DataFrame
    #: Each cell's level, or one past the last for a cell whose level the fit does not have.
    index: np.ndarray
    sd_prior: Prior
    cor_prior: Any
    #: Whether the standard deviation's site is a number, and not a vector of one.
    single: bool
    guide: Noncentring | None = None

    @classmethod
    def of(
        cls,
        parameter: str,
        term: Varying,
        site: str,
        variables: Mapping[str, Covariate],
        used: np.ndarray,
        data: Records,
        priors: Mapping[str, Any],
    ) -> "Effect":
        design = term.formula.bind(variables, used, data._counts, data._statistics)
        size = len(design.columns)
        if not size:
            raise ValueError(f"{parameter}: {term} has nothing that varies. Write (1 | group).")
        levels, index = _levels(
            {name: variables[name] for name in term.group}, used, data._statistics
        )
        if len(levels) < 2:
            raise ValueError(
                f"{parameter}: `{term.name}` has one level, so {term} has no spread to estimate."
            )
        centred = term.community and _priors.level_columns(design)
        centre = np.where(design.indicator | (not centred), 0, design.mean)
        scales = np.sqrt(np.diag(design.covariance).clip(0) + (design.mean - centre) ** 2)
        scales = np.where(design.indicator | (scales == 0), 1, scales)
        name = f"{parameter}: sd({term.name})"
        sd = _priors.of_spreads(name, priors.get(f"sd({term.name})"), scales, term.community)
        cor = None
        if term.correlated and size > 1:
            name = f"{parameter}: cor({term.name})"
            cor = _priors.of_correlations(name, priors.get(f"cor({term.name})"), size)
        sd_site = f"{parameter}_sd" if term.community else f"{site}_sd"
        single = term.community and design.columns == ("Intercept",)
        return cls(parameter, term, site, sd_site, design, centre, levels, index, sd, cor, single)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.levels), len(self.columns)

    @property
    def cor_site(self) -> str:
        return f"{self.site}_cor"

    @property
    def cholesky_site(self) -> str:
        return f"{self.site}_cholesky"

    @property
    def pairs(self) -> list[str]:
        """The pairs of columns that have a correlation."""
        pairs = combinations(self.columns, 2) if self.cor_prior is not None else ()
        return [", ".join(pair) for pair in pairs]

    @cached_property
    def level_names(self) -> list[Any]:
        if self.levels.shape[1] == 1:
            return self.levels.iloc[:, 0].tolist()
        return [":".join(map(str, row)) for row in self.levels.itertuples(index=False)]

    @cached_property
    def values(self) -> np.ndarray | None:
        """The columns on the grid, or None for an intercept alone."""
        return None if self.columns == ("Intercept",) else self.dense(self.design.matrix)

    def dense(self, matrix: Matrix) -> np.ndarray:
        shapes = [b.index.shape for b in matrix.blocks if b.index is not None]
        shapes += [b.values.shape[:-1] for b in matrix.blocks if b.values is not None]
        shape = np.broadcast_shapes((1,), *shapes, *(known.shape for known in matrix.known))
        return matrix.dense(shape) - self.centre

    def labels(self, site: str) -> list[str] | None:
        """Those of a site's values, counted flat, if it is one of this term's."""
        name, group = self.parameter, self.term.name
        if site == self.sd_site:
            return [f"{name}: sd({column} | {group})" for column in self.columns]
        if site == self.cor_site:
            return [f"{name}: cor({pair} | {group})" for pair in self.pairs]
        if site == self.site:
            return [f"{name}: {c} | {group}[{at}]" for at in self.level_names for c in self.columns]
        return None

    def sites(self) -> dict[str, tuple[tuple[int, ...], int]]:
        """In the model's order, each with its shape and its number of coordinates."""
        size, pairs = len(self.columns), len(self.pairs)
        sites: dict[str, Any] = {self.sd_site: (() if self.single else (size,), size)}
        if pairs:
            sites |= {self.cholesky_site: ((size, size), pairs), self.cor_site: ((pairs,), 0)}
        return sites | {self.site: (self.shape, size * len(self.levels))}

    @property
    def start(self) -> dict[str, np.ndarray]:
        """Where fits begin, if not in the middle of the prior's range: that may be far too wide."""
        if not self.sd_prior.pieces[0].text.startswith("Uniform(0, 10)"):
            return {}
        return {self.sd_site: np.diag(self.sd_prior.basis).reshape(self.sites()[self.sd_site][0])}

    def cholesky(self, correlations: Any) -> np.ndarray:
        """The factor for the values of `cor_site`."""
        matrix = np.eye(len(self.columns))
        try:
            matrix.T[np.triu_indices(len(matrix), 1)] = correlations
            return np.linalg.cholesky(matrix)
        except ValueError:
            raise ValueError(
                f"`{self.cor_site}` needs a correlation for each of {'; '.join(self.pairs)}, that "
                f"together are possible, but was given {correlations!r}."
            ) from None

    def tables(self) -> dict[str, Any]:
        return {
            "sd": [self.sd_prior.basis, self.sd_prior.standardize],
            "guide": self.guide and list(self.guide),
        }

    def sample(self, beta: Array, tables: dict[str, Any]) -> Array:
        """The effects and their spread, as NumPyro sites."""
        prior = self.sd_prior.distribution(*tables["sd"])
        sd = jnp.atleast_1d(numpyro.sample(self.sd_site, Single(prior) if self.single else prior))
        cholesky = parabola = None
        if self.cor_prior is not None:
            prior = jax.tree.map(_priors.fresh, self.cor_prior)
            cholesky = numpyro.sample(self.cholesky_site, prior)
            upper = np.triu_indices(len(sd), 1)
            numpyro.deterministic(self.cor_site, (cholesky @ cholesky.T)[upper])
        if tables["guide"] is not None:
            information, pull, cross = tables["guide"]
            parabola = information, pull - (cross * beta).sum(-1)
        return numpyro.sample(self.site, Effects(len(self.levels), sd, cholesky, parabola))

    def find(self, variables: Mapping[str, Covariate], used: np.ndarray) -> np.ndarray:
        """The level of each cell of a prediction. Every `used` one must be in the fit."""
        codes = np.broadcast_arrays(*(variables[name].values for name in self.term.group))
        texts = [
            map(as_text, Covariate(values, variables[name].levels).column())
            for name, values in zip(self.term.group, codes, strict=True)
        ]
        keys = list(zip(*texts, strict=True))
        found = np.array([self._places.get(key, len(self.levels)) for key in keys], np.int32)
        unseen = (found == len(self.levels)) & collapse(used, codes[0].shape).ravel()
        if unseen.any():
            raise ValueError(
                f"{self.parameter}: `{self.term.name}` is {':'.join(keys[unseen.argmax()])!r} in "
                f"`newdata`, a level that the fit has not seen. It has {brief(self.level_names)}. "
                "For a typical group, pass population=True."
            )
        return found.reshape(codes[0].shape)

    @cached_property
    def _places(self) -> dict[tuple[str, ...], int]:
        rows = self.levels.itertuples(index=False)
        return {tuple(map(as_text, row)): place for place, row in enumerate(rows)}

    def describe(self) -> list[str]:
        """Its priors."""
        lines = [f"    prior of sd({self.term.name}): {self.sd_prior.pieces[0].text}"]
        if isinstance(self.cor_prior, dist.LKJCholesky):
            shape = float(self.cor_prior.concentration)
            lines.append(f"    prior of cor({self.term.name}): LKJ({shape:g})")
        return lines


def as_factor(variable: Covariate, statistics: Statistics = IN_MEMORY) -> Covariate:
    """A group's numbers are labels."""
    if variable.levels is not None:
        return variable
    values = variable.values
    levels = statistics.unique(values[~np.isnan(values)])
    labels = tuple(int(level) if level % 1 == 0 else level for level in levels.tolist())
    return Covariate(np.where(np.isnan(values), np.nan, levels.searchsorted(values)), labels)


def _levels(
    group: Mapping[str, Covariate], used: np.ndarray, statistics: Statistics
) -> tuple[pd.DataFrame, np.ndarray]:
    """The sorted combinations in the used cells, or in all rows if each row has only one."""
    factors = {name: as_factor(variable, statistics) for name, variable in group.items()}
    codes = np.stack(np.broadcast_arrays(*(factor.values for factor in factors.values())), -1)
    shape, table = codes.shape[:-1], codes.reshape(-1, len(factors))
    counts = np.broadcast_to(collapse(used, shape), shape).ravel() | (codes[0].size == len(factors))
    kept = statistics.unique(table[counts & ~np.isnan(table).any(1)])
    index = np.minimum(distinct_rows([np.concatenate([kept, table])])[1][len(kept) :], len(kept))
    columns = zip(factors.items(), kept.astype(int).T, strict=True)
    levels = pd.DataFrame({name: [f.levels[i] for i in at] for (name, f), at in columns})  # type: ignore[index]
    return levels, index.reshape(shape).astype(np.int32)
