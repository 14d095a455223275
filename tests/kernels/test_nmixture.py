"""The N-mixture kernel's likelihood, against sums over the abundance made without it."""

import itertools
from functools import cache, partial

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from ecojax.kernels import nmixture
from tests.reference import LOG_PROBS

NAN, INF = np.nan, np.inf
ROWS, VISITS = 32, 4
OPTIONAL = {"dispersion": 0.0, "concentration": INF, "zero_inflation": 0.0}
#: The order of a row's parameters, which all four visits share.
ORDER = ("abundance", "detection", *OPTIONAL)
MODELS = {
    "poisson": (),
    "negative binomial": ("dispersion", "zero_inflation"),
    "everything": tuple(OPTIONAL),
}


def log_terms(y, n, abundance, detection, dispersion=0, concentration=INF, zero_inflation=0):
    """SciPy's log probability of each abundance in `n` together with the record."""
    if dispersion:
        logs = stats.nbinom.logpmf(n, 1 / dispersion, 1 / (1 + dispersion * abundance))
    else:
        logs = stats.poisson.logpmf(n, abundance)
    if zero_inflation:
        forced = np.where(n == 0, np.log(zero_inflation), -INF)
        logs = np.logaddexp(logs + np.log1p(-zero_inflation), forced)
    for count, p in zip(y, np.broadcast_to(detection, len(y)), strict=True):
        if np.isnan(count):
            continue
        if concentration < INF:
            logs += stats.betabinom.logpmf(count, n, p * concentration, (1 - p) * concentration)
        else:
            logs += stats.binom.logpmf(count, n, p)
    return logs


def exact_log_prob(y, theta, terms=70):
    """The first `terms` terms in many digits, as polynomials that pass through 0 and 1."""
    mean, p, d, c, forced = (*theta, *list(OPTIONAL.values())[len(theta) - 2 :])
    h, counts = 1 / mp.mpf(c), [int(count) for count in y if not np.isnan(count)]

    def rising(start, step):
        factors = (start + i * step for i in range(terms))
        return list(itertools.accumulate(factors, mp.fmul, initial=mp.mpf(1)))

    seen, missed, both, prior = rising(p, h), rising(1 - p, h), rising(1, h), rising(1, d)
    total = mp.fsum(
        prior[n]
        * (mean / (1 + d * mean)) ** n
        / mp.factorial(n)
        * mp.fprod(mp.binomial(n, k) * seen[k] * missed[n - k] / both[n] for k in counts)
        for n in range(max(counts), terms)
    )
    total *= mp.exp(-mp.log1p(d * mean) / d if d else -mean)
    return mp.log((1 - forced) * total + forced * (max(counts) == 0))


def rows_of(function):
    """Pad to one shape, so that a function compiles once."""

    def padded(*arrays):
        arrays = [np.asarray(array, float) for array in arrays]
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            results = function(*(np.resize(array, (ROWS, *array.shape[1:])) for array in arrays))
        return jax.tree.map(lambda result: np.asarray(result)[: len(arrays[0])], results)

    return padded


def log_prob_of(model, y, theta, **options):
    options |= {name: theta[..., ORDER.index(name)] for name in MODELS[model]}
    return nmixture.log_prob(y, theta[..., 0], theta[..., 1:2], **options)


@cache
def value_and_gradient(model, logits=False, dtype=np.float64):
    """Each row's log probability, and its gradient with respect to the five in `ORDER`."""

    def both(y, theta):
        function = partial(log_prob_of, model, y, logits=logits)
        value, pull = jax.vjp(function, theta.astype(dtype))
        return value, pull(jnp.ones_like(value))[0]

    return rows_of(jax.jit(both))


def restricted(model, theta):
    """The parameters with those that the model lacks at their neutral values."""
    theta = np.array(theta, float)
    for name, neutral in OPTIONAL.items():
        if name not in MODELS[model]:
            theta[..., ORDER.index(name)] = neutral
    return theta


def exact_derivative(y, theta, indices, terms=70):
    """Finite differences, which may step outside a parameter's range."""
    free = sorted(set(indices))

    def function(*values):
        moved = dict(zip(free, values, strict=True))
        return exact_log_prob(y, [moved.get(i, mp.mpf(x)) for i, x in enumerate(theta)], terms)

    with mp.workdps(30):
        return float(mp.diff(function, [theta[i] for i in free], [indices.count(i) for i in free]))


@pytest.mark.slow
def test_reference_cases(strict):
    groups = {}
    for case in (case for case in LOG_PROBS if case["distribution"] == "NMixture"):
        given = case["arguments"]
        visits = max(len(case["y"]), VISITS)
        y, detection = np.full((2, visits), NAN)
        y[: len(case["y"])], detection[: len(case["y"])] = case["y"], given["detection"]
        row = {name: given.get(name, neutral) for name, neutral in OPTIONAL.items()}
        row |= {"y": y, "abundance": given["abundance"], "detection": detection}
        if "concentration" not in given:
            del row["concentration"]
        key = (visits, tuple(given.get("bounds", ())), len(row))
        groups.setdefault(key, []).append((row, case["log_prob"]))
    assert sum(map(len, groups.values())) == 32

    for (_, bounds, _), members in groups.items():
        rows, expected = zip(*members, strict=True)
        arrays = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        result = np.asarray(nmixture.log_prob(**arrays, bounds=bounds or None))
        assert result == pytest.approx(np.array(expected), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.compiles
def test_equals_a_plain_sum(model):
    rng = np.random.default_rng(1)
    low, high = [-4, -3, -3, -1, -3], [6, 0, 0.5, 5, 0]
    theta = restricted(model, np.exp(rng.uniform(low, high, (ROWS, 5))))
    y = rng.binomial(rng.poisson(theta[:, :1]), theta[:, 1:2], (ROWS, VISITS)).astype(float)
    y[:, 1:][rng.random((ROWS, VISITS - 1)) < 0.2] = NAN
    n = np.arange(20_000)
    expected = [special.logsumexp(log_terms(r, n, *t)) for r, t in zip(y, theta, strict=True)]
    assert value_and_gradient(model)(y, theta)[0] == pytest.approx(expected, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("model", MODELS)
def test_sums_to_one_over_records(model):
    pairs = np.array([(a, b, NAN, NAN) for a, b in np.ndindex(ROWS, ROWS)])
    theta = np.tile([1.5, 0.4, 0.2, 3.0, 0.3], (ROWS, 1))
    logs = [value_and_gradient(model)(y, theta)[0] for y in np.split(pairs, ROWS)]
    assert special.logsumexp(logs) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.compiles
def test_abundance_from_tiny_to_huge_needs_no_bound(model):
    """A single visit thins the abundance, which keeps its family."""
    grid = itertools.product([1e-8, 1e-3, 30, 1e5], [0.001, 0.3, 0.999], [0, 1.01])
    mean, p, share = np.array(list(grid)).T
    theta = restricted(model, [[*pair, 0.01, INF, 0] for pair in zip(mean, p, strict=True)])
    count, d = np.ceil(share * mean * p), theta[0, 2]
    y = np.column_stack([count, np.full((len(count), VISITS - 1), NAN)])
    value, gradient = value_and_gradient(model)(y, theta)
    thinned = stats.nbinom(1 / d, 1 / (1 + d * mean * p)) if d else stats.poisson(mean * p)
    tiny = mean < 1e-6  # SciPy's form of the negative binomial rounds these.
    assert value[~tiny] == pytest.approx(thinned.logpmf(count)[~tiny], rel=1e-9, abs=1e-9)
    assert value[tiny] == pytest.approx(stats.poisson.logpmf(count, mean * p)[tiny], rel=1e-9)
    score = (count - mean * p) / (1 + d * mean * p)
    assert gradient[:, 0] * mean == pytest.approx(score, rel=1e-8)
    assert gradient[:, 1] * p == pytest.approx(score, rel=1e-7)


@pytest.mark.slow
def test_large_abundances_with_two_peaks_and_heavy_tails():
    y = [[0, 0, 0, 0], [0, 0, 0, 0], [40, 0, 3, 9], [50_100, 48_000, 52_000, 49_000], [5, 1, 0, 2]]
    theta = [
        [1600, 0.5, 0, 400, 0],
        [1e5, 0.5, 0, 1000, 0],
        [1e5, 0.2, 0, 2, 0],
        [1e5, 0.5, 0.001, 300, 0.2],
        [2000, 0.01, 3, 2, 0],
    ]
    n = np.arange(200_000)
    expected = [special.logsumexp(log_terms(r, n, *t)) for r, t in zip(y, theta, strict=True)]
    assert value_and_gradient("everything")(y, theta)[0] == pytest.approx(expected, rel=1e-9)


def test_float32_holds_at_a_large_abundance():
    y, theta = [[30_100, 29_800, 30_050, 29_900]], [[1e5, 0.3, 0, INF, 0]]
    value, gradient = value_and_gradient("poisson", dtype=np.float32)(y, theta)
    n = np.arange(90_000, 110_000)
    logs = log_terms(y[0], n, *theta[0])
    assert value == pytest.approx([special.logsumexp(logs)], rel=1e-4)
    assert gradient[0, 0] == pytest.approx(special.softmax(logs) @ n / 1e5 - 1, rel=1e-2)


EDGES = [
    ([2, 0, 1, NAN], [2.0, 0.4, 0.3, 5.0, 0.2]),
    ([2, 0, 1, NAN], [2.0, 0.4, 0.0, INF, 0.0]),
    ([2, 0, 1, NAN], [2.0, 0.4, 1e-13, 1e13, 0.2]),
    ([2, 0, 1, NAN], [2.0, 0.4, 1e-5, 1e5, 0.2]),
    ([0, 0, NAN, NAN], [0.0, 0.4, 0.3, 5.0, 0.2]),
    ([0, 0, NAN, NAN], [1e-8, 0.4, 0.3, 5.0, 0.0]),
    ([0, 0, NAN, NAN], [2.0, 0.0, 0.3, 5.0, 0.2]),
    ([0, 0, NAN, NAN], [2.0, 0.4, 0.3, 5.0, 1.0]),
    ([0, NAN, NAN, NAN], [2.0, 1.0, 0.3, 5.0, 0.2]),
    ([3, NAN, NAN, NAN], [2.0, 1.0, 0.3, 5.0, 0.2]),
    ([3, 3, NAN, NAN], [2.0, 1.0, 0.3, 5.0, 0.2]),
]


@pytest.mark.parametrize("model", MODELS)
def test_gradients_inside_and_at_the_edges(model):
    y, theta = zip(*EDGES, strict=True)
    theta = restricted(model, theta)
    values, gradients = value_and_gradient(model)(y, theta)
    for record, point, value, gradient in zip(y, theta, values, gradients, strict=True):
        with mp.workdps(30):
            expected = float(exact_log_prob(record, list(map(mp.mpf, point))))
        assert value == pytest.approx(expected, rel=1e-11, abs=1e-13), point
        for i in (0, 1, *map(ORDER.index, MODELS[model])):
            expected = 0 if point[i] == INF else exact_derivative(record, point, [i])
            assert gradient[i] == pytest.approx(expected, rel=1e-9, abs=1e-12), (point, i)


@pytest.mark.parametrize(
    ("model", "modes"),
    [
        ("poisson", (jax.jacrev, jax.jacrev, jax.jacrev)),
        ("everything", (jax.jacrev, jax.jacfwd)),
    ],
)
@pytest.mark.slow
def test_higher_derivatives_under_vmap(model, modes):
    y, theta = zip(*EDGES[::2], strict=True)
    theta, function = restricted(model, theta), partial(log_prob_of, model)
    for mode in modes:
        function = mode(function, argnums=1)
    results = jax.jit(jax.vmap(function))(np.array(y), theta)
    free = [0, 1, *map(ORDER.index, MODELS[model])]
    entries = list(itertools.combinations_with_replacement(free, len(modes)))
    rng = np.random.default_rng(2)
    for record, point, result in zip(y, theta, np.asarray(results), strict=True):
        assert np.isfinite(result).all()
        for entry in [(0,) * len(modes), (1,) * len(modes), *rng.choice(entries, 2).tolist()]:
            expected = exact_derivative(record, point, list(entry))
            assert result[tuple(entry)] == pytest.approx(expected, rel=1e-7, abs=1e-9), entry


@pytest.mark.parametrize("model", ["poisson", "everything"])
@pytest.mark.compiles
def test_logits_far_in_the_tails(model):
    y = [[2, 0, 1, NAN]] * 5 + [[0, 0, NAN, NAN]]
    links = np.array(
        [
            [0.5, 0.0, -1, 2, -1],
            [0.5, -800, -1, 2, 800],
            [0.5, 800, -800, 2, -800],
            [-800, 40, -1, 800, 0],
            [0.5, -40, -40, -30, 40],
            [0.5, INF, -INF, INF, -INF],
        ]
    )

    def exact(record, link):
        natural = [mp.sigmoid(x) if i in (1, 4) else mp.exp(x) for i, x in enumerate(link)]
        return exact_log_prob(record, natural[: 2 + len(MODELS[model])], terms=45)

    values, gradients = value_and_gradient(model, logits=True)(y, links)
    with mp.workdps(420):
        for record, link, value, gradient in zip(y, links, values, gradients, strict=True):
            here = exact(record, list(map(mp.mpf, link)))
            assert value == pytest.approx(float(here), rel=1e-12)
            for i in range(5):
                moved = [mp.mpf(x) + (i == j) * mp.mpf(1e-20) for j, x in enumerate(link)]
                slope = float((exact(record, moved) - here) / 1e-20)
                assert gradient[i] == pytest.approx(slope, abs=1e-9), (link, i)


@pytest.mark.parametrize("model", MODELS)
def test_special_rows_leave_the_others_alone(model):
    usual = [2.0, 0.4, 0.3, 5.0, 0.2]
    rows = [
        ([2, 0, 1, NAN], usual, None),
        ([NAN] * 4, [NAN] * 5, 0),
        ([NAN] * 4, [1e30, *usual[1:]], 0),
        ([1, 0, 0, 0], [0.0, *usual[1:]], -INF),
        ([1, 0, 0, 0], [2.0, 0.0, *usual[2:]], -INF),
        ([1, 2, 2, 2], [2.0, 1.0, *usual[2:]], -INF),
        *(([1, count, 0, 0], usual, -INF) for count in (-1, 0.5, INF)),
        ([1, 0, 0, 0], [-1.0, *usual[1:]], NAN),
        ([1, 0, 0, 0], [2.0, 1.5, *usual[2:]], NAN),
        ([1, 0, 0, 0], [1e12, 1e-12, *usual[2:]], NAN),
        ([1e9, 0, 0, 0], usual, NAN),
    ]
    y, theta, expected = zip(*rows, strict=True)
    values, gradients = value_and_gradient(model)(y, theta)
    alone = value_and_gradient(model)(y[:1], theta[:1])
    assert values[0] == pytest.approx(alone[0][0], rel=1e-13)
    assert gradients[0] == pytest.approx(alone[1][0], rel=1e-12)
    np.testing.assert_array_equal(values[1:], expected[1:])
    np.testing.assert_array_equal(gradients[1:], 0)


@pytest.mark.parametrize("concentration", [None, 8.0])
@pytest.mark.compiles
def test_thousands_of_visits_with_gaps(strict, concentration):
    rng = np.random.default_rng(3)
    detection = rng.uniform(0.1, 0.7, 2000)
    y = rng.binomial(40, detection).astype(float)
    y[::7] = detection[::7] = NAN
    function = partial(nmixture.log_prob, y, 25.0, concentration=concentration)
    value, gradient = jax.jit(jax.value_and_grad(function))(detection)

    def expected(shift):
        logs = log_terms(y, np.arange(100), 25.0, detection + shift, 0, concentration or INF)
        return special.logsumexp(logs)

    assert value == pytest.approx(expected(0), rel=1e-11)
    assert gradient.sum() == pytest.approx((expected(1e-5) - expected(-1e-5)) / 2e-5, rel=1e-5)
    assert not np.asarray(gradient)[::7].any()


@pytest.mark.parametrize("concentration", [None, 8.0])
@pytest.mark.compiles
def test_bounds_truncate_without_renormalising_on_any_batch_axes(strict, concentration):
    y = np.array([[0, 0], [3, 1], [290, 301], [NAN, 7]])
    mean = np.array([0.5, 100, 1e4])[:, None]
    values = nmixture.log_prob(
        y, mean, 0.02, concentration=concentration, zero_inflation=0.3, bounds=[2, 300]
    )
    assert values.shape == (3, 4)
    for i, j in np.ndindex(values.shape):
        logs = log_terms(y[j], np.arange(2, 301), mean[i, 0], 0.02, 0, concentration or INF, 0.3)
        assert float(values[i, j]) == pytest.approx(np.logaddexp.reduce(logs), rel=1e-11)


@pytest.mark.parametrize("bounds", [5, (5,), (0, 1, 2), (3, 2), (-1, 2), (0, 2.5), (0, INF), "09"])
def test_bad_bounds_are_named(bounds):
    with pytest.raises(ValueError, match="`bounds` must be two whole numbers"):
        nmixture.log_prob([1, 2], 3.0, 0.5, bounds=bounds)


@pytest.mark.parametrize("largest", [-1, 2.5, None, True, [3]])
def test_bad_max_abundance_is_named(largest):
    with pytest.raises(ValueError, match="`max_abundance` must be a whole number"):
        nmixture.state_probs([1, 2], 3.0, 0.5, max_abundance=largest)
