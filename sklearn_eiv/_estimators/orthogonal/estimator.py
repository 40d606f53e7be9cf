"""Regression when the errors' variances are known up to a common factor.

``fit`` reads the rows and the options, and calls `_solve`, at the end of this file. Equation
numbers are those of Gleser (1978).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Tags

from ..._base.coefficients_from_design import CovarianceSource
from ..._base.regressor import FormulaRegressor
from ..._blocks.design import Design, make_design, not_a_count, unidentified
from ..._diagnostics.preprocessing import check_preprocessing, explained_by
from ..._families.linear import streaming
from ..._families.linear.chunks import Chunks
from ..._families.linear.first_pass import FirstPass, Terms, take_moments
from ..._families.linear.fit import LinearFit, Settings, linear_record, read_settings
from ..._input.errors.constant import ErrorSize
from ..._input.fit_data import Data, read_data
from ..._utils.linalg import Array
from ..._utils.params import MAX_TERMS, check_flag, check_level, check_width
from ..._utils.random import Seed
from ...results import ConfidenceRegion, TestResult, read_coefficients, wald_result
from .confidence_sets import exact_statistic, region_precision, simulated_cutoff, slope_set
from .covariance import model_covariance, robust_covariance
from .error_shape import describe_shape, noisy_in_stated_units, read_error_shape
from .jackknife import jackknife_covariance
from .record import OrthogonalRecord
from .solver import OrthogonalFit, removed_covariance, solve_orthogonal

_COV_TYPES = "auto", "hc3", "robust", "model", "jackknife"


@dataclass(frozen=True)
class OrthogonalOptions:
    """The estimator's parameters, checked against the columns of X and y."""

    settings: Settings
    terms: Terms
    error_shape: Array  # the error covariance of (x..., y...), up to a common factor
    auto_covariance: bool  # whether cov_type is "auto"


class OrthogonalEIVRegressor(FormulaRegressor[OrthogonalRecord]):
    r"""Regression when the error variances of X and y are known up to a common factor.

    True values satisfy :math:`y = a + Bx` exactly, and both are observed with errors of
    covariance :math:`\sigma^2 \Sigma_0`. The fit minimises the rows' squared distances to the
    relation in the metric of :math:`\Sigma_0`. Total least squares, Deming regression and the
    major axis are special cases.

    Parameters
    ----------
    x_error_variance : float, array-like or dict, default=1.0
        Relative error variances in X's squared units: a number for every column, shape
        (n_features,), a covariance of shape (n_features, n_features), or a dict or Series by name
        or position. Columns left out, and zeros, are exact.
    y_error_variance : float, array-like or dict, default=1.0
        The same for the targets. It must include any scatter about the relation.
    xy_error_covariance : float, array-like or dict, default=0.0
        Covariances between the errors of X and y, of shape (n_features,) or
        (n_features, n_targets). One number applies to every noisy column.
    <fit_intercept>
    <weight_type>
    <predict_from>
    cov_type : {"auto", "hc3", "robust", "model", "jackknife"} or None, default="auto"
        The sandwich that allows for leverage, the plain one, Gleser's normal-theory covariance, or
        the leave-one-out jackknife. "auto" is "hc3", or "model" after `partial_fit`, which keeps
        no rows. None skips inference.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients of the true predictors.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept, or 0.
    naive_coef_, naive_intercept_ : ndarray, float or ndarray
        Least squares.
    <term_names_>
    coef_stderr_, intercept_stderr_ : ndarray, float or ndarray
        Standard errors.
    covariance_ : ndarray of shape (n_targets * k, n_targets * k)
        The covariance of the parameters, target by target, each intercept first.
    error_scale_ : float
        The common factor :math:`\sigma^2` (2.8), with divisor n.
    x_error_variance_, y_error_variance_ : ndarray of shape (n_features,), float or ndarray
        The absolute error variances.
    error_covariance_ : ndarray of shape (n_features + n_targets, n_features + n_targets)
        The absolute error covariance of (x..., y...).
    latent_mean_, latent_covariance_ : ndarray of shape (n_features,), (n_features, n_features)
        The estimated mean and covariance (2.13) of true X.
    <warnings_>
    n_samples_seen_, n_features_in_ : int
        The numbers of rows and columns seen.
    <feature_names_in_>

    References
    ----------
    Gleser, L. J. (1978). Calculation and simulation in errors-in-variables regression problems.
    Purdue University Mimeograph Series 78-5.

    Gallo, P. P. (1981). Consistency of regression estimates when some variables are subject to
    error. University of North Carolina Mimeo Series 1328.

    Examples
    --------
    >>> from sklearn_eiv import OrthogonalEIVRegressor
    >>> from sklearn_eiv.datasets import make_additive
    >>> X, y = make_additive(
    ...     20_000, coef=[2.0], x_error_variance=0.5, residual_variance=1.0, random_state=0
    ... )
    >>> model = OrthogonalEIVRegressor(x_error_variance=1, y_error_variance=2).fit(X, y)
    >>> model.coef_.round(1), model.x_error_variance_.round(1)
    (array([2.]), array([0.5]))
    """

    _record_type = OrthogonalRecord
    __metadata_request__fit: ClassVar = {"clusters": True}

    def __init__(
        self,
        *,
        x_error_variance: ErrorSize = 1.0,
        y_error_variance: ErrorSize = 1.0,
        xy_error_covariance: ErrorSize = 0.0,
        fit_intercept: bool = True,
        weight_type: str = "frequency",
        predict_from: str = "true",
        cov_type: str | None = "auto",
    ) -> None:
        self.x_error_variance = x_error_variance
        self.y_error_variance = y_error_variance
        self.xy_error_covariance = xy_error_covariance
        self.fit_intercept = fit_intercept
        self.weight_type = weight_type
        self.predict_from = predict_from
        self.cov_type = cov_type

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The noisy predictors. It may be a Dask array or DataFrame.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets, which are fitted jointly.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts or survey weights, as `weight_type` says.
        <clusters>

        Returns
        -------
        self
            The fitted estimator.
        """
        data = read_data(X, y, sample_weight, clusters=clusters, multi_output=True, allow_lazy=True)
        options = self._read_options(data)
        first_pass = take_moments(data, options.terms)

        noisy = noisy_in_stated_units(options.error_shape, data.columns.count)
        doubts = check_preprocessing(self, first_pass.scan, data.columns, noisy, data.per_row_names)
        with explained_by(doubts):
            record = _solve(options, first_pass)

        record.notes.extend(doubts)
        return self._store(record)

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add rows to those seen so far. Only Gleser's covariance needs no second pass.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            More rows of the noisy predictors.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        self
            The estimator.
        """
        chunk = streaming.read_chunk(self, X, y, sample_weight)
        options = self._read_options(chunk)
        first_pass = streaming.add_chunk(self, chunk, options.terms)
        noisy = noisy_in_stated_units(options.error_shape, chunk.columns.count)
        return streaming.store_or_hold(self, first_pass, noisy, partial(_solve, options))

    def compute_covariance(self, chunks: Chunks) -> Self:
        """Pass over the rows given to ``partial_fit`` again, for the standard errors.

        Parameters
        ----------
        <chunks>

        Returns
        -------
        self
            The estimator, now as if ``fit`` had seen all the rows.
        """
        running = self._fitted().running
        data = streaming.read_chunks_again(self, chunks, running)
        options = self._read_options(data)
        first_pass = streaming.reuse_moments(data, options.terms, running)
        return self._store(_solve(options, first_pass))

    def _read_options(self, data: Data) -> OrthogonalOptions:
        """Return the checked parameters."""
        settings = read_settings(
            self.cov_type,
            self.predict_from,
            self.fit_intercept,
            self.weight_type,
            cov_types=_COV_TYPES,
            clustered=data.clustered,
        )
        n_params = data.targets.count * (data.columns.count + 1)
        check_width(n_params, "parameters over all targets", MAX_TERMS + 1)
        shape = read_error_shape(
            self.x_error_variance, self.y_error_variance, self.xy_error_covariance, data
        )
        terms = Terms(data.columns.labels)
        return OrthogonalOptions(settings, terms, shape, auto_covariance=self.cov_type == "auto")

    def estimate_latent(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Estimate each row's true X: its nearest point on the fitted relation (2.9).

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Observed predictors.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Observed targets.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The true predictors. ``predict`` of them, taken as true, gives the true targets.
        """
        record, rows = self._read_rows(X, y)
        return record.nearest_points(rows)

    def _refit(self, method: str, one_target: bool) -> tuple[Design, OrthogonalFit]:
        """Return the design and solution of the stored moments, for a normal-theory ``method``."""
        record = self._fitted()
        if record.sampling:
            raise ValueError(f"{method} does not hold for sampling weights. Use wald_test.")
        if one_target and len(record.coefficients.params) > 1:
            raise ValueError(f"{method} needs one target. Use confidence_region.")
        noisy = record.error_shape.diagonal()[: self.n_features_in_] > 0
        moments = record.running.scan.moments
        table = record.coefficients
        design = make_design(moments, table.terms, noisy, fit_intercept=table.has_intercept)
        problem = unidentified(design) or not_a_count(design, "it cannot be computed")
        if problem is not None:
            raise ValueError(f"{method} needs more data. {problem}")
        return design, solve_orthogonal(design, record.error_shape)

    def confidence_region(
        self, confidence_level: float = 0.95, *, calibrate: bool = False, random_state: Seed = None
    ) -> ConfidenceRegion:
        """Give Gleser's large-sample ellipsoid (2.14) for all the slopes.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage.
        calibrate : bool, default=False
            Take the cutoff from 20,000 simulated fits of the fitted model, not from the
            chi-square distribution, which is too small in small samples.
        random_state : int, Generator, RandomState or None, default=None
            Seeds that simulation.

        Returns
        -------
        ConfidenceRegion
            With ``statistic(coef)``, ``cutoff`` and ``contains(coef)``.
        """
        level = check_level(confidence_level)
        calibrate = check_flag(calibrate, "calibrate")
        design, fit = self._refit("confidence_region", one_target=False)
        if not fit.identified or fit.error_scale == 0:
            reason = fit.notes[0] if fit.notes else "The fit is exact, so it is a single point."
            raise ValueError(f"There is no confidence region. {reason}")
        if calibrate:
            cutoff = simulated_cutoff(design, fit, level, random_state)
        else:
            cutoff = float(special.chdtri(fit.slopes.size, 1 - level))
        return ConfidenceRegion(self.coef_.copy(), region_precision(design, fit), cutoff, level)

    def exact_test(self, coef: ArrayLike) -> TestResult:
        """Test a value of all the slopes. Under normal errors the level is exact at any n.

        Parameters
        ----------
        coef : array-like of shape (n_features,)
            The hypothesised coefficients, for a fit with one target.

        Returns
        -------
        TestResult
            An F test. It has no power against the line perpendicular to the fit.
        """
        design, fit = self._refit("exact_test", one_target=True)
        statistic = exact_statistic(design, fit, read_coefficients(coef, (self.n_features_in_,)))
        return wald_result(statistic, design.rank, design.dof)

    def slope_confidence_set(self, confidence_level: float = 0.95) -> list[tuple[float, float]]:
        """Give the slopes of the one noisy column that the exact test accepts (Creasy's set).

        Parameters
        ----------
        confidence_level : float, default=0.95
            The nominal coverage.

        Returns
        -------
        list of (float, float)
            One interval; two rays, if the set passes through the vertical; or the whole line.
        """
        level = check_level(confidence_level)
        design, fit = self._refit("slope_confidence_set", one_target=True)
        if design.noisy.sum() != 1:
            raise ValueError(
                f"slope_confidence_set needs one noisy column, and there are {design.noisy.sum()}. "
                "Use exact_test or confidence_region."
            )
        return slope_set(design, fit, level)


def _solve(options: OrthogonalOptions, first_pass: FirstPass) -> OrthogonalRecord:
    """Fit the relations that lie nearest to the rows, and return the record of the fit."""
    data = first_pass.data
    rows = first_pass.rows
    shape = options.error_shape
    n_columns = data.columns.count
    design = first_pass.design(options.settings, shape.diagonal()[:n_columns] > 0)
    fit = solve_orthogonal(design, shape)

    settings = options.settings
    if options.auto_covariance:
        # Least squares keeps its classical covariance, so that one pass over chunks is enough.
        cov_type = "model" if rows is None and not settings.sampling else "hc3"
        settings = replace(settings, cov_type=cov_type, observed=False)
    covariance: CovarianceSource
    if not fit.identified:
        covariance = None
    elif settings.cov_type == "model":
        covariance = partial(model_covariance, design, fit)
    elif rows is None:
        covariance = streaming.NEEDS_SECOND_PASS
    elif settings.sandwich:
        covariance = partial(robust_covariance, rows, design, fit)
    else:
        covariance = partial(jackknife_covariance, rows, design, fit)

    error = fit.error_scale * shape
    linear_fit = LinearFit(
        slopes=fit.slopes,
        covariance=covariance,
        notes=fit.notes,
        error_model=describe_shape(shape, options.terms.names),
        error_mean=error,
        errors_are_estimated=True,
        statistics={"Error scale": fit.error_scale},
    )
    record = linear_record(data, design, settings, linear_fit, rows)
    if fit.identified and data.targets.count > 1:
        # With one target, (2.13) is the observed covariance less the errors', as recorded already.
        latent_covariance = record.observed_covariance - removed_covariance(design, fit)
        record = replace(record, latent_covariance_=latent_covariance)
    variances = error.diagonal().copy()
    return OrthogonalRecord(
        **vars(record),
        running=first_pass.running(),
        error_scale_=fit.error_scale,
        error_covariance_=error.copy(),
        x_error_variance_=variances[:n_columns],
        y_error_variance_=variances[n_columns:] if data.y_is_2d else float(variances[n_columns]),
        error_shape=shape,
    )
