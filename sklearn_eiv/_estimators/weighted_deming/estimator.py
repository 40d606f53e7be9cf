"""Deming's line for errors that grow in proportion to the level."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from ..._base.pipelines import with_sections
from ..._base.regressor import FormulaRegressor
from ..._families.method_comparison import SHARED_ATTRIBUTES, read_pairs
from ..._input.errors.constant import ErrorSize
from ..._input.errors.relative import check_positive
from ..._input.errors.spec import read_constant_part
from ..._utils.params import check_between, check_integer
from .record import WeightedDemingRecord, fit_record


@with_sections(SHARED_ATTRIBUTES)
class WeightedDemingRegressor(FormulaRegressor[WeightedDemingRecord]):
    """Linnet's line for two methods whose errors are each a fixed share of the level.

    Each row is weighted by the inverse square of its level, which is the precision-weighted mean of
    its estimated true x and y. The two methods should be in the same units. For errors of constant
    size use `OrthogonalEIVRegressor`.

    Parameters
    ----------
    x_error_variance, y_error_variance : float, default=1.0
        The methods' error variances at any one level. Only the ratio counts, so if the slope is
        near 1, their squared coefficients of variation will do.
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    max_iter : int, default=100
        The most reweightings.
    tol : float, default=1e-10
        The change of the fitted values, over the spread of y, at which they stop.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
    cov_type : {"jackknife", "hc3"} or None, default="jackknife"
        The jackknife with n - 2 degrees of freedom, as in laboratory software; or with
        Satterthwaite's, which allow for the few low rows that carry the intercept. None skips
        inference.

    Attributes
    ----------
    coef_ : ndarray of shape (1,)
        The slope.
    intercept_ : float
        The intercept.
    coef_stderr_, intercept_stderr_ : ndarray of shape (1,), float
        Standard errors.
    covariance_ : ndarray of shape (k, k)
        The covariance of the parameters, the intercept first.
    x_relative_error_, y_relative_error_ : float
        The errors' estimated standard deviations, as fractions of each method's own readings.
    n_iter_ : int
        The reweightings.

    Examples
    --------
    >>> from sklearn_eiv import WeightedDemingRegressor
    >>> X, y = [[1.1], [2.0], [4.2], [7.7], [16.5], [31.0]], [1.2, 2.3, 4.4, 8.9, 17.2, 35.5]
    >>> model = WeightedDemingRegressor().fit(X, y)
    >>> model.coef_.round(2), model.conf_int()[1].round(2)
    (array([1.1]), array([1.  , 1.21]))
    """

    _record_type = WeightedDemingRecord

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = 1.0,
        y_error_variance: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-10,
        predict_from: str = "true",
        cov_type: str | None = "jackknife",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.predict_from = predict_from
        self.cov_type = cov_type

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.target_tags.positive_only = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the line.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            One measurement. Both must be above zero.
        y : array-like of shape (n_samples,)
            The other measurement.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts: weight 3 equals three copies of the row. Never precisions.

        Returns
        -------
        self
            The fitted estimator.
        """
        limits = check_integer(self.max_iter, "max_iter", 1), check_between(self.tol, "tol", 0)
        pairs = read_pairs(self, X, y, sample_weight, ("jackknife", "hc3"), self.fit_intercept)
        variances = self.x_error_variance, self.y_error_variance
        of_x, of_y = read_constant_part(pairs.data.columns, [], *variances).diagonal()
        if not of_y:
            raise ValueError("y_error_variance must be above 0. If y is exact, swap x and y.")
        instead = "use PassingBablokRegressor or OrthogonalEIVRegressor"
        check_positive(pairs.data, np.ones(2, bool), instead)
        return self._store(fit_record(pairs, of_x / of_y, *limits))
