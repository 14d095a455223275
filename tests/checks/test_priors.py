"""Priors from moments and quantiles, what priors imply, and their overlap with posteriors."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro import handlers
from pytest import approx
from scipy import integrate, stats
from scipy.special import expit, logit

import ecojax as ej
from ecojax.checks._priors import overlap
from ecojax.models.saving import _priors as _saving_priors
from tests.helpers.studies import ANIMALS

pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
slow = pytest.mark.slow
BIRDS = ej.Captures(ANIMALS, covariates=pd.DataFrame({"mass": np.arange(57.0) % 3}))
FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def test_the_books_beta_prior_in_full_precision():
    with jax.enable_x64(False):
        prior = ej.beta_prior(mean=0.57, sd=0.073)
    shapes = prior.concentration1, prior.concentration0
    assert shapes == approx((25.65, 19.35), abs=0.005)
    assert stats.beta(*shapes).stats() == approx((0.57, 0.073**2), rel=1e-13)
    assert jax.jit(prior.log_prob)(0.3) == approx(stats.beta(*shapes).logpdf(0.3), rel=1e-12)


@pytest.mark.parametrize(("mean", "sd"), [(0.57, 0.073), (0.999, 0.01), (0.3, 0.44), (1e-4, 1e-6)])
def test_a_logit_normal_has_the_moments_exactly(mean, sd):
    prior = ej.logit_normal_prior(mean=mean, sd=sd)

    def moment(function):
        def weighted(z):
            return function(expit(prior.loc + prior.scale * z)) * np.exp(-z * z / 2)

        return integrate.quad(weighted, -12, 12, epsabs=0, epsrel=1e-11)[0] / np.sqrt(2 * np.pi)

    assert moment(lambda p: p) == approx(mean, rel=1e-9)
    assert moment(lambda p: (p - mean) ** 2) == approx(sd**2, rel=1e-8, abs=0)
    assert (prior.mean, prior.variance**0.5) == approx((mean, sd))


@pytest.mark.parametrize(
    "quantiles",
    [
        {0.025: 0.4, 0.975: 0.7},
        {0.99: 0.002, 0.5: 1e-5},
        {0.4: 0.01, 0.6: 0.99},
        {0.1: 0.5, 0.9: 0.501},
    ],
)
def test_quantiles(quantiles):
    levels, values = np.array(list(quantiles.items())).T
    beta, normal = ej.beta_prior(quantiles=quantiles), ej.logit_normal_prior(quantiles=quantiles)
    assert stats.beta.cdf(values, beta.concentration1, beta.concentration0) == approx(levels)
    assert stats.norm.cdf(logit(values), normal.loc, normal.scale) == approx(levels)


@pytest.mark.parametrize("make", [ej.beta_prior, ej.logit_normal_prior])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give either"),
        ({"mean": 0.5}, "Give either"),
        ({"mean": 0.5, "sd": 0.1, "quantiles": {0.1: 0.2, 0.9: 0.8}}, "Give either"),
        ({"mean": 57, "sd": 7}, "between 0 and 1, not be 57"),
        ({"mean": 0.9, "sd": 0.3}, "below 0.3"),
        ({"mean": 0.5, "sd": 0}, "above 0"),
        ({"mean": "0.5", "sd": 0.1}, "fixed number"),
        ({"mean": [0.5, 0.6], "sd": [0.1] * 3}, "shapes"),
        ({"quantiles": (0.4, 0.7)}, "map two levels"),
        ({"quantiles": {2.5: 0.4, 97.5: 0.7}}, "A level"),
        ({"quantiles": {0.1: 0.4, 0.9: 1}}, "A value"),
        ({"quantiles": {0.1: 0.7, 0.9: 0.4}}, "higher level needs"),
    ],
)
def test_impossible_requests(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


def log_prior(model, name, value):
    def at(value):
        trace = handlers.trace(handlers.seed(lambda: model._coefficients(tables), 0)).get_trace()
        return trace[name]["fn"].log_prob(value)

    tables = model._pooled["tables"]
    return jax.jit(at)(np.array(value))


@pytest.mark.parametrize("shaped", [False, True])
def test_a_ready_model_applies_them_to_the_probability(shaped):
    normal = ej.logit_normal_prior(mean=0.57, sd=0.073)
    beta = ej.beta_prior(mean=[0.5, 0.6, 0.7, 0.8], sd=0.1)
    priors = {"survival": normal, "detection": beta}
    if shaped:
        priors = {"survival": normal.expand([4]), "detection": beta.to_event(1)}
    model = ej.models.cjs(BIRDS, survival="~0 + time", detection="~0 + time", priors=priors)
    x = np.array([-0.5, 0.2, 1.0, 2.0])
    assert log_prior(model, "survival", x) == approx(
        stats.norm.logpdf(x, normal.loc, normal.scale).sum()
    )
    density = stats.beta.pdf(expit(x), beta.concentration1, beta.concentration0)
    assert log_prior(model, "detection", x) == approx(np.log(density * expit(x) * expit(-x)).sum())
    assert "LogitNormal(0.288194, 0.304288) on the probability" in repr(model)


def test_a_logit_normal_is_never_taken_for_the_link_scale():
    prior = ej.logit_normal_prior(mean=0.5, sd=0.1)
    for formula, priors, message in [
        ("~mass", {"survival": prior}, "logit-normal prior has no meaning"),
        ("~mass", {("survival", "mass"): prior.expand([1])}, "logit-normal prior has no meaning"),
        ("~1", {"survival": prior.mask(np.array(True))}, "logit-normal inside"),
        ("~(1|time)", {("survival", "sd(time)"): prior}, "of a standard deviation"),
    ]:
        with pytest.raises(ValueError, match=message):
            ej.models.cjs(BIRDS, survival=formula, priors=priors)
    with pytest.raises(ValueError, match="almost wholly at 0 and 1"):
        ej.logit_normal_prior(mean=0.5, sd=0.4999)


def test_a_file_says_whether_an_expanded_beta_is_on_the_probability():
    entry = _saving_priors.pack(dist.Beta(2.0, 3.0).expand([1]))
    unmarked = {key: value for key, value in entry.items() if key != "on_probability"}
    model = ej.models.cjs(BIRDS, priors={"survival": _saving_priors.unpack(entry)})
    assert "Beta(2, 3) on the probability" in repr(model)
    model = ej.models.cjs(BIRDS, priors={"survival": _saving_priors.unpack(unmarked)})
    assert log_prior(model, "survival", [0.3]) == approx(stats.beta.logpdf(0.3, 2, 3))


@slow
def test_they_are_priors_of_a_hand_written_model():
    def model(y):
        first = numpyro.sample("first", ej.beta_prior(mean=0.57, sd=0.073))
        second = numpyro.sample("second", ej.logit_normal_prior(quantiles={0.1: 0.2, 0.9: 0.8}))
        numpyro.sample("y", dist.Binomial(10, jax.numpy.stack([first, second])), obs=y)

    with jax.enable_x64(False):
        fit = ej.fit_map(model, {"y": np.array([2, 9])})
    total = 0.57 * 0.43 / 0.073**2 - 1
    assert fit.estimates["first"] == approx((0.57 * total + 1) / (total + 8), abs=1e-9)
    p = np.linspace(0.5, 0.99, 100_000)
    density = stats.norm.pdf(logit(p), 0, logit(0.8) / stats.norm.ppf(0.9)) / (p * (1 - p))
    assert fit.estimates["second"] == approx(p[np.argmax(density * p**9 * (1 - p))], abs=1e-5)


@slow
def test_they_survive_saving(tmp_path):
    with jax.enable_x64(False):
        priors = {
            "survival": ej.logit_normal_prior(mean=0.57, sd=0.073),
            "detection": ej.beta_prior(quantiles={0.025: 0.4, 0.975: 0.7}),
        }
        fit = ej.fit_map(ej.models.cjs(BIRDS, priors=priors))
        fit.save(tmp_path / "fit.nc")
        loaded = ej.load(tmp_path / "fit.nc")
    assert repr(loaded.model) == repr(fit.model)
    for name in priors:
        assert log_prior(loaded.model, name, [0.3]) == log_prior(fit.model, name, [0.3])


def test_a_wide_prior_on_a_logit_piles_up():
    priors = {"survival": dist.Normal(0, 10), "detection": dist.Normal(0, 1.5)}
    prior = ej.prior_predictive(ej.models.cjs(BIRDS, priors=priors), num=4000)
    table = prior.summary()
    assert table["extreme"].tolist() == approx(
        2 * stats.norm.sf(logit(0.99), 0, [10, 1.5]), abs=0.02
    )
    assert table.loc["detection", "upper"] == approx(expit(1.96 * 1.5), abs=0.01)
    assert prior.draws["survival"].to_numpy() == approx(expit(prior.samples["survival"]))
    (warning,) = prior.warnings
    assert "survival piles up at 0 and 1" in warning and warning in repr(prior)


@slow
def test_covariates_and_random_effects_reach_the_natural_scale():
    priors = {"survival": dist.Normal(0, 0.5), ("survival", "sd(time)"): dist.Uniform(1, 2)}
    model = ej.models.cjs(BIRDS, survival="~mass + (1|time)", fixed={"detection": 1}, priors=priors)
    prior = ej.prior_predictive(model, num=4000)
    spreads = logit(prior.draws["survival"]).std()
    assert len(spreads) == 12 and not prior.warnings
    for label, spread in spreads.items():
        mass = float(label.removeprefix("survival[mass=")[0])
        assert spread == approx(np.sqrt(0.25 * (1 + mass**2) + 7 / 3), rel=0.05)
    figure = prior.plot()
    assert [ax.get_xlabel() for ax in figure.axes] == ["survival", "detection"]
    pyplot.close(figure)


def hierarchical(y, centred=False):
    mean = numpyro.sample("mean", dist.Normal(0, 10))
    sd = numpyro.sample("sd", dist.HalfNormal(1))
    slopes = numpyro.sample("slopes", dist.Normal(np.zeros(2), 1))
    with numpyro.plate("years", 4):
        effects = numpyro.sample("effects", dist.Normal(0, sd if centred else 1))
    chance = jax.nn.sigmoid(mean + slopes.sum() + effects * (1 if centred else sd))
    numpyro.sample("y", dist.Binomial(1000, numpyro.deterministic("chance", chance)), obs=y)


@slow
def test_a_hand_written_model_and_its_records():
    prior = ej.prior_predictive(hierarchical, {"y": np.full(4, 500)}, num=300, seed=2)
    assert list(prior.draws) == ["mean", "sd", "slopes", "effects", "chance"]
    assert prior.summary()["extreme"].notna().sum() == 4 and "chance piles" in prior.warnings[0]
    assert prior.simulate(50) / 1000 == approx(prior.samples["chance"][:50], abs=0.06)


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (lambda: numpyro.sample("x", FLAT), "`x` has a prior that is improper"),
        (
            lambda: numpyro.sample("x", dist.Normal().mask(False)),
            "`x` has a prior that is improper",
        ),
        (lambda: numpyro.param("x", 0.5), "`x` is a param"),
        (lambda: None, "no parameters"),
    ],
)
def test_priors_that_cannot_be_drawn(site, message):
    with pytest.raises(ValueError, match=message):
        ej.prior_predictive(site)


def shared_area(prior, posterior):
    levels = np.linspace(1e-7, 1 - 1e-7, 4001)
    x = np.unique([prior.ppf(levels), posterior.ppf(levels)])
    return np.minimum(np.diff(prior.cdf(x)), np.diff(posterior.cdf(x))).sum()


@pytest.mark.parametrize(
    ("prior", "posterior"),
    [
        (stats.beta(1, 1), stats.beta(11, 1)),
        (stats.beta(0.5, 0.5), stats.beta(0.5, 5.5)),
        (stats.beta(2, 2), stats.beta(2, 2)),
        (stats.gamma(0.001, scale=1000), stats.gamma(20, scale=0.1)),
        (stats.cauchy(0, 2.5), stats.norm(1, 0.01)),
        (stats.cauchy(0, 2.5), stats.norm(30, 3)),
        (stats.norm(), stats.norm(7, 0.3)),
    ],
)
def test_overlaps_of_known_densities(prior, posterior):
    rng = np.random.default_rng(0)
    found = overlap(prior.rvs(100_000, rng), posterior.rvs((4, 1000), rng))
    expected = shared_area(prior, posterior)
    assert found.share == approx(expected, abs=min(0.03, 0.1 * expected + 5e-4))


def test_separate_modes_are_not_blurred():
    rng = np.random.default_rng(0)
    found = overlap(rng.normal(size=100_000), rng.normal(rng.choice([-1, 1], (4, 1000)), 0.03))
    x = np.linspace(-2, 2, 4001)
    both = stats.norm.pdf(np.abs(x), 1, 0.03) / 2
    assert found.share == approx(np.minimum(both, stats.norm.pdf(x)).sum() / 1000, abs=0.01)


@slow
def test_the_overlap_of_a_conjugate_model():
    def model(y):
        chance = numpyro.sample("chance", dist.Beta(np.ones(2), 1))
        numpyro.sample("y", dist.Binomial(np.array([10, 3]), chance), obs=y)
        numpyro.sample("x", dist.Normal(numpyro.sample("flat", FLAT)), obs=1.0)

    found = ej.fit_nuts(model, {"y": np.array([10, 1])}, num_samples=2000).prior_overlap()
    expected = [shared_area(stats.uniform(), stats.beta(*shapes)) for shapes in ((11, 1), (2, 3))]
    assert found.table["overlap"].tolist() == approx([*expected, np.nan], abs=0.02, nan_ok=True)
    assert found.table["flagged"].tolist() == [False, True, False]
    assert "35% for chance[1]" in found.warnings[0] and "`flat` has a prior" in found.warnings[1]
    figure = found.plot()
    x, density = figure.axes[1].lines[1].get_data()
    assert density == approx(stats.beta.pdf(x, 2, 3), abs=0.2)
    pyplot.close(figure)


@slow
@pytest.mark.parametrize("centred", [False, True])
def test_random_effects_have_no_overlap(centred):
    data = {"y": np.array([300, 500, 600, 700]), "centred": centred}
    posterior = ej.fit_nuts(hierarchical, data, num_chains=1, num_warmup=50, num_samples=50)
    found = posterior.prior_overlap()
    assert found.random_effects == ["effects"]
    assert list(found.table.index) == ["mean", "sd", "slopes[0]", "slopes[1]"]


@slow
def test_the_overlaps_of_the_dippers(shared):
    birds = ej.read_captures(shared / "data" / "dipper.csv")
    model = ej.models.cjs(birds, survival="~0 + time", detection="~0 + time")
    table = ej.fit_nuts(model, num_warmup=400).prior_overlap().table
    # With flat priors, the last survival and detection meet the data only in their product.
    x = (np.arange(1000) + 0.5) / 1000
    density = stats.binom.pmf(52, 98, x * x[:, None]).sum(0)
    last = ["survival: time[1986]", "detection: time[1987]"]
    expected = np.minimum(density / density.mean(), 1).mean()
    assert table.loc[last, "overlap"].tolist() == approx([expected] * 2, abs=0.03)
    assert table.loc[last, "flagged"].all() and not table.loc["survival: time[1984]", "flagged"]
