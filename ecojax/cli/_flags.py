"""Every flag of the command line. Each has the name of the Python option that it sets.

The flags that several families share are listed here, and a family's own come from its
declaration in the registry. Help is made from this module, so it imports neither JAX nor NumPy.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import typer

from ecojax.cli import _values
from ecojax.models._declaration import Option
from ecojax.models._registry import FAMILIES, data_kinds

Command = Callable[..., None]
Convert = Callable[[Any], object]
#: The flags that were used, by name, with their values as the Python functions take them.
Options = Mapping[str, Any]


@dataclass(frozen=True)
class Flag:
    """One option of the command line, and how its text becomes an argument."""

    name: str
    #: What stands for its value in the help, or nothing for a switch.
    metavar: str
    help: str
    #: Turns what typer has read into the Python option, or raises a ValueError.
    convert: Convert | None = None
    #: The type that typer reads. A list is a flag that may be repeated.
    kind: type = str
    #: The heading that it has in the help.
    panel: str = "Output"
    minimum: int | None = None
    #: Whether a switch also has the form `--no-name`.
    negatable: bool = False
    aliases: tuple[str, ...] = ()

    def parameter(self) -> inspect.Parameter:
        """The parameter of a command's signature from which typer makes the option."""
        option = typer.Option(
            f"{spelled(self.name)}/--no-{self.name}" if self.negatable else spelled(self.name),
            *self.aliases,
            help=self.help,
            metavar=self.metavar or " ",
            rich_help_panel=self.panel,
            show_default=False,
            min=self.minimum,
        )
        annotation = Annotated[self.kind | None, option]  # type: ignore[name-defined]
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=None, annotation=annotation)

    def read(self, given: object) -> object:
        """The Python value of what typer has read."""
        try:
            return given if self.convert is None else self.convert(given)
        except ValueError as error:
            text = " ".join(given) if isinstance(given, list) else given
            raise ValueError(f"Cannot read {spelled(self.name)} {text!r:.200}: {error}.") from None


def spelled(name: str) -> str:
    """The flag of a Python option: `initial_age` is `--initial-age`."""
    return f"--{name.replace('_', '-')}"


def with_flags(command: Command, flags: Sequence[Flag]) -> Command:
    """A command with these flags, for typer. Its `**options` receive only those that were used."""
    *arguments, _ = inspect.signature(command).parameters.values()
    parameters = [*arguments, *(flag.parameter() for flag in flags)]

    def run(**given: Any) -> None:
        options = {f.name: f.read(given[f.name]) for f in flags if given[f.name] not in (None, [])}
        command(*(given[argument.name] for argument in arguments), **options)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def used(flags: Iterable[Flag], options: Options) -> dict[str, Any]:
    """The options that belong to these flags."""
    return {flag.name: options[flag.name] for flag in flags if flag.name in options}


def options_for(
    function: Callable[..., object], subject: str, flags: Sequence[Flag], options: Options
) -> dict[str, Any]:
    """The options that belong to `flags`, as keyword arguments for `function`.

    One that it does not take is refused, with a message that calls the function `subject`.
    """
    given, accepted = used(flags, options), inspect.signature(function).parameters
    if unknown := [name for name in given if name not in accepted]:
        takes = ", ".join(spelled(flag.name) for flag in flags if flag.name in accepted)
        raise ValueError(f"{spelled(unknown[0])} does not apply to {subject}, which takes {takes}.")
    return given


def _panel(title: str, *flags: Flag) -> tuple[Flag, ...]:
    """The flags under one heading of the help."""
    return tuple(replace(flag, panel=title) for flag in flags)


def _choice(name: str, help: str, *choices: str) -> Flag:
    def choose(text: str) -> str:
        if (choice := text.lower().replace("-", "_")) not in choices:
            raise ValueError(f"choose one of {', '.join(choices)}")
        return choice

    return Flag(name, "NAME", f"{help} One of {', '.join(f'`{c}`' for c in choices)}.", choose)


def _list(name: str, help: str, convert: Convert = _values.items, metavar: str = "LIST") -> Flag:
    """A flag that may be repeated."""
    return Flag(name, metavar, help, convert, list[str])


def _integer(name: str, minimum: int | None, help: str) -> Flag:
    return Flag(name, "N", help, kind=int, minimum=minimum)


def _switch(name: str, help: str, negatable: bool = False) -> Flag:
    return Flag(name, "", help, kind=bool, negatable=negatable)


_FILE_FORMAT = "How the file is written"
STYLE = _panel(
    _FILE_FORMAT,
    _list("na_values", "Further spellings of a gap, such as -999."),
    Flag("separator", "CHAR", "Between cells; or `tab`, `space`.", _values.separator),
    Flag("decimal", "CHAR", "A point or a comma."),
    _switch("dayfirst", "Whether 01/02/2024 is in February.", negatable=True),
    Flag("encoding", "NAME", "Such as cp1251."),
    Flag("sheet", "NAME", "A workbook's sheet.", _values.number_or_name),
    Flag("object_name", "NAME", "The object to read from an .RData file."),
    _switch("match_case", "Keep labels such as a and A apart."),
)
_HEADER = _panel(_FILE_FORMAT, _switch("header", "Whether the table has one.", negatable=True))
_RECORDS = _panel(
    "Records",
    _list("count", "The columns that count animals or sites, or `false`.", _values.columns),
    _list("groups", "The count columns: `sex=M,F`, or their number.", _values.groups),
    _list("covariates", "Names for the other columns; with a header, those to keep."),
    _list("factors", "Columns of numbers to read as labels."),
    _list("unsurveyed", "Occasions or seasons without a survey, to insert."),
    _list("axes", "What an array's axes count, in order, as in `species,site,visit`."),
    Flag("blank", "0|NA", "What an empty cell of a record means."),
)
_CAPTURES = _panel(
    "Captures",
    _list(
        "history", "The column of strings, or the occasions' prefix or columns.", _values.columns
    ),
    _list("intervals", "The times between occasions.", _values.numbers),
    Flag("initial_age", "AGE", "A number or a column.", _values.number_or_name),
    Flag("animal", "COLUMN", "In a log, the animal."),
    _list("occasion", "In a log, the occasion's column or columns.", _values.columns),
    Flag("state", "COLUMN", "In a log, the state, or `false`.", _values.column),
    Flag("lost", "COLUMN", "Losses on capture, or `false`.", _values.column),
    _list("occasions", "The labels of all occasions, in order."),
    _list("states", "The codes of the states, in order."),
)
_SURVEYS = _panel(
    "Surveys",
    _list("response", "The visits' prefix or columns, or a long table's column.", _values.columns),
    _list("seasons", "Their number, lengths or columns, or `false`.", _values.seasons),
    _integer("digits", None, "Of each count in strings of records: 2 for MARK."),
    Flag("site", "COLUMN", "The site.", _values.column),
    Flag("visit", "COLUMN", "In a long table, the visit.", _values.column),
    _list("species", "Its column, or for camera traps the names.", _values.columns, "NAME"),
    _switch("detections", "Cut counts to detections: any count above 0 is 1."),
    _switch("stack", "Make each site and season a row, for a model of one season."),
)
#: Any of these says that the file holds the records of camera traps.
CAMERAS = _panel(
    "Camera traps",
    Flag("stations", "FILE", "For a table of records, that of the stations."),
    Flag("occasion_days", "DAYS", "The length of an occasion (7).", kind=float),
    Flag("start", "DATE", "Of the first occasion. By default, each site's own."),
    Flag("end", "DATE", "The last day to use."),
    Flag("timezone", "ZONE", "Of times without an offset, as in Europe/Brussels or +01:00."),
    _switch("count_events", "Count the events in each occasion."),
    Flag("independence_minutes", "N", "Records closer than this are one event.", kind=float),
    _choice("outside", "For records when no camera worked.", "error", "drop"),
    Flag("species_column", "COLUMN", "In the records, the species, or `false`.", _values.column),
    _list("time", "In the records, the time; or the date and the time.", metavar="COLUMN"),
    _list("setup", "In the stations, the start of a deployment.", metavar="COLUMN"),
    _list("retrieval", "In the stations, its end.", metavar="COLUMN"),
    Flag("stations_sheet", "NAME", "The sheet of the stations.", _values.number_or_name),
    Flag("stations_object", "NAME", "Their object in an .RData file."),
)
_PRIORS = _list(
    "priors", "As in `survival:mass=Normal(0,0.1)`. Repeat for more.", _values.priors, "TERM=D"
)
_EVERY_MODEL = (
    _list("fixed", "As in `detection:time[1983]=0`. Repeat for more.", _values.fixed, "CELL=X"),
    replace(_PRIORS, aliases=("--prior",)),
    _choice("missing", "For gaps in covariates.", "error", "drop"),
)
FITTER_OPTIONS = (
    _integer("seed", 0, "Of the random starts and draws (0)."),
    _list("init", "Starting coefficients, as in `survival=0.5,0`.", _values.init, "NAME=LIST"),
    _choice("precision", "By default the first.", "float64", "float32"),
    Flag("device", "NAME", "Such as `cpu`, `gpu` or `gpu:1`. By default, JAX's choice."),
    Flag("devices", "N", "Share the rows among N devices, or `all`.", _values.devices),
    _integer("batch_size", 1, "For mle and map: descend on batches of N rows."),
    _integer("starts", 1, "For mle and map: the starts to try (1)."),
    _integer("max_steps", 1, "For mle and map: the most steps from a start (20000)."),
    _integer(
        "quadrature", 1, "For mle and map: nodes for one random effect (1, Laplace's method)."
    ),
    _integer("num_chains", 1, "For nuts: the chains (4)."),
    _integer("num_warmup", 0, "For nuts: each chain's tuning iterations (1000)."),
    _integer("num_samples", 1, "For nuts: each chain's iterations after those (1000)."),
    _integer("thinning", 1, "For nuts: keep every Nth draw (1)."),
    Flag("target_accept", "P", "For nuts: the acceptance rate (0.8 or 0.9).", _values.share, float),
    _integer("max_tree_depth", 1, "For nuts: the depth of an iteration (10)."),
    Flag("checkpoint", "FILE", "For nuts: save progress there, and resume from it."),
    _list("keep", "For nuts: the sites to store (all)."),
)
FITTERS = _panel(
    "Fitting",
    _choice("method", "By default the first.", "mle", "map", "nuts"),
    *FITTER_OPTIONS,
    _switch("progress", "Show or hide progress, on standard error.", negatable=True),
)

JSON, CSV = _switch("json", "Print one JSON object."), _switch("csv", "Print CSV.")
PLOT = Flag("plot", "FILE", "Save a figure, as .png, .pdf or .svg.")
_WHAT = Flag(
    "what",
    "NAME",
    "What to plot: a parameter, a derived quantity, `coefficients`, `states`, `trace`, `density`, "
    "`effects`, `species` or `richness`.",
)
_FIGURE = (PLOT, _WHAT, Flag("x", "NAME", "The variable to plot against."))
C_HAT = Flag(
    "c_hat",
    "X",
    "Widen errors for this overdispersion, as from `ecojax check`. It replaces a saved fit's own.",
    kind=float,
)
FIT_OUTPUTS = (JSON, C_HAT, Flag("out", "FILE", "Save the fit, as netCDF (.nc)."), *_FIGURE)
PREDICTIONS = _panel(
    "Prediction",
    _list("parameter", "The same as naming parameters after FIT."),
    Flag("newdata", "FILE", "A table of the rows to predict for, or a netCDF grid."),
    _list("columns", "Those of --newdata to carry into the output (all)."),
    _choice("missing", "For a row of --newdata with a gap.", "error", "nan"),
    _list("by", "Split the rows by these covariates, or by `time`.", _values.names, "NAME"),
    _list("visits", "For cumulative_detection, their numbers.", _values.numbers),
    _list("area", "For abundance: a number, a column, or STRATUM=AREA.", _values.areas, "AREA"),
    _switch("population", "Leave the random effects out."),
    _switch("covariance", "Give the covariance of the rows, in place of the table."),
    Flag("level", "P", "That of the intervals (0.95).", _values.share, float),
)
PREDICT_OUTPUTS = (
    JSON,
    CSV,
    C_HAT,
    Flag("out", "FILE", "Save the predictions as CSV, or a grid's as netCDF (.nc)."),
    *_FIGURE,
    Flag("y", "NAME", "With --x, the coordinates in --newdata for a map."),
)
CHECKS = _panel(
    "Checks",
    _integer("num", 0, "Data sets to simulate (200), or 0."),
    _integer("seed", 0, "Of the simulations (0)."),
)
REPORTS = (
    Flag("out", "FILE", "The report. By default, FIT's name with .html."),
    Flag("title", "TEXT", "Its heading."),
)
# Those of `selection/_compare.py`, which the help cannot import without JAX.
_CRITERIA = ("aic", "aicc", "qaic", "qaicc", "loo", "waic")
COMPARISONS = _panel(
    "Comparison",
    _choice("criterion", "By default `aicc`, or for posteriors `loo`.", *_CRITERIA),
    _choice("by", "A row for each model, or each term's summed weight.", "model", "term"),
    Flag("c_hat", "X", "The overdispersion. By default that of the fits.", kind=float),
    Flag("sample_size", "N", "By default the releases, or the sites.", kind=float),
)


def reader_flags() -> list[Flag]:
    """The options of every reader."""
    flags = [*_RECORDS, *_CAPTURES, *_SURVEYS, *CAMERAS, *_HEADER, *STYLE]
    for kind in data_kinds().values():
        flags += _panel(kind.name.capitalize().replace("_", " "), *map(_declared, kind.options))
    distinct: dict[str, Flag] = {}
    for flag in flags:  # Readers may share a name, each with its own sentence of help.
        first = distinct.get(flag.name)
        distinct[flag.name] = replace(first, help=f"{first.help} {flag.help}") if first else flag
    return list(distinct.values())


def kind_flag() -> Flag:
    """`--kind`, whose choices are the registered data classes."""
    return replace(_choice("kind", "What to read the file as.", *data_kinds()), panel="Records")


def model_flags() -> tuple[Flag, ...]:
    """The formulas and the options of every family."""
    users: dict[str, list[str]] = {}
    for family in FAMILIES.values():
        for parameter in family.parameters:
            users.setdefault(parameter, []).append(family.name)
    formulas = [Flag(name, "FORMULA", f"For {', '.join(own)}.") for name, own in users.items()]
    options = {option.name: option for family in FAMILIES.values() for option in family.options}
    return _panel("Model", *formulas, *map(_declared, options.values()), *_EVERY_MODEL)


def _declared(option: Option) -> Flag:
    """The flag of an option that a family, or its reader, declares in the registry."""
    if option.choices:
        return _choice(option.name, option.help, *option.choices)
    repeated = {list[str]: _values.items, list[float]: _values.numbers, dict: _values.formulas}
    if option.kind in repeated:
        return _list(option.name, option.help, repeated[option.kind], option.metavar)
    return Flag(option.name, option.metavar, option.help, kind=option.kind)
