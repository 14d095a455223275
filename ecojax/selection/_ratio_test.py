"""The likelihood-ratio test of one fit against another that it is a special case of.

With a parameter on the edge of its range, the null distribution is an even mixture of chi-squares
(Self and Liang 1987). For ready models, nesting and such edges are found from the formulas: the
larger model's design matrix has to span the smaller's linear predictors.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from ecojax.data._covariate import Covariate
from ecojax.data._pool import distinct_rows
from ecojax.fitted._fitted import FitResult, fitted_of
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.formulas._cells import collapse
from ecojax.models._prediction import Prediction, PredictionRows
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._links import PredictorPart, on_link_scale
from ecojax.models.terms._predictor import Predictor
from ecojax.selection import _candidates
from ecojax.selection._candidates import Candidate, announce, candidates_of, check_comparable
from ecojax.selection._compare import c_hat_for
from ecojax.selection._likelihood_data import Pairing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two maxima that are one and the same give a statistic within these of 0, below and above.
_SHORTFALL, _EXCESS = 2e-3, 1e-6
# The rows of a design matrix that are held at once.
_BLOCK = 20_000
# The smaller model's values at this many random coefficients stand for all its values.
_TRIALS = 3
_TOLERANCE = 1e-7


@dataclass(frozen=True, kw_only=True, repr=False)
class LikelihoodRatioTest:
    """The test of two nested models, from `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, divided by any `c_hat`.
    df : int
        The gain in estimable parameters.
    p_value : float
        The chance of so large a statistic if the smaller model is true. NaN if the larger model has
        the lower likelihood.
    boundary : bool
        Whether that chance is from an even mixture of chi-squares on `df` - 1 and `df` degrees of
        freedom, and not from the one on `df`.
    c_hat : float or None
        The overdispersion that was allowed for.
    smaller, larger : str
        The names of the models.
    warnings : list of str
        Each reason to doubt the test.

    Examples
    --------
    >>> import ecojax as ej
    >>> study = ej.datasets.occupancy()
    >>> smaller = ej.fit_mle(study.model(occupancy="~forest"))
    >>> larger = ej.fit_mle(study.model(occupancy="~forest + fish"))
    >>> test = ej.likelihood_ratio_test(smaller, larger)
    >>> test.df, test.p_value < 0.05
    (1, True)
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
        """Draw the p-value that each statistic would have, with this one marked.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show, change or save.

        Examples
        --------
        >>> import ecojax as ej
        >>> study = ej.datasets.occupancy()
        >>> smaller = ej.fit_mle(study.model(occupancy="~forest"))
        >>> larger = ej.fit_mle(study.model(occupancy="~forest + fish"))
        >>> test = ej.likelihood_ratio_test(smaller, larger)
        >>> test.plot().savefig("test.png")
        """
        from ecojax.plots._likelihood import tail  # matplotlib is slow to import.

        end = max(1.15 * self.statistic, self.df + 6 * np.sqrt(self.df), 1)
        grid = np.linspace(0, end, 400)[1:]
        chances = p_values(grid, self.df, self.boundary)
        title = f"{self.smaller} against {self.larger}"
        title += "" if self.c_hat is None else f", with c-hat {self.c_hat:.3g}"
        return tail(grid, chances, self.statistic, self.p_value, title=title)

    def __repr__(self) -> str:
        scaled = "" if self.c_hat is None else f" (with c-hat {self.c_hat:.3g})"
        lines = [
            self._heading(),
            f"chi-square {self.statistic:.3f}{scaled} on {self._null()}, p = {self.p_value:.3g}",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        row = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value}
        row |= {} if self.c_hat is None else {"c_hat": self.c_hat}
        null = f"The null distribution is chi-square on {self._null()}."
        return html(self._heading(), pd.DataFrame([row]), null, warnings=self.warnings)

    def _heading(self) -> str:
        return f"Likelihood-ratio test of {self.smaller} against {self.larger}"

    def _null(self) -> str:
        if self.boundary:
            return f"an even mixture of {self.df - 1} and {self.df} degrees of freedom"
        return f"{self.df} {'degree' if self.df == 1 else 'degrees'} of freedom"


def likelihood_ratio_test(
    smaller: FitResult,
    larger: FitResult,
    *,
    boundary: bool | None = None,
    c_hat: float | None = None,
) -> LikelihoodRatioTest:
    """Test whether the data need the larger of two nested models.

    Parameters
    ----------
    smaller, larger : Fit
        Results of `fit_mle` for the same data, in either order. Ready models are refused unless the
        larger can give every value of the smaller: ``~Time`` is nested in ``~time``, and
        ``~(1 | time)`` is not. Random terms and smooths must be written alike in both, and ``~x``
        is nested in ``~s(x)``. Hand-written models are not checked.
    boundary : bool, optional
        Whether the smaller model holds a parameter at the edge of its range, such as a variance at
        0 or a probability at 1. The null distribution is then an even mixture of chi-squares, which
        for several such parameters is only approximate. By default this is found out for ready
        models, and false for others.
    c_hat : float, optional
        The overdispersion, by which the statistic is divided. By default it is that which the fits
        have from `Fit.with_c_hat`. Below 1 it is taken as 1.

    Returns
    -------
    LikelihoodRatioTest
        With the `statistic`, its `df` and the `p_value`. That is only approximate if a parameter
        that both models have is on a boundary.

    Examples
    --------
    >>> import ecojax as ej
    >>> study = ej.datasets.occupancy()
    >>> smaller = ej.fit_mle(study.model(occupancy="~forest"))
    >>> larger = ej.fit_mle(study.model(occupancy="~forest + fish"))
    >>> test = ej.likelihood_ratio_test(smaller, larger)
    >>> print(f"{test.statistic:.1f} on {test.df} df, p = {test.p_value:.1g}")
    13.7 on 1 df, p = 0.0002
    """
    for name, fit in (("smaller", smaller), ("larger", larger)):
        if not isinstance(fitted_of(fit), PointEstimate):
            raise ValueError(
                f"`{name}` is a {type(fit).__name__}, but must be the result of fit_mle. To "
                "compare posteriors, use ej.compare."
            )
    if not isinstance(boundary, bool | np.bool_ | None):
        raise ValueError(f"`boundary` must be True, False or None, not {boundary!r}.")
    small, large = sorted(candidates_of([smaller, larger]), key=_size)
    c_hat, doubts = c_hat_for([small, large], c_hat)
    doubts += check_comparable([small, large])
    df = large.fit.num_parameters - small.fit.num_parameters
    gain = 2 * (large.fit.log_likelihood - small.fit.log_likelihood)
    rounding = max(np.finfo(one.problem.dtype).eps for one in (small, large))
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
            f"The smaller model holds {len(edges)} parameters at an edge of their range "
            f"({listing(list(dict.fromkeys(edges)))}), so the p-value is only approximate, and "
            "probably too large. Test one at a time, or simulate from the smaller model."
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
        smaller=str(small.name),
        larger=str(large.name),
        warnings=doubts,
    )


def p_values(statistic: float | np.ndarray, df: int | np.ndarray, boundary: bool) -> np.ndarray:
    """The chance of at least each statistic. With no degrees of freedom, a chi-square is 0."""
    positive = np.maximum(statistic, _EXCESS)
    orders = [df, df - 1] if boundary else [df]
    tails = [np.where(order > 0, chdtrc(np.maximum(order, 1), positive), 0) for order in orders]
    return np.where(np.asarray(statistic) <= _EXCESS, 1.0, np.mean(tails, axis=0))


def _size(candidate: Candidate[PointEstimate]) -> tuple[int, int]:
    """The key that orders two fits: their estimable parameters, and then all their parameters."""
    return candidate.fit.num_parameters, candidate.fit.problem.size


def _edges(small: Candidate, large: Candidate, doubts: list[str]) -> list[str]:
    """The `_boundaries` of two ready models, which must be nested. Other models have none."""
    if not (small.problem.parameters and large.problem.parameters):
        return []
    try:
        edges = _boundaries(small.problem, large.problem, small.pairing(large))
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


class NotNestedError(ValueError):
    """Its text says what the smaller model has that the larger cannot give."""


def _boundaries(smaller: ModelProblem, larger: ModelProblem, pairing: Pairing) -> list[str] | None:
    """What the smaller model holds at the edge of its range, an entry for each parameter.

    None if the rows of the two cannot be laid side by side. Raises `NotNestedError` if the smaller
    is no special case of the larger.
    """
    ours, theirs = smaller.parameters, larger.parameters
    for name, predictor in (*ours.items(), *theirs.items()):
        shared = name in ours and name in theirs
        # A parameter with no formula is an extra, which does nothing at one end of its range.
        free = name in theirs and theirs[name].columns
        optional = predictor.scalar and (not predictor.fixed_at.any() or free)
        if not shared and not optional:
            raise NotNestedError(f"only one of them has {name}")
    rows, live = pairing.partners(), pairing.groups[1] >= 0
    (our_axes, our_design), (their_axes, their_design) = smaller.layout, larger.layout
    for name in {*our_design, *their_design}:
        one, other = (design.get(name, np.full(1, np.nan)) for design in (our_design, their_design))
        if len(one) == len(other) == 1 and not np.array_equal(one, other):
            raise NotNestedError(f"their data have different {name}")
    edges, alike = [], our_axes == their_axes
    for name, large in theirs.items():
        if name not in ours:
            edges += [name] * len(large.columns)
            continue
        small = ours[name].among(lambda _: False)
        if small.grid.relevant.ndim != large.grid.relevant.ndim or not alike:
            return None
        if not all(_constant_in_groups(variable, pairing) for variable in small.variables.values()):
            return None
        moved = replace(small, variables=_candidates.on_rows(small.variables, rows))
        lost = _count_infinite(*_on_one_grid(moved, large.among(lambda _: False), rows), live)
        edges += [f"a fixed value of {name}"] * lost + _extra_variances(ours[name], large)
    return edges


def _on_one_grid(
    small: Predictor, large: Predictor, rows: np.ndarray
) -> tuple[Predictor, Predictor]:
    """If their grids have `places`, both with a second axis of the pairs of those that occur."""
    if small.grid.places is None or large.grid.places is None:
        return small, large
    pairs = np.stack(np.broadcast_arrays(small.grid.places[rows], large.grid.places), -1)
    ours, theirs = np.unique(pairs[(pairs >= 0).all(-1)], axis=0).T

    def at(places: np.ndarray, array: np.ndarray) -> np.ndarray:
        return array[:, places] if array.shape[1] > 1 else array

    def moved(one: Predictor, places: np.ndarray) -> Predictor:
        variables = {k: Covariate(at(places, v.values), v.levels) for k, v in one.variables.items()}
        grid = replace(one.grid, relevant=at(places, one.grid.relevant), extent=())
        return replace(one, variables=variables, grid=grid)

    return moved(small, ours), moved(large, theirs)


def _constant_in_groups(variable: Covariate, pairing: Pairing) -> bool:
    """Whether a variable of the first fit is the same throughout each group of rows."""
    if len(variable.values) == 1:
        return True
    groups = pairing.groups[0]
    kinds = distinct_rows([groups[groups >= 0], variable.values[groups >= 0]])[0]
    return len(kinds) == len(np.unique(groups[groups >= 0]))


def _extra_variances(small: Predictor, large: Predictor) -> list[str]:
    """The standard deviations that only the larger model has."""
    (ours, our_pairs), (theirs, their_pairs) = _variances(small), _variances(large)
    if lacking := [label for key, label in ours.items() if key not in theirs]:
        raise NotNestedError(f"the larger lacks the random term behind {lacking[0]}")
    if our_pairs - their_pairs:
        raise NotNestedError(f"the larger lacks a correlation of {small.name}'s random terms")
    for effect in (one for one in large.effects if one.markov_field is not None):
        if effect.variances()[0].keys() - ours.keys():
            raise ValueError(
                f"{large.name}: only the larger model has {effect}. A field's range has no meaning "
                "where its standard deviation is 0, so the statistic has no chi-square "
                "distribution (Davies 1987). Use ej.compare, or cross-validate in spatial blocks."
            )
    return [label for key, label in theirs.items() if key not in ours]


def _variances(predictor: Predictor) -> tuple[dict[Hashable, str], set[frozenset[Hashable]]]:
    """The label of each standard deviation of its random terms, and the pairs that correlate."""
    found = [effect.variances() for effect in predictor.effects]
    labels = {key: label for own, _ in found for key, label in own.items()}
    return labels, {pair for _, pairs in found for pair in pairs}


def _count_infinite(small: Predictor, large: Predictor, live: np.ndarray) -> int:
    """How many of the larger model's coefficients must be infinite to give the smaller's values.

    The smaller's linear predictors at random coefficients are regressed on the larger's design
    matrix, a block of rows at a time. `live` marks the rows that have a part in the likelihood.
    """
    name, size = large.name, len(large.columns)
    ours, theirs = _cells(small, large, live)
    rng = np.random.default_rng(0)
    trials = rng.normal(size=(_TRIALS, len(small.columns)))
    trials = trials if small.prior is None else trials @ small.prior.basis.T
    basis = np.eye(size) if large.prior is None else large.prior.basis
    # Triangular factors keep all that least squares needs of the rows so far.
    inside, edge = np.zeros((0, size + _TRIALS)), np.zeros((0, size + 1))
    for few, many in zip(ours.parts(_BLOCK), theirs.parts(_BLOCK), strict=True):
        held, wanted = (_chosen_cell(rows, rows.fixed_at, np.nan) for rows in (many, few))
        free = np.isnan(held)
        if not np.allclose(wanted[~free], held[~free], 1e-12, 0):
            raise NotNestedError(f"the larger fixes {name} where the smaller has another value")
        matrix = _chosen_cell(many, many.matrix, 0)[free] @ basis
        targets = np.stack([_link(few, beta) for beta in trials], 1)[free]
        targets -= _chosen_cell(many, many.offset, 0)[free, None]
        finite = np.isfinite(targets[:, 0])
        inside = _update_qr(inside, np.c_[matrix, targets][finite])
        edge = _update_qr(edge, np.c_[matrix, np.where(targets[:, 0] > 0, 1, -1)][~finite])
    # One direction has to take the cells at an edge there, and leave all others where they are.
    everywhere = _update_qr(edge, np.c_[inside[:, :size], np.zeros(len(inside))])
    ranks = [_rank_if_spanning(factor, size) for factor in (everywhere, inside)]
    if ranks[0] is None or ranks[1] is None:
        fixed = ", with its fixed values," if small.fixed_values else ""
        raise NotNestedError(
            f"{name} {small.written}{fixed} is no special case of {name} {large.written}"
        )
    return ranks[0] - ranks[1]


def _cells(small: Predictor, large: Predictor, live: np.ndarray) -> tuple[Prediction, Prediction]:
    """The distinct cells on which the records bear, in the variables of each model."""
    variables = [*small.variables.values(), *large.variables.values()]
    relevant = large.grid.relevant & live.reshape(-1, *(1,) * (large.grid.relevant.ndim - 1))
    shape = np.broadcast_shapes((1,) * relevant.ndim, *(v.values.shape for v in variables))
    cells = np.broadcast_to(collapse(relevant, shape) & ~large.inactive, shape)
    columns = [np.broadcast_to(variable.values, shape)[cells] for variable in variables]
    first = distinct_rows([np.zeros(cells.sum()), *columns])[0]
    taken = iter(Covariate(c[first], v.levels) for c, v in zip(columns, variables, strict=True))
    one, other = (
        Prediction(p, pd.RangeIndex(len(first)), {name: next(taken) for name in p.variables})
        for p in (small, large)
    )
    return one, other


def _chosen_cell(rows: PredictionRows, values: ArrayLike | None, absent: float) -> np.ndarray:
    """Each row's own cell, out of all the options of a choice."""
    values = np.asarray(absent if values is None else values)
    values = np.broadcast_to(values, rows.chosen.shape + values.shape[2:])
    return values[np.arange(len(values)), rows.chosen.argmax(1)]


def _link(rows: PredictionRows, beta: np.ndarray) -> np.ndarray:
    """The linear predictor that gives each cell's value, whether that is free or fixed."""
    eta = rows.matrix @ beta + rows.offset
    if rows.fixed_at is None:
        return _chosen_cell(rows, eta, 0)
    with np.errstate(all="ignore"):
        eta = on_link_scale(rows.link, [PredictorPart(eta, rows.fixed_at, rows.inactive)], np)
        return _chosen_cell(rows, eta, 0) - np.where(rows.reference, eta, 0).sum(1)


def _update_qr(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The R of a QR factorisation, updated with further rows."""
    return np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r")) if len(rows) else factor


def _rank_if_spanning(factor: np.ndarray, size: int) -> int | None:
    """The rank of the first `size` columns, if they span the others."""
    columns, targets = factor[:, :size], factor[:, size:]
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    vectors = vectors[:, values > _TOLERANCE * values.max(initial=1)]
    rest = targets - vectors @ (vectors.T @ targets)
    spanned = np.linalg.norm(rest) <= _TOLERANCE * (1 + np.linalg.norm(targets))
    return vectors.shape[1] if spanned else None
