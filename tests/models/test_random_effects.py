"""Random effects in the formulas of ready models."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import ecojax as ej
from ecojax.models.terms._noncentring import Effects
from tests.helpers.studies import ANIMALS, cjs_log_likelihood

approx = pytest.approx
slow = pytest.mark.slow


def birds(count=60, states=1):
    rng = np.random.default_rng(0)
    y = (rng.random((count, 5)) < 0.5) * rng.integers(1, states + 1, (count, 5))
    y[:, 0] = rng.integers(1, states + 1, count)
    rows = np.arange(count)
    columns = {"mass": rng.normal(50, 5, count), "colony": np.array(list("xyz"))[rows % 3]}
    return ej.Captures(y, covariates={**columns, "nest": rows % 2 + 7})


def traced(model):
    """Each site's value in a draw from the prior, and the records' distribution."""
    trace = handlers.trace(handlers.seed(model, 0)).get_trace()
    return {name: np.asarray(site["value"]) for name, site in trace.items()}, trace


@pytest.mark.compiles
def test_every_kind_of_term_reaches_the_right_cells():
    data = birds()
    survival = "~mass + (mass | colony) + (1 | time)"
    model = ej.models.cjs(
        data, survival=survival, detection="~(1 | colony/nest) + (Time || individual)"
    )
    v, trace = traced(model)
    mass, rows = data.covariates["mass"].to_numpy()[:, None], np.arange(60)
    own, colony = v["detection_by_individual"], v["survival_by_colony"][rows % 3]
    survival = v["survival"][0] + colony[:, :1] + (v["survival"][1] + colony[:, 1:]) * mass
    detection = v["detection"] + v["detection_by_colony"][rows % 3] + own[:, :1]
    detection = detection + v["detection_by_colony_nest"][rows % 3 * 2 + rows % 2]
    found = trace["y"]["fn"]
    np.testing.assert_allclose(found.survival, expit(survival + v["survival_by_time"].T), 1e-9)
    np.testing.assert_allclose(found.detection, expit(detection + own[:, 1:] * np.arange(4)), 1e-9)

    sd, (cor,) = v["survival_by_colony_sd"], v["survival_by_colony_cor"]
    normal = stats.multivariate_normal(cov=np.array([[1, cor], [cor, 1]]) * sd * sd[:, None])
    site = trace["survival_by_colony"]
    assert site["fn"].log_prob(site["value"]) == approx(normal.logpdf(site["value"]).sum())
    assert "detection_by_individual_cor" not in v
    assert "varies by colony:nest: 6 levels" in repr(model) and "LKJ(2)" in repr(model)


def test_effects_on_moves_and_on_every_family():
    v, trace = traced(ej.models.multistate(birds(states=2), movement="~1 + (1 | time)"))
    logits = (v["movement"] + v["movement_by_time"])[:, None] * (1 - np.eye(2))
    np.testing.assert_allclose(np.squeeze(trace["y"]["fn"].movement), softmax(logits, -1), 1e-9)
    y = np.random.default_rng(0).integers(0, 2, (7, 4, 3))
    model = ej.models.dynamic_occupancy(ej.Surveys(y), colonization="~(1 | season) + (1 | site)")
    v, trace = traced(model)
    logits = v["colonization"] + v["colonization_by_season"].T + v["colonization_by_site"]
    np.testing.assert_allclose(trace["y"]["fn"].colonization, expit(logits), 1e-9)


def test_each_animal_of_a_counted_row_has_its_own_effect():
    data = ej.Captures([[1, 0, 1], [1, 1, 0]], counts=[3, 2])
    assert traced(ej.models.cjs(data, detection="~(1 | individual)"))[0][
        "detection_by_individual"
    ].shape == (5, 1)
    named = data.with_covariates(individual=list("aabbc"))
    assert traced(ej.models.cjs(named, detection="~(1 | individual)"))[0][
        "detection_by_individual"
    ].shape == (3, 1)
    with pytest.raises(ValueError, match=r"row 1: the count 0\.5 is fractional"):
        ej.models.cjs(ej.Captures(data.y[2:4], counts=[1, 0.5]), detection="~(1 | individual)")


@pytest.mark.parametrize("correlated", [False, True])
def test_the_samplers_coordinates_change_no_density(correlated):
    rng = np.random.default_rng(0)
    cholesky = np.linalg.cholesky(0.4 + 0.6 * np.eye(3)) if correlated else None
    parabola = rng.uniform(0, 9, (4, 3)), rng.normal(size=(4, 3))
    transform = dist.biject_to(Effects(4, np.array([0.5, 1, 2]), cholesky, parabola).support)
    x = rng.normal(size=(4, 3))
    jacobian = jax.jit(jax.jacfwd(transform))(x).reshape(12, 12)
    np.testing.assert_allclose(transform.inv(transform(x)), x, atol=1e-12)
    assert transform.log_abs_det_jacobian(x, None) == approx(np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": "~(1 | colonie)"}, r"no covariate \(`colony`\?\)"),
        ({"survival": "~(1 | cohort)"}, "`cohort` has one level"),
        (
            {"survival": "~(1 | colony) + (mass | colony)"},
            "Intercept varies by colony in two terms",
        ),
        ({"priors": {"survival: sd(nest)": dist.HalfNormal()}}, r"which has sd\(colony\)"),
        ({"priors": {"survival: sd(colony)": dist.Normal()}}, "of a standard deviation"),
    ],
)
def test_bad_terms(options, message):
    with pytest.raises(ValueError, match=message):
        ej.models.cjs(birds(), **{"survival": "~(1 | colony)", **options})


def test_a_gap_in_a_group_and_random_for_a_ready_model():
    data = birds().with_covariates(plot=[np.nan, *range(59)])
    with pytest.raises(ValueError, match="`plot` is missing where survival needs it, at row 0"):
        ej.models.cjs(data, survival="~(1 | plot)")
    with pytest.raises(ValueError, match="Leave `random` out"):
        ej.fit_mle(ej.models.cjs(data), random=["survival"])


@slow
@pytest.mark.parametrize("file", ["hubbard_brook.csv", "mallard.csv"])
def test_the_fits_of_unmarked(shared, file):
    fits = json.loads((shared / "reference" / "fits.json").read_text())
    (known,) = (one for one in fits if one["file"] == file and "random_effect_sd" in one)
    data = ej.read_surveys(shared / "data" / file, **known["read"])
    model = getattr(ej.models, known["model"])(data, **known["options"])
    fit = ej.fit_mle(model)
    assert fit.log_likelihood == approx(known["log_likelihood"], abs=0.005)
    assert fit.num_parameters == known["num_parameters"]
    estimates, errors = (
        np.hstack(list(known[k].values())) for k in ("coefficients", "standard_errors")
    )
    assert fit.coefficients["estimate"].to_numpy() == approx(estimates, abs=0.01)
    assert fit.coefficients["se"].to_numpy() == approx(errors, rel=0.02)
    assert fit.variance_components["estimate"].to_numpy() == approx(
        known["random_effect_sd"], abs=0.01
    )
    if file == "hubbard_brook.csv":
        # A sum on a grid confirms this higher maximum: -4225.50, beside -4255.08 at unmarked's.
        with pytest.warns(ej.FitWarning, match="There are 2 maxima"):
            both = ej.fit_mle(
                model, starts=[{}, {"occupancy": [5, -10], "occupancy_by_species_sd": [6]}]
            )
        assert both.log_likelihood == approx(-4225.5, abs=1)


@slow
def test_quadrature_over_animals_against_a_sum_on_a_grid():
    y, counts = ej.pool(ANIMALS)
    model = ej.models.cjs(ej.Captures(y, counts=counts), detection="~(1 | individual)")
    values = {"survival": [1.0], "detection": [0.4], "detection_by_individual_sd": [1.5]}
    z = np.linspace(-7, 7, 141)
    terms = [
        [cjs_log_likelihood(row[None], expit(1), expit(0.4 + 1.5 * x)) for x in z] for row in y
    ]
    expected = counts @ logsumexp(terms + stats.norm.logpdf(z) + np.log(0.1), 1)
    assert ej.log_likelihood(model, None, values, quadrature=25) == approx(expected, abs=1e-5)
    assert abs(ej.log_likelihood(model, None, values) - expected) > 0.1


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(1)
    plot, x = np.arange(1500) // 50, rng.normal(size=1500)
    effects = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.64]], 30)
    chance = expit(0.5 + effects[plot, 0] + (effects[plot, 1] - 0.7) * x)
    y = (rng.random((1500, 1)) < chance[:, None]) & (rng.random((1500, 4)) < 0.6)
    data = ej.Surveys(y.astype(int), covariates={"plot": plot + 100, "x": x})
    return ej.models.occupancy(data, occupancy="~x + (x | plot)"), effects


@slow
@pytest.mark.optimized
def test_correlated_slopes_with_both_fitters(plots, tmp_path):
    model, effects = plots
    fit, posterior = ej.fit_mle(model), ej.fit_nuts(model, num_chains=2, num_warmup=400)
    assert fit.num_parameters == 6 and posterior.converged
    truth = [*effects.std(0), np.corrcoef(effects.T)[0, 1]]
    for result in (fit, posterior):
        table, predicted = result.variance_components, result.random_effects
        assert list(table.index.droplevel([0, 1])) == [
            ("sd", "Intercept"),
            ("sd", "x"),
            ("cor", "Intercept, x"),
        ]
        assert ((table["lower"] < truth) & (truth < table["upper"])).all()
        assert list(result.coefficients.index.unique("term")) == ["Intercept", "x"]
        assert np.corrcoef(predicted["estimate"], (effects - effects.mean(0)).ravel())[0, 1] > 0.85
        assert predicted["se"].to_numpy() == approx(posterior.random_effects["se"], rel=0.2)
        result.save(tmp_path / "fit.nc")
        loaded = ej.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.random_effects, predicted)
        pd.testing.assert_frame_equal(loaded.predict("occupancy"), result.predict("occupancy"))
        assert result.plot("effects").axes and result.plot().axes
    np.testing.assert_array_equal(*(p.extend(5).samples["occupancy"] for p in (loaded, posterior)))

    rows = pd.DataFrame({"x": [1.0, -1.0], "plot": [103, "129"]})
    beta, own = fit.estimates["occupancy"], fit.estimates["occupancy_by_plot"][[3, 29]]
    known, typical = fit.predict("occupancy", rows), fit.predict("occupancy", rows[["x"]])
    assert known["estimate"].to_numpy() == approx(expit(((beta + own) * [[1, 1], [1, -1]]).sum(1)))
    assert typical["estimate"].to_numpy() == approx(expit(beta[0] + beta[1] * rows["x"]))
    pd.testing.assert_frame_equal(fit.predict("occupancy", rows, population=True), typical)
    assert known["se"].to_numpy() == approx(posterior.predict("occupancy", rows)["se"], rel=0.25)
    with pytest.raises(
        ValueError, match="`plot` is '7' in `newdata`, a level that the fit has not"
    ):
        fit.predict("occupancy", {"x": 0, "plot": 7})

    def likeness(y):
        shares = (one.max(-1).reshape(-1, 30, 50).mean(-1) for one in (y, model.data.y))
        return np.corrcoef(next(shares).mean(0), next(shares)[0])[0, 1]

    assert likeness(fit.simulate(20, new_effects=False)) > 0.9 > 0.6 > likeness(fit.simulate(20))


@slow
def test_resampling_whole_groups(plots):
    formulas = {"occupancy": "~x + (1 | plot)"}
    fit = ej.fit_mle(ej.models.occupancy(plots[0].data, **formulas))
    boot = fit.bootstrap(3, method="nonparametric")
    drawn = np.repeat(np.arange(30), np.random.default_rng(0).multinomial(30, np.ones(30) / 30))
    rows, data = (drawn[:, None] * 50 + np.arange(50)).ravel(), plots[0].data
    columns = {"plot": np.arange(1500) // 50, "x": data.covariates["x"].to_numpy()[rows]}
    model = ej.models.occupancy(ej.Surveys(data.y[rows], covariates=columns), **formulas)
    again = ej.fit_mle(model)
    assert boot.fits.log_likelihood[0] == approx(again.log_likelihood, abs=1e-6)
    assert boot.fits.estimates["occupancy"][0] == approx(again.estimates["occupancy"], abs=1e-5)


@slow
@pytest.mark.optimized
def test_dipper_years(shared):
    """Few levels and a spread that may be 0: the hard case for a sampler."""
    data = ej.read_captures(shared / "data" / "dipper.csv")
    model = ej.models.cjs(data, survival="~(1 | time)", detection="~(1 | time)")
    assert ej.fit_nuts(model).converged
    with pytest.warns(ej.FitWarning, match="boundary"):
        fit = ej.fit_mle(model)
    assert "detection: sd(Intercept | time)" in fit.at_boundary
    assert (fit.converged, fit.num_parameters) == (True, 4)
    assert list(fit.predict("survival").index) == list(data.occasions[:-1])
    assert len(fit.predict("survival", population=True)) == 1
