"""`live_dead` against a sum over each animal's fates, a logistic regression and reference fits."""

import itertools

import numpy as np
import pytest
from scipy.special import expit

import ecojax as ej

# The likelihoods are tested over uneven intervals, of which these models warn.
pytestmark = pytest.mark.filterwarnings("ignore:The intervals? after")

live_dead = ej.models.live_dead
LENGTHS = [1.0, 2.5, 0.5, 1.5]
ELAPSED = np.r_[0, np.cumsum(LENGTHS)]
FORMULAS = {"survival": "~Age + x", "detection": "~Time", "recovery": "~Time", "fidelity": "~x"}


def captures(*histories, **options):
    return ej.Captures([[np.nan if c == "." else int(c) for c in h] for h in histories], **options)


def paths(live, found, x, beta):
    """The chance of each path of H(ere), A(way) and D(ead), together with the record.

    `live[t]` is the record on occasion t and `found[t]` that of the interval after it: 0, 1 or ".".
    """
    first = live.index("1")
    for later in itertools.product("HAD", repeat=len(found) - first):
        path, chance = "-" * first + "H" + "".join(later), 1.0
        for t in range(first, len(found)):
            lives = expit(beta["survival"] @ [1, ELAPSED[t] - ELAPSED[first], x]) ** LENGTHS[t]
            stays = expit(beta["fidelity"] @ [1, x]) ** LENGTHS[t]
            moves = {"HH": lives * stays, "HA": lives * (1 - stays), "AA": lives, "DD": 1}
            step = path[t : t + 2]
            chance *= (moves | {"HD": 1 - lives, "AD": 1 - lives}).get(step, 0)
            reported = expit(beta["recovery"] @ [1, ELAPSED[t]]) * (step in ("HD", "AD"))
            seen = expit(beta["detection"] @ [1, ELAPSED[t + 1] - ELAPSED[1]]) * (step[1] == "H")
            for code, yes in ((found[t], reported), ((live + ".")[t + 1], seen)):
                chance *= {"1": yes, "0": 1 - yes, ".": 1}[code]
        yield path, chance


def coefficients(seed):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(0, 0.6, 2 + (name == "survival")) for name in FORMULAS}


def expected(records, counts, x, beta):
    each = [sum(p for _, p in paths(*one, own, beta)) for one, own in zip(records, x, strict=True)]
    return np.abs(counts) @ np.log(each)


@pytest.mark.compiles
def test_codes_equal_the_sum_over_paths():
    given = ["11011", "12000", "10020", "01002", "1.100", "110.0", "01100", "00010", "10.2."]
    counts, x = [2, 1, 3, 1, 1, 2, -2, 4, 1], np.linspace(-1, 1, 9)
    data = captures(*given, counts=counts, covariates={"x": x}, intervals=LENGTHS)
    given[6] = "011.."
    records = [(h.replace("2", "0"), h[1:].replace("1", "0").replace("2", "1")) for h in given]
    beta = coefficients(0)
    found = ej.log_likelihood(live_dead(data, **FORMULAS), None, beta)
    assert found == pytest.approx(expected(records, counts, x, beta), rel=1e-11)


@pytest.mark.slow
def test_pairs_equal_the_sum_over_paths():
    given = ["10100011", "11000000", "10000100", "00100000", "10..1000", "100..001", "00101000"]
    counts, x = [2, 1, 3, 1, 1, 2, -2], np.linspace(-1, 1, 7)
    intervals = [1, 0, 2.5, 0, 0.5, 0, 1.5]
    data = captures(*given, counts=counts, covariates={"x": x[:, None]}, intervals=intervals)
    given[6] = "00101..."
    records, beta = [(h[::2], h[1::2]) for h in given], coefficients(1)
    found = ej.log_likelihood(live_dead(data, pairs=True, **FORMULAS), None, beta)
    assert found == pytest.approx(expected(records, counts, x, beta), rel=1e-11)


@pytest.mark.slow
def test_recoveries_alone_are_sebers_multinomial():
    """Its maximum is found, and the states of an animal never heard of follow from it."""
    given, counts = (
        ["2100", "2010", "2001", "2000", "0210", "0201", "0200"],
        [9, 6, 3, 70, 8, 5, 60],
    )
    fit = ej.fit_mle(live_dead(captures(*given, counts=counts), dead=1, fixed={"detection": 0}))
    lives, reported = (expit(fit.estimates[name][0]) for name in ("survival", "recovery"))
    cells = lives ** np.arange(3) * (1 - lives) * reported
    chances = [*cells, 1 - cells.sum(), *cells[:2], 1 - cells[:2].sum()]
    assert fit.log_likelihood == pytest.approx(counts @ np.log(chances), rel=1e-11)
    assert fit.num_parameters == 2
    assert fit.state_probs()[-1, -1, 1] == pytest.approx(lives**2 / chances[-1])


@pytest.mark.slow
def test_known_fates_count_only_the_intervals_that_were_followed():
    data = captures("11111", "11200", "01100", "10011", "1.112", "00120", intervals=LENGTHS)
    lived, died = [0, 1, 2, 3, 0, 1, 3, 2], [1, 3, 2]
    chance = expit(0.7 - 0.3 * ELAPSED[:-1]) ** LENGTHS
    model = live_dead(data, known_fate=True, survival="~Time")
    found = ej.log_likelihood(model, None, {"survival": np.array([0.7, -0.3])})
    assert found == pytest.approx(np.log(chance[lived]).sum() + np.log1p(-chance[died]).sum())


@pytest.mark.slow
def test_black_ducks_are_a_logistic_regression(shared):
    names = ["adult", "weight", "wing", "condition"]
    ducks = ej.read_captures(shared / "data/blckduck.inp", groups=1, covariates=names)
    fit = ej.fit_mle(live_dead(ducks, pairs=True, known_fate=True, survival="~condition + Time"))
    duck, week = np.nonzero(ducks.y[:, ::2])
    lived = 1 - ducks.y[duck, 2 * week + 1]
    x = np.column_stack([np.ones(len(duck)), ducks.covariates["condition"].to_numpy()[duck], week])
    beta = np.zeros(3)
    for _ in range(20):
        p = expit(x @ beta)
        covariance = np.linalg.inv(x.T * p * (1 - p) @ x)
        beta += covariance @ x.T @ (lived - p)
    assert fit.log_likelihood == pytest.approx(np.log(np.where(lived, p, 1 - p)).sum(), abs=1e-8)
    np.testing.assert_allclose(fit.estimates["survival"], beta, rtol=1e-4)
    np.testing.assert_allclose(fit.standard_errors["survival"], np.diag(covariance) ** 0.5, 1e-4)


@pytest.mark.slow
def test_both_groups_of_ld1_match_the_reference(shared):
    data = ej.read_captures(shared / "data/ld1.inp")
    fit = ej.fit_mle(live_dead(data, pairs=True, **dict.fromkeys(FORMULAS, "~0 + group")))
    assert fit.log_likelihood == pytest.approx(-20374.195 - 29421.112, abs=0.005)
    reference = [[0.479, 0.797], [0.409, 0.512], [0.542, 0.599], [0.883, 0.884]]
    np.testing.assert_allclose([expit(fit.estimates[k]) for k in FORMULAS], reference, atol=6e-4)
    # The first group by marked 1.2.8's MSLD, with an unobservable stratum that is never left.
    first = [[fit.estimates[k][0], fit.standard_errors[k][0]] for k in FORMULAS]
    marked = [[-0.08502, 0.02053], [-0.36713, 0.04046], [0.16767, 0.02100], [2.01748, 0.10518]]
    np.testing.assert_allclose(first, marked, atol=1e-4)


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["120", "021"], {}, "row 1.*a death before any capture"),
        (["120", "121"], {}, "row 1.*found dead before that"),
        (["120", "103"], {}, "one for seen alive and one for found dead"),
        (["1100", "1001"], {}, "give pairs=True"),
        (["120", "110"], {"dead": 3}, "`dead`"),
        (["110", "101"], {"pairs": True}, "pairs of 0 and 1"),
        (["1100", "0100"], {"pairs": True}, "a death before any capture"),
        (["120", "102"], {"known_fate": True}, "row 1.*seen alive at the start"),
        (["120", "110"], {"known_fate": True, "detection": "~time"}, "detection is 1"),
    ],
)
def test_bad_input(histories, options, message):
    with pytest.raises(ValueError, match=message):
        live_dead(captures(*histories), **options)


@pytest.mark.parametrize(("name", "row"), [("detection", 1), ("recovery", 2)])
def test_a_sighting_that_fixed_rules_out(name, row):
    birds = ej.Captures([[1, 0, 0], [1, 1, 0], [1, 0, 2]])
    with pytest.raises(ValueError, match=f"{birds._where(row)}: .* holds {name} at 0"):
        ej.models.live_dead(birds, fixed={name: 0})
