"""The double-observer model: two people count the same animals, apart or one after the other."""

import copy
import re
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.data import Surveys
from ecojax.data._covariate import Covariate
from ecojax.data._spelling import fold
from ecojax.data._values import brief, covariate
from ecojax.models._family import LinkValues, require
from ecojax.models._model import Fixed, Missing, Priors, ReadyModel
from ecojax.models._options import switch
from ecojax.models.families.multinomial._base import MultinomialFamily
from ecojax.models.families.multinomial._removal import in_turn, log_first_detection
from ecojax.models.families.survey._abundance import Mixture
from ecojax.models.terms._grid import Grid, factor

_OBSERVERS = ("first", "second")
#: Words in the label of a class that show which it is, in the order of the records.
_PATTERNS = ("first|primary", "second", "both")


class _DoubleObserver(MultinomialFamily):
    name = "double_observer"
    title = "Double-observer"
    axes = ("visit", "class")
    start_chance = 0.75

    @property
    def reserved(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super().reserved[:-1], "observer")

    @property
    def meanings(self) -> tuple[str, ...]:
        """Who saw the animals of each class."""
        if self.settings["dependent"]:
            return "the first observer", "only the second"
        return "only the first observer", "only the second", "both"

    def check(self) -> None:
        super().check()
        data, meanings = self.data, self.meanings
        kind = "dependent" if self.settings["dependent"] else "independent"
        needs = f"{kind} observers need {len(meanings)}, for those seen by {', '.join(meanings)}"
        if len(data.visits) != len(meanings):
            way_out = "Choose the columns with the reader's `response=`."
            if len(data.visits) == 2:
                way_out = "If the second noted only what the first missed, give dependent=True."
            elif len(data.visits) == 3:
                way_out = "Add the animals that both saw to the first, or leave `dependent` out."
            raise ValueError(
                f"{data._source} has {len(data.visits)} counts a visit ({brief(data.visits)}), but "
                f"{needs}. {way_out}"
            )
        if any(seen not in (None, place) for place, seen in enumerate(_classes_named(data))):
            raise ValueError(
                f"{data._source} has the counts {brief(data.visits)}, but {needs}, in that order. "
                "List the columns so in the reader's `response=`."
            )

    def describe(self) -> list[str]:
        pairs = zip(self.meanings, self.data.visits, strict=True)
        return ["  seen by " + ", ".join(f"{who} ({label})" for who, label in pairs)]

    def class_grids(self, y: np.ndarray) -> dict[str, Grid]:
        visits = self.by_group(y, "logit")
        design = dict(visits.design)
        design["observer"] = partial(factor, _OBSERVERS, y.ndim - 1, y.ndim)
        if self.settings["dependent"]:
            return {"detection": replace(in_turn(self.by_visit(y)), design=design, cell="count")}
        grid = replace(
            visits,
            relevant=visits.relevant.repeat(2, -1),
            design=design,
            place=lambda values: values[..., :2],
            spoils=lambda gaps: np.asarray(gaps.any(-1, keepdims=True)),
        )
        return {"detection": grid}

    def log_class_probs(self, links: LinkValues, **design: Array) -> Array:
        logits = links["detection"]
        if self.settings["dependent"]:
            return log_first_detection(logits, 2)
        seen, missed = jax.nn.log_sigmoid(logits), jax.nn.log_sigmoid(-logits)
        first, second = seen[..., 0], seen[..., -1]
        return jnp.stack([first + missed[..., -1], second + missed[..., 0], first + second], -1)


def double_observer(
    data: Surveys,
    *,
    abundance: str = "~1",
    detection: str = "~1",
    availability: str | None = None,
    dependent: bool = False,
    mixture: Mixture = "poisson",
    fixed: Fixed | None = None,
    priors: Priors | None = None,
    missing: Missing = "error",
) -> ReadyModel:
    r"""Abundance from two observers who count the same animals, and match their sightings.

    Site i has a hidden number of animals. Independent observers see each with the chances
    :math:`p_1` and :math:`p_2`, so that the first alone, the second alone and both do with

    .. math::
        N_i \sim \mathrm{Poisson}(\lambda_i), \qquad
        \pi = (p_1 (1 - p_2), \; (1 - p_1) p_2, \; p_1 p_2).

    The counts of a visit are multinomial, as in `MultinomialNMixture`.

    Parameters
    ----------
    data : Surveys
        Counts by site and class, or by site, visit and class. The classes are the animals that only
        the first observer saw, only the second, and both.
    abundance : str
        The formula of :math:`\log \lambda`, the mean number at a site before any extra zeros. With
        ``offset(log(area))``, its coefficients are those of the log density.
    detection : str
        The formula of :math:`\mathrm{logit}\,p`, for one observer and one animal. It can also use
        covariates of the visit or the observer, and the factors `visit` and `observer`, whose
        levels are "first" and "second".
    availability : str, optional
        With several visits, the formula of the logit of an animal's chance of being there to be
        seen, by default ``"~1"``. N then counts every animal that uses the site.
    dependent : bool
        Whether the second observer notes only what the first has missed. There are then two
        classes, with :math:`\pi = (p_1, (1 - p_1) p_2)`. Three columns that are named for the
        first, the second and both are added up to those two.
    mixture : {"poisson", "negative_binomial", "zero_inflated_poisson"}
        The distribution of N, which adds `dispersion` or `zero_inflation` as in `nmixture`.
    fixed : mapping, optional
        Values to hold on the natural scale, such as ``{"detection": {"observer[first]": 0.9}}``.
    priors : mapping, optional
        NumPyro priors by parameter, or by parameter and term. `ReadyModel` has the details.
    missing : {"error", "drop"}
        Whether to refuse or to leave out the sites or counts that lack a covariate.

    Returns
    -------
    ReadyModel
        For `fit_mle`, `fit_map` or `fit_nuts`. `Fit.total_abundance` gives the total.

    Notes
    -----
    A covariate of the observer comes as a pair, such as `person.1` and `person.2`, or
    `person_first` and `person_second`, and is `person` in a formula. One with a value for each of
    three classes gives its first two.

    The model assumes that sightings are matched without error, and that all the animals at a site
    are equally easy to see. Dependent observers tell their chances apart only if they swap roles,
    so give them ``"~person"`` and not ``"~observer"``. See `docs/families/double-observer.md`.

    References
    ----------
    Nichols, Hines, Sauer, Fallon, Fallon and Heglund (2000), The Auk 117, 393-408.

    Royle (2004), Animal Biodiversity and Conservation 27, 375-386.

    Examples
    --------
    >>> import ecojax as ej
    >>> points = ej.datasets.double_observer().data
    >>> ej.models.double_observer(points, abundance="~reeds", detection="~observer").formulas
    {'abundance': '~reeds', 'detection': '~observer'}
    """
    require(data, Surveys, "double_observer", "read_surveys")
    if switch("dependent", dependent) and _classes_named(data) == [0, 1, 2]:
        data = _as_dependent(data)
    options = {"dependent": bool(dependent), "mixture": mixture}
    family = _DoubleObserver(_with_pairs_joined(data), **options)
    formulas = family.formulas(abundance, availability, detection=detection)
    return ReadyModel._build(family, formulas, fixed, priors, missing, options)


def _classes_named(data: Surveys) -> list[int | None]:
    """For each label of the classes, the one of `_PATTERNS` that it names, if that is plain."""
    found: list[int | None] = []
    for label in data.visits:
        places = [i for i, words in enumerate(_PATTERNS) if re.search(words, fold(str(label)))]
        found.append(places[0] if len(places) == 1 else None)
    return found


def _as_dependent(data: Surveys) -> Surveys:
    """Three classes as the two of dependent observers: all that the first saw, and the rest."""
    result, y, (first, second, both) = copy.copy(data), data._y, data.visits
    result._y = np.stack([y[..., 0] + y[..., 2], y[..., 1]], -1)
    result.visits, result._slots = (f"{first} + {both}", second), None
    result._variables = {
        name: Covariate(value.values[..., :2], value.levels) if value.shape[-1] > 1 else value
        for name, value in data._variables.items()
    }
    return result


def _with_pairs_joined(data: Surveys) -> Surveys:
    """The data with a covariate by observer for each pair, such as `person.1` and `person.2`.

    The reader joins numbered columns only if there are as many as there are classes.
    """
    variables, joined = data._variables, {}
    for name, first in variables.items():
        if not (match := re.fullmatch(r"(.*?[^\W\d_])([._ ]?)(1|first)", name)):
            continue
        stem, between, number = match.groups()
        second = variables.get(stem + between + ("2" if number == "1" else "second"))
        if second is None or stem in variables or f"{stem}{between}3" in variables:
            continue
        if first.shape[-1] == second.shape[-1] == 1 and len(data.visits) in (2, 3):
            joined[stem] = _side_by_side(stem, first, second, len(data.visits))
    if not joined:
        return data
    result = copy.copy(data)
    result._variables = variables | joined
    return result


def _side_by_side(name: str, first: Covariate, second: Covariate, classes: int) -> Covariate:
    """The two observers' values on a last axis of classes, with a gap for a third."""
    shape = np.broadcast_shapes(first.shape, second.shape)[:-1]
    columns = [
        pd.Series(
            Covariate(np.broadcast_to(one.values[..., 0], shape).ravel(), one.levels).column()
        )
        for one in (first, second)
    ]
    if first.levels != second.levels:
        columns = [column.astype(object) for column in columns]
    both = covariate(pd.concat(columns, ignore_index=True), name)
    values = np.full((*shape, classes), np.nan)
    values[..., :2] = np.moveaxis(both.values.reshape(2, *shape), 0, -1)
    return Covariate(values, both.levels)
