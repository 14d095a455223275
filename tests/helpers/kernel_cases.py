"""Random studies for the tests of the kernels. Every row has parameters and a design of its own."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logit

from ecojax import kernels
from tests.helpers import hidden_paths

#: Compiling costs these tests far more than running does.
quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
FAMILIES = ["cjs", "multistate", "hmm", "occupancy", "dynamic_occupancy"]
SCALES = ["probabilities", "logits"]


class Case(NamedTuple):
    y: np.ndarray
    parameters: dict
    design: dict

    def row(self, index):
        return jax.tree.map(lambda array: array[index], self)


def call(family, verb, *leading, case, logits=False):
    function = getattr(getattr(kernels, family), verb)
    return function(*leading, **case.parameters, **case.design, logits=logits)


def chain_of(family, row, logits=False, parameters=None):
    parameters = parameters or jax.tree.map(hidden_paths.exact, row.parameters)
    return hidden_paths.chain(family, row.y, parameters, logits, **row.design)


def span(row):
    """The times that have a state."""
    return (
        slice(row.design["first"], row.design["last"] + 1) if "last" in row.design else slice(None)
    )


def layout(family, times, states):
    """The shape of a record, the number of codes, and the shapes of the parameters."""
    steps, square = times - 1, (states, states)
    captures = {"survival": (steps, states), "detection": (steps, states)}
    tables = {"emission": (times, states, states + 1), "first_emission": (states, states + 1)}
    seasons = {"persistence": (steps,), "colonization": (steps,), "detection": (times, 2)}
    return {
        "cjs": ((times,), 2, {"survival": (steps,), "detection": (steps,)}),
        "multistate": ((times,), states + 1, {**captures, "movement": (steps, *square)}),
        "hmm": (
            (times,),
            states + 1,
            {"initial": (states,), "transition": (steps, *square), **tables},
        ),
        "occupancy": ((times,), 2, {"occupancy": (), "detection": (times,)}),
        "dynamic_occupancy": ((times, 2), 2, {"initial": (), **seasons}),
    }[family]


def draw(family, seed, *, rows=24, times=4, states=2, edges=0.0, logits=False):
    """A study in which a share `edges` of the probabilities is exactly 0 or 1.

    Row 0 is complete, row 1 is never surveyed, and row 2 is marked on the last occasion.
    """
    rng = np.random.default_rng(seed)
    record, codes, shapes = layout(family, times, states)
    parameters = {}
    for name, shape in shapes.items():
        value, edge = rng.uniform(0.1, 0.9, (rows, *shape)), rng.random((rows, *shape)) < edges
        if hidden_paths.is_row(family, name):
            value = np.where(edge & (value < value.max(-1, keepdims=True)), 0, value)
            value /= value.sum(-1, keepdims=True)
        else:
            value = np.where(edge, value.round(), value)
        parameters[name] = value

    y = rng.integers(0, codes, (rows, *record)) * (rng.random((rows, *record)) < 0.6)
    y = np.where(rng.random(y.shape) < 0.1, np.nan, y)
    design = {"surveyed": rng.random(y.shape) < 0.9}
    design["surveyed"][0], design["surveyed"][1], y[0] = True, False, np.nan_to_num(y[0])
    if "occupancy" not in family:
        first = rng.integers(0, times, rows) * (rng.random(rows) < 0.4)
        last = np.where(rng.random(rows) < 0.3, rng.integers(first, times), times - 1)
        first[0], last[0], first[2], last[2] = 0, times - 1, times - 1, times - 1
        design |= {"first": first, "last": last}
    if family == "multistate":
        design["first_state"] = rng.integers(1, codes, rows)
    if family in ("cjs", "multistate"):
        y[np.arange(rows), design["first"]] = design.get("first_state", 1)
    case = Case(y, parameters, design)
    return as_logits(family, case) if logits else case


def as_logits(family, case):
    with np.errstate(divide="ignore"):
        parameters = {
            name: np.log(value) + 0.7 if hidden_paths.is_row(family, name) else logit(value)
            for name, value in case.parameters.items()
        }
    return case._replace(parameters=parameters)


def faint(family, case, logits, factor=1e-295):
    """Make every sighting so unlikely that the record underflows, whatever the path."""
    parameters = dict(case.parameters)
    for name in {"detection", "emission", "first_emission"} & set(parameters):
        value = parameters[name]
        if family == "hmm":
            cells = np.arange(value.shape[-1]) > 0
            # Beside faint entries, a 0 would have a derivative at the limit of a float.
            value = value if logits else np.where(cells & (value == 0), 0.1, value)
        else:
            cells = case.y[:, -value.shape[1] :] > 0
            cells = cells[..., None] if family == "multistate" else cells
        parameters[name] = np.where(cells, value - 900 if logits else value * factor, value)
        if logits and family == "hmm":
            parameters[name][..., 0] = np.maximum(value[..., 0], -1)
    return case._replace(parameters=parameters)


def direction_for(case, seed, logits=False):
    """A random direction. It moves tiny probabilities in proportion, and keeps a row's sum."""
    rng, direction = np.random.default_rng(seed), {}
    for name, value in case.parameters.items():
        step = rng.normal(size=value.shape)
        if not logits:
            step *= np.where((value > 0) & (value < 1e-9), value, 1)
            if name in ("movement", "transition", "initial") and value.ndim > 1:
                step -= value * step.sum(-1, keepdims=True)
        direction[name] = step
    return direction


def along(gradient, direction):
    """Row by row, the gradient's component along a direction."""
    return sum((gradient[k] * v).reshape(len(v), -1).sum(1) for k, v in direction.items())
