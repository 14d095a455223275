"""Random effects: one term of a formula such as (mass | colony), on its data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import jax
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from numpyro import distributions as dist

from ecojax.data._covariate import Covariate, Shape
from ecojax.data._pool import distinct_rows
from ecojax.data._records import Records
from ecojax.data._statistics import IN_MEMORY, Statistics
from ecojax.data._values import brief
from ecojax.formulas import Matrix, Varying
from ecojax.formulas._cells import collapse, serving
from ecojax.models._options import ByPart, as_text
from ecojax.models.terms import _priors
from ecojax.models.terms._grid import Variables
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._noncentring import Effects, Noncentring, to_effects
from ecojax.models.terms._priors import Prior


@dataclass(frozen=True, eq=False, kw_only=True)
class RandomEffect(LatentTerm):
    """Coefficients that vary among the levels of a group, independently and with mean 0."""

    term: Varying
    #: Taken off each column, so that the intercept's effect is at the others' means.
    centre: np.ndarray
    #: The value of each of the group's variables in each level.
    levels: pd.DataFrame
    sd_prior: Prior
    #: None if the columns are uncorrelated.
    cor_prior: dist.Distribution | None
    #: Whether the standard deviation's site is a number, and not a vector of one.
    single: bool

    @classmethod
    def of(
        cls,
        parameter: str,
        term: Varying,
        earlier: Sequence[LatentTerm],
        variables: Variables,
        used: np.ndarray,
        data: Records,
        priors: ByPart,
    ) -> Self:
        """The term on the `used` cells of a grid, with a site that no `earlier` term has.

        `priors` has any of the user's, as "sd(g)" or "cor(g)".
        """
        design = term.formula.bind(variables, used, data._counts, data._statistics)
        size = len(design.columns)
        if not size:
            raise ValueError(f"{parameter}: {term} has nothing that varies. Write (1 | group).")
        group = {name: variables[name] for name in term.group}
        levels, index = _levels(group, used, data._statistics)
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
        site = f"{parameter}_by_{'_'.join(term.group)}"
        others = [one for one in earlier if isinstance(one, RandomEffect)]
        for one in (one for one in others if set(one.group) == set(term.group)):
            if twice := [column for column in one.columns if column in design.columns]:
                raise ValueError(
                    f"{parameter}: {twice[0]} varies by {':'.join(sorted(term.group))} in two "
                    "terms. Keep one, or leave the intercept out of the other, as in (0 + x | g)."
                )
        while any(site in (one.site, one.sd_site, one.cor_site) for one in others):
            site += "_"
        return cls(
            parameter=parameter,
            site=site,
            sd_site=f"{parameter}_sd" if term.community else f"{site}_sd",
            design=design,
            index=index,
            term=term,
            centre=centre,
            levels=levels,
            sd_prior=sd,
            cor_prior=cor,
            single=term.community and design.columns == ("Intercept",),
        )

    def __str__(self) -> str:
        return str(self.term)

    @property
    def group(self) -> tuple[str, ...]:
        return self.term.group

    @property
    def has_independent_levels(self) -> bool:
        return True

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
        return None if self.columns == ("Intercept",) else self._dense(self.design.matrix)

    def _dense(self, matrix: Matrix) -> np.ndarray:
        """The centred columns, on the axes along which any of them varies."""
        shapes = [b.index.shape for b in matrix.blocks if b.index is not None]
        shapes += [b.values.shape[:-1] for b in matrix.blocks if b.values is not None]
        shape = np.broadcast_shapes((1,), *shapes, *(known.shape for known in matrix.known))
        return matrix.dense(shape) - self.centre

    def labels(self, site: str) -> list[str] | None:
        name, group = self.parameter, self.name
        if site == self.sd_site:
            return [f"{name}: sd({column} | {group})" for column in self.columns]
        if site == self.cor_site:
            return [f"{name}: cor({pair} | {group})" for pair in self.pairs]
        if site == self.site:
            return [f"{name}: {c} | {group}[{at}]" for at in self.level_names for c in self.columns]
        return None

    def components(self) -> dict[str, tuple[str, Sequence[str]]]:
        correlations = {self.cor_site: ("cor", self.pairs)} if self.pairs else {}
        return {self.sd_site: ("sd", self.columns), **correlations}

    def variances(self) -> tuple[dict[Hashable, str], set[frozenset[Hashable]]]:
        # The intercept varies at the centre of the other columns, so that is part of each key.
        centres = [f"{centre + 0.0:.7g}" for centre in self.centre]
        keys: list[Hashable] = [
            (frozenset(self.group), *column) for column in zip(self.columns, centres, strict=True)
        ]
        pairs = {frozenset(pair) for pair in combinations(keys, 2) if self.pairs}
        return dict(zip(keys, self.labels(self.sd_site) or (), strict=True)), pairs

    def sites(self) -> dict[str, tuple[Shape, int]]:
        size, pairs = len(self.columns), len(self.pairs)
        sites: dict[str, tuple[Shape, int]] = {self.sd_site: (() if self.single else (size,), size)}
        if pairs:
            sites |= {self.cholesky_site: ((size, size), pairs), self.cor_site: ((pairs,), 0)}
        return sites | {self.site: (self.shape, size * len(self.levels))}

    @property
    def start(self) -> dict[str, np.ndarray]:
        """The middle of a community's uniform prior is far too wide."""
        if not self.sd_prior.pieces[0].text.startswith("Uniform(0, 10)"):
            return {}
        return {self.sd_site: np.diag(self.sd_prior.basis).reshape(self.sites()[self.sd_site][0])}

    @property
    def reported_as(self) -> dict[str, str]:
        return {self.cholesky_site: self.cor_site}

    def as_parameters(self, values: Mapping[str, Any]) -> dict[str, Any]:
        if self.cor_site not in values or self.cholesky_site in values:
            return {}
        matrix, correlations = np.eye(len(self.columns)), values[self.cor_site]
        try:
            matrix.T[np.triu_indices(len(matrix), 1)] = correlations
            return {self.cholesky_site: np.linalg.cholesky(matrix)}
        except ValueError:
            raise ValueError(
                f"`{self.cor_site}` needs a correlation for each of {'; '.join(self.pairs)}, that "
                f"together are possible, but was given {correlations!r}."
            ) from None

    @property
    def key(self) -> Hashable:
        sites = self.parameter, self.site, self.sd_site
        return sites, self.shape, self.single, self.term.community, bool(self.pairs)

    def coordinates(self) -> dict[str, np.ndarray]:
        return {"basis": self.sd_prior.basis}

    def tables(self) -> dict[str, Any]:
        matrices = [self.sd_prior.basis, self.sd_prior.standardize]
        return {"sd": matrices, "noncentring": self.noncentring and list(self.noncentring)}

    def sample(self, beta: Array, tables: dict[str, Any]) -> Array:
        sd = self.sd_prior.sample(self.sd_site, *tables["sd"], single=self.single)
        cholesky = parabola = None
        if self.cor_prior is not None:
            prior = jax.tree.map(_priors.fresh, self.cor_prior)
            cholesky = numpyro.sample(self.cholesky_site, prior)
            upper = np.triu_indices(len(sd), 1)
            numpyro.deterministic(self.cor_site, (cholesky @ cholesky.T)[upper])
        if tables["noncentring"] is not None:
            parabola = Noncentring(*tables["noncentring"]).at(beta)
        return numpyro.sample(self.site, Effects(len(self.levels), sd, cholesky, parabola))

    @property
    def _sd_basis(self) -> np.ndarray:
        return np.eye(1) if self.single else self.sd_prior.basis

    @property
    def is_elementary(self) -> bool:
        return self.sd_prior.bounds is not None

    def values_at(
        self, beta: np.ndarray, coordinates: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        sd = self.sd_prior.within_bounds(coordinates[self.sd_site]) @ self._sd_basis.T
        found, cholesky = {self.sd_site: sd[..., 0] if self.single else sd}, None
        if self.pairs:
            cholesky = _cholesky(coordinates[self.cholesky_site], len(self.columns))
            upper = np.triu_indices(len(self.columns), 1)
            found[self.cholesky_site] = cholesky
            found[self.cor_site] = (cholesky @ cholesky.mT)[..., *upper]
        parabola = self.noncentring and self.noncentring.at(beta)
        free = coordinates[self.site].reshape(*beta.shape[:-1], *self.shape)
        return found | {self.site: to_effects(np, free, sd, cholesky, parabola)}

    def start_coordinates(self) -> dict[str, np.ndarray]:
        if not self.start:
            return {}
        low, high = self.sd_prior.bounds or (0, 0)
        sd = np.linalg.solve(self._sd_basis, np.ravel(self.start[self.sd_site]))
        return {self.sd_site: np.log((sd - low) / (high - sd))}

    def evaluate(self, variables: Variables, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        codes = np.broadcast_arrays(*(variables[name].values for name in self.group))
        texts = [
            map(as_text, Covariate(values, variables[name].levels).column())
            for name, values in zip(self.group, codes, strict=True)
        ]
        keys = list(zip(*texts, strict=True))
        found = np.array([self._places.get(key, len(self.levels)) for key in keys], np.int32)
        unseen = (found == len(self.levels)) & collapse(used, codes[0].shape).ravel()
        if unseen.any():
            raise ValueError(
                f"{self.parameter}: `{self.name}` is {':'.join(keys[unseen.argmax()])!r} in "
                f"`newdata`, a level that the fit has not seen. It has {brief(self.level_names)}. "
                "For a typical group, pass population=True."
            )
        return found.reshape(codes[0].shape), self._dense(self.design.evaluate(variables, used))

    @cached_property
    def _places(self) -> dict[tuple[str, ...], int]:
        rows = self.levels.itertuples(index=False)
        return {tuple(map(as_text, row)): place for place, row in enumerate(rows)}

    def describe(self) -> list[str]:
        return [f"    varies by {self.name}: {self.shape[0]:,} levels"]

    def doubts(self, used: np.ndarray) -> list[str]:
        levels = self.design.statistics.unique(self.index[serving(used, self.index.shape)])
        if len(levels) != 1:
            return []
        return [
            f"{self.parameter}: `{self.name}` has one level, {self.level_names[levels[0]]}, in "
            f"the records used to estimate it, so {self} is constant, and the variation among "
            "groups cannot be estimated. Leave it out."
        ]

    @property
    def prior_names(self) -> list[str]:
        return [f"sd({self.name})", *([f"cor({self.name})"] if self.pairs else [])]

    def describe_priors(self) -> list[str]:
        lines = [f"    prior of sd({self.name}): {self.sd_prior.pieces[0].text}"]
        if isinstance(self.cor_prior, dist.LKJCholesky):
            shape = float(self.cor_prior.concentration)
            lines.append(f"    prior of cor({self.name}): LKJ({shape:g})")
        return lines


def as_labels(variable: Covariate, statistics: Statistics = IN_MEMORY) -> Covariate:
    """A variable as a factor, since the numbers that name a group are only labels."""
    if variable.levels is not None:
        return variable
    values = variable.values
    levels = statistics.unique(values[~np.isnan(values)])
    labels = tuple(int(level) if level % 1 == 0 else level for level in levels.tolist())
    return Covariate(np.where(np.isnan(values), np.nan, levels.searchsorted(values)), labels)


def _levels(
    group: Variables, used: np.ndarray, statistics: Statistics
) -> tuple[pd.DataFrame, np.ndarray]:
    """The sorted combinations in the used cells, or in all rows if each row has only one."""
    factors = {name: as_labels(variable, statistics) for name, variable in group.items()}
    codes = np.stack(np.broadcast_arrays(*(factor.values for factor in factors.values())), -1)
    shape, table = codes.shape[:-1], codes.reshape(-1, len(factors))
    counts = serving(used, shape).ravel() | (codes[0].size == len(factors))
    kept = statistics.unique(table[counts & ~np.isnan(table).any(1)])
    index = np.minimum(distinct_rows([np.concatenate([kept, table])])[1][len(kept) :], len(kept))
    columns = zip(factors.items(), kept.astype(int).T, strict=True)
    levels = pd.DataFrame({name: [f.levels[i] for i in at] for (name, f), at in columns})  # type: ignore[index]
    return levels, index.reshape(shape).astype(np.int32)


def _cholesky(free: np.ndarray, size: int) -> np.ndarray:
    """The Cholesky factor of correlations, from the inverse tanh of the partial correlations."""
    partial = np.zeros((*free.shape[:-1], size, size), free.dtype) + np.eye(size)
    partial[..., *np.tril_indices(size, -1)] = np.tanh(free)
    kept = np.ones_like(partial)
    kept[..., *np.tril_indices(size, -1)] = 1 / np.cosh(free)
    partial[..., 1:] *= np.cumprod(kept, -1)[..., :-1]
    return partial
