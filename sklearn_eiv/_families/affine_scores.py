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

# The test of the moment conditions decomposes dense matrices whose side grows with the terms.
MAX_SCORED_TERMS = 500
# A term that varies by less than this share of its size is constant, apart from rounding.
_ROUNDING = 1e-12

_ADVICE = (
    "To choose the errors, score on rows that have gold values (with make_true_value_scorer, or "
    "through PredefinedSplit), or report sklearn_eiv.inspection.sensitivity_curve. To tune the "
    "pipeline on noisy rows, set EIVRegressor's predict_from='observed' and use an ordinary scorer."
)


@dataclass(frozen=True)
class AffineScores:
    """A pipeline's residuals on held-out rows, with what its errors do to them.

    The rows' terms are the q noisy raw columns, followed by the pipeline's terms when those columns
    are held fixed. So only the first q terms have errors.
    """

    slopes: Array  # (targets, q) of the predictions in the noisy columns
    share: Array  # (q, q) as in `Wrapped`
    additive: Array  # (q, q) likewise
    residual: Array  # (n, targets)
    errors_are_additive: bool
    sampling: bool = False

    def residuals_by_target(self, rows: Partition) -> list[list[Residuals]]:
        """Return each target's residuals, as a list of one block that holds all the rows."""
        block = rows.take(slice(0, len(rows)))
        n_noisy = len(self.share)
        readings = block.X[:, :n_noisy]
        noisy_block = Block(readings, block.y, block.weight, block.errors)
        errors = row_errors(noisy_block, joint_covariance(self.additive))
        error_total = partial(self._error_total, errors, block.X)
        by_target = []
        for slopes, residual in zip(self.slopes, self.residual.T, strict=True):
            # With readings w, a row's error covariance is S = additive + share * w w'. The pull is
            # S b, and the errors add b' S b to the residual's variance.
            additive_pull = errors.times(np.append(slopes, 0))[:-1].T
            pull = np.zeros_like(block.X)
            pull[:, :n_noisy] = additive_pull + readings * (readings * slopes @ self.share)
            excess = pull[:, :n_noisy] @ slopes
            by_target.append([Residuals(block, residual, pull, excess, excess, error_total)])
        return by_target

    def _error_total(self, errors: RowErrors, terms: Array, weight: Array) -> Array:
        """Return the weighted sum of the rows' error covariances, with zeros for exact terms."""
        readings = terms[:, : len(self.share)]
        total = errors.total(weight)[:-1, :-1] + (readings.T * weight) @ readings * self.share
        return np.pad(total, (0, terms.shape[1] - len(total)))

    def error_model_score(self, rows: Partition) -> float:
        """Return twice the log of the p-value of the moment conditions."""
        return twice_log_pvalue(self.residuals_by_target(rows), self.sampling)


@dataclass(frozen=True)
class Wrapped:
    """What a wrapper has fitted, and the errors that it took out."""

    models: list[BaseEstimator]  # their mean predicts from true values
    noisy: list[int]  # the positions of the columns that have errors
    additive: Array  # the mean covariance of those columns' additive errors
    share: Array  # 1 - 1/M, where M holds the second moments of their multiplicative factors


def affine_scores(
    wrapper: BaseEstimator,
    fit: Wrapped,
    cells: Cells,
    target: object,
    weights: object,
    errors: Mapping[str, object],
    tool: str,
) -> tuple[AffineScores, Partition]:
    """Check held-out rows with their weights and per-row errors, and take their residuals.

    Return the residuals, and the rows of positive weight in the terms of `AffineScores`.
    """
    X = cells.table.values
    readings = cells.matrix(fit.noisy)
    wrapper_name = type(wrapper).__name__
    # A candidate with no error must be refused if the others in its search would be.
    probed = fit.noisy or _mentioned_columns(stated_parameters(wrapper), cells)
    _require_affine(fit.models[0], cells, probed, wrapper_name, tool)

    if unknown := set(errors) - {"x_error_std"}:
        raise ValueError(f"{wrapper_name} takes no {unknown.pop()}.")
    tables = {"X": cells.table, "y": read_target(target, classes=False, several=True)}
    given = read_raw_errors(cells.columns, tables, weights, errors.get("x_error_std"), {})
    y = tables["y"].values.reshape(len(cells), -1)
    if np.isnan(readings).any():
        raise ValueError(f"This scorer takes no NaN in the noisy columns. {_ADVICE}")
    if given.row_std is not None and np.delete(given.row_std, fit.noisy, axis=1).any():
        raise ValueError("x_error_std gives an error to a column that was exact in fit.")

    kept = slice(None) if given.weight is None else given.weight > 0
    kept_readings = readings[:, kept]
    centre = kept_readings.mean(axis=1, keepdims=True)
    # Any row would give the same slopes, but one of zero weight may hold anything.
    probe_row = 0 if given.weight is None else int(given.weight.argmax())
    n_targets = y.shape[1]
    slopes = _slopes(fit, X, probe_row, centre, kept_readings.std(axis=1), n_targets)
    exact_terms = _exact_terms(fit, X, np.repeat(centre, len(y), axis=1), kept)
    residual = (y - _mean_prediction(fit, X, n_targets))[kept]

    additive = fit.additive
    per_row = {}
    if given.row_std is not None:
        # The rows' errors take the place of the mean error of the fit.
        additive = np.zeros_like(additive)
        per_row["x_error_std"] = given.row_std[kept][:, fit.noisy]
    errors_are_additive = wrapper.noise_variance is None
    scores = AffineScores(slopes, fit.share, additive, residual, errors_are_additive)
    weight = None if given.weight is None else given.weight[kept, None]
    return scores, Partition(np.hstack([readings.T, exact_terms])[kept], y[kept], weight, per_row)


def _mentioned_columns(stated: Mapping[str, object], cells: Cells) -> list[int]:
    """Return the complete numeric columns that the stated errors mention, if only as zero."""
    mentioned = read_error_spec(stated, cells.columns).mentioned()
    return [
        j for j, values in cells.numbers.items() if j in mentioned and np.isfinite(values).all()
    ]


def _require_affine(
    model: BaseEstimator, cells: Cells, positions: list[int], wrapper_name: str, tool: str
) -> None:
    """Raise unless the model is least squares on terms that are affine in these columns."""
    readings = np.nan_to_num(cells.matrix(positions))
    X = cells.table.values
    if not is_least_squares(model) or not probe_affine(model, X, positions, readings):
        raise TypeError(
            f"{tool} can score {wrapper_name} only if its last step is least squares, with or "
            f"without a penalty, and its earlier steps are affine in the noisy columns. {_ADVICE}"
        )


def _mean_prediction(fit: Wrapped, X: object, n_targets: int) -> Array:
    """Return the mean of the models' predictions, as ``(rows, targets)``."""
    mean = np.mean([model.predict(defensive_copy(model, X)) for model in fit.models], axis=0)
    return mean.reshape(-1, n_targets)


def _slopes(fit: Wrapped, X: object, row: int, centre: Array, std: Array, n_targets: int) -> Array:
    """Return the ``(targets, q)`` slopes of the predictions in the noisy columns.

    Copies of one row are put at the centre, and then each noisy column is moved in turn. The
    predictions are affine, so these differences are exact whatever the step.
    """
    step = std + np.sqrt(fit.additive.diagonal())
    step[step == 0] = 1
    probes = centre + np.hstack([np.zeros_like(centre), np.diag(step)])
    copies = take_rows(X, np.full(probes.shape[1], row))
    predictions = _mean_prediction(fit, with_columns(copies, fit.noisy, probes), n_targets)
    return (predictions[1:] - predictions[0]).T / step


def _exact_terms(fit: Wrapped, X: object, constants: Array, kept: Array | slice) -> Array:
    """Return the terms that still vary over the kept rows when the noisy columns are constant."""
    terms = read_terms(to_final_step(fit.models[0], with_columns(X, fit.noisy, constants)))
    if terms.shape[1] > MAX_SCORED_TERMS:
        raise ValueError(
            f"The last step has {terms.shape[1]} terms, and this scorer's limit is "
            f"{MAX_SCORED_TERMS}. {_ADVICE}"
        )
    terms = dense(terms)
    varies = np.ptp(terms[kept], axis=0) > _ROUNDING * np.abs(terms[kept]).max(axis=0)
    return terms[:, varies]
