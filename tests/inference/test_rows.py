"""Blocks of rows, threads and minibatches give the maximum of the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import ecojax as ej
from bench import ready as workloads
from ecojax.inference.compile._placement import Placement
from ecojax.models.problem._ready import problem_of
from tests.helpers.large_studies import answer, arguments, by_hand, check, flat, ready, table

MANY = 17_001


@pytest.mark.parametrize("written", [False, True])
@pytest.mark.compiles
def test_many_rows_and_then_new_data_that_compile_nothing(written, compilations):
    check(ej.fit_mle(*arguments(table(MANY), written)), answer(MANY))
    jax.jit(lambda x: x + 1)(0)  # The fit may have found its code among that of other tests.
    assert compilations
    compilations.clear()
    check(ej.fit_mle(*arguments(table(MANY, seed=1), written)), answer(MANY, seed=1))
    assert compilations == []


def test_new_data_that_pool_to_other_numbers_of_rows_compile_nothing(compilations):
    distinct = set()
    for seed, survival in enumerate([0.8, 0.3, 0.6, 0.9]):
        rng = np.random.default_rng(seed)
        y = (rng.geometric(1 - survival, (600, 1)) > np.arange(9)) & (rng.random((600, 9)) < 0.5)
        y[:, 0] = True
        distinct.add(len(np.unique(y, axis=0)))
        compilations.clear()
        fit = ej.fit_mle(ej.models.cjs(ej.Captures(y.astype(int))))
        assert fit.predict("survival")["estimate"].item() == pytest.approx(survival, abs=0.06)
        assert seed == 0 or compilations == []
    assert max(distinct) > 3 * min(distinct)


def test_a_level_too_rare_for_a_sample_of_the_rows():
    frame = table(MANY).copy()
    frame["habitat"] = frame["habitat"].replace("c", "b")
    seen = frame.filter(like="y.").sum(axis=1) > 0
    rare = [*frame.index[seen][:1], *frame.index[~seen][:3]]
    frame.loc[rare, "habitat"] = "c"
    fit, others = (ej.fit_mle(ready(frame), starts=starts) for starts in (1, 2))
    assert fit.converged and not fit.warnings
    np.testing.assert_allclose(flat(fit.estimates), flat(others.estimates), atol=1e-5)


@pytest.mark.parametrize(
    ("written", "optimizer"), [(False, None), (True, optax.sgd(0.2, momentum=0.9))]
)
@pytest.mark.compiles
def test_minibatches(written, optimizer):
    fit = ej.fit_mle(*arguments(table(1001), written), batch_size=64, optimizer=optimizer)
    check(fit, answer(1001))


@pytest.mark.slow
def test_minibatches_do_the_descending_and_only_some_visit_the_device(monkeypatch):
    from ecojax.inference.optimize import _maxima
    from ecojax.inference.rows import _rows

    ends, sizes, approach, lay_out = [], [], _maxima.approach, _rows.lay_out
    monkeypatch.setattr(_maxima, "approach", lambda *a: ends.append(approach(*a)) or ends[-1])
    monkeypatch.setattr(_rows, "lay_out", lambda *a: sizes.append(len(a[1])) or lay_out(*a))
    check(ej.fit_mle(ready(table(MANY)), batch_size=64), answer(MANY))
    assert 0 < ends[0].value + answer(MANY).log_likelihood < 30
    assert max(sizes) < MANY / 4


def test_minibatches_that_run_out_of_steps():
    with pytest.warns(ej.FitWarning, match="used all its"):
        assert not ej.fit_mle(ready(table(1001)), batch_size=64, max_steps=4).converged


@pytest.mark.parametrize("size", [0, 2.5, "all", True])
def test_a_bad_batch_size(size):
    with pytest.raises(ValueError, match="`batch_size` must be a whole number"):
        ej.fit_mle(ready(table(1001)), batch_size=size)


def test_minibatches_need_rows_and_name_a_bad_one():
    def lone():
        numpyro.sample("y", dist.Binomial(10, numpyro.sample("p", dist.Uniform())), obs=3)

    with pytest.raises(ValueError, match="no rows to split"):
        ej.fit_mle(lone, batch_size=5)
    data = arguments(table(1001), True)[1]
    data["wind"] = np.where(np.arange(1001)[:, None] == 700, np.nan, data["wind"])
    with pytest.raises(ValueError, match=r"wind\[700, 0\] is NaN"):
        ej.fit_mle(by_hand, data, batch_size=64)


#: Ways to make one logit a row from coefficients `b`, a covariate `x` (rows, 3) and groups `g`.
PREDICTORS = {
    "product": lambda b, x, g: x @ b[:3],
    "transposed": lambda b, x, g: (b[:3, None] * x.T).sum(0),
    "groups": lambda b, x, g: b[g] + jax.nn.softplus(b[3] * x[:, 0]),
    "centred": lambda b, x, g: b[0] * (x[:, 0] - x[:, 0].mean()),
    "centred by parameter": lambda b, x, g: x @ b[:3] - (x @ b[:3]).mean(),
    "neighbours": lambda b, x, g: jnp.roll(b[0] * x[:, 0], 1) + (b[1] * x[:, 1])[::-1],
    "running total": lambda b, x, g: jnp.cumsum(b[0] * x[:, 0]) / 10,
    "row numbers": lambda b, x, g: b[0] * jnp.arange(len(x)) / len(x),
    "by group": lambda b, x, g: jax.ops.segment_sum(b[0] * x[:, 0], g, 3)[g] / 10,
    "stacked": lambda b, x, g: (
        jnp.stack([b[0] * x[:, 0], x[:, 1]], 1).reshape(-1, 2, 1).max((1, 2))
    ),
    "joined": lambda b, x, g: jnp.concatenate([b[0] * x[:2, 0], b[1] * x[2:, 1]]),
    "mapped": lambda b, x, g: jax.vmap(lambda row, i: row[i] * b[i])(x, g),
    "scanned": lambda b, x, g: jax.lax.scan(lambda c, v: (c * b[0] + v, None), x[:, 0], x.T)[0],
    "sorted": lambda b, x, g: jnp.sort(x @ b[:3]),
    "shifted": lambda b, x, g: jnp.pad(x @ b[:3], (1, 0))[:-1],
}


@pytest.mark.parametrize("rows", [3, 50])
@pytest.mark.parametrize("name", PREDICTORS)
def test_cutting_a_model_by_rows_never_changes_it(name, rows):
    """With 3 rows, other axes have the same length. NumPyro gives the expected values."""

    def model(x, g, y, z, weights):
        b = numpyro.sample("b", dist.Normal().expand([4]))
        logits = PREDICTORS[name](b, x, g)
        with numpyro.handlers.scale(scale=weights), numpyro.handlers.mask(mask=g > 0):
            numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)
        numpyro.sample("z", dist.Normal(b[3]), obs=z)

    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(rows, 3)), "g": np.arange(rows) % 3, "z": np.ones(2)}
    data |= {"y": rng.integers(0, 2, rows), "weights": rng.uniform(1, 3, rows)}
    point, placed = rng.normal(size=4), jax.tree.map(jnp.asarray, data)
    whole = jax.jit(jax.value_and_grad(lambda b: -log_density(model, (), placed, {"b": b})[0]))
    problem = problem_of(model, data, "float64", Placement.of(batch_size=2))
    with problem.context():
        found = problem.objective("mode").protected.value_and_gradient(point)
    np.testing.assert_allclose(np.hstack(found), np.hstack(whole(point)), rtol=1e-11, atol=1e-12)


@pytest.mark.slow
def test_a_changed_global_reaches_a_model_that_is_cut_by_rows():
    frame, shift = table(MANY), [0.0]

    def model(**data):
        by_hand(**data | {"wind": data["wind"] + shift[0]})

    before = ej.fit_mle(model, arguments(frame, True)[1])
    shift[0] = 1.0
    after = ej.fit_mle(model, arguments(frame, True)[1])
    intercept, slope = before.estimates["detection"]
    np.testing.assert_allclose(after.estimates["detection"], [intercept - slope, slope], atol=1e-6)
    with pytest.raises(ValueError, match="has changed since it was fitted"):
        before.states()


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.FORMULAS)
def test_float32_on_the_workloads(name):
    model = workloads.model(name, workloads.table(name, 1))
    double, single = (ej.fit_mle(model, precision=bits) for bits in ("float64", "float32"))
    assert single.converged and not single.warnings
    double, single = double.coefficients, single.coefficients
    assert ((single["estimate"] - double["estimate"]).abs() < 0.1 * double["se"]).all()
    pd.testing.assert_series_equal(single["se"], double["se"], rtol=0.01, check_dtype=False)
