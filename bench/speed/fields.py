"""Occupancy with a spatial field: sampling beside spOccupancy, and the cost of more sites."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import pdist
from scipy.special import expit

import ecojax as ej
from bench import processes
from bench.report import NOT_MEASURED, TARGET, Table, at_least, at_most, seconds
from bench.speed.sampling import SAME_MEAN, WANTED, Run
from bench.timing import timed
from ecojax.fitted._estimation import optimization_of
from ecojax.models.problem._ready import problem_of
from ecojax.models.terms._noncentring import Noncentring

FILE = "blue_warbler_spatial.csv"
#: About how long spOccupancy runs, in seconds.
PEER_SECONDS = 120
#: The gradients in one compiled loop, which are about as many as in a draw.
STEPS = 31
#: The simulated sites are this far apart, and their field has this variance and this decay.
SPACING, VARIANCE, DECAY = 100, 1.5, 3 / 1000
OCCUPANCY, DETECTION = (1.0, -0.5, -0.6), (0.6, 0.3, 0.0, -0.1)
TRUTH = (*OCCUPANCY, *DETECTION, VARIANCE, DECAY)
PARAMETERS = [
    *(f"occupancy: {term}" for term in ("1", "elev", "elev^2")),
    *(f"detection: {term}" for term in ("1", "day", "tod", "day^2")),
    "variance",
    "decay",
]


def simulated(sites, seed=0):
    """A table like the warblers', for the sites of a square grid that has been shaken a little."""
    rng, side = np.random.default_rng(seed), int(np.ceil(np.sqrt(sites)))
    # The field is drawn by Fourier's transform on a torus, whose grid is four times as fine.
    size = 4 * (side + 40)
    lags = np.minimum(np.arange(size), size - np.arange(size)) * SPACING / 4
    spectrum = np.fft.fft2(VARIANCE * np.exp(-DECAY * np.hypot(lags, lags[:, None]))).real.clip(0)
    field = np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(rng.normal(size=(size, size)))).real
    cells = 4 * np.array(np.divmod(np.arange(sites), side)) + rng.integers(3, size=(2, sites))
    elev, (day, tod) = rng.normal(size=sites), rng.normal(size=(2, sites, 3))
    present = rng.random(sites) < expit(np.polyval(OCCUPANCY[::-1], elev) + field[*cells])
    chance = expit(np.tensordot(DETECTION, [np.ones_like(day), day, tod, day**2], 1))
    by_visit = {
        "y": 1 * (present[:, None] & (rng.random(day.shape) < chance)),
        "day": day,
        "tod": tod,
    }
    columns = {f"{name}.{j + 1}": own[:, j] for name, own in by_visit.items() for j in range(3)}
    easting, northing = cells * SPACING / 4
    return pd.DataFrame(columns).assign(elev=elev, easting=easting, northing=northing)


def table_of(source):
    """The file at a path, or a number of simulated sites."""
    return simulated(source) if isinstance(source, int) else pd.read_csv(source)


def decay_limits(table):
    """spOccupancy's default: ranges from the longest distance between sites to the shortest."""
    places = table[["easting", "northing"]].to_numpy(float)
    longest = pdist(places[ConvexHull(places).vertices]).max()
    return 3 / longest, 3 / KDTree(places).query(places, 2)[0][:, 1].min()


def model(table):
    normal = dist.Normal(0, 2.72**0.5)
    return ej.models.occupancy(
        ej.read_surveys(table),
        occupancy="~scale(elev) + I(scale(elev)^2) + gp(easting, northing, neighbors=5)",
        detection="~scale(day) + scale(tod) + I(scale(day)^2)",
        priors={
            "occupancy": normal,
            "detection": normal,
            ("occupancy", "variance(gp)"): dist.InverseGamma(2, 1),
            ("occupancy", "decay(gp)"): dist.Uniform(*decay_limits(table)),
        },
    )


def _draws(posterior):
    """In the order of `PARAMETERS`."""
    samples = posterior.samples
    sd, reach = (samples[f"occupancy_gp_{name}"] for name in ("sd", "range"))
    parts = samples["occupancy"], samples["detection"], sd**2, -np.log(0.05) / reach
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1)


def sample(source, options):
    """To be run in a fresh process."""
    warnings.simplefilter("ignore", ej.FitWarning)
    table = table_of(source)
    posterior, total = timed(lambda: ej.fit_nuts(model(table), **options))
    draws = _draws(posterior)
    # The fitter does not time its phases, so the cost of the draws is that of some more.
    more = max(draws.shape[1] // 4, 1)
    diagnosing, longer = (timed(posterior.extend, count)[1] for count in (1, more + 1))
    return draws.tolist(), total, max(longer - diagnosing, 0) * draws.shape[1] / more


def maximize(sites, quadrature):
    """To be run in a fresh process."""
    warnings.simplefilter("ignore", ej.FitWarning)
    table = simulated(sites)
    fit, total = timed(lambda: ej.fit_mle(model(table), quadrature=quadrature))
    sd, reach = fit.variance_components["estimate"]
    return total, fit.converged, *fit.coefficients["estimate"], sd**2, -np.log(0.05) / reach


def gradients(sites, repeats):
    """The best times of the posterior's gradient, and of the one after Laplace's method."""
    problem, rng = problem_of(model(simulated(sites)), None, "float64"), np.random.default_rng(0)

    def best(objective, point, count):
        # Each call has a new point, as in a fit, and the first compiles.
        points = point + rng.normal(0, 0.05, (count + 1, len(point)))
        return min([timed(objective.evaluate, one)[1] for one in points][1:])

    def in_a_loop(objective, point):
        # NUTS takes its gradients in a compiled loop, which allocates its memory once.
        points = point + rng.normal(0, 0.05, (STEPS, len(point)))
        loop = jax.jit(lambda own, points: jax.lax.map(jax.grad(own), points))
        times = [timed(lambda: loop(objective, points).block_until_ready())[1] for _ in range(4)]
        return min(times[1:]) / STEPS

    with problem.context():
        start = problem.point(None)
        marginal, integration = optimization_of(problem, start, "likelihood")
        # Any parabola gives the sampler's coordinates their cost.
        blank = Noncentring(*np.zeros((2, sites, 1)), np.zeros((sites, 1, len(OCCUPANCY))))
        sampled = problem.with_noncentring({"occupancy_gp": blank})
        return (
            in_a_loop(sampled.objective("posterior").unscaled.traced, start),
            best(marginal.objective, start[integration.outer], min(repeats, 3)),
        )


def peer(source, duration):
    table = table_of(source)
    draws = processes.r_script(
        "spoccupancy", table, duration, processes.cores(), *decay_limits(table)
    )
    chains = draws.pop("chain").nunique()
    run = Run.of(draws)
    return run._replace(draws=run.draws.reshape(chains, -1, len(PARAMETERS)))


def beside_peer(settings, title, source, options, target=None, truth=None):
    """Print the times and the two posteriors. Only with a `target` must those agree."""
    duration = PEER_SECONDS * min(settings.scale, 1)
    called = ", ".join(f"{name}={value}" for name, value in options.items()) or "its defaults"
    table = Table(
        f"""{title}: the time to {WANTED:,} effective draws of the worst of the coefficients, the
        variance and the decay, with the same priors and 5 neighbours. Ours is `fit_nuts` with
        {called}, in a fresh process, compiling included. spOccupancy runs a chain on each core for
        about {duration:.0f} s, a fifth of it burn-in. On both sides the ESS is ArviZ's bulk
        estimate, and where it falls short the time is scaled up from the actual run, which is
        rough for an ESS under 100. Means agree within {SAME_MEAN} Monte Carlo standard errors.""",
        {"": 20, "time": 12, "actual": 9, "ESS": 6, **TARGET, "agree": 5},
    )

    def show(label, run, *cells):
        times = seconds(run.seconds()), seconds(run.total)
        table.row(label, *times, f"{run.effective().min():.0f}", *cells)

    draws, *times = processes.fresh(sample, source, options)
    runs, cells = {"ecojax": Run(np.array(draws), *times)}, ()
    if version := settings.peers and processes.r_package("spOccupancy"):
        theirs = runs[version] = peer(source, duration)
        show(version, theirs)
        ratio, same = (
            theirs.seconds() / runs["ecojax"].seconds(),
            theirs.agrees_with(runs["ecojax"]),
        )
        cells = f"{ratio:.1f}", "", "", "yes" if same else "no"
        if target:
            cells = *at_least(ratio, target), table.agree(same)
    else:
        table.row("spOccupancy", NOT_MEASURED)
    show("ecojax", runs["ecojax"], *cells)
    columns = {"": 20, **dict.fromkeys(runs, 30), **({"truth": 7} if truth else {})}
    posteriors = Table("The posteriors: mean (sd), and ESS.", columns)
    moments = [(r.draws.mean((0, 1)), r.draws.std((0, 1)), r.effective()) for r in runs.values()]
    for i, name in enumerate(PARAMETERS):
        cells = [f"{mean[i]:.3g} ({sd[i]:.2g}) {ess[i]:6.0f}" for mean, sd, ess in moments]
        posteriors.row(name, *cells, *([f"{truth[i]:g}"] if truth else []))
    return table.agreed


def scaled(sites, settings):
    return max(int(sites * settings.scale), 50)


def warblers(settings):
    if not (path := settings.data / FILE).is_file():
        print(f"\nThe warblers are {NOT_MEASURED} ({FILE} is not in --data).")
        return True
    return beside_peer(settings, "The warblers", str(path), {}, target=20)


def maxima(plans):
    """Print a fit for each number of sites and of nodes, beside the truth."""
    table = Table(
        """Whole fits by `fit_mle` with standard errors, each in a fresh process, compiling
        included. One node is Laplace's method, and more are expectation propagation. The estimates
        are the coefficients of occupancy, and the field's variance and decay.""",
        {"sites": 8, "nodes": 5, "time": 10, "converged": 9}
        | dict.fromkeys(["1", "elev", "elev^2", "variance", "decay"], 9),
    )

    def shown(values):
        return (f"{value:.3g}" for value in (*values[:3], *values[-2:]))

    table.row("truth", "", "", "", *shown(TRUTH))
    for sites, nodes in plans:
        total, converged, *estimates = processes.fresh(maximize, sites, nodes)
        table.row(f"{sites:,}", nodes, seconds(total), table.agree(converged), *shown(estimates))
    return table.agreed


def many_sites(settings):
    sites = scaled(10_000, settings)
    options = {"num_chains": 2, "num_warmup": 300, "num_samples": 400}
    beside_peer(settings, f"{sites:,} simulated sites", sites, options, truth=TRUTH)
    return maxima([(scaled(n, settings), nodes) for n in (1000, 10_000) for nodes in (1, 15)])


def largest(settings):
    return maxima([(scaled(100_000, settings), 1)])


def scaling(settings):
    sizes = [scaled(sites, settings) for sites in (1000, 10_000, 100_000)]
    table = Table(
        """One gradient of spatial occupancy, in a compiled loop as NUTS takes it, and with the
        field integrated out by Laplace's method. A ratio is to a tenth of the sites.""",
        {"": 20, "time": 10, **TARGET},
    )
    times = np.array([processes.fresh(gradients, sites, settings.repeats) for sites in sizes])
    for name, own in zip(("NUTS", "Laplace"), times.T, strict=True):
        for i, sites in enumerate(sizes):
            cells = at_most(own[i] / own[i - 1], 15) if i else ()
            table.row(f"{name}, {sites:,}", seconds(own[i]), *cells)
    return table.agreed
