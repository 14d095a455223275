"""`ej.models.scr`, against secr's fits, its own kernel and finite differences."""

import numpy as np
import pandas as pd
import pytest

import ecojax as ej
from ecojax.models.problem._ready import problem_of
from tests.helpers.kernel_cases import quick_jit
from tests.helpers.scr_studies import MASK, TRAPS, study

pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")

#: Fits of secr 5.3.0 with `fastproximity = FALSE`, each under its other arguments: the study, our
#: options, the log-likelihood, the coefficients and their standard errors.
SECR = {
    # model=list(D~cover, g0~bait)
    "effort": (
        ("multi",),
        {"density": "~cover", "detection": "~bait"},
        -387.342,
        [2.46, 0.8166, -0.7486, 0.1757, 3.0024],
        [0.2955, 0.2822, 0.227, 0.3023, 0.0595],
    ),
    # model=list(g0~b+T, sigma~b), detectfn='EX'
    "behavior": (
        ("multi", "even"),
        {
            "detection": "~seen_before + Time",
            "sigma": "~seen_before",
            "detection_function": "exponential",
        },
        -411.3042,
        [3.112, 1.3725, -2.6907, 0.6685, 2.5474, 0.2632],
        [0.1618, 1.0833, 1.2068, 0.2847, 0.1229, 0.1634],
    ),
    # model=list(D~cover), detectfn='HHN', binomN=0
    "counts": (
        ("count",),
        {"hazard": "~1", "density": "~cover"},
        -700.2492,
        [2.7497, 0.5187, -1.2696, 3.1961],
        [0.2354, 0.2406, 0.1014, 0.0487],
    ),
    # detectfn='HN', binomN=0
    "counts_chance": (
        ("count", "even"),
        {},
        -658.6224,
        [3.1083, -1.0731, 3.2313],
        [0.1217, 0.132, 0.053],
    ),
    # detectfn='HR'
    "hazard_rate": (
        ("proximity",),
        {"detection_function": "hazard_rate"},
        -581.6343,
        [2.9144, -1.3778, 3.5482, 1.4724],
        [0.1295, 0.2593, 0.1624, 0.1962],
    ),
    # detectfn='HHR'
    "hazard_rate_hazard": (
        ("proximity", "on_off"),
        {"detection_function": "hazard_rate", "hazard": "~1"},
        -569.5429,
        [2.9049, -1.576, 3.5767, 1.4904],
        [0.1332, 0.2321, 0.1711, 0.2134],
    ),
    # model=list(sigma~h2), hcov='sex'
    "classes": (
        ("multi", "even"),
        {"classes": "sex", "sigma": "~sex"},
        -449.6537,
        [3.1032, -0.8053, 2.9734, 0.1988, 0.0217],
        [0.1298, 0.1736, 0.0938, 0.1119, 0.2824],
    ),
    # model=list(sigma~h2), hcov='sex', CL=TRUE
    "classes_conditional": (
        ("proximity", "even"),
        {"classes": "sex", "sigma": "~sex", "likelihood": "conditional"},
        -702.5236,
        [-0.9759, 3.0423, 0.3751, -0.0164],
        [0.1355, 0.0784, 0.0909, 0.2732],
    ),
    # model=list(sigma~h2), detectfn='HHN', binomN=0
    "mixture": (
        ("count", "even"),
        {"hazard": "~1", "sigma": "~mixture"},
        -653.6821,
        [3.2453, -1.1665, 2.8879, 0.473, -0.8801],
        [0.1317, 0.1123, 0.1086, 0.1007, 0.6918],
    ),
    # model=list(g0~mass), CL=TRUE
    "animals": (
        ("proximity", "even"),
        {"detection": "~mass", "likelihood": "conditional"},
        -667.3301,
        [-1.0318, 0.0074, 3.3245],
        [0.1344, 0.1085, 0.0514],
    ),
    # model=list(D~Session)
    "empty_session": (
        ("multi", "even", 3, True),
        {"density": "~Session"},
        -834.6062,
        [3.4244, -0.8476, -0.9401, 3.071],
        [0.1065, 0.1166, 0.1246, 0.0483],
    ),
}
#: The second session has a coarser mask, which is shorter.
MASKS = [MASK, MASK[(MASK.x % 40 == 5) & (MASK.y % 40 == 5)]]
#: Between them, every branch of the derivatives.
MODELS = {
    "traps": (
        ("multi", "varied", 2),
        {"density": "~cover + session", "detection": "~seen_before + bait", "sigma": "~sex"},
        {"classes": "sex", "membership": "~0 + sex + sex:Session", "mask": MASKS},
    ),
    "cameras": (
        ("proximity", "on_off"),
        {"detection": "~mass", "sigma": "~bait", "shape": "~seen_before"},
        {"likelihood": "conditional", "detection_function": "hazard_rate"},
    ),
    "counts": (
        ("count", "varied", 3, True),
        {"hazard": "~mixture", "density": "~x"},
        {"mixtures": 3, "detection_function": "exponential"},
    ),
    "constant": (("multi", "varied", 2), {}, {"mask": MASKS}),
    "hair": (
        ("proximity",),
        {"hazard": "~time"},
        {"fixed": {"hazard": {"time[2]": 0.2}, "sigma": 20}},
    ),
}


def model_of(name):
    design, formulas, options = MODELS[name]
    return ej.models.scr(study(*design), **formulas, **{"mask": MASK} | options)


def objective_near_start(model):
    problem = problem_of(model, None, "float64")
    point = problem.point(None) + np.random.default_rng(0).normal(0, 0.2, problem.size)
    return problem, problem.objective("likelihood").unscaled, point


@pytest.mark.parametrize("name", SECR)
def test_fits_match_secr_and_compile_nothing(name, compilations):
    design, options, log_likelihood, estimates, errors = SECR[name]
    fit = ej.fit_mle(ej.models.scr(study(*design), mask=MASK, **options))
    assert fit.converged and compilations == []
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=2e-4)
    np.testing.assert_allclose(fit.coefficients["estimate"], estimates, atol=1e-3)
    np.testing.assert_allclose(fit.coefficients["se"], errors, rtol=5e-3)


@pytest.mark.parametrize("name", MODELS)
def test_the_exact_derivatives_match_differences(name):
    _, objective, point = objective_near_start(model_of(name))
    step = 1e-5 * np.random.default_rng(1).normal(size=len(point))
    (low, lower), (high, higher) = (objective.value_and_gradient(point + d) for d in (-step, step))
    assert 2 * objective.value_and_gradient(point)[1] @ step == pytest.approx(high - low, rel=1e-6)
    np.testing.assert_allclose(2 * objective.hessian(point) @ step, higher - lower, 1e-5, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_kernel_gives_the_same_likelihood(name):
    problem, objective, point = objective_near_start(model_of(name))
    with problem.context():
        value = quick_jit(lambda at: objective.traced(at))(point)
    assert value == pytest.approx(objective.value_and_gradient(point)[0], rel=1e-11)


def test_a_mask_too_large_to_keep_gives_the_same_derivatives(monkeypatch):
    _, objective, point = objective_near_start(model_of("traps"))
    hessian = objective.hessian(point)
    monkeypatch.setattr("ecojax.models.families.spatial._likelihood._KEPT", 0)
    np.testing.assert_allclose(objective_near_start(model_of("traps"))[1].hessian(point), hessian)


def test_sessions_far_apart_are_separate_studies():
    data, shift = study("multi", "even"), np.array([5e5, 5e6])
    y, places = np.pad(data.y, ((0, 0), (0, 0), (0, 20)), constant_values=np.nan), TRAPS[["x", "y"]]
    both = ej.SpatialCaptures(
        np.vstack([y, y[..., np.r_[20:40, :20]]]),
        np.vstack([places, places + shift]),
        detector_type="multi",
        session=np.repeat([1, 2], len(y)),
        died=np.tile(data.died, 2),
    )
    one, two = (ej.fit_mle(ej.models.scr(own, buffer=80, spacing=20)) for own in (data, both))
    assert two.log_likelihood == pytest.approx(2 * one.log_likelihood)
    np.testing.assert_allclose(two.coefficients["se"] * 2**0.5, one.coefficients["se"], rtol=1e-4)


def test_units_change_nothing_but_the_intercepts():
    data = study("count")
    other = ej.SpatialCaptures(
        data.y,
        TRAPS[["x", "y"]] / 1000,
        detector_type="count",
        effort=data.effort * 3600,
        units="km",
    )
    options = {"hazard": "~1", "mask": MASK[["x", "y"]] / 1000, "area_unit": "km2"}
    first = ej.fit_map(ej.models.scr(data, hazard="~1", mask=MASK))
    second = ej.fit_map(ej.models.scr(other, **options))
    shift = second.coefficients["estimate"] - first.coefficients["estimate"]
    np.testing.assert_allclose(shift, np.log([100, 1 / 3600, 1 / 1000]), atol=1e-4)


def test_a_covariate_of_occasions_is_predicted_on_each():
    rain = np.array([0, 1, 3, 1, 2.0])
    data = study("proximity", "even").with_covariates({"rain": rain[None, :, None]})
    table = ej.fit_mle(ej.models.scr(data, mask=MASK, detection="~rain")).predict("detection")
    assert table.index.tolist() == list(zip(range(1, 6), rain, strict=True))


def test_an_animal_without_a_covariate_can_be_dropped():
    data, options = study("proximity", "even"), {"sigma": "~sex", "likelihood": "conditional"}
    with pytest.raises(ValueError, match="`sex` is missing where sigma needs it"):
        ej.models.scr(data, mask=MASK, **options)
    with pytest.warns(UserWarning, match="Dropped"):
        dropped = ej.fit_mle(ej.models.scr(data, mask=MASK, missing="drop", **options))
    known = data.covariates["sex"].notna().to_numpy()
    rest = ej.SpatialCaptures(
        data.y[known],
        TRAPS,
        detector_type="proximity",
        covariates=data.covariates[known].reset_index(drop=True),
    )
    fit = ej.fit_mle(ej.models.scr(rest, mask=MASK, **options))
    pd.testing.assert_frame_equal(dropped.coefficients, fit.coefficients, atol=1e-4)


@pytest.mark.slow
def test_only_like_likelihoods_are_compared_and_only_nested_ones_tested():
    def fit(**options):
        return ej.fit_mle(ej.models.scr(study("multi", "even"), mask=MASK, **options))

    trend, free = fit(detection="~Time"), fit(detection="~time")
    test = ej.likelihood_ratio_test(trend, free)
    assert test.df == 3 and not test.warnings
    with pytest.raises(ValueError, match="not nested"):
        ej.likelihood_ratio_test(fit(detection="~seen_before"), free)
    with pytest.raises(ValueError, match="same kind of likelihood"):
        ej.compare([trend, fit(likelihood="conditional")])
    with pytest.raises(ValueError, match="classes="):
        ej.compare([trend, fit(classes="sex")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detection": "~mass"}, "`mass` differs from animal to animal"),
        ({"sigma": "~sex"}, "classes='sex'"),
        ({"density": "~sex", "classes": "sex"}, "`membership`"),
        ({"density": "~bait"}, "cannot depend on `bait`"),
        ({"density": "~time"}, "cannot depend on `time`"),
        ({"detection": "~cover"}, "`cover`, which is no covariate"),
        ({"detection": "~1", "hazard": "~1"}, "Give one"),
        ({"shape": "~1"}, "hazard_rate"),
        ({"density": "~x", "likelihood": "conditional"}, "no formula for `density`"),
        ({"likelihood": "huggins"}, "full, conditional"),
        ({"detection_function": "uniform"}, "half_normal"),
        ({"area_unit": "hectare"}, "ha, km2"),
        ({"classes": "bait"}, "takes a covariate of the animals"),
        ({"classes": "sex", "sigma": "~mixture"}, "no `mixture`"),
        ({"mixtures": 2}, "do not differ in anything"),
        ({"sigma": "~(1 | individual)", "likelihood": "conditional"}, "no random effect"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ej.models.scr(study("multi"), **{"mask": MASK} | options)


def test_other_data_are_refused():
    with pytest.raises(ValueError, match="read_spatial_captures"):
        ej.models.scr(ej.Captures([[1, 0]]), buffer=100)
