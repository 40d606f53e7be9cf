import numpy as np
import pytest
from scipy import special

import sklearn_eiv as eiv
from sklearn_eiv.exceptions import InputWarning


def groups(seed, n_groups=100, trials=50):
    """Each group's successes and failures as two weighted rows, and the groups' labels."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_groups)
    successes = rng.binomial(trials, special.expit(x))
    X = np.tile(rng.normal(x, 0.5), 2)[:, None]
    weight = np.append(successes, trials - successes)
    return X, np.repeat([1, 0], n_groups), weight, np.tile(np.arange(n_groups), 2)


MODELS = [
    eiv.LogisticEIVClassifier(x_error_variance=0.25),
    eiv.PoissonEIVRegressor(x_error_variance=0.25),
    eiv.AdditiveEIVRegressor(x_error_variance=0.25),
    eiv.YorkRegressor(x_error_variance=0.25, y_error_variance=0.2),
    eiv.CurveRegressor(
        lambda x, a, b: a + b * x, (0, 0.1), x_error_variance=0.25, y_error_variance=0.2
    ),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("expanded", [False, True])
def test_rows_that_share_a_reading_are_warned_of(model, expanded):
    X, y, weight, _ = groups(0)
    rows = (np.repeat(X, weight, axis=0), np.repeat(y, weight)) if expanded else (X, y, weight)
    with pytest.warns(InputWarning, match="share one reading"):
        model.fit(*rows)


def test_with_clusters_it_is_quiet_and_covers():
    covered = []
    for seed in range(200):
        X, y, weight, labels = groups(seed)
        lower, upper = MODELS[0].fit(X, y, weight, clusters=labels).conf_int()[-1]
        covered.append(lower < 1 < upper)
    assert 0.9 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize(
    "transform", [lambda w: w.round(1), lambda w: np.log((10 * w + 60).round())]
)
@pytest.mark.parametrize("seed", range(5))
def test_rounded_readings_are_not(transform, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=20_000)
    X = transform(rng.normal(x, 0.5))[:, None]
    model = eiv.AdditiveEIVRegressor(reliability=0.8).fit(X, rng.normal(x))
    assert not model.warnings_
