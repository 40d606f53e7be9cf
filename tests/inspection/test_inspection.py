import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, select
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from support import with_ones

import sklearn_eiv as eiv
from sklearn_eiv import inspection
from sklearn_eiv.datasets import make_additive

matplotlib.use("Agg")

# Not valid as mathematics, so drawing fails if a name is ever read as that.
NAMES = [r"$\nope$ dose", "_age", "sex"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(**select())
def test_every_display_draws(case):
    X, y, errors = case.data()
    X = pd.DataFrame(X, columns=NAMES)
    model = case.fit(X, y, **errors)
    _, axes = plt.subplots(1, 5)
    displays = [
        inspection.CoefficientDisplay.from_estimator(model, ax=axes[0]),
        inspection.ConfidenceRegionDisplay.from_estimator(model, ax=axes[1]),
    ]
    if case.simex:
        displays.append(inspection.SimexDisplay.from_estimator(model, ax=axes[2]))
        assert_allclose(displays[-1].curves[0], model.coef_.ravel())
    elif case.line:
        errors = {} if case.gold else errors
        displays.append(inspection.FitDisplay.from_estimator(model, X, y, ax=axes[2], **errors))
        displays.append(
            inspection.ResidualDisplay.from_estimator(model, X, y, ax=axes[3], **errors)
        )
    if isinstance(model, eiv.CharacteristicFunctionSlope):
        displays.append(inspection.ContrastDisplay.from_estimator(model, ax=axes[4]))
        least = displays[-1].slopes[displays[-1].contrast.argmin()]
        assert_allclose(least, model.coef_[0], rtol=0.01)
    axes[0].figure.canvas.draw()
    assert all(display.ax_ is ax for display, ax in zip(displays, axes, strict=False))
    assert_array_equal(displays[0].corrected_interval, model.conf_int()[1:])
    pvalue = model.wald_test(np.eye(len(model.covariance_))[1:3], displays[1].boundary[17]).pvalue
    assert_allclose(pvalue, 0.05)


@pytest.mark.parametrize("name", ["additive", "berkson", "simex"])
def test_naive_intervals_are_those_of_least_squares(name):
    X, y, _ = CASES[name].data()
    display = inspection.CoefficientDisplay.from_estimator(CASES[name].fit(X, y), plot=False)
    terms = np.insert(X, 1, X[:, 0] ** 2, axis=1) if CASES[name].curved else X
    assert_allclose(display.naive_interval, sm.OLS(y, with_ones(terms)).fit().conf_int()[1:])


def test_fit_display_numbers():
    X, y, errors = CASES["york"].data(n=3000)
    errors["xy_error_corr"] = 0.6
    model = CASES["york"].fit(X, y, **errors)
    pipeline = make_pipeline(FunctionTransformer(), model)
    display = inspection.FitDisplay.from_estimator(pipeline, X, y, max_points=300, **errors)
    line = np.column_stack([display.grid, np.tile(X.mean(axis=0)[1:], (200, 1))])
    assert len(display.x) == 300
    assert_allclose(display.corr, 0.6)
    assert_allclose(display.corrected, model.predict(line))
    assert_allclose(display.naive, LinearRegression().fit(X, y).predict(line))
    assert_allclose(display.band, model.predict_interval(line))
    assert np.std(display.y - np.interp(display.x, display.grid, display.corrected)) < 1.6


def test_residuals_have_no_trend_against_estimated_true_values():
    X, y = make_additive(2000, random_state=0)
    model = eiv.AdditiveEIVRegressor(x_error_variance=0.5).fit(X, y)
    display = inspection.ResidualDisplay.from_estimator(model, X, y, plot=False)
    assert abs(np.corrcoef(display.latent, display.residuals)[0, 1]) < 1e-10
    assert np.corrcoef(X[:, 0], display.residuals)[0, 1] < -0.4
    assert_allclose(display.residuals.std(), 1)


def test_sensitivity_marks_lost_significance_and_the_impossible():
    X, y = make_additive(
        1000,
        coef=[2, 0],
        x_error_variance=[0.5, 0],
        latent_covariance=[[1, 0.6], [0.6, 1]],
        random_state=0,
    )
    X, values = pd.DataFrame(X, columns=NAMES[:2]), np.linspace(0, 1.5, 16)
    display = inspection.SensitivityDisplay.from_estimator(
        eiv.AdditiveEIVRegressor(), X, y, param_range=values, feature=NAMES[0]
    )
    display.figure_.canvas.draw()
    curve, limit = display.curve, 1 / np.linalg.inv(X.cov(ddof=0))[0, 0]
    assert_array_equal(curve.possible, values < limit)
    assert curve.impossible_from == values[values > limit][0]
    direct = eiv.AdditiveEIVRegressor(x_error_variance=[0.3, 0]).fit(X, y)
    assert_allclose(np.c_[curve.lower[3], curve.upper[3]], direct.conf_int())
    lost = curve.significance_lost[2]
    assert 0.3 < lost <= 0.6
    assert (curve.lower[values < lost, 2] > 0).all() and curve.lower[values == lost, 2] <= 0
    assert {"impossible", "no longer significant", "_age"} <= {
        t.get_text() for t in display.ax_.get_legend().get_texts()
    }


def test_numbers_need_no_optional_package():
    code = """
import sys
class Absent:
    def find_spec(name, *rest):
        if name in ("matplotlib", "pandas", "dask", "tqdm", "polars"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent)
import sklearn_eiv as eiv
X, y = eiv.datasets.make_additive(100, random_state=0)
model = eiv.AdditiveEIVRegressor(x_error_variance=0.2).fit(X, y)
print(model.summary(), eiv.inspection.FitDisplay.from_estimator(model, X, y, plot=False).band.shape)
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "(200, 2)" in output.stdout


def test_the_wrong_estimator_is_refused():
    model = eiv.AdditiveEIVRegressor().fit(*make_additive(50, random_state=0))
    with pytest.raises(TypeError, match="CharacteristicFunctionSlope"):
        inspection.ContrastDisplay.from_estimator(model)
    with pytest.raises(ValueError, match="'height'"):
        inspection.CoefficientDisplay.from_estimator(model, terms=["height"])


@pytest.mark.parametrize("stated", [0.2, [0.1, 0.2], {1: 0.2}], ids=str)
def test_sensitivity_keeps_the_other_columns_errors(stated):
    X, y = make_additive(500, coef=[1, 1], x_error_variance=0.3, random_state=0)
    model = make_pipeline(FunctionTransformer(), eiv.AdditiveEIVRegressor(x_error_variance=stated))
    curve = inspection.sensitivity_curve(model, X, y, param_range=[0.3], feature=0)
    assert_allclose(
        curve.coef[0, 1:], eiv.AdditiveEIVRegressor(x_error_variance=[0.3, 0.2]).fit(X, y).coef_
    )


RELIABILITIES = np.linspace(1, 0.2, 17)


def twelve_columns():
    """A model with the first column's reliability stated, X and y."""
    X, y = make_additive(300, coef=[1, 0.35, *[0.1] * 10], x_error_variance=0.2, random_state=0)
    X[:, 1] += X[:, 0]
    return eiv.AdditiveEIVRegressor(reliability={0: 0.9}), X, y


def reliability_display(values):
    return inspection.SensitivityDisplay.from_estimator(
        *twelve_columns(), param_range=values, param_name="reliability", feature=0
    )


@pytest.fixture(scope="module")
def rising():
    return reliability_display(RELIABILITIES[::-1])


def test_sensitivity_does_not_depend_on_the_order_of_the_values(rising):
    falling = reliability_display(RELIABILITIES)
    assert falling.curve.impossible_from == rising.curve.impossible_from > 0.2
    assert_array_equal(falling.curve.significance_lost, rising.curve.significance_lost)
    assert_array_equal(falling.curve.coef, rising.curve.coef[::-1])


def test_sensitivity_of_many_terms_shows_those_that_move_most(rising):
    legend = rising.ax_.get_legend()
    assert legend.get_title().get_text() == "8 of 12 that move most"
    assert {text.get_text() for text in legend.get_texts()[:2]} == {"x0", "x1"}


def test_sensitivity_of_a_stated_reliability_asks_for_its_param_name():
    with pytest.raises(ValueError, match="param_name='reliability'"):
        inspection.sensitivity_curve(*twelve_columns(), param_range=RELIABILITIES)
