"""`ej.SCR` and its kernel, against plain sums over a few points."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import logit
from scipy.stats import chisquare

import ecojax as ej
from tests.helpers.kernel_cases import quick_jit
from tests.helpers.scr_studies import MASK, TRAPS, chance_of, curve, distances, study
from tests.inference.test_devices import lowers_for_cuda

rng = np.random.default_rng(0)
DETECTORS, POINTS = rng.uniform(0, 3, (2, 2)), rng.uniform(-1, 4, (7, 2))
PLACES = {"detectors": DETECTORS, "points": POINTS}
DENSITY, AREA = rng.uniform(0.5, 2, 7), rng.uniform(0.5, 2, 7)
EFFORT = np.array([[1, 0.5], [2, 0], [1, 1.5]])
#: Between them, every type of detector and every curve, as a chance and as a hazard.
FORMS = [
    ("multi", "half_normal", "detection"),
    ("proximity", "hazard_rate", "detection"),
    ("count", "exponential", "hazard"),
]
AFTER = {"detection": "recapture", "hazard": "recapture_hazard"}


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64(True):
        yield


def arguments(kind, function, level):
    own = {
        "sigma": np.array([[1.0], [1.4], [0.8]]),
        level: np.array([[0.3, 0.5]]),
        AFTER[level]: 0.7,
    }
    own |= {"shape": 3.0} if function == "hazard_rate" else {}
    design = {"effort": EFFORT, "area": AREA, "detector_type": kind, "detection_function": function}
    return own | {"density": DENSITY}, design | PLACES


def hazards(y, own, design):
    """By point, occasion and detector, for an animal with the record `y`."""
    level = "detection" if "detection" in own else "hazard"
    caught = np.nansum(y, 1) > 0
    top = np.where((caught.cumsum() > caught)[:, None], own[AFTER[level]], own[level])
    at = distances(POINTS, DETECTORS)[:, None]
    value = top * curve(design["detection_function"], at, own["sigma"], own.get("shape"))
    return EFFORT * (value if level == "hazard" else -np.log1p(-value))


def plain(y, own, design):
    """The chance of the record and of each centre, given some detection."""
    seen = -np.expm1(-hazards(np.zeros((3, 2)), own, design).sum((1, 2)))
    joint = DENSITY * AREA * chance_of(design["detector_type"], y, hazards(y, own, design))
    return joint / (DENSITY * AREA @ seen)


def records(kind):
    """Every record with a detection, and for counts those up to 2."""
    every = itertools.product(range(3 if kind == "count" else 2), repeat=6)
    y = np.array(list(every), float).reshape(-1, 3, 2)
    y = y[y.any((1, 2)) & (y[:, 1, 1] == 0)]
    return y[(y.sum(2) <= 1).all(1)] if kind == "multi" else y


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS, ids="-".join)
def test_probabilities_centres_and_draws_match_plain_sums(form):
    (own, design), y, size = arguments(*form), records(form[0]), 20_000
    dead = np.where(np.arange(3)[:, None] > 1, np.nan, y[-1:])

    @quick_jit
    def run(own):
        animals = ej.SCR(**own, **design, surveyed=True)
        logs, centres = animals.log_prob(np.vstack([y, dead])), animals.state_probs(y)
        drawn = animals.sample_with_states(jax.random.key(0), (size,))
        return logs, centres, animals.expected_animals(), drawn

    logs, centres, expected, (drawn, states) = jax.tree.map(np.array, run(own))
    joint = np.array([plain(one, own, design) for one in (*y, *dead)])
    np.testing.assert_allclose(logs, np.log(joint.sum(1)), rtol=1e-11)
    np.testing.assert_allclose(centres, joint[:-1] / joint[:-1].sum(1)[:, None], rtol=1e-9)
    seen = DENSITY * AREA * -np.expm1(-hazards(0 * y[0], own, design).sum((1, 2)))
    assert expected == pytest.approx(seen.sum())

    assert drawn.any((1, 2)).all()
    assert chisquare(np.bincount(states, minlength=7), size * seen / seen.sum()).pvalue > 1e-3
    common = joint[:-1].sum(1) * size > 10
    counts = (drawn[:, None] == y[common]).all((2, 3)).sum(0)
    means = size * joint[:-1].sum(1)[common]
    counts, means = (np.append(part, size - part.sum()) for part in (counts, means))
    assert ((counts - means) ** 2 / means.clip(1)).sum() < len(means) + 4 * (2 * len(means)) ** 0.5


@pytest.mark.slow
def test_animals_may_have_parameters_and_gaps_of_their_own():
    y = np.array([[[1, 0], [0, np.nan]], [[0, 1], [1, 0]], [[np.nan] * 2] * 2])
    sigma, chance = np.array([0.7, 1.5, np.nan]), 0.4

    @quick_jit
    def run(log_sigma):
        animals = ej.SCR.from_logits(
            log_sigma[:, None, None],
            detection=logit(chance),
            detector_type="multi",
            like=y,
            **PLACES,
        )
        drawn = animals.sample_states(jax.random.key(0), y)
        return animals.log_prob(y), animals.most_likely_states(y), drawn

    logs, centres, drawn = run(np.log(sigma))
    for row in range(2):
        near = chance * curve("half_normal", distances(POINTS, DETECTORS), sigma[row])
        hazard = -np.log1p(-near)[:, None] * ~np.isnan(y[row])
        joint = chance_of("multi", y[row], hazard) / -np.expm1(-hazard.sum((1, 2))).sum()
        assert logs[row] == pytest.approx(np.log(joint.sum())) and centres[row] == joint.argmax()
    assert logs[2] == 0 and centres[2] == drawn[2] == -1 and min(drawn[:2]) >= 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["multi", "proximity"])
def test_a_long_move_has_finite_derivatives_in_float32(kind):
    """At 60 sigmas the hazard is exp(-1800). The coordinates are those of a map."""
    origin = np.array([512_345.678, 5_123_456.789])
    detectors = origin + np.array([[0.0, 0], [60, 0]])
    places = {"detectors": detectors, "points": detectors, "detector_type": kind}

    def log_prob(links):
        y = np.eye(2)
        return ej.kernels.scr.log_prob(y, links[0], detection=links[1], logits=True, **places)

    def derivatives(links):
        slope, bend = jax.jvp(jax.value_and_grad(log_prob), (links,), (jnp.ones_like(links),))
        return *slope, bend[1]

    with jax.enable_x64(False):
        value, slope, bend = quick_jit(derivatives)(jnp.zeros(2))
        lowers_for_cuda(jax.grad(log_prob), jnp.zeros(2))
    # From either centre: a capture at home, and one afar with no capture at home.
    afar = 0.5 / np.log(2) * 0.5 if kind == "multi" else 0.5 * 0.5
    assert value.dtype == np.float32 and np.isfinite(bend).all()
    assert value == pytest.approx(np.log(0.5 * afar / 0.75) - 1800, abs=1e-3)
    assert slope[0] == pytest.approx(3600, rel=1e-5)


@pytest.mark.slow
def test_a_hand_written_model_has_the_ready_models_maximum():
    data = study("count", "even")
    places = {"detectors": TRAPS[["x", "y"]].to_numpy(), "points": MASK[["x", "y"]].to_numpy()}

    def model(y):
        names, middles = ("density", "hazard", "sigma"), (3, -1, 3)
        links = {
            k: numpyro.sample(k, dist.Normal(m, 2)) for k, m in zip(names, middles, strict=True)
        }
        animals = ej.SCR.from_logits(
            **links, **places, area=0.04, detector_type="count", num_occasions=5
        )
        numpyro.sample("n", dist.Poisson(animals.expected_animals()), obs=len(y))
        numpyro.sample("y", animals, obs=y)

    fit = ej.fit_mle(model, {"y": data.y}, init={"density": 3.0, "hazard": -1.0, "sigma": 3.0})
    ready = ej.fit_mle(ej.models.scr(data, mask=MASK, hazard="~1"))
    for name in ("density", "hazard", "sigma"):
        assert fit.estimates[name] == pytest.approx(ready.estimates[name][0], abs=1e-4)
        assert fit.standard_errors[name] == pytest.approx(ready.standard_errors[name][0], rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"hazard": 1.0}, "one of `detection`"),
        ({"detection": None}, "one of `detection`"),
        ({"recapture_hazard": 1.0}, "goes with `hazard`"),
        ({"shape": 2.0}, "hazard_rate"),
        ({"detector_type": "single"}, "`detector_type` must be one of"),
        ({"detection_function": "uniform"}, "`detection_function` must be one of"),
        ({"points": POINTS.T}, r"`points` has shape \(2, 7\)"),
        ({"points": POINTS * np.nan}, r"points\[0, 0\] is NaN"),
        ({"detectors": POINTS}, "7 on its detector axis"),
        ({"density": DENSITY[:3]}, "point axis"),
        ({"effort": -EFFORT}, "from 0 up"),
        ({"effort": 1 - np.eye(3, 2)}, "its `effort` is 0"),
        ({"detection": 1.2}, "between 0 and 1"),
        ({"sigma": 0.0}, "above 0"),
        ({"sigma": np.ones(3)}, "could be occasions or detectors"),
        ({"like": np.zeros((1, 3, 2))}, "has no detection"),
        ({"like": np.ones((1, 3, 2))}, "in another trap"),
        ({"like": 2 * np.eye(3, 2)}, "0 or 1 for detector_type='multi'"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    usual = {"sigma": 1.0, "detection": 0.5, "detector_type": "multi", "like": np.eye(3, 2)[None]}
    with pytest.raises(ValueError, match=message):
        ej.SCR(**(usual | PLACES | change))
