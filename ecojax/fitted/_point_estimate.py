"""The maximum of a likelihood or of a posterior density, with its normal approximation."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecojax.data._values import plural
from ecojax.fitted import _predict, _profiles
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.inference.compile import _evaluation
from ecojax.inference.density._sites import Target
from ecojax.inference.intervals import _delta, _limits
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.models._quantities import SiteEstimand
from ecojax.models._row_quantities import RowEstimand
from ecojax.models.problem._interface import ModelProblem


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """One local maximum that a fit found, as listed in `Fit.optima`.

    Attributes
    ----------
    log_likelihood : float
        The log-likelihood there.
    estimates : dict
        The value of each parameter and deterministic variable there, by name.
    num_starts : int
        How many of the starts ended there.

    Examples
    --------
    All five starts end at the same maximum:

    >>> import ecojax as ej
    >>> fit = ej.fit_mle(ej.datasets.occupancy().model(), starts=5)
    >>> [(round(one.log_likelihood, 1), one.num_starts) for one in fit.optima]
    [(-419.8, 5)]
    """

    log_likelihood: float
    estimates: dict[str, Any]
    num_starts: int


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PointEstimate(Fitted):
    """A model at a maximum. The fields that `Fit` shares are documented there."""

    estimates: dict[str, Any]
    standard_errors: dict[str, Any]
    log_likelihood: float
    num_parameters: int
    converged: bool
    unidentified: list[str]
    at_boundary: list[str]
    optima: list[Optimum]
    warnings: list[str]
    problem: ModelProblem
    target: Target
    maximum: LocalMaximum
    origin: dict[str, Any] | None = None
    c_hat: float = 1.0
    #: The limits that have been worked out or loaded, by site and level.
    intervals: dict[tuple[str, float], list[np.ndarray]] = field(default_factory=dict)
    #: For want of the model, the draws that a file holds: those of seed 0.
    saved_draws: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    def with_c_hat(self, c_hat: float) -> Self:
        """The same estimates, with `c_hat` in place of any earlier one."""
        if c_hat == self.c_hat:
            return self
        if self.saved_draws:  # New limits cannot be had from those in a file.
            self.problem.check_runnable()
        ratio, maximum = c_hat / self.c_hat, self.maximum
        errors = {k: np.asarray(v * ratio**0.5) for k, v in maximum.errors.standard_errors.items()}
        maximum = replace(
            maximum,
            covariance=maximum.covariance and maximum.covariance.scaled(ratio),
            errors=maximum.errors._replace(standard_errors=errors),
        )
        by_site = {name: errors[name][()] for name in self.standard_errors}
        return replace(self, c_hat=c_hat, maximum=maximum, standard_errors=by_site, intervals={})

    def uninflated(self) -> Self:
        return self.with_c_hat(1.0)

    def _statistics(self, sites: Sequence[str], level: float) -> Iterator[dict[str, np.ndarray]]:
        for name in sites:
            lower, upper = self.interval(name, level)
            estimate, error = self.estimates[name], self.standard_errors[name]
            yield {"estimate": estimate, "se": error, "lower": lower, "upper": upper}

    def normal_draws(
        self, covariance: Covariance, names: tuple[str, ...], count: int, seed: int
    ) -> dict[str, np.ndarray]:
        """The named sites under the normal approximation, as one chain. Unidentified is NaN."""
        problem, unknown = self.problem, self.maximum.errors.confounded
        points = covariance.draws(self.maximum.result.point, count, np.random.default_rng(seed))
        with problem.context():
            draws = _evaluation.at_each(problem.values, points[None], names)
        return {name: np.where(unknown[name], np.nan, draws[name]) for name in names}

    @classmethod
    def of_maxima(
        cls,
        problem: ModelProblem,
        target: Target,
        maxima: list[LocalMaximum],
        doubts: list[str],
        likelihood: Callable[[np.ndarray], float],
    ) -> Self:
        """The estimate at the first and best of the `maxima`.

        `likelihood` gives the log-likelihood at a point, which a posterior mode needs.
        """

        def flagged(marks: Mapping[str, np.ndarray]) -> list[str]:
            return [text for name in problem.reported for text in problem.labels(name, marks[name])]

        def by_site(values: Mapping[str, np.ndarray]) -> dict[str, Any]:
            return {name: values[name][()] for name in problem.shapes}

        def log_likelihood(maximum: LocalMaximum) -> float:
            result = maximum.result
            return -float(result.value) if target == "likelihood" else likelihood(result.point)

        best = maxima[0]
        optima = [
            Optimum(
                log_likelihood=log_likelihood(maximum),
                estimates=by_site(maximum.errors.estimates),
                num_starts=maximum.num_starts,
            )
            for maximum in maxima
            if not maximum.failure
        ]
        # A smooth that has become a straight line is an ordinary result.
        boundary = dict(best.errors.boundary)
        for one in problem.effects:
            boundary[one.sd_site] = boundary[one.sd_site] & ~one.vanished(best.errors.estimates)
        unidentified, at_boundary = flagged(best.errors.confounded), flagged(boundary)
        lost = 0 if best.covariance is None else int(best.covariance.confounded.sum())
        return cls(
            estimates=by_site(best.errors.estimates),
            standard_errors=by_site(best.errors.standard_errors),
            log_likelihood=log_likelihood(best),
            num_parameters=problem.size - int(problem.covers(problem.random).sum()) - lost,
            converged=not best.failure,
            unidentified=unidentified,
            at_boundary=at_boundary,
            optima=optima,
            warnings=[
                *problem.formula_doubts,
                *doubts,
                *problem.doubts(best.errors.estimates),
                *problem.own_warnings(best.result.point),
                *_doubts(best, unidentified, at_boundary, optima),
            ],
            problem=problem,
            target=target,
            maximum=best,
        )

    def estimates_of(self, sites: Sequence[str]) -> pd.DataFrame:
        return self.summary(sites=sites)

    def covariance_of(self, sites: Sequence[str]) -> np.ndarray:
        problem, point = self.problem, self.maximum.result.point
        with problem.context():
            rows = np.vstack([_delta.linearize(problem.values, name, point)[1] for name in sites])
        return _delta.covariance_matrix(rows, self.maximum.covariance, problem.dtype)

    def predicted(self, estimand: RowEstimand, level: float) -> np.ndarray:
        return _predict.at_maximum(self.problem, self.maximum, estimand, level)

    def predicted_covariance(self, estimand: RowEstimand) -> np.ndarray:
        return _predict.covariance_at_maximum(self.problem, self.maximum, estimand)

    def _describe_function(self, estimand: SiteEstimand, level: float) -> np.ndarray:
        if not estimand.profiled or self.target != "likelihood":
            return super()._describe_function(estimand, level)
        limits = _profiles.limits(self.problem, self.maximum, estimand, level, self.c_hat)
        return np.column_stack([*self.moments(estimand), limits])

    def interval(self, name: str, level: float) -> Sequence[np.ndarray]:
        """The lower and upper confidence limits of a site's values."""
        problem, error = self.problem, self.standard_errors[name]
        point, covariance = self.maximum.result.point, self.maximum.covariance
        if covariance is None:
            return error, error
        if (name, level) not in self.intervals:
            if problem.is_effect(name) or problem.is_linear(name):
                half = ndtri(0.5 + level / 2) * error
                return self.estimates[name] - half, self.estimates[name] + half
            with problem.context():
                limits = _limits.interval(
                    problem.values, point, covariance, name, level, wanted=~np.isnan(error)
                )
            self.intervals[name, level] = list(limits)
        return self.intervals[name, level]

    def points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        return np.broadcast_to(self.maximum.result.point, (count or 1, self.problem.size))

    def covariance(self) -> Covariance:
        """That of the normal approximation, in the unconstrained coordinates."""
        if self.maximum.covariance is None:
            raise ValueError("The fit did not converge, so it has no normal approximation.")
        return self.maximum.covariance

    def sample_points(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.covariance().draws(self.maximum.result.point, count, rng)

    def sample_effects(self, count: int, rng: np.random.Generator) -> np.ndarray:
        covariance = self.covariance()
        variance = covariance.variance.copy()
        variance[: (~self.problem.covers(self.problem.random)).sum()] = 0
        return replace(covariance, variance=variance).draws(self.maximum.result.point, count, rng)

    def headline(self) -> str:
        kind = "Maximum likelihood" if self.target == "likelihood" else "Posterior mode"
        nodes = self.problem.num_nodes
        if nodes > 1 and self.problem.fields:
            kind += " by expectation propagation"
        elif self.problem.random:
            kind += " by Laplace's method" if nodes == 1 else f" by quadrature at {nodes} nodes"
        inflated = f". Errors and intervals allow for c-hat = {self.c_hat:.4g}"
        return (
            f"{kind}{'' if self.converged else ', NOT CONVERGED'}: "
            f"log-likelihood {self.log_likelihood:.4f}, "
            f"{self.num_parameters} {plural(self.num_parameters, 'parameter')}, AIC {self.aic:.3f}"
            f"{'' if self.c_hat == 1 else inflated}"
        )


def _doubts(
    best: LocalMaximum, unidentified: list[str], at_boundary: list[str], optima: list[Optimum]
) -> list[str]:
    """The warnings that the maxima themselves call for."""
    texts = []
    if best.failure:
        advice = (
            " The estimates are only where the search stopped, so do not report them. Try other "
            "starting values in `init`, more `starts`, or a simpler model."
        )
        texts.append(f"The fit has not converged: {best.failure}.{'' if best.runs_off else advice}")
    if len(unidentified) == 1:
        texts.append(
            f"The data cannot estimate {unidentified[0]}: its value is arbitrary. Do not report "
            "it, and fix it or remove it from the model."
        )
    elif unidentified:
        texts.append(
            f"The data cannot estimate {listing(unidentified)} separately: they are confounded, "
            "or have no effect, and their values are arbitrary. Do not report them singly. "
            "`redundancy()` shows which combinations of them can be estimated."
        )
    if at_boundary:
        named = listing(at_boundary)
        texts.append(
            "On the boundary of its range, as when a probability is 0 or 1, an estimate has no "
            f"standard error. That holds here for: {named}. The other standard errors treat "
            f"{'it' if len(at_boundary) == 1 else 'them'} as known. Sparse data are a common "
            "cause: get an interval from `profile()`, or fit a simpler model."
        )
    if len(optima) > 1:
        heights = listing([f"{optimum.log_likelihood:.3f}" for optimum in optima])
        texts.append(
            f"There are {len(optima)} maxima, at log-likelihoods {heights}. The estimates and "
            "their standard errors describe only the first. If another is nearly as high, compare "
            "its estimates, which are in the fit's `optima`, and take intervals from `profile()`."
        )
    return texts
