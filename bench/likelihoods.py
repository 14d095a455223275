"""Value and gradient of each distribution, beside a textbook version of it."""

from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import ecojax as ej
from bench import textbook, workloads
from bench.timing import best_times

#: The lines of the table: a distribution, its workload and its textbook version.
FAMILIES = {
    "CJS": ("CJS", workloads.cjs, textbook.cjs),
    "Multistate": ("Multistate", workloads.multistate, textbook.multistate),
    "HMM": ("HMM", workloads.hmm, textbook.hmm),
    "Occupancy": ("Occupancy", workloads.occupancy, textbook.occupancy),
    "  vs closed form": ("Occupancy", workloads.occupancy, textbook.occupancy_in_closed_form),
    "DynamicOccupancy": (
        "DynamicOccupancy",
        workloads.dynamic_occupancy,
        textbook.dynamic_occupancy,
    ),
    "NMixture": ("NMixture", workloads.nmixture, textbook.nmixture),
}
_ROW = "{:<18}{:>8}{:>10}{:>15}{:>7}{:>9}{:>7}  {}"


def contenders(name, workload):
    """The log-likelihood as a function of coefficients and data, written in three ways."""
    family, by_hand = getattr(ej, FAMILIES[name][0]), FAMILIES[name][2]
    if name == "NMixture":
        by_hand = partial(by_hand, largest=int(workload.data["y"].max()) + 100)

    def natural(beta, data):
        pairs = zip(workload.inverse_links, workload.predictors(beta, data), strict=True)
        return [inverse(value) for inverse, value in pairs]

    def total(make, parameters, beta, data):
        design = {"first": data["first"]} if "first" in data else {}
        return make(*parameters(beta, data), like=data["y"], **design).log_prob(data["y"]).sum()

    return {
        "textbook": lambda beta, data: by_hand(data["y"], *natural(beta, data)).sum(),
        "probabilities": partial(total, family, natural),
        "logits": partial(total, family.from_logits, workload.predictors),
    }


def prepare(name, scale):
    """The number of rows, and for each contender a call that gives value and gradient."""
    workload = FAMILIES[name][1](scale)
    arguments = jax.device_put((workload.coefficients, workload.data))
    return len(workload.data["y"]), {
        label: partial(jax.jit(jax.value_and_grad(function)), *arguments)
        for label, function in contenders(name, workload).items()
    }


def agree(calls):
    expected, *others = (np.asarray(ravel_pytree(call())[0]) for call in calls.values())
    close = (np.allclose(other, expected, rtol=1e-9, atol=1e-9) for other in others)
    return bool(np.isfinite(expected).all()) and all(close)


def run(scale, repeats):
    print(f"\nValue and gradient in ms, best of {repeats}. A ratio above 1 is in ecojax's favour.")
    print(_ROW.format("", "rows", "textbook", "probabilities", "ratio", "logits", "ratio", "agree"))
    agreed = []
    for name in FAMILIES:
        rows, calls = prepare(name, scale)
        agreed.append(agree(calls))
        base, *ours = best_times(calls, repeats).values()
        cells = [cell for time in ours for cell in (f"{time * 1e3:.2f}", f"{base / time:.1f}")]
        verdict = "yes" if agreed[-1] else "NO"
        print(_ROW.format(name, f"{rows:,}", f"{base * 1e3:.2f}", *cells, verdict), flush=True)
    return all(agreed)
