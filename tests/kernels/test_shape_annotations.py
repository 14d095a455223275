"""The jaxtyping shapes are enforced in the tests, and change nothing that a user gets."""

import os
import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError

import ecojax as ej
from ecojax.kernels import cjs
from ecojax.kernels._study import arrange
from ecojax.kernels.abundance import _counts
from ecojax.kernels.markov import _axes, _filter
from ecojax.kernels.markov._numbers import Plain
from tests import ROOT

TIMES, STATES, ROWS = 4, 2, 5


def forward(**changes):
    shapes = {
        "initial": (STATES, 1),
        "transition": (1, STATES, STATES, ROWS),
        "evidence": (TIMES, STATES, ROWS),
        "moves": (TIMES - 1, ROWS),
    }
    *tables, moves = (jnp.full(shape, 0.5) for shape in (shapes | changes).values())
    return _filter.forward(_filter.MarkovChain(*map(Plain, tables)), moves > 0, (ROWS,))


def test_the_right_shapes_pass():
    np.testing.assert_allclose(forward()[0].value, np.full(ROWS, 0.5**TIMES))


@pytest.mark.parametrize(
    "changes",
    [
        {"moves": (ROWS, TIMES - 1)},
        {"transition": (1, STATES, STATES + 1, ROWS)},
        {"evidence": (ROWS, TIMES, STATES)},
        {"initial": (STATES, ROWS, 1)},
    ],
    ids=["rows first", "not square", "a table with its rows first", "an extra axis"],
)
def test_a_wrong_argument_is_caught(changes):
    with pytest.raises(TypeCheckError, match="forward"):
        forward(**changes)


def test_a_wrong_field_is_caught():
    kernel = cjs._KERNEL
    study = arrange(kernel.signature, np.ones((ROWS, TIMES)), {"survival": 1, "detection": 1}, {})
    assert not kernel.invalid_rows(study).any()
    with pytest.raises(TypeCheckError, match="invalid_rows"):
        kernel.invalid_rows(replace(study, first=jnp.zeros((ROWS, 1), int)))


def test_postponed_annotations_are_enforced_too():
    with pytest.raises(TypeCheckError, match="log_poisson"):
        _counts.log_poisson(jnp.ones(2), jnp.ones(3), jnp.ones(3))


def test_a_wrong_result_is_caught(monkeypatch):
    monkeypatch.setattr(cjs, "_KERNEL", lambda *_: jnp.zeros((ROWS, TIMES, 3)))
    with pytest.raises(TypeCheckError, match="return value"):
        cjs.state_probs(np.ones((ROWS, TIMES)), 0.5, 0.5)


def test_a_result_must_fit_the_arguments(monkeypatch):
    monkeypatch.setattr(_axes, "fold", lambda *_: jnp.zeros(ROWS + 1))
    with pytest.raises(TypeCheckError, match="return value"):
        _axes.total(jnp.ones((TIMES, ROWS)))


def test_the_distributions_are_checked_too(monkeypatch):
    monkeypatch.setattr(ej.NMixture, "_run", lambda *_, **__: jnp.zeros(()))
    with pytest.raises(TypeCheckError, match="return value"):
        _ = ej.NMixture(1.0, 0.5, num_visits=2).mean


@pytest.mark.parametrize(
    ("y", "survival", "options", "message"),
    [
        (np.ones((ROWS, TIMES)), np.ones(ROWS), {}, "`survival` has shape"),
        (np.ones(TIMES), {"a": 1}, {}, "rectangular array of numbers"),
        (np.ones(TIMES), 0.5, {"num_occasions": 4.0}, "must be an int"),
    ],
)
@pytest.mark.parametrize("through", ["kernel", "distribution"])
def test_a_users_mistake_gets_its_own_error(through, y, survival, options, message):
    with pytest.raises(ValueError, match=message):
        if through == "kernel":
            cjs.log_prob(y, survival, 0.5, **options)
        else:
            ej.CJS(survival, 0.5, **options).log_prob(y)


FIT = """
import sys
import numpyro, numpyro.distributions as dist
if sys.argv[1] == "checked":
    from jaxtyping import install_import_hook
    from tests.helpers.shape_checker import PACKAGES
    install_import_hook(PACKAGES, "tests.helpers.shape_checker.check")
import ecojax as ej

def by_hand(y):
    survival, detection = (numpyro.sample(name, dist.Uniform()) for name in ("phi", "p"))
    numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)

birds = ej.Captures([[1, 0, 1], [1, 1, 0], [1, 0, 0], [1, 1, 1]] * 5)
print(ej.fit_mle(ej.models.cjs(birds)).log_likelihood)
print(ej.fit_mle(by_hand, {"y": birds.y}).log_likelihood)
print("beartype" in sys.modules)
"""


@pytest.mark.slow
def test_the_checks_leave_the_keys_of_compiled_code_as_they_are(tmp_path):
    def fit(how):
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "HOME": str(tmp_path)}
        command = [sys.executable, "-c", FIT, how]
        printed = subprocess.check_output(command, cwd=ROOT, env=env, text=True).split()
        return printed, {path.name for path in tmp_path.rglob("*.program")}

    (*maxima, loads_checker), programs = fit("plain")
    assert programs and loads_checker == "False"
    assert fit("checked") == ([*maxima, "True"], programs)
