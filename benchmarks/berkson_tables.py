"""Rebuild Tables 1-3 of Huwang and Huang (2000), and add our two methods to them.

Usage: python benchmarks/berkson_tables.py [replications]
"""

import sys

from designs.berkson_tables import METHODS, PUBLISHED, run
from joblib import Parallel, delayed


def cells(means, stds):
    return "".join(f"{f'{m:.3f} ({s:.3f})':>19}" for m, s in zip(means, stds, strict=True))


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 2000
    keys = [(s, n, m) for s in ("normal", "uniform", "chi2") for n in (200, 1000) for m in METHODS]
    results = Parallel(-1)(delayed(run)(*key, count) for key in keys)
    names = "beta0", "beta1", "beta2", "sigma_delta^2", "sigma_eps^2"
    print(f"{f'mean (sd) of {count} runs':22}{''.join(f'{name:>19}' for name in names)}  coverage")
    for key, (estimates, hits) in zip(keys, results, strict=True):
        coverage = " ".join(f"{value:.3f}" for value in hits.mean(axis=0))
        label = "{} {} {}".format(*key)
        print(f"{label:22}{cells(estimates.mean(axis=0), estimates.std(axis=0))}  {coverage}")
        if key in PUBLISHED:
            print(f"{'    published':22}{cells(*PUBLISHED[key])}")
