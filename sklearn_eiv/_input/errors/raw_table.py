"""The errors and weights of a raw table, whose other columns may hold text and empty cells."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._blocks.rows import Block
from ..._solvers.true_values.second_readings import Repeats
from ..._utils.linalg import Array
from ..._utils.params import check_width
from ..._utils.warnings import cite
from ...exceptions import ErrorModelError
from ..cells import Cells
from ..columns import Columns
from ..raw_tables import read_column
from ..tables import Table, check_aligned, refuse_infinity
from .constant import check_covariances, describe_covariance
from .per_row import ALL_ZERO, check_block, check_values, given, read_new_error_std, read_per_row
from .spec import ErrorSpec, read_error_spec

MAX_MODELLED = 1000  # columns; the mixture's matrices grow with the square of their number


@dataclass(frozen=True)
class RawErrors:
    """An `ErrorSpec` once the rows are known, with their weights."""

    spec: ErrorSpec
    additive: Array  # (p, p) the same in every row
    row_std: Array | None  # (n, p)
    weight: Array | None
    mean_additive: Array  # (p, p) with the rows' own errors
    repeats: Repeats | None = None  # second readings; the fields above are for one reading

    def with_repeats(self, repeats: Repeats) -> "RawErrors":
        """Return these errors with the one that second readings show in other columns."""
        shown = np.zeros_like(self.additive)
        shown[np.ix_(repeats.positions, repeats.positions)] = repeats.covariance
        return replace(
            self,
            additive=self.additive + shown,
            row_std=None if self.row_std is None else self.row_std + np.sqrt(shown.diagonal()),
            mean_additive=self.mean_additive + shown,
            repeats=repeats,
        )

    @property
    def share(self) -> Array:
        """``1 - 1/M`` of the multiplicative factors, ``(p, p)``."""
        return self.spec.share

    def sources(self) -> dict[int, str]:
        """Return the argument that states each noisy column's error, by the column's position."""
        return self.spec.sources(self.row_std is not None and self.mean_additive.diagonal() > 0)

    @property
    def noisy(self) -> Array:
        return (self.mean_additive.diagonal() > 0) | (self.spec.factor_covariance.diagonal() > 0)

    @property
    def log_covariance(self) -> Array:
        """The log-scale covariance of log-normal factors that have the same second moments."""
        return -np.log1p(-self.share)

    def words(self, labels: list[str]) -> str:
        """Return the errors in words, for summaries."""
        kind = (
            "Additive error variance" if self.row_std is None else "Per-row errors, mean variance"
        )
        factors = self.spec.factor_covariance
        kinds = [
            describe_covariance(kind, self.mean_additive, labels),
            describe_covariance("Multiplicative noise variance", factors, labels),
        ]
        return "; ".join(filter(None, kinds)) or "No error stated"


def read_raw_errors(
    columns: Columns,
    tables: Mapping[str, Table],
    sample_weight: object,
    x_error_std: object,
    stated: Mapping[str, object],
) -> RawErrors:
    """Check the errors and weights against ``tables``, which stand for X and y."""
    spec = read_error_spec(stated, columns, given(x_error_std=x_error_std))
    n_rows = tables["X"].shape[0]
    per_row = {
        name: read_per_row(value, name, n_rows, columns)
        for name, value in given(sample_weight=sample_weight, x_error_std=x_error_std).items()
    }
    check_aligned({**tables, **per_row})
    if n_rows < 2:
        raise ValueError(f"X has {n_rows} sample(s), and at least 2 rows are needed.")
    values = {name: np.array(table.values[:], dtype=np.float64) for name, table in per_row.items()}
    weight = values.pop("sample_weight")[:, 0] if sample_weight is not None else None
    row_std = values.get("x_error_std")
    if row_std is not None:
        _excuse_empty_cells(row_std, tables["X"])
    check_block(Block(np.empty((n_rows, 0)), np.empty((n_rows, 0)), weight, values), columns)
    if weight is not None and not weight.any():
        raise ValueError(ALL_ZERO)
    additive = mean = spec.additive.copy()
    if row_std is not None:
        mean = np.diag(np.average(row_std**2, axis=0, weights=weight))
        spec.check_one_kind(mean.diagonal() > 0)
    errors = RawErrors(spec, additive, row_std, weight, mean)
    if spec.factor_covariance.any():
        check_covariances(errors.log_covariance[None], "log(1 + noise_variance)")
    return errors


def _excuse_empty_cells(std: Array, X: Table) -> None:
    """Give an empty cell that lacks an error bar its column's typical one, which is never used."""
    for j in np.flatnonzero(np.isnan(std).any(axis=0) & ~np.isnan(std).all(axis=0)).tolist():
        empty = np.isnan(std[:, j]) & np.isnan(read_column(X.values, j, finite=False))
        std[empty, j] = np.sqrt(np.nanmean(std[:, j] ** 2))


def read_cell_errors(
    cells: Cells,
    y: Table | None,
    sample_weight: object,
    x_error_std: object,
    stated: Mapping[str, object],
) -> RawErrors:
    """Return `read_raw_errors` with reliabilities, checked against each column's variance."""
    if cells.columns.count > MAX_MODELLED:
        # This is checked before any square matrix of the columns is made.
        n_noisy = read_error_spec(stated, cells.columns, compact=True).noisy.sum()
        check_width(int(n_noisy), "noisy columns", MAX_MODELLED)
    tables = {"X": cells.table} | ({} if y is None else {"y": y})
    errors = read_raw_errors(cells.columns, tables, sample_weight, x_error_std, stated)
    unreliability = errors.spec.unreliability
    for j, name in errors.sources().items():
        variance = _checked_variance(cells, errors, j, name)
        if unreliability is not None:
            # Without per-row errors this array is also the mean error.
            errors.additive[j, j] += unreliability[j] * variance
    return errors


def _checked_variance(cells: Cells, errors: RawErrors, j: int, name: str) -> float:
    """Return the variance of a noisy column, which must hold numbers and exceed its error's."""
    label = cells.columns.labels[j]
    if j not in cells.numbers:
        raise ValueError(
            f"{name} gives an error to column {label!r}, which holds text, categories or dates. "
            "Errors belong to numeric columns: name those in a dict, in a frame for x_error_std, "
            "or as sensitivity_curve's feature."
        )
    refuse_infinity(cells.numbers[j], label)
    weight = np.isfinite(cells.numbers[j]) * (1.0 if errors.weight is None else errors.weight)
    if np.count_nonzero(weight) < 2:
        raise ValueError(f"Column {label!r} has an error, but fewer than 2 cells that are not NaN.")
    values = np.nan_to_num(cells.numbers[j])
    weight = weight / weight.sum()
    if np.abs(values).max() > 1e70:
        raise ValueError(f"Column {label!r} of X holds values too large to square. Rescale them.")
    variance = float((values - values @ weight) ** 2 @ weight)
    stated = errors.additive[j, j]
    largest = variance
    if name == "noise_variance":
        share = errors.share[j, j]
        stated = share / (1 - share)
        squared_mean = float(values**2 @ weight) - variance
        largest = variance / max(squared_mean, 1e-300)
    elif errors.row_std is not None:
        # A few huge error bars must not make the errors impossible.
        name = "its median error variance"
        stated = np.median(errors.row_std[weight > 0, j]) ** 2
    if stated >= largest and stated > 0:
        raise ErrorModelError(
            cite(
                "error-too-large",
                f"The stated error leaves column {label!r} no variance of its own: {name} is "
                f"{stated:.6g}, and the largest value that would fit is just under {largest:.6g}. "
                "Check that a standard deviation was not squared twice, and that X was not scaled "
                "after the error was stated.",
            )
        )
    return variance


def read_own_errors(x_error_std: object, cells: Cells, columns: Columns) -> Array:
    """Return the ``x_error_std`` of new rows, ``(n, p)``."""
    table = read_new_error_std(x_error_std, len(cells), columns)
    check_aligned({"X": cells.table, "x_error_std": table})
    std = np.array(table.values[:], dtype=np.float64)
    _excuse_empty_cells(std, cells.table)
    check_values(std, "x_error_std", cells.columns.names)
    for j in cells.labels:
        if std[:, j].any():
            raise ValueError(
                f"x_error_std gives an error to column {cells.columns.labels[j]!r}, which holds "
                "text, categories or dates. Name the noisy columns in a dict or a frame."
            )
    return std
