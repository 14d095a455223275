"""Running a NumPyro model at chosen parameter values, and refusing the sites that cannot be set.

A handler sees NumPyro's `scan` or `cond` as one `control_flow` message. The body then runs under
JAX's own control flow, out of the handler's sight, and its sites arrive afterwards with their steps
stacked. `ControlFlowHandler` reaches into those bodies.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from ecojax.distributions.base._checks import is_concrete
from ecojax.distributions.base._handlers import is_conditioned
from ecojax.inference.compile._function import PyTree
from ecojax.inference.density import _sites
from ecojax.inference.density._sites import Chooser, Site, Trace


def run(
    model: Callable[..., object],
    arguments: Mapping[str, object],
    choose: Chooser,
    exact: Mapping[str, object] | None = None,
    key: Array | int = 0,
    ahead: Mapping[str, object] | None = None,
) -> Trace:
    """Trace the model, with `choose` giving the unconstrained value of each parameter.

    The parameters in `exact` take those values instead, on their own scale.

    Inside a scan, `choose` is asked for all steps at once, and can use only the shapes of what it
    is given. If it needs more, `ahead` must have the site, with the value to run the scan at, or
    None for a draw. `choose` is then asked afterwards, and the site holds that value.
    """
    setter = _SetParameters(choose, exact or {}, ahead or {})
    with handlers.seed(rng_seed=key), handlers.trace() as trace, setter:
        model(**arguments)
    return trace


def check_reachable(trace: Trace, parameters: Iterable[str]) -> None:
    """Refuse the sites inside a JAX transformation, given a trace at concrete values.

    Such a site holds tracers, or is missing once JAX has cached the function around it.
    """
    lost = [name for name in parameters if name not in trace]
    for name, site in trace.items():
        if not is_concrete(*jax.tree.leaves([site["value"], site.get("fn")])):
            lost.append(name)
    if lost:
        raise ValueError(
            f"Site `{lost[0]}` is declared inside a JAX transformation, such as jit, vmap or "
            "lax.scan, where NumPyro cannot reach it. Declare it outside, or use a plate, or scan "
            "or cond from numpyro.contrib.control_flow."
        )


class _SetParameters(Messenger):
    """Gives each parameter its value, and notes the unconstrained one as `free`."""

    def __init__(
        self, choose: Chooser, exact: Mapping[str, object], ahead: Mapping[str, object]
    ) -> None:
        super().__init__()
        self._choose, self._exact, self._ahead = choose, exact, ahead
        self._placed: dict[str, Site] = {}
        self._bodies = ControlFlowHandler(self._inspect)
        self._initializing = False

    def process_message(self, site: Site) -> None:
        self._inspect(site)
        if site["type"] == "control_flow":
            self._bodies.enter(site)
            site["kwargs"]["substitute_stack"].append(("substitute", self._value_in_body))
        elif site["type"] == "sample" and "in_body" in site["infer"]:
            self._receive(site)
        elif site["type"] in ("sample", "param") and site["value"] is None:
            self._place(site)

    def _inspect(self, site: Site) -> None:
        """Refuse what would stay at one arbitrary value, and note where a site comes from."""
        kind, name, inside = site["type"], site.get("name"), bool(self._bodies.running)
        if kind == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(f"The plate `{name}` subsamples. A fit needs all the data at once.")
        if kind == "mutable":
            raise ValueError(
                f"`{name}` is a mutable site, which the fitters cannot update. Make it a "
                "parameter, or pass its value in `data`."
            )
        if kind == "param" and inside:
            raise ValueError(
                f"The param `{name}` is declared inside a scan or a cond, where it would stay at "
                "its initial value. Declare it before them, and use its value inside."
            )
        # A seed of the model's own has given the key already, which makes it a constant by choice.
        is_random = kind == "prng_key" and (inside or site["kwargs"]["rng_key"] is None)
        if is_random and not self._initializing:
            raise ValueError(
                "The model draws random numbers that are not parameters, with numpyro.prng_key() "
                "or at a site hidden by handlers.block, so they would stay at one draw. Draw them "
                "with numpyro.sample, unblocked, or make them beforehand and pass them in `data`."
            )
        if kind != "sample":
            return
        notes = {"conditioned": True} if is_conditioned(site) else {}
        if inside:
            notes |= {"in_body": True, "scanned": bool(self._bodies.steps)}
            _keep_mixture_terms(site)
        site["infer"] = site["infer"] | notes

    def _place(self, site: Site) -> None:
        """Give a parameter outside any scan or cond its `transform`, `free` and value."""
        name = site["name"]
        if site["type"] == "param" and name in self._placed:
            site.update({key: self._placed[name][key] for key in ("value", "free", "transform")})
            return
        if site["type"] == "param":
            site["support"] = site["kwargs"].get("constraint", constraints.real)
            site["start"] = self._start_of_param(site)
            shape = jnp.shape(site["start"])
        else:
            site["support"] = site["fn"].support
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        self._placed[name] = site
        if name in self._exact:
            site["free"], site["value"] = None, _sites.given(site, self._exact[name], shape)
            site["transform"] = None
            return
        site["transform"] = _sites.transform_of(site)
        site["free"] = self._choose(site, site["transform"], shape)
        site["value"] = site["transform"](site["free"])

    def _start_of_param(self, site: Site) -> ArrayLike:
        """The initial value of a `numpyro.param`, whose initialiser may draw random numbers."""
        self._initializing = True
        try:
            start = site["fn"](*site["args"], **site["kwargs"])
        finally:
            self._initializing = False
        if start is None or isinstance(start, Mapping):
            raise ValueError(f"The param `{site['name']}` needs an array as its initial value.")
        return start

    def _value_in_body(self, site: Site) -> Array | None:
        """A parameter's value at the current step of a scan, or in a branch of a cond."""
        if site["type"] != "sample" or site["value"] is not None:
            return None
        name, steps = site["name"], self._bodies.steps
        if len(steps) > 1:
            raise ValueError(
                f"`{name}` is a parameter inside a scan within a scan, which NumPyro cannot set. "
                "Replace one of them by a plate or a Python loop."
            )
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        shape = (*(step.length for step in steps), *shape)
        index = tuple(step.position for step in steps)
        site["infer"] |= {"placed_as": name, "reversed": any(step.reverse for step in steps)}
        # NumPyro would take a new entry of the site itself to be the same at every step.
        described = {**site, "support": site["fn"].support}
        if name in self._exact:
            return _sites.given(described, self._exact[name], shape)[index]
        transform = _sites.transform_of(described)
        if name in self._ahead:
            value = self._ahead[name]
            return None if value is None else _sites.given(described, value, shape)[index]
        free = jnp.asarray(self._choose(described, transform, shape))[index]
        value = transform(free)
        log_jacobian = jnp.sum(transform.log_abs_det_jacobian(free, value))
        site["intermediates"] = [{"free": free, "log_jacobian": log_jacobian}]
        return value

    def _receive(self, site: Site) -> None:
        """Complete a site that has come out of a scan or a cond."""
        name, carried = site["name"], {}
        if site["intermediates"] and isinstance(site["intermediates"][0], dict):
            carried, site["intermediates"] = dict(site["intermediates"][0]), []
        if "log_prob" in carried:
            _check_stacked(site, carried.pop("log_prob"))
        if "placed_as" not in site["infer"]:
            return
        if site["infer"]["placed_as"] != name:
            raise ValueError(
                f"`{name}` is a parameter in a scan or a cond that a handler around it renames, "
                "so NumPyro cannot set it. Move handlers.scope into the body."
            )
        site["support"] = site["fn"].support
        if name in self._exact:
            site["free"] = site["transform"] = None
            return
        site["transform"] = _sites.transform_of(site)
        if name in self._ahead:
            carried = {"free": self._choose(site, site["transform"], jnp.shape(site["value"]))}
        site.update(carried)


def _keep_mixture_terms(site: Site) -> None:
    """Carry an observed mixture's log probability out of a body, for `_check_stacked`."""
    is_mixture = isinstance(_sites.unwrap(site)[0], dist.MixtureSameFamily | dist.MixtureGeneral)
    if is_mixture and site["value"] is not None and not site["intermediates"]:
        site["intermediates"] = [{"log_prob": site["fn"].log_prob(site["value"]).sum()}]


def _check_stacked(site: Site, by_step: Array) -> None:
    """Refuse a mixture whose arrays NumPyro has lined up wrongly in stacking the steps."""
    if isinstance(site["fn"], dist.MaskedDistribution):
        return
    try:
        stacked = site["fn"].log_prob(site["value"]).sum()
    except (TypeError, ValueError):
        stacked = None
    if stacked is not None and not is_concrete(stacked, by_step):
        return
    rounding = 1e3 * float(jnp.finfo(by_step.dtype).eps)
    expected = jax.device_get(by_step).sum()
    if stacked is None or not np.isclose(stacked, expected, rounding, rounding, equal_nan=True):
        raise ValueError(
            f"Site `{site['name']}` is a mixture inside a scan, whose steps NumPyro cannot stack. "
            "Return its parameters from the scan, and observe all steps after it."
        )


class ScanStep(NamedTuple):
    """Where a scan is: the position along its inputs and its results, of `length` in all."""

    position: Array
    length: int
    reverse: bool


class ControlFlowHandler(Messenger):
    """A handler that runs inside each body, and shows its messages to `inspect`."""

    def __init__(self, inspect: Callable[[Site], None]) -> None:
        super().__init__()
        self._inspect = inspect
        #: For each body that is running, the outermost first: a scan's step, or None for a cond.
        self.running: list[ScanStep | None] = []

    @property
    def steps(self) -> list[ScanStep]:
        """The steps of the scans that are running."""
        return [step for step in self.running if step is not None]

    def process_message(self, message: Site) -> None:
        if message["type"] == "control_flow":
            self.enter(message)
        elif message["type"] != "prng_key":  # That alone gets out of a body by itself.
            self._inspect(message)

    def enter(self, message: Site) -> None:
        """Change a `control_flow` message so that its bodies run under this handler."""
        kind, arguments = getattr(message["fn"], "__name__", ""), message["args"]
        if kind == "scan_wrapper" and len(arguments) == 5:
            body, first, inputs, length, reverse = arguments
            length = len(jax.tree.leaves(inputs)[0]) if length is None else length

            def step(carry: PyTree, given: tuple[Array, PyTree]) -> PyTree:
                return self._run(ScanStep(given[0], length, reverse), body, carry, given[1])

            indices = jnp.asarray(np.arange(length, dtype=np.int32))
            message["args"] = (step, first, (indices, inputs), length, reverse)
        elif kind == "cond_wrapper" and len(arguments) == 4:
            test, if_true, if_false, operand = arguments
            branches = (partial(self._run, None, branch) for branch in (if_true, if_false))
            message["args"] = (test, *branches, operand)
        else:
            raise ValueError(
                f"The model uses the control flow `{kind}`, whose sites the fitters cannot reach. "
                "Use scan or cond from numpyro.contrib.control_flow, or a Python loop."
            )

    def _run(
        self, step: ScanStep | None, body: Callable[..., PyTree], *arguments: PyTree
    ) -> PyTree:
        self.running.append(step)
        try:
            with self:
                return body(*arguments)
        finally:
            self.running.pop()
