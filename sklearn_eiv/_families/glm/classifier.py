"""Prediction, written once for every classifier whose record is a `GlmRecord`."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from ..._base.inference import CoefficientEstimator
from ..._base.new_rows import map_new_rows
from ..._base.relation import NewRows
from ..._base.score import score
from ..._blocks.dask import is_lazy, take_labels
from ..._blocks.rows import Block
from ..._input.class_labels import best_classes, read_labelled
from ..._input.errors.per_row import given
from ..._input.fit_data import scan
from ..._utils.linalg import Array
from ..._utils.params import check_flag, check_level, read_predict_from
from ..._utils.warnings import warn_if_undefined
from ...results import Summary
from .record import GlmRecord

R = TypeVar("R", bound=GlmRecord)


def summary(
    self: CoefficientEstimator, confidence_level: float = 0.95, *, exponentiate: bool = False
) -> Summary:
    """Set the uncorrected and corrected coefficients side by side.

    Parameters
    ----------
    confidence_level : float, default=0.95
        The nominal coverage of the intervals.
    exponentiate : bool, default=False
        Show odds ratios, or rate ratios for counts. The p-values are then against 1.

    Returns
    -------
    Summary
        Print it, show it in a notebook, or call its ``to_frame``.
    """
    record = self._fitted()
    table = record.summary(type(self).__name__, confidence_level)
    if len(classes := getattr(self, "classes_", [])) == 2:
        table.statistics["Odds"] = f"of {classes[1]} against {classes[0]}"
    return record.ratios(table) if check_flag(exponentiate, "exponentiate") else table


class FormulaClassifier(ClassifierMixin, CoefficientEstimator[R]):
    """Reads new rows, and hands blocks of them to the record."""

    __metadata_request__predict: ClassVar = {"x_error_std": True}
    __metadata_request__predict_proba: ClassVar = {"x_error_std": True}
    __metadata_request__predict_log_proba: ClassVar = {"x_error_std": True}
    __metadata_request__decision_function: ClassVar = {"x_error_std": True}

    summary = summary

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the accuracy of `predict`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        y : array-like of shape (n_samples,)
            Their labels.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
            The accuracy. On noisy rows it favours the uncorrected fit.
        """
        if not is_lazy(X):
            return score(self, X, y, sample_weight)
        record = self._fitted()
        data, labels = read_labelled(X, y, sample_weight, allow_lazy=True)
        self._check_columns(X)
        total = scan(data, min_rows=1).moments.weight
        same = np.equal.outer(self.classes_.astype(object), labels.astype(object))
        observed = read_predict_from(self.predict_from)
        return float(data.rows.sum(partial(_hits, record, observed, same)) / total)

    def _mapped(
        self, function: Callable[[NewRows], Array], tail: tuple[int, ...], X: ArrayLike, std: object
    ) -> Array:
        return map_new_rows(self, function, tail, X, given(x_error_std=std))

    def decision_function(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the logits, taking X as ``predict_from`` says.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict. A Dask collection gives a lazy result.
        x_error_std : float or array-like, default=None
            These rows' own additive errors, of shape (n_features,) or (n_samples, n_features).
            It overrides ``predict_from``; 0 means that X holds true values.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the logit of the second.
        """
        record = self._fitted()
        targets = record.coefficients.targets
        return self._mapped(record.linear, (len(targets),) if targets else (), X, x_error_std)

    def predict_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give each class's probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `decision_function`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        return self._mapped(self._fitted().probabilities, self.classes_.shape, X, x_error_std)

    def predict_log_proba(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the logarithm of each class's probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `decision_function`.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        return self._mapped(self._fitted().log_probabilities, self.classes_.shape, X, x_error_std)

    def predict(self, X: ArrayLike, *, x_error_std: ArrayLike | None = None) -> Array:
        """Give the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        x_error_std : float or array-like, default=None
            As in `decision_function`.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        logits = self.decision_function(X, x_error_std=x_error_std)
        return take_labels(self.classes_, best_classes(logits))

    def predict_interval(
        self, X: ArrayLike, *, confidence_level: float = 0.95, x_error_std: ArrayLike | None = None
    ) -> Array:
        """Give an interval round each probability.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The rows to predict.
        confidence_level : float, default=0.95
            The nominal coverage of each interval.
        x_error_std : float or array-like, default=None
            As in `decision_function`.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_classes, 2)
            Lower and upper limits. With two classes they are for the second.
        """
        record = self._fitted()
        warn_if_undefined(record.covariance().inner, record.notes)
        limits = partial(record.limits, confidence_level=check_level(confidence_level))
        targets = record.coefficients.targets
        return self._mapped(limits, (len(targets), 2) if targets else (2,), X, x_error_std)


def _hits(record: GlmRecord, observed: bool, same: Array, block: Block) -> float:
    """Return the weight of a block's right predictions. ``same`` pairs classes with its labels."""
    predicted = record.log_probabilities(NewRows(block.X, observed)).argmax(axis=1)
    return float(block.counts @ same[predicted, block.y[:, 0].astype(int)])
