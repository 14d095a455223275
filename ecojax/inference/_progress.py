"""A line on the terminal that says what is being done, once that has taken a while."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

#: The seconds after which the line appears.
DELAY = 2.0


@dataclass(eq=False)
class Activity:
    """Work under way. A label of None hides the line for as long as that lasts."""

    label: str | None


# The outermost first.
_tasks: list[Activity] = []
_shown, _lock = [""], threading.Lock()


@contextmanager
def task(label: str | None = "") -> Iterator[Activity]:
    """Name the work inside, or with None hide the line while it lasts."""
    own = Activity(label)
    if threading.current_thread() is not threading.main_thread() or not _on_terminal():
        yield own
        return
    stop = threading.Event()
    ticker = None if _tasks else threading.Thread(target=_tick, args=(stop,), daemon=True)
    _tasks.append(own)
    try:
        if ticker is not None:
            ticker.start()
        if label is None:
            _show(None)
        yield own
    finally:
        _tasks[:] = [other for other in _tasks if other is not own]
        stop.set()
        if ticker is not None:
            ticker.join()
            _tasks.clear()  # An error may have left a generator's task open.


def counted(items: Iterable[T], total: int, noun: str) -> Iterator[T]:
    """The items, with a count of them on the line."""
    with task() as activity:
        for done, item in enumerate(items, 1):
            activity.label = f"{done:,} of {total:,} {noun}"
            yield item


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # It may be absent or closed.
        return False


def _tick(stop: threading.Event) -> None:
    """Compiling holds up the main thread, so the line is written from another."""
    start, pause = time.monotonic(), DELAY
    while not stop.wait(pause):
        _show(time.monotonic() - start)
        pause = DELAY / 10
    _show(None)


def _show(seconds: float | None) -> None:
    """Write the line over the last one, or without `seconds` erase it."""
    with _lock, suppress(OSError, ValueError):
        labels, text = [one.label for one in list(_tasks)], ""
        if seconds is not None and None not in labels:
            text = f"{': '.join(filter(None, labels)) or 'Working'} ({seconds:.0f} s)"
        if text != _shown[0]:
            sys.stderr.write(f"\r{' ' * len(_shown[0])}\r{text}")
            sys.stderr.flush()
            _shown[0] = text
