import numpy as np
import pandas as pd
import pytest
from cases import CASES, answers, select
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.cross_decomposition import PLSRegression
from sklearn.exceptions import FitFailedWarning
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from support import SIGMAS

import sklearn_eiv as eiv
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.exceptions import IdentificationWarning
from sklearn_eiv.inference import bootstrap
from sklearn_eiv.inspection import sensitivity_curve


@pytest.mark.filterwarnings("ignore:The fit warned on")
@pytest.mark.parametrize(**select(lambda case: getattr(case.build(1, 1), "method", "") != "ml"))
def test_every_estimator_can_be_resampled(case):
    X, y, errors = case.data()
    count = 60 if case.classifier else 200  # each of the classifier's fits is many logistic ones
    result = bootstrap(
        case.build(1, 1), X, y, n_resamples=count, method="percentile", random_state=0, **errors
    )
    assert_allclose(result.estimate, answers(case.fit(X, y, **errors))[0])
    model, dof = case.build(1, 1), np.inf
    if isinstance(model, eiv.CharacteristicFunctionSlope):
        # One jackknife of 20 groups is good to 16% only. Each order of the rows groups them anew.
        rng, dof = np.random.default_rng(0), 10 * 19
        orders = (rng.permutation(len(y)) for _ in range(10))
        stderr = np.sqrt(np.mean([answers(model.fit(X[o], y[o]))[1] ** 2 for o in orders], axis=0))
    else:
        # The rows do not follow every case's model, so it is the sandwich that should agree.
        # The plain one is too small where a few large counts carry the slope.
        sandwich = "hc3" if case.counts else "robust"
        model.set_params(**{"n_repeats": 60} if case.simex else {"cov_type": sandwich})
        stderr = answers(model.fit(X, y, **errors))[1]
    # The log of a standard deviation on d degrees of freedom has the variance 1 / 2d.
    slack = SIGMAS * np.sqrt(1 / (2 * (count - 1)) + 1 / (2 * dof))
    assert_allclose(np.log(result.stderr / stderr), 0, atol=slack)


def test_bca_agrees_with_scipy():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    y = x + rng.exponential(size=30) ** 2

    def variance(x, y, axis=-1):
        x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
        return (y * y).mean(axis) - (x * y).mean(axis) ** 2 / (x * x).mean(axis)

    model = eiv.AdditiveEIVRegressor(cov_type=None)
    ours = bootstrap(
        model, x[:, None], y, statistic=lambda fit: fit.residual_variance_, random_state=0
    )
    for method in "bca", "percentile":
        shared = type("Result", (), {"bootstrap_distribution": ours.samples[:, 0]})
        theirs = stats.bootstrap(
            (x, y), variance, paired=True, n_resamples=0, method=method, bootstrap_result=shared
        )
        assert_allclose(ours.conf_int(method=method)[0], theirs.confidence_interval, rtol=1e-6)


def test_errors_go_with_their_rows_for_any_n_jobs(capsys):
    X, y, errors = CASES["york"].data(n=60)
    X, y = pd.DataFrame(X), pd.Series(y)

    class Spy(eiv.YorkRegressor):
        def fit(self, rows, target, **bars):
            assert_array_equal(bars["y_error_std"], errors["y_error_std"][rows.index])
            return super().fit(rows, target, **bars)

    pipeline = Pipeline([("same", FunctionTransformer()), ("eiv", Spy())])
    params = {f"eiv__{name}": value for name, value in errors.items()}
    serial = bootstrap(pipeline, X, y, n_resamples=30, random_state=0, verbose=True, **params)
    assert "90/90" in capsys.readouterr().err
    parallel = bootstrap(
        eiv.YorkRegressor(), X, y, n_resamples=30, random_state=0, n_jobs=2, **errors
    )
    assert_array_equal(serial.conf_int(), parallel.conf_int())


@pytest.mark.parametrize("weight_type", ["frequency", "sampling"])
def test_weights_are_resampled_by_their_kind(weight_type):
    X, y = make_additive(300, x_error_variance=0.1, random_state=0)
    weight = np.random.default_rng(0).integers(1, 20, 300)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.1, weight_type=weight_type)
    result = bootstrap(model, X, y, sample_weight=weight, n_resamples=400, random_state=0)
    assert_allclose(result.stderr, answers(model.fit(X, y, weight))[1], rtol=0.12)


@pytest.mark.filterwarnings("ignore:The corrected residual variance is negative")
def test_failed_resamples_are_counted():
    X, y = make_additive(40, random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.8 * X.var())
    with pytest.warns(FitFailedWarning, match="of 100 resamples.*ErrorModelError"):
        result = bootstrap(model, X, y, n_resamples=100, random_state=0)
    assert result.n_failed == 100 - len(result.samples) > 0


def test_acceleration_is_the_same_for_counts_and_repeats():
    rng, model = np.random.default_rng(0), eiv.AdditiveEIVRegressor()
    X, y, counts = rng.normal(size=(20, 1)), rng.exponential(size=20) ** 2, rng.integers(1, 4, 20)
    counted = bootstrap(model, X, y, sample_weight=counts, n_resamples=9, random_state=0)
    repeated = bootstrap(
        model, np.repeat(X, counts, 0), np.repeat(y, counts), n_resamples=9, random_state=0
    )
    assert_allclose(counted.acceleration, repeated.acceleration)


def test_a_parameter_that_some_resamples_leave_undetermined_is_reported():
    X, y = make_additive(100, random_state=0)
    rare = np.arange(100) == 0
    model = eiv.AdditiveEIVRegressor()
    with pytest.warns(IdentificationWarning, match="undetermined"):
        result = bootstrap(model, np.c_[X, rare], y + 50 * rare, n_resamples=50, random_state=0)
    assert result.conf_int()[2, 0] > 40


def test_an_estimated_error_is_reported():
    X, y = make_additive(100, random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.1, error_dof=9)
    with pytest.warns(IdentificationWarning, match="error_dof"):
        bootstrap(model, X, y, n_resamples=5, random_state=0)


def test_a_step_that_works_in_place_changes_nothing():
    X, y = make_additive(200, random_state=0)

    def results(function):
        steps = [("double", FunctionTransformer(function))]
        model = Pipeline([*steps, ("fit", eiv.AdditiveEIVRegressor(x_error_variance=0.5))])
        curve = sensitivity_curve(model, X, y, param_name="x_error_variance", param_range=[0, 0.5])
        return bootstrap(model, X, y, n_resamples=20, method="percentile", random_state=0), curve

    safe, in_place = results(lambda X: 2 * X), results(lambda X: np.multiply(X, 2, out=X))
    assert_array_equal(in_place[0].samples, safe[0].samples)
    assert_array_equal(in_place[1].coef, safe[1].coef)


def test_an_estimator_that_centres_y_in_place():
    X = np.random.default_rng(0).normal(size=(100, 3))
    y = X[:, 0] + 5
    safe, in_place = (
        bootstrap(PLSRegression(copy=copy), X, y, n_resamples=20, random_state=0)
        for copy in (True, False)
    )
    assert_allclose(in_place.samples, safe.samples)
    assert_array_equal(y, X[:, 0] + 5)
