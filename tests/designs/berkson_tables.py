"""The simulation of Huwang and Huang (2000), and the results that they published."""

import warnings

import numpy as np

from sklearn_eiv import BerksonPolynomialRegressor
from sklearn_eiv.datasets import make_berkson

TRUTH = np.array([3, 2, 1, 0.5, 0.5])
METHODS = {
    "moments": {"origin": 0.0},
    "profile": {},
    "irls": {"max_iter": 2},
    "quasi": {},
    "ml": {},
}

# The paper's means and standard deviations over 300 runs, of beta0, beta1, beta2,
# sigma_delta^2 and sigma_eps^2.
_PUBLISHED = """
normal   200 irls      3.022 2.022 0.980  0.527 0.469    0.191 0.188 0.137  0.148 0.506
normal   200 profile   3.052 2.007 0.998  0.457 1.327    0.375 0.215 0.164  0.240 1.358
normal   200 moments   2.363 2.007 0.998  1.261 2.765    1.393 0.215 0.164  1.754 3.540
normal  1000 irls      3.004 1.997 0.994  0.509 0.475    0.082 0.081 0.054  0.070 0.326
normal  1000 profile   3.014 2.002 0.998  0.489 0.891    0.190 0.096 0.071  0.139 0.879
normal  1000 moments   2.758 2.002 0.998  0.768 1.899    0.757 0.096 0.071  0.815 2.375
uniform  200 irls      2.985 2.091 0.968  0.575 1.227    0.521 0.934 0.308  0.262 1.957
uniform  200 profile   3.054 1.946 1.014  0.555 1.536    0.579 1.120 0.363  0.295 2.136
uniform  200 moments -20.390 1.946 1.014 33.250 0.330   43.800 1.120 0.363 85.540 1.632
uniform 1000 irls      2.984 2.009 1.001  0.508 0.770    0.225 0.413 0.135  0.083 1.000
uniform 1000 profile   2.993 1.994 1.006  0.505 0.960    0.252 0.488 0.158  0.097 1.212
uniform 1000 moments  -6.269 1.994 1.006  9.922 0.372   13.330 0.488 0.158 14.160 1.247
chi2     200 irls      2.942 2.148 0.971  0.565 1.112    0.376 0.704 0.247  0.345 1.530
chi2     200 profile   3.095 1.988 1.017  0.403 2.836    0.334 0.928 0.302  0.339 2.891
chi2     200 moments -17.170 1.988 1.017 26.700 0.275   33.710 0.928 0.302 98.780 1.010
chi2    1000 irls      2.959 2.063 0.989  0.534 0.874    0.234 0.286 0.104  0.216 1.108
chi2    1000 profile   3.025 2.016 1.001  0.453 2.691    0.335 0.452 0.144  0.337 2.988
chi2    1000 moments  -8.737 2.016 1.001 11.930 0.326   18.560 0.452 0.144 18.090 1.024
"""
PUBLISHED = {
    (row[0], int(row[1]), row[2]): np.array(row[3:], dtype=float).reshape(2, 5)
    for row in map(str.split, _PUBLISHED.strip().splitlines())
}


def run(settings, n, method, n_replications):
    """Return the estimates, and whether the coefficients' 95% intervals covered."""
    rng, estimates, hits = np.random.default_rng(0), [], []
    model = BerksonPolynomialRegressor(method=method, **METHODS[method])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for _ in range(n_replications):
            model.fit(*make_berkson(n, settings=settings, random_state=rng))
            variances = model.x_error_variance_, model.residual_variance_
            estimates.append([model.intercept_, *model.coef_, *variances])
            low, high = model.conf_int().T
            hits.append((low <= TRUTH[:3]) & (TRUTH[:3] <= high))
    return np.array(estimates), np.array(hits)
