"""Going on with saved chains whose key is Threefry's: their draws are those of NumPyro's kernel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from ecojax.inference.compile._function import PointFunction
from ecojax.inference.nuts._chain import CHUNK, Settings


@jax.jit(static_argnums=1)
def advance(
    objective: PointFunction, settings: Settings, state: Any, count: Array
) -> tuple[Any, dict[str, Array]]:
    """One chain's `State` after `count` iterations, and the point and statistics of each."""
    initialize, step = hmc(objective)
    key = jax.random.wrap_key_data(state.key, impl="threefry2x32")
    first = initialize(
        ParamInfo(state.position, -state.log_density, state.gradient),
        0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=settings.dense_mass,
        max_tree_depth=settings.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    tuned = first.adapt_state._replace(
        step_size=state.step_size,
        inverse_mass_matrix=state.inverse_mass_matrix,
        mass_matrix_sqrt=state.mass_matrix_sqrt,
    )
    first = first._replace(adapt_state=tuned, rng_key=key)

    def read(now: HMCState) -> dict[str, Array]:
        return {
            "point": now.z,
            "lp": -now.potential_energy,
            "energy": now.energy,
            "diverging": now.diverging,
            "acceptance_rate": now.accept_prob,
            "step_size": state.step_size,
            "n_steps": now.num_steps,
        }

    def one(i: Array, carry: tuple[HMCState, Any]) -> tuple[HMCState, Any]:
        now = step(carry[0])
        return now, jax.tree.map(lambda all_, new: all_.at[i].set(new), carry[1], read(now))

    empty = jax.tree.map(lambda x: jnp.zeros((CHUNK, *np.shape(x)), x.dtype), read(first))
    last, outputs = lax.fori_loop(0, count, one, (first, empty))
    moved = {"position": last.z, "log_density": -last.potential_energy, "gradient": last.z_grad}
    key, iteration = jax.random.key_data(last.rng_key), state.iteration + count
    return state._replace(**moved, key=key, iteration=iteration), outputs
