"""A formula never runs code, and any text either works or gets a ValueError."""

import contextlib
import random
import re

import numpy as np
import pytest

from ecojax.data._covariate import Covariate
from ecojax.formulas import Formula

MANY = [f"x{i}" for i in range(300)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~eval('1')", "function eval() is not allowed"),
        ("~I(__import__('os'))", "function __import__() is not allowed"),
        ("~np.log(x)", "function np.log() is not allowed in a formula. Did you mean log?"),
        ("~poly(x, degree = len(x))", "function len() is not allowed"),
        ("~x + sum(x) - sum(x)", "function sum() is not allowed"),
        ("~relevel(g, 'a')", 'C(x, ref = "level")'),
        ("~{x + 1}", "unexpected '{' at character 2"),
        ("~I(x[0])", "unexpected '['"),
        ("~I(lambda: x)", "':' is not allowed"),
        ("~I(x if x else x)", "unexpected 'if'"),
        ("~I(x).real", "unexpected '.real'"),
        ("~x^2", "write I(x^2)"),
        ("~a + x**2", "write I(x^2)"),
        ("~scale(x)^2", "write I(scale(x)^2)"),
        ("~x*x", "write I(x * x)"),
        ("~x/100", "write I(x / 100)"),
        ("~x > 0", "write I(x > 0)"),
        ("~(x - 92)", "92 is not a term"),
        ("~wing - mean", "'- mean' removes nothing"),
        ("~(a + b)^0.5", "order of crossing"),
        ("y ~ x", "left-hand side"),
        ("~x + 1 | site", "a random effect stands in parentheses and is added"),
        ("~x:(1 | site)", "a random effect stands in parentheses and is added"),
        ("~x - (1 | site)", "a random effect stands in parentheses and is added"),
        ("~(1 | a + b)", "a + b is no group"),
        ("~(1 | log(a))", "log(a) is no group"),
        ("~(1 | a | b)", "is no random effect"),
        ("~(0 | a)", "is no random effect"),
        ("~((1 | a) | b)", "is no random effect"),
        ("~.", "Name each variable"),
        ("~", "empty"),
        ("~x +", "ends too soon"),
        ("~log(x", "ends too soon"),
        ("~wing length", "backticks"),
        ("~I(g = 'a')", "wrong arguments"),
        ("~I(1 < x < 2)", "Join them with &"),
        ("~I(2)", "has no variable"),
        ("~g:offset(x)", "can only be added"),
        ("~log(poly(x, 2))", "cannot be inside"),
        ("~bs(x, df = 2)", "at least the degree"),
        ("~bs(x, 5, 1)", "both df and knots"),
        (None, "a formula is text"),
        ("~poly(x, 10**9)", "degree must be a whole number from 1 to 20"),
        ("~bs(x, df = 1e9)", "from 1 to 50"),
        ("~9**9**9", "is not a term"),
        pytest.param("x+" * 6000, "limit is 10,000", id="long"),
        pytest.param("(" * 4000 + "x" + ")" * 4000, "nested more than 50", id="parentheses"),
        pytest.param("I(" + "-" * 4000 + "x)", "nested more than 50", id="signs"),
        pytest.param("I(" + "x^" * 4000 + "x)", "nested more than 50", id="powers"),
        pytest.param("+".join(MANY), "more than 256 terms", id="sum"),
        pytest.param("*".join(MANY), "more than 6 variables", id="product"),
        pytest.param(f"({'+'.join(MANY[:200])})^9", "more than 256 terms", id="crossing"),
        pytest.param("(a+b+c+d+e+f+g+h)^6+" * 400 + "a", "more than 256 terms", id="repeats"),
    ],
)
def test_refused_by_name(text, message):
    with pytest.raises(ValueError, match=f"^detection: .*{re.escape(message)}"):
        Formula(text, "detection")


def test_variables_are_those_needed_in_order_of_appearance():
    formula = Formula("c:log(b) + offset(e) + a + d - d + (a + c)^999999999999", "detection")
    assert formula.variables == ("c", "b", "e", "a")


def _expression(rng, depth):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice([*"xxxxzzzg", "ok", "0", "2", "1e308", "'a'", "TRUE"])
    left, right = _expression(rng, depth - 1), _expression(rng, depth - 1)
    operator = rng.choice(["+", "-", "*", "/", "^", "%%", ">", "==", "&", "|", "%in%"])
    function = rng.choice(["log", "exp", "scale", "center", "I", "-", "!"])
    return rng.choice([f"({left} {operator} {right})", f"{function}({left})"])


def _formula(rng):
    forms = ["x", "g", "ok", "I({})", "C({})", "poly({}, 2)", "bs({}, 4)", "offset({})", "0"]
    text = ""
    for operator in ["~", *rng.choices("++++:*/-", k=rng.randrange(3))]:
        text += operator + rng.choice(forms).format(_expression(rng, 2))
    while rng.random() < 0.3:
        at = rng.randrange(len(text) + 1)
        noise = rng.choice([*"()`'\"~,.=^|\\\0\n²٣é[", "c(", "**", "ref=", ""])
        text = text[:at] + noise + text[at + rng.randrange(2) :]
    return text


def fuzz(seed, rounds):
    """How many of the random formulas gave a design."""
    rng, numbers = random.Random(seed), np.random.default_rng(seed)
    used = np.ones((6, 3), bool)
    used[0] = False
    variables = {
        "x": Covariate(np.where(used, numbers.normal(size=used.shape), np.nan)),
        "z": Covariate(np.arange(3.0)[None]),
        "g": Covariate.of([[None], *zip("ababc", strict=True)]),
        "ok": Covariate.of(numbers.random((6, 1)) < 0.5),
    }
    bound = 0
    for _ in range(rounds):
        text = _formula(rng)
        try:
            design = Formula(text, "p").bind(variables, used, np.arange(1, 7) / 2)
        except ValueError as error:
            # A message of NumPy's or formulaic's would not end as a sentence of advice does.
            assert re.fullmatch(r"p: .*[.?]", str(error), re.DOTALL), text
            continue
        bound += 1
        dense = design.matrix.dense(used.shape)
        assert np.isfinite(dense).all() and dense[used].any(axis=0).all(), text
        assert design.matrix.offset is None or np.isfinite(design.matrix.offset).all(), text
        assert np.array_equal(design.evaluate(variables, used).dense(used.shape), dense), text
        swapped = dict(zip(variables, rng.sample(list(variables.values()), 4), strict=True))
        with contextlib.suppress(ValueError):
            assert np.isfinite(design.evaluate(swapped, used).dense(used.shape)).all(), text
    return bound


def test_fuzzed_formulas_work_or_are_refused():
    assert fuzz(seed=0, rounds=1500) > 200
