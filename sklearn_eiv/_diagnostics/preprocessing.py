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
from . import preprocessing_signs


def check_meta_estimators(
    estimator: BaseEstimator, columns: Columns, per_row: Collection[str]
) -> list[Warning]:
    """A warning, if the caller moves columns that errors refer to by position, or transforms y."""
    own, stated = vars(estimator), stated_parameters(estimator).values()
    by_position = columns.names is None and (
        any(not (np.isscalar(value) or hasattr(value, "moment")) for value in stated)
        or "feature" in own
        or bool(set(per_row) - {"y_error_std"})
    )
    of_y = bool(set(per_row) - {"x_error_std"}) or own.get("y_error_variance") is not None
    of_y = of_y or bool(np.any(own.get("xy_error_covariance", 0) != 0))
    if not (by_position or of_y) or is_inside_wrapper():
        return []
    for caller in calling_estimators():
        name = type(caller).__name__
        if (
            of_y
            and isinstance(caller, TransformedTargetRegressor)
            and (caller.func or caller.transformer)
        ):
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


def _moves_columns(caller: object) -> bool:
    if isinstance(caller, BaggingRegressor | BaggingClassifier):
        whole = isinstance(caller.max_features, float) and caller.max_features == 1
        return caller.bootstrap_features or not whole
    if isinstance(caller, Pipeline):
        return any(hasattr(step, "get_support") for step in earlier_steps(caller))
    return isinstance(caller, RFE | SequentialFeatureSelector)


def find_trace(
    seen: Scan, columns: Columns, is_noisy: Array, units_matter: bool = True
) -> preprocessing_signs.Trace | None:
    """A noisy column that looks processed, and how."""
    p, glimpse = columns.count, seen.glimpse
    noisy = is_noisy[:p].nonzero()[0].tolist()
    if (
        glimpse is None
        or len(glimpse.sample) < preprocessing_signs.LEAST_ROWS
        or is_inside_wrapper()
        or not noisy
    ):
        return None
    mean, covariance = seen.moments.mean[:p], seen.moments.covariance[:p, :p]
    return (
        preprocessing_signs.rotated(glimpse, mean, covariance, noisy, columns.labels)
        or (
            preprocessing_signs.rescaled(glimpse, mean, covariance, noisy) if units_matter else None
        )
        or preprocessing_signs.expanded(glimpse, noisy)
        or preprocessing_signs.imputed(glimpse, mean, noisy)
    )


def follows_other_steps() -> bool:
    """Tell whether this fit is that of a Pipeline's last step, and not its only one."""
    callers = calling_estimators()
    return any(isinstance(caller, Pipeline) and earlier_steps(caller) for caller in callers)


def check_preprocessing(
    estimator: BaseEstimator,
    seen: Scan,
    columns: Columns,
    is_noisy: Array,
    per_row: Collection[str] = (),
) -> list[Warning]:
    """A warning, if the first pass shows that the noisy columns are not as they were recorded."""
    if moved := check_meta_estimators(estimator, columns, per_row):
        return moved
    stated = list(stated_parameters(estimator))
    trace = find_trace(seen, columns, is_noisy, units_matter=stated != ["reliability"])
    if trace is None:
        return []
    name = stated[0].replace("noise", "noise_variance", stated[0] == "noise") if stated else ""
    error = (
        f', {name}={{"raw column": value}}).fit(X, y)' if name else ").fit(X, y, x_error_std=std)"
    )
    wrapper, model = "EIVRegressor", "LinearRegression()"
    if is_classifier(estimator):
        wrapper, model = "EIVClassifier", "LogisticRegression()"
    message = (
        f"Noisy column {columns.labels[trace[0]]!r} looks {trace[1]}. An error that was stated for "
        "the raw column does not describe it, and the correction is then wrong. State the errors "
        f"on the raw table, and wrap the whole pipeline:\n    {wrapper}(make_pipeline(*steps, "
        f"{model}){error}\nOr leave those steps out. If the errors are right for the columns as "
        "they are here, ignore this warning."
    )
    return [PreprocessingWarning(cite("processed-columns", message))]


def check_raw_preprocessing(
    estimator: BaseEstimator, cells: Cells, x_error_std: object
) -> list[Warning]:
    """The same for a table that may hold text and NaN, before its errors have been checked."""
    if moved := check_meta_estimators(estimator, cells.columns, given(x_error_std=x_error_std)):
        return moved
    columns, noisy = cells.columns, np.zeros(cells.columns.count, bool)
    kept = [j for j, column in cells.numbers.items() if np.isfinite(column).all()]
    # Whatever is wrong with the errors is reported when they are read in earnest.
    with suppress(TypeError, ValueError):
        noisy |= read_error_spec(stated_parameters(estimator), columns).noisy
        if x_error_std is not None:
            noisy |= (
                read_per_row(x_error_std, "x_error_std", len(cells), columns).values[:] > 0
            ).any(axis=0)
        if noisy[kept].any():
            X = cells.matrix(kept).T
            some = Columns(len(kept), [columns.labels[j] for j in kept])
            return check_preprocessing(estimator, scan(read_data(X, X[:, 0])), some, noisy[kept])
    return []


@contextmanager
def explained_by(doubts: list[Warning]) -> Iterator[None]:
    """An error that is too large for its column may be so because of the preprocessing."""
    try:
        yield
    except ErrorModelError as error:
        if not doubts:
            raise
        raise ErrorModelError(f"{error} {doubts[0]}") from None
