"""A smooth model of y, which tells the likelier of a row's candidate true values.

By Bayes' rule, ``p(x | w, z, y)`` is proportional to ``p(x | w, z) p(y | x, w, z)``. Candidates
come from the first factor, and this model is the second:

    eta = f(x) + b'c + x d'c,

where f is a smoothed broken line, and c holds the other columns and the reading. For a regressor
eta is the mean of y, and for a classifier it is the logits. Since the reading is in c, its error
may be related to y. The model is fitted to all rows by stochastic EM, with the gold rows at their
true values.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ...._solvers.ridge import penalised_logit
from ...._solvers.true_values.mixture import normalised
from ...._utils.linalg import Array
from ...._utils.random import stratified

# The knots are about as many as the root of the number of gold rows, within these limits. They are
# quantiles of x, which would be evenly spaced if x were normal.
_N_KNOTS_LIMITS = 12, 20
_LAST_KNOT_SCORE = 2.4
_MIN_PILE_SHARE = 0.05
_EM_STEPS = 6
_DRAWS_PER_STEP = 2
_LOGIT_STEPS = 8  # in each M step, which starts from the last one's answer
# Penalties, in rows, on standardised terms. That of a product is multiplied by their number.
_CURVATURE_PENALTY = 0.3
_COVARIATE_PENALTY = 1.0
_PRODUCT_PENALTY = 10.0
# A regressor's residuals follow Student's t, so that where they have heavy tails a stray y does not
# drag its x far. The gold rows choose among these degrees of freedom.
_RESIDUAL_DOFS = 4.0, 8.0, 20.0, 1000.0


@dataclass(frozen=True)
class OutcomeModel:
    """Each row of ``coef`` holds f's values at the knots, x's slope, b and d."""

    centre: float
    scale: float
    knots: Array  # of the standardised x
    coef: Array  # (targets or classes, terms)
    whiten: Array | None  # takes a regressor's residuals to unit covariance
    dof: float = np.inf  # of those residuals

    def probabilities(self, candidates: Array, covariates: Array, y: Array) -> Array:
        """Return the probabilities of each row's ``(candidates, n)``, given its y."""
        x = (candidates - self.centre) / self.scale
        edges = np.cumsum([len(self.knots), 1, len(covariates)])
        heights, slope, levels, products = np.split(self.coef, edges, axis=1)
        eta = np.array([np.interp(x, self.knots, height) for height in heights])
        eta += (levels @ covariates)[:, None] + (slope + products @ covariates)[:, None] * x
        if self.whiten is None:
            observed = np.take_along_axis(eta, y[None, None], axis=0)[0]
            return normalised(observed - normalised(eta)[1])[0]
        residual = np.tensordot(self.whiten, y[:, None] - eta, axes=1)
        squares = (residual**2).sum(axis=0)
        return normalised(_log_t_kernel(squares, self.dof, len(y)))[0]


def _log_t_kernel(squares: Array, dof: float, size: int) -> Array:
    """Return the log density, less a constant, of a multivariate t of unit covariance."""
    return -(dof + size) / 2 * np.log1p(squares / (dof - 2))


def _best_dof(residual: Array, weight: Array) -> float:
    """Return the likeliest degrees of freedom for whitened residuals ``(targets, n)``."""
    size = len(residual)
    squares = (residual**2).sum(axis=0)

    def log_likelihood(dof: float) -> float:
        constant = special.gammaln((dof + size) / 2) - special.gammaln(dof / 2)
        return weight @ (constant - size / 2 * np.log(dof - 2) + _log_t_kernel(squares, dof, size))

    return max(_RESIDUAL_DOFS, key=log_likelihood)


def choose(candidates: Array, probabilities: Array, uniform: Array) -> Array:
    """Return the candidates at the quantiles ``(draws, n)`` of each row's probabilities."""
    edges = np.cumsum(probabilities[:-1], axis=0)
    chosen = np.array([(edges < level).sum(axis=0) for level in uniform])
    return np.take_along_axis(candidates, chosen, axis=0)


def fit_outcome_model(
    candidates: Array,
    true: Array,
    start: Array,
    covariates: Array,
    y: Array,
    weight: Array,
    rng: np.random.Generator,
) -> OutcomeModel:
    """Fit to rows whose ``true`` value is known, or else is one of their candidates.

    y is standardised targets ``(targets, n)``, or class codes ``(n,)``. ``start`` is a first guess
    of each row's true value.
    """
    is_gold = ~np.isnan(true)
    draws = np.where(is_gold, true, start)[None]
    centre = float(draws.mean())
    scale = float(draws.std()) or 1.0
    knots = _knots((draws[0] - centre) / scale, int(is_gold.sum()))
    penalty = _penalty(len(knots), len(covariates))
    coef = np.zeros((len(y) if y.ndim == 2 else y.max() + 1, len(penalty)))

    for step in range(_EM_STEPS):
        terms = np.hstack([_terms((x - centre) / scale, knots, covariates) for x in draws])
        copies_weight = np.tile(weight / weight.mean(), len(draws)) / len(draws)
        if step == 0 and is_gold.sum() > 3 * len(penalty):
            # The first guesses blur f, and EM is slow to sharpen it when the reading is weak.
            copies_weight = copies_weight * is_gold
        copies_y = np.tile(y, len(draws))
        if y.ndim == 2:
            coef, whiten = _least_squares(terms, copies_y, copies_weight, penalty)
            gold = np.flatnonzero(is_gold)
            dof = _best_dof(whiten @ (y[:, gold] - coef @ terms[:, gold]), weight[gold])
            model = OutcomeModel(centre, scale, knots, coef, whiten, dof)
        else:
            # The logits' curvature is about a quarter of that of least squares.
            coef = penalised_logit(
                terms, copies_y, copies_weight, penalty / 2, coef, max_iter=_LOGIT_STEPS
            )
            model = OutcomeModel(centre, scale, knots, coef, None)
        if step < _EM_STEPS - 1:
            probabilities = model.probabilities(candidates, covariates, y)
            uniform = stratified(rng, (_DRAWS_PER_STEP, len(true)))
            draws = np.where(is_gold, true, choose(candidates, probabilities, uniform))
    return model


def _knots(x: Array, n_gold: int) -> Array:
    count = int(np.clip(np.sqrt(n_gold), *_N_KNOTS_LIMITS))
    levels = special.ndtr(np.linspace(-_LAST_KNOT_SCORE, _LAST_KNOT_SCORE, count))
    knots = np.unique(np.quantile(x, levels))
    if np.mean(x == x.min()) > _MIN_PILE_SHARE:
        # Where values pile up at the least one, f may jump.
        knots = np.union1d(knots, knots[0] + 1e-6)
    return knots


def _terms(x: Array, knots: Array, covariates: Array) -> Array:
    hats = [np.interp(x, knots, height) for height in np.eye(len(knots))]
    return np.vstack([*hats, x, covariates, x * covariates])


def _penalty(n_knots: int, n_covariates: int) -> Array:
    differences = np.diff(np.eye(n_knots), 2, axis=0)
    return linalg.block_diag(
        _CURVATURE_PENALTY * differences.T @ differences + 1e-3 * np.eye(n_knots),
        _COVARIATE_PENALTY * np.eye(1 + n_covariates),
        _PRODUCT_PENALTY * n_covariates * np.eye(n_covariates),
    )


def _least_squares(terms: Array, y: Array, weight: Array, penalty: Array) -> tuple[Array, Array]:
    """Return the coefficients, and the matrix that whitens the residuals."""
    weighted = terms * weight
    coef = np.linalg.solve(weighted @ terms.T + penalty, weighted @ y.T).T
    residual = y - coef @ terms
    dof = max(weight.sum() - len(terms), weight.sum() / 2)
    covariance = (residual * weight) @ residual.T / dof + 1e-6 * np.eye(len(y))
    return coef, np.linalg.inv(np.linalg.cholesky(covariance))
