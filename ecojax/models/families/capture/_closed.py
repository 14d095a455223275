"""The size of a closed population: the models of Otis et al. (1978), and Huggins's form of them.

Each row's likelihood is the chance of its history given that the animal was caught, which is all
of Huggins's. The chance of the number caught, which belongs to no row, makes it the full one.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import logit

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.distributions.base._checks import is_concrete
from ecojax.distributions.capture._closed_capture import ClosedCapture, ClosedMixture
from ecojax.kernels.markov._tables import product
from ecojax.models._family import LinkValues, require
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._prediction import Prediction
from ecojax.models._quantities import (
    DerivedQuantity,
    Moments,
    Scale,
    SiteEstimand,
    TotalEstimand,
)
from ecojax.models.families.capture import _totals
from ecojax.models.families.capture._base import Arrays
from ecojax.models.families.capture._ever_caught import EverCaughtFamily, refuse_animal_effects
from ecojax.models.families.capture._never_seen import NeverSeenFamily, checked_by
from ecojax.models.families.capture._state_augmentation import (
    StateAugmentation,
    class_means,
    classes_are_fixed,
    label_switching,
    mixture_options,
    variables_used,
)
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor
from ecojax.models.terms._priors import is_bounded

# Classes whose mean logits differ by less than this are in order either way.
_ALIKE = 0.01
# From this many animals never seen, Stirling's series is exact to rounding.
_MANY = 1000


class _Closed(EverCaughtFamily):
    """Detection has an axis of classes, and then one of `seen_before`."""

    name = "closed"
    title = "Closed-population"
    reserved = ("time", "Time", "seen_before", "mixture")

    def __init__(self, data: Captures, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.mixtures: int = settings.get("mixtures", 1)
        self.augmentation = StateAugmentation(("present",), self.mixtures, seen=True, marked=True)
        self.fieldwork = data._statistics.any(~np.isnan(data._y), axis=0)
        classes = tuple(f"class {k + 1}" for k in range(self.mixtures))
        self.states = classes if self.mixtures > 1 else ("present",)
        self.layout = "closed", self.mixtures
        #: Where each animal could be caught. Its chance of any capture does not end with a loss.
        self.looked = ~np.isnan(data._y) | (self.after_end() & self.fieldwork)

    @property
    def form(self) -> Hashable:
        return self.mixtures, len(self.labels)

    def shows_state(self, y: np.ndarray) -> None:
        return None

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        size, kept = self.mixtures, self.looked & ~np.isnan(y).all(1, keepdims=True)
        classes = {"mixture": Covariate(np.arange(size), tuple(range(1, size + 1)))}
        cells = classes | {"seen_before": Covariate(np.arange(2)[None])}
        possible = (self.fieldwork.cumsum() > 1)[:, None, None] | (np.arange(2) == 0)
        blank = np.where(kept, 0, np.nan)
        grids = {"detection": self.grid(blank, "occasion", cells, rank=2, possible=possible)}
        if size > 1:
            choice = Choice(("mixture",), np.arange(size) == size - 1)
            grids["membership"] = self.grid(y, "marking", classes, rank=1, choice=choice)
        return grids

    def design(self) -> dict[str, np.ndarray]:
        looked = self.looked[:1] if (self.looked == self.looked[0]).all() else self.looked
        return {"first": self.first, "looked": looked}

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> ClosedCapture:
        xp: ModuleType = np if is_concrete(y, design["looked"]) else jnp
        y = xp.asarray(y)
        ended = (~xp.isnan(y))[:, ::-1].cumsum(1)[:, ::-1] == 0
        lost = ended & (xp.asarray(design["looked"]) > 0) & (y > 0).any(1, keepdims=True)
        detection, mixed = links["detection"], self.mixtures > 1
        return (ClosedMixture if mixed else ClosedCapture).from_logits(
            detection[..., 0],
            recapture=detection[..., -1],
            membership=links["membership"][:, 0] if mixed else None,
            num_occasions=y.shape[1],
            surveyed=~xp.isnan(y) | lost,
            validate_args=False,
        )

    def _shares(self, links: Arrays) -> Array:
        """Those of the classes, shaped (rows, classes)."""
        return jax.nn.softmax(links["membership"][:, 0]) if self.mixtures > 1 else jnp.ones((1, 1))

    def _chances(self, links: Arrays, looked: Array) -> tuple[Array, Array]:
        """For each row, the chances of some capture and of none, each to full precision."""
        logits = jnp.where(looked[..., None] > 0, links["detection"][..., 0], -jnp.inf)
        logs, shares = jax.nn.log_sigmoid(-logits).sum(1), self._shares(links)
        return (shares * -jnp.expm1(logs)).sum(1), (shares * jnp.exp(logs)).sum(1)

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """Detection starts at the rate of recapture, with the classes apart and in order."""
        data = self.data
        later = ((data._y > 0).cumsum(1) - (data._y > 0) > 0) & ~np.isnan(data._y)
        tally = [data._counts @ cells.sum(1) for cells in (later & (data._y > 0), later)]
        caught, chances = data._statistics.sum([tally], axis=0)
        apart = np.linspace(1, -1, self.mixtures)

        def start(cells: Mapping[str, Covariate]) -> np.ndarray:
            shift = apart[cells["mixture"].values.astype(int)] if "mixture" in cells else 0
            return logit((caught + 1) / (chances + 2)) + shift

        return super().starts(predictors) | {"detection": start}

    def label_switching(
        self, predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]
    ) -> list[str]:
        return label_switching(predictors, draws)

    def doubts(
        self, predictors: Mapping[str, Predictor], values: Mapping[str, np.ndarray], *, draws: bool
    ) -> list[str]:
        detection, texts = predictors["detection"], []
        if self._last_capture_is_free(detection):
            texts.append(
                "Abundance is confounded with the chance of a first capture on the last occasion, "
                "which `detection` ties to no other (the general model Mtb). These data cannot "
                "estimate it, so do not report it. Let time and behaviour add, as in "
                "'~time + seen_before', or give the last occasions one value."
            )
        if not draws and _out_of_order(predictors, values):
            texts.append(
                "The classes of the mixture are not in their usual order, the most catchable "
                "first. That leaves abundance as it is, but read their names from "
                "predict('detection')."
            )
        return texts

    def _last_capture_is_free(self, detection: Predictor) -> bool:
        """Whether the last first captures have a coefficient that no other cell informs."""
        if "seen_before" not in detection.variables or not detection.columns:
            return False
        typical = detection.among(lambda _: False)
        variables = {name: detection.grid.design[name]() for name in ("time", "seen_before")}
        cells = Prediction.at(replace(typical, variables=variables | typical.variables), None)
        time, before = (cells.variables[name].values for name in ("time", "seen_before"))
        parts = (
            rows.matrix[:, 0] * (1 if rows.fixed_at is None else np.isnan(rows.fixed_at))
            for rows in cells.parts(10_000)
        )
        matrix = np.concatenate(list(parts)) @ detection.basis
        others = (time < time[matrix.any(1)].max()) | (before > 0)
        return bool(np.linalg.matrix_rank(matrix) > np.linalg.matrix_rank(matrix * others[:, None]))


class _Huggins(_Closed):
    """Abundance is no parameter, and is Horvitz and Thompson's estimate."""

    variant = "Huggins's likelihood"

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {"abundance": DerivedQuantity(self._abundance, reported=True, checked=True)}

    def _abundance(self, model: ReadyModel, by: str | None = None) -> TotalEstimand:
        groups, counts = _totals.caught_groups(model, "abundance", by), self.data._counts
        caught = np.ones((len(counts), 1), bool)

        def totals(values: Mapping[str, Array], members: np.ndarray, serial: bool) -> Moments:
            links = model._links_at(values)[0]
            chance = self._chances(links, jnp.asarray(self.looked.copy()))[0][:, None, None]
            return _totals.horvitz_thompson(
                members * counts,
                caught,
                ~caught,
                jnp.ones((1, 1, 1)),
                chance,
                np.ones((1, 1)),
                None,
            )

        scale = Scale(groups.members @ counts)
        return TotalEstimand(groups.table_index(None), scale, groups, totals, lambda sums: sums)


class _Full(_Closed, NeverSeenFamily):
    """Each group has a number never seen."""

    deterministic_sites = ("abundance",)
    conditional = "likelihood='huggins'"
    takes_covariates = "it with likelihood='huggins'"

    def comparable(self) -> dict[str, object]:
        return {"likelihood": "full"}

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        return self.never_seen_grid(y) | super().grids(y)

    def global_log_prob(self, links: LinkValues, **arrays: Array) -> Array:
        """For each group, N! / (N - n)! times the chances that n were caught and the rest not."""
        seen, unseen = arrays["seen"], jnp.exp(links["never_seen"])
        caught, missed = self._chances(links, arrays["looked"])
        rare, least = caught < 0.5, float(jnp.finfo(missed.dtype).tiny) ** 0.25
        log = jnp.where(rare, jnp.log1p(-jnp.where(rare, caught, 0)), jnp.log(missed + least))
        return _log_arrangements(seen, unseen) + seen * jnp.log(caught) + unseen * log

    def population_tables(self, links: LinkValues, **arrays: Array) -> dict[str, Array]:
        """Those of an open population, which all enter before the first occasion and stay."""
        augmentation, codes = self.augmentation, self.augmentation.codes
        detection = links["detection"]
        detection = jnp.broadcast_to(detection, (*detection.shape[:2], self.mixtures, 2))
        by_state = detection[..., codes["mixture"], codes["marked"]]
        catches = augmentation.catches(by_state, arrays["looked"])
        new = augmentation.membership(links) * augmentation.having(marked=0)
        enters = jnp.pad(
            product(new[:, None], catches[:, 0]), ((0, 0), (0, len(self.labels) - 1), (0, 0))
        )
        unseen = jnp.broadcast_to(jnp.exp(links["never_seen"]), arrays["seen"].shape)
        return {"unseen": unseen, "enters": enters, "alive": catches[:, 1:]}

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {"abundance": DerivedQuantity(self._abundance, reported=True, checked=True)}

    def _abundance(self, model: ReadyModel, by: str | None = None) -> SiteEstimand:
        """Of all the groups together, or for each value of `by`."""
        if self.data._processes > 1:
            raise ValueError("`abundance` needs all the rows in one process.")
        groups = self.groups
        members = np.ones((1, len(groups.first_rows))) if by is None else groups.members(by)

        def function(values: Mapping[str, Array]) -> Array:
            link = model._links_at(values)[0]["never_seen"]
            return members @ (groups.seen + jnp.exp(link[groups.first_rows * (len(link) > 1)]))

        index = pd.RangeIndex(1) if by is None else groups.index(None, by)
        real = self._lost is None
        scale = Scale(members @ groups.seen if real else 0)
        return SiteEstimand(index, scale, function, profiled=real)


def _out_of_order(predictors: Mapping[str, Predictor], values: Mapping[str, np.ndarray]) -> bool:
    """Whether a class is more catchable than an earlier one, though the user has not named them."""
    detection = predictors["detection"]
    named = classes_are_fixed(predictors) or any(
        is_bounded(b.prior) for b in detection.prior_blocks
    )
    if named or "mixture" not in detection.formula.variables or not detection.columns:
        return False
    return bool((np.diff(class_means(detection) @ values[detection.site]) > _ALIKE).any())


def _log_arrangements(seen: Array, unseen: Array) -> Array:
    """log((seen + unseen)! / unseen!), without the difference of two huge numbers."""
    many = unseen > _MANY
    few, large = jnp.where(many, 0, unseen), jnp.where(many, unseen, _MANY)
    series = (large + 0.5) * jnp.log1p(seen / large) + seen * (jnp.log(large + seen) - 1)
    series += (1 / (large + seen) - 1 / large) / 12
    return jnp.where(many, series, gammaln(seen + few + 1) - gammaln(few + 1))


def closed(
    data: Captures,
    *,
    detection: str = "~1",
    likelihood: Literal["full", "huggins"] = "full",
    by: str | Sequence[str] | None = None,
    mixtures: int | None = None,
    membership: str | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""The size of a closed population, from captures (M0, Mt, Mb, Mh and their combinations).

    With n of N animals caught, whose histories :math:`y_i` follow `ej.ClosedCapture`, and
    :math:`p^*` the chance of any capture, the full likelihood and Huggins's are

    .. math::
        L = \frac{N!}{(N - n)!} (1 - p^*)^{N - n} \prod_{i=1}^n P(y_i), \qquad
        L = \prod_{i=1}^n \frac{P(y_i)}{p_i^*}.

    Parameters
    ----------
    data : Captures
        Histories with one state, of every animal that was caught.
    detection : str
        The formula of :math:`\mathrm{logit}\,p`. "~1" is M0, "~time" Mt, "~seen_before" Mb, and
        "~mixture" Mh. Their sums are the combinations.
    likelihood : {"full", "huggins"}
        The full one has N as a parameter, with a profile interval. Huggins's takes any covariate
        of the animals, and estimates N as :math:`\sum_i 1 / p_i^*`.
    by : str or list of str, optional
        For the full likelihood, covariates that make groups even if no formula uses them. Only
        fits with the same groups can be compared.
    mixtures : int, optional
        The number of hidden classes, if `detection` uses `mixture`. The default is 2. Class 1 is
        the most catchable.
    membership : str, optional
        The formula of each class's share of the population, as log odds against the last class.
        With two classes, that is the logit of the share of class 1.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"detection": {"time[3]": 0}}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the animals that lack a covariate. Abundance needs them
        all.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`, whose result has `abundance()`. Its states are the
        classes.

    Notes
    -----
    `detection` can use the occasion, as `time` or `Time`, `mixture`, and `seen_before`, which is 1
    after an animal's first capture. In the full likelihood, each combination of the animals'
    covariates in the formulas is a group, with its own parameter `never_seen`, N - n, whose default
    prior is Normal(0, 5) on its log. The site `abundance` is N, over all groups.

    The model assumes that no animal arrives, leaves or dies, apart from losses on capture, that no
    mark is lost, and that `detection` holds for the animals never caught too. See
    `docs/families/closed.md`.

    References
    ----------
    Otis, Burnham, White and Anderson (1978), Wildlife Monographs 62, 3-135.

    Huggins (1989), Biometrika 76, 133-140.

    Pledger (2000), Biometrics 56, 434-442.

    Examples
    --------
    >>> import ecojax as ej
    >>> voles = ej.datasets.closed().data
    >>> ej.models.closed(voles, detection="~time + mixture").states
    ('class 1', 'class 2')
    """
    if likelihood not in ("full", "huggins"):
        raise ValueError(f"`likelihood` must be 'full' or 'huggins', not {likelihood!r}.")
    full = likelihood == "full"
    if by is not None and not full:
        raise ValueError("Huggins's likelihood has no groups. Give `by` to abundance() instead.")
    formulas: dict[str, Any] = {"detection": detection}
    used = variables_used(formulas, fixed, None, "never_seen")
    options = mixture_options(formulas, used, mixtures, membership)
    way_out = "Use `mixture` in `detection`, or a covariate with likelihood='huggins'."
    require(data, Captures, "closed", "read_captures")
    refuse_animal_effects("closed", data, formulas, way_out)
    if not full:
        family, options = _Huggins(data, **options), options | {"likelihood": likelihood}
        return ReadyModel._build(family, formulas, fixed, priors, missing, options)
    if by is not None:
        options["by"] = by = checked_by("closed", data, by)
    names = {*variables_used(formulas, fixed, None, "never_seen"), *(by or ())}
    counted = _Full(data, covariates=tuple(sorted(names - {*_Full.reserved})), **options)
    formulas["never_seen"] = "~0 + group" if counted.groups.names else None
    return ReadyModel._build(counted, formulas, fixed, priors, missing, options)
