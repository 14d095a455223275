"""Models composed at random have NumPyro's own density under the fitters, whole and in blocks."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy.special import logit, xlogy
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import constrain_fn, potential_energy

import ecojax as ej
from ecojax.inference.compile._placement import Placement
from ecojax.models.problem._ready import problem_of
from tests.helpers.plain_numpyro import log_likelihood

ROWS, VISITS = 24, 3


class Constants:
    """What a model closes over. Its table is square, so that a mistaken axis does not raise."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.number, self.column = float(rng.uniform(0.5, 1.5)), rng.normal(size=ROWS)
        self.table, self.groups = rng.normal(size=(ROWS, ROWS)), rng.integers(4, size=ROWS)
        self.counts, self.mask = rng.integers(1, 4, ROWS) * 1.0, rng.random(ROWS) < 0.8


def number(name, prior=None):
    return numpyro.sample(name, prior or dist.Normal())


def walk(name, eta, c):
    def step(last, x):
        now = number(name, dist.Uniform(last - c.number, last + 1 + x**2))
        return now, now

    return eta + scan(step, eta.mean(), c.column[:4])[1][c.groups]


def branch(name, eta, c):
    priors = [lambda _, rate=rate: number(name, dist.Gamma(2, rate)) for rate in (1.0, 3.0)]
    return eta * cond(c.number > 1, *priors, None)


def in_place(name, eta, c):
    total = jax.new_ref(eta)
    total[...] += number(name) * c.column
    return total[...]


def custom_derivative(name, eta, c):
    function = jax.custom_jvp(lambda x: c.column * jnp.sin(x))
    function.defjvps(lambda tangent, _, x: tangent * c.column * jnp.cos(x))
    return function(eta + number(name))


#: Each takes a name for its parameter, a value for each row and the constants, to new such values.
STEPS = [
    lambda name, eta, c: eta + number(name) * c.column * c.number,
    lambda name, eta, c: eta + jax.jit(lambda b: jnp.tanh(b * c.table).mean(1))(number(name)),
    lambda name, eta, c: eta + c.table[:, :2] @ number(name, dist.Dirichlet(jnp.ones(2))),
    lambda name, eta, c: eta + number(name, dist.Normal().expand([4]))[c.groups],
    lambda name, eta, c: eta * number(name, dist.LogNormal(0, c.number).expand([ROWS])),
    lambda name, eta, c: jax.vmap(lambda w, e: jnp.logaddexp(w, e).mean())(c.table, eta),
    lambda name, eta, c: jax.vmap(jnp.logaddexp, (1, None))(c.table, eta).mean(1),
    lambda name, eta, c: jax.vmap(xlogy)(eta, 1 + jnp.square(c.table)).mean(1),
    lambda name, eta, c: logit(0.1 + 0.8 * jax.nn.sigmoid(eta)) + jax.nn.softplus(eta * c.number),
    lambda name, eta, c: (eta - eta.mean()) / (c.number + eta.std()),
    lambda name, eta, c: jnp.cumsum(eta * c.column) / 5 + jnp.roll(eta, 1) - eta[::-1],
    lambda name, eta, c: (c.table * eta).mean(1) + (c.table * eta[:, None]).T.mean(0),
    lambda name, eta, c: jnp.stack([eta, c.column], 1).reshape(2, ROWS).sum(0),
    lambda name, eta, c: jnp.where(c.mask, eta, number(name)).at[c.groups].add(0.1),
    lambda name, eta, c: lax.scan(lambda a, e: (a * 0.5 + e, a * c.number), 0.0, eta)[1],
    lambda name, eta, c: jax.checkpoint(lambda e: e * c.column + jnp.arange(ROWS) / ROWS)(eta),
    lambda name, eta, c: eta + numpyro.param(name, c.number),
    walk,
    branch,
    in_place,
    custom_derivative,
]


class Tempered(ej.Occupancy):
    def log_prob(self, value):
        return self.power * super().log_prob(value)


def tempered(eta, y, c):
    records = Tempered.from_logits(eta, 0.3, like=y)
    records.power = c.number
    return records


def mixture(eta, y, c):
    classes = ej.Occupancy.from_logits(eta[:, None], c.column[:2, None], like=y[:, None])
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), classes)


OBSERVATIONS = [
    lambda eta, y, c: ej.Occupancy.from_logits(eta, c.table[:, :VISITS], like=y),
    lambda eta, y, c: ej.CJS.from_logits(eta[:, None], c.number, like=y),
    lambda eta, y, c: dist.Normal(eta[:, None], c.number).expand(y.shape).to_event(1),
    lambda eta, y, c: dist.Bernoulli(logits=eta[:, None] + c.column[:VISITS]).to_event(1),
    tempered,
    mixture,
]
HANDLERS = [
    lambda c: nullcontext(),
    lambda c: numpyro.plate("rows", ROWS),
    lambda c: handlers.scale(scale=c.counts),
    lambda c: handlers.mask(mask=c.mask),
]


def composed(seed, constants):
    """Seeds in a row take every step and observation in turn, among others at random."""
    rng = np.random.default_rng(seed)
    steps = rng.permutation([seed % len(STEPS), *rng.integers(len(STEPS), size=2)])
    observation, handler = OBSERVATIONS[seed % len(OBSERVATIONS)], rng.choice(HANDLERS)

    def model(y, x):
        eta = number("intercept") + number("slope") * x
        for place, step in enumerate(steps):
            eta = STEPS[step](f"step_{place}", eta, constants)
        with handler(constants):
            numpyro.sample("y", observation(eta, y, constants), obs=y)

    return model


@pytest.mark.parametrize(
    "seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in range(len(STEPS)) if s != 2)]
)
@pytest.mark.compiles
def test_the_objective_is_numpyros(seed):
    rng = np.random.default_rng(seed)
    y = (rng.random((ROWS, VISITS)) < 0.5) | (np.arange(VISITS) == 0)
    data = {"y": y * 1.0, "x": rng.normal(size=ROWS)}
    # The second model differs only in its constants, and must not get the first one's code.
    for constants in (Constants(seed), Constants(seed + 1000)):
        model = composed(seed, constants)
        whole = problem_of(model, data, "float64")
        blocks = problem_of(model, data, "float64", Placement.of(batch_size=7))
        with whole.context():
            point = rng.uniform(-0.5, 0.5, whole.size)
            shapes = {name: whole.at(point)[name]["free"].shape for name in whole.slices}

            def plain(point, model=model, slices=whole.slices, shapes=shapes):
                free = {name: point[slices[name]].reshape(shapes[name]) for name in slices}
                values = constrain_fn(model, (), data, free)
                return potential_energy(model, (), data, free), log_likelihood(model, data, values)

            (energy, likelihood), slopes = jax.jit(jax.value_and_grad(plain, has_aux=True))(point)
            assert whole.rows is None and blocks.rows is not None
            for problem in (whole, blocks):
                value, gradient = problem.objective("posterior").unscaled.value_and_gradient(point)
                np.testing.assert_allclose(value, energy, rtol=1e-10)
                np.testing.assert_allclose(gradient, slopes, rtol=1e-8, atol=1e-9)
                value = problem.objective("likelihood").unscaled.value(point)
                np.testing.assert_allclose(-value, likelihood, rtol=1e-10)
