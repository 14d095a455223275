"""Hidden states and samples of the hidden Markov kernels, against a list of every path."""

import itertools
from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.helpers import hidden_paths
from tests.helpers.kernel_cases import (
    FAMILIES,
    as_logits,
    call,
    chain_of,
    draw,
    faint,
    layout,
    quick_jit,
    span,
)

DRAWS = 3000
pytestmark = pytest.mark.usefixtures("strict")
#: Each family on one scale or the other, and then the sizes that take other code.
SETTINGS = [
    *((family, index % 2 == 0, {}) for index, family in enumerate(FAMILIES)),
    ("hmm", False, {"states": 9, "times": 2}),
]


def many_draws(function):
    return jax.vmap(function, out_axes=1)(jax.random.split(jax.random.key(0), DRAWS))


def assert_frequencies(outcomes, probabilities):
    """Within five standard deviations, and never an outcome that is impossible."""
    counts = Counter(outcomes)
    assert all(probabilities.get(outcome, 0) > 0 for outcome in counts)
    mean = DRAWS * np.array([float(p) for p in probabilities.values()])
    observed = np.array([counts[outcome] for outcome in probabilities])
    assert (abs(observed - mean) <= 5 * np.sqrt(mean * abs(1 - mean / DRAWS)) + 3).all()


def inside(paths, row):
    """Paths cut to the row's span, outside which they must hold -1."""
    paths = paths.reshape(len(paths), -1)
    assert_array_equal(np.delete(paths, span(row), axis=1), -1)
    return list(map(tuple, paths[:, span(row)].tolist()))


@pytest.mark.parametrize(("family", "logits", "sizes"), SETTINGS)
@pytest.mark.compiles
def test_states_given_the_record(family, logits, sizes):
    @quick_jit
    def decode(case):
        def run(verb, *key):
            return call(family, verb, *key, case.y, case=case, logits=logits)

        draws = many_draws(lambda key: run("sample_states", key))
        return run("state_probs"), run("most_likely_states"), draws

    for seed, edges in enumerate([0, 0.3, 0.1]):
        case = draw(family, seed, rows=12, edges=edges, logits=logits, **sizes)
        case = faint(family, case, logits) if seed == 2 else case
        for index, (probs, best, draws) in enumerate(
            zip(*jax.device_get(decode(case)), strict=True)
        ):
            row = case.row(index)
            paths = hidden_paths.every_path(chain_of(family, row, logits))
            total = sum(paths.values())
            if total == 0:
                assert np.isnan(probs).all() and (best == -1).all() and (draws == -1).all()
                continue
            paths = {path: float(p / total) for path, p in paths.items()}
            probs = np.atleast_2d(probs)
            marginals = np.zeros_like(probs[span(row)])
            for path, p in paths.items():
                marginals[np.arange(len(path)), path] += p
            assert_allclose(probs[span(row)], marginals, rtol=1e-10, atol=1e-300)
            assert np.isnan(np.delete(probs, span(row), axis=0)).all()
            assert paths[inside(best[None], row)[0]] == pytest.approx(max(paths.values()), 1e-12)
            assert_frequencies(inside(draws, row), paths)


def every_record(family, row, times, states):
    """All that the design allows: 0 before `first`, and NaN where nobody looks."""
    shape, codes, _ = layout(family, times, states)
    time = np.arange(times).reshape(-1, *[1] * (len(shape) - 1))
    looked = row.design["surveyed"] & (time <= row.design.get("last", times))
    free = looked & (time >= row.design.get("first", 0))
    for values in itertools.product(range(codes), repeat=free.sum()):
        y = np.where(looked, 0.0, np.nan)
        y[free] = values
        yield y


def label(y):
    return np.nan_to_num(y, nan=-1).astype(int).tobytes()


@pytest.mark.parametrize(("family", "logits", "sizes"), SETTINGS)
@pytest.mark.compiles
def test_samples_follow_a_distribution_that_sums_to_one(family, logits, sizes):
    sizes = {"times": 3, "states": 2, **sizes}
    case = draw(family, 20, rows=7, edges=0.1, logits=logits, **sizes)
    records = [list(every_record(family, case.row(i), **sizes)) for i in range(7)]
    table = np.stack([np.resize(ys, (len(records[0]), *ys[0].shape)) for ys in records], 1)

    @quick_jit
    def simulate(case, table):
        def run(verb, first):
            return call(family, verb, first, case=case, logits=logits)

        both = many_draws(lambda key: run("sample_with_states", key))
        return *both, many_draws(lambda key: run("sample", key)), run("log_prob", table).T

    ys, paths, alone, log_probs = jax.device_get(simulate(case, table))
    assert_array_equal(alone, ys)
    for index, possible in enumerate(records):
        row, joint, marginal = case.row(index), {}, {}
        for y in possible:
            given = hidden_paths.every_path(chain_of(family, row._replace(y=y), logits))
            joint |= {(label(y), path): p for path, p in given.items()}
            marginal[label(y)] = float(sum(given.values()))
        probs = np.exp(log_probs[index, : len(possible)])
        assert_allclose(probs, list(marginal.values()), rtol=1e-12)
        assert probs.sum() == pytest.approx(1, abs=1e-12)
        labels = list(map(label, ys[index]))
        assert_frequencies(labels, marginal)
        assert_frequencies(zip(labels, inside(paths[index], row), strict=True), joint)


def test_states_stop_where_the_parameters_do():
    case = draw("cjs", 21, rows=3).row(0)
    case.y[:] = [1, 0, np.nan, np.nan]
    case.parameters["survival"][:], case.parameters["detection"][:] = [0.8, 0.5, np.nan], 0.75
    probs = call("cjs", "state_probs", case.y, case=as_logits("cjs", case), logits=True)
    assert_allclose(probs[:, 1], [1, 0.5, 0.25, np.nan])
