"""The result of maximising a likelihood or a posterior density."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ecojax.fits._result import Result
from ecojax.fitted._derived import NewData, SiteFunction
from ecojax.fitted._point_estimate import Optimum, PointEstimate
from ecojax.inference.optimize._starts import whole_number
from ecojax.storage import _arviz

if TYPE_CHECKING:
    from ecojax.checks._profile import Profile
    from ecojax.resampling._bootstrap import Bootstrap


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
    _fitted: PointEstimate

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._fitted.aic

    def summary(self, *, level: float = 0.95, sites: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each value, with `estimate`, `se`, `lower` and `upper`.

        Intervals are made as those of `derive` are, so they stay within each support.
        Deterministic sites of over 1,000 values appear only if named in `sites`.
        """
        return self._fitted.summary(level=level, sites=sites)

    def states(self, *, site: str | None = None) -> np.ndarray:
        """The most likely hidden states of each record, at the estimates."""
        return self._fitted.states(site=site)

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
        from ecojax.resampling._bootstrap import bootstrap

        return bootstrap(self._fitted, num, method, seed)

    def profile(
        self,
        parameter: str | SiteFunction,
        newdata: NewData = None,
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
        from ecojax.checks._profile import profile

        return profile(self._fitted, parameter, newdata, values, level, c_hat, seed)

    def to_arviz(self, *, num_samples: int = 1000, seed: int = 0) -> Any:
        """Draws from the normal approximation on the unconstrained scale, for ArviZ.

        Unidentified values are NaN, and those on a boundary stay there.
        """
        fitted = self._fitted
        covariance = fitted.covariance()
        count, seed = whole_number("num_samples", num_samples, 1), whole_number("seed", seed, 0)
        draws = {name: value[:, :count] for name, value in fitted.saved_draws.items()}
        if seed or {value.shape[1] for value in draws.values()} != {count}:
            draws = fitted.normal_draws(covariance, tuple(self.estimates), count, seed)
        return _arviz.convert(_arviz.groups(draws, {}, fitted.problem.records))
