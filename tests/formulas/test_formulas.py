"""Formulas give the columns that R and formulaic give, on their variables' own axes."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ecojax.data._covariate import Covariate
from ecojax.formulas import CellError, Formula, _matrix

SHAPE = (60, 4)
rng = np.random.default_rng(0)
GRID = {
    "sex": Covariate.of(rng.choice(["F", "M"], (60, 1))),
    "observer": Covariate.of(rng.choice(["a", "b", "c"], SHAPE)),
    "time": Covariate(np.arange(4.0)[None], (1981, 1982, 1983, 1984)),
    "Time": Covariate(np.arange(4.0)[None]),
    "mass": Covariate(rng.uniform(1, 5, (60, 1))),
    "north": Covariate(4e6 + 9e4 * rng.normal(size=(60, 1))),
    "wind": Covariate(rng.normal(size=SHAPE)),
}
USED = rng.random(SHAPE) < 0.8
COUNTS = rng.integers(1, 4, 60)


def columns(**values):
    return {name: Covariate.of(value) for name, value in values.items()}


def bind(text, variables, used=None, counts=None):
    rows = max(len(variable.values) for variable in variables.values())
    used = np.ones(rows, bool) if used is None else np.asarray(used)
    return Formula(text, "survival").bind(
        variables, used, np.ones(len(used)) if counts is None else np.asarray(counts)
    )


def expanded():
    """GRID with a row for each cell of each counted animal."""
    frame = {}
    for name, variable in GRID.items():
        values = np.broadcast_to(variable.values, SHAPE).repeat(COUNTS, axis=0)
        frame[name] = Covariate(values, variable.levels).column()
    return pd.DataFrame(frame)


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "time + sex",
        "0 + time",
        "sex * time * observer",
        "sex:time",
        "sex:time:observer",
        "0 + sex:time",
        "sex:mass + time - 1",
        "time/mass + wind:Time",
        "(sex + time + wind)**2 - sex:wind",
        "scale(wind) + center(north) + I(scale(wind * mass)**2)",
        "poly(wind, 3) * sex",
        "poly(wind, 2):poly(mass, 2, raw=True)",
        "observer:bs(wind, df=5) + bs(mass, knots=c(2, 3), degree=2)",
        "C(Time) + log(mass) + exp(wind)",
    ],
)
def test_counted_grid_matches_formulaic_on_the_expanded_frame(text):
    design = bind(text, GRID, np.ones(SHAPE, bool), COUNTS)
    expected = formulaic.model_matrix(text, expanded(), context={"c": lambda *values: values})
    dense = design.matrix.dense(SHAPE).repeat(COUNTS, axis=0)
    assert_allclose(dense.reshape(expected.shape), expected.to_numpy(float), 1e-12, 1e-11)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("~ sex:mass + mass", ["Intercept", "mass", "sex[M]:mass"]),
        ("0 + sex:I(Time>0)", [f"sex[{s}]:I(Time > 0)[{b}]" for b in (False, True) for s in "FM"]),
        ("~I(Time>0) + I(mass**2)", ["Intercept", "I(Time > 0)", "I(mass^2)"]),
        ("~-1 + poly(mass,2)", ["poly(mass, 2)[1]", "poly(mass, 2)[2]"]),
        ("~time", ["Intercept", "time[1982]", "time[1983]", "time[1984]"]),
        ("~C(sex, ref='M')", ["Intercept", 'C(sex, ref = "M")[F]']),
        ("~0 + factor(Time %% 2)", ["factor(Time %% 2)[0]", "factor(Time %% 2)[1]"]),
        ("~0 + mass + 1 + `mass`", ["Intercept", "mass"]),
        ("~0 + offset(mass)", []),
    ],
)
def test_column_names(text, names):
    assert list(bind(text, GRID, USED).columns) == names


X = np.array([-2.0, 0.5, 3.0, 4.0])
SMALL = columns(x=X, g=["a", "b", "c", "a"], h=["b", "b", "c", "d"], ok=[True, False, True, True])
SMALL["year"] = Covariate(np.arange(4.0), (1999, 2000, 2001, 2002))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-x^2", -(X**2)),
        ("x^2 + 1", X**2 + 1),
        ("2^-x * 3", 3 / 2**X),
        ("x * 2^3^2", X * 512),
        ("x / 2 * 4 - 1 - 2", 2 * X - 3),
        ("-x %% 3 + x %/% 2", [1, 2.5, 1, 4]),
        ("log(abs(x), 2) + sqrt(1e2)", np.log2(abs(X)) + 10),
        ("scale(x, 1, 2) + scale(x, scale = F)", (X - 1) / 2 + X - 1.375),
        ("x > 0 & x < 4 | g == 'a' & x < 0", [1, 1, 1, 0]),
        ("!x > 0", [1, 0, 0, 0]),
        ("g != 'a'", [0, 1, 1, 0]),
        ("g == h", [0, 1, 1, 0]),
        ("g %in% c('a', 'c')", [1, 0, 1, 1]),
        ("x %in% c(-2, 4)", [1, 0, 0, 1]),
        ("year >= 2001", [0, 0, 1, 1]),
        ("year == '2000'", [0, 1, 0, 0]),
        ("ok * x + (ok == FALSE)", [-2, 1, 3, 4]),
    ],
)
def test_expressions_by_hand(expression, expected):
    assert_allclose(bind(f"~I({expression})", SMALL).matrix.dense((4,))[:, 1], expected)


def test_awkward_names():
    variables = {"wing.length": SMALL["x"], "body mass (g)": SMALL["x"], "höhe": SMALL["g"]}
    design = bind("wing.length + I(`body mass (g)` / 2) + höhe", variables)
    assert design.formula.variables == tuple(variables)
    assert list(design.terms) == ["Intercept", "wing.length", "I(`body mass (g)` / 2)", "höhe"]
    assert_allclose(design.matrix.dense((4,))[:, 2], X / 2)


def test_terms_are_found_however_they_are_spelt():
    design = bind("~time + sex:I(mass^2)", GRID, USED)
    assert design.terms["time"] == design.columns_of("time") == slice(1, 4)
    assert design.columns_of("I(mass ** 2) : sex") == slice(4, 6)
    assert design.columns_of("time[1983]") == slice(2, 3)
    assert design.columns_of("1") == slice(0, 1)
    assert design.columns_of("sex") is design.columns_of("(") is None
    assert design.indicator.tolist() == [True] * 4 + [False] * 2


def test_blocks_stay_on_their_own_axes_and_give_the_predictor():
    design = bind("~time * mass + sex + offset(Time) + offset(2 * Time)", GRID, USED)
    blocks = design.matrix.blocks
    shapes = [tuple(getattr(part, "shape", None) for part in block[:3]) for block in blocks]
    assert shapes == [
        (None, None, (1, 1, 1)),
        ((1, 4), None, (4, 1, 3)),
        (None, (60, 1, 1), (1, 1, 1)),
        ((60, 1), None, (2, 1, 1)),
        ((1, 4), (60, 1, 1), (4, 1, 3)),
    ]
    assert_array_equal(design.matrix.offset, [[0, 3, 6, 9]])
    assert design.matrix.known == []
    beta, total = np.arange(1.0, 10), 0
    for index, values, basis, at in blocks:
        table = (basis @ beta[at])[0 if index is None else index]
        total = total + (table * (1 if values is None else values)).sum(-1)
    slope = 5 + np.array([0, 7, 8, 9])
    expected = np.array([1, 3, 4, 5]) + slope * GRID["mass"].values + 6 * GRID["sex"].values
    assert_allclose(total, expected)


@pytest.mark.parametrize("chunk", [2**17, 50])
@pytest.mark.parametrize("used", [USED, USED[:, :1]])
def test_moments_match_the_expanded_matrix(monkeypatch, chunk, used):
    monkeypatch.setattr(_matrix, "_CHUNK_CELLS", chunk)
    text = "~north * sex + I(north + 1e9) + time * poly(wind, 2) + observer:Time + I(Time > 1)"
    design = bind(text + " + bs(mass)", GRID, used, COUNTS / 3)
    dense = design.matrix.dense(SHAPE).reshape(240, -1)
    weights = np.broadcast_to(used * COUNTS[:, None], SHAPE).ravel()
    assert_allclose(design.mean, np.average(dense, axis=0, weights=weights), 1e-12, 1e-15)
    expected = np.cov(dense.T, fweights=weights, ddof=0)
    spread = np.sqrt(expected.diagonal()) + (expected.diagonal() == 0)
    assert_allclose((design.covariance - expected) / np.outer(spread, spread), 0, atol=1e-11)


def test_scaling_counts_a_row_once_whatever_its_occasions():
    design = bind("~0 + scale(north) + scale(Time)", GRID, USED, COUNTS)
    north, dense = GRID["north"].values[:, 0], design.matrix.dense(SHAPE)
    animals = north.repeat(COUNTS)
    assert_allclose(dense[:, 0, 0], (north - animals.mean()) / animals.std(ddof=1))
    assert_allclose(dense[0, :, 1], (np.arange(4) - 1.5) / np.sqrt(5 / 3))


def test_poly_is_orthonormal_in_raw_units():
    dense = bind("~0 + poly(north, 6)", GRID, USED, COUNTS).matrix.dense((60, 1))[:, 0]
    assert_allclose(dense.T * COUNTS @ dense, np.eye(6), atol=1e-12)


def test_one_column_a_move():
    states = ("A", "B", "C")
    variables = {
        "state": Covariate(np.arange(3.0).reshape(1, 3, 1), states),
        "to": Covariate(np.arange(3.0).reshape(1, 1, 3), states),
    }
    moves = ~np.eye(3, dtype=bool)[None]
    design = bind("~0 + state:to", variables, moves.repeat(5, axis=0))
    assert design.columns == tuple(f"state[{a}]:to[{b}]" for b in states for a in states if a != b)
    assert_array_equal(design.matrix.dense((1, 3, 3)).sum(-1), moves)
    assert_array_equal(design.matrix.known, [moves])
    assert design.matrix.blocks[0].basis.shape == (6, 1, 6)


def test_only_levels_in_use_are_kept():
    design = bind("~g + ok", SMALL, [False, False, True, True])
    assert design.columns == ("Intercept", "g[c]")
    assert list(design.terms) == ["Intercept", "g"]
    assert_array_equal(design.matrix.known, [[True, False, True, True]])
    assert bind("~h", SMALL, [False, False, True, True]).columns == ("Intercept", "h[d]")


def test_unused_cells_may_hold_anything():
    variables = columns(x=[1, np.nan, np.e, 0, np.inf], g=["a", None, "b", "z", "a"])
    used = [True, False, True, False, False]
    design = bind("~log(x) + g + offset(1 / x)", variables, used)
    assert_allclose(design.matrix.dense((5,)), [[1, 0, 0], [0] * 3, [1, 1, 1], [0] * 3, [0] * 3])
    assert_array_equal(design.matrix.known, [used])
    assert_allclose(design.matrix.offset, [1, 0, 1 / np.e, 0, 0])
    assert_allclose(design.mean, [1, 0.5, 0.5])


@pytest.mark.parametrize("text", ["log(Time)", "offset(1/Time)", "I(sqrt(Time - 1) > 0)"])
def test_a_value_that_is_not_finite_names_its_first_used_row(text):
    used = np.ones(SHAPE, bool)
    used[:7, 0] = False
    with pytest.raises(CellError, match=r"^survival: .* is not finite where Time is 0") as caught:
        bind(text, GRID, used)
    assert caught.value.row == 7


NEW = "~sex * scale(mass) + time + C(Time > 1) + bs(wind, 4) + poly(north, 2) + I(observer == 'b')"


def test_one_new_row_gets_the_scaling_and_levels_of_the_fit():
    design = bind(NEW, GRID, USED, COUNTS)
    frame = expanded()
    for row in (0, 1, 2, 3):
        cell = frame.iloc[[row]]
        new = {name: Covariate.of(cell[name].tolist()) for name in GRID}
        dense = design.evaluate(new, np.ones(1, bool)).dense((1,))
        assert_allclose(dense[0], design.matrix.dense(SHAPE)[0, row])


@pytest.mark.parametrize("text", ["~0 + year", "~0 + C(x * 2)"])
@pytest.mark.parametrize("given", [2001, 2001.0, "2001", "2001.0"])
def test_levels_match_as_text(text, given):
    new = columns(year=[given], x=[3])
    dense = bind(text, SMALL).evaluate(new, np.ones(1, bool)).dense((1,))
    assert_array_equal(dense, [[0, 0, 1, 0]])


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        (
            "g",
            {"g": ["a", "z"]},
            "g has the level 'z', which is not in the fit. Use one of a, b, c",
        ),
        ("I(g == 'a')", {"g": ["a", "z"]}, "g has the level 'z'"),
        ("year", {"year": [2000, 2000.5]}, "year has the level '2000.5'"),
        ("C(x)", {"x": ["3", "7"]}, "x has the level '7'"),
        ("g", {"g": ["a", None]}, "g has a missing value"),
        ("I(x^0)", {"x": [1, np.nan]}, "x has a missing value"),
        ("x", {"x": pd.Categorical([1, "heavy"])}, "x was a number in the fit.*'heavy'"),
        ("bs(x)", {"x": [4, 4.5]}, r"x is 4.5, outside the range of bs\(x\), -2 to 4"),
        ("0 + g:h", {"g": ["a", "c"], "h": ["b", "b"]}, "for g:h where g is c and h is b"),
        ("g:I(x - 3)", {"g": ["c", "c"], "x": [3, 5]}, "no coefficient .* where g is c"),
    ],
)
def test_new_data_that_the_fit_cannot_speak_for(text, values, message):
    design, new = bind(text, SMALL), columns(**values)
    with pytest.raises(CellError, match=f"^survival: .*{message}") as caught:
        design.evaluate(new, np.ones(2, bool))
    assert caught.value.row == 1
    matrix = design.evaluate(new, np.array([True, False]))
    assert_array_equal(matrix.known, [[True, False]])
    assert not matrix.dense((2,))[1].any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("~Year", "no variable 'Year'. Did you mean year. Available: x, g, h, ok, year"),
        ("~log(g)", "g is text or a factor"),
        ("~I(year - 1999)", "year is text or a factor"),
        ("~I(g == 'A')", "no level 'A'. The levels are a, b, c"),
        ("~I(ok == 'yes')", "no level 'yes'"),
        ("~I(g > 1)", "g is text"),
        ("~C(g, ref = 'z')", "no level 'z'"),
        ("~poly(x, 4)", "needs more than 4 distinct values, and has 4"),
        ("~scale(0 * x + 0.1)", "does not vary"),
        ("~bs(x, knots = 9)", "strictly between -2 and 4"),
        ("~I(x * 9**9**9)", "is not finite"),
        ("~I(x * 1e200)", "too large"),
    ],
)
def test_refused_on_meeting_the_data(text, message):
    with pytest.raises(ValueError, match=f"^survival: .*{message}"):
        bind(text, SMALL)


@pytest.mark.parametrize("text", ["~C(x)", "~C(x %% 50):C(x %/% 50)", "~C(x %% 1500) + C(x %/% 2)"])
def test_too_many_columns(text):
    with pytest.raises(ValueError, match="2,000 columns"):
        bind(text, columns(x=np.arange(2500)))


def test_a_variable_cannot_take_the_name_of_the_intercept():
    with pytest.raises(ValueError, match="two columns would be called Intercept"):
        bind("~Intercept", columns(Intercept=X))
