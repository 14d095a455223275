"""The likelihood, the centres and the simulation of some animals that share their profiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln
from jax.scipy.stats import poisson

from ecojax.kernels._precision import full_precision
from ecojax.kernels.spatial._hazards import LOG_ZERO, Form
from ecojax.kernels.spatial._mask_sums import (
    Block,
    Exposure,
    Layout,
    Profiles,
    detected,
    hazards_at,
    joined,
    log_sum,
    over_blocks,
    squared_distances,
)


@dataclass(frozen=True)
class Animals:
    """Records that are conditioned on some detection. Every array has the rows first."""

    form: Form
    profiles: Profiles
    layout: Layout
    #: (rows, occasions, detectors): the records with 0 for a gap, and the cells that are no gap.
    y: Array
    counted: Array
    #: (rows, occasions, classes, 2): the profile up to and after the first detection, or -1.
    profile: Array
    #: As in `Exposure`. Without `usage`, an occasion counts at all the detectors or at none.
    usage: Array | None
    surface: Array | None
    #: (rows or 1, classes): the log share of each class in the population.
    log_shares: Array
    #: (rows,): the class, or -1 if it is not known.
    known: Array

    @property
    def never_caught(self) -> Exposure:
        """What each row would have been exposed to, had it not been detected."""
        return Exposure(self.profile[..., 0], self.usage, self.surface)

    @cached_property
    def _seen_before(self) -> Array:
        caught = (self.y > 0).any(2)
        return caught.cumsum(1) > caught

    @cached_property
    def caught(self) -> Exposure:
        """What each row was exposed to."""
        now = jnp.where(self._seen_before[..., None], self.profile[..., 1], self.profile[..., 0])
        usage = None if self.usage is None else self.usage * self.counted
        return Exposure(jnp.where(self.counted.any(2)[..., None], now, -1), usage, self.surface)

    @property
    def _log_class(self) -> Array:
        """The log share of each class that a row may be in, and `LOG_ZERO` for the others."""
        known = self.known[:, None]
        may = (known < 0) | (known == jnp.arange(self.profile.shape[2]))
        return jnp.where(may, jnp.maximum(self.log_shares, LOG_ZERO), LOG_ZERO)

    @property
    def _impossible(self) -> Array:
        """The rows with no detection, with one where nothing was working, or with too many."""
        kind, seen = self.form.detector_type, self.y > 0
        wrong = seen & (self.profile[:, :, :1, 0] < 0)
        if self.usage is not None:
            wrong |= seen & (self.usage == 0)
        if kind != "count":
            wrong |= (self.y.sum(2, keepdims=True) if kind == "multi" else self.y) > 1
        return wrong.any((1, 2)) | ~seen.any((1, 2))

    def _sums(self) -> tuple[Array, Array]:
        """The log of the expected number with each record, and `detected` for its design."""

        def finish(block: Block) -> tuple[Array, Array]:
            assert block.joint is not None
            return log_sum(block.joint, -1), detected(block)

        parts = self.form, self.profiles, self.layout
        logs, numbers = over_blocks(
            finish, *parts, y=self.y, caught=self.caught, exposed=self.never_caught
        )
        logs = log_sum((logs + self._log_class).swapaxes(0, 1).reshape(len(self.y), -1), 1)
        if self.form.detector_type == "count":
            terms = -gammaln(self.y + 1)
            if self.usage is not None:
                terms += self.y * jnp.log(jnp.where(self.usage > 0, self.usage, 1))
            logs += terms.sum((1, 2))
        return jnp.where((logs < LOG_ZERO / 2) | self._impossible, -jnp.inf, logs), numbers.sum(0)

    def log_prob(self) -> Array:
        """The log probability of each record, given some detection. It is 0 for one of gaps."""
        logs, numbers = self._sums()
        expected = self._over_classes(numbers)
        # If even the chance of any detection nears underflow, the ratio is not known.
        lost = jnp.where(logs == -jnp.inf, -jnp.inf, jnp.nan)
        most = jnp.exp(self.layout.log_animals.max().clip(0))
        sound = expected > most * float(jnp.finfo(logs.dtype).tiny) ** 0.4
        logs = jnp.where(sound, logs - jnp.log(jnp.where(sound, expected, 1)), lost)
        return jnp.where(self.counted.any((1, 2)), logs, 0)

    def _over_classes(self, numbers: Array) -> Array:
        """The mean in the population of something by row and class."""
        return (jnp.exp(self.log_shares) * numbers).sum(1)

    def expected_animals(self) -> Array:
        """The expected number that are ever detected, under each row's design."""
        parts = self.form, self.profiles, self.layout
        numbers = over_blocks(detected, *parts, exposed=self.never_caught)
        return self._over_classes(numbers.sum(0))

    def surfaces(self, exposed: Exposure) -> tuple[Array, Array]:
        """The log number of centres, (rows, 1, points), and the hazard, (rows, classes, points)."""
        blocks = over_blocks(
            lambda block: block[1:], self.form, self.profiles, self.layout, exposed=exposed
        )
        return joined(blocks[0], self.layout), joined(blocks[1], self.layout)

    def log_joint(self, caught: Exposure | None = None) -> Array:
        """By row, class and point, the log of the expected number with the row's record."""
        parts, caught = (self.form, self.profiles, self.layout), caught or self.caught
        blocks = over_blocks(lambda block: block.joint, *parts, y=self.y, caught=caught)
        return joined(blocks, self.layout) + self._log_class[..., None]

    def posterior(self) -> Array:
        """The chance of each class and centre, or NaN for a record that cannot occur."""
        logs = self.log_joint()
        usable = (logs.max((1, 2)) > LOG_ZERO / 2) & ~self._impossible
        return jnp.where(usable[:, None, None], jax.nn.softmax(logs, (1, 2)), jnp.nan)

    @full_precision()
    def expected_counts(self, of_hazard: Callable[[Array], Array] | None = None) -> Array:
        """The mean of each cell of the records, given earlier occasions and some detection.

        Or that of another function of the cell, which is 0 at 0 and has the mean `of_hazard`.
        """
        caught, time = self.caught, jnp.arange(self.y.shape[1])[:, None]
        profiles, layout, multi = self.profiles, self.layout, self.form.detector_type == "multi"

        def on(occasion: Array) -> Array:
            past = caught._replace(profile=jnp.where(time < occasion, caught.profile, -1))
            future = jnp.where(time >= occasion, self.profile[..., 0], -1)
            weights = jax.nn.softmax(self.log_joint(past), (1, 2))
            later = -jnp.expm1(-self.surfaces(self.never_caught._replace(profile=future))[1])
            total = jnp.where(self._seen_before[:, occasion], 1, (weights * later).sum((1, 2)))
            usage = None if caught.usage is None else caught.usage[:, occasion]

            def of_profile(place: Array) -> Array:
                links, effort = jax.tree.map(lambda array: array[place, :, None], profiles[:2])
                points = layout.points[profiles.mask[place]]
                squared = squared_distances(layout.detectors[:, None], points)
                mean = hazards_at(self.form, links, effort, squared)[0]
                own = (weights * (caught.profile[:, occasion] == place)[..., None]).sum(1)
                if of_hazard is not None:
                    if usage is None:
                        return own @ of_hazard(mean).T
                    return lax.map(lambda a: of_hazard(a[1][:, None] * mean) @ a[0], (own, usage))
                if multi:
                    summed = mean.sum(0) if usage is None else usage @ mean
                    own *= jnp.where(summed > 0, -jnp.expm1(-summed) / summed, 1)
                elif self.form.detector_type == "proximity":
                    mean = -jnp.expm1(-mean)
                return own @ mean.T

            def add(place: Array, sums: Array) -> Array:
                used = (caught.profile[:, occasion] == place).any()
                return lax.cond(used, lambda: sums + of_profile(place), lambda: sums)

            sums = lax.fori_loop(0, len(profiles.effort), add, jnp.zeros_like(self.y[:, 0]))
            sums *= 1 if usage is None or of_hazard is not None else usage
            return sums / jnp.where(total > 0, total, 1)[:, None]

        return jnp.where(self.counted, lax.map(on, time[:, 0]).swapaxes(0, 1), 0)

    def count_tails(self) -> tuple[Array, Array, Array]:
        """For counts, the chances of less, of just that and of more, as in `expected_counts`."""
        some = self.expected_counts(lambda hazard: -jnp.expm1(-hazard))

        def add(count: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            number = count.astype(some.dtype)
            chance = self.expected_counts(lambda hazard: poisson.pmf(number, hazard))
            return sums[0] + chance * (self.y > number), sums[1] + chance * (self.y == number)

        none = jnp.maximum(1 - some, 0)
        start = none * (self.y > 0), none * (self.y == 0)
        below, at = lax.fori_loop(1, self.y.max().astype(int) + 1, add, start)
        return below, at, jnp.where(self.y > 0, jnp.maximum(1 - below - at, 0), some)

    def sample(self, key: Array) -> tuple[Array, Array]:
        """Records with some detection, and their centres. A row that can have none gets NaN, -1."""
        keys, rows = jax.random.split(key, 2), jnp.arange(len(self.y))
        log_animals, hazard = self.surfaces(self.never_caught)
        logs = log_animals + jnp.log(-jnp.expm1(-hazard)) + self._log_class[..., None]
        drawn = draw_index(keys[0], jax.nn.softmax(logs.reshape(len(logs), -1)))
        kind, centre = jnp.divmod(drawn, logs.shape[2])
        profile = self.profile[rows, :, kind]
        links, effort, mask = jax.tree.map(lambda array: array[profile], self.profiles)
        place = self.layout.points[mask, centre[:, None, None]]
        squared = squared_distances(self.layout.detectors, place[..., None, :])
        hazard = hazards_at(self.form, links, effort, squared)[0] * (profile >= 0)[..., None]
        if self.usage is not None:
            hazard = hazard * self.usage[:, :, None]
        y = _draw_records(keys[1], hazard[:, :, 0], hazard[:, :, 1], self.form.detector_type)
        possible = logs.max((1, 2)) > LOG_ZERO / 2
        return jnp.where(possible[:, None, None], y, jnp.nan), jnp.where(possible, centre, -1)


def draw_index(key: Array, weights: Array) -> Array:
    """A place along the last axis, in proportion to the `weights`."""
    sums = weights.cumsum(-1)
    level = (1 - jax.random.uniform(key, sums.shape[:-1], sums.dtype)) * sums[..., -1]
    # Rounding may lift a running sum across a weight of 0.
    last = weights.shape[-1] - 1 - (weights[..., ::-1] > 0).argmax(-1)
    reached = (sums >= level[..., None]) & (weights > 0)
    return jnp.where(reached.any(-1), reached.argmax(-1), last)


def _draw_records(key: Array, before: Array, after: Array, detector_type: str) -> Array:
    """From the hazards up to and after the first detection, given that there is one.

    Detections are events of a Poisson process that runs through the cells in order. The first is
    drawn given that it occurs, and the rest as they come.
    """
    keys, (rows, occasions, detectors) = jax.random.split(key, 4), before.shape
    flat, time = before.reshape(rows, -1), jnp.arange(occasions)[:, None]
    earlier = jnp.pad(flat[:, :-1], ((0, 0), (1, 0))).cumsum(1)
    first = draw_index(keys[0], jnp.exp(-earlier) * -jnp.expm1(-flat))[:, None, None]
    hazard = jnp.where(time > first // detectors, after, before)
    chance = jax.random.uniform(keys[1], before.shape, before.dtype)
    if detector_type == "multi":
        later = chance[..., :1] < -jnp.expm1(-hazard.sum(2, keepdims=True))
        caught = (time == first // detectors) | (later & (time > first // detectors))
        return caught * jax.nn.one_hot(draw_index(keys[2], hazard), detectors, dtype=before.dtype)
    cell = time * detectors + jnp.arange(detectors)
    if detector_type == "proximity":
        others = chance < -jnp.expm1(-hazard)
        return ((cell == first) | (others & (cell > first))).astype(before.dtype)
    left = jnp.maximum(hazard + jnp.log1p(chance * jnp.expm1(-hazard)), 0)
    others = jax.random.poisson(keys[3], jnp.where(cell == first, left, hazard * (cell > first)))
    return (others + (cell == first)).astype(before.dtype)
