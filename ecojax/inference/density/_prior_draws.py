"""Running a model forward from its priors."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from ecojax.distributions.base._checks import deferred_checks
from ecojax.inference.compile._function import PyTree
from ecojax.inference.density import _sites
from ecojax.inference.density._problem import Problem
from ecojax.inference.density._sites import Site, Trace

# Draws are made in blocks of about this many values.
_VALUES = 2_000_000


class _Draw(Messenger):
    """Draws each site that has no data. One that cannot be drawn is NaN, and has a `fault`."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "param":
            site["fault"] = "is a param, which has no prior"
            site["value"] = jnp.full(jnp.shape(site["fn"](*site["args"], **site["kwargs"])), np.nan)
        if site["type"] != "sample" or site["value"] is not None:
            return
        prior, shape = site["fn"], site["kwargs"].get("sample_shape", ())
        try:
            if _is_masked_out(prior):
                raise NotImplementedError
            site["value"] = prior.sample(site["kwargs"]["rng_key"], shape)
        except NotImplementedError:
            site["fault"] = "has a prior that is improper, or that cannot be sampled"
            site["value"] = jnp.full(prior.shape(shape), np.nan)


def _is_masked_out(prior: dist.Distribution) -> bool:
    """``mask(False)`` is NumPyro's way to write a flat prior."""

    def flat(part: object) -> bool:
        return isinstance(part, dist.MaskedDistribution) and part._mask is False

    return any(map(flat, jax.tree.leaves(prior, is_leaf=flat)))


def latent(trace: Trace) -> Iterator[Site]:
    """The sites that were drawn, or that should have been."""
    return (
        site
        for site in trace.values()
        if site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])
    )


class PriorDraws:
    """Draws of a model's sites from its priors. All must run in the problem's context."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        #: The shape and type of each latent or deterministic site.
        self.shapes: dict[str, jax.ShapeDtypeStruct] = {}
        #: Why a site cannot be drawn.
        self.faults: dict[str, str] = {}
        self.has_factors = False
        jax.eval_shape(self._inspect, np.zeros(2, "uint32"), problem.data.arrays)

    def draw(self, read: Callable[[Trace], PyTree], count: int, seed: int) -> PyTree:
        """What `read` makes of the first `count` traces of a seed, stacked in NumPy arrays."""
        size = sum(shape.size for shape in self.shapes.values())
        block = int(np.clip(_VALUES // max(size, 1), 1, min(count, 10_000)))
        shape = (-(-count // block), block, 2)
        seeds = np.random.default_rng(seed).integers(2**32, size=shape, dtype="uint32")
        many = jax.jit(jax.vmap(lambda *given: read(self._trace(*given)), (0, None)))
        parts = [jax.device_get(many(part, self._problem.data.arrays)) for part in seeds]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)

    def points(self, count: int, seed: int) -> np.ndarray:
        """The same draws as unconstrained points."""
        names = list(self._problem.slices)

        def read(trace: Trace) -> Array:
            parts = (
                dist.biject_to(trace[name]["fn"].support).inv(trace[name]["value"])
                for name in names
            )
            return jnp.concatenate([part.ravel() for part in parts])

        return self.draw(read, count, seed)

    def _trace(self, seed: Array, arrays: list[Array]) -> Trace:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        with deferred_checks(), _Draw(), handlers.seed(rng_seed=key), handlers.trace() as trace:
            self._problem.model(**self._problem.data.arguments(arrays))
        return trace

    def _inspect(self, seed: Array, arrays: list[Array]) -> None:
        """Note the sites' shapes and faults, from an abstract trace."""
        try:
            trace = self._trace(seed, arrays)
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The model needs the value of an array while it is traced. Use jax.numpy on "
                f"parameters and on the arrays in `data`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        drawn = {site["name"] for site in latent(trace)}
        for name, site in trace.items():
            if name in drawn or name in _sites.values({name: site}):
                value = jnp.asarray(site["value"])
                self.shapes[name] = jax.ShapeDtypeStruct(value.shape, value.dtype)
        self.faults = {name: site["fault"] for name, site in trace.items() if "fault" in site}
        self.has_factors = len(list(_sites.observed(trace))) > len(list(_sites.records(trace)))
