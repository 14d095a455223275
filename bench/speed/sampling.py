"""The time to 1,000 effective draws of the worst parameter, beside NIMBLE."""

import warnings
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy.special import expit, softmax

import ecojax as ej
from bench import processes
from bench.report import NOT_MEASURED, TARGET, Table, at_least, seconds
from bench.speed.regressions import MOVES
from bench.timing import timed

WANTED = 1000
#: Posterior means agree within this many standard errors of their Monte Carlo difference.
SAME_MEAN = 4.5
#: For each study, its file and the R package that fits it.
STUDIES = {"dipper": ("dipper.csv", "nimbleEcology"), "geese": ("geese.inp", "nimble")}


class Run(NamedTuple):
    #: Shaped (chain, draw, parameter): survival, detection, then movement row by row.
    draws: np.ndarray
    #: The seconds for everything, and for the kept draws alone.
    total: float
    drawing: float

    @classmethod
    def of(cls, draws):
        """From the table of a peer's one chain."""
        total, drawing = draws.pop("total")[0], draws.pop("drawing")[0]
        return cls(draws.to_numpy()[None], total, drawing)

    def effective(self):
        """Each parameter's bulk effective sample size."""
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            import arviz  # Slow to import, and 0.23 announces 1.0.

        return np.array([float(arviz.ess(x)) for x in np.moveaxis(self.draws, -1, 0)])

    def seconds(self):
        """The actual time, plus that of any more draws that it would take."""
        return self.total + self.drawing * max(WANTED / self.effective().min() - 1, 0)

    def agrees_with(self, other):
        gap = self.draws.mean((0, 1)) - other.draws.mean((0, 1))
        variance = sum(run.draws.var((0, 1)) / run.effective() for run in (self, other))
        return (np.abs(gap) <= SAME_MEAN * np.sqrt(variance)).all()


def dipper(y, counts):
    survival = numpyro.sample("survival", dist.Uniform().expand([y.shape[1] - 1]))
    detection = numpyro.sample("detection", dist.Uniform())
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


def geese(y, counts):
    survival = numpyro.sample("survival", dist.Uniform().expand([3]))
    detection = numpyro.sample("detection", dist.Uniform().expand([3]))
    movement = numpyro.sample("movement", dist.Dirichlet(np.ones((3, 3))))
    with numpyro.handlers.scale(scale=counts):
        numpyro.sample("y", ej.Multistate(survival, movement, detection, like=y), obs=y)


def _sample(name, birds, by_hand):
    if by_hand:
        y, counts = ej.pool(birds.y)
        return ej.fit_nuts({"dipper": dipper, "geese": geese}[name], {"y": y, "counts": counts})
    # With one coefficient a cell, the default priors are uniform and flat Dirichlet.
    if name == "dipper":
        return ej.fit_nuts(ej.models.cjs(birds, survival="~0 + time"))
    return ej.fit_nuts(ej.models.multistate(birds, survival="~0 + state", detection="~0 + state"))


def _probabilities(samples, by_hand):
    parts = [samples[site] for site in ("survival", "detection", "movement") if site in samples]
    shape = parts[0].shape[:2]
    if not by_hand:
        parts[:2] = map(expit, parts[:2])
        if "movement" in samples:
            logits = np.zeros((*shape, 3, 3))
            # As in R, the first factor of `state:to` varies fastest.
            logits[..., *MOVES[::-1]] = samples["movement"]
            parts[2] = softmax(logits, -1)
    return np.concatenate([part.reshape(*shape, -1) for part in parts], -1)


def ours(name, path, by_hand):
    """To be run in a fresh process."""
    posterior, total = timed(_sample, name, ej.read_captures(path), by_hand)
    draws = _probabilities(posterior.samples, by_hand)
    # The fitter does not time its phases, so the cost of the draws is that of as many again.
    return draws.tolist(), total, timed(posterior.extend, draws.shape[1])[1]


def peer(name, path):
    y, counts = ej.pool(ej.read_captures(path).y)
    table = pd.DataFrame(y.astype(int)).add_prefix("y.").assign(count=counts.astype(int))
    return Run.of(processes.r_script("nimble", table, name))


class Comparison(Table):
    def __init__(self, worst):
        super().__init__(
            f"""From the model to {WANTED:,} effective draws of {worst}, in a fresh process,
            compiling and warm-up included. Ours is `fit_nuts` with its defaults. On both sides the
            ESS is ArviZ's bulk estimate, and if it falls short the time of the kept draws is scaled
            up. Posterior means agree within {SAME_MEAN} Monte Carlo standard errors.""",
            {"": 24, "time": 12, "actual": 9, "ESS": 6, **TARGET, "agree": 5},
        )

    def show(self, label, result, *cells):
        times = seconds(result.seconds()), seconds(result.total)
        self.row(f"  {label}", *times, f"{result.effective().min():.0f}", *cells)


def run(settings):
    table = Comparison("the worst parameter")
    for name, (file, package) in STUDIES.items():
        if not (path := settings.data / file).is_file():
            table.row(name, NOT_MEASURED, f"({file} is not in --data)")
            continue
        table.row(name)
        results = (processes.fresh(ours, name, str(path), hand) for hand in (0, 1))
        model, written = (Run(np.array(draws), *times) for draws, *times in results)
        cells, ratio = ("", ">= 8"), ""
        if version := settings.peers and processes.r_package(package):
            theirs = peer(name, path)
            table.show(version, theirs, "", "", "", table.agree(theirs.agrees_with(model)))
            cells = at_least(theirs.seconds() / model.seconds(), 8)
            ratio = f"{theirs.seconds() / written.seconds():.1f}"
        else:
            table.row(f"  {package}", NOT_MEASURED)
        table.show("ready model", model, *cells)
        table.show("hand-written", written, ratio, "", "", table.agree(written.agrees_with(model)))
    return table.agreed
