"""Value and gradient of each distribution, beside a textbook version of it."""

from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import ecojax as ej
from bench import ready
from bench.report import Table, seconds
from bench.speed import regressions, textbook
from bench.timing import best_times

CLOSED_FORM = "  vs closed form"
#: The lines of the table: a workload, its regression and its textbook version.
FAMILIES = {
    "CJS": ("cjs", regressions.cjs, textbook.cjs),
    "Multistate": ("multistate", regressions.multistate, textbook.multistate),
    "HMM": ("multistate", regressions.hmm, textbook.hmm),
    "Occupancy": ("occupancy", regressions.occupancy, textbook.occupancy),
    CLOSED_FORM: ("occupancy", regressions.occupancy, textbook.occupancy_in_closed_form),
    "DynamicOccupancy": (
        "dynamic_occupancy",
        regressions.dynamic_occupancy,
        textbook.dynamic_occupancy,
    ),
    "NMixture": ("nmixture", regressions.nmixture, textbook.nmixture),
}


def regression_of(name, scale):
    workload, make, _ = FAMILIES[name]
    return make(ready.table(workload, scale))


def contenders(name, regression):
    """The log-likelihood as a function of coefficients and data, written in three ways."""
    family, by_hand = getattr(ej, regression.family), FAMILIES[name][2]
    if name == "NMixture":
        by_hand = partial(by_hand, largest=int(regression.data["y"].max()) + 100)

    def total(make, parameters, beta, data):
        design = {"first": data["first"]} if "first" in data else {}
        return make(*parameters(beta, data), like=data["y"], **design).log_prob(data["y"]).sum()

    return {
        "textbook": lambda beta, data: by_hand(data["y"], *regression.natural(beta, data)).sum(),
        "probabilities": partial(total, family, regression.natural),
        "logits": partial(total, family.from_logits, regression.predictors),
    }


def prepare(name, scale):
    """The number of rows, and for each contender a call that gives value and gradient."""
    regression = regression_of(name, scale)
    arguments = jax.device_put((regression.coefficients, regression.data))
    return len(regression.data["y"]), {
        label: partial(jax.jit(jax.value_and_grad(function)), *arguments)
        for label, function in contenders(name, regression).items()
    }


def agree(calls):
    expected, *others = (np.asarray(ravel_pytree(call())[0]) for call in calls.values())
    close = (np.allclose(other, expected, rtol=1e-9, atol=1e-9) for other in others)
    return bool(np.isfinite(expected).all()) and all(close)


def run(settings):
    table = Table(
        f"""The value and gradient of each distribution, best of {settings.repeats}, from
        probabilities and from logits. A ratio is the textbook's time over ours.""",
        {"": 18, "rows": 8, "textbook": 10, "probabilities": 14, "ratio": 6}
        | {"logits": 10, " ratio": 6, "agree": 5},
    )
    for name in (name for name, line in FAMILIES.items() if line[0] in settings.workloads):
        with jax.enable_x64(True):
            rows, calls = prepare(name, settings.scale)
            same = table.agree(agree(calls))
            base, *ours = best_times(calls, settings.repeats).values()
        cells = [cell for time in ours for cell in (seconds(time), f"{base / time:.1f}")]
        table.row(name, f"{rows:,}", seconds(base), *cells, same)
    return table.agreed
