"""Every flag. Each has the name of the Python option that it sets."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import typer

from ecojax.cli import _values
from ecojax.models._declaration import Option
from ecojax.models._registry import FAMILIES, data_kinds

Command = Callable[..., None]


@dataclass(frozen=True)
class Flag:
    """One option of the command line, and how its text becomes an argument."""

    name: str
    panel: str
    #: What stands for its value in the help, or nothing for a switch.
    value: str
    help: str
    #: The type that typer reads, and what then turns that into the Python option.
    kind: Any = str
    convert: Callable[[Any], Any] | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    alias: str | None = None

    def parameter(self) -> inspect.Parameter:
        """The parameter of a command's signature from which typer makes the option."""
        names = [spelled(self.name), *filter(None, [self.alias])]
        if self.name in ("header", "dayfirst", "progress"):
            names[0] += f"/--no-{self.name}"
        option = typer.Option(
            *names,
            help=self.help,
            metavar=self.value or " ",
            rich_help_panel=self.panel,
            show_default=False,
            **self.settings,
        )
        annotation = Annotated[self.kind | None, option]  # type: ignore[name-defined]
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=None, annotation=annotation)

    def read(self, given: Any) -> Any:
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
        used = {f.name: f.read(given[f.name]) for f in flags if given[f.name] not in (None, [])}
        command(*(given[argument.name] for argument in arguments), **used)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return run


def accepted(function: Callable[..., Any]) -> Collection[str]:
    """The names of a function's arguments."""
    return inspect.signature(function).parameters.keys()


def options_for(
    function: Callable[..., Any], subject: str, flags: Iterable[Flag], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `flags` that were used, all of which `function` has to take."""
    names = [flag.name for flag in flags]
    for name in names:
        if name in options and name not in accepted(function):
            others = ", ".join(spelled(other) for other in names if other in accepted(function))
            raise ValueError(f"{spelled(name)} does not apply to {subject}, which takes {others}.")
    return {name: options[name] for name in names if name in options}


def _choice(name: str, panel: str, help: str, *choices: str) -> Flag:
    def choose(text: str) -> str:
        if (choice := text.lower().replace("-", "_")) not in choices:
            raise ValueError(f"choose one of {', '.join(choices)}")
        return choice

    return Flag(
        name, panel, "NAME", f"{help} One of {', '.join(f'`{c}`' for c in choices)}.", str, choose
    )


def _many(name: str, panel: str, help: str, convert: Any = _values.items) -> Flag:
    return Flag(name, panel, "LIST", help, list[str], convert)


def _whole(name: str, least: int, help: str) -> Flag:
    return Flag(name, "Fitting", "N", help, int, settings={"min": least})


def _share(value: float) -> float:
    if not 0 < value < 1:
        raise ValueError("it must lie between 0 and 1, such as 0.95")
    return value


_FILE, _BOTH, _CAPTURES, _SURVEYS = "How the file is written", "Records", "Captures", "Surveys"
_MODEL, _FITTING, _OUTPUT = "Model", "Fitting", "Output"

STYLE = (
    _many("na_values", _FILE, "Further spellings of a gap, such as -999."),
    Flag("separator", _FILE, "CHAR", "Between cells; or `tab`, `space`.", str, _values.separator),
    Flag("decimal", _FILE, "CHAR", "A point or a comma."),
    Flag("dayfirst", _FILE, "", "Whether 01/02/2024 is in February.", bool),
    Flag("encoding", _FILE, "NAME", "Such as cp1251."),
    Flag("sheet", _FILE, "NAME", "A workbook's sheet.", str, _values.number_or_name),
    Flag("match_case", _FILE, "", "Keep labels such as a and A apart.", bool),
)
_READERS = (
    _many("count", _BOTH, "The columns that count animals or sites, or `false`.", _values.columns),
    _many("groups", _BOTH, "The count columns: `sex=M,F`, or their number.", _values.groups),
    _many("covariates", _BOTH, "Names for the other columns; with a header, those to keep."),
    _many("factors", _BOTH, "Columns of numbers to read as labels."),
    _many("unsurveyed", _BOTH, "Occasions or seasons without a survey, to insert."),
    Flag("blank", _BOTH, "0|NA", "What an empty cell of a record means."),
    _many(
        "history",
        _CAPTURES,
        "The column of strings, or the occasions' prefix or columns.",
        _values.columns,
    ),
    _many("intervals", _CAPTURES, "The times between occasions.", _values.numbers),
    Flag("initial_age", _CAPTURES, "AGE", "A number or a column.", str, _values.number_or_name),
    Flag("animal", _CAPTURES, "COLUMN", "In a log, the animal."),
    _many("occasion", _CAPTURES, "In a log, the occasion's column or columns.", _values.columns),
    Flag("state", _CAPTURES, "COLUMN", "In a log, the state, or `false`.", str, _values.column),
    Flag("lost", _CAPTURES, "COLUMN", "Losses on capture, or `false`.", str, _values.column),
    _many("occasions", _CAPTURES, "The labels of all occasions, in order."),
    _many("states", _CAPTURES, "The codes of the states, in order."),
    _many(
        "response",
        _SURVEYS,
        "The visits' prefix or columns, or a long table's column.",
        _values.columns,
    ),
    _many("seasons", _SURVEYS, "Their number, lengths or columns, or `false`.", _values.seasons),
    Flag("digits", _SURVEYS, "N", "Of each count in strings of records: 2 for MARK.", int),
    Flag("site", _SURVEYS, "COLUMN", "The site.", str, _values.column),
    Flag("visit", _SURVEYS, "COLUMN", "In a long table, the visit.", str, _values.column),
    Flag("species", _SURVEYS, "COLUMN", "The species.", str, _values.column),
    Flag("header", _FILE, "", "Whether the table has one.", bool),
    *STYLE,
)
_EVERY_MODEL = (
    Flag(
        "fixed",
        _MODEL,
        "CELL=X",
        "As in `detection:time[1983]=0`. Repeat for more.",
        list[str],
        _values.fixed,
    ),
    Flag(
        "priors",
        _MODEL,
        "TERM=D",
        "As in `survival:mass=Normal(0,0.1)`. Repeat for more.",
        list[str],
        _values.priors,
        alias="--prior",
    ),
    _choice("missing", _MODEL, "For gaps in covariates.", "error", "drop"),
)
FITTER_OPTIONS = (
    _whole("seed", 0, "Of the random starts and draws (0)."),
    Flag(
        "init",
        _FITTING,
        "NAME=LIST",
        "Starting coefficients, as in `survival=0.5,0`.",
        list[str],
        _values.init,
    ),
    _choice("precision", _FITTING, "By default the first.", "float64", "float32"),
    Flag("device", _FITTING, "NAME", "Such as `cpu`, `gpu` or `gpu:1`. By default, JAX's choice."),
    Flag(
        "devices", _FITTING, "N", "Share the rows among N devices, or `all`.", str, _values.devices
    ),
    _whole("batch_size", 1, "For mle and map: descend on batches of N rows."),
    _whole("starts", 1, "For mle and map: the starts to try (1)."),
    _whole("max_steps", 1, "For mle and map: the most steps from a start (20000)."),
    _whole("quadrature", 1, "For mle and map: nodes for one random effect (1, Laplace's method)."),
    _whole("num_chains", 1, "For nuts: the chains (4)."),
    _whole("num_warmup", 0, "For nuts: each chain's tuning iterations (1000)."),
    _whole("num_samples", 1, "For nuts: each chain's iterations after those (1000)."),
    _whole("thinning", 1, "For nuts: keep every Nth draw (1)."),
    Flag(
        "target_accept", _FITTING, "P", "For nuts: the acceptance rate (0.8 or 0.9).", float, _share
    ),
    _whole("max_tree_depth", 1, "For nuts: the depth of an iteration (10)."),
    Flag("checkpoint", _FITTING, "FILE", "For nuts: save progress there, and resume from it."),
    _many("keep", _FITTING, "For nuts: the sites to store (all)."),
)
FITTERS = (
    _choice("method", _FITTING, "By default the first.", "mle", "map", "nuts"),
    *FITTER_OPTIONS,
    Flag("progress", _FITTING, "", "Show or hide progress, on standard error.", bool),
)

JSON = Flag("json", _OUTPUT, "", "Print one JSON object.", bool)
PLOT = Flag("plot", _OUTPUT, "FILE", "Save a figure, as .png, .pdf or .svg.")
_FIGURE = (
    PLOT,
    Flag(
        "what",
        _OUTPUT,
        "NAME",
        "What to plot: a parameter, `coefficients`, `states`, `trace`, `density`, "
        "`effects`, `species` or `richness`.",
    ),
    Flag("x", _OUTPUT, "NAME", "The variable to plot against."),
)
FIT_OUTPUTS = (JSON, Flag("out", _OUTPUT, "FILE", "Save the fit, as netCDF (.nc)."), *_FIGURE)
PREDICTIONS = (
    _many("parameter", "Prediction", "The same as naming parameters after FIT."),
    Flag("newdata", "Prediction", "FILE", "A table, with a header, of the rows to predict for."),
    Flag("population", "Prediction", "", "Leave the random effects out.", bool),
    Flag("level", "Prediction", "P", "That of the intervals (0.95).", float, _share),
    JSON,
    Flag("csv", _OUTPUT, "", "Print CSV.", bool),
    Flag("out", _OUTPUT, "FILE", "Save the predictions as CSV."),
    *_FIGURE,
)
CHECKS = (
    Flag("num", "Checks", "N", "Data sets to simulate (200), or 0.", int, settings={"min": 0}),
    Flag("seed", "Checks", "N", "Of the simulations (0).", int, settings={"min": 0}),
    JSON,
)
REPORTS = (
    Flag("out", _OUTPUT, "FILE", "The report. By default, FIT's name with .html."),
    Flag("title", _OUTPUT, "TEXT", "Its heading."),
)
CRITERIA = (
    _choice(
        "criterion",
        "Comparison",
        "By default `aicc`, or for posteriors `loo`.",
        *("aic", "aicc", "qaic", "qaicc", "loo", "waic"),
    ),
    Flag("c_hat", "Comparison", "X", "The overdispersion, as from `ecojax check`.", float),
    Flag("sample_size", "Comparison", "N", "By default the releases, or the sites.", float),
)
COMPARISONS = (*CRITERIA, JSON, Flag("csv", _OUTPUT, "", "Print CSV.", bool))


def reader_flags() -> list[Flag]:
    """The options of every reader."""
    declared = ((kind, option) for kind in data_kinds().values() for option in kind.options)
    return [*_READERS, *(_declared(option, kind.name.capitalize()) for kind, option in declared)]


def kind_flag() -> Flag:
    return _choice("kind", _BOTH, "What to read the file as.", *data_kinds())


def model_flags() -> list[Flag]:
    """The formulas and the options of every family."""
    users: dict[str, list[str]] = {}
    for family in FAMILIES.values():
        for parameter in family.parameters:
            users.setdefault(parameter, []).append(family.name)
    formulas = [
        Flag(name, _MODEL, "FORMULA", f"For {', '.join(own)}.") for name, own in users.items()
    ]
    options = {option.name: option for family in FAMILIES.values() for option in family.options}
    return [*formulas, *(_declared(option, _MODEL) for option in options.values()), *_EVERY_MODEL]


def _declared(option: Option, panel: str) -> Flag:
    if option.choices:
        return _choice(option.name, panel, option.help, *option.choices)
    repeated = {list[str]: _values.items, list[float]: _values.numbers, dict: _values.formulas}
    convert = repeated.get(option.kind)
    kind = option.kind if convert is None else list[str]
    return Flag(option.name, panel, option.metavar, option.help, kind, convert)
