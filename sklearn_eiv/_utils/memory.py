"""The limit on what one step of a fit may allocate. Users raise it by ``working_memory``."""

from sklearn import get_config

_MEBIBYTE = 2**20
_DEFAULT_WORKING_MEMORY = 1024  # MiB; a lower setting is meant for scikit-learn's own blocks


def max_floats() -> int:
    """Return the limit as a number of float64 values. It is twice scikit-learn's working memory."""
    return int(2 * max(get_config()["working_memory"], _DEFAULT_WORKING_MEMORY) * _MEBIBYTE / 8)


def check_memory(n_floats: float, what: str, advice: str) -> None:
    """Raise if some work would hold more float64 values than the limit allows."""
    if n_floats <= max_floats():
        return
    needed = 8 * n_floats / _MEBIBYTE
    raise ValueError(
        f"{what} would take about {needed:,.0f} MiB, and the limit is "
        f"{8 * max_floats() / _MEBIBYTE:,.0f} MiB. {advice} If the machine has that memory, raise "
        f"the limit with sklearn.set_config(working_memory={int(needed / 2) + 1})."
    )
