"""`ecojax fit`: read a file, build a ready model, fit it, and print and save the result."""

import warnings
from dataclasses import replace
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from ecojax import fits
from ecojax.cli import _cameras, _files, _flags, _saved
from ecojax.cli._console import as_read, collected_warnings, in_flags, show, show_json, tell
from ecojax.cli._describe import facts, read_otherwise
from ecojax.cli._flags import Options
from ecojax.data import read_camera_traps
from ecojax.fitted._overdispersion import check_c_hat
from ecojax.inference import _progress
from ecojax.models._declaration import DataKind, Declaration
from ecojax.models._prediction import Prediction
from ecojax.models._registry import FAMILIES
from ecojax.models.problem._ready import problem_of

_METHODS = {"mle": "maximum likelihood", "map": "the posterior mode", "nuts": "NUTS"}
#: A parameter with more distinct values than this is left to `ecojax predict`.
_MOST_ROWS = 40


def fit(name: str, file: str, options: Options) -> None:
    """Fit the family called `name`. Every flag and output is checked before the fit starts."""
    family, method = name.lower().replace("-", "_"), options.get("method", "mle")
    if family not in FAMILIES:
        raise ValueError(f"There is no model {name!r}. Choose one of {', '.join(FAMILIES)}.")
    declaration, fitter = FAMILIES[family], getattr(fits, f"fit_{method}")
    build, flags, kind = declaration.build, _flags.model_flags(), _kind(declaration, options)
    reader, subject = (
        kind.reader,
        f"the {kind.name if declaration.other_data else 'data'} of {family}",
    )
    if cameras := _cameras.reason(file, options):
        if "surveys" not in declaration.kinds:
            raise ValueError(f"{family} takes no surveys, but {cameras}. Try occupancy.")
        if options.get("kind", "surveys") != "surveys":
            raise ValueError(f"--kind {kind.name} does not apply, as {cameras}.")
        reader, subject = read_camera_traps, "camera traps"
    reading = _flags.options_for(reader, subject, _flags.reader_flags(), options)
    if declaration.from_flags is None:
        building = _flags.options_for(build, family, flags, options)
    else:
        building = resolve_name(declaration.from_flags)(_flags.used(flags, options))
    fitting = _flags.options_for(fitter, f"--method {method}", _flags.FITTER_OPTIONS, options)
    if method == "mle" and "priors" in options:
        raise ValueError("--priors does not apply to --method mle. Give --method map or nuts.")
    if method != "nuts" and options.get("what") in {"trace", "density"} - {*declaration.parameters}:
        raise ValueError(f"--what {options['what']} needs --method nuts.")
    if "c_hat" in options:
        if method == "nuts":
            raise ValueError("--c-hat does not apply to --method nuts. Give --method mle or map.")
        check_c_hat(options["c_hat"])
    inputs = _files.inputs((*declaration.options, *kind.options), options)
    inputs += _cameras.inputs(file, options)
    _files.check_outputs(options, filter(None, [file, *inputs]), ".nc")

    with collected_warnings() as earlier:
        with _cameras.suggesting_stations(file, options):
            try:
                data = reader(file, **reading)
            except ValueError as error:
                others = [] if cameras else [k for k in declaration.kinds.values() if k != kind]
                data = read_otherwise(file, options, others, error)
        _files.protect(options, data, out="fit", plot="figure")
        model = build(data, **building)
        if cameras:
            _doubt_pooled_species(model)
    if "plot" in options:
        from ecojax.report._figures import check_choice  # matplotlib is slow to import.

        check_choice(problem_of(model, None, "float64"), options.get("what"), options.get("x"))
    if method == "nuts":
        fitting["progress"] = options.get("progress")
    if options.get("progress", True):
        tell(f"Fitting {family} to {model.data._source} by {_METHODS[method]} ...")
    with _progress.task("" if options.get("progress", True) else None):
        result = _saved.inflated(fitter(model, **fitting), options)

    def plot(path: Path) -> None:
        _files.save_figure(result.plot(options.get("what"), x=options.get("x")), path)

    def report() -> None:
        if options.get("json"):
            texts = dict.fromkeys([*map(str, earlier), *result.warnings])
            found = _as_json(result) | {"warnings": list(map(in_flags, texts))}
            show_json({"model": family, "method": method, **found})
        else:
            show(_as_text(result))

    _files.deliver(options, report, out=result.save, plot=plot)
    if isinstance(result, fits.Posterior) and result._fitted.interrupted:
        raise KeyboardInterrupt


def _kind(declaration: Declaration, options: Options) -> DataKind:
    """What to read the file as: `--kind`, or the first kind whose reader takes all the flags."""
    kinds = declaration.kinds
    if "kind" in options:
        if options["kind"] not in kinds:
            raise ValueError(
                f"{declaration.name} takes {' or '.join(kinds)}, so --kind {options['kind']} does "
                "not apply."
            )
        return kinds[options["kind"]]
    used = _flags.used(_flags.reader_flags(), options).keys()
    suited = (one for one in kinds.values() if used <= signature(one.reader).parameters.keys())
    return next(suited, declaration.data)


def _doubt_pooled_species(model: Any) -> None:
    """Warn if a model takes the rows of several species for sites of one."""
    species = model.data._variables.get("species")
    names = [] if species is None else list(species.levels)
    tells_apart = model._family.by_species or "species" in " ".join(model.formulas.values())
    if len(names) > 1 and not tells_apart:
        warnings.warn(
            f"This model pools {len(names)} species as if they were one. Choose one, as in "
            f"`species={names[0]!r}`, or fit community_occupancy.",
            stacklevel=1,
        )


def _as_text(result: Any) -> str:
    """What is printed of a fit: how its file was read, its summary and its predictions."""
    data, parts = result.model.data, [repr(replace(result, warnings=[]))]  # Already given.
    if data._notes:
        parts.insert(0, as_read(data._source, data._notes))
    for name, predictor in result._fitted.problem.predictors.items():
        if (count := len(Prediction.of(predictor, None).index)) <= _MOST_ROWS:
            parts.append(_saved.as_text(name, _saved.with_keys(result.predict(name))))
        else:
            parts.append(f"{name} has {count:,} values on the natural scale: see `ecojax predict`.")
    return "\n\n".join(parts)


def _as_json(result: Any) -> dict[str, object]:
    """What `--json` prints of a fit."""
    model, problem, coefficients = result.model, result._fitted.problem, result.coefficients
    if isinstance(result, fits.Fit):
        names = ["log_likelihood", "aic", "num_parameters", "unidentified", "at_boundary", "c_hat"]
        found = {name: getattr(result, name) for name in names}
    else:
        chains, draws = result._fitted.chains.points.shape[:2]
        found = {"num_chains": chains, "num_draws": draws}
        found["num_divergences"] = result.num_divergences
        summary = result.summary(sites=list(problem.columns))
        for column in ("median", "ess_bulk", "ess_tail", "r_hat"):
            coefficients[column] = summary[column].to_numpy()
    derived = problem.deterministic_sites
    return {
        "formulas": model.formulas,
        "converged": result.converged,
        **found,
        "coefficients": coefficients.reset_index().to_dict("records"),
        "variance_components": result.variance_components.reset_index().to_dict("records"),
        "smooths": result.smooths.reset_index().to_dict("records"),
        **{name: result.summary(sites=[name]).iloc[0].to_dict() for name in derived},
        "dropped": model.dropped.to_dict("records"),
        "data": facts(model.data),
    }
