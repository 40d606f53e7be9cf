"""Ridge, lasso and elastic net for predictors that are noisy or missing."""

from typing import ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from ..._base.inference import CoefficientEstimator
from ..._base.new_rows import map_new_rows
from ..._base.score import score
from ..._input.containers import native
from ..._input.errors.constant import ErrorSize
from ..._input.errors.per_row import given
from ..._input.errors.spec import stated_parameters
from ..._input.fit_data import read_data
from ..._utils.linalg import Array
from ..._utils.params import check_between, check_flag, check_integer, read_predict_from
from .checks import check_rows, check_stated_errors
from .path import Options
from .reading import read_nonnegative, read_rows
from .record import PenalisedRecord, penalised_record, with_selection
from .selection import make_alphas, make_folds, select_penalty
from .solver import calibrate, solve_penalised


class BasePenalised(RegressorMixin, CoefficientEstimator[PenalisedRecord]):
    """What the estimator shares with its cross-validated form."""

    _record_type = PenalisedRecord
    __metadata_request__fit: ClassVar = {"x_error_std": True}
    __metadata_request__predict: ClassVar = {"x_error_std": True}

    score = score

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Predict y, taking X as ``predict_from`` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. An empty cell gets its expected value, given the rest of its row.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, of shape (n_features,) or (n_samples, n_features).
            It overrides ``predict_from``; 0 means that X holds true values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return map_new_rows(self, self._fitted().mean, (), X, given(x_error_std=x_error_std))

    def _read_options(self) -> Options:
        """Return the parameters that both estimators have, checked."""
        read_predict_from(self.predict_from)
        return Options(
            fit_intercept=check_flag(self.fit_intercept, "fit_intercept"),
            positive=check_flag(self.positive, "positive"),
            relaxed=check_flag(self.relaxed, "relaxed"),
            max_iter=check_integer(self.max_iter, "max_iter", 1),
            tol=read_nonnegative(self.tol, "tol").item(),
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class ElasticNetEIVRegressor(BasePenalised):
    r"""Ridge, lasso or elastic net for predictors that are noisy or missing.

    Each row is replaced by its expected true value, and scikit-learn's objective
    :math:`\|y - Xb\|^2 / 2n + \alpha \rho \|b\|_1 + \alpha (1 - \rho) \|b\|^2 / 2` is minimised
    on those rows. There may be more columns than rows. As in scikit-learn, the penalty depends on
    the columns' units.

    Parameters
    ----------
    alpha : float, default=1.0
        The penalty. That of `~sklearn.linear_model.Ridge` is n times this one.
    l1_ratio : float, default=0.5
        The lasso's share of it, :math:`\rho`: 1 is the lasso, and 0 is ridge.
    x_error_variance : float, array-like, dict or None, default=None
        The additive error variance: a number for every column, shape (n_features,), a covariance,
        or a dict or Series by name or position. Columns left out, and zeros, are exact.
    reliability : float, array-like, dict or None, default=None
        In place of `x_error_variance`, var(true) / var(observed) in (0, 1]. It stays right after a
        scaler.
    noise_variance : float, array-like, dict or None, default=None
        The variance of a multiplicative factor of mean one, shaped as `x_error_variance`.
    <fit_intercept>
    positive : bool, default=False
        Whether to keep the coefficients from being negative.
    relaxed : bool, default=False
        Refit the columns that the lasso keeps with no penalty, unless they pass a third of the
        rows. Cross-validation then keeps far fewer false columns, but often predicts worse.
    max_iter : int, default=1000
        The most rounds of coordinate descent.
    tol : float, default=1e-4
        Its tolerance, as in scikit-learn.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows. A search over
        the penalty needs "observed".

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (n_features,), float
        The coefficients of the true columns. They have no standard errors.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        The uncorrected fit with the same penalty, and with empty cells at their columns' means.
    <term_names_>
    x_error_variance_ : ndarray of shape (n_features,)
        The stated errors, as additive variances.
    n_iter_, dual_gap_ : int, float
        The rounds of coordinate descent, and the gap at which they stopped.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> from sklearn_eiv import ElasticNetEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2, 0, 0], x_error_variance=0.5, random_state=0)
    >>> model = ElasticNetEIVRegressor(0.03, l1_ratio=1, x_error_variance=0.5).fit(X, y)
    >>> abs(model.naive_coef_).round(1), abs(model.coef_).round(1)
    (array([1.3, 0. , 0. ]), array([2., 0., 0.]))
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        noise_variance: ErrorSize = None,
        fit_intercept: bool = True,
        positive: bool = False,
        relaxed: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-4,
        predict_from: str = "true",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.noise_variance = noise_variance
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.relaxed = relaxed
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. Cells that are missing completely at random may be NaN.
        y : array-like of shape (n_samples,)
            The target.
        <sample_weight>
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact. Their mean square is used.

        Returns
        -------
        self
            The fitted estimator.
        """
        alpha = read_nonnegative(self.alpha, "alpha").item()
        l1_ratio = read_nonnegative(self.l1_ratio, "l1_ratio", 1).item()
        options = self._read_options()
        data = read_data(X, y, sample_weight, given(x_error_std=x_error_std), any_width=True)
        rows, _ = read_rows(data, stated_parameters(self))
        notes = check_rows(rows)

        calibrator, problem = calibrate(rows, options)
        notes += check_stated_errors(self, rows, calibrator)
        fit = solve_penalised(rows, calibrator, problem, alpha, l1_ratio)

        return self._store(penalised_record(rows, calibrator, fit, notes))


class ElasticNetEIVRegressorCV(BasePenalised):
    """`ElasticNetEIVRegressor`, with the penalty chosen by cross-validation.

    Held-out rows are calibrated as their training rows were. The error on raw noisy rows would
    choose a penalty that undoes the correction.

    Parameters
    ----------
    l1_ratio : float or list of float, default=0.5
        The lasso's share of the penalty, or several to choose from: 1 is the lasso, and 0 is ridge.
    alphas : int or array-like, default=100
        The penalties to try, or how many.
    eps : float, default=1e-3
        How far down an automatic grid of penalties goes, as a share of its top.
    cv : int, cross-validation generator, iterable or None, default=None
        The folds. None is five, unshuffled.
    n_jobs : int or None, default=None
        The number of joblib workers over the folds.
    x_error_variance : float, array-like, dict or None, default=None
        The additive error variance: a number for every column, shape (n_features,), a covariance,
        or a dict or Series by name or position. Columns left out, and zeros, are exact.
    reliability : float, array-like, dict or None, default=None
        In place of `x_error_variance`, var(true) / var(observed) in (0, 1]. It stays right after a
        scaler.
    noise_variance : float, array-like, dict or None, default=None
        The variance of a multiplicative factor of mean one, shaped as `x_error_variance`.
    <fit_intercept>
    positive : bool, default=False
        Whether to keep the coefficients from being negative.
    relaxed : bool, default=False
        Refit the columns that the lasso keeps with no penalty, unless they pass a third of the
        rows. Cross-validation then keeps far fewer false columns, but often predicts worse.
    max_iter : int, default=1000
        The most rounds of coordinate descent.
    tol : float, default=1e-4
        Its tolerance, as in scikit-learn.
    <predict_from>

    Attributes
    ----------
    alpha_, l1_ratio_ : float
        The penalty that was chosen.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        Those that were tried, falling.
    mse_path_ : ndarray of shape (n_alphas, n_folds) or (n_l1_ratios, n_alphas, n_folds)
        The mean squared error on the calibrated held-out rows.
    coef_, intercept_ : ndarray of shape (n_features,), float
        The coefficients of the true columns. They have no standard errors.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        The uncorrected fit with the same penalty, and with empty cells at their columns' means.
    <term_names_>
    x_error_variance_ : ndarray of shape (n_features,)
        The stated errors, as additive variances.
    n_iter_, dual_gap_ : int, float
        The rounds of coordinate descent, and the gap at which they stopped.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    Examples
    --------
    >>> from sklearn_eiv import ElasticNetEIVRegressorCV
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(20_000, coef=[2, 0, 0], x_error_variance=0.5, random_state=0)
    >>> model = ElasticNetEIVRegressorCV(l1_ratio=1, x_error_variance=0.5).fit(X, y)
    >>> abs(model.coef_).round(1), model.mse_path_.shape
    (array([2., 0., 0.]), (100, 5))
    """

    __metadata_request__fit: ClassVar = {"x_error_std": True, "groups": True}

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        cv: object = None,
        n_jobs: int | None = None,
        x_error_variance: ErrorSize = None,
        reliability: ErrorSize = None,
        noise_variance: ErrorSize = None,
        fit_intercept: bool = True,
        positive: bool = False,
        relaxed: bool = False,
        max_iter: int = 1000,
        tol: float = 1e-4,
        predict_from: str = "true",
    ) -> None:
        self.l1_ratio = l1_ratio
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.n_jobs = n_jobs
        self.x_error_variance = x_error_variance
        self.reliability = reliability
        self.noise_variance = noise_variance
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.relaxed = relaxed
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        x_error_std: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty, and fit all rows with it.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. Cells that are missing completely at random may be NaN.
        y : array-like of shape (n_samples,)
            The target.
        <sample_weight>
        x_error_std : array-like of shape (n_samples, n_features), default=None
            Each cell's error standard deviation; 0 means exact. Their mean square is used.
        groups : array-like of shape (n_samples,), default=None
            Labels for a `cv` that needs them, such as ``GroupKFold``.

        Returns
        -------
        self
            The fitted estimator.
        """
        options = self._read_options()
        l1_ratios = read_nonnegative(self.l1_ratio, "l1_ratio", 1, several=True).tolist()
        eps = check_between(self.eps, "eps", 0, 1)
        data = read_data(X, y, sample_weight, given(x_error_std=x_error_std), any_width=True)
        rows, has_weight = read_rows(data, stated_parameters(self))
        notes = check_rows(rows)

        calibrator, problem = calibrate(rows, options)
        notes += check_stated_errors(self, rows, calibrator)
        alphas = make_alphas(self.alphas, problem, l1_ratios, eps)
        folds = make_folds(self.cv, rows, has_weight, native(groups))
        best = select_penalty(rows, folds, l1_ratios, alphas, options, self.n_jobs)
        fit = solve_penalised(rows, calibrator, problem, best.alpha, best.l1_ratio)

        return self._store(with_selection(penalised_record(rows, calibrator, fit, notes), best))
