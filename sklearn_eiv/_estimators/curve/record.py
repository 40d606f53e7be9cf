"""What a fitted curve keeps, and its predictions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._base.coefficients import Coefficients, make_covariance
from ..._base.coefficients_from_design import NOT_REQUESTED
from ..._base.relation import NewRows, Relation
from ..._blocks.residuals import Residuals, latent_values
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Partition
from ..._input.errors.per_row import constant_beside
from ..._input.fit_data import Data
from ..._solvers.calibration import calibrate
from ..._utils.linalg import Array, positive_part, psd_inverse, quadratic_forms
from ..._utils.warnings import cite, warn
from ...exceptions import InputWarning
from ...results import Summary, p_clause
from .branches import find_nearer_branches
from .fitting import CurveFit
from .function import UserFunction
from .inputs import Options, TrainingRows
from .parameters import Curve
from .problem import ParameterSpace, Problem, multiply_rows, parameter_derivatives
from .projections import project
from .rows import make_problem

# The usual level of a test. Below it, the summary advises on the lack of fit.
_LACK_OF_FIT_PVALUE = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveRecord(Relation):
    """A fitted curve.

    Error covariances are of ``(x..., y)``, as stated. An implicit curve's y is an exact zero.
    """

    function: Callable
    chi2_: float
    reduced_chi2_: float
    pvalue_: float
    n_iter_: int
    converged_: bool
    bias_: Array
    free: Array  # positions of the parameters that were fitted
    bounds: Array  # (2, k) lower and upper
    sizes: Array  # the free parameters' typical sizes, which set the steps of differences
    naive_root: Array  # (free, any): times its transpose, the covariance of least squares
    x_mean: Array
    x_covariance: Array
    x_spread: Array  # as `Problem.spread`
    x_range: Array  # of the first column
    error_mean: Array  # over the training rows
    error_constant: Array  # what goes with per-row errors
    error_factor: float  # absolute over stated variances
    row_error_names: list[str]  # of the per-row errors that ``fit`` was given

    def _values(self, params: Array, X: Array) -> Array:
        """Return the curve's values at new rows, and warn if some are not finite."""
        with np.errstate(all="ignore"):
            values = UserFunction(self.function).call_or_raise(params, X.T)
            values = np.asarray(values, dtype=np.float64)
        if values.shape != (len(X),):
            raise ValueError(f"The function returned shape {values.shape} for {len(X)} new rows.")
        if not np.isfinite(values).all():
            row = X[np.isfinite(values).argmin()].squeeze()
            message = f"The curve is NaN or infinite at some rows, first at x = {row}."
            warn(InputWarning(cite("outside-the-curve", message)))
        return values

    def _predictive_moments(self, rows: NewRows) -> tuple[Array, Array, Array | float]:
        """Return the expected true x, the curve's mean, and the variance that x's errors add.

        If the rows come with errors, their true values are taken as normal given the readings.
        """
        X = rows.X
        if rows.observed and rows.x_error_std is None:
            # For readings that are as noisy as the training rows, least squares is the predictor.
            return X, self._values(self.coefficients.naive[0], X), 0.0
        params = self.coefficients.params[0]
        if rows.x_error_std is None or not rows.x_error_std.any():
            return X, self._values(params, X), 0.0
        latent_covariance = self.x_covariance - self.error_factor * self.error_mean[:-1, :-1]
        std = np.sqrt(self.error_factor) * rows.x_error_std
        X = calibrate(X, std, self.x_mean, latent_covariance, self.x_covariance, X[:0]).latent
        prior_precision = psd_inverse(positive_part(latent_covariance)).diagonal()
        posterior_std = std / np.sqrt(1 + std**2 * prior_precision)
        return X, *self._average_over_errors(params, X, posterior_std)

    def _average_over_errors(self, params: Array, X: Array, std: Array) -> tuple[Array, Array]:
        """Return the curve's mean and variance, if each cell of X has an independent normal error.

        Each column in turn gets the three-point Gauss-Hermite rule, which has weights of 1/6 at
        ``sqrt(3)`` standard deviations on either side.
        """
        function = UserFunction(self.function)
        centre = self._values(params, X)
        mean = centre.copy()
        variance = np.zeros(len(X))
        for j in np.flatnonzero(std.any(axis=0)):
            step = np.sqrt(3) * std * (np.arange(X.shape[1]) == j)
            with np.errstate(all="ignore"):
                changes = np.array([function(params, (X + sign * step).T)[0] for sign in (1, -1)])
                changes -= centre
            # Beyond the curve's domain it is taken to go straight on.
            mirrored = -np.nan_to_num(changes[::-1], posinf=0, neginf=0)
            changes = np.where(np.isfinite(changes), changes, mirrored)
            mean_change = changes.sum(axis=0) / 6
            mean += mean_change
            variance += (changes**2).sum(axis=0) / 6 - mean_change**2
        return mean, variance

    def mean(self, rows: NewRows) -> Array:
        return self._predictive_moments(rows)[1][:, None]

    def naive_mean(self, X: Array) -> Array:
        return self._values(self.coefficients.naive[0], X)[:, None]

    def span(self) -> tuple[float, float]:
        return self.x_range[0], self.x_range[1]

    def trace(self, X: Array) -> Array:
        return UserFunction(self.function)(self.coefficients.params[0], X.T)[0]

    def gradient(self, params: Array, X: Array) -> Array:
        """Return the curve's derivatives in the free parameters, ``(rows, free)``."""
        function = UserFunction(self.function)
        space = ParameterSpace(params, self.free, *self.bounds)
        # The derivatives use only the problem's function, so its y and errors are placeholders.
        problem = Problem(function, X.T, X.T[:1], None, np.ones(1), spread=self.x_spread)
        with np.errstate(all="ignore"):
            fitted = function(params, X.T)
            derivatives = parameter_derivatives(
                problem, space, params, X.T, fitted, self.sizes, central=True
            )
        return derivatives[:, 0].T

    def variance(self, rows: NewRows, observation: bool) -> Array:
        X, _, from_x_errors = self._predictive_moments(rows)
        covariance = self.covariance()
        if rows.observed and rows.x_error_std is None:
            naive = self.coefficients.naive[0]
            std = np.sqrt(self.error_factor * self.error_mean.diagonal()[None, :-1])
            from_x_errors = self._average_over_errors(naive, X, std)[1]
            from_params = ((self.gradient(naive, X) @ self.naive_root) ** 2).sum(axis=1)
        else:
            inner = self.gradient(self.coefficients.params[0], X) @ covariance.jacobian[self.free]
            from_params = quadratic_forms(inner, covariance.inner)
        if rows.y_error_std is None:
            y_variance = self.error_mean[-1, -1]
        else:
            y_variance = rows.y_error_std[:, 0] ** 2
        from_errors = self.error_factor * y_variance + from_x_errors
        return (from_params + observation * from_errors)[:, None]

    def _constant_errors(self, block: Block, strict: bool) -> Array:
        """Return the constant error covariance that completes a block's per-row errors."""
        return constant_beside(
            self.error_mean, self.error_constant, self.row_error_names, block.errors, strict
        )

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        params = self.coefficients.params[0]
        factor = self.error_factor
        for block in rows.blocks():
            constant = self._constant_errors(block, strict)
            problem = make_problem(self.function, None, block, constant)
            problem = replace(problem, spread=self.x_spread)
            self._values(params, block.X)  # for its error and its warning
            with np.errstate(all="ignore"):
                projections = project(problem, params, np.zeros(problem.x.shape), 0.0)
                if (u := find_nearer_branches(problem, params, projections)) is not None:
                    projections = project(problem, params, u, 0.0)
                # These are the residuals from the tangents at the rows' projections.
                residual = projections.misfit[0] / projections.scale[0]
                variance = np.broadcast_to(projections.scale[0] ** -2, len(problem))
                if problem.root is None:
                    pull = 0 * problem.x
                else:
                    pull = multiply_rows(problem.root, projections.gradient[:, 0])
            excess = variance - row_errors(block, constant).diagonal()[-1]
            yield Residuals(
                block, residual, factor * pull.T, factor * excess, factor * variance, None
            )

    def latent(self, rows: Partition) -> list[Array]:
        return [latent_values(part) for part in self.residuals(rows, strict=True)]

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = row_errors(block, self._constant_errors(block, strict=False))
        return self.error_factor * errors.transformed(
            np.eye(len(errors.constant))[:, [feature, -1]]
        )

    def error_model_score(self, rows: Partition) -> float:
        raise TypeError("A curve's errors cannot be searched for. Its pvalue_ tests their size.")

    def summary(self, title: str, confidence_level: float) -> Summary:
        table = super().summary(title, confidence_level)
        is_free = np.isin(np.arange(len(table.coef)), self.free)
        return replace(table, pvalue=np.where(is_free, table.pvalue, np.nan))


def make_record(
    data: Data,
    rows: TrainingRows,
    curve: Curve,
    options: Options,
    fit: CurveFit,
    input_notes: list[Warning],
) -> CurveRecord:
    """Return the record of a fit. It keeps summaries of the rows, and not the rows."""
    moments = rows.first_pass.moments
    n_features = data.columns.count
    reduced_chi2 = fit.chi2 / fit.dof
    statistics: dict[str, str | float | None] = {
        "Observations": f"{moments.weight:.12g}",
        "Covariance": fit.cov_type,
        "Chi-square": fit.chi2,
        "Reduced chi-square": reduced_chi2,
    }
    pvalue = np.nan
    if rows.errors_stated:
        pvalue = fit.pvalue
        statistics["p for lack of fit"] = pvalue
    advice = []
    if options.absolute_errors and pvalue < _LACK_OF_FIT_PVALUE:
        advice.append(
            f"The points scatter more than their errors allow ({p_clause(pvalue)}). The curve may "
            "be wrong, or at a false minimum. If the errors are all too small by one factor, "
            "absolute_errors=False allows for it."
        )
    error_model = rows.error_description
    if options.bias_correction:
        error_model += "; corrected for the bend"
    problem = fit.problem
    assert problem.spread is not None
    return CurveRecord(
        columns=data.columns,
        notes=fit.notes + input_notes,
        advice=advice,
        coefficients=_coefficients(curve, fit, options, rows.implicit),
        error_model=error_model,
        statistics=statistics,
        feature=int(rows.is_noisy.argmax()),
        takes_any_rows=problem.takes_any_rows,
        function=curve.function,
        chi2_=fit.chi2,
        reduced_chi2_=reduced_chi2,
        pvalue_=pvalue,
        n_iter_=max(fit.descent.n_iter, 1),
        converged_=not any(isinstance(note, ConvergenceWarning) for note in fit.notes),
        bias_=fit.bias,
        free=curve.space.free,
        bounds=np.array([curve.space.low, curve.space.high]),
        sizes=fit.descent.sizes,
        naive_root=fit.naive_root,
        x_mean=moments.mean[:n_features].copy(),
        x_covariance=moments.covariance[:n_features, :n_features],
        x_spread=problem.spread,
        x_range=np.array([problem.x[0].min(), problem.x[0].max()]),
        error_mean=rows.error_mean,
        error_constant=rows.error_constant,
        error_factor=fit.error_factor if np.isfinite(fit.error_factor) else 1.0,
        row_error_names=data.per_row_names,
    )


def _coefficients(curve: Curve, fit: CurveFit, options: Options, implicit: bool) -> Coefficients:
    """Return the estimates and covariance of all the parameters, the fixed ones included."""
    free_to_all = np.eye(len(curve.names))[:, curve.space.free]
    null = free_to_all @ fit.directions.null
    without_stderr = np.hstack([null, free_to_all[:, fit.directions.on_bound]])
    # If nothing in the covariance is estimated from the scatter, intervals are normal.
    is_scale_known = options.absolute_errors and fit.cov_type == "model"
    covariance = make_covariance(
        fit.covariance or NOT_REQUESTED,
        free_to_all @ fit.directions.basis,
        without_stderr,
        np.inf if is_scale_known else fit.dof,
    )
    naive_stderr = np.linalg.norm(free_to_all @ fit.naive_root, axis=1)[None]
    return Coefficients(
        terms=curve.names,
        params=fit.descent.params[None],
        naive=fit.naive[None],
        null=null,
        covariance=covariance,
        has_intercept=False,
        naive_stderr=None if implicit else naive_stderr,
        naive_dof=fit.dof,
    )
