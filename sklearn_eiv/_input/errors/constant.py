"""Errors that are the same in every row: variances, covariances and reliabilities."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._blocks.dask import is_lazy
from ..._utils.linalg import Array, is_diagonal
from ..._utils.params import check_width
from ..columns import Columns, warn_by_position
from ..tables import check_finite, column_names, read_table

# A number, one for each column, a covariance, or some of them by name or position.
ErrorSize: TypeAlias = ArrayLike | Mapping[Any, float] | None


def _is_keyed(value: Any) -> bool:
    return isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1)


def _in_memory(value: Any) -> Any:
    """Return the value computed. A Dask Series of errors is small, and has no labels until then."""
    return value.compute() if is_lazy(value) else value


def read_numbers(value: object, name: str) -> Array:
    """Read a small array as a float64 copy."""
    values = read_table(value, name).values
    return np.array(values[:] if values.ndim else values, dtype=np.float64)


def read_per_column(value: Any, name: str, columns: Columns, missing: float = 0.0) -> Array:
    """Read a number, one number for each column, or a dict or Series of some of them."""
    value = _in_memory(columns.convert(value, name))
    if _is_keyed(value):
        keys = list(value.keys())
        numbers = read_numbers([number for _, number in value.items()], name)
        if numbers.ndim != 1:
            raise ValueError(f"{name} must give one number for each column it mentions.")
        result = np.full(columns.count, missing)
        result[columns.positions(keys, name)] = numbers
    else:
        result = read_numbers(value, name)
        if result.ndim == 0:
            result = np.full(columns.count, result)
        elif result.shape != (columns.count,):
            raise ValueError(
                f"{name} has shape {result.shape}, but {columns.owner} has {columns.count} "
                f"column(s). Give a number, shape ({columns.count},) or a dict; errors that "
                "differ between rows go to fit."
            )
    if not np.isfinite(result).all():
        check_finite(result[None], name, columns.labels)
    return result


def read_covariance(value: Any, name: str, columns: Columns) -> Array:
    """Read variances in any form of `read_per_column`, or a covariance matrix. None is zero."""
    if value is None:
        return np.zeros((columns.count, columns.count))
    value = _in_memory(columns.convert(value, name))
    matrix = None if _is_keyed(value) else read_numbers(value, name)
    if matrix is None or matrix.ndim < 2:
        matrix = np.diag(read_per_column(value if matrix is None else matrix, name, columns))
    else:
        matrix = _square(matrix, value, name, columns)
    if matrix.diagonal().min() < 0:
        worst = int(matrix.diagonal().argmin())
        raise ValueError(
            f"{name} is negative ({matrix[worst, worst]:.6g}) for column "
            f"{columns.labels[worst]!r}. A variance is at least 0."
        )
    if not is_diagonal(matrix):
        check_covariances(matrix[None], name)
    return (matrix + matrix.T) / 2


def read_variances(value: object, name: str, columns: Columns) -> Array:
    """As `read_covariance`, but just the variances unless the errors are correlated."""
    if value is None:
        return np.zeros(columns.count)
    value = columns.convert(value, name)
    if not isinstance(value, Mapping) and np.asarray(value, dtype=object).ndim >= 2:
        check_width(columns.count, "columns with correlated errors")
        matrix = read_covariance(value, name, columns)
        return matrix.diagonal().copy() if is_diagonal(matrix) else matrix
    variances = read_per_column(value, name, columns)
    worst = int(variances.argmin())
    read_covariance(variances[worst], name, Columns(1, [columns.labels[worst]]))
    return variances


def _square(matrix: Array, value: Any, name: str, columns: Columns) -> Array:
    """Return a covariance matrix in the order of the columns. A frame may hold only some."""
    labels = column_names(value)
    p = columns.count
    if labels is not None and columns.names is None and p > 1:
        warn_by_position(name, labels, columns)
    if labels is not None and columns.names is not None and len(matrix) == len(labels):
        if hasattr(value, "index") and set(value.index) == set(labels):
            matrix = matrix[[list(value.index).index(label) for label in labels]]
        positions = columns.positions(labels, name)
        placed = np.zeros((p, p))
        placed[np.ix_(positions, positions)] = matrix
        matrix = placed
    if matrix.shape != (p, p):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but {columns.owner} has {p} column(s). A covariance "
            f"has shape ({p}, {p}); errors that differ between rows go to fit."
        )
    check_finite(matrix, name, columns.labels)
    return matrix


def check_covariances(matrices: Array, name: str) -> None:
    """Require a stack of symmetric positive semi-definite matrices, whatever their units."""
    variances = np.einsum("ijj->ij", matrices)
    if (variances < 0).any():
        raise ValueError(f"{name} has a negative variance, so it is not positive semi-definite.")
    std = np.sqrt(variances)
    bound = std[:, :, None] * std[:, None, :]
    # The slack admits matrices that were rounded to float32.
    if (np.abs(matrices - matrices.swapaxes(1, 2)) > 1e-6 * np.abs(matrices) + 1e-7 * bound).any():
        raise ValueError(f"{name} is not symmetric, as a covariance must be.")
    is_indefinite = (np.abs(matrices) > bound * (1 + 1e-6)).any()
    if matrices.shape[1] > 2 and not is_indefinite:
        correlations = matrices / np.where(bound > 0, bound, 1)
        is_indefinite = np.linalg.eigvalsh(correlations).min(initial=0) < -1e-6
    if is_indefinite:
        raise ValueError(
            f"{name} is not positive semi-definite: it implies a correlation outside [-1, 1], or "
            "correlations that cannot hold together."
        )


def read_cross_covariance(value: Any, columns: Columns, noisy: Array, targets: Columns) -> Array:
    """Read ``xy_error_covariance`` as ``(p, r)``. One number applies to each noisy column."""
    name = "xy_error_covariance"
    shape = (columns.count, targets.count)
    if value is None or (isinstance(value, float | int) and value == 0):
        return np.zeros(shape)
    value = _in_memory(columns.convert(value, name))
    if _is_keyed(value) or np.ndim(value) < 2:
        numbers = read_per_column(value, name, columns)
        if np.ndim(value) == 0 and not _is_keyed(value) and noisy.any():
            numbers = numbers * noisy
        return np.repeat(numbers[:, None], targets.count, axis=1)
    matrix = read_numbers(value, name)
    check_finite(matrix, name)
    # A frame may have X's names down its rows or across its columns, and in any order.
    down = list(value.index) if hasattr(value, "iloc") else []
    across = column_names(value) or []
    if _names_any(down, targets) and _names_any(across, columns):
        matrix = matrix.T
        down, across = across, down
    if _names_any(down, columns):
        matrix = np.eye(columns.count)[:, columns.positions(down, name)] @ matrix
    if _names_any(across, targets):
        matrix = matrix @ np.eye(targets.count)[targets.positions(across, name)]
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}; (columns, targets) is {shape}.")
    return matrix


def _names_any(labels: list[Any], columns: Columns) -> bool:
    return not set(labels).isdisjoint(columns.names or ())


def read_reliability(value: object, columns: Columns) -> Array:
    """Read ``reliability``; columns left out have 1."""
    reliability = read_per_column(value, "reliability", columns, missing=1.0)
    outside = np.flatnonzero((reliability <= 0) | (reliability > 1))
    if outside.size:
        raise ValueError(
            f"reliability must lie in (0, 1]; got {reliability[outside[0]]:.6g} for column "
            f"{columns.labels[outside[0]]!r}."
        )
    return reliability


def describe(kind: str, values: Array, labels: list[str], stated: Array | None = None) -> str:
    """Put one number for each noisy column into words, for summaries."""
    shown = np.flatnonzero(values if stated is None else stated)
    listed = ", ".join(f"{labels[j]} {values[j]:.4g}" for j in shown[:8])
    more = f" and {len(shown) - 8} more" if len(shown) > 8 else ""
    return f"{kind}: {listed}{more}" if len(shown) else ""


def describe_covariance(kind: str, covariance: Array, labels: list[str]) -> str:
    """Put a covariance into words, for summaries."""
    linked = "" if is_diagonal(covariance) else " (correlated)"
    return describe(kind + linked, covariance.diagonal(), labels)
