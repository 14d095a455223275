"""Ready models share compiled code only if it is the same, and keep their records as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy.stats import binom

import ecojax as ej
from ecojax.inference.compile import _function
from ecojax.inference.density import _problem
from ecojax.models._model import ReadyModel
from ecojax.models.families.survey._base import SurveyFamily
from ecojax.models.problem import _term_by_term
from ecojax.models.problem._ready import problem_of
from tests.models.test_every_family import CASES, SEEN, SITES

RNG = np.random.default_rng(0)
COVARIATES = {
    "x": RNG.normal(size=150),
    "w": RNG.normal(5, 3, 150),
    "a": np.resize(list("pqr"), 150),
    "b": RNG.choice(list("uvw"), 150),
}
FORMULAS = ["~x", "~w", "~a", "~b", "~x + w", "~x:w", "~0 + a", "~(1 | a)", "~(1 | b)"]


def with_covariates(data):
    return data.with_covariates({k: v[: len(data.y)] for k, v in COVARIATES.items()})


def variants(name):
    """Models of one family, many of which have arrays of the same shapes."""
    states = SEEN * RNG.integers(1, 3, SEEN.shape)
    data, options = {
        **CASES,
        "occupancy": (SITES, {}),
        "cjs": (ej.Captures(SEEN), {}),
        "nmixture": (SITES, {}),
        "multistate": (ej.Captures(states), {}),
        "dynamic_occupancy": (ej.Surveys(SITES.y[:, :4].reshape(-1, 2, 2)), {}),
    }[name]
    make = getattr(ej.models, name)
    # Jolly-Seber takes no number that differs from animal to animal.
    formulas = {"occupancy": FORMULAS, "jolly_seber": FORMULAS[2:4]}.get(name, FORMULAS[:2])
    changes = [{"detection": formula} for formula in formulas]
    changes += [{"fixed": {**options.get("fixed", {}), "detection": p}} for p in (0.3, 0.6)]
    if name == "nmixture":
        changes += [{"mixture": kind} for kind in ("negative_binomial", "zero_inflated_poisson")]
    if name == "robust_design":
        changes += [{"periods": sizes} for sizes in ([1, 3], [3, 1], [2, 2])]
    if name == "cjs":
        changes += [{"survival": formula} for formula in ("~time", "~age", "~Time", "~Age")]
        for intervals in ([1, 2, 1], [2, 1, 0.5]):
            yield make(ej.Captures(SEEN, intervals=intervals))
    for change in changes:
        yield make(with_covariates(data), **{**options, **change})


OTHERS = ["cjs", "nmixture", "multistate", "dynamic_occupancy", *CASES]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) for name in ["occupancy", *OTHERS]]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_equal_keys_mean_equal_programs(name, monkeypatch):
    programs, shared = {}, []

    def trace_function(function, point, data, block=(), *, key=None):
        """Trace the function afresh, and hold it to the first that had its key."""
        frozen = _function.trace_function(function, point, data, block, key=key)
        # Unlike a trace, lowered code has no unused constants. Larger ones it may leave out.
        traced = jax.jit(lambda *given: function(*given), keep_unused=True)
        traced = traced.trace(point, data, *block)
        constants = map(np.asarray, _function._constants(traced.jaxpr))
        program = traced.lower().as_text(), [one.tobytes() for one in constants if one.nbytes > 16]
        shared.append(frozen.code.key in programs)
        assert key is not None and programs.setdefault(frozen.code.key, program) == program
        return frozen

    for module in (_problem, _term_by_term):
        monkeypatch.setattr(module, "trace_function", trace_function)
    for model in variants(name):
        problem = problem_of(model, None, "float64")
        with problem.context():
            _ = problem.objective("posterior").unscaled.traced, problem.values.traced
    assert any(shared)


class Tallies(SurveyFamily):
    """Binomial counts of a known total, from a family that does not say that it has counts."""

    name = title = "tallies"
    largest_code = 1000
    total = 1000

    def grids(self, y):
        return {"detection": self.by_visit(y)}

    def distribution(self, links, y):
        chance = jnp.broadcast_to(links["detection"], y.shape)
        return numpyro.distributions.BinomialLogits(chance, self.total).to_event(1)


def tallies(y, total=1000):
    family = Tallies(ej.Surveys(y))
    family.total = total
    return ReadyModel._build(family, {"detection": "~1"}, None, None, "error")


def objective_at_zero(model):
    problem = problem_of(model, None, "float64")
    with problem.context():
        return -problem.objective("likelihood").unscaled.value(np.zeros(1))


def test_large_records_and_the_attributes_of_a_family_from_elsewhere():
    y = np.array([[127, 128], [256, 300], [3, 0]])
    for total in (1000, 400):
        expected = binom.logpmf(y, total, 0.5).sum()
        assert objective_at_zero(tallies(y, total)) == pytest.approx(expected)


@pytest.mark.slow
def test_a_batch_in_which_only_some_records_fit_in_a_byte():
    sets = np.array([[[10, 20], [30, 40]], [[100, 200], [300, 400]], [[1, 2], [3, 4]]])
    batch = ej.fit_many(tallies(sets[0]), {"y": sets})
    chances = sets.mean((1, 2), keepdims=True) / 1000
    np.testing.assert_allclose(batch.log_likelihood, binom.logpmf(sets, 1000, chances).sum((1, 2)))


@pytest.mark.parametrize("value", [128.0, -1.0, 0.5, np.inf])
def test_only_small_whole_numbers_become_bytes(value):
    assert _term_by_term._as_bytes(np.array([[0, np.nan, 127]])).tolist() == [[0, -1, 127]]
    assert _term_by_term._as_bytes(np.array([[0, np.nan, value]])) is None


@pytest.mark.parametrize("count", [2**31, 2.0**24 + 1])
def test_a_count_that_single_precision_cannot_hold_is_refused(count):
    def model(y):
        numpyro.sample("y", numpyro.distributions.Poisson(numpyro.param("rate", 1.0)), obs=y)

    with pytest.raises(ValueError, match=rf"`y\[1\]` is {count:.0f}.*precision='float64'"):
        ej.fit_mle(model, {"y": np.array([1, count])}, precision="float32")


@pytest.mark.slow
def test_a_subclass_of_a_ready_model_that_runs_in_its_own_way():
    class Penalised(ReadyModel):
        def __call__(self):
            numpyro.factor("penalty", -3.0)
            return super().__call__()

    model = ej.models.occupancy(SITES, fixed={"detection": 0.4})
    own = Penalised(**{name: getattr(model, name) for name in model.__dataclass_fields__})
    assert ej.fit_mle(own).log_likelihood == pytest.approx(ej.fit_mle(model).log_likelihood - 3)
