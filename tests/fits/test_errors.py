"""The fitters name what is wrong with a model, its data or their own options."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import ecojax as ej
from tests.helpers.studies import ANIMALS, binomial, constant

FITTERS = [ej.fit_mle, ej.fit_map, ej.fit_nuts]
Y = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0.0]])


def changed(row, column, value):
    y = Y.copy()
    y[row, column] = value
    return y


def custom(y, make, x=None):
    chance = numpyro.sample("chance", dist.Uniform())
    numpyro.sample("y", make(chance, y, x), obs=y)


@pytest.mark.parametrize("fitter", FITTERS)
@pytest.mark.parametrize(
    ("y", "message"),
    [(changed(2, 1, 3), r"y\[2, 1\] is 3"), (changed(3, 0, 0), "row 3"), (Y + 1, "1 and 2")],
)
def test_bad_records(fitter, y, message):
    with pytest.raises(ValueError, match=message):
        fitter(constant, {"y": y})


@pytest.mark.parametrize(
    ("make", "x", "message"),
    [
        (lambda p, y, x: ej.CJS(p, p, num_occasions=3), None, "like="),
        (lambda p, y, x: ej.CJS(p * x, p, like=y), np.ones(4), r"\[:, None\]"),
        (lambda p, y, x: ej.CJS(p + 1, p, like=y), None, "survival"),
        (lambda p, y, x: ej.CJS(p, x, like=y), np.array([0.5, 0]), r"y\[0, 2\] is 1"),
        (
            lambda p, y, x: ej.CJS(p * x[:, None], p, like=y),
            np.array([1, np.nan, 1, 1]),
            r"x\[1\] is NaN",
        ),
        (
            lambda p, y, x: ej.HMM(np.ones(1), np.ones((1, 1)), p * np.ones((1, 2)), like=y),
            None,
            "sum",
        ),
        (lambda p, y, x: ej.CJS(np.exp(p) / 3, p, like=y), None, "jax.numpy"),
    ],
)
def test_bad_models(make, x, message):
    with pytest.raises(ValueError, match=message):
        ej.fit_mle(custom, {"y": Y, "make": make, "x": x})


@pytest.mark.compiles
def test_a_nan_covariate_in_a_cell_that_was_not_surveyed():
    def make(p, y, x):
        return ej.Occupancy(0.5, jax.nn.sigmoid(p * x), like=y)

    y = changed(1, 2, np.nan)
    with pytest.raises(ValueError, match=r"gradient is not finite for chance.*x\[1, 2\] is NaN"):
        ej.fit_mle(custom, {"y": y, "make": make, "x": y * 0 + 1})


@pytest.mark.parametrize(
    ("y", "message"), [([2, 11], r"y\[1\] = 11"), ([np.nan, 1], "NaN as a gap")]
)
def test_bad_data_of_a_stock_distribution(y, message):
    with pytest.raises(ValueError, match=message):
        ej.fit_mle(binomial, {"y": np.array(y, float)})


def test_a_column_against_a_vector():
    with pytest.raises(ValueError, match="pair every value with every record"):
        ej.fit_mle(binomial, {"y": np.array([2, 3]), "trials": np.array([[10], [10]])})
    with pytest.raises(ValueError, match="scale has shape"):
        ej.fit_mle(constant, {"y": Y, "counts": np.ones((4, 1))})


def test_a_discrete_parameter_or_none():
    with pytest.raises(ValueError, match="`y` is discrete"):
        ej.fit_nuts(binomial, {"y": None})
    with pytest.raises(ValueError, match="no parameters"):
        ej.fit_mle(lambda: numpyro.sample("y", dist.Normal(), obs=1.0))


def test_a_parameter_under_a_scale():
    def model(y):
        with numpyro.handlers.scale(scale=3.0):
            binomial(y)

    with pytest.warns(ej.FitWarning, match="`chance` is a parameter under handlers.scale"):
        ej.fit_mle(model, {"y": np.array([2, 4])})


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        (ej.fit_mle, {"init": {"survivl": 0.5}}, "survivl.*survival, detection"),
        (ej.fit_mle, {"init": {"survival": 1.5}}, "outside its support"),
        (ej.fit_mle, {"init": {"survival": np.nan}}, "outside its support"),
        (ej.fit_mle, {"init": {"survival": [0.5, 0.5]}}, r"shape \(\)"),
        (ej.fit_mle, {"starts": 0}, "`starts`"),
        (ej.fit_mle, {"optimizer": "adam"}, "optax"),
        (ej.fit_mle, {"precision": "double"}, "float64"),
        (ej.fit_nuts, {"init": [{}]}, "num_chains"),
        (ej.fit_nuts, {"keep": ["z"]}, "`keep` names `z`"),
        (ej.fit_nuts, {"num_samples": 0}, "`num_samples`"),
        (ej.fit_nuts, {"target_accept": 80}, "`target_accept`"),
    ],
)
def test_bad_options(fitter, options, message):
    with pytest.raises(ValueError, match=message):
        fitter(constant, {"y": ANIMALS}, **options)


@pytest.mark.parametrize(("data", "message"), [(ANIMALS, "mapping"), ({"x": ANIMALS}, "arguments")])
def test_bad_data_argument(data, message):
    with pytest.raises(ValueError, match=message):
        ej.fit_mle(constant, data)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"survival": 0.5}, "no value for the parameter `detection`"),
        ({"survival": 0.5, "detection": 0.5, "other": 1}, "`other`"),
        ({"survival": 1.5, "detection": 0.5}, "survival is 1.5"),
    ],
)
def test_bad_values(values, message):
    with pytest.raises(ValueError, match=message):
        ej.log_likelihood(constant, {"y": ANIMALS}, values)
