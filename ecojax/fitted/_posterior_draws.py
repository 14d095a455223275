"""Draws from a posterior, with the diagnostics of their chains."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ecojax.data._values import plural
from ecojax.fitted import _hidden, _predict
from ecojax.fitted._bounds import BoundCheck
from ecojax.fitted._draws import covariance_of_draws
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.inference.compile import _evaluation
from ecojax.inference.density import _checks
from ecojax.inference.nuts import _nuts
from ecojax.inference.nuts._diagnostics import mixing
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._quantities import COLUMNS
from ecojax.models._row_quantities import RowEstimand
from ecojax.models.problem._interface import ModelProblem

_MAX_R_HAT = 1.01
_MIN_ESS_PER_CHAIN = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorDraws(Fitted):
    """A model with draws by NUTS. The fields that `Posterior` shares are documented there."""

    samples: dict[str, np.ndarray]
    num_divergences: int
    converged: bool
    warnings: list[str]
    problem: ModelProblem
    chains: _nuts.Chains
    #: The warnings about the model, which longer chains would not lift.
    doubts: list[str]
    origin: dict[str, Any] | None = None
    #: The draws that a file holds of the parameters that `samples` leaves out.
    unkept: dict[str, np.ndarray] = field(default_factory=dict)
    #: Whether Ctrl-C cut the run short.
    interrupted: bool = False

    def _statistics(self, sites: Sequence[str], level: float) -> Iterator[dict[str, np.ndarray]]:
        for draws in self.draws(sites).values():
            flat = draws.reshape(-1, *draws.shape[2:]).astype(float)
            lower, median, upper = np.quantile(flat, [0.5 - level / 2, 0.5, 0.5 + level / 2], 0)
            moments = {"mean": flat.mean(0), "sd": flat.std(0, ddof=int(len(flat) > 1))}
            limits = {"lower": lower, "median": median, "upper": upper}
            yield {**moments, **limits, **mixing(draws)._asdict()}

    def extend(self, num_samples: int, progress: bool | None) -> Self:
        """These draws, followed by more from the same chains."""
        problem, chains = self.problem, self.chains
        count = whole_number("num_samples", num_samples, chains.thinning) // chains.thinning
        with problem.context():
            later = _nuts.extend(problem, chains, count, progress)
            asked, names = chains.points.shape[1] + count, tuple(self.samples)
            longer = self.of_chains(problem, chains.joined(later), names, self.doubts, asked)
        return replace(longer, origin=self.origin)

    def states(self, *, method: str = "draws", site: str | None = None) -> np.ndarray:
        if method == "draws":
            return super().states(site=site)
        if method != "mean":
            raise ValueError(f"`method` must be 'draws' or 'mean', not {method!r}.")
        draws = self.draws(tuple(self.problem.slices))
        means = {name: value.mean((0, 1), dtype=float) for name, value in draws.items()}
        return _hidden.states_at(self.problem, site, means)

    @classmethod
    def of_chains(
        cls,
        problem: ModelProblem,
        chains: _nuts.Chains,
        names: tuple[str, ...],
        doubts: list[str],
        asked: int,
    ) -> Self:
        """The draws of the sites `names` along the chains, with their diagnostics.

        Chains with fewer draws than were `asked` for have been interrupted.
        """
        made = chains.points.shape[1]
        notes = [*problem.formula_doubts, *doubts]
        if made < asked:
            notes.append(
                f"Sampling was interrupted after {made:,} of {asked:,} draws a chain. "
                "The estimates rest on those draws alone, and `extend` goes on from there."
            )
        _checks.check_at(problem, chains.points[0, -1])
        draws = sites_at(problem, names, chains.points)
        faults = [*problem.doubts(draws, draws=True), *_faults(problem, chains, draws)]
        notes += problem.own_warnings(chains.points.reshape(-1, problem.size))
        if bounded := BoundCheck.of(problem, chains.points):
            notes += bounded.warnings
            faults += [f"The posterior is cut short: {bounded.failure}."] if bounded.failure else []
        return cls(
            samples={name: draws[name] for name in names},
            num_divergences=int(chains.statistics["diverging"].sum()),
            converged=not faults,
            warnings=[*notes, *faults, *_slowness(chains)],
            problem=problem,
            chains=chains,
            doubts=doubts,
            interrupted=made < asked,
        )

    def draws(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The draws of any sites, whether kept or not."""
        draws = self.samples | self.unkept
        others = tuple(name for name in names if name not in draws)
        if others:
            with self.problem.context():
                draws |= _evaluation.at_each(self.problem.values, self.chains.points, others)
        return {name: draws[name] for name in names}

    def estimates_of(self, sites: Sequence[str]) -> pd.DataFrame:
        table = self.summary(sites=sites).rename(columns={"mean": "estimate", "sd": "se"})
        return table[COLUMNS]

    def covariance_of(self, sites: Sequence[str]) -> np.ndarray:
        count = len(self.points(None))
        draws = [value.reshape(count, -1) for value in self.draws(sites).values()]
        return covariance_of_draws(np.hstack(draws))

    def predicted(self, estimand: RowEstimand, level: float) -> np.ndarray:
        return _predict.over_draws(self.pooled_draws(estimand.sites), estimand, level)

    def predicted_covariance(self, estimand: RowEstimand) -> np.ndarray:
        return covariance_of_draws(_predict.each_draw(self.pooled_draws(estimand.sites), estimand))

    def pooled_draws(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The `draws` of some sites, with all the chains end to end."""
        return {name: one.reshape(-1, *one.shape[2:]) for name, one in self.draws(names).items()}

    def _stored(self) -> Iterable[str]:
        return self.samples

    def points(self, count: int | None, rng: np.random.Generator | None = None) -> np.ndarray:
        points = self.chains.points.reshape(-1, self.problem.size)
        if count is None or rng is None:
            return points
        return points[np.resize(rng.permutation(len(points)), count)]

    def headline(self) -> str:
        chains, draws = self.chains.points.shape[:2]
        return (
            f"Posterior by NUTS: {chains} {plural(chains, 'chain')} of {draws} draws, "
            f"{self.num_divergences} {plural(self.num_divergences, 'divergence')}"
        )


def sites_at(
    problem: ModelProblem, names: tuple[str, ...], points: np.ndarray
) -> _evaluation.Arrays:
    """The named sites, and the parameters, which the diagnostics need."""
    wanted = tuple(dict.fromkeys([*names, *problem.slices]))
    return _evaluation.at_each(problem.values, points, wanted)


def _faults(problem: ModelProblem, chains: _nuts.Chains, draws: dict[str, np.ndarray]) -> list[str]:
    """Why the chains may not have converged: divergences, R-hat and effective sample sizes.

    The thresholds are those of Vehtari et al. (2021).
    """
    texts = []
    diverging = chains.statistics["diverging"]
    if diverging.any():
        texts.append(
            f"There are divergences at {diverging.sum()} of {diverging.size} draws: the sampler "
            "could not explore part of the posterior, so the estimates may be biased. Raise "
            "`target_accept` towards 1, or try narrower priors or a simpler model."
        )
    if diverging.shape[1] < 4:
        return [
            *texts,
            "There are too few draws to compute R-hat, so it is unknown whether the chains have "
            "converged. Draw more with `extend`.",
        ]
    stuck = np.flatnonzero((chains.points == chains.points[:, :1]).all((1, 2)))
    if len(stuck):
        texts.append(
            f"{plural(len(stuck), 'Chain')} {listing([str(i) for i in stuck])} never moved, so the "
            "draws do not represent the posterior. Try a longer warm-up, or other starting values "
            "in `init`."
        )
    unmixed, scarce, worst, least = [], [], 0.0, np.inf
    for name in problem.slices:
        bulk, tail, r_hat = mixing(draws[name])
        size = np.fmin(bulk, tail)
        unmixed += problem.labels(name, r_hat > _MAX_R_HAT)
        scarce += problem.labels(name, size < _MIN_ESS_PER_CHAIN * len(diverging))
        worst = np.fmax.reduce(np.ravel(r_hat), initial=worst)
        least = np.fmin.reduce(np.ravel(size), initial=least)
    if unmixed:
        worst = max(worst, _MAX_R_HAT + 0.001)  # So that it does not round to the limit.
        texts.append(
            f"R-hat is above {_MAX_R_HAT} for {listing(unmixed)}, and reaches {worst:.3f}. The "
            "chains have not converged, so the estimates are not yet reliable. Draw more with "
            "`extend`, and plot the traces to see whether the chains settle on different values."
        )
    if scarce:
        texts.append(
            f"The effective sample size is too small for {listing(scarce)}. The draws are worth as "
            f"few as {int(least):,} independent ones, and reliable means and intervals need "
            f"{_MIN_ESS_PER_CHAIN * len(diverging):,} ({_MIN_ESS_PER_CHAIN} for each chain). Draw "
            "more with `extend`."
        )
    return texts


def _slowness(chains: _nuts.Chains) -> list[str]:
    """A warning if many iterations were cut short by the depth of the tree."""
    share = np.mean(chains.statistics["n_steps"] >= 2**chains.settings.max_tree_depth - 1)
    if share < 0.05:
        return []
    return [
        f"In {share:.0%} of the draws the sampler stopped at its limit on the number of steps. "
        "That does not bias the estimates, but the chains explore the posterior slowly. "
        "Standardise the covariates, or raise `max_tree_depth`."
    ]
