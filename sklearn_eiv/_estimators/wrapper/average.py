"""The mean of several fitted models. Users may save one, so these classes keep their places."""

from collections.abc import Iterable
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.utils.metaestimators import available_if

from ..._base.pipelines import defensive_copy
from ..._families.wrapped_estimator import has_score_for_each_class
from ..._input.class_labels import best_classes
from ..._utils.linalg import Array

Pairs = Iterable[tuple[BaseEstimator, object]]


def mean_output(pairs: Pairs, method: str) -> Array:
    """Return the mean of a method of each model on its table. "votes" gives each class's share."""
    total = np.zeros(())
    count = 0
    for model, X in pairs:
        X = defensive_copy(model, X)
        if method == "votes":
            total = total + (np.asarray(model.predict(X))[:, None] == model.classes_)
        else:
            total = total + np.asarray(getattr(model, method)(X))
        count += 1
    return total / count


def averaged(pairs: Pairs, first: BaseEstimator, method: str, rule: str) -> Array:
    """Return a method of the average. The mean of the output ``rule`` chooses the classes."""
    if method == "predict" and rule != "predict":
        return first.classes_[_average_classes(pairs, rule)]
    if method == "decision_function" and rule == "predict_proba":
        # The mean of the models' own would rank rows differently from the mean probability.
        logs = np.log(np.maximum(mean_output(pairs, rule), 1e-300))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return mean_output(pairs, method)


def _average_classes(pairs: Pairs, rule: str) -> Array:
    """Return the position of each row's class, by the mean of the output ``rule``.

    A model may have a threshold of its own. In a row where any model departs from that output, the
    models vote instead.
    """
    if rule == "votes":
        return mean_output(pairs, rule).argmax(axis=1)
    total_votes = total_scores = np.zeros(())
    follows_rule = np.ones((), bool)
    for pair in pairs:
        votes = mean_output([pair], "votes")
        scores = mean_output([pair], rule)
        follows_rule = follows_rule & (best_classes(scores) == votes.argmax(axis=1))
        total_votes = total_votes + votes
        total_scores = total_scores + scores
    return np.where(follows_rule, best_classes(total_scores), total_votes.argmax(axis=1))


def choose_rule(model: BaseEstimator, X: object) -> str:
    """Return the output that a classifier's predictions follow on X, or else "votes".

    X need only be a sample, since `averaged` checks the choice in every row that it predicts.
    """
    chosen = mean_output([(model, X)], "votes").argmax(axis=1)
    for rule in "predict_proba", "decision_function":
        if hasattr(model, rule):
            scores = mean_output([(model, X)], rule)
            if has_score_for_each_class(scores, model) and (best_classes(scores) == chosen).all():
                return rule
    return "votes"


class _Average(BaseEstimator):
    def __init__(self, estimators: list[BaseEstimator], rule: str = "predict") -> None:
        self.estimators = estimators
        self.rule = rule

    def fit(self, X: object, y: object, **params: object) -> Self:
        """Fit a clone of each model to the same rows, with no correction."""
        return self._holding([clone(model).fit(X, y, **params) for model in self.estimators])

    def _holding(self, fitted: list[BaseEstimator]) -> Self:
        self.estimators_ = fitted
        for name in "n_features_in_", "feature_names_in_", "classes_":
            if hasattr(fitted[0], name):
                setattr(self, name, getattr(fitted[0], name))
        return self

    def _output(self, X: object, method: str) -> Array:
        pairs = [(model, X) for model in self.estimators_]
        return averaged(pairs, self.estimators_[0], method, self.rule)

    def predict(self, X: object) -> Array:
        """The mean prediction, or the class with the most support."""
        return self._output(X, "predict")


class AverageRegressor(RegressorMixin, _Average):
    """The mean of regressors."""


class AverageClassifier(ClassifierMixin, _Average):
    """The mean of classifiers."""

    @available_if(lambda self: hasattr(self.estimators[0], "predict_proba"))
    def predict_proba(self, X: object) -> Array:
        """The mean probabilities."""
        return self._output(X, "predict_proba")

    @available_if(lambda self: hasattr(self.estimators[0], "decision_function"))
    def decision_function(self, X: object) -> Array:
        """The log odds of the mean probabilities if there are any, or else the mean score."""
        return self._output(X, "decision_function")


def average_of(models: list[BaseEstimator], rule: str) -> BaseEstimator:
    """Return one fitted estimator that stands for them all."""
    if len(models) == 1:
        return models[0]
    kind = AverageRegressor if rule == "predict" else AverageClassifier
    return kind(models, rule)._holding(models)
