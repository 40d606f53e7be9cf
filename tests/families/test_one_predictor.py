"""What the lines of one y on one x have in common."""

import pickle

import numpy as np
import pytest
from cases import CASES, frame
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks
from support import params

import sklearn_eiv as eiv
from sklearn_eiv import inspection
from sklearn_eiv.exceptions import IdentificationWarning
from sklearn_eiv.inference import bootstrap

LINES = [
    eiv.PassingBablokRegressor(),
    eiv.WeightedDemingRegressor(),
    eiv.StandardizedMajorAxisRegressor(),
]
every = pytest.mark.parametrize("model", LINES, ids=repr)
X, Y, _ = CASES["weighted deming"].data(n=60)
# Besides the checks that build wider tables in their own way, this one drops a second column.
NOT_APPLICABLE = {"check_n_features_in_after_fitting"}


@pytest.mark.filterwarnings("ignore")
@every
def test_the_checks_of_scikit_learn_that_apply(model, monkeypatch):
    enforce = estimator_checks._enforce_estimator_tags_X

    def one_column(estimator, X, X_test=None, **options):
        keep = [min(4, np.shape(X)[1] - 1)] if np.ndim(X) == 2 else None
        X, X_test = (own if own is None or keep is None else own[:, keep] for own in (X, X_test))
        found = enforce(estimator, X, X_test=X_test, **options)
        # Where only positive values will do, scikit-learn makes the least zero.
        return found + 1 if X_test is None else (found[0] + 1, found[1] + 1)

    monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_X", one_column)
    results = estimator_checks.check_estimator(clone(model), on_fail=None, on_skip=None)
    failed = {}
    for result in (own for own in results if own["status"] == "failed"):
        error = result["exception"]
        if "takes one predictor" not in f"{error} {error.__cause__} {error.__context__}":
            failed[result["check_name"]] = error
    assert failed.keys() <= NOT_APPLICABLE, failed
    assert sum(result["status"] == "passed" for result in results) >= 35


@every
@pytest.mark.parametrize(
    ("X", "y", "weight", "message"),
    [
        (np.c_[X, X**2], Y, None, "takes one predictor, and X has 2 columns"),
        (X[:2], Y[:2], None, "at least 3 rows"),
        (X[:4], Y[:4], [1, 0, 0, 1], "at least 3 rows"),
        (0 * X + 0.1, Y, None, "'x0' is constant"),
        (X, np.append(np.nan, Y[1:]), None, "NaN"),
        (X[:, 0], Y, None, "Reshape"),
    ],
    ids=["two columns", "two rows", "two that count", "constant", "missing", "flat"],
)
def test_bad_input_is_named_and_leaves_the_fit(model, X, y, weight, message):
    model = clone(model).fit(*CASES["weighted deming"].data(n=60)[:2])
    before = params(model)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y, weight)
    assert (params(model) == before).all()
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict([[1, 2]])


@every
def test_weights_are_copies_and_order_is_nothing(model):
    counts = np.random.default_rng(0).integers(0, 4, len(Y))
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(len(Y)), counts))
    weighted, copied = clone(model).fit(X, Y, counts), clone(model).fit(X[rows], Y[rows])
    assert_allclose(
        weighted.summary().to_frame().astype(float),
        copied.summary().to_frame().astype(float),
        rtol=1e-6,
    )


@every
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_axes(model, unit):
    first, scaled = clone(model).fit(X, Y), clone(model).fit(X * unit, Y * unit)
    assert_allclose(scaled.conf_int(), first.conf_int() * [[unit], [1]], rtol=1e-6)
    assert_allclose(clone(model).fit(Y[:, None], X[:, 0]).coef_, 1 / first.coef_, rtol=1e-6)


@every
def test_rows_on_a_line_give_intervals_of_no_width(model):
    exact = clone(model).fit(X, 0.3 + 1.25 * X[:, 0])
    assert_allclose(exact.conf_int(), [[0.3, 0.3], [1.25, 1.25]], rtol=1e-9)


@every
def test_unrelated_rows_give_a_finite_line_and_a_warning(model):
    for y in np.tile([1.0, 2, 2, 1], 5), np.ones(20):
        with pytest.warns(IdentificationWarning, match="unrelated|vertical|no width"):
            assert np.isfinite(params(clone(model).fit(np.c_[1:21], y))).all()


@pytest.fixture(scope="module", params=LINES, ids=repr)
def loaded(request):
    """Each line, fitted to a frame, saved and loaded."""
    return pickle.loads(pickle.dumps(clone(request.param).fit(frame(X), Y)))


def test_the_pickle_is_small(loaded):
    assert len(pickle.dumps(loaded)) < 5000


def test_the_summary_holds_the_intervals(loaded):
    assert_allclose(loaded.summary(0.9).to_frame()[["lower", "upper"]], loaded.conf_int(0.9))


def test_predictions_lie_on_the_line(loaded):
    assert_allclose(loaded.predict(frame(X)), loaded.intercept_ + X @ loaded.coef_)


def test_the_naive_slope_is_that_of_least_squares(loaded):
    assert_allclose(loaded.naive_coef_, np.polyfit(X[:, 0], Y, 1)[0])


def test_the_fit_display_shows_the_line(loaded):
    display = inspection.FitDisplay.from_estimator(loaded, frame(X), Y, plot=False)
    assert_allclose(display.corrected, loaded.intercept_ + loaded.coef_ * display.grid)


def test_the_residual_display_is_standardised(loaded):
    display = inspection.ResidualDisplay.from_estimator(loaded, frame(X), Y, plot=False)
    assert 0.7 < display.residuals.std() < 1.4


def test_the_coefficient_display_shows_the_slopes_interval(loaded):
    display = inspection.CoefficientDisplay.from_estimator(loaded, plot=False)
    assert_allclose(display.corrected_interval, loaded.conf_int()[1:])


def test_the_bootstrap_gives_an_interval_of_like_width(loaded):
    result = bootstrap(loaded, X, Y, n_resamples=99, method="percentile", random_state=0)
    assert 0.5 < np.diff(result.conf_int()[1]) / np.diff(loaded.conf_int()[1]) < 2.5


def test_a_line_can_be_searched_inside_a_pipeline(loaded):
    pipeline = make_pipeline(FunctionTransformer(), loaded)
    grid = {f"{pipeline.steps[1][0]}__predict_from": ["true", "observed"]}
    assert GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(X, Y).best_score_ > 0.9
