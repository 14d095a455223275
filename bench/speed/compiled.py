"""A compiled CJS fit with standard errors, beside the textbook likelihood under optax."""

import statistics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from bench import ready
from bench.report import TARGET, Table, at_least, seconds
from bench.speed import regressions, textbook
from bench.timing import timed

#: The textbook fit stops once a step gains less log-likelihood than this. ecojax goes further.
GAIN = 1e-6


def textbook_fit(regression):
    """A compiled function from data to the maximum and the coefficients' standard errors."""
    flat, unravel = ravel_pytree(regression.coefficients)
    solver = optax.lbfgs()

    def fit(data):
        rows = len(data["y"])

        def loss(point):
            return -textbook.cjs(data["y"], *regression.natural(unravel(point), data)).mean()

        def step(carry):
            point, state, _ = carry
            value, gradient = optax.value_and_grad_from_state(loss)(point, state=state)
            move, state = solver.update(
                gradient, state, point, value=value, grad=gradient, value_fn=loss
            )
            return point + move, state, rows * (value - optax.tree.get(state, "value"))

        start = jnp.zeros_like(flat)
        carry = start, solver.init(start), jnp.inf
        point, state, _ = jax.lax.while_loop(lambda carry: carry[2] > GAIN, step, carry)
        covariance = jnp.linalg.inv(rows * jax.hessian(loss)(point))
        return -rows * optax.tree.get(state, "value"), unravel(jnp.sqrt(covariance.diagonal()))

    return jax.jit(fit)


def run(settings):
    scale = 5 * settings.scale
    regression = regressions.cjs(ready.table("cjs", scale))
    table = Table(
        f"""A CJS fit with standard errors, {len(regression.data["y"]):,} animals, both sides
        compiled beforehand; the median of {len(ready.NEW_SEEDS)} new data sets. The textbook is
        `vmap(scan)` under optax's L-BFGS, until a step gains under {GAIN:g}, then `jax.hessian`.
        The maxima must agree, and the standard errors of the slope on mass to 1%.""",
        {"": 10, "ecojax": 10, "textbook": 10, **TARGET, "agree": 5},
    )
    fit, ours = ready.next_fit("cjs", scale)
    with jax.enable_x64(True):
        solve = textbook_fit(regression)
        maximum, errors = jax.device_get(solve(jax.device_put(regression.data)))
        others = (regressions.cjs(ready.table("cjs", scale, seed)) for seed in ready.NEW_SEEDS)
        placed = (jax.block_until_ready(jax.device_put(other.data)) for other in others)
        theirs = statistics.median(timed(solve, data)[1] for data in placed)
    table.same_maximum(fit.log_likelihood, maximum)
    same = np.isclose(fit.coefficients["se"]["survival", "mass"], errors["slope"], rtol=0.01)
    agree = table.agree(table.agreed and same)
    table.row("cjs", seconds(ours), seconds(theirs), *at_least(theirs / ours, 3), agree)
    return table.agreed
