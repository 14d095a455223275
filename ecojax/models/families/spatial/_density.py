"""Density, abundance and the effective sampling area, from detectors.

Under the full likelihood they follow from the density surface. Under the conditional one, an animal
with the effective area a stands for a density of 1 / a (Horvitz and Thompson), and the number
caught is Poisson (Borchers and Efford 2008). A realized number counts the animals that were caught,
and predicts only the rest (Efford and Fewster 2013).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax._units import SQUARE_METRES
from ecojax.data._covariate import Covariate
from ecojax.data.spatial._mask import Mask
from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.rows._layout import power_of_two
from ecojax.kernels._precision import full_precision
from ecojax.models._model import ReadyModel
from ecojax.models._options import spelled, switch
from ecojax.models._prediction import Prediction, crossed_index
from ecojax.models._quantities import Groups, Moments, Scale, SiteEstimand, TotalEstimand
from ecojax.models.families.distance._transects import is_positive
from ecojax.models.families.spatial._base import DetectorFamily
from ecojax.models.families.spatial._regions import Region, region_of

Values = Mapping[str, Array]
# Animals are padded to a power of two from this, so that similar studies share compiled code.
_MIN_ROWS = 128


class _Sums(NamedTuple):
    """The totals of some animals, each by session and class."""

    #: The mean density over the mask, and the number in the region.
    density: Array
    realized: Array
    #: The ratio of these is the effective sampling area.
    area: Array
    weight: Array


def density(
    model: ReadyModel, by: object = None, area: object = None
) -> SiteEstimand | TotalEstimand:
    """The mean over the mask, per `area`."""
    census, own = _Census(model), cast(DetectorFamily, model._family).area_unit
    if area is None or (isinstance(area, str) and area in SQUARE_METRES):
        unit = str(area or own)
        factor = SQUARE_METRES[unit] / SQUARE_METRES[own]
    elif is_positive(area):
        factor = float(cast(float, area))
        unit = own if factor == 1 else f"{factor:,.10g} {own}"
    else:
        raise ValueError(
            f"`area` is what the density is given per: one of {', '.join(SQUARE_METRES)}, or a "
            f"number of {own}. It is {area!r}."
        )
    table = _Table.of(model, "density", by)
    columns = {"unit": np.full(len(table.index), f"per {unit}")}
    return _expected(census, table, factor / census.areas, columns)


def abundance(
    model: ReadyModel,
    by: object = None,
    area: object = None,
    region: object = None,
    polygon: object = None,
    realized: bool = False,
) -> SiteEstimand | TotalEstimand:
    """In the mask, in a region, or at the mask's mean density in an `area`."""
    family, regions = cast(DetectorFamily, model._family), None
    realized = switch("realized", realized)
    if region is not None or polygon is not None:
        needed = [name for name in _by_point(model) if name not in ("x", "y")]
        each = [region_of(region, polygon, mask, needed) for mask in family.mask_set.masks]
        regions = tuple(each[place] for place in family.mask_set.of_session)
    census, table = _Census(model, regions), _Table.of(model, "abundance", by)
    areas = census.areas
    if area is not None:
        if regions or realized or not is_positive(area):
            raise ValueError(
                f"`area` is a number of {family.area_unit} at the mask's mean density, and goes "
                "without `region`, `polygon` and `realized`, which need to know where it is. It is "
                f"{area!r}."
            )
        areas = np.full(len(areas), area, float)
    columns = {
        "number": np.full(len(table.index), "realized" if realized else "expected"),
        "area": table.by_session(areas),
        "unit": np.full(len(table.index), family.area_unit),
    }
    if not realized:
        return _expected(census, table, areas / census.areas, columns)
    least = table.caught(family) * table.by_session(census.is_covered)
    function = table.of_totals(lambda sums: table.flat(sums.realized))
    return TotalEstimand(
        table.index,
        Scale(least),
        table.groups,
        census.totals,
        function,
        columns=columns,
        scope=census.key,
    )


def effective_area(model: ReadyModel, by: object = None) -> SiteEstimand | TotalEstimand:
    """The mean, over the population, of the integral of an animal's chance of being caught."""
    census, table = _Census(model, realized=False), _Table.of(model, "effective_area", by)

    def function(sums: _Sums) -> Array:
        return table.flat(sums.area) / table.flat(sums.weight)

    columns = {"unit": np.full(len(table.index), census.family.area_unit)}
    return _of_sums(census, table, function, columns)


def _expected(
    census: "_Census", table: "_Table", factors: np.ndarray, columns: Mapping[str, np.ndarray]
) -> SiteEstimand | TotalEstimand:
    """The expected number in each session's region, times that session's factor."""
    if census.family.full:

        def function(values: Values) -> Array:
            return table.flat(census.expected(values) * factors[:, None])

        return SiteEstimand(table.index, Scale(), function, columns)

    def of_sums(sums: _Sums) -> Array:
        return table.flat(sums.density * (factors * census.areas)[:, None])

    return _of_sums(_Census(census.model, realized=False), table, of_sums, columns)


def _of_sums(
    census: "_Census",
    table: "_Table",
    function: Callable[[_Sums], Array],
    columns: Mapping[str, np.ndarray],
) -> SiteEstimand | TotalEstimand:
    """A function of each group's sums. In a replicate of the study, its catch is given."""
    own = table.of_totals(function)
    if census.family.copies is None:
        return TotalEstimand(
            table.index, Scale(), table.groups, census.totals, own, columns=columns
        )

    def of_values(values: Values) -> Array:
        return jax.vmap(own)(census.totals(values, table.groups.members, False).estimate).ravel()

    return SiteEstimand(table.index, Scale(), of_values, columns)


def density_at(model: ReadyModel, cells: list[Mask], sessions: list[int]) -> Prediction:
    """The parameter `density` at the points of each of the `sessions`, end to end."""
    predictor, by_point = model._predictors["density"], _by_point(model)
    sizes, variables = [len(mask) for mask in cells], {}
    for name, variable in predictor.variables.items():
        if name in ("x", "y"):
            parts = [Covariate(mask.points[:, "xy".index(name)]) for mask in cells]
        elif name in by_point:
            parts = [mask.covariates[str(spelled(name, mask.covariates))] for mask in cells]
        else:
            each = variable.values[0, :, 0]
            own = each[np.array(sessions) % len(each)]
            parts = [Covariate(own.repeat(sizes), variable.levels)]
        variables[name] = Covariate(np.concatenate([one.values for one in parts]), parts[0].levels)
    return Prediction(predictor, pd.RangeIndex(sum(sizes)), variables)


def _by_point(model: ReadyModel) -> list[str]:
    """The variables of density that are the mask's."""
    family = cast(DetectorFamily, model._family)
    known = ["x", "y", *family.masks[0].covariates]
    variables = model._predictors["density"].variables if family.full else ()
    return [name for name in variables if spelled(name, known) is not None]


class _Table(NamedTuple):
    """The rows of a table: by any covariate of the animals, by session, and perhaps by class."""

    index: pd.Index
    groups: Groups
    by_class: bool
    num_sessions: int

    @classmethod
    def of(cls, model: ReadyModel, name: str, by: object) -> "_Table":
        family, data = cast(DetectorFamily, model._family), model.data
        if np.isnan(model._y).all((1, 2)).any():
            raise ValueError(
                f"`{name}` needs every animal that was caught, but missing='drop' left some of "
                f"{data._source} out. Fill the gaps in the covariates, or make them `classes`."
            )
        sessions = family.session_index
        within = sessions if len(sessions) > 1 or by == "session" else None
        by_class = by is not None and by == family.class_name
        if by_class:
            classes = pd.Index(family.class_labels, name=family.class_name)
            within = classes if within is None else crossed_index(within, classes)
        if by_class or by in ("session", data._origin.keys.get("session")):
            by = None
        if by is not None and family.full:
            own = f" or {family.class_name!r}" if family.class_name else ""
            raise ValueError(
                f"Under the full likelihood `by` can be 'session'{own}, but not {by!r}. For a "
                "covariate of the animals, give it to the model as `classes`, or use "
                "likelihood='conditional'. For a habitat, give its points to abundance(region=...)."
            )
        groups = Groups.of(data, model._y, by, "animal")
        return cls(groups.table_index(within), groups, by_class, len(sessions))

    def by_session(self, values: np.ndarray) -> np.ndarray:
        """In each row, its session's value."""
        count = len(self.index) // self.groups.size // self.num_sessions
        return np.tile(np.repeat(values, count), self.groups.size)

    def flat(self, values: Array) -> Array:
        """Its rows, from an array whose last axes are the sessions and the classes."""
        return (values if self.by_class else values.sum(-1)).ravel()

    def of_totals(self, function: Callable[[_Sums], Array]) -> Callable[[Array], Array]:
        """That function, for a group's flat totals."""
        return lambda flat: function(
            _Sums(*flat.reshape(len(_Sums._fields), self.num_sessions, -1))
        )

    def caught(self, family: DetectorFamily) -> np.ndarray:
        """In each row, the animals that are known to belong to it."""
        count = len(family.class_labels) if self.by_class else 1
        found = np.zeros((self.groups.size, self.num_sessions, count + 1))
        classes = family.known * self.by_class
        np.add.at(found, (self.groups.codes, family.data._session, classes), 1)
        return found[..., :-1].ravel()


@dataclass(frozen=True, eq=False)
class _Census:
    """The animals of a model in each session's region, which by default is its mask."""

    model: ReadyModel
    regions: tuple[Region, ...] | None = None
    #: Whether its `totals` have the realized numbers.
    realized: bool = True

    @property
    def family(self) -> DetectorFamily:
        return cast(DetectorFamily, self.model._family)

    @cached_property
    def areas(self) -> np.ndarray:
        if self.regions is None:
            return np.asarray(self.family.area.sum(1))
        unit = self.family.data._metres**2 / SQUARE_METRES[self.family.area_unit]
        return np.array([one.shares.sum() * one.cells.spacing**2 * unit for one in self.regions])

    @cached_property
    def covered(self) -> np.ndarray:
        """By session and point of the mask, the share of its cell that is in the region."""
        shares = np.ones(self.family.area.shape)
        for session, region in enumerate(self.regions or ()):
            mask = self.family.masks[session]
            shares[session, : len(mask)] = region.covers(mask)
        return shares

    @property
    def is_covered(self) -> np.ndarray:
        """By session, whether the region holds the whole mask, and so every animal caught."""
        return np.asarray((self.covered == 1).all(1))

    @property
    def key(self) -> tuple[bytes, ...]:
        """Equal just for the same regions."""
        parts = [
            (one.shares, one.cells.points, *(v.values for v in one.cells.covariates.values()))
            for one in self.regions or ()
        ]
        return tuple(array.tobytes() for part in parts for array in part)

    def _links(self, values: Values) -> dict[str, Array]:
        """Those that all rows share."""
        cells = self.model._rows(self.model._y, unknowns=False)["cells"]
        return self.model._links(
            values, *jax.tree.map(jnp.array, ({"cells": cells}, self.model._tables()))
        )

    @cached_property
    def _order(self) -> np.ndarray:
        """The counted rows, and again for padding."""
        count = len(self.family.known)
        return np.resize(np.arange(count), max(power_of_two(count), _MIN_ROWS))

    def _padded(self, design: Mapping[str, np.ndarray]) -> dict[str, Array]:
        return {k: jnp.array(v[self._order] if len(v) > 1 else v) for k, v in design.items()}

    @full_precision()
    def expected(self, values: Values) -> Array:
        """Under the full likelihood, the expected number in the region by session and class."""
        links = self._links(values)
        shares = jax.nn.softmax(links["membership"][0]) if "membership" in links else 1
        if self.regions is None:
            return shares * (jnp.exp(links["density"][0]) * self.family.area).sum(1, keepdims=True)
        means = []
        for session, region in enumerate(self.regions):
            at = density_at(self.model, [region.cells], [session])
            logs = at.rows(np.arange(len(at.index))).on_link_scale(values)
            means.append(jnp.exp(logs) @ (region.shares / region.shares.sum()))
        return shares * (jnp.stack(means) * self.areas)[:, None]

    @full_precision()
    def totals(self, values: Values, members: np.ndarray, serial: bool) -> Moments:
        """The `_Sums`, end to end."""
        family, links, count = self.family, self._links(values), len(self.areas)
        by_row = members[:, None] * np.eye(count)[:, family.data._session]
        by_row = np.pad(by_row, ((0, 0), (0, 0), (0, len(self._order) - len(family.known))))
        each = jnp.stack(self._by_kind(values, links), 1)
        sums = jnp.einsum("gsr,rpc->gpsc", np.eye(count)[None] if family.full else by_row, each)
        parts, classes = each.shape[1:]
        within = jnp.zeros((len(members), count, parts, classes, parts, classes))
        if self.realized:
            inside = self._inside(links)
            sums = sums.at[:, 1].add(by_row @ inside)
            # Those missed are Poisson, and each animal caught is in one class and place or another.
            own = sums[:, 1, :, :, None] * jnp.eye(classes)
            own -= jnp.einsum("gsr,rc,rd->gscd", by_row, inside, inside)
            within = within.at[:, :, 1, :, 1].set(own)
        if not family.full:  # The number caught is Poisson too.
            random = each.at[:, 2:].set(0)
            within += jnp.einsum("gsr,rpc,rqd->gspcqd", by_row, random, random)
        covariance = jnp.einsum("gspcqd,st->gpscqtd", within, jnp.eye(count))
        sums = sums.reshape(len(members), -1)
        # A catch of none then has no standard error, in place of one of 0.
        return Moments(sums, covariance.reshape(*sums.shape, -1), jnp.zeros_like(sums))

    def _by_kind(self, values: Values, links: dict[str, Array]) -> _Sums:
        """What each of the family's `kinds` adds, apart from the animals that were caught."""
        family, design = self.family, self.family.kinds()
        session = design["session"] if family.full else design["session"][self._order]
        arrays = jax.tree.map(jnp.array, design) if family.full else self._padded(design)
        found = family.surfaces(links, **arrays)
        cells, chances = jnp.array(family.area)[session], -jnp.expm1(-found.exposure)
        areas, shares = (cells[:, None] * chances).sum(2), jnp.exp(found.log_shares)
        animals = jnp.exp(found.log_animals)
        if not family.full:
            copies = 1 if family.copies is None else family.copies[self._order, None]
            animals = copies * cells / (shares * areas).sum(1, keepdims=True)
        density = shares * (animals.sum(1) / cells.sum(1))[:, None]
        missed, weight = 0 * density, shares if family.full else density
        if self.realized:
            there = (animals * jnp.array(self.covered)[session])[:, None]
            expected = self.expected(values) if family.full else density * self.areas[session, None]
            missed = jnp.maximum(expected - shares * (there * chances).sum(2), 0)
        return _Sums(density, missed, weight * areas, weight)

    def _inside(self, links: dict[str, Array]) -> Array:
        """For each animal caught and each class, the chance that it is of that, in the region."""
        family, y = self.family, jnp.array(self.model._y[self._order])
        design, count = self._padded(family.design()), len(family.class_labels)
        with deferred_checks():
            chances = jnp.ones((len(y), 1))
            if count:
                of_class: Callable[..., Array] = family.distribution(links, y, **design).state_probs
                chances = of_class(y, by="mixture")
            if self.is_covered.all():
                return chances
            covered, within = jnp.array(self.covered)[family.data._session[self._order]], []
            for code in range(count or 1):
                own = design | {"known": jnp.full(len(y), code)} if count else design
                probs = jnp.nan_to_num(family.distribution(links, y, **own).state_probs(y))
                within.append((probs * covered).sum(1))
        return chances * jnp.stack(within, 1)
