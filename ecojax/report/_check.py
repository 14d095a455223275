"""`check()`: all the checks that suit a result, in one call.

Each step calls on `checks/`, and turns what it returns into findings, which are sentences with a
verdict. To add a step, write such a function and name it in `check`.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from ecojax.checks import _wide_intervals
from ecojax.checks._findings import LEVEL, Finding, Verdict, allows_for, format_p, problems_or
from ecojax.checks._priors import prior_overlap
from ecojax.checks.capture_tests import _capture_advice
from ecojax.checks.goodness._goodness import MOST_C_HAT, goodness_of_fit
from ecojax.checks.goodness._observed import ObservedSite
from ecojax.checks.redundancy._redundancy import of_result
from ecojax.checks.spatial import _autocorrelation, _locations
from ecojax.data import Captures
from ecojax.data._values import plural
from ecojax.fitted._estimation import estimate
from ecojax.fitted._fitted import Fitted
from ecojax.fitted._labels import listing
from ecojax.fitted._point_estimate import PointEstimate
from ecojax.fitted._posterior_draws import PosteriorDraws
from ecojax.inference import _progress
from ecojax.inference.optimize._starts import whole_number
from ecojax.models._doubts import FitWarning
from ecojax.selection._scores import score

#: What a check found, and the object behind that.
Found = tuple[list[Finding], Any]

# The starts of the search for other maxima: without random effects, and with them.
_STARTS, _STARTS_WITH_EFFECTS = 10, 3
# Log-likelihoods that differ by more than this are of different maxima.
_HIGHER = 0.01
#: What follows "the check of" in a sentence, where the check's own name does not suit.
_SUBJECTS = {
    "bound": "the bound on abundance",
    "capture tests": "the capture histories",
    "cross-validation": "influential records",
    "formulas": "the formulas",
    "intervals": "the intervals' width",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Check:
    """What `Fit.check` or `Posterior.check` found, in sentences. Print it to read them.

    A pass does not prove a model right, since small studies have little power. Several tests run at
    5%, so a true model has more than that chance of one problem.

    Attributes
    ----------
    findings : DataFrame
        A row for each finding, with its `check`, its `verdict` and the `finding` as a sentence. A
        verdict is ``"problem"``, ``"note"``, ``"passed"`` or ``"not run"``.
    details : dict
        By check, the table or the result behind its findings. Most results have a `plot`.
    c_hat : float
        The overdispersion, from the tests of capture histories or else from the bootstrap's
        chi-square, or NaN. It is what `Fit.with_c_hat` takes, and does not depend on a c-hat that
        the fit already has.

    Examples
    --------
    >>> import ecojax as ej
    >>> check = ej.fit_mle(ej.datasets.occupancy().model()).check(num=0)
    >>> check.findings.loc[0, "finding"]
    'The fit converged to a maximum, and every parameter has a standard error.'
    """

    findings: pd.DataFrame
    details: dict[str, Any]
    c_hat: float

    @property
    def warnings(self) -> list[str]:
        """The sentences of the findings that are problems.

        Examples
        --------
        One visit cannot tell an empty pond from one where the newts were missed:

        >>> import ecojax as ej
        >>> first_night = ej.Surveys(ej.datasets.occupancy().data.y[:, :1])
        >>> check = ej.fit_mle(ej.models.occupancy(first_night)).check(num=0)
        >>> print(check.warnings[-1].partition(":")[0])
        No data of this design could estimate occupancy and detection separately
        """
        return list(self.findings.loc[self.findings["verdict"] == "problem", "finding"])

    @property
    def passed(self) -> bool:
        """Whether the checks that ran found no problem. Notes do not count.

        Examples
        --------
        >>> import ecojax as ej
        >>> fit = ej.fit_mle(ej.datasets.occupancy().model())
        >>> fit.check(num=0).passed
        True
        """
        return not self.warnings

    def __repr__(self) -> str:
        lines = [self._headline()]
        for verdict in get_args(Verdict):
            if len(rows := self.findings[self.findings["verdict"] == verdict]):
                lines.append(f"\n{verdict.capitalize()}")
                lines += [f"  {name}: {text}" for name, _, text in rows.itertuples(index=False)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from ecojax.plots._notebook import html  # matplotlib is slow to import.

        order = {verdict: place for place, verdict in enumerate(get_args(Verdict))}
        rows = self.findings.sort_values("verdict", key=lambda v: v.map(order), kind="stable")
        return html(self._headline(), rows[["verdict", "check", "finding"]])

    def _headline(self) -> str:
        def checks(verdict: Verdict) -> list[str]:
            return list(self.findings.loc[self.findings["verdict"] == verdict, "check"].unique())

        def named(verdict: Verdict) -> str:
            subjects = [_SUBJECTS.get(name, name) for name in checks(verdict)]
            return f"{plural(len(subjects), 'check')} of {listing(subjects)}"

        was = "was" if len(checks("not run")) == 1 else "were"
        left = f" The {named('not run')} {was} not run." if checks("not run") else ""
        if self.passed:
            return f"The checks found no problem.{left}"
        return f"Do not rely on this fit yet: the {named('problem')} found a problem.{left}"


def check(result: Fitted, num: int, seed: int, coordinates: Sequence[str] | None = None) -> Check:
    """Run the steps that suit the result, with `num` simulated data sets for goodness of fit."""
    whole_number("num", num, 0)
    whole_number("seed", seed, 0)
    with result.problem.context():
        result.problem.check_unchanged()
    locations = _locations.find(result.problem, coordinates)
    own = result.problem.own_checks(result.points(None))
    apart = [*result.problem.formula_doubts, *(text for one in own.values() for _, text in one)]
    steps: dict[str, Callable[[], Found | None]] = {}
    steps["convergence"] = lambda: _convergence(result, apart)
    if dropped := [Finding("note", note) for note in result.problem.gap_notes]:
        steps["missing covariates"] = lambda: (dropped, None)
    if doubts := [Finding("problem", text) for text in result.problem.formula_doubts]:
        steps["formulas"] = lambda: (doubts, None)
    steps["bound"] = lambda: _bound(result)
    steps |= {name: partial(_of_family, verdicts) for name, verdicts in own.items()}
    if result.c_hat != 1:
        text = (
            f"Standard errors and intervals allow for c-hat = {result.c_hat:.4g}: every variance "
            "is multiplied by that, because the data vary more than the model predicts."
        )
        steps["overdispersion"] = lambda: ([Finding("note", text)], None)
    if isinstance(result, PointEstimate):
        steps["other maxima"] = lambda: _other_maxima(result, seed)
    steps["intervals"] = lambda: _wide_intervals.findings(result)
    steps["redundancy"] = lambda: _redundancy(result, seed)
    steps["capture tests"] = lambda: _capture_tests(result)
    sites = result.problem.observed_sites
    for site in sites:
        name = f"goodness of fit of {site}" if len(sites) > 1 else "goodness of fit"
        steps[name] = partial(_goodness, result, num, seed, site)
    if locations is not None:
        steps["spatial autocorrelation"] = partial(_autocorrelation.findings, result, locations)
    if isinstance(result, PosteriorDraws):
        steps["prior overlap"] = lambda: _overlap(result, seed)
        steps["cross-validation"] = lambda: _cross_validation(result)
    rows, details = [], dict[str, Any]()
    with _progress.task() as activity:
        for name, step in steps.items():
            activity.label = f"Checking {name}"
            findings, detail = attempt(step) or ([], None)
            rows += [(name, *finding) for finding in findings]
            details |= {} if detail is None else {name: detail}
    ratio = np.nan
    if reading := details.get("capture tests"):
        details["capture tests"], ratio = reading.tests, reading.c_hat
    if np.isnan(ratio) and isinstance(result, PointEstimate) and "goodness of fit" in details:
        ratio = details["goodness of fit"].c_hat
    frame = pd.DataFrame(rows, columns=["check", "verdict", "finding"])
    return Check(findings=frame, details=details, c_hat=float(ratio))


def attempt(step: Callable[[], Found | None]) -> Found | None:
    """Run a step. One that cannot run gives the reason as its finding, and stops no other."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        try:
            return step()
        except ValueError as error:
            return [Finding("not run", str(error))], None


def _of_family(verdicts: list[tuple[str, str]]) -> Found:
    return [Finding._make(one) for one in verdicts], None


def _convergence(result: Fitted, apart: list[str]) -> Found:
    """The result's warnings, but for those `apart`, which other steps report."""
    if isinstance(result, PointEstimate):
        passed = "The fit converged to a maximum, and every parameter has a standard error."
    else:
        passed = (
            "The chains converged: they agree with each other, the sampler had no divergences, "
            "and every parameter's effective sample size is large enough."
        )
    texts = (text for text in result.warnings if text not in apart)
    return problems_or(texts, passed), None


def _bound(result: Fitted) -> Found | None:
    """A bound that matters is a problem under convergence, among the result's warnings."""
    if (found := result.bound_check) is None:
        return None
    if found.failure or found.warnings:
        return [Finding("note", str(found))], None
    return [Finding("passed", f"{found} So the bound does not matter.")], None


def _other_maxima(fit: PointEstimate, seed: int) -> Found:
    """Fit again from several random starts, and compare the maxima with this one."""
    count = _STARTS_WITH_EFFECTS if fit.problem.random else _STARTS
    again = estimate(fit.problem, fit.target, seed, count)
    if not again.converged:
        raise ValueError(
            f"None of {count} starts led to a maximum, so it is unknown whether the likelihood has "
            "a higher one than this fit's. Try a simpler model."
        )
    rounding = 1e-6 * abs(fit.maximum.result.value) if fit.problem.precision == "float32" else 0
    gain = fit.maximum.result.value - again.maximum.result.value
    maxima = [optimum.log_likelihood for optimum in again.optima]
    starts = [optimum.num_starts for optimum in again.optima]
    table = pd.DataFrame({"log_likelihood": maxima, "starts": starts})
    call = f"`starts={count}` and `seed={seed}`"
    if gain > _HIGHER + rounding:
        text = (
            f"This is not the highest maximum: another has a log-likelihood of {maxima[0]:.3f}, "
            f"against {fit.log_likelihood:.3f}, so these are not the best estimates. Fit again "
            f"with {call}."
        )
        return [Finding("problem", text)], table
    lower = [f"{h:.3f}" for h in maxima if abs(h - fit.log_likelihood) > _HIGHER + rounding]
    if not lower:
        text = f"Fitting again from {count} sets of starting values found no other maximum."
        return [Finding("passed", text)], None
    text = (
        f"Fitting again from {count} sets of starting values found no higher maximum than this "
        f"fit's, whose log-likelihood is {fit.log_likelihood:.3f}, but there are lower ones, at "
        f"{listing(lower)}. If one is nearly as high, the standard errors are too small: take "
        f"intervals from `profile()`. A fit with {call} lists their estimates in `optima`."
    )
    return [Finding("note", text)], table


def _redundancy(result: Fitted, seed: int) -> Found:
    found = of_result(result, seed)
    passed = "The model has no redundant parameter: each one can be estimated from these data."
    notes = [Finding("note", text) for text in found.notes]
    if found.runs_off and result.maximum is not None and result.maximum.runs_off:
        return problems_or(found.warnings, passed)[1:] + notes, found  # Said under convergence.
    return problems_or(found.warnings, passed) + notes, found


def _capture_tests(result: Fitted) -> Found | None:
    """The contingency tests of the model's capture histories, or None if it has none."""
    problem, point = result.problem, result.points(None)[0]
    if not (sites := problem.history_sites(point)):
        return None
    if len(sites) > 1:
        raise ValueError(
            "The model has several sets of capture histories, and these tests take only one. "
            "Test each set with ej.checks.cjs_tests."
        )
    applied = result.c_hat if isinstance(result, PointEstimate) else None
    if problem.dataset is not None:
        if problem.placement.distributed:
            raise ValueError(
                "These tests need all the rows in one process, and this fit spread them over "
                "several. Test the whole data set with ej.checks.cjs_tests."
            )
        reading = _capture_advice.of_model(problem, applied)
    else:
        y = ObservedSite(problem, sites[0], point).y
        unknown = "any covariates and ages in the model"
        data = Captures(y[(y > 0).any(1)])
        reading = _capture_advice.interpret(data, [], {}, unknown, applied=applied)
    return reading.findings, reading


def _goodness(result: Fitted, num: int, seed: int, site: str) -> Found:
    if not num:
        raise ValueError(
            "The model's fit to the data was not tested, because `num` is 0. Set it to the number "
            "of data sets to simulate, such as 200."
        )
    found = goodness_of_fit(result, num, seed, site)
    count = len(found.replicates)
    passed = (
        f"A {found.method} check found no lack of fit: the data are like those that the model "
        f"simulates ({format_p(found.p_value)}, from {count:,} simulated data sets)."
    )
    # A c-hat allows for more spread, and not for the faults that the aimed statistics find.
    aimed = found.table["p_value"].filter(["transience", "memory", "anderson_darling"])
    mild = found.c_hat <= MOST_C_HAT and (aimed > LEVEL).all()
    if found.p_value <= LEVEL and mild and allows_for(found.c_hat, result.c_hat):
        return [Finding("note", text) for text in found.warnings], found
    return _verdict_and_notes(found.warnings, found.p_value <= LEVEL, passed), found


def _overlap(posterior: PosteriorDraws, seed: int) -> Found:
    found = prior_overlap(posterior, seed)
    most = found.table["overlap"].max()
    passed = (
        "The data outweigh the priors: no parameter's posterior overlaps its prior by more than "
        f"{most:.0%}."
    )
    return _verdict_and_notes(found.warnings, found.table["flagged"].any(), passed), found


def _verdict_and_notes(doubts: list[str], failed: bool, passed: str) -> list[Finding]:
    """The first doubt of a check that `failed` is its problem. All other doubts are notes."""
    if failed:
        return [Finding("problem", doubts[0]), *(Finding("note", text) for text in doubts[1:])]
    return [Finding("passed", passed), *(Finding("note", text) for text in doubts)]


def _cross_validation(posterior: PosteriorDraws) -> Found:
    found = score(posterior, "loo")
    passed = (
        "No single record has an undue influence on the estimates, as judged by Pareto's k. "
        "Leave-one-out cross-validation gives an expected log predictive density of "
        f"{found.elpd:.2f} (standard error {found.se:.2f}), with {found.p:.2f} effective "
        "parameters."
    )
    if found._conditional_on:  # A record always sways a field at its own place.
        return [Finding("note", text) for text in found.warnings] or problems_or((), passed), found
    return problems_or(found.warnings, passed), found
