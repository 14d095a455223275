"""The sums over a mask of spatial capture-recapture (Borchers and Efford 2008).

Given its centre, an animal's log-likelihood is minus the total hazard that it was exposed to, plus
a term for each detection. Both depend on an animal and an occasion only through a *profile*: the
parameters and the effort at every detector. So each profile's hazards are worked out once, on a
block of the mask's points at a time, and reach the animals by a product of matrices. No array has
the size of animals x occasions x detectors x points.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ecojax.kernels._precision import full_precision
from ecojax.kernels.spatial._hazards import (
    LOG_ZERO,
    Form,
    hazard_and_odds,
    log_competition,
    log_curve,
)

# The numbers in a block's largest array: on a CPU it stays in a core's own cache.
_CPU_CELLS, _OTHER_CELLS = 2**15, 2**24
# With more profiles than this, those that no row has are skipped.
_FEW = 4


class Profiles(NamedTuple):
    """The distinct ways in which the detectors work on an occasion."""

    #: The links of the level, sigma and any shape, each (profiles, detectors or 1).
    links: tuple[Array, Array, Array | None]
    #: (profiles, detectors or 1).
    effort: Array
    #: (profiles,): which of the masks each is for.
    mask: Array


class Layout(NamedTuple):
    """Where the detectors are, and where animals may have their centres."""

    #: (detectors, 2) and (masks, points, 2).
    detectors: Array
    points: Array
    #: (surfaces, points): the log of the expected number of centres, or -inf.
    log_animals: Array


class Exposure(NamedTuple):
    """When and where some rows could be detected."""

    #: (rows, occasions, classes): the profile, or -1 on an occasion that does not count.
    profile: Array
    #: (rows, occasions, detectors): what multiplies each hazard, or None for 1. Only counts may
    #: have other values than 0 and 1.
    usage: Array | None
    #: (rows,): each one's surface of `log_animals`, or None if there is one, or one for each.
    surface: Array | None


class Block(NamedTuple):
    """What a block of points holds for the rows with records, and for those without."""

    #: (rows, classes, points): the log of the expected number with just that record.
    joint: Array | None
    #: (rows, 1, points) and (rows, classes, points): the log number, and the total hazard.
    log_animals: Array | None
    hazard: Array | None


class _Given(NamedTuple):
    """All that one profile's part of a block takes, apart from the links."""

    effort: Array
    mask: Array
    detectors: Array
    points: Array
    y: Array | None
    caught: Exposure | None
    exposed: Exposure | None


_Sums = tuple[Array | None, Array | None]


@full_precision()
def over_blocks(
    finish: Callable[[Block], Any],
    form: Form,
    profiles: Profiles,
    layout: Layout,
    *,
    y: Array | None = None,
    caught: Exposure | None = None,
    exposed: Exposure | None = None,
) -> Any:
    """What `finish` makes of each block of points, stacked on a first axis.

    The records `y` have 0 for a gap, and were made under `caught`. The total hazard is that of the
    rows in `exposed`.
    """
    rows = [one.profile[:, 0].size for one in (caught, exposed) if one is not None]
    points, log_animals = _in_blocks(layout, max(len(layout.detectors), *rows))

    def block(own: tuple[Array, Array]) -> Any:
        given = _Given(profiles.effort, profiles.mask, layout.detectors, own[0], y, caught, exposed)
        logs, hazard = _over_profiles(form, profiles.links, given)
        joint = None if caught is None or logs is None else logs + _of_rows(own[1], caught)
        return finish(Block(joint, None if exposed is None else _of_rows(own[1], exposed), hazard))

    return lax.map(block, (points, log_animals))


def joined(blocks: Array, layout: Layout) -> Array:
    """The blocks of an array whose last axis is the points, as one array without the padding."""
    whole = jnp.moveaxis(blocks, 0, -2)
    return whole.reshape(*whole.shape[:-2], -1)[..., : layout.points.shape[1]]


def log_sum(logs: Array, axis: int) -> Array:
    """The log of a sum of exponentials. The logs are finite, with `LOG_ZERO` for -inf."""
    top = lax.stop_gradient(logs.max(axis, keepdims=True))
    return jnp.log(jnp.exp(logs - top).sum(axis)) + top.squeeze(axis)


def detected(block: Block) -> Array:
    """The expected number of animals that are ever detected, shaped (rows, classes)."""
    assert block.log_animals is not None and block.hazard is not None
    return (jnp.exp(block.log_animals) * -jnp.expm1(-block.hazard)).sum(-1)


def hazards_at(
    form: Form, links: tuple[Array, Array, Array | None], effort: Array, squared: Array
) -> tuple[Array, Array]:
    """`hazard_and_odds` at some `squared` distances, against which the rest broadcast."""
    return hazard_and_odds(log_curve(jnp, squared, *links, form), effort, form)


def squared_distances(first: Array, second: Array) -> Array:
    """Between the points of two arrays that broadcast, with x and y on their last axis."""
    return (first[..., 0] - second[..., 0]) ** 2 + (first[..., 1] - second[..., 1]) ** 2


def _in_blocks(layout: Layout, width: int) -> tuple[Array, Array]:
    """The points, with x and y before them, and `log_animals`, each with a first axis of blocks."""
    total = layout.points.shape[1]
    most = max((_CPU_CELLS if jax.default_backend() == "cpu" else _OTHER_CELLS) // width, 128)
    count = -(-total // most)
    size = -(-total // (8 * count)) * 8

    def cut(array: Array, fill: float) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, count * size - total)]
        array = jnp.pad(array, padding, constant_values=fill)
        return jnp.moveaxis(array.reshape(*array.shape[:-1], count, size), -2, 0)

    logs = jnp.broadcast_to(layout.log_animals, (len(layout.log_animals), total))
    return cut(layout.points.swapaxes(1, 2), 0), cut(jnp.maximum(logs, LOG_ZERO), LOG_ZERO)


def _of_rows(log_animals: Array, rows: Exposure) -> Array:
    """Each row's surface, with an axis for the classes."""
    if rows.surface is not None and len(log_animals) > 1:
        log_animals = jax.nn.one_hot(rows.surface, len(log_animals), dtype=log_animals.dtype).dot(
            log_animals
        )
    return log_animals[:, None]


@full_precision()
def _of_profile(form: Form, links: Any, place: Array, given: _Given) -> _Sums:
    """What the profile at `place`, which has these `links`, adds to the two sums of a block."""
    points, caught, exposed = given.points[given.mask[place]], given.caught, given.exposed
    squared = squared_distances(given.detectors[:, None], points.T)
    links, effort = jax.tree.map(lambda array: array[:, None], (links, given.effort[place]))
    hazard, odds = hazards_at(form, links, effort, squared)
    total, dtype = hazard.sum(0), hazard.dtype

    def total_of(rows: Exposure) -> Array:
        has = (rows.profile == place).astype(dtype)
        if rows.usage is None:
            return has.sum(1)[..., None] * total
        return _by_detector(has, rows.usage) @ hazard

    logs = None
    if caught is not None and given.y is not None:
        has, multi = (caught.profile == place).astype(dtype), form.detector_type == "multi"
        if multi and caught.usage is None:
            odds = odds + log_competition(total)
        logs = _by_detector(has, given.y) @ odds - total_of(caught)
        if multi and caught.usage is not None:
            captures = has * given.y.sum(2, keepdims=True)
            logs += (captures[..., None] * log_competition(caught.usage @ hazard)[:, :, None]).sum(
                1
            )
    return logs, None if exposed is None else total_of(exposed)


def _by_detector(has: Array, cells: Array) -> Array:
    """The sums of `cells` over the occasions that have a profile: (rows, classes, detectors)."""
    return (has[..., None] * cells[:, :, None]).sum(1)


def _zeros(given: _Given) -> _Sums:
    def zeros(rows: Exposure | None) -> Array | None:
        if rows is None:
            return None
        shape = len(rows.profile), rows.profile.shape[2], given.points.shape[-1]
        return jnp.zeros(shape, given.points.dtype)

    return zeros(given.caught), zeros(given.exposed)


def _over_profiles(form: Form, links: Any, given: _Given) -> _Sums:
    """The sum over the profiles. Derivatives compute each one's hazards again, to store none."""
    count = len(given.effort)

    @partial(jax.checkpoint, prevent_cse=False)
    def part(own: Any, place: Array) -> _Sums:
        if count <= _FEW:
            return _of_profile(form, own, place, given)
        rows = (one for one in (given.caught, given.exposed) if one is not None)
        used = jnp.stack([(one.profile == place).any() for one in rows]).any()
        return lax.cond(used, lambda: _of_profile(form, own, place, given), lambda: _zeros(given))

    def add(sums: _Sums, own: tuple[Any, Array]) -> tuple[_Sums, None]:
        return jax.tree.map(jnp.add, sums, part(*own)), None

    if count == 1:
        return part(jax.tree.map(lambda link: link[0], links), jnp.zeros((), int))
    return lax.scan(add, _zeros(given), (links, jnp.arange(count)))[0]
