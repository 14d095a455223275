"""Results to files and back. docs/development/saved-format.md describes the format."""

import os
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ecojax.data._output import as_path
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import Optimum, PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.fitted._runaway import RUNS_OFF
from ecojax.inference.density import _sites
from ecojax.inference.intervals._delta import StandardErrors
from ecojax.inference.laplace._integration import Integration
from ecojax.inference.nuts import _nuts
from ecojax.inference.optimize._curvature import Covariance
from ecojax.inference.optimize._local_covariance import LinkedCovariance, LocalCovariance
from ecojax.inference.optimize._maxima import LocalMaximum
from ecojax.inference.optimize._optimizer_result import OptimizerResult
from ecojax.models.problem._interface import ModelProblem
from ecojax.models.saving import _models as _saving_models
from ecojax.models.saving._models import Detached
from ecojax.storage import _arviz, _netcdf
from ecojax.storage._netcdf import Tree, by_field, by_key

_NUM_DRAWS = 1000
#: The intervals that a file holds, so that a summary needs no model.
_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)
#: The draws of each chain at which a model that is given again must have the saved density.
_NUM_CHECKED = 5
# The key in a file of each field of the records that are saved. A key never changes.
_COVARIANCE_KEYS = {
    "basis": "directions",
    "variance": "variance",
    "confounded": "confounded",
    "boundary": "boundary",
    "idle": "idle",
}
_BLOCK_KEYS = {"places": "places", "factor": "factor"}
_LINKED_KEYS = _BLOCK_KEYS | {"pairs": "pairs", "entries": "entries", "positions": "positions"}
_STATE_KEYS = {
    "position": "position",
    "log_density": "log_density",
    "gradient": "gradient",
    "step_size": "step_size",
    "inverse_mass_matrix": "inverse_mass_matrix",
    "mass_matrix_sqrt": "mass_matrix_sqrt",
    "key": "key",
    "iteration": "iteration",
}


def save(result: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a result to a netCDF file, with a warning if that cannot hold one of its priors."""
    file = result.problem.destination(path, "fit")
    model = _saving_models.pack(result.problem, _netcdf.is_plain)
    unsaved = model["ready"] and model["ready"]["unsaved_priors"]
    tree: Tree = {"model": model, "warnings": list(result.warnings), "origin": result.origin}
    if isinstance(result, PosteriorDraws):
        tree["posterior"] = _pack_posterior(result)
        groups = _arviz.groups(result.samples, result.chains.statistics, model["records"])
    elif isinstance(result, PointEstimate):
        tree["fit"] = _pack_fit(result, _LEVELS if unsaved or not model["ready"] else (0.95,))
        groups = _arviz.groups(tree["fit"]["draws"], {}, model["records"])
    _netcdf.write(file, tree, groups)
    if unsaved:
        warnings.warn(
            f"{file} holds the results, but cannot hold the prior of {listing(unsaved)}. To "
            "predict, decode, simulate or extend, build the model again and pass it: "
            "ej.load(path, model=model).",
            stacklevel=3,
        )


def read(
    path: str | os.PathLike[str],
    model: Callable[..., Any] | None = None,
    data: Mapping[str, Any] | None = None,
) -> PointEstimate | PosteriorDraws:
    """What a file holds, with the arguments of `ecojax.load`."""
    file = as_path(path)
    tree = _netcdf.read(file)
    if "checkpoint" in tree:
        raise ValueError(
            f"{file} is a sampler's checkpoint, not a saved fit. Repeat the call of fit_nuts with "
            "it, which gives the posterior, and `save` that."
        )
    try:
        problem = _saving_models.unpack(tree["model"], model, data)
        result = (_unpack_fit if "fit" in tree else _unpack_posterior)(tree, problem)
        if model is not None:
            _check_same(result, tree["model"]["records"])
    except ValueError as error:
        raise ValueError(f"Cannot load {file}: {error}") from error
    except (LookupError, TypeError) as error:
        if model is not None:
            raise
        raise _netcdf.damaged(file, f"it does not describe a fit ({error!r})") from error
    return result


def _pack_fit(fit: PointEstimate, levels: tuple[float, ...]) -> Tree:
    """The manifest's `fit`, with intervals at `levels` and draws for use without the model."""
    maximum, shown, covariance = fit.maximum, tuple(fit.shown(None)), fit.maximum.covariance
    draws, intervals = fit.saved_draws, []
    if covariance is None:
        draws = {name: np.asarray(fit.estimates[name])[None, None] for name in shown}
    else:
        draws = draws or fit.normal_draws(covariance, shown, _NUM_DRAWS, 0)
        for name in shown:
            limits = np.array([fit.interval(name, level) for level in levels], float)
            intervals.append({"site": name, "levels": list(levels), "limits": limits})
    return {
        "target": fit.target,
        "c_hat": fit.c_hat,
        "estimates": _arrays(fit.estimates),
        "standard_errors": _arrays(fit.standard_errors),
        "log_likelihood": float(fit.log_likelihood),
        "num_parameters": int(fit.num_parameters),
        "failure": maximum.failure,
        "unidentified": list(fit.unidentified),
        "at_boundary": list(fit.at_boundary),
        "is_unidentified": _arrays(maximum.errors.confounded),
        "is_at_boundary": _arrays(maximum.errors.boundary),
        "optima": [
            {
                "log_likelihood": float(optimum.log_likelihood),
                "estimates": _arrays(optimum.estimates),
                "num_starts": int(optimum.num_starts),
            }
            for optimum in fit.optima
        ],
        "intervals": intervals,
        "draws": draws,
        "position": np.asarray(maximum.result.point),
        "log_density": -float(maximum.result.value),
        "gradient": -np.asarray(maximum.result.gradient),
        "curvature": covariance and _pack_covariance(covariance),
    }


def _pack_covariance(covariance: Covariance) -> Tree:
    keys = _LINKED_KEYS if isinstance(covariance.local, LinkedCovariance) else _BLOCK_KEYS
    local = covariance.local and by_key(covariance.local, keys)
    return by_key(covariance, _COVARIANCE_KEYS) | {"local": local}


def _unpack_covariance(saved: Tree) -> Covariance:
    local = saved["local"] and LocalCovariance(**by_field(saved["local"], _BLOCK_KEYS))
    if local and "entries" in saved["local"]:
        local = LinkedCovariance(**by_field(saved["local"], _LINKED_KEYS))
    return Covariance(**by_field(saved, _COVARIANCE_KEYS), local=local)


def _unpack_fit(tree: Tree, problem: ModelProblem) -> PointEstimate:
    def by_site(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: value[()] for name, value in values.items()}

    saved = tree["fit"]
    covariance = saved["curvature"] and _unpack_covariance(saved["curvature"])
    end = OptimizerResult(saved["position"], -saved["log_density"], -saved["gradient"])
    columns = ("estimates", "standard_errors", "is_unidentified", "is_at_boundary")
    errors, failure = StandardErrors(*(saved[key] for key in columns)), saved["failure"]
    return PointEstimate(
        estimates=by_site(saved["estimates"]),
        standard_errors=by_site(saved["standard_errors"]),
        log_likelihood=saved["log_likelihood"],
        num_parameters=saved["num_parameters"],
        converged=not saved["failure"],
        unidentified=saved["unidentified"],
        at_boundary=saved["at_boundary"],
        optima=[
            Optimum(
                log_likelihood=one["log_likelihood"],
                estimates=by_site(one["estimates"]),
                num_starts=one["num_starts"],
            )
            for one in saved["optima"]
        ],
        warnings=tree["warnings"],
        problem=problem,
        origin=tree.get("origin"),
        target=saved["target"],
        c_hat=saved["c_hat"],
        maximum=LocalMaximum(end, covariance, errors, failure, runs_off=RUNS_OFF in failure),
        intervals={
            (entry["site"], level): limits
            for entry in saved["intervals"]
            for level, limits in zip(entry["levels"], entry["limits"], strict=True)
        },
        saved_draws=saved["draws"] if isinstance(problem, Detached) else {},
    )


def _pack_posterior(posterior: PosteriorDraws) -> Tree:
    chains = posterior.chains
    unkept = [name for name in posterior.problem.slices if name not in posterior.samples]
    return {
        "samples": posterior.samples,
        "other_parameters": posterior.draws(unkept),
        "statistics": chains.statistics,
        "converged": bool(posterior.converged),
        "model_warnings": list(posterior.doubts),
        "positions": chains.points,
        "settings": {
            "num_warmup": int(chains.settings.num_warmup),
            "target_accept": float(chains.settings.target_accept),
            "max_tree_depth": int(chains.settings.max_tree_depth),
            "thinning": int(chains.thinning),
        },
        "state": by_key(chains.state, _STATE_KEYS),
    }


def _unpack_posterior(tree: Tree, problem: ModelProblem) -> PosteriorDraws:
    saved = tree["posterior"]
    options, state = saved["settings"], _nuts.FinalState(**by_field(saved["state"], _STATE_KEYS))
    thinning, dense = options["thinning"], state.inverse_mass_matrix.ndim == 3
    settings = _nuts.Settings(
        options["num_warmup"], options["target_accept"], options["max_tree_depth"], dense
    )
    return PosteriorDraws(
        samples=saved["samples"],
        num_divergences=int(saved["statistics"]["diverging"].sum()),
        converged=saved["converged"],
        warnings=tree["warnings"],
        problem=problem,
        chains=_nuts.Chains(settings, thinning, state, saved["positions"], saved["statistics"]),
        doubts=saved["model_warnings"],
        origin=tree.get("origin"),
        unkept=saved["other_parameters"],
    )


def _arrays(values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    return {name: np.asarray(value) for name, value in values.items()}


def _check_same(result: PointEstimate | PosteriorDraws, records: Mapping[str, np.ndarray]) -> None:
    """Refuse a model or data that do not compute what the file holds."""
    problem, advice = result.problem, "Give the model and the data as they were when fitted."
    if isinstance(result, PointEstimate):
        best = result.maximum.result
        points, densities = best.point[None], np.array([-best.value])
        target, values = result.target, result.estimates
    else:
        chains = result.chains
        points = chains.points[:, :_NUM_CHECKED].reshape(-1, problem.size)
        densities = chains.statistics["lp"][:, :_NUM_CHECKED].ravel()
        draws = result.samples | result.unkept
        target, values = "posterior", {name: value[0, 0] for name, value in draws.items()}
    rounding = 1e-10 if problem.dtype == np.float64 else 2e-5
    with problem.context():
        objective, free = problem.objective(target).protected, np.arange(problem.size)
        if isinstance(result, PointEstimate) and problem.random:
            integration = Integration(problem, points[0])
            objective, free = integration.around(objective), integration.outer
        for point, before in zip(points, densities, strict=True):
            now = -objective.value(point[free])
            if not np.isclose(now, before, rounding, 100 * rounding, equal_nan=True):
                raise ValueError(
                    f"the model gives a log density of {now:.12g} where the one that was fitted "
                    f"gave {before:.12g}. {advice}"
                )
        trace = problem.at(points[0])
        if not problem.trusted:
            problem.records = {s["name"]: np.array(s["value"]) for s in _sites.records(trace)}
        found = _arrays(_sites.values(trace)) | problem.records
    for name, before in {**values, **records}.items():
        before = np.asarray(before, float)
        slack = 100 * rounding * np.abs(before[np.isfinite(before)]).max(initial=1e-3)
        same = name in found and found[name].shape == before.shape
        if not same or not np.allclose(found[name], before, 0, slack, equal_nan=True):
            raise ValueError(f"site `{name}` does not have the values that were saved. {advice}")
