"""Long intervals, over which a model takes one step where the animals took several.

Survival is raised to an interval's length. But an animal keeps the age class that it had at the
start and moves only once, so a missed year that is given as a long interval biases those.
"""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from ecojax.data._covariate import Covariate
from ecojax.data._values import brief, label
from ecojax.models._family import Family, Timeline
from ecojax.models.terms._fixed_values import fixed_at
from ecojax.models.terms._grid import Variables, distinct_values
from ecojax.models.terms._predictor import Predictor

_AGES = {"age", "Age"}
# An interval is long if it has this many usual steps or more. Dates that drift do not count.
_LONG = 1.5
# The age is tried at this many points of an interval at most.
_POINTS = 12


def long_intervals(family: Family, predictors: Mapping[str, Predictor]) -> list[str]:
    """A sentence, if a parameter's age classes or the moves between states span a long interval.

    Survival is raised to an interval's length. But an animal keeps the age class that it had at the
    start and moves only once, so a missed year that is given as a long interval biases those.
    """
    timeline, statistics = family.timeline(), family.data._statistics
    if timeline is None or not timeline.lengths.any():
        return []
    step = _usual_step(timeline)
    long = timeline.lengths >= _LONG * step
    if not long.any():
        return []
    affected = {
        name: statistics.any([_ages_change(predictor, timeline.lengths * long, step)], axis=0)
        for name, predictor in predictors.items()
        if predictor.grid.cell == "interval" and _AGES & predictor.variables.keys()
    }
    causes = [f"{name} keeps the age at its start" for name in affected if affected[name].any()]
    for name, intervals in family.single_steps(predictors).items():
        if (spanned := statistics.any([intervals & long], axis=0)).any():
            affected[f"step of {name}"] = spanned
            causes.append(f"{name} takes one step, as over a short one")
    if not causes:
        return []
    places = np.flatnonzero(np.any(list(affected.values()), 0))
    starts = brief((timeline.labels[timeline.period[place]] for place in places), 6)
    subject = "intervals" if len(places) > 1 else "interval"
    return [
        f"The {subject} after {timeline.noun} {starts} {'span' if len(places) > 1 else 'spans'} "
        f"several time steps of {step:g}. Over such an interval {', and '.join(causes)}, which "
        f"biases the estimates. {_way_out(timeline, step)}"
    ]


def _label_steps(timeline: Timeline) -> np.ndarray | None:
    """The differences of the labels, if they are numbers that are spaced as the intervals are."""
    if len(timeline.labels) < 2 or not all(isinstance(one, Real) for one in timeline.labels):
        return None
    steps = np.diff(np.array(timeline.labels, float))
    lengths = timeline.lengths[timeline.lengths > 0][: len(steps)]
    alike = len(lengths) == len(steps) and np.allclose(steps * lengths[0], lengths * steps[0])
    return steps if alike else None


def _usual_step(timeline: Timeline) -> float:
    """The shortest interval, or one year if the intervals count the years of the labels."""
    lengths, steps = timeline.lengths[timeline.lengths > 0], _label_steps(timeline)
    if steps is not None and steps[0] == lengths[0] and timeline.in_years:
        return 1.0
    return float(lengths.min())


def _way_out(timeline: Timeline, step: float) -> str:
    """Advice to insert the missed occasions, with their labels if those can be worked out."""
    noun, lengths = timeline.noun, timeline.lengths[timeline.lengths > 0]
    counts, steps = np.round(lengths / step).astype(int), _label_steps(timeline)
    missed = "[...]"
    one_column_each = len(timeline.labels) == len(timeline.period)
    if steps is not None and one_column_each and np.allclose(counts * step, lengths):
        labels = [
            label(round(start + size * k / count, 9))
            for start, size, count in zip(timeline.labels, steps, counts.tolist(), strict=False)
            for k in range(1, min(count, 100))
        ]
        missed = f"[{brief(labels, 30)}]"
    instead = " in place of `intervals`" if noun == "occasion" else ""
    return (
        f"If {noun}s were missed, insert them as not surveyed{instead}: give the reader "
        f"`unsurveyed={missed}`, or add columns of NaN to the records."
    )


def _ages_change(predictor: Predictor, lengths: np.ndarray, step: float) -> np.ndarray:
    """For each interval, whether an animal's value would change in it, if its age went on."""
    changes = np.zeros(len(lengths), bool)
    # The cells that are fixed count too, since `fixed` can pick an age.
    relevant = predictor.grid.relevant & ~predictor.inactive
    interval = np.arange(len(lengths)).reshape(-1, *(1,) * (relevant.ndim - 2))
    for place in np.flatnonzero(lengths):
        before = distinct_values(predictor.variables, relevant & (interval == place), {})
        count = round(lengths[place] / step + 1e-9)
        for later in np.unique(np.linspace(1, count - 1, _POINTS).round()) * step:
            changes[place] |= _differs(predictor, *_aged(before, later))
    return changes


def _aged(variables: Variables, time: float) -> tuple[Variables, Variables]:
    """The variables as they are and after that time, with the same levels of `age` in both."""
    before, after = dict(variables), dict(variables)
    if "Age" in variables:
        after["Age"] = Covariate((variables["Age"].values + time).round(9))
    if "age" in variables:
        codes, own = variables["age"].values.astype(int), np.array(variables["age"].levels, float)
        later = (own + time).round(9)
        ages = np.union1d(own, later)
        levels = tuple(map(label, ages))
        for found, values in ((before, own), (after, later)):
            found["age"] = Covariate(ages.searchsorted(values)[codes] * 1.0, levels)
    return before, after


def _differs(predictor: Predictor, before: Variables, after: Variables) -> bool:
    """Whether the parameter has another value, in any cell, `after` the animals have aged."""
    fixed, then = (fixed_at(predictor.fixed_values, variables, 1) for variables in (before, after))
    if not np.array_equal(fixed, then, equal_nan=True):
        return True
    if predictor.design is None:
        return False
    free = np.isnan(fixed) & np.ones(len(next(iter(before.values())).values), bool)
    grouped = any(_AGES & set(effect.group) for effect in predictor.effects)
    designs = [predictor.design, *(effect.design for effect in predictor.effects)]
    return any((free & (grouped | design.differs(before, after))).any() for design in designs)
