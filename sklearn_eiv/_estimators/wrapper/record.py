"""What a wrapper keeps: its clones, their coefficients, and the law of the true values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator

from ..._base.coefficients import Coefficients, base_coefficients, base_parameters
from ..._base.pipelines import defensive_copy, final_step, term_names, to_final_step
from ..._base.record import Record
from ..._families.true_values.checked_rows import TableWithErrors
from ..._families.true_values.stated_errors import TrueValues, fit_true_values, fixed_draws
from ..._input.cells import Cells, read_cells
from ..._input.columns import Columns
from ..._input.raw_tables import read_terms, take_rows, with_changes
from ..._utils.linalg import Array
from ..._utils.warnings import issue
from ...results import Summary
from .average import averaged, choose_rule
from .fitting import Correction
from .gold.fitting import GoldCorrection
from .gold.prediction import ReadingPredictor
from .problem import Problem

NO_FORMULA = "a wrapper has no formula for them. Use sklearn_eiv.inference.bootstrap."
N_FIXED_DRAWS = 32
_PROBE_ROWS = 500
_ALIKE = 0.25  # of a term's spread: the most by which the clones' versions of it may differ


@dataclass(frozen=True, kw_only=True, eq=False)
class WrapperRecord(Record):
    no_coefficients: ClassVar[str] = (
        "the last step has no coefficients, or its clones were given different terms. Give "
        "bootstrap or sensitivity_curve a statistic, such as a prediction."
    )

    method_: str
    estimators_: list[BaseEstimator]
    classes_: Array | None = None
    rule: str  # the output whose mean gives the prediction
    true_values: TrueValues
    affine: bool  # whether the predictions are least squares, and affine in the noisy columns
    noisy: list[int]
    additive: Array  # of those columns: the mean error covariance,
    share: Array  # and 1 - 1/M of the factors
    gold: ReadingPredictor | None = None  # after a fit with x_true
    describes_error: bool = False  # whether the statistics tell what checked rows showed

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers, both as readings and as true values."""
        numeric = self.true_values.numeric
        return (
            numeric if self.gold is None else [j for j in numeric if j in self.gold.model.numeric]
        )

    def summary(self, title: str, confidence_level: float) -> Summary:
        if self.coefficients is not None or not self.describes_error:
            return super().summary(title, confidence_level)
        return self.summary_of_errors(title)

    @property
    def scored_terms(self) -> list[str]:
        return [self.columns.labels[j] for j in self.noisy]

    def output(self, X: ArrayLike, std: Array | None, observed: bool, method: str) -> Array:
        """Return a method of the clones. ``std`` is the rows' own errors, if they have any."""
        models = self.estimators_
        if self.gold is not None:
            if not observed or (std is not None and std[:, self.gold.model.positions].any()):
                issue(self.gold.check_true_units(X, self.columns.labels))
            elif std is None:
                X = self.gold.calibrated(X)
                models = [self.gold.estimator]
            else:
                # Errors that are given for other columns leave the checked ones as readings.
                X = self.gold.with_best_estimates(X)
            observed = False
        is_noisy = observed and bool(self.noisy) if std is None else std.any()
        if is_noisy:
            cells = read_cells(X, self.true_values.numeric)
            return averaged(self._noisy_pairs(cells, std), models[0], method, self.rule)
        if len(models) == 1:
            return getattr(models[0], method)(defensive_copy(models[0], X))
        return averaged([(model, X) for model in models], models[0], method, self.rule)

    def _noisy_pairs(
        self, cells: Cells, std: Array | None
    ) -> Iterator[tuple[BaseEstimator, object]]:
        """Yield models and tables of true values. Their mean output is the best prediction."""
        models = self.estimators_
        draw = None if self.affine else fixed_draws(N_FIXED_DRAWS)
        changes = self.true_values.estimate(cells, std, draw, fill=False)
        drawn = any(values.ndim == 2 for values in changes.values())
        # Each draw goes to one model, and each model gets as many as the others.
        draws_per_model = math.ceil(N_FIXED_DRAWS / len(models)) if drawn else 1
        for d in range(len(models) * draws_per_model):
            columns = {j: v[d % N_FIXED_DRAWS] if v.ndim == 2 else v for j, v in changes.items()}
            yield models[d % len(models)], with_changes(cells.table.values, columns)


def make_record(
    problem: Problem,
    rows: TableWithErrors,
    fit: Correction,
    gold: GoldCorrection | None,
    rng: np.random.Generator,
) -> WrapperRecord:
    """Return the record of fitted clones, with the law of the true values in new noisy rows."""
    cells = problem.cells if gold is None else gold.cells
    errors = problem.errors
    noisy = problem.positions
    probe_rows = take_rows(
        cells.table.values, np.arange(0, len(cells), len(cells) // _PROBE_ROWS + 1)
    )
    # One normal law gives the best linear prediction, at no cost beside the fit's.
    n_components = 1 if fit.affine else None
    return WrapperRecord(
        columns=cells.columns,
        notes=rows.notes + fit.notes,
        coefficients=coefficients_of(fit, cells.columns, cells.table.values),
        error_model=rows.error_model(),
        statistics={"Method": fit.method, "Fitted clones": len(fit.models), **rows.statistics},
        method_=fit.method,
        estimators_=fit.models,
        classes_=fit.models[0].classes_ if problem.classes else None,
        rule=choose_rule(fit.models[0], probe_rows) if problem.classes else "predict",
        true_values=fit_true_values(cells, errors, noisy, n_components, rng),
        affine=fit.affine,
        noisy=noisy,
        additive=errors.mean_additive[np.ix_(noisy, noisy)],
        share=errors.share[np.ix_(noisy, noisy)],
        gold=None if gold is None else gold.predictor,
        describes_error=bool(rows.statistics),
    )


def coefficients_of(fit: Correction, columns: Columns, X: object) -> Coefficients | None:
    """Return the last steps' mean coefficients, if they have any and their terms are alike."""
    steps = [final_step(model) for model in fit.models]
    if not all(hasattr(step, "coef_") for step in steps):
        return None
    if len(steps) > 1 and not _have_like_terms(fit.models, X):
        return None
    params = np.mean([base_parameters(step) for step in steps], axis=0)
    names = term_names(fit.models[0], columns.labels, params.shape[1] - 1)
    naive = np.full_like(params, np.nan)
    if fit.naive_model is not None and hasattr(final_step(fit.naive_model), "coef_"):
        naive_model = base_parameters(final_step(fit.naive_model))
        has_same_terms = term_names(fit.naive_model, columns.labels, len(names)) == names
        if naive_model.shape == params.shape and has_same_terms:
            naive = naive_model
    return base_coefficients(steps[0], names, params, naive, NO_FORMULA)


def _have_like_terms(models: list[BaseEstimator], X: object) -> bool:
    """Tell whether clones make about the same terms of X. Those of PCA, say, may change sign."""
    first = read_terms(to_final_step(models[0], X))
    if sparse.issparse(first):
        squares = _column_squares(first) - first.sum(axis=0) ** 2 / first.shape[0]
    else:
        squares = _column_squares(first - first.mean(axis=0))
    limit = _ALIKE * np.sqrt(np.maximum(squares, 0)) + 1e-9
    for model in models[1:]:
        terms = read_terms(to_final_step(model, X))
        if terms.shape != first.shape or (np.sqrt(_column_squares(terms - first)) > limit).any():
            return False
    return True


def _column_squares(terms: Array | sparse.csr_array) -> Array:
    return np.ravel((terms * terms).sum(axis=0))
