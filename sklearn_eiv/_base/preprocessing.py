"""The warning for errors that were stated on raw columns, and then met processed ones."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from .._core import traces
from .._core.linalg import Array
from .._input.columns import Columns
from .._input.constant_errors import read_covariance, read_reliability
from .._input.data import Scan, read_data, scan
from .._input.per_row import read_per_row
from .._input.raw import Cells
from ..exceptions import ErrorModelError, PreprocessingWarning
from .notes import is_inside_wrapper

_STATEMENTS = "x_error_variance", "reliability", "noise_variance", "noise"


def preprocessing_doubts(
    estimator: BaseEstimator, seen: Scan, columns: Columns, is_noisy: Array
) -> list[Warning]:
    """A warning, if the first pass shows that the noisy columns are not as they were recorded."""
    p, glimpse = columns.count, seen.glimpse
    noisy = is_noisy[:p].nonzero()[0].tolist()
    if (
        glimpse is None
        or len(glimpse.sample) < traces.LEAST_ROWS
        or is_inside_wrapper()
        or not noisy
    ):
        return []
    stated = [name for name in _STATEMENTS if vars(estimator).get(name) is not None]
    mean, covariance = seen.moments.mean[:p], seen.moments.covariance[:p, :p]
    trace = (
        traces.rotated(glimpse, mean, covariance, noisy, columns.labels)
        or (
            None if stated == ["reliability"] else traces.rescaled(glimpse, mean, covariance, noisy)
        )
        or traces.expanded(glimpse, noisy)
        or traces.imputed(glimpse, mean, noisy)
    )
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
    return [PreprocessingWarning(message)]


def raw_table_doubts(estimator: BaseEstimator, cells: Cells, x_error_std: object) -> list[Warning]:
    """The same for a table that may hold text and NaN, before its errors have been checked."""
    columns, noisy = cells.columns, np.zeros(cells.columns.count, bool)
    kept = [j for j, column in cells.numbers.items() if np.isfinite(column).all()]
    # Whatever is wrong with the errors is reported when they are read in earnest.
    with suppress(TypeError, ValueError):
        for name in "x_error_variance", "noise_variance":
            noisy |= read_covariance(getattr(estimator, name), name, columns).diagonal() > 0
        if getattr(estimator, "reliability", None) is not None:
            noisy |= read_reliability(estimator.reliability, columns) < 1
        if x_error_std is not None:
            noisy |= (
                read_per_row(x_error_std, "x_error_std", len(cells), columns).values[:] > 0
            ).any(axis=0)
        if noisy[kept].any():
            X = cells.matrix(kept).T
            some = Columns(len(kept), [columns.labels[j] for j in kept])
            return preprocessing_doubts(estimator, scan(read_data(X, X[:, 0])), some, noisy[kept])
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
