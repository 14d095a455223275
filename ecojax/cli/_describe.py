"""`ecojax describe`: what a file holds. Nothing here imports JAX."""

import io
import os
import warnings
from collections.abc import Iterable
from dataclasses import fields
from inspect import signature
from typing import Any

import numpy as np

from ecojax.cli import _cameras, _files, _flags
from ecojax.cli._console import collected_warnings, in_flags, reissue, show, show_json
from ecojax.cli._flags import Options
from ecojax.data import Surveys
from ecojax.data._records import Records
from ecojax.data._spelling import HISTORY_NAMES, fold
from ecojax.data.arrays._axes import WrongKindError
from ecojax.data.readers.layouts._series import find_series
from ecojax.data.readers.tables._column import Style
from ecojax.data.readers.tables._source import load
from ecojax.data.readers.tables._table import read_table
from ecojax.models._declaration import DataKind
from ecojax.models._registry import data_kinds

_DECLARED = "the file says so"


def describe(file: str, options: Options) -> None:
    """Read a file as the kind of data that it seems to hold, and print what was understood."""
    cameras = _cameras.reason(file, options)
    if cameras and options.get("kind", "surveys") != "surveys":
        raise ValueError(f"--kind {options['kind']} does not apply, as {cameras}.")
    tables = _files.inputs((one for kind in data_kinds().values() for one in kind.options), options)
    _files.check_outputs(options, [file, *tables, *_cameras.inputs(file, options)])
    with collected_warnings() as doubts, _cameras.suggesting_stations(file, options):
        try:
            data, reason = (_cameras.read(file, options), "") if cameras else _read(file, options)
        except ValueError as error:
            others = [k for k in data_kinds().values() if k.columns and not cameras]
            data, reason = read_otherwise(file, options, others, error), ""
    _files.protect(options, data, plot="figure")
    kind, other = data._KIND, "surveys" if data._KIND == "captures" else "captures"

    def report() -> None:
        if options.get("json"):
            show_json(facts(data) | {"warnings": [in_flags(str(doubt)) for doubt in doubts]})
        else:
            way_out = "" if reason == _DECLARED else f". `--kind {other}` reads it otherwise"
            guess = f", as {reason}{way_out}" if reason else ""
            guess = " from camera traps" if cameras else guess
            show(f"Taken for {kind.replace('_', ' ')}{guess}.\n{in_flags(repr(data))}")

    _files.deliver(options, report, plot=lambda path: _files.save_figure(data.plot(), path))


def read_otherwise(
    file: str, options: Options, kinds: Iterable[DataKind], error: ValueError
) -> Records:
    """After a reader's `error`, the file as the first of the `kinds` whose columns it has."""
    if "kind" in options or not os.path.isfile(file):  # A pipe cannot be read twice.
        raise error
    given = _flags.used(_flags.reader_flags(), options)
    style = Style(**{one.name: given[one.name] for one in fields(Style) if one.name in given})
    try:
        table = read_table(file, style)
    except ValueError:
        raise error from None
    for kind in kinds:
        has_columns = kind.columns and all(map(table.named, kind.columns))
        if not has_columns or given.keys() - signature(kind.reader).parameters.keys():
            continue
        # The error may be a real fault in records that have a covariate of such a name.
        if find_series(table.columns) or table.named("y", *HISTORY_NAMES):
            way_out = f"If the file holds {kind.name}, give `--kind {kind.name}`."
            raise ValueError(f"{error}\n{way_out}") from None
        return kind.reader(file, **given)
    raise error


def facts(data: Records) -> dict[str, object]:
    """What the printed form says, for JSON."""
    counts = data._counts.astype(np.int64) if data._whole else data._counts
    found = {"kind": data._KIND, **data._facts(counts)}
    covariates = {
        name: {"num_levels": value.levels and len(value.levels), "gaps": value.extent()[2]}
        for name, value in data._variables.items()
    }
    notes = [in_flags(note) for note in data._notes]
    return {"source": data._source, **found, "covariates": covariates, "notes": notes}


def _sign_of_surveys(sites: Surveys) -> str | None:
    """Why a table that can be read as surveys is not capture histories, if anything shows it."""
    if not sites._detected.all():
        return "some rows have no detection"
    for key, value in sites._variables.items():
        names_site = fold(key) in ("site", "site_id") and value.by_row
        if names_site and len(np.unique(value.values)) == len(sites._y):
            return "each row is a site"
    return None


def _read(file: str, options: Options) -> tuple[Records, str]:
    """The data, and the reason for their kind if the flags do not settle it."""
    name, content = load(file)
    readers = {name: kind.reader for name, kind in data_kinds().items()}
    flags = _flags.reader_flags()

    def read(kind: str) -> Any:
        source = io.BytesIO(content)  # type: ignore[arg-type]
        source.name = name
        reader = readers[kind]
        return reader(source, **_flags.options_for(reader, f"a file of {kind}", flags, options))

    used = _flags.used(flags, options).keys()
    kinds = [kind for kind in readers if used <= signature(readers[kind]).parameters.keys()]
    if "kind" in options or not {"captures", "surveys"} <= set(kinds):
        return read(options.get("kind", [*kinds, "captures"][0])), ""
    # The same table can often be read both ways, so surveys need a sign of being surveys.
    # The warnings of a reading that is set aside would only mislead.
    try:
        with warnings.catch_warnings(record=True) as caught:
            sites = read("surveys")
    except WrongKindError:
        return read("captures"), _DECLARED
    except ValueError as error:
        otherwise = str(error)
    else:
        if reason := _sign_of_surveys(sites):
            reissue(caught)
            return sites, reason
        otherwise = "give `--kind surveys`."
        del sites  # A large file cannot be held both ways at once.
    try:
        return read("captures"), "it has no sign of being surveys"
    except WrongKindError:
        return read("surveys"), _DECLARED
    except ValueError as error:
        if str(error) == otherwise:
            raise
        otherwise = otherwise.removeprefix(f"{name}: ")
        raise ValueError(f"{error}\nIf the file holds surveys, not captures: {otherwise}") from None
