"""Work on the CPU's other cores, under the calling thread's JAX settings."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax

from ecojax.kernels._precision import full_precision

T = TypeVar("T")
#: A `Program`, and its arguments.
Call = tuple[Any, tuple[Any, ...]]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def as_here(function: Callable[..., T]) -> Callable[..., T]:
    """The function for another thread. JAX's precision and default device are thread-local."""
    config: Any = jax.config
    double, device = config.jax_enable_x64, config.jax_default_device

    def run(*arguments: Any) -> T:
        with jax.enable_x64(double), jax.default_device(device), full_precision():
            return function(*arguments)

    return run


def each(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """The function of each item, all at once."""
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = pool.map(as_here(function), items[1:])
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
            pool.submit(as_here(function.compiled), *arguments)
        try:
            yield
        finally:
            pool.shutdown(cancel_futures=True)
