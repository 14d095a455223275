"""Pollock's robust design in Huggins's form, with Kendall's temporary emigration."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.inference.optimize._starts import whole_number
from ecojax.kernels.markov._tables import at, blocks, chances, given_arrival, product
from ecojax.models._family import DerivedQuantity
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models.families.capture import _state_augmentation, _totals
from ecojax.models.families.capture._base import (
    CLOCKS,
    Arrays,
    HMMFamily,
    HMMTables,
    When,
    over_intervals,
)
from ecojax.models.families.capture._state_augmentation import StateAugmentation
from ecojax.models.families.capture._totals import Total
from ecojax.models.terms._grid import Grid, Start
from ecojax.models.terms._predictor import Predictor


class _RobustDesign(HMMFamily):
    """The trait `marked` is a capture earlier in the same period."""

    name = "robust_design"
    title = "Robust design"
    reserved = (*CLOCKS, "visit", "seen_before", "away", "mixture")
    timing: Mapping[str, When] = {"survival": "interval", "emigration": "interval"}

    def __init__(self, data: Captures, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.closed = len(self.labels) == 1
        states = ("present",) if self.closed else ("present", "away")
        self.augmentation = StateAugmentation(
            states, settings.get("mixtures", 1), seen=True, marked=True
        )
        self.meaning, self.layout = self.augmentation.meaning(), self.augmentation
        self.states = ("dead or gone", *states)
        self.title = "Closed-population" if self.closed else self.title
        self._fieldwork = self.fieldwork()
        self._ends = np.flatnonzero(np.r_[self.intervals, 1])

    def clock(self) -> tuple[np.ndarray, np.ndarray, tuple[Any, ...]]:
        intervals, columns, labels = super().clock()
        source, periods = self.data._source, self.settings.get("periods")
        if periods is None and intervals.all():
            raise ValueError(
                f"robust_design needs to know the periods of {source}. Give their lengths, as in "
                "`periods=[2, 2, 4]`, or read it with `intervals` of 0 within each."
            )
        if periods is not None:
            equal = isinstance(periods, int)
            lengths = [len(labels) // periods] * periods if equal else periods
            if sum(lengths) != len(labels):
                raise ValueError(
                    f"{source} has {len(labels)} occasions, which `periods={periods}` does not "
                    "divide. Give the number of equal periods, or the length of each."
                )
            between = np.isin(columns[1:], np.cumsum(lengths))
            if not intervals.all() and not np.array_equal(intervals > 0, between):
                raise ValueError(
                    f"`periods={periods}` differs from the `intervals` of 0 in {source}. Give one."
                )
            intervals = intervals * between
        starts = np.flatnonzero(np.r_[1, intervals])
        numbered = labels == tuple(columns + 1)
        labels = labels[: len(starts)] if numbered else tuple(labels[start] for start in starts)
        return intervals, np.r_[0, np.cumsum(intervals > 0)], labels

    def start_of(self, y: np.ndarray) -> np.ndarray:
        return self.period.searchsorted(self.period[super().start_of(y)])

    def check(self) -> None:
        super().check()
        self.check_one_state()
        if len(self.labels) == len(self.period):
            raise ValueError(f"Each period of {self.data._source} has one occasion. Use cjs.")

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """A loss does not shorten its period, whose chance of any capture is needed."""
        augmentation, codes = self.augmentation, self.augmentation.codes
        ending = self.after_end() & (self.period == self.period[self.last, None]) & self._fieldwork
        y = np.where(ending & ~np.isnan(y).all(1, keepdims=True), 0, y)
        visit = np.arange(len(self.period)) - self.period.searchsorted(self.period)
        classes = {k: v for k, v in augmentation.variables().items() if k == "mixture"}
        visits = Covariate(visit[None, :, None], tuple(range(1, visit.max() + 2)))
        cells = classes | {"visit": visits, "seen_before": Covariate(codes["marked"])}
        possible = (codes["state"] == 0) & ((codes["marked"] == 0) | (visit[:, None] > 0))
        grids = {"detection": self.grid(y, "occasion", cells, rank=1, possible=possible)}
        if not self.closed:
            later = self.period[:-1, None] > self.period[self.first, None, None]
            options: Any = {"rank": 1, "timed": True, "possible": later | (codes["state"] == 0)}
            grid = self.grid(
                y, "interval", classes | {"away": Covariate(codes["state"])}, **options
            )
            grids |= {"survival": grid, "emigration": grid}
        return grids | augmentation.membership_grid(self, y)

    def design(self) -> dict[str, np.ndarray]:
        looked = ~np.isnan(self.data._y) | (self.after_end() & self._fieldwork)
        looked = looked[:1] if (looked == looked[0]).all() else looked
        return super().design() | {"looked": looked}

    def marking(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return super().marking(y) | {"looked": self.looked(y, self._fieldwork)}

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        return self.augmentation.starts(predictors)

    def hint(self, parameter: str, variable: str) -> str:
        if parameter == "detection" and variable in ("time", "Time"):
            return f"`{variable}` counts periods. For the occasions within one, use `visit`."
        return ""

    def single_steps(self, predictors: Mapping[str, Predictor]) -> dict[str, np.ndarray]:
        """Random emigration forgets the period before, so two steps of it are the same as one."""
        if any("away" in predictor.variables for predictor in predictors.values()):
            return {"emigration": predictors["emigration"].active()}
        return {}

    def chain(self, links: Arrays, design: Arrays) -> HMMTables:
        augmentation, first, size = self.augmentation, design["first"], len(self.augmentation)
        present = augmentation.codes["state"] == 0
        catches = augmentation.catches(
            jnp.where(present, links["detection"], -jnp.inf), design["looked"]
        )
        alive, dies = catches[:, 1:], jnp.zeros((1, 1, 1))
        if not self.closed:
            lives, dies = chances(over_intervals(links["survival"], design["intervals"]))
            moves = augmentation.moves(jnp.stack(chances(links["emigration"])[::-1], -1))
            moves = product(moves, jnp.asarray(augmentation.changed(seen=0, marked=0), moves.dtype))
            moves = jnp.where(design["intervals"][..., None, None] > 0, moves, np.eye(size))
            alive = product(lives[..., None] * moves, alive)
        new = augmentation.membership(links) * augmentation.having(state=0, marked=0)
        initial = blocks([[0, product(new[:, None], at(catches, first))]], [1], (1, size))[:, 0]
        end = jnp.asarray(self._ends[self.period])[first]
        tables = (
            initial,
            augmentation.with_dead(alive, dies),
            np.r_[0, augmentation.codes["marked"]],
        )
        return HMMTables(*given_arrival(*tables, first, end), augmentation.sightings())

    def quantities(self) -> dict[str, DerivedQuantity]:
        return {
            "abundance": _totals.quantity("abundance", self._abundance, reported=True, checked=True)
        }

    def _abundance(self, model: ReadyModel, counts: np.ndarray) -> Total:
        """The animals present in each period, from the chance of being caught at least once."""
        _totals.check_complete(model, "abundance")
        y, augmentation, design = model._y, self.augmentation, self.design()
        within = self.period[:, None] == np.arange(len(self.labels))
        kept, counts = ((y > 0) @ within).any(0), counts[:, None]
        within, starts = within[:, kept], within[:, kept].argmax(0)
        caught = ((y > 0) @ within) * counts
        marked = (~np.isnan(y) @ within & (starts > self.first[:, None])) * counts
        classes = np.stack(
            [augmentation.having(state=0, mixture=k) for k in range(augmentation.mixtures)], 1
        )

        def moments(links: dict[str, Array], y: Array) -> tuple[Array, ...]:
            own = {key: jnp.asarray(array.copy()) for key, array in design.items()}
            logits = jnp.where(own["looked"][..., None] > 0, links["detection"], -jnp.inf)
            logits = jnp.broadcast_to(logits, (*logits.shape[:2], len(augmentation)))
            misses = jnp.log(
                chances(logits[..., augmentation.having(state=0, marked=0)])[1] + 1e-30
            )
            chance = -jnp.expm1(product(jnp.asarray(within.T * 1.0), misses))
            probs = one = jnp.ones((1, 1, 1))
            if augmentation.mixtures > 1 or not self.closed:
                probs = self._of(self.chain(links, own), y, own)._own_probs(y)[:, starts, 1:]
                probs = jnp.where(classes, probs[..., None], 0).sum(2)
            estimate, variance = _totals.horvitz_thompson(caught, probs, chance, one)
            # Whether marked animals return also estimates detection, so two errors partly cancel.
            shared = _totals.horvitz_thompson(marked, probs, one, one)[0]
            shared -= _totals.horvitz_thompson(caught * (marked > 0), probs, chance, one)[0]
            return estimate.ravel(), variance.ravel(), shared.ravel()

        return Total(pd.Index(self.labels, name="time")[kept], moments, caught.sum(0))


def robust_design(
    data: Captures,
    *,
    periods: int | list[int] | None = None,
    survival: str = "~1",
    detection: str = "~1",
    emigration: str = "~1",
    mixtures: int | None = None,
    membership: str | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    """Closed occasions within open periods. With one period, this is a closed population.

    Formulas can use the clocks of `cjs`, which count periods, and `mixture`. Detection can use
    the factor `visit`, and `seen_before`, which is 1 after a capture in the same period. The
    others can use `away`, which is 1 for an animal that was away at the interval's start.
    `ReadyModel` describes the last three options.

    Args:
        periods: their number if they are equal, or their lengths. By default, occasions with
            `intervals` of 0 between them make a period.
        emigration: the chance that a survivor is away in the next period. "~1" is random
            emigration, "~away" Markovian, and ``fixed={"emigration": 0}`` none.
        mixtures, membership: as in `cjs`.
    """
    formulas = {"survival": survival, "detection": detection, "emigration": emigration}
    used = _state_augmentation.named(formulas, fixed, ["mixture"])
    options: dict[str, Any] = _state_augmentation.with_classes(formulas, used, mixtures, membership)
    if periods is not None:
        lengths = [
            whole_number("periods", length, 1) for length in np.array(periods, object, ndmin=1)
        ]
        options["periods"] = lengths if np.ndim(periods) else lengths[0]
    family = _RobustDesign(data, **options)
    for name in ("survival", "emigration") if family.closed else ():
        if formulas.pop(name) != "~1":
            raise ValueError(f"{data._source} has one period, so no {name}. Leave it out.")
    return ReadyModel._build(family, formulas, fixed, priors, missing, options)
