"""The m-array and the contingency-table tests, against published figures and worked tables."""

import itertools
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ecojax as ej
from bench.validation import table_tests
from ecojax.checks import c_hat, cjs_tests, multistate_tests, signed_tests
from ecojax.checks.capture_tests._capture_tests import fates
from ecojax.checks.capture_tests._contingency import (
    common_direction,
    fit_mixtures,
    independence,
    mixture,
    pooled,
)

CJS = ["3.SR", "3.Sm", "2.CT", "2.CL", "overall"]
MULTISTATE = ["3G.SR", "3G.Sm", "WBWA", "M.ITEC", "M.LTEC", "overall"]
VERBS = [cjs_tests, multistate_tests, signed_tests]


@pytest.fixture(scope="module")
def dippers(shared):
    return ej.read_captures(shared / "data" / "dipper.csv")


@pytest.fixture(scope="module")
def geese(shared):
    return ej.read_captures(shared / "data" / "geese.inp")


def counted(histories, **options):
    y = [[np.nan if code == "." else int(code) for code in text] for text in histories]
    return ej.Captures(y, counts=list(histories.values()), **options)


def simulated(animals, states=1, occasions=6):
    y, chance = table_tests.chances(occasions, states, "true")
    return y.repeat(np.random.default_rng(0).multinomial(animals, chance), 0).astype(float)


def pearson(table):
    return stats.chi2_contingency(table, correction=False).statistic


def test_the_dippers_match_r2ucare(dippers):
    tests = cjs_tests(dippers, by="sex")
    assert tests.loc["F", "df"].tolist() == [5, 3, 4, 0, 12]
    assert tests.loc["M", "df"].tolist() == [5, 2, 2, 0, 9]
    female, male = np.array([[4.985, 2.041, 3.25, 0, 10.276], [6.778, 0, 4.284, 0, 11.062]])
    np.testing.assert_allclose(tests["statistic"], np.r_[female, male, female + male], atol=1e-3)
    assert tests.loc[("sum", "overall"), "p_value"] == pytest.approx(
        stats.chi2.sf(21.338, 21), 1e-4
    )


def test_the_merged_geese_match_r2ucare(geese):
    tests = cjs_tests(geese)
    assert tests.index.tolist() == CJS
    assert tests.columns.tolist() == ["statistic", "df", "p_value"]
    assert tests["df"].tolist() == [4, 6, 3, 3, 16]
    np.testing.assert_allclose(tests["statistic"][:4], [54.239, 8.009, 45.82, 3.532], atol=2e-3)


def test_the_geese_by_site_match_r2ucare(geese):
    tests = multistate_tests(geese)
    assert tests.index.tolist() == MULTISTATE
    assert tests["df"].tolist() == [12, 119, 20, 27, 19, 197]
    np.testing.assert_allclose(tests["statistic"][:3], [117.753, 302.769, 472.855], atol=1e-3)
    assert tests.loc["M.ITEC", "p_value"] < 0.05 < tests.loc["M.LTEC", "p_value"]
    assert c_hat(tests) == pytest.approx(4.99, rel=0.01)


def test_the_geese_mixtures_match_r2ucare_before_the_boundary_correction(geese):
    def statistic(table):
        table, count = pooled(table, 3, 3)
        expected = np.matmul(*fit_mixtures(table, count, 3))
        return ((table - expected) ** 2 / np.maximum(expected, 1e-12)).sum()

    returns = [np.r_[one.missed, one.again.sum(1)] for *_, one in fates(geese, 3)]
    immediate = sum(statistic(np.c_[r[:, 0], r[:, 1:].sum(1)]) for r in returns[:3])
    later = sum(statistic(r[:, 1:].reshape(6, -1)) for r in returns[:2])
    assert immediate == pytest.approx(68.22, abs=0.05)
    assert later == pytest.approx(20.99, abs=0.005)


def test_each_cjs_table_by_hand():
    old = {"11100": 30, "11010": 12, "11001": 9, "11000": 40}
    new = {"01100": 14, "01010": 11, "01001": 10, "01000": 70}
    missed = {"10100": 8, "10010": 16, "10001": 5}
    tests = cjs_tests(counted(old | new | missed), by_occasion=True).xs(2, level="occasion")
    tables = [
        [[70, 35], [40, 51]],
        [[14, 11, 10], [30, 12, 9]],
        [[8, 21], [44, 42]],
        [[16, 5], [23, 19]],
    ]
    np.testing.assert_allclose(tests["statistic"], [pearson(table) for table in tables])
    assert tests["df"].tolist() == [1, 2, 1, 1]
    assert set(tests["test"]) == {"Pearson"}
    roots = np.sqrt(tests["statistic"])
    np.testing.assert_allclose(tests["signed"], roots * [1, np.nan, -1, np.nan])


def test_the_3g_tables_by_hand():
    old = {"111": 30, "112": 10, "110": 25, "211": 12, "212": 20, "210": 40}
    new = {"011": 15, "012": 18, "010": 90}
    tests = multistate_tests(counted(old | new, states=["A", "B"]), by_occasion=True)
    rest = pearson([[15, 18], [42, 30]]) + pearson([[25, 40], [40, 32]])
    expected = [pearson([[90, 33], [65, 72]]), rest, pearson([[30, 10], [12, 20]])]
    np.testing.assert_allclose(tests.xs("A", level="state")["statistic"], expected)
    assert tests["df"].tolist() == [1, 0, 2, 0, 1, 0]


@pytest.mark.parametrize(
    ("table", "ordered", "merged"),
    [
        ([[1, 20, 9, 8, 1], [1, 15, 12, 5, 0]], True, [[21, 9, 9], [16, 12, 5]]),
        ([[2, 20, 9, 8, 1], [1, 15, 12, 5, 1]], False, [[3, 20, 9, 8], [2, 15, 12, 5]]),
        ([[20, 9, 9], [1, 1, 2], [0, 0, 0], [3, 4, 2]], False, [[20, 9, 9], [4, 5, 4]]),
    ],
)
def test_sparse_tables_are_pooled(table, ordered, merged):
    outcome = independence(np.array(table, float), ordered=ordered)
    assert outcome[:3] == (pytest.approx(pearson(merged)), len(merged[0]) - 1, "pooled Pearson")


def test_exact_tests_agree_with_scipy():
    for cells in itertools.product([0, 1, 3], [1, 2, 40], [1, 4], [0, 2, 500]):
        table = np.reshape(cells, (2, 2)).astype(float)
        p, greater = (stats.fisher_exact(table, side).pvalue for side in ("two-sided", "greater"))
        assert common_direction([table], two_sided=True)[1] == pytest.approx(p)
        assert common_direction([table], two_sided=False)[1] == pytest.approx(greater)
        if stats.contingency.expected_freq(table).min() < 2:
            assert independence(table).statistic == pytest.approx(stats.chi2.isf(p, 1), abs=1e-9)


def test_fishers_statistic_stays_finite():
    log_p = -np.log(np.arange(1, 101) + 1e12).sum() + special.gammaln(101)
    statistic = independence(np.array([[100, 0], [0, 1e12]])).statistic
    assert np.log(2) + stats.norm.logsf(np.sqrt(statistic)) == pytest.approx(log_p)


def test_signed_tests_by_hand():
    # In each group 3.SR's table is [[2, 0], [0, 2]]: a mean of 1, a variance of 1/3, and p = 1/6.
    y = [[0, 1, 0], [1, 1, 1]] * 2
    tests = signed_tests(ej.Captures(y, counts=2, covariates={"site": list("aabb")}), by="site")
    assert tests.loc["a", "transience"].tolist() == pytest.approx([3**0.5, 1 / 6])
    assert tests.loc["sum", "transience"].tolist() == pytest.approx([6**0.5, 1 / 36])


@pytest.mark.parametrize("scale", [1, 1000])
def test_trap_happiness_is_negative_and_shyness_positive(scale):
    happy = {"1110": 30 * scale, "1101": 10 * scale, "1010": 10 * scale, "1001": 30 * scale}
    shy = dict(zip(happy, np.array([10, 30, 30, 10]) * scale, strict=True))
    z = np.sqrt(20 * scale - 0.25)
    for histories, sign in ((happy, -1), (shy, 1)):
        row = signed_tests(counted(histories)).loc["trap_dependence"]
        assert row["z"] == pytest.approx(sign * z)
        assert row["p_value"] < 1e-4


@pytest.mark.parametrize(("states", "case"), [(1, "true"), (2, "easy"), (3, "true")])
def test_the_expected_counts_of_a_true_model_fit_exactly(states, case):
    y, chance = table_tests.chances(5, states, case)
    tests = multistate_tests(ej.Captures(y, counts=1e9 * chance))
    assert (tests["statistic"] < 1e-3).all()
    assert tests.loc["M.ITEC", "df"] == 2 * states**2


@pytest.mark.parametrize(("verb", "states"), [(cjs_tests, 1), (multistate_tests, 2)])
@pytest.mark.parametrize("skipped", [[2], [3], [4], [5], [3, 5]])
def test_gaps_and_losses_do_not_bias_the_tests(verb, states, skipped):
    y, chance = table_tests.chances(6, states, "true")
    first, times = (y > 0).argmax(1), np.arange(6)
    # One site holds most of the late cohorts, and misses some surveys.
    share = np.where(first > 0, 0.8, 0.3)
    gappy = np.where(np.isin(times, skipped) & (times > first[:, None]), np.nan, y)
    y, chance = np.r_[y, gappy], np.r_[chance * (1 - share), chance * share]
    for time in (1, 2):
        caught = y[:, time] > 0
        y = np.r_[y, np.where(times > time, np.nan, y[caught])]
        chance = np.r_[chance * np.where(caught, 0.8, 1), chance[caught] * 0.2]
    tests = verb(ej.Captures(y, counts=1e6 * chance))
    assert tests.loc["overall", "statistic"] < 1e-3
    assert tests.loc["overall", "df"] >= 10
    as_misses = verb(ej.Captures(np.nan_to_num(y), counts=1e6 * chance))
    assert as_misses.loc["overall", "statistic"] > 100


def test_a_loss_is_a_recapture_but_not_a_release():
    kept = {"1110": 30, "1100": 20, "0110": 20, "0100": 30, "1010": 9, "1001": 7, "1101": 6}
    birds = counted(kept | {"0010": -50, "11..": 40, "111.": 5})
    tests = cjs_tests(birds, by_occasion=True)["statistic"]
    assert tests["3.SR", 2] == pytest.approx(pearson([[30, 20], [20, 41]]))
    assert tests["3.SR", 3] == 0
    assert tests["2.CT", 2] == pytest.approx(pearson([[9, 7], [55, 6]]))
    for verb in VERBS:
        pd.testing.assert_frame_equal(verb(birds.y), verb(birds))


@pytest.mark.parametrize(
    ("verb", "states"), [(cjs_tests, 1), (signed_tests, 1), (multistate_tests, 2)]
)
def test_occasions_without_fieldwork_and_gaps_before_marking_change_nothing(verb, states):
    y = simulated(1500, states, 5)
    wider = np.insert(y, [0, 2, 3, 5], np.nan, axis=1)
    pd.testing.assert_frame_equal(verb(wider), verb(y))
    pd.testing.assert_frame_equal(verb(np.where(y.cumsum(1) > 0, y, np.nan)), verb(y))


def test_scattered_gaps_leave_the_power_and_c_hat():
    rng = np.random.default_rng(0)
    y, chance = table_tests.chances(7, 1, "transients")
    tests = cjs_tests(table_tests.with_gaps(rng, y.repeat(rng.multinomial(5000, chance), 0)))
    assert tests.loc["3.SR", "p_value"] < 0.001
    assert 0.5 < c_hat(tests.drop("3.SR")) < 1.5


@pytest.mark.parametrize("scale", [0.125, 1e11])
def test_pearsons_statistic_scales_with_the_counts(scale):
    y, counts = ej.pool(simulated(20_000))
    plain, scaled = (cjs_tests(ej.Captures(y, counts=counts * k)) for k in (1, scale))
    np.testing.assert_allclose(scaled["statistic"], plain["statistic"] * scale)


def test_groups_and_occasions_add_up():
    y = simulated(2000)
    rng = np.random.default_rng(1)
    sex, site = rng.choice(["F", "M"], len(y)), rng.choice([10, 2], len(y))
    birds = ej.Captures(y, covariates={"sex": sex, "site": site})
    tests = cjs_tests(birds, by=["sex", "site"])
    assert tests.index.names == ["sex", "site", "component"]
    pd.testing.assert_frame_equal(tests.loc["M", 2], cjs_tests(y[(sex == "M") & (site == 2)]))
    total = tests.loc["sum", "sum", "overall"]
    assert total["df"] == tests["df"].sum() / 4
    fine = cjs_tests(birds, by=["sex", "site"], by_occasion=True)
    for frame in (tests, tests.loc[["sum"]], tests.xs("overall", level=2), fine):
        assert c_hat(frame) == pytest.approx(total["statistic"] / total["df"])
    some = tests.loc["F", 10]
    assert c_hat(some.drop("3.SR")) == pytest.approx(
        some.iloc[1:4, 0].sum() / some.iloc[1:4, 1].sum()
    )


@pytest.mark.parametrize(
    "y", [[[1]], [[1, 1], [2, 0]], [[0, 0, 0, 0, 0]], [[np.nan] * 4], np.eye(5)]
)
def test_nothing_to_test(y):
    for verb in (cjs_tests, multistate_tests):
        assert verb(y).drop_duplicates().to_numpy().tolist() == [[0, 0, 1]]
        assert np.isnan([c_hat(verb(y)), c_hat(verb(y, by_occasion=True))]).all()
    np.testing.assert_array_equal(signed_tests(y), [[np.nan, 1]] * 2)


def test_one_state_gives_the_cjs_tests():
    y = simulated(20_000)
    np.testing.assert_allclose(multistate_tests(y).drop("WBWA"), cjs_tests(y))


def test_states_that_are_never_recaptured_are_not_mixed():
    y = simulated(2000, 2, 5)
    unused = ej.Captures(y, states=["A", "B", "C"])
    pd.testing.assert_frame_equal(multistate_tests(unused), multistate_tests(y))


def test_a_law_without_a_sample_is_not_taken_to_be_absent():
    laws = np.array([[5, 1, 1, 2, 1], [1, 4, 1, 1, 3], [1, 1, 6, 1, 1]]) * 100.0
    mixed = np.array([[3, 1, 1], [1, 3, 1], [1, 1, 3]]) @ laws
    assert mixture(mixed, laws * [[1], [1], [0]])[:2] == (pytest.approx(0, abs=1e-6), 4)


def test_a_weight_of_zero_does_not_inflate_the_mixture_test():
    bases = np.array([[400, 100, 300, 200], [100, 400, 200, 300]]) * 1000.0
    # The first mixture lies just past the first law, as half its samples would at a weight of 0.
    mixed = np.array([[1.01, -0.01], [0.5, 0.5]]) @ bases
    table = np.r_[mixed, bases]
    assert 2 * special.xlogy(table, table / np.matmul(*fit_mixtures(table, 2, 2))).sum() > 20
    assert mixture(mixed, bases).statistic < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_mixtures_reach_the_maximum(seed):
    rng = np.random.default_rng(seed)
    size = 2 + seed % 2
    table = rng.poisson(30 * rng.exponential(size=(2 * size, 2 * size))).astype(float)

    def misfit(logits):
        weights, laws = np.split(logits.reshape(size, -1), [size], 1)
        mixing = np.r_[special.softmax(weights, 1), np.eye(size)]
        return -special.xlogy(table, mixing @ special.softmax(laws, 1) + 1e-300).sum()

    best = min(optimize.minimize(misfit, x).fun for x in rng.normal(size=(5, 3 * size**2)))
    expected = np.matmul(*fit_mixtures(table, size, size))
    assert special.xlogy(table, expected / expected.sum(1, keepdims=True)).sum() > -best - 1e-6
    np.testing.assert_array_equal(expected, np.matmul(*fit_mixtures(table, size, size)))


@pytest.mark.parametrize("verb", VERBS)
def test_bad_input(verb):
    covariates = {"sex": ["F", None], "rain": [[1, 2, 3, 4]], "site": [1, 2]}
    birds = ej.Captures([[1, 0, 1, 0], [1, 1, 0, 0]], covariates=covariates)
    for captures, by, message in [
        ("dipper.csv", None, "read_captures"),
        (ej.Surveys([[0, 1]]), None, "not Surveys"),
        (["101", "110"], None, "read_captures"),
        ([[1, 0.5]], None, "row 0: 0.5"),
        (birds, "age", "has age. The covariates: sex, rain, site"),
        (birds, np.ones(2), "must name a covariate"),
        (birds, "sex", "row 1: `sex` is missing"),
        (birds, "rain", "varies over time"),
        (birds, ["site", "site"], "twice"),
        (ej.Captures(np.ones((1001, 2)), covariates={"x": range(1001)}), "x", "1,001 groups"),
    ]:
        with pytest.raises(ValueError, match=message):
            verb(captures, by=by)


def test_other_bad_input():
    with pytest.raises(ValueError, match="`statistic` and `df`"):
        c_hat(signed_tests([[1, 1]]))
    with pytest.raises(ValueError, match="level called 'sum'"):
        cjs_tests(ej.Captures([[1] * 4] * 2, covariates={"season": ["sum", "win"]}), by="season")
    with pytest.raises(ValueError, match="Merge some states"):
        multistate_tests([[1, 900, 1]])


@pytest.mark.slow
def test_the_tests_need_no_jax():
    script = (
        "import sys, ecojax as ej; ej.checks.cjs_tests([[1, 1, 0]]);"
        "sys.exit(bool({'jax', 'scipy.stats', 'scipy.optimize'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.slow
def test_the_benchmark_finds_every_test_sound(capsys):
    assert table_tests.run(SimpleNamespace(scale=0.05))
    assert capsys.readouterr().out.count("yes") == 13
