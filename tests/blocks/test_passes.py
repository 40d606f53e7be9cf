"""Passes over blocks of rows give the moments of the whole, in little memory."""

import tracemalloc
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_eiv import AdditiveEIVRegressor, MultiplicativeEIVRegressor, OrthogonalEIVRegressor
from sklearn_eiv._blocks import rows
from sklearn_eiv._blocks.moments import compute_moments, merge_moments
from sklearn_eiv._blocks.rows import Partition, subtract_row


@pytest.mark.parametrize("collinear", [False, True], ids=["cross-products", "qr"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_blocks_and_merges_equal_the_whole(monkeypatch, collinear, order):
    monkeypatch.setattr(rows, "BLOCK_CELLS", 1)
    rng = np.random.default_rng(0)
    Z, weight = rng.normal(5, 2, size=(3001, 4)), rng.integers(0, 4, size=(3001, 1))
    weight[:700] = 0
    if collinear:
        Z[:, 2] = Z[:, 0] - Z[:, 1]
    Z = np.asarray(Z, order=order)
    cuts = [slice(0, 1), slice(1, 1), slice(1, 1900), slice(1900, 1902), slice(1902, None)]
    parts = [compute_moments(Partition(Z[cut, :3], Z[cut, 3:], weight[cut])) for cut in cuts]
    repeated = np.repeat(Z, weight[:, 0], axis=0)
    for moments in (
        reduce(merge_moments, parts),
        compute_moments(Partition(Z[:, :3], Z[:, 3:], weight)),
    ):
        assert (moments.weight, moments.count) == (weight.sum(), np.count_nonzero(weight))
        assert_allclose(moments.mean, repeated.mean(axis=0), atol=1e-12)
        assert_allclose(moments.covariance, np.cov(repeated.T, ddof=0), atol=1e-12)


def test_qr_fallback_keeps_the_smallest_singular_value():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(500, 3))
    Z[:, 1] = Z[:, 0] + 1e-9 * Z[:, 1]
    factor = compute_moments(Partition(Z[:, :2], Z[:, 2:])).factor
    expected = np.linalg.svd(Z - Z.mean(axis=0), compute_uv=False)
    assert_allclose(np.linalg.svd(factor, compute_uv=False), expected, rtol=1e-5)


@pytest.mark.parametrize("n_rows", [3, 512, 1000])
def test_subtract_row(n_rows):
    matrix = np.random.default_rng(0).normal(size=(n_rows, 3))
    assert_array_equal(subtract_row(matrix, matrix[1]), matrix - matrix[1])


@pytest.fixture(scope="module")
def million_rows():
    rng = np.random.default_rng(0)
    X = rng.random((1_000_000, 20)) + 1
    return X, X.sum(axis=1) + rng.normal(size=len(X))


@pytest.mark.parametrize("form", ["float64", "float32", "frame", "mixed frame"])
@pytest.mark.parametrize(
    "model",
    [
        MultiplicativeEIVRegressor(noise_variance=0.001),
        AdditiveEIVRegressor(x_error_variance=0.002),
        OrthogonalEIVRegressor(x_error_variance=0.002),
    ],
    ids=lambda model: type(model).__name__,
)
def test_extra_memory_is_under_a_tenth_of_x(million_rows, model, form):
    X, y = million_rows
    X = X.astype(np.float32) if form == "float32" else X
    size = X.nbytes
    if "frame" in form:
        X = pd.DataFrame(X)
        X = X.astype({0: "float32", 1: "Float64"}) if form == "mixed frame" else X
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * size
