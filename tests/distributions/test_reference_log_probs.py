"""The 88 reference records, which were summed over every hidden state at 50 digits."""

import jax
import numpy as np
import pytest

import ecojax as ej
from tests.reference import LOG_PROBS

NUM_CASES = 88
VERBS = ("state_probs", "most_likely_states", "expected_abundance")
PADDED = {"occasions": 6, "seasons": 4, "visits": 5}
#: Shortens the time to compile programs that run only once.
UNOPTIMIZED = {"xla_backend_optimization_level": 0}


def test_no_case_is_missing():
    assert len(LOG_PROBS) == NUM_CASES


def build(case):
    """The case with its parameters in full and its record padded with gaps to a common length.

    Cases then share their compiled programs, which keeps the tests quick.
    """
    family, arguments = getattr(ej, case["distribution"]), dict(case["arguments"])
    y = np.array(case["y"], float)
    assert family(**arguments).event_shape == y.shape
    for name in ("num_occasions", "num_seasons", "num_visits"):
        arguments.pop(name, None)
    signature = family._kernel.signature
    sizes = dict(zip([axis.counts for axis in signature.record], y.shape, strict=True))
    extra = {counts: max(PADDED[counts] - size, 0) for counts, size in sizes.items()}
    for name in signature.parameters.keys() & arguments.keys():
        axes, value = signature.parameters[name].axes, np.array(arguments[name], float)
        value = value.reshape((1,) * (len(axes) - value.ndim) + value.shape)
        for position, axis in enumerate(axes):
            if axis.counts in sizes:
                length = sizes[axis.counts] + axis.offsets[0]
                skipped = max(value.shape[position] - length, 0)
                entries = np.arange(length + extra[axis.counts]) + skipped
                value = value.take(entries, position, mode="clip")
        arguments[name] = value
    if "occasions" in sizes:
        arguments = {"first": 0, "last": len(y) - 1, **arguments}
    y = np.pad(y, [(0, count) for count in extra.values()], constant_values=np.nan)
    lengths = {f"num_{counts}": size for counts, size in zip(sizes, y.shape, strict=True)}
    return family(**arguments, **lengths), y


def is_ordinary(case):
    y = np.array(case["y"], float)
    return y.size <= 20 and np.nanmax(y, initial=0) <= 100


@pytest.fixture(scope="module")
def evaluate():
    def run(distribution, y, verbs):
        return {verb: getattr(distribution, verb)(y) for verb in verbs}

    return jax.jit(run, static_argnums=2, compiler_options=UNOPTIMIZED)


@pytest.mark.parametrize("number", range(NUM_CASES))
def test_float64(evaluate, number):
    case = LOG_PROBS[number]
    verbs = ("log_prob", *(verb for verb in VERBS if verb in case))
    for verb, value in evaluate(*build(case), verbs).items():
        expected = np.array(case[verb], float)
        assert value.ndim == expected.ndim
        value = np.asarray(value)[tuple(map(slice, expected.shape[:1]))]
        np.testing.assert_allclose(value, expected, 1e-9, 1e-9, err_msg=f"{case['name']}: {verb}")


@pytest.mark.parametrize(
    "family", ["CJS", "Multistate", "HMM", "Occupancy", "DynamicOccupancy", "NMixture"]
)
@pytest.mark.slow
def test_float32(evaluate, family):
    chosen = [case for case in LOG_PROBS if case["distribution"] == family and is_ordinary(case)]
    assert chosen
    with jax.enable_x64(False):
        for case in chosen:
            value = evaluate(*build(case), ("log_prob",))["log_prob"]
            assert value.dtype == np.float32
            expected = float(case["log_prob"])
            np.testing.assert_allclose(value, expected, 1e-4, 1e-4, err_msg=case["name"])
