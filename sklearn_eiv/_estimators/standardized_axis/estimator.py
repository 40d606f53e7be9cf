"""The line whose slope is the ratio of two spreads."""

from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.docstrings import with_sections
from ..._base.regressor import FormulaRegressor
from ..._families.method_comparison import (
    SHARED_ATTRIBUTES,
    Line,
    Pairs,
    check_related,
    line_record,
    read_pairs,
)
from ...results import TestResult, read_coefficients
from .record import AxisRecord
from .solver import Axis, jackknife, model_covariance, solve_axis


@with_sections(SHARED_ATTRIBUTES)
class StandardizedMajorAxisRegressor(FormulaRegressor[AxisRecord]):
    """The standardised (reduced) major axis: the slope is ``sign(r) sd(y) / sd(x)``.

    It is the line of allometry, for two measurements of which neither predicts the other. It does
    not depend on their units. It is the relation between true values only if both have the same
    reliability.

    Parameters
    ----------
    fit_intercept : bool, default=True
        If False the line goes through the origin, and the spreads are taken about it.
    <predict_from>
    cov_type : {"model", "jackknife"} or None, default="model"
        "model" gives the slope Pitman's interval, which is exact for normal residuals of constant
        variance. The jackknife allows for any scatter. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (1,)
        The slope.
    intercept_ : float
        The intercept.
    coef_stderr_, intercept_stderr_ : ndarray of shape (1,), float
        Standard errors.
    <covariance_>
    correlation_ : float
        Of x and y; about the origin if there is no intercept.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_eiv import StandardizedMajorAxisRegressor
    >>> X, y = np.c_[1:11], [3, 1, 6, 4, 9, 3, 8, 5, 11, 8]
    >>> model = StandardizedMajorAxisRegressor().fit(X, y)
    >>> model.coef_.round(4), model.conf_int()[1].round(4)
    (array([1.0421]), array([0.5891, 1.8435]))
    """

    _record_type = AxisRecord

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        predict_from: str = "true",
        cov_type: str | None = "model",
    ) -> None:
        self.fit_intercept = fit_intercept
        self.predict_from = predict_from
        self.cov_type = cov_type

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the line.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            One measurement. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,)
            The other measurement.
        <sample_weight>

        Returns
        -------
        self
            The fitted estimator.
        """
        pairs = read_pairs(
            self, X, y, sample_weight, ("model", "jackknife"), self.fit_intercept, allow_lazy=True
        )
        axis = solve_axis(pairs.design, pairs.correlation)
        return self._store(_record(pairs, axis))

    def exact_test(self, coef: ArrayLike) -> TestResult:
        """Test a value of the slope, such as 1 for isometry, by Pitman's test.

        Parameters
        ----------
        coef : float or array-like of shape (1,)
            The hypothesised slope. It must have the sign of the fitted one, which is taken as
            known.

        Returns
        -------
        TestResult
            An F test of no correlation between the residuals and the scores along that axis.
        """
        return self._fitted().pitman_test(float(read_coefficients(coef, (1,))[0]))


def _record(pairs: Pairs, axis: Axis) -> AxisRecord:
    """Return the record of the axis, with the covariance that was asked for."""
    design = pairs.design
    x_centre, y_centre = pairs.centre
    uses_model = pairs.settings.cov_type == "model"
    if uses_model:
        covariance = partial(model_covariance, design, axis)
    else:
        covariance = partial(jackknife, pairs.data.rows, design, axis)
    line = Line(
        intercept=y_centre - axis.slope * x_centre,
        slope=axis.slope,
        covariance=covariance,
        error_variances=axis.error_share * np.array([axis.x_std, axis.y_std]) ** 2,
        error_model="Error variances in proportion to the variances of x and y",
        notes=check_related(pairs.pvalue),
        statistics={"Correlation": pairs.correlation},
    )
    return AxisRecord(
        **vars(line_record(pairs, line)),
        correlation_=pairs.correlation,
        correlation_pvalue=pairs.pvalue,
        relative_stderr=float(np.sqrt(axis.unexplained / design.dof)),
        pitman=uses_model,
    )
