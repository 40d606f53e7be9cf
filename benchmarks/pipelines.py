"""EIVRegressor and EIVClassifier on real tables with known noise added, scored on clean rows.

Usage: python benchmarks/pipelines.py [seeds] [word ...]

The words pick cases by name. The share is of the gap in mean loss between the plain fit and the fit
on clean rows. Loss is 1 - R^2, or log loss.
"""

import sys

import pandas as pd
from designs.pipelines import (
    TABLES,
    run,
)
from joblib import Parallel, delayed

GROUPS = {
    "splines, polynomials, logs, logistic": (["splines", "quadratic", "logs", "logistic"], 75),
    "tree regressors": (["boosting", "forest"], 65),
    "boosted classifiers": (["boosted classes"], 50),
}


def study(seeds, words=(), misstated=True):
    cases = [
        (table, name)
        for table in TABLES
        for name in table.models
        if not words or name in words or table.name in words
    ]
    runs = pd.DataFrame(
        Parallel(n_jobs=-1)(
            delayed(run)(*case, seed, misstated) for case in cases for seed in range(seeds)
        )
    )
    means = runs.groupby(["model", "table", "n", "noise"], sort=False).mean()
    result = means[["plain", "clean", "ours"]].copy()
    result["share"] = 100 * (means["plain"] - means["ours"]) / (means["plain"] - means["clean"])
    for key in ["ours", *(["half", "half more"] if misstated else [])]:
        result[f"{key} / plain"] = means[key] / means["plain"]
    result["noisy rows"] = means["noisy ours"] / means["noisy plain"]
    print(result.sort_index().round(3).to_string())
    for label, (names, target) in GROUPS.items():
        own = result[result.index.isin(names, level="model")]
        print(
            f"{label}, {len(own)} cases: median share {own['share'].median():.0f} (target {target})"
        )
    print(result.iloc[:, 4:].describe(percentiles=[0.5]).round(3).to_string())
    print(
        f"Single runs lost to the plain fit: {(runs['ours'] > runs['plain']).sum()} of {len(runs)}"
    )


if __name__ == "__main__":
    study(int(sys.argv[1]) if len(sys.argv) > 1 else 5, sys.argv[2:])
