"""Tables in memory whose cells may be empty, and whose columns may be very many."""

import numpy as np

from ..._blocks.rows import Block, Partition, block_slices
from ..._input.columns import Columns
from ..._input.errors.per_row import ALL_ZERO, check_block
from ..._input.fit_data import Data
from ..._input.tables import check_finite, column_label
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import IdentificationWarning


def read_incomplete(data: Data) -> Block:
    """All rows, checked. An empty cell's error bar may be empty too, and becomes 0."""
    assert isinstance(data.rows, Partition)
    block, names = data.rows.take(slice(0, len(data.rows))), data.columns.names
    if len(block.X) < 2:
        raise ValueError(f"X has {len(block.X)} sample(s), and at least 2 rows are needed.")
    empty = np.isnan(block.X)
    sizes = np.abs(np.where(empty, 0, block.X)).max(axis=0, keepdims=True)
    check_finite(sizes, "X", names)
    check_finite(block.y, "y")
    if max(sizes.max(), np.abs(block.y).max()) > 1e70 or (sizes[sizes > 0] < 1e-70).any():
        raise ValueError("A column of X or y lies beyond 1e70 or within 1e-70. Rescale it.")
    block.errors.update({name: np.where(empty, 0, std) for name, std in block.errors.items()})
    check_block(block, data.columns)
    if not block.counts.any():
        raise ValueError(ALL_ZERO)
    for j in np.flatnonzero(empty[block.counts > 0].all(axis=0)).tolist():
        raise ValueError(
            f"X {column_label(names, j)} is empty: it has no value in any row that counts. Drop it."
        )
    return block


def never_together(X: Array, columns: Columns) -> list[Warning]:
    """Refuse two columns that share no row by design. By chance, that gets a warning."""
    seen = ~np.isnan(X)
    share = seen.mean(axis=0)
    sparse = np.flatnonzero(share + share.min() <= 1 + 1e-9)
    cells, count, worst = seen[:, sparse].astype(np.float32), 0, (0.0, 0, 0)
    for part in block_slices(len(sparse), len(sparse)):
        first, second = np.nonzero(cells[:, part].T @ cells == 0)
        first, second = sparse[part][first], sparse[second]
        if len(first):
            expected = len(X) * share[first] * share[second]
            k, count = expected.argmax(), count + len(first)
            worst = max(worst, (expected[k], *sorted([first[k], second[k]])))
    if not count:
        return []
    pair = " and ".join(repr(columns.labels[j]) for j in worst[1:])
    fact = f"The columns {pair} never have values in the same row"
    if worst[0] > np.log(500 * columns.count**2):
        raise ValueError(
            f"{fact}, so their correlation is unknown and their effects cannot be told apart. Drop "
            "one of them, or join them into one column."
        )
    message = f"{fact} (of {count // 2} such pairs). Their correlation is taken to be 0."
    return [IdentificationWarning(cite("too-few-rows", message))]
