"""The five hidden Markov models from their definitions, one record at a time, in mpmath.

This shares no code with ecojax. Parameters are a dict of arrays with all their axes.
"""

import itertools
from typing import NamedTuple

import mpmath
import numpy as np

ROWS = {"movement", "transition", "emission", "first_emission"}
_exact = np.frompyfunc(mpmath.mpf, 1, 1)
_exp = np.frompyfunc(mpmath.exp, 1, 1)


class Chain(NamedTuple):
    """From the first time to the last: transition[t][i][j] and evidence[t][i]."""

    initial: list
    transition: list
    evidence: list


def exact(value):
    return np.asarray(_exact(np.asarray(value, float)), object)


def is_row(family, name):
    return name in ROWS or (family, name) == ("hmm", "initial")


def _probabilities(family, parameters, logits):
    """Each parameter, and its complement, with no cancellation."""
    yes, no = {}, {}
    for name, value in parameters.items():
        value = np.asarray(value, object)
        if not logits:
            pair = value, 1 - value
        elif is_row(family, name):
            pair = _exp(value) / _exp(value).sum(-1, keepdims=True), None
        else:
            pair = 1 / (1 + _exp(-value)), 1 / (1 + _exp(value))
        yes[name], no[name] = (np.asarray(part, object) for part in pair)
    return yes, no


def _captures(y, yes, no, first, last, first_state=1):
    survive, die, detect, miss = (
        part[name].reshape(len(y) - 1, -1)
        for name in ("survival", "detection")
        for part in (yes, no)
    )
    count = survive.shape[1]
    movement = yes.get("movement", np.ones((len(y) - 1, 1, 1), int))
    transition, evidence = [], [[int(np.isnan(y[first]) or y[first] == first_state)] * (count + 1)]
    for t in range(first, last):
        living = [[die[t, i], *(survive[t, i] * movement[t, i])] for i in range(count)]
        transition.append([[1] + [0] * count, *living])
        code = y[t + 1]
        alive = [
            miss[t, i] if code == 0 else detect[t, i] * int(code == i + 1) for i in range(count)
        ]
        evidence.append([1] * (count + 1) if np.isnan(code) else [int(code == 0), *alive])
    return Chain([int(i == first_state) for i in range(count + 1)], transition, evidence)


def _hmm(y, yes, no, first, last):
    evidence = []
    for t in range(first, last + 1):
        table = yes.get("first_emission", yes["emission"][t]) if t == first else yes["emission"][t]
        evidence.append([1] * len(table) if np.isnan(y[t]) else list(table[:, int(y[t])]))
    return Chain(list(yes["initial"]), yes["transition"][first:last].tolist(), evidence)


def _season(y, detect, miss):
    present = mpmath.fprod(detect[j] if y[j] else miss[j] for j in np.flatnonzero(~np.isnan(y)))
    return [int(not (y == 1).any()), present]


def _occupancy(y, yes, no):
    initial = [no["occupancy"].item(), yes["occupancy"].item()]
    return Chain(initial, [], [_season(y, yes["detection"], no["detection"])])


def _dynamic_occupancy(y, yes, no):
    transition = [
        [[no[name][t], yes[name][t]] for name in ("colonization", "persistence")]
        for t in range(len(y) - 1)
    ]
    evidence = list(map(_season, y, yes["detection"], no["detection"]))
    return Chain([no["initial"].item(), yes["initial"].item()], transition, evidence)


def chain(family, y, parameters, logits=False, surveyed=True, **design):
    build = {"hmm": _hmm, "occupancy": _occupancy, "dynamic_occupancy": _dynamic_occupancy}
    yes, no = _probabilities(family, parameters, logits)
    return build.get(family, _captures)(np.where(surveyed, y, np.nan), yes, no, **design)


def joint(chain, path):
    """The probability of a path together with the record."""
    moves = (step[i][j] for step, i, j in zip(chain.transition, path, path[1:], strict=False))
    seen = (now[i] for now, i in zip(chain.evidence, path, strict=True))
    return mpmath.fprod([chain.initial[path[0]], *moves, *seen])


def every_path(chain):
    paths = itertools.product(range(len(chain.initial)), repeat=len(chain.evidence))
    return {path: joint(chain, path) for path in paths}


def sum_over_paths(chain):
    return mpmath.fsum(every_path(chain).values())


def forward(chain, combine=mpmath.fsum):
    """For records too long to list their paths. mpmath's exponents cannot underflow."""
    states = range(len(chain.initial))
    past = [[mpmath.mpf(1) * chain.initial[i] * chain.evidence[0][i] for i in states]]
    for step, now in zip(chain.transition, chain.evidence[1:], strict=True):
        past.append([combine(past[-1][i] * step[i][j] for i in states) * now[j] for j in states])
    return past


def smoothed(chain):
    flipped = [list(zip(*step, strict=True)) for step in reversed(chain.transition)]
    future = forward(Chain([1] * len(chain.initial), flipped, chain.evidence[::-1]))[::-1]
    evidence = np.array(chain.evidence, object)
    both = np.array(forward(chain)) * np.array(future) / np.where(evidence == 0, 1, evidence)
    return (both / both.sum(1, keepdims=True)).astype(float)


def derivatives(likelihood, parameters, direction, order):
    """The log-likelihood and its derivatives along `direction`, by finite differences."""

    def along(step):
        moved = {k: exact(v) + exact(direction[k]) * step for k, v in parameters.items()}
        return mpmath.log(likelihood(moved))

    with mpmath.workdps(30):
        return [float(mpmath.re(value)) for value in mpmath.diffs(along, 0, order)]
