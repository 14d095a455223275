"""Compiled programs kept on disk, so that a later process neither traces nor compiles them.

An entry's name is a digest of the program's key and of all else that could change its code. Loading
an entry runs code, so only files that belong to the user, and that no one else can write, are read.
Any fault in the cache is a miss.
"""

import hashlib
import logging
import os
import pickle
import platform
import re
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from ecojax import _imported
from ecojax.inference.compile._placement import Device

#: Past this many bytes, the entries that were used longest ago are removed.
MAX_BYTES = 200_000_000

_SUFFIX = ".program"
# The settings of JAX that have no bearing on compiled code.
_IRRELEVANT = ("cache", "log")
_LOG = logging.getLogger("ecojax")


def entry(key: str) -> Path | None:
    """Where the program with this key is kept, or None if there is no usable cache."""
    try:
        folder, source = _folder(), _source_digest()
    except (OSError, RuntimeError):
        return None
    if folder is None or source is None:
        return None
    settings = {k: v for k, v in jax.config.values.items() if not any(w in k for w in _IRRELEVANT)}
    parts = key, source, _environment(), sorted(settings.items())
    return folder / (hashlib.sha256(repr(parts).encode()).hexdigest() + _SUFFIX)


def load(path: Path, arguments: Sequence[object], device: Device) -> Compiled | None:
    """The program in an entry, unless that is absent, damaged, or not the user's own."""
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
        if checksum != _checksum(path, content):
            return None
        with suppress(OSError):
            os.utime(path)
        executable, results, calls_lapack = pickle.loads(content)
        if calls_lapack:
            _link_lapack()
        return serialize_executable.deserialize_and_load(
            executable, jax.tree.structure((tuple(arguments), {})), results, device.client, [device]
        )
    except FileNotFoundError:
        return None
    except Exception as error:
        _LOG.debug("Could not load %s: %s", path, error)
        return None


def store(path: Path, compiled: Compiled) -> None:
    """Write an entry whole or not at all, and keep the folder within its size."""
    try:
        calls = _foreign_calls(compiled)
        if not all(name.startswith("lapack_") for name in calls):
            return  # A later process might not have what it calls.
        # The arguments' structure holds Python functions. Whoever loads the program has it.
        executable, _, results = serialize_executable.serialize(compiled)
        content = pickle.dumps((executable, results, bool(calls)))
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(path, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(path.parent)
    except Exception as error:
        _LOG.debug("Could not write %s: %s", path, error)


def _foreign_calls(compiled: Compiled) -> set[str]:
    """The routines that a program calls and does not hold."""
    if not (text := compiled.as_text()):
        raise ValueError("The program cannot be inspected.")
    return set(re.findall(r'custom_call_target="([^"]*)"', text))


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. A call before that is a segfault."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _folder() -> Path | None:
    """The folder of the entries, made if need be and closed to other users."""
    config: Any = jax.config
    chosen = config.jax_compilation_cache_dir
    if not config.jax_enable_compilation_cache or "://" in str(chosen):
        return None
    if chosen:
        folder = Path(chosen, "ecojax")
    else:
        folder = platformdirs.user_cache_path("ecojax", appauthor=False)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid():
            return None
        if status.st_mode & 0o077:
            folder.chmod(status.st_mode & 0o700)
    return folder


def _is_private(status: os.stat_result) -> bool:
    """On Windows, which has no such modes, the user's cache folder is closed already."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(folder: Path) -> None:
    """What a killed process left half written ages and goes like any other entry."""
    entries = []
    # Release 0422a07 kept entries of JAX's own here, whose names end in "-cache".
    for path in (*folder.glob(f"*{_SUFFIX}"), *folder.glob("*-cache")):
        with suppress(OSError):
            entries.append((path.stat(), path))
    room = MAX_BYTES
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


@cache
def _source_digest() -> str | None:
    """A digest of ecojax's source, or None if that may not be the code that is running."""
    digest, root, now = hashlib.sha256(), Path(_imported.__file__).parent, time.time()
    paths = sorted(root.rglob("*.py"))
    for path in paths:
        digest.update(os.fsencode(path)[len(os.fsencode(root)) :] + path.read_bytes())
        status = path.stat()
        if any(_imported.IMPORTED_AT < one <= now for one in (status.st_mtime, status.st_ctime)):
            return None
    return digest.hexdigest() if paths else None


@cache
def _environment() -> tuple[str, ...]:
    """The libraries' versions, the compiler's flags, and the processor that the code is for."""
    versions = (module.__version__ for module in (jax, jaxlib, np, numpyro))
    return (*versions, sys.version, os.environ.get("XLA_FLAGS", ""), _processor())


def _processor() -> str:
    """Its model and features. Where the system does not list them, the host stands in."""
    wanted = ("vendor_id", "model", "cpu family", "flags", "Features", "CPU part", "CPU impl")
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        found = []
        for line in iter(lines.readline, ""):
            if not line.strip():
                break
            if line.startswith(wanted):
                found.append(line)
        if any(line.startswith(("flags", "Features")) for line in found):
            return "".join([platform.machine(), *found])
    return f"{platform.machine()} {platform.processor()} {platform.node()}"
