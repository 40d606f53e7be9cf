"""Scores on the rows whose true values are known."""

import numpy as np
from sklearn import config_context
from sklearn.base import BaseEstimator, is_classifier
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRequest

from .._core.linalg import Array
from .._input.foreign import native
from .._input.gold_rows import SEARCH_RECIPE, Column, read_gold_columns, read_true_target
from .._input.label_columns import cell_values, is_empty
from .._input.mixed import labelled_rows, take_rows, with_changes
from .._input.parameters import rows_are_true
from .._input.per_row import given
from .._input.raw import read_cells
from .._input.tables import check_aligned

_MIN_ROWS = 2  # R^2 is not defined on fewer


class TrueValueScorer:
    """See `sklearn_eiv.metrics.make_true_value_scorer`."""

    def __init__(self, scoring: object) -> None:
        if scoring is not None:
            check_scoring(None, scoring)
        self.scoring = scoring

    def __repr__(self) -> str:
        return f"make_true_value_scorer({'' if self.scoring is None else repr(self.scoring)})"

    def get_metadata_routing(self) -> MetadataRequest:
        """Say which arguments a search should pass on."""
        request = MetadataRequest(owner=repr(self))
        for name in "sample_weight", "x_true", "y_true":
            request.score.add_request(param=name, alias=True)
        return request

    def _accept_sample_weight(self) -> bool:
        # scikit-learn asks this of each scorer in a search with several, when routing is off.
        return True

    def __call__(
        self,
        estimator: BaseEstimator,
        X: object,
        y: object,
        sample_weight: object = None,
        *,
        x_true: object = None,
        y_true: object = None,
    ) -> float | dict[str, float]:
        """Score a fitted estimator on the rows that have every gold value."""
        if x_true is None and y_true is None:
            raise ValueError(
                f"{self!r} got neither x_true nor y_true. A search or cross-validation passes them "
                f"to a scorer only with metadata routing on:{SEARCH_RECIPE}\nset_fit_request is "
                "needed only if the search is over a stated error of the checked columns."
            )
        cells = read_cells(X)
        y, weight = native(y), native(sample_weight)
        others = given(y=y, sample_weight=weight)
        check_aligned({"X": cells.table} | {k: labelled_rows(v) for k, v in others.items()})
        gold = [] if x_true is None else read_gold_columns(x_true, X, cells)
        target = None if y_true is None else read_true_target(y_true, X)

        is_known = np.full(len(cells), x_true is None or bool(gold))
        for column in gold:
            is_known &= column.is_checked
        if target is not None:
            is_known &= ~is_empty(target)
        rows = np.flatnonzero(is_known)
        if len(rows) < _MIN_ROWS:
            raise ValueError(
                f"{len(rows)} of these {len(cells)} held-out rows have all their gold values "
                f"({' and '.join(given(x_true=x_true, y_true=y_true))}), and {self!r} needs at "
                f"least {_MIN_ROWS}. Spread the gold rows over the folds with "
                "cv=KFold(shuffle=True), or use fewer folds."
            )

        changes = {column.position: column.true_in_rows(rows) for column in gold}
        X = with_changes(take_rows(cells.table.values, rows), changes)
        y = take_rows(y, rows) if target is None else _true_y(target, rows, estimator)
        scorer = check_scoring(estimator, self.scoring)
        # The weights are meant for the score, whatever its own routing requests say.
        with config_context(enable_metadata_routing=False):
            weights = given(sample_weight=take_rows(weight, rows))
            if x_true is None:
                return scorer(estimator, X, y, **weights)
            with rows_are_true():
                return scorer(estimator, X, y, **weights)


def _true_y(target: Column, rows: Array, estimator: BaseEstimator) -> Array:
    """Return the gold y of some rows, with a classifier's own spelling of its classes."""
    values = cell_values(target)[rows].tolist()
    if is_classifier(estimator):
        spelling = {label: label for label in np.asarray(estimator.classes_).tolist()}
        values = [spelling.get(value, value) for value in values]
    return np.array(values)
