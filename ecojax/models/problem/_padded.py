"""A small ready model with its formulas as padded arrays, so that they share compiled code.

This form serves whatever must run inside one compiled program: the sampler, Laplace's method,
simulation and the checks.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import nullcontext
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.compile._function import Padding
from ecojax.inference.density._data import Data
from ecojax.inference.rows._layout import Rows, power_of_two
from ecojax.kernels._precision import full_precision
from ecojax.models._family import Family
from ecojax.models._model import GLOBAL, Arrays, ReadyModel
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._term_by_term import RowProblem, rows_of
from ecojax.models.terms import _dense, _links
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._priors import Coefficients

_SITE = "(coefficients)"
# The least room for coefficients, and for the rows of the term that belongs to no row.
_MIN_WIDTH, _MIN_GROUPS = 32, 8
# With more numbers in the padded matrix, its products cost a sampler more than compiling does.
_MAX_MATRIX = 2**19


def padded(source: ModelProblem, ready: ReadyModel, arrays: Arrays) -> "PaddedProblem | None":
    """The problem with the rows in `arrays`, or None if its matrix would be too large.

    So it is where the rows share their links, on grids whose shapes follow the formulas.
    """
    if ready._family.whole_likelihood() is not None:
        return None
    count = len(arrays["rows"]["y"])
    size = sum(len(predictor.columns) for predictor in ready._predictors.values())
    width = max(power_of_two(size), _MIN_WIDTH)
    fixed = (_fixed_part(p, arrays["rows"]["cells"][p.name]) for p in ready._predictors.values())
    by_row = count * _dense.num_cells(ready._slots) * width <= _MAX_MATRIX
    if not by_row and any(len(array) > 1 for array in jax.tree.leaves(list(fixed))):
        return None
    return PaddedProblem(source, ready, arrays, width, by_row)


class PaddedProblem(RowProblem):
    """A ready model whose design matrix and priors are data, with room for `width` coefficients.

    Its point has all coefficients first, padded to `width`, and then the random terms' sites.
    Its matrix has all the rows if `by_row`, and otherwise the one row that they share.
    """

    def __init__(
        self, source: ModelProblem, ready: ReadyModel, arrays: Arrays, width: int, by_row: bool
    ) -> None:
        self._place(self._run, source.precision, source.placement)
        self.ready, self._arrays = ready, arrays
        self._width, self._by_row, self.random = width, by_row, source.random
        family = ready._family
        predictors = [p for p in ready._predictors.values() if p.prior is not None]
        prior = _dense.priors_of(predictors, width)
        #: Whether it has the model's priors. Otherwise it has none, and serves for the likelihood.
        self.has_priors = prior is not None
        self._prior = prior or _dense.flat_priors(predictors, width)
        unknown = any(cells["known"] is not None for cells in arrays["rows"]["cells"].values())
        self._unknowns = unknown and type(family).with_unknowns is not Family.with_unknowns
        terms = [effect.key for effect in ready._effects]
        form = type(family), family.form, ready._slots, tuple(terms), self._unknowns
        # The trace sees its arrays flat, so the key must say which there are.
        self.key = "padded", form, tuple(arrays["rows"]["design"]), arrays["counts"] is None

        slices, start = {_SITE: slice(0, width)}, width
        shapes: dict[str, tuple[int, ...]] = {_SITE: (width,)}
        places, taken = np.zeros(source.size, int), 0
        for name, part in source.slices.items():
            size = part.stop - part.start
            if name in source.columns:
                places[part], taken = taken + np.arange(size), taken + size
            else:
                slices[name], shapes[name] = slice(start, start + size), source.shapes[name]
                places[part], start = start + np.arange(size), start + size
        self.outline, self.padding = (slices, shapes), Padding(places, start)
        self._starts = np.cumsum([0, *(len(p.columns) for p in ready._predictors.values())])

    def _without_rows(self) -> tuple[Callable[..., object], Arrays, Hashable]:
        return self._coefficients, self._tables, self.key

    @cached_property
    def data(self) -> Data:  # type: ignore[override]
        rows, counts = self._dense_rows(self._arrays["rows"]), self._arrays["counts"]
        with self.context():
            return Data({"rows": rows, "counts": counts, "tables": self._tables})

    @cached_property
    def rows(self) -> Rows:
        pooled = self.ready._pooled
        arrays = {"rows": self._dense_rows(pooled["rows"]), "counts": pooled["counts"]}
        return rows_of(self, arrays, len(self.ready._y), standard=True)

    def distribution(self, values: Arrays, rows: Arrays, tables: Arrays) -> RecordDistribution:
        family = self.ready._family
        make = family.with_unknowns if self._unknowns else family.distribution
        return make(self._links(values, rows["cells"]), rows["y"], **rows["design"])

    def _run(self, rows: Arrays, counts: Array | None, tables: Arrays) -> None:
        """The NumPyro model, on padded arrays."""
        distribution = self.distribution(self._coefficients(tables), rows, tables)
        with nullcontext() if counts is None else numpyro.handlers.scale(scale=counts):
            numpyro.sample("y", distribution, obs=rows["y"])

    @full_precision()
    def _coefficients(self, tables: Arrays) -> dict[str, Array]:
        """The part of the model that has no rows: the priors and any global term."""
        table, basis, standardize = tables["prior"]
        prior = _dense.DensePrior(_dense.PriorTable(*table))
        places = (tuple(range(self._width)),)
        beta = numpyro.sample(_SITE, Coefficients(basis, standardize, (prior,), places))
        pairs = zip(self.ready._effects, tables["effects"], strict=True)
        values = {_SITE: beta, **{effect.site: effect.sample(beta, own) for effect, own in pairs}}
        if GLOBAL in tables:
            family, rows = self.ready._family, tables[GLOBAL]
            terms = family.global_log_prob(self._links(values, rows["cells"]), **rows["design"])
            numpyro.factor(family.global_site, jnp.where(rows["counts"] > 0, terms, 0).sum())
        return values

    @full_precision()
    def _links(self, values: Mapping[str, Array], cells: Arrays) -> dict[str, Array]:
        """Each parameter on its link scale, from the dense matrix and the latent terms."""
        matrix, offset = (jnp.moveaxis(cells[name], 0, -1) for name in ("matrix", "offset"))
        effects = {}
        for name, own in cells["effects"].items():
            predictor = self.ready._predictors[name]
            slopes = [_links.with_blank_level(values[e.site], jnp) for e in predictor.effects]
            rank = len(predictor.grid.shape)
            effects[name] = _links.linear_predictor(slopes, own | {"offset": None}, rank)
        predictors = jnp.tensordot(values[_SITE], matrix, 1) + offset
        return _dense.links(predictors, cells["fixed_at"], self.ready._slots, effects)

    @cached_property
    def _tables(self) -> Arrays:
        """The arrays that have no rows, padded to the room for coefficients."""
        ready, (table, *matrices), effects = self.ready, self._prior, []
        for predictor, start in zip(ready._predictors.values(), self._starts, strict=False):
            for effect in predictor.effects:
                effects.append(own := effect.tables())
                if effect.noncentring is not None:
                    cross = effect.noncentring.cross
                    places = start + np.arange(cross.shape[-1])
                    own["noncentring"][-1] = Padding(places, self._width).pad(cross)
        tables = {"prior": [list(table), *matrices], "effects": effects}
        if (groups := ready._family.global_rows()) is not None:
            count, rows = len(groups[0]), ready._tables()[GLOBAL]
            order = np.arange(max(power_of_two(count), _MIN_GROUPS))
            rows = {"cells": self._dense_cells(rows["cells"], count), "design": rows["design"]}
            rows = jax.tree.map(lambda array: array[order % len(array)], rows)
            tables[GLOBAL] = rows | {"counts": (order < count).astype(float)}
        return tables

    def _dense_rows(self, rows: Arrays) -> Arrays:
        count = len(rows["y"]) if self._by_row else 1
        return rows | {"cells": self._dense_cells(rows["cells"], count)}

    def _dense_cells(self, cells: Arrays, count: int) -> Arrays:
        """Every array has the rows first."""
        predictors, effects = self.ready._predictors, {}
        dense = _dense.design(predictors, self.ready._slots, cells, count, conditioned=False)
        for predictor in (predictor for predictor in predictors.values() if predictor.effects):
            own, last = cells[predictor.name], slice(-len(predictor.effects), None)
            free = _dense.free_cells(predictor, own)
            free = np.broadcast_to(free, (count, *predictor.grid.shape[1:]))[..., None]
            values = [free * (1.0 if one is None else one) for one in own["values"][last]]
            effects[predictor.name] = {"index": own["index"][last], "values": values}
        table = Padding(np.arange(dense.table.shape[1]), self._width).pad(dense.table)
        return {
            "matrix": np.ascontiguousarray(table[dense.index.T].swapaxes(1, 2)),
            "offset": dense.offset.T,
            "fixed_at": dense.fixed_at,
            "effects": effects,
        }


def _fixed_part(predictor: Predictor, cells: Arrays) -> Arrays:
    """A predictor's cells without those of its random terms."""
    count = len(cells["index"]) - len(predictor.effects)
    return cells | {name: cells[name][:count] for name in ("index", "values")}
