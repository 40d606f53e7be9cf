"""What a fitted curve keeps, and its predictions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from ..._base.coefficients import Coefficients, make_covariance
from ..._base.coefficients_from_design import NOT_REQUESTED
from ..._base.relation import NewRows, Relation
from ..._blocks.residuals import Residuals, latent_values
from ..._blocks.row_errors import row_errors
from ..._blocks.rows import Block, Partition
from ..._diagnostics.preprocessing import check_preprocessing
from ..._families.linear.fit import read_settings
from ..._input.errors.constant import describe_covariance
from ..._input.errors.per_row import constant_beside
from ..._input.errors.spec import read_constant_part
from ..._input.fit_data import Data, scan
from ..._solvers.calibration import calibrate
from ..._utils.linalg import Array, positive_part, psd_inverse, quadratic_forms
from ..._utils.params import check_between, check_flag, check_integer
from ..._utils.warnings import cite, warn
from ...exceptions import InputWarning
from ...results import Summary, p_clause
from .fitting import CurveFit, Options, fit_curve
from .function import UserFunction, check_start, check_takes_any_rows, read_parameters
from .problem import ParameterSpace, Problem, multiply_rows, parameter_derivatives
from .projections import find_nearer_branches, project
from .rows import make_problem
from .solver import default_tolerance


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveRecord(Relation):
    """Error covariances are of ``(x..., y)``, as stated. An implicit curve's y is an exact zero."""

    function: Callable
    chi2_: float
    reduced_chi2_: float
    pvalue_: float
    n_iter_: int
    converged_: bool
    bias_: Array
    free: Array
    bounds: Array  # (2, k)
    sizes: Array  # of the free parameters, for differences
    naive_root: Array  # (free, any): times its transpose, the covariance of least squares
    x_mean: Array
    x_covariance: Array
    x_spread: Array
    x_range: Array  # of the first column
    error_mean: Array
    error_constant: Array
    error_factor: float  # absolute over stated variances
    row_error_names: list[str]

    def _values(self, params: Array, X: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(
                UserFunction(self.function).call_or_raise(params, X.T), dtype=np.float64
            )
        if found.shape != (len(X),):
            raise ValueError(f"The function returned shape {found.shape} for {len(X)} new rows.")
        if not np.isfinite(found).all():
            row = X[np.isfinite(found).argmin()].squeeze()
            warn(
                InputWarning(
                    cite(
                        "outside-the-curve",
                        f"The curve is NaN or infinite at some rows, first at x = {row}.",
                    )
                )
            )
        return found

    def _averaged(self, rows: NewRows) -> tuple[Array, Array, Array | float]:
        """Where to take the curve, its mean there, and the variance that the rows' errors add.

        The true values are taken as normal given the readings, and three points of each are used.
        """
        table, X, std = self.coefficients, rows.X, rows.x_error_std
        observed, errors = (
            rows.observed and std is None,
            self.error_factor * self.error_mean[:-1, :-1],
        )
        params = table.naive[0] if observed else table.params[0]
        if observed or std is None or not std.any():
            return X, self._values(params, X), 0.0
        latent, std = self.x_covariance - errors, np.sqrt(self.error_factor) * std
        X = calibrate(X, std, self.x_mean, latent, self.x_covariance, X[:0]).latent
        precision = psd_inverse(positive_part(latent)).diagonal()
        return X, *self._over_errors(params, X, std / np.sqrt(1 + std**2 * precision))

    def _over_errors(self, params: Array, X: Array, std: Array) -> tuple[Array, Array]:
        centre = self._values(params, X)
        mean, variance = centre.copy(), np.zeros(len(X))
        for j in np.flatnonzero(std.any(axis=0)):
            step = np.sqrt(3) * std * (np.arange(X.shape[1]) == j)
            with np.errstate(all="ignore"):
                ends = (
                    np.array(
                        [UserFunction(self.function)(params, (X + s * step).T)[0] for s in (1, -1)]
                    )
                    - centre
                )
            # Beyond the curve's domain it is taken to go straight on.
            ends = np.where(np.isfinite(ends), ends, -np.nan_to_num(ends[::-1], posinf=0, neginf=0))
            mean += ends.sum(axis=0) / 6
            variance += (ends**2).sum(axis=0) / 6 - (ends.sum(axis=0) / 6) ** 2
        return mean, variance

    def mean(self, rows: NewRows) -> Array:
        return self._averaged(rows)[1][:, None]

    def naive_mean(self, X: Array) -> Array:
        return self._values(self.coefficients.naive[0], X)[:, None]

    def span(self) -> tuple[float, float]:
        return self.x_range[0], self.x_range[1]

    def trace(self, X: Array) -> Array:
        return UserFunction(self.function)(self.coefficients.params[0], X.T)[0]

    def gradient(self, params: Array, X: Array) -> Array:
        """The curve's derivatives in the free parameters, ``(rows, free)``."""
        curve, space = UserFunction(self.function), ParameterSpace(params, self.free, *self.bounds)
        problem = Problem(curve, X.T, X.T[:1], None, np.ones(1), spread=self.x_spread)
        with np.errstate(all="ignore"):
            return parameter_derivatives(
                problem, space, params, X.T, curve(params, X.T), self.sizes, True
            )[:, 0].T

    def variance(self, rows: NewRows, observation: bool) -> Array:
        (X, _, spread), table, covariance = (
            self._averaged(rows),
            self.coefficients,
            self.covariance(),
        )
        stated = (
            self.error_mean[-1, -1] if rows.y_error_std is None else rows.y_error_std[:, 0] ** 2
        )
        if rows.observed and rows.x_error_std is None:
            std = np.sqrt(self.error_factor * self.error_mean.diagonal()[None, :-1])
            spread = self._over_errors(table.naive[0], X, std)[1]
            fitted = ((self.gradient(table.naive[0], X) @ self.naive_root) ** 2).sum(axis=1)
        else:
            inner = self.gradient(table.params[0], X) @ covariance.jacobian[self.free]
            fitted = quadratic_forms(inner, covariance.inner)
        return (fitted + observation * (self.error_factor * stated + spread))[:, None]

    def _constant(self, block: Block, strict: bool) -> Array:
        return constant_beside(
            self.error_mean, self.error_constant, self.row_error_names, block.errors, strict
        )

    def residuals(
        self, rows: Partition, target: int = 0, strict: bool = False
    ) -> Iterator[Residuals]:
        params, factor = self.coefficients.params[0], self.error_factor
        for block in rows.blocks():
            constant = self._constant(block, strict)
            problem = replace(
                make_problem(self.function, None, block, constant), spread=self.x_spread
            )
            self._values(params, block.X)
            with np.errstate(all="ignore"):
                projections = project(problem, params, np.zeros(problem.x.shape), 0.0)
                if (u := find_nearer_branches(problem, params, projections)) is not None:
                    projections = project(problem, params, u, 0.0)
                variance, pull = (
                    np.broadcast_to(projections.scale[0] ** -2, len(problem)),
                    0 * problem.x,
                )
                if problem.root is not None:
                    pull = multiply_rows(problem.root, projections.gradient[:, 0])
                residual = projections.misfit[0] / projections.scale[0]
            excess = variance - row_errors(block, constant).diagonal()[-1]
            yield Residuals(
                block, residual, factor * pull.T, factor * excess, factor * variance, None
            )

    def latent(self, rows: Partition) -> list[Array]:
        return [latent_values(part) for part in self.residuals(rows, strict=True)]

    def point_errors(self, block: Block, feature: int, target: int) -> Array:
        errors = row_errors(block, self._constant(block, strict=False))
        return self.error_factor * errors.transformed(
            np.eye(len(errors.constant))[:, [feature, -1]]
        )

    def error_model_score(self, rows: Partition) -> float:
        raise TypeError("A curve's errors cannot be searched for. Its pvalue_ tests their size.")

    def summary(self, title: str, confidence_level: float) -> Summary:
        table = super().summary(title, confidence_level)
        is_free = np.isin(np.arange(len(table.coef)), self.free)
        return replace(table, pvalue=np.where(is_free, table.pvalue, np.nan))


def fit_record(estimator: BaseEstimator, data: Data, implicit: bool) -> CurveRecord:
    """Check the rest of a call of ``fit``, and solve."""
    predict_from = "true" if implicit else estimator.predict_from
    settings = read_settings(estimator.cov_type, predict_from, clustered=data.clustered)
    names, space = read_parameters(
        estimator.function, estimator.initial, estimator.fixed, estimator.bounds
    )
    if not (estimator.jacobian is None or callable(estimator.jacobian)):
        raise ValueError(f"jacobian must be callable, or None; got {estimator.jacobian!r}.")
    variances = estimator.x_error_variance, None if implicit else estimator.y_error_variance
    constant, p = read_constant_part(data.columns, data.errors, *variances), data.columns.count
    stated = bool(data.errors) or any(value is not None for value in variances)
    assert isinstance(data.rows, Partition)
    options = Options(
        check_flag(estimator.absolute_errors, "absolute_errors") and stated,
        check_flag(estimator.bias_correction, "bias_correction"),
        settings.cov_type,
        check_integer(estimator.max_iter, "max_iter", 1),
        default_tolerance(len(data.rows))
        if estimator.tol is None
        else check_between(estimator.tol, "tol", 0),
        implicit,
    )
    seen = scan(data, constant)
    mean = constant if seen.error_total is None else seen.error_total / seen.moments.weight
    doubts = check_preprocessing(
        estimator, seen, data.columns, mean.diagonal()[:-1] > 0, data.errors
    )
    kind = "Per-row errors, mean variance" if data.errors else "Error variance"
    words = describe_covariance(kind, mean, [*data.columns.labels, "y"])
    if not stated:
        constant = mean = np.diag(np.append(np.full(p, float(implicit)), float(not implicit)))
        words = "No error stated: " + (
            "equal errors of unknown size" if implicit else "least squares"
        )
    block = data.rows.counted(slice(0, len(data.rows)))
    assert block is not None
    with np.errstate(all="ignore"):
        problem = make_problem(estimator.function, estimator.jacobian, block, constant)
        problem = check_start(problem, names, space)
        found = fit_curve(problem, names, space, options, block.clusters)
        # At the start, a parameter of zero can hide how the rows are mixed.
        check_takes_any_rows(problem, found.fit.params)
    pvalue = found.pvalue if stated else np.nan
    figures = {"Chi-square": found.chi2, "Reduced chi-square": found.chi2 / found.dof}
    advice = (
        f"The points scatter more than their errors allow ({p_clause(pvalue)}). The curve may be "
        "wrong, or at a false minimum. If the errors are all too small by one factor, "
        "absolute_errors=False allows for it."
    )
    assert problem.spread is not None
    return CurveRecord(
        columns=data.columns,
        notes=found.notes + doubts,
        advice=[advice] * (pvalue < 0.05 and options.absolute),
        coefficients=_coefficients(names, space, found, options),
        error_model=words + "; corrected for the bend" * options.bias_correction,
        statistics={
            "Observations": f"{seen.moments.weight:.12g}",
            "Covariance": found.cov_type,
            **figures,
            **({"p for lack of fit": pvalue} if stated else {}),
        },
        feature=int((mean.diagonal()[:-1] > 0).argmax()),
        takes_any_rows=problem.takes_any_rows,
        function=estimator.function,
        chi2_=found.chi2,
        reduced_chi2_=found.chi2 / found.dof,
        pvalue_=pvalue,
        n_iter_=max(found.fit.n_iter, 1),
        converged_=not any(isinstance(note, ConvergenceWarning) for note in found.notes),
        bias_=found.bias,
        free=space.free,
        bounds=np.array([space.low, space.high]),
        sizes=found.fit.sizes,
        naive_root=found.naive_root,
        x_mean=seen.moments.mean[:p].copy(),
        x_covariance=seen.moments.covariance[:p, :p],
        x_spread=problem.spread,
        x_range=np.array([block.X[:, 0].min(), block.X[:, 0].max()]),
        error_mean=mean,
        error_constant=constant,
        error_factor=found.factor if np.isfinite(found.factor) else 1.0,
        row_error_names=data.errors,
    )


def _coefficients(
    names: list[str], space: ParameterSpace, found: CurveFit, options: Options
) -> Coefficients:
    placed, inner = np.eye(len(names))[:, space.free], found.covariance
    null, known = placed @ found.seen.null, options.absolute and found.cov_type == "model"
    unknown = np.hstack([null, placed[:, found.seen.on_bound]])
    covariance = make_covariance(
        inner or NOT_REQUESTED, placed @ found.seen.basis, unknown, np.inf if known else found.dof
    )
    naive_stderr = np.linalg.norm(placed @ found.naive_root, axis=1)[None]
    return Coefficients(
        terms=names,
        params=found.fit.params[None],
        naive=found.naive[None],
        null=null,
        covariance=covariance,
        has_intercept=False,
        naive_stderr=None if options.implicit else naive_stderr,
        naive_dof=found.dof,
    )
