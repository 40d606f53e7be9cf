"""The slope of a line with no knowledge of the errors."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base.regressor import FormulaRegressor
from ..._blocks.design import make_design, unidentified
from ..._diagnostics.preprocessing import check_meta_estimators
from ..._families.linear.fit import read_settings
from ..._input.errors.constant import read_numbers
from ..._input.fit_data import read_data, scan
from ..._utils.params import check_between, check_choice
from ..._utils.random import Seed, make_generator
from .record import SlopeRecord, slope_record
from .search import Options, SlopeFit
from .solver import solve_slope
from .units import standardise


class CharacteristicFunctionSlope(FormulaRegressor[SlopeRecord]):
    r"""The slope on a noisy predictor, from the shape of its distribution alone.

    The model is :math:`y = a + b u + v` with :math:`x = u + w` observed, where u, v and w are
    independent and nothing is known of their laws, except that u is not normal. The slope
    minimises Spiegelman's contrast of the sample characteristic function, which is zero at the
    true slope only.

    Parameters
    ----------
    feature : int or str, default=0
        The noisy column. The others are exact linear covariates.
    method : {"characteristic", "moment_generating"}, default="characteristic"
        The transform. The second exists only for light tails, and is the weaker.
    weighting : {"auto", "uniform", "optimal"}, default="auto"
        "uniform" is the paper's integral over a square. "optimal" weights the contrast at a few
        points by the inverse of its covariance. "auto" takes the second for tails lighter than
        normal, unless `region` is a number, and the first otherwise.
    region : "auto" or float, default="auto"
        The half-width of the square, for standardised x and y. "auto" minimises the paper's
        bound on the variance.
    min_modulus : float, default=0.05
        The square is kept where the contrast's denominators are at least this large.
    slope_bounds : (float, float) or None, default=None
        Known limits of the slope, in the data's units. None takes the forward and reverse
        regressions, which also replace an end that is infinite or at or beyond zero. Limits more
        than three times beyond the regressions are cut to that.
    pilot_fraction : float or None, default=None
        Choose the square and the weighting on this share of the rows, drawn at random, and estimate
        on the rest. None uses all rows for both.
    <predict_from>
    cov_type : "jackknife" or None, default="jackknife"
        A jackknife over 20 groups of rows, which are the same in every run. None skips inference.
    random_state : int, Generator, RandomState or None, default=None
        Seeds the pilot sample. Nothing else is random.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients.
    intercept_ : float
        The intercept.
    naive_coef_, naive_intercept_ : ndarray of shape (n_features,), float
        Least squares.
    <term_names_>
    coef_stderr_, intercept_stderr_ : ndarray of shape (n_features,), float
        Standard errors. They are NaN where `conf_int` falls back on the bounds.
    <covariance_>
    slope_bounds_ : (float, float)
        The range that was searched.
    x_error_variance_, reliability_, residual_variance_ : float
        What the slope implies for the noisy column, and for y about the true line.
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The implied mean and covariance of true X.
    identification_pvalue_ : float
        Tests that true x is normal. Above 0.01 the slope counts as not identified.
    lack_of_fit_pvalue_ : float
        Tests that the contrast reaches zero. Below 0.001 the fit warns.
    contrast_slopes_, contrast_ : ndarray of shape (n_points,)
        The contrast over the bounds; empty if no search was made.
    weighting_ : str
        The weighting used.
    region_ : float
        The half-width used.
    variance_bound_ : float
        The bound of Theorem 2' on the variance of the uniformly weighted slope. It is very loose.
    <warnings_>
    <n_features_in_>
    <feature_names_in_>

    References
    ----------
    Spiegelman, C. (1979). On estimating the slope of a straight line when both variables are
    subject to error. *Annals of Statistics* 7, 201-206.

    Examples
    --------
    >>> from sklearn_eiv import CharacteristicFunctionSlope
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(50_000, coef=[2.0], latent="exponential", random_state=0)
    >>> model = CharacteristicFunctionSlope().fit(X, y)
    >>> model.naive_coef_.round(1), model.coef_.round(1), round(model.x_error_variance_, 1)
    (array([1.3]), array([2.]), 0.5)
    """

    _record_type = SlopeRecord

    def __init__(
        self,
        *,
        feature: int | str = 0,
        method: str = "characteristic",
        weighting: str = "auto",
        region: float | str = "auto",
        min_modulus: float = 0.05,
        slope_bounds: tuple[float, float] | None = None,
        pilot_fraction: float | None = None,
        predict_from: str = "true",
        cov_type: str | None = "jackknife",
        random_state: Seed = None,
    ) -> None:
        self.feature = feature
        self.method = method
        self.weighting = weighting
        self.region = region
        self.min_modulus = min_modulus
        self.slope_bounds = slope_bounds
        self.pilot_fraction = pilot_fraction
        self.predict_from = predict_from
        self.cov_type = cov_type
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictor, and any exact covariates.
        y : array-like of shape (n_samples,)
            The target.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts: weight 3 equals three copies of the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        settings = read_settings(self.cov_type, self.predict_from, cov_types=("jackknife",))
        options = self._options()
        data = read_data(X, y, sample_weight)
        feature = data.columns.position(self.feature, "feature")
        noisy = np.arange(data.columns.count) == feature
        design = make_design(scan(data).moments, data.columns.labels, noisy)

        note = unidentified(design)
        if note is None:
            units = standardise(design, options.bounds)
            fit = solve_slope(data.rows, units, options)
        else:
            units = None
            fit = SlopeFit(0.0, (-np.inf, np.inf), notes=[note])
        fit.notes.extend(check_meta_estimators(self, data.columns, ()))

        return self._store(slope_record(data, design, settings, units, fit))

    def _options(self) -> Options:
        """Return the checked parameters."""
        check_choice(self.method, "method", ("characteristic", "moment_generating"))
        check_choice(self.weighting, "weighting", ("auto", "uniform", "optimal"))
        automatic = isinstance(self.region, str) and self.region == "auto"
        bounds = None
        fraction = None
        seed = 0
        if self.slope_bounds is not None:
            ends = read_numbers(self.slope_bounds, "slope_bounds")
            if ends.shape != (2,) or not ends[0] < ends[1]:
                raise ValueError(f"slope_bounds must be (low, high); got {self.slope_bounds!r}.")
            bounds = float(ends[0]), float(ends[1])
        if self.pilot_fraction is not None:
            fraction = check_between(self.pilot_fraction, "pilot_fraction", 0, 1)
            seed = int(make_generator(self.random_state).integers(2**63))
        return Options(
            self.method,
            self.weighting,
            None if automatic else check_between(self.region, "region, if not 'auto',", 0),
            check_between(self.min_modulus, "min_modulus", 0, 1),
            bounds,
            fraction,
            seed,
            self.cov_type is not None,
        )
