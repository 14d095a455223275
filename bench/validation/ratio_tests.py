"""How often the likelihood-ratio test rejects at 5%, with and without an effect to find."""

import warnings

import numpy as np
from scipy.special import expit, logit

import ecojax as ej
from bench.report import Table
from ecojax.selection._ratio_test import p_values

STUDIES, LEVEL = 1000, 0.05
ANIMALS, OCCASIONS, DETECTION = 200, 5, 0.6
SWING = 0.5 * (-1) ** np.arange(OCCASIONS - 1)
#: For each test, the options of its two models, and the true survival in each.
PLANS = {
    "survival by time": (({}, {"survival": "~time"}), (0.7, expit(logit(0.7) + SWING))),
    "survival below 1": (({"fixed": {"survival": 1}}, {}), (1.0, 0.96)),
}


def histories(rng, count, survival):
    """Half of the animals are marked on each of the first two occasions."""
    survival, first = np.broadcast_to(survival, OCCASIONS - 1), np.arange(ANIMALS) % 2
    y, alive = np.zeros((count, ANIMALS, OCCASIONS)), np.zeros((count, ANIMALS), bool)
    for t in range(OCCASIONS):
        alive &= rng.random(alive.shape) < survival[t - 1]
        y[..., t] = (alive & (rng.random(alive.shape) < DETECTION)) | (first == t)
        alive |= first == t
    return y


def run(settings):
    count = max(int(STUDIES * settings.scale), 2)
    table = Table(
        f"""The share of {count:,} simulated studies in which the likelihood-ratio test rejects at
        5%, with its Monte Carlo error. The last column says whether the first study has the same
        p-value through `fit_mle` and `likelihood_ratio_test`.""",
        {"": 18, "truth": 8, "null": 11, "fitted": 7, "rejected": 9, "error": 6, "same": 5},
    )
    for name, (options, truths) in PLANS.items():
        rng = np.random.default_rng(0)
        y = np.concatenate([histories(rng, count, survival) for survival in truths])
        models = [ej.models.cjs(ej.Captures(y[0]), **own) for own in options]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ej.FitWarning)
            test = ej.likelihood_ratio_test(*map(ej.fit_mle, models))
            small, large = (ej.fit_many(model, {"y": y}) for model in models)
        gain = 2 * (large.log_likelihood - small.log_likelihood)
        df, fitted = large.num_parameters - small.num_parameters, small.converged & large.converged
        for mixed in dict.fromkeys([test.boundary, False]):
            found, same = p_values(gain, df, mixed), ""
            if mixed == test.boundary:
                same = table.agree(abs(found[0] - test.p_value) < 1e-3)
            for truth, part in (("smaller", slice(count)), ("larger", slice(count, None))):
                rejected = found[part][fitted[part]] < LEVEL
                share = rejected.mean()
                shares = (share, np.sqrt(share * (1 - share) / len(rejected)))
                null = "mixture" if mixed else "chi-square"
                table.row(name, truth, null, len(rejected), *(f"{s:.1%}" for s in shares), same)
    return table.agreed
