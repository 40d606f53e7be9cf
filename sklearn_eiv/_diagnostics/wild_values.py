"""Single values among gold rows and readings that look like mistakes in the records."""

import numpy as np

from .._utils.linalg import Array
from .._utils.statistics import mean_ranks
from .._utils.warnings import cite
from ..exceptions import InputWarning

# A wild gold value is parted from the others by this share of their range,
_WILD_GAP = 0.5
# and by this share in logarithms, as a skewed column has wide gaps of its own.
_WILD_LOG_GAP = 0.25
# Its reading also fails to predict it, by this many standard deviations of the others.
_WILD_RESIDUAL = 6.0
# That reading lies among the others, or outside them by at most this share of their range.
_READING_MARGIN = 0.1
_MAX_WILD_SHARE = 0.05
# A wild pair's squared difference exceeds the sum of all smaller ones. In a small sample, it must
# also lie this many of their standard deviations out.
_WILD_PAIR_DISTANCE = 8.0
_MAX_WILD_PAIRS = 5
# A wild reading has no gold value to be judged by, so its gap must be the others' whole range.
_WILD_READING_GAP = 1.0
_MAX_WILD_ROWS = 200  # at each end; a code in more rows will be among the gold rows too
# A gold value that is out of step with its reading differs from it in rank by this share of the
# rows.
_RANK_GAP = 0.2
_MAX_LABELS = 12  # among so few values, every mistake is a large one


def find_wild_values(reading: Array, true: Array) -> Array:
    """Return the positions of gold values that are far from the rest, unlike their readings.

    A slipped decimal point or a code for a missing value looks like that. A real extreme does not,
    since its reading follows it.
    """
    usual, apart = _split_at_gaps(true, _WILD_GAP)
    if not apart.size or not np.ptp(true[usual]):
        return apart[:0]
    design = np.column_stack([np.ones(len(true)), reading - reading[usual].mean()])
    design[:, 1] /= design[usual, 1].std() or 1.0
    residual = true - design @ np.linalg.lstsq(design[usual], true[usual], rcond=None)[0]
    is_missed = np.abs(residual[apart]) > _WILD_RESIDUAL * residual[usual].std()
    margin = _READING_MARGIN * np.ptp(reading[usual])
    low = reading[usual].min() - margin
    high = reading[usual].max() + margin
    is_ordinary = (low <= reading[apart]) & (reading[apart] <= high)
    return np.sort(apart[is_missed & is_ordinary])


def _split_at_gaps(values: Array, gap: float) -> tuple[Array, Array]:
    """Return the positions of the usual values, and of the few that a gap parts from them."""
    order = np.argsort(values)
    ordered = values[order]
    first = int(np.clip(_MAX_WILD_SHARE * len(values), 1, _MAX_WILD_ROWS))
    last = len(values) - 1 - first
    # The run of values grows from the middle until it meets a gap on each side.
    while last + 1 < len(values) and not _is_gap(*ordered[[first, last, last + 1]], gap=gap):
        last += 1
    while first > 0 and not _is_gap(*ordered[[last, first, first - 1]], gap=gap):
        first -= 1
    return order[first : last + 1], np.concatenate([order[:first], order[last + 1 :]])


def _is_gap(far_end: float, near_end: float, value: float, *, gap: float) -> bool:
    """Tell whether a value is parted from a run of values by this share of the run's length."""
    if far_end == near_end or abs(value - near_end) <= gap * abs(near_end - far_end):
        return False
    if not 0 <= far_end < near_end < value:
        return True
    # Zeros would make the range infinite, so it is taken as three decades at most.
    log_range = np.log(near_end / max(far_end, near_end / 1000))
    return bool(np.log(value / near_end) > _WILD_LOG_GAP * log_range)


def wild_warning(
    rows: Array, reading: Array, true: Array, name: str, label: str, outcome: str
) -> Warning:
    """Return the warning for the rows that `find_wild_values` found."""
    message = (
        f"{name} of column {label!r} is wild in "
        f"{_pairs_in_words(rows, reading[rows], true[rows])}: it is far from all other gold "
        f"values, and the reading is not. {outcome}. Mend the value, or set it to NaN."
    )
    return InputWarning(cite("wild-values", message))


def find_wild_readings(reading: Array, is_checked: Array) -> Array:
    """Return the positions of readings that are far from the rest and from every gold row's."""
    usual, apart = _split_at_gaps(reading, _WILD_READING_GAP)
    is_high = reading[apart] > reading[usual[-1]]
    sides = [side for side in (apart[is_high], apart[~is_high]) if not is_checked[side].any()]
    return np.sort(np.concatenate([apart[:0], *sides]))


def wild_readings_warning(rows: Array, reading: Array, label: str) -> Warning:
    """Return the warning for the rows that `find_wild_readings` found."""
    listed = ", ".join(f"row {row} ({reading[row]:g})" for row in rows[:5])
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    message = (
        f"Column {label!r} has a wild reading in {listed}{more}, counting from 0. No gold row "
        "shows what such a reading means, so the fit takes it as a typical one. If it is a code "
        "for a missing value, set it to NaN. If it is real, check that row."
    )
    return InputWarning(cite("wild-values", message))


def check_in_step(reading: Array, true: Array, rows: Array, name: str, label: str) -> list[Warning]:
    """Return a warning if, among some ``rows``, a few gold values are far from their readings'
    line.

    Values in the wrong unit look like that. So can real errors, which is why they stay in the fit.
    """
    w = reading[rows]
    x = true[rows]
    if len(np.unique(x)) <= _MAX_LABELS:
        return []
    design = np.column_stack([np.ones(len(w)), (w - w.mean()) / (w.std() or 1.0)])
    residual = x - design @ np.linalg.lstsq(design, x, rcond=None)[0]
    usual = np.argsort(np.abs(residual))[: int((1 - 2 * _MAX_WILD_SHARE) * len(x))]
    residual = x - design @ np.linalg.lstsq(design[usual], x[usual], rcond=None)[0]
    # Ranks tell these from the extremes of a skewed column, and from gross errors of the reading.
    read_rank, true_rank = (np.abs(mean_ranks(values) / len(x) - 0.5) for values in (w, x))
    is_far = np.abs(residual) > _WILD_PAIR_DISTANCE * residual[usual].std()
    is_wild = is_far & (true_rank - read_rank > _RANK_GAP)
    squares = residual**2
    if (
        not residual[usual].std() > 1e-6 * x.std()
        or squares[is_wild].sum() <= 2 * squares[~is_far].sum()
    ):
        return []
    pairs = _pairs_in_words(rows[is_wild], w[is_wild], x[is_wild])
    message = (
        f"{name} of column {label!r} is far from what the reading predicts in {pairs}. That makes "
        "most of the error, and the fit takes it as real. If those values are in another unit or "
        "row, mend them."
    )
    return [InputWarning(cite("wild-values", message))]


def find_wild_differences(difference: Array) -> Array:
    """Return the positions of the few pairs, if any, whose differences swamp all the others'."""
    squares = (difference - np.median(difference)) ** 2
    order = np.argsort(-squares)
    for count in range(1, min(max(int(_MAX_WILD_SHARE * len(order)), 1), _MAX_WILD_PAIRS) + 1):
        least = squares[order[count - 1]]
        rest = squares[order[count:]]
        if least > max(rest.sum(), _WILD_PAIR_DISTANCE**2 * rest.mean()) and rest.any():
            return np.sort(order[:count])
    return order[:0]


def wild_pair_warning(rows: Array, reading: Array, reference: Array, label: object) -> Warning:
    """Return the warning for the pairs that `find_wild_differences` found in these rows."""
    message = (
        f"Column {label!r} has a wild pair in {_pairs_in_words(rows, reading, reference)}. It "
        "makes more than half of the estimated error variance. If it is a mistake in the records, "
        "mend it or set it to NaN. If such errors do happen, check more rows."
    )
    return InputWarning(cite("wild-values", message))


def _pairs_in_words(rows: Array, reading: Array, reference: Array) -> str:
    pairs = [
        f"row {row} ({value:g}, beside a reading of {read:g})"
        for row, read, value in zip(rows[:5], reading, reference, strict=False)
    ]
    more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
    return f"{', '.join(pairs)}{more}, counting from 0"
