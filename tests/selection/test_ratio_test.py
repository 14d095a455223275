"""The likelihood-ratio test: its p-values, and which ready models are nested."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import chi2

import ecojax as ej
from tests.helpers.studies import ANIMALS, DUPUIS, constant
from tests.selection.test_compare import unfitted

RNG = np.random.default_rng(0)
TRAITS = pd.DataFrame({"mass": RNG.normal(size=57), "nest": RNG.choice(list("abcd"), 57)})
BIRDS = ej.Captures(ANIMALS, covariates=TRAITS)
SITES = ej.Surveys(RNG.poisson(2, (12, 3)))


def cjs(survival="~1", data=BIRDS, **options):
    return ej.models.cjs(data, survival=survival, **options)


def moves(movement="~0 + state:to", **options):
    y = np.where((DUPUIS == 2) & (np.arange(7) % 4 == 0), 3, DUPUIS)
    return ej.models.multistate(ej.Captures(y), movement=movement, **options)


def counts(**options):
    return ej.models.nmixture(SITES, **options)


def ratio(smaller, larger, gain=2.0, **options):
    fits = unfitted(smaller), unfitted(larger, log_likelihood=gain - 10)
    return ej.likelihood_ratio_test(*fits, **options)


def test_p_values():
    small, large = unfitted(cjs()), unfitted(cjs("~time"), log_likelihood=-7.0)
    test = ej.likelihood_ratio_test(large, small)
    assert (test.statistic, test.df, test.boundary) == (6, 3, False)
    assert test.p_value == pytest.approx(chi2.sf(6, 3))
    assert "survival(~1) detection(~1) against survival(~time)" in repr(test)
    mixed = ej.likelihood_ratio_test(small, large, boundary=True, c_hat=2)
    assert mixed.p_value == pytest.approx((chi2.sf(3, 2) + chi2.sf(3, 3)) / 2)
    assert ratio(cjs(), cjs("~time"), gain=-1e-5).p_value == 1
    with pytest.warns(ej.FitWarning, match="has the lower log-likelihood"):
        assert np.isnan(ratio(cjs(), cjs("~time"), gain=-1).p_value)
    with pytest.raises(ValueError, match="same number of estimable parameters"):
        ej.likelihood_ratio_test(small, small)
    with pytest.raises(ValueError, match="`boundary` must be"):
        ej.likelihood_ratio_test(small, large, boundary="yes")


SHUFFLED = ej.Captures(ANIMALS[::-1], covariates=TRAITS[::-1])
ONE_MOVE = "state[1]:to[2]"
NESTED = {
    "trend": (lambda: (cjs("~Time"), cjs("~0 + time")), False),
    "units": (lambda: (cjs("~I(1000 * mass + 1990)"), cjs("~mass * nest")), False),
    "offset": (lambda: (cjs("~offset(mass)"), cjs("~mass")), False),
    "order": (lambda: (cjs("~mass", SHUFFLED), cjs("~mass + time")), False),
    "pooled": (
        lambda: (
            cjs(data=ej.Captures(*ej.pool(ANIMALS)[:1], counts=ej.pool(ANIMALS)[1])),
            cjs("~mass"),
        ),
        False,
    ),
    "inside": (lambda: (cjs(fixed={"detection": 0.4}), cjs()), False),
    "edge": (lambda: (cjs(fixed={"survival": 1}), cjs()), True),
    "one cell": (lambda: (cjs(fixed={"survival": {"time[2]": 1}}), cjs("~time")), True),
    "both fixed": (lambda: [cjs(f, fixed={"detection": 1}) for f in ("~1", "~mass")], False),
    "variance": (lambda: (cjs(), cjs("~mass + (1 | nest)")), True),
    "individual": (lambda: (cjs("~mass"), cjs("~mass + (1 | individual)")), True),
    "slope": (lambda: (cjs("~(1 | nest)"), cjs("~(mass | nest)")), True),
    "correlation": (lambda: (cjs("~(mass || nest)"), cjs("~(mass | nest)")), False),
    "dispersion": (lambda: (counts(), counts(mixture="negative_binomial")), True),
    "concentration": (lambda: (counts(), counts(beta_binomial=True)), True),
    "moves": (lambda: (moves("~1"), moves()), False),
    "no move": (lambda: (moves(fixed={"movement": {ONE_MOVE: 0}}), moves()), True),
    "known move": (lambda: (moves(fixed={"movement": {ONE_MOVE: 0.2}}), moves()), False),
}
APART = {
    "columns": lambda: (cjs("~mass"), cjs("~time")),
    "crossed": lambda: (cjs(detection="~Time"), cjs("~time")),
    "offset": lambda: (cjs("~offset(mass)"), cjs("~time")),
    "fixed in the larger": lambda: (cjs(), cjs("~time", fixed={"detection": 0.5})),
    "one cell": lambda: (cjs(fixed={"survival": {"time[2]": 1}}), cjs("~mass")),
    "intervals": lambda: (cjs(data=ej.Captures(ANIMALS, intervals=[1, 2, 1, 1])), cjs("~mass")),
    "other values": lambda: (
        cjs("~mass", BIRDS.with_covariates(mass=TRAITS["mass"] ** 2)),
        cjs("~mass + time"),
    ),
    "variance": lambda: (cjs("~(1 | nest)"), cjs("~nest")),
    "mixtures": lambda: (
        counts(mixture="negative_binomial"),
        counts(mixture="zero_inflated_poisson", detection="~visit"),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NESTED)
def test_nested_models_and_their_boundaries(case):
    build, boundary = NESTED[case]
    test = ratio(*build())
    lower = chi2.sf(4, test.df - 1) if test.df > 1 else 0
    assert test.boundary == boundary
    upper = chi2.sf(4, test.df)
    assert test.p_value == pytest.approx((lower + upper) / 2 if boundary else upper)


@pytest.mark.slow
@pytest.mark.parametrize("case", APART)
def test_models_that_are_not_nested(case):
    with pytest.raises(ValueError, match="is not nested in"):
        ratio(*APART[case]())


@pytest.mark.slow
def test_several_boundaries_and_hand_written_models():
    with pytest.warns(ej.FitWarning, match="2 parameters at an edge.*only approximate"):
        ratio(counts(), counts(mixture="negative_binomial", beta_binomial=True))
    assert not ratio(counts(), counts(beta_binomial=True), boundary=False).boundary
    large = unfitted(cjs("~mass"), log_likelihood=-8.0)
    test = ej.likelihood_ratio_test(unfitted(constant, {"y": ANIMALS}), large)
    assert test.p_value == pytest.approx(chi2.sf(4, 1))
    figure = test.plot()
    assert figure.axes[0].lines[-1].get_xdata()[0] == 4
    pyplot.close(figure)
    with pytest.raises(ValueError, match="different data"):
        ej.likelihood_ratio_test(unfitted(constant, {"y": ANIMALS[1:]}), large)
