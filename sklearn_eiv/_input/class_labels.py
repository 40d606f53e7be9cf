"""Class labels of any type, as codes."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .._blocks.dask import is_lazy, map_pieces
from .._blocks.rows import Block
from .._utils.linalg import Array
from .containers import native
from .fit_data import Data, read_data
from .raw_tables import read_target
from .tables import Table, read_table

MAX_CLASSES = 100  # a y with more distinct values probably holds quantities


def read_labelled(
    X: object,
    y: object,
    sample_weight: object = None,
    errors: Mapping[str, object] | None = None,
    *,
    clusters: object = None,
    allow_lazy: bool = False,
) -> tuple[Data, Array]:
    """Return `read_data` for a classifier, and the classes, whose positions y then holds."""
    y = native(y)
    if is_lazy(y):
        by_partition = [labels for labels in map_pieces(_distinct, y) if labels.size]
        classes = np.unique(np.concatenate(by_partition or [np.zeros(0)]))
    else:
        table = read_target(y, classes=True)
        classes = np.unique(table.values[_counted_rows(sample_weight, table.shape[0])])
        y = table if not is_lazy(native(X)) else table.values

    def read(classes: Array) -> Data:
        read_y = partial(_codes, classes)
        return read_data(
            X, y, sample_weight, errors, clusters=clusters, allow_lazy=allow_lazy, read_y=read_y
        )

    data = read(classes)
    if sample_weight is not None and (is_lazy(y) or is_lazy(sample_weight)):
        # Only now are the labels and the weights lined up.
        counted = data.rows.sum(partial(_class_counts, len(classes)))
        if counted is not None and not counted.all():
            classes = classes[counted > 0]
            data = read(classes)
    return data, classes


def _class_counts(n_classes: int, block: Block) -> Array:
    """Return each class's number of rows in a block, which has none of weight zero."""
    return np.bincount(block.y[:, 0].astype(int), minlength=n_classes)


def _counted_rows(sample_weight: object, n_rows: int) -> Array | slice:
    """Return the rows whose weight is not zero. Faults in the weights are reported elsewhere."""
    if sample_weight is None or is_lazy(sample_weight):
        return slice(None)
    weight = read_table(sample_weight, "sample_weight").values
    counted = weight[:].ravel() != 0 if weight.shape in ((n_rows,), (n_rows, 1)) else np.zeros(0)
    return counted if counted.any() else slice(None)


def best_classes(scores: Array) -> Array:
    """Return the position of the class that probabilities or a decision function favour."""
    return scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0).astype(int)


def check_classes(classes: Array) -> None:
    """Raise unless y has from 2 to `MAX_CLASSES` classes."""
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()[0]!r}, in the rows that count. A classifier "
            "needs at least 2 classes."
        )
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"y has {len(classes):,} classes, and the limit is {MAX_CLASSES}. If it holds "
            "quantities, use a regressor."
        )


def _distinct(y: object) -> Array:
    return np.unique(read_target(y, classes=True).values) if len(y) else np.zeros(0)  # type: ignore[arg-type]


def _codes(classes: Array, y: object) -> Table:
    """Return each label's position among the classes.

    A label that only rows of weight zero have is no class, and gets the code of a neighbour.
    """
    if not isinstance(y, Table):
        y = read_target(y, classes=True) if len(y) else Table(classes[:0])  # type: ignore[arg-type]
    return Table(np.minimum(np.searchsorted(classes, y.values), len(classes) - 1), None, y.index)
