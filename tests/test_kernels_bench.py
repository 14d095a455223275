"""The benchmark's textbook versions agree with the distributions. Nothing here is timed."""

import jax
import numpy as np
import pytest
from kernel_cases import quick_jit

from bench import __main__, likelihoods, workloads


@pytest.mark.parametrize("name", likelihoods.FAMILIES)
def test_the_contenders_give_one_value(name):
    workload = likelihoods.FAMILIES[name][1](scale=0.005)
    functions = likelihoods.contenders(name, workload).values()
    values = quick_jit(lambda *a: [f(*a) for f in functions])(workload.coefficients, workload.data)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values[1:], values[0], rtol=1e-12)


@pytest.mark.parametrize(("error", "status"), [(0, 0), (1e-6, 1), (np.nan, 1)])
def test_the_status_says_whether_the_gradients_agree(monkeypatch, capsys, error, status):
    def contenders(name, workload):
        def line(slope):
            def function(beta, data):
                return 1 + slope * (beta["p"] - jax.lax.stop_gradient(beta["p"])).sum()

            return function

        return {"textbook": line(1), "probabilities": line(1), "logits": line(1 + error)}

    monkeypatch.setattr(likelihoods, "FAMILIES", {"line": (None, workloads.occupancy, None)})
    monkeypatch.setattr(likelihoods, "contenders", contenders)
    assert __main__.main(["--scale", "0.0001", "--repeats", "1"]) == status
    assert f"JAX {jax.__version__}" in capsys.readouterr().out
