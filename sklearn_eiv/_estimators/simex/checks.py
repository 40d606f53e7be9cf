"""Warnings of weights and base estimators that do not suit SIMEX."""

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.linear_model import PoissonRegressor, TweedieRegressor

from ..._base.pipelines import final_step
from ..._blocks.design import is_count
from ..._input.errors.raw_table import RawErrors
from ..._utils.linalg import Array
from ..._utils.warnings import cite
from ...exceptions import ErrorModelWarning, InputWarning

# The modules of trees and nearest neighbours, whose predictions are step functions of X.
_STEP_FUNCTION_MODULES = (
    "sklearn.tree",
    "sklearn.neighbors._base",
    "sklearn.ensemble._forest",
    "sklearn.ensemble._gb",
    "sklearn.ensemble._hist",
    "sklearn.ensemble._weight_boosting",
    "catboost",
    "lightgbm",
    "xgboost",
)


def check_weights_are_counts(base: BaseEstimator, y: Array, errors: RawErrors) -> list[Warning]:
    """Return a warning if the weights look like exposures or precisions."""
    weight = errors.weight
    if weight is None or not errors.noisy.any() or (weight[weight > 0] == 1).all():
        return []
    # In scikit-learn, exposures are given as weights, with a y of rates that are not whole numbers.
    models_counts = isinstance(final_step(base), PoissonRegressor | TweedieRegressor)
    has_rates = models_counts and (y % 1).any()
    if not has_rates and is_count(float(weight.sum()), int(np.count_nonzero(weight))):
        return []
    message = (
        "SIMEX reads sample_weight as counts: each copy of a row is a separate reading, with its "
        "own error. These weights look like exposures or precisions, for which the standard errors "
        "are wrong. EIVRegressor keeps one error for each row: wrap the estimator in that, and "
        "for intervals call bootstrap with clusters=np.arange(len(y)), which resamples whole rows."
    )
    return [InputWarning(cite("weights-are-counts", message))]


def check_base_is_smooth(base: BaseEstimator, errors: RawErrors) -> list[Warning]:
    """Return a warning if the base's outputs jump with the noise, which extrapolation magnifies."""
    step = final_step(base)
    parts = [step, *step.get_params().values()]
    modules = [ancestor.__module__ for part in parts for ancestor in type(part).__mro__]
    has_jumps = any(module.startswith(_STEP_FUNCTION_MODULES) for module in modules)
    if not (has_jumps and errors.noisy.any()):
        return []
    wrapper = "EIVClassifier" if is_classifier(base) else "EIVRegressor"
    message = (
        "SIMEX often makes trees and nearest neighbours worse than no correction, and it is slow "
        f"with them. Use {wrapper}(estimator, ...) with the same errors."
    )
    return [ErrorModelWarning(cite("unsuited-method", message))]
