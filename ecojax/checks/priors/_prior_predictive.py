"""Prior predictive checks: what a model's priors imply before it has seen any records.

Draws from the priors are shown on each parameter's natural scale, where a prior that looks vague
on the logit scale may be far from it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from ecojax.distributions.base._base import RecordDistribution
from ecojax.fitted import _hidden
from ecojax.fitted._fitted import LARGE_SITE
from ecojax.fitted._labels import cell_labels
from ecojax.fitted._predict import check_level
from ecojax.fitted._text import format_number, listing
from ecojax.inference.density import _sites
from ecojax.inference.density._prior_draws import PriorDraws
from ecojax.inference.density._problem import label
from ecojax.inference.density._sites import Trace
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._prediction import Prediction
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.problem._ready import problem_of
from ecojax.models.terms._predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The labels of a parameter's values, and the function that gives those from the sites' values.
_Shown = tuple[list[str], Callable[[Mapping[str, Array]], Array]]

_MOST_CELLS = 200
# A probability piles up if each end, this wide, has over a share of all its draws, or of a cell's.
_END, _SHARE, _CELL_SHARE = 0.01, 0.1, 0.25


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorPredictive:
    """The result of `prior_predictive`.

    Attributes:
        draws: for each parameter on its natural scale, a frame with a row for each draw and a
            column for each of its values, or for 200 of them if it has more.
        samples: the draws of each site of at most 1,000 values, on a first axis.
        warnings: each reason to doubt the priors.
    """

    draws: dict[str, pd.DataFrame]
    samples: dict[str, np.ndarray]
    warnings: list[str]
    _probabilities: list[str]
    _problem: ModelProblem
    _source: PriorDraws
    _seed: int

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """A row for each value, with `mean`, `sd`, `lower`, `median` and `upper`.

        For a probability, `extreme` is the share of its draws below 0.01 or above 0.99.
        """
        tail, frames = (1 - check_level(level)) / 2, []
        for name, frame in self.draws.items():
            values = frame.to_numpy()
            with np.errstate(over="ignore", invalid="ignore"):
                limits = np.quantile(values, [tail, 0.5, 1 - tail], axis=0)
                columns = {"mean": values.mean(0), "sd": values.std(0, ddof=1)}
            columns |= dict(zip(("lower", "median", "upper"), limits, strict=True))
            columns["extreme"] = (
                _end_shares(values).sum(0) if name in self._probabilities else np.nan
            )
            frames.append(pd.DataFrame(columns, index=frame.columns))
        return pd.concat(frames).rename_axis("parameter")

    def simulate(self, num: int | None = None, *, site: str | None = None) -> np.ndarray:
        """Records with the design of the real ones: one set, or `num` on a first axis.

        The sets come from the draws, in their order. `site` names the observed site, if there are
        several.
        """
        count = 1 if num is None else whole_number("num", num, 1)
        with self._problem.context():
            points = self._source.points(count, self._seed)
        rng = np.random.default_rng([self._seed, 1])
        drawn = _hidden.simulate(self._problem, site, points, rng)
        return drawn[0] if num is None else drawn

    def plot(self, what: str | None = None) -> "Figure":
        """A histogram of each parameter in `draws`, or of the one that `what` names."""
        from ecojax.plots._draws import prior_histograms  # matplotlib is slow to import.

        if what is not None and what not in self.draws:
            raise ValueError(f"There are no draws of {what!r}, but of {', '.join(self.draws)}.")
        names = list(self.draws) if what is None else [what]
        draws = {name: _varying(self.draws[name].to_numpy()) for name in names}
        return prior_histograms(draws, self._probabilities)

    def __repr__(self) -> str:
        count = len(next(iter(self.draws.values())))
        text = self.summary().to_string(
            float_format=format_number, max_rows=40, min_rows=20, index_names=False, na_rep=""
        )
        lines = [f"{count:,} draws from the priors", text]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def prior_predictive(
    model: Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    *,
    num: int = 1000,
    seed: int = 0,
) -> PriorPredictive:
    """Draw a model's parameters from its priors, and show them on their natural scale.

    A ready model gives each parameter in the cells and at the covariate values of its data, random
    effects included. A hand-written one gives its parameters and deterministic sites.
    """
    num, seed = whole_number("num", num, 2), whole_number("seed", seed, 0)
    problem = problem_of(model, data, "float64")
    with problem.context():
        source = PriorDraws(problem.coefficients)
        if source.faults:
            name, fault = next(iter(source.faults.items()))
            raise ValueError(
                f"`{name}` {fault}. Give it a proper prior that NumPyro can draw from, such as "
                "Normal(0, 1.5)."
            )
        quantities = {name: _of_predictor(name, one) for name, one in problem.predictors.items()}
        if not quantities:
            quantities = {name: _of_site(name, one.shape) for name, one in source.shapes.items()}

        def read(trace: Trace) -> tuple[dict[str, Array], dict[str, Array]]:
            values = {name: jnp.asarray(trace[name]["value"]) for name in source.shapes}
            shown = (name for name in quantities if not _is_records(trace.get(name)))
            small = {name: value for name, value in values.items() if value.size <= LARGE_SITE}
            return {name: quantities[name][1](values) for name in shown}, small

        found, samples = source.draw(read, num, seed)
    if not found:
        raise ValueError("The model has no parameters: every one is fixed or has data.")
    labels = {name: own for name, (own, _) in quantities.items() if name in found}
    draws = {name: pd.DataFrame(found[name].astype(float), columns=labels[name]) for name in labels}
    if problem.predictors:
        probabilities = [name for name in draws if problem.predictor(name).grid.link != "log"]
    else:
        probabilities = [name for name in draws if _is_probability(found[name])]
    texts = [text for name in probabilities if (text := _piling_warning(name, draws[name]))]
    if source.has_factors and not problem.predictors:
        texts.append("A numpyro.factor counts as likelihood, so the draws leave it out.")
    return PriorPredictive(
        draws=draws,
        samples={name: samples[name] for name in source.shapes if name in samples},
        warnings=texts,
        _probabilities=probabilities,
        _problem=problem,
        _source=source,
        _seed=seed,
    )


def _shown_places(count: int) -> np.ndarray:
    """The places to show among `count`: all, or the first, the last and others at random.

    Even steps could miss a factor's level.
    """
    if count <= _MOST_CELLS:
        return np.arange(count)
    inside = 1 + np.random.default_rng(0).choice(count - 2, _MOST_CELLS - 2, replace=False)
    return np.r_[0, np.sort(inside), count - 1]


def _of_predictor(name: str, predictor: Predictor) -> _Shown:
    prediction = Prediction.of(predictor, None)
    chosen = _shown_places(len(prediction.index))
    rows = prediction.rows(chosen)
    natural = jnp.exp if rows.link == "log" else jax.nn.sigmoid
    return cell_labels(name, prediction, chosen), lambda values: natural(rows.on_link_scale(values))


def _of_site(name: str, shape: tuple[int, ...]) -> _Shown:
    chosen = _shown_places(int(np.prod(shape)))
    labels = [label(name, tuple(map(int, np.unravel_index(place, shape)))) for place in chosen]
    return labels, lambda values: values[name].ravel()[chosen]


def _is_records(site: _sites.Site | None) -> bool:
    """Whether a site holds records, which are simulated and are not shown as a parameter."""
    if site is None or site["type"] != "sample":
        return False
    return isinstance(_sites.unwrap(site)[0], RecordDistribution)


def _is_probability(values: np.ndarray) -> bool:
    between = (values > 0) & (values < 1)
    return bool(between.any() and not ((values < 0) | (values > 1)).any())


def _varying(values: np.ndarray) -> np.ndarray:
    """The columns that are not fixed, if there are any."""
    varies = (values != values[0]).any(0) & ~np.isnan(values).all(0)
    return values[:, varies] if varies.any() else values


def _end_shares(values: np.ndarray) -> np.ndarray:
    """For each column, the shares of its draws beside 0 and beside 1."""
    return np.array([(values < _END).mean(0), (values > 1 - _END).mean(0)])


def _piling_warning(name: str, frame: pd.DataFrame) -> str:
    """The warning for a probability whose draws pile up at both 0 and 1, or an empty text."""
    ends = _end_shares(_varying(frame.to_numpy()))
    if ends.mean(1).min() <= _SHARE or (frame == frame.iloc[0]).all(axis=None):
        ends = _end_shares(frame.to_numpy())
        piled = ends.min(0) > _CELL_SHARE
        if not piled.any():
            return ""
        name, ends = listing(list(frame.columns[piled]), 3), ends[:, piled]
    return (
        f"The prior of {name} piles up at 0 and 1: {ends.sum(0).mean():.0%} of the draws are below "
        f"{_END:g} or above {1 - _END:g}. A wide prior on the logit scale is not vague on the "
        "probability. Try Normal(0, 1.5) for an intercept, and narrower priors for the other terms."
    )
