"""A line for two methods of measurement that needs no law of errors, and resists outliers."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.docstrings import with_sections
from ..._base.regressor import FormulaRegressor
from ..._blocks.rows import Partition
from ..._families.method_comparison import SHARED_ATTRIBUTES, Pairs, check_related, read_pairs
from ..._utils.linalg import Array
from ..._utils.memory import check_memory
from ..._utils.params import MAX_REFITS, check_between, check_integer
from ..._utils.random import Seed, make_generator
from .checks import check_intervals, check_scales
from .record import PassingBablokRecord, rank_record
from .solver import bootstrap_lines, solve_ranks

MAX_ROWS = 50_000_000
_FLOATS_PER_ROW = 20  # at the peak, as measured


@with_sections(SHARED_ATTRIBUTES)
class PassingBablokRegressor(FormulaRegressor[PassingBablokRecord]):
    """Passing and Bablok's line: the slope is a shifted median of all pairwise slopes.

    It compares two methods that measure on about the same scale, with errors of like size. It takes
    O(n log n) time, and ties in decimal readings are treated exactly.

    Parameters
    ----------
    confidence_levels : sequence of float, default=(0.9, 0.95, 0.99)
        Those at which `conf_int` and `summary` can give the classical intervals. They need the
        rows, so `fit` finds them.
    <predict_from>
    cov_type : {"ranks", "bootstrap"} or None, default="ranks"
        "ranks" gives the classical intervals, as laboratory software does, and no covariance. The
        bootstrap gives a covariance, and percentile intervals and bands at any level, which cover
        the intercept better. None skips inference.
    n_resamples : int, default=999
        The bootstrap's refits.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the bootstrap. The line does not depend on it.

    Attributes
    ----------
    coef_ : ndarray of shape (1,)
        The slope.
    intercept_ : float
        The intercept.
    coef_stderr_, intercept_stderr_ : ndarray of shape (1,), float
        Standard errors, from the bootstrap alone.
    <covariance_>
    linearity_pvalue_ : float
        Of the cusum test. A small value suggests a bend. Its level is rough: see the manual.

    Examples
    --------
    >>> from sklearn_eiv import PassingBablokRegressor
    >>> X = [[0.8], [1.0], [1.3], [1.9], [2.4], [3.1], [3.8], [4.6], [5.5], [7.0]]
    >>> y = [0.9, 1.0, 1.5, 2.0, 2.7, 3.3, 9.9, 5.0, 6.1, 7.6]  # one outlier
    >>> model = PassingBablokRegressor().fit(X, y)
    >>> model.coef_.round(2), model.conf_int()[1].round(2)
    (array([1.1]), array([1.07, 1.21]))
    """

    _record_type = PassingBablokRecord

    def __init__(
        self,
        *,
        confidence_levels: Sequence[float] = (0.9, 0.95, 0.99),
        predict_from: str = "true",
        cov_type: str | None = "ranks",
        n_resamples: int = 999,
        random_state: Seed = None,
    ) -> None:
        self.confidence_levels = confidence_levels
        self.predict_from = predict_from
        self.cov_type = cov_type
        self.n_resamples = n_resamples
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the line.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            One measurement, as a rule by the established method.
        y : array-like of shape (n_samples,)
            The other measurement.
        sample_weight : array-like of shape (n_samples,), default=None
            Whole numbers: weight 3 equals three copies of the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        # Read.
        given = np.ravel(np.array(self.confidence_levels, dtype=object))
        levels = np.array([check_between(level, "confidence_levels", 0, 1) for level in given])
        if not len(levels):
            raise ValueError("confidence_levels is empty. To skip intervals, set cov_type=None.")
        n_resamples = check_integer(self.n_resamples, "n_resamples", 20, MAX_REFITS)
        pairs = read_pairs(self, X, y, sample_weight, ("ranks", "bootstrap"))
        cov_type = pairs.settings.cov_type
        rng = make_generator(self.random_state) if cov_type == "bootstrap" else None
        if cov_type != "ranks":
            # The bootstrap suffers as much from ties, which one classical interval shows.
            levels = np.array([0.95] if cov_type else [])
        x, y = _repeated_rows(pairs)

        # Solve.
        fit = solve_ranks(x, y, levels)
        resamples = None
        if rng is not None and np.isfinite(fit.slope):
            resamples = bootstrap_lines(x, y, fit, n_resamples, rng)
        is_exact_line = not pairs.design.residual_root.any()
        # Kendall's test cannot reject with four rows, even if they lie exactly on a line.
        notes = [] if is_exact_line and len(x) <= 4 else check_related(fit.pvalue)
        notes = notes or check_scales(fit)
        notes += check_intervals(fit, levels, x, is_exact_line, uses_ranks=cov_type == "ranks")

        # Store.
        kept_levels = levels if cov_type == "ranks" else levels[:0]
        return self._store(rank_record(pairs, x, y, fit, kept_levels, resamples, notes))


def _repeated_rows(pairs: Pairs) -> tuple[Array, Array]:
    """Return x and y, with each row as often as its weight says."""
    rows = pairs.data.rows
    assert isinstance(rows, Partition)
    if pairs.design.n > MAX_ROWS:
        raise ValueError(
            f"There are {pairs.design.n:,.0f} rows, counting weights, and the limit is "
            f"{MAX_ROWS:,}."
        )
    what = f"Ranking the slopes of {pairs.design.n:,.0f} rows, counting weights,"
    check_memory(_FLOATS_PER_ROW * pairs.design.n, what, "Fit a sample of the rows.")
    block = rows.take(slice(0, len(rows)))
    if block.weight is None:
        return block.X[:, 0], block.y[:, 0]
    if (block.weight % 1).any():
        raise ValueError("sample_weight counts copies of rows, so here it must be whole numbers.")
    counts = block.weight.astype(np.int64)
    return np.repeat(block.X[:, 0], counts), np.repeat(block.y[:, 0], counts)
