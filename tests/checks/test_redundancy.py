"""Redundancy in the model is told from that in the data, and what is estimable is named."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit, logit

import ecojax as ej
from tests.helpers.studies import ANIMALS

approx, slow = pytest.approx, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")
BY_TIME = {"survival": "~time", "detection": "~time"}


def by_time(y):
    survival = numpyro.sample("survival", dist.Uniform().expand([4]))
    detection = numpyro.sample("detection", dist.Uniform().expand([5]))
    numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


def product(y):
    a, b = (numpyro.sample(name, dist.Uniform()) for name in "ab")
    numpyro.sample("y", dist.Bernoulli(a * b), obs=y)


def regression(x, y):
    beta = numpyro.sample("beta", dist.Normal().expand([x.shape[1]]))
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def ranks(found):
    return found.num_parameters, found.model_rank, found.data_rank


@pytest.fixture
def birds(shared):
    return ej.read_captures(shared / "data" / "dipper.csv")


@pytest.mark.compiles
def test_the_last_survival_and_detection_and_an_unused_value():
    found = ej.redundancy(by_time, {"y": ANIMALS})
    assert found.in_model == ["survival[3]", "detection[0]", "detection[4]"]
    assert (ranks(found), found.in_data) == ((9, 7, 7), [])
    assert found.estimable.index.tolist() == ["survival[3] * detection[4]"]
    assert "estimate detection[0]: no record" in found.warnings[0]
    assert "rank 7 in the model" in repr(found)


def test_bad_input():
    with pytest.raises(ValueError, match="`seed` must be"):
        ej.redundancy(product, {"y": np.array([0, 1])}, seed=-1)
    with pytest.raises(ValueError, match="`random` names `c`"):
        ej.redundancy(product, {"y": np.array([0, 1])}, random=["c"])


@slow
def test_the_dippers_last_product_is_the_share_seen_again(birds, tmp_path):
    ej.fit_mle(ej.models.cjs(birds, **BY_TIME)).save(tmp_path / "fit.nc")
    found = ej.load(tmp_path / "fit.nc").redundancy()
    assert found.in_model == ["survival at time 1986", "detection at time 1987"]
    assert (ranks(found), found.in_data) == ((12, 11, 11), [])
    share, error = 52 / 98, np.sqrt(52 * 46 / 98**3)
    limits = expit(logit(share) + np.array([-1.96, 1.96]) * error / (share * (1 - share)))
    row = found.estimable.loc["survival at time 1986 * detection at time 1987"]
    assert row.tolist() == approx([share, error, *limits], abs=1e-4)


@slow
def test_one_product_for_each_sex_with_the_interval_as_a_power(shared):
    birds = ej.read_captures(shared / "data" / "dipper.csv", intervals=[1, 1, 1, 1, 1, 2])
    found = ej.redundancy(ej.models.cjs(birds, survival="~sex * time", detection="~sex * time"))
    assert ranks(found)[:2] == (24, 22)
    assert found.estimable.index.tolist() == [
        f"(survival at sex {sex}, time 1986)^2 * detection at sex {sex}, time 1987" for sex in "FM"
    ]


@slow
def test_a_year_without_captures_is_a_fault_of_the_data(birds):
    y = birds.y * (np.arange(7) != 3)
    fit = ej.fit_mle(ej.models.cjs(ej.Captures(y[y.any(1)]), **BY_TIME))
    found = fit.redundancy()
    assert found.in_model == ["survival at time 6", "detection at time 7"]
    assert found.in_data == ["survival at time 3", "survival at time 4"]
    assert ranks(found) == (12, 11, 10)
    # Every bird that was alive in the fifth year was caught, so the product is a binomial share.
    row, before = found.estimable.loc["survival at time 3 * survival at time 4"], y[:, 2] > 0
    share = y[before, 4].mean()
    assert row["estimate"] == approx(share, abs=1e-4)
    assert row["se"] == approx(np.sqrt(share * (1 - share) / before.sum()), rel=0.01)


@slow
def test_a_long_study_whose_animals_are_soon_gone():
    y = np.pad(ANIMALS, ((0, 0), (0, 25)))
    found = ej.redundancy(ej.models.cjs(ej.Captures(y), **BY_TIME))
    assert found.in_model == ["survival at time 29", "detection at time 30"]
    assert found.model_rank == 57 and found.data_rank < 12
    assert "survival at time 20" in found.in_data and "survival at time 1" not in found.in_data


@slow
def test_one_row_in_many_can_settle_a_parameter(monkeypatch):
    monkeypatch.setattr("ecojax.checks.redundancy._ranks._COSTLY", 0)

    def model(x, y):
        beta = numpyro.sample("beta", dist.Normal().expand([4]))
        numpyro.sample("y", ej.Occupancy.from_logits(x @ beta, 0.0, like=y), obs=y)

    rng = np.random.default_rng(0)
    x = np.c_[np.ones(6000), rng.normal(size=6000), np.arange(6000) == 4321, np.zeros(6000)]
    found = ej.redundancy(model, {"x": x, "y": rng.integers(0, 2, (6000, 2))})
    assert (found.in_model, ranks(found)) == (["beta[3]"], (4, 3, 3))


@slow
def test_one_visit_estimates_the_mean_count():
    y = np.random.default_rng(0).poisson(4, (50, 1))
    fit = ej.fit_mle(ej.models.nmixture(ej.Surveys(y)))
    found = fit.redundancy()
    assert found.in_model == ["abundance", "detection"] and not found.runs_off and fit.converged
    row = found.estimable.loc["abundance * detection"]
    assert row.tolist()[:2] == approx([y.mean(), np.sqrt(y.mean() / 50)], rel=1e-4)


@slow
def test_a_posterior_gives_the_product_over_its_draws():
    y = np.arange(40) % 4 == 0
    posterior = ej.fit_nuts(product, {"y": y * 1}, num_chains=1, num_warmup=100, num_samples=100)
    draws = posterior.samples["a"] * posterior.samples["b"]
    row = posterior.redundancy().estimable.loc["a * b"]
    assert row.tolist()[:2] == approx([draws.mean(), draws.std(ddof=1)])


@slow
def test_float32_and_a_file_without_its_model(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 4))
    x[:, 3] = x[:, 1] / 3 + x[:, 2]
    fit = ej.fit_mle(regression, {"x": x, "y": rng.integers(0, 2, 60)}, precision="float32")
    found = fit.redundancy()
    assert (found.in_model, found.in_data) == (["beta[1]", "beta[2]", "beta[3]"], [])
    assert found.estimable.empty
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="needs the model's function"):
        ej.load(tmp_path / "fit.nc").redundancy()


@slow
def test_raw_covariates_are_no_fault():
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2000, 60) * 1.0
    x = np.c_[year**0, year, year**2, rng.normal(1e7, 1e6, 60), rng.normal(0, 1e-7, 60)]
    found = ej.redundancy(regression, {"x": x, "y": rng.integers(0, 2, 60)})
    assert (ranks(found), found.warnings) == ((5, 5, 5), [])


@slow
def test_collinear_columns_are_named_as_coefficients(birds):
    found = ej.redundancy(ej.models.cjs(birds, survival="~wing_length + I(wing_length / 10)"))
    assert found.in_model == ["survival: wing_length", "survival: I(wing_length / 10)"]
    assert "collinear" in found.warnings[0] and ranks(found) == (4, 3, 3)


@slow
@pytest.mark.parametrize("number", [9, 19])
def test_no_alarm_for_the_reference_models(shared, number):
    reference = json.loads((shared / "reference" / "fits.json").read_text())[number]
    read = ej.read_captures if reference["model"] in ("cjs", "multistate") else ej.read_surveys
    data = read(shared / "data" / reference["file"], **reference["read"])
    found = ej.redundancy(getattr(ej.models, reference["model"])(data, **reference["options"]))
    assert (ranks(found), found.warnings) == ((reference["num_parameters"],) * 3, [])


@slow
def test_random_effects_are_recognised_and_a_fixed_redundancy_is_still_found():
    def model(y):
        a, b, mean = (numpyro.sample(name, dist.Normal()) for name in ("a", "b", "mean"))
        spreads = numpyro.sample("spreads", dist.HalfNormal())
        noise = numpyro.sample("noise", dist.Normal().expand([6]))
        other = numpyro.sample("other", dist.Normal(mean).expand([6]))
        numpyro.sample("y", dist.Poisson(jnp.exp(a + b + spreads * noise + other)), obs=y)

    found = ej.redundancy(model, {"y": np.arange(6)})
    assert (found.in_model, ranks(found)) == (["a", "b"], (4, 3, 3))
    assert "(noise, other)" in found.notes[0] and "Values of mean" in found.notes[1]


@slow
def test_a_random_effect_does_not_make_up_for_a_second_visit():
    sites = ej.Surveys(np.arange(30)[:, None] % 2)
    (warning,) = ej.redundancy(ej.models.occupancy(sites, occupancy="~(1 | site)")).warnings
    assert "Without the random effects" in warning and "occupancy and detection" in warning


@slow
def test_few_terms_are_no_redundancy():
    def model(y):
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(4)))
        numpyro.sample("y", dist.Multinomial(10, shares), obs=y)
        line = numpyro.sample("line", dist.Normal().expand([2]))
        numpyro.factor("sum", jax.nn.log_sigmoid(line[0] + line[1] * y).sum())

    found = ej.redundancy(model, {"y": np.array([1, 2, 3, 4])})
    assert not found.warnings and "Values of line" in found.notes[0]
