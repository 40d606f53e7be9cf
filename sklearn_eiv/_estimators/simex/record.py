"""What a SIMEX fit keeps, and the outputs that come from it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import critical_value
from ..._base.pipelines import final_step
from ..._base.record import Record
from ..._input.errors.per_row import check_values, read_new_error_std
from ..._input.raw_tables import read_column, with_columns
from ..._input.tables import Table, check_aligned
from ..._solvers.calibration import calibrate
from ..._solvers.glm_families import FAMILIES
from ..._utils.linalg import Array
from ..._utils.warnings import warn
from .extrapolation import extrapolate, pole_warning


@dataclass(frozen=True, kw_only=True, eq=False)
class SimexRecord(Record):
    no_coefficients: ClassVar[str] = (
        "the base estimator has no coefficients. Use sklearn_eiv.inference.bootstrap with a "
        "statistic, such as a prediction."
    )

    naive_estimator_: BaseEstimator
    levels_: Array
    extrapolant: str
    raw_input: bool  # kept, because get_params can fail on a base that an older scikit-learn saved
    numeric: list[int]  # the columns that held finite numbers
    latent_moments: tuple[Array, Array, Array] | None = None  # of those columns
    classes_: Array | None = None
    estimator_: BaseEstimator | None = None
    estimators_: list[list[BaseEstimator]] | None = None
    # A base with coefficients has these.
    coef_mc_stderr_: Array | None = None
    intercept_mc_stderr_: Array | float | None = None
    coef_path_: Array | None = None
    intercept_path_: Array | None = None
    path: Array | None = None  # (levels, outputs, 1 + terms)
    # A base with a known covariance has these.
    family: str = ""
    centre: Array | float = 0.0
    scatter_variance: float = np.nan

    def calibrated(self, table: Table, x_error_std: object) -> object:
        """New rows at their estimated true values."""
        columns, kept = self.columns, self.numeric
        given = read_new_error_std(x_error_std, table.shape[0], columns)
        check_aligned({"X": table, "x_error_std": given})
        std = np.asarray(given.values[:], dtype=np.float64)
        check_values(std, "x_error_std", columns.names)
        if np.delete(std, kept, axis=1).any():
            raise ValueError(
                "x_error_std gives an error to a column that held text or missing values in fit."
            )
        if not std.any():
            return table.values
        X = np.column_stack([read_column(table.values, j) for j in kept])
        assert self.latent_moments is not None
        latent = calibrate(X, std[:, kept], *self.latent_moments, X[:0]).latent
        changed = std[:, kept].any(axis=0)
        return with_columns(table.values, np.array(kept)[changed].tolist(), latent.T[changed])

    def output(self, evaluate: Callable[[BaseEstimator], Array]) -> Array:
        """A function of the last step: of the corrected one, or else extrapolated."""
        if self.estimators_ is None:
            return evaluate(final_step(self.estimator_))
        path = [evaluate(final_step(self.naive_estimator_))]
        path += [
            sum(map(evaluate, models), 0 * path[0]) / len(models) for models in self.estimators_
        ]
        curve = extrapolate(self.levels_, np.array(path, dtype=np.float64), self.extrapolant)
        if curve.pole.any():
            warn(pole_warning(f"{curve.pole.sum()} of the outputs"))
        return curve.at()

    def limits(self, terms: Array, confidence_level: float, observation: bool) -> Array:
        """Intervals at the last step's input, ``(rows, 2)``."""
        table, covariance = self.table(), self.covariance()
        variance = table.fitted_variance(terms - self.centre, covariance.jacobian, covariance.inner)
        std = np.sqrt(np.maximum(variance + (self.scatter_variance if observation else 0), 0))
        half = critical_value(covariance.joint_dof(), confidence_level) * std
        return FAMILIES[self.family].inverse_link(
            table.evaluate(terms, table.params) + half * [-1, 1]
        )
