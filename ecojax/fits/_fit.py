"""The result of maximising a likelihood or a posterior density."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ecojax.fits import _arviz, _hidden, _predict
from ecojax.fits._predict import check_level
from ecojax.fits._result import Result, listing, model_doubts
from ecojax.inference import _delta, _limits
from ecojax.inference._curvature import Covariance
from ecojax.inference._maxima import LocalMaximum
from ecojax.inference._problem import Problem
from ecojax.inference._sites import Target
from ecojax.inference._starts import whole_number
from ecojax.models._prediction import Prediction

if TYPE_CHECKING:
    from ecojax.fits._bootstrap import Bootstrap
    from ecojax.fits._profile import Profile


@dataclass(frozen=True, kw_only=True)
class Optimum:
    """One local maximum, with the number of starts that ended there."""

    log_likelihood: float
    estimates: dict[str, Any]
    num_starts: int


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit(Result):
    """The result of `fit_mle` or `fit_map`.

    Attributes:
        estimates: the value of each parameter and deterministic site.
        standard_errors: likewise, from the exact Hessian. NaN for a value that is unidentified
            or on a boundary, and for all values of a fit that did not converge.
        log_likelihood: at the estimates, without the priors, and with random effects
            integrated out.
        num_parameters: the number that the data can estimate. One on a boundary counts.
        converged: whether the estimates were confirmed to be a maximum.
        unidentified: labels of the parameters that the data cannot separate.
        at_boundary: labels of the parameters whose estimate is at the edge of its range.
        optima: the distinct maxima that were found, the best first.
        warnings: each reason to doubt the fit.
    """

    estimates: dict[str, Any]
    standard_errors: dict[str, Any]
    log_likelihood: float
    num_parameters: int
    converged: bool
    unidentified: list[str]
    at_boundary: list[str]
    optima: list[Optimum]
    warnings: list[str]
    _problem: Problem
    _target: Target
    _maximum: LocalMaximum
    _origin: dict[str, Any] | None = None
    _intervals: dict[tuple[str, float], Any] = field(default_factory=dict)
    #: For want of the model, the draws that a file holds: those of seed 0.
    _saved_draws: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.num_parameters - 2 * self.log_likelihood

    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value, with `estimate`, `se`, `lower` and `upper`.

        Intervals are made as those of `derive` are, so they stay within each support.
        Deterministic sites of over 1,000 values appear only if named in `sites`.
        """
        check_level(level)
        rows = {}
        for name in self._shown(sites):
            lower, upper = self._interval(name, level)
            estimate, error = self.estimates[name], self.standard_errors[name]
            rows[name] = {"estimate": estimate, "se": error, "lower": lower, "upper": upper}
        return self._table(rows)

    def states(self, *, site: str | None = None) -> np.ndarray:
        """The most likely hidden states of each record, at the estimates."""
        return _hidden.most_likely_states(self._problem, site, self._points(None))

    def bootstrap(
        self,
        num: int = 1000,
        *,
        method: Literal["parametric", "nonparametric"] = "parametric",
        seed: int = 0,
    ) -> "Bootstrap":
        """Refit to `num` data sets: simulated at the estimates, or resampled from the real one.

        A resample draws animals or sites, or with random effects whole groups of them.
        """
        from ecojax.fits._bootstrap import bootstrap  # It imports this module.

        return bootstrap(self, num, method, seed)

    def profile(
        self,
        parameter: str | Callable[[Any], Any],
        newdata: Any = None,
        *,
        values: Sequence[float] | None = None,
        level: float = 0.95,
        c_hat: float = 1.0,
        seed: int = 0,
    ) -> "Profile":
        """The highest log-likelihood at each value of one parameter, and the interval that gives.

        `parameter` is a label of `summary`, a ready model's parameter on its natural scale, with
        `newdata` to pick one of its values, or a function as for `derive` that gives one number.
        `values` replaces the grid that is found automatically.
        """
        from ecojax.fits._profile import profile  # It imports this module.

        return profile(self, parameter, newdata, values, level, c_hat, seed)

    def to_arviz(self, *, num_samples: int = 1000, seed: int = 0) -> Any:
        """Draws from the normal approximation on the unconstrained scale, for ArviZ.

        Unidentified values are NaN, and those on a boundary stay there.
        """
        if self._maximum.covariance is None:
            raise ValueError("The fit did not converge, so it has no normal approximation.")
        count, seed = whole_number("num_samples", num_samples, 1), whole_number("seed", seed, 0)
        draws = {name: value[:, :count] for name, value in self._saved_draws.items()}
        if seed or {value.shape[1] for value in draws.values()} != {count}:
            draws = self._normal_draws(self._maximum.covariance, tuple(self.estimates), count, seed)
        return _arviz.convert(_arviz.groups(draws, {}, self._problem.records))

    def _normal_draws(
        self, covariance: Covariance, names: tuple[str, ...], count: int, seed: int
    ) -> dict[str, np.ndarray]:
        problem, unknown = self._problem, self._maximum.errors.confounded
        points = covariance.draws(self._maximum.result.point, count, np.random.default_rng(seed))[
            None
        ]
        with problem.context():
            draws = _delta.at_each(problem.values, points, names)
        return {name: np.where(unknown[name], np.nan, draws[name]) for name in names}

    @classmethod
    def _build(
        cls,
        problem: Problem,
        target: Target,
        maxima: list[LocalMaximum],
        doubts: list[str],
        likelihood: Callable[[np.ndarray], float],
    ) -> Self:
        """`likelihood` gives the log-likelihood at a point."""

        def flagged(marks: Mapping[str, np.ndarray]) -> list[str]:
            return [text for name in problem.reported for text in problem.labels(name, marks[name])]

        def by_site(values: Mapping[str, np.ndarray]) -> dict[str, Any]:
            return {name: values[name][()] for name in problem.shapes}

        def log_likelihood(maximum: LocalMaximum) -> float:
            return (
                -float(maximum.result.value)
                if target == "likelihood"
                else likelihood(maximum.result.point)
            )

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
        unidentified, at_boundary = flagged(best.errors.confounded), flagged(best.errors.boundary)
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
                *model_doubts(problem),
                *doubts,
                *problem.doubts(best.errors.estimates),
                *_doubts(best, unidentified, at_boundary, optima),
            ],
            _problem=problem,
            _target=target,
            _maximum=best,
        )

    def _estimates(self, sites: Sequence[str]) -> pd.DataFrame:
        return self.summary(sites=sites)

    def _predicted(
        self, prediction: Prediction, natural: _predict.Natural, level: float
    ) -> pd.DataFrame:
        return _predict.at_maximum(self._ready(), self._maximum, prediction, natural, level)

    def _interval(self, name: str, level: float) -> Any:
        problem, maximum = self._problem, self._maximum
        if maximum.covariance is None:
            return self.standard_errors[name], self.standard_errors[name]
        if (name, level) not in self._intervals:
            if problem.is_effect(name) or problem.is_linear(name):
                half = ndtri(0.5 + level / 2) * self.standard_errors[name]
                return self.estimates[name] - half, self.estimates[name] + half
            known = ~np.isnan(self.standard_errors[name])
            with problem.context():
                limits = _limits.interval(
                    problem.values,
                    maximum.result.point,
                    maximum.covariance,
                    name,
                    level,
                    wanted=known,
                )
            self._intervals[name, level] = list(limits)
        return self._intervals[name, level]

    def _points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        return np.broadcast_to(self._maximum.result.point, (count or 1, self._problem.size))

    def _varied(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._maximum.covariance is None:
            raise ValueError("The fit did not converge, so it has no normal approximation.")
        return self._maximum.covariance.draws(self._maximum.result.point, count, rng)

    def _headline(self) -> str:
        kind = "Maximum likelihood" if self._target == "likelihood" else "Posterior mode"
        nodes = self._problem.num_nodes
        if self._problem.random:
            kind += " by Laplace's method" if nodes == 1 else f" by quadrature at {nodes} nodes"
        plural = "" if self.num_parameters == 1 else "s"
        return (
            f"{kind}{'' if self.converged else ', NOT CONVERGED'}: "
            f"log-likelihood {self.log_likelihood:.4f}, "
            f"{self.num_parameters} parameter{plural}, AIC {self.aic:.3f}"
        )


def _doubts(
    best: LocalMaximum, unidentified: list[str], at_boundary: list[str], optima: list[Optimum]
) -> list[str]:
    texts = []
    if best.failure:
        advice = " Try other `init` values, more `starts`, or a simpler model."
        texts.append(f"The fit has not converged: {best.failure}.{'' if best.runs_off else advice}")
    if len(unidentified) == 1:
        texts.append(f"The data cannot estimate {unidentified[0]}: its value is arbitrary.")
    elif unidentified:
        texts.append(
            f"The data cannot estimate {listing(unidentified)} separately: they are confounded, "
            "or have no effect, and their values are arbitrary."
        )
    if at_boundary:
        texts.append(f"On the boundary, and so without a standard error: {listing(at_boundary)}.")
    if len(optima) > 1:
        heights = listing([f"{optimum.log_likelihood:.3f}" for optimum in optima])
        texts.append(f"There are {len(optima)} maxima, at log-likelihoods {heights}: see `optima`.")
    return texts
