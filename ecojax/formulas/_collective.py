"""The one place where building a model looks past this process's rows.

Outside `among`, there is one process and nothing is exchanged. Inside it, all processes must make
the same calls in the same order, so no call may hang on a condition that only one of them meets.
"""

import hashlib
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import Any

import numpy as np

#: Takes plain values and arrays, nested in lists and dicts, and returns every process's in order.
Gather = Callable[[Any], list[Any]]


class _StoppedError(Exception):
    """The exchange is over. It is no ValueError, so that nothing on its way rewords it."""


class _ProcessGroup:
    def __init__(self, gather: Gather) -> None:
        self.gather, self.open = gather, True
        token = uuid.uuid4().hex
        tokens = gather(token)
        self.size, self.leads = len(tokens), tokens[0] == token

    def exchange(self, message: dict[str, Any]) -> list[Any]:
        self.open = False
        messages = self.gather(message)
        for process, other in enumerate(messages):
            if "error" in other:
                everywhere = all(one.get("error") == other["error"] for one in messages)
                raise _StoppedError(f"On process {process}: " * (not everywhere) + other["error"])
        if any(other.keys() != message.keys() for other in messages):
            raise _StoppedError("The processes are out of step. Give all one version of ecojax.")
        self.open = True
        return messages


_GROUP: ContextVar[_ProcessGroup | None] = ContextVar("group", default=None)


@contextmanager
def among(gather: Gather) -> Iterator[None]:
    """Reduce over the rows of all processes. An error on any raises one ValueError on all."""
    group = _ProcessGroup(gather)
    before, cause = _GROUP.set(group), None
    try:
        ending: dict[str, Any] = {"done": True}
        try:
            yield
        except Exception as error:
            if not group.open:
                raise
            cause = error
            ending = {"error": str(error) if isinstance(error, ValueError) else repr(error)}
        group.exchange(ending)
    except _StoppedError as stopped:
        raise ValueError(str(stopped)) from (None if isinstance(cause, ValueError) else cause)
    finally:
        _GROUP.reset(before)


def active() -> bool:
    """Whether a model is being built by all processes together."""
    return _GROUP.get() is not None


def size() -> int:
    """The number of processes."""
    group = _GROUP.get()
    return 1 if group is None else group.size


def leads() -> bool:
    """Whether this is the first process."""
    group = _GROUP.get()
    return group is None or group.leads


def everyone(value: Any) -> list[Any]:
    """Each process's value, in order."""
    group = _GROUP.get()
    if group is None:
        return [value]
    return [message["value"] for message in group.exchange({"value": value})]


def _reduced(operation: np.ufunc, value: Any) -> Any:
    return reduce(operation, everyone(np.asarray(value)))[()]


def total(value: Any) -> Any:
    return _reduced(np.add, value)


def anywhere(value: Any) -> Any:
    return _reduced(np.logical_or, value)


def least(value: Any) -> Any:
    return _reduced(np.minimum, value)


def most(value: Any) -> Any:
    return _reduced(np.maximum, value)


def union(values: np.ndarray) -> np.ndarray:
    """The sorted, distinct values of all processes, from those of each."""
    parts = everyone(values)
    return values if len(parts) == 1 else np.unique(np.concatenate(parts))


def settled(array: np.ndarray) -> np.ndarray:
    """The first process's array, since linear algebra may round differently on each machine."""
    return np.array(everyone(array if leads() else None)[0])


def common(values: np.ndarray) -> bool:
    """Whether an array has no axis of rows, and is the same on every process."""
    digest = None
    if len(values) == 1:
        plain = np.where(np.isnan(values), np.nan, values + 0.0)
        digest = hashlib.sha256(plain.tobytes()).hexdigest()
    return set(everyone(digest)) == {digest} != {None}
