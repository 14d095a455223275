"""The ready model for an entry of more_fits.json, whose names and links more_fits.md explains."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

import ecojax as ej


def model_of(entry, folder):
    """The ready model of an entry, on its file in `folder`."""
    if entry["model"] not in BUILDERS:
        raise ValueError(f"{entry['model']!r} is none of the models {', '.join(BUILDERS)}.")
    return BUILDERS[entry["model"]](entry, Path(folder, entry["file"]))


def _count_options(entry):
    """The formulas and the mixture of a model of counts, with any exposure as an offset.

    The mixture's own parameter has no formula in ecojax, and the bound `K` is not needed.
    """
    design, formulas = entry["design"], dict(entry["formulas"])
    for name in ("size", "zero_inflation"):
        if formulas.pop(name, "~1") != "~1":
            raise ValueError(f"`{name}` takes no formula.")
    if "exposure" in design:
        formulas["abundance"] += f" + offset(log({design['exposure']}))"
    mixture = design.get("mixture", "poisson")
    is_inflated = mixture.startswith(("zero", "zip"))
    return {**formulas, "mixture": "zero_inflated_poisson" if is_inflated else mixture}


def _removal(entry, path):
    durations = entry["design"].get("pass_minutes")
    return ej.models.removal(ej.read_surveys(path), durations=durations, **_count_options(entry))


def _double_observer(entry, path):
    data = ej.read_surveys(path, response=["first_only", "second_only", "both"])
    dependent = entry["design"]["protocol"] == "dependent"
    return ej.models.double_observer(data, dependent=dependent, **_count_options(entry))


def _open_nmixture(entry, path):
    dynamics = entry["design"]["dynamics"]
    return ej.models.open_nmixture(
        ej.read_surveys(path), dynamics=dynamics, **_count_options(entry)
    )


def _transect_options(design):
    return {
        "transect_type": design["transect"],
        "detection_function": design["key"],
        "distance_unit": "m",
        "length_unit": "m" if design["transect"] == "line" else None,
    }


def _distance(entry, path):
    design = entry["design"]
    return ej.models.distance(
        ej.read_surveys(path),
        breaks=design["breaks"],
        **_transect_options(design),
        **_count_options(entry),
    )


def _exact_distance(entry, path):
    design, table = entry["design"], pd.read_csv(path)
    # The golf tees' transects have their lengths in the file of the observers' counts.
    counts = path.with_name(path.name.replace("sightings", "double"))
    transects = pd.read_csv(counts) if "length" not in table and counts.exists() else table
    transects = transects.filter(["transect", "length", "stratum"]).drop_duplicates()
    if design.get("rows"):
        table = table[table[design["rows"]] == 1]
    return ej.models.distance(
        ej.read_sightings(table, transects=transects),
        width=design["width"],
        **_transect_options(design),
        **entry["formulas"],
    )


def _multistate_name(name):
    """The entry's psi1, t01 and p12 are initial_1, transition_0_1 and detection_2_1."""
    if found := re.fullmatch(r"(psi|t|p)(\d+)", name):
        kind, states = found.groups()
        # Its detections have the record before the true state.
        states = states[::-1] if kind == "p" else states
        return "_".join([{"psi": "initial", "t": "transition", "p": "detection"}[kind], *states])
    return "higher_state" if name == "state2" else re.sub(r"^detection(?=\d)", "detection_", name)


def _multistate_occupancy(entry, path):
    sites = ej.read_surveys(path)
    late = np.isin(np.arange(1, sites.y.shape[-1] + 1), (3, 4)) * 1.0
    return ej.models.multistate_occupancy(
        sites.with_covariates({"late": np.array(late, ndmin=sites.y.ndim)}),
        parameterization=entry["design"]["parameterisation"],
        **{_multistate_name(name): text for name, text in entry["formulas"].items()},
    )


def _multiscale_occupancy(entry, path):
    """A `visit` of the flycatchers' file is a unit."""
    formulas = {k: re.sub(r"\bvisit\b", "unit", v) for k, v in entry["formulas"].items()}
    return ej.models.multiscale_occupancy(ej.read_surveys(path), **formulas)


def _cooccurrence(entry, path):
    """Each species and pair has a formula of its own. A pair without one is left out."""
    own = {"f": {}, "detection": {}}
    for name, formula in entry["formulas"].items():
        parameter, key = re.fullmatch(r"(\w+)\[(.+)\]", name).groups()
        own[parameter][key] = formula
    table = pd.read_csv(path)
    return ej.models.cooccurrence(
        ej.read_surveys(table[table["species"].isin(entry["design"]["species"])]),
        occupancy={key: text for key, text in own["f"].items() if ":" not in key},
        interaction={key: text for key, text in own["f"].items() if ":" in key},
        detection=own["detection"],
    )


def _time_to_detection(entry, path):
    data = ej.read_surveys(path, response="minutes_to_detection", search_time="minutes_searched")
    distribution = entry["design"]["distribution"]
    return ej.models.time_to_detection(data, distribution=distribution, **entry["formulas"])


def _nest_survival(entry, path):
    return ej.models.nest_survival(ej.read_nests(path), **entry["formulas"])


def _pradel(entry, path):
    return ej.models.pradel(ej.read_captures(path), **entry["formulas"])


def _closed(entry, path):
    """The entry's `missed` is `never_seen`, and the variables of its formula make the groups."""
    data, formulas = ej.read_captures(path), dict(entry["formulas"])
    if (missed := formulas.pop("missed", None)) is None:
        return ej.models.closed(data, likelihood="huggins", **formulas)
    by = [name for name in data.covariates if name in re.findall(r"\w+", missed)]
    return ej.models.closed(data, by=by or None, **formulas)


def _scr(entry, path):
    """The entry's g0 is `detection`, lambda0 `hazard`, z `shape`, and pmix `membership`.

    Without a density the likelihood is conditional. A class that the entry names as `hcov` may be
    unknown, and so may be a covariate of the animals that a full likelihood uses.
    """
    design, names = entry["design"], {"D": "density", "g0": "detection", "lambda0": "hazard"}
    names |= {"z": "shape", "pmix": "membership"}
    formulas = {names.get(name, name): text for name, text in entry["formulas"].items()}
    data = _spatial_captures(path, design)
    full, used = "density" in formulas, re.findall(r"\w+", " ".join(formulas.values()))
    of_animals = [name for name in used if name in data._variables and name not in data._design]
    classes = design.get("hcov") or design.get("classes") or (full and of_animals and of_animals[0])
    if classes:
        formulas = {k: re.sub(r"\bh2\b", classes, text) for k, text in formulas.items()}
        if formulas.get("membership", "").replace(" ", "") in ("~1", f"~{classes}"):
            del formulas["membership"]
    return ej.models.scr(
        data,
        mask=pd.read_csv(path.with_name(design["mask"])) if "mask" in design else None,
        buffer=None if "mask" in design else design["buffer"],
        spacing=design.get("mask_spacing"),
        detection_function=design["key"],
        likelihood="full" if full else "conditional",
        classes=classes or None,
        **formulas,
    )


def _spatial_captures(path, design):
    """A file's `year` is the session, and each session has the entry's number of occasions."""
    table, traps = pd.read_csv(path), pd.read_csv(path.with_name(design["traps"]))
    table = table.rename(columns={"year": "session"})
    table["session"] = table.get("session", 1)
    table["died"] = table.get("died", 0)
    groups = table.groupby(["session", "animal"], sort=False)
    animals, lengths = groups.first().reset_index(), np.array(design["occasions"])
    y = np.zeros((len(animals), lengths.max(), len(traps)))
    cells = (
        groups.ngroup(),
        table["occasion"] - 1,
        pd.Index(traps["trap"]).get_indexer(table["trap"]),
    )
    np.add.at(y, cells, 1)
    return ej.SpatialCaptures(
        y.clip(max=1) if design["detector"] == "proximity" else y,
        traps,
        detector_type=design["detector"],
        effort=(np.arange(lengths.max()) < lengths[:, None])[..., None] * 1.0,
        session=animals["session"],
        died=groups["died"].max().to_numpy(),
        covariates=animals.drop(columns=["session", "occasion", "trap", "died"]),
    )


#: By the entry's `model`, a function of the entry and the path of its file.
BUILDERS = {
    "removal": _removal,
    "double_observer": _double_observer,
    "distance": _distance,
    "exact_distance": _exact_distance,
    "open_nmixture": _open_nmixture,
    "multistate_occupancy": _multistate_occupancy,
    "cooccurrence": _cooccurrence,
    "multiscale_occupancy": _multiscale_occupancy,
    "time_to_detection": _time_to_detection,
    "nest_survival": _nest_survival,
    "pradel": _pradel,
    "closed": _closed,
    "scr": _scr,
}
