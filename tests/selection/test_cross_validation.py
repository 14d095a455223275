"""K-fold cross-validation: its folds, and its scores against refits that are made by hand."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

import ecojax as ej
from ecojax.selection._folds import deal
from tests.helpers.scoring import drawn, posterior_at, waic_of

slow = pytest.mark.slow
SITES = 120
RNG = np.random.default_rng(3)
PLACES = RNG.uniform(0, [6, 4], (SITES, 2))
FOREST, REGION = RNG.normal(size=SITES), np.arange(SITES) % 12
PRESENT = RNG.random(SITES) < expit(0.3 + FOREST + 1.5 * RNG.normal(size=12)[REGION])
Y = PRESENT[:, None] * (RNG.random((SITES, 4)) < 0.5) * 1.0
Y[7], Y[8, 2:] = np.nan, np.nan
COVARIATES = {"x": PLACES[:, 0], "y": PLACES[:, 1], "forest": FOREST, "region": REGION}
DATA = ej.Surveys(Y, covariates=COVARIATES | {"side": np.where(REGION < 4, "west", "east")})


def dealt(data=DATA, folds=None, by=None, blocks=False, buffer=0, coordinates=None, seed=0):
    problem = SimpleNamespace(dataset=data, used_records=data._y, effects=[])
    return deal(problem, folds, by, blocks, buffer, coordinates, np.random.default_rng(seed))


def likelihood(y, occupancy, detection):
    """Of each site, from logits that may have leading axes."""
    seen, visits = np.nansum(y, 1), (~np.isnan(y)).sum(1)
    psi, p = expit(occupancy), expit(detection)
    return psi * p**seen * (1 - p) ** (visits - seen) + (1 - psi) * (seen == 0)


def refitted(y, x, training, held):
    """The log-likelihood of the held rows, at the maximum for the training rows."""

    def logs(beta, rows):
        return np.log(likelihood(y[rows], beta[0] + beta[1] * x[rows], beta[2]))

    best = minimize(lambda beta: -logs(beta, training).sum(), np.zeros(3), tol=1e-9)
    return logs(best.x, held)


@pytest.fixture(scope="module")
def fit():
    return ej.fit_mle(ej.models.occupancy(DATA, occupancy="~scale(forest)"))


def test_random_folds_are_even_and_follow_the_seed():
    assert np.bincount(dealt().fold).tolist() == [24, 24, 24, 24, 23]
    assert np.flatnonzero(~dealt().included).tolist() == [7]
    assert (dealt().fold == dealt().fold).all()
    assert (dealt().fold != dealt(seed=1).fold).any()


def test_a_covariates_values_stay_together():
    assert dealt(by="side").labels.tolist() == ["east", "west"]
    folds = dealt(by="region")
    assert len(folds.labels) == 5
    assert len(set(zip(REGION[folds.rows], folds.fold, strict=True))) == 12


def test_blocks_are_squares_that_stay_together():
    x, y = (axis.ravel() + 1000.5 for axis in np.mgrid[:6, :4])
    data = ej.Surveys(np.zeros((24, 2)), covariates={"a": x, "b": y})
    folds = dealt(data, 3, blocks=2, coordinates=("a", "b"))
    assert len(set(zip(x // 2, y // 2, folds.fold, strict=True))) == 6
    assert np.bincount(folds.fold).tolist() == [8, 8, 8]


def test_the_default_blocks_suit_a_square_and_a_line():
    assert dealt(blocks=True).block_size == pytest.approx(np.sqrt(24 / 25), abs=0.03)
    line = DATA.with_covariates(x=np.linspace(0, 50, SITES), y=np.zeros(SITES))
    assert dealt(line, blocks=True).block_size == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "`folds` must be a whole number of at least 2"),
        ({"folds": 200}, "200 folds need as many records, but arrays has 119"),
        ({"blocks": 100}, "has 1. Ask for smaller `blocks`"),
        ({"blocks": 0}, "`blocks` must be True, False or the side"),
        ({"blocks": "big"}, "`blocks` must be True, False or the side"),
        ({"buffer": -1}, "`buffer` must be a distance"),
        ({"blocks": True, "by": "region"}, "Leave one out"),
        ({"coordinates": ("x", "y")}, "Add blocks=True"),
        ({"by": "county"}, "`by` must name a covariate"),
        ({"by": "gappy"}, "row 3: `gappy` is missing"),
        ({"blocks": True, "coordinates": ("x", "gappy")}, "row 3: `x` or `gappy` is missing"),
    ],
)
def test_bad_options_are_refused(options, message):
    data = DATA.with_covariates(gappy=np.where(np.arange(SITES) == 3, np.nan, REGION))
    with pytest.raises(ValueError, match=message):
        dealt(data, **options)


@slow
def test_blocks_with_a_buffer_score_as_refits_by_hand(fit):
    score, expected = fit.cross_validate(4, blocks=1.5, buffer=0.4), np.zeros(SITES)
    for fold in range(4):
        held = score.fold == fold
        training = (cdist(PLACES, PLACES[held]).min(1) > 0.4) & (score.fold >= 0)
        expected[held] = refitted(Y, FOREST, training, held)
        assert score.table.loc[fold].tolist() == pytest.approx(
            [held.sum(), training.sum(), expected[held].sum()], abs=1e-4
        )
    np.testing.assert_allclose(score.pointwise, expected, atol=1e-4)
    assert score.elpd == pytest.approx(expected.sum(), abs=1e-3)
    assert (score.fold[7], score.block_size, score.warnings) == (-1, 1.5, [])
    assert len(score.plot().axes[0].collections[0].get_offsets()) == SITES - 1
    assert "square blocks" in score._repr_html_()


@slow
def test_the_sites_of_a_pooled_row_are_held_out_singly():
    y, counts = ej.pool(np.delete(Y, 7, 0))
    data = ej.Surveys(y, counts=counts)
    score = ej.fit_mle(ej.models.occupancy(data)).cross_validate(3)
    for held in score.fold == np.arange(3)[:, None]:
        expected = refitted(data.y, np.zeros(SITES - 1), ~held, held)
        np.testing.assert_allclose(score.pointwise[held], expected, atol=1e-4)
    assert score.se == pytest.approx(score.pointwise.std(ddof=1) * np.sqrt(SITES - 1))


@slow
def test_the_effect_of_a_held_out_group_is_integrated_over():
    def fitted(y):
        data = ej.Surveys(y, covariates=COVARIATES)
        return ej.fit_mle(ej.models.occupancy(data, occupancy="~forest + (1 | region)"))

    score = fitted(Y).cross_validate(3, by="region", num=20_000)
    held, z = score.fold == 0, np.linspace(-6, 6, 201)
    refit = fitted(np.where(held[:, None], np.nan, Y))
    intercept, slope, detection = refit.coefficients["estimate"]
    effects = refit.variance_components["estimate"].item() * z[:, None]
    each = likelihood(Y[held], intercept + slope * FOREST[held] + effects, detection)
    expected = np.log(stats.norm.pdf(z) @ each * (z[1] - z[0]))
    np.testing.assert_allclose(score.pointwise[held], expected, atol=0.03)
    assert np.abs(np.log(each[100]) - expected).max() > 0.15  # That is the mode.


@slow
def test_a_posterior_scores_as_the_integral_over_its_priors():
    priors = dict.fromkeys(["occupancy", "detection"], dist.Normal(0, 0.5))
    model = ej.models.occupancy(DATA, priors=priors)
    score = ej.fit_nuts(model, num_chains=2, num_warmup=300).cross_validate(by="side")
    grid = np.mgrid[-3:3:121j, -3:3:121j].reshape(2, -1, 1)
    each, prior = likelihood(Y, *grid), stats.norm(0, 0.5).pdf(grid).prod(0)[:, 0]
    for held in score.fold == np.arange(2)[:, None]:
        weights = prior * each[:, ~held].prod(1)
        expected = np.log(weights @ each[:, held] / weights.sum())
        np.testing.assert_allclose(score.pointwise[held], expected, atol=0.03)


@slow
def test_scores_in_the_same_folds_are_compared(fit):
    plain = ej.fit_mle(ej.models.occupancy(DATA))
    scores = [one.cross_validate(by="region") for one in (plain, fit)]
    table = ej.compare(dict(zip(["plain", "forest"], scores, strict=True)))
    gains = (scores[1].pointwise - scores[0].pointwise)[scores[0].fold >= 0]
    sums = np.bincount(np.delete(REGION, 7), gains - gains.mean())
    assert table.index.tolist() == ["forest", "plain"]
    assert table["delta"].tolist() == pytest.approx([0, gains.sum()])
    assert table["delta_se"].tolist() == pytest.approx([0, np.sqrt(12) * sums.std(ddof=1)])
    for others in ({"seed": 1}, {"buffer": 0.1}):
        with pytest.raises(ValueError, match="different folds"):
            ej.compare([scores[0], fit.cross_validate(by="region", **others)])
    with pytest.raises(ValueError, match="Cross-validate every fit"):
        ej.compare([scores[0], fit])
    with pytest.raises(ValueError, match="Leave the options out"):
        ej.compare(scores, criterion="AIC")
    other = ej.fit_mle(ej.models.occupancy(ej.Surveys(Y[:, :3], covariates=COVARIATES)))
    with pytest.raises(ValueError, match="different data"):
        ej.compare({"four": scores[0], "three": other.cross_validate(by="region")})


@slow
def test_what_cannot_be_predicted_is_refused(fit):
    by_side = ej.fit_mle(ej.models.occupancy(DATA, occupancy="~forest + side"))
    with pytest.raises(ValueError, match=r"Without fold east, .* occupancy: side\[west\]"):
        by_side.cross_validate(by="side")
    with pytest.raises(ValueError, match="leaves no record to fit"):
        fit.cross_validate(blocks=True, buffer=10)
    with pytest.raises(ValueError, match="has the term `number_seen`"):
        ej.fit_mle(ej.datasets.closed().model()).cross_validate()

    def own(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match="needs a ready model"):
        ej.fit_mle(own, {"y": FOREST}).cross_validate()


FEW = PLACES[10:70]
WAVE = (np.random.default_rng(0).random(60) < expit(2.5 * np.sin(FEW[:, 0])))[:, None] * 1.0


def with_field(y):
    """Presence that is seen without error. The field is close to a dense one."""
    data = ej.Surveys(y, covariates={"a": FEW[:, 0], "b": FEW[:, 1]})
    return ej.models.occupancy(data, occupancy="~gp(a, b)", fixed={"detection": 1})


@slow
def test_a_field_in_a_held_out_block_is_that_of_a_dense_gaussian_process():
    fit = ej.fit_mle(with_field(WAVE))
    score = fit.cross_validate(3, blocks=1.5, num=20_000)
    held = score.fold == 0
    refit = ej.fit_mle(with_field(np.where(held[:, None], np.nan, WAVE)))
    (mean,), (sd, reach) = refit.coefficients["estimate"], refit.variance_components["estimate"]
    prior, field = np.linalg.inv(sd**2 * 0.05 ** (cdist(FEW, FEW) / reach)), np.zeros(60)
    for _ in range(30):  # Newton's method, for Laplace's approximation given the other sites.
        p = expit(mean + field)
        covariance = np.linalg.inv(prior + np.diag(~held * p * (1 - p)))
        field += covariance @ (~held * (WAVE[:, 0] - p) - prior @ field)
    z = np.linspace(-6, 6, 201)[:, None]
    each = expit((2 * WAVE[:, 0] - 1) * (mean + field + np.sqrt(covariance.diagonal()) * z))
    expected = np.log((stats.norm.pdf(z) * each).sum(0) * 0.06)[held]
    np.testing.assert_allclose(score.pointwise[held], expected, atol=0.03)
    assert np.abs(np.log(each[100, held]) - expected).max() > 0.1  # That is the mode.
    findings = fit.check(num=0).findings.set_index("check")
    assert findings.loc["spatial autocorrelation", "verdict"] == "passed"


@slow
def test_loo_conditions_on_a_field_and_advises_refits():
    posterior = posterior_at(with_field(WAVE), spread=1.5)
    mean, field = drawn(posterior, "occupancy", "occupancy_gp")
    logs = np.log(expit((2 * WAVE[:, 0] - 1) * (mean + field[..., 0])))
    with pytest.warns(ej.FitWarning, match="WAIC is unreliable"):
        np.testing.assert_allclose(posterior.waic().pointwise, waic_of(logs))
    with pytest.warns(ej.FitWarning, match="common with occupancy_gp.*Use `cross_validate`"):
        posterior.loo()
    with pytest.raises(ValueError, match="as those of a field or a smooth"):
        posterior.loo(random="occupancy_gp")
