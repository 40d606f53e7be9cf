import numpy as np
import pytest
from designs.comparison import readings
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from sklearn.exceptions import ConvergenceWarning
from support import assert_calibrated, assert_covers, covers, params, stderrs

from sklearn_eiv import WeightedDemingRegressor
from sklearn_eiv._estimators.weighted_deming import solver
from sklearn_eiv.exceptions import ErrorModelWarning


def literal(x, y, ratio, fit_intercept):
    """Linnet's reweighting, with each line from a singular value decomposition."""
    level = (x + ratio * y) / (1 + ratio)
    for _ in range(25):
        centre = np.average([x, y], axis=1, weights=level**-2) * fit_intercept
        points = (np.c_[x, y] - centre) / level[:, None] * [1, np.sqrt(ratio)]
        along = np.linalg.svd(points, full_matrices=False)[2][0]
        b = along[1] / along[0] / np.sqrt(ratio)
        a = centre[1] - b * centre[0]
        move = (y - a - b * x) / (1 + ratio * b**2)
        level = (x + ratio * b * move + ratio * (y - move)) / (1 + ratio)
    return np.array([a, b])


def test_mcr():
    case, table = load_case("creatinine_weighted_deming")
    model = WeightedDemingRegressor().fit(*xy(case, table))
    check(case, params=params(model), se_jackknife=stderrs(model), ci95_jackknife=model.conf_int())


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("ratio", [0.2, 4])
def test_literal_fits_and_jackknife(ratio, fit_intercept):
    X, y = readings(np.random.default_rng(0), 25, line=(0.1, 1.3))
    options = {"x_error_variance": 3 * ratio, "y_error_variance": 3, "fit_intercept": fit_intercept}
    model, x = WeightedDemingRegressor(**options).fit(X, y), X[:, 0]
    assert_allclose(params(model), literal(x, y, ratio, fit_intercept), rtol=1e-7)
    lines = [literal(np.delete(x, i), np.delete(y, i), ratio, fit_intercept) for i in range(25)]
    assert_allclose(stderrs(model), np.sqrt(24) * np.std(lines, axis=0), rtol=1e-6)


def test_the_long_jackknife_is_the_exact_one(monkeypatch):
    X, y = readings(np.random.default_rng(0), 1500, (0.15, 0.15), span=(0.05, 50))
    quick = WeightedDemingRegressor().fit(X, y).covariance_
    monkeypatch.setattr(solver, "_EXACT_CELLS", 10**8)
    assert_allclose(quick, WeightedDemingRegressor().fit(X, y).covariance_, rtol=1e-5)


def test_intervals_cover_and_errors_are_found():
    rng, limits, truths, errors, hits = np.random.default_rng(0), [], [], [], []
    model, new = WeightedDemingRegressor(x_error_variance=4), np.array([3.0, 40])
    for _ in range(300):
        X, y = readings(rng, 60, (0.1, 0.05))
        # Few rows carry the intercept here, which the classical interval does not allow for.
        hits.append(covers(model.set_params(cov_type="hc3").fit(X, y).conf_int()[0], 0))
        model.set_params(cov_type="jackknife").fit(X, y)
        limits.append(
            [model.conf_int()[1], *model.predict_interval(np.c_[new], kind="observation")]
        )
        truths.append([1, *rng.normal(new, 0.05 * new)])
        errors.append([model.x_relative_error_, model.y_relative_error_])
    assert_covers(hits)
    assert_calibrated(limits, truths)
    assert_allclose(np.mean(errors, axis=0), [0.1, 0.05], rtol=0.03)
    assert "lowest rows carry" in str(model.summary())


def test_what_it_refuses_and_warns_of():
    rng, model = np.random.default_rng(0), WeightedDemingRegressor()
    X, y = readings(rng, 200, (0.5, 0.5), False, span=(3, 50))
    with pytest.warns(ErrorModelWarning, match="not in proportion to the level"):
        model.fit(X, y)
    X, y = readings(rng, 50)
    with pytest.warns(ErrorModelWarning, match="different scales"):
        model.fit(X, 88.4 * y)
    converted = WeightedDemingRegressor(y_error_variance=88.4**2).fit(X, 88.4 * y)
    assert_allclose(converted.y_relative_error_, model.fit(X, y).y_relative_error_, rtol=0.01)
    with pytest.raises(ValueError, match="'x0' has 1 that are not positive"):
        model.fit(X - X.min(), y)
    with pytest.raises(ValueError, match="y has 50 that are not positive"):
        model.fit(X, -y)
    with pytest.raises(ValueError, match="y_error_variance must be above 0"):
        WeightedDemingRegressor(y_error_variance=0).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        WeightedDemingRegressor(max_iter=1).fit(X, y)
