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

_FAN_IN = 8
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
    """An array whose blocks each hold all the columns."""
    if not all(map(_is_known, value.shape[1:])):
        value = value.copy().compute_chunk_sizes()
    if all(count == 1 for count in value.numblocks[1:]):
        return value
    return value.rechunk(dict.fromkeys(range(1, value.ndim), -1))


def no_rows(value: Any) -> Any:
    """An in-memory stand-in with the columns of a lazy value and none of its rows."""
    if _is_frame(value):
        from dask.dataframe.dispatch import make_meta

        return make_meta(value)
    return np.empty((0, *_whole_rows(value).shape[1:]), dtype=value.dtype)


def _pieces(value: Any, optimise: bool = True) -> list[Any]:
    if _is_frame(value):
        return list(value.to_delayed(optimize_graph=optimise))
    # Unoptimised graphs keep their keys, so blocks that X and y share are computed once.
    return list(_whole_rows(value).to_delayed(optimize_graph=False).ravel())


def _steps(pieces: list[Any]) -> set[str]:
    return {str(key[0] if isinstance(key, tuple) else key) for key in pieces[0].dask}


def _shuffles(pieces: list[Any]) -> set[str]:
    """The steps behind these pieces whose order of rows can differ from one run to the next."""
    return {
        name for name in _steps(pieces) if name.startswith(("diskshuffle-", "shuffle-barrier-"))
    }


def is_shuffled(value: object) -> bool:
    """Tell whether a value is lazy, and its rows may come in another order on each run."""
    return is_lazy(value) and bool(_shuffles(_pieces(value)))


def _paired_pieces(inputs: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The pieces of the lazy inputs, such that a shuffle behind several of them runs once."""
    lazy = {name: _pieces(value) for name, value in inputs.items() if is_lazy(value)}
    if not any(map(_shuffles, lazy.values())):
        # Of a shuffle that was persisted, only the name of the step that followed it is left.
        if any(word in name for name in _steps(lazy["X"]) for word in _AFTER_A_SHUFFLE):
            steps = {name: _steps(_pieces(inputs[name], optimise=False)) for name in lazy}
            _warn_apart([name for name in lazy if not steps[name] & steps["X"]])
        return lazy
    # Optimising drops the columns that an input lacks before the shuffle, which makes it another.
    lazy = {name: _pieces(inputs[name], optimise=False) for name in lazy}
    own = _shuffles(lazy["X"])
    apart = [
        name
        for name, value in inputs.items()
        if not np.isscalar(value) and (_shuffles(lazy[name]) if name in lazy else set()) != own
    ]
    _warn_apart(apart)
    return lazy


def _warn_apart(apart: list[str]) -> None:
    if apart:
        message = (
            f"X and {apart[0]} do not come from one run of the same Dask shuffle (a merge, "
            "set_index or sort), whose order of rows can differ between runs. Their rows may be "
            "paired wrongly, and the result with them. Select all inputs as columns of one "
            "DataFrame, without to_dask_array or compute, or persist that one frame first."
        )
        warn(InputWarning(cite("row-order", message)))


def _cut(value: Any, start: int, stop: int) -> Any:
    return value.iloc[start:stop] if hasattr(value, "iloc") else value[start:stop]


def _join(spans: list[tuple[int, int]], *pieces: Any) -> Any:
    parts = [_cut(piece, *span) for piece, span in zip(pieces, spans, strict=True)]
    if hasattr(parts[0], "iloc"):
        return sys.modules["pandas"].concat(parts)
    return np.ma.concatenate(parts) if np.ma.isMaskedArray(parts[0]) else np.concatenate(parts)


def _recut(pieces: list[Any], own_edges: Array, edges: Array) -> list[Any]:
    """Regroup lazy pieces so that they begin and end at the given rows."""
    import dask

    if np.array_equal(own_edges, edges):
        return pieces
    result = []
    for start, stop in pairwise(edges):
        first = min(int(np.searchsorted(own_edges, start, "right")) - 1, len(pieces) - 1)
        last = max(int(np.searchsorted(own_edges, stop, "left")), first + 1)
        spans = [(max(start - edge, 0), stop - edge) for edge in own_edges[first:last]]
        result.append(dask.delayed(partial(_join, spans))(*pieces[first:last]))
    return result


def _align(inputs: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Cut every input where X is cut. Unknown chunk sizes cost one pass, to count rows."""
    import dask

    lazy = _paired_pieces(inputs)
    (sizes,) = dask.compute(
        {
            name: inputs[name].chunks[0]
            if not _is_frame(inputs[name]) and _is_known(inputs[name].shape[0])
            else [dask.delayed(len)(piece) for piece in pieces]
            for name, pieces in lazy.items()
        }
    )
    edges = {name: np.cumsum([0, *lengths]) for name, lengths in sizes.items()}
    spans = list(pairwise(edges["X"]))
    columns = {}
    for name, value in inputs.items():
        if np.isscalar(value):
            columns[name] = [value] * len(spans)
            continue
        n_rows = edges[name][-1] if name in lazy else len(value)
        if n_rows != edges["X"][-1]:
            raise ValueError(f"Lengths differ: X has {edges['X'][-1]} rows, {name} has {n_rows}.")
        columns[name] = (
            _recut(lazy[name], edges[name], edges["X"])
            if name in lazy
            else [dask.delayed(_cut(value, *span), traverse=False) for span in spans]
        )
    return [{name: pieces[i] for name, pieces in columns.items()} for i in range(len(spans))]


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
    parts = _align(inputs) if len(inputs) > 1 else [{"X": p} for p in _pieces(X)]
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

    return list(dask.compute(*map(dask.delayed(function, pure=False), _pieces(value))))


def take_labels(labels: Array, codes: Any) -> Array:
    """``labels[codes]``, lazily if the codes are lazy."""
    if is_lazy(codes):
        return codes.map_blocks(partial(np.take, labels), dtype=labels.dtype)
    return labels[codes]
