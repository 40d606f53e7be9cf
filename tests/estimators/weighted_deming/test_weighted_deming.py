import numpy as np
import pytest
from designs.comparison import readings
from numpy.testing import assert_allclose
from reference import check, load_case, xy
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch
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


@pytest.fixture(scope="module")
def simulation():
    """What 300 fits to 60 pairs gave, and the last of the models."""
    rng = np.random.default_rng(0)
    model = WeightedDemingRegressor(x_error_variance=4)
    new = np.array([3.0, 40])
    runs = Bunch(hc3_hits=[], limits=[], truths=[], errors=[], last_model=model)
    for _ in range(300):
        X, y = readings(rng, 60, (0.1, 0.05))
        runs.hc3_hits.append(covers(model.set_params(cov_type="hc3").fit(X, y).conf_int()[0], 0))
        model.set_params(cov_type="jackknife").fit(X, y)
        runs.limits.append(
            [model.conf_int()[1], *model.predict_interval(np.c_[new], kind="observation")]
        )
        runs.truths.append([1, *rng.normal(new, 0.05 * new)])
        runs.errors.append([model.x_relative_error_, model.y_relative_error_])
    return runs


def test_hc3_covers_an_intercept_that_few_rows_carry(simulation):
    assert_covers(simulation.hc3_hits)


def test_the_jackknife_says_when_few_rows_carry_the_intercept(simulation):
    assert "lowest rows carry" in str(simulation.last_model.summary())


def test_the_jackknife_covers_the_slope_and_new_readings(simulation):
    assert_calibrated(simulation.limits, simulation.truths)


def test_the_relative_errors_are_recovered(simulation):
    assert_allclose(np.mean(simulation.errors, axis=0), [0.1, 0.05], rtol=0.03)


@pytest.fixture(scope="module")
def tables():
    """Pairs of X and y, by their kind of error."""
    rng = np.random.default_rng(0)
    return {
        "constant": readings(rng, 200, (0.5, 0.5), False, span=(3, 50)),
        "proportional": readings(rng, 50),
    }


def test_errors_of_constant_size_are_warned_of(tables):
    with pytest.warns(ErrorModelWarning, match="not in proportion to the level"):
        WeightedDemingRegressor().fit(*tables["constant"])


def test_y_in_other_units_is_warned_of_unless_its_error_is_converted(tables):
    X, y = tables["proportional"]
    model = WeightedDemingRegressor()
    with pytest.warns(ErrorModelWarning, match="different scales"):
        model.fit(X, 88.4 * y)
    converted = WeightedDemingRegressor(y_error_variance=88.4**2).fit(X, 88.4 * y)
    assert_allclose(converted.y_relative_error_, model.fit(X, y).y_relative_error_, rtol=0.01)


def test_readings_must_be_positive(tables):
    X, y = tables["proportional"]
    with pytest.raises(ValueError, match="'x0' has 1 that are not positive"):
        WeightedDemingRegressor().fit(X - X.min(), y)
    with pytest.raises(ValueError, match="y has 50 that are not positive"):
        WeightedDemingRegressor().fit(X, -y)


def test_y_must_have_error(tables):
    with pytest.raises(ValueError, match="y_error_variance must be above 0"):
        WeightedDemingRegressor(y_error_variance=0).fit(*tables["proportional"])


def test_too_few_iterations_are_warned_of(tables):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        WeightedDemingRegressor(max_iter=1).fit(*tables["proportional"])
