"""scikit-learn's ``score``, for the estimators that take raw tables."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score

from .._input.containers import native
from .._input.errors.per_row import given
from .._input.raw_tables import labelled_rows, read_target
from .._input.tables import check_aligned
from .estimator import Estimator


def score(
    self: Estimator, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
) -> float:
    """Give the R^2 of `predict`, or a classifier's accuracy.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The rows to predict.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        Their targets.
    sample_weight : array-like of shape (n_samples,), default=None
        Their weights.

    Returns
    -------
    float
        The score. On noisy rows it favours the uncorrected fit.
    """
    predicted = self.predict(X)
    weight = native(sample_weight)
    y = native(y) if is_classifier(self) else self._fitted_columns().convert(y, "y")
    inputs = {"X": native(X), "y": y, **given(sample_weight=weight)}
    check_aligned({name: labelled_rows(value) for name, value in inputs.items()})
    if is_classifier(self) and getattr(y, "dtype", None) == np.dtype(object):
        y = read_target(y, classes=True).values
    metric = accuracy_score if is_classifier(self) else r2_score
    return float(metric(y, predicted, sample_weight=weight))
