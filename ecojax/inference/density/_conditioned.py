"""Parameters that `handlers.condition` has turned into data, so that their priors count as such."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.primitives import Messenger

from ecojax.distributions.base._base import RecordDistribution
from ecojax.inference.density import _sites, _tracing
from ecojax.inference.density._problem import Point, Problem
from ecojax.inference.density._sites import Site, Trace
from ecojax.inference.rows._slicing import Graph


class Conditioned(NamedTuple):
    """An observed site that looks like a fixed parameter."""

    name: str
    #: Its term of the log-likelihood, or None if that depends on the parameters.
    constant: float | None


def conditioned(problem: Problem, trace: Trace) -> Iterator[Conditioned]:
    """The observed sites of one of the problem's traces that look like fixed parameters.

    Data are often given by `condition` too. But their density depends on the parameters, and no
    other site's depends on them, except along a series in a scan.
    """
    sites = [site for site in _sites.records(trace) if _is_suspect(site)]
    if not sites or any(site["support"].is_discrete for site in _sites.parameters(trace)):
        return
    values = {site["name"]: site["value"] for site in _sites.parameters(trace)}
    point = problem.point(values, "values")
    moved = problem.at(point + np.random.default_rng(0).uniform(0.5, 1, len(point)) * 1e-3)
    for site in sites:
        terms = np.asarray(_sites.log_terms(site))
        is_constant = np.array_equal(terms, _sites.log_terms(moved[site["name"]]))
        if is_constant and not terms.any():
            continue
        if site["infer"].get("conditioned"):
            found = is_constant or _bears_on_others(problem, point, site)
        else:
            found = is_constant and _bears_on_others(problem, point, site)
        if found:
            yield Conditioned(site["name"], float(terms.sum()) if is_constant else None)


def doubts(problem: Problem, trace: Trace) -> list[str]:
    """A warning for each such site."""
    texts = []
    for name, constant in conditioned(problem, trace):
        amount = "" if constant is None else f", {constant:.4g},"
        texts.append(
            f"`{name}` is held at a value by handlers.condition or obs=, so it counts as data: its "
            f"own log density{amount} is part of the log-likelihood and the AIC. To fix a "
            "parameter, use handlers.substitute. To observe data, pass them as obs=."
        )
    return texts


def _is_suspect(site: Site) -> bool:
    """Whether it is conditioned, or is one number: ``obs=value`` is another way to fix it."""
    if isinstance(_sites.unwrap(site)[0], RecordDistribution):
        return False
    return bool(site["infer"].get("conditioned")) or np.size(site["value"]) == 1


class _Replace(Messenger):
    """Gives an observed site another value."""

    def __init__(self, model: Callable[..., object], name: str, value: Array) -> None:
        super().__init__(model)
        self._name, self._value = name, value

    def process_message(self, site: Site) -> None:
        if site["type"] == "sample" and site["name"] == self._name:
            site["value"] = self._value


def _bears_on_others(problem: Problem, point: Point, site: Site) -> bool:
    """Whether another site's distribution is computed from this one's value."""
    if "in_body" in site["infer"]:
        return False
    name, value = site["name"], jnp.asarray(site["value"])

    def others(value: Array, arrays: list[Array]) -> list[Array]:
        model = _Replace(problem.model, name, value)
        trace = _tracing.run(model, problem.data.arguments(arrays), problem.reading(point))
        sites = [one for one in trace.values() if one["type"] == "sample" and one["name"] != name]
        leaves = jax.tree.leaves([one["fn"] for one in sites])
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

    try:
        return any(out.varies for out in Graph(others, value, problem.data.arrays, 0).outputs)
    except jax.errors.JAXTypeError:  # The model branches on the value, or takes a size from it.
        return True
