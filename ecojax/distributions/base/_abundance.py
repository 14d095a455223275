"""Records that show a hidden number only through a small chance of detecting each.

Their likelihood may rise without end as the number grows and the chance shrinks. A distribution
of this kind registers with `thinning`, and the fitters then name that fault.
"""

from functools import singledispatch
from typing import Any, NamedTuple

from ecojax.distributions._nmixture import NMixture


class Thinning(NamedTuple):
    """Each array has a value for every record."""

    #: The logs of the mean number, and of the chance of detection averaged over the visits.
    size: Any
    chance: Any
    #: Whether anything was detected, and whether there was more than one visit.
    seen: Any
    repeated: Any
    #: Whether a bound on the number is near enough to stop it from growing.
    capped: Any
    #: Whether there is a bound at all, near or not.
    bounded: bool
    #: What users call the number and the chance, and what they can do.
    names: tuple[str, str]
    advice: str


@singledispatch
def thinning(distribution: Any, y: Any, xp: Any) -> Thinning | None:
    """Worked out with `xp`, which is NumPy or `jax.numpy`. None for other distributions."""
    return None


@thinning.register
def _(distribution: NMixture, y: Any, xp: Any) -> Thinning:
    given = {name: xp.asarray(value) for name, value in distribution._arrays.items()}
    y, logits = xp.asarray(y), distribution._logits
    counted = ~xp.isnan(y) & xp.asarray(given.get("surveyed", True), bool)
    chances = xp.exp(-xp.logaddexp(0, -given["detection"])) if logits else given["detection"]
    chance = xp.log(xp.where(counted, chances, 0).sum(-1) / counted.sum(-1))
    size = given["abundance"] if logits else xp.log(given["abundance"])
    capped = False
    if distribution.bounds is not None:
        mean, spread = xp.exp(size), given.get("dispersion")
        spread = 0 if spread is None else xp.exp(spread) if logits else spread
        capped = mean + 8 * xp.sqrt(mean + spread * mean**2) > distribution.bounds[1]
    seen, repeated = (counted & (y > 0)).any(-1), counted.sum(-1) > 1
    advice = (
        "Counts at one site are no more alike than chance and the model make them, so they say "
        "nothing of detection. Report that product as an index of abundance, as a regression of "
        "the counts would. Or try another mixture, covariates for what changes between visits, "
        "more visits, or a detection that is fixed or given a prior from other data. A bound on "
        "abundance would only hide this"
    )
    arrays = size, chance, seen, repeated, capped
    bounded, names = distribution.bounds is not None, ("abundance", "detection")
    return Thinning(*xp.broadcast_arrays(*arrays), bounded, names, advice)  # type: ignore[call-arg]
