"""Regression when the errors' variances are known up to a common factor."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from sklearn.utils import Tags

from ..._base.coefficients_from_design import Compute
from ..._base.regressor import FormulaRegressor
from ..._base.relation import NewRows
from ..._blocks.design import Design, make_design, not_a_count, unidentified
from ..._blocks.row_errors import joint_covariance
from ..._families.linear import streaming
from ..._families.linear.fit import LinearFit, linear_record, read_settings
from ..._families.linear.streaming import SECOND_PASS, ErrorModel, FirstPass, MomentRecord
from ..._input.errors.constant import (
    ErrorSize,
    check_covariances,
    describe_covariance,
    read_covariance,
    read_cross_covariance,
)
from ..._input.fit_data import Data, read_data
from ..._utils.linalg import Array, psd_inverse, psd_root
from ..._utils.params import MAX_TERMS, check_flag, check_level, check_width
from ..._utils.random import Seed
from ...results import ConfidenceRegion, TestResult, read_coefficients, wald_result
from .jackknife import jackknife_covariance
from .sets import exact_statistic, region_precision, simulated_cutoff, slope_set
from .solver import OrthogonalFit, model_covariance, project, robust_covariance, solve_orthogonal

_COV_TYPES = "auto", "hc3", "robust", "model", "jackknife"


@dataclass(frozen=True, kw_only=True, eq=False)
class OrthogonalRecord(MomentRecord):
    error_scale_: float
    error_covariance_: Array
    x_error_variance_: Array
    y_error_variance_: Array | float
    error_shape: Array  # the error covariance as stated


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
    fit_intercept : bool, default=True
        Whether to fit an intercept.
    weight_type : {"frequency", "sampling"}, default="frequency"
        Whether ``sample_weight`` holds counts, or survey weights, which always get the sandwich.
    predict_from : {"true", "observed"}, default="true"
        Whether `predict` takes X as true values, or as noisy like the training rows.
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
    term_names_ : ndarray of shape (n_features,)
        A name for each coefficient.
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
    warnings_ : list of str
        What the fit warned of.
    n_samples_seen_, n_features_in_ : int
        The numbers of rows and columns seen.
    feature_names_in_ : ndarray of shape (n_features,)
        The columns' names, if X had any.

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
        clusters : array-like of shape (n_samples,), default=None
            Labels of any type, shared by rows whose residuals or errors are related. The
            covariance is then a sandwich, whatever `cov_type` says.

        Returns
        -------
        self
            The fitted estimator.
        """
        data = read_data(X, y, sample_weight, clusters=clusters, multi_output=True, allow_lazy=True)
        model = self._read_model(data)
        return self._store(streaming.solve(self, model, streaming.first_pass(data, model)))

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
        return streaming.add_chunk(self, X, y, sample_weight)

    compute_covariance = streaming.compute_covariance

    def _read_model(self, data: Data) -> ErrorModel:
        options = self.cov_type, self.predict_from, self.fit_intercept, self.weight_type
        settings = read_settings(*options, _COV_TYPES, data.clustered)
        r = data.targets.count
        check_width(r * (data.columns.count + 1), "parameters over all targets", MAX_TERMS + 1)
        x = read_covariance(self.x_error_variance, "x_error_variance", data.columns)
        y = read_covariance(self.y_error_variance, "y_error_variance", data.targets)
        noisy = x.diagonal() > 0
        cross = read_cross_covariance(self.xy_error_covariance, data.columns, noisy, data.targets)
        shape = joint_covariance(x, cross, y, r)
        if cross.any():
            check_covariances(shape[None], "The error covariance, with xy_error_covariance,")
        if not shape.any() or (r > 1 and psd_root(shape).shape[1] < r):
            raise ValueError(
                "x_error_variance and y_error_variance leave fewer independent errors than the "
                f"{r} target(s), so a relation would have to hold with zero error. Give y an error."
            )
        # Equal errors, the default, are a choice of metric, which suits standardised columns.
        stated = shape[0, 0] != 1 or not np.array_equal(shape, np.eye(len(shape)))
        return ErrorModel(settings, data.columns.labels, noisy, shape, None, in_units=stated)

    def _solve(self, model: ErrorModel, seen: FirstPass) -> OrthogonalRecord:
        design, rows, p, shape = seen.design, seen.rows, len(model.names), model.constant
        fit = solve_orthogonal(design, shape)
        covariance: Compute = SECOND_PASS
        settings = model.settings
        if self.cov_type == "auto":
            # Least squares keeps its classical covariance, so that one pass over chunks is enough.
            used = "model" if rows is None and not settings.sampling else "hc3"
            settings = replace(settings, cov_type=used, observed=False)
        if settings.cov_type == "model":
            covariance = partial(model_covariance, design, fit)
        elif rows is not None:
            compute = robust_covariance if settings.sandwich else jackknife_covariance
            covariance = partial(compute, rows, design, fit)
        error = fit.error_scale * shape
        words = describe_covariance("Relative error variance", shape[:p, :p], model.names)
        y_words = ", ".join(f"{value:.4g}" for value in shape.diagonal()[p:])
        answer = LinearFit(
            slopes=fit.slopes,
            covariance=covariance if fit.identified else None,
            notes=fit.notes,
            error_model=f"{words or 'X is exact'}; y {y_words}"
            + ("; x and y errors correlated" if shape[:p, p:].any() else ""),
            error_mean=error,
            errors_are_estimated=True,
            statistics={"Error scale": fit.error_scale},
        )
        line = linear_record(seen.data, design, settings, answer, rows)
        if fit.identified and len(shape) > p + 1:
            # With one target this equals the observed covariance less the errors'.
            latent = project(design, fit.shape, fit.slopes).latent_covariance(fit.error_scale)
            loadings = design.loadings()
            removed = loadings.T @ (np.eye(design.rank) - latent) @ loadings
            line = replace(line, latent_covariance_=line.observed_covariance - removed)
        variances = error.diagonal().copy()
        return OrthogonalRecord(
            **vars(line),
            running=seen.running,
            error_scale_=fit.error_scale,
            error_covariance_=error.copy(),
            x_error_variance_=variances[:p],
            y_error_variance_=variances[p:] if seen.data.y_is_2d else float(variances[p]),
            error_shape=shape,
        )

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
        coef = record.coefficients.coef
        relation = np.vstack([-coef.T, np.eye(len(coef))])
        product = record.error_shape @ relation
        gain = product[: -len(coef)] @ psd_inverse(relation.T @ product)
        return np.vstack([b.X - (b.y - record.mean(NewRows(b.X))) @ gain.T for b in rows.blocks()])

    def _refit(self, method: str, one_target: bool) -> tuple[Design, OrthogonalFit]:
        """The solver's view of the stored moments, for methods that assume normal errors."""
        record = self._fitted()
        if record.sampling:
            raise ValueError(f"{method} does not hold for sampling weights. Use wald_test.")
        if one_target and len(record.coefficients.params) > 1:
            raise ValueError(f"{method} needs one target. Use confidence_region.")
        noisy = record.error_shape.diagonal()[: self.n_features_in_] > 0
        moments, table = record.running.scan.moments, record.coefficients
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
        level, calibrate = check_level(confidence_level), check_flag(calibrate, "calibrate")
        design, fit = self._refit("confidence_region", one_target=False)
        if not fit.identified or fit.error_scale == 0:
            reason = fit.notes[0] if fit.notes else "The fit is exact, so it is a single point."
            raise ValueError(f"There is no confidence region. {reason}")
        cutoff = (
            simulated_cutoff(design, fit, level, random_state)
            if calibrate
            else float(special.chdtri(fit.slopes.size, 1 - level))
        )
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
