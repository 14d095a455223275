"""Smooths, against the numbers of mgcv 1.9-4 for `gam(..., method = "ML")` on the same data."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit
from scipy.stats import bernoulli, poisson

import ecojax as ej
from ecojax.formulas import Formula
from ecojax.formulas._by_level import by_level
from ecojax.formulas._subsets import Subsets
from ecojax.models._prediction import Prediction
from tests.models.test_hosts import agree

slow = pytest.mark.slow


def sites(count=400):
    """From irrational rotations, which are the same under every version of NumPy."""
    turns = np.outer(np.sqrt([2, 3, 5, 7, 11, 13]), np.arange(1, count + 1) ** 2) % 1
    x, z, hour, u, v, w = turns.round(4)
    frame = pd.DataFrame({"x": x**1.5, "z": z, "hour": 24 * hour})
    eta = 1.5 * np.sin(7 * frame.x) + 0.8 * np.cos(2 * np.pi * hour) + (w < 0.5) * np.cos(5 * z)
    return frame.assign(
        sex=np.where(w < 0.5, "F", "M"),
        month=np.arange(count) % 12 + 1,
        seen=1.0 * (u < expit(eta)),
        count=poisson.ppf(v.clip(1e-4), np.exp(0.5 + eta / 2)),
    )


SITES = sites()
NEW = pd.DataFrame(
    {
        "x": [-0.1, 0.1, 0.3, 0.6, 0.9],
        "z": [0.9, 0.2, 0.5, 0.7, 0.1],
        "hour": [1, 6, 11, 17, 22],
        "sex": list("FMFMF"),
    }
)
# The log-likelihood, the effective degrees of freedom, and at NEW the link with its standard error,
# which allows for the estimated smoothness (unconditional = TRUE).
MGCV = {
    ("seen", "s(x)"): (
        -248.7806,
        [4.6651],
        [-0.5574, 0.8296, 1.1369, -1.1604, -0.1789],
        [0.6977, 0.2157, 0.2634, 0.2832, 0.2651],
    ),
    ("count", "s(x)"): (
        -716.8116,
        [5.6424],
        [0.1945, 1.071, 1.0666, -0.1134, 0.6685],
        [0.2944, 0.071, 0.0794, 0.1329, 0.1005],
    ),
    ("seen", 's(x, bs = "cr", k = 8)'): (
        -246.3483,
        [4.5284],
        [-0.6688, 0.8282, 1.1576, -1.1947, -0.1936],
        [0.8147, 0.2174, 0.2676, 0.2851, 0.2516],
    ),
    ("seen", "s(hour, period = 24)"): (
        -270.763,
        [2.7318],
        [0.5261, 0.0992, -0.4618, 0.2404, 0.6271],
        [0.1999, 0.1987, 0.2431, 0.213, 0.2106],
    ),
    ("count", "s(x) + s(hour, period = 24)"): (
        -682.6806,
        [5.8622, 3.784],
        [0.3503, 1.0569, 0.7222, -0.3893, 0.9897],
        [0.3146, 0.0961, 0.1131, 0.1566, 0.1186],
    ),
    ("count", "s(z, by = sex)"): (
        -744.0082,
        [2.8801, 1.0003],
        [0.3482, 0.7222, 0.4754, 0.7742, 1.2314],
        [0.151, 0.0683, 0.1247, 0.0602, 0.0904],
    ),
    ("count", "s(x, by = z)"): (
        -726.4465,
        [6.0041],
        [-0.3787, 1.0106, 0.9655, -0.3276, 0.9614],
        [0.4501, 0.051, 0.0754, 0.172, 0.0562],
    ),
    ("count", "s(x, z)"): (
        -708.6487,
        [17.8815],
        [0.1421, 1.3752, 0.8784, -0.1164, 0.8032],
        [0.2759, 0.1061, 0.1296, 0.1911, 0.1513],
    ),
    ("seen", "s(x, k = 20)"): (
        -248.898,
        [4.7877],
        [-0.6027, 0.8276, 1.133, -1.1628, -0.1693],
        [0.7651, 0.2183, 0.2669, 0.2879, 0.2702],
    ),
}
NAMES = {"seen": "occupancy", "count": "abundance"}


def model(formula, response="seen", frame=SITES, **options):
    """With detection at 1, these are a logistic and a Poisson regression."""
    data = ej.Surveys(frame[[response]].to_numpy(), covariates=frame.drop(columns=list(NAMES)))
    family = ej.models.occupancy if response == "seen" else ej.models.nmixture
    return family(data, **{NAMES[response]: formula}, fixed={"detection": 1}, **options)


def columns(built, frame, name="occupancy"):
    """The matrix of the coefficients, and one for each curve's penalised part."""
    predictor = built._predictors[name]
    prediction = Prediction.of(predictor, frame, population=True)
    variables = {k: type(v)(v.values[:, None], v.levels) for k, v in prediction.variables.items()}
    used, parts = np.ones((len(frame), 1), bool), []
    for effect in prediction.predictor.effects:
        index, values = effect.evaluate(variables, used)
        parts += [values[:, 0] * (index == level) for level in range(effect.shape[0])]
    return predictor.design.evaluate(variables, used).dense(used.shape)[:, 0], parts


@pytest.mark.parametrize("case", MGCV, ids=" ".join)
def test_the_basis_and_penalty_are_those_of_mgcv(case):
    """mgcv's criterion, worked out here by penalised least squares on ecojax's columns."""
    response, formula = case
    built, y = model(formula, response), SITES[response].to_numpy()
    (free, parts), new = (columns(built, frame, NAMES[response]) for frame in (SITES, NEW))
    size, sizes, beta = free.shape[1], [part.shape[1] for part in parts], None

    def criterion(sds):
        nonlocal beta
        scales = np.r_[np.ones(size), np.repeat(sds, sizes)]
        matrix, penalty = np.hstack([free, *parts]) * scales, 1.0 * (np.arange(len(scales)) >= size)
        u = np.zeros(len(scales))
        for _ in range(8):
            mean = (expit if response == "seen" else np.exp)(matrix @ u)
            weights = mean * (1 - mean) if response == "seen" else mean
            hessian = matrix.T * weights @ matrix + np.diag(penalty)
            u = u + np.linalg.solve(hessian, matrix.T @ (y - mean) - penalty * u)
        beta, fit = u * scales, (bernoulli if response == "seen" else poisson).logpmf(y, mean).sum()
        return (penalty @ u**2 + np.linalg.slogdet(hessian[size:, size:])[1]) / 2 - fit

    best = minimize(criterion, np.full(len(parts), 0.6), tol=1e-3)
    assert -criterion(best.x) == pytest.approx(MGCV[case][0], abs=2e-3)
    np.testing.assert_allclose(np.hstack([new[0], *new[1]]) @ beta, MGCV[case][2], atol=2e-3)


@slow
@pytest.mark.parametrize(
    "case",
    [("seen", "s(x)"), ("seen", "s(hour, period = 24)"), ("count", "s(z, by = sex)")],
    ids=" ".join,
)
def test_a_fit_agrees_with_mgcv(case):
    """mgcv finds the coefficients without Laplace's determinant, so it ends a little lower."""
    (response, formula), (log_likelihood, edf, link, error) = case, MGCV[case]
    fit = ej.fit_mle(model(formula, response))
    assert -1e-4 < fit.log_likelihood - log_likelihood < 0.01
    np.testing.assert_allclose(fit.smooths["edf"], edf, atol=0.01)
    value, se = fit.predict(NAMES[response], NEW)[["estimate", "se"]].to_numpy().T
    found, slope = (
        (logit(value), value * (1 - value)) if response == "seen" else (np.log(value), value)
    )
    np.testing.assert_allclose(found, link, atol=0.02)
    np.testing.assert_allclose(se / slope, error, rtol=0.06)
    assert f"has {edf[0]:.1f} effective degrees of freedom" in repr(fit)

    # The figure's curves differ from the predictions by a constant alone.
    for ax, sex in zip(fit.plot("smooths").axes, "FM", strict=False):
        x, curve = ax.lines[-1].get_data()
        value = fit.predict(NAMES[response], {ax.get_xlabel(): x, "sex": sex})["estimate"]
        assert np.ptp((logit if response == "seen" else np.log)(value) - curve) < 1e-8


@pytest.fixture(scope="module")
def fit():
    return ej.fit_mle(model("s(x)"))


@slow
def test_another_smooth_of_the_same_size_compiles_nothing(fit, compilations):
    ej.fit_mle(model("s(x)"))
    compilations.clear()
    other = ej.fit_mle(model("sex + s(log(x + 1))"))
    other.predict("occupancy", NEW)
    assert "effective" in repr(other) and compilations == []


@slow
def test_a_straight_line_is_an_ordinary_result():
    frame = SITES.assign(seen=1.0 * (SITES.z.rank() * 0.618034 % 1 < expit(2 * SITES.z - 1)))
    smooth, line = (ej.fit_mle(model(text, frame=frame)) for text in ("s(z)", "z"))
    assert smooth.converged and not smooth.warnings and not smooth.at_boundary
    np.testing.assert_allclose(smooth.smooths, [[1, 9]])
    found, wanted = (one.predict("occupancy", NEW) for one in (smooth, line))
    np.testing.assert_allclose(found, wanted, atol=1e-4)
    test = ej.likelihood_ratio_test(line, smooth)
    assert (test.df, test.boundary, test.p_value) == (1, True, 1)


@slow
def test_a_smooth_is_part_of_the_mean(fit):
    table = fit.predict("occupancy", SITES)
    pd.testing.assert_frame_equal(fit.predict("occupancy", SITES, population=True), table)
    shares, chance = np.mean(fit.simulate(num=200), 0)[:, 0], table["estimate"].to_numpy()
    assert np.abs((shares - chance) / np.sqrt(chance * (1 - chance) / 200)).max() < 4.5
    assert fit.random_effects.empty
    with pytest.raises(ValueError, match="needs random effects"):
        fit.simulate(new_effects=True)
    with pytest.raises(ValueError, match="include a smooth"):
        fit.profile("occupancy", newdata={"x": [0.5]})


@slow
def test_a_fit_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ej.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict("occupancy", NEW), fit.predict("occupancy", NEW))
    pd.testing.assert_frame_equal(loaded.smooths, fit.smooths)
    with pytest.raises(ValueError, match="differ from those that were fitted"):
        ej.load(tmp_path / "fit.nc", model=model('s(x, bs = "cr")'))


@slow
def test_a_posterior_is_near_mgcv_and_its_model_has_the_same_maximum(fit):
    posterior = ej.fit_nuts(model("s(x)"), num_chains=2)
    _, edf, link, error = MGCV["seen", "s(x)"]
    found = logit(posterior.predict("occupancy", NEW)["estimate"])
    assert posterior.num_divergences == 0
    assert (np.abs(found - link) < 0.5 * np.array(error)).all()
    # Averaging over the smoothness favours more of a curve than its maximum does.
    assert 0 < posterior.smooths["edf"].item() - edf[0] < 1.2
    assert ej.fit_mle(posterior.model).log_likelihood == pytest.approx(fit.log_likelihood)


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("s(x)", "Intercept linear(x)"),
        ("x + s(x)", "Intercept x"),
        ("s(x, z) + s(x)", "Intercept linear(x) linear(z)"),
        ("s(hour, period = 24)", "Intercept"),
        ("s(x, by = sex)", "Intercept sex[M] sex[F]:linear(x) sex[M]:linear(x)"),
        ("0 + sex + s(hour, by = sex, cyclic = TRUE)", "sex[F] sex[M]"),
        ("s(x) + s(x, by = sex)", "Intercept linear(x) sex[M] sex[M]:linear(x)"),
        ("s(x, by = z)", "Intercept z z:linear(x)"),
    ],
)
def test_what_has_no_penalty_is_among_the_coefficients(formula, wanted):
    assert model(formula)._predictors["occupancy"].columns == tuple(wanted.split())


@pytest.mark.parametrize("formula", ["s(x)", 's(x, bs = "cr")', "s(x, z)"])
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e6, 1e10)])
def test_units_change_nothing(formula, scale, shift):
    moved = SITES.assign(x=SITES.x * scale + shift, z=SITES.z * scale - shift)
    found, wanted = (columns(model(formula, frame=one), one)[1][0] for one in (moved, SITES))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_a_regular_grid_has_one_basis_in_any_order_and_units():
    grid = SITES.assign(x=np.arange(400) % 20, z=np.arange(400) // 20)
    other = grid[::-1].assign(x=lambda f: f.x * 0.3, z=lambda f: f.z * 0.3)
    for formula in ("s(x, z)", "s(month, period = 12)"):
        found, wanted = (model(formula, frame=one)._effects[0] for one in (other, grid))
        assert found.matches(wanted.pack())


@pytest.mark.parametrize("basis", ["tp", "cr"])
def test_beyond_the_data_a_curve_goes_straight_on(basis):
    x = SITES.x.max() + np.array([-1e-6, 0, 1, 2, 1000])
    part = columns(model(f's(x, bs = "{basis}")'), pd.DataFrame({"x": x}))[1][0]
    slopes = np.diff(part, axis=0) / np.diff(x)[:, None]
    np.testing.assert_allclose(slopes, slopes[[1] * 4], atol=1e-4)


def test_a_cycle_repeats():
    months = pd.DataFrame({"month": [0.5, 12.5, -23.5, 1, 12]})
    part = columns(model("s(month, ends = c(0.5, 12.5))"), months)[1][0]
    np.testing.assert_allclose(part[1:3], part[[0, 0]], atol=1e-9)
    assert np.abs(part[3] - part[4]).max() > 0.1
    with pytest.warns(ej.FitWarning, match="takes 1 and 12 for the same point.*period = 12"):
        model('s(month, bs = "cc")')


def test_counted_rows_and_dropped_rows_have_the_basis_of_plain_ones():
    frame, counts = SITES[:60], np.arange(60) % 3 + 1
    data = ej.Surveys(frame[["seen"]].to_numpy(), covariates=frame[["x"]], counts=counts)
    repeated = frame.loc[frame.index.repeat(counts)]
    gappy = pd.concat([repeated, SITES[60:70].assign(x=np.nan)])
    with pytest.warns(UserWarning, match="Dropped 10 sites"):
        models = [
            ej.models.occupancy(data, occupancy="s(x)"),
            model("s(x)", frame=gappy, missing="drop"),
        ]
    free, (part,) = columns(model("s(x)", frame=repeated), NEW)
    for other_free, (other,) in (columns(one, NEW) for one in models):
        np.testing.assert_allclose(np.c_[other_free, other], np.c_[free, part], atol=1e-8)


def test_many_values_are_followed_as_well_as_a_few():
    many = sites(6000).assign(x=np.linspace(0, 1, 6000))
    free, (part,) = columns(model("s(x)", frame=many), many)
    wave = np.sin(7 * many.x)
    assert np.linalg.lstsq(np.c_[free, part], wave)[1] / 6000 < 1e-4
    np.testing.assert_allclose(part.mean(0), 0, atol=1e-9)


def test_hosts_agree_on_the_basis(monkeypatch):
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: True)
    formula = "s(x, by = sex) + s(hour, period = 24)"
    shares = [model(formula, frame=SITES[rows]) for rows in np.s_[:1, 1:150, 150:]]
    free, parts = columns(model(formula), NEW)
    for one in agree(shares):
        own = columns(one, NEW)
        np.testing.assert_allclose(np.c_[own[0], *own[1]], np.c_[free, *parts], atol=1e-7)


def test_the_printout_has_the_basis_and_the_priors():
    priors = {"occupancy: sd(s(x, by=sex))": dist.Exponential(2.0)}
    text = repr(model("s(x, by = sex, k = 5) + s(month %% 4)", priors=priors))
    assert "s(x, by = sex): thin-plate spline, k = 5" in text
    assert "s(month %% 4): thin-plate spline, k = 4" in text
    assert "prior of sd(s(x, by = sex)): Exponential(2)" in text
    both = model("s(hour, period = 12) + s(hour)")._effects
    assert [one.name for one in both] == ["s(hour, period = 12)", "s(hour)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("s(sex)", "cannot smooth a factor"),
        ("s(x > 0.5)", "needs numbers"),
        ("s(month %% 2)", "only 2 distinct values"),
        ("s(month, k = 13)", "Lower k to 12"),
        ("s(x, 2 * x)", "lie on a line"),
        ("scale(x) + s(x)", "confounded"),
        ("factor(month) + s(month)", "confounded"),
        ("s(x) + s(x, k = 5)", "Keep one"),
        ("s(log(month - 1))", "row 0.*not finite"),
        ("s(x, 10)", "wrong arguments"),
        ("s(x, fx = TRUE)", "wrong arguments"),
        ("s(x, k = 2.5)", "k must be a whole number"),
        ("s(x, k = 3, period = 1)", "k must be at least 4"),
        ('s(x, bs = "ps")', "bs must be"),
        ('s(x, bs = "cr", period = 1)', "both cyclic and not"),
        ("s(x, period = 2, ends = c(0, 1))", "not one period apart"),
        ("s(x, z, cyclic = TRUE)", "only be a thin-plate"),
        ('s(x, by = "sex")', "without quotation marks"),
        ("s(x, by = x)", "x twice"),
        ("s(x):sex", "interaction.*by = f"),
        ("(s(x) | month)", "cannot be in a random effect"),
        ("exp(s(x))", "inside a function"),
        ("gp(x)", "wrong arguments"),
        ("gp(x, x)", "x twice"),
        ("gp(x, z, neighbors = 0)", "whole number from 1"),
        ("gp(x, z, smoothness = 1)", "0.5, 1.5 or 2.5"),
        ("sex * gp(x, z)", "interaction"),
        ("gp(x, z) + gp(x, hour)", "Keep one"),
    ],
)
def test_bad_terms_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        model(formula)


def test_a_main_effect_is_not_added_to_an_interaction_that_has_it():
    built = ej.datasets.multistate().model(movement="~0 + state:to + s(Time, by = state)")
    assert len(built._predictors["movement"].columns) == 6 + 3


def test_design_variables():
    study = ej.datasets.cjs()
    assert study.model(survival="~s(Time)")._effects[0].shape == (1, 5)
    with pytest.raises(ValueError, match="Use Time, which is a number"):
        study.model(survival="~s(time)")


def test_subsets_may_leave_a_smooth_out():
    whole = Subsets(Formula("~x + s(x) + s(z, k = 5)", "occupancy"), [])
    texts = {whole.text(chosen) for chosen in whole.choices(2)}
    assert texts == {"~1", "~x", "~x + s(x)", "~s(z, k = 5)", "~x + s(z, k = 5)"}
    assert whole.omits((), "sd(s(z))") and whole.omits((), "linear(z)")
    assert not whole.omits(whole.terms, "sd(s(z))")


def test_one_level_may_have_a_smooth():
    formula = by_level("occupancy", "sex", {"F": "~s(x)", "M": "~1"})
    free, (part,) = columns(model(formula), NEW)
    assert free.shape == (5, 3)
    assert np.c_[free[:, 2], part].any(1).tolist() == (NEW.sex == "F").tolist()
