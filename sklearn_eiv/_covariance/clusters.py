"""Sums of scores within clusters, whose rows may lie in any partitions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks.rows import Block, Partition, Rows, block_slices
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning

# The meat has one term for each cluster, so with fewer than this it is too noisy to trust.
FEW_CLUSTERS = 10
ONE_CLUSTER = (
    "clusters has one label for all the rows that count, and standard errors need several "
    "clusters. Leave it out if the rows are independent."
)
# A row or cluster with more leverage determines some parameter alone, and cannot be left out.
FULL_LEVERAGE = 1 - 1e-8
# Gives a block's weighted scores (rows, any), and rows z (rows, k) whose z'z add up to I.
ScoresAndTerms = Callable[[Block], tuple[Array, Array]]


@dataclass(frozen=True)
class Clusters:
    """Each cluster's summed score, and at most 2 k rows that have the same z'z as its rows z."""

    labels: Array  # (clusters,) sorted
    scores: Array  # (clusters, any)
    z_labels: Array  # the label of each row of z, sorted
    z: Array

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of clusters that have equally many rows of z, and those rows."""
        _, starts, sizes = np.unique(self.z_labels, return_index=True, return_counts=True)
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            for part in block_slices(len(chosen), size * max(size, self.z.shape[1])):
                yield chosen[part], self.z[starts[chosen[part], None] + np.arange(size)]

    def left_out(self, n_targets: int) -> tuple[Array, Array]:
        """Return the scores times ``inv(I - z'z)``, as leaving a cluster out of least squares does.

        Also return the projection on the directions that one cluster alone determines.
        """
        k = self.z.shape[1]
        adjusted = self.scores.copy()
        exact_fit = np.zeros((k, k))
        for chosen, z in self.batches():
            scores = self.scores[chosen, : n_targets * k].reshape(len(z), n_targets, k)
            # Once the rows are orthogonal, inv(I - z'z) = I + z' diag(1 / (1 - leverage)) z.
            leverage, vectors = np.linalg.eigh(z @ z.swapaxes(1, 2))
            z = vectors.swapaxes(1, 2) @ z
            exact_rows = z[leverage >= FULL_LEVERAGE]
            exact_fit += exact_rows.T @ exact_rows
            inflation = 1 / np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.inf)
            change = (scores @ z.swapaxes(1, 2) * inflation[:, None]) @ z
            adjusted[chosen, : n_targets * k] += change.reshape(len(z), -1)
        return adjusted, exact_fit


def few_clusters(count: int) -> list[Warning]:
    """Return a warning if there are clusters and they are very few."""
    if not 0 < count < FEW_CLUSTERS:
        return []
    message = (
        f"There are only {count} clusters. The standard errors rest on that many numbers, and with "
        f"fewer than {FEW_CLUSTERS} the intervals can be far too narrow or too wide."
    )
    return [IdentificationWarning(cite("few-clusters", message))]


def sum_clusters(rows: Rows, scores_and_terms: ScoresAndTerms, width: int) -> Clusters:
    """Return the sums within clusters, from a pass over rows that have labels."""
    clusters = rows.reduce(partial(_partition_clusters, scores_and_terms, width), _merge)
    assert clusters is not None
    return clusters


def group_rows(labels: Array, scores: Array, z: Array) -> Clusters:
    """Return the sums within clusters of rows that are in memory."""
    return _joined([Clusters(labels, scores, labels, z)])


def _partition_clusters(
    scores_and_terms: ScoresAndTerms, width: int, rows: Partition
) -> Clusters | None:
    """Return the sums within one partition's clusters, or None if no row of it counts."""
    pieces: list[Clusters] = []
    for block in rows.blocks(width):
        assert block.clusters is not None
        scores, z = scores_and_terms(block)
        pieces.append(Clusters(block.clusters, scores, block.clusters, z))
        # Merging only when the rows have doubled keeps the work linear.
        if sum(len(piece.z_labels) for piece in pieces[1:]) > len(pieces[0].z_labels):
            pieces = [_joined(pieces)]
    return _joined(pieces) if pieces else None


def _merge(first: Clusters | None, second: Clusters | None) -> Clusters | None:
    if first is None or second is None:
        return first or second
    return _joined([first, second])


def _joined(pieces: list[Clusters]) -> Clusters:
    """Return the pieces as one, in which each label has one score."""
    labels = np.concatenate([piece.labels for piece in pieces])
    scores = np.concatenate([piece.scores for piece in pieces])
    order = np.argsort(labels, kind="stable")
    labels, starts = np.unique(labels[order], return_index=True)
    scores = np.add.reduceat(scores[order], starts)

    z_labels = np.concatenate([piece.z_labels for piece in pieces])
    order = np.argsort(z_labels, kind="stable")
    z_labels = z_labels[order]
    z = np.concatenate([piece.z for piece in pieces])[order]
    k = z.shape[1]
    # The k rows of a triangular factor have the same cross-products as a large cluster's own.
    _, starts, sizes = np.unique(z_labels, return_index=True, return_counts=True)
    kept = np.full(len(z_labels), k > 0)
    large = (sizes > 2 * k) & (k > 0)
    for start, size in zip(starts[large].tolist(), sizes[large].tolist(), strict=True):
        z[start : start + k] = np.linalg.qr(z[start : start + size], mode="r")
        kept[start + k : start + size] = False
    return Clusters(labels, scores, z_labels[kept], z[kept])
