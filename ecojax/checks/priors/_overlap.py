"""How much of each parameter's prior its posterior shares."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ecojax.checks.priors._densities import Overlap, overlap
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.fitted._text import listing
from ecojax.inference.density._prior_draws import PriorDraws
from ecojax.inference.optimize._starts import whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: Garrett and Zeger's (2000) guideline for a parameter that is weakly identified.
_THRESHOLD = 0.35
_MOST_DRAWS, _LEAST_DRAWS, _MOST_VALUES = 100_000, 5000, 20_000_000
_MOST_PANELS = 24


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PriorOverlap:
    """The result of `Posterior.prior_overlap`.

    Attributes:
        table: a row for each parameter, with the `overlap` of its prior and posterior densities,
            from 0 to 1, and whether it is `flagged` for being above 0.35.
        random_effects: the sites that were left out as random effects.
        warnings: the parameters that are flagged, and those whose overlap is not defined.
    """

    table: pd.DataFrame
    random_effects: list[str]
    warnings: list[str]
    _curves: dict[str, Overlap]

    def plot(self) -> "Figure":
        """Both densities of each parameter, or of the 24 that overlap most."""
        from ecojax.plots._draws import overlaps  # matplotlib is slow to import.

        most = self.table["overlap"].nlargest(_MOST_PANELS).index
        return overlaps({k: v for k, v in self._curves.items() if k in most}, _THRESHOLD)

    def __repr__(self) -> str:
        text = self.table.to_string(float_format="{:.1%}".format, max_rows=80, index_names=False)
        lines = [f"Overlap of prior and posterior, flagged above {_THRESHOLD:.0%}", text]
        if self.random_effects:
            lines.append(f"Left out as random effects: {listing(self.random_effects)}.")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def prior_overlap(posterior: PosteriorDraws, seed: int) -> PriorOverlap:
    problem, points = posterior.problem, posterior.chains.points
    seed = whole_number("seed", seed, 0)
    if points.shape[1] < 4:
        raise ValueError("There are too few draws to estimate a density. Draw more with `extend`.")
    with problem.context():
        problem.check_unchanged()
        source, effects = PriorDraws(problem.coefficients), problem.latent_sites(points[0, -1])
        names = [name for name in problem.reported if name not in effects]
        size = sum(source.shapes[name].size for name in names)
        count = int(np.clip(_MOST_VALUES // size, _LEAST_DRAWS, _MOST_DRAWS))
        priors = source.draw(lambda trace: [trace[name]["value"] for name in names], count, seed)
    curves, shares = {}, {}
    for name, before, after in zip(names, priors, posterior.draws(names).values(), strict=True):
        before, after = before.reshape(count, -1), after.reshape(*points.shape[:2], -1)
        for i, label in enumerate(problem.labels(name)):
            if np.isnan(before[:, i]).any():
                shares[label] = np.nan
            elif (before[:, i] != before[0, i]).any():  # A Cholesky factor has constant entries.
                curves[label] = overlap(before[:, i].astype(float), after[..., i].astype(float))
                shares[label] = curves[label].share
    faults = "; ".join(f"`{name}` {fault}" for name, fault in source.faults.items())
    if not curves:
        raise ValueError(f"An overlap needs a proper prior, but {faults}. Give one, and fit again.")
    table = pd.DataFrame({"overlap": shares}).rename_axis("parameter")
    table["flagged"] = table["overlap"] > _THRESHOLD
    texts = _doubts(table["overlap"], faults, posterior.converged)
    return PriorOverlap(table=table, random_effects=effects, warnings=texts, _curves=curves)


def _doubts(shares: pd.Series, faults: str, converged: bool) -> list[str]:
    texts = []
    if len(high := shares[shares > _THRESHOLD].sort_values(ascending=False)):
        named = listing([f"{label} ({share:.0%})" for label, share in high.items()])
        texts.append(
            f"Prior and posterior overlap by more than {_THRESHOLD:.0%} for {named}: the data add "
            "little to the prior. Unless it was meant to be informative, look for redundancy, "
            "simplify the model, or see how the results change under another prior."
        )
    if len(unknown := shares.index[shares.isna()]):
        why = faults or "the draws from the prior are not numbers"
        texts.append(f"There is no overlap for {listing(list(unknown))}, because {why}.")
    if not converged:
        texts.append("The chains have not converged, so the overlaps are rough.")
    return texts
