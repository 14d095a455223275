"""The term gp(x, y): its locations, its distribution, its priors and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import stats
from scipy.spatial.distance import cdist

import ecojax as ej
from ecojax.kernels import _field
from ecojax.models.problem._ready import problem_of
from ecojax.models.terms._noncentring import Noncentring
from ecojax.models.terms.field._locations import Locations
from ecojax.models.terms.field._neighbors import maximin_order, neighborhoods
from tests.helpers import dense_fields
from tests.inference.test_devices import lowers_for_cuda

PLACES = np.random.default_rng(0).uniform(0, 1000, (200, 2))
GRID = np.indices((12, 9)).reshape(2, -1).T * 100.0 + [280_000, 4_868_400]


def model(places=PLACES, term="gp(x, y)", names=("x", "y"), **options):
    y = np.arange(2.0 * len(places)).reshape(-1, 2) % 3 % 2
    data = ej.Surveys(y, covariates=dict(zip(names, places.T, strict=True)))
    return ej.models.occupancy(data, occupancy=f"~{term}", **options)


def site(ready, name, **values):
    return handlers.trace(handlers.seed(handlers.substitute(ready, values), 0)).get_trace()[name]


def test_the_order_is_maximin_and_the_neighbours_are_the_nearest_before():
    points = PLACES / 1414
    order, distances = maximin_order(points), cdist(points, points)
    graph = neighborhoods(points, 7)
    for i, point in enumerate(order[1:], 1):
        assert point == distances[order[:i]].min(0).argmax()
        nearest = order[:i][distances[point, order[:i]].argsort()[:7]]
        assert [k for k in graph.neighbors[point] if k < 200] == nearest.tolist()
    row = np.empty(201, int)
    row[graph.schedule] = np.arange(len(graph.schedule))[:, None]
    row[200] = -1
    assert sorted(graph.schedule[graph.schedule < 200]) == list(range(200))
    assert (row[graph.neighbors] < row[:200, None]).all()


def test_neighbours_on_a_grid_depend_on_neither_the_unit_nor_the_order_of_rows():
    order = np.random.default_rng(1).permutation(len(GRID))
    metres, miles = (Locations(p, 5, 0.5).graph for p in (GRID, GRID[order] / 1609.344))
    assert (np.append(order, len(GRID))[miles.neighbors] == metres.neighbors[order]).all()


def test_sites_may_share_a_location():
    shared = model(np.tile(PLACES[:40], (3, 1)))
    assert "exponential field: 40 locations, each with up to 15 neighbours" in repr(shared)
    assert shared._effects[0].index.ravel().tolist() == list(range(40)) * 3


def test_the_default_prior_of_the_range_follows_the_unit():
    metres, kilometres = (model(p)._effects[0].range.prior for p in (PLACES, PLACES / 1000))
    assert float(metres.loc - kilometres.loc) == pytest.approx(np.log(1000))
    spacing = np.median(np.sort(cdist(PLACES, PLACES))[:, 1])
    ends = stats.lognorm(kilometres.scale, scale=np.exp(metres.loc)).interval(0.95)
    assert_allclose(ends, [spacing, np.hypot(*np.ptp(PLACES, axis=0))], 1e-3)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sd(gp)": dist.Normal(0, 1)}, r"occupancy: sd\(gp\) must be .* one positive number"),
        ({"range(gp)": 300}, r"range\(gp\) must be a NumPyro distribution"),
        ({"range(gp)": dist.Poisson(3)}, r"range\(gp\) must be a NumPyro distribution"),
        ({"range(gp)": dist.Gamma(2, 1), "decay(gp)": dist.Gamma(2, 1)}, "has both range"),
        ({"sd(x)": dist.HalfNormal(1)}, r"names sd\(x\) of occupancy, which has sd\(gp\)"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        model(priors={("occupancy", key): prior for key, prior in priors.items()})


def test_bad_locations_are_refused():
    with pytest.raises(ValueError, match="at least 3 different locations, but the records have 2"):
        model(np.tile(PLACES[:2], (5, 1)))
    gap = np.where(np.arange(200)[:, None] == 7, [np.nan, 1], PLACES)
    with pytest.raises(ValueError, match="`x`"):
        model(gap)
    with pytest.warns(UserWarning, match="x"):
        assert "199 locations" in repr(model(gap, missing="drop"))
    with pytest.raises(ValueError, match=r"too many neighbours for 1,000 locations.* 316 or fewer"):
        model(np.random.default_rng(0).random((1000, 2)), "gp(x, y, neighbors = 999)")


def test_degrees_are_doubted_but_a_small_plot_is_not():
    with pytest.warns(ej.FitWarning, match="look like degrees"):
        model(PLACES / 100 + [-72, 43], "gp(lon, lat)", ("lon", "lat"))
    with pytest.warns(ej.FitWarning, match="look like degrees"):
        model(PLACES / 10_000 + [-71.8, 43.9])
    assert not model(PLACES / 100 + 20)._doubts


@pytest.mark.slow
@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_with_all_neighbours_the_density_is_the_dense_one(smoothness):
    covariance = dense_fields.covariance(PLACES[:25], 1.3, 400, smoothness)
    value = np.linalg.cholesky(covariance) @ np.random.default_rng(2).normal(size=25)
    ready = model(PLACES[:25], f"gp(x, y, neighbors = 24, smoothness = {smoothness})")
    with jax.enable_x64(True):
        process = site(ready, "occupancy_gp", occupancy_gp_sd=1.3, occupancy_gp_range=400.0)["fn"]
        found, draws = (
            process.log_prob(value[:, None]),
            process.sample(jax.random.key(0), (20_000,)),
        )
    assert float(found) == pytest.approx(stats.multivariate_normal.logpdf(value, cov=covariance))
    assert_allclose(np.cov(np.asarray(draws)[..., 0].T), covariance, atol=0.08)


@pytest.mark.slow
def test_on_200_sites_the_default_neighbours_are_close_to_the_dense_process():
    """In Kullback-Leibler divergence, for a short, a middling and a long range."""
    locations = Locations(PLACES, 15, 0.5)
    for reach in (100, 400, 2000):
        root = np.zeros((200, 200))
        entries = locations.root(np.log(reach / locations.extent))[0]
        np.add.at(root, (np.arange(200)[:, None], locations.columns), entries)
        ratio = root @ dense_fields.covariance(PLACES, 1, reach) @ root.T
        assert 0 < (np.trace(ratio) - 200 - np.linalg.slogdet(ratio)[1]) / 2 < 0.1


@pytest.mark.slow
def test_the_table_gives_what_solving_does_and_the_slopes_are_right():
    locations = Locations(PLACES, 15, 0.5)
    at = jax.jit(lambda x, table: _field.with_slopes(0.5, x, locations.graph, table))
    for log_range in (-9.0, -3.33, -1.07, 1.5, 5.0):  # The first and the last are outside it.
        exact, slopes = locations.conditionals(log_range)
        up, down = (locations.conditionals(log_range + step)[0] for step in (1e-4, -1e-4))
        with jax.enable_x64(True):
            found = jax.device_get(at(log_range, locations.table))
        for i in (0, 1):
            assert_allclose(slopes[i], (up[i] - down[i]) / 2e-4, atol=1e-6)
            assert_allclose(found[0][i], exact[i], atol=1e-5)
            assert_allclose(found[1][i], slopes[i], atol=1e-4)


@pytest.mark.slow
def test_priors_on_the_variance_and_the_decay_are_carried_over():
    priors = {"variance(gp)": dist.InverseGamma(2, 1), "decay(gp)": dist.Uniform(0.001, 0.03)}
    ready = model(PLACES[:25], priors={("occupancy", k): v for k, v in priors.items()})
    with jax.enable_x64(True):
        sd, reach = (site(ready, f"occupancy_gp_{name}")["fn"] for name in ("sd", "range"))
        found = float(sd.log_prob(0.7)), float(reach.log_prob(500.0))
        ends = dist.biject_to(reach.support)(jnp.array([-40.0, 40.0]))
    expected = stats.invgamma.pdf(0.49, 2) * 1.4, np.log(20) / 500**2 / 0.029
    assert_allclose(np.exp(found), expected, 1e-6)
    assert_allclose(ends, np.log(20) / np.array([0.03, 0.001]), 1e-6)


@pytest.mark.slow
def test_the_samplers_density_holds_in_float32_and_lowers_for_cuda():
    """Its gradient is checked by differences, through the triangular solve and the table."""
    rng, found = np.random.default_rng(3), {}
    parabola = Noncentring(rng.random((200, 1)), rng.normal(size=(200, 1)), rng.random((200, 1, 1)))
    point, direction = rng.normal(0, 0.5, (2, 204))
    for precision in ("float32", "float64"):
        problem = problem_of(model(), None, precision).with_noncentring({"occupancy_gp": parabola})
        with problem.context():
            objective = problem.objective("posterior").unscaled.traced
            found[precision] = objective.value_and_gradient(point)
    with problem.context():
        up, down = (objective.value_and_gradient(point + h * direction)[0] for h in (1e-5, -1e-5))
        lowers_for_cuda(jax.value_and_grad(lambda point: objective(point)), point)
    assert found["float64"][1] @ direction == pytest.approx((up - down) / 2e-5, rel=1e-6)
    assert found["float32"][0] == pytest.approx(found["float64"][0], rel=1e-5)
    assert_allclose(found["float32"][1], found["float64"][1], atol=2e-3)
