"""Shares one long pass over rows among the threads that BLAS would otherwise have.

A pass should call ``np.dot`` where the product is small, as ``@`` then keeps other threads waiting.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, reduce
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_BLOCKS_IN_A_TASK = 8
# Threads wait for the interpreter between calls of NumPy, so they get fewer, longer blocks.
_BLOCKS_JOINED = 2
_MIN_TASKS = 4  # a shorter pass runs in the calling thread
_MAX_THREADS = 8  # a pass is bound by memory, and each thread holds a block


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def fold(function: Callable[[slice], T], merge: Callable[[T, T], T], blocks: Sequence[slice]) -> T:
    """Return ``function`` of each block, merged in order. There must be at least one block."""
    tasks = [blocks[i : i + _BLOCKS_IN_A_TASK] for i in range(0, len(blocks), _BLOCKS_IN_A_TASK)]

    def run(task: Sequence[slice]) -> T:
        return reduce(merge, map(function, task))

    # The limit on BLAS holds for the whole process. Another thread that set a limit meanwhile, as
    # KMeans does, would take ours for the normal one, and restore it for good.
    if len(tasks) < _MIN_TASKS or threading.active_count() > 1:
        return run(blocks)
    allowed = [library["num_threads"] for library in _blas().info()]
    n_threads = min(*allowed or [1], os.cpu_count() or 1, _MAX_THREADS)
    if n_threads < 2:
        return run(blocks)
    tasks = [_join_blocks(task) for task in tasks]
    with _blas().limit(limits=1), ThreadPoolExecutor(n_threads) as pool:
        return reduce(merge, _in_order(pool, run, tasks, 2 * n_threads))


def _join_blocks(blocks: Sequence[slice]) -> list[slice]:
    """Return the same rows, with neighbouring blocks joined."""
    groups = (blocks[i : i + _BLOCKS_JOINED] for i in range(0, len(blocks), _BLOCKS_JOINED))
    return [slice(group[0].start, group[-1].stop) for group in groups]


def _in_order(
    pool: ThreadPoolExecutor, run: Callable[..., T], tasks: Sequence[object], ahead: int
) -> Iterator[T]:
    """Yield the results, with few enough under way that they do not pile up in memory."""
    pending = []
    for task in tasks:
        # The context holds NumPy's rules for floating-point errors.
        pending.append(pool.submit(copy_context().run, run, task))
        if len(pending) > ahead:
            yield pending.pop(0).result()
    yield from (future.result() for future in pending)
