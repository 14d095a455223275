"""Candidate models, and the check that their likelihoods are of the same data.

`compare`, `model_average` and `likelihood_ratio_test` all start here. A difference between two
log-likelihoods means something only if both cover the same records and condition alike.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.fitted._fitted import Fitted, fitted_of
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.models._doubts import FitWarning, warn_caller
from ecojax.models._names import names_of
from ecojax.models.problem._interface import ModelProblem
from ecojax.selection._likelihood_data import Given, LikelihoodData, Pairing, likelihood_data

F = TypeVar("F", bound=Fitted)

_CONDITIONING = {
    Given.NOTHING: "models each record from its start",
    Given.CAPTURE: "conditions on the first capture but models the state seen then",
    Given.CAPTURE_AND_STATE: "conditions on the first capture and the state seen then",
}


@dataclass(frozen=True, eq=False)
class Candidate(Generic[F]):
    """A fitted model in a set that is being compared, under its name there."""

    name: Hashable
    #: A `PointEstimate` or `PosteriorDraws`, as are all that it is compared with.
    fit: F

    def __str__(self) -> str:
        return f"`{self.name}`"

    @property
    def problem(self) -> ModelProblem:
        return self.fit.problem

    @cached_property
    def likelihood_data(self) -> LikelihoodData:
        """What its likelihood covers. A ready model's rows are the counted rows of its data."""
        point = self.fit.points(None)[0]
        other = np.random.default_rng(0).uniform(-0.1, 0.1, point.shape)
        try:
            return self.problem.read_likelihood(likelihood_data, point, other)
        except ValueError as error:
            raise ValueError(f"Cannot read the data of {self}. {error}") from None

    def covariates(self, rows: np.ndarray | slice = slice(None)) -> dict[str, Covariate]:
        """All that tells a ready model's rows apart, besides their records."""
        if (data := self.problem.dataset) is None:
            return {}
        found = {k: v for k, v in data._variables.items() if k != data._numbers}
        if hasattr(data, "_initial_age"):
            found["initial_age"] = Covariate(data._initial_age[:, None])
        return on_rows(found, rows)

    def pairing(self, other: "Candidate") -> Pairing:
        """Which of the counted rows of two ready models are the same animals or sites."""
        pairing = Pairing.by_record(self.likelihood_data, other.likelihood_data)
        return pairing.with_covariates(self.covariates(), other.covariates()).in_order()


def candidates_of(fits: object) -> list[Candidate]:
    """The candidates in a mapping of names to fits, or in any other collection of fits.

    Fits without names are named by the formulas in which they differ.
    """
    if isinstance(fits, str) or not isinstance(fits, Iterable):
        raise ValueError(
            f"`fits` must be a list of fits, or a dict of them by name, not {type(fits).__name__}."
        )
    given = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not given:
        raise ValueError("`fits` is empty. Give it the fits to compare.")
    candidates = []
    for key, fit in given.items():
        if (fitted := fitted_of(fit)) is None:
            raise ValueError(
                f"`fits[{key!r}]` is a {type(fit).__name__}, but must be the result of fit_mle or "
                "fit_nuts."
            )
        candidates.append(Candidate(key, fitted))
    if isinstance(fits, Mapping):
        return candidates
    names = names_of([one.fit.model for one in candidates])
    return [Candidate(name, one.fit) for name, one in zip(names, candidates, strict=True)]


def check_comparable(candidates: Sequence[Candidate]) -> list[str]:
    """Refuse fits whose likelihoods cannot be compared. Returns the doubts that are left."""
    points = [candidate for candidate in candidates if isinstance(candidate.fit, PointEstimate)]
    if points and len(points) < len(candidates):
        sampled = next(candidate for candidate in candidates if candidate not in points)
        raise ValueError(
            f"{points[0]} is a point estimate and {sampled} a posterior, and no criterion serves "
            "both. Fit all the models with fit_mle, or all with fit_nuts."
        )
    if modes := [candidate for candidate in points if candidate.fit.target != "likelihood"]:
        raise ValueError(
            f"The log-likelihood of {named(modes)} is at a posterior mode from fit_map, and so is "
            "not the maximum that AIC and likelihood ratios need. Use fit_mle, or keep the priors "
            "and compare the posteriors of fit_nuts."
        )
    readable = check_same_data(candidates)
    counted = {one.problem.group_sizes: one for one in points if one.problem.group_sizes}
    if len(counted) > 1:
        raise ValueError(
            f"{named(counted.values())} count different groups of animals, so their likelihoods "
            "are of different data. Give all the same `by=`, as in by='sex'."
        )
    doubts = []
    added = [candidate for candidate in candidates if candidate.likelihood_data.factors]
    if len(candidates) > 1 and len(readable) < len(candidates):
        others = named(one for one in candidates if one not in readable)
        doubts.append(
            f"There are no records to check in {others}, whose likelihood is a numpyro.factor. "
            "Make sure that all are of the same data."
        )
    elif added and len(added) < len(candidates):
        doubts.append(
            f"Only {named(added)} {'adds' if len(added) == 1 else 'add'} a numpyro.factor to the "
            "likelihood. If that is a penalty, other data or a condition, the likelihoods are not "
            "comparable."
        )
    if stuck := [candidate for candidate in candidates if not candidate.fit.converged]:
        doubts.append(
            f"{named(stuck)} {'has' if len(stuck) == 1 else 'have'} not converged, so the "
            "comparison may be wrong. Follow the advice in the fit's `warnings`, and fit again."
        )
    return doubts


def check_same_data(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Refuse fits of different data, or that condition differently. Returns those with records."""
    _check_same_options(candidates)
    readable = [candidate for candidate in candidates if candidate.likelihood_data.kinds]
    for other in readable[1:]:
        _check_same(readable[0], other)
    return readable


def named(candidates: Iterable[Candidate]) -> str:
    """Their names, as a list in a sentence."""
    return listing([str(candidate) for candidate in candidates])


def announce(doubts: Iterable[str]) -> None:
    """Give each doubt as a warning, from the user's own line."""
    for text in doubts:
        warn_caller(text, FitWarning)


def _check_same_options(candidates: Sequence[Candidate]) -> None:
    """Refuse fits that differ in an option which changes what their likelihood is of."""
    first: dict[str, tuple[Candidate, object]] = {}
    for other in candidates:
        for name, theirs in other.problem.comparable.items():
            one, ours = first.setdefault(name, (other, theirs))
            if ours == theirs:
                continue
            if name == "likelihood":
                raise ValueError(
                    f"The likelihood of {one} is {ours}, and that of {other} is {theirs}, so they "
                    "cannot be compared. Fit every model with the same kind of likelihood."
                )
            raise ValueError(
                f"{one} has {name}={ours!r} and {other} has {name}={theirs!r}, so their "
                f"likelihoods are of different data. Give every model the same `{name}`."
            )


def _check_same(one: Candidate, other: Candidate) -> None:
    """Refuse two fits of different records, or that condition differently, and say which it is."""
    ours, theirs = one.likelihood_data, other.likelihood_data
    both, same_rows = f"{one} and {other}", not _drop_different_rows(one, other)
    if same_rows and Pairing.by_record(ours, theirs).balanced:
        return
    if same_rows and Pairing.by_record(ours, theirs, as_observed=True).balanced:
        starts = [_CONDITIONING[Given(e.given.max())] for e in (ours, theirs)]
        cause = f"the first {starts[0]}, and the second {starts[1]}"
        if starts[0] == starts[1]:
            cause = (
                "they count different cells, through `first`, `last`, `surveyed`, a mask, or an "
                "option such as `periods`"
            )
        raise ValueError(
            f"The likelihoods of {both} condition on different things, so they cannot be "
            f"compared: {cause}. Write both models so that they condition alike."
        )
    sizes = [f"{e.counts @ ~np.isnan(e.observed).all(1):,.10g}" for e in (ours, theirs)]
    cause = f"they have {sizes[0]} and {sizes[1]} records"
    if sizes[0] == sizes[1]:
        cause = f"each has {sizes[0]} records, but not the same ones"
    advice = "Fit every model to the same records."
    gaps = [*one.problem.dropped_variables, *other.problem.dropped_variables]
    if gaps:
        advice = (
            f"missing='drop' left out what lacks {listing([f'`{n}`' for n in dict.fromkeys(gaps)])}"
            ". Fit the models with ej.fit_combinations, which drops the same records from all, or "
            "fit `model.with_same_records(models)` in place of each. Or fill the gaps, or remove "
            "those records from the data."
        )
    raise ValueError(f"{both} are fits to different data: {cause}. {advice}")


def _drop_different_rows(one: Candidate, other: Candidate) -> bool:
    """Whether each has dropped its own part of one data set, however alike those records are."""
    ours, theirs = one.problem.dataset, other.problem.dataset
    both_drop = one.problem.dropped_variables and other.problem.dropped_variables
    if not both_drop or ours is None or theirs is None:
        return False
    same_data = np.array_equal(ours._y, theirs._y, equal_nan=True)
    return same_data and not one.likelihood_data.same_records(other.likelihood_data)


def on_rows(variables: Mapping[str, Covariate], rows: np.ndarray | slice) -> dict[str, Covariate]:
    """The variables at some of their rows. One that all rows share stays as it is."""
    return {
        name: Covariate(v.values[rows] if len(v.values) > 1 else v.values, v.levels)
        for name, v in variables.items()
    }
