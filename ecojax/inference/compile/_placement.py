"""Where a fit runs: on which devices and processes, and in what form to suit them.

Processes of `jax.distributed` exchange small messages through `Placement.gather`.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

Device = Any
#: A JAX device, or its name: "cpu", "gpu", "tpu", or one of those and a number, as in "gpu:1".
DeviceOption = Device | str | None
#: Several devices, a number of them, or "all".
DevicesOption = Sequence[Device | str] | int | str | None

#: The platforms on which rows go through in cache-sized blocks, and chains in threads.
BLOCKED_PLATFORMS = ("cpu",)
#: The memory of a device that reports none, in bytes.
ASSUMED_MEMORY = 4 * 2**30
#: A first axis that is split among the devices.
ROWS = PartitionSpec("rows")


@dataclass(frozen=True)
class Placement:
    """One device, or several that share the rows."""

    devices: tuple[Device, ...]
    #: If given, the rows stay on the host, and visit the devices about this many at a time.
    batch_size: int | None = None

    @classmethod
    def of(
        cls,
        device: DeviceOption = None,
        devices: DevicesOption = None,
        batch_size: int | None = None,
    ) -> "Placement":
        """From a fitter's options of the same names. With none, it is JAX's default device."""
        if devices is None:
            return cls((_default() if device is None else _named(device, "device"),), batch_size)
        if device is not None:
            raise ValueError("Give `device` for one device or `devices` for several, not both.")
        return cls(_several(devices), batch_size)

    @property
    def local(self) -> list[Device]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def compute_device(self) -> Device:
        """This process's first device, for the work that is not shared."""
        return self.local[0]

    @property
    def host_device(self) -> Device:
        """Where the model is checked and its results are worked out, which may take all rows."""
        if self.batch_size is not None:
            with suppress(RuntimeError):
                return jax.local_devices(backend="cpu")[0]
        return self.compute_device

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), ("rows",), (AxisType.Auto,)) if self.sharded else None

    def gather(self, message: Any) -> list[Any]:
        """The message of each process that holds rows, in order."""
        return _all_gather(message) if self.distributed else [message]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise bad input to any process on all of them, so that none is left waiting.

        The body must not itself wait for other processes.
        """
        try:
            yield
        except ValueError as error:
            self.gather(str(error))
            raise
        for process, problem in enumerate(self.gather(None)):
            if problem is not None:
                raise ValueError(f"On process {process}: {problem}")

    @property
    def blocked(self) -> bool:
        """Whether rows go through in blocks that fit the cache, as they do on a CPU."""
        return self.compute_device.platform in BLOCKED_PLATFORMS

    @property
    def memory(self) -> int:
        """The bytes that JAX may use on each device, or a cautious guess if that does not say."""
        found = (device.memory_stats() or {} for device in self.local)
        return min(int(one.get("bytes_limit", ASSUMED_MEMORY)) for one in found)

    @property
    def sharded(self) -> bool:
        return len(self.devices) > 1

    @property
    def distributed(self) -> bool:
        """Whether other processes hold rows too. All must then make the same compiled calls."""
        return len({device.process_index for device in self.devices}) > 1

    @property
    def threaded(self) -> bool:
        """Whether chains take a thread each. Otherwise they run as one batch."""
        return self.blocked and not self.sharded


def _default() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices()[0] if chosen is None else _named(chosen, "jax_default_device")


def _named(device: DeviceOption, option: str) -> Device:
    """The device that an `option` gives or names."""
    if isinstance(device, jax.Device):
        if option == "device" and device.process_index != jax.process_index():
            raise ValueError(f"`device` is {device}, which belongs to another process.")
        return device
    platform, colon, number = str(device).strip().lower().partition(":")
    if not isinstance(device, str) or not platform or (colon and not number.isdecimal()):
        raise ValueError(
            f"`{option}` takes a JAX device, or a name such as 'cpu', 'gpu' or 'gpu:1', "
            f"not {device!r}."
        )
    try:
        return jax.local_devices(backend=platform)[int(number or 0)]
    except (RuntimeError, IndexError):
        advice = ""
        if platform in ("gpu", "cuda") and jax.default_backend() == "cpu":
            advice = " An NVIDIA GPU needs its driver, and ecojax installed with the extra [cuda]."
        raise ValueError(
            f"`{option}` asks for {device!r}, but there is no such device here. "
            f"JAX has {_listing(jax.local_devices())}.{advice}"
        ) from None


def _several(devices: Any) -> tuple[Device, ...]:
    """The devices that the option `devices` stands for, in the order of their processes."""
    known = jax.devices()
    if isinstance(devices, str) and devices == "all":
        chosen = known
    elif hasattr(devices, "__index__") and not isinstance(devices, bool) and not np.ndim(devices):
        if not 1 <= int(devices) <= len(known):
            raise ValueError(
                f"`devices` asks for {devices} devices, but JAX has {_listing(known)}. To split a "
                "CPU, set the environment variable JAX_NUM_CPU_DEVICES before Python starts."
            )
        chosen = known[: int(devices)]
    elif hasattr(devices, "__len__") and not isinstance(devices, str) and len(devices):
        chosen = [_named(device, "devices") for device in devices]
    else:
        raise ValueError(
            "`devices` takes a list of devices such as jax.devices(), a number of them, or 'all', "
            f"not {devices!r}."
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"`devices` must be distinct and of one kind, not {_listing(chosen)}.")
    processes = {device.process_index for device in chosen}
    if processes not in ({jax.process_index()}, set(range(jax.process_count()))):
        raise ValueError(
            f"`devices` has {_listing(chosen)}. They must all belong to this process, or else "
            "include some of every process, as jax.devices() does."
        )
    return tuple(sorted(chosen, key=lambda device: device.process_index))


def _listing(devices: Sequence[Device]) -> str:
    return ", ".join(f"{device.platform}:{device.id}" for device in devices)


def _all_gather(message: Any) -> list[Any]:
    """Every process's message, in order. It may hold NumPy arrays and whatever JSON can."""
    from jax.experimental.multihost_utils import process_allgather  # Slow to import.

    text = json.dumps(message, default=_encode).encode()
    lengths = process_allgather(np.array(len(text), np.int32))
    # Each new length would compile again.
    room = max(1024, 1 << int(lengths.max()).bit_length())
    texts = process_allgather(np.frombuffer(text.ljust(room), np.uint8))
    return [json.loads(bytes(np.asarray(one)), object_hook=_decode) for one in texts]


def _encode(value: np.ndarray | np.generic) -> object:
    if isinstance(value, np.generic):
        return value.item()
    return {"__array__": [value.tolist(), value.dtype.str, value.shape]}


def _decode(entry: dict[str, Any]) -> object:
    if "__array__" not in entry:
        return entry
    values, dtype, shape = entry["__array__"]
    return np.array(values, dtype).reshape(shape)
