"""How often `goodness_of_fit` rejects a true model, and one with the fault that it is meant for."""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
from scipy.special import expit

import ecojax as ej
from bench.report import Table

#: With 19 replicates, a p-value of 5% means that the real data fit worst of all.
REPLICATES = 19
TRUE, FAULTY, POSTERIORS = 120, 20, 20


def captures(rng, animals, occasions, states=1, transients=0.0, shy=0.0):
    """Survival is 0.75 and detection 0.55, less `shy` just after a capture. One in five moves."""
    first, state = np.divmod(np.arange(animals) % ((occasions - 1) * states), states)
    y, alive = np.zeros((animals, occasions)), rng.random(animals) >= transients
    for t in range(occasions):
        later = t > first
        alive &= ~later | (rng.random(animals) < 0.75)
        state = (state + later * (rng.random(animals) < 0.2)) % states
        caught = later & alive & (rng.random(animals) < 0.55 - shy * (y[:, t - 1] > 0))
        y[:, t] = (caught | (t == first)) * (state + 1)
    return (ej.models.cjs if states == 1 else ej.models.multistate)(ej.Captures(y))


def with_gaps(y):
    """Every fourth site misses its last visit."""
    y = y.astype(float)
    y[::4, ..., -1] = np.nan
    return y


def occupancy(rng, sites, visits, spread=0.0, regions=0):
    """The logit of detection varies among sites by `spread`, and that of occupancy by region."""
    x, region = np.linspace(-1.7, 1.7, sites), np.arange(sites) % max(regions, 1)
    logit = 0.4 + 0.7 * x + (rng.normal(size=regions)[region] if regions else 0)
    detection = expit(-0.2 + spread * rng.normal(size=(sites, 1)))
    y = (rng.random(sites) < expit(logit))[:, None] & (rng.random((sites, visits)) < detection)
    data = ej.Surveys(with_gaps(y), covariates={"x": x, "region": region})
    return ej.models.occupancy(data, occupancy="~x + (1 | region)" if regions else "~x")


def seasons(rng, sites, visits, spread=0.0):
    """Three seasons, with persistence 0.75 and colonization 0.25."""
    x = np.linspace(-1.7, 1.7, sites)
    chance, detection, y = expit(0.7 * x), expit(spread * rng.normal(size=(sites, 1))), []
    for _ in range(3):
        occupied = rng.random(sites) < chance
        y.append(occupied[:, None] & (rng.random((sites, visits)) < detection))
        chance = np.where(occupied, 0.75, 0.25)
    data = ej.Surveys(with_gaps(np.stack(y, 1)), covariates={"x": x})
    return ej.models.dynamic_occupancy(data, initial="~x")


def counts(rng, sites, visits, mean, dispersion=0.0, concentration=None):
    """Detection is 0.5. Abundance may be negative binomial, and counts beta-binomial."""
    x = np.linspace(-1.7, 1.7, sites)
    rate = mean * np.exp(0.4 * x)
    rate *= rng.gamma(1 / dispersion, dispersion, sites) if dispersion else 1
    shape = (sites, visits)
    detection = rng.beta(concentration / 2, concentration / 2, shape) if concentration else 0.5
    y = rng.binomial(rng.poisson(rate)[:, None], detection, shape)
    return ej.models.nmixture(ej.Surveys(with_gaps(y), covariates={"x": x}), abundance="~x")


#: For each model: its simulator, a sparse and a dense design, and faults of the dense one.
PLANS = {
    "cjs": (
        captures,
        {"animals": 60, "occasions": 6},
        {"animals": 1000, "occasions": 5},
        {"30% transients": {"transients": 0.3}, "trap shyness": {"shy": 0.25}},
    ),
    "multistate": (
        partial(captures, states=2),
        {"animals": 100, "occasions": 5},
        {"animals": 1200, "occasions": 4},
        {"30% transients": {"transients": 0.3}, "trap shyness": {"shy": 0.25}},
    ),
    "occupancy": (
        occupancy,
        {"sites": 50, "visits": 5},
        {"sites": 400, "visits": 4},
        {"detection varies by site": {"spread": 1.5}},
    ),
    "dynamic_occupancy": (
        seasons,
        {"sites": 60, "visits": 4},
        {"sites": 300, "visits": 3},
        {"detection varies by site": {"spread": 1.5}},
    ),
    "nmixture": (
        counts,
        {"sites": 40, "visits": 3, "mean": 1.5},
        {"sites": 150, "visits": 4, "mean": 5},
        {
            "negative binomial abundance": {"dispersion": 0.3},
            "beta-binomial detection": {"concentration": 5},
        },
    ),
}
REGIONS = {"sites": 200, "visits": 4, "regions": 10}


def bootstrap(model, seed):
    fit = ej.fit_mle(model)
    return fit.goodness_of_fit(REPLICATES, seed=seed) if fit.converged else None


def predictive(model, seed):
    options = {"num_chains": 1, "num_warmup": 100, "num_samples": 100, "progress": False}
    return ej.fit_nuts(model, seed=seed, **options).goodness_of_fit(59, seed=seed)


def rates(check, simulate, studies, seed):
    """The share of studies in which each statistic rejects at 5%, and how many were tested."""
    rng, rejected = np.random.default_rng(seed), defaultdict(list)
    for study in range(studies):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ej.FitWarning)
            found = check(simulate(rng), study)
        if found is not None and len(found.replicates) >= REPLICATES:
            for name, p in {**found.table["p_value"], "together": found.p_value}.items():
                rejected[name].append(p <= 0.05)
    return {name: np.mean(each) for name, each in rejected.items()}, len(rejected["together"])


def run(settings):
    table = Table(
        f"""The share of simulated studies that `goodness_of_fit` rejects at 5%, with {REPLICATES}
        refits or 59 draws each. The third statistic is transience, or the site totals. A true
        model's `error` is the standard error of a rate of 5%, and no rate may be three of those
        above it. A study counts if its fit and all its refits converge.""",
        {"": 50, "studies": 7, "chi-square": 10, "Freeman-Tukey": 13, "third": 6, "together": 8}
        | {"error": 6, "held": 5},
    )

    def row(label, check, simulate, studies, true):
        found, count = rates(
            check, simulate, max(int(studies * settings.scale), 2), [*label.encode()]
        )
        third = found.get("transience", found.get("site_totals"))
        shares = (found.get("chi_square"), found.get("freeman_tukey"), third, found.get("together"))
        cells = ["" if share is None else f"{share:.1%}" for share in shares]
        if true and count:
            error = np.sqrt(0.05 * 0.95 / count)
            cells += [f"{error:.1%}", table.agree(max(found.values()) <= 0.05 + 3 * error)]
        table.row(f"  {label}", count, *cells)

    def named(design):
        return ", ".join(f"{value} {key}" for key, value in design.items() if key != "mean")

    for name in settings.workloads:
        simulate, sparse, dense, faults = PLANS[name]
        table.row(name)
        for design in (sparse, dense):
            row(f"true: {named(design)}", bootstrap, partial(simulate, **design), TRUE, True)
        faulty = {label: partial(simulate, **dense, **fault) for label, fault in faults.items()}
        for label, one in faulty.items():
            row(label, bootstrap, one, FAULTY, False)
        if name == "occupancy":
            row(f"true: {named(REGIONS)}", bootstrap, partial(simulate, **REGIONS), TRUE / 3, True)
        if name in ("cjs", "occupancy"):
            row("posterior, true", predictive, partial(simulate, **dense), POSTERIORS, True)
            for label, one in faulty.items():
                row(f"posterior, {label}", predictive, one, POSTERIORS / 2, False)
    return table.agreed
