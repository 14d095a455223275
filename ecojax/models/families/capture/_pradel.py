"""Pradel's (1996) model of survival, recruitment and the growth of a population.

All rates are per unit of time, where growth = survival + recruitment = survival / seniority. Over
an interval, survival, growth and seniority are raised to its length, which keeps those identities.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logit

from ecojax.data import Captures
from ecojax.data._covariate import Covariate
from ecojax.distributions.capture._pradel import STATES, UnboundedPradel
from ecojax.kernels._study import SLACK
from ecojax.kernels.markov._pradel import RATES, chosen_rate
from ecojax.models._family import Family, LinkValues, require
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._quantities import DerivedQuantity
from ecojax.models._row_quantities import RowEstimand, RowQuantity, _log_sigmoid, _positive
from ecojax.models.families.capture._base import over_intervals
from ecojax.models.families.capture._ever_caught import EverCaughtFamily, refuse_animal_effects
from ecojax.models.terms._grid import Grid, Start
from ecojax.models.terms._links import Numbers
from ecojax.models.terms._predictor import Predictor, variable_on

# Growth may be below survival in this share of a posterior's draws, of which this many are tried.
_STRAY, _DRAWS = 0.01, 400


def _log_growth(rate: str, links: Sequence[Numbers], _: object, xp: ModuleType) -> Numbers:
    """From the links of survival and of the model's own `rate`, as are the next two."""
    survival = _log_sigmoid(links[0], xp)
    if rate == "recruitment":
        return xp.log(xp.exp(survival) + xp.exp(links[1]))
    return links[1] if rate == "growth" else survival - _log_sigmoid(links[1], xp)


def _other_link(links: Sequence[Numbers], _: object, xp: ModuleType) -> Numbers:
    """The logit of seniority from the log of recruitment, and also the other way round."""
    return _log_sigmoid(links[0], xp) - links[1]


def _difference(links: Sequence[Numbers], _: object, xp: ModuleType) -> Numbers:
    """Recruitment from growth."""
    return xp.exp(links[1]) - xp.exp(_log_sigmoid(links[0], xp))


def _itself(eta: Numbers, _: object, xp: ModuleType) -> Numbers:
    return eta


def _derived(name: str, rate: str) -> RowQuantity:
    """One of the rates in a model of another. From growth, neither keeps to its usual range."""
    positive = RowQuantity(("survival", rate), _other_link, _positive, is_probability=False)
    if name == "growth":
        return positive._replace(link=partial(_log_growth, rate))
    if rate == "growth":
        return (
            positive._replace(link=_difference, natural=_itself)
            if name == "recruitment"
            else positive
        )
    return positive if name == "recruitment" else RowQuantity(("survival", rate), _other_link)


class _Formulas(NamedTuple):
    """The family's own `Formulas`."""

    family: Family
    predictors: Mapping[str, Predictor]

    def predictor(self, parameter: str) -> Predictor:
        return self.predictors[parameter]

    def variable(self, predictor: Predictor, name: str) -> Covariate:
        return variable_on(self.family, predictor.name, predictor.grid, name)


class _Pradel(EverCaughtFamily):
    """Its setting `rate` names the one of growth, recruitment and seniority that has a formula."""

    name = "pradel"
    title = "Pradel"
    reserved = ("time", "Time")
    states = STATES
    testable = True

    def __init__(self, data: Captures, **settings: Any) -> None:
        super().__init__(data, **settings)
        self.rate: str = settings["rate"]

    def check(self) -> None:
        super().check()
        data = self.data
        # A loss on the last occasion changes nothing.
        if (lost := self.after_end().any(1)).any():
            raise ValueError(
                f"{data._source}, {data._where(int(lost.argmax()))}: the animal was lost on "
                f"capture, as were {data._counts @ lost:g} in all, but pradel assumes that every "
                "animal is released. Use jolly_seber, whose growth_rate() and recruits() allow for "
                "losses."
            )

    def grids(self, y: np.ndarray) -> dict[str, Grid]:
        """Every occasion bears on an animal's chance of being caught, and on when that is."""
        interval = self.grid(y, "interval", timed=True)
        link: Any = "logit" if self.rate == "seniority" else "log"
        return {
            "survival": interval,
            "detection": self.grid(y, "occasion"),
            self.rate: replace(interval, link=link),
        }

    def distribution(self, links: LinkValues, y: Array, **design: Array) -> UnboundedPradel:
        survival, name, rate = links["survival"], self.rate, links[self.rate]
        if (intervals := design.get("intervals")) is not None:
            if name == "growth":
                rate = jnp.where(intervals > 0, rate, 0) * intervals
            else:
                rate = jax.nn.log_sigmoid(survival) - rate if name == "recruitment" else rate
                name, rate = "seniority", over_intervals(rate, intervals)
            survival = over_intervals(survival, intervals)
        rates: dict[str, Any] = {name: rate}
        return UnboundedPradel.from_logits(
            survival, links["detection"], **rates, like=y, validate_args=False
        )

    def starts(self, predictors: Mapping[str, Predictor]) -> dict[str, Start]:
        """A steady population, half of which lasts the mean interval in any unit of time."""
        survival = 0.5 ** (1 / max(self.intervals.mean(), 1))
        rates = {"growth": 0.0, "recruitment": np.log(1 - survival), "seniority": logit(survival)}
        return {"survival": lambda _: logit(survival), self.rate: lambda _: rates[self.rate]}

    def quantities(self) -> dict[str, DerivedQuantity]:
        others = {name: _derived(name, self.rate) for name in RATES if name != self.rate}
        found = {name: DerivedQuantity.by_row(rows) for name, rows in others.items()}
        return found | {"growth_rate": DerivedQuantity(self._growth_rate, reported=True)}

    def _growth_rate(self, model: ReadyModel, by: str | None = None) -> RowEstimand:
        """Growth in each interval, for each distinct value of the covariates that it depends on."""
        formulas = _Formulas(self, model._predictors)
        rows = _derived("growth", self.rate)
        if self.rate == "growth":
            rows = RowQuantity.of_parameter("growth", model._predictors["growth"])
        variables = {
            k: v for name in rows.parameters for k, v in formulas.predictor(name).variables.items()
        }
        groups = [name for name, one in variables.items() if len(one.values) > 1]
        asked = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        names = [*asked, *groups, "time"]
        found = rows.estimand(formulas, by=names)
        of_time = [name for name in found.index.names if name not in names]
        return replace(found, index=found.index.droplevel(of_time))

    def doubts(
        self, predictors: Mapping[str, Predictor], values: Mapping[str, np.ndarray], *, draws: bool
    ) -> list[str]:
        """A warning if growth is below survival for any animal in any interval."""
        if self.rate != "growth":
            return []
        estimand = _derived("seniority", "growth").estimand(_Formulas(self, predictors))
        own = {site: np.asarray(values[site])[None] for site in estimand.sites}
        if draws:
            own = {site: value.reshape(-1, *value.shape[3:]) for site, value in own.items()}
            own = {site: value[:: len(value) // _DRAWS + 1] for site, value in own.items()}
        with np.errstate(all="ignore"):
            each = (rows.on_link_scale(own, np, 1).max(-1) for rows in estimand.parts(2000))
            highest = np.max(list(each), 0)
        if (share := np.mean(highest > SLACK)) <= _STRAY:
            return []
        where = (
            f"in {share:.0%} of the draws"
            if draws
            else f"by a factor of {np.exp(highest.max()):.3g}"
        )
        return [
            f"Growth is below survival in at least one interval or group, {where}. That would take "
            "a negative recruitment and a seniority above 1, which no population has: see "
            "predict('recruitment'). Give `recruitment` or `seniority` a formula in place of "
            "`growth`, which keeps them in range."
        ]


def pradel(
    data: Captures,
    *,
    survival: str = "~1",
    detection: str = "~1",
    growth: str | None = None,
    recruitment: str | None = None,
    seniority: str | None = None,
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""Survival, recruitment and the growth of an open population, without its size (Pradel).

    From occasion t to t + 1, the population grows by :math:`\lambda_t = \phi_t + f_t = \phi_t /
    \gamma_t`. With :math:`u_t` the relative number of animals that are present and not yet caught,
    as in `ej.Pradel`, a history whose first capture is on occasion e has

    .. math::
        L = \frac{u_e p_e}{\sum_t u_t p_t} \, P_\text{CJS}(y \mid e).

    Parameters
    ----------
    data : Captures
        Histories with one state, of every animal that was caught, without losses on capture.
    survival : str
        The formula of :math:`\mathrm{logit}\,\phi`, per unit of time.
    detection : str
        The formula of :math:`\mathrm{logit}\,p`, which has a value on the first occasion too.
    growth : str, optional
        The formula of :math:`\log \lambda`, per unit of time. Give at most one of these three. By
        default growth is constant. A fit warns if it falls below survival.
    recruitment : str, optional
        The formula of :math:`\log f`, the new animals after a unit of time for each one before it.
    seniority : str, optional
        The formula of :math:`\mathrm{logit}\,\gamma`, the chance that an animal was already there a
        unit of time earlier.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"growth": 1}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the animals that lack a covariate.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`. A result's `predict` gives all three rates.

    Notes
    -----
    Formulas can use `time` and `Time`, which label an interval by its start, for seniority too.
    Over an interval of length d, survival is :math:`\phi^d`, growth :math:`\lambda^d`, seniority
    :math:`\gamma^d`, and recruitment :math:`(\phi + f)^d - \phi^d`.

    The model assumes all that `cjs` does, that unmarked animals are as easy to catch as marked
    ones, and that the study area does not change. See `docs/families/pradel.md`.

    References
    ----------
    Pradel (1996), Biometrics 52, 703-709.

    Examples
    --------
    >>> import ecojax as ej
    >>> dormice = ej.datasets.pradel().data
    >>> ej.models.pradel(dormice, recruitment="~mast").formulas
    {'survival': '~1', 'detection': '~1', 'recruitment': '~mast'}
    """
    rates = {"growth": growth, "recruitment": recruitment, "seniority": seniority}
    if all(text is None for text in rates.values()):
        rates["growth"] = "~1"
    rate = chosen_rate("pradel", rates)
    formulas = {"survival": survival, "detection": detection, rate: rates[rate]}
    way_out = "Use a covariate of the animals, or jolly_seber with `mixture`."
    require(data, Captures, "pradel", "read_captures")
    refuse_animal_effects("pradel", data, formulas, way_out)
    return ReadyModel._build(_Pradel(data, rate=rate), formulas, fixed, priors, missing)
