"""Survival of 57 simulated animals, from Gimenez's book."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import ecojax as ej

COUNTS = {
    "10000": 21, "11000": 8, "11110": 8, "11001": 4, "11100": 4, "10010": 2, "10110": 2,
    "11010": 2, "10100": 1, "10101": 1, "10111": 1, "11011": 1, "11101": 1, "11111": 1,
}  # fmt: skip


def model(y):
    survival = numpyro.sample("survival", dist.Uniform())
    detection = numpyro.sample("detection", dist.Uniform())
    numpyro.sample("y", ej.CJS(survival, detection, like=y), obs=y)


def main():
    y = np.array([list(map(int, history)) for history, n in COUNTS.items() for _ in range(n)])
    return {"57 animals": ej.fit_mle(model, {"y": y})}


if __name__ == "__main__":
    print(*main().values())
