"""Dask collections as rows. This is the only module that knows about Dask."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .._utils.linalg import Array
from .._utils.warnings import cite, warn
from ..exceptions import InputWarning
from .rows import Partition, Rows

T = TypeVar("T")

_FAN_IN = 8  # how many results one task merges
# Parts of the names that Dask gives to the tasks that follow a shuffle.
_AFTER_A_SHUFFLE = "blockwisemerge", "hashjoin", "sort_index"


def is_lazy(value: object) -> bool:
    """Tell whether a value is a Dask array, DataFrame or Series."""
    # xarray and pint have Dask's methods too, whatever they hold.
    is_dask = type(value).__module__.startswith("dask") or hasattr(value, "divisions")
    return is_dask and hasattr(value, "__dask_graph__")


def _is_frame(value: object) -> bool:
    return hasattr(value, "divisions")


def _is_known(size: float) -> bool:
    return not np.isnan(size)


def _whole_rows(value: Any) -> Any:
    """Return the array with blocks that each hold all the columns."""
    if not all(map(_is_known, value.shape[1:])):
        value = value.copy().compute_chunk_sizes()
    if all(count == 1 for count in value.numblocks[1:]):
        return value
    return value.rechunk(dict.fromkeys(range(1, value.ndim), -1))


def no_rows(value: Any) -> Any:
    """Return an in-memory stand-in with the columns of a lazy value and none of its rows."""
    if _is_frame(value):
        from dask.dataframe.dispatch import make_meta

        return make_meta(value)
    return np.empty((0, *_whole_rows(value).shape[1:]), dtype=value.dtype)


def _partitions(value: Any, optimise: bool = True) -> list[Any]:
    """Return a delayed object for each partition of the rows."""
    if _is_frame(value):
        return list(value.to_delayed(optimize_graph=optimise))
    # Unoptimised graphs keep their keys, so blocks that X and y share are computed once.
    return list(_whole_rows(value).to_delayed(optimize_graph=False).ravel())


def _task_names(pieces: list[Any]) -> set[str]:
    """Return the names of the tasks in the graph of the first partition."""
    return {str(key[0] if isinstance(key, tuple) else key) for key in pieces[0].dask}


def _shuffles(pieces: list[Any]) -> set[str]:
    """Return the names of the tasks behind these partitions that can reorder rows at random."""
    return {
        name
        for name in _task_names(pieces)
        if name.startswith(("diskshuffle-", "shuffle-barrier-"))
    }


def is_shuffled(value: object) -> bool:
    """Tell whether a value is lazy, and its rows may come in another order on each run."""
    return is_lazy(value) and bool(_shuffles(_partitions(value)))


def _paired_partitions(inputs: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the lazy inputs' partitions, such that a shuffle behind several runs only once.

    Warn if an input's rows may not be in the order of X's.
    """
    lazy = {name: _partitions(value) for name, value in inputs.items() if is_lazy(value)}
    if not any(map(_shuffles, lazy.values())):
        # Of a shuffle that was persisted, only the name of the step that followed it is left.
        if any(word in name for name in _task_names(lazy["X"]) for word in _AFTER_A_SHUFFLE):
            steps = {name: _task_names(_partitions(inputs[name], optimise=False)) for name in lazy}
            _warn_if_unpaired([name for name in lazy if not steps[name] & steps["X"]])
        return lazy
    # Optimising drops the columns that an input lacks before the shuffle, which makes it another.
    lazy = {name: _partitions(inputs[name], optimise=False) for name in lazy}
    x_shuffles = _shuffles(lazy["X"])
    unpaired = [
        name
        for name, value in inputs.items()
        if not np.isscalar(value)
        and (_shuffles(lazy[name]) if name in lazy else set()) != x_shuffles
    ]
    _warn_if_unpaired(unpaired)
    return lazy


def _warn_if_unpaired(unpaired: list[str]) -> None:
    """Warn of the first of the named inputs, which do not share X's shuffle."""
    if unpaired:
        message = (
            f"X and {unpaired[0]} do not come from one run of the same Dask shuffle (a merge, "
            "set_index or sort), whose order of rows can differ between runs. Their rows may be "
            "paired wrongly, and the result with them. Select all inputs as columns of one "
            "DataFrame, without to_dask_array or compute, or persist that one frame first."
        )
        warn(InputWarning(cite("row-order", message)))


def _slice_rows(value: Any, start: int, stop: int) -> Any:
    return value.iloc[start:stop] if hasattr(value, "iloc") else value[start:stop]


def _join_spans(spans: list[tuple[int, int]], *pieces: Any) -> Any:
    """Return the given span of rows from each piece, one below another."""
    parts = [_slice_rows(piece, *span) for piece, span in zip(pieces, spans, strict=True)]
    if hasattr(parts[0], "iloc"):
        return sys.modules["pandas"].concat(parts)
    return np.ma.concatenate(parts) if np.ma.isMaskedArray(parts[0]) else np.concatenate(parts)


def _repartition(pieces: list[Any], old_edges: Array, edges: Array) -> list[Any]:
    """Return lazy pieces that hold the same rows, but begin and end at ``edges``."""
    import dask

    if np.array_equal(old_edges, edges):
        return pieces
    result = []
    for start, stop in pairwise(edges):
        first = min(int(np.searchsorted(old_edges, start, "right")) - 1, len(pieces) - 1)
        last = max(int(np.searchsorted(old_edges, stop, "left")), first + 1)
        spans = [(max(start - edge, 0), stop - edge) for edge in old_edges[first:last]]
        result.append(dask.delayed(partial(_join_spans, spans))(*pieces[first:last]))
    return result


def _row_edges(inputs: Mapping[str, Any], lazy: dict[str, list[Any]]) -> dict[str, Array]:
    """Return the rows at which each lazy input is cut. Unknown sizes cost one pass, to count."""
    import dask

    sizes = {}
    for name, pieces in lazy.items():
        if not _is_frame(inputs[name]) and _is_known(inputs[name].shape[0]):
            sizes[name] = inputs[name].chunks[0]
        else:
            sizes[name] = [dask.delayed(len)(piece) for piece in pieces]
    (sizes,) = dask.compute(sizes)
    return {name: np.cumsum([0, *lengths]) for name, lengths in sizes.items()}


def _align(inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return, for each partition of X, the same rows of every input."""
    import dask

    lazy = _paired_partitions(inputs)
    edges = _row_edges(inputs, lazy)
    spans = list(pairwise(edges["X"]))
    aligned = {}
    for name, value in inputs.items():
        if np.isscalar(value):
            aligned[name] = [value] * len(spans)
            continue
        n_rows = edges[name][-1] if name in lazy else len(value)
        if n_rows != edges["X"][-1]:
            raise ValueError(f"Lengths differ: X has {edges['X'][-1]} rows, {name} has {n_rows}.")
        if name in lazy:
            aligned[name] = _repartition(lazy[name], edges[name], edges["X"])
        else:
            aligned[name] = [
                dask.delayed(_slice_rows(value, *span), traverse=False) for span in spans
            ]
    return [{name: pieces[i] for name, pieces in aligned.items()} for i in range(len(spans))]


@dataclass(frozen=True)
class LazyRows(Rows):
    """Partitions that exist only on the workers, where ``read`` validates each."""

    parts: list[dict[str, Any]]
    read: Callable[..., Partition]

    @classmethod
    def from_inputs(cls, inputs: Mapping[str, Any], read: Callable[..., Partition]) -> "LazyRows":
        """Take a lazy ``inputs["X"]`` and other inputs, lazy or not, with as many rows."""
        return cls(_align(inputs), read)

    def reduce(self, function: Callable[[Partition], T], merge: Callable[[T, T], T]) -> T:
        import dask

        task = dask.delayed(partial(_read_and_apply, self.read, function), name=None, pure=False)
        results = [task(**part) for part in self.parts]
        combine = dask.delayed(partial(_merge_all, merge), pure=False)
        while len(results) > 1:
            results = [combine(*results[i : i + _FAN_IN]) for i in range(0, len(results), _FAN_IN)]
        return results[0].compute()


def _read_and_apply(
    read: Callable[..., Partition], function: Callable[[Partition], T], **inputs: Any
) -> T:
    return function(read(**inputs))


def _merge_all(merge: Callable[[T, T], T], *results: T) -> T:
    return reduce(merge, results)


def map_rows(function: Callable[..., Array], inputs: Mapping[str, Any], tail: tuple) -> Any:
    """Apply ``function`` to each partition lazily. It returns ``(rows, *tail)`` floats."""
    import dask
    import dask.array

    X = inputs["X"]
    if is_shuffled(X):
        message = (
            "X comes from a Dask shuffle (a merge, set_index or sort), whose order of rows can "
            "differ between runs, so these results may not line up with its rows when they are "
            "computed apart. Call persist on the frame first."
        )
        warn(InputWarning(cite("row-order", message)))
    parts = _align(inputs) if len(inputs) > 1 else [{"X": p} for p in _partitions(X)]
    sizes = [np.nan] * len(parts) if _is_frame(X) else X.chunks[0]
    task = dask.delayed(function, pure=False)
    blocks = [
        dask.array.from_delayed(task(**part), (size, *tail), dtype=np.float64)
        for part, size in zip(parts, sizes, strict=True)
    ]
    return dask.array.concatenate(blocks, allow_unknown_chunksizes=True)


def map_pieces(function: Callable[..., T], value: object) -> list[T]:
    """Compute ``function`` of each partition."""
    import dask

    return list(dask.compute(*map(dask.delayed(function, pure=False), _partitions(value))))


def take_labels(labels: Array, codes: Any) -> Array:
    """Return ``labels[codes]``, lazily if the codes are lazy."""
    if is_lazy(codes):
        return codes.map_blocks(partial(np.take, labels), dtype=labels.dtype)
    return labels[codes]
