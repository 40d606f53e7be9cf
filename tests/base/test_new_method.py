"""Methods that the package does not have get the tools, from their records alone."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import ClassifierMixin, TransformerMixin

from sklearn_eiv import AdditiveEIVRegressor, inspection, metrics
from sklearn_eiv._base.coefficients import Coefficients, make_covariance
from sklearn_eiv._base.estimator import Estimator
from sklearn_eiv._base.inference import CoefficientEstimator
from sklearn_eiv._base.record import Record
from sklearn_eiv._base.regressor import FormulaRegressor
from sklearn_eiv._base.relation import Relation
from sklearn_eiv._blocks.residuals import Residuals
from sklearn_eiv._input.columns import Columns
from sklearn_eiv.datasets import make_additive
from sklearn_eiv.inference import bootstrap

RNG = np.random.default_rng(0)
X = RNG.uniform(1, 4, (300, 1))
Y = RNG.normal(np.sqrt(2 * X[:, 0]), 0.1)
NO_NULL = np.eye(1, 0)


@dataclass(frozen=True, kw_only=True, eq=False)
class RootRecord(Relation):
    variance_: float

    def naive_mean(self, X):
        return np.sqrt(self.coefficients.params * X)

    def mean(self, rows):
        return self.naive_mean(rows.X)

    def variance(self, rows, observation):
        slope = rows.X / (2 * self.mean(rows))
        return slope**2 * self.covariance().matrix + observation * self.variance_

    def residuals(self, rows, target=0, strict=False):
        for block in rows.blocks():
            residual = (block.y - self.naive_mean(block.X))[:, 0]
            yield Residuals(block, residual, 0 * block.X, 0 * residual, self.variance_, None)

    def point_errors(self, block, feature, target):
        return np.zeros((len(block.X), 2, 2))


class Root(FormulaRegressor[RootRecord]):
    """The curve sqrt(a x)."""

    _record_type, predict_from = RootRecord, "true"

    def fit(self, X, y):
        root = np.sqrt(X[:, 0]) @ y / X.sum()
        variance, a = np.var(y - root * np.sqrt(X[:, 0])), np.array([[root**2]])
        covariance = make_covariance(4 * a * variance / X.sum(), np.eye(1), NO_NULL, len(y) - 1)
        table = Coefficients(
            terms=["a"], params=a, naive=a, null=NO_NULL, covariance=covariance, has_intercept=False
        )
        return self._store(RootRecord(columns=Columns(1), coefficients=table, variance_=variance))


class ClassMeans(ClassifierMixin, CoefficientEstimator[Record]):
    """Each class's mean of x, with that class's degrees of freedom."""

    _record_type = Record

    def fit(self, X, y):
        groups = [X[y == label, 0] for label in np.unique(y)]
        means = np.array([[group.mean()] for group in groups])
        inner = np.diag([stats.sem(group) ** 2 for group in groups])
        dof = np.array([len(group) - 1 for group in groups])
        table = Coefficients(
            terms=["mean"],
            params=means,
            naive=means,
            null=NO_NULL,
            covariance=make_covariance(inner, np.eye(1), NO_NULL, dof),
            has_intercept=False,
            targets=list(np.unique(y)),
            is_2d=True,
        )
        return self._store(Record(columns=Columns(1), coefficients=table))


@pytest.fixture(scope="module")
def curve():
    return pickle.loads(pickle.dumps(Root().fit(X, Y)))


def test_a_curve_is_saved_with_its_attributes_and_summary(curve):
    assert "Root" in str(curve.summary()) and curve.variance_ == pytest.approx(0.01, rel=0.2)


def test_a_curve_gets_the_bootstrap(curve):
    result = bootstrap(curve, X, Y, n_resamples=400, method="percentile", random_state=0)
    assert result.names == ["a"]
    assert_allclose(result.stderr, curve.coef_stderr_, rtol=0.15)  # 400 resamples err by 0.035


def test_a_curve_gets_the_scorers(curve):
    assert_allclose(metrics.corrected_r2_scorer(curve, X, Y), curve.score(X, Y))
    assert np.isfinite(metrics.error_model_scorer(curve, X, Y))


def test_a_curve_gets_the_displays(curve):
    fit = inspection.FitDisplay.from_estimator(curve, X, Y, plot=False)
    assert_allclose(fit.band, curve.predict_interval(fit.grid[:, None]))
    residuals = inspection.ResidualDisplay.from_estimator(curve, X, Y, plot=False).residuals
    assert_allclose(residuals.std(), 1)


def test_a_classifier_whose_degrees_of_freedom_differ():
    y = np.repeat(["a", "b", "c"], [20, 30, 250])
    model = ClassMeans().fit(X, y)
    tests = [stats.ttest_1samp(X[y == label, 0], 0) for label in "abc"]
    assert_allclose(model.conf_int()[:, 0], [test.confidence_interval() for test in tests])
    assert_allclose(model.summary().pvalue, [test.pvalue for test in tests])
    assert model.wald_test([0, 1, 0]).df_denominator == 29
    assert model.wald_test(np.eye(3)).df_denominator == 19
    display = inspection.CoefficientDisplay.from_estimator(model, plot=False)
    result = bootstrap(model, X, y, n_resamples=5, random_state=0)
    assert display.names == result.names == ["a: mean", "b: mean", "c: mean"]


@dataclass(frozen=True, kw_only=True, eq=False)
class MeanRecord(Record):
    mean_: np.ndarray


class Centre(TransformerMixin, Estimator[MeanRecord]):
    _record_type = MeanRecord

    def fit(self, X, y=None):
        return self._store(MeanRecord(columns=Columns(1), mean_=X.mean(axis=0)))

    def transform(self, X):
        return X - self._fitted().mean_


def test_a_transformer():
    model = pickle.loads(pickle.dumps(Centre().fit(X)))
    assert_allclose(model.transform(X), X - X.mean())
    assert not hasattr(model, "coef_")


def test_coefficients_that_the_user_sets_are_used():
    X, y = make_additive(100, random_state=0)
    model = AdditiveEIVRegressor(x_error_variance=0.2).fit(X, y)
    model.coef_[0], model.intercept_ = 3, 1.0
    for copy in model, pickle.loads(pickle.dumps(model)):
        assert_allclose(copy.predict(X), 1 + 3 * X[:, 0])
        assert_allclose(copy.conf_int().mean(axis=1), [1, 3])
