"""Values and derivatives of the hidden Markov kernels, against a sum over every path."""

from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import hidden_paths
from tests.helpers.kernel_cases import (
    FAMILIES,
    SCALES,
    along,
    call,
    chain_of,
    direction_for,
    draw,
    faint,
    quick_jit,
)

every_family = pytest.mark.parametrize("family", FAMILIES)
both_scales = pytest.mark.parametrize("scale", SCALES)
pytestmark = pytest.mark.usefixtures("strict")


def values_and_gradient(family, logits, case):
    def total(parameters):
        values = call(
            family, "log_prob", case.y, case=case._replace(parameters=parameters), logits=logits
        )
        return values.sum(), values

    gradient, values = jax.grad(total, has_aux=True)(case.parameters)
    return values, gradient


@cache
def first_order(family, logits):
    compiled = quick_jit(lambda case: values_and_gradient(family, logits, case))
    return lambda case: jax.device_get(compiled(case))


def expected(family, case, logits, direction, order):
    """Shaped (order + 1, rows). An impossible record has -inf, with derivatives of 0."""
    columns = []
    for index in range(len(case.y)):
        row = case.row(index)

        def likelihood(parameters, row=row):
            return hidden_paths.sum_over_paths(chain_of(family, row, logits, parameters))

        if likelihood(None) == 0:
            columns.append([-np.inf] + [0] * order)
        else:
            towards = {name: value[index] for name, value in direction.items()}
            columns.append(hidden_paths.derivatives(likelihood, row.parameters, towards, order))
    return np.transpose(columns)


def studies(family, logits, **options):
    """An ordinary study, one with probabilities of 0 and 1, and one that also underflows."""
    yield draw(family, 1, logits=logits, **options)
    yield draw(family, 2, edges=0.2, logits=logits, **options)
    yield faint(family, draw(family, 3, edges=0.15, logits=logits, **options), logits)


@every_family
@both_scales
@pytest.mark.compiles
def test_value_and_gradient(family, scale):
    logits = scale == "logits"
    for case in studies(family, logits):
        direction = direction_for(case, 4, logits)
        values, gradient = first_order(family, logits)(case)
        truth = expected(family, case, logits, direction, order=1)
        assert np.isfinite(truth[0]).sum() >= 10
        assert_allclose([values, along(gradient, direction)], truth, rtol=1e-10, atol=1e-12)
    assert truth[0][np.isfinite(truth[0])].min() < -745


@pytest.mark.parametrize(
    ("family", "scale"),
    [
        ("cjs", "logits"),
        ("hmm", "probabilities"),
        *(("occupancy", scale) for scale in SCALES),
    ],
)
@pytest.mark.compiles
def test_derivatives_to_the_third_order(family, scale):
    """One family for each recursion: Multistate shares CJS's, and DynamicOccupancy HMM's."""
    logits = scale == "logits"

    @quick_jit
    def second_and_third(case, direction):
        def first(parameters):
            moved = case._replace(parameters=parameters)
            return along(values_and_gradient(family, logits, moved)[1], direction)

        def second(parameters):
            return jax.jvp(first, (parameters,), (direction,))[1]

        return jax.jvp(second, (case.parameters,), (direction,))

    for case in studies(family, logits, rows=12):
        direction = direction_for(case, 5, logits)
        truth = expected(family, case, logits, direction, order=3)
        assert_allclose(second_and_third(case, direction), truth[2:], rtol=1e-8, atol=1e-10)


@every_family
@pytest.mark.compiles
def test_logits_far_in_the_tails(family):
    case = draw(family, 6, logits=True)
    for stretch in (30, 400):
        far = case._replace(parameters={k: v * stretch for k, v in case.parameters.items()})
        direction = direction_for(far, 7, logits=True)
        values, gradient = first_order(family, True)(far)
        truth = expected(family, far, True, direction, order=1)
        assert_allclose([values, along(gradient, direction)], truth, rtol=1e-10, atol=1e-12)


@every_family
@both_scales
def test_parameters_that_cannot_matter_may_be_nan(family, scale):
    logits = scale == "logits"
    for case in studies(family, logits):
        counted = case.design["surveyed"] & ~np.isnan(case.y)
        time = np.arange(4)
        moves = np.ones((len(case.y), 3), bool)
        if "first" in case.design:
            first, last = case.design["first"][:, None], case.design["last"][:, None]
            counted &= (time >= first) & (time <= last)
            moves = time[1:] > first
        evidence = counted.reshape(len(counted), 4, -1).any(-1)
        moves &= time[1:] <= np.where(evidence, time, -1).max(1, keepdims=True)
        used = dict.fromkeys(["survival", "movement", "transition"], moves)
        used |= dict.fromkeys(["persistence", "colonization"], moves)
        used |= dict.fromkeys(["initial", "occupancy"], evidence.any(1))
        used["detection"] = counted[:, 1:] & moves if "survival" in case.parameters else counted
        if family == "hmm":
            used["emission"] = counted & (time != first)
            used["first_emission"] = (counted & (time == first)).any(1)

        holed = {name: value.copy() for name, value in case.parameters.items()}
        for name, value in holed.items():
            assert not used[name].all()
            value[~used[name]] = np.nan
        values, gradient = first_order(family, logits)(case._replace(parameters=holed))
        whole_values, whole_gradient = first_order(family, logits)(case)
        assert_allclose(values, whole_values, rtol=1e-13, atol=1e-15, equal_nan=False)
        for name, value in gradient.items():
            assert_array_equal(value[~used[name]], 0)
            assert_allclose(value, whole_gradient[name], rtol=1e-11, atol=1e-14, equal_nan=False)


@every_family
@both_scales
def test_a_bad_row_spoils_no_other(family, scale):
    logits = scale == "logits"
    case = draw(family, 8, logits=logits)
    values, gradient = first_order(family, logits)(case)

    def check(spoiled, result):
        new_values, new_gradient = first_order(family, logits)(spoiled)
        assert_allclose(new_values, [result, *values[1:]], rtol=1e-14)
        for name, value in new_gradient.items():
            assert_array_equal(value[0], 0)
            assert_allclose(value[1:], gradient[name][1:], rtol=1e-14, equal_nan=False)

    for code in (-1, 0.5, 9, np.inf):
        y = case.y.copy()
        y[0, -1] = code
        check(case._replace(y=y), -np.inf)
    for name in case.parameters:
        for invalid in [np.nan] if logits else [np.nan, -0.1, 1.1, np.inf]:
            value = case.parameters[name].copy()
            value[0] = invalid
            check(case._replace(parameters={**case.parameters, name: value}), np.nan)


@pytest.mark.parametrize("family", ["cjs", "multistate"])
def test_a_record_must_show_its_first_capture(family):
    case = draw(family, 9)
    case.y[0, 0] = 0
    assert first_order(family, False)(case)[0][0] == -np.inf


@pytest.mark.parametrize(
    ("family", "scale", "x64"),
    [
        ("cjs", "probabilities", False),
        ("hmm", "probabilities", True),
        ("occupancy", "probabilities", True),
        ("occupancy", "logits", False),
    ],
)
def test_float32(family, scale, x64):
    logits = scale == "logits"
    case = draw(family, 10, edges=0.15, logits=logits)
    for study in (case, faint(family, case, logits, factor=1e-25)):
        single = jax.tree.map(np.float32, study.parameters)
        study = study._replace(parameters=jax.tree.map(np.float64, single))
        direction = direction_for(study, 11, logits)
        with jax.enable_x64(x64):
            values, gradient = first_order(family, logits)(study._replace(parameters=single))
        assert values.dtype == np.float32
        truth = expected(family, study, logits, direction, order=1)
        assert_allclose([values, along(gradient, direction)], truth, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("family", "times"), [("hmm", 2), ("occupancy", 11)])
def test_many_states_or_visits(family, times):
    for case in studies(family, False, rows=5, times=times, states=9):
        direction = direction_for(case, 12)
        values, gradient = first_order(family, False)(case)
        truth = expected(family, case, False, direction, order=1)
        assert_allclose([values, along(gradient, direction)], truth, rtol=1e-10, atol=1e-12)
