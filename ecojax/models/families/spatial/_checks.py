"""Whether a mask suits the fitted detection function, and whether the records show its scale.

The limits are where the bias of density reaches about 2% in `python -m bench masks`. It all runs
in NumPy, since every fit asks.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

import numpy as np

from ecojax.data._records import amount
from ecojax.data._values import brief
from ecojax.data.spatial._mask import Mask, nearest
from ecojax.models._model import ReadyModel
from ecojax.models.families.spatial._base import Detection, DetectorFamily

Verdicts = list[tuple[str, str]]

#: The bias of density that is a problem, and that which the advice aims at.
MOST_BIAS, _AIM = 0.02, 0.004
#: The widest spacing of a mask, in units of sigma. The hazard rate has a sharper edge.
COARSEST = {"half_normal": 1.2, "exponential": 1.2, "hazard_rate": 0.7}
# The plane is summed in rings, each twice as wide as the last, from this many times sigma.
_FIRST_RING, _RINGS, _STEPS = 4, 10, 8
# No buffer of more than this many times sigma is advised.
_WIDEST = 40
# Of a session's kinds of animal, this many stand for all.
_KINDS = 4
_ENTRIES = 2**20


def recaptures(model: ReadyModel, values: Mapping[str, np.ndarray]) -> Verdicts:
    """Sigma is told by the distances between an animal's detections."""
    if not model._predictors["sigma"].columns:
        return []
    if count := _num_moved(model):
        return [("passed", f"Sigma rests on {amount(count, 'animal')} detected at several places.")]
    text = (
        "No animal was detected at more than one place, so these records cannot show how far "
        "animals range: neither sigma nor density can be estimated, and the figures for them mean "
        "nothing. Hold sigma at a value from elsewhere, as in fixed={'sigma': 50}, or add data "
        "from detectors that are closer together."
    )
    return [("problem", text)]


def _num_moved(model: ReadyModel) -> int:
    place = np.unique(model.data._xy, axis=0, return_inverse=True)[1].ravel()
    found = (model._y > 0).any(1)
    return int((np.where(found, place, -1).max(1) > np.where(found, place, np.inf).min(1)).sum())


class _Reach(NamedTuple):
    """Cells over the whole plane from which animals are detected in one session."""

    #: To the nearest detector.
    distance: np.ndarray
    #: The cell's area times the chance of any detection.
    weight: np.ndarray
    in_mask: np.ndarray

    def beyond(self, distance: float) -> float:
        """The bias of density from leaving out the cells off the mask that are farther."""
        missed = self.weight[~self.in_mask & (self.distance > distance)].sum()
        return float(missed / max(self.weight[self.in_mask].sum(), 1e-300))

    @property
    def enough(self) -> float:
        """The buffer that would leave out next to nothing."""
        order = np.argsort(self.distance)
        shares = self.weight[order].cumsum() / self.weight.sum()
        return float(self.distance[order][shares.searchsorted(1 - _AIM)])


def mask(model: ReadyModel, values: Mapping[str, np.ndarray]) -> Verdicts:
    """Its buffer and its spacing, in the session where each is worst."""
    family = cast(DetectorFamily, model._family)
    if model._predictors["sigma"].columns and not _num_moved(model):
        return []
    with np.errstate(all="ignore"):
        links = model._links(values, model._rows(model._y, unknowns=False), model._tables(), np)
    reaches, sigmas, known = {}, {}, dict[tuple[bytes, ...], _Reach]()
    for session, kinds in _typical(model, links):
        sigmas[session] = [float(np.exp(_log_sigma(one))) for _, one in kinds]
        if not 1e-30 < min(sigmas[session]) <= max(sigmas[session]) < 1e30:
            return []
        parts = (family.mask_set.of_session[session], *(a for w, one in kinds for a in (w, *one)))
        key = tuple(np.asarray(part).tobytes() for part in parts)
        known[key] = known.get(key) or _reach(family, session, kinds, max(sigmas[session]))
        reaches[session] = known[key]
    if not all(reach.weight.sum() > 0 for reach in reaches.values()):
        return []
    return [_buffer(family, reaches, sigmas), _spacing(family, sigmas)]


def _typical(
    model: ReadyModel, links: Mapping[str, np.ndarray]
) -> Iterator[tuple[int, list[tuple[float, Detection]]]]:
    """For each session, some kinds of animal that were never caught: their shares and detection."""
    family = cast(DetectorFamily, model._family)
    every, shares = family.detection_of(links), family.shares_of(links)
    sessions = np.arange(len(every)) if family.full else family.data._session
    used = np.ones(len(every), bool) if family.full else ~np.isnan(model._y).all((1, 2))
    for session in np.unique(sessions[used]):
        own = [every[row] for row in np.flatnonzero((sessions == session) & used)]
        order = np.argsort([_log_sigma(one) for one in own])
        chosen = dict[bytes, tuple[float, Detection]]()
        for row in order[((np.arange(_KINDS) + 0.5) / _KINDS * len(own)).astype(int)]:
            for code, share in enumerate(shares[session]):
                cells = _pooled(Detection(*(part[:, code, 0] for part in own[row])))
                key = np.array(cells).tobytes()
                chosen[key] = chosen.get(key, (0.0,))[0] + share / _KINDS, cells
        # A class that is all but empty may have any sigma.
        yield int(session), [one for one in chosen.values() if one[0] > 0.01]


def _pooled(cells: Detection) -> Detection:
    """With one occasion for all that have the same links."""
    links = np.nan_to_num(np.stack(cells[:3], 1))
    groups = dict[bytes, list[int]]()
    for occasion in np.flatnonzero(cells.effort.any(1)).tolist():
        groups.setdefault(links[occasion].tobytes(), []).append(occasion)
    level, sigma, shape = links[[own[0] for own in groups.values()]].swapaxes(0, 1)
    effort = np.array([cells.effort[own].sum(0) for own in groups.values()])
    return Detection(level, sigma, shape, effort)


def _log_sigma(cells: Detection) -> float:
    return float(np.average(np.where(cells.effort > 0, cells.sigma, 0), weights=cells.effort))


def _reach(
    family: DetectorFamily, session: int, kinds: list[tuple[float, Detection]], sigma: float
) -> _Reach:
    """Each ring around the detectors has a grid of its own, until one adds next to nothing."""
    from scipy.spatial import KDTree  # It is slow to import.
    from scipy.spatial.distance import cdist

    every = family.data._xy
    detectors, span = every[family.data._layouts[session]], np.arange(-_STEPS - 1, _STEPS + 2)
    around, inner, total, rings = (span[:, None] + 1j * span).ravel(), -1.0, 0.0, []
    for outer in _FIRST_RING * sigma * 2.0 ** np.arange(_RINGS):
        step = outer / _STEPS
        near = np.unique(np.floor((detectors - detectors[0]) / step) @ [1, 1j])
        cells = np.unique(near[:, None] + around)
        points = detectors[0] + step * (np.c_[cells.real, cells.imag] + (0.382, 0.618))
        distance = nearest(points, detectors)
        points, distance = (a[(distance > inner) & (distance <= outer)] for a in (points, distance))
        weight = np.zeros(len(points))
        for rows in np.array_split(
            np.arange(len(points)), len(points) * len(every) // _ENTRIES + 1
        ):
            away = cdist(points[rows], every)
            for share, own in kinds:
                hazards = (family.hazard(away, Detection(*one)) for one in zip(*own, strict=True))
                weight[rows] -= share * step**2 * np.expm1(-sum(h.sum(1) for h in hazards))
        rings.append((points, distance, weight))
        inner, total = outer, total + weight.sum()
        if not weight.sum() > _AIM / 4 * total:
            break
    points, distance, weight = map(np.concatenate, zip(*rings, strict=True))
    if family.mask_set.buffer is not None:
        return _Reach(distance, weight, distance <= family.mask_set.buffer)
    habitat = family.masks[session]
    # Where points are not on a grid, their cells leave gaps.
    side = habitat.spacing * (0.501 if _edge(habitat).mean() < 0.95 else 1.5)
    away = KDTree(habitat.points).query(points, p=np.inf, distance_upper_bound=side)[0]
    return _Reach(distance, weight, np.isfinite(away))


def _edge(habitat: Mask) -> np.ndarray:
    """Whether each point lacks one of its four neighbours on the grid."""
    steps = (habitat.points - habitat.points[0]) / habitat.spacing
    if np.abs(steps - steps.round()).max() > 0.2:
        return np.ones(len(steps), bool)
    cells = steps.round() @ [1, 1j]
    known = np.sort(cells)
    wanted = cells[:, None] + [1, -1, 1j, -1j]
    return np.asarray((known[known.searchsorted(wanted) % len(known)] != wanted).any(1))


def _buffer(
    family: DetectorFamily, reaches: Mapping[int, _Reach], sigmas: Mapping[int, list[float]]
) -> tuple[str, str]:
    unit, buffer = family.data.units, family.mask_set.buffer
    session = max(reaches, key=lambda one: reaches[one].beyond(0))
    reach, sigma = reaches[session], max(sigmas[session])
    bias, enough = reach.beyond(0), max(one.enough for one in reaches.values())
    fitted = f"the fitted detection function (sigma = {_length(sigma)} {unit})"
    subject = "The mask" if buffer is None else f"The buffer of {buffer:g} {unit}"
    if bias <= MOST_BIAS:
        text = f"{subject} is wide enough for {fitted}: a wider one would lower density by"
        return "passed", f"{text} less than {max(np.ceil(100 * bias), 1):.0f}%."
    size = f"about {bias:.0%} too high" if bias < 0.5 else "far too high"
    size += _in_sessions(family, [s for s, one in reaches.items() if one.beyond(0) > MOST_BIAS])
    wider = _rounded(max(1.1 * enough, _FIRST_RING * sigma), np.ceil)
    advice = f"Fit again with buffer={wider:g}"
    if buffer is None:
        advice = f"Fit again with a mask that reaches {wider:g} {unit} from the detectors"
    if enough > _WIDEST * sigma:
        advice = (
            "The function's tail is so long that density depends on where the mask ends, however "
            "wide it is. Use detection_function='half_normal' or 'exponential'"
        )
    if buffer is not None:
        return "problem", (
            f"{subject} is too small for {fitted}: animals from beyond it could be detected, so "
            f"density is {size}. {advice}."
        )
    habitat, detectors = family.masks[session], family.data._xy[family.data._layouts[session]]
    edge = _edge(habitat)
    away = nearest(habitat.points[edge], detectors)
    usual = float(np.median(away) if edge.mean() < 0.95 else away.max())
    if reach.beyond(usual) > MOST_BIAS:
        return "problem", (
            f"The mask's buffer around the detectors, about {_length(usual)} {unit}, is too small "
            f"for {fitted}, unless the habitat really ends there, as on an island. If animals live "
            f"beyond it, density is {size}. {advice}."
        )
    return "note", (
        f"In places the mask's buffer around the detectors is too small for {fitted}. That is "
        "right if the habitat ends there, as at a shore or a fence. If animals live in the places "
        f"that the mask leaves out, density is {size}."
    )


def _spacing(family: DetectorFamily, sigmas: Mapping[int, list[float]]) -> tuple[str, str]:
    unit, most = family.data.units, COARSEST[family.detection_function]
    ratios = {s: family.masks[s].spacing / min(own) for s, own in sigmas.items()}
    session = max(ratios, key=ratios.__getitem__)
    spacing, sigma = family.masks[session].spacing, min(sigmas[session])
    facts = (
        f"its spacing of {_length(spacing)} {unit} is {ratios[session]:.2g} times the fitted sigma "
        f"({_length(sigma)} {unit})"
    )
    if ratios[session] <= most:
        return "passed", f"The mask is fine enough: {facts}."
    finer = _rounded(most / 2 * min(min(own) for own in sigmas.values()), np.floor)
    advice = f"spacing={finer:g}"
    if family.mask_set.buffer is None:
        advice = f"a mask whose points are {finer:g} {unit} apart"
    where = _in_sessions(family, [s for s, ratio in ratios.items() if ratio > most])
    return "problem", (
        f"The mask is too coarse{where}: {facts}. Beyond {most:g} times, density and sigma may be "
        f"off by 2% or far more, and depend on where the points fall. Fit again with {advice}."
    )


def _in_sessions(family: DetectorFamily, places: list[int]) -> str:
    labels = [family.data.sessions[place] for place in places]
    if len(labels) == len(family.seen):
        return ""
    return f" in session{'s' * (len(labels) > 1)} {brief(labels, 6)}"


def _rounded(length: float, toward: np.ufunc) -> float:
    """To two figures."""
    step = 10 ** (np.floor(np.log10(length)) - 1)
    return float(f"{toward(length / step) * step:.2g}")


def _length(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"
