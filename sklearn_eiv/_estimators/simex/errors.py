"""The errors that SIMEX is told of: the noise that they call for, and whether X can hold them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.design import make_design, unidentified
from ..._input.columns import Columns
from ..._input.errors.raw_table import RawErrors
from ..._input.fit_data import read_data, scan
from ..._solvers.corrected_moments import error_too_large, is_positive_definite
from ..._solvers.error_bars import Frame, typical_moments
from ..._solvers.multiplicative_moments import centred_columns, noise_moment, restate_noise
from ..._utils.linalg import Array, psd_root
from .simulation import Noise

# The columns' mean, the covariance of their true values, and that of their observed values.
LatentMoments = tuple[Array, Array, Array]

# Repeating rows by their weights adds at most this many rows, or as many as there already are.
MAX_ADDED_ROWS = 50_000


def with_counts_as_rows(errors: RawErrors) -> tuple[Array, RawErrors]:
    """Return the positions of the rows, repeated by their weights, and the errors of those copies.

    Copies that shared one draw of noise would be undercorrected. If the weights are too large to
    repeat in full, each copy keeps a share of its row's weight.
    """
    assert errors.weight is not None
    weight_per_copy = max(1, errors.weight.sum() / max(MAX_ADDED_ROWS, len(errors.weight)))
    n_copies = np.ceil(errors.weight / weight_per_copy)
    rows = np.repeat(np.arange(len(n_copies)), n_copies.astype(int))
    weight = errors.weight[rows] / n_copies[rows]
    row_std = None if errors.row_std is None else errors.row_std[rows]
    return rows, replace(errors, row_std=row_std, weight=None if (weight == 1).all() else weight)


def noise_to_add(errors: RawErrors) -> Noise:
    """Return the law of the noise to add to the noisy columns."""
    noisy = errors.noisy
    # No column has both kinds of error, so the two covariances fill different blocks of the sum.
    root = psd_root((errors.additive + errors.log_covariance)[np.ix_(noisy, noisy)])
    row_std = None if errors.row_std is None else errors.row_std.compress(noisy, axis=1)
    return Noise(root, row_std, errors.share.diagonal()[noisy] > 0)


def latent_moments(
    X: Array, positions: list[int], errors: RawErrors, columns: Columns
) -> tuple[LatentMoments | None, list[Warning]]:
    """Return the moments of X, the numeric columns at those positions, and any warnings.

    Raise if the errors are too large for the columns' covariance.
    """
    if not positions:
        return None, []
    block = np.ix_(positions, positions)
    share = errors.share[block]
    moments = scan(read_data(X, np.zeros(len(X)), errors.weight)).moments
    design = make_design(moments, [columns.labels[j] for j in positions], errors.noisy[positions])
    notes = list(centred_columns(design, share))
    if errors.row_std is None:
        additive = errors.mean_additive[block]
        mean = moments.mean[:-1]
        observed = moments.covariance[:-1, :-1]
    else:
        # A few huge error bars must neither make the errors impossible nor set the moments.
        per_row = {"x_error_std": errors.row_std[:, positions]}
        rows = read_data(X, np.zeros(len(X)), errors.weight, per_row).rows
        typical = typical_moments(rows, Frame(design, np.zeros((len(positions) + 1,) * 2)))
        additive = typical.error[:-1, :-1]
        mean = typical.mean
        observed = typical.covariance
    error = noise_moment(design, share) + additive
    if unidentified(design) is None and not is_positive_definite(design, error):
        raise error_too_large(design, error, partial(restate_noise, share, error))
    return (mean, observed - error, observed), notes
