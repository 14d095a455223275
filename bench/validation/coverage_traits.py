"""How often 95% intervals hold the truth, for hidden traits, multievent and abundance."""

import itertools
import warnings

import numpy as np

import ecojax as ej
from bench.report import Table

STUDIES, POPULATIONS = 400, 100
MOVES = [[0.7, 0.3], [0.2, 0.8]]
#: The family, its animals, occasions and states at marking, its options, and the truth. A list
#: holds coefficients.
PLANS = {
    "trap dependence": (
        ("cjs", 600, 6, 1),
        {"detection": "~seen_last"},
        {"survival": 0.8, "detection": [-0.4, 1.2]},
    ),
    "mixture": (
        ("cjs", 2000, 7, 1),
        {"detection": "~mixture"},
        {"survival": 0.85, "detection": [-1, 2.6], "membership": [0.4, 0.6]},
    ),
    "unobservable": (
        ("multistate", 4000, 7, 1),
        {"unobservable": "away"},
        {"survival": 0.9, "detection": 0.8, "movement": MOVES},
    ),
    "memory": (
        ("multistate", 1000, 5, 2),
        {"movement": "~I(previous == 'new') + I(previous == to)"},
        {"survival": 0.8, "detection": 0.6, "movement": [-1.5, 0.5, 1.5]},
    ),
    "time in state": (
        ("multistate", 2000, 5, 2),
        {"movement": "~Stay", "max_stay": 2},
        {"survival": 0.85, "detection": 0.7, "movement": [-1.2, 0.7]},
    ),
    "unknown states": (
        ("multievent", 1000, 5, 2),
        {"unknown": 3, "assignment": "~state"},
        {"survival": 0.8, "detection": 0.6, "assignment": [0, 1], "movement": MOVES}
        | {"initial": [0.6, 0.4]},
    ),
    "misclassification": (
        ("multievent", 2000, 5, 2),
        {"misclassification": "~1"},
        {"survival": 0.85, "detection": 0.7, "misclassification": [-2], "movement": MOVES}
        | {"initial": [0.6, 0.4]},
    ),
}
#: The family and its options, then a population: its occasions, each hidden kind's share of the
#: recruits, its detection, its moves, and its chance of each code if it is seen.
WORLDS = {
    "cjs": ("cjs", {"detection": "~time"}, (5, [1], [0.4], [[1]], [[1]])),
    "multistate": (
        "multistate",
        {"detection": "~state"},
        (4, [0.4, 0.6], [0.7, 0.4], MOVES, np.eye(2)),
    ),
    "multievent": (
        "multievent",
        {"unknown": 3, "assignment": "~state"},
        (4, [0.4, 0.6], [0.6, 0.6], MOVES, [[0.5, 0, 0.5], [0, 0.8, 0.2]]),
    ),
    "mixture": (
        "cjs",
        {"detection": "~mixture", "membership": "~time"},
        (6, [0.5, 0.5], [0.3, 0.8], np.eye(2), [[1], [1]]),
    ),
}


def releases(_, animals, occasions, states, codes):
    y, rows = np.zeros((animals, occasions)), np.arange(animals)
    y[rows, rows % (occasions - 1)] = 1 + rows // (occasions - 1) % states
    return ej.Captures(y, states=range(1, codes + 1))


def population(rng, occasions, shares, detection, moves, codes, size=2000, survival=0.8):
    """The records of a whole population with recruits, and its numbers by occasion and kind."""

    def draw(chances):
        return (rng.random((len(chances), 1)) > np.cumsum(chances, 1)[:, :-1]).sum(1)

    arrivals = rng.poisson([size, *[size * (1 - survival)] * (occasions - 1)])
    born = np.repeat(np.arange(occasions), arrivals)
    dies = born + rng.geometric(1 - survival, len(born))
    kind = draw(np.tile(shares, (len(born), 1)))
    y, numbers = np.zeros((len(born), occasions), int), []
    for t in range(occasions):
        kind = np.where(born < t, draw(np.take(moves, kind, 0)), kind)
        alive = (born <= t) & (t < dies)
        caught = alive & (rng.random(len(born)) < np.take(detection, kind))
        y[:, t] = caught * (1 + draw(np.take(codes, kind, 0)))
        numbers.append(np.bincount(kind[alive], minlength=len(shares)))
    # Every study has a row for each possible history, if a weightless one, so as to compile once.
    base = np.shape(codes)[1] + 1
    counts = np.bincount(y @ base ** np.arange(occasions)[::-1], minlength=base**occasions)
    histories = list(itertools.product(range(base), repeat=occasions))
    return ej.Captures(histories[1:], counts=counts[1:] + 1e-9), np.array(numbers)


def parameters(name, count):
    (family, animals, occasions, states), options, truth = PLANS[name]
    design = {"animals": animals, "occasions": occasions, "states": states}
    design["codes"] = options.get("unknown", states)
    study = ej.study_design(
        family, truth, [design], data=releases, num_simulations=count, **options
    )
    for label, row in study.table.droplevel(list(design)).iterrows():
        yield label, *row[["truth", "bias", "sd", "se", "with_interval", "coverage"]]


def totals(name, count):
    """Over the occasions together. Prevalence is that of the first state."""
    (family, options, world), rng, found = WORLDS[name], np.random.default_rng(0), {}
    for _ in range(count):
        data, numbers = population(rng, *world)
        with warnings.catch_warnings(action="ignore", category=ej.FitWarning):
            fit = ej.fit_mle(getattr(ej.models, family)(data, **options))
        numbers, sizes = numbers[1:], numbers[1:].sum(1)
        tables = {"abundance": fit.abundance().assign(truth=sizes)} if family == "cjs" else {}
        if not tables:
            tables["abundance"] = fit.abundance().assign(truth=numbers.ravel())
            tables["prevalence"] = fit.prevalence()[::2].assign(truth=numbers[:, 0] / sizes)
        for label, table in tables.items():
            found.setdefault(label, []).append(table.to_numpy())
    for label, rows in found.items():
        estimate, se, lower, upper, truth = np.concatenate(rows).T
        miss, has, covers = estimate - truth, ~np.isnan(se), (lower <= truth) & (truth <= upper)
        spread = miss.mean(), miss.std(), np.sqrt(np.mean(se[has] ** 2))
        yield label, truth.mean(), *spread, has.mean(), covers[has].mean()


def run(settings):
    counts = [max(int(count * settings.scale), 2) for count in (STUDIES, POPULATIONS)]
    table = Table(
        f"""The coverage of `fit_mle`'s 95% intervals over {counts[0]:,} studies from
        `study_design`, and over {counts[1]:,} whole populations simulated in NumPy. A figure
        outside 92 to 98% is marked.""",
        {"": 44, "truth": 9, "bias": 8, "sd": 8, "se": 8, "interval": 9, "coverage": 9, " ": 7},
    )
    for score, names, count in zip((parameters, totals), (PLANS, WORLDS), counts, strict=True):
        for name in names:
            table.row(name if score is parameters else f"a population, by {name}")
            for label, *figures, has, covers in score(name, count):
                cells = [*(f"{figure:.3f}" for figure in figures), f"{has:.1%}", f"{covers:.1%}"]
                table.row(f"  {label}", *cells, "outside" * (not 0.92 <= covers <= 0.98))
    return table.agreed
