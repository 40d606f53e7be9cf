"""What a wrapper keeps: its clones, their coefficients, and the law of the true values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.affine import dense
from ..._base.coefficients import Coefficients, base_coefficients, base_parameters
from ..._base.record import Record
from ..._base.refit import final_step, term_names, to_final_step
from ..._base.true_values import TrueValues, fixed_draws
from ..._core.linalg import Array
from ..._input.columns import Columns
from ..._input.mixed import read_terms, with_changes
from ..._input.raw import Cells
from .fitting import Correction

NO_FORMULA = "a wrapper has no formula for them. Use sklearn_eiv.inference.bootstrap."
N_FIXED_DRAWS = 32


@dataclass(frozen=True, kw_only=True, eq=False)
class WrapperRecord(Record):
    no_coefficients: ClassVar[str] = (
        "the last step has no coefficients, or its clones were given different terms. Give "
        "bootstrap or sensitivity_curve a statistic, such as a prediction."
    )

    method_: str
    estimators_: list[BaseEstimator]
    classes_: Array | None = None
    rule: str  # the output whose mean gives the prediction
    true_values: TrueValues
    affine: bool  # whether the predictions are least squares, and affine in the noisy columns
    noisy: list[int]
    additive: Array  # of those columns: the mean error covariance,
    share: Array  # and 1 - 1/M of the factors

    @property
    def scored_terms(self) -> list[str]:
        return [self.columns.labels[j] for j in self.noisy]

    def noisy_pairs(
        self, cells: Cells, std: Array | None
    ) -> Iterator[tuple[BaseEstimator, object]]:
        """Models and tables of true values, over which the mean output is the best prediction."""
        models, draw = self.estimators_, None if self.affine else fixed_draws(N_FIXED_DRAWS)
        changes = self.true_values.estimate(cells, std, draw, fill=False)
        drawn = any(values.ndim == 2 for values in changes.values())
        # Each draw goes to one model, and each model gets as many as the others.
        for d in range(len(models) * (-(-N_FIXED_DRAWS // len(models)) if drawn else 1)):
            own = {j: v[d % N_FIXED_DRAWS] if v.ndim == 2 else v for j, v in changes.items()}
            yield models[d % len(models)], with_changes(cells.table.values, own)


def coefficients_of(fit: Correction, columns: Columns, some: object) -> Coefficients | None:
    """The last steps' mean coefficients, if they have any and ``some`` rows give like terms."""
    steps = [final_step(model) for model in fit.models]
    if not all(hasattr(step, "coef_") for step in steps):
        return None
    if len(steps) > 1:
        first, *others = (dense(read_terms(to_final_step(model, some))) for model in fit.models)
        size = 0.25 * np.linalg.norm(first - first.mean(axis=0), axis=0) + 1e-9
        for terms in others:
            if terms.shape != first.shape or (np.linalg.norm(terms - first, axis=0) > size).any():
                return None
    params = np.mean([base_parameters(step) for step in steps], axis=0)
    names, naive = term_names(fit.models[0], columns.labels, params.shape[1] - 1), params * np.nan
    if fit.plain is not None and hasattr(final_step(fit.plain), "coef_"):
        own = base_parameters(final_step(fit.plain))
        if own.shape == params.shape and term_names(fit.plain, columns.labels, len(names)) == names:
            naive = own
    return base_coefficients(steps[0], names, params, naive, NO_FORMULA)
