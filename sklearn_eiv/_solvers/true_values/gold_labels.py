"""The probabilities of a true label given its reading and other terms, fitted to the gold rows.

The model is a multinomial logit. Its penalty pulls it towards a simple guess, so that it needs few
gold rows, and can keep a label that they lack. The guess is that a reading is right as often as
in the gold rows, that a mistake may be any label, and that the other columns bear on the true
label as all rows show them to bear on the reading.
"""

from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import Array
from ..ridge import penalised_logit
from .gold_numbers import Predictors
from .mixture import normalised

NO_MATCH = -1  # for a reading that equals none of the labels

# Standard deviations of the coefficients round the guess. The exact columns share theirs.
_LEVEL_STD = 2.0
_MATCHING_READING_STD = 1.0
_OTHER_READING_STD = 3.0
_CONTEXT_STD = 0.7
_Y_STD = 1.0
# The same for the model of the reading, which has many more rows.
_READING_MODEL_STD = 1.0
_READING_MODEL_ROWS = 5000


@dataclass(frozen=True, eq=False)
class LabelModel:
    """The fitted model. It holds no row of the table."""

    accuracy: float  # how often the guess takes a reading that matches a label to be right
    shares: Array  # of the labels among the mistakes
    coef: Array  # (labels, 1 + terms)

    def offset(self, match: Array) -> Array:
        """Return the guessed log probabilities, given the label that each reading equals."""
        is_match = match == np.arange(len(self.shares))[:, None]
        # The floor leaves a label that no gold row has to the rows that were given it.
        guess = self.accuracy * is_match + (1 - self.accuracy) * self.shares[:, None]
        return np.log(np.maximum(guess, 1e-30))

    def probabilities(self, terms: Array, match: Array) -> Array:
        """Return the ``(labels, n)`` probabilities."""
        return normalised(self.offset(match) + self.coef[:, :1] + self.coef[:, 1:] @ terms)[0]


def fit_label_model(
    predictors: Predictors, match: Array, true: Array, n_labels: int, weight: Array
) -> LabelModel:
    """Fit to the rows whose ``true`` code is not negative."""
    gold = np.flatnonzero(true >= 0)
    gold_weight = weight[gold] / weight[gold].mean()
    agreeing = gold_weight @ (match[gold] == true[gold])
    accuracy = float(agreeing / (len(gold) + 0.5))
    shares = np.bincount(true[gold], gold_weight, n_labels) / len(gold)
    guess = LabelModel(accuracy, shares, _reading_model(predictors, match, n_labels, weight))

    terms = np.vstack([np.ones(len(gold)), predictors.stacked()[:, gold]])
    reading_std = _MATCHING_READING_STD if agreeing else _OTHER_READING_STD
    std = np.concatenate(
        [
            [_LEVEL_STD],
            np.full(len(predictors.reading), reading_std),
            np.full(len(predictors.context), _CONTEXT_STD / np.sqrt(len(predictors.context) or 1)),
            np.full(len(predictors.y), _Y_STD),
        ]
    )
    offset = guess.offset(match[gold]) + guess.coef @ terms
    change = penalised_logit(
        terms, true[gold], gold_weight, np.diag(std**-2), np.zeros_like(guess.coef), offset
    )
    return LabelModel(accuracy, shares, guess.coef + change)


def _reading_model(predictors: Predictors, match: Array, n_labels: int, weight: Array) -> Array:
    """Return the coefficients of ``log P(reading | context, y) - log P(reading)``."""
    first = 1 + len(predictors.reading)
    coef = np.zeros((n_labels, first + len(predictors.context) + len(predictors.y)))
    rows = np.flatnonzero((match != NO_MATCH) & (weight > 0))
    if not rows.size:
        return coef
    rows = rows[:: len(rows) // _READING_MODEL_ROWS + 1]
    row_weight = weight[rows] / weight[rows].mean()
    terms = np.vstack([np.ones(len(rows)), predictors.context[:, rows], predictors.y[:, rows]])
    offset = np.log(np.bincount(match[rows], row_weight, n_labels) + 0.5)[:, None]
    penalty = np.eye(len(terms)) / _READING_MODEL_STD**2
    columns = [0, *range(first, coef.shape[1])]
    coef[:, columns] = penalised_logit(
        terms, match[rows], row_weight, penalty, coef[:, columns], offset
    )
    return coef
