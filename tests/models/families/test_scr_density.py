"""What follows from a fit of `scr`, against secr 5.3.0's figures and against plain sums."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import poisson

import ecojax as ej

pytestmark = pytest.mark.slow
COLUMNS = ["estimate", "se", "lower", "upper"]


def reference(shared, name, captures, **options):
    folder = shared / "data"
    data = ej.read_spatial_captures(
        folder / f"{captures}.csv",
        detectors=folder / f"{name}_traps.csv",
        detector_type="multi",
        **options,
    )
    return data, pd.read_csv(folder / f"{name}_mask.csv")


def close(table, figures, rtol=1e-4):
    np.testing.assert_allclose(table[COLUMNS[: np.shape(figures)[1]]], figures, rtol)


def test_captdata_has_the_figures_of_derived_region_n_and_fxi(shared):
    data, mask = reference(shared, "captdata", "captdata_captures")
    fit = ej.fit_mle(ej.models.scr(data, mask=mask, likelihood="conditional"))
    close(fit.density(area="km2"), [[547.98075, 64.45541, 435.49957, 689.51365]])
    close(fit.effective_area(), [[13.8691004, 0.3609676]], 1e-3)
    close(fit.abundance(), [[116.32047, 13.6820205, 92.44397, 146.36382]])
    close(fit.abundance(realized=True), [[116.32047, 8.4188605, 102.89605, 136.44532]])
    centers = fit.activity_centers().loc[[1, 6], ["x", "y"]]
    np.testing.assert_allclose(centers, [[325.7019, 618.0748], [618.5656, 618.9735]], atol=0.01)

    fit = ej.fit_mle(ej.models.scr(data, mask=mask, density="~x"))
    wider = 175 + 20.0 * np.indices((34, 34)).reshape(2, -1).T
    close(fit.abundance(region=wider), [[253.53545, 29.889501]], 1e-3)
    outline = [(165, 165), (845, 165), (845, 845), (165, 845)]
    close(fit.abundance(polygon=outline, realized=True), [[253.47478, 25.295194]], 5e-3)


def test_the_ovenbirds_have_the_numbers_of_region_n(shared):
    data, mask = reference(
        shared, "ovenbird", "ovenbird_captures_multi", session="year", died="died"
    )
    fit = ej.fit_mle(ej.models.scr(data, mask=mask, density="~Session"))
    close(fit.abundance().loc[[2005, 2009]], [[89.3463, 17.1062], [69.2058, 13.9396]], 1e-3)
    close(
        fit.abundance(realized=True).loc[[2005, 2009]],
        [[86.9158, 16.2463], [66.9498, 13.2722]],
        1e-3,
    )


@pytest.fixture(scope="module")
def mice():
    return ej.datasets.scr()


@pytest.fixture(scope="module")
def fit(mice):
    return ej.fit_mle(mice.model())


def joint(data, points, g0, sigma):
    """For traps, by point: each record's chance, and that of any capture."""
    squares = ((points[:, None] - data.detectors[["x", "y"]].to_numpy()) ** 2).sum(2)
    hazard = -np.log1p(-g0 * np.exp(-squares / (2 * sigma**2)))
    total, y = hazard.sum(1), data.y
    caught = hazard * (-np.expm1(-total) / total)[:, None]
    logs = y.sum(1) @ np.log(caught + 1e-300).T - np.outer((y.sum(2) == 0).sum(1), total)
    return np.exp(logs), -np.expm1(-y.shape[1] * total)


def test_classes_in_a_part_of_the_mask_are_plain_sums(mice):
    fit = ej.fit_mle(mice.model(classes="sex", sigma="~sex"))
    mask, sex = mice.mask, mice.data.covariates["sex"]
    points, inside = mask[["x", "y"]].to_numpy(), (mask["x"] < 90).to_numpy()
    animals = 0.0225 * np.exp(fit.estimates["density"] @ [np.ones(len(mask)), mask["cover"]])
    shares, g0 = fit.predict("membership")["estimate"], expit(fit.estimates["detection"][0])
    weights, missed = [], []
    for label, sigma in fit.predict("sigma")["estimate"].items():
        records, ever = joint(mice.data, points, g0, sigma)
        may = (sex.isna() | (sex == label)).to_numpy()[:, None]
        weights.append(may * records * animals * shares[label])
        missed.append(shares[label] * (animals * (1 - ever))[inside].sum())
    probs = np.array(weights) / np.sum(weights, (0, 2))[:, None]
    table = fit.abundance(by="sex", region=mask[inside], realized=True)
    np.testing.assert_allclose(table["estimate"], probs[..., inside].sum((1, 2)) + missed, 1e-6)
    assert (table["se"] ** 2 > missed).all() and set(table["number"]) == {"realized"}
    mean = animals.sum() / (0.0225 * len(mask))
    np.testing.assert_allclose(fit.density(by="sex", area=100)["estimate"], 100 * mean * shares)
    found = fit.activity_centers(by_point=True)["probability"].to_numpy()
    np.testing.assert_allclose(found, probs.sum(0).ravel(), atol=1e-9)
    np.testing.assert_allclose(fit.density_surface()["estimate"], animals / 0.0225)


def test_horvitz_thompson_has_a_poisson_catch_in_its_variance_and_bootstrap(mice):
    heavy = np.arange(len(mice.data)) % 3 == 0
    data = mice.data.with_covariates(heavy=heavy[:, None, None] * 1)
    fixed = {"detection": 0.2, "sigma": {"heavy[1]": 30}}
    options = {"likelihood": "conditional", "mask": mice.mask}
    fit = ej.fit_mle(ej.models.scr(data, fixed=fixed, **options))
    points, light = mice.mask[["x", "y"]].to_numpy(), np.exp(fit.estimates["sigma"][0])
    areas = [0.0225 * joint(data, points, 0.2, sigma)[1].sum() for sigma in (light, 30)]
    table, counts = fit.density(by="heavy"), np.bincount(heavy)
    np.testing.assert_allclose(table["estimate"], counts / areas, 1e-6)
    assert table["se"].iloc[1] == pytest.approx(counts[1] ** 0.5 / areas[1])
    np.testing.assert_allclose(fit.effective_area(by="heavy")["estimate"], areas, 1e-6)
    for method in "parametric", "nonparametric":
        spread = fit.bootstrap(60, method=method).derive(lambda values: values.density(by="heavy"))
        np.testing.assert_allclose(spread["se"], table["se"], 0.3)


def test_a_population_has_a_poisson_catch_of_the_fitted_mean(fit, mice):
    caught = np.array([len(data) for data in fit.simulate(200, new_population=True)])
    # At the maximum, the expected catch is the real one.
    assert caught.mean() == pytest.approx(len(mice.data), abs=2)
    assert caught.var() == pytest.approx(len(mice.data), rel=0.3)
    assert fit.bootstrap(60).coefficients["se"].to_numpy() == pytest.approx(
        fit.coefficients["se"].to_numpy(), rel=0.3
    )


def test_a_planned_grid_estimates_density():
    truth = {"density": 10, "detection": 0.2, "sigma": 22}
    design = {"rows": 6, "detector_spacing": 30, "occasions": 5, "detector_type": "multi"}
    study = ej.study_design("scr", truth, design, buffer=90, spacing=20, num_simulations=40)
    row = study.table.xs("density", level="parameter").iloc[0]
    assert abs(row["bias"]) < 1 and row["sd"] == pytest.approx(row["se"], rel=0.35)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.density(area="furlong"), "one of ha, km2"),
        (lambda fit: fit.density(by="sex"), "give it to the model as `classes`"),
        (lambda fit: fit.abundance(area=3, realized=True), "need to know where it is"),
        (lambda fit: fit.abundance(groups=True), "takes no `groups`"),
    ],
)
def test_options_that_do_not_apply_are_refused(fit, ask, words):
    with pytest.raises(ValueError, match=words):
        ask(fit)


def test_realized_numbers_of_two_regions_are_not_mixed_up(fit, mice):
    one = mice.mask.drop(index=300)
    other = mice.mask.drop(index=301)
    with pytest.raises(ValueError, match="several regions"):
        fit.derive(lambda v: [v.abundance(region=part, realized=True) for part in (one, other)])


def test_the_maps_have_every_point_and_animal(fit, mice):
    image = fit.plot("density_surface").axes[0].images[0].get_array()
    np.testing.assert_allclose(
        np.sort(image.compressed()), np.sort(fit.density_surface()["estimate"])
    )
    for name in "activity_centers", "states":
        image = fit.plot(name).axes[0].images[0].get_array()
        assert image.sum() * 0.0225 == pytest.approx(len(mice.data))


@pytest.mark.parametrize("function", ["half_normal", "exponential"])
def test_a_small_buffer_is_told_with_its_bias_and_a_buffer_that_mends_it(mice, function):
    def fitted(buffer):
        options = {"buffer": buffer, "spacing": 10, "detection_function": function}
        return ej.fit_mle(ej.models.scr(mice.data, **options))

    with pytest.warns(ej.FitWarning, match="buffer of 40 m is too small"):
        narrow = fitted(40)
    (text,) = narrow.warnings
    wide = fitted(float(text.rpartition("buffer=")[2].rstrip(".")))
    ratio = np.exp(narrow.estimates["density"] - wide.estimates["density"]).item()
    told = float(text.partition("about ")[2].partition("%")[0]) / 100
    assert narrow.converged and told == pytest.approx(ratio - 1, rel=0.5)


def test_a_coarse_mask_and_a_given_one_have_their_own_words(mice):
    with pytest.warns(ej.FitWarning, match=r"too coarse.*spacing=1\d\.$"):
        ej.fit_mle(ej.models.scr(mice.data, buffer=120, spacing=40))
    with pytest.warns(ej.FitWarning, match="too small.*unless the habitat really ends there"):
        ej.fit_mle(ej.models.scr(mice.data, mask=mice.data.mask(buffer=40, spacing=10)))
    shore = ej.fit_mle(mice.model(mask=mice.mask[mice.mask["x"] > 0])).check(num=0).findings
    assert list(shore.loc[shore["check"] == "mask", "verdict"]) == ["note", "passed"]


def test_records_without_a_move_say_so(mice):
    y = np.zeros_like(mice.data.y)
    y[np.arange(len(y)), :2, np.arange(len(y)) % 49] = 1
    still = ej.SpatialCaptures(y, mice.data.detectors, detector_type="multi")
    with pytest.warns(ej.FitWarning) as caught:
        ej.fit_mle(ej.models.scr(still, mask=mice.mask))
    assert any("more than one place" in str(one.message) for one in caught)
    held = ej.models.scr(still, mask=mice.mask, fixed={"sigma": 22})
    assert not ej.fit_mle(held).warnings


def test_the_test_of_fit_finds_animals_that_return_to_their_trap(fit, mice):
    assert fit.goodness_of_fit(19).p_value > 0.05
    y = mice.data.y
    for record in y[::2]:
        nights, traps = record.nonzero()
        record[nights] = np.eye(49)[traps[0]]
    loyal = ej.SpatialCaptures(y, mice.data.detectors, detector_type="multi")
    test = ej.fit_mle(ej.models.scr(loyal, mask=mice.mask)).goodness_of_fit(19)
    assert test.table.loc["returns", "p_value"] == 0.05
    assert set(test.cells["detector"]) == set(mice.data.detectors.index)


def test_the_residuals_of_counts_are_those_of_a_mixture_over_centres():
    detectors, points = np.array([[0, 0], [30.0, 0]]), 25.0 * np.indices((3, 3)).reshape(2, -1).T
    y, effort = np.array([[[0, 0], [3, 1]], [[2, 0], [1, 4.0]]]), np.array([[1, 2], [0.5, 3]])
    means = effort[..., None] * np.exp(-((detectors[:, None] - points) ** 2).sum(2) / 1800)
    model = {"detectors": detectors, "points": points, "effort": effort, "like": y}
    below, at, above, mean = ej.SCR(30.0, hazard=1.0, detector_type="count", **model)._tails(y)
    for animal, record in enumerate(y):
        weights = poisson.pmf(record[0][:, None], means[0]).prod(0)
        total = weights @ (-np.expm1(-means[1].sum(0)) if animal == 0 else np.ones(9))
        now = record[1][:, None], means[1]
        np.testing.assert_allclose(at[animal, 1], poisson.pmf(*now) @ weights / total, 1e-4)
        np.testing.assert_allclose(above[animal, 1], poisson.sf(*now) @ weights / total, 1e-3)
        np.testing.assert_allclose(mean[animal, 1], means[1] @ weights / total, 1e-4)
    np.testing.assert_allclose(below + at + above, 1, 1e-5)
