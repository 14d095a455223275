"""Each slip gets an error that names the argument, the place and the way out."""

import re

import jax
import numpy as np
import numpyro
import pytest

import ecojax as ej

nan = np.nan
Y = np.array([[1, 0, 1, 0], [0, 1, nan, 1], [1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 0, 0], [1] * 4])
SEASONS = Y.reshape(6, 2, 2)
EACH = np.linspace(0.2, 0.7, 6)
MOVES = np.array([[0.7, 0.3], [0.1, 0.9]])
LEAKY = np.array([[0.7, 0.3], [0.1, 0.8]])
START = [0.5, 0.5]


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


def in_plate(distribution, size=6, **options):
    with numpyro.plate("rows", size, **options):
        return numpyro.sample("y", distribution, obs=Y)


def refuses(call, *parts):
    with pytest.raises(ValueError, match=".*".join(map(re.escape, parts))):
        call()


SHAPES = {
    "wrong length": (lambda p: ej.CJS([p] * 2, p, like=Y), "`survival`", "(2,)", "3 or 1"),
    "per animal": (lambda p: ej.CJS(EACH * p, p, like=Y), "write survival[:, None]"),
    "per animal, no like": (lambda p: ej.CJS(EACH * p, p).log_prob(Y), "write survival[:, None]"),
    "per animal, by state": (
        lambda p: ej.Multistate(EACH * p, MOVES, p, like=Y),
        "write survival[:, None, None]",
    ),
    "per site": (lambda p: ej.NMixture(3.0, EACH * p, like=Y), "write detection[:, None]"),
    "column": (lambda p: ej.Occupancy(EACH[:, None] * p, p, like=Y), "`occupancy`", "(6, 1)"),
    "column, no like": (
        lambda p: ej.CJS(EACH[:, None, None] * p, p, num_occasions=4).log_prob(Y),
        "`survival`",
        "(6, 1) against 6 records",
    ),
    "column in a plate": (
        lambda p: in_plate(ej.Occupancy(EACH[:, None] * p, p, num_visits=4)),
        "`occupancy` has shape (6, 1)",
        "6 x 6",
    ),
    "column under a mask": (
        lambda p: ej.Occupancy(EACH[:, None] * p, p, num_visits=4).mask(EACH > 0.3),
        "6 x 6",
    ),
    "plate on the wrong axis": (
        lambda p: ej.Occupancy(p, p, num_visits=4).expand((6, 1)).log_prob(Y),
        "dim=-1",
    ),
    "plate of the wrong size": (
        lambda p: ej.Occupancy(p, p, num_visits=4).expand((5,)).log_prob(Y),
        "(6, 4)",
        "(5,)",
    ),
    "shrinking": (lambda p: ej.Occupancy(p, p, like=Y).expand((1,)), "cannot be expanded"),
    "seasons or visits": (
        lambda p: ej.DynamicOccupancy(p, p, p, [p, p], like=SEASONS),
        "detection[:, None] for seasons",
        "detection[None, :] for visits",
    ),
    "ambiguous": (lambda p: ej.CJS(p, [p] * 3), "`detection`", "ambiguous", "like=y"),
    "no length": (lambda p: ej.CJS(p, p), "like=y or num_occasions="),
    "other length": (lambda p: ej.CJS(p, p, like=Y).log_prob(Y[:, :3]), "(6, 3)", "is 4"),
    "other rows": (lambda p: ej.Occupancy(EACH[:5] * p, p, like=Y), "`occupancy`", "(5,)", "(6,)"),
    "not square": (lambda p: ej.Multistate(p, np.ones((2, 3)) / 3, p, like=Y), "`movement`"),
    "too few axes": (lambda p: ej.DynamicOccupancy(p, p, p, p, like=Y[0]), "seasons, visits"),
    "ragged": (lambda p: ej.CJS(p, p, like=[[1, 0], [1]]), "`like`", "rectangular"),
    "text": (lambda p: ej.CJS(p, p, like=["101", "110"]), "`like`", "numbers"),
    "missing": (lambda p: ej.CJS(None, p, like=Y), "`survival` is None"),
}

#: The argument `p` is valid, and the fault lies in a concrete value beside it.
VALUES = {
    "above 1": (lambda p: ej.CJS(1.2, p, num_occasions=3), "survival is 1.2", "from_logits"),
    "by state": (
        lambda p: ej.Multistate([0.5, -0.1], MOVES, p, num_occasions=3),
        "survival[1] is -0.1",
    ),
    "by time": (lambda p: ej.CJS([0.5, 1.5, 0.5], p).log_prob(Y), "survival[1] is 1.5"),
    "by time, sampling": (
        lambda p: ej.CJS([0.5, 1.5, 0.5], p).sample(jax.random.key(0)),
        "survival[1] is 1.5",
    ),
    "one per occasion": (
        lambda p: ej.CJS(p, [9, 0.5, 0.5, 2], like=Y),
        "detection[3] is 2 (row 0, occasion 3)",
    ),
    "NaN covariate": (
        lambda p: ej.Occupancy(p, changed(np.full((6, 4), 0.5), (1, slice(2, 4)), nan), like=Y),
        "detection[1, 3] is NaN (row 1, visit 3)",
        "NaN covariate",
    ),
    "NaN logit": (
        lambda p: ej.Occupancy.from_logits(changed(EACH, 4, nan), p, like=Y),
        "occupancy[4] is NaN (row 4)",
    ),
    "row sum": (lambda p: ej.Multistate(p, LEAKY, p, like=Y), "movement[1, :] sums to 0.9"),
    "row sum by time": (
        lambda p: ej.HMM([p, 1 - p], [MOVES, MOVES, LEAKY], MOVES, like=Y),
        "transition[2, 1, :] sums to 0.9 (row 0, interval 2)",
    ),
    "transposed": (lambda p: ej.Multistate(p, MOVES.T, p, num_occasions=3), "transpose"),
    "initial": (lambda p: ej.HMM([0.5, 0.6], MOVES, MOVES, like=Y), "initial[:] sums to 1.1"),
    "first emission": (
        lambda p: ej.HMM(START, MOVES, MOVES, first_emission=LEAKY, like=Y),
        "first_emission[1, :] sums to 0.9",
    ),
    "row of no logits": (
        lambda p: ej.HMM.from_logits([-np.inf] * 2, MOVES, MOVES, like=Y),
        "initial[0] is -inf",
        "finite entry",
    ),
    "abundance": (lambda p: ej.NMixture(-1, p, num_visits=2), "abundance is -1"),
    "dispersion": (lambda p: ej.NMixture(2, p, dispersion=-1.0, like=Y), "dispersion is -1"),
    "concentration": (lambda p: ej.NMixture(2, p, concentration=0, like=Y), "concentration is 0"),
    "zero inflation": (lambda p: ej.NMixture(2, p, zero_inflation=2, like=Y), "zero_inflation"),
    "bounds": (lambda p: ej.NMixture(2, p, bounds=(5, 2), like=Y), "bounds"),
    "code": (
        lambda p: ej.CJS(p, p, like=changed(Y, (4, 3), 2)),
        "y[4, 3] is 2 (row 4, occasion 3)",
    ),
    "code before marking": (
        lambda p: ej.CJS(p, p, like=changed(Y, (3, 0), -9)),
        "y[3, 0] is -9",
        "replace it by NaN",
    ),
    "code in states": (
        lambda p: ej.Multistate(p, MOVES, p, like=Y).state_probs(changed(Y, (2, 2), 3)),
        "y[2, 2] is 3",
        "from 1 to 2",
    ),
    "code in a season": (
        lambda p: ej.DynamicOccupancy(p, p, p, p, like=changed(SEASONS, (2, 1, 0), 0.5)),
        "y[2, 1, 0] is 0.5 (row 2, season 1, visit 0)",
    ),
    "code, two batch axes": (
        lambda p: ej.Occupancy(p, p, num_visits=2).log_prob(changed(SEASONS, (2, 1, 0), np.inf)),
        "y[2, 1, 0] is inf (row (2, 1), visit 0)",
    ),
    "count": (
        lambda p: ej.NMixture(2, p, num_visits=2).log_prob([3, 2.00000001]),
        "y[1] is 2.00000001 (visit 1)",
    ),
    "1 and 2": (lambda p: ej.CJS(p, p, like=Y + 1), "1 and 2 where 0 and 1", "y - 1"),
    "1 and 2, sites": (lambda p: ej.Occupancy(p, p, like=Y + 1), "1 and 2 where 0 and 1"),
    "codes from 1": (
        lambda p: ej.HMM(START, MOVES, np.ones((2, 3)) / 3, like=[1, 3, 2]),
        "1 to 3 where 0 to 2",
    ),
    "no capture": (lambda p: ej.CJS(p, p, like=changed(Y, 2, 0)), "y[2] (row 2) has no capture"),
    "no survey": (lambda p: ej.Multistate(p, MOVES, p, like=changed(Y, 2, nan)), "no capture"),
    "no first capture": (lambda p: ej.first_capture(changed(Y, 5, 0)), "y[5] (row 5)"),
    "first capture of a bad code": (lambda p: ej.first_capture([0, -1, 1]), "y[1] is -1"),
    "first": (lambda p: ej.CJS(p, p, num_occasions=3, first=[0, 3]), "first[1] is 3", "0 to 2"),
    "fractional first": (lambda p: ej.CJS(p, p, like=Y, first=0.5), "first is 0.5"),
    "last": (lambda p: ej.HMM(START, MOVES, MOVES, like=Y, last=-1), "last is -1"),
    "last before first": (lambda p: ej.CJS(p, p, like=Y, last=1), "last is 1 and first[3] is 2"),
    "first state": (
        lambda p: ej.Multistate(p, MOVES, p, num_occasions=3, first_state=[1, 0]),
        "first_state[1] is 0",
        "from 1 to 2",
    ),
    "surveyed": (lambda p: ej.Occupancy(p, p, surveyed=[1, 2, 3]), "surveyed[1] is 2", "mask"),
    "no key": (lambda p: ej.Occupancy(p, p, num_visits=2).sample(None), "needs a key"),
    "mean": (lambda p: ej.BetaBinomialProportion([0.5, 1.5], p, 3), "mean[1] is 1.5"),
    "total count": (lambda p: ej.BetaBinomialProportion(p, 2.0, 2.5), "total_count is 2.5"),
}
SLIPS = SHAPES | VALUES


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named(slip):
    call, *parts = SLIPS[slip]
    refuses(lambda: call(0.5), *parts)


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named_beside_a_traced_argument(slip):
    call, *parts = SLIPS[slip]
    refuses(lambda: jax.jit(call)(0.5), *parts)


def test_a_constant_is_checked_against_traced_records():
    refuses(lambda: jax.jit(lambda y: ej.CJS(1.5, 0.5, like=y))(Y), "survival is 1.5")


def test_a_concrete_row_that_does_not_sum_to_one_gives_nan_for_traced_records():
    y = np.array([[1, 1, 2], [0, 1, 2]])
    value = jax.jit(lambda y: ej.Multistate(1.0, [LEAKY, MOVES], 1.0, like=y).log_prob(y))(y)
    np.testing.assert_allclose(value, [nan, np.log(0.3)])


def test_rounding_in_float32_passes_for_a_sum_of_one():
    rows = np.random.default_rng(0).dirichlet(np.ones(40), 40).astype(np.float32)
    assert ej.Multistate(0.5, rows, 0.5, like=Y).batch_shape == (6,)


def test_without_validation_a_fault_stays_in_its_row():
    y = np.array([[1, 2], [1, 0], [1, 1]])
    value = ej.Occupancy([0.5, 1.5, 0.5], 0.5, like=y, validate_args=False).log_prob(y)
    np.testing.assert_allclose(value, [-np.inf, nan, np.log(0.125)])
    refuses(lambda: ej.CJS(EACH, 0.5, like=Y, validate_args=False), "survival[:, None]")


def test_validation_on_request():
    distribution = ej.CJS([0.5, 1.5], 0.5)
    refuses(distribution.validate_args, "survival[1] is 1.5")
