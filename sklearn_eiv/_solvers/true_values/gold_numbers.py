"""The law of a true number given its reading and other terms, fitted to the gold rows.

The true value is regressed on the reading, and not the reading on the true value. So nothing is
divided by the reading's slope, and a reading may be weak, curved or in other units. The model is

    x = m + s(m) e,

where m is a ridge regression, s is a straight line, and e follows the residuals of the gold rows
whose m is nearest. x is the true value, or its logarithm if that fits better. Terms are ``(d, n)``,
with rows on the last axis.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._utils.linalg import Array
from ..._utils.statistics import weighted_quantiles
from ..ridge import UNPENALISED, grouped_ridge

# Quantiles are held at these normal scores, which lie closer together in probability in the tails.
SCORES = np.linspace(-3, 3, 31)

# A reading's terms are its value, its normal score, its logarithm, and the parts of the score
# between these bends.
_BENDS = np.array([-3.0, -1.3, -0.5, 0.0, 0.5, 1.3, 3.0])
# The groups of terms that share a penalty. Those of other terms follow, from FIRST_CONTEXT_GROUP.
_SCORE, _VALUE, _LOG, _CURVE, _MANY_TARGETS, FIRST_CONTEXT_GROUP = range(6)
NUMERIC_READING_GROUPS = np.array([_VALUE, _SCORE, _LOG, *[_CURVE] * (len(_BENDS) - 1)])
# Over a narrower ratio of greatest to least, a logarithm is nearly a straight line.
_MIN_LOG_RATIO = 3.0
# Shrinking y's coefficient would shrink the correction. It is shrunk only if y has more rows.
_MAX_UNPENALISED_TARGETS = 3

# These many rows show how the terms are related far better than the gold rows show the rest.
_MAX_COVARIANCE_ROWS = 10_000

_MAX_LOG = 300.0  # keeps an exponential finite
_MIN_WINDOW = 40  # gold rows, from which the shape of the residuals is taken
_MAX_WINDOWS = 16
_N_AVERAGED = 32  # quantiles, for the mean of a value whose logarithm is modelled
_MIN_PILE_SHARE = 0.1
_MIN_PILE_ROWS = 5
_MIN_SCALE = 0.3  # of the mean size of the residuals


def interpolate_evenly(table: Array, position: Array, rows: Array | int = 0) -> Array:
    """Interpolate along some rows of a table, at positions that count its columns from 0."""
    last = table.shape[1] - 1
    position = np.clip(position, 0, last)
    left = np.minimum(position.astype(np.intp), last - 1)
    cell = left + rows * table.shape[1]
    low = table.take(cell)
    return low + (position - left) * (table.take(cell + 1) - low)


@dataclass(frozen=True, eq=False)
class NumericReading:
    """Turns a numeric reading into terms. Only its value and its logarithm are unbounded."""

    mean: float
    std: float
    quantiles: Array  # distinct values of the reading,
    scores: Array  # and their normal scores

    def terms(self, values: Array) -> Array:
        """Return the terms, which are those of the mean where the reading is empty."""
        values = np.where(np.isnan(values), self.mean, values)
        score = np.interp(values, self.quantiles, self.scores)
        pieces = np.clip(score, _BENDS[:-1, None], _BENDS[1:, None])
        log = np.zeros(len(values))
        if _suits_logarithms(self.quantiles):
            log = np.log(np.maximum(values, self.quantiles[0] / 2) / self.mean)
        return np.vstack([(values - self.mean) / self.std, score, log, pieces])


def _suits_logarithms(values: Array) -> bool:
    return bool(0 < _MIN_LOG_RATIO * values.min() < values.max())


def fit_numeric_reading(values: Array, weight: Array) -> NumericReading:
    """Take the scale and the normal scores of the readings that are not empty."""
    present = ~np.isnan(values) & (weight > 0)
    values = values[present]
    weight = weight[present]
    mean = float(np.average(values, weights=weight))
    std = float(np.sqrt(np.average((values - mean) ** 2, weights=weight)))
    quantiles = weighted_quantiles(values, weight, special.ndtr(SCORES))
    distinct, tie = np.unique(quantiles, return_inverse=True)
    scores = np.bincount(tie, SCORES) / np.bincount(tie)
    return NumericReading(mean, std or 1.0, distinct, scores)


@dataclass(frozen=True)
class Predictors:
    """What a true value is predicted from. Each part has a column for each row of the table."""

    reading: Array  # the terms of its own reading
    reading_groups: Array
    context: Array  # the terms of the other columns
    context_groups: Array
    y: Array  # the targets, which may be none

    def stacked(self) -> Array:
        """Return all the terms, in the order of a model's coefficients."""
        return np.vstack([self.reading, self.context, self.y])


def without_logarithm(predictors: Predictors) -> Predictors:
    """Return predictors that give the same fit wherever the reading's origin lies."""
    kept = predictors.reading_groups != _LOG
    return replace(
        predictors, reading=predictors.reading[kept], reading_groups=predictors.reading_groups[kept]
    )


@dataclass(frozen=True, eq=False)
class NumberModel:
    """The fitted law. It holds no row of the table."""

    intercept: float
    coef: Array
    residual_std: float
    scale_line: Array  # the level and slope of s(m)
    window_edges: Array  # the values of m that part the windows
    quantiles: Array  # (windows, SCORES) of e
    limits: Array  # the least and greatest x that may be drawn
    logged: bool  # whether x is the logarithm of the true value
    cut: float = -np.inf  # draws below this take the least value, which many gold rows share

    def to_x(self, true: Array) -> Array:
        """Return true values on the model's scale."""
        return np.log(true) if self.logged else true

    def from_x(self, x: Array) -> Array:
        """Undo `to_x`."""
        return np.exp(x) if self.logged else x

    def expected(self, mean: Array) -> Array:
        """Return the expected true values, given m."""
        if not self.logged:
            return np.clip(mean, *self.limits)
        levels = (np.arange(_N_AVERAGED) + 0.5) / _N_AVERAGED
        total = np.zeros(len(mean))
        for score in special.ndtri(levels):
            total += np.exp(self.values_at(mean, score))
        return total / _N_AVERAGED

    def mean(self, terms: Array) -> Array:
        """Return m, which may lie outside the limits."""
        return self.intercept + self.coef @ terms

    def values_at(self, mean: Array, scores: Array) -> Array:
        """Return the values of x that have these normal scores, ``(any, n)``, given m."""
        position = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
        window = np.searchsorted(self.window_edges, mean)
        residual = interpolate_evenly(self.quantiles, position, window)
        x = mean + _scale(self.scale_line, mean) * residual
        return np.where(x <= self.cut, self.limits[0], np.clip(x, *self.limits))


@dataclass(frozen=True)
class NumberFit:
    """A model, and its m in the rows that it was fitted to."""

    model: NumberModel
    mean: Array  # in a gold row, the m of a fit that leaves the row out
    log_likelihood: float  # of the gold values under those fits, with Laplace errors


def fit_on_best_scale(predictors: Predictors, true: Array, weight: Array) -> NumberFit:
    """Fit to the true values or to their logarithms, whichever predicts them better."""
    fits = [fit_number_model(predictors, true, weight, logged=False)]
    if _suits_logarithms(true[~np.isnan(true)]):
        fits.append(fit_number_model(predictors, true, weight, logged=True))
    return max(fits, key=lambda fit: fit.log_likelihood)


def fit_number_model(predictors: Predictors, true: Array, weight: Array, logged: bool) -> NumberFit:
    """Fit to the rows where ``true`` is not NaN. The other rows show how the terms are related."""
    gold = np.flatnonzero(~np.isnan(true))
    gold_weight = weight[gold] / weight[gold].mean()
    terms = predictors.stacked()
    basis, groups = _regressors(predictors, terms, weight)
    x = np.log(true[gold]) if logged else true[gold]
    fit = grouped_ridge(basis @ terms[:, gold], x, gold_weight, groups)

    coef = fit.coef @ basis
    mean = fit.intercept + coef @ terms
    # Fitted residuals are too small, and left-out ones too large, by the same factor.
    residual = fit.residual / np.sqrt(1 - fit.leverage)
    left_out = fit.residual / (1 - fit.leverage)
    residual_std = float(np.sqrt(np.average(residual**2, weights=gold_weight)))
    scale_line = _fit_scale_line(mean[gold], residual, gold_weight)
    scale = _scale(scale_line, mean[gold])
    edges, quantiles = _windows(mean[gold], residual / scale, gold_weight)
    # A row is left out of the slopes only. Leaving it out of the intercept would make m fall as its
    # own x rises, and if the reading is useless, that would be all that m varies by.
    mean[gold] -= left_out * np.maximum(fit.leverage - gold_weight / len(gold), 0)
    limits = np.array([-np.inf, _MAX_LOG]) if logged else _sign_limits(x)
    model = NumberModel(
        fit.intercept, coef, residual_std, scale_line, edges, quantiles, limits, logged
    )

    model = _with_pile(model, x, mean[gold], gold_weight)

    size = np.average(np.abs(left_out) / scale, weights=gold_weight) + 1e-300
    # A density of log x is one of x once it is divided by x.
    log_likelihood = -gold_weight @ (np.log(size * scale) + logged * x)
    return NumberFit(model, mean, float(log_likelihood))


def _with_pile(model: NumberModel, x: Array, mean: Array, weight: Array) -> NumberModel:
    """Return a model that draws the least x as often as the gold rows have it, if many do.

    Amounts often pile up at zero, and y may differ sharply between none and a little.
    """
    is_least = x == x.min()
    share = np.average(is_least, weights=weight)
    if share < _MIN_PILE_SHARE or is_least.sum() < _MIN_PILE_ROWS:
        return model
    scores = special.ndtri((np.arange(_N_AVERAGED)[:, None] + 0.5) / _N_AVERAGED)
    draws = replace(model, limits=np.array([-np.inf, np.inf])).values_at(mean, scores)
    cut = weighted_quantiles(draws.ravel(), np.tile(weight, _N_AVERAGED), np.array(share))
    return replace(model, limits=np.array([x.min(), model.limits[1]]), cut=float(cut))


def _regressors(predictors: Predictors, terms: Array, weight: Array) -> tuple[Array, Array]:
    """Return the map from the terms to the regressors of the ridge, and the regressors' groups.

    If the error is unrelated to the other columns, they bear on the true value only through what
    they predict of the reading. All rows show that prediction, so it is added as a regressor, and
    the few gold rows need to find only the departures from it. y enters as what the other columns
    leave of it, so that their penalty cannot hide it.
    """
    rows = np.flatnonzero(weight)
    rows = rows[:: len(rows) // _MAX_COVARIANCE_ROWS + 1]
    weight = weight[rows]
    centred = terms[:, rows]
    centred -= (centred @ weight / weight.sum())[:, None]
    covariance = (centred * weight) @ centred.T / weight.sum()
    identity = np.eye(len(terms))
    first_context = len(predictors.reading)
    first_y = first_context + len(predictors.context)

    def predicted(wanted: Array, known: slice) -> Array:
        gram = covariance[known, known] + 1e-6 * identity[known, known]
        return np.linalg.solve(gram, covariance[known] @ wanted.T).T @ identity[known]

    is_linear = predictors.reading_groups != _CURVE
    expected = predicted(identity[:first_context][is_linear], slice(first_context, None))
    y_left = identity[first_y:] - predicted(identity[first_y:], slice(first_context, first_y))
    y_left /= np.sqrt(np.maximum(((y_left @ covariance) * y_left).sum(axis=1), 1e-6))[:, None]
    y_group = UNPENALISED if len(y_left) <= _MAX_UNPENALISED_TARGETS else _MANY_TARGETS
    groups = [
        predictors.reading_groups,
        predictors.context_groups,
        predictors.reading_groups[is_linear],
        np.full(len(y_left), y_group),
    ]
    return np.vstack([identity[:first_y], expected, y_left]), np.concatenate(groups)


def _sign_limits(true: Array) -> Array:
    """Return limits that keep any sign which all gold values have, for a logarithm's sake."""
    low = true.min() / 2 if true.min() >= 0 else -np.inf
    high = true.max() / 2 if true.max() <= 0 else np.inf
    return np.array([low, high])


def within_likely_range(model: NumberModel, true: Array, n_rows: int) -> NumberModel:
    """Return a model whose draws stay within the range that so many rows could have.

    Otherwise a few gross readings would become true values far outside all others, and stretch a
    pipeline's knots or bins. The gold values' tails are extended as if they were exponential, in
    logarithms if all are positive, and twice as far as that would take them.
    """
    is_positive = true.min() > 0
    ordered = np.sort(np.log(true) if is_positive else true)
    tail = max(len(true) // 10, 4)
    reach = 2 * np.log1p(n_rows / len(true)) / np.log(tail + 1)
    ends = ordered[[0, -1]]
    ends += reach * (ends - ordered[[tail, -1 - tail]])
    ends = model.to_x(np.exp(np.minimum(ends, _MAX_LOG))) if is_positive else ends
    return replace(model, limits=np.clip(ends, *model.limits))


def _scale(line: Array, mean: Array) -> Array:
    return np.maximum(line[0] + line[1] * mean, _MIN_SCALE)


def _fit_scale_line(mean: Array, residual: Array, weight: Array) -> Array:
    """Return the level and slope of the residuals' size in m, as a share of their mean size."""
    size = np.abs(residual)
    size = size / (np.average(size, weights=weight) or 1.0)
    spread = mean.std() or 1.0
    standard = (mean - mean.mean()) / spread
    fit = grouped_ridge(standard[None], size, weight, np.zeros(1, int))
    slope = fit.coef[0] / spread
    return np.array([fit.intercept - slope * mean.mean(), slope])


def _windows(mean: Array, residual: Array, weight: Array) -> tuple[Array, Array]:
    """Return the edges of windows of m, and the centred residuals' quantiles in each."""
    n_rows = len(mean)
    size = min(n_rows, max(_MIN_WINDOW, int(4 * np.sqrt(n_rows)), n_rows // (_MAX_WINDOWS // 2)))
    count = 2 * n_rows // size - 1
    order = np.argsort(mean, kind="stable")
    middles = []
    quantiles = []
    for start in np.linspace(0, n_rows - size, count).astype(int):
        rows = order[start : start + size]
        centred = residual[rows] - np.average(residual[rows], weights=weight[rows])
        middles.append(mean[rows[size // 2]])
        quantiles.append(weighted_quantiles(centred, weight[rows], special.ndtr(SCORES)))
    return np.add(middles[:-1], middles[1:]) / 2, np.array(quantiles)
