"""How often GridSearchCV picks the true error, and how often its pick is endorsed.

Usage: python benchmarks/error_searches.py [seeds of each design] [seeds of each real table]
"""

import sys
from itertools import product

import numpy as np
from designs.error_searches import (
    DESIGNS,
    run_real,
    run_search,
)
from designs.real_tables import REGRESSIONS
from joblib import Parallel, delayed


def report(name, outcomes):
    right, endorsed, weakly = np.array(outcomes).T
    shares = right, endorsed, endorsed & ~right, weakly, weakly & ~right
    print(
        f"{name:38}{len(right):6}" + "".join(f"{share.mean():10.3f}" for share in shares),
        flush=True,
    )


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    real = int(sys.argv[2]) if len(sys.argv) > 2 else 8
    print(f"{'':38}  runs     right  endorsed   wrongly  by scores  wrongly")
    for kind in "additive", "even_scatter=False", "multiplicative":
        tasks = product(REGRESSIONS, range(real), [kind])
        report(
            f"{len(REGRESSIONS)} real tables, {kind}",
            Parallel(-1)(delayed(run_real)(*t) for t in tasks),
        )
    for name in DESIGNS if count else ():
        report(name, Parallel(-1)(delayed(run_search)(name, seed) for seed in range(count)))
