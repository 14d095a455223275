"""Trap dependence, mixtures, unseen states, memory and time in state, against their definitions."""

import itertools
import math
import re

import jax
import numpy as np
import pytest
from numpyro import handlers

import ecojax as ej
from ecojax.checks.capture_tests import _capture_advice
from ecojax.models.problem._ready import problem_of

# The likelihoods are tested over uneven intervals, of which these models warn.
pytestmark = pytest.mark.filterwarnings("ignore:The intervals? after")

approx, nan = pytest.approx, np.nan
INTERVALS = [1, 0.5, 2]
# Gaps inside and at the end, late marking, a repeated row, and two losses on capture.
RECORDS = np.array(
    [
        [1, 2, 0, 1],
        [2, 0, 0, 0],
        [1, nan, 1, 2],
        [2, 2, 1, 1],
        [0, 1, 0, 2],
        [1, 0, nan, nan],
        [2, 1, 0, 0],
        [nan, 2, nan, 0],
        [0, 0, 1, 0],
        [0, 0, 0, 2],
        [1, 1, 1, nan],
        [0, 2, 0, 0],
    ]
)
COUNTS = [1, 2, 1, 1, 1, 1, -1, 1, 1, 1, 1, -1]


def study(records, states):
    """`x` differs among the animals, and `w` among their occasions too."""
    rng = np.random.default_rng(0)
    values = {"x": rng.normal(size=len(records)), "w": rng.normal(size=records.shape)}
    options = {"counts": COUNTS, "intervals": INTERVALS, "states": list(states)}
    animals = np.repeat(np.arange(len(records)), np.abs(COUNTS))
    data = ej.Captures(records, covariates=values, **options)
    return data, [{name: value[i] for name, value in values.items()} for i in animals]


class Definition:
    """A model in words, as a sum over each animal's class and its whole path of true states.

    Of ecojax it takes only the names of the coefficients, such as "state[A]:to[B]" or "x".
    """

    def __init__(self, coefficients, codes, options):
        self.coefficients, self.codes, self.options = coefficients, codes, options
        self.away = options.get("unobservable", [])
        self.seen = [code for code in codes if code not in (options.get("unknown"), *self.away)]
        self.states = self.seen + self.away
        self.classes = options.get("mixtures", 2) if "membership" in coefficients else 1
        self.longest = options.get("max_stay", len(INTERVALS))

    def odds(self, name, cell):
        def factor(text):
            variable, level = re.fullmatch(r"(\w+)(?:\[(.*)\])?", text).groups()
            value = 1 if text == "Intercept" else cell[variable]
            return value if level is None else str(value) == level

        terms = self.coefficients[name].items()
        return math.exp(sum(b * math.prod(map(factor, term.split(":"))) for term, b in terms))

    def chance(self, name, cell):
        return 1 - 1 / (1 + self.odds(name, cell))

    def choice(self, name, cell, key, options, reference):
        odds = {o: 1 if o == reference else self.odds(name, cell | {key: o}) for o in options}
        return {option: value / sum(odds.values()) for option, value in odds.items()}

    def moves(self, cell):
        return self.choice("movement", cell, "to", self.states, cell["state"])

    def recorded(self, code, cell):
        """The chance of a code for an animal that is seen."""
        state, label = cell["state"], self.codes[int(code) - 1]
        known = self.chance("assignment", cell) if "unknown" in self.options else 1
        if label == self.options.get("unknown"):
            return 1 - known
        if "misclassification" not in self.coefficients:
            return known * (label == state)
        return known * self.choice("misclassification", cell, "to", self.seen, state)[label]

    def first_stays(self, cell):
        """In the long run, the times since arrival are as common as stays that last so long."""
        formulas = " ".join(map(str, self.options.values()))
        if "stay" not in formulas.lower() or self.options.get("first_stay") == "new":
            return [1]
        levels = range(self.longest + 1)
        stays = [self.moves(cell | {"stay": k, "Stay": k})[cell["state"]] for k in levels]
        lasting = np.cumprod([1, *stays, *stays[-1:] * 3000])
        return np.r_[lasting[: self.longest], lasting[self.longest :].sum()] / lasting.sum()

    def paths(self, y, own):
        """Each class, path from marking on, and joint chance with the record. None is dead."""
        first, elapsed = int(np.argmax(y > 0)), np.cumsum([0, *INTERVALS])

        def cell(t, mixture, path, before):
            past = path[: t - first + 1]
            stay = len(list(itertools.takewhile(lambda s: s == past[-1], past[::-1]))) - 1
            stay = min(stay + before * (stay == t - first), self.longest)
            return {
                "state": past[-1],
                "previous": past[-2] if t > first else "new",
                "stay": stay,
                "Stay": stay,
                "mixture": mixture,
                "time": t + 1,
                "Age": elapsed[t] - elapsed[first],
                "x": own["x"],
                "w": own["w"][t],
                "seen_last": int(y[t] > 0),
            }

        def step(t, *history):
            before, now = (cell(time, *history) for time in (t - 1, t))
            if before["state"] is None:
                return now["state"] is None and not y[t] > 0
            lives = self.chance("survival", before) ** INTERVALS[t - 1]
            if now["state"] is None:
                return (1 - lives) * (not y[t] > 0)
            lives *= self.moves(before)[now["state"]]
            if np.isnan(y[t]) or now["state"] in self.away:
                return lives * (not y[t] > 0)
            caught = self.chance("detection", now | {"seen_last": before["seen_last"]})
            return lives * (caught * self.recorded(y[t], now) if y[t] else 1 - caught)

        classes, later = range(1, self.classes + 1), [[None, *self.states]] * (len(y) - 1 - first)
        for mixture, state in itertools.product(classes, self.seen):
            new = cell(first, mixture, (state,), 0)
            start = self.choice("membership", new, "mixture", classes, 1)[mixture]
            start *= self.recorded(y[first], new)
            if "initial" in self.coefficients:
                start *= self.choice("initial", new, "state", self.seen, self.seen[0])[state]
            for before, share in enumerate(self.first_stays(new) if start else ()):
                for path in itertools.product([state], *later):
                    chance = start * share
                    for t in range(first + 1, len(y)):
                        chance = chance and chance * step(t, mixture, path, before)
                    yield mixture, path, chance


def agrees_with_its_definition(family, records, codes, options):
    data, animals = study(records, codes)
    model, rng = family(data, **options), np.random.default_rng(1)
    columns = {name: predictor.columns for name, predictor in model._predictors.items()}
    values = {name: rng.normal(0, 0.7, len(terms)) for name, terms in columns.items()}
    terms = {name: dict(zip(columns[name], values[name], strict=True)) for name in columns}
    definition = Definition(terms, codes, options)
    labels = [None, *definition.states]
    assert model.states[1:] == tuple(definition.states)

    states = np.full((*data.y.shape, len(labels)), nan)
    classes, chances = np.full((*data.y.shape, definition.classes + 1), nan), []
    for i, (y, own) in enumerate(zip(data.y, animals, strict=True)):
        paths, first = list(definition.paths(y, own)), np.argmax(y > 0)
        chances.append(sum(chance for *_, chance in paths))
        states[i, first:], classes[i, first:] = 0, 0
        for mixture, path, chance in paths:
            for t, state in enumerate(path, first):
                states[i, t, labels.index(state)] += chance / chances[-1]
                classes[i, t, mixture * (state is not None)] += chance / chances[-1]

    @jax.jit
    def found(values):
        records = handlers.trace(handlers.substitute(model, values)).get_trace()["y"]["fn"]
        lumps = [{}, {"by": "mixture"}][: 1 + (definition.classes > 1)]
        return records.log_prob(data.y), [records.state_probs(data.y, **by) for by in lumps]

    # What follows a record's last capture, if nothing does, is a forecast.
    ended = np.array([np.nan_to_num(y[~np.isnan(y)][-1]) > 0 for y in data.y])[:, None]
    kept = ~ended | np.logical_or.accumulate(data.y[:, ::-1] > 0, axis=1)[:, ::-1]
    logs, probs = found(values)
    np.testing.assert_allclose(logs, np.log(chances), atol=1e-11)
    for got, expected in zip(probs, [states, classes], strict=False):
        np.testing.assert_allclose(np.asarray(got)[kept], expected[kept], atol=1e-11)
    assert ej.log_likelihood(model, None, values) == approx(np.log(chances).sum(), rel=1e-11)


SEVERAL = {
    "memory": {"detection": "~previous + x", "movement": "~0 + previous:state:to"},
    "stay": {
        "survival": "~Stay + x",
        "detection": "~state + Stay",
        "movement": "~0 + state:to + stay + w",
        "max_stay": 2,
    },
    "new stay": {"detection": "~stay", "movement": "~state * Stay", "first_stay": "new"},
    "all": {
        "survival": "~mixture + seen_last + previous",
        "detection": "~state + seen_last + Stay + mixture + w",
        "movement": "~to + previous + Stay + mixture + seen_last + x",
        "unobservable": ["C"],
        "max_stay": 1,
    },
}


@pytest.mark.slow
def test_cjs_is_a_sum_over_paths():
    options = {"survival": "~mixture + Age + seen_last", "mixtures": 3}
    options |= {"detection": "~mixture + seen_last * w", "membership": "~0 + mixture + mixture:w"}
    agrees_with_its_definition(ej.models.cjs, np.minimum(RECORDS, 1), ["alive"], options)


@pytest.mark.slow
@pytest.mark.parametrize("case", SEVERAL)
def test_multistate_is_a_sum_over_paths(case):
    agrees_with_its_definition(ej.models.multistate, RECORDS, "AB", SEVERAL[case])


@pytest.mark.slow
def test_trap_dependence_as_in_the_book_and_in_marked(shared):
    birds = ej.read_captures(shared / "data" / "calonectris_diomedea.txt")
    fit = ej.fit_mle(ej.models.cjs(birds, survival="~I(Age > 0)", detection="~seen_last"))
    assert fit.log_likelihood == approx(-1099.9782, abs=1e-4)
    assert fit.predict("survival")["estimate"].to_numpy()[:2] == approx([0.756, 0.870], abs=0.02)
    assert fit.predict("detection")["estimate"].to_numpy() == approx([0.457, 0.788], abs=0.02)

    # marked 1.2.8, with the capture before as a time-varying covariate.
    fit = ej.fit_mle(ej.models.cjs(birds, detection="~seen_last + Time"))
    estimates, errors = fit.coefficients[["estimate", "se"]].to_numpy().T
    assert fit.log_likelihood == approx(-1103.758089, abs=1e-4)
    assert estimates == approx([1.441899, -0.541462, 1.368512, 0.195478], abs=1e-3)
    assert errors == approx([0.0909388, 0.2517605, 0.1983001, 0.0724166], rel=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
def test_the_wolves_classes_need_no_starts_and_swapped_names_are_reported(shared):
    model = ej.models.cjs(ej.read_captures(shared / "data" / "wolf.txt"), detection="~mixture")
    fit = ej.fit_mle(model)
    assert fit.log_likelihood == approx(ej.fit_mle(model, starts=10).log_likelihood, abs=1e-6)
    (low, rise), share = fit.estimates["detection"], fit.estimates["membership"]
    assert rise > 0 and not fit.warnings

    mirror = {"detection": np.array([low + rise, -rise]), "membership": -share}
    short = {"num_chains": 2, "num_warmup": 30, "num_samples": 30}
    for other, swapped in [(fit.estimates, False), (fit.estimates | mirror, True)]:
        posterior = ej.fit_nuts(model, init=[fit.estimates, other], **short)
        assert any("trade names" in text for text in posterior.warnings) == swapped


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixtures": 3}, "do not differ in anything"),
        ({"detection": "~mixture", "mixtures": 1}, "`mixtures` must be a whole number"),
        ({"detection": "~mixture", "mixtures": 500}, "limit of 200 hidden states"),
        ({"detection": "~mixture", "membership": "~seen_last"}, "cannot depend on `seen_last`"),
        ({"unobservable": "old"}, "row 0: the record holds 2, but `unobservable`"),
        ({"unobservable": True}, "`unobservable` must name a state"),
        ({"unobservable": {"C", "D"}}, "`unobservable` must name a state"),
        ({"max_stay": 2}, "`max_stay` needs `stay`"),
        ({"movement": "~stay", "first_stay": "old"}, "'equilibrium' or 'new'"),
        ({"movement": "~previous"}, "Give the state another name"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ej.models.multistate(ej.Captures(RECORDS, states=["new", "old"]), **options)


def test_jolly_seber_is_advised_in_its_own_variables():
    histories = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 0], [0, 0, 1, 1]]
    data = ej.Captures(histories, counts=[90, 10, 90, 10, 90, 10])

    def first(**formulas):
        return _capture_advice.of_model(
            problem_of(ej.models.jolly_seber(data, **formulas), None, "float64")
        ).findings[0]

    assert "time since arrival, with `I(Stay > 0)`" in first().text
    assert first(survival="~I(Stay > 0)").verdict == "passed"
