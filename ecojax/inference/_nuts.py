"""NumPyro's NUTS kernel under one compiled driver, with a thread for each chain."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo
from tqdm import tqdm

from ecojax.inference._descent import End
from ecojax.inference._frozen import Frozen
from ecojax.inference._problem import Problem

# The most iterations in one compiled call, between which progress shows and Ctrl-C works.
_CHUNK = 50


class Settings(NamedTuple):
    num_warmup: int
    target_accept: float
    max_tree_depth: int
    dense_mass: bool


class State(NamedTuple):
    """All that chains need to go on after warm-up. The first axis is the chains."""

    position: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    step_size: np.ndarray
    #: A matrix, or its diagonal.
    inverse_mass_matrix: np.ndarray
    #: A momentum is this times standard normal noise.
    mass_matrix_sqrt: np.ndarray
    #: The two words of a Threefry key.
    key: np.ndarray
    iteration: np.ndarray


@dataclass(frozen=True)
class Chains:
    """Draws on the unconstrained scale, and what is needed to go on."""

    settings: Settings
    thinning: int
    state: State
    points: np.ndarray
    #: The sampler's statistics under ArviZ's names, each shaped (chain, draw).
    statistics: dict[str, np.ndarray]

    def joined(self, later: "Chains") -> "Chains":
        def join(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.concatenate([a, b], axis=1)

        statistics = jax.tree.map(join, self.statistics, later.statistics)
        points = join(self.points, later.points)
        return Chains(self.settings, self.thinning, later.state, points, statistics)


def evaluate(objective: Frozen, points: np.ndarray) -> list[End]:
    dtype = jnp.result_type(float)
    results = (jax.device_get(_value_and_grad(objective, p.astype(dtype))) for p in points)
    return [End(p, f, g, 0, None) for p, (f, g) in zip(points, results, strict=True)]


def begin(starts: Sequence[End], settings: Settings, seed: int) -> list[HMCState]:
    dtype = jnp.result_type(float)
    keys = np.random.SeedSequence(seed).generate_state(2 * len(starts)).reshape(-1, 2)
    return [
        _begin(settings, key, *(np.asarray(x, dtype) for x in (s.point, s.value, s.gradient)))
        for s, key in zip(starts, keys, strict=True)
    ]


def resume(state: State, settings: Settings) -> list[HMCState]:
    def one(now: State) -> HMCState:
        first = _begin(settings, now.key, now.position, -now.log_density, now.gradient)
        tuned = first.adapt_state._replace(
            step_size=jnp.asarray(now.step_size),
            inverse_mass_matrix=jnp.asarray(now.inverse_mass_matrix),
            mass_matrix_sqrt=jnp.asarray(now.mass_matrix_sqrt),
        )
        key = jax.random.wrap_key_data(jnp.asarray(now.key), impl="threefry2x32")
        iteration = jnp.asarray(now.iteration.astype(first.i.dtype))
        return first._replace(i=iteration, adapt_state=tuned, rng_key=key)

    return [one(State(*map(np.array, parts))) for parts in zip(*state, strict=True)]


def sample(
    problem: Problem,
    states: list[HMCState],
    settings: Settings,
    *,
    skip: int,
    num_samples: int,
    thinning: int,
    progress: bool | None,
    quick: bool = True,
) -> Chains:
    """Run `skip` iterations, and then keep every `thinning`th until there are `num_samples`.

    NaN in the `quick` objective shows as a divergence, so after warm-up an iteration that diverges
    is taken again with the full one. If that mends it, the warm-up is doubtful and is run again.
    """
    full, objective = problem.objective("posterior"), problem.objective("posterior", quick=quick)
    total, halting = skip + num_samples * thinning, objective.code != full.code
    doubtful = threading.Event()
    stop, lock = threading.Event(), threading.Lock()
    hidden = None if progress is None else not progress

    def chain(state: HMCState, advanced: Callable[[int], Any]) -> tuple[HMCState, Any]:
        kept = []
        with problem.context():
            done, halted = 0, False
            while done < total and not stop.is_set():
                asked = 1 if halted else min(_CHUNK, total - done)
                arguments = (settings, state, asked, halting and not halted)
                state, *results = _advance(full if halted else objective, *arguments)
                count, outputs = jax.device_get(results)
                if halted and skip and not outputs["diverging"][0]:
                    doubtful.set()
                    stop.set()
                count, halted = int(count), bool(count < asked)
                number = np.arange(done, done + count) + 1 - skip
                keep = np.flatnonzero(number > 0)
                points = outputs.pop("point")[
                    np.flatnonzero((number > 0) & (number % thinning == 0))
                ]
                kept.append((points, {name: value[keep] for name, value in outputs.items()}))
                done += count
                with lock:
                    advanced(count)
        return state, kept and jax.tree.map(lambda *parts: np.concatenate(parts), *kept)

    with tqdm(total=total * len(states), desc="NUTS", disable=hidden, leave=False) as bar:
        # Compile once, before the threads would each do it.
        jax.block_until_ready(_advance(objective, settings, states[0], 0, False))
        with ThreadPoolExecutor(min(len(states), _cores())) as pool:
            try:
                results = list(pool.map(lambda state: chain(state, bar.update), states))
            finally:
                stop.set()
    if doubtful.is_set():
        lengths = {"skip": skip, "num_samples": num_samples, "thinning": thinning}
        return sample(problem, states, settings, **lengths, progress=progress, quick=False)
    points, statistics = jax.tree.map(lambda *parts: np.stack(parts), *(r[1] for r in results))
    shape = (len(states), num_samples, thinning)
    # A divergence counts even if thinning drops its draw.
    thinned = {
        name: value.reshape(shape).any(2) if value.dtype == bool else value.reshape(shape)[..., -1]
        for name, value in statistics.items()
    }
    last = State(*map(np.stack, zip(*(_plain(r[0]) for r in results), strict=True)))
    return Chains(settings, thinning, last, points, thinned)


def _plain(state: HMCState) -> State:
    tuned = state.adapt_state
    return State(
        position=np.asarray(state.z),
        log_density=-np.asarray(state.potential_energy),
        gradient=np.asarray(state.z_grad),
        step_size=np.asarray(tuned.step_size),
        inverse_mass_matrix=np.asarray(tuned.inverse_mass_matrix),
        mass_matrix_sqrt=np.asarray(tuned.mass_matrix_sqrt),
        key=np.asarray(jax.random.key_data(state.rng_key)),
        iteration=np.asarray(state.i),
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _kernel(potential: Any, settings: Settings, start: ParamInfo, key: Array) -> tuple[Any, Any]:
    """The first state and the step. NumPyro configures the step while it makes the state."""
    initialize, step = hmc(potential)
    state = initialize(
        start,
        settings.num_warmup,
        dense_mass=settings.dense_mass,
        target_accept_prob=settings.target_accept,
        max_tree_depth=settings.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, step


@jax.jit
def _value_and_grad(objective: Frozen, point: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(objective)(point)


@jax.jit(static_argnums=0)
def _begin(settings: Settings, key: Array, point: Array, value: Array, gradient: Array) -> HMCState:
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    state = _kernel(jnp.sum, settings, ParamInfo(point, value, gradient), key)[0]
    return _firm(state)


@jax.jit(static_argnums=1)
def _advance(
    objective: Frozen, settings: Settings, state: HMCState, count: Array, halting: Array
) -> tuple[HMCState, Array, dict[str, Array]]:
    """Take `count` iterations, or if `halting`, those before a divergence after warm-up."""
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernel(objective, settings, start, state.rng_key)[1]

    def read(state: HMCState) -> dict[str, Array]:
        return {
            "point": state.z,
            "lp": -state.potential_energy,
            "energy": state.energy,
            "diverging": state.diverging,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "n_steps": state.num_steps,
        }

    def one(carry: tuple[HMCState, Array, Any, Array]) -> tuple[HMCState, Array, Any, Array]:
        before, i, outputs, _ = carry
        after = step(before)
        halt = halting & after.diverging & (before.i >= settings.num_warmup)
        outputs = jax.tree.map(lambda all_, now: all_.at[i].set(now), outputs, read(after))
        return (
            lax.cond(halt, lambda: before, lambda: after),
            jnp.where(halt, i, i + 1),
            outputs,
            halt,
        )

    empty = jax.tree.map(lambda x: jnp.zeros((_CHUNK, *x.shape), x.dtype), read(state))
    carry = (state, jnp.array(0), empty, jnp.array(False))
    state, taken, outputs, _ = lax.while_loop(lambda c: (c[1] < count) & ~c[3], one, carry)
    return _firm(state), taken, outputs


def _firm(state: HMCState) -> HMCState:
    """Without weak types, which would make the second call compile again."""

    def firm(x: Array) -> Array:
        return x.astype(x.dtype) if jax.typeof(x).weak_type else x

    return jax.tree.map(firm, state)
