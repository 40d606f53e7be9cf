"""Exact columns of any kind as a few standardised numbers, for a mixture to condition on.

What is learnt from the noisy columns leaves each training row out of its own value. Otherwise a
row's error would pass for signal, and stay in it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import Array
from ..._utils.memory import check_memory
from ..ridge import cross_validated_ridge

EMPTY_LEVEL = "<empty>"  # the name of the level of cells that hold NaN, None or the like
MAX_INDICATORS = 12  # more levels than this are replaced by their means of the noisy columns
MAX_FEATURES = 40  # more are replaced by their predictions of those columns, and the best few
_COPIES = 5  # of the coded columns, that are held at the peak
_MIN_WITHIN_DOF = 10  # with fewer, labels are nearly identifiers and their means are noise


@dataclass(frozen=True)
class Labels:
    """A column of text or categories."""

    levels: list[str]  # equal values, such as 1 and 1.0, have one name
    codes: Array
    # Models of format 2 named a level by its text, as "1.0" or "nan". These give that of each cell.
    texts: list[str]
    text_codes: Array


@dataclass(frozen=True, eq=False)
class Levels:
    """The numbers that stand for each label of a column."""

    position: int
    names: list[str]
    values: Array  # (features, names + 1), the last for a label that is new
    named_by_value: bool = False  # and not by text, as in format 2

    def of(self, labels: Labels) -> Array:
        """Return the features of each row of a column."""
        place = {name: i for i, name in enumerate(self.names)}
        if self.named_by_value:
            places = np.array([place.get(name, -1) for name in labels.levels])[labels.codes]
            return self.values[:, places]
        # A cell's own text comes first, so that an older model gives what it always gave.
        by_text = np.array([place.get(text, -1) for text in labels.texts])[labels.text_codes]
        by_value = [
            next((place[text] for text in _spellings(name) if text in place), -1)
            for name in labels.levels
        ]
        return self.values[:, np.where(by_text >= 0, by_text, np.array(by_value)[labels.codes])]


def _spellings(name: str) -> list[str]:
    """Return the texts that a level of this name may have had in format 2."""
    return ["nan", "<NA>", "None", "NaT"] if name == EMPTY_LEVEL else [name, f"{name}.0"]


@dataclass(frozen=True, eq=False)
class Features:
    """How the exact columns become features. Rows lie on the last axis."""

    numeric: list[int]
    fill: Array  # the mean of each numeric column, for its empty cells
    gappy: list[int]  # those that had empty cells, and so get an indicator
    levels: list[Levels]
    centre: Array
    basis: Array  # takes the centred columns to the features

    @property
    def learnt(self) -> bool:
        """Whether some features were learnt from the noisy columns."""
        has_group_means = any(len(levels.names) > MAX_INDICATORS for levels in self.levels)
        is_reduced = bool((np.count_nonzero(self.basis, axis=1) > 1).any())
        return has_group_means or is_reduced

    def _columns(self, numbers: Mapping[int, Array], coded: list[Array], n_rows: int) -> Array:
        """Return the filled numbers, the indicators of empty cells and the coded labels."""
        filled = [
            np.where(np.isfinite(numbers[j]), numbers[j], fill)
            for j, fill in zip(self.numeric, self.fill, strict=True)
        ]
        gaps = [~np.isfinite(numbers[j]) for j in self.gappy]
        return np.vstack([np.empty((0, n_rows)), *filled, *gaps, *coded])

    def of(self, numbers: Mapping[int, Array], labels: Mapping[int, Labels], n_rows: int) -> Array:
        """Return the features of new rows."""
        coded = [levels.of(labels[levels.position]) for levels in self.levels]
        return self.basis @ (self._columns(numbers, coded, n_rows) - self.centre[:, None])


def fit_features(
    numbers: Mapping[int, Array], labels: Mapping[int, Labels], targets: Array, weight: Array
) -> tuple[Features, Array]:
    """Return how to make features, and the features of the training rows.

    ``targets`` are the noisy columns. They are centred, and 0 where empty.
    """
    present = {j: np.isfinite(column) for j, column in numbers.items()}
    numeric = [j for j in numbers if weight[present[j]].any()]
    fill = [np.average(numbers[j][present[j]], weights=weight[present[j]]) for j in numeric]
    width = len(numeric) + sum(_width(column, len(targets)) for column in labels.values())
    if labels and width > MAX_FEATURES:
        what = f"Conditioning on {width:,} columns and indicators of labels"
        advice = "Drop columns that say little about the noisy ones."
        check_memory(_COPIES * (width - len(numeric)) * len(weight), what, advice)
    coded = [_levels(j, column, targets, weight) for j, column in labels.items()]
    levels = [coding for coding, _ in coded]
    gappy = [j for j in numeric if not present[j].all()]
    features = Features(numeric, np.array(fill), gappy, levels, np.zeros(0), np.zeros(0))
    columns = features._columns(numbers, [values for _, values in coded], len(weight))
    centre = columns @ weight / weight.sum()
    columns -= centre[:, None]
    spread = np.sqrt(np.einsum("ij,ij,j->i", columns, columns, weight) / weight.sum())
    varies = spread > 1e-14 * np.abs(centre)
    columns = columns[varies]
    columns /= spread[varies, None]
    if len(columns) > MAX_FEATURES:
        reduction, columns = _reduced(columns, targets, weight)
    else:
        reduction = np.eye(len(columns))
    basis = np.zeros((len(reduction), len(centre)))
    basis[:, varies] = reduction / spread[varies]
    return replace(features, centre=centre, basis=basis), columns


def _width(labels: Labels, n_targets: int) -> int:
    """Return the most features that a column of labels becomes."""
    return len(labels.levels) if len(labels.levels) <= MAX_INDICATORS else n_targets


def _levels(position: int, labels: Labels, targets: Array, weight: Array) -> tuple[Levels, Array]:
    """Return the coding of a column of labels, and its features in the training rows."""
    n_levels = len(labels.levels)
    codes = labels.codes
    counts = np.bincount(codes, weight, n_levels)
    if n_levels <= MAX_INDICATORS:
        values = np.column_stack([np.eye(n_levels), counts / counts.sum()])
        return Levels(position, labels.levels, values, True), values[:, codes]

    # Each label gets its mean of the targets, shrunk as in a one-way model with random effects.
    sums = np.array([np.bincount(codes, weight * target, n_levels) for target in targets])
    n_groups = np.count_nonzero(counts)
    within_dof = np.count_nonzero(weight) - n_groups
    total = counts.sum()
    between = (sums**2 / np.maximum(counts, 1e-300)).sum(axis=1)
    within = (targets**2 @ weight - between) / max(within_dof, 1)
    effect = (between - (n_groups - 1) * within) / max(total - counts @ counts / total, 1e-9)
    useful = (effect > 0) & (within_dof >= _MIN_WITHIN_DOF)
    if not useful.any():
        return Levels(position, [], np.zeros((0, 1)), True), np.zeros((0, len(codes)))
    sums = sums[useful]
    prior_weight = (within[useful] / effect[useful])[:, None] + 1e-6
    means = np.pad(sums / (counts + prior_weight), ((0, 0), (0, 1)))  # a new label gets 0
    others_sum = sums[:, codes] - weight * targets[useful]
    leave_one_out = others_sum / (counts[codes] - weight + prior_weight)
    return Levels(position, labels.levels, means, True), leave_one_out


def _reduced(columns: Array, targets: Array, weight: Array) -> tuple[Array, Array]:
    """Return the basis and the values of fewer features.

    They are ridge predictions of the targets, and the columns most correlated with the targets.
    """
    size = np.sqrt(targets**2 @ weight / weight.sum()) + 1e-300
    targets = targets / size[:, None]
    cross = (targets * weight) @ columns.T
    coef, leverage = cross_validated_ridge(columns, targets, weight)
    # Each row is predicted as if it had been left out.
    fitted = (coef @ columns - leverage * targets) / (1 - leverage)
    scale = fitted.std(axis=1, keepdims=True) + 1e-300
    best = np.argsort(-(cross**2).sum(axis=0))[: MAX_FEATURES // 2]
    basis = np.vstack([coef / scale, best[:, None] == np.arange(len(columns))])
    return basis, np.vstack([fitted / scale, columns[best]])
