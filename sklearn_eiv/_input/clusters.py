"""Cluster labels of any type, as numbers that are the same in every partition."""

from hashlib import blake2b
from numbers import Real
from typing import Any

import numpy as np

from .._utils.linalg import Array
from .containers import native
from .tables import Table, is_missing, row_index

_MAX_EXACT_INTEGER = 2**53  # float64 holds every whole number up to this


def read_clusters(clusters: Any) -> Table:
    """Return one code for each row, as a column."""
    clusters = native(clusters)
    if isinstance(clusters, list | tuple):
        # NumPy would turn 1 and "1" into the same text, and NaN into "nan".
        labels = np.fromiter(clusters, object, len(clusters))
    else:
        labels = np.asarray(clusters.to_numpy() if hasattr(clusters, "to_numpy") else clusters)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.ndim != 1:
        raise ValueError(
            f"clusters must have one label for each row; got shape {labels.shape}. To cluster by "
            "the combinations of several columns, join them into one label."
        )
    codes = _codes(labels)
    missing = np.isnan(codes)
    if np.ma.isMaskedArray(clusters):
        missing |= np.ma.getmaskarray(clusters).ravel()
    if missing.any():
        raise ValueError(
            f"clusters has {missing.sum()} missing label(s), the first in row {missing.argmax()}. "
            "Drop those rows, or give each a label of its own if they are independent."
        )
    return Table(codes[:, None], None, row_index(clusters))


def _codes(labels: Array) -> Array:
    """Return a float for each label, which is NaN where the label is missing."""
    kind = labels.dtype.kind
    if kind in "bf" or (
        kind in "iu" and np.abs(labels.astype(float)).max(initial=0) < _MAX_EXACT_INTEGER
    ):
        return labels.astype(np.float64)
    cells = labels.astype("M8[us]").tolist() if kind == "M" else labels.tolist()
    try:
        code_of = {label: _code(label) for label in set(cells)}
    except TypeError as error:
        raise ValueError(f"clusters must hold labels, such as text or numbers: {error}.") from None
    return np.fromiter((code_of.get(label, np.nan) for label in cells), float, len(cells))


def _code(label: object) -> float:
    """Return a small number as it is, and any other label as a hash above all such numbers."""
    if is_missing(label):
        return np.nan
    if isinstance(label, Real) and abs(float(label)) < _MAX_EXACT_INTEGER:
        return float(label)
    # The code is one of the 2^52 even numbers from 2^53 on, which float64 holds exactly.
    # Two of a million labels share such a code once in ten thousand tables.
    digest = int.from_bytes(blake2b(str(label).encode(errors="replace"), digest_size=8).digest())
    return float(_MAX_EXACT_INTEGER + 2 * (digest >> 12))
