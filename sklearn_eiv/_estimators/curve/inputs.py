"""The rows, errors and options of a call of ``fit``, checked."""

from dataclasses import dataclass

import numpy as np

from ..._blocks.rows import Partition
from ..._input.columns import Columns
from ..._input.errors.constant import describe_covariance, read_numbers
from ..._input.errors.per_row import given
from ..._input.errors.spec import read_constant_part
from ..._input.fit_data import Data, Scan, read_data, read_x, refuse_lazy, scan
from ..._utils.linalg import Array
from ..._utils.params import check_between, check_flag, check_integer
from .solver import default_tolerance


def read_points(
    X: object,
    weight: object,
    std: object,
    covariance: object,
    clusters: object = None,
    fitted: Columns | None = None,
) -> Data:
    """Return the points of an implicit curve, as rows whose y is an exact zero."""
    refuse_lazy(X)
    n_rows, n_features = read_x(X).shape
    if covariance is not None:
        matrices = read_numbers(covariance, "error_cov")
        shape = (n_rows, n_features, n_features)
        if matrices.shape != shape:
            raise ValueError(f"error_cov has shape {matrices.shape}, and {shape} is wanted.")
        covariance = np.pad(matrices, ((0, 0), (0, 1), (0, 1)))
    errors = given(x_error_std=std, error_cov=covariance)
    return read_data(X, np.zeros(n_rows), weight, errors, clusters=clusters, fitted=fitted)


@dataclass(frozen=True)
class TrainingRows:
    """The rows, and their errors. Covariances are of ``(x..., y)``."""

    partition: Partition
    first_pass: Scan
    implicit: bool
    errors_stated: bool  # if not, the covariances below are the defaults
    error_constant: Array  # the covariance that goes with the per-row errors
    error_mean: Array  # the mean covariance over the rows
    is_noisy: Array  # (n_features,) whether an error is stated for the column
    error_description: str


def read_training_rows(
    data: Data, x_error_variance: object, y_error_variance: object, *, implicit: bool
) -> TrainingRows:
    """Return the rows with their errors, after one pass that checks every value.

    If no error is stated, y has variance 1 and x is exact. For an implicit curve it is the reverse.
    """
    assert isinstance(data.rows, Partition)
    constant = read_constant_part(
        data.columns, data.per_row_names, x_error_variance, y_error_variance
    )
    first_pass = scan(data, constant)
    mean = constant
    if first_pass.error_total is not None:
        mean = first_pass.error_total / first_pass.moments.weight
    is_noisy = mean.diagonal()[:-1] > 0

    stated = (
        bool(data.per_row_names) or x_error_variance is not None or y_error_variance is not None
    )
    if stated:
        kind = "Per-row errors, mean variance" if data.per_row_names else "Error variance"
        description = describe_covariance(kind, mean, [*data.columns.labels, "y"])
    elif implicit:
        constant = mean = np.diag(np.append(np.ones(data.columns.count), 0.0))
        description = "No error stated: equal errors of unknown size"
    else:
        constant = mean = np.diag(np.append(np.zeros(data.columns.count), 1.0))
        description = "No error stated: least squares"
    return TrainingRows(
        data.rows, first_pass, implicit, stated, constant, mean, is_noisy, description
    )


@dataclass(frozen=True)
class Options:
    """The estimator's options, checked."""

    absolute_errors: bool  # False too if no error is stated
    bias_correction: bool
    max_iter: int
    tol: float
    cov_type: str | None


def read_options(
    rows: TrainingRows,
    absolute_errors: bool,
    bias_correction: bool,
    max_iter: int,
    tol: float | None,
    cov_type: str | None,
) -> Options:
    """Return the checked options. ``cov_type`` must have been checked already."""
    if tol is None:
        tol = default_tolerance(len(rows.partition))
    return Options(
        absolute_errors=check_flag(absolute_errors, "absolute_errors") and rows.errors_stated,
        bias_correction=check_flag(bias_correction, "bias_correction"),
        max_iter=check_integer(max_iter, "max_iter", 1),
        tol=check_between(tol, "tol", 0),
        cov_type=cov_type,
    )
