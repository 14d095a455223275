"""How often the contingency-table tests reject a true model, and one with each kind of fault."""

from functools import cache

import numpy as np
import pandas as pd

import ecojax as ej
from bench.report import Table

LEVEL = 0.05
#: Each pair is for one state, and for several. A design's pair is its number of animals.
TRUE_STUDIES, FAULTY_STUDIES = (1000, 500), (200, 100)
DESIGNS = {
    "sparse": (150, 400),
    "dense": (20_000, 200_000),
    "easy": (2000, 4000),
    "gaps": (2000, 3000),
}
FAULTY = (3000, 6000)
#: Each fault, and the tests that are meant to find it.
FAULTS = {
    "transients": ("3.SR", "transience", "3G.SR"),
    "marking": ("3.Sm", "3G.Sm"),
    "trap": ("2.CT", "trap_dependence", "M.ITEC"),
    "late trap": ("2.CL", "M.LTEC"),
    "memory": ("WBWA",),
}


@cache
def chances(occasions, states, case):
    """Every history and its chance, by following each path of true states. State 0 is dead."""
    codes = np.arange(1, states + 1)
    moves = 0.6 * np.eye(states) + 0.4 / states
    y = truth = np.zeros((0, 2), int)  # Two occasions before the study, on which nothing is seen.
    chance = np.zeros(0)
    for time in range(occasions):
        age = (y > 0).cumsum(1).astype(bool).sum(1)
        survival = (0.75 + 0.05 * np.cos(time)) * (truth[:, -1] > 0)
        detection = np.tile(0.5 + 0.05 * np.sin(2 * time) - 0.05 * codes, (len(y), 1))
        move = moves[truth[:, -1] - 1]
        if case == "transients":
            survival *= np.where(age == 1, 0.75, 1)
        elif case == "marking":
            detection[age == 1] -= 0.2
        elif case == "trap":
            detection[y[:, -1] > 0] += 0.2
        elif case == "late trap":
            detection[y[:, -2] > 0] += 0.3
        elif case == "memory":
            known = truth[:, -2] > 0
            move[known] = 0.75 * move[known] + 0.25 * (truth[known, -2:-1] == codes)
        elif case == "easy":
            detection[:, 0] = 0.92
        alive = survival[:, None] * move
        steps = np.column_stack([1 - survival, alive * (1 - detection), alive * detection])
        path, step = np.nonzero(steps)
        y = np.column_stack([y[path], np.r_[0, 0 * codes, codes][step]])
        truth = np.column_stack([truth[path], np.r_[0, codes, codes][step]])
        chance = chance[path] * steps[path, step]
        if time < occasions - 1:
            new = np.column_stack([np.zeros((states, time + 2), int), codes])
            y, truth, chance = np.r_[y, new], np.r_[truth, new], np.r_[chance, np.ones(states)]
    histories, kind = np.unique(y[:, 2:], axis=0, return_inverse=True)
    return histories, np.bincount(kind.ravel(), chance) / chance.sum()


def with_gaps(rng, y):
    """Losses on capture, scattered gaps, and a site with late cohorts that misses one survey."""
    y, times = y.astype(float), np.arange(y.shape[1])
    first = (y > 0).argmax(1)[:, None]
    late = rng.random(first.shape) < np.where(first > 1, 0.7, 0.1)
    y[(times > first) & ((late & (times == times[-2])) | (rng.random(y.shape) < 0.03))] = np.nan
    losses = (y > 0) & (rng.random(y.shape) < 0.05)
    y[losses.cumsum(1) > losses] = np.nan
    return y


def rejections(studies, animals, several, case):
    """The share of studies in which each test rejects."""
    rng = np.random.default_rng([several, *case.encode()])
    states = 1 if not several else 3 if case == "dense" else 2
    occasions = 5 if several else 7
    histories, chance = chances(occasions, states, case)
    checks, values = ej.checks, []
    tests = [checks.multistate_tests] if several else [checks.cjs_tests, checks.signed_tests]
    for counts in rng.multinomial(animals, chance, studies):
        if case == "gaps":
            captures = ej.Captures(with_gaps(rng, histories.repeat(counts, 0)))
        else:
            captures = ej.Captures(histories, counts=counts)
        values.append(pd.concat([test(captures)["p_value"] for test in tests]))
    return (pd.DataFrame(values) < LEVEL).mean()


def run(settings):
    agreed = True
    for several, name in enumerate(["cjs_tests and signed_tests", "multistate_tests"]):
        true, faulty = (
            max(int(pair[several] * settings.scale), 2) for pair in (TRUE_STUDIES, FAULTY_STUDIES)
        )
        error = np.sqrt(LEVEL * (1 - LEVEL) / true)
        faults = [fault for fault in FAULTS if several or fault != "memory"]
        rates = pd.DataFrame(
            {case: rejections(true, size[several], several, case) for case, size in DESIGNS.items()}
            | {case: rejections(faulty, FAULTY[several], several, case) for case in faults}
        )
        sizes = ", ".join(f"{case} {size[several]:,}" for case, size in DESIGNS.items())
        table = Table(
            f"""Rejections at 5% by {name}. Four true models have {true:,} studies each, and a
            Monte Carlo error of {error:.1%}; their animals: {sizes}. Each fault has {faulty:,}
            studies of {FAULTY[several]:,} animals, and a star marks the tests meant for it. A test
            is sound if no rate is three errors above 5%, the dense one is not that far below, and
            it finds its fault in most studies.""",
            {"": 15} | dict.fromkeys(DESIGNS, 6) | dict.fromkeys(faults, 10) | {"sound": 5},
        )
        for test, row in rates.iterrows():
            meant = [fault for fault in faults if test in FAULTS[fault]]
            sound = (
                row[list(DESIGNS)].max() <= LEVEL + 3 * error
                and row["dense"] >= LEVEL - 3 * error
                and (row[meant] > 0.5).all()
            )
            table.row(
                test,
                *(f"{row[case]:.1%}" for case in DESIGNS),
                *("*" * (fault in meant) + f"{row[fault]:.0%}" for fault in faults),
                table.agree(sound),
            )
        agreed &= table.agreed
    return agreed
