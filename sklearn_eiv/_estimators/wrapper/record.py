"""What a wrapper keeps: its clones, their coefficients, and the law of the true values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from ..._base.coefficients import Coefficients, base_coefficients, base_parameters
from ..._base.pipelines import final_step, term_names, to_final_step
from ..._base.record import Record
from ..._families.affine_pipelines import dense
from ..._families.true_values.checked_rows import CheckedRows
from ..._families.true_values.stated_errors import TrueValues, fit_true_values, fixed_draws
from ..._input.cells import Cells
from ..._input.columns import Columns
from ..._input.raw_tables import read_terms, take_rows, with_changes
from ..._utils.linalg import Array
from ...results import Summary
from .average import choose_rule
from .fitting import Correction
from .gold.fitting import GoldCorrection
from .gold.prediction import ReadingPredictor
from .problem import Problem

NO_FORMULA = "a wrapper has no formula for them. Use sklearn_eiv.inference.bootstrap."
N_FIXED_DRAWS = 32
_PROBE_ROWS = 500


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
    gold: ReadingPredictor | None = None  # after a fit with x_true
    describes_error: bool = False  # whether the statistics tell what checked rows showed

    @property
    def numeric(self) -> list[int]:
        """The columns that hold numbers, both as readings and as true values."""
        numeric = self.true_values.numeric
        return (
            numeric if self.gold is None else [j for j in numeric if j in self.gold.model.numeric]
        )

    def summary(self, title: str, confidence_level: float) -> Summary:
        if self.coefficients is not None or not self.describes_error:
            return super().summary(title, confidence_level)
        return self.summary_of_errors(title)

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


def make_record(
    problem: Problem,
    checked: CheckedRows,
    fit: Correction,
    gold: GoldCorrection | None,
    rng: np.random.Generator,
) -> WrapperRecord:
    """Return the record of fitted clones, with the law of the true values in new noisy rows."""
    cells = problem.cells if gold is None else gold.cells
    errors, noisy = problem.errors, problem.positions
    some = take_rows(cells.table.values, np.arange(0, len(cells), len(cells) // _PROBE_ROWS + 1))
    # One normal law gives the best linear prediction, at no cost beside the fit's.
    n_components = 1 if fit.affine else None
    return WrapperRecord(
        columns=cells.columns,
        notes=checked.notes + fit.notes,
        coefficients=coefficients_of(fit, cells.columns, some),
        error_model=checked.error_model(),
        statistics={"Method": fit.method, "Fitted clones": len(fit.models), **checked.statistics},
        method_=fit.method,
        estimators_=fit.models,
        classes_=fit.models[0].classes_ if problem.classes else None,
        rule=choose_rule(fit.models[0], some) if problem.classes else "predict",
        true_values=fit_true_values(cells, errors, noisy, n_components, rng),
        affine=fit.affine,
        noisy=noisy,
        additive=errors.mean_additive[np.ix_(noisy, noisy)],
        share=errors.share[np.ix_(noisy, noisy)],
        gold=None if gold is None else gold.predictor,
        describes_error=bool(checked.statistics),
    )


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
