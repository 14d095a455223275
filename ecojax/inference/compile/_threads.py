"""Work on the CPU's other cores, under the calling thread's JAX settings."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from ecojax.inference.compile._programs import Program
from ecojax.kernels._precision import full_precision

S = TypeVar("S")
T = TypeVar("T")
#: A `Program`, and its arguments.
Call = tuple[Program, tuple[object, ...]]


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def with_these_settings(function: Callable[..., T]) -> Callable[..., T]:
    """The function for another thread. JAX's precision and default device are thread-local."""
    config: Any = jax.config
    double, device = config.jax_enable_x64, config.jax_default_device

    def run(*arguments: object) -> T:
        with jax.enable_x64(double), jax.default_device(device), full_precision():
            return function(*arguments)

    return run


def each(function: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """The function of each item, each on a thread of its own."""
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = pool.map(with_these_settings(function), items[1:])
        return [function(items[0]), *others]


@contextmanager
def compiling(calls: Sequence[Call]) -> Iterator[None]:
    """Compile for later calls while the body runs. An error waits for the call itself.

    NumPyro's handlers are global, so the functions must not run a model.
    """
    if not calls or cores() < 2:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        for function, arguments in calls:
            pool.submit(with_these_settings(function.compiled), *arguments)
        try:
            yield
        finally:
            pool.shutdown(cancel_futures=True)
