"""The warning for errors that were stated on raw columns, and then met processed ones."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.feature_selection import RFE, SequentialFeatureSelector
from sklearn.pipeline import Pipeline

from .._base.pipelines import earlier_steps
from .._input.cells import Cells
from .._input.columns import Columns
from .._input.errors.per_row import given, read_per_row
from .._input.errors.spec import read_error_spec, stated_parameters
from .._input.fit_data import Scan, read_data, scan
from .._utils.call_stack import calling_estimators
from .._utils.linalg import Array
from .._utils.warnings import cite, is_inside_wrapper
from ..exceptions import ErrorModelError, PreprocessingWarning
from . import preprocessing_signs as signs
from .preprocessing_signs import Processing, Sign

_MAX_INSPECTED = 1000  # columns of a raw table, the noisy ones first; the work is their square


def check_meta_estimators(
    estimator: BaseEstimator, columns: Columns, per_row: Collection[str]
) -> list[Warning]:
    """Return a warning if the caller moves columns that have errors by position, or changes y."""
    by_position = columns.names is None and _singles_out_columns(estimator, per_row)
    has_y_errors = _has_y_errors(estimator, per_row)
    if not (by_position or has_y_errors) or is_inside_wrapper():
        return []
    for caller in calling_estimators():
        name = type(caller).__name__
        if has_y_errors and _transforms_y(caller):
            message = (
                f"{name} transforms y and not its errors, which then describe it wrongly. Fit y as "
                "it was recorded, or transform y and its errors yourself."
            )
            return [PreprocessingWarning(cite("nested-estimators", message))]
        if by_position and _moves_columns(caller):
            message = (
                f"The errors refer to columns by position, and the {name} round this estimator "
                "drops or reorders columns, so they may fall on the wrong ones. Give it an "
                f"ordinary model, and state the errors on the raw table:\n    EIVRegressor({name}"
                '(...), x_error_variance={"raw column": value}).fit(X, y)'
            )
            return [PreprocessingWarning(cite("nested-estimators", message))]
    return []


def _singles_out_columns(estimator: BaseEstimator, per_row: Collection[str]) -> bool:
    """Tell whether the errors differ between columns. One number or one law serves them all."""
    stated = stated_parameters(estimator).values()
    by_column = any(not (np.isscalar(value) or hasattr(value, "moment")) for value in stated)
    return by_column or "feature" in vars(estimator) or bool(set(per_row) - {"y_error_std"})


def _has_y_errors(estimator: BaseEstimator, per_row: Collection[str]) -> bool:
    parameters = vars(estimator)
    if set(per_row) - {"x_error_std"} or parameters.get("y_error_variance") is not None:
        return True
    return bool(np.any(parameters.get("xy_error_covariance", 0) != 0))


def _transforms_y(caller: BaseEstimator) -> bool:
    return isinstance(caller, TransformedTargetRegressor) and bool(
        caller.func or caller.transformer
    )


def _moves_columns(caller: BaseEstimator) -> bool:
    """Tell whether a meta-estimator may hand on fewer columns, or the same in another order."""
    if isinstance(caller, BaggingRegressor | BaggingClassifier):
        takes_all = isinstance(caller.max_features, float) and caller.max_features == 1
        return caller.bootstrap_features or not takes_all
    if isinstance(caller, Pipeline):
        return any(hasattr(step, "get_support") for step in earlier_steps(caller))
    return isinstance(caller, RFE | SequentialFeatureSelector)


def find_sign(
    first_pass: Scan, columns: Columns, is_noisy: Array, units_matter: bool = True
) -> Sign | None:
    """Return a noisy column that looks processed, and how, if there is one."""
    count = columns.count
    rows = first_pass.glimpse
    noisy = is_noisy[:count].nonzero()[0].tolist()
    if rows is None or len(rows.sample) < signs.MIN_ROWS or is_inside_wrapper() or not noisy:
        return None
    mean = first_pass.moments.mean[:count]
    covariance = first_pass.moments.covariance[:count, :count]
    return (
        signs.rotated(rows, mean, covariance, noisy, columns.labels)
        or (signs.rescaled(rows, mean, covariance, noisy) if units_matter else None)
        or signs.expanded(rows, noisy)
        or signs.imputed(rows, mean, noisy)
    )


def follows_other_steps() -> bool:
    """Tell whether this fit is that of a Pipeline's last step, and not its only one."""
    callers = calling_estimators()
    return any(isinstance(caller, Pipeline) and earlier_steps(caller) for caller in callers)


def check_preprocessing(
    estimator: BaseEstimator,
    first_pass: Scan,
    columns: Columns,
    is_noisy: Array,
    per_row: Collection[str] = (),
    advice_after_scaler: str = "",
) -> list[Warning]:
    """Return a warning if the first pass shows that the noisy columns are not as recorded."""
    if notes := check_meta_estimators(estimator, columns, per_row):
        return notes
    stated = list(stated_parameters(estimator))
    # A reliability is a ratio of variances, which a change of units leaves as it is.
    sign = find_sign(first_pass, columns, is_noisy, units_matter=stated != ["reliability"])
    if sign is None:
        return []
    message = (
        f"Noisy column {columns.labels[sign.position]!r} looks {sign.processing.value}. An error "
        "that was stated for the raw column does not describe it, and the correction is then "
        "wrong. State the errors on the raw table, and wrap the whole pipeline:\n    "
        f"{_wrapped_call(estimator, stated)}\nOr leave those steps out. If the errors are right "
        "for the columns as they are here, ignore this warning."
    )
    if sign.processing is Processing.STANDARDISED and advice_after_scaler:
        message += f" {advice_after_scaler}"
    return [PreprocessingWarning(cite("processed-columns", message))]


def _wrapped_call(estimator: BaseEstimator, stated: list[str]) -> str:
    """Return the line of code that states the same kind of error on a wrapper."""
    start = "EIVRegressor(make_pipeline(*steps, LinearRegression())"
    if is_classifier(estimator):
        start = "EIVClassifier(make_pipeline(*steps, LogisticRegression())"
    if not stated:
        return f"{start}).fit(X, y, x_error_std=std)"
    name = "noise_variance" if stated[0] == "noise" else stated[0]
    return f'{start}, {name}={{"raw column": value}}).fit(X, y)'


def check_raw_preprocessing(
    estimator: BaseEstimator, cells: Cells, x_error_std: object
) -> list[Warning]:
    """`check_preprocessing` for a table that may hold text and NaN, before its errors are read."""
    columns = cells.columns
    if notes := check_meta_estimators(estimator, columns, given(x_error_std=x_error_std)):
        return notes
    complete = [j for j, column in cells.numbers.items() if np.isfinite(column).all()]
    # Whatever is wrong with the errors is reported later, when the fit reads them.
    with suppress(TypeError, ValueError):
        is_noisy = read_error_spec(stated_parameters(estimator), columns, compact=True).noisy
        if x_error_std is not None:
            std = read_per_row(x_error_std, "x_error_std", len(cells), columns).values[:]
            is_noisy = is_noisy | (std > 0).any(axis=0)
        complete = sorted(sorted(complete, key=lambda j: not is_noisy[j])[:_MAX_INSPECTED])
        if is_noisy[complete].any():
            X = cells.matrix(complete).T
            names = Columns(len(complete), [columns.labels[j] for j in complete])
            first_pass = scan(read_data(X, X[:, 0]))
            return check_preprocessing(estimator, first_pass, names, is_noisy[complete])
    return []


@contextmanager
def explained_by(doubts: list[Warning]) -> Iterator[None]:
    """Add a warning of preprocessing to an `ErrorModelError`, of which it may be the cause."""
    try:
        yield
    except ErrorModelError as error:
        if not doubts:
            raise
        raise ErrorModelError(f"{error} {doubts[0]}") from None
