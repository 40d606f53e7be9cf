import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_eiv import ProxyEIVClassifier, ProxyEIVRegressor
from sklearn_eiv._estimators.proxy import calibration


@pytest.mark.parametrize("n_classes", [0, 2, 3])
@pytest.mark.parametrize("clustered", [False, True])
def test_one_pull_for_many_columns_equals_a_pull_for_each(n_classes, clustered, monkeypatch):
    rng = np.random.default_rng(0)
    true = rng.normal(size=(900, 5))
    X = rng.normal(true, [0.5, 0.5, 0.5, 0.5, 0])
    y = true @ [1, -1, 0.5, 0, 1] + rng.logistic(size=900)
    gold = np.full(true.shape, np.nan)
    gold[::3, :4] = true[::3, :4]
    model = (ProxyEIVClassifier if n_classes else ProxyEIVRegressor)(method="calibration")
    y = np.digitize(y, [-0.5, 1][: n_classes - 1]) if n_classes else y
    arguments = {"x_true": gold, "clusters": np.arange(900) // 6 if clustered else None}
    covariances = []
    for tolerance in np.inf, -1:  # always together, and never
        monkeypatch.setattr(calibration, "_ORTHOGONAL", tolerance)
        covariances.append(model.fit(X, y, 1 + np.arange(900) % 2, **arguments).covariance_)
    assert_allclose(*covariances, rtol=1e-6, atol=1e-10)
