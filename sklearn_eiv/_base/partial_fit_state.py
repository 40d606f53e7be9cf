"""What ``partial_fit`` keeps between chunks."""

from dataclasses import dataclass

from .._input.columns import Columns
from .._input.fit_data import Scan
from .._utils.linalg import Array


@dataclass(frozen=True, eq=False)
class Running:
    """The sums over the rows so far, and what further rows must have in common with them."""

    scan: Scan
    errors: list[str]  # the per-row errors that each chunk has
    columns: Columns
    targets: Columns
    y_is_2d: bool
    fingerprint: Array  # changes with any parameter that is part of the sums


@dataclass(frozen=True, eq=False)
class Held:
    """The state of a ``partial_fit`` that has an error or a warning still to report.

    With a ``reason``, the rows so far cannot be fitted. Without one, they gave a record that warns.
    """

    running: Running
    reason: str | None = None  # why the rows cannot be fitted yet
    no_room: bool = False  # whether the cause is a stated error too large for these rows
