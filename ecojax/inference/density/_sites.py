"""Reading the sites of a model's trace: their values, and their terms of the log density."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro import distributions as dist
from numpyro.distributions.transforms import Transform

#: What is optimised or sampled: the likelihood; the posterior density on the parameters' own
#: scale; or that on the unconstrained scale, which has the Jacobian of the transforms.
Target = Literal["likelihood", "mode", "posterior"]
Site = dict[str, Any]
Trace = dict[str, Site]
#: From an unconstrained point, which may be traced, to the model's trace there.
TraceAt = Callable[[ArrayLike], Trace]
#: Given a parameter's site, its transform and its shape, the unconstrained value.
Chooser = Callable[[Site, Transform, tuple[int, ...]], Array]


def given(site: Site, value: object, shape: tuple[int, ...]) -> Array:
    """A user's value for a parameter, in the parameter's shape."""
    dtype = int if site["support"].is_discrete else float
    try:
        array = np.broadcast_to(np.asarray(value, dtype=float), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"`{site['name']}` needs numbers of shape {shape}, but was given {value!r}."
        ) from None
    if dtype is int and (array != np.round(array)).any():
        raise ValueError(f"`{site['name']}` needs whole numbers, but was given {value!r}.")
    return jnp.asarray(array.astype(jnp.result_type(dtype)))


def inward(site: Site, value: Array, share: float | None = None) -> Array:
    """The value moved by a `share` of the way to the middle of its support, or by a rounding."""
    transform = transform_of(site)
    centre = transform(jnp.zeros(transform.inverse_shape(value.shape)))
    return value + (centre - value) * (share or 4 * float(jnp.finfo(value.dtype).eps))


def unconstrained(
    site: Site, transform: Transform, value: Array, option: str, edge: float
) -> Array:
    """An `option`'s value in coordinates. One on the edge moves that share of the way in."""
    beside = inward(site, value)
    if not np.isfinite(value).all() or not np.all(site["support"](beside)):
        raise ValueError(
            f"`{option}` gives `{site['name']}` the value {np.asarray(value).tolist()}, "
            f"which is outside its support, {site['support']}."
        )
    free = transform.inv(value)
    usable = np.isfinite(free).all() and np.isfinite(transform.inv(2 * value - beside)).all()
    # The edge itself has no unconstrained value, so start just inside it.
    return free if usable else transform.inv(inward(site, value, edge))


def parameters(trace: Trace) -> Iterator[Site]:
    """The sites that have coordinates in a point, which each holds as `free`."""
    return (site for site in trace.values() if "free" in site)


def observed(trace: Trace) -> Iterator[Site]:
    """The sites of the likelihood, factors included."""
    return (site for site in trace.values() if site["type"] == "sample" and site["is_observed"])


def observed_site(
    distribution: dist.Distribution, value: ArrayLike, scale: ArrayLike | None = None
) -> Site:
    """A site as ``numpyro.sample(name, distribution, obs=value)`` would leave it in a trace."""
    return {
        "type": "sample",
        "is_observed": True,
        "fn": distribution,
        "value": value,
        "scale": scale,
    }


def records(trace: Trace) -> Iterator[Site]:
    """The observed sites that hold data."""
    return (site for site in observed(trace) if not isinstance(unwrap(site)[0], dist.Unit))


def values(trace: Trace) -> dict[str, Array]:
    """The parameters and the deterministic sites."""
    return {
        name: jnp.asarray(site["value"])
        for name, site in trace.items()
        if "free" in site or (site["type"] == "deterministic" and hasattr(site["value"], "__abs__"))
    }


def unwrap(site: Site) -> tuple[Any, Any]:
    """A site's distribution without NumPyro's wrappers, and the mask over its batch, if any."""
    distribution, masks = site["fn"], []
    wrappers = (dist.MaskedDistribution, dist.ExpandedDistribution, dist.Independent)
    while isinstance(distribution, wrappers):
        if isinstance(distribution, dist.MaskedDistribution):
            masks.append((distribution._mask, len(distribution.event_shape)))
        distribution = distribution.base_dist
    if not masks:
        return distribution, None
    combined = jnp.asarray(True)
    for part, rank in masks:
        part = jnp.asarray(part, bool)
        combined &= part.reshape(part.shape + (1,) * (rank - len(distribution.event_shape)))
    return distribution, combined


def pooled_rows(site: Site) -> np.ndarray | None:
    """The row of each animal or site, if the rows have counts."""
    if site["scale"] is None:
        return None
    counts, batch = np.asarray(site["scale"]), value_batch(site)
    if np.all(counts == 1):
        return None
    if len(batch) != 1 or (counts != np.round(counts)).any():
        raise ValueError(
            f"Site `{site['name']}` has a scale that is not a whole count for each row, so there "
            "is no set of animals or sites to draw."
        )
    return np.repeat(np.arange(batch[0]), np.broadcast_to(counts, batch).astype(int))


def observing(site: Site, value: Array, rows: np.ndarray | None) -> Site:
    """The site with a simulated value, which has the `pooled_rows` one by one."""
    if rows is None:
        return {**site, "value": value}
    distribution, mask = unwrap(site)
    if hasattr(distribution, "_take"):
        kept = True if mask is None else jnp.broadcast_to(mask, rows[-1] + 1)[rows]
        return {**site, "fn": distribution._take(rows).mask(kept), "value": value, "scale": None}
    # Any other distribution meets each row's first animal, then its second, and so on.
    turn = np.arange(len(rows)) - np.searchsorted(rows, rows)
    table = jnp.broadcast_to(site["value"], (turn.max() + 1, *np.shape(site["value"])))
    table = table.astype(value.dtype).at[turn, rows].set(value)
    return {**site, "value": table, "scale": np.arange(len(table))[:, None] < np.bincount(rows)}


def value_batch(site: Site) -> tuple[int, ...]:
    """The shape of a site's value, less that of one event."""
    shape = np.shape(site["value"])
    return shape[: max(len(shape) - len(site["fn"].event_shape), 0)]


def log_terms(site: Site) -> Array:
    """A site's log probabilities, each times its scale."""
    value = site["value"]
    terms = site["fn"].log_prob(value if hasattr(value, "dtype") else jnp.asarray(value))
    return terms if site["scale"] is None else terms * jnp.asarray(site["scale"])


def unconstrained_log_terms(site: Site) -> Array:
    """The log density of a parameter's coordinates, for each of its independent values."""
    base = unwrap(site)[0]
    change = dist.biject_to(base.support).log_abs_det_jacobian(site["free"], site["value"])
    return base.log_prob(site["value"]) + change


def log_likelihood(trace: Trace) -> Array:
    return sum((log_terms(site).sum() for site in observed(trace)), jnp.zeros(()))


def log_prior(trace: Trace) -> Array:
    sites = (site for site in trace.values() if site["type"] == "sample")
    return sum((log_terms(s).sum() for s in sites if not s["is_observed"]), jnp.zeros(()))


def log_jacobian(trace: Trace) -> Array:
    """The log determinant of the map from unconstrained coordinates to the parameters."""
    total = jnp.zeros(())
    for site in parameters(trace):
        if "log_jacobian" in site:  # From inside a scan or a cond, where the transform was made.
            total += site["log_jacobian"].sum()
        else:
            total += site["transform"].log_abs_det_jacobian(site["free"], site["value"]).sum()
    return total


def objective(trace: Trace, target: Target, random: Collection[str] = ()) -> Array:
    """The negative log density that a fitter works on.

    For any target, it is a density over the coordinates of the `random` sites. Those of a Markov
    field count as independent unless they are sampled, since Laplace's method adds their links.
    """
    if target != "posterior":
        trace = {name: _unlinked(site) if name in random else site for name, site in trace.items()}
    effects = {name: site for name, site in trace.items() if name in random}
    total = log_likelihood(trace)
    if effects or target != "likelihood":
        total += log_prior(effects if target == "likelihood" else trace)
    if effects or target == "posterior":
        total += log_jacobian(trace if target == "posterior" else effects)
    return -total


def _unlinked(site: Site) -> Site:
    return site | {"fn": site["fn"].unlinked()} if hasattr(site["fn"], "unlinked") else site


def transform_of(site: Site) -> Transform:
    """The map from unconstrained values onto a parameter's support."""
    if site["support"].is_discrete:
        raise ValueError(
            f"`{site['name']}` is discrete and has no data. The fitters need continuous "
            "parameters: pass its data as obs=, or sum it out, as ecojax's distributions do."
        )
    return dist.biject_to(site["support"])
