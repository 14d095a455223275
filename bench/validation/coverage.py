"""How often 95% intervals hold the truth, in simulated studies of each single-species model."""

import ecojax as ej
from bench import ready
from bench.report import Table

STUDIES = 1000
#: For each model, its design and its truth. A list is an intercept and a slope on a normal `x`.
PLANS = {
    "cjs": ({"animals": 400, "occasions": 7}, {"survival": [0.8, 0.5], "detection": 0.5}),
    "multistate": (
        {"animals": 600, "occasions": 6},
        {"survival": [1.0, 0.4], "detection": 0.6, "movement": [[0.7, 0.3], [0.2, 0.8]]},
    ),
    "occupancy": ({"sites": 300, "visits": 5}, {"occupancy": [0.2, 0.8], "detection": 0.35}),
    "dynamic_occupancy": (
        {"sites": 200, "seasons": 5, "visits": 3},
        {"initial": 0.5, "colonization": [-1.2, 0.5], "persistence": 0.75, "detection": 0.5},
    ),
    "nmixture": ({"sites": 200, "visits": 4}, {"abundance": [1.2, 0.5], "detection": 0.45}),
    "royle_nichols": ({"sites": 300, "visits": 5}, {"abundance": [0.2, 0.5], "detection": 0.3}),
    "false_positive_occupancy": (
        {"sites": 300, "visits": 6},
        {"occupancy": [0.2, 0.8], "detection": 0.6, "false_positive": 0.1},
    ),
}


def covariate(rng, animals=0, sites=0, **_):
    return {"x": rng.normal(size=animals + sites)}


def run(settings):
    count = max(int(STUDIES * settings.scale), 2)
    table = Table(
        f"""The coverage of `fit_mle`'s 95% intervals over {count:,} studies from `study_design`,
        and the share of studies with an interval. A figure outside 93 to 97% is marked.""",
        {"": 32, "truth": 7, "bias": 7, "sd": 7, "se": 7, "interval": 9, "coverage": 9, " ": 7},
    )
    every = list(settings.workloads) == list(ready.FORMULAS)
    for name in PLANS if every else settings.workloads:
        design, truth = PLANS[name]
        formulas = {k: "~x" for k, v in truth.items() if isinstance(v, list) and k != "movement"}
        study = ej.study_design(
            name, truth, [design], data=covariate, num_simulations=count, **formulas
        )
        table.row(f"{name}: {', '.join(f'{value} {key}' for key, value in design.items())}")
        for label, row in study.table.droplevel(list(design)).iterrows():
            figures = (f"{row[column]:.3f}" for column in ("truth", "bias", "sd", "se"))
            shares = (f"{row[column]:.1%}" for column in ("with_interval", "coverage"))
            table.row(
                f"  {label}", *figures, *shares, "outside" * (not 0.93 <= row["coverage"] <= 0.97)
            )
    return table.agreed
