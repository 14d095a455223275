"""What a living animal carries besides its state, as the hidden states of one chain."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data._covariate import Covariate
from ecojax.distributions._lumped import Meaning
from ecojax.formulas import Formula
from ecojax.inference.optimize._starts import whole_number
from ecojax.kernels.markov._tables import blocks, chances
from ecojax.models._options import by_parameter
from ecojax.models._prediction import Prediction
from ecojax.models.families.capture._base import Marked
from ecojax.models.terms._fixed_values import read_fixed_values
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor

_MOST = 200
# Classes keep their names if one parameter ranks them alike in this share of the draws.
_STEADY = 0.99


def named(
    formulas: Mapping[str, Any], fixed: Any, among: Collection[str] | None, *others: str
) -> tuple[str, ...]:
    """The variables that the formulas or the fixed cells use, `among` some or all.

    `others` are parameters that may be fixed, whose cells do not count.
    """
    names: set[str] = set()
    for name, parts in by_parameter("fixed", fixed, [*formulas, "membership", *others]).items():
        fixed_values = () if name in others else read_fixed_values(name, "logit", parts)
        names |= {key for fixed_value in fixed_values for key, _ in fixed_value.conditions}
    for formula in (Formula(text, name) for name, text in formulas.items() if text is not None):
        names |= set(formula.variables)
        names |= {key for term in formula.random for key in (*term.formula.variables, *term.group)}
    return tuple(sorted(names if among is None else names & set(among)))


def with_classes(
    formulas: dict[str, Any], used: Collection[str], mixtures: int | None, membership: str | None
) -> dict[str, int]:
    """Add `membership` to the formulas of a finite mixture. Returns the option `mixtures`."""
    if "mixture" not in used:
        if membership is not None or mixtures not in (None, 1):
            raise ValueError(
                "The classes of a mixture do not differ in anything. Use `mixture` in a formula, "
                "as in detection='~mixture'."
            )
        return {}
    formulas["membership"] = "~0 + mixture" if membership is None else membership
    return {"mixtures": whole_number("mixtures", 2 if mixtures is None else mixtures, 2)}


def swapping(predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]) -> list[str]:
    """A warning if the classes of a mixture trade their names among a posterior's draws."""
    others = [one for name, one in predictors.items() if name != "membership"]
    varied = [one for one in others if "mixture" in one.formula.variables and one.columns]
    fixed_values = (fixed_value for one in predictors.values() for fixed_value in one.fixed_values)
    held = any(
        key == "mixture" for fixed_value in fixed_values for key, _ in fixed_value.conditions
    )
    if "membership" not in predictors or not varied or held:
        return []
    for one in varied:
        prediction = Prediction.of(one, None, population=True)
        parts = (
            (rows, rows.matrix * ~rows.inactive[..., None]) for rows in prediction.parts(10_000)
        )
        matrix = np.concatenate([a[np.arange(len(a)), rows.chosen.argmax(1)] for rows, a in parts])
        classes = prediction.variables["mixture"].values
        means = np.array([matrix[classes == k].mean(0) for k in np.unique(classes)])
        ranks = (draws[one.site].reshape(-1, len(one.columns)) @ means.T).argsort(1)
        if np.unique(ranks, axis=0, return_counts=True)[1].max() >= _STEADY * len(ranks):
            return []
    name = next((one.name for one in varied if one.name == "detection"), varied[0].name)
    return [
        "The classes of the mixture trade names among the draws, so the figures for each class "
        "mean nothing. Tell them apart by a prior: for two classes and `~mixture`, "
        f"priors={{('{name}', 'mixture'): dist.HalfNormal(5)}} makes the second the higher."
    ]


@dataclass(frozen=True)
class StateAugmentation:
    """Hidden traits, such as a mixture class or the last capture, as extra states of the chain.

    Each combination of the traits is a hidden state. The tables leave the dead out.
    """

    states: tuple[Any, ...]
    mixtures: int = 1
    #: Whether to keep the state before, and up to how many occasions in the present one.
    previous: bool = False
    max_stay: int = 0
    #: Whether to keep if the animal was caught on this occasion, and if on any so far.
    seen: bool = False
    marked: bool = False

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """Each trait of each hidden state. `previous` is 0 before the first move."""
        sizes = {"state": len(self.states), "mixture": self.mixtures}
        sizes |= {"previous": 1 + self.previous * len(self.states), "stay": self.max_stay + 1}
        sizes |= {"seen": 1 + self.seen, "marked": 1 + self.marked}
        self._check_size(np.prod(list(sizes.values()), dtype=float), 50 * _MOST)
        codes = dict(zip(sizes, np.indices(list(sizes.values())).reshape(6, -1), strict=True))
        kept = codes["seen"] <= (codes["marked"] if self.marked else 1)
        if self.max_stay:
            stayed = codes["previous"] == codes["state"] + 1
            kept &= (codes["previous"] == 0) | (stayed == (codes["stay"] > 0))
        self._check_size(kept.sum(), _MOST)
        return {name: values[kept] for name, values in codes.items()}

    def _check_size(self, size: float, most: int) -> None:
        if size > most:
            raise ValueError(
                f"The model needs more than the limit of {_MOST} hidden states. Use fewer "
                "`mixtures`, a lower `max_stay`, or fewer of the variables that need them."
            )

    def __len__(self) -> int:
        return len(self.codes["state"])

    def having(self, **codes: Any) -> np.ndarray:
        return np.all([self.codes[name] == code for name, code in codes.items()], 0)

    def changed(self, **codes: Any) -> np.ndarray:
        """A table of 0 and 1, from each hidden state to the one with these other traits."""
        new = {name: np.reshape(code, (-1, 1)) for name, code in (self.codes | codes).items()}
        return np.all(np.broadcast_arrays(*(self.codes[k] == v for k, v in new.items())), 0)

    def variables(self) -> dict[str, Covariate]:
        codes, found = self.codes, {}
        if self.mixtures > 1:
            found["mixture"] = Covariate(codes["mixture"], self.classes.levels)
        if self.previous:
            found["previous"] = Covariate(codes["previous"], ("new", *map(str, self.states)))
        if self.max_stay:
            found["stay"] = Covariate(codes["stay"], tuple(range(self.max_stay + 1)))
            found["Stay"] = Covariate(codes["stay"])
        return found | ({"seen_last": Covariate(codes["seen"])} if self.seen else {})

    @property
    def classes(self) -> Covariate:
        return Covariate(np.arange(self.mixtures), tuple(range(1, self.mixtures + 1)))

    def meaning(self, *, marked: bool = False, others: int = 0) -> Meaning:
        """Of a chain with the dead first, then these states, then `others` that are absent."""
        states, classes = (
            (0, *(self.codes[name] + 1).tolist(), *(0,) * others) for name in ("state", "mixture")
        )
        return Meaning(states, marked, classes if self.mixtures > 1 else ())

    def membership_grid(self, family: Marked, y: np.ndarray) -> dict[str, Grid]:
        if self.mixtures == 1:
            return {}
        cells, choice = {"mixture": self.classes}, Choice.against_first("mixture", self.mixtures)
        return {"membership": family.grid(y, "marking", cells, rank=1, choice=choice)}

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """Classes that start alike would stay so. The first starts lowest."""

        def apart(cells: Mapping[str, Covariate]) -> np.ndarray:
            return np.linspace(-1, 1, self.mixtures)[cells["mixture"].values.astype(int)]

        varied = (k for k, p in predictors.items() if "mixture" in p.formula.variables)
        return {name: apart for name in varied if name != "membership" and self.mixtures > 1}

    def membership(self, links: Mapping[str, Array]) -> Array:
        """The chance of each hidden state's class, shaped (rows, hidden)."""
        if self.mixtures == 1:
            return jnp.ones((1, len(self)))
        return jax.nn.softmax(links["membership"][:, 0])[:, self.codes["mixture"]]

    def moves(self, movement: Any) -> Array:
        """From the chance of each next state, (..., hidden, states), that of each hidden one."""
        state, stay = self.codes["state"], self.codes["stay"]
        leads = np.zeros((len(self), len(self)), bool)
        for to in range(len(self.states)):
            later = np.where(state == to, np.minimum(stay + 1, self.max_stay), 0)
            leads |= self.changed(state=to, stay=later, previous=(state + 1) * self.previous)
        return jnp.where(leads, jnp.asarray(movement)[..., state], 0)

    def catches(self, detection: Array, looked: Array) -> Array:
        """The change in the traits as an animal is caught or missed, from its logit of that."""
        caught, missed = chances(jnp.where(looked[..., None] > 0, detection, -jnp.inf))
        yes, no = self.changed(seen=1, marked=int(self.marked)), self.changed(seen=0)
        return jnp.where(yes, caught[..., None], 0) + jnp.where(no, missed[..., None], 0)

    def with_dead(self, alive: Array, dies: Array) -> Array:
        sizes = (1, len(self))
        return blocks([[1, 0], [dies[..., None], alive]], sizes, sizes)

    def sightings(self, others: int = 0) -> Array:
        """The emission of codes 0 and 1 by a chain as in `meaning`, whose traits hold `seen`."""
        return jnp.asarray(np.eye(2)[np.pad(self.codes["seen"], (1, others))][None, None])
