"""Simulation-extrapolation round any regressor or classifier."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.metaestimators import available_if

from ..._base.pipelines import with_sections
from ..._base.score import score
from ..._utils.linalg import Array
from .base import BaseSimex

_SECTIONS = """

    Parameters
    ----------
    estimator : estimator
        The base, which may be a Pipeline. Noise is added to the raw columns. A Pipeline's earlier
        steps are fitted once, to the data as given, and then held fixed.
    x_error_variance : float, array-like, dict or None, default=None
        Additive errors: a number for every column, shape (n_features,), a covariance, or a dict
        or Series by name or position. Columns left out, and zeros, are exact.
    noise_variance : float, array-like, dict or None, default=None
        Variances of mean-one multiplicative factors in other columns, in the same forms.
    levels : array-like, default=(0.5, 1.0, 1.5, 2.0)
        The multiples of the error variance to add.
    n_repeats : int, default=100
        The refits at each level, rounded up to an even number: draws come in antithetic pairs.
    extrapolant : {"quadratic", "linear", "rational"}, default="quadratic"
        The curve through the levels. A quadratic removes most of the bias, not all. The rational
        one is exact for a linear model with one additive error, and less stable.
    n_jobs : int or None, default=None
        The number of joblib workers. It does not change the result.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the noise, and any ``random_state`` of the base that is None.
    verbose : bool, default=False
        Show a progress bar. This needs tqdm.

    Attributes
    ----------
    coef_, intercept_ : ndarray, float or ndarray
        The corrected coefficients, if the base or its last step has any, in its shapes and for
        its inputs.
    naive_coef_, naive_intercept_ : ndarray, float or ndarray
        Those of the base on the data as given.
    coef_mc_stderr_, intercept_mc_stderr_ : ndarray, float or ndarray
        The Monte Carlo error of the corrected ones, which more repeats reduce. NaN with one pair.
    coef_stderr_, intercept_stderr_, covariance_ : ndarray
        Stefanski and Cook's standard errors, for unpenalised linear, Poisson and binary logistic
        bases. For others use `~sklearn_eiv.inference.bootstrap`.
    term_names_ : ndarray of shape (n_terms,)
        A name for each coefficient.
    levels_ : ndarray of shape (n_levels + 1,)
        The levels, after 0.
    coef_path_, intercept_path_ : ndarray
        The mean coefficients at each of them.
    naive_estimator_ : estimator
        The base, fitted to the data as given.
    estimator_ : estimator
        A copy of it that holds the corrected coefficients, if they can be set.
    estimators_ : list of list of estimator
        Otherwise every refitted last step, by level: with the defaults, 400 fitted models in
        memory, and 400 predictions for each one asked for.
    warnings_ : list of str
        What the fit warned of.
    n_features_in_ : int
        The number of columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.
"""


@with_sections(_SECTIONS)
class SimexRegressor(RegressorMixin, BaseSimex):
    """Correct any regressor for errors in X, by simulation-extrapolation.

    The base is refitted with more noise at several levels, and its coefficients, or else its
    predictions, are extrapolated to no noise.

    Examples
    --------
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_eiv import SimexRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2.0], x_error_variance=0.2, random_state=0)
    >>> model = SimexRegressor(LinearRegression(), x_error_variance=0.2, random_state=0).fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1)
    (array([1.7]), array([2.]))
    """

    score = score

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict y from true values of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. For rows as noisy as the training rows, use ``naive_estimator_``.
        x_error_std : float or array-like, default=None
            These rows' own additive errors. They are first moved to their estimated true values,
            which is exact for a linear base and an approximation otherwise.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._output(X, x_error_std, "predict")


def _base_has(method: str) -> Callable[[BaseSimex], bool]:
    return lambda self: hasattr(vars(self).get("naive_estimator_", self.estimator), method)


@with_sections(_SECTIONS)
class SimexClassifier(ClassifierMixin, BaseSimex):
    """Correct any classifier for errors in X, by simulation-extrapolation.

    The base is refitted with more noise at several levels, and its coefficients, or else its
    outputs, are extrapolated to no noise. It also has ``classes_``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn_eiv import SimexClassifier
    >>> rng = np.random.default_rng(0)
    >>> true = rng.normal(size=(5000, 1))
    >>> y = true[:, 0] + rng.logistic(size=5000) > 0
    >>> base = LogisticRegression(C=np.inf)
    >>> model = SimexClassifier(base, x_error_variance=0.25, n_repeats=20, random_state=0)
    >>> model = model.fit(rng.normal(true, 0.5), y)
    >>> bool(model.naive_coef_[0, 0] < 0.85 < model.coef_[0, 0])
    True
    """

    score = score

    __metadata_request__predict_proba: ClassVar = {"x_error_std": True}
    __metadata_request__predict_log_proba: ClassVar = {"x_error_std": True}
    __metadata_request__decision_function: ClassVar = {"x_error_std": True}

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict classes from true values of X.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            These rows' own additive errors. They are first moved to their estimated true values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The most probable classes.
        """
        record = self._fitted()
        if record.estimators_ is None:
            return self._output(X, x_error_std, "predict")
        if hasattr(self, "predict_proba"):
            scores = self.predict_proba(X, x_error_std=x_error_std)
        elif hasattr(self, "decision_function"):
            scores = self.decision_function(X, x_error_std=x_error_std)
        else:
            rows = self._last_step_input(X, x_error_std)
            scores = record.output(
                lambda step: 1.0 * (step.predict(rows)[:, None] == step.classes_)
            )
        return self.classes_[
            scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)
        ]

    @available_if(_base_has("predict_proba"))
    def predict_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict the classes' probabilities. Extrapolated ones are cut at 0 and rescaled.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Rows that add up to 1.
        """
        values = np.maximum(self._output(X, x_error_std, "predict_proba"), 0)
        return values / values.sum(axis=1, keepdims=True)

    @available_if(_base_has("predict_proba"))
    def predict_log_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the logarithms of `predict_proba`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The log probabilities.
        """
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X, x_error_std=x_error_std))

    @available_if(_base_has("decision_function"))
    def decision_function(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the corrected decision function.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `predict`.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            In the base's own form.
        """
        return self._output(X, x_error_std, "decision_function")
