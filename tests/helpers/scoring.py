"""What the tests of LOO and WAIC share."""

from types import SimpleNamespace

import numpy as np
from scipy import special

import ecojax as ej
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.models.problem._ready import problem_of


def posterior_at(model, data=None, *, draws=40, centre=0, spread=0.15, precision="float64"):
    """Made-up draws, since a score is a function of whatever draws there are."""
    problem = problem_of(model, data, precision)
    with problem.context():
        points = np.random.default_rng(0).normal(centre, spread, (2, draws // 2, problem.size))
    made_up = PosteriorDraws(
        samples={},
        num_divergences=0,
        converged=True,
        warnings=[],
        problem=problem,
        chains=SimpleNamespace(points=points.astype(precision)),
        doubts=[],
    )
    return ej.Posterior._of(made_up)


def drawn(posterior, *names):
    """The draws of sites, with the chains joined."""
    return [
        value.reshape(-1, *value.shape[2:]) for value in posterior._fitted.draws(names).values()
    ]


def waic_of(logs):
    """The pointwise values for log-likelihoods shaped (draw, row)."""
    return special.logsumexp(logs, 0) - np.log(len(logs)) - logs.var(0, ddof=1)


def cjs_likelihood(y, survival, detection):
    """The product form, for constant rates. Rows are on the last axis."""
    seen, occasions = y == 1, y.shape[1]
    first, last = seen.argmax(1), occasions - 1 - seen[:, ::-1].argmax(1)
    never = 1.0
    for t in reversed(range(occasions - 1)):
        never = np.where(t >= last, 1 - survival + survival * (1 - detection) * never, never)
    caught = seen.sum(1) - 1
    missed = last - first - caught
    return survival ** (last - first) * detection**caught * (1 - detection) ** missed * never


def occupancy_likelihood(y, occupancy, detection):
    """Detection has the visits on its last axis, after the rows."""
    visits = np.where(np.isnan(y), 1, np.where(y == 1, detection, 1 - detection)).prod(-1)
    return occupancy * visits + (1 - occupancy) * (np.nansum(y, -1) == 0)
