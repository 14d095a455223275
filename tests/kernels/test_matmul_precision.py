"""Lowered for CUDA, no float32 product leaves the GPU free to round its factors."""

import re

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import potential_energy

import ecojax as ej
from ecojax.inference.compile import _function
from ecojax.inference.intervals import _delta
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.nuts import _kernel, _nuts
from ecojax.inference.nuts._run import Runner
from ecojax.inference.optimize import _descent
from ecojax.models.problem._ready import problem_of
from tests.helpers.kernel_cases import FAMILIES, call, draw
from tests.inference.test_devices import gpu_form, lowers_for_cuda  # noqa: F401
from tests.models.test_every_family import CASES, SEEN
from tests.models.test_ready_keys import with_covariates

slow = pytest.mark.slow


def count_exact_products(function, *arguments):
    """Fails for any that is not."""
    text = lowers_for_cuda(function, *arguments)
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert "xf32>" in text
    assert [line for line in products if line.count("HIGHEST") != 2] == []
    return len(products)


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield
    assert jax.config.jax_default_matmul_precision is None


@slow
@pytest.mark.parametrize("family", FAMILIES)
def test_kernels(family):
    case = draw(family, 0)

    def verbs(parameters):
        own = case._replace(parameters=parameters)
        return call(family, "log_prob", case.y, case=own).sum()

    count_exact_products(jax.value_and_grad(verbs), case.parameters)


READY = {
    "cjs": (ej.Captures(SEEN), {"survival": "~time + (1 + x | a)"}),
    "multistate": (ej.Captures(SEEN * np.arange(1, 5)), {}),
    **CASES,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["cjs", *(pytest.param(n, marks=slow) for n in list(READY)[1:])])
def test_a_ready_model_under_plain_numpyro(name):
    data, options = READY[name]
    formula = "~Time + b" if name == "jolly_seber" else "~x + b"
    model = getattr(ej.models, name)(with_covariates(data), detection=formula, **options)
    problem = problem_of(model, None, "float32")
    free = {
        site: np.zeros(part.stop - part.start, np.float32) for site, part in problem.slices.items()
    }
    trace = jax.eval_shape(
        lambda: {
            k: v["free"]
            for k, v in problem.coefficients.at(np.zeros(problem.size)).items()
            if k in free
        }
    )
    free = {site: value.reshape(trace[site].shape) for site, value in free.items()}
    assert count_exact_products(jax.grad(lambda at: potential_energy(model, (), {}, at)), free)


def regression(y, x):
    slopes = numpyro.sample("slopes", dist.Normal().expand([2]))
    effects = numpyro.sample("effects", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", x @ slopes) + effects), obs=y)


@pytest.mark.usefixtures("gpu_form")
@pytest.mark.parametrize(
    ("random", "nodes"),
    [(None, 1), pytest.param(["effects"], 1, marks=slow), pytest.param(["effects"], 5, marks=slow)],
)
def test_the_fitters_and_a_product_of_the_users(random, nodes):
    problem = problem_of(regression, {"y": np.ones(3), "x": np.eye(3, 2)}, "float32")
    with problem.context():
        problem.integrate(random, nodes)
        objective = problem.objective("likelihood").unscaled
        if random:
            objective = Integration(problem).around(objective)
        runner = Runner(problem, _nuts.Settings(100, 0.8, 10, True), 2)
    starts = np.zeros((1, 2 if random else 5), np.float32)

    def descend(starts):
        return tuple(
            _descent._batch(None, objective, _descent.search_options(starts, 9), np.arange(2))
        )

    def sample(*parts):
        return _kernel.advance_all(runner.objective, _kernel.Task(*parts))

    assert count_exact_products(descend, starts)
    if random:
        return
    assert count_exact_products(sample, *(np.stack([array] * 2) for array in runner._idle))
    assert count_exact_products(lambda point: _function._hessian(objective, point), starts[0])
    with problem.context():
        square = np.eye(5, dtype=np.float32)
        spread = lambda *given: _delta.squares_along(problem.values.traced, *given)  # noqa: E731
        assert count_exact_products(spread, starts[0], square, square[:, :1])
