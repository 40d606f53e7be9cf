"""Reading York's errors: constant, relative and per-row ones may all be given together."""

from dataclasses import dataclass

from ..._input.errors.relative import read_shares
from ..._input.errors.spec import read_constant_part
from ..._input.fit_data import Data
from ..._utils.linalg import Array
from ..._utils.params import check_flag


@dataclass(frozen=True)
class YorkErrors:
    """The errors of ``(x..., y)`` as the user stated them, checked."""

    constant: Array  # a covariance
    shares: Array  # the relative errors, and 0 for columns that have none
    per_row: list[str]  # the names of the per-row arguments that fit was given
    is_stated: bool  # whether there is any error at all
    is_absolute: bool  # whether the errors' sizes count, and not only their ratios

    @property
    def has_relative(self) -> bool:
        return bool(self.shares.any())


def read_york_errors(
    data: Data,
    *,
    x_error_variance: object,
    y_error_variance: object,
    x_relative_error: object,
    y_relative_error: object,
    absolute_errors: bool,
) -> YorkErrors:
    """Check the estimator's errors against each other and against the per-row ones."""
    parameters = x_error_variance, y_error_variance, x_relative_error, y_relative_error
    is_stated = bool(data.per_row_names) or any(value is not None for value in parameters)
    is_absolute = check_flag(absolute_errors, "absolute_errors") and is_stated
    shares = read_shares(data, x_relative_error, y_relative_error)
    if shares.any():
        constant = _read_constant_beside_shares(data, shares, x_error_variance, y_error_variance)
    else:
        constant = read_constant_part(
            data.columns, data.per_row_names, x_error_variance, y_error_variance
        )
    return YorkErrors(constant, shares, data.per_row_names, is_stated, is_absolute)


def bar_names(shares: Array) -> list[str]:
    """Return the names of the per-row errors that these relative errors stand for."""
    names = []
    if shares[:-1].any():
        names.append("x_error_std")
    if shares[-1]:
        names.append("y_error_std")
    return names


def _read_constant_beside_shares(
    data: Data, shares: Array, x_error_variance: object, y_error_variance: object
) -> Array:
    """Return the constant error covariance, which must leave out columns with a relative error."""
    sizes = [name for name in data.per_row_names if name != "xy_error_corr"]
    constant = read_constant_part(data.columns, sizes, x_error_variance, y_error_variance)
    has_both = (shares > 0) & (constant.diagonal() > 0)
    if has_both.any():
        side = "y" if has_both[-1] else "x"
        raise ValueError(
            f"{side}_error_variance and {side}_relative_error describe the same error: give only "
            "one for each column."
        )
    if "xy_error_corr" in data.per_row_names:
        # A correlation needs the sizes of both errors. This call only checks that it has them,
        # with relative errors counted as per-row bars.
        relative = bar_names(shares)
        read_constant_part(
            data.columns,
            [*data.per_row_names, *relative],
            None if "x_error_std" in relative else x_error_variance,
            None if "y_error_std" in relative else y_error_variance,
        )
    return constant
