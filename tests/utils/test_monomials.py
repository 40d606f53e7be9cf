import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.preprocessing import PolynomialFeatures

from sklearn_eiv._utils.monomials import monomial_names, monomial_powers, monomials


def test_monomials_are_those_of_scikit_learn():
    X = np.random.default_rng(0).normal(size=(5, 3))
    peer = PolynomialFeatures(4, include_bias=False).fit(X)
    assert_allclose(monomials(X, 4), peer.transform(X))
    assert_array_equal(monomial_powers(3, 4), peer.powers_)
    assert monomial_names(["x0", "x1", "x2"], 4) == list(peer.get_feature_names_out())
