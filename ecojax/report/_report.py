"""`report()`: a result and its checks as one HTML file.

Each section is a generator of the nodes of `plots/_page.py`, which escapes and writes them.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ecojax.checks.goodness._recoveries import Recoveries
from ecojax.checks.goodness._residuals import residuals
from ecojax.data._output import write_bytes
from ecojax.fitted import _smooths
from ecojax.fitted._fitted import Fitted, variance_components, versions
from ecojax.fitted._labels import format_number
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.models._prediction import time_variables
from ecojax.models.terms._predictor import Predictor
from ecojax.plots import _page
from ecojax.plots._page import Node, aside, tag
from ecojax.report._check import Check, attempt, check
from ecojax.report._figures import figure, of_quantity

Nodes = Iterator[Node]

# A parameter with more distinct values than this is only drawn.
_MOST_PREDICTIONS = 60
_DASH = "A dash stands for a value that the data cannot give."
_FROM_0 = " Rows count from 0, in the order of the data."


def report(
    result: Fitted, path: str | os.PathLike[str], title: str | None, num: int, seed: int
) -> Check:
    """Run `check`, write the page to `path`, and return the checks."""
    file = result.problem.destination(path, "report")
    if not isinstance(title, str | None):
        raise ValueError(f"`title` must be text, not {title!r}.")
    found = check(result, num, seed)
    sections = {
        "Verdict": _verdict(found),
        "Data": _data(result),
        "Model": _model(result),
        "Estimates": _estimates(result),
        "Checks": _checks(result, found, seed),
        "Versions": _versions(result, num, seed),
    }
    links = tag("nav", (tag("a", name, href=f"#{name.lower()}") for name in sections))
    body = [tag("section", tag("h2", k), nodes, id=k.lower()) for k, nodes in sections.items()]
    write_bytes(file, _page.page(result.problem.title if title is None else title, links, body))
    return found


def _verdict(found: Check) -> Nodes:
    yield tag("p", tag("strong", found._headline()))
    for verdict in ("problem", "note"):
        yield from _findings(found.findings[found.findings["verdict"] == verdict], named=True)


def _findings(rows: pd.DataFrame, *, named: bool = False) -> Nodes:
    """A paragraph for each row of `Check.findings`, `named` with its check or not."""
    for name, verdict, text in rows.itertuples(index=False):
        label = f"{verdict.capitalize()}, {name}. " if named else f"{verdict.capitalize()}. "
        yield tag("p", tag("strong", label), text, kind=verdict.replace(" ", "-"))


def _data(result: Fitted) -> Nodes:
    if (data := result.problem.dataset) is None:
        shapes = {name: str(value.shape) for name, value in result.problem.records.items()}
        yield _table(pd.Series(shapes, name="shape").rename_axis("observed site").to_frame())
        return
    yield tag("pre", repr(data))  # This has the reader's notes, under "read as".
    found = None
    with suppress(ValueError):  # The checks say why the model cannot be run.
        found = Recoveries.of(result.problem, result.points(None)[0])
    if found is not None and found.width > 1:
        yield aside(f"The columns are {len(found.occasions)} pairs: seen alive, and found dead.")
    yield from _figure_or_table((found or data).plot, "The records")
    for title, caption, make in (found or data)._tables():
        yield tag("h3", title)
        yield aside(caption)
        yield from _figure_or_table(make, title, partial(_page.counts, number=format_number))


def _model(result: Fitted) -> Nodes:
    priors = not (isinstance(result, PointEstimate) and result.target == "likelihood")
    if (text := result.problem.definition(priors=priors)) is not None:
        yield tag("pre", text)
    else:
        name = getattr(result.model, "__name__", "a hand-written model")
        yield aside(f"The source of {name} is not at hand.")


def _estimates(result: Fitted) -> Nodes:
    problem = result.problem
    kind = "posterior means" if isinstance(result, PosteriorDraws) else "estimates"
    yield tag("p", f"{result.headline()}.")
    wider = "" if result.c_hat == 1 else f" that allow for c-hat = {result.c_hat:.4g}"
    yield aside(f"The tables give {kind}, with 95% limits{wider}. {_DASH}")
    yield from _figure_or_table(partial(figure, result), "The estimates and their intervals")
    if not problem.parameters:
        yield _table(result.summary())
    else:
        for name, predictor in problem.predictors.items():
            yield from _predictions(result, name, predictor)
        for name, quantity in problem.quantities.items():
            if quantity.reported:
                yield tag("h3", name.replace("_", " ").capitalize())
                yield from _quantity(result, name)
        for name in problem.reported_figures:
            heading = name.replace("_", " ").capitalize()
            yield tag("h3", heading)
            yield from _figure_or_table(partial(figure, result, name), heading)
        yield tag("h3", "Coefficients, on the link scale")
        yield _table(_coefficients(result))
        if len(smooths := _smooths.table(result)):
            yield tag("h3", "Smooths, with their effective degrees of freedom")
            yield _table(smooths)
            yield from _figure_or_table(partial(figure, result, "smooths"), "The smooths")
        if problem.field_predictors:
            yield tag("h3", "Spatial fields, on the link scale")
            yield from _figure_or_table(partial(figure, result, "field"), "The spatial fields")
        if problem.group_sites:
            yield tag("h3", "Random effects")
            yield _table(variance_components(result))
            yield from _figure_or_table(
                partial(figure, result, "effects"), "The predicted random effects"
            )
    if isinstance(result, PosteriorDraws):
        yield tag("h3", "The chains")
        yield from _figure_or_table(
            partial(figure, result, "trace"), "The draws of each chain, in order"
        )


def _predictions(result: Fitted, name: str, predictor: Predictor) -> Nodes:
    """A parameter's table if it is short, with the time of any covariate of time."""
    rows = result.problem.prediction(name).estimand
    for population, by in product((False, True), (time_variables(predictor), [])):
        if len(rows(population=population, by=by).index) <= _MOST_PREDICTIONS:
            yield tag("h3", name.capitalize(), ", in a typical group" if population else "")
            yield _table(result.predict(name, population=population, by=by))
            return


def _quantity(result: Fitted, name: str) -> Nodes:
    """A derived quantity's table, under its figure unless it is a single number."""
    reasons, table = attempt(lambda: ([], result.quantity(name))) or ([], None)
    yield from (aside(f"This table: not shown. {reason.text}") for reason in reasons)
    if table is None:
        return
    if len(table) > 1 and name != "by_species":  # That is a community's first figure.
        draw = partial(of_quantity, result, name, table, 0.95)
        yield from _figure_or_table(draw, f"The figure of {name.replace('_', ' ')}")
    yield _table(table)


def _coefficients(result: Fitted) -> pd.DataFrame:
    """The coefficients, and beside a posterior's their diagnostics of mixing."""
    table = result.coefficients()
    if isinstance(result, PosteriorDraws):
        summary = result.summary(sites=list(result.problem.columns))
        for column in ("ess_bulk", "ess_tail", "r_hat"):
            table[column] = summary[column].to_numpy()
    return table


def _checks(result: Fitted, found: Check, seed: int) -> Nodes:
    """Each check's findings, with whatever tables and figure its result has."""
    for name, rows in found.findings.groupby("check", sort=False):
        detail: Any = found.details.get(name)
        yield tag("h3", name[0].upper(), name[1:])
        yield from _findings(rows)
        if isinstance(detail, pd.DataFrame):
            yield _table(detail)
            continue
        tables = (getattr(detail, part, ()) for part in ("table", "parts", "estimable"))
        yield from (_table(table) for table in tables if len(table))
        if hasattr(detail, "cells"):
            yield aside("The cells that fit worst." + (_FROM_0 if "row" in detail.cells else ""))
            yield _table(detail.cells.head())
        if hasattr(detail, "plot"):
            yield from _figure_or_table(detail.plot, f"The figure of the check of {name}")
    yield tag("h3", "Residuals")
    yield aside("If the model is right, they follow the diagonal and show no trend.")
    yield from _figure_or_table(
        lambda: residuals(result.uninflated(), seed, None).plot(), "Randomised quantile residuals"
    )


def _versions(result: Fitted, num: int, seed: int) -> Nodes:
    origin = result.origin or {"seed": "not recorded", "versions": {}}
    settings = {"seed of the fit": origin["seed"], "precision": result.problem.precision}
    if isinstance(result, PosteriorDraws):
        chains = result.chains
        settings |= {"warm-up": chains.settings.num_warmup, "thinning": chains.thinning}
        settings |= {"target acceptance": chains.settings.target_accept}
    settings |= {"seed of the checks": seed, "simulated data sets": num}
    settings |= {"written": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"}
    table = pd.DataFrame({"of the fit": origin["versions"], "of the report": versions()})
    yield _table(table.fillna("not recorded").astype(object).rename_axis("version"))
    yield _table(pd.Series(settings, dtype=object, name="value").rename_axis("setting").to_frame())


def _table(frame: pd.DataFrame) -> Node:
    return _page.table(frame, format_number)


def _figure_or_table(
    make: Callable[[], Figure | pd.DataFrame],
    description: str,
    table: Callable[[pd.DataFrame], Node] = _table,
) -> Nodes:
    """A figure or a table, or the reason that there is none."""
    reasons, made = attempt(lambda: ([], make())) or ([], None)
    yield from (aside(f"{description}: not shown. {reason.text}") for reason in reasons)
    if made is not None:
        yield _page.picture(made, description) if isinstance(made, Figure) else table(made)
