"""What the wrappers and SIMEX share: they correct an estimator that the user gives them.

Each has a method ``_output(X, x_error_std, method)``, which gives the corrected result of a method
of that estimator.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if

from .._utils.linalg import Array


def check_base(wrapper: BaseEstimator) -> None:
    """Raise unless a wrapper's estimator is a regressor or a classifier, as the wrapper is."""
    base = wrapper.estimator
    kind = get_tags(wrapper).estimator_type
    if get_tags(base).estimator_type not in (kind, None):
        raise ValueError(f"estimator must be a {kind}; got {base!r}.")


def inherit_tags(tags: Tags, base: BaseEstimator) -> Tags:
    """Give a wrapper's tags the limits of its estimator."""
    if isinstance(base, type) or not hasattr(base, "fit"):
        raise ValueError(f"estimator must be an instance of an estimator; got {base!r}.")
    base_tags = get_tags(base)
    tags.target_tags.positive_only = base_tags.target_tags.positive_only
    if tags.regressor_tags and base_tags.regressor_tags:
        tags.regressor_tags.poor_score = base_tags.regressor_tags.poor_score
    if tags.classifier_tags and base_tags.classifier_tags:
        tags.classifier_tags.poor_score = base_tags.classifier_tags.poor_score
        tags.classifier_tags.multi_class = base_tags.classifier_tags.multi_class
    return tags


def has_score_for_each_class(scores: Array, model: BaseEstimator) -> bool:
    """Tell whether scores are not those of pairs of classes, as one-against-one gives."""
    return scores.ndim == 1 or scores.shape[1] == len(model.classes_)


def base_has(method: str) -> Callable[[BaseEstimator], bool]:
    """Return a test of whether a wrapper's estimator, fitted if possible, has that method."""

    def test(wrapper: BaseEstimator) -> bool:
        fitted = vars(wrapper)
        if "naive_estimator_" in fitted:
            return hasattr(fitted["naive_estimator_"], method)
        return hasattr(fitted.get("estimators_", [wrapper.estimator])[0], method)

    return test


@available_if(base_has("predict_proba"))
def predict_log_proba(
    self: BaseEstimator, X: ArrayLike, *, x_error_std: ArrayLike | None = None
) -> Array:
    """Give the logarithms of `predict_proba`.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The rows to predict.
    x_error_std : float, dict or array-like, default=None
        As in `predict`.

    Returns
    -------
    ndarray of shape (n_samples, n_classes)
        The log probabilities.
    """
    with np.errstate(divide="ignore"):
        return np.log(self.predict_proba(X, x_error_std=x_error_std))


@available_if(base_has("decision_function"))
def decision_function(
    self: BaseEstimator, X: ArrayLike, *, x_error_std: ArrayLike | None = None
) -> Array:
    """Give the corrected decision function. Where probabilities are averaged, it is their log odds.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        The rows to predict.
    x_error_std : float, dict or array-like, default=None
        As in `predict`.

    Returns
    -------
    ndarray of shape (n_samples,) or (n_samples, n_classes)
        In the estimator's own shape.
    """
    return self._output(X, x_error_std, "decision_function")
