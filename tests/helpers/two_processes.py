"""One of two processes that fit together: `python two_processes.py RANK FOLDER`."""

import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import ecojax as ej
from tests.helpers.large_studies import arrays, by_hand, ready, table

SITES, CUT = 1001, 700


def error_of(call):
    try:
        call()
    except ValueError as error:
        return str(error)


def centred(y, x, wind):
    by_hand(y, x, wind - wind.mean())


def main(rank, folder):
    address = "127.0.0.1:7654"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    warnings.simplefilter("ignore", ej.FitWarning)
    frame = table(SITES).iloc[CUT:] if rank else table(SITES).iloc[:CUT]
    model, data, shared = ready(frame), arrays(frame), {"devices": jax.devices()}
    fits = {
        "ready": ej.fit_mle(model, **shared),
        "written": ej.fit_mle(by_hand, data, **shared),
        "minibatch": ej.fit_mle(model, batch_size=200, **shared),
        "map": ej.fit_map(model, **shared),
    }
    fields = ("converged", "log_likelihood", "estimates", "standard_errors")
    found = {name: {key: getattr(fit, key) for key in fields} for name, fit in fits.items()}
    posterior = ej.fit_nuts(model, num_chains=2, num_warmup=150, num_samples=300, **shared)
    faulty = data | {
        "y": np.where((np.arange(len(frame)) == 5)[:, None] & (rank == 1), 2, data["y"])
    }
    found |= {
        "samples": posterior.samples,
        "states": len(fits["ready"].states()),
        "prediction": fits["ready"].predict("occupancy", table(SITES).iloc[[0, -1]]).to_numpy(),
        "bad record": error_of(lambda: ej.fit_mle(by_hand, faulty, **shared)),
        "mixed rows": error_of(lambda: ej.fit_mle(centred, data, **shared)),
        "other seeds": error_of(lambda: ej.fit_mle(model, seed=rank, **shared)),
        "saving": error_of(lambda: fits["ready"].save(Path(folder, "fit.nc"))),
    }
    Path(folder, f"{rank}.pickle").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
