"""The kernels of spatial capture-recapture: each turns its arguments into `Animals`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ecojax.kernels._kernel import Kernel, any_in_row
from ecojax.kernels._shapes import OCCASION, Axis, Parameter, Signature
from ecojax.kernels._study import Study, numeric
from ecojax.kernels._types import Key, Masks, Times, Values
from ecojax.kernels.spatial._animals import Animals, draw_index
from ecojax.kernels.spatial._hazards import (
    DETECTION_FUNCTIONS,
    DETECTOR_TYPES,
    Form,
    check_choice,
)
from ecojax.kernels.spatial._mask_sums import Layout, Profiles

_DETECTOR, _POINT = Axis("detector", "detectors"), Axis("point", "points")
_PROFILE, _SESSION = Axis("profile", "profiles"), Axis("session", "sessions")
_CLASS = Axis("class", "classes")
_EACH_DETECTOR, _EACH_POINT = (one._replace(may_be_constant=False) for one in (_DETECTOR, _POINT))
_XY = Axis("coordinate", "coordinates", may_be_constant=False)
_CURVE = ("detection", "hazard", "sigma", "shape", "recapture", "recapture_hazard")
#: By name, arrays whose first axis is the rows, or 1.
_ByRow = dict[str, Array]


class SpatialKernel(Kernel):
    """Records over occasions and detectors, whose hidden state is the point of the animal's centre.

    Its methods take the static `settings` that `animals` needs.
    """

    #: The arguments that `animals` reads from the first row alone.
    _tables: tuple[str, ...] = (*_CURVE, "effort", "detectors", "points")

    @abstractmethod
    def animals(self, arrays: _ByRow, logits: bool, **settings: Any) -> Animals:
        """For rows that share their `_tables`."""

    def _each(
        self, study: Study, method: Callable[..., Any], key: Key | None, **settings: Any
    ) -> Any:
        """Apply a `method` of `Animals`, row by row if the rows have hazards of their own."""
        rank, count = len(study.batch), math.prod(study.batch)

        def by_row(array: Array, *, each: bool = False) -> Array:
            own = array.shape[: array.ndim - rank]
            if each or array.size > math.prod(own):
                array = jnp.broadcast_to(array, own + study.batch)
            array = jnp.moveaxis(array.reshape(*own, -1), -1, 0)
            return array.astype(study.dtype) if array.dtype.kind == "f" else array

        arrays = {k: by_row(v) for k, v in (study.parameters | study.design).items()}
        for name in ("y", "counted", "surveyed"):
            cells = getattr(study, name)
            cells = jnp.broadcast_to(cells, study.y.shape[:2] + cells.shape[2:])
            arrays[name] = by_row(cells, each=True)

        def run(arrays: _ByRow, key: Key | None) -> Any:
            animals = self.animals(arrays, study.logits, **settings)
            return method(animals) if key is None else method(animals, key)

        def one(own: tuple[_ByRow, Key | None]) -> Any:
            found = run(arrays | {name: row[None] for name, row in own[0].items()}, own[1])
            return jax.tree.map(lambda array: array[0], found)

        if any(len(arrays.get(k, ())) > 1 for k in self._tables):
            varying = {name: array for name, array in arrays.items() if len(array) > 1}
            keys = None if key is None else jax.random.split(key, count)
            found = lax.map(jax.checkpoint(one), (varying, keys))
        else:
            found = run(arrays, key)
        return jax.tree.map(
            lambda array: jnp.moveaxis(array, 0, -1).reshape(array.shape[1:] + study.batch), found
        )

    def largest_code(self, shapes: Mapping[str, Any]) -> float:
        return jnp.inf

    def log_likelihood(self, study: Study, **settings: Any) -> Array:
        return self._each(study, Animals.log_prob, None, **settings)

    def log_prob(self, study: Study, **settings: Any) -> Array:
        value = self.log_likelihood(study, **settings)
        value = jnp.where(self.impossible_rows(study), -jnp.inf, value)
        return jnp.where(self.invalid_rows(study), jnp.nan, value)

    def expected_animals(self, study: Study, **settings: Any) -> Array:
        value = self._each(study, Animals.expected_animals, None, **settings)
        return jnp.where(self.invalid_rows(study), jnp.nan, value)

    def expected_counts(self, study: Study, **settings: Any) -> Array:
        value = self._each(study, Animals.expected_counts, None, **settings)
        return jnp.where(self.invalid_rows(study), jnp.nan, value)

    def count_tails(self, study: Study, **settings: Any) -> tuple[Array, Array, Array]:
        return self._each(study, Animals.count_tails, None, **settings)

    def _posterior(self, study: Study, summed: int, **settings: Any) -> Array:
        probs = self._each(study, lambda own: own.posterior().sum(summed), None, **settings)
        return jnp.where(self.unusable_rows(study), jnp.nan, probs)

    def state_probs(self, study: Study, **settings: Any) -> Array:
        return self._posterior(study, 1, **settings)

    def class_probs(self, study: Study, **settings: Any) -> Array:
        return self._posterior(study, 2, **settings)

    def most_likely_states(self, study: Study, **settings: Any) -> Array:
        probs = self.state_probs(study, **settings)
        return jnp.where(jnp.isnan(probs[0]), -1, probs.argmax(0))

    def sample_states(self, key: Key, study: Study, **settings: Any) -> Array:
        probs = self.state_probs(study, **settings)
        return jnp.where(jnp.isnan(probs[0]), -1, draw_index(key, jnp.moveaxis(probs, 0, -1)))

    def sample_with_states(self, key: Key, study: Study, **settings: Any) -> tuple[Array, Array]:
        y, centres = self._each(study, Animals.sample, key, **settings)
        valid = ~self.invalid_rows(study)
        return jnp.where(self._open(study) & valid, y, jnp.nan), jnp.where(valid, centres, -1)

    def _open(self, study: Study) -> Array:
        """The cells in which a simulated record has a value."""
        return study.surveyed


class CellKernel(SpatialKernel):
    """That of `ej.SCR`, whose parameters have a value for each occasion and detector."""

    _cells = (OCCASION, _DETECTOR)
    signature = Signature(
        "SCR",
        unit="animal",
        record=_cells,
        parameters={
            "sigma": Parameter("positive", _cells, needs_both_axes=True),
            "detection": Parameter("probability", _cells, True, optional=True),
            "hazard": Parameter("nonnegative", _cells, True, optional=True),
            "shape": Parameter("positive", _cells, True, optional=True),
            "recapture": Parameter("probability", _cells, True, optional=True),
            "recapture_hazard": Parameter("nonnegative", _cells, True, optional=True),
            "density": Parameter("nonnegative", (_POINT,), optional=True),
        },
        design=("surveyed", "detectors", "points", "area", "effort"),
        design_axes={
            "detectors": (_EACH_DETECTOR, _XY),
            "points": (_EACH_POINT, _XY),
            "area": (_POINT,),
            "effort": _cells,
        },
    )

    def __call__(
        self,
        method: str,
        y: Values | None,
        parameters: tuple[Values | None, ...],
        design: Mapping[str, Any],
        **settings: Any,
    ) -> Any:
        """`detector_type` and `detection_function` may be in `design`."""
        design = dict(zip(self.signature.parameters, parameters, strict=False)) | dict(design)
        for name in ("detector_type", "detection_function"):
            if name in design:
                settings[name] = design.pop(name)
        settings.setdefault("detection_function", "half_normal")
        check_arguments(design, settings.get("detector_type"), settings["detection_function"])
        if y is not None and design.get("surveyed") is None:
            design["surveyed"] = ~jnp.isnan(numeric(self.signature, "y", y))
        places = [numeric(self.signature, name, design[name]) for name in ("detectors", "points")]
        if all(isinstance(one, np.ndarray) for one in places):
            # Map coordinates have more digits than float32 keeps.
            origin = np.reshape(places[0], (-1, 2))[0]
            design["detectors"], design["points"] = (one - origin for one in places)
        return super().__call__(method, y, (), design, **settings)

    def relevant_cells(self, study: Study, end: Times) -> Masks:
        cells = study.surveyed
        if "effort" in study.design:
            cells = cells & (study.design["effort"] != 0)
        return dict.fromkeys(self.signature.parameters, cells) | {"density": cells.any((0, 1))}

    def invalid_rows(self, study: Study) -> Array:
        bad, design = super().invalid_rows(study), study.design
        for name in design.keys() & {"detectors", "points"}:
            bad |= any_in_row(study, ~jnp.isfinite(design[name]))
        for name in design.keys() & {"area", "effort"}:
            wrong = ~jnp.isfinite(design[name]) | (design[name] < 0)
            bad |= any_in_row(study, wrong & study.surveyed if name == "effort" else wrong)
        return bad

    def animals(self, arrays: _ByRow, logits: bool, **settings: Any) -> Animals:
        y, form = arrays["y"], Form(**settings, is_chance="detection" in arrays)
        links = {
            name: _link(arrays[name][0], name in ("detection", "recapture"), logits)
            for name in _CURVE
            if name in arrays
        }
        effort = arrays.get("effort", jnp.ones((1, 1, 1)))[0].astype(y.dtype)
        effort = jnp.where(jnp.isfinite(effort) & (effort > 0), effort, 0)
        size = max(map(len, (effort, *links.values())))
        names = ("detection", "recapture") if form.is_chance else ("hazard", "recapture_hazard")
        levels = [links[name] for name in names if name in links]

        def stacked(*tables: Array) -> Array:
            """The profiles of each occasion before the first detection, and then those after."""
            shape = size, max(table.shape[1] for table in tables)
            parts = (tables * 2)[: len(levels)]
            return jnp.concatenate([jnp.broadcast_to(table, shape) for table in parts])

        shape = stacked(links["shape"]) if "shape" in links else None
        tables = (stacked(*levels), stacked(links["sigma"]), shape), stacked(effort)
        after = size * (len(levels) - 1) * jnp.arange(2)
        profile = (jnp.arange(y.shape[1]) % size)[:, None, None] + after
        log_animals = jnp.zeros((1, 1), y.dtype)
        if "density" in arrays:
            log_animals += _link(arrays["density"], False, logits)
        if "area" in arrays:
            log_animals += _link(arrays["area"].astype(y.dtype), False, False)
        detectors, points = (arrays[name].astype(y.dtype) for name in ("detectors", "points"))
        return Animals(
            form,
            Profiles(*tables, jnp.zeros(len(tables[1]), int)),
            Layout(detectors[0], points, log_animals),
            y,
            arrays["counted"],
            jnp.broadcast_to(profile, (len(y), *profile.shape)),
            usage=arrays["surveyed"].astype(y.dtype),
            surface=None,
            log_shares=jnp.zeros((1, 1), y.dtype),
            known=jnp.full(len(y), -1),
        )


class ProfileKernel(SpatialKernel):
    """That of the ready model, whose rows pick their parameters from tables that they all share.

    The parameters are links. The design is that of `SpatialFamily.design`.
    """

    _tables = (*SpatialKernel._tables, "density", "membership", "area")
    _cells = (_PROFILE, _DETECTOR)
    signature = Signature(
        "SCR",
        unit="animal",
        record=(OCCASION, _DETECTOR),
        parameters={
            "sigma": Parameter("positive", _cells),
            "detection": Parameter("probability", _cells, optional=True),
            "hazard": Parameter("nonnegative", _cells, optional=True),
            "shape": Parameter("positive", _cells, optional=True),
            "density": Parameter("nonnegative", (_SESSION, _POINT), optional=True),
            "membership": Parameter("simplex", (_SESSION, _CLASS), optional=True),
        },
        design=(
            *("surveyed", "detectors", "points", "area", "effort"),
            *("session", "known", "profile", "constant"),
        ),
        design_axes={
            "detectors": (_EACH_DETECTOR, _XY),
            "points": (_SESSION, _EACH_POINT, _XY),
            "area": (_SESSION, _POINT),
            "effort": (_SESSION, OCCASION, _DETECTOR),
            "profile": (OCCASION, _CLASS, Axis("past", "pasts")),
        },
    )

    def relevant_cells(self, study: Study, end: Times) -> Masks:
        """Only the design tells which profiles a row has, so `invalid_rows` looks at the curve."""
        live = study.counted.any((0, 1))
        return dict.fromkeys(_CURVE, live & False) | {"density": live, "membership": live}

    def invalid_rows(self, study: Study) -> Array:
        bad, profile = super().invalid_rows(study), study.design["profile"]
        for name in sorted(study.invalid.keys() & set(_CURVE)):
            table = study.invalid[name]
            own = jnp.take_along_axis(
                table[None, None, None], (profile % len(table))[:, :, :, None, None], 3
            )
            used = (profile >= 0)[:, :, :, None] & (self._open(study) & study.counted)[
                :, None, None
            ]
            bad |= any_in_row(study, own[:, :, :, 0] & used)
        return bad

    def log_likelihood(self, study: Study, **settings: Any) -> Array:
        constant = study.design.get("constant", jnp.zeros(())).astype(study.dtype)
        value = super().log_likelihood(study, **settings) + constant * study.counted.any((0, 1))
        # Without usage, an occasion cannot count at only some of the detectors that worked.
        gaps = self._open(study) & ~study.counted & study.counted.any(1, keepdims=True)
        return value if settings["by_usage"] else jnp.where(gaps.any((0, 1)), jnp.nan, value)

    def _open(self, study: Study) -> Array:
        session = study.design["session"][None, None, None]
        return study.surveyed & jnp.take_along_axis(study.design["effort"] > 0, session, 0)[0]

    def animals(self, arrays: Mapping[str, Array], logits: bool = True, **settings: Any) -> Animals:
        """Without records, the rows have none. The `settings` are those of `Form`, and two more.

        With `by_usage`, effort stays out of the profiles as far as it can: all of it for counts,
        and otherwise which detectors are off. `num_profiles` is what constant links do not show.
        """
        level = "detection" if "detection" in arrays else "hazard"
        form = Form(settings["detector_type"], settings["detection_function"], level == "detection")
        links = tuple(arrays[k][0] if k in arrays else None for k in (level, "sigma", "shape"))
        size, dtype = settings["num_profiles"], arrays["sigma"].dtype
        links = jax.tree.map(lambda link: jnp.broadcast_to(link, (size, link.shape[1])), links)
        effort, points = arrays["effort"][0].astype(dtype), arrays["points"][0].astype(dtype)
        rows = max(
            len(arrays[name]) for name in ("session", "known", "profile", "y") if name in arrays
        )
        session, known, profile = (
            jnp.broadcast_to(arrays[name], (rows, *arrays[name].shape[1:])).astype(jnp.int32)
            for name in ("session", "known", "profile")
        )
        usage = None
        if settings["by_usage"]:
            usage, effort = split_effort(jnp, effort, form.detector_type)
            usage = usage[session]
        # Any cell that has a profile shows its session and its occasion.
        cells = jnp.where(profile < 0, size, profile).ravel()
        example = jnp.zeros(size, int).at[cells].set(jnp.arange(len(cells)), mode="drop")
        row, occasion = jnp.divmod(example // profile[0, 0].size, profile.shape[1])
        log_animals = _link(arrays["area"][0].astype(dtype), False, False)
        if "density" in arrays:
            log_animals = log_animals + arrays["density"][0]
        log_shares = jnp.zeros((1, 1), dtype)
        if "membership" in arrays:
            log_shares = jax.nn.log_softmax(arrays["membership"][0])
            log_shares = log_shares[session] if len(log_shares) > 1 else log_shares
        y = arrays["y"] if "y" in arrays else jnp.zeros((rows, *effort.shape[1:]), dtype)
        return Animals(
            form,
            Profiles(links, effort[session[row], occasion], session[row] * (len(points) > 1)),
            Layout(arrays["detectors"][0].astype(dtype), points, log_animals),
            y,
            arrays["counted"] if "counted" in arrays else jnp.zeros(y.shape, bool),
            profile,
            usage,
            session,
            log_shares,
            known,
        )


def split_effort(xp: Any, effort: Any, detector_type: str) -> tuple[Any, Any]:
    """Effort by session, occasion and detector as a product: usage, and the profiles' part."""
    if detector_type == "count":
        return effort, xp.ones_like(effort)
    usage = (effort > 0).astype(effort.dtype)
    return usage, xp.where(effort > 0, effort, effort.max((0, 1)))


def _link(value: Array, is_chance: bool, logits: bool) -> Array:
    """The logit of a chance or the log of anything else, with finite derivatives at the edges."""
    if logits:
        return value

    def log(value: Array) -> Array:
        return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)

    return log(value) - log(1 - value) if is_chance else log(value)


def check_arguments(given: Mapping[str, Any], detector_type: object, function: object) -> None:
    """Refuse a call of `ej.SCR` or its kernel whose arguments do not make one model."""
    check_choice("detector_type", detector_type, DETECTOR_TYPES)
    check_choice("detection_function", function, DETECTION_FUNCTIONS)
    has = {name for name, value in given.items() if value is not None}
    if len(has & {"detection", "hazard"}) != 1:
        raise ValueError("SCR: give one of `detection` (g0, a chance) and `hazard` (lambda0).")
    for after, level in (("recapture", "detection"), ("recapture_hazard", "hazard")):
        if after in has and level not in has:
            raise ValueError(f"SCR: `{after}` goes with `{level}`, which was not given.")
    if ("shape" in has) != (function == "hazard_rate"):
        raise ValueError("SCR: `shape` goes with detection_function='hazard_rate', which needs it.")
    for name in ("detectors", "points"):
        shape = np.shape(numeric(CellKernel.signature, name, given[name])) if name in has else ()
        if len(shape) < 2 or shape[-1] != 2:
            found = f"has shape {shape}" if name in has else "is missing"
            raise ValueError(f"SCR: `{name}` {found}, but needs x and y, shaped ({name}, 2).")
