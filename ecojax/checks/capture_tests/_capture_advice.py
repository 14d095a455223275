"""What the contingency tests of capture histories mean for a model."""

import copy
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ecojax.checks._findings import LEVEL, Finding, chance
from ecojax.checks.capture_tests._capture_tests import (
    OVERALL,
    SUM,
    c_hat,
    cjs_tests,
    multistate_tests,
    signed_tests,
)
from ecojax.data._captures import Captures
from ecojax.data._covariate import Covariate
from ecojax.models.problem._interface import ModelProblem

_MOST_GROUPS = 24
# A numeric covariate with no more values than this makes groups, as a factor does.
_MOST_VALUES = 4
_AGES = {"age", "Age"}
_SEVERE = 3


class _Fault(NamedTuple):
    cause: str
    remedy: str
    #: The parameter and the variables with which a formula allows for it.
    cure: tuple[str, set[str]] | None = None


_TRANSIENTS = _Fault(
    "transients",
    "try survival by time since marking, with `I(Age > 0)` in its formula",
    ("survival", _AGES),
)
_NEWCOMERS_RETURN = _Fault(
    "new animals being seen again more often than old ones",
    "try survival by age, with `Age` in its formula",
    ("survival", _AGES),
)
_DELAY = _Fault(
    "new and old animals differing in when they are next seen",
    "try detection by time since marking, with `age` in its formula",
    ("detection", _AGES),
)
_TRAP = "try `seen_last` in the formula of detection"
_UNEVEN = ("detection", {"mixture"})
_LASTING = _Fault(
    "an effect of capture that lasts beyond the next occasion",
    "try an `unobservable` state for animals that are away, or `mixture` in detection's formula",
    _UNEVEN,
)
_MEMORY = _Fault(
    "animals remembering where they were",
    "try moves that depend on the last two states, with movement='~0 + previous:state:to'",
    ("movement", {"previous", "stay", "Stay", "mixture"}),
)
_FAULTS = {"3.Sm": _DELAY, "3G.Sm": _DELAY, "2.CL": _LASTING, "M.LTEC": _LASTING, "WBWA": _MEMORY}
#: The signed test that looks at the same tables.
_SIGNED = {"3.SR": "transience", "3G.SR": "transience", "2.CT": "trap_dependence"}


@dataclass(frozen=True)
class Interpretation:
    """The capture tests of a model's data, what they mean for it, and the c-hat that they give."""

    tests: pd.DataFrame
    findings: list[Finding]
    #: From the components that the model does not allow for.
    c_hat: float


def of_model(problem: ModelProblem) -> Interpretation:
    """The tests of the animals that the model has, in the groups that it tells apart."""
    data, y = copy.copy(cast(Captures, problem.dataset)), np.asarray(problem.used_records)
    if data._initial_age.any() and any(
        _AGES & set(p.variables) for p in problem.predictors.values()
    ):
        data._variables = data._variables | {"initial age": Covariate(data._initial_age[:, None])}
    data._keep(np.flatnonzero((y > 0).any(1)))
    formulas = {name: set(p.formula.variables) for name, p in problem.parameters.items()}
    used = {key for p in problem.parameters.values() for key in p.variables} | {"initial age"}
    by, others, count = list[str](), list[str](), 1
    for name, value in data._variables.items():
        if name in used and len(value.values) > 1:
            size = len(np.unique(value.values))
            few = value.levels is not None or size <= _MOST_VALUES
            whole = value.values.shape[1] == 1 and not np.isnan(value.values).any()
            if few and whole and count * size <= _MOST_GROUPS:
                by, count = [*by, name], count * size
            else:
                others.append(f"`{name}`")
    ages = any("Age" in p.grid.design for p in problem.parameters.values())
    return read(data, by, formulas, " and ".join(others), ages=ages)


def read(
    data: Captures, by: list[str], formulas: dict[str, set[str]], unknown: str, ages: bool = True
) -> Interpretation:
    """`unknown` names the differences among animals that the model has and the tests do not.

    A model without `ages` has the time since arrival in their place.
    """
    tests = (cjs_tests if len(data.states) == 1 else multistate_tests)(data, by=by or None)
    signed = signed_tests(data, by=by or None)
    totals, signed = (table.loc[(SUM,) * len(by)] if by else table for table in (tests, signed))
    parts = totals.drop(OVERALL)
    parts = parts[parts["df"] > 0]
    if parts.empty:
        return Interpretation(
            tests, [Finding("not run", "The histories leave nothing to test.")], np.nan
        )
    findings, allowed = [], []
    for name, (statistic, df, p) in parts.iterrows():
        fault, figures = _fault(name, signed), f"chi-square {statistic:.1f} on {df:.0f} df"
        cured, variables = fault.cure or ("", set())
        if fault is _TRANSIENTS:  # Animals that are hard to catch, or short-lived, look like them.
            cured = next((key for key in formulas if "mixture" in formulas[key]), cured)
            variables = variables | {"mixture"}
        if not ages and variables & _AGES:
            variables = variables | {"stay", "Stay"}
            remedy = fault.remedy.replace("by age", "by time since marking")
            remedy = remedy.replace("marking", "arrival").replace("Age", "Stay")
            fault = fault._replace(remedy=remedy.replace("`age`", "`stay`"))
        if variables & formulas.get(cured, set()):
            allowed.append(name)
        if len(data.states) == 1 and name in _SIGNED:
            z, directed = signed.loc[_SIGNED[name]]
            if 2 * directed < p:  # The better of two tests pays for the choice.
                p, figures = 2 * directed, f"signed z = {z:.2f}"
        if p > LEVEL:
            continue
        said = f"to {fault.cause} ({figures}, {chance(p)})"
        if name in allowed:
            text = f"{name} points {said}. The formula of {cured} can allow for that."
            findings.append(Finding("passed", text))
        elif p * len(parts) > LEVEL:
            doubt = f"Among {len(parts)} tests that may be chance. To find out, {fault.remedy}."
            findings.append(Finding("note", f"{name} points weakly {said}. {doubt}"))
        else:
            text = f"{name} points to {fault.cause}: {fault.remedy} ({figures}, {chance(p)})."
            caveat = f" The tests ignore {unknown}, which may account for it." * bool(unknown)
            findings.append(Finding("problem", text + caveat))
    rest = parts.drop(allowed)
    ratio = c_hat(rest)
    return Interpretation(tests, findings + _overall(rest, ratio, by, allowed), ratio)


def _fault(name: str, signed: pd.DataFrame) -> _Fault:
    if name in _FAULTS:
        return _FAULTS[name]
    if name.endswith("SR"):
        return _NEWCOMERS_RETURN if signed.loc["transience", "z"] < -1 else _TRANSIENTS
    z = signed.loc["trap_dependence", "z"]
    kind = "trap-happiness" if z < -1 else "trap-shyness" if z > 1 else "trap dependence"
    return _Fault(kind, _TRAP, ("detection", {"seen_last"} | (_UNEVEN[1] if z < 0 else set())))


def _overall(parts: pd.DataFrame, ratio: float, by: list[str], allowed: list[str]) -> list[Finding]:
    if parts.empty:
        return []
    statistic, df = parts["statistic"].sum(), parts["df"].sum()
    p = float(chdtrc(df, statistic))
    tests = f"The tests{' by ' * bool(by)}{' and '.join(by)}"
    listed = " and ".join(filter(None, [", ".join(allowed[:-1]), *allowed[-1:]]))
    tests += f", without {listed}," * bool(allowed)
    figures = f"chi-square {statistic:.1f} on {df:.0f} df, {chance(p)}, c-hat {ratio:.2f}"
    if p > LEVEL:
        return [Finding("passed", f"{tests} together show no misfit ({figures}).")]
    advice = f"If no change of the model mends that, compare models with `c_hat={ratio:.2f}`"
    advice += f" and multiply the standard errors by {ratio**0.5:.2f}."
    if ratio > _SEVERE:
        advice = f"A c-hat above {_SEVERE} is too much to allow for: change the model's structure."
    return [Finding("problem", f"{tests} together show misfit ({figures}). {advice}")]
