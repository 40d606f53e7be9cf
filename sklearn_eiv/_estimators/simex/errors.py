"""The errors that SIMEX is told of, and the rows that go with them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._core.blocks import Block
from ..._core.corrected import has_room, no_room
from ..._core.design import make_design, unidentified
from ..._core.factors import centred_columns, noise_moment, restate_noise
from ..._core.frame import Frame, typical_moments
from ..._core.linalg import Array, psd_root
from ..._input.columns import Columns
from ..._input.constant_errors import check_covariances, describe_covariance, read_covariance
from ..._input.data import read_data, scan
from ..._input.noise_laws import check_one_kind, read_noise_share
from ..._input.parameters import check_one_description
from ..._input.per_row import ALL_ZERO, check_block, given, read_per_row
from ..._input.tables import Table, check_aligned
from .simulation import Noise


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

    def noise(self) -> Noise:
        """The laws of the noise to add."""
        noisy = self.noisy
        root = psd_root((self.additive + self.log_covariance)[np.ix_(noisy, noisy)])
        row_std = None if self.row_std is None else self.row_std.compress(noisy, axis=1)
        return Noise(root, row_std, self.share.diagonal()[noisy] > 0)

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
    sample_weight: object,
    x_error_std: object,
    x_error_variance: object,
    noise_variance: object,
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


def latent_moments(
    X: Array, kept: list[int], errors: SimexErrors, columns: Columns, notes: list[Warning]
) -> tuple[Array, Array, Array] | None:
    """Check that the numeric columns X have room for the errors.

    Return their mean, the covariance of their true values, and their own.
    """
    if not kept:
        return None
    pick = np.ix_(kept, kept)
    weight, share, additive = errors.weight, errors.share[pick], errors.mean_additive[pick]
    moments = scan(read_data(X, np.zeros(len(X)), weight)).moments
    design = make_design(moments, [columns.labels[j] for j in kept], errors.noisy[kept])
    notes += centred_columns(design, share)
    if errors.row_std is not None:
        # A few huge error bars must neither make the errors impossible nor set the moments.
        rows = read_data(X, np.zeros(len(X)), weight, {"x_error_std": errors.row_std[:, kept]}).rows
        typical = typical_moments(rows, Frame(design, np.zeros((len(kept) + 1,) * 2)))
        additive, mean, observed = typical.error[:-1, :-1], typical.mean, typical.covariance
    else:
        mean, observed = moments.mean[:-1], moments.covariance[:-1, :-1]
    error = noise_moment(design, share) + additive
    if unidentified(design) is None and not has_room(design, error):
        raise no_room(design, error, partial(restate_noise, share, error))
    return mean, observed - error, observed
