"""Reaching the sites inside NumPyro's `scan` and `cond`.

A handler sees either as one `control_flow` message. The body then runs under JAX's own control
flow, out of the handler's sight, and its sites arrive afterwards, with their steps stacked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

Message = dict[str, Any]


class Step(NamedTuple):
    """Where a scan is: the position along its inputs and its results, of `length` in all."""

    position: Array
    length: int
    reverse: bool


class Bodies(Messenger):
    """A handler that runs inside each body, and shows its messages to `inspect`."""

    def __init__(self, inspect: Callable[[Message], None]) -> None:
        super().__init__()
        self._inspect = inspect
        #: For each body that is running, the outermost first: a scan's step, or None for a cond.
        self.running: list[Step | None] = []

    @property
    def steps(self) -> list[Step]:
        """The steps of the scans that are running."""
        return [step for step in self.running if step is not None]

    def process_message(self, message: Message) -> None:
        if message["type"] == "control_flow":
            self.enter(message)
        elif message["type"] != "prng_key":  # That alone gets out of a body by itself.
            self._inspect(message)

    def enter(self, message: Message) -> None:
        """Change a `control_flow` message so that its bodies run under this handler."""
        kind, arguments = getattr(message["fn"], "__name__", ""), message["args"]
        if kind == "scan_wrapper" and len(arguments) == 5:
            body, first, inputs, length, reverse = arguments
            length = len(jax.tree.leaves(inputs)[0]) if length is None else length

            def step(carry: Any, given: tuple[Array, Any]) -> Any:
                return self._run(Step(given[0], length, reverse), body, carry, given[1])

            indices = jnp.asarray(np.arange(length, dtype=np.int32))
            message["args"] = (step, first, (indices, inputs), length, reverse)
        elif kind == "cond_wrapper" and len(arguments) == 4:
            test, if_true, if_false, operand = arguments
            message["args"] = (
                test,
                lambda given: self._run(None, if_true, given),
                lambda given: self._run(None, if_false, given),
                operand,
            )
        else:
            raise ValueError(
                f"The model uses the control flow `{kind}`, whose sites the fitters cannot reach. "
                "Use scan or cond from numpyro.contrib.control_flow, or a Python loop."
            )

    def _run(self, step: Step | None, body: Callable[..., Any], *arguments: Any) -> Any:
        self.running.append(step)
        try:
            with self:
                return body(*arguments)
        finally:
            self.running.pop()
