"""What a penalised fit keeps, and its predictions."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.coefficients import Coefficients
from ..._base.record import Record
from ..._base.relation import NewRows
from ..._input.errors.constant import describe
from ..._utils.linalg import Array
from .calibration import Calibrator
from .rows import NoisyRows
from .selection import Selection
from .solver import PenalisedFit

NO_FORMULA = (
    "a penalty biases the coefficients on purpose and chooses among the columns, so no formula "
    "gives intervals that cover. sklearn_eiv.inference.bootstrap shows how much they vary."
)


@dataclass(frozen=True, kw_only=True, eq=False)
class PenalisedRecord(Record):
    """A fitted elastic net. The last four fields are set only by cross-validation."""

    coefficients: Coefficients
    calibrator: Calibrator
    x_error_variance_: Array
    n_iter_: int
    dual_gap_: float
    alpha_: float | None = None
    l1_ratio_: float | None = None
    alphas_: Array | None = None
    mse_path_: Array | None = None

    def mean(self, rows: NewRows) -> Array:
        """Return the predictions at the rows' expected true values."""
        if rows.observed and rows.x_error_std is None:
            true = self.calibrator.from_observed(rows.X)
        else:
            true = self.calibrator.from_true(rows.X, rows.x_error_std)
        return self.coefficients.evaluate(true, self.coefficients.params)


def penalised_record(
    rows: NoisyRows, calibrator: Calibrator, fit: PenalisedFit, notes: list[Warning]
) -> PenalisedRecord:
    """Return the record of a fit. ``notes`` are the warnings about its rows and their errors."""
    columns = rows.errors.columns
    error_variance = calibrator.stated * calibrator.scale**2
    error_model = describe("Error variance", error_variance, columns.labels) or "No error stated"
    empty_share = np.isnan(rows.X).mean()
    if empty_share:
        error_model += f"; {empty_share:.1%} of the cells are empty"
    return PenalisedRecord(
        columns=columns,
        notes=notes + fit.notes,
        coefficients=Coefficients(
            terms=columns.labels,
            params=fit.params[None],
            naive=fit.naive_params[None],
            null=np.zeros((len(fit.params), 0)),
            covariance=NO_FORMULA,
            has_intercept=fit.has_intercept,
        ),
        error_model=error_model,
        statistics={
            "Observations": f"{rows.n:.12g}",
            "alpha": fit.alpha,
            "l1_ratio": fit.l1_ratio,
            "Columns kept": fit.n_kept,
        },
        calibrator=calibrator.without_rows(),
        x_error_variance_=error_variance,
        n_iter_=fit.n_iter,
        dual_gap_=fit.dual_gap,
    )


def with_selection(record: PenalisedRecord, selection: Selection) -> PenalisedRecord:
    """Return the record with the results of cross-validation. A single l1 ratio gets no axis."""
    return replace(
        record,
        alpha_=selection.alpha,
        l1_ratio_=selection.l1_ratio,
        alphas_=selection.alphas if len(selection.alphas) > 1 else selection.alphas[0],
        mse_path_=selection.errors if len(selection.errors) > 1 else selection.errors[0],
    )
