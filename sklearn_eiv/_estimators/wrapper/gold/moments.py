"""One table that has the means and cross-products which the true values would have.

For least squares on affine terms nothing else matters. The gold rows give the regression of a true
value on the readings, the exact terms and y. Each other row takes its fitted value plus a residual.
The residuals are made to have the right variance, and no cross-product with anything else, so the
fit does not depend on how they were drawn.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...._families.true_values.gold_model import GoldFit, true_values_of
from ...._solvers.true_values.gold_numbers import (
    FIRST_CONTEXT_GROUP,
    fit_number_model,
    without_logarithm,
)
from ...._utils.linalg import Array
from ..affine import regress_out
from ..targets import standardised


def match_true_columns(
    fit: GoldFit, y: Array, exact: list[Array | sparse.csr_array], rng: np.random.Generator
) -> dict[int, Array]:
    """Return the checked columns. ``y`` has the targets as rows, and ``exact`` the terms."""
    weight = fit.weight / fit.weight.sum()
    # The pipeline's exact terms may be very many. They enter through what they predict of these.
    observed = np.vstack([*(terms[:1] for terms in fit.context.reading_terms), y]).T
    explained = observed - regress_out(exact, observed, weight)[0]
    explained = standardised(explained.T[explained.std(axis=0) > 1e-9], weight)

    columns: dict[int, Array] = {}
    surprises = np.empty((0, len(weight)))
    for index, column in enumerate(fit.gold):
        without_y = without_logarithm(fit.context.predictors(index, surprises))
        more_groups = np.full(len(explained), FIRST_CONTEXT_GROUP)
        predictors = replace(
            without_y,
            context=np.vstack([without_y.context, explained]),
            context_groups=np.append(without_y.context_groups, more_groups),
            y=y,
        )
        known = np.where(weight > 0, true_values_of(column), np.nan)
        regression = fit_number_model(predictors, known, fit.weight, logged=False)
        given = [*exact, np.vstack([predictors.stacked(), *columns.values()]).T]
        residual = _unrelated_noise(given, weight * ~column.is_checked, rng)
        true = fit.with_gold(index, regression.mean + regression.model.residual_std * residual)
        columns[column.position] = true
        if index + 1 < len(fit.gold):
            expected = fit_number_model(without_y, known, fit.weight, logged=False).mean
            surprises = np.vstack([surprises, standardised((true - expected)[None], weight)])
    return columns


def _unrelated_noise(
    given: list[Array | sparse.csr_array], weight: Array, rng: np.random.Generator
) -> Array:
    """Return what the given columns would leave of noise of variance 1, in the rows with weight."""
    count = np.count_nonzero(weight)
    if count < 2:
        return np.zeros(len(weight))
    weight = weight / weight.sum()
    noise, rank = regress_out(given, rng.standard_normal((len(weight), 1)), weight)
    noise = noise[:, 0] * (weight > 0)
    if rank >= count:
        return np.zeros(len(weight))
    return noise * np.sqrt((1 - rank / count) / (weight @ noise**2))
