"""Fits with a field, against dense Gaussian processes and spOccupancy."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.spatial.distance import cdist, pdist
from scipy.special import expit, logsumexp

import ecojax as ej
from tests.helpers import dense_fields
from tests.helpers.dense_fields import poisson_laplace

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
PLACES, Z = RNG.uniform(0, 1000, (200, 2)), RNG.normal(size=200)
FIELD = np.linalg.cholesky(dense_fields.covariance(PLACES, 0.8, 400)) @ RNG.normal(size=200)
GROUP = np.arange(200) % 6
COUNTS = RNG.poisson(np.exp(1 + 0.5 * Z + FIELD + 0.4 * RNG.normal(size=6)[GROUP])).astype(float)
COUNTS[:3] = np.nan
NEW = pd.DataFrame({"x": [PLACES[9, 0], 500, 20, 9e5], "y": [PLACES[9, 1], 500, 990, 0], "z": 0.5})


def counted(formula, places=PLACES, rows=slice(None), counts=COUNTS):
    """With detection fixed at 1, an N-mixture model is a Poisson regression."""
    columns = {"x": places[:, 0], "y": places[:, 1], "z": Z, "g": GROUP}
    data = ej.Surveys(counts[rows, None], covariates={k: v[rows] for k, v in columns.items()})
    return ej.models.nmixture(data, abundance=formula, fixed={"detection": 1})


@cache
def fitted():
    return ej.fit_mle(counted("~z + gp(x, y)"))


def dense(parameters, places=PLACES, y=COUNTS, z=Z):
    """From the coefficients, and the logs of the standard deviation, the range and the groups'."""
    prior = dense_fields.covariance(places, *np.exp(parameters[2:4]))
    if len(parameters) > 4:
        group = np.r_[GROUP[:40], 0, 0, 0]
        prior = prior + np.exp(2 * parameters[4]) * (group[:, None] == group)
    return poisson_laplace(y, parameters[0] + parameters[1] * z, prior)


def slopes(function, point, step=1e-4):
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    )


def parameters_of(fit, *others):
    scales = ("abundance_gp_sd", "abundance_gp_range", *others)
    return np.r_[
        fit.estimates["abundance"], np.log([np.ravel(fit.estimates[k])[0] for k in scales])
    ]


def test_on_200_sites_the_fit_agrees_with_a_dense_process():
    fit = fitted()
    best = optimize.minimize(lambda at: -dense(at)[0], [1, 0.5, 0, 6], tol=1e-3)
    assert fit.converged and not fit.warnings and fit.num_parameters == 4
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=0.25)
    assert_allclose(parameters_of(fit), best.x, atol=0.03)
    _, mode, covariance = dense(best.x)
    assert np.abs(fit.estimates["abundance_gp"][:, 0] - mode).max() < 0.03
    assert (fit.standard_errors["abundance_gp"][:, 0] ** 2 > 0.98 * covariance.diagonal()).all()


def test_with_all_neighbours_and_a_crossed_effect_it_is_the_dense_fit_with_its_errors():
    """So too at new places, where the dense process has them as sites that were not surveyed."""
    counts = COUNTS * (1 + 3 * (GROUP % 2))
    fit = ej.fit_mle(counted("~z + gp(x, y, neighbors = 40) + (1 | g)", PLACES, slice(40), counts))
    point = parameters_of(fit, "abundance_by_g_sd")
    places = np.r_[PLACES[:40], NEW[["x", "y"]][1:]]
    y, z = np.r_[counts[:40], [np.nan] * 3], np.r_[Z[:40], NEW["z"][1:]]
    value, mode, conditional = dense(point, places, y, z)

    def gradient(at):
        return slopes(lambda at: dense(at, places, y, z)[0], at)

    assert fit.converged and fit.log_likelihood == pytest.approx(value, abs=1e-7)
    assert np.abs(gradient(point)).max() < 1e-4
    covariance = np.linalg.inv(-slopes(gradient, point, 1e-3))
    assert_allclose(fit.covariance, covariance[:2, :2], 2e-3)
    response = slopes(lambda at: at[0] + at[1] * z + dense(at, places, y, z)[1], point)
    whole, chosen = conditional + response.T @ covariance @ response, [9, 40, 41, 42]
    table = fit.predict("abundance", NEW.assign(z=z[chosen], g=[GROUP[9], 0, 0, 0]))
    assert_allclose(np.log(table["estimate"]), (point[0] + point[1] * z + mode)[chosen], atol=1e-6)
    assert_allclose(table["se"] / table["estimate"], whole.diagonal()[chosen] ** 0.5, 2e-3)
    own = pd.DataFrame({"x": PLACES[:40, 0], "y": PLACES[:40, 1], "z": Z[:40], "g": GROUP[:40]})
    means = np.exp(point[0] + point[1] * z + mode)[:40]
    total = fit.derive(lambda values: values.predict("abundance", own).sum())
    assert total["se"].item() == pytest.approx((means @ whole[:40, :40] @ means) ** 0.5, rel=2e-3)


def test_a_field_of_few_locations_may_be_crossed_with_many_groups():
    """The field is then the Hessian's dense border."""
    places, group = PLACES[np.arange(200) % 7], np.arange(200) // 4
    columns = {"x": places[:, 0], "y": places[:, 1], "g": group}
    data = ej.Surveys(COUNTS[:, None], covariates=columns)
    model = ej.models.nmixture(data, abundance="~gp(x, y) + (1 | g)", fixed={"detection": 1})
    values = {"abundance": [1], "abundance_gp_sd": 0.7, "abundance_gp_range": 900}
    prior = 0.49 * (
        dense_fields.matern(cdist(places, places), 900) + 1e-6 * (cdist(places, places) == 0)
    )
    expected = poisson_laplace(COUNTS, 1, prior + 0.25 * (group[:, None] == group))[0]
    found = ej.log_likelihood(model, None, values | {"abundance_by_g_sd": [0.5]})
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_unit_and_the_order_of_the_rows_change_nothing_but_the_range(compilations):
    fit, order = fitted(), np.random.default_rng(1).permutation(200)
    compilations.clear()
    other = ej.fit_mle(counted("~z + gp(x, y)", PLACES / 1000 + 5000, order))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert_allclose(parameters_of(other) + np.log([1, 1, 1, 1000]), parameters_of(fit), atol=1e-4)
    assert ej.fit_mle(counted("~gp(x, y)")).num_parameters == 3 and compilations == []


def test_far_from_the_data_the_field_is_zero_with_its_own_deviation():
    fit = fitted()
    table = fit.predict("abundance_gp", NEW)
    assert table.iloc[3, :2].tolist() == pytest.approx([0, fit.estimates["abundance_gp_sd"]], 1e-5)
    assert table.iloc[0].tolist() == pytest.approx(fit.random_effects.iloc[9].tolist())
    typical = fit.predict("abundance", NEW, population=True)
    assert typical.equals(fit.predict("abundance", NEW[["z"]]))
    assert typical["estimate"][3] == pytest.approx(fit.predict("abundance", NEW)["estimate"][3])


def test_what_cannot_be_right_with_a_field_is_refused():
    fit = fitted()
    with pytest.raises(ValueError, match=r"no column `y`, which gp\(x, y\) needs"):
        fit.predict("abundance", NEW[["x", "z"]])
    with pytest.raises(ValueError, match="no column `x`"):
        fit.predict("abundance_gp", NEW[["z"]])
    with pytest.raises(ValueError, match="sites that were not surveyed"):
        fit.predict("abundance", NEW, covariance=True)
    with pytest.raises(ValueError, match="sites that were not surveyed"):
        fit.derive(lambda values: values.predict("abundance", NEW).sum())
    with pytest.raises(ValueError, match="no independent units to resample"):
        fit.bootstrap(num=2, method="nonparametric")


def test_the_range_is_not_taken_for_redundant():
    found = fitted().redundancy()
    assert found.in_model == found.in_data == found.warnings == []


def test_a_saved_fit_predicts_and_draws_the_same(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.predict("abundance", NEW), fit.predict("abundance", NEW), 1e-10)
    fields = loaded._fitted.sample_values(4000, np.random.default_rng(0))["abundance_gp"]
    # A draw's standard deviation multiplies its field, so the two agree only roughly.
    assert_allclose(fields.std(0), fit.standard_errors["abundance_gp"], 0.1)
    axes = loaded.plot("field").axes
    assert [ax.get_xlabel() for ax in axes[:2]] == ["x", "x"] and len(axes[0].images) == 1


def test_two_fields_in_a_family_of_captures_are_each_integrated():
    """With detection's field all but gone and survival's range all but 0, it is a random effect."""
    rng = np.random.default_rng(2)
    y, plot = rng.random((90, 4)) < 0.6, np.arange(90) % 30
    y[:, 0] = True
    birds = ej.Captures(y, covariates={"x": PLACES[plot, 0], "y": PLACES[plot, 1], "plot": plot})
    given = {"survival": [0.8], "detection": [0.5]}
    scales = {"survival_gp_sd": 0.5, "survival_gp_range": 1e-3}
    scales |= {"detection_gp_sd": 1e-6, "detection_gp_range": 300}
    spatial = ej.models.cjs(birds, survival="~gp(x, y)", detection="~gp(x, y)")
    grouped = ej.models.cjs(birds, survival="~(1 | plot)")
    expected = ej.log_likelihood(grouped, None, given | {"survival_by_plot_sd": [0.5]})
    assert ej.log_likelihood(spatial, None, given | scales) == pytest.approx(expected, abs=1e-3)


@cache
def detections():
    rng = np.random.default_rng(4)
    present = rng.random(200) < expit(2 + 0.5 * Z + 2.5 * FIELD)
    y = present[:, None] * (rng.random((200, 3)) < 0.5)
    data = ej.Surveys(y, covariates={"x": PLACES[:, 0], "y": PLACES[:, 1], "z": Z})
    return y, ej.models.occupancy(data, occupancy="~z + gp(x, y)")


def site_terms(y, eta):
    """The log-likelihood of each site's records, with detection at one half."""
    return np.log(expit(eta) / 8 + expit(-eta) * ~y.any(1))


def test_quadrature_gives_the_integral_where_laplace_does_not():
    """The integral is by importance sampling, from a normal near the posterior of the field."""
    (y, model), rng = detections(), np.random.default_rng(5)
    values = {"occupancy": [1.0, 0.5], "detection": [0.0], "occupancy_gp_sd": 1.5}
    laplace, propagated = (
        ej.log_likelihood(model, None, values | {"occupancy_gp_range": 400}, quadrature=nodes)
        for nodes in (1, 15)
    )
    prior, mean = dense_fields.covariance(PLACES, 1.5, 400), np.zeros(200)
    covariance = np.linalg.inv(np.linalg.inv(prior) + 0.1 * np.eye(200))
    noise = rng.multivariate_normal(mean, covariance, 30_000, method="cholesky")
    for _ in range(30):
        eta = 1 + 0.5 * Z + mean + noise[:300]
        slope = (site_terms(y, eta + 1e-5) - site_terms(y, eta)).mean(0) / 1e-5
        mean += 0.7 * covariance @ (slope - np.linalg.solve(prior, mean))
    logs = site_terms(y, 1 + 0.5 * Z + mean + noise).sum(1)
    logs += stats.multivariate_normal.logpdf(mean + noise, cov=prior)
    logs -= stats.multivariate_normal.logpdf(noise, cov=covariance)
    exact = logsumexp(logs) - np.log(len(logs))
    assert propagated == pytest.approx(exact, abs=0.15) and abs(laplace - exact) > 0.5


@pytest.mark.filterwarnings("ignore:Laplace's method is too rough")
@pytest.mark.parametrize("nodes", [1, 15])
def test_where_the_data_curve_the_wrong_way_the_fit_is_a_maximum_of_its_own_value(nodes):
    model = detections()[1]
    fit = ej.fit_mle(model, quadrature=nodes)
    names = "occupancy", "detection", "occupancy_gp_sd", "occupancy_gp_range"

    def value(point):
        values = dict(zip(names, [point[:2], point[2:3], *np.exp(point[3:])], strict=True))
        return ej.log_likelihood(model, None, values, quadrature=nodes)

    point = np.hstack([fit.estimates[name] for name in names])
    point[3:] = np.log(point[3:])
    assert fit.converged and value(point) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert np.abs(slopes(value, point, 1e-3)).max() < 2e-3


def test_a_bias_from_laplaces_method_is_told():
    rng = np.random.default_rng(6)
    places, z = rng.random((1500, 2)), rng.normal(size=1500)
    field = np.linalg.cholesky(dense_fields.covariance(places, 2.5, 0.08)) @ rng.normal(size=1500)
    y = (rng.random(1500) < expit(1.5 * z + field))[:, None] * (rng.random((1500, 3)) < 0.7)
    data = ej.Surveys(y, covariates={"x": places[:, 0], "y": places[:, 1], "z": z})
    with pytest.warns(ej.FitWarning, match="too rough for this field, and biases occupancy: z"):
        ej.fit_mle(ej.models.occupancy(data, occupancy="~z + gp(x, y, neighbors = 5)"))


def test_the_warblers_posterior_is_that_of_spoccupancy(shared):
    """The means and standard deviations are those that spOccupancy 0.8.0 publishes."""
    data = ej.read_surveys(shared / "data" / "blue_warbler_spatial.csv")
    apart, normal = pdist(data.covariates[["easting", "northing"]]), dist.Normal(0, 2.72**0.5)
    priors = {"occupancy": normal, "detection": normal}
    priors["occupancy", "variance(gp)"] = dist.InverseGamma(2, 1)
    priors["occupancy", "decay(gp)"] = dist.Uniform(3 / apart.max(), 3 / apart.min())
    model = ej.models.occupancy(
        data,
        occupancy="~scale(elev) + I(scale(elev)^2) + gp(easting, northing, neighbors = 5)",
        detection="~scale(day) + scale(tod) + I(scale(day)^2)",
        priors=priors,
    )
    posterior = ej.fit_nuts(model)
    draws = {name: one.reshape(4000, -1) for name, one in posterior.samples.items()}
    sd, reach, field = (draws[f"occupancy_gp{name}"] for name in ("_sd", "_range", ""))
    found = np.c_[draws["occupancy"], draws["detection"], sd**2, np.log(20) / reach]
    means = [3.99, -0.52, -1.17, 0.66, 0.29, -0.03, -0.08, 1.19, 0.0075]
    deviations = np.array([0.58, 0.22, 0.21, 0.11, 0.07, 0.07, 0.09, 0.92, 0.0075])
    assert posterior.converged and (np.abs(found.mean(0) - means) < 0.3 * deviations).all()
    assert_allclose(found.std(0)[:7], deviations[:7], 0.15)

    # At a new place, the field is each draw's own regression on the five nearest points.
    points, place = data.covariates[["easting", "northing"]].to_numpy(), [[280_050, 4_868_430]]
    near = cdist(place, points)[0].argsort()[:5]
    among, towards = (
        dense_fields.matern(cdist(points[near], one), reach[..., None])
        for one in (points[near], place)
    )
    weights = np.linalg.solve(among, towards)[..., 0]
    centres = (weights * field[:, near]).sum(1)
    variance = centres.var() + np.mean(sd[:, 0] ** 2 * (1 - (weights * towards[..., 0]).sum(1)))
    table = posterior.predict("occupancy_gp", pd.DataFrame(place, columns=["easting", "northing"]))
    assert_allclose(table.iloc[0, :2], [centres.mean(), variance**0.5], atol=0.03)
