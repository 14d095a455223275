"""State augmentation: extra hidden states for what an animal's rates depend on.

Finite mixtures (Pledger et al. 2003), trap dependence (Pradel and Sanz-Aguilar 2012), memory of
the previous state (Brownie et al. 1993) and time in a state all become first-order hidden
Markov models, if the hidden state holds the class, the last capture and so on. A formula asks
for each by using its variable, such as `mixture`.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ecojax.data._covariate import Covariate
from ecojax.distributions.capture._lumped import Meaning
from ecojax.formulas import Formula
from ecojax.inference.optimize._starts import whole_number
from ecojax.kernels.markov._tables import blocks, chances
from ecojax.models._model import Fixed
from ecojax.models._options import by_parameter
from ecojax.models._prediction import Prediction
from ecojax.models.families.capture._base import HMMFamily
from ecojax.models.terms._fixed_values import read_fixed_values
from ecojax.models.terms._grid import Choice, Grid, Start
from ecojax.models.terms._predictor import Predictor

_STAY = {"stay", "Stay"}
_MAX_STATES = 200
# Classes keep their names if one parameter ranks them alike in this share of the draws.
_STEADY = 0.99


def variables_used(
    formulas: Mapping[str, str | None],
    fixed: Fixed | None,
    among: Collection[str] | None,
    *others: str,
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
        names |= {key for term in formula.latent for key in (*term.formula.variables, *term.group)}
    return tuple(sorted(names if among is None else names & set(among)))


def mixture_options(
    formulas: dict[str, str], used: Collection[str], mixtures: int | None, membership: str | None
) -> dict[str, object]:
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


def stay_options(
    used: Collection[str], max_stay: int | None, first_stay: str = "equilibrium"
) -> dict[str, object]:
    """The checked options on the time in a state, without those at their defaults."""
    if first_stay not in ("equilibrium", "new"):
        raise ValueError(f"`first_stay` must be 'equilibrium' or 'new', not {first_stay!r}.")
    options: dict[str, object] = (
        {} if max_stay is None else {"max_stay": whole_number("max_stay", max_stay, 1)}
    )
    options |= {"first_stay": first_stay} if first_stay == "new" else {}
    if options and _STAY.isdisjoint(used):
        raise ValueError(f"`{next(iter(options))}` needs `stay` or `Stay` in a formula.")
    return options


@dataclass(frozen=True)
class StateAugmentation:
    """The hidden states of a living animal: each possible combination of the components.

    The components are its state, its class in a mixture, its previous state, its time in the
    present state, whether it was just seen, and whether it is marked. The length is the number of
    combinations, which is "hidden" in the shapes below. The tables leave the dead out.
    """

    states: tuple[object, ...]
    mixtures: int = 1
    #: Whether to keep the state before, and up to how many occasions in the present one.
    previous: bool = False
    max_stay: int = 0
    #: Whether to keep if the animal was caught on this occasion, and if on any so far.
    seen: bool = False
    marked: bool = False

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """Each component of each hidden state. `previous` is 0 before the first move."""
        sizes = {"state": len(self.states), "mixture": self.mixtures}
        sizes |= {"previous": 1 + self.previous * len(self.states), "stay": self.max_stay + 1}
        sizes |= {"seen": 1 + self.seen, "marked": 1 + self.marked}
        self._check_size(np.prod(list(sizes.values()), dtype=float), 50 * _MAX_STATES)
        codes = dict(zip(sizes, np.indices(list(sizes.values())).reshape(6, -1), strict=True))
        kept = codes["seen"] <= (codes["marked"] if self.marked else 1)
        if self.max_stay:
            stayed = codes["previous"] == codes["state"] + 1
            kept &= (codes["previous"] == 0) | (stayed == (codes["stay"] > 0))
        self._check_size(kept.sum(), _MAX_STATES)
        return {name: values[kept] for name, values in codes.items()}

    def _check_size(self, size: float, most: int) -> None:
        if size > most:
            raise ValueError(
                f"The model needs more than the limit of {_MAX_STATES} hidden states. Use fewer "
                "`mixtures`, a lower `max_stay`, or fewer of the variables that need them."
            )

    def __len__(self) -> int:
        return len(self.codes["state"])

    def having(self, **codes: int | np.ndarray) -> np.ndarray:
        """A mask of the hidden states with these components."""
        return np.all([self.codes[name] == code for name, code in codes.items()], 0)

    def changed(self, **codes: int | np.ndarray) -> np.ndarray:
        """A table of 0 and 1, from each hidden state to the one with these other components."""
        new = {name: np.reshape(code, (-1, 1)) for name, code in (self.codes | codes).items()}
        return np.all(np.broadcast_arrays(*(self.codes[k] == v for k, v in new.items())), 0)

    def variables(self) -> dict[str, Covariate]:
        """The components as the variables of a formula, along the axis of hidden states."""
        codes, found = self.codes, {}
        if self.mixtures > 1:
            found["mixture"] = Covariate(codes["mixture"], tuple(range(1, self.mixtures + 1)))
        if self.previous:
            found["previous"] = Covariate(codes["previous"], ("new", *map(str, self.states)))
        if self.max_stay:
            found["stay"] = Covariate(codes["stay"], tuple(range(self.max_stay + 1)))
            found["Stay"] = Covariate(codes["stay"])
        return found | ({"seen_last": Covariate(codes["seen"])} if self.seen else {})

    def meaning(self, *, marked: bool = False, others: int = 0) -> Meaning:
        """For an HMM with the dead first, then these states, then `others` that are absent."""
        states, classes = (
            (0, *(self.codes[name] + 1).tolist(), *(0,) * others) for name in ("state", "mixture")
        )
        return Meaning(states, marked, classes if self.mixtures > 1 else ())

    def membership(self, links: Mapping[str, Array]) -> Array:
        """The chance of each hidden state's class, shaped (rows, hidden)."""
        if self.mixtures == 1:
            return jnp.ones((1, len(self)))
        return jax.nn.softmax(links["membership"][:, 0])[:, self.codes["mixture"]]

    def moves(self, movement: Array | np.ndarray) -> Array:
        """The transitions among hidden states, from the `movement` (..., hidden, states)."""
        state, stay = self.codes["state"], self.codes["stay"]
        leads = np.zeros((len(self), len(self)), bool)
        for to in range(len(self.states)):
            later = np.where(state == to, np.minimum(stay + 1, self.max_stay), 0)
            leads |= self.changed(state=to, stay=later, previous=(state + 1) * self.previous)
        return jnp.where(leads, jnp.asarray(movement)[..., state], 0)

    def catches(self, detection: Array, looked: Array) -> Array:
        """The transitions as an animal is caught or missed, from the logit of `detection`.

        An animal is missed for certain wherever no one `looked`.
        """
        caught, missed = chances(jnp.where(looked[..., None] > 0, detection, -jnp.inf))
        yes, no = self.changed(seen=1, marked=int(self.marked)), self.changed(seen=0)
        return jnp.where(yes, caught[..., None], 0) + jnp.where(no, missed[..., None], 0)

    def with_dead(self, alive: Array, dies: Array) -> Array:
        """The whole transition table, with an absorbing dead state first."""
        sizes = (1, len(self))
        return blocks([[1, 0], [dies[..., None], alive]], sizes, sizes)

    def sightings(self, others: int = 0) -> Array:
        """The emission table for the states of `meaning`, whose component `seen` is the code."""
        return jnp.asarray(np.eye(2)[np.pad(self.codes["seen"], (1, others))][None, None])


class AugmentedFamily(HMMFamily):
    """A family whose hidden states are a `StateAugmentation`.

    Its settings are the variables that are `used`, with `mixture_options` and `stay_options`.
    """

    def augment(self, states: tuple[object, ...], *, seen: bool, marked: bool = False) -> None:
        """Set `augmentation`, from these arguments of it and from the settings."""
        used, mixtures = self.settings.get("used", ()), self.settings.get("mixtures", 1)
        stay = 0 if _STAY.isdisjoint(used) else self.settings.get("max_stay", len(self.intervals))
        self.augmentation = StateAugmentation(
            states, mixtures, "previous" in used, stay, seen, marked
        )
        self.layout = self.augmentation
        if seen:
            #: The occasions that any record covers.
            self.fieldwork = self.data._statistics.any(~np.isnan(self.data._y), axis=0)

    def looked(self, y: np.ndarray) -> np.ndarray:
        """Where an animal could have been caught: also after a record that ends on a capture."""
        later = np.logical_or.accumulate(~np.isnan(y[:, ::-1]), axis=1)[:, ::-1]
        end = np.maximum(later.sum(1, keepdims=True) - 1, 0)
        return ~np.isnan(y) | (~later & (np.take_along_axis(y, end, 1) > 0) & self.fieldwork)

    def membership_grid(self, y: np.ndarray) -> dict[str, Grid]:
        """The grid of the shares of the classes, if there is a mixture."""
        if (size := self.augmentation.mixtures) == 1:
            return {}
        cells = {"mixture": Covariate(np.arange(size), tuple(range(1, size + 1)))}
        choice = Choice.against_first("mixture", size)
        return {"membership": self.grid(y, "marking", cells, rank=1, choice=choice)}

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """Classes that start alike would stay so. The first starts lowest."""
        size = self.augmentation.mixtures

        def apart(cells: Mapping[str, Covariate]) -> np.ndarray:
            return np.linspace(-1, 1, size)[cells["mixture"].values.astype(int)]

        varied = (k for k, p in predictors.items() if "mixture" in p.formula.variables)
        return {name: apart for name in varied if name != "membership" and size > 1}

    def label_switching(
        self, predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]
    ) -> list[str]:
        return label_switching(predictors, draws)


def classes_are_fixed(predictors: Mapping[str, Predictor]) -> bool:
    """Whether a fixed value tells the classes of a mixture apart."""
    fixed = (value for one in predictors.values() for value in one.fixed_values)
    return any(key == "mixture" for value in fixed for key, _ in value.conditions)


def class_means(predictor: Predictor) -> np.ndarray:
    """The mean row of a parameter's design matrix in each class of a mixture."""
    prediction = Prediction.of(predictor, None, population=True)
    parts = ((p, p.matrix * ~p.inactive[..., None]) for p in prediction.parts(10_000))
    matrix = np.concatenate([a[np.arange(len(a)), p.chosen.argmax(1)] for p, a in parts])
    classes = prediction.variables["mixture"].values
    return np.array([matrix[classes == k].mean(0) for k in np.unique(classes)])


def label_switching(
    predictors: Mapping[str, Predictor], draws: Mapping[str, np.ndarray]
) -> list[str]:
    """A warning if the classes of a mixture switch their labels among a posterior's draws.

    There is none if a fixed value tells the classes apart, or if a parameter ranks them in the
    same order in nearly all the draws.
    """
    others = [one for name, one in predictors.items() if name != "membership"]
    varied = [one for one in others if "mixture" in one.formula.variables and one.columns]
    if "membership" not in predictors or not varied or classes_are_fixed(predictors):
        return []
    for one in varied:
        ranks = (draws[one.site].reshape(-1, len(one.columns)) @ class_means(one).T).argsort(1)
        if np.unique(ranks, axis=0, return_counts=True)[1].max() >= _STEADY * len(ranks):
            return []
    name = next((one.name for one in varied if one.name == "detection"), varied[0].name)
    return [
        "The classes of the mixture trade names among the draws, so the figures for each class "
        "mean nothing. Tell them apart by a prior: for two classes and `~mixture`, "
        f"priors={{('{name}', 'mixture'): dist.HalfNormal(5)}} makes the second the higher."
    ]
