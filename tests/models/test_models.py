"""Ready models: design variables, fixed cells, gaps and priors, against sums written by hand."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats
from scipy.special import expit, logit, softmax

import ecojax as ej
from tests.helpers.studies import DUPUIS

approx = pytest.approx
NAN = np.nan
Y = np.array([[1, 0, 1, 1], [0, 1, 0, 1], [1, 1, NAN, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
MASS, FIRST = np.array([1.0, 2, 4, 8, NAN]), np.array([0, 1, 0, 2, 3])[:, None]
YEARS = [2001, 2002, 2004, 2005]
BIRDS = ej.Captures(
    Y,
    covariates={"mass": MASS, "sex": list("FMMFM"), "rain": np.array([[3.0, 1, 4, 2]])},
    occasions=YEARS,
    intervals=[1, 2, 1],
    initial_age=np.array([0, 1, 0, 1, 0]),
)
THREE = ej.Captures(np.array([[1, 2, 3, 0], [2, 0, 1, 1], [3, 3, 2, 1]]), states=list("ABC"))
VISITS = np.array([[1, 0, NAN], [0, 0, 0], [NAN, NAN, NAN], [1, 1, 0]])
WIND = np.array([[1, 2, NAN], [0, NAN, 1], [NAN] * 3, [3, 1, 2]])
SITES = ej.Surveys(
    VISITS,
    covariates={"wind": WIND, "elev": np.array([1, 2, NAN, 4]), "area": np.array([NAN, 1, 2, 3])},
)


def sites(model, **values):
    values = {name: np.array(value, float) for name, value in values.items()}
    return handlers.trace(handlers.seed(handlers.substitute(model, values), 0)).get_trace()


def rates(model, name, **values):
    return np.asarray(getattr(sites(model, **values)["y"]["fn"], name))


ELAPSED = np.array([0, 1, 3, 4])
AGE = ELAPSED - ELAPSED[FIRST] + np.array([0, 1, 0, 1, 0])[:, None]
USED = (np.arange(1, 4) > FIRST) & ~np.isnan(Y[:, 1:])


@pytest.mark.parametrize(
    ("variable", "at_start", "at_end"),
    [
        ("Time", [0, 1, 3], [0, 2, 3]),
        ("Age", AGE[:, :-1], AGE[:, 1:]),
        ("Cohort", ELAPSED[FIRST], ELAPSED[FIRST]),
        ("rain", [3, 1, 4], [1, 4, 2]),
        ("mass", MASS[:, None], MASS[:, None]),
    ],
)
@pytest.mark.filterwarnings("ignore:The intervals? after")
def test_where_variables_are_taken(variable, at_start, at_end):
    model = ej.models.cjs(BIRDS, survival=f"~{variable}", detection=f"~{variable}")
    fn = sites(model, survival=[0.5, 0.1], detection=[0.5, 0.1])["y"]["fn"]
    survival = expit(0.5 + 0.1 * np.array(at_start)) ** np.array([1, 2, 1])
    for found, expected in [
        (fn.survival, survival),
        (fn.detection, expit(0.5 + 0.1 * np.array(at_end))),
    ]:
        found, expected = (np.broadcast_to(x, (5, 3))[USED] for x in (found, expected))
        assert found == approx(expected)


@pytest.mark.filterwarnings("ignore:The intervals? after")
def test_factors_keep_the_levels_that_enter_the_likelihood():
    text = repr(ej.models.cjs(BIRDS, survival="~0 + age", detection="~0 + cohort"))
    assert "age[0], age[1], age[3]: Logistic(0, 1)" in text.replace("age[2], ", "")
    assert "cohort[2001], cohort[2002], cohort[2004]: Logistic(0, 1)" in text


def test_fixed_cells_and_a_pooled_likelihood():
    y = np.repeat([[1, 0, 1, 1], [1, 0, 0, 1], [1, 0, 1, 1]], [3, 2, 1], axis=0)
    fixed = {"detection": {"time[2]": 0}, "survival": 0.9}
    model = ej.models.cjs(ej.Captures(y), detection="~time", fixed=fixed)
    value = ej.log_likelihood(model, None, {"detection": [0.0, 1.0]})
    assert value == approx(6 * np.log(0.9**3 * 0.5 * expit(1)))


@pytest.mark.filterwarnings("ignore:.*so it is constant")
def test_an_interval_of_no_length_and_a_column_in_capitals():
    birds = ej.Captures([[1, 0, 1]], intervals=[0, 2], covariates={"MASS": [[2.0]]})
    model = ej.models.cjs(birds, survival="~0 + mass:time", fixed={"detection": 0.5})
    assert ej.log_likelihood(model, None, {"survival": [1]}) == approx(np.log(expit(2) ** 2 / 4))


def test_fixed_moves():
    fixed = {("movement", "state[A]:to[C]"): 0, "movement: state[B]:to[A]": 0.2}
    model = ej.models.multistate(THREE, fixed=fixed)
    # The free moves, in R's order: C to A, A to B, C to B, B to C.
    movement = rates(model, "movement", movement=[1, 2, 3, 4]).reshape(3, 3)
    expected = [[*softmax([0, 2]), 0], [0.2, *0.8 * softmax([0, 4])], softmax([1, 3, 0])]
    assert movement == approx(np.array(expected))


def prior(model, name, value):
    return float(sites(model, **{name: value})[name]["fn"].log_prob(np.array(value, float)))


def test_default_priors():
    model = ej.models.nmixture(SITES, abundance="~elev")
    mean, sd = np.mean([1, 2, 4]), np.std([1, 2, 4])
    expected = stats.norm(0, 5).logpdf(0.3 + 0.2 * mean) + stats.norm(0, 2.5 / sd).logpdf(0.2)
    assert prior(model, "abundance", [0.3, 0.2]) == approx(expected)
    assert prior(model, "detection", [0.7]) == approx(stats.logistic.logpdf(0.7))
    assert "Normal(0, 2.5) on standardised columns" in repr(model)


@pytest.mark.compiles
def test_given_priors_are_on_the_reported_coefficients():
    priors = {
        "survival": dist.Normal(1, 2),
        ("survival", "mass"): dist.HalfNormal(3),
        "detection": dist.Beta(2, 5),
    }
    model = ej.models.cjs(BIRDS, survival="~mass", priors=priors)
    expected = stats.norm(1, 2).logpdf(0.3) + stats.halfnorm(0, 3).logpdf(0.2)
    assert prior(model, "survival", [0.3, 0.2]) == approx(expected)
    assert prior(model, "detection", [logit(0.3)]) == approx(
        np.log(stats.beta(2, 5).pdf(0.3) * 0.21)
    )
    mode = ej.fit_map(model)
    assert mode.converged and mode.coefficients.loc[("survival", "mass"), "lower"] > 0


@pytest.mark.parametrize("alpha", [None, np.array([[4.0, 1, 2], [1, 5, 3], [2, 2, 6]])])
def test_the_prior_of_movement_is_a_dirichlet(alpha):
    priors = None if alpha is None else {"movement": dist.Dirichlet(alpha)}
    beta, eta = np.arange(6) / 5, np.zeros((3, 3))
    eta.T[~np.eye(3, dtype=bool)] = beta
    rows = zip(softmax(eta, 1), np.ones((3, 3)) if alpha is None else alpha, strict=True)
    expected = sum(stats.dirichlet(a).logpdf(p) + np.log(p).sum() for p, a in rows)
    assert prior(ej.models.multistate(THREE, priors=priors), "movement", beta) == approx(expected)


@pytest.mark.slow
def test_stock_numpyro():
    model = ej.models.occupancy(SITES, occupancy="~elev")
    drawn = Predictive(model, num_samples=4000)(jax.random.key(0), y=None)
    assert stats.kstest(expit(drawn["occupancy"] @ np.array([1, 7 / 3])), "uniform").pvalue > 1e-3
    assert (np.isnan(drawn["y"]) == np.isnan(VISITS)).all()
    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    values = Predictive(model, num_samples=100_000)(jax.random.key(1), y=None)
    psi, p = (
        expit(values["occupancy"] @ np.array([[1, 1, 1], [1, 2, 4]])),
        expit(values["detection"][:, 0]),
    )
    weights = (
        psi[:, 0] * psi[:, 2] * p**3 * (1 - p) ** 2 * (psi[:, 1] * (1 - p) ** 3 + 1 - psi[:, 1])
    )
    assert expit(mcmc.get_samples()["detection"]).mean() == approx(
        np.average(p, weights=weights), abs=0.02
    )


def test_gaps_are_refused_or_dropped():
    with pytest.raises(ValueError, match=r"`wind` is missing where detection needs it, at row 1\b"):
        ej.models.occupancy(SITES, detection="~wind")
    with pytest.warns(UserWarning, match="Dropped 1 (visit|site)"):
        model = ej.models.occupancy(SITES, occupancy="~area", detection="~wind", missing="drop")
    assert model.dropped["variable"].tolist() == ["area", "wind"]
    value = ej.log_likelihood(model, None, {"occupancy": [0, 0], "detection": [0, 0]})
    assert value == approx(np.log(0.5 + 0.5**3) + np.log(0.5**4))
    assert sites(model)["y"]["value"].shape == (4, 3)


@pytest.mark.compiles
def test_pooling_and_fractional_counts_agree():
    y, counts = ej.pool(DUPUIS)
    values = {"survival": [2], "detection": [0.3], "movement": [0.2, -0.4]}
    whole = ej.log_likelihood(ej.models.multistate(ej.Captures(DUPUIS)), None, values)
    half = ej.log_likelihood(ej.models.multistate(ej.Captures(y, counts=counts / 2)), None, values)
    movement = softmax([[0, -0.4], [0.2, 0]], axis=1)
    expected = ej.Multistate(expit(2), movement, expit(0.3), like=DUPUIS).log_prob(DUPUIS).sum()
    assert whole == approx(2 * half) == approx(float(expected))


@pytest.mark.parametrize(
    ("family", "data", "options", "message"),
    [
        ("cjs", Y, {}, "needs Captures"),
        ("cjs", ej.Captures([[1, 0], [0, 0]]), {}, "row 1: the history has no capture"),
        ("cjs", THREE, {}, "Use multistate"),
        ("multistate", BIRDS, {}, "Use cjs"),
        ("dynamic_occupancy", SITES, {}, "seasons="),
        ("occupancy", ej.Surveys(2 * VISITS), {}, "row 0: the record holds 2"),
        ("occupancy", SITES, {"occupancy": "~wind"}, "one value for each site"),
        ("cjs", BIRDS, {"survival": "~mas"}, "`mas`.*`mass`"),
        (
            "cjs",
            ej.Captures(Y, covariates=pd.DataFrame({"age": MASS})),
            {"survival": "~age"},
            "both",
        ),
        ("cjs", BIRDS, {"survival": "~log(mass - 1)"}, "row 0"),
        ("cjs", BIRDS, {"fixed": {"detection": {"time[2001]": 0}}}, "no cell.*2002, 2004, 2005"),
        ("cjs", BIRDS, {"fixed": {"detection": 2}}, "probability"),
        ("cjs", BIRDS, {"fixed": {"detection": {"2002": 0}}}, r"time\[1983\]"),
        ("cjs", BIRDS, {"fixed": {"p": 0}}, "survival, detection"),
        ("multistate", THREE, {"fixed": {"movement": {"state[A]": 0}}}, "staying"),
        (
            "cjs",
            BIRDS,
            {"survival": "~mass", "priors": {"survival": dist.Beta(1, 1)}},
            "no meaning",
        ),
        ("cjs", BIRDS, {"priors": {"survival": dist.Dirichlet(np.ones(2))}}, "no meaning"),
        ("cjs", BIRDS, {"priors": {("survival", "mass"): dist.Normal()}}, "Intercept"),
        ("cjs", BIRDS, {"missing": "omit"}, "'drop'"),
        ("nmixture", SITES, {"mixture": "NB"}, "negative_binomial"),
    ],
)
def test_refusals(family, data, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(ej.models, family)(data, **options)


@pytest.mark.slow
def test_a_record_that_fixed_cells_rule_out_is_named():
    model = ej.models.cjs(
        ej.Captures([[1, 0, 1], [1, 0, 1], [1, 1, 0]]), fixed={"detection": {"time[2]": 0}}
    )
    with pytest.raises(ValueError, match=r"y\[2, 1\] is 1"):
        ej.fit_mle(model)
