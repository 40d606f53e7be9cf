"""What a SIMEX fit keeps, and the outputs that come from it."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import critical_value
from ..._base.pipelines import final_step
from ..._base.record import Record
from ..._families.affine_scores import Wrapped
from ..._families.wrapped_estimator import has_score_for_each_class
from ..._input.class_labels import best_classes
from ..._input.errors.per_row import check_values, read_new_error_std
from ..._input.raw_tables import count_rows, read_column, with_columns
from ..._input.tables import Table, check_aligned
from ..._solvers.calibration import calibrate
from ..._solvers.glm_families import FAMILIES
from ..._utils.linalg import Array
from ..._utils.warnings import warn
from .extrapolation import extrapolate, pole_warning


@dataclass(frozen=True, kw_only=True, eq=False)
class SimexRecord(Record):
    """The naive fit, and either its corrected copy or all the refits."""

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
    family: str = ""  # a key of FAMILIES
    centre: Array | float = 0.0
    scatter_variance: float = np.nan

    def calibrated(self, table: Table, x_error_std: object) -> object:
        """Return new rows at their estimated true values."""
        numeric = self.numeric
        given = read_new_error_std(x_error_std, table.shape[0], self.columns)
        check_aligned({"X": table, "x_error_std": given})
        std = np.asarray(given.values[:], dtype=np.float64)
        check_values(std, "x_error_std", self.columns.names)
        if np.delete(std, numeric, axis=1).any():
            raise ValueError(
                "x_error_std gives an error to a column that held text or missing values in fit."
            )
        if not std.any():
            return table.values
        X = np.column_stack([read_column(table.values, j) for j in numeric])
        no_coefficients = X[:0]
        assert self.latent_moments is not None
        latent = calibrate(X, std[:, numeric], *self.latent_moments, no_coefficients).latent
        changed = std[:, numeric].any(axis=0)
        return with_columns(table.values, np.array(numeric)[changed].tolist(), latent.T[changed])

    def output(self, evaluate: Callable[[BaseEstimator], Array]) -> Array:
        """Return ``evaluate`` of the corrected last step, or extrapolate it from the refits."""
        if self.estimators_ is None:
            return evaluate(final_step(self.estimator_))
        naive = evaluate(final_step(self.naive_estimator_))
        means = [sum(map(evaluate, models), 0 * naive) / len(models) for models in self.estimators_]
        path = np.array([naive, *means], dtype=np.float64)
        curve = extrapolate(self.levels_, path, self.extrapolant)
        if curve.pole.any():
            warn(pole_warning(f"{curve.pole.sum()} of the outputs"))
        return curve.at()

    def best_classes(self, terms: object) -> Array:
        """Return the position of each row's class, by the extrapolated scores of the refits.

        Scores are measured from a base's threshold, if it shows one. In a row where any fit still
        departs from its scores, each class's share of the votes is extrapolated instead.
        """
        naive = final_step(self.naive_estimator_)
        method = "predict_proba" if hasattr(naive, "predict_proba") else "decision_function"
        departs = np.zeros(count_rows(terms), bool)

        def votes(step: BaseEstimator) -> Array:
            return 1.0 * (step.predict(terms)[:, None] == step.classes_)

        def scores(step: BaseEstimator) -> Array:
            values = _from_threshold(step, terms)
            if values is None:
                values = getattr(step, method)(terms)
            departs[best_classes(values) != votes(step).argmax(axis=1)] = True
            return values

        naive_scores = getattr(naive, method)(terms) if hasattr(naive, method) else None
        if naive_scores is None or not has_score_for_each_class(naive_scores, naive):
            return self.output(votes).argmax(axis=1)
        codes = best_classes(self.output(scores))
        if departs.any():
            codes[departs] = self.output(votes).argmax(axis=1)[departs]
        return codes

    def limits(self, terms: Array, confidence_level: float, observation: bool) -> Array:
        """Return intervals, ``(rows, 2)``, given the last step's input."""
        table = self.table()
        covariance = self.covariance()
        variance = table.fitted_variance(terms - self.centre, covariance.jacobian, covariance.inner)
        if observation:
            variance = variance + self.scatter_variance
        std = np.sqrt(np.maximum(variance, 0))
        half_width = critical_value(covariance.joint_dof(), confidence_level) * std
        eta = table.evaluate(terms, table.params)
        return FAMILIES[self.family].inverse_link(eta + half_width * [-1, 1])

    def wrapped(self, noise_share: Array) -> Wrapped:
        """Return the model and its errors as the scorers take them, given `ErrorSpec.share`."""
        _, latent, observed = self.latent_moments or (np.zeros((0, 0)),) * 3
        error = observed - latent
        has_error = np.flatnonzero(error.diagonal() > 0)
        positions = np.array(self.numeric, int)[has_error]
        share = noise_share[np.ix_(positions, positions)]
        additive = error[np.ix_(has_error, has_error)] * (share == 0)
        model = self.naive_estimator_ if self.estimator_ is None else self.estimator_
        return Wrapped([model], positions.tolist(), additive, share)


def _from_threshold(step: BaseEstimator, terms: object) -> Array | None:
    """Return how far each row's score passes a classifier's threshold, towards the second class.

    Return None unless it has one, as scikit-learn's threshold classifiers do.
    """
    threshold = getattr(step, "best_threshold_", getattr(step, "threshold", None))
    if not isinstance(threshold, Real) or not hasattr(step, "response_method"):
        return None
    is_first = getattr(step, "pos_label", None) == step.classes_[0]
    if step.response_method != "decision_function" and hasattr(step, "predict_proba"):
        score = step.predict_proba(terms)[:, 0 if is_first else 1]
    else:
        score = step.decision_function(terms) * (-1 if is_first else 1)
    return threshold - score if is_first else score - threshold
