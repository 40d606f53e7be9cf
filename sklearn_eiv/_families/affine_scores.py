"""Residuals of an affine pipeline on held-out rows, in the terms that the scorers ask for."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from .._base.pipelines import defensive_copy, to_final_step
from .._blocks.residuals import Residuals
from .._blocks.row_errors import RowErrors, joint_covariance, row_errors
from .._blocks.rows import Block, Partition
from .._input.cells import Cells
from .._input.errors.raw_table import read_raw_errors
from .._input.errors.spec import read_error_spec, stated_parameters
from .._input.raw_tables import read_target, read_terms, take_rows, with_columns
from .._solvers.moment_conditions import twice_log_pvalue
from .._utils.linalg import Array
from .affine_pipelines import dense, is_least_squares, probe_affine

MAX_SCORED_TERMS = 500

INSTEAD = (
    "To choose the errors, score on rows that have gold values (with make_true_value_scorer, or "
    "through PredefinedSplit), or report sklearn_eiv.inspection.sensitivity_curve. To tune the "
    "pipeline on noisy rows, set EIVRegressor's predict_from='observed' and use an ordinary scorer."
)


@dataclass(frozen=True)
class AffineScores:
    """The terms are the noisy raw columns, then the pipeline's with those held fixed."""

    slopes: Array  # (targets, q) of the predictions in the noisy columns
    share: Array
    additive: Array
    residual: Array  # (n, targets)
    errors_are_additive: bool
    sampling: bool = False

    def residuals_by_target(self, rows: Partition) -> list[list[Residuals]]:
        block, q = rows.take(slice(0, len(rows))), len(self.share)
        own = Block(block.X[:, :q], block.y, block.weight, block.errors)
        errors, w, result = row_errors(own, joint_covariance(self.additive)), own.X, []
        for slopes, residual in zip(self.slopes, self.residual.T, strict=True):
            pull = np.zeros_like(block.X)
            pull[:, :q] = errors.times(np.append(slopes, 0))[:-1].T + w * (w * slopes @ self.share)
            excess, total = pull[:, :q] @ slopes, partial(self._error_total, errors, block.X)
            result.append([Residuals(block, residual, pull, excess, excess, total)])
        return result

    def _error_total(self, errors: RowErrors, terms: Array, weight: Array) -> Array:
        w = terms[:, : len(self.share)]
        total = errors.total(weight)[:-1, :-1] + (w.T * weight) @ w * self.share
        return np.pad(total, (0, terms.shape[1] - len(total)))

    def error_model_score(self, rows: Partition) -> float:
        return twice_log_pvalue(self.residuals_by_target(rows), self.sampling)


@dataclass(frozen=True)
class Wrapped:
    """What a wrapper has fitted, and the errors that it took out."""

    models: list[BaseEstimator]  # whose mean predicts from true values
    noisy: list[int]
    additive: Array  # of those columns: the mean error covariance,
    share: Array  # and 1 - 1/M of the factors


def _named_columns(wrapper: BaseEstimator, cells: Cells) -> list[int]:
    """The complete numeric columns that the errors mention, if only as zero."""
    found = read_error_spec(stated_parameters(wrapper), cells.columns).mentioned()
    return [j for j, values in cells.numbers.items() if j in found and np.isfinite(values).all()]


def affine_scores(
    wrapper: BaseEstimator,
    record: Wrapped,
    cells: Cells,
    target: object,
    weights: object,
    own: Mapping[str, object],
    tool: str,
) -> tuple[AffineScores, Partition]:
    """Check held-out rows, with their weights and ``own`` errors, and take their residuals."""
    X, noisy, w, first = (
        cells.table.values,
        record.noisy,
        cells.matrix(record.noisy),
        record.models[0],
    )
    # A candidate with no error must be refused if the others in its search would be.
    named = noisy or _named_columns(wrapper, cells)
    readings = np.nan_to_num(cells.matrix(named))
    if not is_least_squares(first) or not probe_affine(first, X, named, readings):
        raise TypeError(
            f"{tool} can score {type(wrapper).__name__} only if its last step is least squares, "
            "with or without a penalty, and its earlier steps are affine in the noisy columns. "
            f"{INSTEAD}"
        )
    if unknown := set(own) - {"x_error_std"}:
        raise ValueError(f"{type(wrapper).__name__} takes no {unknown.pop()}.")
    tables = {"X": cells.table, "y": read_target(target, classes=False, several=True)}
    given = read_raw_errors(cells.columns, tables, weights, own.get("x_error_std"), {})
    y, std = tables["y"].values.reshape(len(cells), -1), given.row_std
    if np.isnan(w).any():
        raise ValueError(f"This scorer takes no NaN in the noisy columns. {INSTEAD}")
    if std is not None and np.delete(std, noisy, axis=1).any():
        raise ValueError("x_error_std gives an error to a column that was exact in fit.")

    def predict(table: object) -> Array:
        found = [model.predict(defensive_copy(model, table)) for model in record.models]
        return np.mean(found, axis=0).reshape(-1, y.shape[1])

    counted = w if given.weight is None else w[:, given.weight > 0]
    middle = counted.mean(axis=1, keepdims=True)
    step = counted.std(axis=1) + np.sqrt(record.additive.diagonal())
    step[step == 0] = 1
    probe = middle + np.hstack([0 * middle, np.diag(step)])
    row = 0 if given.weight is None else given.weight.argmax()
    moved = predict(with_columns(take_rows(X, np.full(len(w) + 1, row)), noisy, probe))
    held = with_columns(X, noisy, np.repeat(middle, len(y), axis=1))
    terms = read_terms(to_final_step(first, held))
    if terms.shape[1] > MAX_SCORED_TERMS:
        raise ValueError(
            f"The last step has {terms.shape[1]} terms, and this scorer's limit is "
            f"{MAX_SCORED_TERMS}. {INSTEAD}"
        )
    terms = dense(terms)
    kept = slice(None) if given.weight is None else given.weight > 0
    varies = np.ptp(terms[kept], axis=0) > 1e-12 * np.abs(terms[kept]).max(axis=0)
    weight = None if given.weight is None else given.weight[kept, None]
    errors = {} if std is None else {"x_error_std": std[kept][:, noisy]}
    slopes, additive = (moved[1:] - moved[0]).T / step, record.additive * (std is None)
    residual, no_factors = (y - predict(X))[kept], wrapper.noise_variance is None
    scores = AffineScores(slopes, record.share, additive, residual, no_factors)
    return scores, Partition(np.hstack([w.T, terms[:, varies]])[kept], y[kept], weight, errors)
