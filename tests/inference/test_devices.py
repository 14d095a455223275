"""Choosing devices, sharing rows among them, and the form that a GPU gets."""

import re

import jax
import numpy as np
import pytest

import ecojax as ej
from bench import ready as workloads
from ecojax.inference.compile import _function, _placement
from ecojax.inference.nuts import _kernel, _nuts
from ecojax.inference.nuts._run import Runner
from ecojax.inference.optimize import _descent
from ecojax.inference.rows import _layout
from ecojax.models.problem._ready import problem_of
from tests.helpers.kernel_cases import FAMILIES, call, draw
from tests.helpers.large_studies import answer, arguments, check, check_posterior, ready, table
from tests.helpers.studies import ANIMALS, constant

SITES = 1001
SHORT = {"num_chains": 2, "num_warmup": 150, "num_samples": 400}
short = pytest.mark.filterwarnings("ignore::ecojax.FitWarning")


@pytest.fixture
def gpu_form(monkeypatch):
    monkeypatch.setattr(_placement, "BLOCKED_PLATFORMS", ())


@pytest.mark.parametrize("fitter", [ej.fit_mle, ej.fit_map, ej.fit_nuts])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "tpu"}, "asks for 'tpu', but there is no such device here. JAX has cpu:0"),
        ({"device": "cpu:7"}, "no such device"),
        ({"device": 0}, "takes a JAX device, or a name"),
        ({"devices": 99}, "asks for 99 devices"),
        ({"devices": []}, "takes a list of devices"),
        ({"devices": ["cpu:1", "cpu:1"]}, "must be distinct"),
        ({"device": "cpu", "devices": 2}, "not both"),
    ],
)
def test_devices_that_cannot_be_had(fitter, options, message):
    with pytest.raises(ValueError, match=message):
        fitter(constant, {"y": ANIMALS}, **options)


@pytest.mark.parametrize("written", [False, True])
@pytest.mark.slow
def test_the_work_is_done_on_the_chosen_device(written):
    fit = ej.fit_mle(*arguments(table(SITES), written), device="cpu:2")
    check(fit, answer(SITES))
    with fit._fitted.problem.context():
        objective = fit._fitted.problem.objective("likelihood").unscaled.traced
        hessian = _function._hessian(objective, fit._fitted.maximum.result.point)
    assert hessian.devices() == {jax.devices()[2]}


@pytest.mark.slow
@pytest.mark.parametrize("written", [False, True])
def test_an_accelerator_gets_as_few_blocks_as_its_memory_allows(written, gpu_form, monkeypatch):
    monkeypatch.setattr(_placement, "ASSUMED_MEMORY", 1_000_000)
    fit = ej.fit_mle(*arguments(table(SITES), written))
    check(fit, answer(SITES))
    with fit._fitted.problem.context():
        blocks, size = fit._fitted.problem.objective("likelihood").unscaled.inputs.counts.shape
    most = _layout.block_size(fit._fitted.problem.rows.cells, fit._fitted.problem.placement)
    assert size <= most and blocks == -(-len(fit._fitted.problem.rows.counts) // most) > 1


@pytest.mark.parametrize(
    ("written", "batch_size"),
    [(False, None), (True, None), pytest.param(False, 200, marks=pytest.mark.slow)],
)
@pytest.mark.compiles
def test_rows_that_do_not_divide_evenly(written, batch_size):
    fit = ej.fit_mle(*arguments(table(SITES), written), devices="all", batch_size=batch_size)
    check(fit, answer(SITES))
    assert len(fit.states()) == SITES
    if batch_size is None:
        counts = fit._fitted.problem.objective("likelihood").unscaled.inputs.counts
        shares = [float(np.sum(shard.data)) for shard in counts.addressable_shards]
        assert shares == [334, 334, 333]


@pytest.mark.slow
def test_more_devices_than_rows():
    y, counts = np.array([[1, 1, 0], [1, 0, 1]]), np.array([3, 4])
    with pytest.warns(ej.FitWarning, match="boundary"):
        one, three = (ej.fit_mle(constant, {"y": y, "counts": counts}, devices=n) for n in (1, 3))
    assert three.log_likelihood == pytest.approx(one.log_likelihood, abs=1e-8)


@short
@pytest.mark.slow
def test_sampling_on_several_devices():
    posterior = ej.fit_nuts(ready(table(SITES)), devices=jax.devices()[1:], **SHORT)
    check_posterior(posterior.extend(100).samples, answer(SITES))


@short
@pytest.mark.parametrize("written", [False, True])
@pytest.mark.compiles
def test_the_gpu_form_gives_the_same_answers(gpu_form, written, compilations):
    fit = ej.fit_mle(*arguments(table(17_001), written))
    check(fit, answer(17_001))
    assert "jit(_batch)" in compilations
    assert written or len(fit._fitted.problem.objective("likelihood").unscaled.inputs.counts) == 1
    if not written:
        check_posterior(ej.fit_nuts(ready(table(SITES)), **SHORT).samples, answer(SITES))
        assert "jit(advance_all)" in compilations


def lowers_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", text)
    return text


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihoods_lower_for_cuda(family):
    case = draw(family, 0)

    def total(parameters):
        return call(family, "log_prob", case.y, case=case._replace(parameters=parameters)).sum()

    lowers_for_cuda(jax.value_and_grad(total), case.parameters)


@pytest.mark.parametrize("extra", [(), ("dispersion", "concentration", "zero_inflation")])
def test_the_nmixture_lowers_for_cuda(extra):
    def total(parameters):
        return ej.kernels.nmixture.log_prob(np.ones((4, 3)), **parameters).sum()

    names = ("abundance", "detection", *extra)
    lowers_for_cuda(jax.value_and_grad(total), dict.fromkeys(names, 0.5))


@pytest.mark.parametrize(
    "name",
    ["cjs", *(pytest.param(n, marks=pytest.mark.slow) for n in list(workloads.FORMULAS)[1:])],
)
@pytest.mark.compiles
def test_the_loops_lower_for_cuda(gpu_form, name):
    problem = problem_of(workloads.model(name, workloads.table(name, 0.01)), None, "float64")
    runner = Runner(problem, _nuts.Settings(100, 0.8, 10, True), 4)
    objective, starts = problem.objective("likelihood").unscaled, np.zeros((1, problem.size))
    assert not objective.host_driven

    def descend(starts):
        return tuple(
            _descent._batch(None, objective, _descent.search_options(starts, 9), np.arange(2))
        )

    def sample(*parts):
        return _kernel.advance_all(runner.objective, _kernel.Task(*parts))

    assert "stablehlo.while" in lowers_for_cuda(descend, starts)
    assert "stablehlo.while" in lowers_for_cuda(sample, *(np.stack([a] * 4) for a in runner._idle))
    lowers_for_cuda(lambda point: _function._hessian(objective, point), starts[0])


@pytest.mark.slow
@pytest.mark.parametrize("name", workloads.FORMULAS)
def test_each_family_has_one_maximum_in_both_forms(name, request):
    model = workloads.model(name, workloads.table(name, 1 if name == "multistate" else 0.2))
    blocked = ej.fit_mle(model)
    request.getfixturevalue("gpu_form")
    whole = ej.fit_mle(model)
    assert whole.log_likelihood == pytest.approx(blocked.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(whole.coefficients, blocked.coefficients, atol=1e-6)
