"""The errors that SIMEX is told of, and the rows that go with them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.blocks import Block
from .._core.linalg import Array
from .columns import Columns
from .constant_errors import check_covariances, describe_covariance, read_covariance
from .noise_laws import check_one_kind, read_noise_share
from .parameters import check_one_description
from .per_row import ALL_ZERO, check_block, given, read_per_row
from .tables import Table, check_aligned


@dataclass(frozen=True)
class SimexErrors:
    """Checked errors and weights."""

    additive: Array  # (p, p) the same in every row
    row_std: Array | None  # (n, p)
    share: Array  # (p, p) 1 - 1/M of the factors
    weight: Array | None
    mean_additive: Array  # (p, p) with the rows' own errors

    @property
    def noisy(self) -> Array:
        return (self.mean_additive.diagonal() > 0) | (self.share.diagonal() > 0)

    @property
    def log_covariance(self) -> Array:
        """Of the log-normal factors that have the same second moments."""
        return -np.log1p(-self.share)

    def with_counts_as_rows(self) -> tuple[Array, "SimexErrors"]:
        """Split rows by their weights: copies that shared their noise would be undercorrected."""
        assert self.weight is not None
        counts = np.ceil(self.weight / max(1, self.weight.sum() / max(50_000, len(self.weight))))
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        weight = self.weight[rows] / counts[rows]
        row_std = None if self.row_std is None else self.row_std[rows]
        return rows, replace(self, row_std=row_std, weight=None if (weight == 1).all() else weight)

    def words(self, labels: list[str]) -> str:
        kind = (
            "Additive error variance" if self.row_std is None else "Per-row errors, mean variance"
        )
        kinds = [
            describe_covariance(kind, self.mean_additive, labels),
            describe_covariance(
                "Multiplicative noise variance", self.share / (1 - self.share), labels
            ),
        ]
        return "; ".join(filter(None, kinds)) or "No error stated"


def read_simex_errors(
    columns: Columns,
    tables: dict[str, Table],
    sample_weight: Any,
    x_error_std: Any,
    x_error_variance: Any,
    noise_variance: Any,
) -> SimexErrors:
    """Check the errors and weights against ``tables``, which stand for X and y."""
    check_one_description(x_error_variance=x_error_variance, x_error_std=x_error_std)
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
    check_block(Block(np.empty((n_rows, 0)), np.empty((n_rows, 0)), weight, values), columns)
    if weight is not None and not weight.any():
        raise ValueError(ALL_ZERO)
    additive = mean = read_covariance(x_error_variance, "x_error_variance", columns)
    row_std = values.get("x_error_std")
    if row_std is not None:
        mean = np.diag(np.average(row_std**2, axis=0, weights=weight))
    share = read_noise_share(noise_variance, columns)
    names = "noise_variance", "x_error_variance" if row_std is None else "x_error_std"
    check_one_kind(share, mean, columns.labels, *names)
    errors = SimexErrors(additive, row_std, share, weight, mean)
    if share.any():
        check_covariances(
            errors.log_covariance[None], "log(1 + noise_variance), which SIMEX draws from,"
        )
    return errors
