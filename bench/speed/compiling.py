"""The time to compile each distribution's gradient under plain `jit`, as in stock NumPyro."""

import jax

from bench.report import TARGET, Table, at_most, seconds
from bench.speed import likelihoods
from bench.timing import timed

#: The share of a workload's rows that makes data of the usual size.
SCALE = 0.02
REPEATS = 3


def compile_times(name):
    """For each contender, the shortest time to trace and compile its value and gradient."""
    regression = likelihoods.regression_of(name, SCALE)
    arguments = jax.device_put((regression.coefficients, regression.data))

    def build(function):
        jax.jit(jax.value_and_grad(function)).lower(*arguments).compile()

    times = {}
    for _ in range(REPEATS):
        for label, function in likelihoods.contenders(name, regression).items():
            jax.clear_caches()
            times.setdefault(label, []).append(timed(build, function)[1])
    return {label: min(values) for label, values in times.items()}


def run(settings):
    table = Table(
        f"""Tracing and compiling `jit(value_and_grad)` of each distribution, best of {REPEATS},
        from probabilities and from logits. The ratio is the longer of ours over the textbook's.""",
        {"": 18, "textbook": 10, "probabilities": 14, "logits": 10, **TARGET},
    )
    for name, (workload, *_) in likelihoods.FAMILIES.items():
        if workload in settings.workloads and name != likelihoods.CLOSED_FORM:
            with jax.enable_x64(True):
                base, *ours = compile_times(name).values()
            table.row(name, *map(seconds, (base, *ours)), *at_most(max(ours) / base, 3))
    return table.agreed
