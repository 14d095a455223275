"""Models that warn as they are built: constant terms, and steps that span a missed year."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ecojax as ej
from ecojax import models

HISTORIES = np.array([y for y in itertools.product((0, 1), repeat=4) if any(y)])
LAST = HISTORIES[:, :3].sum(1) == 0
STATES = np.array([y for y in itertools.product((0, 1, 2), repeat=4) if any(y)])
RECOVERIES = [[1, 1, 0, 1], [1, 0, 2, 0], [0, 1, 1, 2], [1, 2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 1]]
VISITS = np.array(list(itertools.product((0, 1), repeat=4)))
YEARS = {"occasions": [2001, 2003, 2004, 2006], "intervals": [2, 1, 2]}


def birds(y=HISTORIES, **options):
    every = np.arange(len(y))
    covariates = {"sex": ["F"] * len(y), "mass": every * 0 + 3.0, "ring": every % 2, "x": every}
    return ej.Captures(y, covariates=covariates | options.pop("covariates", {}), **options)


def sites(**options):
    every = np.arange(len(VISITS))
    covariates = {"wood": ["oak"] * len(every), "x": every, "species": every % 2}
    return ej.Surveys(VISITS, covariates=covariates | options.pop("covariates", {}), **options)


def drawn(data, transition, **options):
    """Two living states, which are seen as they are."""
    emission = {"a": {"none": "*", "1": "p"}, "b": {"none": "*", "2": "p"}, "dead": {"none": 1}}
    survival = {"a": {"a": "s", "dead": "*"}, "b": {"b": "s", "dead": "*"}, "dead": {"dead": 1}}
    return models.hmm(
        data,
        states=["a", "b", "dead"],
        events=["none", "1", "2"],
        transition=[survival, {**transition, "dead": {"dead": 1}}],
        emission=emission,
        **options,
    )


MOVES = {"a": {"a": "*", "b": "m"}, "b": {"a": "m", "b": "*"}}
LEAVES = {"a": {"a": "stays", "b": "*"}, "b": {"b": 1}}
ONE_WAY = [[1, 1, 2, 0], [1, 0, 0, 1], [0, 2, 2, 0], [1, 2, 0, 0], [0, 1, 1, 0]]

CONSTANT = {
    "a factor": (lambda: models.cjs(birds(), survival="~sex"), "`sex` has one level, F,"),
    "without an intercept": (lambda: models.cjs(birds(), survival="~0 + sex"), "one level"),
    "a number": (lambda: models.cjs(birds(), detection="~x + mass"), "`mass` is always 3"),
    "a number that is 0": (lambda: models.cjs(birds(), survival="~I(0 * x)"), "is always 0"),
    "a comparison": (lambda: models.cjs(birds(), survival="~I(Age > 9)"), "one level, False"),
    "within an interaction": (lambda: models.cjs(birds(), survival="~x:sex"), "`sex` has one"),
    "an interaction without a case": (
        lambda: models.cjs(birds(covariates={"z": 1 - np.arange(15) % 2}), survival="~ring * z"),
        "`ring:z` does not vary",
    ),
    "a level that only the last cohort has": (
        lambda: models.cjs(birds(covariates={"sex": np.where(LAST, "M", "F")}), survival="~sex"),
        "one level, F,",
    ),
    "a group that only the last cohort has": (
        lambda: models.cjs(birds(covariates={"g": LAST * 1}), survival="~(1 | g)"),
        "`g` has one level, 0,",
    ),
    "a random slope": (lambda: models.cjs(birds(), survival="~(mass | ring)"), "`mass` is always"),
    "time in a closed population": (
        lambda: models.robust_design(birds(), periods=1, detection="~time"),
        "`time` has one level.*use `visit`",
    ),
    "movement": (lambda: models.multistate(birds(STATES), movement="~sex"), "movement: `sex`"),
    "multievent": (lambda: models.multievent(birds(STATES), misclassification="~sex"), "`sex`"),
    "a drawn model": (lambda: drawn(birds(STATES), MOVES, m="~sex"), "m: `sex` has one level"),
    "recoveries": (lambda: models.live_dead(birds(RECOVERIES), recovery="~sex"), "recovery: `sex`"),
    "Jolly-Seber": (lambda: models.jolly_seber(birds(), survival="~sex"), "survival: `sex`"),
    "occupancy": (lambda: models.occupancy(sites(), occupancy="~wood"), "one level, oak,"),
    "counts": (lambda: models.nmixture(sites(), abundance="~wood"), "abundance: `wood`"),
    "Royle-Nichols": (lambda: models.royle_nichols(sites(), detection="~wood"), "`wood`"),
    "false positives": (
        lambda: models.false_positive_occupancy(sites(), false_positive="~wood"),
        "`wood`",
    ),
    "two seasons": (
        lambda: models.dynamic_occupancy(sites(seasons=2), colonization="~season"),
        "`season` has one level",
    ),
    "a community": (lambda: models.community_occupancy(sites(), occupancy="~wood"), "`wood`"),
}

SPANNING = {
    "age classes": (
        lambda: models.cjs(birds(**YEARS), survival="~I(Age > 0)"),
        r"intervals after occasion 2001, 2004 .*survival keeps the age.*unsurveyed=\[2002, 2005\]",
    ),
    "age as a factor": (lambda: models.cjs(birds(**YEARS), survival="~age"), "2001, 2004 span"),
    "age as a slope": (lambda: models.cjs(birds(**YEARS), survival="~Age"), "2001, 2004 span"),
    "a class that ends within a later interval": (
        lambda: models.cjs(birds(**YEARS), survival="~I(Age > 1)"),
        "interval after occasion 2004 spans",
    ),
    "an age that is fixed": (
        lambda: models.cjs(birds(**YEARS), fixed={"survival": {"age[0]": 0.4}}),
        "survival keeps the age",
    ),
    "occasions without labels": (
        lambda: models.cjs(birds(intervals=[12, 24, 12]), survival="~I(age == 0)"),
        r"interval after occasion 2 .*unsurveyed=\[\.\.\.\]",
    ),
    "every other year": (
        lambda: models.cjs(birds(occasions=range(2001, 2008, 2), intervals=2), survival="~age"),
        r"unsurveyed=\[2002, 2004, 2006\]",
    ),
    "moves": (lambda: models.multistate(birds(STATES, **YEARS)), "movement takes one step"),
    "moves to a state that is not seen": (
        lambda: models.multistate(birds(**YEARS), unobservable="away"),
        "movement takes one step",
    ),
    "uncertain states": (
        lambda: models.multievent(birds(STATES, **YEARS), misclassification="~1"),
        "movement takes one step",
    ),
    "drawn moves": (
        lambda: drawn(birds(STATES, **YEARS), MOVES, per_unit_time=["s"]),
        "the transition takes one step",
    ),
    "drawn states that differ in survival": (
        lambda: drawn(birds(ONE_WAY, **YEARS), LEAVES, per_unit_time=["s", "stays"], s="~state"),
        "the transition takes one step",
    ),
    "recovery by age": (
        lambda: models.live_dead(birds(RECOVERIES, **YEARS), recovery="~I(Age > 0)"),
        "recovery keeps the age",
    ),
    "Markovian emigration": (
        lambda: models.robust_design(birds(intervals=[1, 0, 2]), emigration="~away"),
        "emigration takes one step",
    ),
    "equal entries": (lambda: models.jolly_seber(birds(**YEARS)), "entry takes one step"),
    "time since entry": (
        lambda: models.jolly_seber(birds(**YEARS), entry="~time", survival="~Stay"),
        "`stay` takes one step",
    ),
    "seasons": (
        lambda: models.dynamic_occupancy(ej.Surveys(VISITS[..., None], seasons=YEARS["occasions"])),
        r"after season 2001, 2004 .*unsurveyed=\[2002, 2005\]",
    ),
}

SOUND = {
    "one free move": lambda: models.multistate(
        birds(ONE_WAY), fixed={"movement": {"state[2]:to[1]": 0}}
    ),
    "one level besides those that are fixed": lambda: models.cjs(
        birds(), survival="~C(ring)", fixed={"survival": {"ring[0]": 0.5}}
    ),
    "two classes": lambda: models.cjs(birds(), detection="~mixture"),
    "cells that no cohort reaches": lambda: models.cjs(birds(), survival="~cohort * time"),
    "a constant offset": lambda: models.nmixture(sites(), abundance="~offset(0 * x + 1)"),
    "small changes in a large number": lambda: models.cjs(birds(), survival="~I(1e9 + x / 100)"),
    "survival without ages": lambda: models.cjs(birds(**YEARS), survival="~time + x"),
    "detection by age": lambda: models.cjs(birds(**YEARS), detection="~age"),
    "a class that lasts the interval": lambda: models.cjs(birds(**YEARS), survival="~I(Age > 2)"),
    "a missed year with adults only": lambda: models.cjs(
        birds(HISTORIES[HISTORIES[:, :2].any(1)], intervals=[1, 1, 2]), survival="~I(age > 0)"
    ),
    "even intervals": lambda: models.multistate(birds(STATES, intervals=7), survival="~age"),
    "dates that drift": lambda: models.multistate(birds(STATES, intervals=[0.9, 1.1, 1])),
    "no moves": lambda: models.multistate(
        birds([[1, 1, 0, 1], [2, 0, 2, 0]], **YEARS),
        fixed={"movement": {"state[1]:to[2]": 0, "state[2]:to[1]": 0}},
    ),
    "permanent emigration": lambda: models.live_dead(birds(RECOVERIES, **YEARS)),
    "the same, drawn": lambda: drawn(birds(ONE_WAY, **YEARS), LEAVES, per_unit_time=["s", "stays"]),
    "random emigration": lambda: models.robust_design(birds(intervals=[1, 0, 2])),
    "entry by time": lambda: models.jolly_seber(birds(**YEARS), entry="~time"),
}


@pytest.mark.parametrize(("build", "message"), CONSTANT.values(), ids=CONSTANT)
def test_a_constant_term_warns_once(build, message):
    with pytest.warns(ej.FitWarning, match=message) as caught:
        model = build()
    assert len(caught) == 1
    assert str(caught[0].message) in repr(model)


def test_a_term_that_dropping_made_constant_warns():
    wind = np.where(VISITS[:, 0] > 0, np.nan, np.arange(16))
    data = sites(covariates={"wind": wind, "wood": np.where(VISITS[:, 0] > 0, "ash", "oak")})
    with pytest.warns(UserWarning) as caught:
        models.occupancy(data, occupancy="~wind", detection="~wood", missing="drop")
    assert "`wood` has one level, oak," in str(caught[-1].message)


@pytest.mark.filterwarnings("ignore:.*are unevenly spaced")
@pytest.mark.parametrize(("build", "message"), SPANNING.values(), ids=SPANNING)
def test_a_step_over_a_long_interval_warns(build, message):
    with pytest.warns(ej.FitWarning, match=message) as caught:
        build()
    assert sum(one.category is ej.FitWarning for one in caught) == 1


@pytest.mark.parametrize("build", SOUND.values(), ids=SOUND)
def test_a_sound_model_is_silent(build):
    assert "Warning" not in repr(build())


def expected_counts(transition, detection, marked_as, years):
    """A table of every history with its expected count, for 1,000 of each year and first state.

    `transition` is over one year, among the living states. Each shows as its entry of `detection`,
    a pair of a code and a chance.
    """
    codes, chances = map(np.array, zip(*detection, strict=True))
    rows = []
    for y in itertools.product(range(codes.max() + 1), repeat=len(years)):
        if not any(y[:-1]):
            continue
        first = np.flatnonzero(y)[0]
        alive, dead = np.eye(len(codes))[marked_as[y[first] - 1]], 0.0
        for step, code in zip(np.diff(years)[first:], y[first + 1 :], strict=True):
            later = alive @ np.linalg.matrix_power(transition, step)
            dead = 0.0 if code else dead + alive.sum() - later.sum()
            alive = later * (chances * (codes == code) if code else 1 - chances)
        rows.append([*y, 1000 * (alive.sum() + dead)])
    return pd.DataFrame(rows, columns=[*(f"y{year}" for year in years), "freq"])


SURVEYED, MISSED = [2001, 2003, 2004, 2006], [2002, 2005]
#: Survival is 0.4 in the year after marking, and then 0.85.
YOUNG = expected_counts(np.array([[0, 0.4], [0, 0.85]]), [(1, 0.7)] * 2, [0], SURVEYED)
MOVING = expected_counts(
    0.8 * np.array([[0.9, 0.1], [0.1, 0.9]]), [(1, 0.7), (2, 0.7)], [0, 1], SURVEYED
)


@pytest.mark.compiles
def test_first_year_survival_is_right_with_the_missed_years_and_biased_without():
    def first_year(**options):
        fit = ej.fit_mle(
            models.cjs(ej.read_captures(YOUNG, count="freq", **options), survival="~I(Age > 0)")
        )
        return fit.predict("survival", {"Age": 0})["estimate"].iloc[0], fit

    assert first_year(unsurveyed=MISSED)[0] == pytest.approx(0.4, abs=1e-5)
    with pytest.warns(ej.FitWarning, match=r"unsurveyed=\[2002, 2005\]"):
        biased, fit = first_year(intervals=[2, 1, 2])
    assert biased == pytest.approx(0.546, abs=1e-3)
    assert "unsurveyed=" in fit.warnings[0]


@pytest.mark.slow
def test_movement_is_right_with_the_missed_years(tmp_path):
    fit = ej.fit_mle(models.multistate(ej.read_captures(MOVING, count="freq", unsurveyed=MISSED)))
    assert fit.predict("movement")["estimate"].tolist() == pytest.approx([0.9, 0.1, 0.1, 0.9], 1e-4)
    with pytest.warns(ej.FitWarning, match="movement takes one step"):
        fit = ej.fit_mle(
            models.multistate(ej.read_captures(MOVING, count="freq", intervals=[2, 1, 2]))
        )
    assert 0.14 < fit.predict("movement")["estimate"].iloc[1] < 0.16
    fit.save(tmp_path / "fit.nc")
    findings = ej.load(tmp_path / "fit.nc").check(num=0).findings.set_index("check")
    assert findings.loc["formulas", "verdict"] == "problem"
    assert findings.loc["convergence", "verdict"] == "passed"


@pytest.mark.slow
def test_survival_by_time_over_a_missed_year_is_known_only_as_a_product():
    table = expected_counts(np.array([[0.8]]), [(1, 0.7)], [0], SURVEYED)
    model = models.cjs(
        ej.read_captures(table, count="freq", unsurveyed=MISSED), survival="~0 + time"
    )
    with pytest.warns(ej.FitWarning, match="cannot estimate"):
        fit = ej.fit_mle(model)
    assert fit.unidentified == [f"survival: time[{year}]" for year in (2001, 2002, 2004, 2005)]
    assert fit.predict("survival")["se"].notna().tolist() == [False, False, True, False, False]
    product = fit.derive(lambda values: values.predict("survival")[:2].prod()).iloc[0]
    assert product["estimate"] == pytest.approx(0.64, 1e-4)
    assert 0.55 < product["lower"] < 0.64 < product["upper"] < 0.75
    by_time = ej.fit_mle(models.cjs(model.data, detection="~time")).predict("detection")
    assert by_time.index.tolist() == SURVEYED[1:]
    assert by_time["estimate"].tolist() == pytest.approx([0.7] * 3, 1e-4)
