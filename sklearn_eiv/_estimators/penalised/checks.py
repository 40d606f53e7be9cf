"""Warnings about a penalised fit's empty cells and stated errors."""

import numpy as np
from sklearn.base import BaseEstimator

from ..._blocks.rows import block_slices
from ..._diagnostics.preprocessing import check_meta_estimators, check_preprocessing
from ..._input.columns import Columns
from ..._input.fit_data import read_data, scan
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, IdentificationWarning, InputWarning
from .calibration import Calibrator, max_error_share
from .rows import NoisyRows

# If cells are empty at random, two columns that should share m rows share none with probability
# about exp(-m). A table is refused if that probability, times p^2 for the number of pairs, is below
# one in this many.
_ODDS_AGAINST_CHANCE = 500

# A column is nearly empty if it has at most this many values. So that small tables do not always
# warn, they must also be at most this share of the rows.
_FEW_VALUES = 10
_FEW_VALUES_SHARE = 0.25

# The errors are uneven if the noisiest twentieth of the rows hold over _UNEVEN_SHARE of them. That
# matters only if, spread over all rows, their errors pass _NOTABLE_ERROR of a column's variance.
_UNEVEN_SHARE = 0.6
_NOTABLE_ERROR = 0.1
_MIN_ROWS_FOR_UNEVEN = 40  # so that a twentieth is at least two rows

# The check for preprocessing needs the columns' covariance, so it looks at no more than this many.
_MAX_INSPECTED = 40

# A column's error may pass its cap by this many standard errors of the sample variance.
_MAX_EXCESS_STDERRS = 3
# The errors in any direction may be this many times the variance, after allowing for chance. It is
# above 1 because that allowance is a large-sample limit.
_MAX_ERROR_RATIO = 1.3


def check_rows(rows: NoisyRows) -> list[Warning]:
    """Return the warnings that need no fit, or raise if two columns are never recorded together."""
    return _check_overlap(rows) + _check_nearly_empty(rows) + _check_uneven_errors(rows)


def _check_overlap(rows: NoisyRows) -> list[Warning]:
    """Return a warning if two columns share no row by chance, and raise if it is by design."""
    present = ~np.isnan(rows.X)
    filled_share = present.mean(axis=0)
    # Two columns must overlap if their filled shares add up to more than 1.
    sparse = np.flatnonzero(filled_share + filled_share.min() <= 1 + 1e-9)
    indicators = present[:, sparse].astype(np.float32)
    n_ordered_pairs = 0
    worst = (0.0, 0, 0)  # the most rows that such a pair should have shared, and its two columns
    for part in block_slices(len(sparse), len(sparse)):
        first, second = np.nonzero(indicators[:, part].T @ indicators == 0)
        first = sparse[part][first]
        second = sparse[second]
        if len(first):
            n_ordered_pairs += len(first)
            expected = len(present) * filled_share[first] * filled_share[second]
            k = expected.argmax()
            worst = max(worst, (expected[k], *sorted([first[k], second[k]])))
    if not n_ordered_pairs:
        return []

    columns = rows.errors.columns
    pair = " and ".join(repr(columns.labels[j]) for j in worst[1:])
    fact = f"The columns {pair} never have values in the same row"
    if worst[0] > np.log(_ODDS_AGAINST_CHANCE * columns.count**2):
        raise ValueError(
            f"{fact}, so their correlation is unknown and their effects cannot be told apart. Drop "
            "one of them, or join them into one column."
        )
    message = f"{fact} (of {n_ordered_pairs // 2} such pairs). Their correlation is taken to be 0."
    return [IdentificationWarning(cite("too-few-rows", message))]


def _check_nearly_empty(rows: NoisyRows) -> list[Warning]:
    """Return a warning if a column has hardly any values."""
    counts = np.count_nonzero(~np.isnan(rows.X), axis=0)
    if counts.min() > min(_FEW_VALUES, _FEW_VALUES_SHARE * len(rows.X)):
        return []
    label = rows.errors.columns.labels[counts.argmin()]
    message = (
        f"Column {label!r} has only {counts.min()} values, so its coefficient is mostly chance. "
        "Consider dropping it."
    )
    return [IdentificationWarning(cite("too-few-rows", message))]


def _check_uneven_errors(rows: NoisyRows) -> list[Warning]:
    """Return a warning if a few rows hold most of the error."""
    n_rows = len(rows.X)
    if rows.cell_variance is None or n_rows < _MIN_ROWS_FOR_UNEVEN:
        return []
    column_variance = np.nanvar(rows.X, axis=0) + 1e-300
    row_error = np.sort((rows.cell_variance / column_variance).mean(axis=1))
    in_noisiest = row_error[-n_rows // 20 :].sum()
    if in_noisiest > max(_UNEVEN_SHARE * row_error.sum(), _NOTABLE_ERROR * n_rows):
        message = (
            "A twentieth of the rows hold most of the error, which this fit spreads over all "
            "rows. It will be better without them, or with their worst cells set to NaN."
        )
        return [InputWarning(cite("uneven-error-bars", message))]
    return []


def check_stated_errors(
    estimator: BaseEstimator, rows: NoisyRows, calibrator: Calibrator
) -> list[Warning]:
    """Return a warning if the stated errors do not suit the columns.

    Preprocessing can make the errors look too large, so their size is checked only without it.
    """
    return (
        check_meta_estimators(estimator, rows.errors.columns, rows.errors.per_row)
        or _check_noisy_columns(estimator, rows, calibrator)
        or _check_error_size(rows, calibrator)
    )


def _check_noisy_columns(
    estimator: BaseEstimator, rows: NoisyRows, calibrator: Calibrator
) -> list[Warning]:
    """Return a warning if the noisy columns look preprocessed.

    It looks at the first noisy columns that are complete, or else at the values of one that is not.
    """
    noisy = np.flatnonzero(calibrator.stated)
    if not len(noisy):
        return []
    complete = noisy[~np.isnan(rows.X.sum(axis=0)[noisy])]
    chosen = complete[:_MAX_INSPECTED] if len(complete) else noisy[:1]
    X = rows.X[:, chosen][~np.isnan(rows.X[:, chosen[0]])]
    labels = rows.errors.columns.labels
    # A scan needs a y, which this check ignores.
    first_pass = scan(read_data(X, X[:, 0]), min_rows=1)
    return check_preprocessing(
        estimator,
        first_pass,
        Columns(len(chosen), [labels[j] for j in chosen]),
        is_noisy=np.ones(len(chosen), bool),
        advice_after_scaler="After a scaler alone, you may state the errors as reliability.",
    )


def _check_error_size(rows: NoisyRows, calibrator: Calibrator) -> list[Warning]:
    """Return a warning if the errors were cut back by more than chance explains."""
    counts = rows.n * (~np.isnan(rows.X)).mean(axis=0)
    cap = max_error_share(rows)
    noisiest = int(calibrator.stated.argmax())
    share = calibrator.stated[noisiest]
    # A variance from m normal values has a relative standard error of sqrt(2 / m). A reliability
    # states the share itself, which then has no sampling error.
    unreliability = rows.errors.unreliability
    is_share_stated = unreliability is not None and unreliability[noisiest] > 0
    allowance = 0.0 if is_share_stated else _MAX_EXCESS_STDERRS * np.sqrt(2 / counts[noisiest])
    if share > cap * (1 + allowance):
        label = rows.errors.columns.labels[noisiest]
        variance = calibrator.scale[noisiest] ** 2
        message = (
            f"The error stated for column {label!r} is {share:.0%} of its whole variance, "
            f"{variance:.4g}. It is cut back to {cap:.0%}, so that column's coefficient means "
            "little. Check its units, and that it is a variance."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]

    # Chance shrinks a sample's least variance by (1 - sqrt(p / n))^2 (Marchenko and Pastur). For n
    # we take the rows that two columns would share, if both were as empty as the emptiest.
    columns_per_row = len(counts) / counts.min() * rows.n / counts.min()
    chance_factor = max(1 - np.sqrt(columns_per_row), 0) ** 2
    if calibrator.most * chance_factor > _MAX_ERROR_RATIO:
        message = (
            f"In some combination of the columns the stated errors are {calibrator.most:.1f} times "
            "the whole variance, which chance does not explain. They are cut back there, but are "
            "probably overstated, and the coefficients then come out too large."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    return []
