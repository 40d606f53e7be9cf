"""Sums of scores within clusters, whose rows may lie in any partitions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._blocks.rows import Block, Partition, Rows, block_slices
from .._utils.linalg import Array
from .._utils.warnings import cite
from ..exceptions import IdentificationWarning

FEW_CLUSTERS = 10
ONE_CLUSTER = (
    "clusters has one label for all the rows that count, and standard errors need several "
    "clusters. Leave it out if the rows are independent."
)
# A row or cluster with more leverage determines some parameter alone, and cannot be left out.
FULL_LEVERAGE = 1 - 1e-8
# Gives a block's weighted scores (rows, any), and rows z (rows, k) whose z'z add up to I.
Parts = Callable[[Block], tuple[Array, Array]]


@dataclass(frozen=True)
class Clusters:
    """Each cluster's score, and at most 2 k rows with the cross-products of its own z."""

    labels: Array  # (clusters,) in order
    scores: Array
    owner: Array  # the label of each row of z, in order
    z: Array

    def batches(self) -> Iterator[tuple[Array, Array]]:
        """The positions of clusters that have equally many rows of z, and those rows."""
        _, starts, sizes = np.unique(self.owner, return_index=True, return_counts=True)
        for size in np.unique(sizes):
            chosen = np.flatnonzero(sizes == size)
            for part in block_slices(len(chosen), size * max(size, self.z.shape[1])):
                yield chosen[part], self.z[starts[chosen[part], None] + np.arange(size)]

    def left_out(self, n_targets: int) -> tuple[Array, Array]:
        """The scores times ``inv(I - z'z)``: what leaving a cluster out does to least squares.

        Also return the projection on the directions that one cluster alone determines.
        """
        result, k = self.scores.copy(), self.z.shape[1]
        alone = np.zeros((k, k))
        for chosen, z in self.batches():
            own = self.scores[chosen, : n_targets * k].reshape(len(z), n_targets, k)
            leverage, vectors = np.linalg.eigh(z @ z.swapaxes(1, 2))
            z = vectors.swapaxes(1, 2) @ z
            alone += z[leverage >= FULL_LEVERAGE].T @ z[leverage >= FULL_LEVERAGE]
            gain = 1 / np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.inf)
            own = (own @ z.swapaxes(1, 2) * gain[:, None]) @ z
            result[chosen, : n_targets * k] += own.reshape(len(z), -1)
        return result, alone


def few_clusters(count: int) -> list[Warning]:
    """A warning, if there are clusters and they are very few."""
    message = (
        f"There are only {count} clusters. The standard errors rest on that many numbers, and with "
        f"fewer than {FEW_CLUSTERS} the intervals can be far too narrow or too wide."
    )
    return [IdentificationWarning(cite("few-clusters", message))] * (0 < count < FEW_CLUSTERS)


def sum_clusters(rows: Rows, parts: Parts, width: int) -> Clusters:
    """Pass over rows that have labels."""
    found = rows.reduce(partial(_of_partition, parts, width), _merge)
    assert found is not None
    return found


def group_rows(labels: Array, scores: Array, z: Array) -> Clusters:
    """The same for rows in memory."""
    return _joined([Clusters(labels, scores, labels, z)])


def _of_partition(parts: Parts, width: int, rows: Partition) -> Clusters | None:
    pieces: list[Clusters] = []
    for block in rows.blocks(width):
        assert block.clusters is not None
        scores, z = parts(block)
        pieces.append(Clusters(block.clusters, scores, block.clusters, z))
        # Merging only when the rows have doubled keeps the work linear.
        if sum(len(piece.owner) for piece in pieces[1:]) > len(pieces[0].owner):
            pieces = [_joined(pieces)]
    return _joined(pieces) if pieces else None


def _merge(first: Clusters | None, second: Clusters | None) -> Clusters | None:
    return _joined([first, second]) if first and second else first or second


def _joined(pieces: list[Clusters]) -> Clusters:
    labels, scores, owner, z = (
        np.concatenate([getattr(piece, name) for piece in pieces])
        for name in ("labels", "scores", "owner", "z")
    )
    order = np.argsort(labels, kind="stable")
    labels, starts = np.unique(labels[order], return_index=True)
    scores, order = np.add.reduceat(scores[order], starts), np.argsort(owner, kind="stable")
    owner, z, k = owner[order], z[order], z.shape[1]
    _, starts, sizes = np.unique(owner, return_index=True, return_counts=True)
    kept, large = np.full(len(owner), k > 0), (sizes > 2 * k) & (k > 0)
    for start, size in zip(starts[large].tolist(), sizes[large].tolist(), strict=True):
        z[start : start + k] = np.linalg.qr(z[start : start + size], mode="r")
        kept[start + k : start + size] = False
    return Clusters(labels, scores, owner[kept], z[kept])
