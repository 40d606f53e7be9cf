"""Tasks run through joblib, in order, with an optional progress bar."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

T = TypeVar("T")
U = TypeVar("U")

_BAR_UPDATES = 50  # about how often the progress bar moves


def run_tasks(
    function: Callable[[U], T],
    tasks: Sequence[U],
    n_jobs: int | None,
    progress: str | None = None,
    threads: bool = False,
) -> list[T]:
    """Return ``function`` of each task. ``progress`` is the label of a bar, if one is wanted."""
    if progress is None:
        return Parallel(n_jobs=n_jobs, prefer="threads" if threads else None)(
            map(delayed(function), tasks)
        )
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "verbose=True needs tqdm, the 'progress' extra: pip install tqdm"
        ) from error
    results: list[T] = []
    # Rounds of tasks work with every backend, where results as a generator do not.
    step = max(len(tasks) // _BAR_UPDATES, 2 * effective_n_jobs(n_jobs))
    with tqdm(total=len(tasks), desc=progress) as bar, Parallel(n_jobs=n_jobs) as parallel:
        for start in range(0, len(tasks), step):
            results += parallel(map(delayed(function), tasks[start : start + step]))
            bar.update(len(results) - bar.n)
    return results
