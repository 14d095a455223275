"""`plot()`: which figure it makes of a result, and the arrays that go into it.

`plots/` does the drawing.
"""

from dataclasses import replace
from itertools import islice
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecojax import plots
from ecojax.checks.goodness._recoveries import Recoveries
from ecojax.fitted import _hidden, _smooths
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.inference.density import _sites
from ecojax.models._newdata import is_grid
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.terms._latent import LatentTerm
from ecojax.plots import MatrixPanel, Panel
from ecojax.plots._maps import maps
from ecojax.report import _curves, _fields, _maps
from ecojax.report._panels import parameter_panels, plottable, time_panels
from ecojax.report._subject import Subject, predictors_of, setting

_MOST_PANELS, _MOST_MAPS = 24, 12
_OF_DRAWS = ("trace", "density")


def figure(
    result: Fitted,
    what: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    by: str | None = None,
    newdata: object = None,
    visits: object = None,
    level: float = 0.95,
    site: str | None = None,
) -> Figure:
    """The figure of `plot`, with its arguments."""
    problem, mapped = result.problem, y is not None or is_grid(newdata)
    if what == "cumulative_detection" and x == "visits":
        x = None
    check_choice(problem, what, None if mapped else x, newdata)
    if site is not None and what not in ("states", *_OF_DRAWS):
        raise ValueError("`site` is for the plots 'states', 'trace' and 'density'.")
    _check_options(problem, what, y, by, newdata, visits)
    if what == "states" and what not in problem.figures:
        return _states(result, site)
    if what is not None and _is_of_draws(problem, what, site):
        return _draws(result, what, site, level)
    heading = _heading(result, None if mapped else level)
    if not problem.parameters:
        return _sites_estimates(result, None if what == "coefficients" else what, level, heading)
    title = _title(result, heading)
    if what == "coefficients":
        return _coefficients(result, level, title)
    if what is None and x is None and by is None and newdata is None:
        others = ("states", *problem.reported_figures)
        what = next((name for name in problem.figures if name not in others), None)
    if what in problem.figures and by is None:
        return problem.figures[what](result, level, title)
    if what == "effects" and _of_groups(problem):
        return _effects(result, level, title)
    if what == "field" and problem.field_predictors:
        return _fields.figure(result, _title(result, _heading(result, None)))
    if what == "smooths" and any(_smooths.curves(problem)):
        return _curves.figure(result, level, title)
    options = {} if visits is None else {"visits": visits}
    if what is not None and not predictors_of(problem, what):
        return of_quantity(result, what, result.quantity(what, level, by=by), level)
    names = list(problem.parameters) if what is None else [what]
    subjects = [Subject.of(result, name, level, **options) for name in names]
    if mapped:
        return _map(result, subjects[0], newdata, (x, y, by), heading)
    panels, constants = parameter_panels(problem, subjects, x, by, newdata), list[Panel]()
    if x is None and (what is None or subjects[0].derived):
        constants = [replace(one, table=one.table[:1]) for one in panels if _is_constant(one)]
        panels = [one for one in panels if not _is_constant(one)]
    heading += _left_out(len(panels), "panels", "Name a parameter, and `x`")
    return plots.estimates(panels[:_MOST_PANELS], constants, title=_title(result, heading))


def check_choice(problem: ModelProblem, what: object, x: object, newdata: object = None) -> None:
    """Refuse what no fit of the model could show."""
    names = list(problem.predictors or problem.shapes)
    extras = ["effects"] if _of_groups(problem) else []
    extras += ["smooths"] if any(_smooths.curves(problem)) else []
    extras += [*(["field"] if problem.field_predictors else []), *problem.figures]
    choices = [*names, "coefficients", *extras, *problem.quantities, "states", *_OF_DRAWS]
    if what is not None and (not isinstance(what, str) or what not in choices):
        listed = ", ".join(dict.fromkeys(choices))
        raise ValueError(f"Cannot plot {what!r}. Choose one of {listed}.")
    name = None if what is None else str(what)
    if not _is_estimate(problem, name) or (name and not predictors_of(problem, name)):
        if x is not None or newdata is not None:
            raise ValueError(
                "`x` and `newdata` are for plots of a ready model's parameters, and of the "
                "quantities that take `newdata`."
            )
    elif x is not None:
        predictors = predictors_of(problem, name) if name else problem.predictors.values()
        usable = plottable(list(predictors))
        if not isinstance(x, str) or x not in usable:
            raise ValueError(
                f"`x` is {x!r}, which is no variable to plot against. For "
                f"{what or 'this model'}, those are: {', '.join(usable) or 'none'}."
            )


def of_quantity(result: Fitted, name: str, table: pd.DataFrame, level: float) -> Figure:
    """A derived quantity's table: over time if it has that, and otherwise as a forest plot."""
    label, heading = name.replace("_", " "), _heading(result, level)
    if len(table) > 1 and (panels := time_panels(table, label)):
        if name == "growth_rate":
            panels = [replace(one, reference=1, probability=False) for one in panels]
        heading += _left_out(len(panels), "panels", "The table has them all")
        return plots.estimates(panels[:_MOST_PANELS], title=_title(result, heading))
    *outer, inner = table.index.names
    rows = [label if inner is None else setting(inner, key) for key in table.index.unique(-1)]
    named = table.set_axis(pd.Index(rows)[pd.factorize(table.index.get_level_values(-1))[0]])
    keys = [", ".join(map(setting, outer, key)) if outer else "" for key in table.index]
    tables = dict(list(named.groupby(np.array(keys), sort=False))[:_MOST_PANELS])
    heading += _left_out(len(set(keys)), "panels", "The table has them all")
    return plots.intervals(tables, label=label, title=_title(result, heading))


def _is_constant(panel: Panel | MatrixPanel) -> TypeGuard[Panel]:
    """Whether all of a panel's rows have one estimate and one interval."""
    values = panel.table[["estimate", "lower", "upper"]].to_numpy(float)
    return isinstance(panel, Panel) and np.allclose(values[1:], values[0], 1e-9, 0)


def _is_of_draws(problem: ModelProblem, what: str, site: str | None) -> bool:
    """Where "density" is also an estimate, it means that of the draws only with a `site`."""
    return what in _OF_DRAWS and (site is not None or not _is_estimate(problem, what))


def _is_estimate(problem: ModelProblem, what: object) -> bool:
    """Whether the plot is of a ready model's parameters, or of a derived quantity."""
    return bool(problem.predictors) and what in (None, *problem.predictors, *problem.quantities)


def _check_options(
    problem: ModelProblem, what: str | None, y: object, by: object, newdata: object, visits: object
) -> None:
    """Refuse the options for maps and for derived quantities where they would do nothing."""
    if not isinstance(y, str | None) or not isinstance(by, str | None):
        raise ValueError(f"`y` and `by` must each name one variable, but are {y!r} and {by!r}.")
    if by is not None and not _is_estimate(problem, what):
        raise ValueError("`by` is for plots of a ready model's parameters and derived quantities.")
    if y is not None and newdata is None:
        raise ValueError("`y` is a coordinate of a map. Give the cells of the map in `newdata`.")
    if (y is not None or is_grid(newdata)) and what is None:
        raise ValueError(f"Name the parameter to map, such as {next(iter(problem.predictors))!r}.")
    if by is not None and is_grid(newdata):
        raise ValueError("A Dataset has a map for each value of a further dimension, without `by`.")
    if visits is not None and what != "cumulative_detection":
        raise ValueError("`visits` is for the plot 'cumulative_detection'.")


def _map(
    result: Fitted, subject: Subject, newdata: Any, names: tuple[str | None, ...], heading: str
) -> Figure:
    """The map of a grid. `names` are the options `x`, `y` and `by`."""
    x, y, by = names
    if y is None or is_grid(newdata):
        x, y, count, layers = _maps.of_dataset(subject, newdata, x, y)
    else:
        x, y, count, layers = _maps.of_frame(subject, newdata, x, y, by)
    if count > _MOST_MAPS:
        heading += f"\nThe first {_MOST_MAPS} of {count:,} maps. `newdata` can pick others."
    shown = dict(islice(layers, _MOST_MAPS))
    return maps(shown, name=subject.name, x=x, y=y, title=_title(result, heading))


def _of_groups(problem: ModelProblem) -> list[LatentTerm]:
    """The latent terms whose levels are groups, and not a curve's or a field's."""
    return [one for one in problem.effects if not one.in_mean and one.markov_field is None]


def _effects(result: Fitted, level: float, title: str) -> Figure:
    """The predicted random effects, with a panel for each column of each term."""
    tables = {}
    for effect in _of_groups(result.problem):
        found = _summary(result, effect.site, level)
        for i, column in enumerate(effect.columns):
            table = found.iloc[i :: len(effect.columns)].set_axis(effect.level_names)
            name = f"{effect.parameter}: {column} by {effect.name}"
            tables[name] = table.sort_values("estimate") if len(table) > 40 else table
    return plots.intervals(tables, label="effect, on the link scale", zero=True, title=title)


def _heading(result: Fitted, level: float | None) -> str:
    """What a figure shows: estimates with intervals at a `level`, or else with their errors."""
    kind = "Posterior means" if isinstance(result, PosteriorDraws) else "Estimates"
    spread = "standard errors" if level is None else f"{100 * level:g}% intervals"
    wider = "" if result.c_hat == 1 else f", allowing for c-hat = {result.c_hat:.4g}"
    return f"{kind} with {spread}{wider}"


def _title(result: Fitted, heading: str) -> str:
    return heading if result.converged else f"{heading}\nNOT CONVERGED: see the fit's warnings"


def _left_out(count: int, noun: str, advice: str) -> str:
    """A line for the title if there are more panels than a figure shows."""
    if count <= _MOST_PANELS:
        return ""
    return f"\nThe first {_MOST_PANELS} of {count:,} {noun}. {advice}."


def _summary(result: Fitted, site: str, level: float) -> pd.DataFrame:
    return result.summary(level=level, sites=[site]).rename(columns={"mean": "estimate"})


def _coefficients(result: Fitted, level: float, title: str) -> Figure:
    """A ready model's coefficients, with a panel for each parameter."""
    tables = {
        f"{p.name} ({p.grid.link})": _summary(result, p.site, level).set_axis(list(p.columns))
        for p in result.problem.columns.values()
    }
    label = "coefficient, on the link scale and in the data's units"
    return plots.intervals(tables, label=label, zero=True, title=title)


def _sites_estimates(result: Fitted, name: str | None, level: float, heading: str) -> Figure:
    """A hand-written model's sites. One vector goes along its index, which is often time."""
    names = result.shown(None if name is None else [name])
    tables = {site: _summary(result, site, level) for site in names[:_MOST_PANELS]}
    title = _title(result, heading + _left_out(len(names), "sites", "Name one to plot it"))
    if name is None or len(result.problem.shapes[name]) != 1:
        return plots.intervals(tables, label="value", title=title)
    table = tables[name].assign(x=pd.Categorical(range(len(tables[name]))), group="")
    return plots.estimates([plots.Panel(table=table, name=name, x="index")], title=title)


def _draws(result: Fitted, what: str, site: str | None, level: float) -> Figure:
    """The trace or the density of each value, with the model's own parameters first."""
    if not isinstance(result, PosteriorDraws):
        raise ValueError(f"A {what} plot needs the draws of a posterior, from fit_nuts.")
    problem, reported, count = result.problem, result.problem.reported, 0
    draws: dict[str, np.ndarray] = {}
    names = sorted(result.samples, key=lambda n: (n not in reported, n not in problem.slices))
    chosen = names if site is None else problem.chosen(site, "site")
    for name, values in result.draws(chosen).items():
        columns = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        first = np.arange(len(columns)) < _MOST_PANELS - count
        labels = problem.labels(name, first.reshape(values.shape[2:]))
        draws |= dict(zip(labels, columns[first], strict=True))
        count += len(columns)
    heading = result.headline()
    if problem.parameters:
        heading += ". Coefficients are on the link scale."
    title = _title(result, heading + _left_out(count, "values", "`site` picks others"))
    if what == "density":
        return plots.densities(draws, level=level, title=title)
    return plots.traces(draws, diverging=result.chains.statistics["diverging"], title=title)


def _states(result: Fitted, site: str | None) -> Figure:
    """The hidden states: one value for each site, or a path for each record."""
    chosen = _hidden.choose_site(result.problem.whole, site, result.points(None)[0], hidden=True)
    distribution, data = _sites.unwrap(chosen)[0], result.problem.dataset
    y = np.asarray(chosen["value"], float)
    event = distribution.event_shape
    batch = np.broadcast_shapes(y.shape[: y.ndim - len(event)], distribution.batch_shape)
    y = np.broadcast_to(y, batch + event).reshape(-1, *event)
    detected, y = distribution._detections(y), np.nan_to_num(y)
    counts = np.broadcast_to(1 if chosen["scale"] is None else chosen["scale"], batch).ravel()
    title = _title(result, "The most likely states, given the records")
    shared: dict[str, Any] = {"counts": counts, "title": title}
    counted = hasattr(distribution, "expected_abundance")
    one_season = distribution._unit == "site" and distribution.event_dim == 1
    if one_season and not counted and distribution._state_names(2) is None:
        chance = result.state_probs(site=site)[..., 1].ravel()
        shared["title"] = _title(result, "Occupancy, given the records")
        keys = ("never detected", "detected")
        seen = chance * detected.any(1)
        return plots.sites(chance, seen, label="chance of being occupied", names=keys, **shared)
    states = result.states(site=site).reshape(len(y), -1)
    if counted:
        keys, most = ("most likely abundance", "largest count"), distribution._most_counted(y)
        label = "animals in the last season" if states.shape[1] > 1 else "animals"
        most = most.reshape(states.shape)[:, -1]
        return plots.sites(states[:, -1], most, label=label, names=keys, **shared)
    if states.shape[1] == 1 and distribution.event_dim == 1:  # One state that lasts.
        states = states.repeat(event[0], 1)
    count = max(states.max(), 1) + 1
    if (labels := result.problem.state_labels(distribution, y, count)) is None:
        names = [f"state {code}" for code in range(count)]
        return plots.paths(states, names=names, unit="records", **shared)
    seen = labels.seen
    if seen is not None and distribution.event_dim > 1:  # Such as visits within seasons.
        seen = y.any(2)
    shared |= {"time": distribution._signature.record[0].noun, "unit": f"{distribution._unit}s"}
    times = None if data is None or len(data._axes) < distribution.event_dim else data._axes[0][1]
    if recoveries := Recoveries.of(result.problem, result.points(None)[0]):
        times = tuple(recoveries.occasions)
    return plots.paths(states, names=labels.names, seen=seen, times=times, **shared)
