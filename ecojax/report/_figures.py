"""Which figure `plot` makes of a result, and the arrays that go into it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ecojax import plots
from ecojax.distributions import CJS, DynamicOccupancy, Multistate
from ecojax.fitted import _hidden
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.inference.density import _sites
from ecojax.models._model import ReadyModel
from ecojax.models.families.survey import _species as _community
from ecojax.report import _panels

_MOST_PANELS = 24
_OF_DRAWS = ("trace", "density")


def figure(
    result: Fitted,
    what: str | None = None,
    *,
    x: str | None = None,
    newdata: Any = None,
    level: float = 0.95,
    site: Any = None,
) -> Figure:
    """The figure of `plot`, with its arguments."""
    model = result.model
    ready = model if isinstance(model, ReadyModel) else None
    check_choice(ready or list(result.problem.shapes), what, x, newdata)
    if site is not None and what not in ("states", *_OF_DRAWS):
        raise ValueError("`site` is for the plots 'states', 'trace' and 'density'.")
    if what == "states":
        return _states(result, ready, site)
    if what in _OF_DRAWS:
        return _draws(result, what, site, level)
    kind = "Posterior means" if isinstance(result, PosteriorDraws) else "Estimates"
    heading = f"{kind} with {100 * level:g}% intervals"
    if ready is None:
        return _sites_estimates(result, None if what == "coefficients" else what, level, heading)
    if what == "coefficients":
        return _coefficients(result, ready, level, heading)
    if what is None and x is None and newdata is None and ready._family.by_species:
        what = "species"
    if what in _extras(ready):
        return _grouped(result, ready, what, level, heading)
    names = list(ready._predictors) if what is None else [what]
    panels = _panels.panels(result, ready, names, x, newdata, level)
    heading += _left_out(len(panels), "panels", "Name a parameter, and `x`")
    return plots.estimates(panels[:_MOST_PANELS], title=_title(result, heading))


def check_choice(model: ReadyModel | list[str], what: Any, x: Any, newdata: Any = None) -> None:
    """Refuse what no fit of a ready model, or of a hand-written one's sites, could show."""
    names = list(model._reported) if isinstance(model, ReadyModel) else model
    extras = _extras(model) if isinstance(model, ReadyModel) else []
    choices = [*names, "coefficients", *extras, "states", *_OF_DRAWS]
    if what is not None and (not isinstance(what, str) or what not in choices):
        raise ValueError(f"Cannot plot {what!r}. Choose one of {', '.join(choices)}.")
    if not isinstance(model, ReadyModel) or what not in (None, *names):
        if x is not None or newdata is not None:
            raise ValueError("`x` and `newdata` are for plots of a ready model's parameters.")
    elif x is not None:
        usable = _panels.variables(model, names if what is None else [what])
        if not isinstance(x, str) or x not in usable:
            raise ValueError(
                f"`x` is {x!r}, which is no variable to plot against. For "
                f"{what or 'this model'}, those are: {', '.join(usable) or 'none'}."
            )


def _extras(model: ReadyModel) -> list[str]:
    return ["effects"] * bool(model._effects) + ["species", "richness"] * bool(
        model._family.by_species
    )


def _grouped(result: Fitted, ready: ReadyModel, what: Any, level: float, heading: str) -> Figure:
    title = _title(result, heading)
    if what == "richness":
        seasons = len(ready.data.seasons or ()) > 1
        means = _community.richness(result, level, 0, mean=True) if seasons else None
        return plots.richness(
            _community.richness(result, level, 0), means, title=f"Species richness. {title}"
        )
    if what == "species":
        table = _community.by_species(result, level)
        tables = {name: table.loc[name] for name in table.index.unique(0)}
        return plots.intervals(tables, label="probability", title=title)
    tables, found = {}, _by_site(result, [effect.site for effect in ready._effects], level)
    for effect in ready._effects:
        for i, column in enumerate(effect.columns):
            table = found[effect.site].iloc[i :: len(effect.columns)].set_axis(effect.level_names)
            name = f"{effect.parameter}: {column} by {effect.term.name}"
            tables[name] = table.sort_values("estimate") if len(table) > 40 else table
    return plots.intervals(tables, label="effect, on the link scale", zero=True, title=title)


def _title(result: Fitted, heading: str) -> str:
    return heading if result.converged else f"{heading}\nNOT CONVERGED: see the fit's warnings"


def _left_out(count: int, noun: str, advice: str) -> str:
    return f"\nThe first {_MOST_PANELS} of {count:,} {noun}. {advice}." * (count > _MOST_PANELS)


def _by_site(result: Fitted, names: Any, level: float) -> dict[str, pd.DataFrame]:
    return {
        name: result.summary(level=level, sites=[name]).rename(columns={"mean": "estimate"})
        for name in names
    }


def _coefficients(result: Fitted, ready: ReadyModel, level: float, heading: str) -> Figure:
    free = [predictor for predictor in ready._predictors.values() if predictor.columns]
    found = _by_site(result, [predictor.site for predictor in free], level)
    tables = {f"{p.name} ({p.grid.link})": found[p.site].set_axis(list(p.columns)) for p in free}
    label = "coefficient, on the link scale and in the data's units"
    return plots.intervals(tables, label=label, zero=True, title=_title(result, heading))


def _sites_estimates(result: Fitted, name: str | None, level: float, heading: str) -> Figure:
    """A hand-written model's sites. One vector goes along its index, which is often time."""
    names = result.shown(None if name is None else [name])
    tables = _by_site(result, names[:_MOST_PANELS], level)
    title = _title(result, heading + _left_out(len(names), "sites", "Name one to plot it"))
    if name is None or len(result.problem.shapes[name]) != 1:
        return plots.intervals(tables, label="value", title=title)
    table = tables[name].assign(x=pd.Categorical(range(len(tables[name]))), group="")
    return plots.estimates([plots.Panel(table=table, name=name, x="index")], title=title)


def _draws(result: Fitted, what: str, site: str | None, level: float) -> Figure:
    if not isinstance(result, PosteriorDraws):
        raise ValueError(f"A {what} plot needs the draws of a posterior, from fit_nuts.")
    problem, count = result.problem, 0
    draws: dict[str, np.ndarray] = {}
    names = sorted(
        result.samples, key=lambda n: (n not in problem.reported, n not in problem.slices)
    )
    for name, values in result.draws(
        names if site is None else problem.chosen(site, "site")
    ).items():
        columns = np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)
        first = np.arange(len(columns)) < _MOST_PANELS - count
        labels = problem.labels(name, first.reshape(values.shape[2:]))
        draws |= dict(zip(labels, columns[first], strict=True))
        count += len(columns)
    heading = result.headline()
    if isinstance(result.model, ReadyModel):
        heading += ". Coefficients are on the link scale."
    title = _title(result, heading + _left_out(count, "values", "`site` picks others"))
    if what == "density":
        return plots.densities(draws, level=level, title=title)
    return plots.traces(draws, diverging=result.chains.statistics["diverging"], title=title)


def _states(result: Fitted, ready: ReadyModel | None, site: str | None) -> Figure:
    chosen = _hidden.choose_site(result.problem.whole, site, result.points(None)[0], hidden=True)
    family, data = _sites.unwrap(chosen)[0], ready.data if ready else None
    y = np.nan_to_num(np.asarray(chosen["value"], float))
    batch = np.broadcast_shapes(y.shape[: y.ndim - len(family.event_shape)], family.batch_shape)
    y = np.broadcast_to(y, batch + family.event_shape).reshape(-1, *family.event_shape)
    counts = np.broadcast_to(1 if chosen["scale"] is None else chosen["scale"], batch).ravel()
    title = _title(result, "The most likely states, given the records")
    shared: dict[str, Any] = {"counts": counts, "title": title}
    counted = hasattr(family, "expected_abundance")
    if family._unit == "site" and family.event_dim == 1 and not counted:
        chance = result.state_probs(site=site)[..., 1].ravel()
        shared["title"] = _title(result, "Occupancy, given the records")
        keys = ("never detected", "detected")
        seen = chance * y.any(1)
        return plots.sites(chance, seen, label="chance of being occupied", names=keys, **shared)
    states = result.states(site=site).reshape(len(y), -1)
    if counted:
        keys = ("most likely abundance", "largest count")
        return plots.sites(states[:, 0], y.max(1), label="animals", names=keys, **shared)
    if isinstance(family, DynamicOccupancy):
        shared |= {"time": "season", "unit": "sites", "times": data and data.seasons}
        return plots.paths(states, names=["empty", "occupied"], seen=y.any(2), **shared)
    numbers = range(max(states.max(), 1) + 1)
    if ready is not None:
        times = ready.data.occasions
        names = [str(name) for name in ready.states]
        unknown = getattr(ready._family, "unknown", 0)
        seen = (y > 0) & (y != unknown) if ready._family.absent_first else None
        return plots.paths(states, names=names, seen=seen, times=times, **shared)
    if not isinstance(family, CJS | Multistate):
        return plots.paths(states, names=[f"state {k}" for k in numbers], unit="records", **shared)
    alive = ["alive"] if isinstance(family, CJS) else [f"in {label}" for label in numbers[1:]]
    return plots.paths(states, names=["dead or gone", *alive], seen=y > 0, **shared)
