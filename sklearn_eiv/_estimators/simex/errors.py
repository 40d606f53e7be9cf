"""The errors that SIMEX is told of: the noise that they call for, and whether X has room."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.design import make_design, unidentified
from ..._input.columns import Columns
from ..._input.errors.raw_table import RawErrors
from ..._input.fit_data import read_data, scan
from ..._solvers.corrected_moments import is_positive_definite, no_room
from ..._solvers.error_bars import Frame, typical_moments
from ..._solvers.multiplicative_moments import centred_columns, noise_moment, restate_noise
from ..._utils.linalg import Array, psd_root
from .simulation import Noise


def with_counts_as_rows(errors: RawErrors) -> tuple[Array, RawErrors]:
    """Split rows by their weights: copies that shared their noise would be undercorrected."""
    assert errors.weight is not None
    counts = np.ceil(errors.weight / max(1, errors.weight.sum() / max(50_000, len(errors.weight))))
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    weight = errors.weight[rows] / counts[rows]
    row_std = None if errors.row_std is None else errors.row_std[rows]
    return rows, replace(errors, row_std=row_std, weight=None if (weight == 1).all() else weight)


def noise_to_add(errors: RawErrors) -> Noise:
    """The laws of the noise to add."""
    noisy = errors.noisy
    root = psd_root((errors.additive + errors.log_covariance)[np.ix_(noisy, noisy)])
    row_std = None if errors.row_std is None else errors.row_std.compress(noisy, axis=1)
    return Noise(root, row_std, errors.share.diagonal()[noisy] > 0)


def latent_moments(
    X: Array, kept: list[int], errors: RawErrors, columns: Columns, notes: list[Warning]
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
    if unidentified(design) is None and not is_positive_definite(design, error):
        raise no_room(design, error, partial(restate_noise, share, error))
    return mean, observed - error, observed
