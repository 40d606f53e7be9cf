"""CharacteristicFunctionSlope beside its rivals, on five shapes of true x and on normal x.

Usage: python benchmarks/slope_designs.py [replications]
"""

import sys
import warnings

import numpy as np
from designs.slope_designs import TARGETS, draw
from joblib import Parallel, delayed

from sklearn_eiv import CharacteristicFunctionSlope


def rivals(x, y):
    """The slopes from third moments and from fourth cumulants."""
    x, y = x - x.mean(), y - y.mean()
    m = {(i, j): np.mean(x**i * y**j) for i in range(4) for j in range(4)}
    fourth = (m[1, 3] - 3 * m[1, 1] * m[0, 2]) / (m[2, 2] - m[2, 0] * m[0, 2] - 2 * m[1, 1] ** 2)
    return m[1, 2] / m[2, 1], fourth


def run(latent, n_replications):
    rng, slopes, events = np.random.default_rng(0), [], []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for _ in range(n_replications):
            X, y = draw(latent, rng)
            model = CharacteristicFunctionSlope().fit(X, y)
            low, high = model.conf_int()[1]
            slopes.append([model.coef_[0], model.naive_coef_[0], *rivals(X[:, 0], y)])
            events.append(
                [low <= 2 <= high, model.identification_pvalue_ > 0.01, bool(model.warnings_)]
            )
    return np.sqrt(np.mean((np.array(slopes) - 2) ** 2, axis=0)), np.mean(events, axis=0)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    laws = [*TARGETS, "normal"]
    print(f"n = 1000, slope 2, {count} runs. Root mean squared errors, then shares of runs.")
    heads = "target", "ours", "naive", "third", "fourth", "covered", "normal?", "warned"
    print(" " * 12 + "".join(f"{head:>9}" for head in heads))
    for law, row in zip(laws, Parallel(-1)(delayed(run)(law, count) for law in laws), strict=True):
        values = TARGETS.get(law, np.nan), *row[0], *row[1]
        print(f"{law:12}" + "".join(f"{value:9.3f}" for value in values))
