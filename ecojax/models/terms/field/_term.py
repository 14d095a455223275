"""The term gp(x, y) of a formula, on its data."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array
from scipy import sparse

from ecojax.data._covariate import Shape
from ecojax.data._records import Records
from ecojax.data.spatial._coordinates import look_like_degrees
from ecojax.formulas import Spatial
from ecojax.formulas._cells import collapse, serving
from ecojax.inference.compile._host import complex_step
from ecojax.inference.density._markov import MarkovField
from ecojax.kernels._field import AT_RANGE, Neighborhoods, Table
from ecojax.models._options import ByPart
from ecojax.models.terms._grid import Variables
from ecojax.models.terms._latent import LatentTerm
from ecojax.models.terms._noncentring import Noncentring
from ecojax.models.terms._term_rows import TermRows
from ecojax.models.terms.field import _scales
from ecojax.models.terms.field._kriging import Kriging
from ecojax.models.terms.field._locations import Locations
from ecojax.models.terms.field._process import Process
from ecojax.models.terms.field._scales import Scale

_NEIGHBORS = 15
# The most that the locations times the square of their neighbours may come to.
_MOST_ENTRIES = 10**8
# A place in new data is one of the fit's if it is within this share of their extent.
_SAME = 1e-9
# With a smaller standard deviation the range means nothing, and the fit says so already.
_NO_FIELD = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(LatentTerm):
    """A Matérn field of mean 0. Its levels are the distinct locations, in the order of the data."""

    term: Spatial
    locations: Locations
    sd: Scale
    range: Scale

    @classmethod
    def of(
        cls,
        parameter: str,
        term: Spatial,
        earlier: Sequence[LatentTerm],
        variables: Variables,
        used: np.ndarray,
        data: Records,
        priors: ByPart,
    ) -> Self:
        """The term on the `used` cells, and on all rows if each row has only one location."""
        if data._processes > 1 or jax.distributed.is_initialized():
            raise ValueError(
                f"{parameter}: {term} links the rows, so they cannot be spread over processes."
            )
        design = term.formula.bind(variables, used, data._counts, data._statistics)
        cells = np.stack(np.broadcast_arrays(*design.numbers(variables, used, term)), -1)
        shape, table = cells.shape[:-1], cells.reshape(-1, 2) + 0.0
        counts = serving(used, shape).ravel() | (cells[0].size == 2)
        keys = pd.Index(table[:, 0] + 1j * table[:, 1])
        found = keys[counts & ~np.isnan(table).any(1)].unique()
        if len(found) < 3:
            raise ValueError(
                f"{parameter}: {term} needs at least 3 different locations, but the records have "
                f"{len(found)}."
            )
        size = min(term.neighbors or _NEIGHBORS, len(found))
        if len(found) * size**2 > _MOST_ENTRIES:
            raise ValueError(
                f"{parameter}: {term} has too many neighbours for {len(found):,} locations. Give "
                f"neighbors = {int((_MOST_ENTRIES / len(found)) ** 0.5)} or fewer."
            )
        points = np.c_[found.to_numpy().real, found.to_numpy().imag]
        locations, at_range = Locations(points, size, term.smoothness), AT_RANGE[term.smoothness]
        return cls(
            parameter=parameter,
            site=f"{parameter}_gp",
            sd_site=f"{parameter}_gp_sd",
            design=design,
            index=(found.get_indexer(keys) % (len(found) + 1)).reshape(shape).astype(np.int32),
            term=term,
            locations=locations,
            sd=_scales.of_sd(parameter, priors),
            range=_scales.of_range(
                parameter, priors, at_range, locations.spacing, locations.extent
            ),
        )

    # What it is.

    def __str__(self) -> str:
        return str(self.term)

    @property
    def range_site(self) -> str:
        return f"{self.site}_range"

    @property
    def group(self) -> tuple[str, ...]:
        return self.term.formula.variables

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(atom.label for atom in self.term.formula._atoms)

    @property
    def name(self) -> str:
        return f"gp({', '.join(self.coordinate_names)})"

    @property
    def columns(self) -> tuple[str, ...]:
        return ("Intercept",)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.locations.points), 1

    @cached_property
    def level_names(self) -> list[Any]:
        return [f"{x:.15g}, {y:.15g}" for x, y in self.locations.points.tolist()]

    def labels(self, site: str) -> list[str] | None:
        if site == self.site:
            return [f"{self.parameter}: gp[{at}]" for at in self.level_names]
        name = {self.sd_site: "sd", self.range_site: "range"}.get(site)
        return None if name is None else [f"{self.parameter}: {name}(gp)"]

    def components(self) -> dict[str, tuple[str, Sequence[str]]]:
        return {self.sd_site: ("sd", self.columns), self.range_site: ("range", self.columns)}

    def variances(self) -> tuple[dict[Hashable, str], set[frozenset[Hashable]]]:
        key = "gp", frozenset(self.coordinate_names), self.locations.size, self.term.smoothness
        return {key: f"{self.parameter}: sd(gp)"}, set()

    def describe(self) -> list[str]:
        smoothness, count = self.term.smoothness, self.shape[0]
        kind = "exponential" if smoothness == 0.5 else f"Matérn {smoothness:g}"
        size = min(self.locations.size, count - 1)
        return [f"    {kind} field: {count:,} locations, each with up to {size} neighbours"]

    def doubts(self, used: np.ndarray) -> list[str]:
        points, names = self.locations.points, self.coordinate_names
        # A small plot in kilometres can look like degrees too, so the signs must be strong.
        named = look_like_degrees([0], [0], names)
        remote = np.abs(points).max() > 20 * self.locations.extent
        if not ((named or remote) and look_like_degrees(points[:, 0], points[:, 1], names)):
            return []
        return [
            f"{self.parameter}: the coordinates of {self} look like degrees. One of longitude is "
            "shorter than one of latitude, so the field is stretched. Project them to metres."
        ]

    def estimate_doubts(self, values: Mapping[str, np.ndarray]) -> list[str]:
        sd, reach = (float(values[site]) for site in (self.sd_site, self.range_site))
        start = f"{self.parameter}: the range of {self.name}, {reach:.3g}, is"
        if sd < _NO_FIELD:
            return []
        if reach < self.locations.spacing:
            return [
                f"{start} below the usual distance between locations, "
                f"{self.locations.spacing:.3g}. So the field is only noise from place to place, "
                "which says nothing of new places, and which 0/1 records can hardly estimate. "
                "Compare the model without it, or use fit_nuts with a prior on range(gp)."
            ]
        if reach > 2 * self.locations.extent:
            return [
                f"{start} far above the extent of the locations, {self.locations.extent:.3g}. So "
                "the field is a trend, and the data cannot tell its range from its standard "
                "deviation, or its level from the intercept. Try the coordinates as covariates."
            ]
        return []

    @property
    def prior_names(self) -> list[str]:
        return _scales.PRIOR_NAMES

    def describe_priors(self) -> list[str]:
        return [self.sd.describe(), self.range.describe()]

    # How it is sampled.

    def sites(self) -> dict[str, tuple[Shape, int]]:
        scales: dict[str, tuple[Shape, int]] = dict.fromkeys(
            [self.sd_site, self.range_site], ((), 1)
        )
        return scales | {self.site: (self.shape, self.shape[0])}

    @property
    def key(self) -> Hashable:
        return "gp", self.site, self.term.smoothness, self.noncentring is None

    def coordinates(self) -> dict[str, np.ndarray]:
        limits = np.r_[self.sd.finite_limits, self.range.finite_limits]
        return {"limits": limits, "neighbors": np.sort(self.locations.graph.neighbors).sum(1)}

    def tables(self) -> dict[str, Any]:
        sampled, locations = self.noncentring is not None, self.locations
        prior = self.range.prior
        return {
            "limits": [self.sd.finite_limits, self.range.finite_limits],
            # A default prior depends on the locations, which must not be compiled in.
            "prior": np.array([prior.loc, prior.scale], float) if self.range.is_default else None,
            "extent": np.array([locations.extent]),
            "graph": list(locations.graph),
            "table": list(locations.table) if sampled else None,
            "noncentring": self.noncentring and list(self.noncentring),
        }

    def sample(self, beta: Array, tables: dict[str, Any]) -> Array:
        default = (
            None if tables["prior"] is None else numpyro.distributions.LogNormal(*tables["prior"])
        )
        sd = numpyro.sample(self.sd_site, self.sd.distribution(tables["limits"][0]))
        reach = numpyro.sample(
            self.range_site, self.range.distribution(tables["limits"][1], default)
        )
        table = tables["table"] and Table(*tables["table"])
        parabola = tables["noncentring"] and Noncentring(*tables["noncentring"]).at(beta)
        log_range, graph = jnp.log(reach / tables["extent"][0]), Neighborhoods(*tables["graph"])
        process = Process(sd, log_range, self.term.smoothness, graph, table, parabola)
        return numpyro.sample(self.site, process)  # type: ignore[no-any-return]

    @property
    def is_elementary(self) -> bool:
        return self.noncentring is None

    def values_at(
        self, beta: np.ndarray, coordinates: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        sd = self.sd.at(coordinates[self.sd_site])
        return {
            self.sd_site: sd[..., 0],
            self.range_site: self.range.at(coordinates[self.range_site][..., 0]),
            self.site: (sd * coordinates[self.site])[..., None],
        }

    def start_coordinates(self) -> dict[str, np.ndarray]:
        return {}

    def whitening(self, values: Mapping[str, np.ndarray]) -> sparse.csr_array:
        locations, count = self.locations, self.shape[0]
        root = locations.root(np.log(values[self.range_site] / locations.extent))[0]
        rows = np.arange(count).repeat(root.shape[1])
        entries = root.ravel() / values[self.sd_site], (rows, locations.columns.ravel())
        return sparse.csr_array(entries, (count, count))

    @cached_property
    def markov_field(self) -> MarkovField:
        locations = self.locations

        def log_range(coordinate: Any) -> Any:
            return np.log(self.range.at(coordinate) / locations.extent)

        def root(coordinate: float) -> tuple[np.ndarray, np.ndarray]:
            assert self.noncentring is None
            entries, slopes = locations.root(log_range(coordinate))
            return entries, slopes * complex_step(log_range, coordinate, 1.0)

        return MarkovField(self.site, self.range_site, locations.places, locations.columns, root)

    # How it enters a predictor, and predicts.

    @property
    def values(self) -> None:
        return None

    @property
    def predicts_from(self) -> list[str]:
        return list(self.sites())

    def _places(self, variables: Variables, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's scaled place and its level. A cell that is not `used` gets the first."""
        locations = self.locations
        cells = np.stack(np.broadcast_arrays(*self.design.numbers(variables, used, self.term)), -1)
        needed = collapse(used, cells.shape[:-1])[..., None]
        places = locations.scaled(np.where(needed, cells, locations.points[0]))
        near = locations.nearest(places, 4)
        gaps = np.linalg.norm(locations.places[near] - places[..., None, :], axis=-1)
        nearest = np.take_along_axis(near, gaps.argmin(-1)[..., None], -1)[..., 0]
        return places, np.where(gaps.min(-1) <= _SAME, nearest, self.shape[0]).astype(np.int32)

    def evaluate(self, variables: Variables, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = self._places(variables, used)[1]
        if (index == self.shape[0]).any():
            raise ValueError(f"{self.parameter}: {self} has a value only at the data's locations.")
        return index, np.ones((*index.shape, 1))

    def rows(self, variables: Variables, used: np.ndarray) -> TermRows:
        (places, index), locations = self._places(variables, used), self.locations
        if (known := index < self.shape[0]).all():
            return super().rows(variables, used)
        near = locations.nearest(places, locations.size)
        offsets = (locations.places[near] - places[..., None, :]) * locations.extent
        near[..., 0] = np.where(known, index, near[..., 0])
        sites = self.site, self.sd_site, self.range_site
        return Kriging(near, offsets, known, *sites, self.term.smoothness)
