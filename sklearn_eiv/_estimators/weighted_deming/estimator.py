"""Deming's line for errors that grow in proportion to the level."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from ..._base.docstrings import with_sections
from ..._base.regressor import FormulaRegressor
from ..._blocks.rows import Block, Partition
from ..._families.method_comparison import SHARED_ATTRIBUTES, Pairs, check_related, read_pairs
from ..._input.errors.constant import ErrorSize
from ..._input.errors.relative import check_positive
from ..._input.errors.spec import read_constant_part
from ..._utils.optimize import not_converged
from ..._utils.params import check_between, check_integer
from .checks import check_errors
from .record import WeightedDemingRecord, deming_record
from .solver import Problem, solve_deming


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
    <fit_intercept>
    max_iter : int, default=100
        The most reweightings.
    tol : float, default=1e-10
        The change of the fitted values, over the spread of y, at which they stop.
    <predict_from>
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
    <covariance_>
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
        <sample_weight>

        Returns
        -------
        self
            The fitted estimator.
        """
        # Read.
        max_iter = check_integer(self.max_iter, "max_iter", 1)
        tol = check_between(self.tol, "tol", 0)
        pairs = read_pairs(self, X, y, sample_weight, ("jackknife", "hc3"), self.fit_intercept)
        x_variance, y_variance = read_constant_part(
            pairs.data.columns, [], self.x_error_variance, self.y_error_variance
        ).diagonal()
        if not y_variance:
            raise ValueError("y_error_variance must be above 0. If y is exact, swap x and y.")
        instead = "use PassingBablokRegressor or OrthogonalEIVRegressor"
        check_positive(pairs.data, np.ones(2, bool), instead)
        design = pairs.design
        block = _counted_rows(pairs)
        centred_x, centred_y = (values[:, 0] for values in design.centred(block))
        ratio = x_variance / y_variance
        problem = Problem(
            centred_x, centred_y, block.counts, pairs.centre, ratio, design.fit_intercept
        )

        # Solve.
        fit = solve_deming(problem, design.dof, max_iter, tol)
        notes = check_related(pairs.pvalue)
        if not notes and design.residual_root.any():
            notes = check_errors(problem, fit)
        if not fit.converged:
            notes.insert(0, not_converged(fit.n_iter, max_iter))

        # Store.
        return self._store(deming_record(pairs, block, problem, fit, notes))


def _counted_rows(pairs: Pairs) -> Block:
    """Return all the rows that have a weight. This estimator takes them only in memory."""
    rows = pairs.data.rows
    assert isinstance(rows, Partition)
    block = rows.counted(slice(0, len(rows)))
    assert block is not None
    return block
