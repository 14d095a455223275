"""Small messages among the processes of `jax.distributed`."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np


def gather(message: Any) -> list[Any]:
    """Every process's message, in order. It may hold NumPy arrays and whatever JSON can."""
    from jax.experimental.multihost_utils import process_allgather  # Slow to import.

    text = json.dumps(message, default=_encode).encode()
    lengths = process_allgather(np.array(len(text), np.int32))
    # Each new length would compile again.
    room = max(1024, 1 << int(lengths.max()).bit_length())
    texts = process_allgather(np.frombuffer(text.ljust(room), np.uint8))
    return [json.loads(bytes(np.asarray(one)), object_hook=_decode) for one in texts]


@contextmanager
def together(gather: Callable[[Any], list[Any]]) -> Iterator[None]:
    """Bad input on any process raises on all, so that none is left waiting."""
    try:
        yield
    except ValueError as error:
        gather(str(error))
        raise
    for process, problem in enumerate(gather(None)):
        if problem is not None:
            raise ValueError(f"On process {process}: {problem}")


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return {"__array__": [value.tolist(), value.dtype.str, value.shape]}


def _decode(entry: dict[str, Any]) -> Any:
    if "__array__" not in entry:
        return entry
    values, dtype, shape = entry["__array__"]
    return np.array(values, dtype).reshape(shape)
