"""What can be told of a user's estimator before it is fitted, and how its parameters reach it."""

import inspect
from collections.abc import Mapping

import numpy as np
from sklearn import get_config, linear_model, metrics, svm
from sklearn.base import BaseEstimator, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from ..._base.pipelines import final_step, own_parts
from ..._families.affine_pipelines import is_least_squares

# They minimise a weighted sum over the rows, so copies of weight 1 / k stand for one row.
_SUMS_OVER_ROWS = (
    linear_model.ElasticNet,
    linear_model.GammaRegressor,
    linear_model.HuberRegressor,
    linear_model.Lasso,
    linear_model.LinearRegression,
    linear_model.LogisticRegression,
    linear_model.PoissonRegressor,
    linear_model.Ridge,
    linear_model.RidgeClassifier,
    linear_model.TweedieRegressor,
    svm.LinearSVC,
    svm.LinearSVR,
)


def is_linear(estimator: BaseEstimator) -> bool:
    """Tell whether the last step will have ``coef_``, as far as its class tells."""
    step = final_step(estimator)
    known = is_least_squares(step) or isinstance(step, _SUMS_OVER_ROWS)
    family = type(step).__module__.startswith("sklearn.linear_model")
    return known or (family and not isinstance(step, linear_model.RANSACRegressor))


def can_stack(estimator: BaseEstimator) -> bool:
    """Tell whether the last step may be given several draws of each row at once.

    Only known classes may: any other, or a subclass, might split the rows to validate itself. A
    step that cross-fits gives its training rows values that ``transform`` does not.
    """
    cross_fits = any(name.endswith("__cv") for name in estimator.get_params())
    return type(final_step(estimator)) in _SUMS_OVER_ROWS and not cross_fits


def routing_is_on() -> bool:
    """Tell whether scikit-learn routes metadata."""
    return bool(get_config().get("enable_metadata_routing"))


def with_weight_requests(estimator: BaseEstimator) -> BaseEstimator:
    """Return a clone whose predictors ask for weights and whose transformers do not.

    A part that has made its own request keeps it.
    """
    copy = clone(estimator)
    for part in own_parts(copy) if routing_is_on() else ():
        if not isinstance(part, BaseEstimator):
            continue
        # An estimator with a cv or a scorer is a router too. These are its own requests.
        request = BaseEstimator.get_metadata_routing(part)
        for method in "fit", "score":
            is_unset = getattr(request, method).requests.get("sample_weight", False) is None
            if is_unset and hasattr(part, f"set_{method}_request"):
                getattr(part, f"set_{method}_request")(sample_weight=hasattr(part, "predict"))
        _request_weights_for_scoring(part)
    return copy


def _request_weights_for_scoring(part: BaseEstimator) -> None:
    """Replace a scorer's name by the scorer, which asks for weights as it does without routing."""
    name = getattr(part, "scoring", None)
    if isinstance(part, linear_model.LogisticRegressionCV) and name in (None, "warn"):
        name = "accuracy"
    if hasattr(part, "cv") and isinstance(name, str) and name in metrics.get_scorer_names():
        part.set_params(scoring=metrics.get_scorer(name).set_score_request(sample_weight=True))


def weight_parameter(estimator: BaseEstimator) -> str:
    """Return the name under which ``fit`` hands weights to the last step."""
    if not routing_is_on() and isinstance(estimator, TransformedTargetRegressor):
        return weight_parameter(estimator.regressor)
    if not routing_is_on() and type(estimator).__name__.endswith("SearchCV"):
        return weight_parameter(estimator.estimator)
    if routing_is_on() or not isinstance(estimator, Pipeline):
        return "sample_weight"
    return f"{estimator.steps[-1][0]}__{weight_parameter(estimator[-1])}"


def check_takes_weights(estimator: BaseEstimator) -> None:
    """Refuse weights that the last step would never see."""
    step = final_step(estimator)
    kinds = [parameter.kind for parameter in inspect.signature(step.fit).parameters.values()]
    if not has_fit_parameter(step, "sample_weight") and inspect.Parameter.VAR_KEYWORD not in kinds:
        raise ValueError(
            f"sample_weight was given, but {type(step).__name__}.fit does not take it."
        )


def takes_parameter(estimator: BaseEstimator, name: str) -> bool:
    """Tell whether the estimator's ``fit`` names this parameter, or asks for it under routing."""
    if routing_is_on():
        return bool(get_routing_for_object(estimator).consumes("fit", [name]))
    if type(estimator).__name__.endswith("SearchCV"):
        return takes_parameter(estimator.estimator, name)
    return has_fit_parameter(estimator, name)


def last_step_weight(
    estimator: BaseEstimator, params: Mapping[str, object], n_rows: int
) -> np.ndarray:
    """Return the weights that ``fit`` with these parameters gives to the last step."""
    weight = params.get(weight_parameter(estimator))
    request = get_routing_for_object(final_step(estimator))
    declined = routing_is_on() and not request.consumes("fit", ["sample_weight"])
    return np.ones(n_rows) if weight is None or declined else np.asarray(weight, dtype=np.float64)
