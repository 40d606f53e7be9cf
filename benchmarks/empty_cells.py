"""The penalised search on tables with many empty cells, beside mean imputation with LassoCV.

Usage: python benchmarks/empty_cells.py [draws]

The synthetic columns have a correlation of 0.6 between neighbours, and three have an effect. The
excess is the expected squared error on complete, true rows, above that of the true coefficients.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LassoCV

from sklearn_eiv import ElasticNetEIVRegressorCV

# The rows, the columns, the share of empty cells, and the error variance.
DESIGNS = [
    (300, 12, 0.3, 0),
    (300, 12, 0.5, 0),
    (300, 12, 0.6, 0),
    (300, 12, 0.5, 0.25),
    (100, 30, 0.5, 0),
    (1000, 60, 0.5, 0),
]


def one_draw(n_rows, n_columns, empty_share, variance, seed):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    covariance = 0.6 ** np.abs(np.subtract.outer(range(n_columns), range(n_columns)))
    coef = np.pad([2, -1.5, 1], (0, n_columns - 3))
    true = rng.multivariate_normal(np.zeros(n_columns), covariance, n_rows)
    y = true @ coef + rng.normal(0, 0.5, n_rows)
    X = rng.normal(true, np.sqrt(variance))
    X[rng.random(X.shape) < empty_share] = np.nan
    ours = ElasticNetEIVRegressorCV(l1_ratio=1, x_error_variance=variance).fit(X, y)
    peer = LassoCV().fit(np.where(np.isnan(X), np.nanmean(X, axis=0), X), y)
    errors = [(fit.coef_ - coef, fit.intercept_) for fit in (ours, peer)]
    return [slopes @ covariance @ slopes + level**2 for slopes, level in errors]


def main(draws):
    rows = {}
    for design in DESIGNS:
        runs = Parallel(-1)(delayed(one_draw)(*design, seed) for seed in range(draws))
        ours, peer = np.transpose(runs)
        rows[design] = {
            "median": np.median(ours),
            "mean imputation": np.median(peer),
            "worst ratio": (ours / peer).max(),
        }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
