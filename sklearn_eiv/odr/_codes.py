"""ODRPACK's ``job`` and ``iprint``, which hold one option in each decimal digit."""

# Each option's place from the right, and its largest value.
_JOB = {
    "fit_type": (0, 2),
    "deriv": (1, 3),
    "var_calc": (2, 2),
    "del_init": (3, 1),
    "restart": (4, 1),
}
_IPRINT = {"final": (0, 2), "iter_step": (1, 9), "iter": (2, 2), "init": (3, 2)}
_OPTIONS = _JOB | _IPRINT


def option(code: int | None, name: str) -> int:
    """Return one option of a code. A code that is None or negative has the defaults, all 0."""
    place, _ = _OPTIONS[name]
    return max(code or 0, 0) // 10**place % 10


def with_options(code: int | None, **options: int | None) -> int:
    """Return a code in which the options that are not None are changed."""
    code = max(code or 0, 0)
    for name, value in options.items():
        if value is None:
            continue
        place, largest = _OPTIONS[name]
        if value not in range(largest + 1):
            raise ValueError(f"{name} must be an integer from 0 to {largest}; got {value!r}.")
        code += (int(value) - option(code, name)) * 10**place
    return code
