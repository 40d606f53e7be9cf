"""The shape of the errors: their covariance over ``(x..., y...)``, up to a common factor."""

import numpy as np

from ..._blocks.row_errors import joint_covariance
from ..._input.errors.constant import (
    check_covariances,
    describe_covariance,
    read_covariance,
    read_cross_covariance,
)
from ..._input.fit_data import Data
from ..._utils.linalg import Array, psd_root


def read_error_shape(
    x_error_variance: object, y_error_variance: object, xy_error_covariance: object, data: Data
) -> Array:
    """Return the shape that the three parameters state, once it is checked."""
    n_targets = data.targets.count
    x_error = read_covariance(x_error_variance, "x_error_variance", data.columns)
    y_error = read_covariance(y_error_variance, "y_error_variance", data.targets)
    noisy = x_error.diagonal() > 0
    xy_error = read_cross_covariance(xy_error_covariance, data.columns, noisy, data.targets)
    shape = joint_covariance(x_error, xy_error, y_error, n_targets)
    if xy_error.any():
        check_covariances(shape[None], "The error covariance, with xy_error_covariance,")
    if not shape.any() or (n_targets > 1 and psd_root(shape).shape[1] < n_targets):
        raise ValueError(
            "x_error_variance and y_error_variance leave fewer independent errors than the "
            f"{n_targets} target(s), so a relation would have to hold with zero error. Give y an "
            "error."
        )
    return shape


def noisy_in_stated_units(shape: Array, n_columns: int) -> Array:
    """Return which columns have an error that preprocessing would make wrong.

    Equal errors, the default, are a choice of metric, which suits standardised columns.
    """
    if shape[0, 0] == 1 and np.array_equal(shape, np.eye(len(shape))):
        return np.zeros(n_columns, bool)
    return shape.diagonal()[:n_columns] > 0


def describe_shape(shape: Array, names: list[str]) -> str:
    """Return the shape in words, for the summary."""
    n_columns = len(names)
    of_x = describe_covariance("Relative error variance", shape[:n_columns, :n_columns], names)
    of_y = ", ".join(f"{variance:.4g}" for variance in shape.diagonal()[n_columns:])
    description = f"{of_x or 'X is exact'}; y {of_y}"
    if shape[:n_columns, n_columns:].any():
        description += "; x and y errors correlated"
    return description
