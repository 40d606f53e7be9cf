"""Residuals of an affine pipeline on held-out rows, in the terms that the scorers ask for."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.refit import to_final_step
from ..._core.blocks import Block, Partition
from ..._core.linalg import Array
from ..._core.moment_conditions import twice_log_pvalue
from ..._core.residuals import Residuals
from ..._core.row_errors import RowErrors, joint_covariance, row_errors
from ..._input.mixed import read_terms, take_rows, with_columns
from ..._input.raw import Cells, RawErrors
from .affine import dense
from .average import mean_output
from .record import WrapperRecord

MAX_SCORED_TERMS = 500

INSTEAD = (
    "To choose the errors, score on rows that were measured exactly (through PredefinedSplit), or "
    "report sklearn_eiv.inspection.sensitivity_curve. To tune the pipeline on noisy rows, set "
    "predict_from='observed' and use an ordinary scorer."
)


@dataclass(frozen=True)
class AffineScores:
    """The terms are the noisy raw columns, then the pipeline's with those held fixed."""

    slopes: Array  # (targets, q) of the predictions in the noisy columns
    share: Array
    additive: Array
    residual: Array  # (n, targets)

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
        return twice_log_pvalue(self.residuals_by_target(rows), sampling=False)


def affine_scores(
    record: WrapperRecord, cells: Cells, y: Array, given: RawErrors
) -> tuple[AffineScores, Partition]:
    """``given`` holds the rows' weights, and their own errors if they have any."""
    X, noisy, w = cells.table.values, record.noisy, cells.matrix(record.noisy)
    y, std = y.reshape(len(y), -1), given.row_std
    if np.isnan(w).any():
        raise ValueError(f"This scorer takes no NaN in the noisy columns. {INSTEAD}")
    if std is not None and np.delete(std, noisy, axis=1).any():
        raise ValueError("x_error_std gives an error to a column that was exact in fit.")

    def predict(table: object) -> Array:
        pairs = [(model, table) for model in record.estimators_]
        return mean_output(pairs, "predict").reshape(-1, y.shape[1])

    counted = w if given.weight is None else w[:, given.weight > 0]
    middle = counted.mean(axis=1, keepdims=True)
    step = counted.std(axis=1) + np.sqrt(record.additive.diagonal())
    step[step == 0] = 1
    probe = middle + np.hstack([0 * middle, np.diag(step)])
    moved = predict(with_columns(take_rows(X, np.zeros(len(w) + 1, int)), noisy, probe))
    held = with_columns(X, noisy, np.repeat(middle, len(y), axis=1))
    terms = read_terms(to_final_step(record.estimators_[0], held))
    if terms.shape[1] > MAX_SCORED_TERMS:
        raise ValueError(
            f"The last step has {terms.shape[1]} terms, and this scorer's limit is "
            f"{MAX_SCORED_TERMS}. {INSTEAD}"
        )
    terms = dense(terms)
    varies = np.ptp(terms, axis=0) > 1e-12 * np.abs(terms).max(axis=0)
    weight = None if given.weight is None else given.weight[:, None]
    errors = {} if std is None else {"x_error_std": std[:, noisy]}
    slopes, additive = (moved[1:] - moved[0]).T / step, record.additive * (std is None)
    scores = AffineScores(slopes, record.share, additive, y - predict(X))
    return scores, Partition(np.hstack([w.T, terms[:, varies]]), y, weight, errors)
