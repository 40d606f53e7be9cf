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
_JOINED = 2
_LEAST_TASKS = 4
_MOST_THREADS = 8  # a pass is bound by memory, and each thread holds a block
# The limit on BLAS holds for the whole process, so one pass at a time may set it.
_busy = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def fold(function: Callable[[slice], T], merge: Callable[[T, T], T], blocks: Sequence[slice]) -> T:
    """Merge the results for at least one block, in order."""
    tasks = [blocks[i : i + _BLOCKS_IN_A_TASK] for i in range(0, len(blocks), _BLOCKS_IN_A_TASK)]

    def run(task: Sequence[slice]) -> T:
        return reduce(merge, map(function, task))

    if len(tasks) < _LEAST_TASKS or not _busy.acquire(blocking=False):
        return run(blocks)
    try:
        allowed = [library["num_threads"] for library in _blas().info()]
        count = min(*allowed or [1], os.cpu_count() or 1, _MOST_THREADS)
        if count < 2:
            return run(blocks)
        # Threads wait for the interpreter between calls of NumPy, so they get fewer, longer ones.
        tasks = [
            [
                slice(task[i].start, task[i : i + _JOINED][-1].stop)
                for i in range(0, len(task), _JOINED)
            ]
            for task in tasks
        ]
        with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
            return reduce(merge, _in_order(pool, run, tasks, 2 * count))
    finally:
        _busy.release()


def _in_order(
    pool: ThreadPoolExecutor, run: Callable[..., T], tasks: Sequence[object], ahead: int
) -> Iterator[T]:
    """The results, with few enough under way that they do not pile up in memory."""
    pending = []
    for task in tasks:
        # The context holds NumPy's rules for floating-point errors.
        pending.append(pool.submit(copy_context().run, run, task))
        if len(pending) > ahead:
            yield pending.pop(0).result()
    yield from (future.result() for future in pending)
