"""What a penalised fit keeps, and the way there from the arguments of ``fit``."""

from dataclasses import dataclass

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import Coefficients
from ..._base.record import Record
from ..._base.relation import NewRows
from ..._diagnostics.preprocessing import check_meta_estimators, check_preprocessing
from ..._input.columns import Columns
from ..._input.errors.constant import describe
from ..._input.errors.per_row import given
from ..._input.errors.spec import read_error_spec, stated_parameters
from ..._input.fit_data import read_data, scan
from ..._utils.linalg import Array
from ..._utils.optimize import not_converged
from ..._utils.params import check_width
from ..._utils.warnings import cite
from ...exceptions import (
    ErrorModelWarning,
    IdentificationWarning,
    InputWarning,
    PreprocessingWarning,
)
from .calibration import Calibrator, Table, learn
from .missing import never_together, read_incomplete
from .path import Problem

NO_FORMULA = (
    "a penalty biases the coefficients on purpose and chooses among the columns, so no formula "
    "gives intervals that cover. sklearn_eiv.inference.bootstrap shows how much they vary."
)
_INSPECTED = 40  # noisy columns, for traces of preprocessing


@dataclass(frozen=True, kw_only=True, eq=False)
class PenalisedRecord(Record):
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
        if rows.observed and rows.x_error_std is None:
            true = self.calibrator.of_observed(rows.X)
        else:
            true = self.calibrator.of_true(rows.X, rows.x_error_std)
        return self.coefficients.evaluate(true, self.coefficients.params)


@dataclass(frozen=True)
class Prepared:
    """All rows, calibrated."""

    columns: Columns
    table: Table
    counted: Array  # which of the rows given are in the table
    calibrator: Calibrator
    problem: Problem
    fit_intercept: bool
    notes: list[Warning]
    words: str

    def fit(self, alpha: float, l1_ratio: float, options: dict[str, object]) -> PenalisedRecord:
        table, calibrator, alphas = self.table, self.calibrator, np.array([alpha])
        path = naive = self.problem.path(alphas, l1_ratio, options)
        if not table.is_exact:
            filled = np.where(np.isnan(table.X), calibrator.mean, table.X)
            problem = Problem.of(filled, table.y, table.weight, self.fit_intercept)
            naive = problem.path(alphas, l1_ratio, options)
        params = [
            np.append(own.intercept, own.coef)[None, int(not self.fit_intercept) :]
            for own in (path, naive)
        ]
        kept, notes = int(np.count_nonzero(path.coef)), list(self.notes)
        if path.n_iter[0] == options["max_iter"]:
            notes.append(not_converged(path.n_iter[0], path.n_iter[0]))
        if options["relaxed"] and 3 * kept > self.problem.n:
            message = f"relaxed=True is not applied: {kept} columns are over a third of the rows."
            notes.append(IdentificationWarning(cite("too-few-rows", message)))
        return PenalisedRecord(
            columns=self.columns,
            notes=notes,
            coefficients=Coefficients(
                terms=self.columns.labels,
                params=params[0],
                naive=params[1],
                null=np.zeros((params[0].size, 0)),
                covariance=NO_FORMULA,
                has_intercept=self.fit_intercept,
            ),
            error_model=self.words,
            statistics={
                "Observations": f"{table.n:.12g}",
                "alpha": alpha,
                "l1_ratio": l1_ratio,
                "Columns kept": kept,
            },
            calibrator=calibrator,
            x_error_variance_=calibrator.stated * calibrator.scale**2,
            n_iter_=max(int(path.n_iter[0]), 1),
            dual_gap_=float(path.dual_gap[0]),
        )


def prepare(
    estimator: BaseEstimator, X: object, y: object, weight: object, x_error_std: object
) -> Prepared:
    """Check the rows and their errors, and calibrate them."""
    data = read_data(X, y, weight, given(x_error_std=x_error_std), any_width=True)
    block, columns = read_incomplete(data), data.columns
    counted = block.counts > 0
    block = block if counted.all() else block.select(counted)
    check_width(min(block.X.shape), "rows and as many columns")
    spec = read_error_spec(stated_parameters(estimator), columns, data.errors, compact=True)
    row_variances = block.errors["x_error_std"] ** 2 if block.errors else None
    if row_variances is not None:
        spec.check_one_kind(row_variances.max(axis=0) > 0)
    unreliability = np.zeros(columns.count) if spec.unreliability is None else spec.unreliability
    table = Table(
        block.X,
        block.y[:, 0],
        block.counts,
        spec.additive,
        unreliability,
        spec.share,
        row_variances,
    )
    notes, calibrator = never_together(table.X, columns) + _thin(table, columns), learn(table)
    notes += _processed(estimator, table, calibrator, columns, data.errors) or _too_large(
        table, calibrator, columns
    )
    problem = Problem.of(
        calibrator.of_observed(table.X), table.y, table.weight, estimator.fit_intercept
    )
    empty = np.isnan(table.X).mean()
    words = describe("Error variance", calibrator.stated * calibrator.scale**2, columns.labels)
    words = (words or "No error stated") + f"; {empty:.1%} of the cells are empty" * bool(empty)
    return Prepared(
        columns, table, counted, calibrator, problem, estimator.fit_intercept, notes, words
    )


def _too_large(table: Table, calibrator: Calibrator, columns: Columns) -> list[Warning]:
    """A warning, if the errors were cut back by more than chance explains."""
    j, counts = int(calibrator.stated.argmax()), table.n * (~np.isnan(table.X)).mean(axis=0)
    share, whole = calibrator.stated[j], calibrator.scale[j] ** 2
    if share > table.cap * (1 + 3 * np.sqrt(2 / counts[j]) * (not table.unreliability[j])):
        message = (
            f"The error stated for column {columns.labels[j]!r} is {share:.0%} of its whole "
            f"variance, {whole:.4g}. It is cut back to {table.cap:.0%}, so that column's "
            "coefficient means little. Check its units, and that it is a variance."
        )
        return [ErrorModelWarning(cite("error-too-large", message))]
    # Chance shrinks a sample's least variance by this factor (Marchenko and Pastur).
    least = max(1 - np.sqrt(len(counts) / counts.min() * table.n / counts.min()), 0) ** 2
    message = (
        f"In some combination of the columns the stated errors are {calibrator.most:.1f} times the "
        "whole variance, which chance does not explain. They are cut back there, but are probably "
        "overstated, and the coefficients then come out too large."
    )
    return [ErrorModelWarning(cite("error-too-large", message))] * bool(
        calibrator.most * least > 1.3
    )


def _thin(table: Table, columns: Columns) -> list[Warning]:
    """Warnings of columns with hardly any values, and of rows that hold most of the error."""
    notes: list[Warning] = []
    counts = np.count_nonzero(~np.isnan(table.X), axis=0)
    if counts.min() <= min(10, len(table.X) / 4):
        message = (
            f"Column {columns.labels[counts.argmin()]!r} has only {counts.min()} values, so its "
            "coefficient is mostly chance. Consider dropping it."
        )
        notes.append(IdentificationWarning(cite("too-few-rows", message)))
    if table.row_variance is not None and len(table.X) >= 40:
        shares = np.sort((table.row_variance / (np.nanvar(table.X, axis=0) + 1e-300)).mean(axis=1))
        if shares[-len(shares) // 20 :].sum() > max(0.6 * shares.sum(), 0.1 * len(shares)):
            message = (
                "A twentieth of the rows hold most of the error, which this fit spreads over all "
                "rows. It will be better without them, or with their worst cells set to NaN."
            )
            notes.append(InputWarning(cite("uneven-error-bars", message)))
    return notes


def _processed(
    estimator: BaseEstimator,
    table: Table,
    calibrator: Calibrator,
    columns: Columns,
    per_row: list[str],
) -> list[Warning]:
    """Look at some of the noisy columns that are complete, or else at the cells of one."""
    noisy = np.flatnonzero(calibrator.stated)
    if (moved := check_meta_estimators(estimator, columns, per_row)) or not len(noisy):
        return moved
    complete = noisy[~np.isnan(table.X.sum(axis=0)[noisy])]
    chosen = complete[:_INSPECTED] if len(complete) else noisy[:1]
    X = table.X[:, chosen][~np.isnan(table.X[:, chosen[0]])]
    labels = columns.labels
    some = Columns(len(chosen), [labels[j] for j in chosen])
    seen = scan(read_data(X, X[:, 0]), min_rows=1)
    doubts = check_preprocessing(estimator, seen, some, np.ones(len(chosen), bool))
    advice = " After a scaler alone, it is enough to state the errors as reliability."
    return [
        PreprocessingWarning(
            cite("processed-columns", str(note) + advice * ("standardised" in str(note)))
        )
        for note in doubts
    ]
