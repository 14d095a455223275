"""The hidden Markov kernels on very long, very short, very many and no records."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ecojax import kernels
from ecojax.kernels import _kernel
from tests.helpers import hidden_paths
from tests.helpers.kernel_cases import (
    FAMILIES,
    Case,
    call,
    chain_of,
    draw,
    faint,
    layout,
    quick_jit,
)

pytestmark = pytest.mark.usefixtures("strict")
TIMES = 2000


def long_study(family):
    """A record that leaves a state far behind, below any float, and then returns to it."""
    record, _, shapes = layout(family, TIMES, 2)
    y = np.zeros(record)
    y[0], y[-3] = 1, 1
    y[5:9] = np.nan
    values = {
        "survival": 0.8,
        "movement": [[0.7, 0.3], [0, 1]],
        "initial": [1, 0] if family == "hmm" else 0.4,
        "transition": [[1, 0], [0, 1]],
        "emission": [[0.48, 0.52, 0], [0.48, 0.26, 0.26]],
        "first_emission": [[0.5, 0.5, 0], [0.2, 0.4, 0.4]],
        "occupancy": 0.3,
        "persistence": 0.6,
        "colonization": 0,
        "detection": 0.45,
    }
    parameters = {
        name: np.broadcast_to(values[name], shape) * 1.0 for name, shape in shapes.items()
    }
    design = {} if "occupancy" in family else {"first": 0, "last": TIMES - 1}
    return Case(y, parameters, design)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_thousands_of_occasions(family):
    case = long_study(family)
    # Of the zeros only the HMM's start moves: the others have derivatives beyond any float.
    direction = {name: value * (0.5 - value) for name, value in case.parameters.items()}
    if family == "hmm":
        direction["initial"] = np.array([-0.5, 0.5])

    @quick_jit
    def everything(case, direction):
        def log_prob(step):
            moved = jax.tree.map(lambda p, d: p + step * d, case.parameters, direction)
            return call(family, "log_prob", case.y, case=case._replace(parameters=moved))

        (value, slope), (_, curvature) = jax.jvp(jax.value_and_grad(log_prob), (0.0,), (1.0,))
        decoded = (
            call(family, v, case.y, case=case) for v in ("state_probs", "most_likely_states")
        )
        return [value, slope, curvature], *decoded

    def likelihood(parameters):
        return mpmath.fsum(hidden_paths.forward(chain_of(family, case, False, parameters))[-1])

    derivatives, probs, best = jax.device_get(everything(case, direction))
    truth = hidden_paths.derivatives(likelihood, case.parameters, direction, order=2)
    assert_allclose(derivatives, truth, rtol=1e-9)
    chain = chain_of(family, case)
    assert_allclose(np.atleast_2d(probs), hidden_paths.smoothed(chain), atol=1e-11)
    largest = max(hidden_paths.forward(chain, max)[-1])
    assert float(hidden_paths.joint(chain, np.atleast_1d(best)) / largest) == pytest.approx(1)


@pytest.mark.parametrize(
    ("family", "y", "parameters", "probability", "probs"),
    [
        ("cjs", [1], (0.8, 0.5), 1, [[0, 1]]),
        ("multistate", [2], (0.8, np.eye(2), 0.5), 1, [[0, 0, 1]]),
        ("hmm", [1], ([0.2, 0.8], np.eye(2), [[0.5, 0.5], [0.75, 0.25]]), 0.3, [[1 / 3, 2 / 3]]),
        ("occupancy", [0], (0.5, 0.75), 0.625, [0.8, 0.2]),
        ("dynamic_occupancy", [[0]], (0.5, 0.9, 0.1, 0.75), 0.625, [[0.8, 0.2]]),
    ],
)
def test_a_single_occasion(family, y, parameters, probability, probs):
    module = getattr(kernels, family)
    verbs = module.log_prob, module.state_probs, module.most_likely_states
    value, smoothed, best = quick_jit(lambda: [verb(y, *parameters) for verb in verbs])()
    assert value == pytest.approx(np.log(probability))
    assert_allclose(smoothed, probs)
    assert_allclose(best, np.argmax(probs, -1))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (3, 1, 2)])
def test_shapes_for_any_batch(family, batch):
    row = draw(family, 1, rows=3).row(0)
    y, key = np.broadcast_to(row.y, batch + row.y.shape), jax.random.key(0)
    case = row._replace(design={**row.design, "surveyed": y >= 0})

    def everything():
        given = [call(family, v, y, case=case) for v in ("log_prob", "most_likely_states")]
        given.append(call(family, "sample_states", key, y, case=case))
        simulated = call(family, "sample_with_states", key, case=case)
        return *given, *simulated, call(family, "state_probs", y, case=case)

    path = batch + (() if family == "occupancy" else (4,))
    states = 3 if family == "multistate" else 2
    results = quick_jit(everything)() if batch == (0,) else jax.eval_shape(everything)
    assert [r.shape for r in results] == [batch, path, path, y.shape, path, (*path, states)]


@pytest.mark.parametrize("family", ["cjs", "occupancy"])
@pytest.mark.compiles
def test_many_rows_on_several_axes_that_underflow(family):
    """Enough to be retried in blocks, and a prime number, so that the last block is not full."""
    case = faint(family, draw(family, 2, rows=6, logits=True), logits=True)
    index = np.random.default_rng(3).integers(0, 6, 9001)
    many = case.row(index)
    name = next(iter(case.parameters))

    def log_prob(shifts):
        moved = jax.vmap(lambda shift: many.parameters[name] + shift)(shifts)
        study = many._replace(parameters={**many.parameters, name: moved})
        values = call(family, "log_prob", many.y, case=study, logits=True)
        return values.sum(), values

    shifts = np.array([0.0, 0.5])
    gradient, values = quick_jit(jax.grad(log_prob, has_aux=True))(shifts)
    for shift, slope, value in zip(shifts, gradient, values, strict=True):
        truth = np.array([shifted(family, case.row(i), name, shift, 1) for i in range(6)])[index]
        assert_allclose(value, truth[:, 0], rtol=1e-12, atol=1e-15)
        assert slope == pytest.approx(truth[:, 1].sum(), rel=1e-10)


def shifted(family, row, name, shift, order):
    """The log-likelihood and its derivatives, as `shift` is added to one parameter's logits."""
    direction = {k: np.full_like(v, k == name) for k, v in row.parameters.items()}
    return hidden_paths.derivatives(
        lambda moved: hidden_paths.sum_over_paths(chain_of(family, row, True, moved)),
        {**row.parameters, name: row.parameters[name] + shift},
        direction,
        order,
    )


@pytest.mark.parametrize(("family", "name"), [("cjs", "survival"), ("occupancy", "detection")])
@pytest.mark.compiles
def test_vmap_of_jacfwd_and_hessian(family, name):
    case = draw(family, 4, rows=4, logits=True)
    case = jax.tree.map(lambda *parts: np.concatenate(parts), case, faint(family, case, True))

    def log_prob(shift, row):
        moved = {**row.parameters, name: row.parameters[name] + shift}
        return call(family, "log_prob", row.y, case=row._replace(parameters=moved), logits=True)

    def both(row):
        return jax.jacfwd(log_prob)(0.0, row), jax.hessian(log_prob)(0.0, row)

    truth = [shifted(family, case.row(i), name, 0, 2)[1:] for i in range(8)]
    assert_allclose(np.transpose(quick_jit(jax.vmap(both))(case)), truth, rtol=1e-9, atol=1e-12)


def test_one_trace_for_each_shape(monkeypatch):
    traces, arrange = [], _kernel.arrange
    monkeypatch.setattr(_kernel, "arrange", lambda *a: traces.append(a) or arrange(*a))
    for visits in (13, 13, 14, 13):
        kernels.occupancy.state_probs(np.zeros(visits), len(traces) / 4, jnp.full(visits, 0.1))
    assert len(traces) == 2
