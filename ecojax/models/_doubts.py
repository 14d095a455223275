"""Reasons to doubt a ready model or its fit, and the warning that carries them.

They are constant terms, hidden states that have swapped their meanings, long intervals over which
a model takes one step where the animals took several, and gaps in covariates.
"""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import logit

from ecojax.data._covariate import Covariate
from ecojax.data._values import brief, label, plural
from ecojax.formulas import Design
from ecojax.formulas._cells import serving
from ecojax.models._family import Family, Timeline
from ecojax.models.terms import _messages
from ecojax.models.terms._fixed_values import conditioned_on, fixed_at
from ecojax.models.terms._grid import Variables, distinct_values
from ecojax.models.terms._links import Numbers
from ecojax.models.terms._predictor import Predictor

SiteValues = Mapping[str, Numbers]


def constant_terms(family: Family, predictor: Predictor) -> list[str]:
    """A sentence for each term that has one value in all the cells that enter the likelihood."""
    if predictor.design is None or predictor.name in family.implied:
        return []
    designs = [predictor.design, *(effect.design for effect in predictor.effects)]
    texts = [text for design in designs for text in _of_design(family, predictor, design)]
    texts += [text for effect in predictor.effects for text in effect.doubts(predictor.used)]
    return list(dict.fromkeys(texts))


def _of_design(family: Family, predictor: Predictor, design: Design) -> Iterator[str]:
    """Those sentences for the fixed part of a formula, or for one of its latent terms."""
    # The reference of a multinomial logit and a fixed cell have no coefficient, but do differ.
    meant = {*predictor.grid.choice_names, *family.may_be_constant}
    for name in conditioned_on(predictor.fixed_values):
        values = predictor.variables[name].values
        where = serving(predictor.grid.relevant, values.shape)
        low, high = design.statistics.range(values, where=where)
        if low < high:
            meant.add(name)
    for term in design.constants:
        if not meant & set(term.variables):
            hints = (family.hint(predictor.name, name) for name in term.variables)
            advice = next(filter(None, hints), "Leave it out, or check the data.")
            yield (
                f"{predictor.name}: `{term.label}` {term.state} in the records used to estimate "
                f"it, so it is constant, and the fit says nothing of its effect. {advice}"
            )


class FitWarning(UserWarning):
    """A fit, or its model, is wrong or doubtful. The result keeps the texts in its `warnings`.

    Examples
    --------
    To stop a script at the first doubtful fit, make these warnings errors:

    >>> import warnings
    >>> import ecojax as ej
    >>> everywhere = ej.Surveys([[1, 0], [0, 1]], counts=[20, 20])
    >>> with warnings.catch_warnings(action="error", category=ej.FitWarning):
    ...     ej.fit_mle(ej.models.occupancy(everywhere))
    Traceback (most recent call last):
    ecojax.models._doubts.FitWarning: ...boundary...
    """


def warn_caller(text: str, category: type[Warning]) -> None:
    """Warn from the line that called for the model, however deep its family's code goes."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ecojax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


# A smaller share of a posterior's draws may be in the other order.
_STRAY = 0.01


def swapped(family: Family, predictors: Mapping[str, Predictor], values: SiteValues) -> np.ndarray:
    """Whether the two parameters that a family has `ordered` are the wrong way round.

    The records may leave their roles free to swap. Their order is that of their mean links, and
    the result has any leading axes of the sites' `values`.
    """
    if not family.ordered:
        return np.array(False)
    greater, lesser = (_mean_link(predictors[name], values) for name in family.ordered)
    return np.asarray(greater < lesser)


def order_doubts(
    family: Family, predictors: Mapping[str, Predictor], values: SiteValues, *, draws: bool = False
) -> list[str]:
    """A warning if one estimate, or a share of a posterior's `draws`, is `swapped`."""
    share = swapped(family, predictors, values).mean()
    if share <= _STRAY:
        return []
    greater, lesser = family.ordered
    where = f" in {share:.1%} of the draws" if draws else ""
    return [
        f"On average {lesser} is above {greater}{where}, "
        "so the hidden states have swapped their meanings, and each estimate may be the mirror "
        f"image of the true one. Start with `init` where {greater} is the greater, or keep "
        f"{lesser} low by `priors` or `fixed`."
    ]


def _mean_link(predictor: Predictor, values: SiteValues) -> np.ndarray:
    """A parameter's mean link over its free cells, or over the fixed ones if all are fixed."""
    if predictor.design is None:
        return logit(_mean(predictor.fixed_at, predictor.grid.relevant))
    slopes = np.asarray(values[predictor.site]) if predictor.columns else np.zeros(0)
    offset = predictor.matrix.offset
    return slopes @ predictor.design.mean + (0 if offset is None else _mean(offset, predictor.used))


def _mean(array: np.ndarray, cells: np.ndarray) -> float:
    return float(np.broadcast_to(array, cells.shape)[cells].mean())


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
    causes = [
        f"{name} keeps the age at its start, though the animals grow older"
        for name in affected
        if affected[name].any()
    ]
    for name, intervals in family.single_steps(predictors).items():
        if (spanned := statistics.any([intervals & long], axis=0)).any():
            affected[f"step of {name}"] = spanned
            causes.append(f"{name} takes one step, though there was time for several")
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


_NO_GAPS = pd.DataFrame(columns=["parameter", "variable", "unit", "count", "where"])


def without_gaps(
    family: Family, predictors: Iterable[Predictor], *, drop: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """The records, with NaN for what a gap spoils, and a row for each variable with such gaps."""
    data, y, report = family.data, family.data._y, []
    for predictor in predictors:
        grid = predictor.grid
        for name, cells in predictor.gaps().items():
            spoilt = cells.reshape(len(cells), -1).any(1)
            places = _messages.places_of_gaps(data, grid, name, cells)
            what = grid.cell if grid.drops_cells else family.unit
            if not drop:
                raise ValueError(
                    f"{data._source}: `{name}` is missing where {predictor.name} needs it, at "
                    f"{places}. Fill the gaps, or pass missing='drop' to leave those "
                    f"{plural(2, what)} out.{_messages.cause_of_gaps(data, name)}"
                )
            rows = spoilt.reshape(-1, *(1,) * (y.ndim - 1))
            lost = grid.spoils(cells) if grid.drops_cells else rows
            count = data._counts @ lost.reshape(len(lost), -1).sum(1)
            report.append((predictor.name, name, what, count, places))
            y = np.where(lost, np.nan, y)
    statistics = data._statistics
    if statistics.any(bool(report)) and not statistics.any(~np.isnan(y)) and report:
        names = ", ".join(dict.fromkeys(f"`{entry[1]}`" for entry in report))
        raise ValueError(f"{data._source}: dropping the gaps in {names} leaves no data.")
    return y, pd.DataFrame(report, columns=_NO_GAPS.columns) if report else _NO_GAPS.copy()


def describe_dropped(dropped: pd.DataFrame) -> list[str]:
    """A sentence for each row of a model's `dropped`."""
    return [
        f"Dropped {count:g} {plural(count, unit)} without `{name}` for {parameter}: {where}."
        for parameter, name, unit, count, where in dropped.to_numpy()
    ]
