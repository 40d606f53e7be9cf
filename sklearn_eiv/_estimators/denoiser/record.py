"""What a fitted `Denoiser` keeps."""

from dataclasses import dataclass

from ..._base.record import Record
from ..._families.true_values.checked_rows import TableWithErrors
from ..._families.true_values.gold_model import GoldModel
from ..._families.true_values.stated_errors import TrueValues
from ..._utils.linalg import Array
from .solver import DenoiserFit


@dataclass(frozen=True, kw_only=True, eq=False)
class DenoiserRecord(Record):
    """The law of the true values, given the readings."""

    true_values: TrueValues
    n_components_: int
    x_error_variance_: Array
    gold: GoldModel | None = None  # after a fit with x_true

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers in the readings."""
        return (self.true_values if self.gold is None else self.gold).numeric


def make_record(rows: TableWithErrors, fit: DenoiserFit) -> DenoiserRecord:
    """Return the record of a fit to these rows."""
    return DenoiserRecord(
        columns=rows.cells.columns,
        notes=rows.notes,
        error_model=rows.error_model(),
        statistics=rows.statistics,
        true_values=fit.true_values,
        n_components_=sum(len(part.gate) for part in fit.true_values.blend),
        x_error_variance_=fit.error_variance,
        gold=fit.gold,
    )
