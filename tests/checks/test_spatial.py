"""The test of residuals for spatial autocorrelation, and how a model's coordinates are found."""

from types import SimpleNamespace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.spatial.distance import pdist, squareform
from scipy.special import expit

import ecojax as ej
from ecojax.checks.spatial import _locations, _moran
from tests.helpers.scoring import drawn, posterior_at

slow = pytest.mark.slow
NAME = "spatial autocorrelation"
SITES = 200
PLACES = np.random.default_rng(1).uniform(0, 10, (SITES, 2))
NAMED = {"easting": PLACES[:, 0], "northing": PLACES[:, 1]}
WAVES = 3 * np.sin(PLACES[:, 0]) * np.cos(PLACES[:, 1] / 2)


def records(occupancy=0.0, detection=0.0, seed=0):
    """Four visits with some gaps, from logits by site."""
    rng = np.random.default_rng(seed)
    present = rng.random(SITES) < expit(occupancy)
    y = present[:, None] * (rng.random((4, SITES)) < expit(detection)).T * 1.0
    y[rng.random(y.shape) < 0.1] = np.nan
    return y


def fitted(y, covariates=NAMED, **options):
    return ej.fit_mle(ej.models.occupancy(ej.Surveys(y, covariates=covariates), **options))


def located(names=None, **covariates):
    data = ej.Surveys(np.zeros((3, 2)), covariates=covariates)
    return _locations.find(SimpleNamespace(dataset=data, effects=[]), names)


def textbook(values, weights):
    """Moran's I, as in Cliff and Ord."""
    z = values - values.mean()
    return len(z) / weights.sum() * (z @ weights @ z) / (z @ z)


def nearest(places, count):
    ranks = squareform(pdist(places)).argsort(1).argsort(1)
    return (ranks > 0) & (ranks <= count)


def occupancy_residuals(y, psi, p):
    """Those of occupancy and of detection, from the chance that a site is occupied given y."""
    seen, visits = np.nansum(y, 1), (~np.isnan(y)).sum(1)
    missed = psi * (1 - p) ** visits
    present = np.where(seen > 0, 1, missed / (missed + 1 - psi))
    return np.column_stack([present - psi, present * (seen - visits * p)])


def test_morans_i_and_its_error_are_the_plain_sums():
    values, weights = np.random.default_rng(0).gamma(2, size=SITES), nearest(PLACES, 5) * 1.0
    found = _moran.moran(values, _moran.nearest(PLACES, 5))
    assert found.moran_i == pytest.approx(textbook(values, weights))
    z = stats.zscore(values)
    centred = (weights + weights.T) / weights.sum() - 2 / (SITES * (SITES - 1))
    terms = np.triu(centred * np.outer(z, z), 1)
    assert found.moran_i - found.expected == pytest.approx(terms.sum())
    assert found.se == pytest.approx(np.linalg.norm(terms))
    skew = np.trace(np.linalg.matrix_power(terms + terms.T, 3)) / found.se**3
    expected = stats.pearson3.sf(terms.sum() / found.se, skew)
    assert _moran.p_value(values, _moran.nearest(PLACES, 5)) == pytest.approx(expected)


@slow
def test_the_level_holds_where_the_variance_has_a_pattern():
    rng, pairs = np.random.default_rng(0), _moran.nearest(PLACES, 8)
    sd = np.where(PLACES[:, 0] < 2.5, 1, 0.1)
    found = [_moran.p_value(sd * rng.normal(size=SITES), pairs) for _ in range(1000)]
    assert 0.025 < np.mean(np.array(found) < 0.05) < 0.08


def test_the_classes_of_distance_have_all_their_pairs():
    distances, classes = pdist(PLACES), list(_moran.distance_classes(PLACES))
    assert [one.lower for one in classes] == [0, *(one.upper for one in classes[:-1])]
    assert classes[-1].upper == pytest.approx(distances.max() / 2)
    for one in classes:
        inside = (distances > one.lower) & (distances <= one.upper)
        assert one.distance == pytest.approx(distances[inside].mean())
        found = _moran.moran(WAVES[one.members], one.pairs).moran_i
        assert found == pytest.approx(textbook(WAVES, squareform(inside * 1.0)))


def test_a_class_with_too_many_pairs_is_sampled(monkeypatch):
    monkeypatch.setattr(_moran, "_MOST_PAIRS", 500)
    *_, last = _moran.distance_classes(PLACES)
    assert len(last.members) < SITES / 2
    apart = squareform(pdist(PLACES[last.members]))[last.pairs]
    assert last.lower < apart.min() < apart.max() <= last.upper


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["Northing", "Easting"], ("Easting", "Northing")),
        (["x", "y"], ("x", "y")),
        (["UTM_X", "UTM_Y"], ("UTM_X", "UTM_Y")),
        (["x", "lat", "lon"], ("lon", "lat")),
        (["decimalLatitude", "decimalLongitude"], ("decimalLongitude", "decimalLatitude")),
        (["lat", "lon", "easting", "northing"], ("easting", "northing")),
        (["x", "latitude"], None),
        (["eastness", "northness"], None),
    ],
)
def test_coordinates_are_known_by_their_names(names, expected):
    found = located(**dict.fromkeys(names, np.arange(3.0)))
    assert (found and found.names) == expected


@pytest.mark.parametrize("centre", [(8, 47), (180, -65), (0, 89)])
@pytest.mark.parametrize("names", [None, ("lat", "lon")])
def test_degrees_give_the_distances_on_the_globe(centre, names):
    lon, lat = (centre + np.array([[-2, 0.5], [1, -0.8], [3, 0.9]])).T
    found = located(names, lon=(lon + 180) % 360 - 180, lat=lat)
    lon, lat = np.radians([lon, lat])
    cosines = np.outer(np.sin(lat), np.sin(lat))
    cosines += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon - lon[:, None])
    expected = 6371 * np.arccos(cosines[np.triu_indices(3, 1)])
    np.testing.assert_allclose(pdist(found.points), expected, rtol=1e-3)


def test_metres_under_the_names_of_degrees_stay_as_they_are():
    found = located(lon=[5e5, 6e5, 7e5], lat=[4e6, 4e6, 5e6])
    assert found.points[2].tolist() == [7e5, 5e6]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("xy", "names of two covariates"),
        (("a",), "names of two covariates"),
        (("a", "c"), "names `c`, but the covariates"),
        (("a", "A"), "`a` twice"),
        (("a", "text"), "a coordinate is a number"),
        (("a", "moves"), "row 1: `moves` varies within"),
    ],
)
def test_bad_coordinates_are_refused(names, message):
    with pytest.raises(ValueError, match=message):
        located(names, a=[1, 2, 3], text=["p", "q", "r"], moves=[[1, 1], [1, 2], [3, 3]])


@slow
def test_the_residuals_are_those_of_the_closed_form():
    y = records(WAVES)
    y[0], gap = np.nan, np.arange(SITES) == 1
    fit = fitted(y, NAMED | {"easting": np.where(gap, np.nan, PLACES[:, 0])})
    found = fit.spatial_autocorrelation(neighbors=6)
    expected = occupancy_residuals(y, *expit(fit.coefficients["estimate"]))[2:]
    ordered = found.residuals.loc[list(map(tuple, PLACES[2:]))]
    assert len(found.residuals) == SITES - 2
    np.testing.assert_allclose(ordered, expected, atol=1e-10)
    weights = nearest(PLACES[2:], 6) * 1.0
    np.testing.assert_allclose(found.table["moran_i"], [textbook(r, weights) for r in expected.T])
    assert found.p_value == pytest.approx(2 * found.table["p_value"].min())
    assert "leaves out 1 record without `easting`" in found.warnings[1]
    assert [ax.get_title() for ax in found.plot().axes[:4:2]] == ["occupancy", "detection"]
    assert "Moran" in found._repr_html_()


@slow
def test_a_posterior_averages_its_residuals_and_rows_at_one_place_are_added():
    y, places = records(), np.tile(PLACES[:100], (2, 1))
    model = ej.models.occupancy(ej.Surveys(y, covariates={"x": places[:, 0], "y": places[:, 1]}))
    posterior = posterior_at(model, spread=0.3)
    draws = (expit(one.ravel()) for one in drawn(posterior, "occupancy", "detection"))
    expected = np.mean([occupancy_residuals(y, *pair) for pair in zip(*draws, strict=True)], 0)
    found = posterior.spatial_autocorrelation().residuals.loc[list(map(tuple, places[:100]))]
    np.testing.assert_allclose(found, expected[:100] + expected[100:], atol=1e-10)


@slow
@pytest.mark.parametrize("parameter", ["occupancy", "detection"])
def test_check_names_the_formula_that_lacks_a_field(parameter):
    check = fitted(records(**{"occupancy": 1.0, parameter: WAVES})).check(num=0)
    (text,) = check.warnings
    assert text.endswith(f"add gp(easting, northing) to the formula of {parameter}.")
    assert check.details[NAME].p_value < 0.01


@slow
def test_check_tells_of_a_pass_only_if_it_was_asked():
    fit = fitted(records(WAVES), NAMED | {"habitat": WAVES}, occupancy="~habitat")
    assert NAME not in set(fit.check(num=0).findings["check"])
    findings = fit.check(num=0, coordinates=("easting", "northing")).findings
    assert findings.set_index("check").loc[NAME, "verdict"] == "passed"


@slow
def test_what_cannot_be_tested_says_why():
    few = fitted(records(), {"x": np.arange(SITES) % 3, "y": np.arange(SITES) % 2})
    assert NAME not in set(few.check(num=0).findings["check"])
    findings = few.check(num=0, coordinates=("x", "y")).findings.set_index("check")
    assert "6 distinct places" in findings.loc[NAME, "finding"]
    with pytest.raises(ValueError, match="names `z`"):
        few.check(num=0, coordinates=("x", "z"))
    with pytest.raises(ValueError, match="`neighbors` must be a whole number"):
        few.spatial_autocorrelation(neighbors=0)
    with pytest.raises(ValueError, match="Name the two with coordinates="):
        fitted(records(), None).spatial_autocorrelation()

    def own(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match="hand-written model has none"):
        ej.fit_mle(own, {"y": WAVES}).spatial_autocorrelation()


@slow
def test_a_field_that_is_held_too_smooth_is_said_to_have_left_some():
    priors = {("occupancy", "range(gp)"): dist.Uniform(500, 600)}
    priors["occupancy", "sd(gp)"] = dist.Uniform(0.01, 0.02)
    data = ej.Surveys(records(WAVES), covariates={"a": PLACES[:, 0], "b": PLACES[:, 1]})
    model = ej.models.occupancy(data, occupancy="~gp(a / 10, b / 10, neighbors=3)", priors=priors)
    found = posterior_at(model).spatial_autocorrelation()
    assert found.residuals.index.names == ["a", "b"]
    assert "field has left autocorrelation in the residuals of occupancy" in found.warnings[0]
