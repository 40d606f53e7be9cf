import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNetCV, LassoCV

from sklearn_eiv import ElasticNetEIVRegressorCV
from sklearn_eiv._estimators.penalised import empty_cells

COVARIANCE = 0.6 ** np.abs(np.subtract.outer(range(12), range(12)))
COEF = np.pad([2, -1.5, 1], (0, 9))


def test_the_grid_starts_where_a_positive_coefficient_can_enter():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2)) * [1e4, 1]
    y = -X[:, 0] / 1e4 + X[:, 1]
    ours = ElasticNetEIVRegressorCV(positive=True).fit(X, y)
    assert ours.coef_[0] == 0 and ours.coef_[1] == pytest.approx(1, abs=0.1)
    assert_allclose(ours.alpha_, ElasticNetCV(positive=True, alphas=ours.alphas_).fit(X, y).alpha_)


@pytest.mark.parametrize("empty_share", [0.5, 0.6])
def test_many_empty_cells_never_give_a_wild_fit(empty_share):
    ratios = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.multivariate_normal(np.zeros(12), COVARIANCE, 300)
        y = X @ COEF + rng.normal(0, 0.5, 300)
        X[rng.random(X.shape) < empty_share] = np.nan
        ours = ElasticNetEIVRegressorCV(l1_ratio=1).fit(X, y).coef_ - COEF
        peer = LassoCV().fit(np.where(np.isnan(X), np.nanmean(X, axis=0), X), y).coef_ - COEF
        ratios.append(ours @ COVARIANCE @ ours / (peer @ COVARIANCE @ peer))
    assert max(ratios) < 3 and np.median(ratios) < 0.6


def test_a_step_of_em_is_the_mean_of_each_rows_conditional_moments():
    rng = np.random.default_rng(0)
    empty = rng.random((40, 12)) < 0.4
    z = np.where(empty, 0, rng.normal(size=(40, 12)))
    weight = rng.dirichlet(np.ones(40))
    expected = 0
    for row, gaps, share in zip(z, empty, weight, strict=True):
        gain = COVARIANCE[:, ~gaps] @ np.linalg.inv(COVARIANCE[np.ix_(~gaps, ~gaps)])
        mean = gain @ row[~gaps]
        expected += share * (np.outer(mean, mean) + COVARIANCE - gain @ COVARIANCE[~gaps])
    products = empty_cells._expected_products(COVARIANCE, z, empty, empty.sum(axis=1), weight)
    assert_allclose(products, expected, atol=1e-12)
