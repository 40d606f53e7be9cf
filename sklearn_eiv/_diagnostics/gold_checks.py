"""Checks of the rows that have gold values or second readings, for every estimator that takes them.

``name`` is the argument of ``fit`` that gave them, and ``label`` is the name of a column.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special

from .._covariance.sampling_units import SamplingUnits
from .._utils.linalg import Array
from .._utils.statistics import correlation, mean_ranks
from .._utils.warnings import cite
from ..exceptions import ErrorModelWarning, InputWarning

MIN_GOLD_ROWS = 10

# The chance of calling a random sample not random, over all the comparisons together.
_RANDOM_SAMPLE_LEVEL = 0.001
# In standard errors: a correlation that is plain, and one that could be chance.
_PLAIN_CORRELATION = 3.5
_CHANCE_CORRELATION = 2.5
# Fewer rows than this may well all have been checked, whatever their values.
_MIN_FILLED_ROWS = 50


def too_few_rows(name: str, what: str, count: float, needed: str, advice: str = "") -> ValueError:
    """Return the error for a ``count`` of rows with ``what`` that is less than ``needed``."""
    return ValueError(
        f"Too few rows of {name} have {what}: {count:g}, and at least {needed}. In "
        "cross-validation, each training fold needs that many. For the uncorrected fit, leave "
        f"{name} out.{advice}"
    )


def no_rows(name: str) -> ValueError:
    """Return the error for an argument that is empty throughout."""
    return ValueError(
        f"Too few rows of {name} have a value: it is NaN in all whose weight is not zero. In "
        f"cross-validation, each training fold needs some. For the uncorrected fit, leave {name} "
        "out."
    )


def require_variety(values: Array, name: str, label: str) -> None:
    """Raise if a column has one value in all its checked rows."""
    if not np.ptp(values):
        raise ValueError(
            f"{name} has one value, {values[0]:g}, in all {len(values)} checked rows of column "
            f"{label!r}, so they cannot show its effect. Check more rows."
        )


def check_random_sample(
    units: SamplingUnits,
    is_checked: Array,
    variables: Iterable[tuple[str, Array]],
    name: str,
    probability: Array | None = None,
) -> list[Warning]:
    """Return a warning if the checked rows differ from the rest in a variable's level or spread.

    With each row's ``probability`` of being checked, they are compared with what that implies.
    The tests use ranks, so that heavy tails cause no false alarms.
    """
    if is_checked.all():
        return []
    weight = units.weight
    rows = np.arange(len(weight))
    # Scaling the probabilities leaves the fit as it is, so only their ratios are tested.
    expected = np.ones(len(weight)) if probability is None else probability
    expected = np.minimum(expected * (weight @ is_checked) / (weight @ expected), 1)
    null_weight = weight ** (1 + units.sampling) * expected * (1 - expected)
    centring = weight * expected / (weight @ expected)
    largest = 0.0
    culprit = ""
    n_tests = 0
    for description, values in variables:
        ranks = mean_ranks(values)
        for aspect, scores in ("", ranks), ("the spread of ", np.abs(ranks - ranks.mean())):
            scores = scores - centring @ scores
            gaps = units.totals(rows, ((is_checked - expected) * scores)[:, None])[:, 0]
            # The first variance is too small for a category that the checked rows lack. The second
            # is too small for clusters, or for a rare category that they happen to have.
            variance = max(units.copies @ gaps**2, null_weight @ scores**2)
            n_tests += 1
            if variance > 1e-9:
                z = abs(units.copies @ gaps) / np.sqrt(variance)
                largest, culprit = max((largest, culprit), (z, aspect + description))
    if 2 * n_tests * special.ndtr(-largest) >= _RANDOM_SAMPLE_LEVEL:
        return []
    if probability is None:
        message = (
            f"The rows that have {name} differ from the rest in {culprit} (by {largest:.1f} "
            "standard errors), so they do not look like a random sample, and the correction may be "
            "biased. Check rows that are drawn at random, not those that looked doubtful or came "
            "first. If their chances are known, give a proxy estimator gold_probability."
        )
    else:
        message = (
            f"The rows that have {name} differ in {culprit} from what gold_probability implies (by "
            f"{largest:.1f} standard errors), so the correction may be biased. Give each row the "
            "chance with which it was really drawn."
        )
    return [ErrorModelWarning(cite("gold-rows", message))]


def check_filled(reading: Array, reference: Array, name: str, label: object) -> list[Warning]:
    """Return a warning if a column is complete only because its unchecked rows were filled in."""
    if len(reference) < _MIN_FILLED_ROWS or np.isnan(reference).any():
        return []
    values, counts = np.unique(reference, return_counts=True)
    commonest = values[counts.argmax()]
    other_references = np.mean(reference != commonest)
    other_readings = np.mean(reading != commonest)
    copies = np.mean(reference == reading)
    # The true label behind a score may be rare, so two values are judged only beside two.
    is_comparable = len(values) > 2 or len(np.unique(reading)) <= 2
    if other_references < 0.4 * other_readings and is_comparable:
        evidence = f"{1 - other_references:.0%} of them are {commonest:g}"
    elif len(values) > 20 and copies > 0.5:
        evidence = f"{copies:.0%} of them copy the reading"
    else:
        return []
    return [filled_warning(name, label, evidence)]


def filled_warning(name: str, label: object, evidence: str) -> Warning:
    """Return the warning of `check_filled`."""
    message = (
        f"{name} has a value in every row of column {label!r}, and {evidence}. All are taken as "
        "checked. If the unchecked rows were filled in, as fillna, get_dummies and astype(bool) "
        "do, the result is wrong: leave them NaN."
    )
    return InputWarning(cite("gold-rows", message))


def check_placement(
    reading: Array, reference: Array, y: Array, weight: Array, name: str, label: str
) -> list[Warning]:
    """Return a warning if a reading is related to y, and yet not to its own references.

    A reading that bears on y through its true value is at least as close to that value as to y.
    """
    known = ~np.isnan(reference)
    root_count = np.sqrt(known.sum())
    with_y = abs(correlation(reading, y, weight)) * root_count
    with_reference = abs(correlation(reading[known], reference[known], weight[known])) * root_count
    if with_y <= _PLAIN_CORRELATION or with_reference >= _CHANCE_CORRELATION:
        return []
    message = (
        f"In column {label!r} the values of {name} are unrelated to the proxy, although that is "
        "related to other columns. They may be in the wrong rows, as after reset_index."
    )
    return [InputWarning(cite("gold-rows", message))]


def are_apart(reading: Array, reference: Array) -> bool:
    """Tell whether paired values differ so much in level or spread that their units may differ."""
    narrower, wider = sorted([reading.std(), reference.std()])
    return bool(abs(reading.mean() - reference.mean()) > wider / 2 or wider > 2 * narrower)
