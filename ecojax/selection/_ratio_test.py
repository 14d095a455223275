"""The likelihood-ratio test of one fit against another that it is a special case of."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtrc

from ecojax.fitted._fitted import FitResult, fitted_of
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._text import listing
from ecojax.selection._candidates import Candidate, announce, candidates_of, check_comparable
from ecojax.selection._compare import inflation
from ecojax.selection._nesting import NotNestedError, boundaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two maxima that are one and the same give a statistic within these of 0, below and above.
_SHORTFALL, _EXCESS = 2e-3, 1e-6


@dataclass(frozen=True, kw_only=True, repr=False)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes:
        statistic: twice the gain in log-likelihood, divided by any `c_hat`.
        df: the gain in estimable parameters.
        p_value: the chance of so large a statistic if the smaller model is true. NaN if the
            larger fit is below the smaller.
        boundary: whether that chance is from an even mixture of chi-squares on `df` - 1 and `df`
            degrees of freedom, and not from the one on `df`.
        c_hat: the overdispersion that was allowed for, or None.
        smaller, larger: the names of the models.
        warnings: each reason to doubt the test.
    """

    statistic: float
    df: int
    p_value: float
    boundary: bool
    c_hat: float | None
    smaller: str
    larger: str
    warnings: list[str]

    def plot(self) -> "Figure":
        """The p-value that each statistic would have, with this one marked."""
        from ecojax.plots._likelihood import tail  # matplotlib is slow to import.

        end = max(1.15 * self.statistic, self.df + 6 * np.sqrt(self.df), 1)
        grid = np.linspace(0, end, 400)[1:]
        chances = p_values(grid, self.df, self.boundary)
        title = f"{self.smaller} against {self.larger}"
        return tail(grid, chances, self.statistic, self.p_value, title=title)

    def __repr__(self) -> str:
        null = f"{self.df} degree{'s' * (self.df != 1)} of freedom"
        if self.boundary:
            null = f"an even mixture of {self.df - 1} and {self.df} degrees of freedom"
        scaled = "" if self.c_hat is None else f" (with c-hat {self.c_hat:.3g})"
        lines = [
            f"Likelihood-ratio test of {self.smaller} against {self.larger}",
            f"chi-square {self.statistic:.3f}{scaled} on {null}, p = {self.p_value:.3g}",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def likelihood_ratio_test(
    smaller: FitResult,
    larger: FitResult,
    *,
    boundary: bool | None = None,
    c_hat: float | None = None,
) -> LikelihoodRatioTest:
    """Test whether the data need the larger of two nested models.

    Args:
        smaller, larger: results of `fit_mle` for the same data, in either order. Ready models are
            refused unless one is a special case of the other.
        boundary: whether the smaller model holds a parameter at the edge of its range, such as a
            variance at 0. By default that is found out for ready models, and false for others.
        c_hat: the overdispersion, by which the statistic is divided. Below 1 it is taken as 1.
    """
    for name, fit in (("smaller", smaller), ("larger", larger)):
        if not isinstance(fitted_of(fit), PointEstimate):
            raise ValueError(
                f"`{name}` is a {type(fit).__name__}, but must be the result of fit_mle. To "
                "compare posteriors, use ej.compare."
            )
    if not isinstance(boundary, bool | np.bool_ | None):
        raise ValueError(f"`boundary` must be True, False or None, not {boundary!r}.")
    c_hat, doubts = inflation(c_hat)
    small, large = sorted(candidates_of([smaller, larger]), key=_size)
    doubts += check_comparable([small, large])
    df = large.fit.num_parameters - small.fit.num_parameters
    gain = 2 * (large.fit.log_likelihood - small.fit.log_likelihood)
    rounding = max(np.finfo(one.fit.problem.dtype).eps for one in (small, large))
    rounding = 8 * float(rounding) * abs(small.fit.log_likelihood)
    gain = 0.0 if -_SHORTFALL - rounding <= gain <= _EXCESS + rounding else gain
    # A parameter that ends on its edge can leave another without effect, and so uncounted.
    if not df and (gain or _size(small) == _size(large)):
        raise ValueError(
            f"{small} and {large} have the same number of estimable parameters, "
            f"{small.fit.num_parameters}, so they are not nested, or are one model. Use ej.compare."
        )
    edges = _edges(small, large, doubts)
    mixed = bool(df and (edges if boundary is None else boundary))
    if mixed and len(edges) > 1:
        doubts.append(
            f"The smaller model holds {len(edges)} parameters at an edge "
            f"({listing(list(dict.fromkeys(edges)))}), so the mixture is only approximate, and the "
            "p-value probably too large. Test one at a time, or simulate from the smaller model."
        )
    if gain < 0:
        doubts.append(
            f"The larger model, {large}, has the lower log-likelihood, by {-gain / 2:.3g}, so "
            "there is no p-value. Either its fit missed the maximum, and needs more `starts`, or "
            "the models are not nested."
        )
    statistic = gain / (c_hat or 1.0)
    announce(doubts)
    return LikelihoodRatioTest(
        statistic=statistic,
        df=df,
        p_value=np.nan if gain < 0 else float(p_values(statistic, df, mixed)),
        boundary=mixed,
        c_hat=c_hat,
        smaller=small.name,
        larger=large.name,
        warnings=doubts,
    )


def p_values(statistic: Any, df: Any, boundary: bool) -> np.ndarray:
    """The chance of at least each statistic. With no degrees of freedom, a chi-square is 0."""
    positive = np.maximum(statistic, _EXCESS)
    orders = [df, df - 1] if boundary else [df]
    tails = [np.where(order > 0, chdtrc(np.maximum(order, 1), positive), 0) for order in orders]
    return np.where(np.asarray(statistic) <= _EXCESS, 1.0, np.mean(tails, axis=0))


def _size(candidate: Candidate) -> tuple[int, int]:
    return candidate.fit.num_parameters, candidate.fit.problem.size


def _edges(small: Candidate, large: Candidate, doubts: list[str]) -> list[str]:
    if not (small.problem.parameters and large.problem.parameters):
        return []
    try:
        edges = boundaries(small.problem, large.problem, small.pairing(large))
    except NotNestedError as error:
        raise ValueError(
            f"{small} is not nested in {large}: {error}. Use ej.compare, which needs no nesting."
        ) from None
    if edges is None:
        doubts.append(
            "The models' rows cannot be paired, so it is not known whether they are nested, or on "
            "a boundary. Build both from one data set."
        )
    return edges or []
