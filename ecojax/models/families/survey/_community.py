"""Multi-species occupancy, with what is reported from it: each species' rates, and richness.

Each coefficient is a random effect of the species. Over several seasons the model is
autologistic: `retention` is added to the logit of occupancy where the species was present the
season before.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.data import Surveys
from ecojax.distributions import DynamicOccupancy, Occupancy
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._family import DerivedQuantity, LinkValues
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import spelled
from ecojax.models._quantities import COLUMNS, Estimates
from ecojax.models.families.survey._base import SurveyFamily
from ecojax.models.terms._grid import Grid
from ecojax.models.terms._random_effect import as_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RATES = ("colonization", "persistence", "occupancy", "detection")
_DRAWS = 1000


class _Community(SurveyFamily):
    """A row is one species at one site."""

    name = "community_occupancy"
    title = "Community occupancy"
    unit = "row"
    reserved = ("season", "visit")
    by_species = ("colonization", "retention", "occupancy", "detection")
    sums: ClassVar = {"persistence": ("colonization", "retention")}

    def __init__(self, data: Surveys) -> None:
        super().__init__(data)
        self.seasonal = data.seasons is not None  # type: ignore[misc]
        self.dynamic = len(data.seasons or ()) > 1

    def check(self) -> None:
        super().check()
        data = self.data
        column = spelled("species", data._variables)
        if column is None or data._variables[column].values[0].size > 1:
            raise ValueError(
                f"{data._source} has no column `species`, with one species a row. Name its column "
                "with read_surveys(..., species=)."
            )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        by_site = self.by_site(y, "logit")
        if not self.dynamic:
            return {"occupancy": by_site, "detection": self.by_visit(y)}
        change = self.by_transition(y, self.data.seasons or ())
        return {
            "colonization": change,
            "retention": replace(change, link="log", odds=True),
            "detection": self.by_visit(y),
            "initial": by_site,
        }

    def exchangeable(self, y: np.ndarray) -> np.ndarray:
        return np.sort(y, -1)

    def distribution(
        self, links: LinkValues, y: Array, **design: Array
    ) -> Occupancy | DynamicOccupancy:
        """The first transition leads from an unobserved year zero to the first season."""
        detection = links["detection"]
        if not self.seasonal:
            return Occupancy.from_logits(links["occupancy"], detection, like=y, validate_args=False)
        if not self.dynamic:
            initial, rates = links["occupancy"], [jnp.zeros(())] * 2
        else:
            rates = [links["colonization"] + links["retention"], links["colonization"]]
            initial = _after_year_zero(links["initial"], *(rate[:, 0] for rate in rates))
            rates = [rate[:, 1:] if rate.shape[1] > 1 else rate for rate in rates]
        stays, arrives = rates
        return DynamicOccupancy.from_logits(
            initial, stays, arrives, detection, like=y, validate_args=False
        )

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "by_species": DerivedQuantity(by_species, reported=True),
            "richness": DerivedQuantity(richness),
        }

    def figures(self) -> dict[str, Callable[..., "Figure"]]:
        return {"species": plot_species, "richness": plot_richness}

    def species(self) -> tuple[np.ndarray, list[object]]:
        return codes_of(self.data, "species")


def _after_year_zero(before: Array, persistence: Array, colonization: Array) -> Array:
    """The logit of occupancy one step after the unobserved year, from three logits."""
    occupied, empty = jax.nn.sigmoid(before), jax.nn.sigmoid(-before)
    yes, no = (
        occupied * jax.nn.sigmoid(sign * persistence) + empty * jax.nn.sigmoid(sign * colonization)
        for sign in (1, -1)
    )
    tiny = jnp.finfo(yes.dtype).tiny
    return jnp.log(jnp.maximum(yes, tiny)) - jnp.log(jnp.maximum(no, tiny))


def community_occupancy(
    data: Surveys,
    *,
    colonization: str | None = None,
    retention: str | None = None,
    initial: str | None = None,
    occupancy: str | None = None,
    detection: str = "~1",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """The multi-species, multi-season occupancy model of Maxwell Joseph.

    The data have a row for each site and species. A species occupies a site with the logit
    `colonization`, plus `retention` if it was there the season before. `initial` is its occupancy
    in the year before the first, by default "~0 + species". With a single season there are only
    `occupancy` and `detection`.

    Every other formula is "~1" by default, and each of its coefficients is normal among the
    species, with the sites `<parameter>_mean` and `<parameter>_sd`. `ReadyModel` describes the
    other options.
    """
    family = _Community(data)
    given = {"colonization": colonization, "retention": retention, "occupancy": occupancy}
    given |= {"detection": detection, "initial": initial}
    names = [name for name in given if name != "occupancy"]
    names = names if family.dynamic else ["occupancy", "detection"]
    if unused := [name for name in given if name not in names and given[name] is not None]:
        raise ValueError(
            f"{data._source} has {'several seasons' if family.dynamic else 'one season'}, so the "
            f"model has no `{unused[0]}`. Its parameters are {', '.join(names)}."
        )
    default = {"initial": "~0 + species"}
    formulas = {k: default.get(k, "~1") if given[k] is None else given[k] for k in names}
    return ReadyModel._build(family, formulas, fixed, priors, missing)


def by_species(model: ReadyModel, result: Estimates, level: float) -> pd.DataFrame:
    """Each species' probabilities, averaged over its sites, seasons and visits."""
    codes, species = codes_of(model.data, "species")
    names, weights = [name for name in _RATES if name in model._reported], {}
    for name in names:
        relevant = model._reported[name].grid.relevant
        cells = relevant * model.data._counts.reshape(-1, *(1,) * (relevant.ndim - 1))
        totals = np.bincount(codes, cells.reshape(len(cells), -1).sum(1), len(species))
        weights[name] = cells, np.where(totals > 0, totals, np.nan)

    def function(values: Mapping[str, Array]) -> Array:
        links, means = model._links_at(values)[0], []
        for name, (cells, totals) in weights.items():
            link = sum(links[part] for part in model._family.sums.get(name, [name]))
            # A rate that is the same in all of a row's cells is worked out once.
            constant = tuple(i for i in range(1, cells.ndim) if jnp.shape(link)[i] == 1)
            terms = jax.nn.sigmoid(link) * cells.sum(constant, keepdims=True)
            rows = terms.reshape(len(cells), -1).sum(1)
            means.append(jax.ops.segment_sum(rows, codes, len(species)) / totals)
        return jnp.concatenate(means)

    codes_of_rows = np.indices((len(names), len(species))).reshape(2, -1)
    index = pd.MultiIndex([names, species], codes_of_rows, names=["parameter", "species"])
    return result.derive(function, level=level).set_axis(index)


def richness(
    model: ReadyModel, result: Estimates, level: float, seed: int = 0, *, mean: bool = False
) -> pd.DataFrame:
    """The number of species present given the records, by site and season.

    With `mean`, it is averaged over the sites. The limits are quantiles over samples of the
    parameters and of the hidden states.
    """
    whole_number("seed", seed, 0)
    model._check_counts()
    rows, rng = model.data._expansion(), np.random.default_rng(seed)
    site, sites = _sites(model, rows)
    seasons = model.data.seasons
    width = len(seasons or [None])
    cell = (site[:, None] * width + np.arange(width)).ravel()

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.bincount(cell, np.ravel(values), len(sites) * width)
        return sums.reshape(-1, width).mean(0) if mean else sums

    # Given the parameters, species are independent, so their chances give the richness exactly.
    moments, totals = [], []
    for probs in result.sample_state_probs(_DRAWS, rng):
        chance = probs[..., 1].clip(0, 1)
        moments.append([total(chance), total(chance * (1 - chance)) / (len(sites) if mean else 1)])
        totals.append(total(rng.random(chance.shape) < chance))
    means, variances = np.swapaxes(moments, 0, 1)
    limits = np.quantile(totals, [0.5 - level / 2, 0.5 + level / 2], 0, method="inverted_cdf")
    limits = np.where(np.isnan(means[0]), np.nan, limits)
    columns = [means.mean(0), np.sqrt(means.var(0) + variances.mean(0)), *limits]
    table = pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))
    y = model._y[rows].reshape(len(cell), -1)
    seen, visited = (np.bincount(cell, x.any(1), len(sites) * width) for x in (y > 0, ~np.isnan(y)))
    observed = np.where(visited > 0, seen, np.nan)
    table["observed"] = pd.DataFrame(observed.reshape(-1, width)).mean() if mean else observed
    if mean:
        return table.set_axis(pd.Index(seasons or [""], name="season"))
    table["species"] = total(np.ones(len(cell)))
    if seasons is None:
        return table.set_axis(pd.Index(sites, name="site"))
    codes = np.indices((len(sites), width)).reshape(2, -1)
    return table.set_axis(pd.MultiIndex([sites, seasons], codes, names=["site", "season"]))


def plot_species(model: ReadyModel, result: Estimates, level: float, title: str) -> "Figure":
    from ecojax import plots  # matplotlib is slow to import.

    table = by_species(model, result, level)
    tables = {name: table.loc[name] for name in table.index.unique(0)}
    return plots.intervals(tables, label="probability", title=title)


def plot_richness(model: ReadyModel, result: Estimates, level: float, title: str) -> "Figure":
    from ecojax import plots

    means = richness(model, result, level, mean=True) if len(model.data.seasons or ()) > 1 else None
    return plots.richness(richness(model, result, level), means, title=f"Species richness. {title}")


def codes_of(data: Surveys, name: str) -> tuple[np.ndarray, list[object]]:
    """The code of each counted row, and the labels that occur, for the covariate `name`."""
    factor = as_labels(data._variables[spelled(name, data._variables)])
    values = np.broadcast_to(factor.values.reshape(len(factor.values), -1)[:, 0], len(data._y))
    if np.isnan(values).any():
        where = data._where(int(np.isnan(values).argmax()))
        raise ValueError(f"{data._source}, {where}: `{name}` is missing. Fill the gap.")
    used, codes = np.unique(values.astype(int), return_inverse=True)
    return codes, [(factor.levels or ())[i] for i in used]


def _sites(model: ReadyModel, rows: np.ndarray) -> tuple[np.ndarray, list[object]]:
    """The code of the site of each of the `rows`, and the labels of the sites."""
    data = model.data
    if data._numbers or spelled("site", data._variables) is None:
        raise ValueError(
            f"{data._source} has no column `site`, so its rows cannot be added up by site. Name "
            "its column with read_surveys(..., site=)."
        )
    (site, sites), species = codes_of(model.data, "site"), codes_of(model.data, "species")[0]
    twice = pd.DataFrame({"site": site[rows], "species": species[rows]}).duplicated().to_numpy()
    if twice.any():
        raise ValueError(
            f"{data._source}, {data._where(int(rows[twice.argmax()]))}: the site has that species "
            "twice. Richness needs one row for each site and species."
        )
    return site[rows], sites
