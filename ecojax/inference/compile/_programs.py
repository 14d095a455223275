"""`jax.jit` with a bounded cache in memory, and behind that the cache on disk.

JAX keeps every program that a jitted function has compiled, and each takes hundreds of the memory
mappings of which Linux gives a process 65,530.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled

from ecojax.inference.compile import _disk_cache

#: The most programs that are kept in memory. The one that was used longest ago goes first.
MAX_PROGRAMS = 64

_MAPPINGS, _MAX_MAPPINGS = Path("/proc/self/maps"), 30_000


class _Entry:
    """A program, and the lock of the thread that is compiling it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Callable[..., Any] | None = None


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()
_local = threading.local()


class Program:
    """A function that is compiled once for each structure, shape and placement of its arguments.

    It must compute nothing that those, its static arguments and ecojax's source do not determine.
    The static arguments come first, and all arguments are positional.
    """

    def __init__(self, function: Callable[..., Any], num_static: int = 0) -> None:
        self._function, self._num_static = function, num_static
        self._name = f"{function.__module__}.{function.__qualname__}"
        update_wrapper(self, function)

    def __call__(self, *arguments: object) -> Any:
        return self.compiled(*arguments)(*arguments[self._num_static :])

    def compiled(self, *arguments: object) -> Callable[..., Any]:
        """The code for arguments like these, as a function of those that are not static."""
        static, dynamic = arguments[: self._num_static], arguments[self._num_static :]
        leaves, structure = jax.tree.flatten(dynamic)
        config: Any = jax.config
        if config.jax_disable_jit or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return partial(self._function, *static)
        settings = (
            config.jax_enable_x64,
            config.jax_default_device,
            config.jax_threefry_partitionable,
        )
        key = (self._name, static, structure, tuple(map(_signature, leaves)), settings)
        with _lock:
            entry = _entries.setdefault(key, _Entry())
            _entries.move_to_end(key)
            while len(_entries) > MAX_PROGRAMS:
                _entries.popitem(last=False)
        with entry.lock:
            if entry.compiled is None:
                entry.compiled = self._build(key, static, dynamic)
            return entry.compiled

    def _build(
        self, key: Hashable, static: Sequence[Hashable], dynamic: Sequence[object]
    ) -> Compiled:
        """Load the program from the disk cache, or else compile it and store it there."""
        make_room()
        leaves, structure = jax.tree.flatten(dynamic)
        device, text = _only_device(leaves), repr(key)
        # An address in the key stands for code that only this process knows.
        lasting = " at 0x" not in text and _is_own(structure)
        on_cpu = device is not None and device.platform == "cpu"
        path = _disk_cache.entry(text) if lasting and on_cpu else None
        if path is not None and (compiled := _disk_cache.load(path, dynamic, device)) is not None:
            return compiled
        # JAX's own caches of a new function go when it does.
        function = update_wrapper(partial(self._function, *static), self._function, updated=())
        del function.__wrapped__
        lowered = jax.jit(function).lower(*dynamic)
        _local.hit = False
        compiled = lowered.compile()
        # A program that JAX loads from a cache of its own serialises without its machine code.
        if path is not None and not _local.hit:
            _disk_cache.store(path, compiled)
        return compiled


def program(function: Callable[..., Any]) -> Program:
    """Decorate a function that has no static arguments."""
    return Program(function)


def with_static(count: int) -> Callable[[Callable[..., Any]], Program]:
    """Decorate a function whose first `count` arguments are static."""
    return partial(Program, num_static=count)


def make_room() -> None:
    """Drop JAX's own compiled code if the process has used about half of its memory mappings.

    That code is what models compile when they run outside a `Program`, one operation at a time.
    """
    if _MAPPINGS.exists() and _MAPPINGS.read_bytes().count(b"\n") > _MAX_MAPPINGS:
        jax.clear_caches()
        gc.collect()


def _note_hit(event: str, **_: object) -> None:
    """Note, for this thread, that JAX has found a program in its persistent cache."""
    if event == "/jax/compilation_cache/cache_hits":
        _local.hit = True


jax.monitoring.register_event_listener(_note_hit)


def _signature(leaf: Any) -> object:
    """All that compiled code depends on in one array argument."""
    if isinstance(leaf, jax.Array):
        weak = getattr(leaf, "weak_type", False)  # A random key has no such attribute.
        return leaf.shape, leaf.dtype, weak, leaf.sharding if leaf.committed else None
    return (leaf.shape, leaf.dtype, False, None) if hasattr(leaf, "dtype") else type(leaf)


def _only_device(leaves: Sequence[object]) -> Any:
    """The device on which a program with these arguments runs, or None if there are several."""
    placed = (leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed)
    devices = {device for leaf in placed for device in leaf.sharding.device_set}
    if not devices:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]
    return devices.pop() if len(devices) == 1 else None


def _is_own(structure: Any) -> bool:
    """Whether no class in a tree brings code that the disk cache's key leaves out."""
    if (node := structure.node_data()) is None:
        return True
    package = node[0].__module__.partition(".")[0]
    return package in ("builtins", "ecojax") and all(map(_is_own, structure.children()))
