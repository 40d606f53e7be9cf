"""Fit 2e8 x 10 lazily generated rows (16 GB) on two workers of 1 GB each, then lose one midway.

Usage: python benchmarks/past_memory.py [rows]
"""

import sys
import threading
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

from sklearn_eiv import AdditiveEIVRegressor

COEF = np.linspace(1, 2, 10)
CHUNK = 250_000


def synthetic_block(block_id=None):
    """The same rows whenever, and wherever, a block is made."""
    rng = np.random.default_rng(block_id[0])
    true = rng.uniform(0, 4, size=(CHUNK, 10))
    y = 1 + true @ COEF + rng.standard_normal(CHUNK)
    return np.column_stack([true + rng.uniform(-1, 1, size=true.shape), y])


def timed_fit(table):
    start = time.perf_counter()
    model = AdditiveEIVRegressor(x_error_variance=1 / 3).fit(table[:, :10], table[:, 10])
    return model, time.perf_counter() - start


def peak_memory():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


if __name__ == "__main__":
    n_blocks = int(float(sys.argv[1]) if len(sys.argv) > 1 else 2e8) // CHUNK
    table = da.map_blocks(
        synthetic_block, chunks=((CHUNK,) * n_blocks, (11,)), meta=np.empty((0, 0))
    )
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GB",
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        whole, seconds = timed_fit(table)
        print(f"{len(table):,} rows, {table[:, :10].nbytes / 1e9:.0f} GB of X: {seconds:.0f} s")
        print(
            "Peak memory of the workers, MB:",
            *(f"{v:.0f}" for v in client.run(peak_memory).values()),
        )
        worst = np.abs((whole.coef_ - COEF) / whole.coef_stderr_).max()
        print(f"Largest error, in standard errors: {worst:.2f}")

        # Closing the process loses the results that it holds, unlike retiring the worker.
        nanny = cluster.workers[1]
        timer = threading.Timer(seconds / 3, lambda: cluster.sync(nanny.close))
        timer.start()
        again, seconds = timed_fit(table)
        timer.join()
        left = len(client.nthreads())
        assert left == 1
        np.testing.assert_array_equal(again.conf_int(), whole.conf_int())
        print(
            f"With a worker closed midway ({left} left): {seconds:.0f} s, and identical intervals"
        )
